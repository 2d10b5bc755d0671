"""Turns a scenario's events into spans of time: for the switches, the source, the loads and the PMUs."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from edge_daemon.detect.feeder import Branch
from edge_daemon.detect.findings import Cause
from edge_daemon.detect.samples import Complexes, Floats, Layout
from protocols.errors import InputError
from replay import events as ev
from replay.grid import Load
from replay.powerflow import NORMAL, TAP_STEP, Arc, Circuit, Switching
from replay.protection import Trip, arcs, course_of
from replay.radial import Tree
from replay.transducers import Misreading, misreading

T = TypeVar("T")
NEXT_FEEDER_RAD = 1.1  # the angle of an overhead line's impedance
STEP_KVAR_PER_KW = 0.4
MOTOR_RUNNING = 1 + 0.55j  # per kW
MOTOR_INRUSH = 2 + 6.5j
SAG_TURN_RAD = -0.3  # per unit of depth
FLICKER_TONES = 12
SLACK_S = 1e-7  # an event on a frame's time is in that frame, whatever the rounding


class Spans(Generic[T]):
    """Things that each hold from one time until another."""

    def __init__(self) -> None:
        self.items: list[T] = []
        self._times: list[tuple[float, float]] = []
        self._array = np.empty((0, 2))

    def add(self, start_s: float, for_s: float | None, item: T) -> None:
        self.items.append(item)
        self._times.append((start_s - SLACK_S, start_s + (for_s or math.inf) - SLACK_S))

    def during(self, times_s: Floats) -> Iterator[tuple[slice, T]]:
        """Each item that holds at some of the rising `times_s`, with those rows."""
        for index in self._overlapping(times_s[0], times_s[-1]):
            first, end = np.searchsorted(times_s, self._array[index]).tolist()
            if first < end:
                yield slice(first, end), self.items[index]

    def between(self, from_s: float, to_s: float) -> list[T]:
        return [self.items[index] for index in self._overlapping(from_s, to_s)]

    def edges(self, from_s: float, to_s: float) -> Floats:
        """The times between these two at which an item starts or ends, rising."""
        overlapping = self._overlapping(from_s, to_s)
        times_s = np.unique(self._array[overlapping])
        return np.asarray(times_s[(times_s > from_s) & (times_s < to_s)])

    def _overlapping(self, from_s: float, to_s: float) -> list[int]:
        if len(self._array) != len(self._times):
            self._array = np.array(self._times)
        return np.flatnonzero((self._array[:, 0] <= to_s) & (self._array[:, 1] > from_s)).tolist()


class ExtraLoad(NamedTuple):
    load: Load
    shape: Callable[[Floats], Complexes] | None = None  # the factor on it (rows, 1 or phases) at given times


class Opening(NamedTuple):
    """A line's time out of service, from its first opening to its last closing."""

    branch: Branch
    opened_s: float
    restored_s: float | None
    phases: str = "ABC"
    cause: Cause = "unknown"
    fault_s: float | None = None  # when the fault struck that made its device open
    settled_s: float | None = None  # its last opening, if that is later than the first
    momentary: bool = False


class Burn(NamedTuple):
    """A time in which a fault draws current."""

    at_s: float
    for_s: float
    arcs: tuple[Arc, ...]
    repeat: bool = False  # after a reclosing
    elsewhere: bool = False  # on the next feeder


