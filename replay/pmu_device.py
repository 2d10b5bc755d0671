"""What one simulated PMU or concentrator says, with the habits of real ones. No I/O."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from edge_daemon.detect.samples import (
    POSITIVE_SEQUENCE,
    US_PER_S,
    Channel,
    CurrentChannel,
    Floats,
    Ints,
    Samples,
)
from protocols.c37118.config import FLOAT_POLAR, Analog, Component, Config, Format, Phasor, Station
from protocols.c37118.config_frames import MAX_FRAGMENT_BYTES, encode_config
from protocols.c37118.data import (
    LEAP_OCCURRED,
    LEAP_PENDING,
    STAT_CONFIG_CHANGE,
    STAT_NO_DATA,
    STAT_SYNC_LOST,
    STAT_TRIGGER,
    DataLayout,
    Values,
)
from protocols.c37118.frames import FrameError, Header, Kind, Request, encode_header
from protocols.errors import InputError

CHANGE_FLAG_S = 2.0  # how long STAT bit 10 stays set; a real device keeps it for a minute
UNWIRED_HZ = 65.536
NAME_BYTES = 16  # of a channel in CFG-2
MAX_PERIOD_S = 2**15  # DATA_RATE is a signed 16-bit number
GARBAGE = b"\xaa\x01\xff\xff\x00\x01noise"  # claims to start the longest frame there is
_COMPONENTS = {"A": Component.A, "B": Component.B, "C": Component.C, POSITIVE_SEQUENCE: Component.POSITIVE}
_KINDS: dict[int, Kind] = {Request.CFG1: Kind.CFG1, Request.CFG2: Kind.CFG2, Request.CFG3: Kind.CFG3}


@dataclass(frozen=True)
class Quirks:
    """How a device departs from the plain case. Times are seconds of data from the first sample."""

    format: Format = FLOAT_POLAR
    time_base: int = 1_000_000
    every: int = 1  # sends only every nth sample
    names: tuple[str, str, str] = ("VA", "VB", "VC")
    cluttered: bool = False  # NULs in names, a current between voltages, a maker's analog, an unwired station
    trigger: bool = False  # STAT bit 11 is always set
    config_idcode: int | None = None  # where that is not the stream's
    ignores: tuple[Request, ...] = ()
    hangs_up_on: tuple[Request, ...] = ()
    drops_joined_commands: bool = False  # those that arrive in one read
    fragment_bytes: int = MAX_FRAGMENT_BYTES  # of CFG-3
    config_every_s: float = 1.0  # of the wall clock, when it takes no commands; inf is never
    write_bytes: int | None = None  # cuts a TCP stream into pieces this small
    clock_errors: tuple[tuple[float, float, float], ...] = ()  # from, to, and the seconds added to its stamps
    leap_second_s: float = inf  # from here, stamps repeat a second
    flips_notation_s: float = inf  # polar becomes rectangular or the reverse, at the same frame size
    edition: int = 2011  # which flags a change before it; 2005 does after
    silent_s: tuple[float, float] = (inf, inf)  # from, to
    hangs_up_s: float = inf
    repeats_every: int = 0  # frames
    corrupts_every: int = 0
    garbage_every: int = 0
    current_names: tuple[str, str, str] | None = None  # at a bus where it measures only one line


def current_name(current: CurrentChannel) -> str:
    return f"I{current.phase} {current.toward}".rstrip()


class PmuDevice:
    """Speaks for `buses`. `first` is the first block of samples: it gives the channels and their sizes."""

    def __init__(
        self, first: Samples, buses: list[str], idcode: int, nominal_hz: int, quirks: Quirks
    ) -> None:
        self.idcode, self.quirks = idcode, quirks
        self._start_us, self._period_s = int(first.time_us[0]), first.layout.period_s
        self._count = 0
        by_bus: dict[str, list[Channel | CurrentChannel | None]] = {bus: [] for bus in buses}
        everything: list[Channel | CurrentChannel] = [*first.layout.channels, *first.layout.currents]
        for channel in everything:
            by_bus.get(channel.bus, []).append(channel)
        self._by_bus = by_bus
        self.currents = [current for current in first.layout.currents if current.bus in by_bus]
        sizes = np.nan_to_num(abs(first.volts)).max(axis=0)
        peaks: dict[object, float] = dict(zip(first.layout.channels, sizes.tolist(), strict=True))
        stations = []
        for number, (bus, channels) in enumerate(by_bus.items(), 1):
            if quirks.cluttered:
                channels.insert(1, None)
            phasors = tuple(self._phasor(channel, peaks.get(channel, 0)) for channel in channels)
            analogs = (Analog("TEMPERATURE", type=65),) * quirks.cluttered
            name = bus + "\0" * quirks.cluttered
            stations.append(Station(name, number, phasors, quirks.format, analogs, (), nominal_hz))
        self._columns = [channel for channels in by_bus.values() for channel in channels]
        self._firsts = np.cumsum([0, *map(len, by_bus.values())])[:-1]
        if quirks.cluttered:
            spare = tuple(Phasor(f"PHS {number}") for number in range(1, 5))
            stations.append(Station(f"SPARE {idcode}", 0xFFFE, spare, quirks.format, nominal_hz=nominal_hz))
        period_s = self._period_s * quirks.every
        if period_s > MAX_PERIOD_S:
            raise InputError(
                f"a PMU can't state a rate of one frame every {period_s:,.0f} s; "
                f"send one every {MAX_PERIOD_S:,} s or more often"
            )
        rate = round(1 / period_s) if period_s <= 1 else -round(period_s)
        config = Config(quirks.config_idcode or idcode, tuple(stations), rate, quirks.time_base)
        flipped = tuple(replace(s, format=s.format ^ Format.POLAR, change_count=1) for s in stations)
        self._layouts = [DataLayout(config)]
        if quirks.flips_notation_s < inf:
            self._layouts.append(DataLayout(replace(config, stations=flipped)))

    @property
    def channel_tables(self) -> list[dict[str, str]]:
        """The `[[pmu.channel]]` tables that tell a daemon which line each current is in, if that is known."""
        return [
            {"station": it.bus, "name": name, "phase": it.phase, "toward": it.toward}
            for it, name in self.current_names.items()
            if it.toward
        ]

    @property
    def current_names(self) -> dict[CurrentChannel, str]:
        return {current: self._current_name(current) for current in self.currents}

    def seconds(self, time_us: int) -> float:
        return (time_us - self._start_us) / US_PER_S

    def answer(self, request: int, time_us: int) -> list[bytes]:
        """The frames that `request` calls for, when the newest sample sent is that of `time_us`."""
        soc = time_us // US_PER_S
        if request == Request.HEADER:
            return [encode_header(Header(self.idcode, "A simulated PMU, from linewatch replay"), soc)]
        if request not in _KINDS:
            return []
        config = self._layouts[self.seconds(time_us) >= self.quirks.flips_notation_s].config
        try:
            return encode_config(replace(config, kind=_KINDS[request]), soc, self.quirks.fragment_bytes)
        except FrameError:  # too many stations for anything but CFG-3
            return []

    def frames(self, samples: Samples) -> list[bytes]:
        """What it sends for each row, which may be nothing."""
        quirks, seconds = self.quirks, (samples.time_us - self._start_us) / US_PER_S
        values = self._values(samples, seconds)
        encoded = [layout.encode(values, self.idcode) for layout in self._layouts]
        size = self._layouts[0].size
        sent = (seconds < quirks.silent_s[0]) | (seconds >= quirks.silent_s[1])
        sent &= np.rint(samples.time_us / US_PER_S / self._period_s) % quirks.every == 0
        flipped = (seconds >= quirks.flips_notation_s).tolist()
        return [
            self._damage(encoded[flipped[row]][row * size : (row + 1) * size]) if is_sent else b""
            for row, is_sent in enumerate(sent.tolist())
        ]

    def _current_name(self, current: CurrentChannel) -> str:
        """It fits CFG-2, where a line is numbered if its far bus has too long a name."""
        lines = list(
            dict.fromkeys(it.toward for it in self._by_bus[current.bus] if isinstance(it, CurrentChannel))
        )
        if self.quirks.current_names and len(lines) == 1 and current.phase in "ABC":
            return self.quirks.current_names["ABC".index(current.phase)]
        if len(current_name(current).encode()) > NAME_BYTES:
            return f"I{current.phase} LINE{lines.index(current.toward) + 1}"
        return current_name(current)

    def _phasor(self, channel: Channel | CurrentChannel | None, peak: float) -> Phasor:
        if channel is None:
            return Phasor("I SPARE\0\0", is_current=True)
        is_float = Format.FLOAT_PHASORS in self.quirks.format
        if isinstance(channel, CurrentChannel):
            return Phasor(
                self._current_name(channel), True, 1 if is_float else 0.1, _COMPONENTS[channel.phase]
            )
        name = dict(zip("ABC", self.quirks.names, strict=True)).get(channel.phase, "V1")
        scale = round(max(peak, 1) / 25_000, 5)  # as an integer, room for a swell of 30%
        return Phasor(
            name + "\0" * self.quirks.cluttered, False, 1 if is_float else scale, _COMPONENTS[channel.phase]
        )

    def _values(self, samples: Samples, seconds: Floats) -> Values:
        quirks, layout, rows = self.quirks, samples.layout, len(samples)
        stations = self._layouts[0].config.stations
        phasors = np.zeros((rows, sum(len(station.phasors) for station in stations)), complex)
        unlocked = np.zeros(phasors.shape, bool)
        volts: dict[object, int] = {channel: at for at, channel in enumerate(layout.channels)}
        amps: dict[object, int] = {current: at for at, current in enumerate(layout.currents)}
        for at, channel in enumerate(self._columns):
            if channel in volts:
                phasors[:, at] = samples.volts[:, volts[channel]]
                unlocked[:, at] = samples.unlocked[:, volts[channel]]
            elif channel in amps and samples.amps is not None:
                phasors[:, at] = samples.amps[:, amps[channel]]
            elif channel:
                phasors[:, at] = np.nan
        real = len(self._firsts)
        stat = np.full((rows, len(stations)), STAT_TRIGGER * quirks.trigger, np.uint16)
        stat[:, :real][np.logical_and.reduceat(np.isnan(phasors), self._firsts, axis=1)] |= STAT_NO_DATA
        stat[:, :real][np.logical_or.reduceat(unlocked, self._firsts, axis=1)] |= STAT_SYNC_LOST
        flagged_s = quirks.flips_notation_s - CHANGE_FLAG_S * (quirks.edition > 2005)
        stat[(seconds >= flagged_s) & (seconds < flagged_s + CHANGE_FLAG_S)] |= STAT_CONFIG_CHANGE
        frequency_hz = np.full(stat.shape, UNWIRED_HZ)
        frequency_hz[:, :real] = stations[0].nominal_hz
        if rows > 1:  # from how the first phasor turns
            turn = np.angle(phasors[1:, self._firsts] * phasors[:-1, self._firsts].conj())
            slip_hz = np.nan_to_num(turn) / (2 * np.pi * np.diff(seconds)[:, None])
            frequency_hz[:, :real] += np.vstack([slip_hz[:1], slip_hz])
        flags = np.where(
            seconds >= quirks.leap_second_s, LEAP_OCCURRED, LEAP_PENDING * (quirks.leap_second_s < inf)
        )
        stamps = self._stamps(samples.time_us, seconds)
        return Values(stamps, phasors, stat, frequency_hz, time_flags=flags.astype(np.uint8))

    def _stamps(self, time_us: Ints, seconds: Floats) -> Ints:
        for start_s, stop_s, error_s in (*self.quirks.clock_errors, (self.quirks.leap_second_s, inf, -1)):
            time_us = time_us + ((seconds >= start_s) & (seconds < stop_s)) * round(error_s * US_PER_S)
        return time_us

    def _damage(self, frame: bytes) -> bytes:
        quirks = self.quirks
        self._count += 1
        if quirks.corrupts_every and self._count % quirks.corrupts_every == 0:
            frame = frame[:17] + bytes([frame[17] ^ 0x10]) + frame[18:]
        if quirks.repeats_every and self._count % quirks.repeats_every == 0:
            frame *= 2
        if quirks.garbage_every and self._count % quirks.garbage_every == 0:
            frame = GARBAGE + frame
        return frame
