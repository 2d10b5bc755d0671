"""Alarms, their stretches and the places of faults as GeoJSON (RFC 7946), for a utility's own map."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from edge_daemon.detect.findings import Position
from edge_daemon.events import Event, Stretch
from edge_daemon.places import Places, middle, start_branch
from protocols.errors import InputError

CONTENT_TYPE = "application/geo+json"
_Json = dict[str, object]


def geojson(events: Iterable[Event], places: Places | None) -> bytes:
    """GeoJSON is always in degrees, so a feature whose latitude isn't known has a null geometry."""
    features = [feature for event in events for feature in _features(event, places)]
    return msgspec.json.encode({"type": "FeatureCollection", "features": features}) + b"\n"


class LastWords:
    """Each outage and each fault of a recording, as it last stood."""

    def __init__(self) -> None:
        self.events: dict[str, Event] = {}

    def add(self, event: Event) -> None:
        if event.reason and (stood := self.events.get(event.alarm_id)):
            ended = msgspec.structs.replace(stood, state=event.state, reason=event.reason, time=event.time)
            self.events[event.alarm_id] = ended
        elif event.type == "outage" or event.fault:
            self.events[event.alarm_id] = event

    def write(self, path: Path, places: Places | None) -> None:
        try:
            path.write_bytes(geojson(self.events.values(), places))
        except OSError as error:
            raise InputError(
                f"{path}: can't write the GeoJSON ({error.strerror}); name another file"
            ) from error


def _features(event: Event, places: Places | None) -> Iterator[_Json]:
    """Properties are flat, and one name has one type, since a GIS makes a table of them."""
    shared: _Json = {"site": event.site, "alarm_id": event.alarm_id, "type": event.type}
    shared |= {"state": event.state, "reason": event.reason, "onset": event.onset, "time": event.time}

    def feature(role: str, geometry: _Json | None, **properties: object) -> _Json:
        return {"type": "Feature", "geometry": geometry, "properties": {"role": role} | shared | properties}

    def pin(role: str, at: Position | None, **properties: object) -> _Json:
        geometry: _Json | None = None
        if at and at.lat is not None:
            geometry = {"type": "Point", "coordinates": (at.lon, at.lat)}
        return feature(role, geometry, **properties, x=at and at.x, y=at and at.y)

    if event.type != "disturbance":
        yield pin(
            "alarm",
            event.position or _at(event.source, places),
            text=event.text,
            kind=event.kind,
            phases=event.phases,
            live_phases=event.live_phases,
            cause=event.cause,
            device=event.device,
            lost_kw=event.lost_kw,
            confirmed=event.confirmed,
            acknowledged=bool(event.acknowledged),
            shelved=bool(event.shelved),
        )
    if stretch := event.stretch:
        yield feature("stretch", _spans(stretch, places), metres=stretch.metres, spans=len(stretch.lines))
        if places and (branch := start_branch(stretch, places.feeder)):
            yield pin("start", _at(places.near_end(branch), places), device=stretch.start_at)
    if fault := event.fault:
        for rank, place in enumerate(fault.places, 1):
            sizes = {"score": place.score, "rank": rank, "phases": fault.phases, "amps": fault.amps}
            yield pin("fault", _at(place.bus, places), bus=place.bus, **sizes)


def _at(bus: str | None, places: Places | None) -> Position | None:
    return middle([point]) if bus and places and (point := places.point(bus)) else None


def _spans(stretch: Stretch, places: Places | None) -> _Json | None:
    names, spans = set(stretch.lines), []
    for branch in places.feeder.branches if places else ():
        if branch.id in names:
            a, b = _at(branch.from_bus, places), _at(branch.to_bus, places)
            if a and b and a.lat is not None and b.lat is not None:
                spans.append(((a.lon, a.lat), (b.lon, b.lat)))
    return {"type": "MultiLineString", "coordinates": spans} if spans else None
