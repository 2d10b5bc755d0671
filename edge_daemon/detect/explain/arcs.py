"""Fits a surge as the answer to a current i drawn at some bus k, given the errors that it may have.

Its pattern over the PMUs gives the place along the trunk. That an arc is a resistance, Im(vₖᴴ i) = 0, gives
the depth into a lateral, and is all that one PMU has.
"""

from math import gamma, pi, sqrt
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.grid.facts import TAIL, penalty
from edge_daemon.detect.grid.loading import Loading
from edge_daemon.detect.normal.flows import as_real
from edge_daemon.detect.notice.surge import Surge
from edge_daemon.detect.samples import Bools, Complexes, Floats

LEAST_DRAWN = 0.6  # of the largest change in a current; some of that is the loads'
ASTRAY = 0.005  # the chance that the arc's voltage is not in phase with its current: a wrong file


class Errors(NamedTuple):
    """What the model leaves out, if the fault is at a given bus. The last row is the arc's reactance."""

    mean: Floats  # (2 rows + 1)
    covariance: Floats
    per_amount: Floats  # (2 phases): the reactance's change with the current


class Pattern(NamedTuple):
    evidence: float  # of the best host
    nats: Floats  # (hosts) against the best
    amounts: Complexes  # (hosts, phases)
    arc_ohm: Floats  # (hosts) the errors' share of the arc's reactance, given what is left over
    arc_variance: float


def both_ways(columns: Complexes) -> Complexes:
    return np.concatenate([columns, 1j * columns], axis=-1)


def student(off: Floats, spread: Floats) -> Floats:
    """The density of an error with the usual `TAIL`."""
    peak = gamma((TAIL + 1) / 2) / gamma(TAIL / 2) / sqrt(TAIL * pi)
    return np.asarray(peak / spread * np.exp(-penalty((off / spread) ** 2)))


