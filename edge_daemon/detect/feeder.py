"""The optional map of the feeder, as the utility's records have it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

BranchKind = Literal["line", "switch", "regulator", "transformer"]
Device = Literal["fuse", "recloser"]
ShuntKind = Literal["load", "capacitor", "generator"]


@dataclass(frozen=True)
class Branch:
    id: str  # unique; "from-to" where the file gives none
    from_bus: str
    to_bus: str
    z1_ohm: complex  # positive sequence; a transformer's is seen from its `to` side
    z0_ohm: complex | None = None  # zero sequence
    phases: str = "ABC"  # some of A, B and C, in that order
    kind: BranchKind = "line"
    closed: bool = True  # the normal state
    from_kv: float | None = None
    to_kv: float | None = None
    shift_deg: float = 0.0  # how far the `to` side lags
    conductor: str | None = None  # how the line is built, which turns ohms into a length
    length_m: float | None = None
    z_ohm: tuple[tuple[complex, ...], ...] | None = None  # the full matrix, a row for each of `phases`
    device: Device | None = None  # what protects it and all beyond; a breaker counts as a recloser
    device_id: str | None = None  # as painted on the pole; by default the branch's own id

    def other(self, bus: str) -> str:
        return self.from_bus if bus == self.to_bus else self.to_bus

    def gain(self, bus: str) -> float:
        """The unloaded voltage at its end `bus`, over that at the other."""
        ratio = self.to_kv / self.from_kv if self.to_kv and self.from_kv else 1.0
        return ratio if bus == self.to_bus else 1 / ratio


@dataclass(frozen=True, slots=True)
class Shunt:
    """A load, capacitor or generator at its rating. One on three phases is three of these."""

    bus: str
    kind: ShuntKind
    across: str  # A, B or C to neutral; or AB, BC or AC between two phases
    kva: complex  # kW + j kvar, as drawn: a capacitor's kvar and a generator's kW are negative


@dataclass(frozen=True, slots=True)
class Point:
    """Where a bus is, in whatever coordinates the records use; and in degrees of WGS 84, if known."""

    bus: str
    x: float
    y: float
    lat: float | None = None
    lon: float | None = None


@dataclass(frozen=True)
class Feeder:
    branches: tuple[Branch, ...]
    shunts: tuple[Shunt, ...] = ()
    points: tuple[Point, ...] = ()

    @cached_property
    def buses(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(bus for b in self.branches for bus in (b.from_bus, b.to_bus)))
