"""What a column heading or a historian's tag says of a current.

C1-Mag [Arms]    upmu/bank_514/C1ANG    Station A:IALPM:Magnitude    SHELBY-PM4:PhaseA_CurrentMagnitude
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from protocols.phase_names import PHASE_SPELLING, label_in, label_of, phases_of
from protocols.recordings.signal_names import GAP, Grammar, Part

_CURRENTS = Grammar(
    r"(?>currents?|curr|amps?|i)",
    "i",
    f"{PHASE_SPELLING}|[456]",
    r"(?P<suffix>(?:(?<=[abc])\d\d?)?(?:[a-z]?pm|(?<=[abc])[stuwxyz])?)(?:magang)?",  # IA2, IAWPM
    "ka|a|amps",
    [
        rf"(?P<phase>c[1-6])(?:magang)?{GAP}*PART",  # C1MAG
        # 13:IA 18:Magnitude. Only the colons tell where the phasor's own name starts and ends.
        r"(?<=:)i(?P<phase>[abc+])(?P<label> [^:]+):PART",
    ],
    {},
)


class CurrentSignal(NamedTuple):
    device: str  # empty if the name gives none
    name: str  # of the phasor, as a PMU would spell it: IA, IAWPM, IA 18, I1, C1, I+; empty if it has none
    part: Part
    unit: str  # folded; empty if the name gives none


def parse_current(heading: str, unit: str = "") -> CurrentSignal | None:
    """None for whatever is no part of a phase's current or of the positive sequence's."""
    if not (found := _CURRENTS.read(heading, unit)):
        return None
    label = label_of(found.groups.get("phase", ""))
    is_whole = not label or (label[0] == "C" and label[1:].isdigit())
    name = label if is_whole else f"I{label}{found.groups.get('suffix', '').upper()}"
    return CurrentSignal(found.device, name + found.groups.get("label", ""), found.part, found.unit)


def phases_of_currents(names: Sequence[str], elsewhere: Collection[str] = ()) -> list[str]:
    """A, B, C, + or "" for each of one device's `CurrentSignal.name`. `elsewhere` has voltages' labels."""
    phases = phases_of([label_in(name.partition(" ")[0], current=True) for name in names], elsewhere)
    return [phase if len(phase) == 1 else "" for phase in phases]
