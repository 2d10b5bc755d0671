"""Each meter's place on the feeder's tree and its latest reports, and how well an open branch explains them.

The share of reports that arrive is not known: it rises for a minute or two, and falls in a storm. So it is
integrated out, and k reports from n meters that lost their supply have the chance k! (n - k)! / (n + 1)!.
"""

from collections.abc import Iterable, Sequence
from math import exp, log, log1p
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_daemon.detect.explain.causes import YEAR_S
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.detect.meters.habits import HABITS
from edge_daemon.detect.samples import US_PER_S, Bools, Census, Channel, Floats, Ints, MeterEvent, MeterRead
from edge_daemon.detect.settings import MAX_METERS


class Weighed(NamedTuple):
    nats: float  # of all the gasps
    chances: Floats  # (buses) that its branch is the topmost open one
    gain: Floats  # (buses) nats for it, if one is known to be open; what another outage explains adds little
    by_phases: Floats  # (buses, sets) nats for it alone


_METER = np.dtype([(name, np.int64) for name in ("bus", "phase", "off_us", "repeat_us", "on_us", "claimed")])


def tree_of(feeder: Feeder | None, reference: str | None) -> tuple[Network, Tree]:
    """Without a feeder file, all meters are at the root of a tree with nothing else on it."""
    feeder = feeder or Feeder((Branch("", "", "-", 1j),))
    root = reference if reference and reference in feeder.buses else feeder.buses[0]
    network = Network(feeder, root, [Channel(root, "A")])
    return network, Tree(network)


