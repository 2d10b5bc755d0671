"""What the detector is given. Times are microseconds since 1970 UTC, on the data's own clock."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]
Ints = NDArray[np.int64]

US_PER_S = 1_000_000
POSITIVE_SEQUENCE = "+"


class Channel(NamedTuple):
    """One voltage to neutral. `phase` is A, B, C or `POSITIVE_SEQUENCE`."""

    bus: str
    phase: str


class CurrentChannel(NamedTuple):
    """The current that leaves `bus` along the line that leads toward the bus `toward`."""

    bus: str
    phase: str
    toward: str


@dataclass(frozen=True)
class Layout:
    """The columns of `Samples`, and the time between their rows. The first bus is the default reference."""

    channels: tuple[Channel, ...]
    period_s: float
    currents: tuple[CurrentChannel, ...] = ()


@dataclass(frozen=True)
class Samples:
    """Aligned phasors. Rows may be missing. Times rise, except between blocks when clocks are reset."""

    layout: Layout
    time_us: Ints  # (rows,)
    volts: Complexes  # (rows, channels); NaN is a hole, and 0 is a reading
    unlocked: Bools  # (rows, channels); the clock is adrift, so only the magnitude is good
    amps: Complexes | None = None  # (rows, currents)

    def __len__(self) -> int:
        return len(self.time_us)

    def __getitem__(self, rows: slice) -> "Samples":
        amps = None if self.amps is None else self.amps[rows]
        return Samples(self.layout, self.time_us[rows], self.volts[rows], self.unlocked[rows], amps)


class MeterRead(NamedTuple):
    """One voltage magnitude, on any scale that stays the same for its bus and phase."""

    time_us: int
    bus: str
    phase: str
    volts: float


class MeterEvent(NamedTuple):
    """A last gasp, or a report that power is back, at the time when the head end heard it."""

    time_us: int
    bus: str
    phase: str  # empty if it is not known
    meter: str
    powered: bool


class Census(NamedTuple):
    """How many meters could send events. It comes before the first event."""

    meters: tuple[tuple[str, str, int], ...]  # bus, phase or nothing, and their number


MeterReport = MeterRead | MeterEvent
MeterNews = MeterReport | Census
