"""Users' and devices' names in a message: short, and unable to act on a terminal or a log."""

import json
import re
from collections.abc import Iterable

MAX_TEXT = 2000  # characters; several times the longest sentence of our own, so only a quotation reaches it
_BEYOND_ASCII = re.compile("[^\0-~]")


def listed(names: Iterable[str], most: int = 8) -> str:
    """As in `a, b and 3 more`."""
    every = list(names)
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def clipped(text: str, most: int = MAX_TEXT) -> str:
    """At most so many characters, the last an ellipsis if any are left out, and all fit for UTF-8."""
    text = text[: most + 1].encode(errors="backslashreplace").decode()
    return text if len(text) <= most else text[: most - 1] + "…"


def safe_json(encoded: bytes) -> bytes:
    """The same JSON, with the controls and invisible characters escaped that JSON itself lets stand."""
    if encoded.isascii() and b"\x7f" not in encoded:
        return encoded
    return _BEYOND_ASCII.sub(
        lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], encoded.decode()
    ).encode()


def printable(text: str, *, keep_lines: bool = False) -> str:
    """`text` with every control or invisible character spelled out, as in `\\x1b`."""
    return "".join(
        c if c.isprintable() or (keep_lines and c == "\n") else c.encode("unicode_escape").decode()
        for c in text
    )
