"""What a configuration frame says, whether it came as CFG-1, CFG-2 or CFG-3."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag
from math import inf

from protocols.c37118.frames import Kind


class Format(IntFlag):
    POLAR = 1
    FLOAT_PHASORS = 2
    FLOAT_ANALOGS = 4
    FLOAT_FREQUENCY = 8


FLOAT_POLAR = Format(0xF)


class Component(IntEnum):
    ZERO = 0
    POSITIVE = 1
    NEGATIVE = 2
    A = 4
    B = 5
    C = 6


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool = False
    scale: float = 1.0  # volts or amperes for each count of an integer; only CFG-3's applies to floats too
    component: Component | None = None  # CFG-3 only
    angle_rad: float = 0.0  # CFG-3 only; subtracted from each angle


@dataclass(frozen=True)
class Analog:
    name: str
    type: int = 0  # CFG-1 and CFG-2 only; above 64 is the maker's own
    scale: float = 1.0
    offset: float = 0.0  # CFG-3 only


@dataclass(frozen=True)
class Digital:
    """One word of 16 status bits."""

    names: tuple[str, ...] = ("",) * 16
    normal: int = 0
    valid: int = 0xFFFF


@dataclass(frozen=True)
class Details:
    """What only CFG-3 tells of a station. An infinite coordinate is unknown."""

    global_id: bytes = bytes(16)
    latitude_deg: float = inf
    longitude_deg: float = inf
    elevation_m: float = inf
    service_class: bytes = b"M"
    window_us: int = 0
    group_delay_us: int = 0


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    phasors: tuple[Phasor, ...]
    format: Format = FLOAT_POLAR
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[Digital, ...] = ()
    nominal_hz: int = 60
    change_count: int = 0
    details: Details = Details()


@dataclass(frozen=True)
class Config:
    idcode: int
    stations: tuple[Station, ...]
    data_rate: int  # frames a second; if negative, seconds a frame
    time_base: int = 1_000_000
    kind: Kind = Kind.CFG2

    @property
    def period_s(self) -> float:
        """0 if the device states no rate."""
        return 1 / self.data_rate if self.data_rate > 0 else float(-self.data_rate)
