"""Finds the parts of a PMU export's header, and assembles its numbers into phasors."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from protocols.c37118.data import STAT_SYNC_LOST, STAT_UNTRUSTED
from protocols.errors import InputError
from protocols.phase_names import phases_of
from protocols.recordings.column_map import FLAG, MAP_PHASORS
from protocols.recordings.csv_channels import channel_name, choose_channels
from protocols.recordings.signal_names import FLAG_PARTS, Signal, parse_signal
from protocols.tables import Row, fold, split_unit

log = logging.getLogger(__name__)

_GOOD_WORDS = frozenset({"", "good", "ok", "normal", "valid", "locked"})
_BAD_WORDS = frozenset({"bad", "invalid", "error", "questionable", "uncertain", "suspect"})
_NO_VALUE = frozenset({"bad input", "no data", "i/o timeout", "comm fail", "pt created", "shutdown"})  # PI's
# The headings of a second's fraction, with the counts in a second where they tell it.
FRACTIONS = {
    heading: base
    for headings, base in (
        ("fracsec fractionofsecond fraction", None),
        ("ms msec millisecond milliseconds", 10**3),
        ("us μs usec microsecond microseconds", 10**6),
        ("ns nsec nanosecond nanoseconds", 10**9),
    )
    for heading in headings.split()
}
_ROLES = {  # each role's headings, folded, the best first
    "time": "timestamp datetime timeutc timestamputc utctime time utc epoch unixtime timens timestampns "
    "timeus timems timestampms times timestamps timeofday ts t seconds soc secondofcentury",
    "fraction": " ".join(FRACTIONS),
    "time_base": "timebase",
    "date": "date day",
    "device": "bus busname busid station stationname pmu pmuname pmuid device devicename node idcode",
    "phase": "phase phasor channel",
    "tag": "pointtag tag tagname signal signalname point pointname measurement stream channel name id",
    "value": "value val tagval",
    "quality": "quality status flags",
}
_ROLE_OF = {spelling: role for role, spellings in reversed(_ROLES.items()) for spelling in spellings.split()}
PAIRS = (("magnitude", "angle"), ("real", "imaginary"))
_WRAP_TOLERANCE_RAD = 0.1  # what an angle may turn in one frame, besides
_VOLTS_FACTORS = {"": 1.0, "v": 1.0, "volt": 1.0, "volts": 1.0, "pu": 1.0, "kv": 1e3}


@dataclass(frozen=True)
class Header:
    """Places of columns. Either `signals` has the values, or `tag` names what is in `value`."""

    time: tuple[int, ...]  # one column, or a date and a time
    signals: dict[int, Signal]
    device: int | None = None
    phase: int | None = None
    tag: int | None = None
    value: int | None = None
    quality: int | None = None
    fraction: int | None = None  # of the second that `time` gives
    time_base: int | None = None


def plain_name(heading: str) -> str:
    return fold(split_unit(heading)[0])


def role_of(heading: str) -> str | None:
    return _ROLE_OF.get(plain_name(heading))


def _place_of(role: str, folded: list[str]) -> int | None:
    return next((folded.index(spelling) for spelling in _ROLES[role].split() if spelling in folded), None)


def time_places(headings: Sequence[str]) -> tuple[int, ...]:
    """One column, a date and a time, or none."""
    folded = list(map(plain_name, headings))
    time = tuple(place for role in ("date", "time") if (place := _place_of(role, folded)) is not None)
    if len(time) == 2 and folded[time[1]] not in ("time", "timeutc", "utctime", "timeofday"):
        return time[1:]
    if not time and any(folded) and not folded[0]:  # pandas leaves its index unnamed
        return (next(place for place, name in enumerate(folded) if name) - 1,)
    return time


def parse_header(headings: Sequence[str], units: Sequence[str] = ()) -> Header | None:
    if not (time := time_places(headings)):
        return None
    folded, units = list(map(plain_name, headings)), units or [""] * len(headings)
    role = {name: _place_of(name, folded) for name in _ROLES}
    header = Header(time, {}, role["device"], fraction=role["fraction"], time_base=role["time_base"])
    if role["tag"] is not None and role["value"] is not None:
        return replace(header, tag=role["tag"], value=role["value"], quality=role["quality"])
    found = {
        place: signal
        for place, heading in enumerate(headings)
        if place != role["phase"] and (signal := parse_signal(heading, units[place], labels=True))
    }
    if any(folded[place].startswith("vm") and not s.phase for place, s in found.items()):
        # Beside `vm_pu`, `va_degree` is the voltage's angle, not phase A's.
        found = {p: s._replace(phase="") if folded[p].startswith("va") else s for p, s in found.items()}
    # Beside `VA_angle`, a bare `VA` is the magnitude.
    named = {signal[:3] for signal in found.values()}
    for place, heading in enumerate(headings):
        name, unit = split_unit(heading)
        bare = parse_signal(f"{name} mag", unit or units[place], labels=True) if named else None
        if bare and bare[:3] not in named and (bare.device, bare.phase, "angle") in named:
            found[place] = bare
    flags = {place: s for place, s in found.items() if s.part in FLAG_PARTS}
    phased = {place: s for place, s in found.items() if s.phase}
    plain = {place: s for place, s in found.items() if not s.phase and place not in flags}
    has_plain = len({s.part for s in plain.values()}) >= 2
    # A synchronizing voltage, VS, is no reason to pass over the only other one.
    if phased and (not has_plain or any(phases_of(list({s.phase for s in phased.values()})))):
        return replace(header, signals=phased | flags)
    return replace(header, signals=plain | flags, phase=role["phase"]) if has_plain else None


def number_or_hole(row: Row, place: int) -> float:
    """NaN for an empty cell, and for what a historian writes in place of a number that it doesn't have."""
    text = row.text(place).lower()
    number = None if text in _BAD_WORDS or text in _NO_VALUE else row.optional_number(place)
    return math.nan if number is None else number


