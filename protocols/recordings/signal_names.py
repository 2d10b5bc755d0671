"""What a column heading or a historian's tag says: whose phasor, which phase, and which half of it.

L1-Mag [Vrms]    upmu/bank_514/C1ANG    Station A:VALPM:Magnitude    SHELBY-PM3:PhaseA_VoltageMagnitude
"""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from protocols.phase_names import PAIR_SPELLING, PHASE_SPELLING, POSITIVE, label_of
from protocols.tables import fold, split_unit

Part = Literal["magnitude", "angle", "real", "imaginary"]

FLAG_PARTS = ("status", "lock")  # of a device, and no half of a phasor
MAX_NAME_CHARS = 200

GAP = r"[\s_:./|!-]"
PHASOR_NUMBER = re.compile(r"-p[am]\d+$", re.IGNORECASE)  # openPDC numbers a device's phasors in their tags
_PARTS: dict[Part, str] = {
    "magnitude": r"mag(?:nitude)?|rms",
    "angle": rf"(?:phase{GAP}?)?ang(?:le)?|phase|deg(?:rees?)?|rad(?:ians?)?",
    "real": r"re(?:al)?",
    "imaginary": r"im(?:ag(?:inary)?)?",
}


class Heading(NamedTuple):
    device: str
    part: Part
    unit: str
    groups: dict[str, str]  # the rest of what the form matched


class Grammar:
    """The ways to head a column of voltages, or of currents.

    `word` spells the quantity, `letter` starts its signal types (VPHM, IPHA), and `own` has its other names
    for a part. `forms` are further ones, in which PART stands for any part.
    """

    def __init__(
        self,
        word: str,
        letter: str,
        phase: str,
        suffix: str,
        units: str,
        forms: Sequence[str],
        own: dict[Part, str],
    ) -> None:
        self.phase = rf"(?:ph(?:ase)?{GAP}?)?(?P<phase>{phase})"
        typed = {"magnitude": f"|{letter}phm", "angle": f"|{letter}pha"}
        part = "|".join(f"(?P<{p}>{it}{typed.get(p, '')}{own.get(p, '')})" for p, it in _PARTS.items())
        lone = rf"(?:{word}{GAP}?|(?={letter}ph[ma]))" if letter == "i" else rf"(?:{word}{GAP}?)?"
        shared = (
            rf"{word}{GAP}?{self.phase}{suffix}{GAP}*(?:{word}{GAP}?)??PART",  # VA_mag, I L1 angle
            rf"{self.phase}{GAP}*(?:phase{GAP}*)?{word}{GAP}*PART",  # Phase A Voltage Angle
            rf"{word}{GAP}*PART{GAP}*(?!v$){self.phase}",  # Vmag_A
            rf"{self.phase}{GAP}+(?={letter}ph[ma])PART",  # A:VPHM
        )
        self._forms = [
            re.compile(form.replace("PART", f"(?:{part})"), re.IGNORECASE | re.DOTALL)
            for form in (f"{lone}PART", *(rf"(?:(?P<device>.*?){GAP}+)??{it}" for it in (*shared, *forms)))
        ]
        # As in va_ang_rad. In i_mag_a the last letter is a phase, and in ia_mag_a a unit.
        self._unit_suffix = re.compile(rf"(.*){GAP}(deg(?:rees?)?|rad(?:ians?)?|pu|{units})", re.IGNORECASE)

    def read(self, heading: str, unit: str) -> Heading | None:
        if len(heading) > MAX_NAME_CHARS:
            return None
        name, bracketed = split_unit(heading)
        unit = fold(bracketed or unit)
        if not (match := self._match(name)) and (suffixed := self._unit_suffix.fullmatch(name)):
            match, unit = self._match(suffixed[1]), fold(suffixed[2])
        if not match:
            return None
        groups = match.groupdict("")
        if not unit and fold(groups["angle"]).startswith(("deg", "rad")):
            unit = fold(groups["angle"])
        part = next(part for part in _PARTS if groups[part])
        return Heading(PHASOR_NUMBER.sub("", groups.get("device", "")), part, unit, groups)

    def _match(self, name: str) -> re.Match[str] | None:
        return next(filter(None, (form.fullmatch(name) for form in self._forms)), None)


