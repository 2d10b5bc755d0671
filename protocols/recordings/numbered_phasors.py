"""openPDC's default tags, which number a device's phasors and don't say their phases.

GPA_SHELBY-PM1:ABBV is the first one's magnitude, and a voltage. GPA_SHELBY-PA4:IH is a current's angle.
"""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from protocols.recordings.signal_names import MAX_NAME_CHARS

ENOUGH_ANGLES = 30  # of each phasor; most of them must agree, so that a fault at the start doesn't decide
MAX_SKEW_DEG = 30  # from 120° between phases: half way to a reversed phase's 60°

_TAG = re.compile(r"(.+)-P([MA])(\d{1,4}):(?:([VI])PH[MA]|\w{0,3}?([VI])H?)", re.IGNORECASE | re.ASCII)


class Numbered(NamedTuple):
    device: str
    kind: str  # V or I
    number: int


def parse_numbered(tag: str) -> tuple[Numbered, str] | None:
    """The phasor, and `Magnitude` or `Angle`."""
    if len(tag) > MAX_NAME_CHARS or not (match := _TAG.fullmatch(tag)):
        return None
    phasor = Numbered(match[1], (match[4] or match[5]).upper(), int(match[3]))
    return phasor, "Magnitude" if match[2] in "Mm" else "Angle"


def find_phases(degrees: dict[Numbered, dict[str, float]]) -> dict[Numbered, str]:
    """From each phasor's first angles, by time. One whose phase would be a guess is left out.

    A device's only voltage is the positive sequence, if no device has more. Its three voltages, or its
    three currents, are A, B and C if each lags the one before by a third of a turn.
    """
    sets: dict[tuple[str, str], list[Numbered]] = {}
    for phasor in sorted(degrees):
        sets.setdefault(phasor[:2], []).append(phasor)
    has_phases = any(len(phasors) > 1 for (_, kind), phasors in sets.items() if kind == "V")
    phases = {}
    for phasors in sets.values():
        if len(phasors) == 1 and not has_phases:
            phases[phasors[0]] = "+"
        elif len(phasors) == 3 and _are_in_rotation(degrees[phasor] for phasor in phasors):
            phases.update(zip(phasors, "ABC", strict=True))
    return phases


def _are_in_rotation(angles: Iterable[dict[str, float]]) -> bool:
    for leading, lagging in pairwise(angles):
        skews = [(leading[time] - lagging[time]) % 360 - 120 for time in leading.keys() & lagging.keys()]
        if sum(abs(skew) < MAX_SKEW_DEG for skew in skews) <= len(skews) / 2:
            return False
    return True
