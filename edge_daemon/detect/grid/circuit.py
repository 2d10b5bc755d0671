"""How the PMUs' voltages and currents answer to a current drawn anywhere on the feeder.

Voltages are per unit, and a current is the conjugate of the kVA that it carries at 1 per unit. Both are
free of the phases' rotation, as in `Network`. A reading is a vector: voltages first, then currents.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from edge_daemon.detect.grid.facts import MOST_CURRENTS
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.detect.samples import Bools, Channel, Complexes, CurrentChannel, Floats, Ints


def lines_of(network: Network, current: CurrentChannel) -> list[int]:
    """The closed branches whose current this channel measures."""
    ends = {current.bus, current.toward}
    lines = ((k, b) for k, b in enumerate(network.branches) if b.from_bus in ends and b.to_bus in ends)
    return [k for k, b in lines if b.closed and current.phase in b.phases]


class Circuit:
    def __init__(
        self,
        network: Network,
        tree: Tree,
        channels: Sequence[Channel],
        normal_volts: Floats,
        currents: Sequence[CurrentChannel],
    ) -> None:
        """Each current has a line in the network, and a voltage of its own bus and phase among `channels`."""
        self.network, self.tree, self.count = network, tree, len(channels)
        both: list[Channel | CurrentChannel] = [*channels, *currents]
        column = {phase: k for k, phase in enumerate(network.phases)}
        self.bus: Ints = np.array([tree.number.get(c.bus, -1) for c in both])
        self.phase: Ints = np.array([column.get(c.phase, -1) for c in both])
        self.mapped: Bools = (self.bus >= 0) & (self.phase >= 0) & tree.has[self.bus, self.phase]
        self.mapped[: self.count] &= normal_volts > 0
        self.own: Ints = np.array([channels.index(Channel(c.bus, c.phase)) for c in currents])
        self._lines = [lines_of(network, current) for current in currents]
        self.metered: Ints = tree.far_end[[lines[0] for lines in self._lines]]  # each current's branch

        volts = np.flatnonzero(self.mapped[: self.count])
        levels = np.array([network.level.get(c.bus, np.nan) for c in channels])
        top = volts[tree.depth_m[self.bus[volts]].argmin()]
        self.top: Ints = volts[self.bus[volts] == self.bus[top]]  # the voltages nearest the substation
        self.base_volts = float(np.mean(normal_volts[self.top] / levels[self.top]))
        self.nominal: Floats = normal_volts / levels / self.base_volts  # as learned; taps show in it
        self.drop = 1e3 / self.base_volts**2  # per unit, for 1 kVA through 1 ohm

        spread = volts[:: -(-len(volts) // (2 * MOST_CURRENTS))]  # one beside each current, and one farther
        self.rows: Ints = np.union1d(np.r_[spread, self.top, self.own], np.arange(self.count, len(both)))
        self.is_current: Bools = self.rows >= self.count
        self._response = np.array([network.response_of(self._weights(row, both[row])) for row in self.rows])
        # (rows, phases), for a unit rise of the substation's voltage
        self.follows = np.zeros((len(self.rows), len(network.phases)), complex)
        self.follows[:, tree.has[0]] = self._response[:, network.roots] * 1e6 / network.typical_ohm
        self.follows[self.is_current] = 0

        # A phase that a bus is not recorded to have leaves the last bus that is.
        self.nodes: Ints = np.stack(
            [tree.nodes[tree.nearest(has), phase] for phase, has in enumerate(tree.has.T)], axis=1
        )
        watched = tree.on_loop.astype(np.int64)
        watched[np.r_[self.bus[self.mapped], self.metered]] = 1
        self.watched: Bools = tree.beyond(watched) > 0
        # The PMUs can't tell a current on a lateral from one drawn where the lateral begins.
        self.hosts, self.host_of = np.unique(tree.nearest(self.watched), return_inverse=True)
        self.at_hosts = self.seen(self.nodes[self.hosts])[self.is_current]  # (currents, hosts, phases)

    def seen(self, nodes: Ints) -> Complexes:
        """(rows, *nodes.shape): each row's change for a unit current drawn at each of `nodes`."""
        scale = np.where(self.is_current, -1, -self.drop).reshape(-1, *[1] * nodes.ndim)
        return self._response[:, nodes] * scale  # type: ignore[no-any-return]

    @cached_property
    def through(self) -> Complexes:
        """(currents, nodes): each current's change for a unit drawn at each of `tree.nodes[tree.has]`."""
        return np.ascontiguousarray(-self._response[self.is_current][:, self.tree.nodes[self.tree.has]])

    def felt(self, drawn: Complexes) -> Complexes:
        """Each row's change for the currents (size + 1) drawn at the nodes."""
        return self._response @ drawn * np.where(self.is_current, -1, -self.drop)

    def moved(self, drawn: Complexes) -> Complexes:
        """Each node's change in voltage for the currents (size + 1) drawn at the nodes."""
        return -self.drop * self.network.solve(drawn)

    def in_series(self, branches: Ints) -> Complexes:
        """(rows, branches, phases): each row's change for a unit voltage in series with each branch."""
        change = self.network.branch_transfer(self._response, branches)
        for row, lines in zip(np.flatnonzero(self.is_current), self._lines, strict=True):
            channel = self.rows[row]
            for k in np.flatnonzero(np.isin(branches, lines)):
                leaving = self._leaving(branches[k], self.tree.buses[self.bus[channel]])
                change[row, k] += leaving[self.phase[channel]]
        return change / np.where(self.is_current, self.drop, 1)[:, None, None]

    @cached_property
    def added_ohm(self) -> Complexes:
        """(buses, phases, phases): how far each bus's impedance to the substation exceeds its parent's."""
        tree, ohms = self.tree, self.tree.of_branches(self.network.impedance)
        own = np.einsum("kpp->k", ohms) / np.maximum(tree.carries.sum(axis=1), 1)
        ohms += np.eye(ohms.shape[1]) * (own[:, None] * ~tree.carries)[:, :, None]
        looped = np.flatnonzero(~tree.radial)[1:]
        whole = {k: self._thevenin_ohm(k) for k in np.union1d(looped, tree.parent[looped])}
        for k in looped:
            ohms[k] = whole[k] - whole[tree.parent[k]]
        return ohms

    def _thevenin_ohm(self, bus: int) -> Complexes:
        units = self.nodes[bus][:, None] == np.arange(self.network.size + 1)
        return np.array([self.network.solve(unit.astype(complex))[self.nodes[bus]] for unit in units]).T

    def _leaving(self, branch: int, bus: str) -> Complexes:
        """(phases, phases): the currents that leave `bus` along `branch`, for the voltage across it."""
        network = self.network
        if network.branches[branch].from_bus == bus:
            return network.transfer[branch].conj().T @ network.admittance[branch]  # type: ignore[no-any-return]
        return -network.admittance[branch]  # type: ignore[no-any-return]

    def _weights(self, row: int, channel: Channel | CurrentChannel) -> Complexes:
        """What a channel reads, as a sum over the nodes' voltages."""
        network, weights = self.network, np.zeros(self.network.size + 1, complex)
        if row < self.count:
            weights[self.tree.nodes[self.bus[row], self.phase[row]]] = 1
            return weights
        for branch in self._lines[row - self.count]:
            leaving = self._leaving(branch, channel.bus)[self.phase[row]]
            weights[network.ends[branch, 0]] += leaving @ network.transfer[branch]
            weights[network.ends[branch, 1]] -= leaving
        return weights