_VOLTAGE = r"(?>voltage|volts?|v|u)"
# To neutral; SEL's VALPM; a μPMU's L1MagAng; what openPDC adds to the labels that it passes on.
_SUFFIX = rf"(?:-?[ng]|[a-z]?pm|magang)?(?:{GAP}(?:[abc]p|\+s)v)?"
_VOLTAGES = Grammar(
    _VOLTAGE,
    "v",
    f"{PAIR_SPELLING}|{PHASE_SPELLING}",
    _SUFFIX,
    "kv|v|volts",
    [rf"(?P<phase>l[123](?:{GAP}?l[123])?){_SUFFIX}{GAP}*PART"],  # a μPMU's L1MAG
    {"magnitude": "|vm", "angle": "|va"},
)
_LONE_PHASE = re.compile(rf"(?:{_VOLTAGE}{GAP}?)??{_VOLTAGES.phase}{_SUFFIX}", re.IGNORECASE)
_STATUS = re.compile(rf"(?:(.*?){GAP}+)?(?:stat|status(?:{GAP}?flags)?|(lstate))", re.IGNORECASE | re.DOTALL)
_OF_A_CURRENT = re.compile(rf"(?:^|{GAP})(?:i|current)$", re.IGNORECASE)  # I L1 mag
_HALF_A_PHASOR = re.compile(r"mag|ang(le)?(?![a-z])|vph[ma]|-p[am]\d", re.IGNORECASE)
_CURRENT = re.compile(rf"(?:^|{GAP})(?:i[abcn0-3]|i[rsty]?{GAP}|c[1-3])|current|iph[ma]|:ih?$", re.IGNORECASE)
_CURRENT_UNITS = ("a", "ka", "arms", "amps")
_PLAIN = {"L1": "A", "L2": "B", "L3": "C"} | {it: it for it in ("", POSITIVE, *"ABC123")}


class Signal(NamedTuple):
    device: str  # empty if the name gives none
    phase: str  # see `phase_of`; empty if the name gives none
    part: Part | Literal["status", "lock"]
    unit: str  # folded; empty if the name gives none


def phase_of(name: str, *, labels: bool = False) -> str | None:
    """A, B, C, + for the positive sequence, or 1, 2 or 3: a `V1` is phase A only where there is a `V3`.

    With `labels` it is any label, such as R or A-B, which `phase_names.phases_by_device` makes a phase of.
    """
    match = _LONE_PHASE.fullmatch(name)
    return match and _label(match["phase"], labels)


def _label(spelling: str, labels: bool) -> str | None:
    return label_of(spelling) if labels else _PLAIN.get(label_of(spelling))


def parse_signal(heading: str, unit: str = "", *, labels: bool = False) -> Signal | None:
    """None for whatever is no part of a voltage phasor: a current, a power, a frequency.

    `labels` is as for `phase_of`.
    """
    if len(heading) <= MAX_NAME_CHARS and (status := _STATUS.fullmatch(split_unit(heading)[0])):
        return Signal(status[1] or "", "", "lock" if status[2] else "status", "")
    found = _VOLTAGES.read(heading, unit)
    if not found or found.unit in _CURRENT_UNITS:
        return None
    spelling = found.groups.get("phase", "")
    phase = _label(spelling, labels)
    if phase is None or (spelling.lower().startswith("l") and _OF_A_CURRENT.search(found.device)):
        return None
    return Signal(found.device, phase, found.part, found.unit)


def looks_like_voltage(heading: str) -> bool:
    """For a heading that `parse_signal` can't place: whether the user would want to hear of that."""
    return bool(_HALF_A_PHASOR.search(heading)) and not _CURRENT.search(heading)
