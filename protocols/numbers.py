"""Numbers as spreadsheets write them: either decimal mark, with or without marks between the thousands."""

import math
import re
import unicodedata

from protocols.file_options import DecimalMark

_ABSENT = frozenset({"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"})
_MARKS: dict[DecimalMark, str] = {"point": ".,", "comma": ",."}  # the decimal one, and the one that groups
_SPELLINGS = {
    mark: re.compile(
        rf"([+-]?(?:\d*|[1-9]\d{{0,2}}([{marks[1]} '])\d{{3}}(?:\2\d{{3}})*))"
        rf"(?:[{marks[0]}](\d*))?([eE][+-]?\d{{1,3}})?",
        re.ASCII,
    )
    for mark, marks in _MARKS.items()
}
_MAX_CHARS = 64  # a double has 17 digits; this leaves room for any padding


class StoredNumber(str):
    """A workbook's number in Python's spelling. Unlike a text, it has one reading."""


def is_absent(text: str) -> bool:
    return text.strip().casefold() in _ABSENT


def readings(text: str) -> dict[DecimalMark, str]:
    """`text` in Python's spelling, under each decimal mark by which it is a finite number."""
    if not text.isascii():
        # Full-width digits and no-break spaces become plain ones; a superscript must not become a digit.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text
        )
        text = text.replace("−", "-").replace("’", "'")
    text = text.strip()
    found = {}
    if len(text) <= _MAX_CHARS:
        for mark, spelling in _SPELLINGS.items():
            match = spelling.fullmatch(text)
            if match and (match[1].lstrip("+-") or match[3]):
                whole = match[1].replace(match[2], "") if match[2] else match[1]
                plain = whole + (f".{match[3]}" if match[3] else "") + (match[4] or "")
                if math.isfinite(float(plain)):
                    found[mark] = plain
    return found
