"""The user's own map from a PMU table's headings and tags to names that linewatch knows.

time=Zeit    7:VA:Magnitude=U1    *:VA:Angle=*_phi_1    time=#1    ignore=*:VAZPM:*
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.recordings.signal_names import MAX_NAME_CHARS
from protocols.tables import split_unit

FLAG = "--pmu-columns"
MAP_PHASORS = f"{FLAG} 'BUS:VA:Magnitude=HEADING,BUS:VA:Angle=HEADING'"  # for messages
IGNORE = "ignore"
MAX_STARS = 2  # each multiplies the ways in which a name can be matched

_NEXT_ENTRY = re.compile(r",(?=[^,=]*=)")  # any other comma is part of a heading


class RecordingOptions(FileOptions, frozen=True, dict=True):
    """The map is no field, since each field is also a key of `[ami]` and is passed on to meter files."""

    @property
    def pmu_columns(self) -> Sequence[str]:
        """Each is NAME=HEADING, or several with commas between."""
        entries: Sequence[str] = vars(self).get("entries", ())
        return entries

    @classmethod
    def of(cls, pmu_columns: Sequence[str], **fields: Any) -> "RecordingOptions":
        ColumnMap(pmu_columns)  # refuses a malformed one before any file is opened
        options = cls(**fields)
        vars(options)["entries"] = pmu_columns
        return options


class ColumnMap:
    """The first entry that fits a heading renames it."""

    def __init__(self, entries: Sequence[str]) -> None:
        self._rules = {entry: _rule(entry) for text in entries for entry in _NEXT_ENTRY.split(text)}
        self.unused = dict.fromkeys(self._rules)

    def rename(self, heading: str, place: int | None = None) -> str:
        if not self._rules or len(heading) > MAX_NAME_CHARS:
            return heading
        stem, unit = split_unit(heading)
        for entry, (pattern, pieces) in self._rules.items():
            match = pattern.fullmatch(stem) or pattern.fullmatch(heading)
            if match or (place is not None and pattern.pattern == re.escape(f"#{place + 1}")):
                self.unused.pop(entry, None)
                starred = (*(match.groups() if match else ())[: len(pieces) - 1], "")
                name = "".join(piece + text for piece, text in zip(pieces, starred, strict=True))
                keeps_unit = unit and match and match.string == stem and name != IGNORE
                return f"{name} ({unit})" if keeps_unit and not split_unit(name)[1] else name
        return heading


def _rule(entry: str) -> tuple[re.Pattern[str], list[str]]:
    """What the heading must be, and the new name's pieces around its stars."""
    name, _, heading = (part.strip() for part in unicodedata.normalize("NFC", entry).partition("="))
    if not (name and heading):
        raise InputError(
            f"{FLAG} {entry!r} is not NAME=HEADING; write it like time=Zeit or 7:VA:Magnitude=U1"
        )
    if not name.count("*") <= heading.count("*") <= MAX_STARS:
        raise InputError(f"{FLAG} {entry!r}: give up to {MAX_STARS} stars after the =, and no more before it")
    pattern = "(.*?)".join(map(re.escape, heading.split("*")))
    return re.compile(pattern, re.IGNORECASE | re.DOTALL), name.split("*")
