"""Which phase a channel's name means, in a frame's configuration and in an export's headings alike.

It takes two steps, since a name alone may not tell: `VB` is phase B beside `VA`, and phase C beside `VY`.
A name gives a *label* (`B`, `RED`, `L2`, `3`, `+`, or a pair such as `R-Y`), and `phases_of` turns all the
labels of one device into phases. `protocols.phase_pairs` then says which of those are watched.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import combinations, product
from os.path import commonprefix

POSITIVE, NO_PHASE = "+", "0"  # as labels; the second is a neutral, or a negative or zero sequence

_ABC, _RYB, _COLOURED_RYB = ("A", "B", "C"), ("R", "Y", "B"), ("RED", "YELLOW", "BLUE")
_LETTERED = (_ABC, _RYB, ("R", "W", "B"), ("R", "S", "T"), ("U", "V", "W"))
_SCHEMES = (
    *_LETTERED,
    _COLOURED_RYB,
    ("RED", "WHITE", "BLUE"),
    ("BROWN", "BLACK", "GREY"),
    ("BROWN", "ORANGE", "YELLOW"),
    ("YELLOW", "GREEN", "RED"),
    ("BLACK", "RED", "BLUE"),  # in the United States
    ("RED", "BLACK", "BLUE"),  # in Canada, so that only blue is certain
)
_SHORT = {"YEL": "YELLOW", "YLW": "YELLOW", "BLU": "BLUE", "WHT": "WHITE", "GRAY": "GREY", "BRN": "BROWN"}
_SHORT |= {"BLK": "BLACK", "GRY": "GREY", "GRN": "GREEN"}
_COLOUR = "|".join(sorted({*_SHORT, *(it for s in _SCHEMES for it in s if it[1:])}, reverse=True))
_TERMINALS = ("B-Y", "B-W")  # SEL's VBY is phase B of terminal Y, unless the phases are red, yellow and blue


def _pairs(*schemes: Sequence[str]) -> str:
    return "|".join(dict.fromkeys(f"{a}[ _-]?{b}" for it in schemes for a, b in product(it, it) if a != b))


_L_PAIR = r"L[123][ _-]?L[123]|L(?:12|23|31|21|32|13)"
_NUMBER_PAIR = "12|23|31|21|32|13"
_COLOUR_PAIR = rf"(?:{_COLOUR})[ _-]?(?:{_COLOUR})"
# What a heading may have where it names a phase. Match it without regard to case, and give it to `label_of`.
POSITIVE_SPELLING = r"\+|POS(?:ITIVE)?(?:[\s_:./|!-]?SEQ(?:UENCE)?)?"
PHASE_SPELLING = rf"{POSITIVE_SPELLING}|{_COLOUR}|L?[123]|[ABCRSTUVWY]"
PAIR_SPELLING = rf"{_COLOUR_PAIR}|{_L_PAIR}|{_NUMBER_PAIR}|{_pairs(*_LETTERED)}"
_TOKEN = re.compile(rf"{_COLOUR}|[LC]?\d|[A-Z]")


def label_of(spelling: str) -> str:
    """`ry` is `R-Y`, `L12` is `L1-L2`, and `Pos Seq` is `+`."""
    spelling = spelling.upper()
    if spelling.startswith(("P", POSITIVE)):
        return POSITIVE
    tokens = [_SHORT.get(it, it) for it in _TOKEN.findall(spelling)]
    return "-".join(f"L{it[-1]}" if len(tokens) > 1 and it[-1].isdigit() else it for it in tokens)


def _rules(letter: str, word: str, kind: str) -> list[tuple[re.Pattern[str], str | None]]:
    """Where a free name has its label, the surest first. Each has the label, or a group that spells it."""
    lead, named = rf"\b{letter}[ -]?", rf"\b(?:PH(?:ASE)?|{word}|{letter}PH[A-Z]*)[ -]?"
    end = r"(?:[NGE]|[A-Z]?PM|[STUVWXYZ]|\d+|(?:MAG|PH|RMS)\w*)?\b"  # VAN, SEL's VALPM and VAY, VA2
    bare_end, before = (
        r"(?:[NGE]|[A-Z]?PM|\d+|(?:MAG|PH|RMS)\w*)?\b",
        rf"[ -]?(?:PH(?:ASE)?|{letter}|{word})\b",
    )
    other, colour = rf"{_pairs(*_LETTERED[1:])}|[RSTUVWY]", f"{_COLOUR_PAIR}|{_COLOUR}"
    neutral = r"[NGE](?! PH(?:ASE)?[ -]?[ABC]\b)"  # VN PHASE C is from that phase to the neutral
    rules = [
        (rf"{lead}({_pairs(_ABC, _RYB, _LETTERED[2])}|([ABC])[ -]\2|[ABC]){end}", None),
        (rf"\b(?:{letter}[ -]?)?({_L_PAIR})(?!\d)", None),
        (rf"\b3?{letter}[ -]?(?:0|{neutral})(?:\b|[A-Z]?PM)|\b{letter}?(?:NEG|ZERO|NEUT|RESID)", NO_PHASE),
        (rf"{named}({_pairs(_ABC)}|[ABC]|{other})\b", None),
        (rf"\b(AB|BC|CA|RY|YB|A-B|B-C|C-A)\b|\b([ABC])(?:N\b|{before})|^([ABC])$", None),
        (rf"\b(?:{letter}[ -]?)?(L[123])(?!\d)|\bPH(?:ASE)?[ -]?([123])\b", None),
        (rf"{lead}(?!T\d*\b.*\b[ABCRSTY]\b)({other}){bare_end}", None),  # a VT is also a transformer
        (rf"(?<![+-])\b([RSTY])(?:N\b|{before})|^({other})$|\b(BR)$", None),
        (rf" ([ABC])P{kind}$", None),  # openPDC's suffixes, which are its guess where the name tells
        (rf" [-0]S{kind}$", NO_PHASE),
        (rf"{lead}({_NUMBER_PAIR}|\d)(?!\d)" + r"|\b(C\d)(?!\d)" * (kind == "I"), None),
        (rf"{lead}(?:\+|PS?\b)|\b{letter}?POS(?!T)", POSITIVE),
        (rf"(?:{lead}|{named})({colour})N?\b|\b({colour}){before}|^({colour})$", None),
        (r"\b(?:GROUND|EARTH|SEQ|RES\b)", NO_PHASE),
        (rf"\+S{kind}$", POSITIVE),
    ]
    return [(re.compile(pattern), label) for pattern, label in rules]


_VOLTAGE_RULES, _CURRENT_RULES = _rules("[VU]", "VOLT[A-Z]*", "V"), _rules("I", "(?:CURR|AMP)[A-Z]*", "I")
_HINT = re.compile(rf"\b({_COLOUR})\b|\b([A-Z])$|^([A-Z])\b")
_CURRENT = re.compile(r"\b(?:I[ -]?[ABCNG0-3]|I[RSTY]\b|IL[123]|C[1-3]|I\b|CURR|AMP)|(?:[ABC]P|[-+0]S)I$")
_VOLTAGE = re.compile(r"\b[VU](?:[ABC]{1,2}|[RY]|L[123])(?:N|[A-Z]?PM)?\b")
_SPELT_PAIR = re.compile(r"\b([VU] ?|PHASE )([ABCRSTY1-3])(?:-\1| TO \1?)(?!\2)([ABCRSTY1-3])\b")
_DASHED_NUMBERS = re.compile(r"\b[VU] ?L?([1-3]-[1-3])\b")


def _words(name: str) -> str:
    """In capitals, with `VA-VB` and `VA to B` as `VA-B`, and `V1-V2` as `VL1-L2`."""

    def pair(match: re.Match[str]) -> str:
        return match[1] + "-".join("L" * it.isdigit() + it for it in match.group(2, 3))

    return _SPELT_PAIR.sub(pair, re.sub(r"[^A-Z0-9+-]+", " ", name.upper()).strip())


def label_in(name: str, *, current: bool = False) -> str:
    """The label anywhere in a name that somebody typed into a PMU; empty if it has none."""
    words = _words(name)
    for pattern, label in _CURRENT_RULES if current else _VOLTAGE_RULES:
        if match := pattern.search(words):
            spelling = label or next(filter(None, match.groups()))
            numbered = spelling.isdigit() and match[0].startswith("PH")  # Phase 1 is never a sequence
            return label_of("L" * numbered + spelling)
    return ""


def labels_in(names: Sequence[str], *, current: bool = False) -> list[str]:
    """Those of one device. A stray letter or colour, as in BUS A or RED HILL, counts only in a whole set."""
    labels = [label_in(name, current=current) for name in names]
    found = (None if label else _HINT.search(_words(name)) for name, label in zip(names, labels, strict=True))
    hints = [label_of(match[0]) if match else "" for match in found]
    whole = {it for scheme in _SCHEMES if set(scheme) <= set(hints) for it in scheme}
    labels = [hint if hint in whole else label for label, hint in zip(labels, hints, strict=True)]
    words = list(map(_words, names))
    told = _dashed_numbers(words)
    for label in ("", *"V123"):  # IEC 61850's PhV is no phase V
        alike = [it for it, own in zip(words, labels, strict=True) if own == label]
        told |= _differences(alike, label * label.isdigit())
    return [told.get(it, label) for it, label in zip(words, labels, strict=True)]


def _is_whole(labels: Iterable[str], scheme: Sequence[str]) -> bool:
    """They are its three phases or its three pairs, and nothing else."""
    given = sorted(sorted(label.split("-")) for label in labels)
    return any(given == sorted(map(sorted, combinations(scheme, size))) for size in (1, 2))


def _dashed_numbers(names: Sequence[str]) -> dict[str, str]:
    """`V1-2` is a pair only beside `V2-3` and `V3-1`. Alone, it may be a second bus's positive sequence."""
    labels = {name: label_of(match[1]) for name in names if (match := _DASHED_NUMBERS.search(name))}
    return labels if _is_whole(labels.values(), ("L1", "L2", "L3")) else {}


