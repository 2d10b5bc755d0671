"""The feeder's response without a file, from the learned distances.

They stand for its impedances, and are wrong by a little along every line. So the error is a random walk
along the feeder, and a line between two buses explains (their jump)² / (their distance) of a change.
"""

from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.changes import Cause
from edge_daemon.detect.explain.extremes import Extremes
from edge_daemon.detect.explain.fit import TAIL, Fits, Fitter, any_way, both_ways, gram
from edge_daemon.detect.explain.response import FULL_DROP, Response
from edge_daemon.detect.findings import Candidate, Resolution
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.lens import Change, Lens
from edge_daemon.detect.normal.levels import MAGNITUDE, as_complex
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints

# Voltages can't show that a bus without a PMU lies between two that have one. So many PMUs are taken to be
# at every bus; between fewer, a pair is only an area.
EVERY_BUS_FROM = 20


class Roughness(NamedTuple):
    """How far what is learned may be from the feeder."""

    walk: float = 0.07  # the error in any one direction, as a share of the whole change
    unfitted: float = 0.25  # of a change's square: the least that those errors add up to
    smooth: float = 2.5  # times the change: the error in how far a current spreads, between many PMUs
    shortest: float = 0.1  # of a usual line: a bus without load seems to lie at no distance from the next
    neighbourly: float = 0.75  # the detour at which two buses are as likely joined as not; a tie's is 0.5
    sharpness: float = 12.0  # the power of the detour with which that chance falls
    regulator: float = 0.25  # of a usual line: the longest that one seems, with a PMU on each side
    mislearned: float = 0.03  # the chance that the learned graph is wrong about a line, or about a loop
    independent: int = (
        64  # measurements; the errors of more go together, so they tell two lines apart no better
    )
    graph: float = 3.0  # divides that evidence again, since two neighbours may be learned the wrong way round
    jump: float = 30.0  # nats for each unit of its log, which is measured to about 3%
    nearness: float = 7.0  # likewise for the distance, which is learned to about 15%
    overshoot: float = 0.025  # of a change's range: what loads that respond, and other phases, may add
    ratio: float = 0.004  # between two voltage transformers
    flow: float = 1 / 3  # of its jump: how far a closed line's ends may be from each other


ROUGH = Roughness()


def resolution(baseline: Baseline) -> Resolution:
    return "line" if len(set(baseline.bus_of[baseline.known[MAGNITUDE]])) >= EVERY_BUS_FROM else "area"


