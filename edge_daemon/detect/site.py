"""Everything that watches one feeder: the PMUs' detector, and one more for each period of meter reads."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from math import isfinite, log
from typing import TYPE_CHECKING

import numpy as np

from edge_daemon.detect.detector import Detector
from edge_daemon.detect.explain.verdict import differ
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Candidate, Finding, Trace
from edge_daemon.detect.meters.fusion import Fusion, Span
from edge_daemon.detect.meters.habits import HABITS, KEPT
from edge_daemon.detect.meters.readings import Readings
from edge_daemon.detect.meters.snapshots import Snapshots
from edge_daemon.detect.samples import (
    US_PER_S,
    Census,
    Channel,
    MeterEvent,
    MeterNews,
    MeterRead,
    MeterReport,
    Samples,
)
from edge_daemon.detect.settings import MAX_CHANNELS, Settings

if TYPE_CHECKING:
    from edge_daemon.detect.meters.gasps import Gasps


class Site:
    def __init__(self, settings: Settings, feeder: Feeder | None, trace: Trace | None = None) -> None:
        self.settings, self.feeder, self._trace = settings, feeder, trace
        self.pmus = Detector(settings, feeder, "pmu", trace)
        self.fusions: list[Fusion] = []
        self.gasps: Gasps | None = None  # once meters send events
        self.expect_pmus = True
        self.refused_meters = 0  # reads from beyond MAX_CHANNELS
        self.spans: dict[str, Span] = {}  # recent outages, by key
        self.aliases: dict[str, str] = {}  # for an outage that meters raised first, the key that they gave it
        self._snapshots = Snapshots()
        self._fusion_of: dict[Channel, Fusion] = {}
        self._newcomers: dict[Channel, dict[int, MeterRead]] = {}  # whose period isn't known yet
        self._first: dict[str, tuple[Candidate, ...]] = {}  # the PMUs' own candidates, before any meter's
        self._cleared: deque[Finding] = deque(maxlen=1)  # whose gasps may be the first to come

    @property
    def detectors(self) -> list[Detector]:
        return [self.pmus, *(fusion.detector for fusion in self.fusions)]

    @property
    def main(self) -> Detector:
        """The one whose state is the site's."""
        return self.fusions[0].detector if self.fusions and not self.expect_pmus else self.pmus

    def feed(self, samples: Samples) -> list[Finding]:
        if not len(samples):
            return []
        self._snapshots.add(samples)
        return self._passed(self.pmus, self.pmus.feed(samples))

    def feed_meters(self, reads: Sequence[MeterNews], *, last: bool = False) -> list[Finding]:
        """With `last`, no more reads will come, so none is waited for."""
        for census in (read for read in reads if isinstance(read, Census)):
            self.listen().roll.take_census(census)
        events = [read for read in reads if isinstance(read, MeterEvent)]
        volts = [
            read for read in reads if isinstance(read, MeterRead) and isfinite(read.volts) and read.volts >= 0
        ]
        return self._hear(events, volts) + self._read(volts, last)

    def _hear(self, events: list[MeterEvent], reads: list[MeterRead]) -> list[Finding]:
        if not (gasps := self.listen() if events else self.gasps):
            return []
        periods_us = [round(fusion.readings.period_s * US_PER_S) for fusion in self.fusions]
        gasps.window_us = max([gasps.window_us, *periods_us])  # a status comes with a read
        protection = self.pmus.watcher and self.pmus.watcher.protection
        doubts = protection.doubts if protection else ()
        seen = [
            c.bus
            for c, volts in zip(self.pmus.channels, self.pmus.newest, strict=False)
            if np.isfinite(volts)
        ]
        findings = []
        reports: list[MeterReport] = [*events, *reads]
        reports.sort(key=lambda report: report.time_us)
        for _, window in groupby(reports, lambda report: report.time_us // gasps.window_us):
            findings += gasps.feed(list(window), doubts, seen if self.pmus.watcher else ())
        findings = [replace(f, time_us=max(f.time_us, self.pmus.now_us or 0)) for f in findings]
        return [self._noted(finding) if finding.type == "outage" else finding for finding in findings]

    def _read(self, reads: list[MeterRead], last: bool) -> list[Finding]:
        batches: dict[Fusion, list[MeterRead]] = {fusion: [] for fusion in self.fusions} if last else {}
        for read in reads:
            for fusion, sorted_read in self._sort(read):
                batches.setdefault(fusion, []).append(sorted_read)
        findings = []
        for fusion, batch in batches.items():
            fusion.readings.add(batch)
            own = fusion.detector.label
            others = [span for key, span in self.spans.items() if not key.startswith(own)]
            findings += self._sharpen(fusion)
            # Reads just ahead of the PMUs wait for their phasors; but not for PMUs that have fallen silent.
            until_us = None
            if self.pmus.now_us is not None:
                newest_us = max((read.time_us for read in batch), default=0)
                until_us = max(self.pmus.now_us, newest_us - round(2 * fusion.readings.period_s * US_PER_S))
            findings += self._passed(fusion.detector, fusion.advance(until_us, others, everything=last))
        return findings

    def finish(self) -> list[Finding]:
        findings = self.feed_meters([], last=True)
        return findings + self._passed(self.main, self.main.finish())

    def relearn(self) -> None:
        for detector in self.detectors:
            detector.relearn()
        self.spans.clear()
        if self.gasps:
            self.gasps.outages.clear()

    def forget_phasors(self) -> None:
        self._snapshots.forget()

    def listen(self) -> "Gasps":
        """The follower of meters' events, which is made when it is first needed."""
        if not self.gasps:
            from edge_daemon.detect.meters.gasps import Gasps  # and with it, scipy.sparse
            from edge_daemon.detect.meters.roll import Roll, tree_of

            protection, baseline = self.pmus.watcher and self.pmus.watcher.protection, self.main.baseline
            if protection and protection.circuit:
                roll = Roll(protection.circuit.network, protection.circuit.tree)
            else:
                roll = Roll(
                    *tree_of(self.feeder, baseline.reference if baseline else self.settings.reference)
                )
            self.gasps = Gasps(roll, self.settings, self._release)
            standing = (i.finding for d in self.detectors if d.watcher for i in d.watcher.scene.incidents)
            for finding in (*self._cleared, *standing):
                self.gasps.follow(replace(finding, key=self.aliases.get(finding.key, finding.key)))
        return self.gasps

    def add_fusion(self, period_s: float, origin_us: int) -> Fusion:
        fusion = Fusion(
            Readings(period_s, origin_us),
            self._snapshots,
            self.settings,
            self.feeder,
            None if self.expect_pmus else self._trace,
        )
        self.fusions.append(fusion)
        return fusion

    def _sort(self, read: MeterRead) -> list[tuple[Fusion, MeterRead]]:
        """`read` with the fusion for its meter's period; a new meter's reads are held until that is known."""
        channel = Channel(read.bus, read.phase)
        if fusion := self._fusion_of.get(channel):
            return [(fusion, read)]
        known = len(self._snapshots.channels) + len(self._fusion_of) + len(self._newcomers)
        if channel not in self._newcomers and known >= MAX_CHANNELS:
            self.refused_meters += 1
            return []
        held = self._newcomers.setdefault(channel, {})
        held[read.time_us] = read
        if len(held) < HABITS.reads_to_tell_period:
            return []
        times = sorted(self._newcomers.pop(channel))
        period_s = max(1, round(float(np.median(np.diff(times))) / US_PER_S))
        fusion = min(self.fusions, key=lambda f: abs(log(f.readings.period_s / period_s)), default=None)
        if not fusion or (
            abs(log(fusion.readings.period_s / period_s)) > log(HABITS.same_period)
            and len(self.fusions) < KEPT.periods
        ):
            fusion = self.add_fusion(period_s, times[0])
        self._fusion_of[channel] = fusion
        return [(fusion, held[time_us]) for time_us in times]

    def _sharpen(self, fusion: Fusion) -> list[Finding]:
        if not self.pmus.watcher:
            return []
        scene = self.pmus.watcher.scene
        self._first = {
            i.finding.key: self._first.get(i.finding.key, i.finding.candidates) for i in scene.incidents
        }
        for incident in scene.incidents:
            key = incident.finding.key
            if incident.finding.type == "outage" and incident.back_intervals is None:
                others = [span for other, span in self.spans.items() if other != key]
                changes = fusion.refit(incident, self._first[key], others)
                if changes and (
                    not incident.sharpened or differ(incident.finding.candidates, changes["candidates"])
                ):
                    incident.sharpened = True
                    scene.update(incident, **changes)
        return self._passed(self.pmus, self.pmus.collect())

    def _passed(self, detector: Detector, findings: list[Finding]) -> list[Finding]:
        """The findings that are the site's. One outage that two detectors find is one incident."""
        passed = []
        for finding in findings:
            if finding.type != "outage":
                # A meters' detector sees the PMUs too, and would repeat what theirs says of them.
                own = detector is self.main or (finding.type == "input" and "PMU" not in finding.text)
                passed += [finding] * own
                continue
            if finding.key not in self.spans:
                self._take_over(detector, finding)
            told = replace(finding, key=self.aliases.get(finding.key, finding.key))
            self._cleared += [told] * bool(told.reason)
            passed.append(self._noted(self.gasps.follow(told) if self.gasps else told, finding.key))
        return passed

    def _noted(self, outage: Finding, key: str = "") -> Finding:
        """Keeps its span under its detector's own `key`."""
        key = key or next((own for own, alias in self.aliases.items() if alias == outage.key), outage.key)
        self.spans[key] = outage.onset_us, outage.time_us if outage.reason else None
        if len(self.spans) > KEPT.spans:
            oldest = next(key for key, (_, end) in self.spans.items() if end is not None)
            del self.spans[oldest]
            self.aliases.pop(oldest, None)
        return outage

    def _release(self, key: str) -> bool:
        """Meters say that this outage is over. Its detector drops it, unless that sees a bus still dark."""
        for scene in (detector.watcher.scene for detector in self.detectors if detector.watcher):
            for loss in scene.losses:
                if self.aliases.get(loss.finding.key, loss.finding.key) == key:
                    if loss.lost.any():
                        return False
                    scene.close(loss, None)
        return True

    def _take_over(self, detector: Detector, finding: Finding) -> None:
        """If slower meters have raised this outage already, `detector` goes on with their alarm."""
        if self.gasps and (key := self.gasps.same_as(finding)):
            self.spans.pop(key, None)
            self.aliases[finding.key] = key
            return
        for fusion in self.fusions:
            watcher, period_us = fusion.detector.watcher, fusion.readings.period_s * US_PER_S
            for incident in watcher.scene.incidents if watcher and fusion.detector is not detector else ():
                earlier = incident.finding
                if (
                    watcher
                    and earlier.type == "outage"
                    and abs(earlier.onset_us - finding.onset_us) <= period_us
                ):
                    watcher.scene.close(incident, None)
                    self.spans.pop(earlier.key, None)
                    self.aliases[finding.key] = self.aliases.get(earlier.key, earlier.key)
                    return
