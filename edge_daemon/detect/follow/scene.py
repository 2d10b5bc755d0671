"""What stands now: the baseline in force, the incidents, and the findings not yet handed on."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import exp, log
from typing import Any

import numpy as np

from edge_daemon.detect.explain.attribution import Attribution
from edge_daemon.detect.explain.changes import Occasion
from edge_daemon.detect.explain.circulation import Circulation
from edge_daemon.detect.explain.verdict import Verdict
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Finding, Reason
from edge_daemon.detect.follow.incidents import Incident, Loss
from edge_daemon.detect.follow.switching import Limits, Switching
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.notice.steps import Step
from edge_daemon.detect.samples import US_PER_S, Bools, Floats
from edge_daemon.detect.settings import SURE_SHARE, Settings

MOST_INCIDENTS = 16
MOST_BY_CURRENT = 64  # as well; they cost little, and a storm blows many fuses
DISTURBANCE_BURST, DISTURBANCE_EVERY_S = 6, 300.0  # at most so many at once, and then one this often
SHAKEN_S = 3.0  # the time constant with which machines stop swinging after a fault


class Scene:
    def __init__(self, baseline: Baseline, feeder: Feeder | None, settings: Settings, label: str) -> None:
        """`label` keeps this scene's keys apart from another's at the same site."""
        self.baseline = baseline  # learns the feeder as it is now
        self.normal = baseline  # the feeder with nothing out; kept aside while anything is
        self.attribution = Attribution(feeder, baseline)
        proved = log((1 - settings.alpha) / settings.alpha)
        self.limits, self._rho = Limits(SURE_SHARE * proved, proved), settings.rho_per_hour
        self.faulted_us = 0  # the end of the latest fault
        self.label = label
        self.incidents: list[Incident] = []
        self.lost = np.zeros(len(baseline.channels), bool)
        self.carrying = self.lost.copy()  # the channels that read nothing while their own current flows
        self.findings: list[Finding] = []
        self.now_us = 0
        self.revision = 0  # rises with each change to what stands
        self._allowance, self._allowed_us, self._unreported = float(DISTURBANCE_BURST), 0, 0

    @property
    def switchings(self) -> list[Switching]:
        return [incident for incident in self.incidents if isinstance(incident, Switching)]

    @property
    def losses(self) -> list[Loss]:
        return [incident for incident in self.incidents if isinstance(incident, Loss)]

    @property
    def full(self) -> bool:
        by_current = sum(loss.step is not None for loss in self.losses)
        return len(self.incidents) - by_current >= MOST_INCIDENTS or by_current >= MOST_BY_CURRENT

    def shapes(self, without: Incident | None = None) -> Floats:
        """The directions (k, 2, channels) in which the switched lines move the levels."""
        shapes = [s.shapes for s in self.switchings if s is not without]
        return np.concatenate([np.empty((0, *self.baseline.known.shape)), *shapes])

    def switched(self, without: Incident | None = None) -> list[int]:
        return [
            branch for incident in self.incidents if incident is not without for branch in incident.branches
        ]

    def islanded(self, without: Incident | None = None) -> Bools:
        """The live channels that the grid may not feed: islands, and other phases beyond a lost one."""
        baseline = self.baseline

        def channels(buses: Iterable[Sequence[str]]) -> Bools:
            return np.isin(baseline.buses, [bus for each in buses for bus in each]).take(baseline.bus_of)

        beside = channels(loss.finding.lost_buses for loss in self.losses if loss is not without) & ~self.lost
        beyond = baseline.neighbours.holds(np.flatnonzero(beside)[:, None], np.arange(len(beside)))
        return beyond.any(axis=0) | channels(
            s.cut_off(self.limits) for s in self.switchings if s is not without
        )

    def judge(
        self,
        change: Change,
        before: Floats | None,
        *,
        earlier: Sequence[Switching] = (),
        step: Step | None = None,
        without: Incident | None = None,
        currents: Circulation | None = None,
    ) -> Verdict:
        """The verdict on `change`, given all that stands but `without`. It may undo an `earlier` one."""
        baseline = self.baseline if without is None else self.normal
        span_s = (
            change.intervals * baseline.cadence.interval_s
            if before is not None
            else max(60, baseline.cadence.interval_s)
        )
        since_s = abs(self.now_us - self.faulted_us) / US_PER_S
        shaken = exp(-since_s / SHAKEN_S)
        # What is judged again is known to have begun with something rare, as after a fault.
        faulted, staged = (step.faulted, step.in_stages) if step else (without is not None, False)
        swinging = bool(step and not step.settled and (faulted or since_s < 3 * SHAKEN_S))
        standing = self.shapes(without), self.switched(without), self.islanded(without)
        occasion = Occasion(span_s, self._rho, before, *standing, faulted, shaken, currents, staged, swinging)
        expected = [
            e for s in earlier if before is not None for e in s.expected(before, span_s, self.shapes(s))
        ]
        return self.attribution.judge(baseline, change, occasion, expected)

    def key(self, what: str) -> str:
        return f"{self.label} {what} {self.now_us}"

    def open(self, incident: Incident, *, report: bool = True) -> None:
        if not self.incidents:
            self.baseline = self.normal.fork()
            self.normal.forget(incident.intervals)
        self.incidents.append(incident)
        self.settle()
        if report:
            self.findings.append(incident.finding)

    def update(self, incident: Incident, **changes: Any) -> None:
        if changes.get("candidates", incident.finding.candidates) != incident.finding.candidates:
            changes = self.attribution.placed(changes["candidates"]) | changes
        if replace(incident.finding, **changes) != incident.finding:
            incident.finding = replace(incident.finding, time_us=self.now_us, **changes)
            if incident.finding.type != "disturbance":
                self.findings.append(incident.finding)

    def close(self, incident: Incident, reason: Reason | None, why: str = "") -> None:
        """With no `reason`, the incident is dropped unreported."""
        if reason:
            self.update(incident, reason=reason, evidence=(*incident.finding.evidence, why))
        self.incidents = [other for other in self.incidents if other is not incident]
        if self.incidents:
            self.baseline.forget(incident.intervals)
        else:
            self.baseline = self.normal
        self.settle()

    def settle(self) -> None:
        """Brings what follows from the incidents up to date."""
        self.lost = np.zeros_like(self.lost)
        for loss in self.losses:
            self.lost |= loss.lost
        self.revision += 1

    def disturbance(self, onset_us: int, text: str, *, always: bool = False) -> None:
        """For the record, within a rate limit unless it must `always` be told."""
        earned = abs(self.now_us - self._allowed_us) / US_PER_S / DISTURBANCE_EVERY_S
        self._allowance, self._allowed_us = min(DISTURBANCE_BURST, self._allowance + earned), self.now_us
        if self._allowance < 1 and not always:
            self._unreported += 1
            return
        skipped = (f"{self._unreported} more since the last one went unreported",) if self._unreported else ()
        self._allowance, self._unreported = max(0, self._allowance - 1), 0
        key = f"{self.key('disturbance')} {len(text)}"
        self.findings.append(Finding("disturbance", key, self.now_us, onset_us, text, evidence=skipped))
