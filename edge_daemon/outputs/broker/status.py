"""How the site is: the payloads of the two retained topics and of the will, and when status is told."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Literal, Protocol

import msgspec

from edge_daemon.events import SCHEMA, Cut, Event, stamp
from edge_daemon.outputs.broker.fitting import MAX_PAYLOAD_BYTES
from edge_daemon.outputs.broker.greeting import Terms
from edge_daemon.outputs.broker.packets import Limits
from edge_daemon.text import safe_json
from edge_daemon.view import PipelineView, SiteView

HEARTBEAT_S = 30.0  # between statuses when nothing changes
MAX_PROBLEMS = 20  # and as many warnings

State = Literal["learning", "watching", "degraded"]
log = logging.getLogger(__name__)


class Status(msgspec.Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    site: str
    state: State
    time: str  # the box's clock
    problems: tuple[str, ...]  # why it is degraded
    warnings: tuple[str, ...]  # worth knowing, though it is watching
    weak_spots: tuple[str, ...] = ()  # those of the warnings that tell of returning faults
    progress: float  # of learning, from 0 to 1
    outbox_depth: int
    outbox_dropped: dict[str, int]  # by type of event
    shed_samples: int
    cut: Cut = msgspec.UNSET

    @property
    def news(self) -> tuple[object, ...]:
        """What is worth a message when it changes; the counts wait for the next heartbeat."""
        return self.state, self.problems, self.warnings, self.progress


def offline_payload(site: str) -> bytes:
    return msgspec.json.encode({"schema": SCHEMA, "site": site, "state": "offline"})


def alarms_payload(standing: Sequence[Event]) -> bytes:
    return safe_json(msgspec.json.encode({"alarms": standing}))


def shortcomings(terms: Terms, limits: Limits) -> list[str]:
    """What a broker can't do, and what follows from it."""
    size_bytes = limits.packet_bytes
    lacks = (
        (not terms.mqtt5, "speaks only MQTT 3.1.1, so an event that it denies is lost unseen"),
        (not limits.qos, "takes only QoS 0, so an event that it denies or can't pass on is lost unseen"),
        (not limits.retain, "retains nothing, so a new subscriber waits for the next status and alarms"),
        (not terms.will, "takes no will, so it won't say offline if this box dies"),
        (
            size_bytes < MAX_PAYLOAD_BYTES,
            f"takes no packet over {size_bytes:,} bytes, so longer ones are cut",
        ),
    )
    return [f"the broker {words}" for holds, words in lacks if holds]


def state_of(problems: Sequence[str], pipeline: PipelineView) -> State:
    return "degraded" if problems else "learning" if pipeline.learning else "watching"


class Supervisor(Protocol):
    def status(self, text: str) -> None:
        """Shows one line beside the service's name."""


class Announcer:
    """Publishes status when it has news, and as a heartbeat. systemd and the log get only the news."""

    def __init__(self, publish: Callable[[bytes], None], notifier: Supervisor) -> None:
        self._publish, self._notifier = publish, notifier
        self._news: tuple[object, ...] = ()
        self._published_s = 0.0
        self._state: State | None = None
        self._told: tuple[str, ...] = ()

    def announce(self, view: SiteView, link_problem: str | None, dropped: dict[str, int]) -> None:
        # Whoever gets a status has it from the broker, so a problem with that link would be stale news.
        problems = tuple(problem for problem in view.problems if problem != link_problem)
        warnings = (*view.weak_spots, *view.pipeline.warnings)
        status = Status(
            site=view.site,
            state=state_of(problems, view.pipeline),
            time=stamp(time.time_ns() // 1000),
            problems=problems,
            warnings=warnings[:MAX_PROBLEMS],
            weak_spots=view.weak_spots,
            progress=int(10 * view.pipeline.progress) / 10,
            outbox_depth=view.outbox_depth,
            outbox_dropped=dropped,
            shed_samples=view.shed_samples,
            cut=("warnings",) if len(warnings) > MAX_PROBLEMS else msgspec.UNSET,
        )
        if status.news != self._news or time.monotonic() - self._published_s >= HEARTBEAT_S:
            self._news, self._published_s = status.news, time.monotonic()
            self._publish(safe_json(msgspec.json.encode(status)))
        self._tell_locally(view, (*view.problems, *status.warnings))

    def _tell_locally(self, view: SiteView, texts: tuple[str, ...]) -> None:
        if (view.state, texts) == (self._state, self._told):
            return
        self._notifier.status("; ".join([view.state, *view.problems]))
        logged = {*self._told, *(event.text for event in view.standing)}
        for text in texts:
            if text not in logged:
                log.warning("%s", text)
        if view.state != self._state:
            log.info("%s is %s", view.site, view.state)
        self._state, self._told = view.state, texts
