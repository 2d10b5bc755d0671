"""Meters beside the PMUs: the detector on their joint vector, and a sharper place for what the PMUs found."""

from dataclasses import replace
from typing import Any

import numpy as np

from edge_daemon.detect.detector import Columns, Detector
from edge_daemon.detect.explain.verdict import LEAST_SCORE, shortlist
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Candidate, Finding, Trace
from edge_daemon.detect.follow.incidents import Incident, Loss
from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.meters.habits import HABITS, KEPT
from edge_daemon.detect.meters.readings import Readings
from edge_daemon.detect.meters.screen import Screen
from edge_daemon.detect.meters.silence import unpowered
from edge_daemon.detect.meters.snapshots import Snapshots
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import LOST_PU, MAGNITUDE, mean_level
from edge_daemon.detect.samples import Bools, Channel, Floats, Layout, Samples
from edge_daemon.detect.settings import SURE_SHARE, Settings

Span = tuple[int, int | None]  # an outage's onset, and its end if it has one


class Fusion:
    """The meters of one period, with the PMUs."""

    def __init__(
        self,
        readings: Readings,
        snapshots: Snapshots,
        settings: Settings,
        feeder: Feeder | None,
        trace: Trace | None,
    ) -> None:
        self.readings, self._snapshots = readings, snapshots
        if (
            snapshots.channels
            and settings.learn_s
            and settings.learn_s < KEPT.learning_rows * readings.period_s
        ):
            settings = replace(settings, learn_s=None)  # that was meant for the PMUs
        self.detector = Detector(settings, feeder, f"meters every {readings.period_s:g} s", trace)
        self.screen = Screen(readings, settings.alpha, self.detector.label)
        self._known_us = 0  # the time of the newest row that has been looked at
        self._layout = Layout((), readings.period_s)
        self._fed: int | None = None  # the last slot that the detector took
        self._used: dict[str, int] = {}  # how many reads each standing incident was last refitted with

    def advance(self, until_us: int | None, others: list[Span], *, everything: bool = False) -> list[Finding]:
        """Feeds the rows that are ready, but for those during an outage that `others` have found."""
        findings, readings, screen = [], self.readings, self.screen
        for slot in readings.release(until_us, everything=everything, more=self._awaited):
            was_out, in_doubt, readings.rows[slot] = screen.out, screen.in_doubt(slot), screen.clean(slot)
            if self._during(slot, others):
                screen.excuse()
                continue
            if self._fed is not None and self._during(self._fed, others):
                self._go_back(self._fed, others)
            if in_doubt:
                screen.unpowered |= self._gone(slot)
            if readings.staggered and not self._mend(slot, was_out):
                continue
            readings.rows[slot][screen.unpowered] = 0
            found = self.detector.feed(self._samples([slot])) + screen.alarms(
                slot, self.detector.input_alarms
            )
            findings += [self._told(finding) for finding in found]
            self._fed = slot
        return findings

    def refit(self, incident: Incident, first: tuple[Candidate, ...], others: list[Span]) -> dict[str, Any]:
        """The fields of the incident's finding as the reads around its onset tell them; {} with no news.

        `first` are the candidates from the PMUs' own step.
        """
        finding, (before, after) = incident.finding, self._around(incident.finding.onset_us, others)
        count = sum(int((~np.isnan(self.readings.rows[slot])).sum()) for slot in before + after)
        if not (self.detector.watcher and before and after) or self._used.get(finding.key) == count:
            return {}
        self._used = {**dict(list(self._used.items())[-32:]), finding.key: count}
        scene, old, new = self.detector.watcher.scene, self._level(before), self._level(after)
        if isinstance(incident, Loss):
            fields = _cut_again(scene, incident, first, old, new)
        else:
            change = Change(new - old, (len(before) + len(after)) / 4 + 0.5, 2)
            fields = _judged_again(scene, incident, first, old, change)
        said = f"Meter reads from {len(after)} times since then narrow it down"
        evidence = (*(line for line in finding.evidence if not line.startswith("Meter reads")), said)
        return fields and fields | {"evidence": evidence}

    def _around(self, onset_us: int, others: list[Span]) -> tuple[list[int], list[int]]:
        """The slots just before `onset_us` and just after, clear of the `others`."""
        readings = self.readings
        onset, margin = readings.slot(onset_us), min(0.5, HABITS.mean_s / readings.period_s)
        slots = [
            s
            for s in range(int(onset) - KEPT.rows_before - 1, int(onset) + KEPT.rows_after + 2)
            if s in readings.rows
        ]
        earlier = [span for span in others if span[0] < onset_us and span[1] is not None]
        before = [s for s in slots if s < onset - 2 * margin and not self._during(s, earlier)]
        later = min((readings.slot(span[0]) for span in others if span[0] > onset_us), default=np.inf)
        return before[-KEPT.rows_before :], [s for s in slots if onset + margin < s < later][
            : KEPT.rows_after
        ]

    def _awaited(self, slot: int) -> int:
        """How many rows after this one it takes to tell what it means."""
        return 1 + self.screen.in_doubt(slot + 1) if self.readings.staggered else self.screen.in_doubt(slot)

    def _gone(self, slot: int) -> Bools:
        """The meters whose silence the live ones bear out, which is then passed on as no voltage."""
        detector = self.detector
        silent, nats = unpowered(self.readings, slot, self.screen.missed, detector.settings, detector.feeder)
        gone = bool(nats > -SURE_SHARE * np.log(detector.settings.alpha))
        self._known_us = max(self._known_us, self.readings.time_us(slot + 1 + gone))
        return silent & gone

    def _mend(self, slot: int, was_out: Bools) -> bool:
        """A loss or return of supply tears rows: the one before is dropped, and its own takes the next's."""
        readings, screen = self.readings, self.screen
        self._known_us = max(self._known_us, readings.time_us(slot + 1) + readings.late_us)
        if screen.turning(slot + 1) or (
            screen.in_doubt(slot + 1) and (self._gone(slot + 1) & ~screen.out).any()
        ):
            return False
        if (screen.out != was_out).any():
            after = readings.row(slot + 1)
            readings.rows[slot] = np.where(screen.plausible(after), after, readings.rows[slot])
        return True

    def _told(self, finding: Finding) -> Finding:
        """With the time of the newest row that was used, and no word of a PMU that isn't there."""
        evidence, text = finding.evidence, finding.text
        if finding.kind == "dead" and self.screen.unpowered.any():
            evidence = (
                *evidence,
                "Their meters fell silent together, and the others show that their load has gone",
            )
        if finding.source and finding.source not in {channel.bus for channel in self._snapshots.channels}:
            text = text.replace("The PMU at", "The meter at")
        return replace(finding, time_us=max(finding.time_us, self._known_us), evidence=evidence, text=text)

    def _during(self, slot: int, spans: list[Span]) -> bool:
        slot_of = self.readings.slot
        return any(
            slot > slot_of(onset) - 0.5 and (end is None or slot < slot_of(end) + 0.5) for onset, end in spans
        )

    def _go_back(self, slot: int, others: list[Span]) -> None:
        """`slot` was in an outage that `others` found only later; its end must not pass for a new one."""
        if watcher := self.detector.watcher:
            clean = [s for s in self.readings.rows if s < slot and not self._during(s, others)]
            level = self._level([max(clean)]) if clean else np.full_like(watcher.level, np.nan)
            watcher.resume(self.readings.time_us(max(clean, default=slot)), level)

    def _samples(self, slots: list[int]) -> Samples:
        readings, phasors = self.readings, self._snapshots.channels
        metered = {channel: column for channel, column in readings.columns.items() if channel not in phasors}
        channels: tuple[Channel, ...] = (*phasors, *metered)
        if channels != self._layout.channels:
            self._layout = Layout(channels, readings.period_s)
        times = [readings.time_us(slot) for slot in slots]
        columns = list(metered.values())
        rows = [
            np.concatenate([self._snapshots.at(time_us, readings.period_s / 8), readings.row(slot)[columns]])
            for slot, time_us in zip(slots, times, strict=True)
        ]
        untimed = np.broadcast_to(np.arange(len(channels)) >= len(phasors), (len(slots), len(channels)))
        return Samples(self._layout, np.array(times), np.array(rows, complex), untimed)

    def _level(self, slots: list[int]) -> Floats:
        watcher = self.detector.watcher
        assert watcher is not None
        samples, baseline = self._samples(slots), watcher.scene.normal
        volts, untimed = Columns(samples.layout, baseline.channels)(samples.volts, samples.unlocked)
        levels = watcher.leveller(volts, untimed, np.zeros(len(baseline.channels), bool))
        return np.where(baseline.known, mean_level(levels), np.nan)


