"""What can happen in a scenario. In a file, each is an [[event]] whose `type` is its name in snake case.

Times are seconds from the scenario's start. `for_s` is how long the change stands; None is for good.
`phases` of None are all that the bus or the line has. A line is named by its id, or by its ends: `7-8`.
"""

import re
from typing import Annotated, Literal

from msgspec import Meta, Struct

HUGE = 1e9  # keeps out inf and nan
Positive = Annotated[float, Meta(gt=0, le=HUGE)]
NonNegative = Annotated[float, Meta(ge=0, le=HUGE)]
Signed = Annotated[float, Meta(ge=-HUGE, le=HUGE)]
Share = Annotated[float, Meta(ge=0, le=1)]
Cycles = Annotated[float, Meta(ge=0.5, le=600)]
Shots = Annotated[tuple[Positive, ...], Meta(max_length=100)]
Steps = Annotated[int, Meta(ge=-32, le=32)]


def snake_case(name: str) -> str:
    return re.sub("(?<=.)(?=[A-Z])", "_", name).lower()


class _Event(Struct, frozen=True, forbid_unknown_fields=True, tag_field="type", tag=snake_case):
    at_s: NonNegative


class Outage(_Event, frozen=True):
    """The line opens at `at_s`, after a fault on it of `fault_s`, and is restored `for_s` later."""

    line: str
    for_s: Positive | None = None
    fault_s: NonNegative = 0.0
    phases: str | None = None


class Recloser(_Event, frozen=True):
    """A fault trips the line at `at_s`. It recloses after each of `shots_s`, onto the fault.

    With `lockout` it then stays open, for `for_s`. Without, the last reclosing holds.
    """

    line: str
    shots_s: tuple[Positive, ...] = (0.5, 2.0, 5.0)
    lockout: bool = True
    for_s: Positive | None = None
    fault_s: Positive = 0.08


class CloseTie(_Event, frozen=True):
    """Planned closing of a line that is normally open."""

    line: str
    for_s: Positive | None = None


class LoadStep(_Event, frozen=True):
    bus: str
    kw: Signed
    kvar: Signed | None = None  # None is a power factor of 0.93
    for_s: Positive | None = None
    phases: str | None = None


class MotorStart(_Event, frozen=True):
    """Six times the running current, at a low power factor, until the motor is up to speed."""

    bus: str
    kw: Positive
    start_s: Positive = 0.6
    for_s: Positive | None = None


class Capacitor(_Event, frozen=True):
    bus: str
    kvar: Signed  # negative switches one out
    for_s: Positive | None = None


class ArcFurnace(_Event, frozen=True):
    """A load that flickers at a few hertz, differently on each phase, in bursts."""

    bus: str
    kw: Positive
    for_s: Positive | None = None


class SubstationTap(_Event, frozen=True):
    steps: Steps = 1  # of 0.625%
    for_s: Positive | None = None


class RegulatorTap(_Event, frozen=True):
    line: str
    steps: Steps = 1
    for_s: Positive | None = None
    phases: str | None = None


class Sag(_Event, frozen=True):
    """A fault upstream takes the share `depth` off the source's voltage, and turns it back a little."""

    depth: Share = 0.2
    for_s: Positive = 0.1
    phases: str | None = None


class Fault(_Event, frozen=True):
    """A fault to earth that clears by itself."""

    bus: str
    for_s: Positive = 0.08
    phases: str | None = None  # None is the bus's first phase
    ohm: Positive | None = None  # None is the network's own impedance there, which about halves the voltage


class _ArcFault(_Event, frozen=True):
    """It strikes at `at_s`, at whatever point of the wave that is, and burns for `cycles`."""

    bus: str
    phases: str | None = None  # None is the bus's first phase, or without `earth` its first two
    earth: bool = True
    ohm: Annotated[float, Meta(ge=1e-3, le=HUGE)] = 0.5  # the arc's resistance
    cycles: Cycles = 4.0
    solar_off_s: Positive | None = None  # every plant trips as it first clears, for this long


class PassingFault(_ArcFault, frozen=True):
    """A fault that goes out with nothing opened."""


class BlownFuse(_ArcFault, frozen=True):
    """The nearest fuse above the fault, or that on `line`, blows on the faulted phases.

    To save the fuse, the nearest recloser first trips after `fast_cycles`, once for each of `saving_s`.
    """

    for_s: Positive | None = None
    line: str | None = None
    saving_s: Shots = ()
    fast_cycles: Cycles = 2.5


class RecloserTrip(_ArcFault, frozen=True):
    """The nearest recloser above the fault, or that on `line`, trips and recloses after each of `shots_s`.

    With `lockout` the fault is still there, and it ends open. Without, the last reclosing holds.
    """

    for_s: Positive | None = None
    line: str | None = None
    shots_s: Shots = (0.5, 2.0)
    lockout: bool = True
    single_phase: bool = False  # it opens only the faulted phases


class NextFeederFault(_Event, frozen=True):
    """A fault on another feeder of the substation takes about the share `depth` off the faulted voltage."""

    depth: Annotated[float, Meta(ge=0.01, le=0.99)] = 0.3
    phases: str | None = None
    earth: bool = True
    cycles: Cycles = 6.0
    bus: str | None = None  # that the feeders share; None is the source


class BrokenConductor(_Event, frozen=True):
    """A wire parts with no fault. Loads between phases feed the far side back."""

    line: str
    phases: str | None = None  # None is the line's first
    for_s: Positive | None = None


class VtFailure(_Event, frozen=True):
    """A PMU's voltage transformer gives the share `reads` of the truth."""

    bus: str
    phases: str | None = None
    reads: Share = 0.0
    for_s: Positive | None = None


class CtFailure(_Event, frozen=True):
    """A PMU's current transformers on `line`, which may be left out where it measures only one."""

    bus: str
    how: Literal["reversed", "swapped", "dead"]
    phases: str | None = None  # None is all, or the first two for a swap; three swapped are rolled
    line: str | None = None
    for_s: Positive | None = None


class SolarTrip(_Event, frozen=True):
    bus: str | None = None  # None is every plant
    for_s: Positive | None = None


class PmuDropout(_Event, frozen=True):
    bus: str
    for_s: Positive | None = None


class PmuUnlock(_Event, frozen=True):
    """GPS is lost. The PMU says so, and its angles drift."""

    bus: str
    for_s: Positive | None = None


class PmuFreeze(_Event, frozen=True):
    """The PMU repeats its last values under new times, and says nothing."""

    bus: str
    for_s: Positive | None = None


class MeterDropout(_Event, frozen=True):
    """Nothing is heard from these buses' meters, as when their collector fails."""

    buses: tuple[str, ...]
    for_s: Positive | None = None


class Everyday(_Event, frozen=True):
    """Harmless events at random from `at_s` on, none within `spare_s` of a line's opening or closing."""

    per_hour: Positive = 120.0
    for_s: Positive | None = None
    pmu_trouble: bool = True
    spare_s: NonNegative = 3.0


PmuTrouble = PmuDropout | PmuUnlock | PmuFreeze
FeederFault = PassingFault | BlownFuse | RecloserTrip
Happening = (
    Outage
    | Recloser
    | CloseTie
    | LoadStep
    | MotorStart
    | Capacitor
    | ArcFurnace
    | SubstationTap
    | RegulatorTap
    | Sag
    | Fault
    | FeederFault
    | NextFeederFault
    | BrokenConductor
    | VtFailure
    | CtFailure
    | SolarTrip
    | PmuTrouble
    | MeterDropout
)
ScenarioEvent = Happening | Everyday