class Learned(Response):
    second_nats = 10.0

    def __init__(self, baseline: Baseline, lens: Lens, change: Change, before: Floats | None) -> None:
        """The lines are the pairs that explain most of `change`, which began from the level `before`."""
        self.lens, self.resolution, self._baseline = lens, resolution(baseline), baseline
        neighbours, channels, grid = baseline.neighbours, lens.channels, lens.grid
        self.sites, self._extremes = (
            lens.buses,
            Extremes(baseline, lens, change, every_bus=self.resolution == "line"),
        )
        z = np.pad(neighbours.impedances(channels), (0, 1))
        self.doubt = 1 + len(lens) / ROUGH.independent
        self._usual = float(np.median(neighbours.edge_lengths))
        self._whole = FULL_DROP / (z.sum(axis=1).max() / len(grid) + 1e-30)
        self.loads = both_ways(lens, z[:-1, grid] * self._whole + 0j)
        self._smooth = gram(self.loads)
        z[:-1, :-1] += ROUGH.shortest * self._usual * np.eye(len(channels))
        self._walk = any_way(lens, z[:-1, :-1].astype(complex))
        apart = z.diagonal()[:, None] + z.diagonal() - 2 * z + 1e-30

        moved = np.append(as_complex(change.size)[channels], np.nan)
        self.ends = self._likeliest_pairs(moved, apart)
        a, b = grid[self.ends.T]
        self._shared = shared = np.maximum(a, b) < len(channels)
        self.jumps = np.nan_to_num(moved[b] - moved[a])
        self.lines = both_ways(lens, (z[:-1, b] - z[:-1, a]) * shared / apart[a, b] + 0j)
        self._lengths = (apart[a, b] * shared).sum(axis=1) / shared.sum(axis=1)
        self.drops = np.maximum(self._lengths, self._usual) * self._whole
        self._channels = channels[np.stack([a, b])[:, np.arange(len(a)), shared.argmax(axis=1)]]
        self._moved = as_complex(change.size)
        self._gaps = None if before is None else baseline.gaps(self._channels[0], self._channels[1], before)

        # Where the feeder is radial its spanning tree is sharper, so each line takes the better fit.
        near, far = np.append(channels, 0)[np.stack([a, b])]
        above = neighbours.parent[far]
        in_tree = shared & ((above == near) | (above == neighbours.parent[near])).any(axis=1, keepdims=True)
        cuts = both_ways(lens, neighbours.holds(far, channels[:, None, None]) * in_tree + 0j)
        fitter = Fitter(size := lens.take(change.size), self.errors(size, None))
        cut = fitter.each(cuts).left < fitter.each(self.lines).left
        self.lines[cut] = cuts[cut]
        self.shares = self._shares(cut)

    def _likeliest_pairs(self, moved: Complexes, apart: Floats) -> Ints:
        """(pairs, 2) sites, the one nearer to the source first."""
        grid, neighbours = self.lens.grid, self._baseline.neighbours
        pairs = np.column_stack(np.triu_indices(len(grid), 1))
        a, b = grid[pairs.T]
        explained = np.nan_to_num(np.abs(moved[a] - moved[b]) ** 2 / apart[a, b]).sum(axis=1)
        best = np.argsort(-explained, kind="stable")[: 3 * max(len(grid), EVERY_BUS_FROM)]
        pairs = pairs[best[explained[best] > 0]]
        a, b = self.lens.channels[grid.min(axis=1)][pairs.T]
        nearer = neighbours.lengths(a, neighbours.roots(a)) <= neighbours.lengths(b, neighbours.roots(b))
        outward = neighbours.holds(a, b) | (nearer & ~neighbours.holds(b, a))
        return np.where(outward[:, None], pairs, pairs[:, ::-1])  # type: ignore[no-any-return]

    def load_beyond(self, lines: Ints, fitted: Floats, needed: Floats) -> Floats:
        """Its current also crosses all that lies above the line, so the near end's move limits it."""
        (near, far), neighbours, moved = self._channels[:, lines], self._baseline.neighbours, self._moved
        roots, jump = neighbours.roots(near), moved[far] - moved[near] + 1e-30
        share = np.nan_to_num(((moved[near] - moved[roots]) / jump).real, nan=1)
        above = neighbours.lengths(near, roots)
        most = (np.maximum(share, 0) + ROUGH.overshoot) * np.abs(jump) / (above * ROUGH.flow * self._whole)
        most[above < 2 * self._usual] = np.inf  # next to the source, it leaves no trace
        load: Floats = np.minimum(np.maximum(fitted, needed), most)
        # Among many PMUs a lateral may be learned as leaving the wrong bus, whose move then says nothing.
        return np.maximum(load, fitted) if self.resolution == "line" else load

    def _shares(self, cut: Bools) -> dict[str, Floats]:
        """`cut` are the lines beyond which all buses moved alike."""
        neighbours, count, wrong = self._baseline.neighbours, len(self._baseline.buses), ROUGH.mislearned
        every_bus, detour = self.resolution == "line", neighbours.detours(*self._channels)
        joined = wrong ** (1 + every_bus) + 1 - 1 / (1 + (detour / ROUGH.neighbourly) ** ROUGH.sharpness)
        alone = np.array([frozenset(pair) in neighbours.bridges for pair in self._channels.T.tolist()], bool)
        alone &= every_bus
        length = np.maximum(self._lengths - 2 * ROUGH.shortest * self._usual - neighbours.shortest, 0)
        length /= ROUGH.regulator * (self._usual - neighbours.shortest) + 1e-12 * self._usual
        short = wrong**2 + 1 / (1 + length**TAIL) if every_bus else 1
        return {
            "loop": joined * wrong ** (cut * (0.5 + alone)) / count,
            "radial": joined * wrong ** (1 - cut + (1 - alone) / 2) / count,
            "ends": np.full(len(cut), 2 / count**2),
            "longer": np.minimum(joined, 1),
            "tie": (1 - np.minimum(joined, 1) * (1 if every_bus else 0.8) + wrong) * 2 / count**2,
            "regulator": joined
            * short
            * np.where(alone | cut, 1, wrong / 3)
            / count,  # few are run in a loop
        }

    def errors(self, change: Floats, rough: Fitter | None) -> Floats:
        walk = max(ROUGH.walk**2, ROUGH.unfitted / len(change)) * change @ np.linalg.solve(self._walk, change)
        smooth = (
            (ROUGH.smooth if self.resolution == "line" else ROUGH.unfitted) ** 2
            * (change @ change)
            / (self._smooth.trace() + 1e-30)
        )
        return walk * self._walk + smooth * self._smooth  # type: ignore[no-any-return]

    def also(self, kinds: tuple[str, ...], fits: Fits, overshoot: float = ROUGH.overshoot) -> Floats | float:
        if kinds == ("everywhere",):  # many loads mostly go one way
            one_way = self._extremes.nats(np.arange(len(self.sites))[:, None], overshoot).max()
            return float(np.logaddexp(one_way, np.log(ROUGH.mislearned)))
        parts = {"line": self.ends, "bus": np.arange(len(self.sites))[:, None]}
        sources = [
            parts[kind][members] for kind, members in zip(kinds, fits.members.T, strict=True) if kind in parts
        ]
        failed = int(fits.members[0, 0]) if kinds[0] == "pmu" else None
        return self._extremes.nats(np.hstack(sources), overshoot, failed) if sources else 0.0

    def ranked(self, nats: Floats, cause: Cause, fits: Fits) -> Floats:
        """Neighbouring lines differ by less than the errors, but the true ends move a little farther."""
        nats = (nats + self.also(cause.kinds, fits, ROUGH.overshoot * ROUGH.shortest)) / self.doubt
        if "line" in cause.kinds[1:]:
            return nats
        assert self.jumps is not None
        pair = ROUGH.jump * np.log(np.linalg.norm(self.jumps, axis=1)) - ROUGH.nearness * np.log(
            self._lengths
        )
        return nats / ROUGH.graph + pair[fits.members[:, 0]] * (cause.means == "mesh")  # type: ignore[no-any-return]

    def nats(self, role: str, lines: Ints) -> Floats | float:
        """A line held its ends together before it opened, and a tie does once it has closed."""
        if self._gaps is None or role in ("regulator", "longer", "ends"):
            return 0.0
        assert self.jumps is not None
        gap, jump = self._gaps[lines], self.jumps[lines, self._shared[lines].argmax(axis=1)]
        carried = (self._lengths[lines] * self._whole / 2) ** 2  # what its own flow may leave across it
        spread = ROUGH.ratio**2 + np.abs(jump * ROUGH.flow) ** 2
        opened, closed = (
            -np.log(variance) - (1 + TAIL / 2) * np.log1p(np.abs(each) ** 2 / variance / TAIL)
            for each, variance in (
                (gap, spread + carried),
                (gap + jump, spread + carried * (self.resolution == "area")),
            )
        )
        return (closed if role == "tie" else opened) - np.maximum(opened, closed)  # type: ignore[no-any-return]

    def beyond(self, lines: Ints, sites: Ints) -> Bools:
        (near, far), neighbours = self._channels[:, lines], self._baseline.neighbours
        own = np.append(self.lens.channels, -1)[self.lens.grid[sites, neighbours.group_of[far]]]
        nearer = neighbours.lengths(own, far) < neighbours.lengths(own, near)
        return np.asarray((own < 0) | neighbours.holds(far, own) | nearer)

    def can_both_open(self, first: int, second: int) -> bool:
        """A line next to the first would only be making up for the errors there."""
        around = self._baseline.neighbours.near[
            self._channels[:, first], : self._baseline.neighbours.near.shape[1] // 2
        ]
        return (
            self.resolution == "area"
            or not np.isin(
                self._baseline.bus_of[self._channels[:, second]], self._baseline.bus_of[around]
            ).all()
        )

    def candidate(self, line: int, score: float) -> Candidate:
        near, far = self.ends[line]
        return Candidate(None, self.sites[near], self.sites[far], score)

    def cut_off(self, line: int) -> tuple[str, ...]:
        baseline = self._baseline
        lost = baseline.neighbours.holds(self._channels[1, [line]], np.arange(len(baseline.channels)))
        return tuple(baseline.channels[k].bus for k in np.flatnonzero(lost))
