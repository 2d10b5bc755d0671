"""What is usual of the currents: their size, and how they change from one moment to the next.

A current's level is the conjugate of the kVA that it would carry at its own phase's normal voltage, with
the frequency's drift taken out. As real numbers, all real parts come first.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from edge_daemon.detect.grid.facts import FEWEST_INTERVALS, MEMORY_S, TVE
from edge_daemon.detect.samples import Complexes, CurrentChannel, Floats, Ints

STRIDE_S = 0.25  # about the time from before a fault to after it
OUTLIER = 8.0  # standard deviations: a switched load, which must not pass for everyday variation
FLOOR = 2e-5  # of the flow: below any real device's noise
_Values = TypeVar("_Values", bound=NDArray[Any])


def as_real(values: Complexes, axis: int = 0) -> Floats:
    return np.concatenate([values.real, values.imag], axis=axis)


def median(values: _Values) -> _Values:
    """Of each column's finite values, the real and imaginary parts apart; NaN where it has none."""
    if np.iscomplexobj(values):
        return median(values.real) + 1j * median(values.imag)  # type: ignore[no-any-return]
    count, ranked = np.isfinite(values).sum(axis=0, keepdims=True), np.sort(values, axis=0)
    return np.take_along_axis(ranked, np.concatenate([count - 1, count]) // 2, axis=0).mean(axis=0)  # type: ignore[no-any-return]


@dataclass(eq=False)
class Flows:
    currents: tuple[CurrentChannel, ...]
    volts: Complexes  # (currents) the normal voltage of each one's bus and phase
    kva: Complexes  # (currents) the usual level
    covariance: Floats  # (2 currents, 2 currents) of a change over `STRIDE_S`
    problems: dict[int, str] = field(default_factory=dict)  # by current: why it is not trusted

    def turn(self, volts: Complexes, amps: Complexes) -> Complexes:
        """The unit phasor (rows, 1) that takes the drift out of these frames (rows, currents)."""
        # The currents weigh as much as a voltage's error, so they decide only if every voltage has failed.
        usual = self.volts * self.kva.conj() * (TVE / 1e3 / (np.abs(self.kva) ** 2).max())
        return _unit(np.nansum(volts / self.volts, axis=1) + np.nansum(amps * usual.conj(), axis=1)).conj()

    def levels(self, volts: Complexes, amps: Complexes) -> Complexes:
        return amps * (self.volts.conj() / 1e3) * self.turn(volts, amps)


class FlowLearner:
    """Keeps a frame from every `STRIDE_S`."""

    def __init__(self, currents: Sequence[CurrentChannel], period_s: float) -> None:
        self.currents, self._stride = tuple(currents), max(1, round(STRIDE_S / period_s))
        self._scale = STRIDE_S / (self._stride * period_s)
        self._rows: deque[Complexes] = deque(maxlen=round(MEMORY_S / STRIDE_S))

    def add(self, ticks: Ints, volts: Complexes, amps: Complexes) -> None:
        """`ticks` number the frames, and `volts` are each current's own."""
        kept = ticks % self._stride == 0
        self._rows.extend(row.copy() for row in np.stack([volts[kept], amps[kept]], axis=1))

    def flows(self) -> Flows | None:
        """None if too few frames were whole. A current that was mostly missing has a problem."""
        if len(self._rows) < FEWEST_INTERVALS / STRIDE_S:
            return None
        volts, amps = np.array(self._rows).transpose(1, 0, 2)
        present = ~np.isnan(volts * amps) & (volts != 0)
        sent = present.mean(axis=0) > 0.5
        whole = present[:, sent].all(axis=1)
        if not sent.any() or whole.sum() < FEWEST_INTERVALS / STRIDE_S:
            return None
        volts, amps = np.where(sent, volts[whole], np.nan), np.where(sent, amps[whole], 0)
        normal = np.where(sent, median(volts * _unit(volts[:, sent.argmax()]).conj()), 1)
        flows = Flows(self.currents, normal, np.ones(len(normal), complex), np.empty((0, 0)))
        flows.kva = median(flows.levels(volts, amps)) + 1e-9
        flows.covariance = _covariance(as_real(np.diff(flows.levels(volts, amps), axis=0), 1)) * self._scale
        flows.covariance += np.eye(2 * len(normal)) * (FLOOR * np.abs(flows.kva).max()) ** 2
        flows.problems = dict.fromkeys(np.flatnonzero(~sent).tolist(), "sends no usable data")
        return flows


def _covariance(changes: Floats) -> Floats:
    """Without the outliers, and widened for what so few rows leave unknown."""
    usual = np.sqrt(np.mean(np.sort(changes**2, axis=0)[: -max(1, len(changes) // 25)], axis=0)) + 1e-12
    kept = changes[(np.abs(changes) < 2 * OUTLIER * usual).all(axis=1)]
    kept = kept if len(kept) > len(changes) / 2 else changes
    if len(kept) > 4 * kept.shape[1]:
        # A load on one phase can hide in a cloud's swings, and is an outlier only once those are taken out.
        precision = np.linalg.pinv(kept.T @ kept / len(kept), hermitian=True)
        kept = kept[((kept @ precision) ** 2 <= OUTLIER**2 * precision.diagonal()).all(axis=1)]
    covariance = kept.T @ kept / len(kept)
    unsure = kept.shape[1] / len(kept)
    return covariance * (1 + unsure) + np.diag(covariance.diagonal()) * min(1, 4 * unsure**2)  # type: ignore[no-any-return]


def _unit(values: Complexes) -> Complexes:
    return np.exp(1j * np.angle(values))[:, None]  # type: ignore[no-any-return]
