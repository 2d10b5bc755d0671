"""Historians' and simulators' own names, spelled again as `signal_names` and `current_names` know them."""

import re
from collections.abc import Sequence
from functools import partial
from os.path import commonprefix

from protocols.recordings.column_map import IGNORE
from protocols.recordings.current_names import parse_current
from protocols.recordings.signal_names import GAP, MAX_NAME_CHARS, parse_signal, phase_of
from protocols.tables import fold, split_unit

# openPDC's tags for SEL's devices: company and device, label, kind and phase, nominal kV, part.
_LABELLED = re.compile(
    r"(?P<device>.+)-(?P<label>[^-]+?)_(?P<kind>[VI])(?P<phase>[ABC012])(?P<kv>_\d+)?:(?P<part>MAG|ANG)",
    re.IGNORECASE | re.ASCII,
)
_FLAGS = re.compile(r"(.+):FLAG")  # openPDC's name for STAT
_BUS_LAST = re.compile(
    rf"(?:(?P<magnitude>vm(?:ag)?)|va(?:ng)?|theta)(?:{GAP}(?P<unit>pu|kv|deg(?:ree)?|rad))?(?:{GAP}+|(?=\d))"
    rf"(?P<bus>.*?)(?:(?:(?<={GAP})|{GAP})(?P<phase>[abc]|l[123]))?",
    re.IGNORECASE,
)
_JSIS_PAIRS = {"V": ("vpm", "vpa"), "I": ("ipm", "ipa")}  # the types of a magnitude and of an angle


def respell_tag(tag: str) -> str:
    """`ACME_MILL-VALPM_VA_12:MAG` is `ACME_MILL:VA:MAG`. Any other name is returned as it is."""
    if len(tag) > MAX_NAME_CHARS:
        return tag
    if flags := _FLAGS.fullmatch(tag):
        return f"{flags[1]}:STAT"
    if not (match := _LABELLED.fullmatch(tag)):
        return tag
    device, (label, kind, phase, kv, part) = match["device"], map(str.upper, match.groups("")[1:])
    named = label.startswith(kind) and bool(phase_of(label, labels=True) or parse_current(f"{label} mag"))
    if not (kv or named):
        return tag  # feeder-7_VA:MAG
    if phase in "02":
        return IGNORE  # the zero and the negative sequence
    phase = phase.replace("1", "+")
    if kind == "I":  # a device has several sets, which only their labels tell apart
        return f"{device}:{label}:{part}" if named and phase != "+" else f"{device}:{label}:I{phase}:{part}"
    # openPDC has no phase for a voltage between two, so there the label tells more.
    is_pair = named and "-" in (phase_of(label, labels=True) or "")
    return f"{device}:{label}:{part}" if is_pair else f"{device}:V{phase}:{part}"


def with_bus_first(headings: Sequence[str]) -> list[str]:
    """`Vm_101` and `Va_101`, as power flow programs write them, are a magnitude and an angle at bus 101."""
    found = {
        place: match
        for place, heading in enumerate(headings)
        if len(heading) <= MAX_NAME_CHARS and (match := _BUS_LAST.fullmatch(split_unit(heading)[0]))
    }
    magnitudes = [place for place, match in found.items() if match["magnitude"]]
    if all(parse_signal(headings[place]) for place in magnitudes):
        return list(headings)  # vm_pu, or the phases Vmag_1 to Vmag_3
    phasors = {found[place].group("bus", "phase") for place in magnitudes}
    renamed = list(headings)
    for place, match in found.items():
        if match.group("bus", "phase") in phasors:
            part = "Magnitude" if match["magnitude"] else "Angle"
            unit = split_unit(headings[place])[1] or match["unit"] or ""
            renamed[place] = f"{match['bus']}:V{match['phase'] or '+'}:{part} ({unit})"
    return renamed


def is_jsis_types(cells: Sequence[str]) -> bool:
    """A JSIS file has four rows above its numbers: names, these types, units and descriptions."""
    return set(_JSIS_PAIRS["V"]) <= {cell.strip().lower() for cell in cells}


def with_jsis_types(headings: Sequence[str], types: Sequence[str]) -> list[str]:
    """Names that don't say what they are take it from their types. Magnitudes and angles pair up in order."""
    renamed, folded = list(headings), [fold(cell) for cell in types[: len(headings)]]
    for kind, pair_of_types in _JSIS_PAIRS.items():
        parse = partial(parse_signal, labels=True) if kind == "V" else parse_current
        places = [[n for n, cell in enumerate(folded) if cell == wanted] for wanted in pair_of_types]
        for pair in zip(*places, strict=True) if len(places[0]) == len(places[1]) else ():
            names = [headings[place] for place in pair]
            signals = [parse(name) for name in names]
            if all(signal and signal[1] for signal in signals) or any(split_unit(n)[1] for n in names):
                continue
            stem = commonprefix(names)[:MAX_NAME_CHARS]  # noqa: RUF071 (these are no paths)
            if not ((signal := parse(f"{stem} mag")) and signal[1]):
                bus = stem if names[0] == names[1] else re.sub(rf"(^|{GAP}+)[^\W_]*$", "", stem)
                stem = f"{bus}:{kind}+"
            renamed[pair[0]], renamed[pair[1]] = f"{stem}:Magnitude", f"{stem}:Angle"
    return renamed
