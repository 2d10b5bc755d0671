"""Where the feeder's load is at one moment: the records, scaled to the currents that the PMUs measure.

Units are those of `circuit`. Arrays are (buses, phases), in the tree's order.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from edge_daemon.detect.feeder import Shunt
from edge_daemon.detect.grid.circuit import Circuit
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints

LOAD_ERROR = 0.35  # of each load, once the feeder's total is known
UNRECORDED = 0.07  # of the feeder's load: the plants and large customers that the records lack
UNKNOWN = 0.5  # likewise, where the file has no loads at all
POWER_FACTOR_ERROR = 0.1  # kvar for each kVA
LIGHTEST = 0.25  # of the records; a feeder that draws less is masked by its own generation
SERVICE_KVA = {1: 167.0, 3: 2500.0}  # the largest usual service transformer, by its phases
REGULATED_PU = 1.01  # of the substation's voltage, at the output of a regulator that no PMU sees
TAP_RANGE = 0.8, 1.35  # three regulators in a row; beyond it, a PMU's volts are on another scale


class Records:
    """The file's loads, capacitors and generators, as currents at 1 per unit."""

    def __init__(self, circuit: Circuit, shunts: Iterable[Shunt], measured_kva: float) -> None:
        """`measured_kva` is the largest usual flow on one phase."""
        tree, network = circuit.tree, circuit.network
        column, turn = {phase: k for k, phase in enumerate(network.phases)}, network.rotation
        drawn = {kind: np.zeros(tree.has.shape, complex) for kind in ("load", "capacitor", "generator")}
        between = np.zeros((*tree.has.shape, len(column)), complex)
        for shunt in shunts:
            bus, phases = tree.number.get(shunt.bus), [column.get(phase, -1) for phase in shunt.across]
            if bus is None or -1 in phases:
                continue
            if len(phases) == 1:
                drawn[shunt.kind][bus, phases[0]] += shunt.kva.conjugate()
                continue
            across = np.zeros(len(column), complex)
            across[phases] = turn[phases] * [1, -1]
            admittance = np.outer(across.conj(), across) * shunt.kva.conjugate() / 3
            drawn[shunt.kind][bus] += admittance.sum(axis=1)
            between[bus] += admittance * (shunt.kind == "load")
        self.loads, self.capacitors, self.generators = (currents * tree.has for currents in drawn.values())
        self.between = tree.beyond(between)  # the admittance of the phase-to-phase loads beyond each bus
        self.known = bool(self.loads.any())
        size, whole = np.abs(self.loads), np.asarray(tree.has.all(axis=1))
        # The most that one customer can switch, on one phase and on each of three.
        lone = (size.max(axis=1) - size.min(axis=1)).max()
        self.kva = max(measured_kva, float(size.sum(axis=0).max()))
        self.one_phase_kva = max(float(lone), min(SERVICE_KVA[1], self.kva))
        self.three_phase_kva = max(float(size.min(axis=1).max()), min(SERVICE_KVA[3] / 3, self.kva))
        self.sites: Floats = (tree.has & (whole[:, None] if self.known else True)).astype(float)
        self.sites[0] = 0
        self.sites /= np.maximum(self.sites.sum(axis=0), 1)
        if not self.known:
            self.loads = self.sites * measured_kva + 0j


