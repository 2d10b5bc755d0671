"""The length of line that opened between two PMUs, from the admittance that they lost.

With D the difference of their voltages, I the current that passes through, and J the currents that leave on
the way (the loads, and any other PMU's line), increments obey

    ΔI = Y ΔD + c·ΔJ + ε

Noise is in both ΔI and ΔD, and ε (load that shifts along the route) moves ΔD too, so least squares is biased.
But regressing ΔI on ΔD errs low and the reverse errs high: the two bracket |Y|. A wide bracket gives no
answer. Nothing here says where along the route the break is: any break takes the same admittance away.
"""

import cmath
import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.carson import conductor_ohm_per_km
from edge_daemon.detect.grid.facts import FEWEST_INTERVALS, MEMORY_S, ROTATION
from edge_daemon.detect.grid.graph import by_bus, reach, trunk
from edge_daemon.detect.samples import (
    POSITIVE_SEQUENCE,
    US_PER_S,
    Channel,
    Complexes,
    CurrentChannel,
    Layout,
    Samples,
)

WINDOW_S = 1.0  # of each mean: single frames hold mostly device noise
MIN_BEFORE = 20  # increments
MAX_TERMINALS = 8  # PMUs around one area; each is a regressor
SIGMAS = 3.0
MAX_SPREAD = 2.0  # of an interval's ends; a wider one would not shorten a patrol
MAX_ANGLE_DEG = 20.0  # between the measured impedance and the conductor's
FIXED_ERROR = 0.03  # instrument transformers, sag and spacing
RESISTANCE_ERROR = 0.15  # a conductor 40 °C colder or warmer than its data sheet


class Span(NamedTuple):
    best: float
    low: float
    high: float


@dataclass(frozen=True)
class LineLength:
    from_bus: str  # the two PMUs
    to_bus: str
    metres: Span
    before_siemens: Span
    after_siemens: Span


class _Route(NamedTuple):
    ends: tuple[str, str]
    branches: list[Branch]
    ports: dict[str, list[str]]  # for each PMU around the area, the buses toward which its lines enter it


