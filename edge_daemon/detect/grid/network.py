"""The feeder file as a linear circuit: how a current at a bus, or a voltage in a branch, moves each channel.

Voltages are in per unit of each node's unloaded phasor, so phase rotation, turns ratios and the
transformers' positive-sequence shifts are all taken out. Ohms are referred to the reference's level.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csc_array
from scipy.sparse.linalg import splu

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.facts import ROTATION
from edge_daemon.detect.grid.graph import bridges, by_bus, reach, search
from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Bools, Channel, Complexes, Ints

ZERO_SEQUENCE_RATIO = 3.0  # typical of overhead lines, for a file that gives none
BRANCHES_AT_A_TIME = 512  # keeps the working space of a large feeder to a megabyte or two


class Topology(NamedTuple):
    edges: Ints  # (conductors, 2) nodes
    branch_of: Ints
    fed: Bools  # (nodes) joined to the reference
    via: Ints  # (nodes) the conductor on the way to the reference
    radial: Bools  # (conductors) with no way round


class Network:
    def __init__(
        self, feeder: Feeder, reference: str, channels: Sequence[Channel], *, reverse: bool = False
    ) -> None:
        """Keeps the part of `feeder` that is joined to `reference`. With `reverse`, C lags A and B lags C."""
        self.reference, self.level = reference, (level := {reference: 1.0})  # each bus's unloaded voltage
        for bus, branch in reach(by_bus(feeder.branches), reference).items():
            level[bus] = level[branch.other(bus)] * branch.gain(bus)
        self.branches = [b for b in feeder.branches if b.from_bus in level and b.to_bus in level]
        self.buses = [bus for bus in feeder.buses if bus in level]
        self.closed = np.array([b.closed for b in self.branches])
        self.phases = [p for p in "ABC" if any(p in b.phases for b in self.branches)]
        columns = ["ABC".index(p) for p in self.phases]
        self.rotation: Complexes = (ROTATION.conj() if reverse else ROTATION)[columns]
        self._number_nodes(channels)
        self._weigh_branches(columns, reverse)
        self._factors = splu(self._matrix(), relax=1, panel_size=1)  # a near tree has no dense blocks
        self.uniform_drop = float(np.abs(self.solve(np.ones(self.size + 1, complex))).max())  # for 1 A a node
        self._topology: tuple[frozenset[int], Topology] | None = None
        self._seen: tuple[bytes, Complexes] = b"", np.empty((0, 0), complex)
        self._transfer: tuple[bytes, Complexes] = self._seen
        edges, branch_of = self.conductors(())
        radial = bridges(self.size, edges)
        self._looped = self._all_of(branch_of, ~radial)  # in the normal state, as is the next
        self._spurs = self._all_of(branch_of, radial)

    def _number_nodes(self, channels: Sequence[Channel]) -> None:
        nodes = dict.fromkeys(
            (bus, p) for b in self.branches if b.closed for bus in (b.from_bus, b.to_bus) for p in b.phases
        )
        self.nodes, self.size = list(nodes), len(nodes)
        number = {node: k for k, node in enumerate(nodes)}

        def at(bus: str, present: str = "ABC") -> list[int]:
            """Node numbers by phase; `size`, one past the last, stands for a phase that isn't there."""
            return [number.get((bus, p), self.size) if p in present else self.size for p in self.phases]

        self.bus_nodes = np.array([at(bus) for bus in self.buses])
        self.ends = np.array([[at(b.from_bus, b.phases), at(b.to_bus, b.phases)] for b in self.branches])
        self.live: Bools = np.asarray((self.ends < self.size).all(axis=1))  # (branches, phases)
        self.roots = [node for node in at(self.reference) if node < self.size]
        wanted = [(bus, "ABC" if phase == POSITIVE_SEQUENCE else phase) for bus, phase in channels]
        self.channel_nodes = np.array([at(*each) for each in wanted])
        self.mapped: Bools = np.asarray((self.channel_nodes < self.size).any(axis=1))

    def _weigh_branches(self, phases: list[int], reverse: bool) -> None:
        rows, columns = np.ix_(phases, phases)
        squares = np.array([self.level[b.to_bus] ** 2 for b in self.branches])
        self.ohms = ohms = np.abs([b.z1_ohm for b in self.branches]) / squares
        self.typical_ohm = float(np.median(ohms[ohms > 0])) if ohms.any() else 1.0
        # How likely each is to open. Longer lines fail more, but switches and short lines are also operated.
        regulators = [b.kind == "regulator" for b in self.branches]
        self.exposure = np.where(regulators, 0.1, np.clip(np.sqrt(ohms / self.typical_ohm), 0.6, 1.5))
        both = self.live[:, :, None] & self.live[:, None, :]
        impedance = _impedances(self.branches)[:, rows, columns] / squares[:, None, None] * both
        impedance += np.eye(len(phases)) * np.where(self.live, 1e-4 * self.typical_ohm, 1)[:, :, None]
        transfer = _transfers(self.branches)[:, rows, columns] * both
        if reverse:
            impedance, transfer = impedance.transpose(0, 2, 1), transfer.transpose(0, 2, 1)
        self.impedance: Complexes = impedance * both
        self.admittance: Complexes = np.linalg.inv(impedance) * both
        self.transfer: Complexes = transfer

    def response(self, channels: Ints) -> Complexes:
        """Z (channels, size + 1): each channel's change for a unit current into each node."""
        if self._seen[0] != channels.tobytes():
            nodes = self.channel_nodes[channels]
            picks = np.zeros((self.size + 1, len(channels)), complex)
            picks[nodes, np.arange(len(channels))[:, None]] = 1 / (nodes < self.size).sum(axis=1)[:, None]
            picks[:-1] = self._factors.solve(picks[:-1], trans="T")  # type: ignore[call-overload]
            picks[-1] = 0
            self._seen = channels.tobytes(), picks.T.copy()
        return self._seen[1]

    def response_of(self, weights: Complexes) -> Complexes:
        """The change (size + 1) in Σ weights × voltage, for a unit current into each node."""
        return np.append(self._factors.solve(weights[:-1], trans="T"), 0)  # type: ignore[call-overload]

    def branch_transfer(self, response: Complexes, which: Ints | slice = slice(None)) -> Complexes:
        """(channels, branches, phases): the change for a unit voltage in series with each branch.

        Current stops leaving one end, and stops arriving at the other. Opening a branch is such a voltage,
        and so is a regulator's tap; closing an open one is its opposite.
        """
        admittance, ends = self.admittance[which], self.ends[which]
        sent = -self.transfer[which].conj().transpose(0, 2, 1) @ admittance
        start, end = (response[:, ends[:, side]].transpose(1, 0, 2) for side in (0, 1))
        return np.asarray(start @ sent + end @ admittance).transpose(1, 0, 2)

    def conductor_transfer(self, channels: Ints) -> Complexes:
        """`branch_transfer` of `response(channels)`, for the `live` phases alone: (channels, those)."""
        if self._transfer[0] != channels.tobytes():
            response, starts = self.response(channels), range(0, len(self.branches), BRANCHES_AT_A_TIME)
            parts = (slice(start, start + BRANCHES_AT_A_TIME) for start in starts)
            transfer = np.hstack([self.branch_transfer(response, part)[:, self.live[part]] for part in parts])
            self._transfer = channels.tobytes(), np.ascontiguousarray(transfer)
        return self._transfer[1]

    def solve(self, currents: Complexes) -> Complexes:
        """Node voltages (size + 1) for `currents` (size + 1) into the nodes."""
        return np.append(self._factors.solve(currents[:-1]), 0)

    def currents_of(self, branch: int, volts: Complexes) -> Complexes:
        """The node currents (size + 1) that stand for `volts` (phases) in series with `branch`."""
        currents, through = np.zeros(self.size + 1, complex), self.admittance[branch] @ volts
        currents[self.ends[branch, 0]] -= self.transfer[branch].conj().T @ through
        currents[self.ends[branch, 1]] += through
        return currents

    def drops(self, volts: Complexes) -> Complexes:
        """The voltage (branches, phases) across each closed branch."""
        across = (self.transfer @ volts[self.ends[:, 0], None])[..., 0] - volts[self.ends[:, 1]]
        return np.asarray(across * self.live * self.closed[:, None])

    def conductors(self, switched: Collection[int]) -> tuple[Ints, Ints]:
        """Each conducting phase's two nodes and its branch, with the branches `switched` from normal."""
        conducting = self.closed ^ np.isin(np.arange(len(self.branches)), list(switched))
        branch, phase = np.nonzero(self.live & conducting[:, None])
        return self.ends[branch, :, phase], branch

    def topology(self, switched: Collection[int]) -> Topology:
        """The latest is kept, since it is asked for again and again."""
        if self._topology is None or self._topology[0] != frozenset(switched):
            edges, branch_of = self.conductors(switched)
            root_of, via = search(self.size, edges, self.roots)
            found = Topology(edges, branch_of, root_of >= 0, via, bridges(self.size, edges))
            self._topology = frozenset(switched), found
        return self._topology[1]

    def looped(self, switched: Collection[int]) -> Bools:
        """Whether each branch could open with every bus still supplied."""
        if self._spurs[list(switched)].all():  # they were on no loop, so they break none
            return self._looped.copy()
        _, branch, _, _, radial = self.topology(switched)
        return self._all_of(branch, ~radial)

    def _all_of(self, branch_of: Ints, marked: Bools) -> Bools:
        """Whether each branch has conductors, and all of them are `marked`."""
        found = np.zeros(len(self.branches), bool)
        found[branch_of] = True
        found[branch_of[~marked]] = False
        return found

    def _matrix(self) -> "csc_array[np.complex128]":
        across = np.concatenate([self.transfer, -np.eye(self.live.shape[1]) * self.live[:, :, None]], axis=2)
        blocks = (across.conj().transpose(0, 2, 1) @ self.admittance @ across)[self.closed]
        nodes = self.ends.reshape(len(self.branches), -1)[self.closed]
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        real = (rows < self.size) & (columns < self.size)
        # The reference is held stiffly; a leak elsewhere keeps a stray phase from making Y singular.
        shunt = np.full(self.size, 1e-9 / self.typical_ohm, complex)
        shunt[self.roots] = 1e6 / self.typical_ohm
        diagonal = np.arange(self.size)
        values = np.concatenate([blocks[real], shunt])
        places = np.concatenate([rows[real], diagonal]), np.concatenate([columns[real], diagonal])
        return coo_array((values, places), shape=(self.size, self.size)).tocsc()


