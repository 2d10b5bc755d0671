"""Notices a disturbance, waits for it to settle, and measures the step that it left."""

from dataclasses import dataclass, replace
from math import inf, log
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import (
    ANGLE,
    DARK_PU,
    MAGNITUDE,
    SAG,
    as_complex,
    energy,
    mean_level,
    wrapped,
)
from edge_daemon.detect.samples import US_PER_S, Bools, Floats, Ints

TRIGGER = 4.5  # standard deviations: noise alone passes it once in 10⁸ frames
LEAST_INTERVALS = 0.25  # loads switch in whole appliances, so a short window holds more than its share
LONGEST_INTERVALS = 900  # loads wander about a daily curve, not without bound
UPSTREAM_MOVE = 0.02  # more than a tap, in the magnitude of every channel: a sag or a swell
SLIP_RAD_S = 2 * np.pi * 0.002  # a tenth of the grid's own drift, and far above a PMU's clock in holdover


class Settling(NamedTuple):
    """When a disturbance is over."""

    flat: float = 0.03  # of the step: what may be left of a PMU filter's tail
    unsettled_s: float = 0.6  # the longest wait for that
    sag_s: float = 0.4  # for fast protection to act
    deep_sag: float = 0.3  # more than any supplied feeder loses for good
    deep_sag_s: float = 3.0  # for slow protection to act on that
    slip_s: float = 0.25  # over which an angle must turn steadily
    gap_s: float = 0.25  # without a frame


class Numbing(NamedTuple):
    """Factors on a pair's threshold, which is a square."""

    marginal: float = 9.0  # the largest trigger that numbs it
    each: float = 1.5  # for each of those
    recovery: float = 0.95  # for each interval


SETTLING, NUMBING = Settling(), Numbing()


@dataclass(frozen=True)
class Step:
    onset_us: int
    time_us: int
    before: Floats  # (2, channels)
    after: Floats
    change: Change
    excess: float  # the largest change between two channels, in triggers
    deepest: Floats  # (channels) the farthest that each magnitude went from `before`
    slipping: Bools  # (channels) whose angle turns steadily away from the reference's
    across_gap: bool
    in_stages: bool = False  # it went one way first, and a few frames later another
    settled: bool = True  # sooner than a swing could come to its turning point

    @property
    def faulted(self) -> bool:
        """Whether the voltage dipped and came back on the way."""
        return bool((self.change.size[MAGNITUDE] - self.deepest > SAG).any())


@dataclass
class _Episode:
    onset_us: int
    before_us: int
    before: Floats
    before_frames: int
    across_gap: bool
    deepest: Floats
    frames: int = 0
    moving: int = 0  # frames at which it would have been over, had it been flat
    changed_us: int = 0  # when the level last jumped

    def add(self, now_us: int, rows: Floats) -> Floats:
        """Takes the last of `rows`, and returns how far its magnitudes are from `before`."""
        self.frames += 1
        moved: Floats = rows[-1, MAGNITUDE] - self.before[MAGNITUDE]
        self.deepest = np.where(np.abs(moved) > np.abs(self.deepest), moved, self.deepest)
        if len(rows) > 1 and (np.abs(rows[-1, MAGNITUDE] - rows[-2, MAGNITUDE]) > SAG).any():
            self.changed_us = now_us
        return moved


def gap_us(cadence: Cadence) -> float:
    """Frames farther apart than this have a gap between them."""
    return max(SETTLING.gap_s, 2.5 * cadence.period_s) * US_PER_S


