"""What is known of every site on a broker, pieced together from messages that may be anything."""

import json
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from edge_daemon.events import SCHEMA, Event
from edge_daemon.outputs.broker.fitting import MAX_PAYLOAD_BYTES, fit
from edge_daemon.outputs.broker.topics import ROOT, site_problem, split_topic
from edge_daemon.outputs.wording import by_urgency, event_line
from edge_daemon.text import printable

MAX_SITES = 5000
MAX_ALARMS = 500  # for each site, the most urgent
MAX_RECENT = 100
SHORT_BYTES = 4000  # what is kept of an event or a status, and of a site's alarms at the least
ALARMS_BYTES = 16_000_000  # of all sites; beyond it, each site's are short
SILENT_S = 120  # four heartbeats: a broker that restarts sends no will for a daemon that died meanwhile
MAX_IDS = 10_000  # of events already shown: delivery is at least once

_Shape = TypeVar("_Shape")


class Unreadable(Exception):
    """A message that is not what its topic should carry. The text is safe to print."""


class Status(msgspec.Struct, frozen=True):
    state: str
    problems: tuple[str, ...] = ()
    weak_spots: tuple[str, ...] = ()


class _Versioned(msgspec.Struct):
    schema: int = SCHEMA


class _Alarms(msgspec.Struct):
    alarms: list[Event]
    omitted: int = 0


@dataclass
class Site:
    status: Status | None = None
    alarms: list[Event] = field(default_factory=list)
    omitted: int = 0  # alarms that stand too
    status_heard_s: float = field(default=0.0, compare=False)
    silent: bool = field(default=False, compare=False)
    bridge_down: bool = False
    unreadable: set[str] = field(default_factory=set)  # the retained topics whose newest message was

    @property
    def state(self) -> str:
        if self.bridge_down or self.silent:
            return "offline"
        return "unreadable" if self.unreadable else self.status.state if self.status else "unknown"

    @property
    def detail(self) -> str:
        if self.bridge_down:
            return "its bridge is down, so an outage there would not be shown"
        if self.unreadable and not self.silent:
            return f"its {' and '.join(sorted(self.unreadable))} can't be read"
        if self.state == "offline":
            return "not heard from, so an outage there would not be shown"
        problems = (
            (*self.status.problems, *self.status.weak_spots)
            if self.status
            else ("it has published no status",)
        )
        return "; ".join(
            [*problems, *[f"{self.omitted} more alarms stand than are shown"] * bool(self.omitted)]
        )


