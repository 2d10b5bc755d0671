"""What is normal: a bounded history of increments, and what follows from it.

No covariance of all channels is ever formed. Each question is asked of a few channels through a `Lens`,
which is what lets any channel go missing and a site have thousands.
"""

from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np

from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.history import DTYPE, HISTORY_INTERVALS, History, pieces
from edge_daemon.detect.normal.levels import ANGLE, MAGNITUDE, as_complex, energy, phase_groups
from edge_daemon.detect.normal.neighbours import Neighbours
from edge_daemon.detect.normal.unrest import Unrest
from edge_daemon.detect.normal.whitening import Whitener
from edge_daemon.detect.normal.work import Work, at_once
from edge_daemon.detect.samples import Bools, Channel, Complexes, Floats, Ints

JITTER_INTERVALS = 128
FLOOR_PU = 1e-6  # below any real device's noise; buses without load would leave the covariance singular
OUTLIER = 6.0  # times the 90th percentile: a switched load, which must not pass for everyday variation
COARSE_S = 8.0  # over this long, even one house's lateral shows above a μPMU's noise


class Baseline:
    def __init__(
        self,
        channels: Sequence[Channel],
        reference: str,
        cadence: Cadence,
        normal: Complexes,
        known: Bools,
        history: Iterable[Floats],
        jitter: Iterable[Floats],
    ) -> None:
        """`normal` (channels) is each phasor's usual value, and `known` (2, channels) what was learned.

        `history` are increments between intervals and `jitter` across the settling time, each (2, channels)
        and 0 where not `known`.
        """
        self.channels, self.reference, self.cadence = tuple(channels), reference, cadence
        self.normal, self.known = normal, known
        self.history = History(known.shape, HISTORY_INTERVALS, history)
        self.jitter = History(known.shape, JITTER_INTERVALS, jitter)
        # For the `increments` of the normal, of a fork and of a refresh: taken now, and not amid an outage.
        self._rooms: list[Floats] = [np.ones((HISTORY_INTERVALS, *known.shape), DTYPE) for _ in range(3)]
        self._room = self._origins_room = 0
        buses = list(dict.fromkeys(channel.bus for channel in channels))
        number = {bus: k for k, bus in enumerate(buses)}
        self.buses, self.bus_of = tuple(buses), np.array([number[channel.bus] for channel in channels])
        groups = (group[known[MAGNITUDE, group]] for group in phase_groups(channels, reference))
        self._groups = [group for group in groups if len(group)]
        # Each bus's channel on each phase (buses, groups); one past the last channel where it has none.
        self.channel_grid = np.full((len(buses), len(self._groups)), len(channels))
        for phase, group in enumerate(self._groups):
            self.channel_grid[self.bus_of[group], phase] = group
        self._donor = 0
        self.age = 0  # intervals since the last refresh began
        self.unrest = Unrest(known.shape)  # shared with any fork
        self.refresh()

    def fork(self) -> "Baseline":
        """A copy that learns on by itself. While it is in use, this one is neither refreshed nor forked."""
        other = copy(self)
        other.history, other.jitter = self.history.copy(), self.jitter.copy()
        other._origins_room = self._room
        return other

    def refresh(self, held_back: int = 0) -> None:
        at_once(self.refreshing(held_back))

    def refreshing(self, held_back: int) -> Work[None]:
        """Derives everything from the history as it is at the start, less its newest `held_back` rows.

        Nothing changes until the end, so the work may be dropped at any point.
        """
        age, history, jitter, known = self.age, self.history.copy(), self.jitter.stacked(), self.known
        room = min(set(range(len(self._rooms))) - {self._room, self._origins_room})
        rows = self._rooms[room][: len(history) - min(held_back, len(history) // 4)]
        yield from self._against_roots(history, rows)
        yield from _tame(rows)
        # Distances must be in one measure, so a site with meters uses magnitudes throughout.
        parts = 2 if (known[ANGLE] == known[MAGNITUDE]).all() else 1
        neighbours = Neighbours(len(self.channels), self._groups)
        yield from neighbours.learn((yield from self._coarse(rows[:, :parts])))
        nearest = np.arange(len(self.channels)), neighbours.near[:, 0]
        paired = known & known[:, nearest[1]]
        local = np.where(paired, (yield from _mean_square(rows, *nearest)) / 2, 0) + FLOOR_PU**2
        noise = np.full(known.shape, FLOOR_PU**2)
        if self.cadence.fast:
            yield from _tame(jitter)
            noise += np.where(paired, (yield from _mean_square(jitter, *nearest)) / 4, 0)
        pair_squares = yield from _mean_square(rows, *neighbours.pairs)
        whitener = Whitener(neighbours, known, self.channel_grid[self.bus_of], len(rows))
        yield from whitener.learn(rows, FLOOR_PU)
        ends = self.bus_of[neighbours.edges[np.argsort(neighbours.edge_lengths, kind="stable")]]
        self.bus_edges = tuple(dict.fromkeys((self.buses[min(e)], self.buses[max(e)]) for e in ends.tolist()))
        self.increments, self.neighbours, self.whitener = rows, neighbours, whitener
        self.local: Floats = local
        self.noise: Floats = noise  # variance of one frame
        self._pair_squares, self._room, self.age = pair_squares, room, self.age - age

    def record(self, increment: Floats, jitter: Floats) -> None:
        """Adds one interval's increment and jitter, both without holes."""
        self.history.append(increment)
        self.jitter.append(jitter)
        self.age += 1

    def forget(self, intervals: int) -> None:
        for _ in range(min(intervals, len(self.history) // 2)):
            self.history.rows.pop()

    def filled(self, increment: Floats, donors: History) -> Floats:
        """`increment` with each hole following its nearest present channel as it did in a past row."""
        holes = np.isnan(increment) & self.known
        whole = np.where(self.known, increment, 0.0)
        if not holes.any():
            return whole
        self._donor = (self._donor + 1) % len(donors)
        donor = donors[self._donor]
        for part in (MAGNITUDE, ANGLE):
            shift = np.where(self.known[part], increment[part] - donor[part], np.nan)
            for group in self.neighbours.groups:
                present, absent = group[~np.isnan(shift[group])], group[holes[part, group]]
                near = shift[self.neighbours.near[absent]]
                nearest = near[np.arange(len(absent)), np.isnan(near).argmin(axis=1)]
                fallback = shift[present[0]] if len(present) else 0.0
                whole[part, absent] = donor[part, absent] + np.where(np.isnan(nearest), fallback, nearest)
        return whole

    def spread(self, a: Ints, b: Ints, intervals: float, frames: float) -> Floats:
        """The usual variance (2, pairs) of a change in the difference between channels `a` and `b`.

        The change spans `intervals`, and holds `frames` frames' worth of noise.
        """
        return self._spread(at_once(_mean_square(self.increments, a, b)), a, b, intervals, frames)

    def pair_spread(self, intervals: float, frames: float) -> Floats:
        """The `spread` (pairs) of `neighbours.pairs`, both parts summed, with no pass over the history."""
        a, b = self.neighbours.pairs
        return np.asarray(np.nansum(self._spread(self._pair_squares, a, b, intervals, frames), axis=0))

    def gaps(self, a: Ints, b: Ints, level: Floats) -> Complexes:
        """The log of each of `b`'s phasors over its `a`'s at `level`, instrument errors included."""
        gaps = np.log(self.normal[b] / self.normal[a]) + as_complex(level)[b] - as_complex(level)[a]
        return np.where(self.known[ANGLE, a] & self.known[ANGLE, b], gaps, gaps.real)

    def _spread(self, squares: Floats, a: Ints, b: Ints, intervals: float, frames: float) -> Floats:
        variance = intervals * squares + frames * (self.noise[:, a] + self.noise[:, b])
        return np.where(self.known[:, a] & self.known[:, b], variance, np.nan)

    def _against_roots(self, history: History, rows: Floats) -> Work[None]:
        """Fills `rows` from `history`, each channel less the first of its phase."""
        root = np.arange(self.known.size).reshape(self.known.shape)
        for group in self._groups:
            for part in (MAGNITUDE, ANGLE):
                members = group[self.known[part, group]]
                root[part, members] = root[part, members[:1]]
        for piece in pieces(len(rows), root.size):
            yield rows[piece].size
            stack = history.stacked(piece)[: len(rows[piece])]
            rows[piece] = stack - stack.reshape(len(stack), -1).take(root, axis=1) * self.known

    def _coarse(self, increments: Floats) -> Work[Floats]:
        """Increments between means of several intervals, in which the loads outweigh the noise."""
        width = min(self.cadence.intervals(COARSE_S), max(1, len(increments) // 24))
        if width == 1:
            return increments
        stride = max(1, width // 2)
        lag = width // stride
        coarse = np.empty_like(increments[::stride][2 * lag :], np.float64, order="F")  # paged in by pieces
        for piece in pieces(increments.shape[2], increments[:, :, 0].size):
            yield increments[:, :, piece].size
            summed = increments[:, :, piece].cumsum(axis=0, dtype=np.float64).cumsum(axis=0)[::stride]
            coarse[:, :, piece] = (summed[2 * lag :] - 2 * summed[lag:-lag] + summed[: -2 * lag]) / width
        return coarse


def _mean_square(rows: Floats, a: Ints, b: Ints) -> Work[Floats]:
    """(2, pairs), of the difference between channels `a` and `b`."""
    squares = np.zeros((2, len(a)), rows.dtype)
    for piece in pieces(len(rows), squares.size):
        yield len(rows[piece]) * len(a)
        difference = rows[piece].take(a, axis=2) - rows[piece].take(b, axis=2)
        squares += np.einsum("npk,npk->pk", difference, difference)
    return squares / len(rows)


def _tame(rows: Floats) -> Work[None]:
    """Shrinks each outlier among `rows` as a whole, which keeps the relations between its channels."""
    mean, excess = rows.mean(axis=2, keepdims=True), np.zeros(len(rows), rows.dtype)
    for piece in pieces(rows.shape[2], mean.size):
        yield rows[:, :, piece].size
        size = np.sqrt(energy(rows[:, :, piece] - mean))
        usual = np.partition(size, len(rows) * 9 // 10, axis=0)[len(rows) * 9 // 10] + FLOOR_PU
        excess = np.maximum(excess, (size / usual).max(axis=1) / OUTLIER)
    # Far outliers count for less than near ones: they say nothing of everyday variation.
    rows /= (np.maximum(excess, 1) * np.clip(excess, 1, OUTLIER))[:, None, None]
