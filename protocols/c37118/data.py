"""Data frames to arrays and back, many at a time, through a layout compiled from the configuration.

Every field is one or two 16-bit words, so a block of frames is a matrix of words, and each quantity is
a choice of its columns. The cost of a call does not grow with the number of stations, only with the bytes.
"""

import cmath
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocols.c37118.config import Config, Details, Format, Phasor, Station
from protocols.c37118.crc import crc_of_rows
from protocols.c37118.frames import HEAD, LOW_24_BITS, MAX_FRAME_BYTES, SYNC, FrameError, Kind

STAT_UNTRUSTED = 0xC000  # absent, in error or in test mode
STAT_NO_DATA = 0x8000
STAT_SYNC_LOST = 0x2000
STAT_SORTED_BY_ARRIVAL = 0x1000
STAT_TRIGGER = 0x0800
STAT_CONFIG_CHANGE = 0x0400
STAT_TIME_QUALITY = 0x01C0  # PMU_TQ: 0 is unstated, n is within 10^(n - 8) s, 7 is worse or unknown
STAT_UNLOCKED_TIME = 0x0030  # not 0 once the clock has been without its source for 10 s
STAT_CLOCK = STAT_SYNC_LOST | STAT_SORTED_BY_ARRIVAL | STAT_TIME_QUALITY | STAT_UNLOCKED_TIME
CLOCK_QUALITY = 0x0F  # of `time_flags`: 0 is locked, n is within 10^(n - 10) s, 15 is failed
LEAP_PENDING, LEAP_OCCURRED = 0x10, 0x20

_ABSENT = 0x8000
_WITHIN_1_US = 2  # as PMU_TQ
_REPLAYS_AMPS_PER_COUNT = float(np.float32(0.1))
_US_PER_S = 1_000_000
_COUNTS_PER_RAD, _COUNTS_PER_HZ, _COUNTS_PER_HZ_S = 10_000, 1000, 100

Words = NDArray[np.uint16]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@lru_cache(maxsize=256)
def time_quality_in_words(stat: int) -> str:
    """Empty unless PMU_TQ or the unlocked time is what puts the clock adrift."""
    quality = (stat & STAT_TIME_QUALITY) >> 6
    if not clock_adrift(np.array(stat & (STAT_TIME_QUALITY | STAT_UNLOCKED_TIME))):
        return ""
    errors = {0: "unlocked for over 10 s", 7: "out by over 10 ms, or unknown"}
    return "time " + errors.get(quality, f"out by up to {10 ** (quality - 2):,} µs")


def clock_adrift(stat: NDArray[np.integer[Any]]) -> NDArray[np.bool_]:
    """Whether each STAT says that its angles may be out by over 1 µs, or 0.02°: the angle along a line.

    Bit 13 may stay clear up to 26 µs. A clock without its source is believed only if it states its error.
    """
    quality = (stat & STAT_TIME_QUALITY) >> 6
    doubts = STAT_SYNC_LOST | STAT_SORTED_BY_ARRIVAL | np.where(quality, 0, STAT_UNLOCKED_TIME)
    adrift: NDArray[np.bool_] = (stat & doubts != 0) | (quality > _WITHIN_1_US)
    return adrift


@dataclass(frozen=True)
class Values:
    """One row a frame. Columns run through the stations in order. NaN is absent; STAT is not applied.

    When encoding, a field left None is sent as 0, or as the nominal frequency.
    """

    time_us: NDArray[np.int64]  # (frames,)
    phasors: Complexes  # (frames, phasors), in volts and amperes
    stat: Words | None = None  # (frames, stations)
    frequency_hz: Floats | None = None  # (frames, stations)
    rocof_hz_s: Floats | None = None  # (frames, stations)
    analogs: Floats | None = None  # (frames, analogs), unscaled
    digitals: Words | None = None  # (frames, words)
    time_flags: NDArray[np.uint8] | None = None  # (frames,), FRACSEC's top byte