def _cut_again(
    scene: Scene, loss: Loss, first: tuple[Candidate, ...], old: Floats, new: Floats
) -> dict[str, Any]:
    dark, finding = new[MAGNITUDE] < np.log(LOST_PU), loss.finding
    if not loss.dark or not dark.any():
        return {}
    was_live, live = (level[MAGNITUDE] > np.log(LOST_PU) for level in (old, new))
    cut, _ = scene.attribution.cut(scene.normal, dark & was_live, live, ())
    # A meter on one phase says nothing of its bus's others.
    alike = finding.phases is None or set(finding.phases) <= set(cut.phases or "")
    lost_buses = tuple(dict.fromkeys(cut.lost_buses * alike + finding.lost_buses))
    fields = {"resolution": cut.resolution, "lost_buses": lost_buses}
    if loss.step is not None:  # the currents know more than where the voltage ends
        return fields | {"candidates": _product(first, cut.candidates)}
    return fields | {"candidates": cut.candidates, "stretch": cut.stretch}


def _judged_again(
    scene: Scene, incident: Incident, first: tuple[Candidate, ...], old: Floats, change: Change
) -> dict[str, Any]:
    verdict = scene.judge(change, old, without=incident)
    named = verdict.named.candidates
    if not named or len(incident.branches) > 1:
        return {}
    if incident.branches:
        return {"candidates": _product(first, named)}
    better = verdict.outage_nats >= 0 and (
        verdict.resolution == "line" or incident.finding.resolution == "area"
    )
    return {"candidates": named, "resolution": verdict.resolution} if better else {}


def _product(first: tuple[Candidate, ...], second: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
    """Two opinions as one. A line that either left off its list counts as barely possible there."""
    scores = [{c.line: max(c.score, LEAST_SCORE) for c in opinion} for opinion in (first, second)]
    both = {c.line: c for c in first + second}
    product = {
        line: scores[0].get(line, LEAST_SCORE / 2) * scores[1].get(line, LEAST_SCORE / 2) for line in both
    }
    return shortlist([replace(c, score=product[line] / sum(product.values())) for line, c in both.items()])
