"""Past incidents for people and spreadsheets, and the places to which faults keep returning."""