class Roll:
    """Counts are (buses, sets of phases): all of them, and then each alone."""

    def __init__(self, network: Network, tree: Tree) -> None:
        self.network, self.tree = network, tree
        self.buses: list[str] = []  # of `meters`, as recorded
        self._rows: dict[str, int] = {}
        self._store = np.zeros(1, _METER)
        count = len(network.phases)
        sets = np.vstack([np.ones(count, bool), np.eye(count, dtype=bool)])
        self._member = np.vstack([sets.T, np.ones(count + 1, np.int64)])  # an unknown phase may be any
        self._census = np.zeros((len(tree), count + 1), np.int64)
        self._total, self._lit_us = self._census, np.zeros_like(self._census)  # the time of a live read
        self._phases_read: set[str] = set()
        self._log_factorial = np.zeros(1)
        alone = np.flatnonzero(tree.has.sum(axis=1) == 1)
        self._only_phase = dict(zip(alone.tolist(), tree.has[alone].argmax(axis=1).tolist(), strict=True))
        # Half of all outages open a fuse or a recloser. The root stands for any that is on no radial branch.
        devices = tree.of_branches(np.array([bool(b.device) for b in network.branches])) & tree.radial
        weights = np.append(1, tree.radial[1:]) + devices * tree.radial.sum() / max(1, devices.sum())
        self.shares: Floats = weights / weights.sum()
        self._beyond_line = dict(zip((b.id for b in network.branches), tree.far_end.tolist(), strict=True))

    @property
    def meters(self) -> NDArray[Any]:
        """`repeat_us` is the latest of an unbroken run of gasps that began at `off_us`."""
        return self._store[: len(self._rows)]

    @property
    def size(self) -> int:
        return max(1, int(self._total[0, 0]))

    def take_census(self, census: Census) -> None:
        self._census = np.zeros_like(self._census)
        for bus, phase, count in census.meters:
            self._census[self._place(bus, phase)] += count

    def note(self, events: Iterable[MeterEvent], window_us: int) -> int:
        """Returns how many were shed, being from meters past the limit."""
        shed = 0
        for time_us, bus, phase, name, powered in events:
            if (meter := self.row(name, bus, phase)) is None:
                shed += 1
            elif powered:
                meter["on_us"] = max(meter["on_us"], time_us)
            elif time_us > meter["repeat_us"]:
                if meter["on_us"] >= meter["repeat_us"] or time_us > meter["repeat_us"] + 2 * window_us:
                    meter["off_us"], meter["claimed"] = time_us, False
                meter["repeat_us"] = time_us
        return shed

    def tally(self) -> None:
        """A bus has at least as many meters as have been heard from."""
        heard = self._own(np.ones(len(self._rows), bool))
        own = np.maximum(self._census, heard)
        own += (self._lit_us > 0) & ~own.any(axis=1, keepdims=True)
        self._total = self.tree.beyond(own) @ self._member
        if len(self._log_factorial) < 2 * (self.size + 1):
            self._log_factorial = np.append(0, np.log(np.arange(1, 4 * self.size)).cumsum())

    def light(self, reads: Sequence[MeterRead]) -> bool:
        """A live read at a bus is as good as a report of power from each meter there. True if any was off."""
        meters, dead = self.meters, {read.bus for read in reads if not read.volts}
        lit_us = {}
        self._phases_read |= {read.phase for read in reads}  # with only one, it is just a file's default
        for time_us, bus, phase, _ in sorted(read for read in reads if read.bus not in dead):
            lit_us[bus] = time_us
            if place := bus in self.tree.number and self._place(bus, phase * (len(self._phases_read) > 1)):
                self._lit_us[place] = max(self._lit_us[place], time_us)
        dark = np.flatnonzero(meters["off_us"] > meters["on_us"]) if lit_us else np.zeros(0, int)
        times_us = np.array([lit_us.get(self.buses[row], 0) for row in dark], np.int64)
        lit = times_us > meters["repeat_us"][dark]
        meters["on_us"][dark[lit]] = times_us[lit]
        return bool(lit.any())

    def row(self, name: str, bus: str, phase: str) -> Any:
        """A view of the meter's own; None if it is one too many."""
        if name not in self._rows:
            if len(self._rows) >= MAX_METERS:
                return None
            if len(self._rows) == len(self._store):
                self._store = np.append(self._store, np.zeros_like(self._store))
            self._store[["bus", "phase"]][len(self._rows)] = self._place(bus, phase)
            self._rows[name] = len(self._rows)
            self.buses.append(bus)
        return self._store[self._rows[name]]

    def newest(self, most: int) -> list[tuple[str, str, str, int, int, int, int]]:
        """The meters that reported last, to be stored."""
        meters, names, phases = self.meters, list(self._rows), [*self.network.phases, ""]
        rows = np.sort(np.argsort(np.maximum(meters["repeat_us"], meters["on_us"]))[-most:])
        return [
            (names[k], self.buses[k], phases[row[1]], *row[2:])
            for k, row in zip(rows, meters[rows].tolist(), strict=True)
        ]

    def resume(self, newest: Iterable[tuple[str, str, str, int, int, int, int]]) -> None:
        for name, bus, phase, *state in newest:
            meter = self.row(name, bus, phase)
            meter["off_us"], meter["repeat_us"], meter["on_us"], meter["claimed"] = state

    def count(self, which: Bools) -> Ints:
        """How many of these meters are at or beyond each bus."""
        counts: Ints = self.tree.beyond(self._own(which)) @ self._member
        return counts

    def nats(self, heard: Ints, stray: float, like: Ints | int | None = None) -> Floats:
        """The evidence (buses, sets) that all beyond a branch had cause to report, and not each by chance.

        `stray` is that chance. With `like`, about as many are expected as were heard then.
        """
        total, factorial = self._total, self._log_factorial
        hits, misses = (0, 0) if like is None else (like, total - like)
        after = (
            factorial[hits + heard] + factorial[misses + total - heard] - factorial[hits + misses + total + 1]
        )
        nats = (
            after - factorial[hits] - factorial[misses] + factorial[hits + misses + 1] - heard * np.log(stray)
        )
        possible = np.column_stack([np.ones(len(total), bool), self.tree.carries & (total[:, 1:] > 0)])
        return np.where(possible, nats - np.log(possible.sum(axis=1, keepdims=True)), -np.inf)

    def stray(self, now_us: int, window_us: int, span_us: int, elsewhere: int) -> float:
        """The chance that a meter reports in a span: pulled, or misplaced and one of those `elsewhere`."""
        windows = (now_us - self.meters["off_us"]) / window_us
        alone = ((windows > 1) & (windows < HABITS.memory_windows) & (self.meters["claimed"] == 0)).sum()
        meter_us = YEAR_S * US_PER_S / HABITS.pulls_a_year + self.size * HABITS.memory_windows * window_us
        return float(min(1, (1 + alone) * span_us / meter_us + HABITS.misplaced * elsewhere / self.size))

    def weigh(self, gasping: Bools, stray: float, odds: Floats) -> Weighed:
        """Branches open independently, at these prior `odds`. Live reads since the gasps speak against it."""
        heard, count = self.count(gasping), int(gasping.sum())
        lit = self.tree.beyond((self._lit_us >= self.meters["off_us"][gasping].max()) * 1) @ self._member
        # Now and then gasps are scattered, as by a deep sag or a crew that changes meters.
        causes = [(stray, 1.0)] + [(count / self.size, HABITS.rarely)] * (
            stray < count / self.size < HABITS.misplaced
        )
        weighed = [
            self._sum_over_tree(
                self.nats(heard, rate) + lit * log(HABITS.misplaced),
                odds,
                log(prior) + count * log(rate) - self.size * rate,
            )
            for rate, prior in causes
        ]
        return max(weighed, key=lambda each: each.nats)

    def _sum_over_tree(self, by_phases: Floats, odds: Floats, with_none_open: float) -> Weighed:
        nats = np.logaddexp.reduce(by_phases, axis=1)
        with np.errstate(divide="ignore"):
            joint, parents = (np.log(odds) + nats).tolist(), self.tree.parent.tolist()
            # The evidence of all beyond a bus while it is supplied: its children's, each open or not.
            supplied = [0.0] * len(nats)
            for bus in np.flatnonzero(self.tree.beyond((nats > 0) * 1))[:0:-1].tolist():
                this, that = joint[bus], supplied[bus]
                supplied[parents[bus]] += max(this, that) + log1p(exp(-abs(this - that)))
            either = np.logaddexp(joint, supplied)
            reached = np.minimum(self.tree.along(supplied - either) - (supplied - either), 0)
            gain = np.logaddexp(nats - either + reached, np.log(-np.expm1(reached)))
        return Weighed(with_none_open + either[0], np.exp(joint - either + reached), gain, by_phases)

    def bus_of(self, finding: Finding) -> int:
        """Beyond its likeliest line; the root if it names none."""
        return next((self._beyond_line.get(c.line or "", 0) for c in finding.candidates), 0)

    def chances_of(self, finding: Finding) -> Floats:
        """For each bus's branch. What its candidates leave over is spread along its stretch."""
        chances, lines = np.zeros(len(self.tree)), finding.stretch.lines if finding.stretch else ()
        buses = [self._beyond_line.get(line, 0) for line in lines] or [self.bus_of(finding)]
        chances[buses] = max(0, 1 - sum(c.score for c in finding.candidates)) / len(buses)
        for candidate in finding.candidates:
            chances[self._beyond_line.get(candidate.line or "", 0)] += candidate.score
        return chances

    def _own(self, which: Bools) -> Ints:
        places = (self.meters["bus"] * self._census.shape[1] + self.meters["phase"])[which]
        return np.bincount(places, minlength=self._census.size).reshape(self._census.shape)

    def _place(self, bus: str, phase: str) -> tuple[int, int]:
        number, phases = self.tree.number.get(bus, 0), self.network.phases
        return number, self._only_phase.get(number, phases.index(phase) if phase in phases else len(phases))
