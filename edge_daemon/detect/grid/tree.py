"""The feeder as seen from the substation: what lies above each bus, what beyond it, and how far.

Buses are numbered depth first, so those beyond bus k are k to `end[k]`. Number k also stands for the
branch that feeds bus k. Where there are loops, the way with the fewest branches is the one that counts.
"""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from edge_daemon.detect.feeder import Branch
from edge_daemon.detect.grid.graph import bridges, search
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.samples import Bools, Floats, Ints

OHM_PER_M = 6e-4  # of a usual distribution line, for one whose length the file doesn't give
LONGEST_M = 5000.0  # one with more ohms than that stands for the grid upstream
_Values = TypeVar("_Values", bound=NDArray[Any])


class Tree:
    def __init__(self, network: Network) -> None:
        number = {bus: k for k, bus in enumerate(network.buses)}
        closed = np.flatnonzero(network.closed)
        ends = [(number[b.from_bus], number[b.to_bus]) for b in network.branches if b.closed]
        edges = np.array(ends, np.int64).reshape(-1, 2)
        _, via = search(len(number), edges, [number[network.reference]])
        above = np.append(edges.sum(axis=1), 0)[via] - np.arange(len(number))
        order = _depth_first(np.where(via < 0, -1, above), number[network.reference])
        place = np.empty(len(number), np.int64)
        place[order] = np.arange(len(order))

        self.buses = [network.buses[k] for k in order]
        self.number = {bus: k for k, bus in enumerate(self.buses)}
        self.parent: Ints = np.append(0, place[above[order[1:]]])
        self.branch: Ints = np.append(-1, closed[via[order[1:]]])  # in the network
        self.nodes: Ints = network.bus_nodes[order]
        self.has: Bools = self.nodes < network.size  # (buses, phases)
        self.carries: Bools = network.live[self.branch] & (self.branch >= 0)[:, None]  # (buses, phases)
        end, parents = list(range(1, len(order) + 1)), self.parent.tolist()
        for k in range(len(order) - 1, 0, -1):
            end[parents[k]] = max(end[parents[k]], end[k])
        self.end: Ints = np.array(end)

        alone = bridges(len(number), edges)
        self.radial: Bools = np.append(False, alone[via[order[1:]]])
        self.on_loop = np.zeros(len(order), bool)
        self.on_loop[place[edges[~alone]]] = True
        self.far_end = np.zeros(len(network.branches), np.int64)  # of each branch; the later, on a loop
        self.far_end[closed] = place[edges].max(axis=1)
        self.metres: Floats = np.array(  # of each branch in the network
            [guessed_m(b) if b.length_m is None else b.length_m for b in network.branches]
        )
        self.depth_m = self.along(self.of_branches(self.metres))

    def __len__(self) -> int:
        return len(self.buses)

    def of_branches(self, values: _Values) -> _Values:
        """A value for each bus from that of the branch that feeds it; the substation's is 0."""
        taken = values[self.branch]
        taken[0] = 0
        return taken  # type: ignore[return-value]

    def beyond(self, values: _Values) -> _Values:
        """For each bus, the sum of `values` (buses, ...) at and beyond it."""
        sums = np.concatenate([np.zeros_like(values[:1]), values.cumsum(axis=0)])
        return sums[self.end] - sums[:-1]  # type: ignore[no-any-return]

    def along(self, values: _Values) -> _Values:
        """For each bus, the sum of `values` (buses) on the way from the substation, its own included."""
        changes = np.append(values, 0)
        np.subtract.at(changes, self.end, values)
        return changes.cumsum()[:-1]  # type: ignore[return-value]

    def nearest(self, marked: Bools) -> Ints:
        """For each bus, the nearest marked one at or above it; the substation if there is none."""
        found = np.where(marked, np.arange(len(self)), self.parent)
        while (found[found] != found).any():
            found = found[found]
        return found

    def holds(self, above: Ints | int, below: Ints | int) -> Bools:
        """Whether `below` is at or beyond `above`."""
        return np.asarray((above <= below) & (below < self.end[above]))

    def common(self, buses: Ints) -> int:
        """The farthest bus that is at or above all of `buses`."""
        return int(np.flatnonzero(self.end[: buses.min() + 1] > buses.max())[-1])

    def distances(self, buses: Ints) -> Floats:
        """Metres along the lines (buses, buses) between `buses`, which are in rising order."""
        # Two buses' ways part at the highest parent of any bus numbered after the first, up to the second.
        forks = np.append(self.depth_m[self.parent], np.inf)
        between = np.minimum.reduceat(forks, buses + 1)[:-1]
        later = np.triu(np.ones((len(buses), len(buses)), bool), 1)
        fork_m = np.minimum.accumulate(np.where(later, np.append(np.inf, between), np.inf), axis=1)
        depth_m = self.depth_m[buses]
        metres = np.where(later, depth_m[:, None] + depth_m - 2 * fork_m, 0)
        return metres + metres.T


def guessed_m(branch: Branch) -> float:
    return min(abs(branch.z1_ohm) / OHM_PER_M, LONGEST_M) if branch.kind == "line" else 0.0


def _depth_first(parents: Ints, root: int) -> Ints:
    children: list[list[int]] = [[] for _ in parents]
    for child, parent in enumerate(parents.tolist()):
        if parent >= 0:
            children[parent].append(child)
    order, stack = [], [root]
    while stack:
        order.append(stack.pop())
        stack += reversed(children[order[-1]])
    return np.array(order)
