"""The alarm book: one alarm per incident, raised once, updated on news, and cleared."""

import hashlib
import uuid

import msgspec
from msgspec.structs import replace

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Finding
from edge_daemon.events import Action, Event, Fault, Length, State, Stretch, stamp, unstamp
from edge_daemon.headline import has_lost_supply, headline
from edge_daemon.places import Places
from edge_daemon.text import MAX_TEXT, clipped

MAX_SHELVES = 256
_ID_SPACE = uuid.uuid5(uuid.NAMESPACE_OID, "linewatch")


class Standing(msgspec.Struct):
    event: Event
    revision: int


class BookState(msgspec.Struct):
    standing: dict[str, Standing] = {}  # by alarm id
    shelves: dict[str, Action] = {}  # by alarm id or line; "*" is every outage


class AlarmBook:
    def __init__(self, site: str, next_seq: int = 1, feeder: Feeder | None = None) -> None:
        self.site, self.next_seq = site, next_seq
        self.state = BookState()
        self.feeder = feeder  # tells which line is shelved by its buses
        self.places: Places | None = None  # with these, an event says where it is

    @property
    def standing(self) -> tuple[Event, ...]:
        return tuple(entry.event for entry in self.state.standing.values())

    def alarm_id(self, key: str) -> str:
        return hashlib.sha256(f"{self.site}\n{key}".encode()).hexdigest()[:12]

    def record(self, finding: Finding) -> list[Event]:
        """The event that `finding` calls for; none if it is no news."""
        alarm_id = self.alarm_id(finding.key)
        before = self.state.standing.get(alarm_id)
        if finding.reason and not before:
            return []
        event = Event(
            id="",
            seq=0,
            site=self.site,
            type=finding.type,
            alarm_id=alarm_id,
            state="cleared" if finding.reason else "updated" if before else "raised",
            time=stamp(finding.time_us),
            onset=stamp(finding.onset_us),
            kind=finding.kind,
            confirmed=finding.confirmed,
            lost_buses=finding.lost_buses,
            resolution=finding.resolution,
            candidates=finding.candidates,
            text=finding.text,
            evidence=finding.evidence,
            source=finding.source,
            reason=finding.reason,
            acknowledged=before.event.acknowledged if before else None,
            phases=finding.phases,
            live_phases=finding.live_phases if finding.phases else None,
            cause=finding.cause,
            device=finding.device,
            lost_kw=None if finding.lost_kw is None else round(float(finding.lost_kw), 1),
            fault=_fault(finding),
            stretch=_stretch(finding),
            position=finding.position,
        )
        text = headline(event, others_lost=self._lost_beside(alarm_id))
        if self.places:
            event = replace(event, position=self.places.position(event))
            text = ". ".join(filter(None, (text, self.places.directions(event))))
        cut = ("text",) if len(text) > MAX_TEXT else msgspec.UNSET
        event = replace(event, text=clipped(text), shelved=self._shelf_for(event), cut=cut)
        line = [c.line for c in event.candidates[:1]]
        if before and before.event.length and line == [before.event.candidates[0].line]:
            event = _with_length(event, before.event.length)
        if before and not finding.reason and _news(before.event) == _news(event):
            return []
        return [self._enter(event)]

    def measure(self, alarm_id: str, length: Length, time_us: int) -> Event:
        event = self.state.standing[alarm_id].event
        return self._enter(replace(_with_length(event, length), state="updated", time=stamp(time_us)))

    def withdraw(self, alarm_id: str, time_us: int, why: str) -> Event:
        event = self.state.standing[alarm_id].event
        text = f"Withdrawn: {event.text}"
        evidence = (*event.evidence, why)
        return self._enter(
            replace(
                event, state="cleared", reason="withdrawn", time=stamp(time_us), text=text, evidence=evidence
            )
        )

    def acknowledge(self, alarm_id: str, action: Action) -> list[Event]:
        """Marks a standing alarm as seen, which doesn't clear it. KeyError if none has that id."""
        event = self.state.standing[alarm_id].event
        return (
            [] if event.acknowledged else [self._enter(replace(event, state="updated", acknowledged=action))]
        )

    def shelve(self, target: str, action: Action) -> list[Event]:
        """Marks alarms as expected until `action.until`; they are still published.

        `target` is an alarm id, a line (its id, or "from-to") or "*" for every outage. A line covers an
        outage of which it is the first candidate, or whose stretch holds it.
        """
        if target not in self.state.shelves and len(self.state.shelves) >= MAX_SHELVES:
            raise ValueError(f"{MAX_SHELVES} shelves stand already; end one first")
        self.state.shelves[target] = action
        return self._reshelve()

    def unshelve(self, target: str) -> list[Event]:
        """KeyError if `target` is not shelved."""
        del self.state.shelves[target]
        return self._reshelve()

    def expire_shelves(self, now_us: int) -> list[Event]:
        shelves = self.state.shelves
        ended = [target for target, action in shelves.items() if unstamp(action.until or action.at) <= now_us]
        return [event for target in ended for event in self.unshelve(target)]

    def _lost_beside(self, alarm_id: str) -> bool:
        return any(has_lost_supply(event) for event in self.standing if event.alarm_id != alarm_id)

    def _reshelve(self) -> list[Event]:
        return [
            self._enter(replace(event, state="updated", shelved=self._shelf_for(event)))
            for event in self.standing
            if event.shelved != self._shelf_for(event)
        ]

    def _shelf_for(self, event: Event) -> Action | None:
        shelves, names = self.state.shelves, [event.alarm_id]
        if shelves and event.type == "outage":
            names.append("*")
            for c in event.candidates[:1]:
                names += line_names(c.line, c.from_bus, c.to_bus)
            if event.stretch:
                names += event.stretch.lines
                held = set(event.stretch.lines)
                for line in self.feeder.branches if self.feeder else ():
                    names += line_names(None, line.from_bus, line.to_bus) if line.id in held else ()
        return next((shelves[name] for name in names if name in shelves), None)

    def _enter(self, event: Event) -> Event:
        before = self.state.standing.get(event.alarm_id)
        revision = before.revision + 1 if before else 0
        # The id follows from the content, so the same data gives the same id, live or offline.
        identity = uuid.uuid5(_ID_SPACE, f"{event.alarm_id}/{revision}/{event.state}/{event.time}")
        event = replace(event, id=str(identity), seq=self.next_seq)
        self.next_seq += 1
        if event.state == "cleared":
            del self.state.standing[event.alarm_id]
        elif event.type != "disturbance":
            self.state.standing[event.alarm_id] = Standing(event, revision)
        return event


