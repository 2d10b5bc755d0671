"""Runs the pipeline over recorded samples and meter reads, in the order in which they would have arrived."""

import heapq
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING

from edge_daemon.detect.samples import US_PER_S, Census, Layout, MeterNews, MeterRead, MeterReport, Samples
from edge_daemon.events import Event, stamp
from edge_daemon.outputs.wording import clock, span
from edge_daemon.pipeline import Pipeline
from edge_daemon.state.record import MeterBatch
from protocols.errors import InputError

if TYPE_CHECKING:
    from edge_daemon.outputs.report import Report


def in_arrival_order(
    blocks: Iterable[Samples], reads: Iterable[MeterReport], batches: Iterable[MeterBatch] = ()
) -> Iterator[Samples | list[MeterNews]]:
    """A read arrives at its own time, just after the sample of that time. `reads` are in time order.

    `batches` arrive whole, when they say that they did.
    """
    timed: Iterator[tuple[int, list[MeterNews]]] = (
        (time_us, [*same_time]) for time_us, same_time in groupby(reads, lambda read: read.time_us)
    )
    whole: Iterator[tuple[int, list[MeterNews]]] = (
        (b.time_us, [*filter(None, [b.census]), *b.events]) for b in batches
    )
    rounds = heapq.merge(whole, timed, key=lambda each: each[0])
    due = next(rounds, None)
    for samples in blocks:
        while due and len(samples) and due[0] <= samples.time_us[-1]:
            if cut := int(samples.time_us.searchsorted(due[0], "right")):
                yield samples[:cut]
            yield due[1]
            samples, due = samples[cut:], next(rounds, None)
        if len(samples):
            yield samples
    if due:
        yield due[1]
        yield from (news for _, news in rounds)


@dataclass
class Analysis:
    pipeline: Pipeline
    report: "Report | None" = None
    failure: InputError | None = None  # what ended the input early, or that it ended too soon
    samples: int = 0
    reads: int = 0
    meter_events: int = 0
    _layout: Layout | None = None
    _meters: set[str] = field(default_factory=set)
    _first_us: int | None = None
    _last_us: int = 0
    _raised: Counter[str] = field(default_factory=Counter)

    def run(
        self, blocks: Iterable[Samples], reads: Iterable[MeterReport], batches: Iterable[MeterBatch] = ()
    ) -> Iterator[list[Event]]:
        """The events of each step, often none. Bad input ends the run, and is kept as `failure`."""
        try:
            for step in in_arrival_order(blocks, reads, batches):
                yield self._counted(
                    self._feed(step) if isinstance(step, Samples) else self._feed_meters(step)
                )
        except InputError as error:
            self.failure = error
        try:
            events = self.pipeline.finish()
        except InputError as error:
            self.failure, events = self.failure or error, []
        if self.report:
            self.report.add(None, events)
        yield self._counted(events)

    def summary(self) -> list[str]:
        """What was read, learned and found, in sentences."""
        view, lines = self.pipeline.view(), []
        if layout := self._layout:
            buses = {channel.bus for channel in layout.channels}
            rate = (
                f"{1 / layout.period_s:g} a second"
                if layout.period_s < 1
                else f"one every {layout.period_s:g} s"
            )
            lines.append(
                f"Read {_some(self.samples, 'sample')}, {rate}, of {_some(len(layout.channels), 'voltage')} "
                f"at {_some(len(buses), 'bus', 'buses')}."
            )
            lines += self._currents(layout)
        if self.reads:
            lines.append(
                f"Read {_some(self.reads, 'meter read')} at {_some(len(self._meters), 'bus', 'buses')}."
            )
        if glitches := self.pipeline.glitches:
            lines.append(f"Took {_some(glitches, 'wild read')} for holes, which the next did not bear out.")
        if self.meter_events:
            lines.append(f"Read {_some(self.meter_events, 'meter event')}.")
        if self._first_us is not None:
            first, last = clock(stamp(self._first_us), 3), clock(stamp(self._last_us), 3)
            lines.append(
                f"They span {span((self._last_us - self._first_us) / US_PER_S)}: {first} to {last} UTC."
            )
        if view.learning:
            return [*lines, "Learning had not ended, so no outage could have been found."]
        learned = sum(volts is not None for volts in view.normal_volts)
        reference = f", against the reference bus {view.reference}" if view.reference else ""
        lines += [f"Learned the normal state of {_some(learned, 'voltage')}{reference}."] * bool(
            view.channels
        )
        standing = sum(event.type == "outage" for event in self.pipeline.book.standing)
        lines.append(
            f"Found {_some(self._raised['outage'], 'outage')}"
            + f" ({standing} standing at the end)" * bool(standing)
            + f", {_some(self._raised['input'], 'input fault')} and "
            f"{_some(self._raised['disturbance'], 'disturbance')}."
        )
        return lines

    def _currents(self, layout: Layout) -> list[str]:
        if not layout.currents:
            return []
        buses, used = {it.bus for it in layout.currents}, len(self.pipeline.metered.metering.currents)
        read = f"Read {_some(len(layout.currents), 'current')} at {_some(len(buses), 'bus', 'buses')}"
        if used == len(layout.currents):
            return [f"{read}."]
        why = "" if self.pipeline.feeder else ": only a feeder file tells which lines the others are on"
        return [f"{read}, and used {used or 'none'}{why}."]

    def _feed(self, samples: Samples) -> list[Event]:
        events = self.pipeline.feed(samples)
        self.samples += len(samples)
        self._layout = samples.layout
        self._cover(int(samples.time_us[0]), int(samples.time_us[-1]))
        if self.report:
            self.report.add(samples, events)
        return events

    def _feed_meters(self, news: list[MeterNews]) -> list[Event]:
        events = self.pipeline.feed_meters(news)
        reports = [report for report in news if not isinstance(report, Census)]
        reads = [report for report in reports if isinstance(report, MeterRead)]
        self.reads += len(reads)
        self.meter_events += len(reports) - len(reads)
        self._meters.update(read.bus for read in reads)
        if reports:
            self._cover(reports[0].time_us, reports[0].time_us)
        if self.report:
            self.report.add_reads(reads, events)
        return events

    def _cover(self, first_us: int, last_us: int) -> None:
        self._first_us = first_us if self._first_us is None else self._first_us
        self._last_us = last_us

    def _counted(self, events: list[Event]) -> list[Event]:
        self._raised.update(event.type for event in events if event.state == "raised")
        return events


def _some(count: int, one: str, several: str = "") -> str:
    return f"no {one}" if not count else f"{count:,} {one if count == 1 else several or one + 's'}"
