"""Which line joined a set of dead or islanded channels to the rest."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from edge_daemon.detect.explain.learned import resolution
from edge_daemon.detect.explain.verdict import MOST_CANDIDATES, shortlist
from edge_daemon.detect.findings import Candidate, Resolution, Stretch
from edge_daemon.detect.grid.graph import search
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.levels import MAGNITUDE
from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Bools, Floats

if TYPE_CHECKING:
    from edge_daemon.detect.grid.network import Network

NEARNESS_WEIGHT = 12.0  # nats for each unit of log distance, which is learned to about 10%
SECOND_CUT = 0.4  # the chance that a second lost piece is a second line, and not a slip in the learned graph


@dataclass(frozen=True)
class Cut:
    candidates: tuple[Candidate, ...]
    resolution: Resolution
    lost_buses: tuple[str, ...]
    branches: tuple[int, ...] = ()  # the likeliest in the feeder file, one for each line
    chances: Floats | None = field(default=None, compare=False)  # that each branch in the file is open
    stretch: Stretch | None = None
    phases: str | None = None
    live_phases: str = ""

    @property
    def fields(self) -> dict[str, Any]:
        """As a finding has them."""
        names = ("candidates", "resolution", "lost_buses", "stretch", "phases", "live_phases")
        return {name: getattr(self, name) for name in names}


def buses_of(baseline: Baseline, channels: Bools) -> tuple[str, ...]:
    return tuple(baseline.buses[bus] for bus in np.unique(baseline.bus_of[channels]))


def phases_of(
    baseline: Baseline, lost: Bools, live: Bools, recorded: set[str] | None
) -> tuple[str | None, str]:
    """The open phases and the live ones. None if a phase that the `lost` buses may have is not measured.

    `recorded` are those buses' phases in the feeder file.
    """
    there = np.isin(baseline.bus_of, baseline.bus_of[lost])
    gone, left = ({baseline.channels[k].phase for k in np.flatnonzero(each)} for each in (lost, live & there))
    if recorded is None:  # a site that measures all three phases anywhere measures every one that is there
        measured = {baseline.channels[k].phase for k in np.flatnonzero(there & baseline.known[MAGNITUDE])}
        recorded = measured if {c.phase for c in baseline.channels} >= set("ABC") else set("ABC")
    if POSITIVE_SEQUENCE in gone or gone & left or recorded - gone - left:
        return None, ""
    return "".join(sorted(gone)), "".join(sorted(left - {POSITIVE_SEQUENCE}))


def cut_in_network(network: "Network", lost: Bools, live: Bools, switched: Collection[int]) -> Cut | None:
    """None if the file has no way to lose these channels and keep the `live` ones."""
    edges, branch_of, was_fed, _, _ = network.topology(switched)
    dark, lit = np.zeros((2, network.size + 1), bool)
    dark[network.channel_nodes[lost]], lit[network.channel_nodes[live]] = True, True
    dark, lit = dark[:-1], lit[:-1]
    spared = np.flatnonzero(~dark[edges].any(axis=1))
    root_of, via = search(network.size, edges[spared], [root for root in network.roots if not dark[root]])
    fed = root_of >= 0
    if not dark.any() or (lit & was_fed & ~fed).any():
        return None

    supplied = np.zeros(network.size, bool)  # on the way to a live channel
    supplied[network.roots] = True

    def climb(node: int) -> list[tuple[int, int]]:
        """The nodes and the conductors above them, from `node` up to one that is known to be supplied."""
        path = []
        while not supplied[node]:
            path.append((node, int(spared[via[node]])))
            node = int(edges[path[-1][1]].sum()) - node
        return path

    for node in np.flatnonzero(lit & fed).tolist():
        supplied[[below for below, _ in climb(node)]] = True
    # Each way into the dark has been cut somewhere below the last supplied node; ways that join, above that.
    chains: dict[int, list[int]] = {}
    for edge in np.flatnonzero(dark[edges].any(axis=1) & fed[edges].any(axis=1)).tolist():
        chain = [int(branch_of[e]) for e in (edge, *(e for _, e in climb(edges[edge][fed[edges[edge]]][0])))]
        chains[chain[-1]] = [branch for branch in chains.get(chain[-1], chain) if branch in chain]
    cuts = _distinct(chains.values())
    lowest = [cut[0] for cut in cuts]  # whatever lies beyond these is lost for certain
    whole = edges[~np.isin(branch_of, lowest) | supplied[edges].all(axis=1)]
    beyond = search(network.size, whole, network.roots)[0] < 0
    return _cut(network, cuts, was_fed & (dark | (beyond & ~fed)))


def _distinct(chains: Iterable[list[int]]) -> list[list[int]]:
    """A line that lost several phases is found on each, and perhaps more closely on one."""
    cuts: list[list[int]] = []
    for chain in sorted(chains, key=len):
        if not any(set(cut) & set(chain) for cut in cuts):
            cuts.append(chain)
    return cuts


def _cut(network: "Network", cuts: list[list[int]], lost_nodes: Bools) -> Cut:
    """One branch of each of `cuts` is open."""
    chances, gone = np.zeros(len(network.branches)), {network.nodes[k][0] for k in np.flatnonzero(lost_nodes)}
    for cut in cuts:
        chances[cut] = network.exposure[cut] / network.exposure[cut].sum()
    branches = ((network.branches[k], float(chances[k])) for cut in cuts for k in cut)
    candidates = shortlist([Candidate(b.id, b.from_bus, b.to_bus, chance) for b, chance in branches])
    lost_buses = tuple(bus for bus in network.buses if bus in gone)
    return Cut(candidates, "line", lost_buses, tuple(cut[0] for cut in cuts), chances)


def cut_as_learned(baseline: Baseline, lost: Bools, live: Bools) -> Cut:
    """The nearest pair across the cut, for each piece of the learned graph that was lost."""
    neighbours, bus_of, grid = baseline.neighbours, baseline.bus_of, baseline.channel_grid
    inner = neighbours.edges[lost[neighbours.edges].all(axis=1)]
    piece_of, _ = search(len(baseline.buses), bus_of[inner], bus_of[lost].tolist())
    lost_grid, live_grid = np.append(lost, False)[grid], np.append(live, False)[grid]
    pieces, sizes = np.unique(piece_of[bus_of[lost]], return_counts=True)
    candidates: list[Candidate] = []
    for piece in pieces[np.argsort(-sizes, kind="stable")]:
        inside = np.flatnonzero(piece_of == piece)
        phases = lost_grid[inside].any(axis=0)
        # The line carried every phase that was lost, so both of its ends have them all.
        these, those = (
            inside[lost_grid[inside][:, phases].all(axis=1)],
            np.flatnonzero(live_grid[:, phases].all(axis=1)),
        )
        if not len(these) or not len(those):
            continue
        lengths = [
            np.log(neighbours.distance(grid[those, p], grid[these, p])) for p in np.flatnonzero(phases)
        ]
        nats = -NEARNESS_WEIGHT * np.sum(lengths, axis=0) / np.sqrt(len(lengths))
        scores = np.exp(nats - np.logaddexp.reduce(nats, axis=None)) * (SECOND_CUT if candidates else 1)
        best = np.unravel_index(np.argsort(-nats, axis=None)[:MOST_CANDIDATES], nats.shape)
        candidates += [
            Candidate(None, baseline.buses[those[i]], baseline.buses[these[j]], float(scores[i, j]))
            for i, j in zip(*best, strict=True)
        ]
    return Cut(shortlist(candidates), resolution(baseline), buses_of(baseline, lost))
