"""Samples in, events out: the one code path of the live daemon and of `analyze`."""

from collections.abc import Iterable, Sequence

import numpy as np

from edge_daemon.alarms import AlarmBook
from edge_daemon.detect.detector import Detector
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Finding, Reason, Trace
from edge_daemon.detect.follow.watcher import Watcher
from edge_daemon.detect.grid.metered import Metered
from edge_daemon.detect.normal.levels import MAGNITUDE
from edge_daemon.detect.samples import US_PER_S, Channel, Floats, MeterNews, Samples
from edge_daemon.detect.settings import MAX_CHANNELS, MAX_METERS, Settings
from edge_daemon.detect.site import Site
from edge_daemon.events import Event, unstamp
from edge_daemon.lengths import Lengths
from edge_daemon.places import Places
from edge_daemon.state import stored
from edge_daemon.text import listed
from edge_daemon.view import PipelineView
from protocols.errors import InputError

SAVE_EVERY_S = 3600
UNPLACED = "Its currents show faults and blown fuses, and a feeder file would place them"


class _ByAlarmId:
    """Hands the detector's working on under the ids that its events carry."""

    def __init__(self, trace: Trace, book: AlarmBook) -> None:
        self._trace, self._book = trace, book

    def posterior(self, time_us: int, log_odds: float) -> None:
        self._trace.posterior(time_us, log_odds)

    def correlations(self, key: str, buses: tuple[str, ...], before: Floats, after: Floats) -> None:
        self._trace.correlations(self._book.alarm_id(key), buses, before, after)


