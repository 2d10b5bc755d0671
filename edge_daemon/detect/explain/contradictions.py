"""Where what was learned contradicts the feeder file."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from edge_daemon.detect.grid.metered import MOST_NAMED
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.levels import MAGNITUDE
from edge_daemon.detect.samples import Floats, Ints

# Learned distance follows impedance only roughly, since loads differ from place to place.
TOLERANCE = 5.0
PAIRS = range(6, 401)  # fewer have no usual distance, and more would take too long


def contradictions(network: Network, baseline: Baseline) -> tuple[str, ...]:
    unmapped = compress(baseline.channels, baseline.known[MAGNITUDE] & ~network.mapped)
    warnings = list(_wrong_switches(network, baseline))
    if strays := [f"{c.bus} {c.phase}" for c in unmapped]:
        more = f" and {len(strays) - MOST_NAMED} more" * (len(strays) > MOST_NAMED)
        named = ", ".join(strays[:MOST_NAMED]) + more
        warnings.insert(0, f"the feeder file has no supply to these measured buses and phases: {named}")
    return tuple(warnings)


def _wrong_switches(network: Network, baseline: Baseline) -> Iterator[str]:
    # Pairs that are neighbours by the measurements, and pairs that are by the file.
    group = max((neighbours := baseline.neighbours).groups, key=len)
    group = group[network.mapped[group]]
    channel = {baseline.channels[k].bus: int(k) for k in group}
    lines = [b for b in network.branches if b.closed and b.from_bus in channel and b.to_bus in channel]
    learned = neighbours.edges[np.isin(neighbours.edges, group).all(axis=1)].tolist()
    pairs = np.array([(channel[b.from_bus], channel[b.to_bus]) for b in lines] + learned, np.int64)
    if len(pairs) not in PAIRS:
        return
    ratio = _ratios(network, group, pairs, neighbours.lengths(*pairs.T))
    for k in np.argsort(-np.abs(np.log(ratio)))[:MOST_NAMED]:
        first, second = (baseline.channels[end].bus for end in pairs[k])
        said = f"buses {first} and {second} move as if"
        if ratio[k] > TOLERANCE and k < len(lines):
            yield f"{said} apart, but the feeder file joins them by {lines[k].id}: is it open?"
        elif ratio[k] < 1 / TOLERANCE and not _nearby(network, first) & _nearby(network, second):
            yield f"{said} joined, but the feeder file has them far apart: is a tie closed?"


def _ratios(network: Network, group: Ints, pairs: Ints, distance: Floats) -> Floats:
    """Each pair's learned `distance`, over the one that the file's impedances would give it."""
    nodes = network.channel_nodes[group]
    weights = (nodes < network.size) / (nodes < network.size).sum(axis=1, keepdims=True)
    z = (network.response(group)[:, nodes] * weights).sum(axis=2)
    a, b = np.argsort(group)[np.searchsorted(np.sort(group), pairs)].T
    ohms = np.abs(z[a, a] + z[b, b] - z[a, b] - z[b, a])
    usual = np.median(distance)  # short distances are mostly noise, so a usual one is added to both sides
    return np.asarray((distance + usual / 2) / (ohms * usual / np.median(ohms) + usual / 2))


def _nearby(network: Network, bus: str) -> set[str]:
    """Those within two lines of it. A bus without load moves with its neighbour, whatever joins them."""
    lines, near = [{b.from_bus, b.to_bus} for b in network.branches if b.closed], {bus}
    for _ in range(2):
        near = near.union(*(ends for ends in lines if ends & near))
    return near