class Case:
    """A surge in the model's terms, without the channels that missed it."""

    def __init__(self, loading: Loading, surge: Surge, surveyed: bool) -> None:
        self.surveyed, self.doubt = surveyed, surge.doubt
        self.loading, self.circuit = loading, (circuit := loading.circuit)
        scale = loading.scale[circuit.rows]
        change = surge.change[circuit.rows] * scale
        self.kept = kept = ~np.isnan(change)
        self.change, self.is_current = change[kept], circuit.is_current[kept]
        self.doubts, self.follows = (surge.errors[circuit.rows] * scale[:, None])[kept], circuit.follows[kept]
        top = np.isin(circuit.rows, circuit.top)[kept]
        self.top = np.zeros(self.follows.shape[1], complex)
        self.phase = circuit.phase[circuit.rows][kept]
        self.top[self.phase[top]] = self.change[top]
        self.held = np.abs(self.change - self.follows @ self.top)  # what the substation's leave unexplained
        self.kva = float(np.abs(self.change[self.is_current]).max(initial=1))
        self.sag = float(np.abs(self.change[~self.is_current]).max(initial=0))
        self.drawn = loading.at_nodes(loading.drawn)
        self.flows = np.abs(self.felt(np.abs(self.drawn) + 0j))
        self.on_phase = np.array([loading.at_nodes(circuit.tree.has * one) for one in np.eye(len(self.top))])
        self.from_top = self.top @ self.on_phase  # each node's move with the substation

    def pattern(self, errors: Errors, phases: Bools) -> Pattern:
        """Fits a current at each host."""
        circuit, covariance = self.circuit, errors.covariance
        factor = np.linalg.cholesky(covariance[:-1, :-1])
        whitener = np.linalg.inv(factor)
        seen_by = circuit.seen(circuit.nodes[circuit.hosts][:, phases])[self.kept]
        directions = as_real(both_ways(seen_by)) * self.kva
        white = np.einsum("rs,shk->hrk", whitener, directions, optimize=True)
        seen = whitener @ (as_real(self.change) - errors.mean[:-1])
        inner = white.transpose(0, 2, 1) @ white + np.eye(white.shape[2])
        amounts = np.linalg.solve(inner, (seen @ white)[..., None])[..., 0]
        left = seen - (white @ amounts[..., None])[..., 0]
        squares = (left**2).sum(axis=1) + (amounts**2).sum(axis=1)
        # A current transformer never shows much more than the fault draws, whatever its errors.
        count = int(phases.sum())
        drawn = amounts[:, :count] + 1j * amounts[:, count:]
        squares += (np.maximum(LEAST_DRAWN - np.abs(drawn).max(axis=1), 0) / 0.05) ** 2
        best = int(squares.argmin())
        # The errors may be larger than assumed, and are never taken to be smaller.
        scale = max(1.0, squares[best] / len(seen))
        nats = -penalty((squares - squares[best]) / scale)
        log_det = 2 * np.log(factor.diagonal()).sum() + np.linalg.slogdet(inner[best])[1]
        shared = whitener @ covariance[:-1, -1]
        slope = errors.per_amount * self.kva - shared @ white[best]
        variance = covariance[-1, -1] - shared @ shared + slope @ np.linalg.solve(inner[best], slope)
        evidence, arc_ohm = self.evidence(squares[best], log_det), errors.mean[-1] + left @ shared
        return Pattern(evidence, nats, drawn * self.kva, arc_ohm, float(variance * scale))

    def by_bus(self, pattern: Pattern, phases: Bools) -> tuple[Floats, float]:
        """Each bus's log likelihood against the best host's; and the ohms that would draw the current."""
        circuit, tree, loading = self.circuit, self.circuit.tree, self.loading
        amounts, best = pattern.amounts[circuit.host_of], pattern.amounts[pattern.nats.argmax()]
        squares = (np.abs(amounts) ** 2).sum(axis=1) * circuit.drop + 1e-30
        fed = (loading.volts[circuit.nodes[:, phases]] * amounts.conj()).sum(axis=1) / squares
        spans = self._spans(phases, best)
        arc = fed - tree.along(spans)
        ohm = float(np.sqrt(phases.sum() / (circuit.drop * squares[pattern.nats[circuit.host_of].argmax()])))
        if pattern.arc_variance:
            off, variance = arc.imag + pattern.arc_ohm[circuit.host_of], pattern.arc_variance
        else:
            sagged = (self.top[phases] * amounts.conj()).sum(axis=1) / squares
            off, variance = (arc + sagged).imag, (0.05 * ohm) ** 2
        spread = np.sqrt(variance + spans.imag**2 / 12 + (self.doubt * fed.imag) ** 2)  # even along a span
        density = student(off, spread)
        if not self.surveyed:  # any angle from 0 to 90°
            density = (off > -0.2 * ohm) * 2 / (pi * ohm)
        # A resistance takes power; a plant that feeds a fault upstream gives it.
        takes = fed.real > -0.3 * ohm
        return pattern.nats[circuit.host_of] + np.log(density * takes + ASTRAY / (pi * ohm)), ohm

    def _spans(self, phases: Bools, amounts: Complexes) -> Complexes:
        """The ohms that each branch adds, to a current of this shape."""
        shape = np.zeros(self.loading.ratios.shape, complex)
        shape[:, phases] = amounts / (np.linalg.norm(amounts) + 1e-30) / self.loading.ratios[:, phases]
        return np.einsum("kp,kpq,kq->k", shape.conj(), self.circuit.added_ohm, shape)  # type: ignore[no-any-return]

    def reactance_slope(self, bus: int, phases: Bools, amounts: Complexes) -> Floats:
        """Of Im(v · conj(i)) / |i|², by the real and then the imaginary parts of i."""
        volts = self.loading.volts[self.circuit.nodes[bus, phases]] + self.top[phases]
        square = np.vdot(amounts, amounts).real
        slope = (-1j * volts - 2 * amounts * np.vdot(amounts, volts).imag / square) / square
        return as_real(slope) / self.circuit.drop

    def felt(self, drawn: Complexes) -> Complexes:
        return self.circuit.felt(drawn)[self.kept]

    def gathered(self, mean: Complexes, spread: Floats, columns: Complexes) -> Errors:
        """`mean` and `columns` may have one more row than there are channels: the arc's impedance."""
        rows = len(self.change)

        def parts(values: Complexes) -> Floats:
            arc = values[rows:].imag if len(values) > rows else np.zeros((1, *values.shape[1:]))
            return np.concatenate([as_real(values[:rows]), arc])

        real = parts(columns)
        return Errors(parts(mean), real @ real.T + np.diag(np.r_[spread, spread, 0] ** 2), np.zeros(1))

    def evidence(self, square: float, log_det: float) -> float:
        return float(-log_det / 2 - penalty(square, dimensions=2 * len(self.change)))
