"""What a user can say about a text file that the file does not say itself."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Literal

import msgspec

from protocols.errors import InputError

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
RepeatedHour = Literal["first", "second", "both"]

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", re.ASCII | re.IGNORECASE)


class FileOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Each field is a flag and a configuration key of the same name. None leaves it to the file."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None  # of times that state none: Europe/Berlin, UTC or -05:00
    repeated_hour: RepeatedHour | None = None  # `both`: the file holds the two, in time order

    def problems(self) -> list[str]:
        problems = []
        if self.encoding is not None:
            try:
                b"\0\0\0\0".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                problems.append(f"encoding {self.encoding!r} is unknown; use a name such as cp1252 or utf-8")
        if self.timezone is not None:
            try:
                find_zone(self.timezone)
            except InputError as error:
                problems.append(str(error))
        return problems


def settle(key: str, *values: str, has_key: bool = True) -> str:
    """The end of a message: how to give an option, on the command line and in a configuration."""
    flag = f"give --{key.replace('_', '-')} {' or '.join(values)}"
    return flag + f" (in a configuration, the key {key})" * has_key


def fixed_zone(text: str) -> tzinfo | None:
    """The zone that `Z`, `UTC`, `+01:00` or `GMT-5` spells, if it is one of those."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if match := _OFFSET.fullmatch(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return None


def find_zone(name: str) -> tzinfo:
    if zone := fixed_zone(name.strip()):
        return zone
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in zoneinfo.available_timezones():
            if known.casefold() == name.strip().casefold():
                return zoneinfo.ZoneInfo(known)
    raise InputError(f"timezone {name!r} is unknown; use a name such as Europe/Berlin, or UTC, or -05:00")