class LengthGauge:
    """Keeps `MEMORY_S` of means of voltages and currents. It costs nothing without currents."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._useful = any(branch.conductor for branch in feeder.branches)
        self._layout: Layout | None = None
        self._gauged: set[str] = set()  # the buses with currents
        self._trunk: list[Branch] = []  # all that a route between two of those could take
        self._columns: dict[Channel | CurrentChannel, int] = {}
        self._means: deque[tuple[int, Complexes]] = deque(maxlen=round(MEMORY_S / WINDOW_S))
        self._window_us = self._window = self._rows = 0
        self._sum: Complexes = np.zeros(0, complex)

    def feed(self, samples: Samples) -> None:
        layout = samples.layout
        if not (self._useful and layout.currents and len(samples)) or samples.amps is None:
            return
        if layout is not self._layout and layout != self._layout:
            columns: list[Channel | CurrentChannel] = [*layout.channels, *layout.currents]
            self._columns = {channel: n for n, channel in enumerate(columns)}
            self._window_us, self._rows = round(max(WINDOW_S, layout.period_s) * US_PER_S), 0
            self._means.clear()
            if self._gauged != (gauged := {current.bus for current in layout.currents}):
                self._gauged, self._trunk = gauged, _without_laterals(self._feeder.branches, gauged)
        self._layout = layout
        values = np.hstack([np.where(samples.unlocked, np.nan, samples.volts), samples.amps])
        windows = (samples.time_us + round(layout.period_s * US_PER_S / 2)) // self._window_us
        cuts = [0, *(np.flatnonzero(np.diff(windows)) + 1).tolist(), len(values)]
        for start, stop in itertools.pairwise(cuts):
            if self._rows and windows[start] != self._window:
                self._means.append((self._window, self._sum / self._rows))
                self._rows = 0
            if self._rows:
                values[start] += self._sum
            # Row by row, so that the rounding too is the same however the blocks are cut.
            self._sum = np.cumsum(values[start:stop], axis=0)[-1].copy()
            self._window, self._rows = int(windows[start]), self._rows + stop - start

    def estimate(self, line: str, onset_us: int) -> LineLength | None:
        """For the branch with the id `line`, which opened at `onset_us`. None if the data can't tell."""
        if not self._means or all(branch.id != line for branch in self._trunk):
            return None
        found = (self._measure(route, line, onset_us) for route in _routes(self._trunk, line, self._gauged))
        return min(filter(None, found), key=lambda length: length.metres.high, default=None)

    def _measure(self, route: _Route, line: str, onset_us: int) -> LineLength | None:
        parallel = len(route.branches) > 1 and all(_ends(b) == set(route.ends) for b in route.branches)
        ohm_per_m = _ohm_per_m([b for b in route.branches if b.id == line or not parallel])
        signals = self._signals(route)
        if ohm_per_m is None or signals is None:
            return None
        windows = np.array([window for window, _ in self._means]) - onset_us // self._window_us
        steps = np.diff(signals, axis=0)
        usable = (np.diff(windows) == 1) & np.isfinite(steps).all(axis=1)
        # The onset's window and its neighbours are left out, for the fault and for doubt about its time.
        before, after = steps[usable & (windows[1:] < -1)], steps[usable & (windows[:-1] > 1)]
        if min(len(before) - MIN_BEFORE, len(after) - FEWEST_INTERVALS) < len(route.ports):
            return None
        if not (spans := _lost(before, after, ohm_per_m, parallel)):
            return None
        lost, was, now = spans
        error = FIXED_ERROR + RESISTANCE_ERROR * (ohm_per_m.real / abs(ohm_per_m)) ** 2
        ohms = 1 / lost.best, (1 - error) / lost.high, (1 + error) / lost.low
        return LineLength(*route.ends, Span(*(ohm / abs(ohm_per_m) for ohm in ohms)), was, now)

    def _signals(self, route: _Route) -> Complexes | None:
        """(windows, terminals + 1): D, I and then J, turned so that the frequency's drift drops out."""
        means = np.array([mean for _, mean in self._means])
        for weights in _weights(route.branches):
            try:
                near, far = (self._mixed(means, weights, bus) for bus in route.ends)
                amps = {bus: self._mixed(means, weights, bus, *to) for bus, to in route.ports.items()}
            except KeyError:
                continue
            inward, outward = (amps.pop(bus) for bus in route.ends)
            signals = np.column_stack([near - far, (inward - outward) / 2, inward + outward, *amps.values()])
            return np.asarray(signals * np.exp(-1j * np.angle(near + far))[:, None])
        return None

    def _mixed(self, means: Complexes, weights: dict[str, complex], bus: str, *towards: str) -> Complexes:
        """The phases' weighted sum: of the bus's currents `towards` those buses, or else its voltages."""
        total = np.zeros(len(means), complex)
        for phase, weight in weights.items():
            currents = [self._columns[CurrentChannel(bus, phase, to)] for to in towards]
            total += weight * means[:, currents or [self._columns[Channel(bus, phase)]]].sum(axis=1)
        return total


def _weights(branches: Sequence[Branch]) -> Iterable[dict[str, complex]]:
    """Sums of phases that see the positive-sequence impedance, or a lone phase's own; the best first."""
    phases = "".join(p for p in "ABC" if all(p in branch.phases for branch in branches))
    if len(phases) == 3:
        yield dict(zip(phases, ROTATION.conj() / 3, strict=True))
        yield {POSITIVE_SEQUENCE: 1}
    for first, second in itertools.combinations(phases, 2):
        yield {first: 0.5, second: -0.5}
    # One phase of several feels the others' currents.
    if len(phases) == 1 and all(b.kind != "line" or b.phases == phases for b in branches):
        yield {phases: 1}


def _moments(steps: Complexes) -> tuple[float, float, complex, int]:
    """Σ|D|², Σ|I|² and Σ D̄I of what J leaves unexplained, and the degrees of freedom."""
    pair, others = steps[:, :2], steps[:, 2:]
    d, i = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
    return np.vdot(d, d).real, np.vdot(i, i).real, complex(np.vdot(d, i)), len(steps) - steps.shape[1] + 1


