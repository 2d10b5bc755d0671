"""Follows the currents from one steady state to the next, and keeps the frames in between.

A reading is a vector of every voltage, in per unit of its normal value, and then the currents' levels.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.grid.facts import CLEARING_S, TVE
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.flows import STRIDE_S, Flows, as_real
from edge_daemon.detect.normal.levels import DARK_PU
from edge_daemon.detect.notice.steps import gap_us
from edge_daemon.detect.samples import US_PER_S, Bools, Complexes, Floats, Ints

TRIGGER = 4.3  # standard deviations of a change over `STRIDE_S`, reached within two cycles
ABNORMAL_PU = 0.1  # a sag by IEEE 1159
MOVED_PU = 0.02  # a voltage that moves by more has been moved: it is no tap, noise or filter's tail
UNSETTLED_S = 1.0  # a transformer's inrush has died away by then


class Limits(NamedTuple):
    """The most that one customer can switch, in kVA on each phase."""

    one_phase: float
    three_phase: float
    radial: Bools  # (currents) those that no line of a loop can raise by opening
    sets: Ints  # (currents, 3) the currents of each one's line, itself standing in for any that is missing

    def excess(self, flow: Complexes, before: Complexes) -> Floats:
        """By how many times the limit each current of `flow` (..., currents) has risen, in size or power."""
        size = np.fmax(np.maximum(np.abs(flow) - np.abs(before), (flow - before).real), 0)
        alone = size - size[..., self.sets].min(axis=-1)
        return np.asarray(np.maximum(alone / self.one_phase, size / self.three_phase))


class Steady(NamedTuple):
    time_us: int
    reading: Complexes
    wobble: Complexes  # (currents) how far they moved while it was taken


@dataclass(frozen=True)
class Episode:
    onset_us: int
    before: Steady
    after: Steady
    seconds: Floats  # (frames) from the onset; none if there was a gap, across which no shape can be told
    frames: Complexes  # (frames, channels) readings, with only the steady drift taken out


def aligned(reading: Complexes, before: Complexes, count: int) -> Complexes:
    """`reading` turned to agree with `before`, by those of its `count` voltages that moved least."""
    ratio = reading[:count] * before[:count].conj()
    moved = np.abs(np.abs(reading[:count]) - np.abs(before[:count])) / ABNORMAL_PU
    turned = np.nansum(ratio * np.exp(-(moved**2)))
    flows = np.nansum(reading[count:] * before[count:].conj())
    return reading * np.exp(-1j * np.angle(turned + TVE * flows / (abs(flows) + 1e-30)))  # type: ignore[no-any-return]


class EpisodeFinder:
    def __init__(
        self,
        flows: Flows,
        normal: Complexes,
        own: Ints,
        top: Ints,
        cadence: Cadence,
        limits: Limits,
        loads: Complexes,
    ) -> None:
        """`own` is each current's voltage among the `normal` ones, and `top` are the substation's. `loads`
        (currents, k) are the ways in which a load can move the currents.
        """
        self._flows, self._own, self._count = flows, own, len(normal)
        self._top, self._limits, self._loads = top, limits, loads
        self._scale = np.append(normal.conj() * np.abs(normal) ** -2, flows.volts.conj() / 1e3)
        self._lag, self._gap_us = cadence.settle_frames, gap_us(cadence)
        self._period_s = cadence.period_s
        self._kept = 3 * self._lag + round(STRIDE_S / cadence.period_s)
        self._times = np.empty(0, np.int64)
        self._raw = self._readings = np.empty((0, len(self._scale)), complex)
        self._recent: deque[tuple[Ints, Complexes]] = deque()  # blocks, which may overlap
        self._first: int | None = None  # the frame at which the episode began
        self._calm = 0  # frames since the last one
        self._before = Steady(0, self._scale, self._scale)
        self._surged = 0  # of the episode's frames, the last in which protection may yet have acted
        self.awaited: Complexes = np.zeros(len(own), complex)  # load that is off, and may come back
        self.abnormal = False  # the episode that is going on has moved a voltage far, or may be a fault
        self.tune(flows.covariance)

    @property
    def busy(self) -> bool:
        return self._first is not None

    @property
    def latest(self) -> Steady:
        return self._steady(max(0, len(self._times) - self._lag), len(self._times))

    def tune(self, covariance: Floats) -> None:
        """`covariance` is that of everyday change. Each gauge is the matched filter for one of the loads."""
        loads = np.stack([as_real(self._loads), as_real(1j * self._loads)], axis=2).transpose(1, 0, 2)
        weights = np.linalg.solve(covariance, loads)
        # Two for each, made independent, so that a load of any power factor shows in full.
        inner = loads.transpose(0, 2, 1) @ weights
        factors = np.linalg.cholesky(inner + 1e-9 * np.abs(inner).max() * np.eye(2))
        self._gauges = (weights @ np.linalg.inv(factors).transpose(0, 2, 1) @ [1, 1j]).T

    def scan(self, time_us: Ints, volts: Complexes, amps: Complexes) -> tuple[int, Episode | None]:
        """Takes the frames up to an episode, or one frame of it. Returns how many, and any that ended."""
        if self.busy:
            time_us, volts, amps = time_us[:1], volts[:1], amps[:1]
        raw = np.concatenate([volts, amps], axis=1) * self._scale
        start = len(self._times)
        self._times, self._raw = np.concatenate([self._times, time_us]), np.concatenate([self._raw, raw])
        turn = self._flows.turn(volts[:, self._own], amps)
        self._readings = np.concatenate([self._readings, raw * turn])
        while self._recent and abs(time_us[0] - self._recent[0][0][0]) > 4 * UNSETTLED_S * US_PER_S:
            self._recent.popleft()
        self._recent.append((time_us, self._readings[start:]))
        if self.busy:
            return 1, self._follow()
        at = self._first_trigger(start)
        if at == start:  # it is taken alone, so that the frames before it pass as calm ones
            self._keep(at + 1, self._kept + 1)
            self._begin()
            return 1, None
        self._calm += at - start
        self._keep(at, self._kept)
        return at - start, None

    def around(self, onset_us: int, end_us: int) -> tuple[Steady, Complexes] | None:
        """The reading before something brief that has just ended, and the change in the currents."""
        if not self._recent or end_us - onset_us > UNSETTLED_S * US_PER_S:
            return None
        times, first = np.unique(np.concatenate([times for times, _ in self._recent]), return_index=True)
        readings, lag_us = (
            np.vstack([rows for _, rows in self._recent])[first],
            self._lag * self._period_s * US_PER_S,
        )
        before, after = (
            readings[(end - lag_us < times) & (times <= end)] for end in (onset_us - lag_us, end_us)
        )
        if not (len(before) and len(after)):
            return None
        steady = Steady(onset_us, before.mean(axis=0), before[0, self._count :] * 0)
        return steady, (after.mean(axis=0) - steady.reading)[self._count :]

    def _keep(self, end: int, count: int) -> None:
        kept = slice(max(0, end - count), end)
        self._times, self._raw, self._readings = self._times[kept], self._raw[kept], self._readings[kept]

    def _sizes(self, change: Complexes) -> Floats:
        """The largest of the gauges, for each row of `change` (..., currents)."""
        parts = as_real(change, -1)
        return np.abs(np.where(np.isnan(parts), 0, parts) @ self._gauges).max(axis=-1)  # type: ignore[no-any-return]

    def _first_trigger(self, start: int) -> int:
        times, rows, count = self._times, self._readings, self._count
        at = max(start, self._lag + 1)
        if at >= len(rows):
            return len(rows)
        now, then = rows[at:], rows[at - self._lag : -self._lag]
        moved = self._sizes(now[:, count:] - then[:, count:]) > TRIGGER
        moved |= (np.abs(np.abs(now[:, :count]) - np.abs(then[:, :count])) > ABNORMAL_PU).any(axis=1)
        moved |= np.abs(times[at:] - times[at - 1 : -1]) > self._gap_us
        return at + int(moved.argmax()) if moved.any() else len(rows)

    def _begin(self) -> None:
        self._first = first = len(self._times) - 1
        end = first + 1 - self._lag
        self._before = self._steady(max(0, min(end - 1, max(end - self._lag, first - self._calm))), end)
        self._surged = 0
        self.abnormal = self._is_abnormal()

    def _steady(self, start: int, end: int) -> Steady:
        rows = self._readings[start:end]
        return Steady(int(self._times[end - 1]), rows.mean(axis=0), (rows[-1] - rows[0])[self._count :])

    def _is_abnormal(self) -> bool:
        moved = np.abs(self._readings[-1, : self._count]) - np.abs(self._before.reading[: self._count])
        return bool((np.abs(moved) > ABNORMAL_PU).any())

    def _sagging(self, change: Complexes) -> bool:
        """Whether the supply itself is low. Behind a failed voltage transformer, the currents stay put."""
        now, before = self._readings[-1, self._top], self._before.reading
        low = (np.abs(now - before[self._top]) > ABNORMAL_PU) & (np.abs(now) > DARK_PU)
        moved = np.abs(change) > MOVED_PU * np.fmax.reduce(np.abs(before[self._count :]))
        return bool(low.any() and moved.any())

    def _follow(self) -> Episode | None:
        assert self._first is not None
        count, before, waited = self._count, self._before.reading, len(self._times) - self._first
        self.abnormal |= self._is_abnormal()
        flow = self._readings[-1, count:]
        change = flow - before[count:]
        usual = before[count:], before[count:] + self.awaited
        surging = np.minimum(*(self._limits.excess(flow, each) for each in usual)) > 1
        self.abnormal |= bool((surging & self._limits.radial).any())
        if (surging.any() or self._sagging(change)) and waited * self._period_s < CLEARING_S:
            self._surged = waited
            return None
        size = float(self._sizes(change))
        # What a fault leaves may be far smaller than the ringing of a long filter.
        frames = self._lag + 2 * (self._surged > 0 and TVE * size < TRIGGER)
        if waited < frames:
            return None
        wobble = self._readings[-frames:-1] - self._readings[-1]
        moving = (self._sizes(wobble[:, count:]) > max(TRIGGER, TVE * size)).any()
        moving |= (np.abs(wobble[:, :count]) > MOVED_PU).any()
        if moving and (waited - self._surged) * self._period_s < UNSETTLED_S:
            return None
        return self._end()

    def _end(self) -> Episode:
        assert self._first is not None
        after, before = self.latest, self._before
        after = after._replace(reading=aligned(after.reading, before.reading, self._count))
        episode = Episode(int(self._times[self._first]), before, after, *self._undrifted(self._first))
        self._first, self._calm, self.abnormal = None, self._lag, False
        # The trigger looks back, and must not see the episode again.
        self._keep(len(self._times), self._lag)
        kept = np.append(0, np.arange(len(self._times)))
        self._times, self._raw, self._readings = self._times[kept], self._raw[kept], self._readings[kept]
        return episode

    def _undrifted(self, onset: int) -> tuple[Floats, Complexes]:
        """The frames, turned back at one steady rate: that from before the episode to its end."""
        first, steps = onset - self._lag, np.diff(self._times)
        breaks = np.flatnonzero((steps < 0) | (steps > self._gap_us)) + 1
        if (breaks > first).any():
            return np.empty(0), self._raw[:0]
        start = breaks.max(initial=0)
        raw, first = self._raw[start:], first - start
        seconds = (self._times[start:] - self._times[onset]) / US_PER_S
        turns = np.unwrap(np.angle(np.nansum(raw * self._readings[start:].conj(), axis=1)))
        other = -1 if (np.abs(self._readings[-1, self._own]) > DARK_PU).any() else 0  # or else, up to it
        apart_s = seconds[other] - seconds[first]
        rate = (turns[other] - turns[first]) / apart_s if apart_s else 0
        return seconds, raw * np.exp(-1j * (turns[first] + rate * (seconds - seconds[first])))[:, None]
