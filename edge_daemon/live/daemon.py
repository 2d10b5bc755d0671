"""The live daemon. One thread takes the inputs, runs the pipeline and stores its events.

What may be slow has a thread of its own: the broker, large files, meters and the live page.
"""

import contextlib
import dataclasses
import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import msgspec

from edge_daemon.config import Config
from edge_daemon.events import Event
from edge_daemon.inputs.metering.meters import MeterInputs
from edge_daemon.inputs.pmu.inputs import PmuInputs
from edge_daemon.live.baseline import BaselineKeeper
from edge_daemon.live.clocks import CarriedClock
from edge_daemon.live.commands import handle_command, load_answers, save_answers
from edge_daemon.live.history import HistoryKeeper
from edge_daemon.live.leftovers import Leftovers
from edge_daemon.live.notify import Notifier
from edge_daemon.live.overload import Shedder
from edge_daemon.live.pace import poll_times
from edge_daemon.live.preload import preload_scipy
from edge_daemon.live.recorder import Recorder
from edge_daemon.live.silence import SilenceWatch
from edge_daemon.live.upgrade import Upgrade
from edge_daemon.live.writer import Writer
from edge_daemon.outputs.broker.outbox import Outbox
from edge_daemon.outputs.broker.publisher import Publisher
from edge_daemon.outputs.broker.status import MAX_PROBLEMS, Announcer, alarms_payload, state_of
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.outputs.history.page import HistoryPage
from edge_daemon.outputs.web.server import WebServer
from edge_daemon.pipeline import Pipeline
from edge_daemon.state.folder import StateFolder, write_atomically
from edge_daemon.text import clipped
from edge_daemon.view import SiteView
from protocols.errors import InputError

POLL_S = 0.05  # the longest that a command, a meter read or an order to stop waits; but see `pace`
TICK_S = 1.0
MESSAGES_S = 0.02  # of each turn, at most, so that a burst of them can't hold up the PMUs
REMEMBER_S = 60.0  # a passing trouble shows in status for this long
RECENT_EVENTS = 100
# What the outbox keeps in step with the events.
_INCIDENTS, _SOURCES, _ANSWERS = "incidents", "sources", "answers"
_DETECTOR = "the detector"
_OUTBOX_GONE = (
    "the outbox is missing or empty beside a stored baseline; any events and standing alarms that it held "
    "are lost, and seq starts again at 1"
)

log = logging.getLogger(__name__)