def _differences(names: Sequence[str], number: str) -> dict[str, str]:
    """The labels of three names that differ only in them, as `BusVC`, `BusVA` and `BusVB` do.

    If all have one `number`, the label must follow it, as in `V1A`: `V1 BUS A` is a positive sequence.
    """
    start, end = (commonprefix([it[::way] for it in names]) for way in (1, -1))  # noqa: RUF071 (no paths)
    rests = {name: name[len(start) : len(name) - len(end)] for name in names}
    labels = {name: "-".join(rest.replace("-", "")) for name, rest in rests.items()}
    schemes = (_ABC, _RYB) if number else _LETTERED  # S to Z after V1 are a relay's terminals
    is_set = start.rstrip(" -").endswith(number) and any(_is_whole(labels.values(), it) for it in schemes)
    return labels if is_set else {}


def names_a_current(name: str) -> bool:
    """Whatever its unit says: some devices give every phasor in volts."""
    words = _words(name)
    return bool(_CURRENT.search(words)) and not _VOLTAGE.search(words)


def is_lettered_current(name: str) -> bool:
    """Such as IA: surely a current, where C1 might be a capacitor's voltage."""
    return bool(_CURRENT_RULES[0][0].match(_words(name))) or _words(name) in ("IR", "IY")


def phases_of(labels: Sequence[str], elsewhere: Collection[str] = ()) -> list[str]:
    """For each label of one device: A, B, C, +, a pair such as AB or CB, or "" if it is none for certain.

    `elsewhere` has the labels of the whole stream or file, which tell what a lone `B` is.
    1 and 2 are sequences unless there is a 3. Input 4 is the neutral, unless 4 to 6 are a second set.
    """
    split = [label.split("-") for label in labels]
    if any(len(it) == 2 and it[0] == it[1] for it in split):  # VA-B beside VB-B: the second is a bus
        split, labels = [it[:1] for it in split], [it[0] for it in split]
    own = _tokens(labels)
    meaning = _lettering(own, own | _tokens(elsewhere)) | {f"L{n + 1}": it for n, it in enumerate(_ABC)}
    for prefix in ("", "C"):
        count = 6 if f"{prefix}6" in own else 3 if prefix or "3" in own else 0
        meaning |= {f"{prefix}{n + 1}": _ABC[n % 3] for n in range(count)}
    meaning = {"1": POSITIVE, POSITIVE: POSITIVE} | meaning
    phases = []
    for label, tokens in zip(labels, split, strict=True):
        found = [meaning.get(it, "") for it in tokens]
        is_suffixed = label in _TERMINALS or (tokens[0] == "B" and "A" in own)  # VB R, beside VA R
        phases.append("".join(found) if all(found) or is_suffixed else "")
    return phases