class Loading:
    def __init__(self, circuit: Circuit, records: Records, reading: Complexes, off: Bools) -> None:
        """`reading` is NaN where a channel is missing, and `off` is what has no supply."""
        self.circuit, self.records = circuit, records
        tree, count = circuit.tree, circuit.count
        volts = np.where(np.isnan(reading[:count]), 1, reading[:count])
        self._present = ~np.isnan(reading[count:])
        self._through = circuit.through if self._present.all() else circuit.through[self._present]
        model = np.ones(count, complex)
        for _ in range(2):  # each channel's gain depends a little on the load, and the load on the gains
            gain = volts / model
            self._spread((reading[count:] * gain[circuit.own].conj())[self._present], ~off)
            self.volts: Complexes = 1 + circuit.moved(self.at_nodes(self.drawn))
            own = self.volts[tree.nodes[circuit.bus[:count], circuit.phase[:count]]]
            model = np.where(circuit.mapped[:count], own, 1)
        # Takes a reading to the model's terms, and so takes out taps and the voltage transformers' errors.
        self.scale: Complexes = np.append(1 / gain, gain[circuit.own].conj())
        self._taps = np.where(np.isnan(reading[:count]), np.nan, np.abs(gain) * circuit.nominal)

    def at_nodes(self, currents: Complexes | Floats) -> Complexes:
        drawn = np.zeros(self.circuit.network.size + 1, complex)
        drawn[self.circuit.tree.nodes] = currents
        return drawn

    @cached_property
    def beyond(self) -> Complexes:
        """The current through each branch of a radial feeder."""
        return self.circuit.tree.beyond(self.drawn)

    @cached_property
    def capacitors_beyond(self) -> Complexes:
        return self.circuit.tree.beyond(self.records.capacitors)

    def admittance(self, buses: Ints, flows: Complexes) -> Complexes:
        """(buses, phases, phases) of all that lies beyond each of `buses`, which draws `flows`."""
        between = self.records.between[buses] * complex(self.share)
        return between + np.eye(flows.shape[1]) * (flows - between.sum(axis=2))[:, :, None]  # type: ignore[no-any-return]

    @cached_property
    def beyond_variance(self) -> Floats:
        """Of each part of `beyond`. It is least next to a PMU that measures the current."""
        tree, has = self.circuit.tree, self.circuit.tree.has
        explained, column = np.zeros(has.shape), has.cumsum().reshape(has.shape) - 1
        for phase, variance in enumerate((self._variance * has).T):
            shared = tree.beyond(self._through.T[column[:, phase]] * variance[:, None])
            explained[:, phase] = ((shared.conj() @ self._precision) * shared).sum(axis=1).real
        return np.maximum(tree.beyond(self._variance) - explained, 0)  # type: ignore[no-any-return]

    @cached_property
    def ratios(self) -> Floats:
        """The voltage that the regulators above each bus give it, as a ratio to the learned substation's."""
        circuit, tree, count = self.circuit, self.circuit.tree, self.circuit.count
        regulators = tree.of_branches(np.array([b.kind == "regulator" for b in circuit.network.branches]))
        heads, zone_of = np.unique(tree.nearest(regulators), return_inverse=True)
        seen = np.flatnonzero(circuit.mapped[:count] & ~np.isnan(self._taps))
        sums, counts = np.zeros((2, len(heads), tree.has.shape[1]))
        at = zone_of[circuit.bus[seen]], circuit.phase[seen]
        np.add.at(sums, at, self._taps[seen])
        np.add.at(counts, at, 1)
        assumed = np.where(heads[:, None] > 0, REGULATED_PU / np.abs(self.volts[circuit.nodes[heads]]), 1)
        ratios = np.where(counts > 0, sums / np.maximum(counts, 1), assumed)
        return np.clip(ratios, *TAP_RANGE)[zone_of]

    def _spread(self, measured: Complexes, supplied: Bools) -> None:
        """One scale for all loads, and then the Gaussian update that makes each current come out right."""
        records, through, has = self.records, self._through, self.circuit.tree.has
        loads, capacitors = records.loads * supplied, records.capacitors * supplied / 2
        generators = records.generators * supplied / 2  # each of these may be off, or at its rating
        recorded = (through @ loads[has]).real
        share = recorded @ (measured - through @ generators[has]).real / (recorded @ recorded + 1e-9)
        self.share = max(float(share), LIGHTEST)
        expected, size = self.share * loads + capacitors + generators, self.share * np.abs(loads)
        stray = (UNRECORDED if records.known else UNKNOWN) * self.share * records.kva
        surprise = measured - through @ expected[has]

        def update(variance: Floats, surprise: Floats) -> tuple[Complexes, Complexes]:
            weighted, added = through.conj(), np.zeros(loads.shape, complex)
            weighted *= variance[has]
            precision = np.linalg.inv(through @ weighted.T + (1e-3 * stray) ** 2 * np.eye(len(measured)))
            added[has] = precision @ surprise @ weighted
            return added, precision.astype(complex)

        unrecorded = stray**2 * records.sites * supplied
        self._variance = (LOAD_ERROR * size) ** 2 + unrecorded + np.abs(generators) ** 2
        active, self._precision = update(self._variance, surprise.real)
        # Reactive power is the capacitors', or else a power factor that is wrong for all loads alike.
        alike = POWER_FACTOR_ERROR**2 * size * size.sum(axis=0) + 1e-3 * self._variance
        reactive, _ = update(alike + np.abs(capacitors) ** 2, surprise.imag)
        self.drawn: Complexes = expected + active + 1j * reactive
