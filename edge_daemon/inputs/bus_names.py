"""Finds names of different buses that were probably meant to be one."""

import re
import unicodedata
from collections.abc import Iterable

from edge_daemon.text import listed

_SPACING = re.compile(r"[\s_\-\u00ad\u200b-\u2015\u2060\ufeff]+")
_NOT_BETWEEN_DIGITS = re.compile(r"(?<!\d) | (?!\d)")  # 1-12 is not 11-2


def alike_names(buses: Iterable[str]) -> list[str]:
    """One sentence on all that differ only in case, spacing or leading zeros; or none."""
    spellings: dict[str, list[str]] = {}
    for bus in dict.fromkeys(buses):
        spaced = _SPACING.sub(" ", unicodedata.normalize("NFKC", bus).casefold())
        spellings.setdefault(_NOT_BETWEEN_DIGITS.sub("", spaced).lstrip("0"), []).append(bus)
    alike = [" and ".join(map(repr, names[:3])) for names in spellings.values() if len(names) > 1]
    if not alike:
        return []
    return [
        "names that differ only in case, spacing or leading zeros count as different buses: "
        f"{listed(alike)}; where they are one bus, spell them alike"
    ]