def phases_by_device(labelled: Sequence[tuple[str, str]]) -> list[str]:
    """`phases_of` for the (device, label) of every voltage in a file."""
    devices: dict[str, list[str]] = {}
    for device, label in labelled:
        devices.setdefault(device, []).append(label)
    every = {label for _, label in labelled}
    phases = {device: iter(phases_of(labels, every)) for device, labels in devices.items()}
    return [next(phases[device]) for device, _ in labelled]


def _tokens(labels: Iterable[str]) -> set[str]:
    return {it for label in labels for it in ("B" if label in _TERMINALS else label).split("-")}


def _lettering(own: set[str], every: set[str]) -> dict[str, str]:
    """The phases on which the schemes that fit best agree.

    Most need all three names to be believed, as VS is also a synchronizing voltage, and IR a residual.
    """
    has_others = bool(every & {"A", "C", "T"}) or "" in own

    def is_believed(scheme: tuple[str, ...]) -> bool:
        if scheme in (_RYB, _COLOURED_RYB) and every & set(scheme) - {"B"}:
            return every >= set(scheme) or not has_others or len(own & set(scheme)) > 1
        return scheme == _ABC or every >= set(scheme)

    def fit(scheme: tuple[str, ...]) -> tuple[int, bool, int]:
        return len(own & set(scheme)), is_believed(scheme), len(every & set(scheme))

    fits = {scheme: fit(scheme) for scheme in ([_ABC] if own & {"A", "C"} else _SCHEMES)}
    best = max(fits.values())
    meanings = [set(zip(it, _ABC, strict=True)) for it, found in fits.items() if found == best and best[1]]
    return dict(meanings[0].intersection(*meanings)) if meanings else {}
