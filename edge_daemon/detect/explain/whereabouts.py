"""Turns a chance for each line or bus into what a crew needs: a stretch, the dead buses, a few places."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from edge_daemon.detect.explain.verdict import MOST_CANDIDATES, shortlist
from edge_daemon.detect.feeder import Branch
from edge_daemon.detect.findings import Candidate, Place, Stretch
from edge_daemon.detect.samples import Bools, Floats

if TYPE_CHECKING:  # they bring in scipy.sparse, which a site without a feeder file can do without
    from edge_daemon.detect.grid.network import Network
    from edge_daemon.detect.grid.tree import Tree

SURE = 0.95
PLACE_M = 300.0  # a crew sees this far along a line


class Listed(NamedTuple):
    """How much an event lists."""

    lines: int = 500  # of a stretch
    as_likely: float = 0.75  # a line with this share of another's chance is not left out where that is in
    places: int = 5  # of a fault
    least_place: float = 0.01  # the chance of any but the first
    compared: int = 400  # the likeliest buses, among which places are sought


LISTED = Listed()


def candidates_of(network: Network, chances: Floats) -> tuple[Candidate, ...]:
    """`chances` has one for each branch."""
    best = np.argsort(-chances, kind="stable")[:MOST_CANDIDATES]
    branches = ((network.branches[k], float(chances[k])) for k in best)
    return shortlist([Candidate(b.id, b.from_bus, b.to_bus, chance) for b, chance in branches])


def device_on(branch: Branch) -> str | None:
    return f"{branch.device.title()} {branch.device_id or branch.id}" if branch.device else None


def stretch_of(network: Network, tree: Tree, chances: Floats) -> Stretch | None:
    """`chances` has one for each branch, and they add up to the number of open lines."""
    if chances.sum() < SURE:
        return None
    order = np.argsort(-chances, kind="stable")
    enough = int(np.searchsorted(chances[order].cumsum(), max(SURE, chances.sum() - (1 - SURE))))
    chosen = order[chances[order] >= LISTED.as_likely * chances[order[min(enough, len(order) - 1)]]][
        : LISTED.lines
    ]
    chosen = chosen[np.lexsort((tree.far_end[chosen], tree.depth_m[tree.far_end[chosen]]))]
    far, branches = tree.far_end[chosen], [network.branches[k] for k in chosen]
    top = tree.common(np.array([tree.number[bus] for b in branches for bus in (b.from_bus, b.to_bus)]))
    above = np.flatnonzero(tree.holds(np.arange(len(tree)), tree.common(far)))[:0:-1]
    devices = (b for k in above if (b := network.branches[tree.branch[k]]).device or b.kind == "switch")
    lengths = [b.length_m for b in branches if b.kind == "line"]
    return Stretch(
        tuple(b.id for b in branches),
        None if None in lengths else float(round(sum(filter(None, lengths)))),
        next((b.device_id or b.id for b in devices), None),
        tree.buses[top],
        tree.buses[far.max()] if tree.holds(far, far.max()).all() else None,
    )


def surely_beyond(network: Network, tree: Tree, chances: Floats, phases: Bools) -> Bools:
    """The buses that have lost `phases`, given the chance that each bus's own branch is open."""
    lost = tree.along(chances) >= SURE
    if not phases.all():
        # A winding between phases makes something of every phase from those that are left.
        mixes = tree.of_branches(np.array([bool(b.shift_deg) for b in network.branches]))
        lost &= tree.along((mixes & lost).astype(np.int64)) == 0
    return lost


def fields_of(network: Network, tree: Tree, chances: Floats, phases: Bools) -> dict[str, Any]:
    """Of a finding, given the chance that each bus's own branch is the one that is open on `phases`."""
    best, by_branch = int(chances.argmax()), np.zeros(len(network.branches))
    by_branch[tree.branch[1:]] = chances[1:]
    lost = surely_beyond(network, tree, chances, phases) & tree.has[:, phases].any(axis=1)
    # A lateral that is not recorded on the open phase may yet be on its own, and live.
    others = (tree.has[lost].any(axis=0) | tree.carries[best]) & ~phases
    return {
        "candidates": candidates_of(network, by_branch),
        "resolution": "line",
        "lost_buses": tuple(tree.buses[k] for k in np.flatnonzero(lost)),
        "live_phases": "".join(np.array(network.phases)[others if lost.any() else ~phases]),
        "device": device_on(network.branches[tree.branch[best]]),
        "stretch": stretch_of(network, tree, by_branch),
    }


def places_of(tree: Tree, chances: Floats) -> tuple[Place, ...]:
    """Each is the bus with the most chance near it, once the earlier places have taken theirs."""
    buses = np.sort(np.argsort(-chances, kind="stable")[: LISTED.compared])
    apart, left, places = tree.distances(buses) / PLACE_M, chances[buses].copy(), list[Place]()
    nearness = np.where(apart <= 1, 1 - apart / 2, 0)
    while len(places) < LISTED.places and left.any():
        best = int((nearness @ left * (left > 0)).argmax())
        score = float(left[apart[best] <= 1].sum())
        if places and score < LISTED.least_place:
            break
        places.append(Place(tree.buses[buses[best]], round(min(score, 0.999), 3)))
        left[apart[best] <= 1] = 0
    return tuple(sorted(places, key=lambda place: -place.score))
