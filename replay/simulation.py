"""Runs a scenario: streamed in blocks, and the same on every pass."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.samples import (
    US_PER_S,
    Channel,
    Complexes,
    CurrentChannel,
    Floats,
    Ints,
    Layout,
    MeterRead,
    Samples,
)
from protocols.errors import InputError
from replay import events as ev
from replay.demand import Demand, Wiring
from replay.everyday import draw_everyday
from replay.fault_wave import FaultWaves
from replay.grid import Grid
from replay.head_end import HeadEnd
from replay.instruments import MeterBank, PmuBank
from replay.pickup import Pickup
from replay.powerflow import Circuit
from replay.records import recorded_feeder
from replay.scenario import Meters, Scenario
from replay.timeline import Timeline
from replay.truth import TrueFault, true_faults, true_outages
from replay.truth import TrueOutage as TrueOutage
from replay.wander import Wander
from replay.windows import Trace

BLOCK_VALUES = 2**15  # rows times nodes in a block, so that its arrays stay in the processor's cache
BLOCK_ROWS = (16, 1200)
LAST_SOC = 2**32
MAX_EVENTS = 100_000  # a month of everyday events
SOURCE_SPREAD_PU = 1e-3  # the transmission grid's slow wander; a tenth as much again differs by phase
SOURCE_MEMORY_S = 120.0
ISLAND_SLIP_HZ = -0.137  # a battery's droop; no common sampling period hides it
TOLERANCE_PU = {"field": 2e-6, "paper": 1e-10}  # on the last change; the error left is a tenth of it
AMMETER_TOLERANCE_PU = 9e-7  # asks for double precision, which the current through a switch needs
SHORTEST_STEP_S = 1e-9  # edges that are closer differ only by rounding


class _Solved(NamedTuple):
    """A block of frames, as steps in each of which nothing changes."""

    times_s: Floats  # of the frames
    bounds_s: Floats  # (steps + 1,)
    at_s: Floats  # (steps,) when each is worked out
    volts_pu: Complexes  # (steps, nodes)
    amps: Complexes  # (steps, currents)


class Block(NamedTuple):
    samples: Samples  # with no columns where there is no PMU
    reads: list[MeterRead]


class Simulation:
    """`grid` takes the place of the scenario's feeder. `start_us` moves the stamps, and nothing else."""

    def __init__(self, scenario: Scenario, grid: Grid | None = None, *, start_us: int | None = None) -> None:
        self.scenario = scenario
        self.grid = grid = scenario.fit(grid or scenario.grid())
        if scenario.rate_hz and scenario.period_s:
            raise InputError("both `rate_hz` and `period_s` are given; keep one")
        start = scenario.start if scenario.start.tzinfo else scenario.start.replace(tzinfo=UTC)
        self.start_us = start_us or round(start.timestamp() * US_PER_S)
        if not 0 <= start.timestamp() < LAST_SOC - scenario.duration_s:
            raise InputError(f"start = {start}: a PMU counts time from 1970 to 2106; stay between them")
        self.feeder = recorded_feeder(grid, scenario, self._rng("records"))

        pmus = list(dict.fromkeys(grid.phases if scenario.pmus.buses == "all" else scenario.pmus.buses))
        self._meters = meters = scenario.meters or Meters(())
        metered = {"all": list(grid.phases), "rest": [bus for bus in grid.phases if bus not in pmus]}
        self.meter_channels = self._channels(metered.get(str(meters.buses), meters.buses))
        if not pmus and not self.meter_channels:
            raise InputError("nothing is measured; give [pmus] some buses, or add [meters]")
        usual_s = 1 / (2 * grid.hz) if pmus else meters.period_s
        period_s = scenario.period_s or (1 / scenario.rate_hz if scenario.rate_hz else usual_s)
        self.layout = Layout(self._channels(pmus), period_s, self._currents(pmus))
        if strangers := [bus for bus in scenario.pmus.m_class if bus not in pmus]:
            raise InputError(f"m_class: there is no PMU at bus {strangers[0]!r}; name one of [pmus] buses")
        self._windowed = bool(pmus) and _needs_windows(scenario)
        self.rows = max(math.ceil(scenario.duration_s / period_s - 1e-6), 1)

        formers = [
            plant.bus for plant in sorted(scenario.solar, key=lambda plant: -plant.kw) if plant.storage
        ]
        for plant in scenario.solar:
            grid.phases_at(plant.bus)  # refuses an unknown bus
        unloaded = Circuit(grid, formers=formers)
        self.happenings: list[ev.Happening] = []  # the scenario's events and the everyday ones, in order
        self._timeline = self._plan(unloaded, pmus)
        self._wiring = Wiring(grid, scenario, self._timeline)
        terminals, usual_va = list(self._wiring.columns), self._wiring.usual_va()
        self._circuit = circuit = Circuit(grid, terminals, formers, self.layout.currents, usual_va)
        circuit.stamp = unloaded.stamp  # the branches are the same, and a large feeder's take seconds
        self._pickup = Pickup(
            scenario, circuit, self._timeline, self._wiring.customers_va, self._rng("inrush")
        )
        self.truth = tuple(true_outages(self._timeline, circuit, scenario.duration_s, self.time_us))
        self.head_end = scenario.gasps and HeadEnd(
            scenario.gasps, circuit, self._timeline, scenario.duration_s, self.time_us, self._rng("gasps")
        )

    def time_us(self, at_s: float) -> int:
        return self.start_us + round(at_s * US_PER_S)

    def samples(self) -> Iterator[Samples]:
        return (block.samples for block in self.blocks())

    def meter_reads(self) -> Iterator[MeterRead]:
        return (read for block in self.blocks() for read in block.reads)

    @cached_property
    def faults(self) -> tuple[TrueFault, ...]:
        return tuple(true_faults(self._timeline, self._circuit, self.scenario.duration_s, self.time_us))

    def blocks(self) -> Iterator[Block]:
        scenario, circuit, timeline = self.scenario, self._circuit, self._timeline
        paper, rng = scenario.world == "paper", self._rng("pmus")
        pmus = PmuBank(
            scenario.pmus, self.layout, circuit, timeline.pmu_trouble, paper, rng, timeline.misreadings
        )
        away = self._meters_away if timeline.meter_dropouts.items else None
        meters = MeterBank(self._meters, self.meter_channels, circuit, paper, self._rng("meters"), away)
        if self._windowed:
            for values, (times_s, reads) in pmus.filters.frames(self._traces(pmus, meters)):
                yield Block(pmus.report(times_s, self._stamps(times_s), values), reads)
            return
        for times_s, _, _, volts_pu, amps in self._solve():
            time_us = self._stamps(times_s)
            yield Block(pmus.measure(times_s, time_us, volts_pu, amps), meters.read(time_us, volts_pu))

    def _meters_away(self, bus: str, time_us: int) -> bool:
        return self._timeline.meters_away(bus, (time_us - self.start_us) / US_PER_S)

    def _traces(
        self, pmus: PmuBank, meters: MeterBank
    ) -> Iterator[tuple[Floats, Trace, tuple[Floats, list[MeterRead]]]]:
        """What reaches the PMUs' filters in each block, and the meters' reads."""
        knee_amps = self.scenario.pmus.ct_saturation_amps
        waves = FaultWaves(self._circuit, self._timeline, len(self.layout.currents), knee_amps)
        for times_s, bounds_s, at_s, volts_pu, amps in self._solve():
            trace = waves.add_to(Trace(bounds_s[:-1], pmus.sense(at_s, volts_pu, amps)), bounds_s[-1])
            reads = meters.read(
                self._stamps(times_s), volts_pu[np.searchsorted(bounds_s, times_s, "right") - 1]
            )
            yield times_s, pmus.noisy(trace, self._frames_of(trace.starts_s, times_s)), (times_s, reads)

    def _solve(self) -> Iterator[_Solved]:
        scenario, circuit, timeline = self.scenario, self._circuit, self._timeline
        period_s = self.layout.period_s
        paper = scenario.world == "paper"
        tolerance_pu = TOLERANCE_PU[scenario.world]
        if self.layout.currents and (self._windowed or scenario.pmus.currents is not True):
            tolerance_pu = min(tolerance_pu, AMMETER_TOLERANCE_PU)
        demand = Demand(scenario, self._wiring, timeline, period_s, self._rng("demand"))
        upstream = Wander(
            self._rng("source"), SOURCE_MEMORY_S, period_s, 1 + len(circuit.at(self.grid.source))
        )
        islanded_s: dict[str, float] = {}
        guess_pu = None
        for times_s in self._block_times():
            bounds_s, at_s = self._steps(times_s)
            frames = self._frames_of(bounds_s[:-1], times_s)
            wander = upstream.next(len(times_s))[frames] * (0.0 if paper else SOURCE_SPREAD_PU)
            source_pu = (1 + wander[:, :1] + wander[:, 1:] / 10).astype(complex)
            for rows, factor in timeline.source.during(at_s):
                source_pu[rows] *= factor
            steps = (at_s, frames) if len(at_s) > len(times_s) else None
            cold, inrush = self._pickup.cold_factor(at_s), self._pickup.inrush(at_s)
            power_va = demand.power_va(times_s, steps, cold)
            volts_pu: Complexes = np.empty((len(at_s), len(circuit.nodes)), dtype=complex)
            amps: Complexes = np.empty((len(at_s), len(circuit.currents)), dtype=complex)
            for rows, switching in timeline.switching(at_s):
                network, drawn = circuit.network(switching), None if inrush is None else inrush[rows]
                solved = network.solve(
                    source_pu[rows],
                    power_va[rows],
                    guess_pu,
                    tolerance_pu,
                    inrush=drawn,
                    overloaded=cold is not None,
                )
                guess_pu = solved[-1].copy()
                islanded_s = {bus: islanded_s.get(bus, at_s[rows.start]) for bus in network.islands}
                for bus, nodes in () if paper else network.islands.items():
                    apart_s = at_s[rows, None] - islanded_s[bus]
                    solved[:, nodes] *= np.exp(2j * np.pi * ISLAND_SLIP_HZ * apart_s)
                volts_pu[rows] = solved
                if circuit.currents:
                    amps[rows] = network.amps(solved)
            yield _Solved(times_s, bounds_s, at_s, volts_pu, amps)

    def _steps(self, times_s: Floats) -> tuple[Floats, Floats]:
        """Bounds and middles. A frame is one step, which events cut where a P or M filter would show it."""
        bounds_s = self._frame_bounds(times_s)
        if not self._windowed:
            return bounds_s, times_s
        span_s = max(bounds_s[0], 0), bounds_s[-1]
        edges_s = np.unique(np.concatenate([self._timeline.edges(*span_s), self._pickup.edges(*span_s)]))
        bounds_s = np.union1d(bounds_s, edges_s[np.diff(edges_s, prepend=-1) > SHORTEST_STEP_S])
        return bounds_s, (bounds_s[:-1] + bounds_s[1:]) / 2 if len(edges_s) else times_s

    def _frame_bounds(self, times_s: Floats) -> Floats:
        period_s = self.layout.period_s
        return np.asarray((round(times_s[0] / period_s) + np.arange(len(times_s) + 1) - 0.5) * period_s)

    def _frames_of(self, starts_s: Floats, times_s: Floats) -> Ints:
        return np.searchsorted(self._frame_bounds(times_s), starts_s, "right") - 1

    def _stamps(self, times_s: Floats) -> Ints:
        return self.start_us + np.round(times_s * US_PER_S).astype(np.int64)

    def _block_times(self) -> Iterator[Floats]:
        size = int(np.clip(BLOCK_VALUES // len(self._circuit.nodes), *BLOCK_ROWS))
        for first in range(0, self.rows, size):
            yield np.arange(first, min(first + size, self.rows), dtype=float) * self.layout.period_s

    def _rng(self, purpose: str) -> np.random.Generator:
        """A stream for each purpose, so that adding a meter or an event leaves the loads as they were."""
        return np.random.default_rng([self.scenario.seed, *purpose.encode()])

    def _channels(self, buses: Sequence[str]) -> tuple[Channel, ...]:
        return tuple(
            Channel(bus, phase) for bus in dict.fromkeys(buses) for phase in self.grid.phases_at(bus)
        )

    def _currents(self, pmus: Sequence[str]) -> tuple[CurrentChannel, ...]:
        wanted = self.scenario.pmus.currents
        if not isinstance(wanted, bool):
            chosen = dict.fromkeys(current for name in wanted for current in self._currents_of(name, pmus))
            return tuple(sorted(chosen, key=lambda current: pmus.index(current.bus)))
        lines = [b for b in self.grid.branches if b.kind == "line"] if wanted else []
        found = (
            CurrentChannel(bus, phase, line.to_bus if bus == line.from_bus else line.from_bus)
            for bus in pmus
            for line in lines
            if bus in (line.from_bus, line.to_bus)
            for phase in line.phases
        )
        return tuple(dict.fromkeys(found))

    def _currents_of(self, name: str, pmus: Sequence[str]) -> list[CurrentChannel]:
        """At the end that has a PMU. If both have, at the one that is named first."""
        line = self.grid.branch(name)
        ends = [(line.from_bus, line.to_bus), (line.to_bus, line.from_bus)]
        for bus, toward in sorted(ends, key=lambda pair: name != "-".join(pair)):
            if bus in pmus:
                return [CurrentChannel(bus, phase, toward) for phase in line.phases]
        raise InputError(
            f"currents: line {name!r} has no PMU at either end; add {line.from_bus!r} to `buses`"
        )

    def _plan(self, circuit: Circuit, pmus: Sequence[str]) -> Timeline:
        scenario, rng = self.scenario, self._rng("events")
        solar = [plant.bus for plant in scenario.solar]
        timeline = Timeline(circuit, pmus, solar, rng, self.layout)
        numbered = enumerate(scenario.events, 1)
        for number, event in sorted(numbered, key=lambda e: (isinstance(e[1], ev.Everyday), e[1].at_s)):
            try:
                if event.at_s >= scenario.duration_s:
                    raise InputError(f"at_s = {event.at_s:g} is past the end; raise `duration_s`")
                if isinstance(event, ev.Everyday):
                    if event.per_hour * min(event.for_s or math.inf, scenario.duration_s) / 3600 > MAX_EVENTS:
                        raise InputError(f"this is over the limit of {MAX_EVENTS:,} events; lower `per_hour`")
                    drawn = list(
                        draw_everyday(event, scenario.duration_s, timeline.busy_s, circuit, pmus, solar, rng)
                    )
                else:
                    drawn = [event]
                for happening in drawn:
                    timeline.add(happening)
                self.happenings += drawn
            except InputError as error:
                name = ev.snake_case(type(event).__name__)
                raise InputError(f"event {number} ({name}): {error}") from error
        self.happenings.sort(key=lambda happening: happening.at_s)
        return timeline


def _needs_windows(scenario: Scenario) -> bool:
    """PMUs have P and M filters where they are asked for, or where anything falls between frames."""
    pmus = scenario.pmus
    brief = any(isinstance(event, ev.FeederFault | ev.NextFeederFault) for event in scenario.events)
    return bool(pmus.filter or pmus.m_class or pmus.ct_saturation_amps or scenario.inrush or brief)
