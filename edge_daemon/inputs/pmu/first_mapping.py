"""Which voltages the first release watched, and as what. Its baselines fit no other choice, so this is fixed.

It took three pairs for A, B and C and one for the positive sequence, as measured, and knew fewer names.
"""

import re
from collections.abc import Sequence

from edge_daemon.inputs.pmu.voltages import BY_COMPONENT
from protocols.c37118.config import Phasor
from protocols.phase_names import POSITIVE

_CURRENT = re.compile(r"\b(I ?[ABCNG0-3]|C[1-3]|I\b|CURR|AMP)")
_LINE_TO_LINE = re.compile(r"\b[VU] ?(AB|BC|CA|12|23|31|L[123] ?L[123])(?!S)|\bL[123] ?L[123]|\b(AB|BC|CA)\b")
_OTHER = re.compile(r"\b[VU] ?[02N](?!\d)|\bNEG|\bZERO|NEUTRAL")
_POSITIVE = re.compile(r"\b[VU] ?(1(?!\d)|\+|P\b|PS\b)|\b[VU]?POS")
_LETTER = re.compile(
    r"\b[VU] ?([ABC])(?:N|G|[LSTUVWXYZ]?PM|[STUVWXYZ]|\d+|MAG\w*)?\b|\bPH(?:ASE)? ?([ABC])\b|\b([ABC])[VN]\b"
    r"|\b(?:VOLT\w*|[VU]PH\w*) ?([ABC])\b|^([ABC])$"
)
_NUMBER = re.compile(r"\b[VU]? ?L([123])(?!\d)|\bPH(?:ASE)? ?([123])\b")
_BARE_NUMBER = re.compile(r"\b[VU] ?([123])(?!\d)")


def first_voltages(phasors: Sequence[Phasor]) -> dict[int, str]:
    """The phase of each, by position, at a station whose voltages no table lists."""
    names = [re.sub(r"[^A-Z0-9+]+", " ", phasor.name.upper()).strip() for phasor in phasors]
    numbered = any(match[1] == "3" for name in names if (match := _BARE_NUMBER.search(name)))
    phases = [_phase(phasor, name, numbered) for phasor, name in zip(phasors, names, strict=True)]
    for wanted in ("ABC", POSITIVE):
        if named := {phases.index(phase): phase for phase in wanted if phase in phases}:
            return named
    unnamed = [
        at
        for at, it in enumerate(phasors)
        if not it.is_current
        and it.component is None
        and not (_CURRENT.search(it.name.upper()) or _OTHER.search(it.name.upper()))
    ]
    return dict(zip(unnamed, {1: POSITIVE, 3: "ABC"}.get(len(unnamed), ""), strict=False))


def _phase(phasor: Phasor, name: str, numbered: bool) -> str | None:
    if phasor.is_current:
        return None
    if phasor.component is not None:
        return BY_COMPONENT.get(phasor.component)
    if _CURRENT.search(name) or _LINE_TO_LINE.search(name):
        return None
    if match := _LETTER.search(name):
        return "".join(match.groups(""))
    if match := _NUMBER.search(name) or (_BARE_NUMBER.search(name) if numbered else None):
        return "ABC"[int("".join(match.groups(""))) - 1]
    return POSITIVE if _POSITIVE.search(name) else None