class Pipeline:
    """Not thread-safe. Each call returns the events that it caused, in order."""

    def __init__(
        self,
        site: str,
        settings: Settings,
        feeder: Feeder | None = None,
        *,
        next_seq: int = 1,
        trace: Trace | None = None,
    ) -> None:
        self.book = AlarmBook(site, next_seq, feeder)
        self.settings, self.feeder = settings, feeder
        self.baseline_revision = 0  # rises when the baseline is worth saving again; 0 while there is none
        self.first_mapping = False  # the baseline needs samples as the first release mapped them
        self._site = Site(settings, feeder, _ByAlarmId(trace, self.book) if trace else None)
        self._lengths = Lengths(feeder, self.book, settings.reference) if feeder else None
        self.metered = Metered(feeder, settings.reference)
        self._saved = 0, 0, 0, 0  # what had been learned, and the hour, at the last rise

    @property
    def expect_pmus(self) -> bool:
        """False at a site with meters only."""
        return self._site.expect_pmus

    @expect_pmus.setter
    def expect_pmus(self, expected: bool) -> None:
        self._site.expect_pmus = expected

    @property
    def slack_s(self) -> float:
        """For how long the next frames may be left to gather, with no event any later for it."""
        return self._site.pmus.slack_s

    @property
    def glitches(self) -> int:
        """How many meter reads have been taken for holes."""
        return sum(fusion.screen.glitches for fusion in self._site.fusions)

    def feed(self, samples: Samples) -> list[Event]:
        if len(samples.layout.channels) > MAX_CHANNELS:
            raise InputError(
                f"the PMUs send {len(samples.layout.channels)} voltages, and one site can have "
                f"{MAX_CHANNELS}: give each feeder a daemon of its own"
            )
        if not (self._lengths and samples.layout.currents):
            return self._events(self._site.feed(self.metered.select(samples)))
        events = []
        for piece in self._lengths.pieces(samples):
            events += self._events(self._site.feed(self.metered.select(piece))) + self._lengths.feed(piece)
        return events

    def feed_meters(self, reads: Sequence[MeterNews]) -> list[Event]:
        """Reads and events may be late, repeated or out of order."""
        return self._events(self._site.feed_meters(reads))

    def report_input(self, source: str, problem: str | None, time_us: int) -> list[Event]:
        """Raises, updates or (with no `problem`) clears the alarm on a source that the caller watches."""
        onsets = (unstamp(e.onset) for e in self.book.standing if e.source == source)
        standing = self.book.state.standing
        onset_us = next(
            (t for t in onsets if self.book.alarm_id(f"source {source} {t}") in standing), time_us
        )
        text = f"{source}: {problem}" if problem else f"{source} is back"
        reason: Reason | None = None if problem else "restored"
        key = f"source {source} {onset_us}"
        return self.book.record(Finding("input", key, time_us, onset_us, text, source=source, reason=reason))

    def finish(self) -> list[Event]:
        """At the end of a recording. It is an error if nothing was ever watched."""
        events, main = self._events(self._site.finish()), self._site.main
        if main.watcher:
            if problem := self._reference_problem():
                raise InputError(f"{problem}: choose one of those with --reference")
            return events
        if self._events_alone:
            return events
        if not main.learner:
            raise InputError("there are too few readings to learn what is normal")
        interval_s = main.learner.cadence.interval_s
        if main.learner.intervals >= main.learner.needed:
            raise InputError("no channel has a steady voltage, so there is nothing to watch")
        raise InputError(
            f"the data ended before learning did, so nothing was watched: "
            f"it holds {main.learner.intervals * interval_s:g} s of live voltages, "
            f"and learning takes {main.learner.needed * interval_s:g} s. "
            "Give a longer recording, or a shorter --learn"
        )

    def relearn(self, time_us: int) -> list[Event]:
        """Takes the feeder as it is now for normal, and withdraws what was measured against the old."""
        followed = {self.book.alarm_id(i.finding.key) for w in self._watchers() for i in w.scene.incidents}
        self._site.relearn()
        if self.first_mapping:
            self.leave_first_mapping(same_values=False)
        ended = [e.alarm_id for e in self.book.standing if e.type == "outage" or e.alarm_id in followed]
        return [
            self.book.withdraw(alarm_id, time_us, "The feeder is being learned afresh") for alarm_id in ended
        ]

    @property
    def follows_incidents(self) -> bool:
        """Whether anything stands, or is suspected, that only the baseline can follow."""
        return any(watcher.scene.incidents for watcher in self._watchers())

    def leave_first_mapping(self, *, same_values: bool) -> None:
        """Unless the samples will have the `same_values`, all is learned again. No alarm is withdrawn."""
        self.first_mapping = False
        self.baseline_revision += 1
        if not same_values:
            self._site.forget_phasors()
            for detector in self._site.detectors:
                detector.relearn()

    def view(self) -> PipelineView:
        main, volts, normal = self._site.main, dict[Channel, float](), dict[Channel, float]()
        for detector in self._site.detectors:
            for channel, size in zip(detector.channels, np.abs(detector.newest).tolist(), strict=False):
                volts.setdefault(channel, size)
            if baseline := detector.baseline:
                normal = dict(zip(baseline.channels, np.abs(baseline.normal).tolist(), strict=True)) | normal
        learning = not (main.watcher or self._events_alone)
        progress = min(1, main.learner.intervals / main.learner.needed) if main.learner else 0.0
        return PipelineView(
            learning=learning,
            progress=progress if learning else 1.0,
            time_us=main.now_us,
            glitches=self.glitches,
            reference=self.settings.reference or next((channel.bus for channel in volts), None),
            channels=tuple(volts),
            volts=_present(volts.values()),
            normal_volts=_present(normal.get(channel, np.nan) for channel in volts),
            learned_edges=max(
                (d.baseline.bus_edges for d in self._site.detectors if d.baseline), key=len, default=()
            ),
            warnings=tuple(dict.fromkeys(self._warnings(main))),
            shelves=dict(self.book.state.shelves),
            places=self._places(),
        )

    def save_baseline(self) -> bytes:
        return b"".join(self.baseline_pieces())

    def baseline_pieces(self) -> list[bytes]:
        """As `save_baseline`, without the copy that joins them."""
        return stored.dump_baselines(self._site, first_mapping=self.first_mapping)

    def load_baseline(self, data: bytes) -> None:
        stored.load_baselines(self._site, data)
        self.first_mapping = stored.has_first_mapping(data)
        self.baseline_revision += bool(self._watchers())

    def save_incidents(self) -> bytes:
        """The standing alarms and what is needed to follow them. Store it together with the events."""
        return stored.dump_incidents(self._site, self.book.state)

    def load_incidents(self, data: bytes) -> None:
        """After `load_baseline`, if there is one."""
        self.book.state = stored.load_incidents(self._site, data)

    @property
    def _events_alone(self) -> bool:
        """Meters' events need no learning."""
        return bool(self._site.gasps) and not (self.expect_pmus or self._site.fusions)

    def _watchers(self) -> list[Watcher]:
        return [detector.watcher for detector in self._site.detectors if detector.watcher]

    def _events(self, findings: list[Finding]) -> list[Event]:
        main = self._site.main
        if main.watcher and main.now_us is not None:
            learnings = sum(d.learnings for d in self._site.detectors)
            state = learnings, *main.currents.revision, main.now_us // (SAVE_EVERY_S * US_PER_S)
            self.baseline_revision += state != self._saved
            self._saved = state
        if findings:
            self._places()
        return [event for finding in findings for event in self.book.record(finding)]

    def _places(self) -> Places | None:
        """Kept in the book. They start at the substation, which may be known only once a PMU is heard."""
        source = self.settings.reference or next((c.bus for c in self._site.main.channels), None)
        if self.feeder and not (self.book.places and self.book.places.source == source):
            self.book.places = Places(self.feeder, source)
        return self.book.places

    def _reference_problem(self) -> str | None:
        buses = dict.fromkeys(channel.bus for channel in self._site.main.channels)
        reference = self.settings.reference
        if not buses or reference in (None, *buses) or (self.feeder and reference in self.feeder.buses):
            return None
        return f"the reference bus {reference!r} is not among the measured ones ({listed(buses)})"

    def _warnings(self, main: Detector) -> Iterable[str]:
        if problem := self._reference_problem():
            yield problem
        yield from self.metered.metering.warnings
        yield from self._meter_warnings()
        followed = set(map(self.book.alarm_id, self._site.gasps.outages if self._site.gasps else ()))
        for watcher in self._watchers():
            yield from watcher.scene.attribution.warnings
            yield from watcher.protection.warnings if watcher.protection else ()
            if watcher.scene.full:
                standing = len(watcher.scene.incidents)
                yield f"{standing} incidents stand, and no more can be followed until one clears"
            followed |= {
                self.book.alarm_id(self._site.aliases.get(i.finding.key, i.finding.key))
                for i in watcher.scene.incidents
            }
        for event in self.book.standing:
            if event.type == "outage" and event.alarm_id not in followed:
                yield (
                    f"alarm {event.alarm_id} has lost its baseline, and won't clear by itself: "
                    "relearn once the line is back"
                )
        yield from self._blind_spots(main)

    def _meter_warnings(self) -> Iterable[str]:
        if self._site.refused_meters:
            yield f"meters beyond the site's limit of {MAX_CHANNELS} voltages are ignored"
        if (gasps := self._site.gasps) and gasps.shed:
            yield f"{gasps.shed:,} events were shed, being from meters beyond the limit of {MAX_METERS:,}"
        if gasps and gasps.full:
            yield "meters have raised as many outages as can be followed, and no more until one clears"

    def _blind_spots(self, main: Detector) -> Iterable[str]:
        if not (baseline := main.baseline):
            return
        alive = {
            c.bus for c, known in zip(baseline.channels, baseline.known[MAGNITUDE], strict=True) if known
        }
        if unseen := dict.fromkeys(c.bus for c in main.channels if c.bus not in alive):
            yield f"not watched, having shown no steady voltage during learning: bus {listed(unseen)}"
        if len(alive) == 1 and len(self._watchers()) == 1 and not (self.feeder and main.currents.flows):
            device = "PMU" if self.expect_pmus else "meter"
            yield (
                f"one {device} can't locate a line: that takes voltages from at least two buses. "
                + (UNPLACED if main.currents.flows else "Only sags and a loss of supply can be seen")
            )


def _present(values: Iterable[float]) -> tuple[float | None, ...]:
    return tuple(None if value != value else value for value in values)