class Timeline:
    def __init__(
        self,
        circuit: Circuit,
        pmus: Sequence[str],
        solar: Sequence[str],
        rng: np.random.Generator,
        layout: Layout | None = None,
    ):
        self._layout = layout or Layout((), 1.0)
        self._circuit, self._grid = circuit, circuit.grid
        self._pmus, self._solar, self._rng = pmus, solar, rng
        self.switches: Spans[Switching] = Spans()
        self.source: Spans[Complexes] = Spans()  # a factor on each of its phases
        self.loads: Spans[ExtraLoad] = Spans()
        self.solar_trips: Spans[str | None] = Spans()
        self.pmu_trouble: Spans[ev.PmuTrouble] = Spans()
        self.misreadings: Spans[Misreading] = Spans()
        self.meter_dropouts: Spans[tuple[str, ...]] = Spans()
        self.burns: Spans[Burn] = Spans()
        self.openings: list[Opening] = []
        self.busy_s: list[float] = []  # when lines open and close

    def add(self, event: ev.Happening) -> None:
        if isinstance(event, ev.FeederFault):
            return self._protect(event)
        if isinstance(event, ev.NextFeederFault):
            return self._next_feeder(event)
        grid, at_s, for_s = self._grid, event.at_s, event.for_s
        match event:
            case ev.BrokenConductor():
                self._break(event)
            case ev.VtFailure() | ev.CtFailure():
                self.misreadings.add(at_s, for_s, misreading(event, self._layout, grid))
            case ev.Outage():
                self._open(event, [(at_s, for_s)], event.phases)
            case ev.Recloser():
                self._open(event, _shots(event), None)
            case ev.CloseTie():
                if (tie := grid.branch(event.line)).closed:
                    raise InputError(f"line {tie.id!r} is closed already; name a tie that is open")
                self.switches.add(at_s, for_s, Switching(closed=frozenset([tie.id])))
            case ev.RegulatorTap():
                if (branch := grid.branch(event.line)).kind != "regulator":
                    raise InputError(f"{branch.id!r} is a {branch.kind}; name a regulator")
                phases = grid.among(branch.phases, event.phases, branch.id)
                taps = tuple((branch.id, phase, event.steps) for phase in phases)
                self.switches.add(at_s, for_s, Switching(taps=taps))
            case ev.Fault():
                phases = grid.phases_at(event.bus, event.phases)
                self._fault(at_s, event.for_s, event.bus, phases if event.phases else phases[0], event.ohm)
            case ev.SubstationTap():
                self.source.add(at_s, for_s, np.array([1 + TAP_STEP * event.steps], dtype=complex))
            case ev.Sag():
                phases = grid.phases_at(grid.source, event.phases)
                depth = event.depth * np.array([phase in phases for phase in grid.phases[grid.source]])
                self.source.add(at_s, for_s, (1 - depth) * np.exp(1j * SAG_TURN_RAD * depth))
            case ev.LoadStep():
                kvar = STEP_KVAR_PER_KW * event.kw if event.kvar is None else event.kvar
                self._load(event, Load(event.bus, event.kw, kvar, event.phases))
            case ev.Capacitor():
                self._load(event, Load(event.bus, 0, -event.kvar, exponent=2))
            case ev.MotorStart():
                self._load(event, Load(event.bus, event.kw), _run_up(event))
            case ev.ArcFurnace():
                flicker = _flicker(len(grid.phases_at(event.bus)), self._rng)
                self._load(event, Load(event.bus, event.kw, 0.8 * event.kw), flicker)
            case ev.SolarTrip():
                if not self._solar or event.bus not in (None, *self._solar):
                    raise InputError("there is no solar there to trip; add a [[solar]] table for it")
                self.solar_trips.add(at_s, for_s, event.bus)
            case ev.MeterDropout():
                for bus in event.buses:
                    grid.phases_at(bus)  # refuses an unknown one
                self.meter_dropouts.add(at_s, for_s, event.buses)
            case _:
                if event.bus not in self._pmus:
                    raise InputError(f"there is no PMU at bus {event.bus!r}; name one of [pmus] buses")
                self.pmu_trouble.add(at_s, for_s, event)

    def switching(self, times_s: Floats) -> Iterator[tuple[slice, Switching]]:
        """Cuts the rows into stretches in which no switch moves."""
        spans = list(self.switches.during(times_s))
        cuts = sorted({0, len(times_s), *(edge for rows, _ in spans for edge in (rows.start, rows.stop))})
        for first, end in pairwise(cuts):
            held = [change for rows, change in spans if rows.start <= first < rows.stop]
            taps: Counter[tuple[str, str]] = Counter()
            for name, phase, steps in (tap for change in held for tap in change.taps):
                taps[name, phase] += steps
            yield (
                slice(first, end),
                Switching(
                    frozenset(conductor for change in held for conductor in change.opened),
                    frozenset(tie for change in held for tie in change.closed),
                    tuple((*key, steps) for key, steps in sorted(taps.items()) if steps),
                    tuple(fault for change in held for fault in change.faults),
                    any(change.backfed for change in held),
                ),
            )

    def switching_at(self, time_s: float) -> Switching:
        return next(self.switching(np.array([time_s])))[1]

    def meters_away(self, bus: str, time_s: float) -> bool:
        return any(bus in buses for buses in self.meter_dropouts.between(time_s, time_s))

    def edges(self, from_s: float, to_s: float) -> Floats:
        """The times between these two at which anything that a PMU's filter sees starts or ends."""
        spans = self.switches, self.source, self.loads, self.solar_trips, self.misreadings
        return np.concatenate([some.edges(from_s, to_s) for some in spans])

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._grid)

    def _protect(self, event: ev.FeederFault) -> None:
        phases = self._grid.faulted_phases(event.bus, event.phases, event.earth)
        fault = arcs(event.bus, phases, event.earth or self._grid.balanced, event.ohm)
        nodes = self._circuit.at(event.bus, phases)
        if not self._circuit.network(self.switching_at(event.at_s)).supplied[nodes].all():
            raise InputError(
                f"bus {event.bus!r} has no supply at that time; name another bus, or a later time"
            )
        burns, trips, lasting = course_of(event, phases, self._grid, self._tree)
        for number, (at_s, for_s) in enumerate(burns):
            self._burn(Burn(at_s, for_s, fault, repeat=number > 0))
        for trip in trips:
            self._trip(trip, fault, nodes)
        if event.solar_off_s:
            self.add(ev.SolarTrip(sum(burns[0]), None, event.solar_off_s))
        if trips:
            last_s, open_s, branch, opened = trips[-1]
            restored_s = None if open_s is None else last_s + open_s
            self.openings.append(
                Opening(branch, trips[0].at_s, restored_s, opened, "fault", event.at_s, last_s, not lasting)
            )

    def _trip(self, trip: Trip, fault: tuple[Arc, ...], nodes: list[int]) -> None:
        """The fault stays on the open side, and holds down what is fed back. In an island it goes out."""
        opened = frozenset((trip.branch.id, phase) for phase in trip.phases)
        now = self.switching_at(trip.at_s)
        after = self._circuit.network(Switching(now.opened | opened, now.closed))
        if after.supplied[nodes].any():
            raise InputError(
                f"the fault is still fed when {trip.branch.id!r} opens, through a loop; "
                "leave the loop's tie open, or use an `outage` with `fault_s`"
            )
        stays = () if after.alive[nodes].any() else fault
        self.switches.add(trip.at_s, trip.for_s, Switching(opened, faults=stays, backfed=True))
        self.busy_s += [trip.at_s, trip.at_s + (trip.for_s or 0)]

    def _next_feeder(self, event: ev.NextFeederFault) -> None:
        grid, bus = self._grid, event.bus or self._grid.source
        phases, earth = (
            grid.faulted_phases(bus, event.phases, event.earth),
            event.earth or grid.balanced,
        )
        source_ohm = self._circuit.network(NORMAL).thevenin_ohm(self._circuit.at(bus)[0])
        line_ohm = abs(source_ohm) * (1 / event.depth - 1) * complex(np.exp(1j * NEXT_FEEDER_RAD))
        fault = arcs(bus, phases, earth, line_ohm * (2 if len(phases) == 2 and not earth else 1))
        self._burn(Burn(event.at_s, event.cycles / grid.hz, fault, elsewhere=True))

    def _break(self, event: ev.BrokenConductor) -> None:
        branch, at_s, for_s = self._grid.branch(event.line), event.at_s, event.for_s
        phases, opened = self._conductors(branch, event.phases or branch.phases[0], at_s)
        self.switches.add(at_s, for_s, Switching(opened, backfed=True))
        self.busy_s += [at_s, at_s + (for_s or 0)]
        self.openings.append(Opening(branch, at_s, for_s and at_s + for_s, phases, "broken_conductor"))

    def _conductors(
        self, branch: Branch, wanted: str | None, at_s: float
    ) -> tuple[str, frozenset[tuple[str, str]]]:
        """The phases that are to open, and those conductors."""
        now = self.switching_at(at_s)
        phases = self._grid.among(branch.phases, wanted, f"line {branch.id!r}")
        opened = frozenset((branch.id, phase) for phase in phases)
        if not (branch.closed or branch.id in now.closed) or opened <= now.opened:
            raise InputError(
                f"line {branch.id!r} is open already; list a tie under `closed`, or name another"
            )
        return phases, opened

    def _open(
        self, event: ev.Outage | ev.Recloser, spans: Sequence[tuple[float, float | None]], wanted: str | None
    ) -> None:
        branch = self._grid.branch(event.line)
        phases, opened = self._conductors(branch, wanted, event.at_s)
        for at_s, for_s in spans:
            if event.fault_s:
                self._fault(
                    at_s - event.fault_s, event.fault_s, branch.to_bus, phases[0], None, at_s > event.at_s
                )
            self.switches.add(at_s, for_s, Switching(opened))
            self.busy_s += [at_s, at_s + (for_s or 0)]
        last_s, for_s = spans[-1]
        restored_s = None if for_s is None else last_s + for_s
        self.openings.append(
            Opening(branch, event.at_s, restored_s, phases, "fault" if event.fault_s else "unknown")
        )

    def _fault(
        self, at_s: float, for_s: float, bus: str, phases: str, ohm: float | None, repeat: bool = False
    ) -> None:
        ohm = ohm or abs(self._circuit.network(NORMAL).thevenin_ohm(self._circuit.at(bus, phases)[0]))
        self._burn(Burn(at_s, for_s, arcs(bus, phases, True, ohm), repeat))

    def _burn(self, burn: Burn) -> None:
        self.burns.add(burn.at_s, burn.for_s, burn)
        self.switches.add(burn.at_s, burn.for_s, Switching(faults=burn.arcs))

    def _load(
        self,
        event: ev.LoadStep | ev.Capacitor | ev.MotorStart | ev.ArcFurnace,
        load: Load,
        shape: Callable[[Floats], Complexes] | None = None,
    ) -> None:
        self._grid.phases_at(load.bus, load.phases)
        self.loads.add(event.at_s, event.for_s, ExtraLoad(load, shape))


