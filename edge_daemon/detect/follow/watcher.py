"""Watches frames against a baseline: for steps at each frame, by the sequential tests at each interval."""

from dataclasses import replace
from math import expm1
from typing import TYPE_CHECKING

import numpy as np

from edge_daemon.detect.explain.changes import Cause
from edge_daemon.detect.explain.returns import Customers
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Trace
from edge_daemon.detect.follow import supply
from edge_daemon.detect.follow.mesh import Mesh
from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.follow.upkeep import Upkeep
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.flows import Flows
from edge_daemon.detect.normal.levels import ANGLE, MAGNITUDE, Leveller, mean_level, wrapped
from edge_daemon.detect.normal.unrest import swings_in
from edge_daemon.detect.notice.steps import Step, StepFinder
from edge_daemon.detect.samples import US_PER_S, Bools, Complexes, Floats, Ints
from edge_daemon.detect.settings import Settings

if TYPE_CHECKING:
    from edge_daemon.detect.follow.protection import Protection

LARGE_STEP = 4.0  # triggers; a smaller one is everyday variation, and stays in the sequential tests
SAG_RECORDED, STEP_RECORDED = 0.03, 0.01  # the least worth a `disturbance` event
LONGEST_DEAF_INTERVALS = 12


class Watcher:
    def __init__(
        self, baseline: Baseline, settings: Settings, feeder: Feeder | None, label: str, trace: Trace | None
    ) -> None:
        self.scene = Scene(baseline, feeder, settings, label)
        self.leveller = Leveller(baseline.normal, baseline.neighbours.groups)
        self.level = np.full(baseline.known.shape, np.nan)  # each channel's latest interval
        self._settings, self._trace = settings, trace
        self._mesh, self._steps = Mesh(self.scene, trace), StepFinder(baseline)
        self._upkeep = Upkeep(self.scene, self._steps, settings)
        self._unknown = np.where(baseline.known, 0, np.nan) if not baseline.known.all() else None
        self._frames: list[Floats] = []
        self._previous = self.level.copy()
        self._disturbed = 0  # intervals whose increments still hold a large step
        self.customers = Customers()
        self.protection: Protection | None = None  # once the currents have been learned
        self._deaf = 0  # intervals for which its alarms go unexamined, when they keep coming

    @property
    def busy(self) -> bool:
        """Whether a disturbance is going on, which any frame may settle."""
        return self._steps.busy or bool(self.protection and self.protection.busy)

    def forget_currents(self) -> None:
        """They are other ones now, so what was measured with them means nothing."""
        self.customers = Customers()
        for loss in self.scene.losses:
            loss.step = None

    def watch_currents(self, flows: Flows | None) -> None:
        if not flows:
            self.protection, self.scene.carrying = None, np.zeros_like(self.scene.lost)
        elif self.protection and self.protection.flows is flows:
            self.protection.retune()
        else:
            from edge_daemon.detect.follow.protection import Protection  # and with it, scipy.sparse

            self.protection = Protection(self.scene, flows, self.customers)

    def resume(self, time_us: int, level: Floats) -> None:
        """Takes a stored level as the last one seen, so that what changed meanwhile shows as a step."""
        self.level, self.scene.now_us = level.copy(), time_us
        self._mesh.forget()
        self._steps.resume(time_us, np.where(self.scene.lost, np.nan, level))

    def take(self, time_us: Ints, volts: Complexes, unlocked: Bools, amps: Complexes | None = None) -> None:
        """Frames of the current interval. The currents have the first word on each."""
        protection, at = self.protection, 0
        if not protection or amps is None:
            self._take_volts(time_us, volts, unlocked, hold=False)
            return
        while at < len(time_us):
            revision, lost = self.scene.revision, self.scene.lost
            end = at + protection.take(time_us[at:], volts[at:], unlocked[at:], amps[at:], self.level)
            if revision != self.scene.revision:  # what the voltages showed until now is accounted for
                self._mesh.forget()
                self._steps.blank(self.scene.lost)
                self._frames = [np.where(lost & ~self.scene.lost, np.nan, rows) for rows in self._frames]
                self._disturbed = 2
            self._take_volts(time_us[at:end], volts[at:end], unlocked[at:end], hold=protection.undecided)
            at = end

    def _take_volts(self, time_us: Ints, volts: Complexes, unlocked: Bools, *, hold: bool) -> None:
        scene = self.scene
        while len(time_us):
            levels = self.leveller(volts, unlocked, scene.lost)
            if self._unknown is not None:
                levels += self._unknown
            watched = np.where(scene.lost, np.nan, levels) if scene.lost.any() else levels
            taken, step = self._scan(time_us, watched, hold)
            self._frames.append(levels[:taken])
            scene.now_us = int(time_us[taken - 1])
            if step:
                self._on_step(step)
            time_us, volts, unlocked = time_us[taken:], volts[taken:], unlocked[taken:]

    def end_interval(self, now_us: int) -> None:
        scene = self.scene
        scene.now_us = now_us
        levels = np.concatenate(self._frames) if len(self._frames) > 1 else self._frames[0]
        self._frames = []
        whole = mean_level(levels)
        self.level = np.where(np.isnan(whole), self.level, whole)
        level = np.where(
            scene.lost | (2 * len(levels) <= scene.baseline.cadence.interval_frames), np.nan, whole
        )
        increment, earlier, self._previous = level - self._previous, self._previous, level
        increment[ANGLE] = wrapped(increment[ANGLE])
        busy = self._steps.busy
        usable = (
            not self._disturbed
            and not (busy and self._steps.large(LARGE_STEP))
            and not np.isnan(increment).all()
        )
        self._disturbed = max(0, self._disturbed - 1)
        self._steps.end_interval()
        self._follow_unrest(levels)

        if self.protection:
            self.protection.end_interval()
            scene.carrying = self.protection.carries()
        supply.on_interval(scene, levels, level, earlier, not busy)
        self._mesh.on_interval(level, increment if usable else None)
        self._upkeep.retune()
        if usable:
            baseline = scene.baseline
            filled = baseline.filled(increment, baseline.history)
            baseline.record(filled, baseline.filled(self._steps.jitter, baseline.jitter))
            self._test_growth(filled, level)
            self._upkeep.advance(testing=self._mesh.testing)

    def finish(self) -> None:
        if self.protection:
            self.protection.finish()
        if step := self._steps.unsettled():
            self._record(step, "it had not settled when the data ended", always=True)

    def _follow_unrest(self, levels: Floats) -> None:
        baseline = self.scene.baseline
        large = []
        if self._mesh.last_was_harmless:  # an open line flickers too
            swings = np.where(self.scene.lost, np.nan, swings_in(levels))
            large = list(swings[self._steps.beyond_usual(swings)])
        baseline.unrest.on_interval([baseline.filled(swing, baseline.jitter) for swing in large])

    def _scan(self, time_us: Ints, levels: Floats, hold: bool) -> tuple[int, Step | None]:
        """Scans the frames that hold anything; the others make a gap."""
        if not np.isnan(levels[:, MAGNITUDE, 0]).any():
            return self._steps.scan(time_us, levels, hold=hold)
        kept = np.flatnonzero(~np.isnan(levels[:, MAGNITUDE]).all(axis=1))
        taken, step = self._steps.scan(time_us[kept], levels[kept], hold=hold)
        return int(kept[taken - 1]) + 1 if step else len(time_us), step

    def _on_step(self, step: Step) -> None:
        scene, revision = self.scene, self.scene.revision
        self.level = np.where(np.isnan(step.after), self.level, step.after)
        cause, fast = self._cause_of(step), scene.baseline.cadence.fast
        large = self._settings.step_path and fast and (step.excess > LARGE_STEP or step.faulted)
        closed = cause is None and self._mesh.just_closed
        if large or step.across_gap or revision != scene.revision or closed:
            self._disturbed = 1 + fast  # an interval's mean is in two increments, unless it is a single frame
        if step.faulted:
            scene.faulted_us = step.time_us
        if cause and not (self.protection and self.protection.saw_fault(step.onset_us, step.time_us)):
            self._record(step, cause.text)

    def _cause_of(self, step: Step) -> Cause | None:
        """Acts on `step`. Returns its likely cause if it is harmless, as far as is known."""
        if protection := self.protection:
            self.scene.carrying = protection.carries()
        if supply.on_step(self.scene, step):
            self._mesh.forget()
        elif self._settings.step_path and not (
            protection and protection.explains(step.onset_us, step.time_us)
        ):
            return self._mesh.on_step(step, protection.around(step) if protection else None)
        return None

    def _record(self, step: Step, cause: str, *, always: bool = False) -> None:
        channels = self.scene.baseline.channels
        deepest, lasting = int(np.abs(step.deepest).argmax()), np.nan_to_num(step.change.size[MAGNITUDE])
        if abs(step.deepest[deepest]) > SAG_RECORDED + abs(lasting[deepest]) or always:
            bus, phase = channels[deepest]
            what = "sag" if step.deepest[deepest] < 0 else "swell"
            text = f"Voltage {what} of {abs(expm1(step.deepest[deepest])):.1%} at bus {bus}, phase {phase}"
            self.scene.disturbance(step.onset_us, f"{text}; {cause}" if always else text, always=always)
        elif (
            np.abs(lasting).max() > STEP_RECORDED
            and step.excess > 1
            and not (step.across_gap or self.scene.losses)
        ):
            largest = int(np.abs(lasting).argmax())
            text = f"Voltage step of {expm1(lasting[largest]):+.1%} at bus {channels[largest].bus}"
            self.scene.disturbance(step.onset_us, f"{text}, like {cause}")

    def _test_growth(self, increment: Floats, level: Floats) -> None:
        scene, alarm = self.scene, self._upkeep.growth.update(increment)
        if self._trace:
            self._trace.posterior(scene.now_us, max(self._upkeep.growth.log_odds, self._mesh.log_odds))
        self._deaf -= 1
        if not alarm or self._deaf > 0:
            return
        self._upkeep.alarms += 1
        self._deaf = min(2 * self._upkeep.alarms - 2, LONGEST_DEAF_INTERVALS)
        change, intervals = alarm
        change = replace(change, size=np.where(np.isnan(level), np.nan, change.size))
        onset_us = scene.now_us - round((intervals - 1) * scene.baseline.cadence.interval_s * US_PER_S)
        # At a PMU's rate a few appliances can fool the test, so there only fresh samples count.
        self._mesh.on_growth(change, level, onset_us, scene.limits.proved * (not scene.baseline.cadence.fast))