def _lost(
    before: Complexes, after: Complexes, ohm_per_m: complex, parallel: bool
) -> tuple[Span, Span, Span] | None:
    """The siemens that were lost, that there were, and that are left."""
    was, now = _bracket(before, ohm_per_m), _bracket(after, ohm_per_m)
    if was is None:
        return None
    if parallel and now:
        lost = Span(was.best - now.best, was.low - now.high, was.high - now.low)
    else:
        lost, now = was, now or Span(0.0, 0.0, _ceiling(after))
        if parallel or now.high > was.low / 2:
            return None  # one route conducts as before or not at all, and this is not "not at all"
    return None if lost.low <= 0 or lost.high > MAX_SPREAD * lost.low else (lost, was, now)


def _bracket(steps: Complexes, ohm_per_m: complex) -> Span | None:
    """|Y| in siemens, if D and I move together as they would on this conductor."""
    dd, ii, di, freedom = _moments(steps)
    if not di or abs(math.degrees(cmath.phase(di * ohm_per_m))) > MAX_ANGLE_DEG:
        return None
    low, high = abs(di) / dd, ii / abs(di)
    doubt = math.exp(min(SIGMAS * math.sqrt(max(high / low - 1, 0) / (2 * freedom)), MAX_SPREAD))
    span = Span(math.sqrt(low * high), low / doubt, high * doubt)
    return span if span.high <= MAX_SPREAD * span.low else None


def _ceiling(steps: Complexes) -> float:
    """The most that |Y| can be: as if all of the current's movement were the voltage's doing."""
    dd, ii, _, freedom = _moments(steps)
    return math.sqrt(ii / dd) * math.exp(SIGMAS / math.sqrt(2 * freedom)) if dd else math.inf


def _ohm_per_m(branches: Sequence[Branch]) -> complex | None:
    """The mean over lines in series; the records give only each one's share of the route."""
    ohm, metres = 0j, 0.0
    for branch in branches:
        if branch.kind == "switch":
            continue
        ohm_per_km = conductor_ohm_per_km(branch.conductor or "")
        if branch.kind != "line" or ohm_per_km is None:
            return None
        km = abs(branch.z1_ohm / ohm_per_km)
        ohm, metres = ohm + km * ohm_per_km, metres + 1000 * km
    return ohm / metres if metres else None


def _ends(branch: Branch) -> set[str]:
    return {branch.from_bus, branch.to_bus}


def _area(among: Sequence[Branch], line: str, gauged: set[str]) -> list[Branch]:
    """The line, any beside it, and all that they reach without passing a PMU."""
    own = next(_ends(b) for b in among if b.id == line)
    inside = (own - gauged).union(*(reach(by_bus(among), bus, gauged) for bus in own - gauged))
    return [b for b in among if (b.closed or b.id == line) and (_ends(b) == own or _ends(b) & inside)]


def _routes(among: Sequence[Branch], line: str, gauged: set[str]) -> Iterable[_Route]:
    """Between each two PMUs around the line's area, the route through the line, if there is no other."""
    area = _area(among, line, gauged)
    ports = {bus: sorted({b.other(bus) for b in by}) for bus, by in by_bus(area).items() if bus in gauged}
    for ends in itertools.combinations(sorted(ports), 2) if len(ports) <= MAX_TERMINALS else ():
        branches = _without_laterals(area, ends)
        if any(b.id == line for b in branches) and len(by_bus(branches)) in (2, len(branches) + 1):
            yield _Route(ends, branches, ports)


def _without_laterals(branches: Sequence[Branch], ends: Iterable[str]) -> list[Branch]:
    number: dict[str, int] = {}
    edges = [number.setdefault(bus, len(number)) for b in branches for bus in (b.from_bus, b.to_bus)]
    kept = trunk(len(number), np.reshape(edges, (-1, 2)), {number[bus] for bus in ends if bus in number})
    return list(itertools.compress(branches, kept))
