"""Holds the feeder's model, and puts each episode of the currents to it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.attribution import Attribution
from edge_daemon.detect.explain.causes import Sections, Shift
from edge_daemon.detect.explain.circulation import Circulation
from edge_daemon.detect.explain.faults import Located, locate
from edge_daemon.detect.explain.lasting import Judgement, judge
from edge_daemon.detect.explain.openings import MOST_GROUPS, Openings
from edge_daemon.detect.explain.whereabouts import places_of
from edge_daemon.detect.findings import Fault
from edge_daemon.detect.grid.circuit import Circuit
from edge_daemon.detect.grid.facts import SAGGED_PU
from edge_daemon.detect.grid.loading import Loading, Records
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.detect.grid.typical import HUB, typical_feeder
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.flows import Flows, as_real
from edge_daemon.detect.normal.levels import LOST_PU
from edge_daemon.detect.notice.episodes import ABNORMAL_PU, Episode, Limits, Steady
from edge_daemon.detect.notice.surge import CARRIED, Surge, surge_in
from edge_daemon.detect.samples import Bools, Channel, Complexes, Floats

FAULT_NATS = 1.0  # a fault is only for the record, so it need not be as sure as an alarm
PLAUSIBLE_LOAD = 0.02, 3.0  # of the recorded one; beyond it, a current is on another scale


class Sighting(NamedTuple):
    """A fault as it is told, and as it bears on what opened."""

    fault: Fault
    located: Located


class Examiner:
    def __init__(self, attribution: Attribution, baseline: Baseline, flows: Flows) -> None:
        """Without a feeder file, all of the `flows` leave the reference along one line."""
        self.flows, self._period_s = flows, baseline.cadence.period_s
        channels, currents, kva = baseline.channels, flows.currents, float(np.abs(flows.kva).max())
        own = [channels.index(Channel(c.bus, c.phase)) for c in currents]
        self.normal = baseline.normal.copy()  # of each voltage
        self.normal[own] = np.where(np.isnan(self.normal[own]), np.nan, flows.volts)
        network, tree, shunts = attribution.network, attribution.tree, attribution.shunts
        self.surveyed = network is not None
        if not (network and tree):
            feeder = typical_feeder(baseline.reference, "".join(sorted(c.phase for c in currents)), kva)
            network, shunts = Network(feeder, baseline.reference, channels), feeder.shunts
            tree, currents = Tree(network), tuple(c._replace(toward=HUB) for c in currents)
        self.circuit = Circuit(network, tree, channels, np.nan_to_num(np.abs(self.normal)), currents)
        self.records = records = Records(self.circuit, shunts, kva)
        self.openings = Openings(self.circuit)
        self.meshed = self.surveyed and bool(network.looped(()).any())
        self._latest: tuple[bytes, Loading] | None = None
        _ = self.circuit.added_ohm  # three solves for each bus on a loop: too slow for the first alarm
        lines = [(c.bus, c.toward) for c in currents]
        sets = np.array([([k for k, other in enumerate(lines) if other == line] * 3)[:3] for line in lines])
        radial = tree.radial[self.circuit.metered] & (self.surveyed or len(baseline.buses) == 1)
        self.limits = Limits(records.one_phase_kva, records.three_phase_kva, radial, sets)
        self.sections = Sections(self._distinct_loads(), self.limits, records.kva, flows.covariance)
        self.tune()
        buses = [c.bus for c in channels] + [c.bus for c in currents]
        self._station = np.unique(buses, return_inverse=True)[1]
        self.warnings = self._off_scale(kva)

    def tune(self) -> None:
        """Takes up the flows' covariance. A cloud needn't cross the feeder as those that were learned did."""
        covariance, balanced = self.flows.covariance, as_real(self.sections.loads.sum(axis=2))
        alone = (balanced / ((balanced**2).sum(axis=0) + 1e-9)).T
        cloud = (alone @ covariance @ alone.T).diagonal().max()
        self.sections = self.sections._replace(covariance=covariance + cloud * balanced @ balanced.T)

    def shift(self, before: Steady, after: Steady) -> Shift:
        """In the readings' own terms, which is enough to compare one step with another."""
        return Shift(before, after, np.ones(len(self.flows.currents), complex), self.sections)

    def circulation(self, before: Steady, change: Complexes, moved: float, off: Bools) -> Circulation:
        """For a step with this `change` of the currents; the loads followed voltages that `moved` so far."""
        usual = self.flows.covariance.diagonal().reshape(2, -1).sum(axis=0)
        usual = 2 * usual + (moved * np.abs(before.reading[self.circuit.count :])) ** 2
        return Circulation(self.circuit, change, usual, lambda: self._loading(before, off))

    def can_judge(self, before: Steady, after: Steady) -> bool:
        """Whether a voltage and a current saw both, and the feeder was supplied at first."""
        circuit, present = self.circuit, ~np.isnan(after.reading - before.reading)
        sagged = (np.abs(before.reading[circuit.top]) < SAGGED_PU).any()
        return bool(present[: circuit.count].any() and present[circuit.count :].any() and not sagged)

    def remarkable(self, before: Steady, after: Steady) -> bool:
        """Whether anything but a customer is worth weighing. This only saves time."""
        change, count, customer = after.reading - before.reading, self.circuit.count, self.limits.one_phase
        was = np.abs(before.reading[count:])
        large = np.abs(change[count:]) > np.clip(was, customer / 10, customer) / 2
        fell = (change[count:] * before.reading[count:].conj()).real < 0
        return bool((np.abs(change[:count]) > ABNORMAL_PU).any() or (fell & large).any())

    def covers(self, volts: Bools, before: Steady, after: Steady) -> bool:
        """Whether a current that is present would have shown these voltages' supply going."""
        circuit = self.circuit
        channels = np.flatnonzero(volts & circuit.mapped[: circuit.count])
        present = ~np.isnan((after.reading - before.reading)[circuit.count :])
        through = np.abs(circuit.seen(circuit.nodes[circuit.bus[channels], circuit.phase[channels]]))
        beside = circuit.bus[circuit.count :, None] == circuit.bus[channels]
        return bool(((through[circuit.is_current] > CARRIED) | beside)[present].any())

    def with_volts(self, steady: Steady, volts: Complexes, which: Bools) -> Steady:
        """`steady`, with `which` of its voltages taken from one raw frame."""
        reading, count = steady.reading.copy(), self.circuit.count
        frame = volts * self.normal.conj() * np.abs(self.normal) ** -2
        turn = np.exp(1j * np.angle(np.nansum(reading[:count] * frame.conj())))
        reading[:count] = np.where(which, frame * turn, reading[:count])
        return steady._replace(reading=reading)

    def surge_in(self, episode: Episode) -> Surge | None:
        return surge_in(episode, self.limits, self.circuit.own, self._station, self._period_s)

    def feeds(self, surge: Surge, bus: int, phases: Bools) -> bool:
        """Whether `surge` showed in the currents that one on `phases` beyond `bus` would pass through."""
        circuit = self.circuit
        sizes = np.abs(surge.change[circuit.count :])
        through = np.abs(circuit.seen(circuit.nodes[bus, phases])[circuit.is_current]).max(axis=1) > 0.5
        return not (sizes[through] < np.nanmax(sizes) / 2).any()

    def fault_in(self, before: Steady, surge: Surge, off: Bools) -> Sighting | None:
        located = locate(self._loading(before, off), surge, surveyed=self.surveyed)
        if not located or located.nats < FAULT_NATS or located.kva < self.limits.one_phase:
            return None
        amps = float(f"{located.amps:.3g}")
        places = places_of(self.circuit.tree, located.chances) if self.surveyed else ()
        fault = Fault(surge.start_us, self.letters(located.phases), amps, round(surge.duration_s, 3), places)
        return Sighting(fault, located)

    def judge(
        self, before: Steady, after: Steady, fault: Located | None, off: Bools, switched: Collection[int]
    ) -> Judgement:
        """`off` (buses, phases) has no supply, and the branches `switched` are not in their normal state."""
        loading, circuit, tree = self._loading(before, off), self.circuit, self.circuit.tree
        shift = Shift(before, after, loading.scale[circuit.count :], self.sections, faulted=fault is not None)
        was = self._supplied(before)[: circuit.count]
        moved = (after.reading[: circuit.count] - was) * was.conj() * np.abs(was) ** -2
        possible: Bools = np.asarray(~(off | ~tree.has).all(axis=1))
        if switched:  # a tie has closed, so some lines that were radial are not
            possible &= ~tree.of_branches(circuit.network.looped(switched))
        return judge(loading, self.openings, shift, moved, fault, possible)

    def _supplied(self, steady: Steady) -> Complexes:
        """Its reading, without the voltages that were down already. A far end may be low, and yet live."""
        down = (np.abs(steady.reading) < LOST_PU) & (np.arange(len(steady.reading)) < self.circuit.count)
        return np.where(down, np.nan, steady.reading)

    def _loading(self, steady: Steady, off: Bools) -> Loading:
        """The latest is kept: a fault is placed, and what followed it judged, from the same moment."""
        reading = self._supplied(steady)
        key = reading.tobytes() + off.tobytes()
        if not self._latest or self._latest[0] != key:
            self._latest = key, Loading(self.circuit, self.records, reading, off)
        return self._latest[1]

    def _off_scale(self, kva: float) -> tuple[str, ...]:
        recorded = np.abs(self.circuit.through @ self.records.loads[self.circuit.tree.has])
        if not self.records.known or PLAUSIBLE_LOAD[0] < kva / (recorded.max() + 1e-9) < PLAUSIBLE_LOAD[1]:
            return ()
        return (
            f"the currents carry {kva:,.0f} kVA on a phase where the feeder file has {recorded.max():,.0f}, "
            "so faults may be misplaced: see that the PMUs send primary volts and amperes",
        )

    def letters(self, phases: Bools) -> str:
        return "".join(np.array(self.circuit.network.phases)[phases])

    def _distinct_loads(self) -> Complexes:
        """(currents, sections, phases). A loop has one for each bus, so only the most unlike are kept."""
        loads = self.circuit.at_hosts
        apart: Floats = np.abs(loads).max(axis=(0, 2))
        chosen: list[int] = []
        while len(chosen) < MOST_GROUPS and (not chosen or apart.max() > 0.05):
            chosen.append(int(apart.argmax()))
            apart = np.minimum(apart, np.abs(loads - loads[:, chosen[-1:]]).max(axis=(0, 2)))
        return loads[:, chosen]