def _shots(event: ev.Recloser) -> list[tuple[float, float | None]]:
    """When the line opens, and for how long."""
    spans: list[tuple[float, float | None]] = []
    at_s = event.at_s
    for open_s in event.shots_s:
        spans.append((at_s, open_s))
        at_s += open_s + event.fault_s
    if event.lockout:
        spans.append((at_s, event.for_s))
    if not spans:
        raise InputError("a recloser with no shots and no lockout does nothing; give it `shots_s`")
    return spans


def _run_up(motor: ev.MotorStart) -> Callable[[Floats], Complexes]:
    def shape(times_s: Floats) -> Complexes:
        slip = np.exp(-(((times_s - motor.at_s) / motor.start_s) ** 6))
        return np.asarray(MOTOR_RUNNING + (MOTOR_INRUSH - MOTOR_RUNNING) * slip, dtype=complex)[:, None]

    return shape


def _flicker(phases: int, rng: np.random.Generator) -> Callable[[Floats], Complexes]:
    """Tones from 0.3 to 12 Hz, about 30% of the load in all, that swell and fade every 20 s or so."""
    radians_per_s = 2 * np.pi * np.exp(rng.uniform(np.log(0.3), np.log(12), FLICKER_TONES))
    weights = rng.normal(size=(FLICKER_TONES, phases, 2)) @ [1, 1j] * 0.3 / FLICKER_TONES**0.5
    offsets = rng.uniform(0, 2 * np.pi, FLICKER_TONES)

    def shape(times_s: Floats) -> Complexes:
        swell = 1 + 0.7 * np.sin(times_s / 3.1) * np.sin(times_s / 7.3)
        return np.asarray(1 + swell[:, None] * (np.sin(np.outer(times_s, radians_per_s) + offsets) @ weights))

    return shape
