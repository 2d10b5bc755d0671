"""Which channels are neighbours, learned from how their voltages move together.

Increments have the covariance Z D Zᴴ, where Z is the feeder's impedance matrix and D the loads' variance.
Its square root is therefore roughly Z, and gives a distance that is roughly the impedance between two
buses. Two channels are neighbours when no third is nearer to both: the relative neighbourhood graph,
which unlike a spanning tree keeps most of the lines that close loops.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from edge_daemon.detect.grid.graph import bridges
from edge_daemon.detect.normal.history import pieces
from edge_daemon.detect.normal.work import Work
from edge_daemon.detect.samples import Bools, Floats, Ints

NEAR = 12  # channels kept as each one's surroundings
SEARCHED = 48  # how far down a channel's list of nearest a line may be
MOST_ROWS = 512  # bounds the factorisation at a large site


class Neighbours:
    def __init__(self, channels: int, groups: Sequence[Ints]) -> None:
        """Each group begins with its root. The rest is there once `learn` has ended."""
        self._points = np.zeros((channels, min(MOST_ROWS, max(map(len, groups)))), np.float32)
        self.parent = np.arange(channels)  # in the spanning tree
        self.near = np.repeat(np.arange(channels)[:, None], NEAR, axis=1)  # nearest first; padded with itself
        self.groups = list(groups)  # each from its root outward
        self.group_of = np.full(channels, -1)

    def learn(self, increments: Floats) -> Work[None]:
        """`increments` (rows, parts, channels) have no NaN."""
        links = []
        for number, group in enumerate(self.groups):
            points = yield from _impedance_points(increments, group)
            self._points[group, : points.shape[1]] = points
            self.group_of[group] = number
            distance = yield from self._distances(group)
            order, parent = yield from _spanning_tree(distance)
            self.groups[number], self.parent[group] = group[order], group[parent]
            links += [np.column_stack([group, group[parent]])[1:], *(yield from self._link(group, distance))]
            del distance, points  # before the next group's are made
        self.edges: Ints = np.unique(np.sort(np.concatenate(links), axis=1), axis=0)
        self.edge_lengths = np.empty(len(self.edges))
        for piece in pieces(len(self.edges), self._points.shape[1]):
            yield len(self.edges[piece]) * self._points.shape[1]
            self.edge_lengths[piece] = self.lengths(*self.edges[piece].T)
        to_root = [np.column_stack(np.broadcast_arrays(group[1:], group[0])) for group in self.groups]
        self.pairs: Ints = np.concatenate([self.edges, *to_root]).T.copy()  # (2, pairs) that are watched

    def _distances(self, group: Ints) -> Work[Floats]:
        """Between all of `group`; infinite from a channel to itself."""
        yield len(group) * self._points.shape[1]
        points = self._points[group] - self._points[group[0]].astype(np.float64)
        distance, norms = np.empty((len(group), len(group))), (points * points).sum(axis=1)
        for piece in pieces(len(group), SEARCHED):  # long ones, since each reads all the points
            yield distance[piece].size + points.size
            distance[piece] = _squares(points[piece], points, norms)
        np.fill_diagonal(distance, np.inf)
        return distance

    def _link(self, group: Ints, distance: Floats) -> Work[list[Ints]]:
        """Finds what is `near` each of `group`, and returns the pairs that no third is nearer to."""
        searched, links = min(SEARCHED, len(group) - 1), []
        for piece in pieces(len(group) if searched else 0, searched**2):
            own = distance[piece]
            yield own.size + len(own) * searched**2
            row = np.arange(len(own))[:, None]
            near = np.argpartition(own, searched - 1)[:, :searched]
            near = near[row, np.argsort(own[row, near], kind="stable")]
            self.near[group[piece], : min(NEAR, searched)] = group[near[:, :NEAR]]
            detour = np.maximum(distance[near[:, :, None], near[:, None]], own[row, near][:, None])
            k, rank = np.nonzero(own[row, near] <= detour.min(axis=2))
            links.append(np.column_stack([group[piece][k], group[near[k, rank]]]))
        return links

    def distance(self, these: Ints, those: Ints) -> Floats:
        """(these, those), for channels of one phase."""
        centre = self._points[these[0]].astype(np.float64)
        a, b = self._points[these] - centre, self._points[those] - centre
        return _squares(a, b, (b * b).sum(axis=1))

    def from_one(self, channel: int) -> Floats:
        """Roughly, the distance to every channel of its phase; it copies none of the points."""
        points, own = self._points, self._points[channel]
        squares = np.einsum("kp,kp->k", points, points) - 2 * points @ own + own @ own
        return np.where(
            self.group_of == self.group_of[channel], np.maximum(squares, self.shortest) + 1e-18, np.inf
        )

    def lengths(self, a: Ints, b: Ints) -> Floats:
        """The distance between each of `a` and its partner in `b`."""
        lengths: Floats = ((self._points[a] - self._points[b]).astype(np.float64) ** 2).sum(axis=-1) + 1e-18
        return lengths

    @cached_property
    def shortest(self) -> float:
        """An upper bound on how much of any distance is the devices' noise."""
        return float(self.edge_lengths.min()) if len(self.edges) else 0.0

    def impedances(self, channels: Ints) -> Floats:
        """(channels, channels): the length of the way from the root that each two share; 0 between phases."""
        groups = self.group_of[channels]
        points = self._points[channels] - self._points[self.roots(channels)].astype(np.float64)
        return points @ points.T * np.equal.outer(groups, groups)  # type: ignore[no-any-return]

    def roots(self, channels: Ints) -> Ints:
        return np.array([group[0] for group in self.groups])[self.group_of[channels]]  # type: ignore[no-any-return]

    def detours(self, a: Ints, b: Ints) -> Floats:
        """How much farther the best third channel is than each `a` from its `b`: above 1 for neighbours."""
        thirds, a, b = np.hstack([self.near[a], self.near[b]]), a[:, None], b[:, None]
        farther = np.maximum(self.lengths(thirds, a), self.lengths(thirds, b)) / self.lengths(a, b)
        return np.where((thirds == a) | (thirds == b), 2, farther).min(axis=1)  # type: ignore[no-any-return]

    def holds(self, tops: Ints, channels: Ints) -> Bools:
        """Whether each of `channels` is at or beyond its partner in `tops`, in the spanning tree."""
        first, count = self._tour
        return (first[tops] <= first[channels]) & (first[channels] < first[tops] + count[tops])

    @cached_property
    def _tour(self) -> tuple[Ints, Ints]:
        """Each channel's number on a walk round the trees, and how many lie at or beyond it."""
        order, parent = np.concatenate(self.groups).tolist(), self.parent.tolist()
        count, first, free, total = [1] * len(parent), [-1] * len(parent), [0] * len(parent), 0
        for k in reversed(order):
            count[parent[k]] += count[k] * (parent[k] != k)
        for k in order:
            if parent[k] == k:
                first[k], total = total, total + count[k]
            else:
                first[k], free[parent[k]] = free[parent[k]], free[parent[k]] + count[k]
            free[k] = first[k] + 1
        return np.array(first), np.array(count)

    @cached_property
    def bridges(self) -> set[frozenset[int]]:
        """The pairs that are the only way between their ends."""
        return set(map(frozenset, self.edges[bridges(len(self.parent), self.edges)].tolist()))