class _Numbers:
    """Like quantities scattered through a frame, each a float or a 16-bit count of `unit` from `zero`."""

    def __init__(self) -> None:
        self.fields: list[tuple[int, bool, float, float, bool]] = []

    def add(self, word: int, is_float: int, unit: float = 1, zero: float = 0, signed: bool = True) -> int:
        """Returns the word that follows."""
        self.fields.append((word, bool(is_float), unit, zero, signed))
        return word + (2 if is_float else 1)

    def compile(self) -> None:
        word, is_float, unit, zero, signed = np.array(self.fields, float).reshape(-1, 5).T
        self.count = len(word)
        self._floats, self._ints = np.flatnonzero(is_float), np.flatnonzero(is_float == 0)
        self._float_words = (word[self._floats, None].astype(np.intp) + np.arange(2)).ravel()
        self._int_words = word[self._ints].astype(np.intp)
        self._unit, self._zero, self._signed = unit[self._ints], zero[self._ints], signed[self._ints] != 0
        self.shape = tuple((w, f, s) if f else (w, f, s, u, z) for w, f, u, z, s in self.fields)

    def read(self, words: Words) -> NDArray[np.floating[Any]]:
        """float32 where that is what all of them are on the wire."""
        floats: NDArray[np.float32] = words.take(self._float_words, axis=1).view(">f4").astype(np.float32)
        if not len(self._ints):
            return floats
        raw = words.take(self._int_words, axis=1)
        counts = np.where(self._signed, np.where(raw == _ABSENT, np.nan, raw.view(">i2")), raw)
        values = np.empty((len(words), self.count))
        with np.errstate(invalid="ignore"):  # any bits may come as a float, a signalling NaN too
            values[:, self._floats], values[:, self._ints] = floats, counts * self._unit + self._zero
        return values

    def write(self, words: Words, values: Floats) -> None:
        words[:, self._float_words] = values[:, self._floats].astype(">f4", order="C").view(">u2")
        if len(self._ints):
            counts = np.rint((values[:, self._ints] - self._zero) / self._unit)
            counts = counts.clip(np.where(self._signed, -0x7FFF, 0), np.where(self._signed, 0x7FFF, 0xFFFF))
            counts = np.where(np.isnan(counts), _ABSENT * self._signed, counts)
            words[:, self._int_words] = counts.astype(np.int32) & 0xFFFF


def float_scale(config: Config, station: Station, phasor: Phasor) -> float:
    """CFG-3's scale, if the phasor is a float. One of 0 was never filled in."""
    # Recordings of `replay` may state an integer's scale for currents that are floats, and already amperes.
    replayed = phasor.is_current and station.details == Details() and phasor.scale == _REPLAYS_AMPS_PER_COUNT
    applies = config.kind == Kind.CFG3 and Format.FLOAT_PHASORS in station.format
    return phasor.scale if applies and phasor.scale and not replayed else 1


