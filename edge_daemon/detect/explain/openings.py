"""Each way in which a radial line can open, as causes: a fuse, a recloser, a broken wire, a switch.

An opening takes away the current of the loads beyond it, and the voltage of the PMUs there.
"""

from collections.abc import Iterator
from itertools import product
from math import log
from typing import Literal, NamedTuple

import numpy as np

from edge_daemon.detect.explain.causes import YEAR_S, Causes, Shift, Weighed
from edge_daemon.detect.explain.faults import BACKFEED_ERROR, Located
from edge_daemon.detect.grid.circuit import Circuit
from edge_daemon.detect.grid.facts import TAIL
from edge_daemon.detect.grid.loading import Loading
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints


class Way(NamedTuple):
    """One way to open. Its prior is a chance for each fault beyond it, or else a rate."""

    at: Literal["recloser", "fuse", "bare lateral", "bare span", "switch", "span"]
    opens: Literal["all", "faulted", "any"]  # of the line's phases
    other_phases: float = 0.0  # the odds that it opens only some of the faulted ones; or several, for "any"
    nearest: float = 0.0  # for a fault with no device nearer to it; most faults clear themselves
    farther: float = 0.0  # for one that a nearer device should have cleared
    a_year: float = 0.0  # on a whole feeder, with no fault


WAYS = {
    "ganged recloser": Way("recloser", "all", nearest=0.36, farther=0.08),
    "single-phase recloser": Way("recloser", "faulted", 0.1, nearest=0.09, farther=0.02),
    "fuse": Way("fuse", "faulted", 0.1, nearest=0.45, farther=0.01),
    "unrecorded fuse": Way("bare lateral", "faulted", 0.1, nearest=0.03, farther=0.03),
    "wire burnt through": Way("bare span", "faulted", 0.1, nearest=3e-4, farther=3e-4),
    "broken wire": Way("span", "any", 0.01, a_year=3),
    "switch": Way("switch", "all", a_year=5),
    "jumpers lifted, or an unrecorded switch": Way("span", "all", a_year=5),
}
LATERAL_ERROR = 0.2  # of its whole load: customers of one kind, and their rooftop solar, stray together
EXPORTING = 0.05  # the chance that unrecorded solar outweighs a line's load
HOPELESS_NATS = 30.0  # no evidence makes up for so many
MOST_GROUPS = 16  # of openings or of loads, each of which the currents see alike; more would take too long


class Group(NamedTuple):
    """Openings of the same phases that the same currents see."""

    buses: Ints  # each stands for the branch that feeds it
    phases: Bools
    causes: Causes
    change: Complexes  # (buses, phases) expected in the branch's own current

    def weighed(self, shift: Shift) -> Weighed:
        """The loads' errors go both ways, but a line that is recorded to draw power seldom gives it."""
        nats, amounts = shift.weigh(self.causes)
        exports = ((self.change + amounts).real.sum(axis=1) > 0) & (self.change.real.sum(axis=1) < 0)
        return Weighed(nats + log(EXPORTING) * exports, amounts)