def _squares(a: Floats, b: Floats, b_norms: Floats) -> Floats:
    """The squared distances (a, b) between points."""
    squares: Floats = a @ b.T
    squares *= -2
    squares += (a * a).sum(axis=1)[:, None]
    squares += b_norms
    return np.maximum(squares, 1e-18, out=squares)


def _impedance_points(increments: Floats, group: Ints) -> Work[Floats]:
    """Points (group, ≤ MOST_ROWS) whose Gram matrix is the square root of the group's covariance."""
    yield increments.size
    rows = increments[:, :, group].reshape(-1, len(group))
    few = len(group) <= min(len(rows), MOST_ROWS)
    rows = rows if few else rows[-MOST_ROWS:]
    rows = (rows - rows.mean(axis=1, keepdims=True, dtype=np.float64)) / np.sqrt(len(rows))
    gram = rows.T @ rows if few else rows @ rows.T
    yield len(gram) ** 3
    values, vectors = np.linalg.eigh(gram)
    if few:
        return np.asarray(vectors * np.maximum(values, 0) ** 0.25)
    yield rows.size * len(gram)
    return np.asarray(rows.T @ vectors * np.maximum(values, values[-1] * 1e-14 + 1e-30) ** -0.25)


def _spanning_tree(distance: Floats) -> Work[tuple[Ints, Ints]]:
    """Prim's order from node 0, and each node's parent."""
    count = len(distance)
    order, parent = np.zeros(count, np.int64), np.zeros(count, np.int64)
    reach, outside = distance[0].copy(), np.arange(count) > 0
    for position in range(1, count):
        yield count
        order[position] = joined = int(np.where(outside, reach, np.inf).argmin())
        outside[joined] = False
        nearer = outside & (distance[joined] < reach)
        reach[nearer], parent[nearer] = distance[joined, nearer], joined
    return order, parent
