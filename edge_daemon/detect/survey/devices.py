"""Whether each fuse's or recloser's opening after a fault would be seen, and which others would fit as well.

A usual fault in a device's zone is weighed against every device, as the detector would: by its phase, the
place where its lateral leaves the way to a PMU, its reactance, and the load that is lost.
"""

from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.causes import BESIDES
from edge_daemon.detect.explain.faults import LINE_ERRORS, PATTERN_ERROR, WRONG_PHASE
from edge_daemon.detect.explain.openings import LATERAL_ERROR
from edge_daemon.detect.grid.loading import LOAD_ERROR
from edge_daemon.detect.samples import Bools, Floats, Ints
from edge_daemon.detect.survey.ground import LOADS, Ground, Watch


class Seeing(NamedTuple):
    """Each array has an entry for each device."""

    sure: Bools
    possible: Bools  # the sure ones too
    needs_kw: Floats  # the recorded load on one phase that would be sure; inf behind no current


class Devices:
    def __init__(self, ground: Ground) -> None:
        self._ground, tree = ground, ground.tree
        self.buses: Ints = (buses := np.flatnonzero(ground.device & tree.radial))
        self._carries = carries = tree.carries[buses] / tree.carries[buses].sum(axis=1, keepdims=True)
        self.phase_kw: Floats = (ground.kw_beyond[buses] * carries).sum(axis=1)
        squares = (tree.beyond(ground.kw**2).clip(0)[buses] * carries).sum(axis=1)
        self._kw_variance = LOAD_ERROR**2 * squares + (LATERAL_ERROR * self.phase_kw) ** 2

        def in_zones(values: Floats) -> Floats:
            return np.bincount(ground.device_of, values, len(tree))[buses].astype(float)

        weight, middle = ground.exposure + 1e-12, ground.ohm - ground.span_ohm / 2
        self.exposure: Floats = in_zones(weight)
        self._ohm = in_zones(weight * middle) / self.exposure
        square = in_zones(weight * (middle**2 + ground.span_ohm**2 / 12)) / self.exposure
        self._ohm_variance = (square - self._ohm**2).clip(0)
        # (devices, devices): the reactance that their ways from the substation have in common
        self._shared_ohm = np.empty((len(buses), len(buses)))
        for row, bus in zip(self._shared_ohm, buses.tolist(), strict=True):
            row[:] = tree.along(ground.span_ohm * tree.holds(np.arange(len(tree)), bus))[buses]

    def seeing(self, watch: Watch) -> Seeing:
        ground, buses = self._ground, self.buses
        behind, scale = watch.behind[buses], self._scale(watch)
        needs_kw = np.where(behind, LOADS.clear_kw * scale / LOADS.light**0.5, np.inf)
        # A recloser drops all phases alike, and so does a plant that the fault's sag has tripped.
        ganged = ground.recloser[buses] & (ground.tree.carries[buses].sum(axis=1) > 1)
        ganged &= watch.section[buses] != buses  # but no plant takes a current to nothing
        needs_kw = np.maximum(needs_kw, ganged * max(BESIDES["plants"][1]) * ground.records.kva)
        dark = (watch.darkens[buses] > 0).any(axis=1)
        sure = dark | ((self.phase_kw >= needs_kw) & ground.records.known)
        faint = (self.phase_kw > LOADS.faint_kw * scale) | (not ground.records.known)
        return Seeing(sure, sure | (behind & faint), needs_kw)

    def shares(self, watch: Watch, rows: Ints) -> Floats:
        """(rows, devices): the score that each device can expect when that of the row opens."""
        ground, buses = self._ground, self.buses
        host, section, dark = watch.host[buses], watch.section[buses], watch.darkens[buses].max(axis=1)
        host_ohm = ground.ohm[host]
        from_pmu = host_ohm - ground.ohm[watch.pmu_above[host]]
        host_variance = (PATTERN_ERROR * host_ohm) ** 2 + (LINE_ERRORS["all lines"][0] * from_pmu) ** 2
        fork_ohm = np.minimum(self._shared_ohm[rows], np.minimum(host_ohm[rows, None], host_ohm))
        nats = _fit(host_ohm[rows, None] + host_ohm - 2 * fork_ohm, host_variance)
        depth_variance = host_variance + (LINE_ERRORS["length"][0] * (self._ohm - host_ohm)) ** 2
        zones = self._ohm_variance[rows, None] + self._ohm_variance
        nats += _fit(self._ohm[rows, None] - self._ohm, depth_variance + zones)
        if ground.records.known:
            noise = (LOADS.faint_kw * self._scale(watch) / 2) ** 2
            nats += _fit(self.phase_kw[rows, None] - self.phase_kw, self._kw_variance + noise)
        phases = np.maximum(self._carries[rows] @ self._carries.T, WRONG_PHASE)
        # With no current, the fault is not placed, and only the dark PMUs tell.
        fits = np.where(watch.behind[buses[rows], None], np.exp(nats) * phases * self.exposure, 1.0)
        fits *= (section[rows, None] == section) & (dark[rows, None] == dark)
        shares: Floats = fits / fits.sum(axis=1, keepdims=True)
        return shares

    def _scale(self, watch: Watch) -> Floats:
        return np.sqrt(watch.section_kw[self.buses] / LOADS.usual_kw)


def _fit(apart: Floats, variance: Floats) -> Floats:
    """log N(apart; 0, variance), less a constant."""
    return -(apart**2 / (variance + 1e-12) + np.log(variance + 1e-12)) / 2