class Daemon:
    """Enter it, then `run`, in one thread. Entering raises InputError if the state is not ours to use."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.web = WebServer(config.web)
        self._topics = Topics(config.site, config.mqtt.topic_prefix)
        self._feeder = config.read_feeder()
        if self._feeder:
            preload_scipy()
        self._notifier = Notifier()
        self._shedder = Shedder()
        self._data_clock = CarriedClock()  # stamps meters, and what is noticed by silence
        self._data_clock_is_set = not config.pmu
        self._desk_clock = CarriedClock()  # stamps commands, and ends shelves
        self._desk_clock_is_held = False
        self._recent: deque[Event] = deque(maxlen=RECENT_EVENTS)
        self._totals: Counter[str] = Counter()
        self._troubles: dict[str, tuple[str, float]] = {}  # by part: what to say, and until when
        self._failing: set[str] = set()  # the parts whose last call raised
        self._tick_s = self._began_s = time.monotonic()
        self._missed = 0

    def __enter__(self) -> Self:
        config, topics = self.config, self._topics
        with contextlib.ExitStack() as stack:
            self._folder = stack.enter_context(contextlib.closing(StateFolder(config.state_dir)))
            self._writer = stack.enter_context(contextlib.closing(Writer()))
            self._outbox = Outbox(self._folder, config.site, int(config.outbox_mb * 1e6))
            stack.callback(self._outbox.close)
            self._baseline = BaselineKeeper(self._folder, self._writer)
            self._pipeline = self._baseline.restore(self._new_pipeline, time.monotonic())
            if self._outbox.began_empty and self._pipeline.baseline_revision:
                self._folder.notices.append(_OUTBOX_GONE)
            self._restore_incidents()
            self._restore_answers()
            self._history = history = HistoryKeeper(self._folder, self._feeder, self._data_clock.now_us)
            history.start(self._pipeline.book.standing)
            stack.callback(history.close)
            self.web.history = HistoryPage(config.site, config.state_dir, lambda: history.weak_spots)
            self._recorder = Recorder(config, self._feeder, self._folder, self._writer)
            stack.callback(self._recorder.close)
            wanted = [topics.commands] * config.mqtt.commands + [topics.reads] * self._takes_reads
            self._publisher = Publisher(config.mqtt, topics, self._outbox, wanted)
            stack.callback(self._publisher.close)
            self._announcer = Announcer(partial(self._publisher.retain, topics.status), self._notifier)
            self._meters = MeterInputs(config.meter, config.ami, config.state_dir, self._meter_time_us)
            stack.callback(self._meters.close)
            self._pmus, self._upgrade = self._open_pmus(), Upgrade(self._pipeline)
            stack.callback(lambda: self._pmus.close())
            stack.callback(self.web.close)
            self._start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._notifier.stopping()
        with self._supervised("saving the baseline"):
            if not self._failing:
                self._baseline.save(self._pipeline, time.monotonic())
        self._stack.close()
        log.info("stopped, with %d events still to deliver", len(self._outbox))

    def run(self, stop: threading.Event) -> None:
        self._notifier.ready()
        while not stop.is_set():
            self.turn()

    def turn(self) -> None:
        """Takes whatever has arrived, waiting a moment if nothing has."""
        with self._supervised("the recorder"):
            self._recorder.tend(self._pipeline, self._pmus.config_frames, time.monotonic())
        self._take_samples()
        self._take_messages()
        self._take_reads()
        if time.monotonic() >= self._tick_s:
            self._tick_s = time.monotonic() + TICK_S
            self._tick()

    @property
    def _takes_reads(self) -> bool:
        return self.config.ami is not None and self.config.ami.mqtt

    def _meter_time_us(self) -> int | None:
        return self._data_clock.now_us() if self._data_clock_is_set else None

    def _new_pipeline(self) -> Pipeline:
        config = self.config
        pipeline = Pipeline(config.site, config.settings, self._feeder, next_seq=self._outbox.next_seq)
        pipeline.expect_pmus = bool(config.pmu)
        return pipeline

    def _open_pmus(self) -> PmuInputs:
        return PmuInputs(
            self.config.pmu, self._recorder.add_frames, first_mapping=self._pipeline.first_mapping
        )

    def _restore_incidents(self) -> None:
        if stored := self._outbox.kept.get(_INCIDENTS):
            try:
                self._pipeline.load_incidents(stored)
            except Exception as error:  # whatever it is, it must not keep the daemon from starting
                target = self._folder.free_name(_INCIDENTS)
                with contextlib.suppress(OSError):
                    write_atomically(target, stored)
                self._folder.notices.append(f"the standing alarms were set aside as {target.name}: {error}")
                self._outbox.add([], {_INCIDENTS: self._pipeline.save_incidents()})

    def _restore_answers(self) -> None:
        try:
            load_answers(self._pipeline, self._outbox.kept.get(_ANSWERS, b"{}"))
        except msgspec.DecodeError as error:
            self._folder.notices.append(f"the commands of earlier runs are forgotten: {error}")

    def _start(self) -> None:
        """Picks up the alarms on sources, ending those on any that are no longer configured."""
        names = [health.name for health in (*self._pmus.health(), *self._meters.health())]
        before = msgspec.json.decode(self._outbox.kept.get(_SOURCES, b"[]"), type=list[str])
        alarmed = {e.source for e in self._pipeline.book.standing if e.type == "input"}
        self._silence = SilenceWatch(name for name in names if name in alarmed)
        self._leftovers = Leftovers(self._pipeline, set(before) - set(names), names)
        events = self._leftovers.of_sources(self._data_clock.now_us())
        if before != names:
            self._outbox.add(
                events, {_INCIDENTS: self._pipeline.save_incidents(), _SOURCES: msgspec.json.encode(names)}
            )
            self._history.add(events)
        self._publisher.retain(self._topics.alarms, alarms_payload(self._pipeline.book.standing))
        try:
            self.web.start()
            if self.config.web.enabled:
                log.info("the live page is at %s", self.web.url)
        except InputError as error:
            self._folder.notices.append(f"there is no live page: {error}")
        self._began_s = time.monotonic()
        self._show()
        self._meters.start()
        self._publisher.start()

    def _take_samples(self) -> None:
        began_s, blocks = time.monotonic(), None
        with self._supervised("reading the PMUs"):
            if self._upgrade.tend(self._pmus):
                self._drop_baseline()
            blocks = self._pmus.poll(*poll_times(self._pipeline, POLL_S))
        if blocks is None:
            time.sleep(TICK_S)
            with self._supervised("leaving the PMUs"):
                self._pmus.close()
            with self._supervised("connecting to the PMUs again"):
                self._pmus = self._open_pmus()
            return
        if not blocks:
            self._shedder.idled(time.monotonic() - began_s)
        for block in blocks:
            self._data_clock.set(int(block.time_us[-1]))
            self._data_clock_is_set = True
            self._recorder.add_samples(block)
            samples = self._shedder.admit(block)
            if len(samples) < len(block):
                self._trouble("load", "it can't keep up, and sheds its oldest samples; lower the frame rate")
            if len(samples):
                began_s = time.monotonic()
                with self._supervised(_DETECTOR):
                    self._found(self._pipeline.feed(samples))
                self._upgrade.watched(samples)
                self._shedder.worked(samples, time.monotonic() - began_s)

    def _take_reads(self) -> None:
        reads = []
        with self._supervised("reading the meters"):
            reads = self._meters.drain()
        if reads:
            with self._supervised(_DETECTOR):
                self._recorder.add_reads(reads)
                self._found(self._pipeline.feed_meters(reads))

    def _take_messages(self) -> None:
        """All that their commands do is stored in one transaction, and only then answered."""
        until_s, obeyed = time.monotonic() + MESSAGES_S, []
        while time.monotonic() < until_s and (message := self._publisher.take()):
            with self._supervised("a message from the broker"):
                if message.topic == self._topics.commands and self.config.mqtt.commands:
                    obeyed.append(self._obey(message.payload, message.retained))
                elif message.topic == self._topics.reads and self._takes_reads:
                    self._meters.offer_json(message.payload)
        if replies := [reply for _, reply in obeyed if reply]:
            with self._supervised("answering commands"):
                self._answer([event for events, _ in obeyed for event in events], replies)

    def _obey(self, payload: bytes, retained: bool) -> tuple[list[Event], bytes | None]:
        shelves = dict(self._pipeline.book.state.shelves)
        result = handle_command(self._pipeline, payload, retained=retained, now_us=self._desk_now_us())
        self._desk_clock_is_held |= self._pipeline.book.state.shelves != shelves
        return result

    def _answer(self, events: list[Event], replies: list[bytes]) -> None:
        if (answers := save_answers(self._pipeline)) != self._outbox.kept.get(_ANSWERS):
            self._emit(events, changed=True, kept={_ANSWERS: answers})
        for reply in replies:
            self._publisher.reply(reply)
        if any(event.type == "disturbance" for event in events):  # the record of an order to relearn
            self._drop_baseline()

    def _drop_baseline(self) -> None:
        """Once the pipeline has."""
        self._baseline.save(self._pipeline, time.monotonic())  # or a restart would bring the old one back
        self._baseline.feeder_changed()
        self._recorder.restart()

    def _desk_now_us(self) -> int:
        """Follows the wall clock, but not while a step would shorten or prolong a shelf of this run's."""
        self._desk_clock_is_held &= bool(self._pipeline.book.state.shelves)
        if not self._desk_clock_is_held:
            self._desk_clock.set_by_wall()
        return self._desk_clock.now_us()

    def _found(self, events: Sequence[Event]) -> None:
        if events:
            self._emit(events)
            with self._supervised("the recorder"):
                self._recorder.add_events(events, time.monotonic())
            if any(event.type == "outage" for event in events):
                self._baseline.feeder_changed()

    def _emit(
        self, events: Sequence[Event], *, changed: bool = False, kept: dict[str, bytes] | None = None
    ) -> None:
        """`changed` says that the book has, whatever the events are."""
        kept = kept or {}
        if changed or any(event.type != "disturbance" for event in events):
            with self._supervised("saving the standing alarms"):
                kept[_INCIDENTS] = self._pipeline.save_incidents()
        self._outbox.add(events, kept)
        self._publisher.retain(self._topics.alarms, alarms_payload(self._pipeline.book.standing))
        self._history.add(events)
        for event in events:
            level = logging.INFO if event.type == "disturbance" or event.reason else logging.WARNING
            log.log(level, "%s %s (seq %d): %s", event.type, event.state, event.seq, event.text)
            self._recent.append(event)
            self._totals[event.type] += 1
        self._tick_s = min(self._tick_s, time.monotonic() + POLL_S)  # show it, once it is on its way

    def _tick(self) -> None:
        pipeline, now_s = self._pipeline, time.monotonic()
        if not self.config.pmu:
            self._data_clock.catch_up_with_wall()
        with self._supervised("watching the sources"):
            healths = (*self._pmus.health(), *self._meters.health())
            news = list(self._silence.news(healths, now_s - self._began_s))
            now_us = self._data_clock.now_us()
            events = [
                event for name, problem in news for event in pipeline.report_input(name, problem, now_us)
            ]
            events += self._leftovers.of_buses(healths, now_s - self._began_s, now_us)
            shelves = len(pipeline.book.state.shelves)
            events += pipeline.book.expire_shelves(self._desk_now_us())
            if events or len(pipeline.book.state.shelves) != shelves:
                self._emit(events, changed=True)
        with self._supervised("saving the state"):
            self._outbox.sync()
            self._baseline.tend(pipeline, now_s)
        with self._supervised("reporting"):
            self._show()
        # A detector that only fails is no better than one that hangs: let systemd start it afresh.
        if _DETECTOR not in self._failing:
            self._notifier.alive()

    def _problems(self) -> list[str]:
        outbox, publisher = self._outbox, self._publisher
        if publisher.missed > self._missed:
            self._missed = publisher.missed
            self._trouble(
                "messages", "messages from the broker came too fast or were too large, and some were dropped"
            )
        problems = [
            *publisher.refusals.values(),
            self._folder.problem(),
            outbox.disk_problem,
            "the outbox is full, and has dropped events" if outbox.overflowing else None,
            *self._writer.problems.copy().values(),
            *(text for text, until_s in self._troubles.values() if time.monotonic() < until_s),
            *(event.text for event in self._pipeline.book.standing if event.type == "input"),
        ]
        found = list(dict.fromkeys(map(clipped, filter(None, problems))))
        if len(found) > MAX_PROBLEMS:
            found[MAX_PROBLEMS:] = [f"and {len(found) - MAX_PROBLEMS} more"]
        return found

    def _show(self) -> None:
        seen, link_problem = self._pipeline.view(), self._publisher.link_problem
        problems = tuple(filter(None, (link_problem, *self._problems())))
        warnings = (*self._folder.notices, *self._publisher.warnings, *self._history.warnings, *seen.warnings)
        seen = dataclasses.replace(seen, warnings=tuple(map(clipped, warnings)))
        view = SiteView(
            site=self.config.site,
            state=state_of(problems, seen),
            problems=problems,
            pipeline=seen,
            feeder=self._feeder,
            standing=self._pipeline.book.standing,
            recent=tuple(self._recent),
            sources=(*self._pmus.health(), *self._meters.health()),
            broker_connected=self._publisher.connected,
            outbox_depth=len(self._outbox),
            outbox_dropped=sum(self._outbox.dropped.values()),
            lag_s=self._shedder.lag_s,
            shed_samples=self._shedder.shed_samples,
            events_total=dict(self._totals),
            weak_spots=tuple(map(clipped, self._history.weak_spots)),
        )
        self.web.publish(view)
        self._announcer.announce(view, link_problem, self._outbox.dropped)

    def _trouble(self, part: str, text: str) -> None:
        self._troubles[part] = text, time.monotonic() + REMEMBER_S

    @contextlib.contextmanager
    def _supervised(self, part: str) -> Iterator[None]:
        """An exception is logged and shown in status, and the part is tried again in its turn."""
        try:
            yield
        except Exception as error:
            self._failing.add(part)
            if isinstance(error, InputError):
                self._trouble(part, str(error))
            else:
                log.exception("%s failed", part)
                self._trouble(part, f"{part} failed ({type(error).__name__}); see the log")
            # An alarm that was entered in the book before the failure must still go out.
            unsent = [event for event in self._pipeline.book.standing if event.seq >= self._outbox.next_seq]
            if unsent and part == _DETECTOR:
                self._emit(sorted(unsent, key=lambda event: event.seq))
        else:
            self._failing.discard(part)