class Board:
    def __init__(self, clock_s: Callable[[], float] = time.monotonic, prefix: str = ROOT) -> None:
        self._clock_s, self._prefix = clock_s, prefix
        self._alarm_bytes: Counter[str] = Counter()  # by site
        self.sites: dict[str, Site] = {}
        self.recent: deque[Event] = deque(maxlen=MAX_RECENT)
        self._shown: dict[int, None] = {}

    @property
    def alarms(self) -> list[Event]:
        return by_urgency(alarm for site in self.sites.values() for alarm in site.alarms)

    def take(self, topic: str, payload: bytes, retained: bool) -> list[str]:
        """Printable lines for what is news in a message. Raises Unreadable."""
        name, leaf = _split(topic, self._prefix)
        if not payload:
            return self._erase(name, leaf)
        if name not in self.sites and len(self.sites) >= MAX_SITES:
            raise Unreadable(f"{topic}: more than {MAX_SITES} sites; choose some with --site")
        if leaf == "events":
            event = replace(_read_within(topic, payload, Event, SHORT_BYTES)[0], site=name)
            if event not in self.recent:
                self.recent.append(event)
            return self._lines([event])
        site = self.sites.setdefault(name, Site())
        before = site.state, site.detail
        site.unreadable.add(leaf)
        lines = []
        if leaf == "alarms":
            free_bytes = ALARMS_BYTES - self._alarm_bytes.total() + self._alarm_bytes[name]
            room_bytes = min(max(free_bytes, SHORT_BYTES), MAX_PAYLOAD_BYTES)
            standing, self._alarm_bytes[name] = _read_within(topic, payload, _Alarms, room_bytes)
            lines = self._restate(name, standing, retained)
        elif leaf == "status":
            site.status = _read_within(topic, payload, Status, SHORT_BYTES)[0]
            site.status_heard_s, site.silent = self._clock_s(), False
        elif payload in (b"0", b"1"):
            site.bridge_down = payload == b"0"
        else:
            raise Unreadable(f"{topic}: neither 0 nor 1")
        site.unreadable.remove(leaf)
        if (site.state, site.detail) != before:
            lines.append(_state_line(name, site))
        return lines

    def notice_silence(self) -> list[str]:
        """Takes sites whose status has stopped coming for offline, with a line for each."""
        lines = []
        for name, site in self.sites.items():
            if site.status and site.state != "offline" and self._clock_s() - site.status_heard_s > SILENT_S:
                site.silent = True
                lines.append(_state_line(name, site))
        return lines

    def _restate(self, name: str, standing: _Alarms, retained: bool) -> list[str]:
        site, alarms = self.sites[name], standing.alarms
        site.omitted = standing.omitted + max(0, len(alarms) - MAX_ALARMS)
        # A retained list comes with a new connection, and what it lacks was cleared unheard.
        ids = {alarm.alarm_id for alarm in alarms}
        gone = [
            alarm for alarm in site.alarms if retained and not standing.omitted and alarm.alarm_id not in ids
        ]
        site.alarms = [replace(alarm, site=name) for alarm in by_urgency(alarms)[:MAX_ALARMS]]
        ended = [printable(f"{name}  no longer standing  [{a.alarm_id}]  {a.text}") for a in gone]
        return ended + self._lines(site.alarms)

    def _erase(self, name: str, leaf: str) -> list[str]:
        """An empty message erases a retained one, which is how a site is retired."""
        if site := self.sites.get(name):
            site.unreadable.discard(leaf)
            site.status = None if leaf == "status" else site.status
            site.bridge_down &= leaf != "link"
            if leaf == "alarms":
                site.alarms, site.omitted = [], 0
                del self._alarm_bytes[name]
            if site == Site():
                del self.sites[name]
        return []

    def _lines(self, events: list[Event]) -> list[str]:
        fresh = [event for event in events if hash((event.site, event.id)) not in self._shown]
        self._shown.update((hash((event.site, event.id)), None) for event in fresh)
        while len(self._shown) > MAX_IDS:
            del self._shown[next(iter(self._shown))]
        return [event_line(event) for event in fresh]


def json_line(topic: str, payload: bytes, prefix: str = ROOT) -> str:
    """The payload with its `topic` and `site` added, in ASCII so that it is safe on a terminal."""
    name, leaf = _split(topic, prefix)
    fields = {"up": payload == b"1"} if leaf == "link" else _read(topic, payload, dict[str, Any])
    try:
        return json.dumps({**fields, "topic": topic, "site": name})
    except RecursionError as error:
        raise Unreadable(f"{topic}: nested too deeply") from error


def _state_line(name: str, site: Site) -> str:
    return printable(f"{name} is {site.state}{site.detail and ': '}{site.detail}")


def _split(topic: str, prefix: str) -> tuple[str, str]:
    parts = split_topic(topic, prefix)
    if parts is None or site_problem(parts[0]):
        raise Unreadable(f"{printable(topic[:100])}: not the name of a site")
    return parts


def _read_within(topic: str, payload: bytes, shape: type[_Shape], room_bytes: int) -> tuple[_Shape, int]:
    """Cut as a daemon would cut it, and with its size."""
    value = _read(topic, payload, shape)
    if len(payload) <= room_bytes:
        return value, len(payload)
    if not (short := fit(msgspec.json.encode(value), room_bytes)):
        raise Unreadable(f"{topic}: its id or its site is far too long")
    return _read(topic, short, shape), len(short)


def _read(topic: str, payload: bytes, shape: type[_Shape]) -> _Shape:
    try:
        schema = msgspec.json.decode(payload, type=_Versioned).schema
        if schema > SCHEMA:
            raise Unreadable(f"{topic}: schema {schema} is newer than this linewatch reads; upgrade it")
        return msgspec.json.decode(payload, type=shape)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Unreadable(f"{topic}: {printable(str(error)[:200])}") from error