class DataLayout:
    """Where everything is in the data frames that `config` describes."""

    def __init__(self, config: Config) -> None:
        self.config = config
        # Each phasor's magnitude or real part, and then each one's angle or imaginary part.
        self._parts, seconds = _Numbers(), _Numbers()
        self._frequency, self._rocof, self._analogs = _Numbers(), _Numbers(), _Numbers()
        stat_words, digital_words, polar = [], list[int](), []
        word = HEAD.size // 2
        for station in config.stations:
            stat_words.append(word)
            word += 1
            is_polar, is_float = Format.POLAR in station.format, station.format & Format.FLOAT_PHASORS
            for phasor in station.phasors:
                word = self._parts.add(word, is_float, phasor.scale, signed=not is_polar)
                word = seconds.add(word, is_float, 1 / _COUNTS_PER_RAD if is_polar else phasor.scale)
                polar.append(is_polar)
            is_float = station.format & Format.FLOAT_FREQUENCY
            word = self._frequency.add(word, is_float, 1 / _COUNTS_PER_HZ, station.nominal_hz)
            word = self._rocof.add(word, is_float, 1 / _COUNTS_PER_HZ_S)
            for _ in station.analogs:
                word = self._analogs.add(word, station.format & Format.FLOAT_ANALOGS)
            digital_words += range(word, word + len(station.digitals))
            word += len(station.digitals)
        self.size = 2 * (word + 1)
        if self.size > MAX_FRAME_BYTES:
            raise FrameError(
                f"a data frame holds {MAX_FRAME_BYTES} bytes, and these stations need {self.size}"
            )
        self._parts.fields += seconds.fields
        for numbers in (self._parts, self._frequency, self._rocof, self._analogs):
            numbers.compile()
        self.stat_offsets = tuple(2 * word for word in stat_words)
        self._stat_words, self._digital_words = np.array(stat_words, int), np.array(digital_words, int)
        self._polar = np.array(polar, bool)
        self._all_polar, self._any_polar = all(polar), any(polar)
        turns = tuple(
            cmath.rect(float_scale(config, station, phasor), -phasor.angle_rad)
            for station in config.stations
            for phasor in station.phasors
        )
        self._turn = np.array(turns) if any(turn != 1 for turn in turns) else None
        # Frames of layouts with equal shapes give their times, STAT and phasors through either one.
        parts = self._parts.shape, tuple(polar), turns
        self.shape = self.size, config.time_base, self.stat_offsets, parts

    def words(self, frames: bytes) -> Words:
        """(frames, words), without a copy: what the methods below take."""
        return np.frombuffer(frames, ">u2").reshape(-1, self.size // 2)

    def time_us(self, words: Words) -> NDArray[np.int64]:
        stamps, base = words[:, 3:7].view(">u4").astype(np.int64), self.config.time_base
        us = stamps[:, 1] & LOW_24_BITS
        if base != _US_PER_S:
            us = (us * _US_PER_S + base // 2) // base
        return stamps[:, 0] * _US_PER_S + us

    def time_flags(self, words: Words) -> NDArray[np.uint8]:
        return words.view(np.uint8)[:, 10]

    def stat(self, words: Words) -> Words:
        return words.take(self._stat_words, axis=1).astype(np.uint16)

    def phasors(self, words: Words, *, exact: bool = False) -> Complexes:
        """Unless `exact`, a float angle's sine is taken in its own single precision: 10⁻⁷, and far faster."""
        parts, count = self._parts.read(words), len(self._polar)
        present = np.isfinite(parts)
        if whole := np.count_nonzero(present) == parts.size:
            parts = parts.astype(np.float64) if exact else parts
        else:
            parts = np.where(present, parts, 0).astype(np.float64 if exact else parts.dtype)
        first, second = parts[:, :count], parts[:, count:]
        phasors = np.empty(first.shape, np.complex128)
        if self._all_polar:
            phasors.real, phasors.imag = first * np.cos(second), first * np.sin(second)
        elif self._any_polar:
            phasors.real = np.where(self._polar, first * np.cos(second), first)
            phasors.imag = np.where(self._polar, first * np.sin(second), second)
        else:
            phasors.real, phasors.imag = first, second
        if not whole:
            phasors[~(present[:, :count] & present[:, count:])] = complex(np.nan, np.nan)
        return phasors if self._turn is None else phasors * self._turn

    def decode(self, frames: bytes) -> Values:
        """Everything in `frames`: whole data frames, end to end."""
        words = self.words(frames)
        with np.errstate(invalid="ignore"):
            frequency, rocof, analogs = (
                numbers.read(words).astype(np.float64)
                for numbers in (self._frequency, self._rocof, self._analogs)
            )
        digitals = words.take(self._digital_words, axis=1).astype(np.uint16)
        phasors, stat = self.phasors(words, exact=True), self.stat(words)
        return Values(
            self.time_us(words), phasors, stat, frequency, rocof, analogs, digitals, self.time_flags(words)
        )

    def encode(self, values: Values, idcode: int | None = None) -> bytes:
        """One frame a row, end to end. An integer beyond its range is sent as the nearest that fits."""
        config, rows = self.config, len(values.time_us)
        words = np.zeros((rows, self.size // 2), ">u2")
        version = 2 if config.kind == Kind.CFG3 else 1
        words[:, :3] = SYNC << 8 | version, self.size, config.idcode if idcode is None else idcode
        soc, us = np.divmod(values.time_us, _US_PER_S)
        carry, fracsec = np.divmod((us * config.time_base + _US_PER_S // 2) // _US_PER_S, config.time_base)
        if values.time_flags is not None:
            fracsec |= values.time_flags.astype(np.int64) << 24
        words[:, 3:7] = np.column_stack([soc + carry, fracsec]).astype(">u4").view(">u2")
        frequency_hz = values.frequency_hz
        if frequency_hz is None:
            frequency_hz = np.array([[station.nominal_hz for station in config.stations]], float)
        phasors = values.phasors if self._turn is None else values.phasors / self._turn
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            first = np.where(self._polar, abs(phasors), phasors.real)
            second = np.where(self._polar, np.angle(phasors), phasors.imag)
            self._parts.write(words, np.hstack([first, second]))
            self._frequency.write(words, frequency_hz)
            for numbers, given in ((self._rocof, values.rocof_hz_s), (self._analogs, values.analogs)):
                if given is not None:
                    numbers.write(words, given)
        for columns, bits in ((self._stat_words, values.stat), (self._digital_words, values.digitals)):
            if bits is not None:
                words[:, columns] = bits
        words[:, -1] = crc_of_rows(words.view(np.uint8)[:, :-2])
        return words.tobytes()