def _by_sequence(positive: ArrayLike, negative: ArrayLike, zero: ArrayLike) -> Complexes:
    """(..., 3, 3) with these gains, for voltages from which the phase rotation has been taken out."""
    turns = np.outer(ROTATION, ROTATION.conj())
    return np.asarray((positive + turns * negative + turns.conj() * zero) / 3)


def _impedances(branches: Sequence[Branch]) -> Complexes:
    """(branches, 3, 3)."""
    z1_ohm = np.array([b.z1_ohm for b in branches], complex)[:, None, None]
    z0_ohm = np.array([_zero_sequence_ohm(b) for b in branches], complex)[:, None, None]
    impedances = _by_sequence(z1_ohm, z1_ohm, z0_ohm)
    for phases in {b.phases for b in branches if b.z_ohm}:
        full = [k for k, b in enumerate(branches) if b.z_ohm and b.phases == phases]
        own = list(map("ABC".index, phases))
        impedances[full] = 0
        impedances[np.ix_(full, own, own)] = [branches[k].z_ohm for k in full]
        impedances[full] *= np.outer(ROTATION.conj(), ROTATION)
    return impedances


def _zero_sequence_ohm(branch: Branch) -> complex:
    assumed = ZERO_SEQUENCE_RATIO if branch.kind == "line" and len(branch.phases) > 1 else 1
    return assumed * branch.z1_ohm if branch.z0_ohm is None else branch.z0_ohm


def _transfers(branches: Sequence[Branch]) -> Complexes:
    """(branches, 3, 3). A shift by an odd multiple of 30° is a delta's, which passes no zero sequence."""
    transfers = np.tile(np.eye(3, dtype=complex), (len(branches), 1, 1))
    for k, branch in enumerate(branches):
        if branch.shift_deg and len(branch.phases) == 3:
            delta, turn = round(branch.shift_deg / 30) % 2, np.exp(2j * np.radians(branch.shift_deg))
            transfers[k] = _by_sequence(1, turn, 1 - delta)
    return transfers
