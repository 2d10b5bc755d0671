"""One stream of samples: learns it, watches it, and learns it again when its channels change.

Frames are taken an interval at a time, and nothing that is learned changes within one. That is why the
findings are the same however the blocks are cut.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Finding, Trace
from edge_daemon.detect.follow.currents import Currents
from edge_daemon.detect.follow.watcher import Watcher
from edge_daemon.detect.grid.facts import ROTATION
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.cadence import Cadence, default_learn_s
from edge_daemon.detect.normal.learner import Learner
from edge_daemon.detect.normal.levels import MAGNITUDE, SAG
from edge_daemon.detect.notice.commissioning import alarms_on
from edge_daemon.detect.notice.health import Health
from edge_daemon.detect.samples import (
    POSITIVE_SEQUENCE,
    US_PER_S,
    Bools,
    Channel,
    Complexes,
    Floats,
    Ints,
    Layout,
    Samples,
)
from edge_daemon.detect.settings import Settings

AWAKE_INTERVALS = 30  # of steady voltage on a channel that learning missed, before it is worth learning again


class Columns:
    """Picks `channels` out of samples in a `layout`; those that it lacks are holes."""

    def __init__(self, layout: Layout, channels: Sequence[Channel]) -> None:
        number = {channel: k for k, channel in enumerate(layout.channels)}
        self._same = tuple(channels) == layout.channels
        self._picks = np.array([number.get(channel, -1) for channel in channels])
        self._made = {
            k: [number[Channel(bus, p)] for p in "ABC"]
            for k, (bus, phase) in enumerate(channels)
            if phase == POSITIVE_SEQUENCE
            and self._picks[k] < 0
            and all(Channel(bus, p) in number for p in "ABC")
        }

    def __call__(self, volts: Complexes, unlocked: Bools) -> tuple[Complexes, Bools]:
        if self._same:
            return volts, unlocked
        picked, adrift = np.where(self._picks < 0, np.nan, volts[:, self._picks]), unlocked[:, self._picks]
        for k, phases in self._made.items():
            picked[:, k] = (volts[:, phases] / ROTATION).mean(axis=1)
            adrift[:, k] = unlocked[:, phases].any(axis=1)
        return picked, adrift


class Detector:
    def __init__(
        self, settings: Settings, feeder: Feeder | None, label: str = "pmu", trace: Trace | None = None
    ) -> None:
        self.settings, self.feeder, self.label, self._trace = settings, feeder, label, trace
        self._layout: Layout | None = None
        self.learner: Learner | None = None
        self.watcher: Watcher | None = None
        self.health: Health | None = None
        self.input_alarms: dict[str, Finding] = {}
        self.learnings = 0  # how many baselines it has learned
        self.now_us: int | None = None
        self.channels: tuple[Channel, ...] = ()
        self.newest = np.empty(0, complex)  # the last frame
        self._interval: int | None = None  # the one that has begun
        self.slack_s = 0.0  # no frame that comes within this long can decide anything
        self._health_for: tuple[Layout, Cadence] | None = None
        self._awake = 0  # intervals for which a channel that the baseline lacks has been alive
        self._unlearned_volts: Floats = np.empty(0)
        self.currents = Currents(feeder)

    @property
    def baseline(self) -> Baseline | None:
        return self.watcher.scene.normal if self.watcher else None

    def adopt(self, baseline: Baseline) -> Watcher:
        self.watcher = Watcher(baseline, self.settings, self.feeder, self.label, self._trace)
        self.learner, self._layout = None, None
        return self.watcher

    def relearn(self) -> None:
        self.watcher, self.learner, self._layout = None, None, None
        self.currents.forget()

    def feed(self, samples: Samples) -> list[Finding]:
        """Intervals lie on the data's own clock, so a stored and loaded detector keeps the same ones."""
        findings: list[Finding] = []
        time_us, volts, unlocked, amps = samples.time_us, samples.volts, samples.unlocked, samples.amps
        self._follow(samples.layout)
        ticks = (time_us / (samples.layout.period_s * US_PER_S) + 0.25).astype(np.int64)
        if self._stride > 1:  # faster than the baseline was learned at
            kept = ticks % self._stride == 0
            time_us, volts, unlocked = time_us[kept], volts[kept], unlocked[kept]
            ticks, amps = ticks[kept] // self._stride, None if amps is None else amps[kept]
        if not len(ticks):
            return findings
        frames = self._cadence.interval_frames
        intervals = ticks // frames
        starts = (
            [0]
            if len(intervals) == 1
            else [0, *(np.flatnonzero(intervals[1:] != intervals[:-1]) + 1).tolist()]
        )
        for start, end in zip(starts, [*starts[1:], len(intervals)], strict=True):
            if self._interval not in (None, intervals[start]):  # its last frame never came
                findings += self._end_interval(int(time_us[start]))
            self._interval = int(intervals[start])
            interval = slice(start, end)
            own = None if amps is None else amps[interval]
            findings += self._take(
                time_us[interval], ticks[interval], volts[interval], unlocked[interval], own
            )
            if ticks[end - 1] % frames == frames - 1:
                findings += self._end_interval(int(time_us[end - 1]))
        # A step takes its time to settle, and all else is decided at the end of an interval.
        undecided = min(self._cadence.settle_frames, frames - (int(ticks[-1]) + 1) % frames) - 1
        self.slack_s = 0 if self.watcher and self.watcher.busy else undecided * self._cadence.period_s
        return findings

    def finish(self) -> list[Finding]:
        if self.watcher:
            self.watcher.finish()
        return self.collect()

    def collect(self) -> list[Finding]:
        if not self.watcher or not self.watcher.scene.findings:
            return []
        findings, self.watcher.scene.findings = self.watcher.scene.findings, []
        return findings

    def _take(
        self, time_us: Ints, ticks: Ints, volts: Complexes, unlocked: Bools, amps: Complexes | None
    ) -> list[Finding]:
        assert self.health is not None
        self.now_us, self.newest = int(time_us[-1]), volts[-1]
        volts = self.health.screen(int(time_us[0]), volts, unlocked)
        amps = self.currents.take(ticks, volts, amps)
        if self.watcher:
            self.watcher.take(time_us, *self._watched(volts, unlocked), amps)
        if self.learner:
            self.learner.add(*self._learned(volts, unlocked))
        return self.collect()

    def _end_interval(self, now_us: int) -> list[Finding]:
        assert self.health is not None
        self._interval = None
        if self.watcher:
            self.watcher.end_interval(now_us)
        findings = self.collect() + self.health.end_interval(now_us)
        learnings = self.learnings
        self._learn(now_us)
        self.currents.end_interval(self.watcher, learned=self.learnings != learnings)
        return findings + alarms_on(self.currents.flows, self.input_alarms, self.label, now_us)

    def _learn(self, now_us: int) -> None:
        """Learns at first, and again in the background when a channel that the baseline lacks comes alive."""
        layout = self._layout
        assert layout is not None
        if self.watcher and self.watcher.scene.incidents:
            self.learner, self._awake = None, 0
        elif learner := self.learner:
            if baseline := learner.end_interval():
                watcher = self.adopt(baseline)
                watcher.level, watcher.scene.now_us = learner.level, now_us  # to be stored with it
                self.learnings += 1
                self._follow(layout)
        elif self.baseline and len(self._unlearned):
            size = np.abs(self.newest[self._unlearned])
            steady = np.abs(size - self._unlearned_volts) < SAG * size
            alive = steady & (size > 0.01 * np.nanmin(np.abs(self.baseline.normal)))
            self._unlearned_volts, self._awake = size, self._awake + 1 if alive.any() else 0
            if self._awake >= AWAKE_INTERVALS << max(
                0, self.learnings - 1
            ):  # ever later, if it is missed again
                self._start_learning(layout)

    def _follow(self, layout: Layout) -> None:
        """Arranges the columns and the cadence for samples in `layout`."""
        if layout is self._layout or layout == self._layout:
            return
        baseline, known, self._stride = self.baseline, set(), 1
        ratio = baseline.cadence.period_s / layout.period_s if baseline else 0.5
        self._layout, self.channels = layout, layout.channels
        self.learner, self._awake, self._interval = None, 0, None
        if baseline and abs(ratio - round(ratio)) < 1e-3 * ratio:
            self._stride, self._cadence = round(ratio), baseline.cadence
            self._watched = Columns(layout, baseline.channels)
            known = set(compress(baseline.channels, baseline.known[MAGNITUDE]))
        else:
            self.watcher, self._cadence = None, Cadence.choose(layout.period_s, self.learn_s(layout))
            self._start_learning(layout)
        self._unlearned = np.array([k for k, c in enumerate(layout.channels) if c not in known], np.int64)
        self._unlearned_volts = np.zeros(len(self._unlearned))
        self.currents.follow(layout, self._cadence, self._reference(layout), self.watcher)
        if not self.health or self._health_for != (layout, self._cadence):
            self.health = Health(layout.channels, self._cadence, self.label, self.label == "pmu")
            self.health.raised, self._health_for = self.input_alarms, (layout, self._cadence)

    def learn_s(self, layout: Layout) -> float:
        return self.settings.learn_s or default_learn_s(layout.period_s, len(layout.channels))

    def _reference(self, layout: Layout) -> str:
        learned = self.baseline.reference if self.baseline else layout.channels[0].bus
        return self.settings.reference or learned

    def _start_learning(self, layout: Layout) -> None:
        channels, reference, sent = list(layout.channels), self._reference(layout), set(layout.channels)
        if any(c.phase == POSITIVE_SEQUENCE for c in sent) and (reference, POSITIVE_SEQUENCE) not in sent:
            # Stations that report only the positive sequence need one to be compared with.
            buses = (reference, *(bus for bus, phase in channels if phase == "A"))
            whole = [bus for bus in buses if all((bus, phase) in sent for phase in "ABC")]
            channels += [Channel(bus, POSITIVE_SEQUENCE) for bus in whole[:1]]
        self.learner = Learner(channels, reference, self._cadence, self.learn_s(layout))
        self._learned = Columns(layout, channels)
