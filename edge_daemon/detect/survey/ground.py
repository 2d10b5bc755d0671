"""The feeder as the detector reads its file, and the parts into which a set of PMUs divides it.

Arrays are in the tree's order, where a bus also stands for the branch that feeds it.
"""

from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.openings import Openings
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.circuit import Circuit
from edge_daemon.detect.grid.loading import Records
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.detect.samples import Bools, Channel, CurrentChannel, Floats, Ints


class Loads(NamedTuple):
    """Customers switch independently, so a loss that stands out grows as the root of its section's load."""

    usual_kw: float = 4000.0  # of a distribution feeder, for a file that records none
    faint_kw: float = 3.0  # the loss on one phase that stands out at times, in a section of that load
    clear_kw: float = 6.0  # and nearly always
    light: float = 0.5  # of the recorded load, which is usually the peak: a promise must hold at night too
    # With no PMU beyond it, a break must drop this many of the largest one-phase customers, who switch
    # a hundred thousand times as often as wires break.
    customers: float = 4.0


LOADS = Loads()


class Ground:
    """What holds wherever the PMUs are."""

    def __init__(self, feeder: Feeder, reference: str) -> None:
        network = Network(feeder, reference, [Channel(reference, "A")])
        self.tree = tree = Tree(network)
        self.phases, self._branches = network.phases, network.branches
        # Neither the devices nor the records depend on the instruments, so any one will do.
        phase = self.line(1).phases[0]
        current = CurrentChannel(reference, phase, tree.buses[1])
        circuit = Circuit(network, tree, [Channel(reference, phase)], np.ones(1), [current])
        openings, records = Openings(circuit), Records(circuit, feeder.shunts, 0.0)
        if not records.known:
            records = Records(circuit, feeder.shunts, LOADS.usual_kw / len(self.phases))
        self.records, self.recloser = records, openings.recloser
        self.kw: Floats = records.loads.real.clip(0)  # (buses, phases)
        self.kw_beyond: Floats = tree.beyond(self.kw).clip(0)
        # A side of the substation with no load on it is where the power comes from.
        side = tree.nearest(tree.parent == 0)
        self.supply: Bools = self.kw_beyond[side].sum(axis=1) < 1e-9 * self.kw[1:].sum()
        self.device: Bools = (openings.fuse | openings.recloser) & ~self.supply
        self.device_of: Ints = tree.nearest(self.device)

        kinds = tree.of_branches(np.array([b.kind for b in network.branches], object))
        self.is_line: Bools = kinds == "line"
        self.is_transformer: Bools = kinds == "transformer"
        self.metres: Floats = tree.of_branches(tree.metres) * (self.is_line & ~self.supply)
        counted = ~self.supply[tree.far_end] & [b.kind == "line" for b in network.branches]
        ids = [b.id for b in network.branches]
        self.far_end: dict[str, int] = dict(zip(ids, tree.far_end.tolist(), strict=True))
        self.metres_of: dict[str, float] = dict(zip(ids, (tree.metres * counted).tolist(), strict=True))
        # Each line's share of all faults and breaks: half by length, and half by number.
        self.exposure: Floats = (_shares(self.metres) + _shares(1.0 * (self.metres > 0))) / 2
        own = np.einsum("kpp->k", tree.of_branches(network.impedance)).imag.clip(0)
        self.span_ohm: Floats = own / np.maximum(tree.carries.sum(axis=1), 1)  # reactance, phase to earth
        self.ohm: Floats = tree.along(self.span_ohm)

    def line(self, bus: int) -> Branch:
        return self._branches[int(self.tree.branch[bus])]

    def marks(self, buses: frozenset[int]) -> Bools:
        marked = np.zeros(len(self.tree), bool)
        marked[list(buses)] = True
        return marked


class Sites(NamedTuple):
    """Numbered as in the tree."""

    pmus: frozenset[int]
    metered: frozenset[int]  # the radial branches whose currents are measured

    def adding(self, pmu: int) -> "Sites":
        return Sites(self.pmus | {pmu}, self.metered)

    def metering(self, branch: int) -> "Sites":
        return Sites(self.pmus, self.metered | {branch})


class Watch:
    """How `sites` divide the feeder."""

    def __init__(self, ground: Ground, sites: Sites) -> None:
        tree, pmu, metered = ground.tree, ground.marks(sites.pmus), ground.marks(sites.metered)
        self.section: Ints = tree.nearest(metered)  # named by its first branch; 0 is behind no current
        self.behind: Bools = self.section > 0
        kw = np.bincount(self.section, ground.kw.sum(axis=1), len(tree))
        self.section_kw: Floats = kw[self.section].astype(float)
        self.pmu_above: Ints = tree.nearest(pmu)

        # (buses, phases): the same number for the branches that darken the same PMUs, and 0 for none.
        reads = (pmu[:, None] & tree.has).astype(np.int64)
        count, earlier = tree.beyond(reads), reads.cumsum(axis=0) - reads
        self.darkens: Ints = np.where(tree.carries & (count > 0), earlier * len(tree) + count, 0)
        # The PMUs can't tell a current on a lateral from one drawn where the lateral begins.
        self.host: Ints = tree.nearest(count.any(axis=1) | (tree.beyond(metered.astype(np.int64)) > 0))


def _shares(values: Floats) -> Floats:
    return values / (values.sum() or 1.0)