def status_word(text: str) -> float:
    """C37.118's STAT from `0x2000`, `20 00`, `8192` or a historian's `Good`. Raises ValueError."""
    text = text.strip().lower()
    if match := re.fullmatch(r"0x([\da-f]{1,4})|([\da-f]{2}) ([\da-f]{2})", text, re.ASCII):
        return int("".join(filter(None, match.groups())), 16)
    if re.fullmatch(r"\d{1,10}([.,]0*)?", text, re.ASCII):
        return int(re.split("[.,]", text)[0]) & 0xFFFF  # openPDC keeps flags of its own above
    if text in _GOOD_WORDS or text in _BAD_WORDS or text == "nan":
        return 0 if text in _GOOD_WORDS else STAT_UNTRUSTED
    raise ValueError(
        f"{text[:60]!r} is neither a STAT word nor Good or Bad; correct it, or rename the column"
    )


class Assembler:
    """Turns blocks of numbers, one column a signal, into phasors. `first` is the block that it may study."""

    def __init__(self, path: Path, signals: Sequence[Signal], first: NDArray[np.float64]) -> None:
        self._path = path
        self._signals = signals
        self._columns, self.unused = choose_channels(path, signals)
        self.channels = tuple(self._columns)
        if not self.channels:
            raise InputError(
                f"{path}: nothing in it is named as a voltage of a known phase, as VA:Magnitude is; name the "
                f"phases with {MAP_PHASORS}"
            )
        flags = {(s.device, s.part): n for n, s in enumerate(signals) if s.part in FLAG_PARTS}
        pairs = [self._pair(channel) for channel in self.channels]
        self._firsts, self._seconds = (np.array(columns) for columns in zip(*pairs, strict=True))
        self._polar = np.array([signals[column].part == "magnitude" for column in self._firsts])
        unstated = self._unstated_angle_factor(first)
        self._factors = np.ones(len(signals))
        for column in (*self._firsts, *self._seconds):
            self._factors[column] = self._factor(signals[column], unstated)
        self.angle_factor = next(iter(self._factors[self._seconds[self._polar]].tolist()), None)  # to radians
        # A device with no flags reads a column of zeros, which is put after the others.
        self._status, self._lock = (
            np.array([flags.get((device, part), flags.get(("", part), -1)) for device, _ in self.channels])
            for part in ("status", "lock")
        )

    def phasors(self, numbers: NDArray[np.float64]) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
        """Volts with NaN for a hole, and whether the clock was adrift: (rows, channels) each."""
        with np.errstate(all="ignore"):
            scaled = numbers * self._factors
            first, second = scaled[:, self._firsts], scaled[:, self._seconds]
            volts = np.where(self._polar, first * np.exp(1j * second), first + 1j * second)
        untrusted, unlocked = self.flags(numbers)
        # Historians write a negative number where they have no magnitude.
        volts[~np.isfinite(volts) | untrusted | (self._polar & (first < 0))] = np.nan
        return volts, unlocked

    def flags(self, numbers: NDArray[np.float64]) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Whether the device distrusts its data, and whether its clock was adrift: (rows, channels) each."""
        with np.errstate(all="ignore"):
            flags = np.nan_to_num(np.column_stack([numbers, np.zeros(len(numbers))])).astype(np.int64)
        status = flags[:, self._status]
        return status & STAT_UNTRUSTED != 0, (status & STAT_SYNC_LOST != 0) | (flags[:, self._lock] != 0)

    def _pair(self, channel: tuple[str, str]) -> tuple[int, int]:
        parts = self._columns[channel]
        for first, second in PAIRS:
            if first in parts and second in parts:
                return parts[first], parts[second]
        has, lacks = next(pair for p in PAIRS for pair in (p, p[::-1]) if pair[0] in parts)
        raise InputError(
            f"{self._path}: the file has the {has} of {channel_name(*channel)} but not its {lacks}; export "
            "both. Magnitudes alone are read with --meters, from the columns time, bus, phase and volts"
        )

    def _factor(self, signal: Signal, unstated_angle_factor: float) -> float:
        unit = signal.unit.removesuffix("rms")
        if signal.part == "angle":
            if not unit:
                return unstated_angle_factor
            factor, allowed = {"deg": math.pi / 180, "rad": 1.0}.get(unit[:3]), "deg or rad"
        else:
            factor, allowed = _VOLTS_FACTORS.get(unit), "V, kV or pu"
        if factor is None:
            raise InputError(
                f"{self._path}: the {signal.part} of {channel_name(signal.device, signal.phase)} is in "
                f"{signal.unit!r}; give it in {allowed}"
            )
        return factor

    def _unstated_angle_factor(self, first: NDArray[np.float64]) -> float:
        """Radians if they wrap by 2π, or if those of several phases, 120° apart, all stay within 2π."""
        unstated = [
            (channel, column)
            for channel, column in zip(self.channels, self._seconds, strict=True)
            if self._signals[column].part == "angle" and not self._signals[column].unit
        ]
        angles = np.nan_to_num(first[:, [column for _, column in unstated]])
        if not unstated or exceeds_a_turn(angles):
            return math.pi / 180
        if len({phase for n, ((_, phase), _) in enumerate(unstated) if angles[:, n].any()}) > 1:
            return 1.0
        if (np.abs(np.abs(np.diff(angles, axis=0)) - 2 * math.pi) < _WRAP_TOLERANCE_RAD).any():
            return 1.0
        log.warning(
            "%s: the angles state no unit and are all small; they were read as degrees. If they are radians, "
            "end their headings with (rad), or give %s 'HEADING (rad)=HEADING', with * for what varies",
            self._path,
            FLAG,
        )
        return math.pi / 180


def exceeds_a_turn(angles: NDArray[np.float64]) -> bool:
    """Whether any is too large to be in radians."""
    return bool((np.abs(angles) > 2 * math.pi + 0.01).any())
