"""Reads `--quirk [BUS:]NAME=VALUE`."""

import dataclasses
import difflib
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from protocols.c37118.frames import Request
from protocols.errors import InputError
from replay.pmu_device import Quirks

NAMES = [field.name for field in dataclasses.fields(Quirks)]
MAX_CLOCK_ERROR_S = 2**32  # the whole range of a stamp
_RANGES = {
    "format": range(16),
    "time_base": range(1, 2**24),
    "every": range(1, 2**15),
    "config_idcode": range(2**16),
    "fragment_bytes": range(32, 2**16),
    "write_bytes": range(1, 2**16),
}


def read_quirks(flags: Sequence[str], buses: Sequence[str], separate: bool) -> Mapping[str, Quirks]:
    """Each bus's quirks. A value is written as in TOML, and a name alone means true."""
    chosen: dict[str, dict[str, Any]] = {bus: {} for bus in buses}
    for flag in flags:
        target, _, text = flag.partition("=")
        bus, _, name = target.strip().rpartition(":")
        try:
            if bus and not separate:
                raise InputError("a concentrator speaks for every bus; add --separate, or leave the bus out")
            if bus and bus not in chosen:
                raise InputError(f"there is no PMU at bus {bus!r}; name one of {', '.join(buses[:8])}, ...")
            value = _value(name, text)
        except InputError as error:
            raise InputError(f"--quirk {flag}: {error}") from error
        for each in [bus] if bus else buses:
            chosen[each][name] = value
    return {bus: Quirks(**values) for bus, values in chosen.items()}


def _value(name: str, text: str) -> Any:
    if name not in NAMES:
        near = difflib.get_close_matches(name, NAMES, 1)
        raise InputError(f"did you mean {near[0]}?" if near else f"choose among {', '.join(NAMES)}")
    try:
        if name in ("ignores", "hangs_up_on"):
            return tuple(Request[word.strip().upper()] for word in text.split(","))
        value = tomllib.loads(f"value = {text or 'true'}")["value"]
        if name in _RANGES and value not in (allowed := _RANGES[name]):
            raise InputError(f"give a whole number from {allowed[0]} to {allowed[-1]}")
        quirks = msgspec.convert({name: value}, Quirks)
    except KeyError as error:
        raise InputError(f"list requests among {','.join(r.name.lower() for r in Request)}") from error
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise InputError(f"{error}; write the value as in TOML: 100, true or [10, 20]") from error
    if not all(abs(error_s) <= MAX_CLOCK_ERROR_S for _, _, error_s in quirks.clock_errors):
        raise InputError(f"a clock can be out by {MAX_CLOCK_ERROR_S:,} seconds at most; give less")
    return getattr(quirks, name)
