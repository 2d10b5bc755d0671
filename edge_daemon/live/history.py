"""Keeps the history, on a thread of its own. The daemon's thread only ever hands events over."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Event
from edge_daemon.outputs.history.recurrence import WeakSpots, lately
from edge_daemon.state.folder import StateFolder
from edge_daemon.state.history import Incident, append, incident_of, read_history

PERIOD_S = 1.0  # between writes, so that a burst of events costs the card one flush
CLOSE_S = 5.0
MAX_WAITING = 1000  # events for the thread, and as many incidents for the disk
_HOUR_US = 3600 * US_PER_S

log = logging.getLogger(__name__)


class HistoryKeeper:
    def __init__(self, folder: StateFolder, feeder: Feeder | None, now_us: Callable[[], int]) -> None:
        """`now_us` gives the data's time."""
        self.weak_spots: tuple[str, ...] = ()  # a sentence for each place to which faults keep returning
        self.problem: str | None = None
        self._folder, self._now_us = folder, now_us
        self._spots = WeakSpots(feeder) if feeder else None
        self._events: deque[Event] = deque(maxlen=MAX_WAITING)
        self._standing: dict[str, Incident] = {}  # by alarm id
        self._unwritten: dict[tuple[str, str], Incident] = {}
        self._faults: list[Incident] = []
        self._weighed: tuple[list[Incident], int] | None = None
        self._dropped = False
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """None of them makes the site degraded: it is watching all the same."""
        dropped = [
            "the history lacks some incidents, which came while it could not be written"
        ] * self._dropped
        return tuple(filter(None, (self.problem, *dropped)))

    def start(self, standing: Sequence[Event]) -> None:
        """`standing` are the alarms that the daemon has begun with."""
        self._thread = threading.Thread(target=self._run, args=(standing,), name="history", daemon=True)
        self._thread.start()

    def add(self, events: Sequence[Event]) -> None:
        self._dropped |= len(self._events) + len(events) > MAX_WAITING
        self._events.extend(events)

    def close(self) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(CLOSE_S)

    def _run(self, standing: Sequence[Event]) -> None:
        self._try(lambda: self._resume(standing))
        while True:
            closing = self._closing.wait(PERIOD_S)
            self._try(self._turn)
            if closing:
                return

    def _try(self, step: Callable[[], None]) -> None:
        try:
            step()
            self.problem = None
        except OSError as error:
            self.problem = f"the history can't be written ({error.strerror or error})"
        except Exception as error:
            log.exception("keeping the history failed")
            self.problem = f"keeping the history failed ({type(error).__name__}); see the log"

    def _resume(self, standing: Sequence[Event]) -> None:
        """The outbox has the last word on what stands: the history may have missed a last second."""
        history = read_history(self._folder.path)
        for flaw in history.flaws:
            log.warning("%s", flaw)
        self._faults = lately(history.incidents)
        stood = [incident for incident in history.incidents if incident.outcome == "standing"]
        stands = {event.alarm_id for event in standing}
        self._standing = {it.alarm_id: it for it in stood if it.alarm_id in stands}
        for incident in stood:
            if self._standing.get(incident.alarm_id) is not incident:
                self._note(replace(incident, outcome="unknown"))
        for event in standing:
            self._enter(event)

    def _turn(self) -> None:
        while self._events:
            self._enter(self._events.popleft())
        self._weigh()
        if self._unwritten:
            self._folder.require_claim()
            if problem := self._folder.problem():  # what room is left is the outbox's
                raise OSError(problem)
            append(self._folder.path, list(self._unwritten.values()))
            self._unwritten.clear()

    def _enter(self, event: Event) -> None:
        before = self._standing.pop(event.alarm_id, None)
        incident = incident_of(event, before)
        if incident.outcome == "standing":
            self._standing[event.alarm_id] = incident
        if incident != before:
            self._note(incident)

    def _note(self, incident: Incident) -> None:
        self._unwritten[incident.key] = incident
        if len(self._unwritten) > MAX_WAITING:
            least = min(self._unwritten.values(), key=lambda it: (it.type == "outage", bool(it.fault)))
            del self._unwritten[least.key]
            self._dropped = True
        if incident.fault:
            self._faults = lately([*(it for it in self._faults if it.key != incident.key), incident])

    def _weigh(self) -> None:
        """At each fault, and hourly as the old ones age."""
        if self._spots and self._faults:
            now_us = self._now_us()
            if self._weighed != (self._faults, now_us // _HOUR_US):
                self._weighed = self._faults, now_us // _HOUR_US
                self.weak_spots = tuple(spot.text for spot in self._spots.find(self._faults, now_us))
