"""A look at a few channels: their differences within each phase, and how those usually vary."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.history import pieces
from edge_daemon.detect.normal.levels import ANGLE, MAGNITUDE, energy
from edge_daemon.detect.samples import Complexes, Floats, Ints


@dataclass(frozen=True)
class Change:
    """A change in level, and what else it holds besides its cause."""

    size: Floats  # (2, channels); NaN where it wasn't seen
    intervals: float  # of everyday variation
    frames: float  # of noise


class Lens:
    def __init__(self, baseline: Baseline, change: Floats, most_channels: int) -> None:
        """Takes the channels that saw `change`; if too many did, those that say the most about it.

        It keeps neither `baseline` nor its history, since a lens may outlive both.
        """
        self._width, self._local, self._noise = len(baseline.channels), baseline.local, baseline.noise
        seen = ~np.isnan(change) & baseline.known
        self.channels = np.flatnonzero(seen[MAGNITUDE])
        if len(self.channels) > most_channels:
            self.channels = _telling(baseline, np.where(seen, change, np.nan), most_channels)
        buses, at = np.unique(baseline.bus_of[self.channels], return_inverse=True)
        self.buses = [baseline.buses[bus] for bus in buses]
        # Each bus's place among the channels on each phase; one past the last where it has none.
        self.grid = np.full((len(buses), len(baseline.neighbours.groups)), len(self.channels))
        self.grid[at, baseline.neighbours.group_of[self.channels]] = np.arange(len(self.channels))
        rows, pivots, chosen = [], [], np.zeros(self._width, bool)
        chosen[self.channels] = True
        for part in (MAGNITUDE, ANGLE):
            for group in baseline.neighbours.groups:
                members = group[chosen[group] & seen[part, group]] + part * change.shape[1]
                rows += list(members[1:])
                pivots += list(members[:1]) * (len(members) - 1)
        self._rows, self._pivots = np.array(rows, np.int64), np.array(pivots, np.int64)
        parts, channel = np.divmod(np.stack([self._rows, self._pivots]), self._width)
        self._own = parts * len(self.channels) + np.searchsorted(self.channels, channel)  # among its channels
        self.scatter, self._intervals = np.zeros((len(self), len(self))), len(baseline.increments)
        for history in self.take_history(baseline):
            self.scatter += history.T @ history
        self.unrest = self.take(baseline.unrest.rows)

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, levels: Floats) -> Floats:
        """(..., 2, channels) to (..., len(self))."""
        flat = levels.reshape(*levels.shape[:-2], 2 * self._width)
        return flat[..., self._rows] - flat[..., self._pivots]

    def take_history(self, baseline: Baseline) -> Iterator[Floats]:
        """Its increments (intervals, len(self)), a piece at a time."""
        for piece in pieces(len(baseline.increments), 2 * len(self)):
            yield self.take(baseline.increments[piece]).astype(np.float64)

    def take_phasors(self, changes: Complexes) -> Floats:
        """Complex changes (len(self.channels), ...) to (len(self), ...)."""
        parts, (rows, pivots) = np.concatenate([changes.real, changes.imag]), self._own
        taken: Floats = parts[rows] - parts[pivots]
        return taken

    def independent(self, variance: Floats) -> Floats:
        """The covariance of errors that are independent between channels, with `variance` (2, channels)."""
        flat = variance.ravel()
        shared = (self._pivots[:, None] == self._pivots) * flat[self._pivots]
        return np.asarray(np.diag(flat[self._rows]) + shared)

    def covariance(self, intervals: float, frames: float) -> Floats:
        """Of everyday variation over `intervals`, and noise. Local variance ekes out a short history."""
        unlearned = intervals * len(self) / self._intervals * self._local
        drift = self.scatter * (intervals / self._intervals) + self.unrest.T @ self.unrest
        return drift + self.independent(frames * self._noise + unlearned)


def turned(change: Floats) -> Floats:
    """`change` times j: the same path through the feeder, at another power factor."""
    known = np.nan_to_num(change)
    return np.stack([-known[..., ANGLE, :], known[..., MAGNITUDE, :]], axis=-2)


def phase_shapes(baseline: Baseline, change: Floats) -> Floats:
    """The directions (2 × phases, 2, channels) in which the cause of `change` can go on moving the levels."""
    shapes = []
    for group in baseline.neighbours.groups:
        shape = np.zeros_like(change)
        for part in (MAGNITUDE, ANGLE):
            members = group[~np.isnan(change[part, group])]
            shape[part, members] = change[part, members] - change[part, members[:1]]
        # A channel that missed the change is taken to have moved like its nearest neighbour that didn't.
        for channel in group[np.isnan(change[MAGNITUDE, group])]:
            near = baseline.neighbours.near[channel]
            shape[:, channel] = shape[:, near[np.isnan(change[MAGNITUDE, near]).argmin()]]
        shapes += [shape, turned(shape)]
    return np.array(shapes)


def _telling(baseline: Baseline, change: Floats, count: int) -> Ints:
    """Whole buses: most where `change` is sharpest, and the rest spread over the feeder."""
    neighbours, bus_of = baseline.neighbours, baseline.bus_of
    seen = ~np.isnan(change[MAGNITUDE])
    a, b = neighbours.edges.T
    jump = energy(change[:, a] - change[:, b])
    sharp = neighbours.edges[np.argsort(-jump, kind="stable")[:count]]
    moved = change - change[:, neighbours.roots(np.arange(len(seen)))]
    low = int(energy(moved).argmax())
    high = int((energy(moved - moved[:, [low]]) * (neighbours.group_of == neighbours.group_of[low])).argmax())
    ends = np.append(sharp[:2], [low, high])
    # The learned graph may lack the line, so each end brings the channels that it left most sharply.
    partners = [np.argsort(-energy(change - change[:, [end]]) / neighbours.from_one(end))[:4] for end in ends]
    around = np.concatenate([ends, *partners, neighbours.near[ends, :3].T.ravel(), sharp.ravel()])
    order = np.concatenate(neighbours.groups)
    golden = np.arange(len(order)) * (np.sqrt(5) - 1) / 2 % 1  # any prefix of this order is evenly spread
    chosen = np.zeros(len(seen), bool)
    around = np.append([group[seen[group].argmax()] for group in neighbours.groups], around)  # and the roots
    for wanted, limit in ((around, count * 2 // 3), (order[np.argsort(golden)], count)):
        for channel in wanted[seen[wanted]]:
            if chosen.sum() >= limit:
                break
            chosen |= seen & (bus_of == bus_of[channel])
    return np.flatnonzero(chosen)
