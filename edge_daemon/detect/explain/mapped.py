"""The feeder's response by its file. The errors are wrong impedances, and loads that follow the voltage."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from edge_daemon.detect.explain.changes import Cause, Occasion
from edge_daemon.detect.explain.fit import Fits, Fitter, any_way, both_ways, gram
from edge_daemon.detect.explain.response import FULL_DROP, Response
from edge_daemon.detect.explain.verdict import MOST_CANDIDATES
from edge_daemon.detect.findings import Candidate
from edge_daemon.detect.grid.graph import trunk
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.detect.normal.lens import Lens
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints

LENGTH_ERROR, MAKEUP_ERROR = 0.1, 0.05  # of a recorded impedance: in size, and in each phase's R and X


class Map:
    """What can be worked out once for a network."""

    def __init__(self, network: Network, tree: Tree) -> None:
        self.network, self.tree = network, tree
        self.edges = np.array([(tree.number[b.from_bus], tree.number[b.to_bus]) for b in network.branches])
        self.regulators = np.array([b.kind == "regulator" and b.closed for b in network.branches])
        self.load = FULL_DROP / network.uniform_drop  # the current at each node, with the feeder loaded
        # The grid feeds in at the highest voltage, which may lie above the reference's own transformer.
        top = max(network.buses, key=lambda bus: round(np.log(network.level[bus])))
        self.supply = tree.nodes[tree.number[top] * (network.level[top] > 2)]
        self.in_sight = lru_cache(1)(self._in_sight)

    def response(self, lens: Lens, upstream: float, occasion: Occasion) -> "Mapped":
        return Mapped(self, lens, upstream, occasion)

    def _in_sight(self, measured: frozenset[int]) -> tuple[Ints, Ints]:
        """The branches and buses that are left when each spur with none of these buses is cut back.

        The PMUs can't tell a load on such a spur from one where the spur begins.
        """
        kept = trunk(len(self.tree), self.edges, measured | {0}) & self.network.live.any(axis=1)
        return np.flatnonzero(kept), np.union1d(self.edges[kept], [0])


class Mapped(Response):
    doubt, slack = 2.0, 3 * LENGTH_ERROR
    uneven = 4.0  # a part of the feeder may well have this many times its share of the load, by buses

    def __init__(self, map: Map, lens: Lens, upstream: float, occasion: Occasion) -> None:
        """A switched feeder answers to anything as the normal one does, plus some amount of the `switched`
        branches' own directions, so the network needs no update. `upstream` is how far the supply moved.
        """
        network, tree, switched, self._currents = map.network, map.tree, occasion.switched, occasion.currents
        self.lens, self._map, self._upstream, self._switched = lens, map, upstream, list(switched)
        self._z = z = network.response(lens.channels)
        measured = frozenset(tree.number[bus] for bus in lens.buses)
        self._branches, self._buses = branches, buses = map.in_sight(measured)
        self._whole = map.load * network.size / network.live.shape[1]
        self.sites = [tree.buses[bus] for bus in buses]
        self.loads = both_ways(lens, self._drawn(z[:, tree.nodes[buses]], z[:, map.supply]))
        self.lines = both_ways(lens, network.branch_transfer(z, branches))
        self.ends = np.searchsorted(buses, map.edges[branches])
        self.drops = network.ohms[branches] * self._whole + 1e-30
        normal, looped = ~np.isin(branches, switched), network.looped(switched)[branches]
        closed, exposure = network.closed[branches], network.exposure[branches]
        weights = {
            "loop": exposure * looped,
            "radial": exposure * (closed & normal & ~looped),
            "tie": 1.0 * (~closed & normal),
            "regulator": 1.0 * map.regulators[branches],
        }
        self.shares = {role: each / (each.sum() or 1) for role, each in weights.items()}
        self.shares |= {"longer": 1.0 * closed, "ends": (closed & normal) * 2 / len(network.buses) ** 2}

    def _drawn(self, at_sites: Complexes, at_supply: Complexes) -> Complexes:
        """A response to the whole load, from that to currents that return to the reference."""
        return (at_sites - at_supply.mean(axis=1)[:, None, None] * (at_sites != 0).any(axis=0)) * self._whole  # type: ignore[no-any-return]

    def upstream_errors(self, change: Floats) -> Floats:
        """The source's own unbalance shows across a transformer, and may be as large as the change."""
        network = self._map.network
        source = self._z[:, network.roots] * 1e6 / network.typical_ohm
        # These move every channel nearly alike, so the differences come first, or rounding would swamp them.
        own, above = (gram(both_ways(self.lens, z[:, None])) for z in (source, self._z[:, self._map.supply]))
        square = float(change @ change)
        errors = own * (self._upstream**2 + square / len(self.lens))
        return errors + above * square / (above.trace() + 1e-30) * (self._map.supply[0] not in network.roots)  # type: ignore[no-any-return]

    def errors(self, change: Floats, rough: Fitter | None) -> Floats:
        network, lens, square = self._map.network, self.lens, float(change @ change)
        if not (rough and len(self.lines)):
            smooth = gram(self.loads) + 1e-30 * np.eye(len(lens))
            white = np.eye(len(lens)) / len(lens)
            return square * (LENGTH_ERROR**2 * smooth / smooth.trace() + MAKEUP_ERROR**2 * white)  # type: ignore[no-any-return]
        loads, lines = rough.each(self.loads), rough.each(self.lines)
        site, line = loads.evidence.argmax(), lines.evidence.argmax()
        fed, branch = np.zeros(network.size + 1, complex), int(self._branches[line])
        fed[self._map.tree.nodes[self._buses[site]]] = loads.amounts[site, 0] * self._whole
        in_series = network.currents_of(branch, lines.amounts[line, 0])
        return (self._errors_of(fed, []) + self._errors_of(in_series, [branch])) / 2

    def _errors_of(self, currents: Complexes, open_branches: list[int]) -> Floats:
        network, load = self._map.network, self._map.load
        volts = network.solve(currents)
        drops = network.drops(volts)
        drops[open_branches] = 0
        wrong = network.conductor_transfer(self.lens.channels) * drops[network.live]
        drawn = self._z * ((np.abs(volts) + self._upstream) * load)
        alike = np.stack([volts, volts.conj(), np.full_like(volts, self._upstream)], axis=1) * load
        anyhow = (MAKEUP_ERROR, wrong), (2, drawn), (1, self._z @ alike)
        firsts = np.flatnonzero(np.diff(np.nonzero(network.live)[0], prepend=-1))  # conductors of each branch
        lengths = LENGTH_ERROR**2 * gram(self.lens.take_phasors(np.add.reduceat(wrong, firsts, axis=1)).T)
        products = np.sum([size**2 * (changes @ changes.conj().T) for size, changes in anyhow], axis=0)
        return lengths + any_way(self.lens, products)

    @cached_property
    def _felt(self) -> dict[str, Complexes]:
        """(currents, members, phases) for each kind's amounts."""
        assert self._currents
        loads = self._drawn(
            *map(self._currents.of_loads, (self._map.tree.nodes[self._buses], self._map.supply))
        )
        return {"bus": loads, "line": self._currents.of_lines(self._branches)}

    def also(self, kinds: tuple[str, ...], fits: Fits) -> Floats | float:
        if not (self._currents and set(kinds) <= self._felt.keys()):
            return 0.0
        parts = (self._felt[kind][:, fits.members[:, k]] * fits.amounts[:, k] for k, kind in enumerate(kinds))
        return self._currents.nats(np.sum(list(parts), axis=(0, 3)))

    def ranked(self, nats: Floats, cause: Cause, fits: Fits) -> Floats:
        if not self._currents or cause.means != "mesh" or self._switched or "line" in cause.kinds[1:]:
            return nats / self.doubt
        best = np.argsort(-nats, kind="stable")[: 2 * MOST_CANDIDATES]
        carried = [
            self._currents.carried(self._branches[fits.members[k, 0]], fits.amounts[k, 0]) for k in best
        ]
        added = np.full(len(nats), min(carried))
        added[best] = carried
        return nats / self.doubt + added  # type: ignore[no-any-return]

    def beyond(self, lines: Ints, sites: Ints) -> Bools:
        tree = self._map.tree
        return tree.holds(tree.far_end[self._branches[lines]], self._buses[sites])

    def could_carry(self, lines: Ints, sizes: Floats) -> Floats:
        tree = self._map.tree
        first = tree.far_end[self._branches[lines]]
        return np.minimum(1, self.uneven * (tree.end[first] - first) / len(tree) / sizes)

    def candidate(self, line: int, score: float) -> Candidate:
        branch = self._map.network.branches[self._branches[line]]
        return Candidate(branch.id, branch.from_bus, branch.to_bus, score)

    def cut_off(self, line: int) -> tuple[str, ...]:
        tree = self._map.tree
        first = tree.far_end[self._branches[line]]
        return tuple(bus for bus in self._map.network.buses if first <= tree.number[bus] < tree.end[first])

    def shapes_of(self, branches: Sequence[int]) -> Floats:
        return self.lines[np.equal.outer(self._branches, branches).any(axis=1)].reshape(-1, len(self.lens))

    def branches(self, lines: Ints) -> tuple[int, ...]:
        return tuple(self._branches[lines].tolist())

    def can_both_open(self, first: int, second: int) -> bool:
        return bool(
            self._map.network.looped([*self._switched, self._branches[first]])[self._branches[second]]
        )