def line_names(line: str | None, from_bus: str, to_bus: str) -> list[str]:
    """Those under which it can be shelved."""
    return [*filter(None, [line]), f"{from_bus}-{to_bus}", f"{to_bus}-{from_bus}"]


def _fault(finding: Finding) -> Fault | None:
    if not (fault := finding.fault):
        return None
    amps, duration_s = round(float(fault.amps), 0), round(float(fault.duration_s), 3)
    return Fault(stamp(fault.time_us), fault.phases, amps, duration_s, fault.places)


def _stretch(finding: Finding) -> Stretch | None:
    if not (stretch := finding.stretch):
        return None
    metres = None if stretch.metres is None else round(float(stretch.metres), 0)
    return Stretch(stretch.lines, metres, stretch.start_at, stretch.from_bus, stretch.to_bus)


def _with_length(event: Event, length: Length) -> Event:
    said = (
        f"The PMUs at {length.from_bus} and {length.to_bus} lost the route between them, about "
        f"{length.metres:.0f} m of line ({length.low_metres:.0f} to {length.high_metres:.0f})"
    )
    return replace(event, length=length, evidence=(*event.evidence, said))


def _news(event: Event) -> Event:
    """`event` without the fields that change whether or not anything happened."""
    state: State = "updated"
    return replace(event, id="", seq=0, state=state, time="")