class Openings:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit, tree, branches = circuit, circuit.tree, circuit.network.branches
        devices = tree.of_branches(np.array([b.device or "" for b in branches], object))
        self.recloser: Bools = (devices == "recloser") | ((tree.parent == 0) & (devices != "fuse"))
        self.recloser[0] = False
        lateral = (tree.carries.sum(axis=1) < tree.has.shape[1]) & tree.has[tree.parent].all(axis=1)
        self.fuse: Bools = devices == "fuse" if any(devices == "fuse") else lateral & ~self.recloser
        kinds = np.array([b.kind for b in branches])
        switch = tree.of_branches(kinds == "switch") | self.recloser | self.fuse
        self._device_of = tree.nearest(self.fuse | self.recloser)
        metres = tree.of_branches(tree.metres * (kinds == "line"))
        self._at: dict[str, Floats | Bools] = {
            "recloser": self.recloser,
            "fuse": self.fuse,
            "bare lateral": lateral & ~self.fuse,
            "bare span": ~lateral & ~self.fuse,
            # These two share out a whole feeder's rate.
            "switch": switch / switch.sum(),
            "span": (metres > 0) / max(1, (metres > 0).sum()) / 2 + metres / (metres.sum() + 1e-9) / 2,
        }

        # A current at or above a branch sees it open as a load that goes; one beyond it loses its supply.
        buses = np.arange(len(tree))[:, None]
        self._cut_off = tree.holds(buses, circuit.metered) & (buses != circuit.metered)
        through = np.abs(circuit.at_hosts).sum(axis=2).T
        views = np.hstack([np.round(through * 20)[circuit.host_of], self._cut_off]).astype(np.int8)
        self._view = np.unique(views, axis=0, return_inverse=True)[1].ravel()

    def groups(
        self, loading: Loading, shift: Shift, fault: Located | None, voltages: Floats, possible: Bools
    ) -> Iterator[Group]:
        """`voltages` (buses, phases) is the evidence that each has lost its supply, from its own PMU."""
        tree = self._circuit.tree
        beyond, found = tree.beyond(voltages), []
        for phases, prior in self._priors(fault, shift.span_s):
            with np.errstate(divide="ignore"):
                nats = np.log(prior * (tree.radial & possible)) + beyond[:, phases].sum(axis=1)
            for view in np.unique(self._view[np.isfinite(nats)]):
                buses = np.flatnonzero(np.isfinite(nats) & (self._view == view))
                found.append((nats[buses].max(), buses, phases, nats[buses]))
        found.sort(key=lambda each: -each[0])
        for _, buses, phases, nats in found[:MOST_GROUPS]:
            kept = nats > found[0][0] - HOPELESS_NATS
            if kept.any():
                yield self._group(loading, shift, buses[kept], phases, nats[kept])

    def _priors(self, fault: Located | None, span_s: float) -> Iterator[tuple[Bools, Floats]]:
        """Each set of phases, and the chance (buses) that one of the `WAYS` opens just those."""
        tree = self._circuit.tree
        chances = fault.chances / (1 + np.exp(-fault.nats)) if fault else np.zeros(len(tree))
        own, years = np.bincount(self._device_of, chances, len(tree)), 0 if fault else span_s / YEAR_S
        farther = (tree.beyond(chances) - own).clip(0)
        priors = {
            way: self._at[way.at] * (way.nearest * own + way.farther * farther + way.a_year * years)
            for way in WAYS.values()
            if bool(way.a_year) != bool(fault)
        }
        for phases in np.array([*product([False, True], repeat=tree.has.shape[1])])[1:]:
            yield phases, np.sum([p * self._share(way, phases, fault) for way, p in priors.items()], axis=0)

    def _share(self, way: Way, phases: Bools, fault: Located | None) -> Floats | float:
        """Of the times that it opens each branch, those in which it opens `phases`."""
        carries = self._circuit.tree.carries
        if way.opens == "all":
            return np.asarray((carries == phases).all(axis=1), float)
        if way.opens == "any":
            share = way.other_phases if phases.sum() > 1 else 1 / 3
            return np.asarray(carries[:, phases].all(axis=1) * share)
        if not fault or (phases & ~fault.phases).any():
            return 0
        return 1 if (phases == fault.phases).all() else way.other_phases

    def _group(self, loading: Loading, shift: Shift, buses: Ints, phases: Bools, nats: Floats) -> Group:
        circuit, tree = self._circuit, self._circuit.tree
        flow, variance, carried = loading.beyond[buses], loading.beyond_variance[buses], tree.carries[buses]
        # A lateral that is recorded on another phase has its load on the faulted one.
        moved = phases & ~carried
        flow, variance = (
            np.where(moved, each.sum(axis=1, keepdims=True) / carried.sum(axis=1, keepdims=True), each)
            * (phases | ~moved.any(axis=1, keepdims=True))
            for each in (flow, variance)
        )
        admittance = loading.admittance(buses, flow)
        volts = np.ones(flow.shape, complex)
        rows = admittance[:, phases]
        inner, fed = rows[:, :, phases] + 1e-6 * np.eye(phases.sum()), rows[:, :, ~phases].sum(axis=2)
        volts[:, phases] = -np.linalg.solve(inner, fed[..., None])[..., 0]
        volts /= np.maximum(1, np.abs(volts))
        change = np.where(phases, -flow, (admittance @ (volts - 1)[..., None])[..., 0])

        cut_off, own = self._cut_off[buses[0]], circuit.phase[circuit.count :]
        directions = circuit.seen(circuit.nodes[buses[0]])[circuit.is_current] * ~cut_off[:, None]
        mean, spread = change @ directions.T, np.zeros(len(cut_off))
        for current in np.flatnonzero(cut_off):
            at = circuit.metered[[current]]
            row = loading.admittance(at, loading.beyond[at])[0, own[current]]
            mean[:, current] = shift.before[current] * ((volts @ row) / (row.sum() + 1e-9) - 1)
            spread[current] = BACKFEED_ERROR * (not phases.all()) * np.abs(shift.before[cut_off]).max()
        lost = np.abs(flow[:, phases]).max(axis=1, keepdims=True)
        lateral = ~circuit.watched[buses, None] & (carried.sum(axis=1, keepdims=True) < len(phases))
        variance = np.where(phases, variance + (LATERAL_ERROR * np.abs(flow) * lateral) ** 2, 0)
        variance += (~phases & carried) * (BACKFEED_ERROR * (np.abs(change) + 0.2 * lost)) ** 2
        reactive = variance / 2 + np.abs(loading.capacitors_beyond[buses]) ** 2 / 4 * phases
        causes = Causes(nats, directions[None], np.hstack([variance, reactive]), mean, TAIL, spread)
        return Group(buses, phases, causes, change)
