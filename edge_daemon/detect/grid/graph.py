"""Walks on a graph given as an array (edges, 2) of node numbers, or as branches between named buses."""

from collections.abc import Collection, Iterable

import numpy as np

from edge_daemon.detect.feeder import Branch
from edge_daemon.detect.samples import Bools, Ints


def by_bus(branches: Iterable[Branch]) -> dict[str, list[Branch]]:
    at: dict[str, list[Branch]] = {}
    for branch in branches:
        for bus in (branch.from_bus, branch.to_bus):
            at.setdefault(bus, []).append(branch)
    return at


def reach(at: dict[str, list[Branch]], start: str, stops: Collection[str] = ()) -> dict[str, Branch]:
    """Breadth first along closed branches, never to one of `stops`: each other bus, and the branch to it."""
    via, queue = dict[str, Branch](), [start]
    for bus in queue:
        for branch in at.get(bus, ()):
            if branch.closed and (far := branch.other(bus)) not in via and far != start and far not in stops:
                via[far] = branch
                queue.append(far)
    return via


def _adjacent(nodes: int, edges: Ints) -> tuple[list[int], list[int], list[int]]:
    """Node n has the entries `starts[n]` up to `starts[n + 1]` of `others`, and of the edges to those."""
    ends = np.asarray(edges, np.int64).ravel()
    order = np.argsort(ends, kind="stable")
    starts = np.searchsorted(ends[order], np.arange(nodes + 1))
    return starts.tolist(), ends[order ^ 1].tolist(), (order // 2).tolist()


def search(nodes: int, edges: Ints, roots: Iterable[int]) -> tuple[Ints, Ints]:
    """Breadth first from each root not yet reached: each node's root, and the edge to it; else -1."""
    starts, others, edge_of = _adjacent(nodes, edges)
    root_of, via = [-1] * nodes, [-1] * nodes
    for root in roots:
        if root_of[root] >= 0:
            continue
        root_of[root], reached = root, [root]
        for node in reached:
            for entry in range(starts[node], starts[node + 1]):
                if root_of[other := others[entry]] < 0:
                    root_of[other], via[other] = root, edge_of[entry]
                    reached.append(other)
    return np.array(root_of, np.int64), np.array(via, np.int64)


def bridges(nodes: int, edges: Ints) -> Bools:
    """Whether each edge is the only way between its ends (Tarjan's low links)."""
    starts, others, edge_of = _adjacent(nodes, edges)
    found = [False] * len(edges)
    depth, low, via, next_entry = [-1] * nodes, [0] * nodes, [-1] * nodes, starts[:-1]
    for root in range(nodes):
        if depth[root] >= 0:
            continue
        depth[root], stack = 0, [root]
        while stack:
            node = stack[-1]
            if (entry := next_entry[node]) == starts[node + 1]:
                stack.pop()
                if stack:
                    above = stack[-1]
                    low[above] = min(low[above], low[node])
                    found[via[node]] = low[node] > depth[above]
                continue
            next_entry[node] += 1
            if depth[other := others[entry]] < 0:
                depth[other] = low[other] = len(stack)
                via[other] = edge_of[entry]
                stack.append(other)
            elif edge_of[entry] != via[node]:
                low[node] = min(low[node], depth[other])
    return np.array(found, bool)


def trunk(nodes: int, edges: Ints, ends: Collection[int]) -> Bools:
    """Whether each edge is left once every dead end is cut back, short of the nodes `ends`."""
    starts, others, edge_of = _adjacent(nodes, edges)
    kept, degree = [True] * len(edges), np.diff(starts).tolist()
    leaves = [node for node in range(nodes) if degree[node] == 1 and node not in ends]
    for leaf in leaves:
        for entry in range(starts[leaf], starts[leaf + 1]):
            if kept[edge_of[entry]]:
                kept[edge_of[entry]], other = False, others[entry]
                degree[other] -= 1
                if degree[other] == 1 and other not in ends:
                    leaves.append(other)
    return np.array(kept, bool)