class StepFinder:
    def __init__(self, baseline: Baseline) -> None:
        self._cadence = cadence = baseline.cadence
        self._lag = cadence.settle_frames
        self._slip_frames = max(3, round(SETTLING.slip_s / cadence.period_s)) + 1 if cadence.fast else 1
        self._gap_us = gap_us(cadence)
        self._kept = max(3 * self._lag, self._slip_frames) + 1
        self._tail = np.empty((0, *baseline.known.shape))
        self._tail_us = np.empty(0, np.int64)
        self._calm = 0  # frames since the level last moved
        self._episode: _Episode | None = None
        self._numbness = np.ones(len(baseline.channels))
        self.tune(baseline)

    @property
    def busy(self) -> bool:
        return self._episode is not None

    @property
    def jitter(self) -> Floats:
        """The latest change across the settling time."""
        jitter: Floats = self._tail[-1] - self._tail[-min(self._lag + 1, len(self._tail))]
        return jitter

    def tune(self, baseline: Baseline) -> None:
        """Watches each channel against its neighbours, and against the root of its phase."""
        self._a, self._b = baseline.neighbours.pairs
        self._groups, self._to_root = baseline.neighbours.groups, slice(len(baseline.neighbours.edges), None)
        intervals = self._intervals(self._lag * self._cadence.period_s)
        self._usual = TRIGGER**2 * baseline.pair_spread(intervals, 2)
        self.end_interval()

    def end_interval(self) -> None:
        self._numbness = np.maximum(1, self._numbness * NUMBING.recovery)
        self._set_limit()

    def _set_limit(self) -> None:
        self._limit = self._usual * np.maximum(self._numbness[self._a], self._numbness[self._b])

    def resume(self, time_us: int, level: Floats) -> None:
        """Starts from a level that was stored, so that the next frame comes after a gap."""
        self._tail, self._tail_us, self._calm = level[None], np.array([time_us - 2 * int(self._gap_us)]), 1

    def blank(self, channels: Bools) -> None:
        """Forgets what these channels have just shown: it has been accounted for."""
        self._tail = np.where(channels, np.nan, self._tail)

    def scan(self, time_us: Ints, levels: Floats, *, hold: bool = False) -> tuple[int, Step | None]:
        """Takes frames until one settles a step; none does on `hold`. Returns how many, and that step."""
        start = len(self._tail)
        times, rows = np.concatenate([self._tail_us, time_us]), np.concatenate([self._tail, levels])
        at, step = start, None
        while at < len(rows) and step is None:
            if self._episode is None:
                first = self._first_trigger(times, rows, at)
                self._calm += first - at
                at = first
                if at == len(rows):
                    break
                self._begin(times, rows, at)
            at += 1
            step = self._follow(int(times[at - 1]), rows[max(0, at - self._kept) : at], hold)
        self._tail, self._tail_us = rows[max(0, at - self._kept) : at], times[max(0, at - self._kept) : at]
        return at - start, step

    def large(self, excess: float) -> bool:
        """Whether the disturbance that is going on is more than `excess` triggers."""
        step = self.unsettled()
        return step is not None and (step.excess > excess or bool(np.abs(step.deepest).max() > UPSTREAM_MOVE))

    def beyond_usual(self, changes: Floats) -> Bools:
        """Whether each of `changes` (k, 2, channels) would be a trigger, but for any numbness."""
        return np.asarray((self._across(changes) > self._usual).any(axis=1))

    def unsettled(self) -> Step | None:
        """The step so far, of a disturbance that is still going on."""
        episode = self._episode
        return self._step(episode, int(self._tail_us[-1]), self._tail[-1:], None) if episode else None

    def _across(self, change: Floats) -> Floats:
        return energy(change.take(self._a, axis=-1) - change.take(self._b, axis=-1))

    def _intervals(self, span_s: float) -> float:
        return min(max(span_s / self._cadence.interval_s, LEAST_INTERVALS), LONGEST_INTERVALS)

    def _first_trigger(self, times: Ints, rows: Floats, at: int) -> int:
        at = max(at, 1)
        if at >= len(rows):
            return len(rows)
        if at >= self._lag:
            change = rows[at:] - rows[at - self._lag : len(rows) - self._lag]
        else:
            change = rows[at:] - rows[np.maximum(np.arange(at, len(rows)) - self._lag, 0)]
        moved = (self._across(change) > self._limit).any(axis=1)
        moved |= (np.abs(change[:, MAGNITUDE]) > UPSTREAM_MOVE).any(axis=1)
        moved |= np.abs(times[at:] - times[at - 1 : -1]) > self._gap_us
        return at + int(moved.argmax()) if moved.any() else len(rows)

    def _begin(self, times: Ints, rows: Floats, at: int) -> None:
        across_gap = bool(abs(times[at] - times[at - 1]) > self._gap_us)
        last = at - 1 if across_gap else max(0, at - self._lag)
        first = max(0, min(last, max(at - self._calm, last - self._lag + 1)))
        before = mean_level(rows[first : last + 1])
        onset_us, deepest = int(times[at]), np.zeros(rows.shape[2])
        self._episode = _Episode(onset_us, int(times[last]), before, last + 1 - first, across_gap, deepest)
        self._episode.changed_us = onset_us

    def _follow(self, now_us: int, rows: Floats, hold: bool) -> Step | None:
        """One more frame of an episode; `rows` end with it."""
        episode = self._episode
        assert episode is not None
        moved = episode.add(now_us, rows)
        if hold or episode.frames < self._lag:
            return None
        window = rows[-self._lag :]
        overdue = now_us - episode.onset_us > 3 * max(SETTLING.deep_sag_s, self._cadence.period_s) * US_PER_S
        waited_s = inf if overdue else (now_us - episode.changed_us) / US_PER_S
        if waited_s < self._sag_wait_s(rows[-1, MAGNITUDE], moved):
            return None
        slipping = None
        if not (flat := self._flat(window, episode.before)):
            episode.moving += 1
            if episode.frames > self._slip_frames + self._lag:
                slipping = self._slipping(rows[-self._slip_frames :], episode.before)
            if slipping is None and waited_s < SETTLING.unsettled_s:
                return None
        self._episode, self._calm = None, self._lag
        step = self._step(episode, now_us, window, slipping)
        if self._cadence.fast and not episode.across_gap:
            self._numb(step, flat)
        return replace(
            step,
            settled=episode.moving < self._slip_frames,
            in_stages=self._went_aside(rows[-episode.frames : -self._lag], step),
        )

    def _numb(self, step: Step, flat: bool) -> None:
        """A restless load must not keep the detector busy: the pairs that it moves grow less sensitive."""
        over = self._across(step.change.size) / self._limit
        if over.max(initial=0) < NUMBING.marginal or not flat:
            self._numbness[self._a[over > 1 / 4]] *= NUMBING.each
            self._set_limit()

    def _went_aside(self, rows: Floats, step: Step) -> bool:
        """Whether one of `rows` is half a step off the way from `before` to `after`, and no fault did that.

        Each channel may be anywhere along its own way, since PMUs' filters differ in their delay.
        """
        if not len(rows) or step.excess < 1 or step.faulted:
            return False
        a, b, usual = self._a[self._to_root], self._b[self._to_root], self._usual[self._to_root]
        moved, whole = (as_complex(c[..., a] - c[..., b]) for c in (rows - step.before, step.change.size))
        share = np.clip((moved * whole.conj()).real / (np.abs(whole) ** 2 + 1e-30), 0, 1)
        aside = np.abs(moved - share * whole)
        return bool(((2 * aside > np.fmax.reduce(np.abs(whole))) & (aside**2 > usual)).any())

    def _sag_wait_s(self, magnitude: Floats, moved: Floats) -> float:
        """How long protection may yet change the picture."""
        lit = (magnitude > log(DARK_PU) + 1e-9) & ~np.isnan(moved)
        if not lit.any():
            return SETTLING.sag_s if self._cadence.fast else 0
        lowest = moved[lit].min()
        if lowest < log(1 - SETTLING.deep_sag):
            return SETTLING.deep_sag_s
        roots = [group[0] for group in self._groups if lit[group[0]]]
        upstream = self._cadence.fast and (np.abs(moved[roots]) > UPSTREAM_MOVE).any()
        return SETTLING.sag_s if upstream or lowest < log(1 - SAG) else 0

    def _flat(self, window: Floats, before: Floats) -> bool:
        if len(window) == 1:
            return True
        wobble = window[:-1] - window[-1]
        allowed = np.maximum(self._limit, SETTLING.flat**2 * self._across(window[-1] - before).max(initial=0))
        if (self._across(wobble) > allowed).any() or (np.abs(wobble[:, MAGNITUDE]) > UPSTREAM_MOVE).any():
            return False
        turn = np.abs(np.diff(window[:, ANGLE, self._a] - window[:, ANGLE, self._b], axis=0)).min(axis=0)
        turning = turn > SLIP_RAD_S * self._cadence.period_s
        return not (turning & ((turn * (len(window) - 1)) ** 2 > self._usual)).any()

    def _slipping(self, rows: Floats, before: Floats) -> Bools | None:
        """The channels that a step cut off, if they have turned steadily and as one ever since.

        A load that ramps turns angles too, but by degrees along the feeder, and moves the magnitudes.
        """
        turns = wrapped(np.diff(rows[:, ANGLE], axis=0))
        thirds = np.array([third.mean(axis=0) for third in np.array_split(turns, 3)])
        turned = np.abs(turns.sum(axis=0))
        most = np.fmax.reduce(turned)
        slipping = turned > most / 2
        one_way = np.abs(np.sign(thirds).sum(axis=0)) == len(thirds)
        steady = one_way & (np.abs(thirds).min(axis=0) > SLIP_RAD_S * self._cadence.period_s)
        between = (turned > 0.15 * most) & (turned < 0.85 * most)
        moved = rows[[0, -1], MAGNITUDE] - before[MAGNITUDE]
        stepped = (moved[0, self._a] - moved[0, self._b]) ** 2 > self._usual
        ramp = np.abs(moved[1] - moved[0])[slipping]
        if slipping.any() and steady[slipping].all() and not between.any() and stepped.any():
            return slipping if 3 * ramp.max() < most else None
        return None

    def _step(self, episode: _Episode, now_us: int, window: Floats, slipping: Bools | None) -> Step:
        after = mean_level(window)
        size = after - episode.before
        size[ANGLE] = wrapped(size[ANGLE])
        # A PMU's noise is coloured: a mean of n frames is worth about n / 2.
        frames = min(1, 2 / episode.before_frames) + min(1, 2 / len(window))
        change = Change(size, self._intervals(abs(now_us - episode.before_us) / US_PER_S), frames)
        excess = float(np.sqrt((self._across(size) / self._usual).max(initial=0)))
        slipping = np.zeros(len(episode.deepest), bool) if slipping is None else slipping
        return Step(
            episode.onset_us,
            now_us,
            episode.before,
            after,
            change,
            excess,
            episode.deepest,
            slipping,
            episode.across_gap,
        )
