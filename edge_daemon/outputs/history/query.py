"""Which incidents somebody has asked for, by the command's flags or the page's form."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

from edge_daemon.state.history import Incident
from edge_daemon.text import listed
from protocols.errors import InputError

TYPES = ("outage", "fault", "input", "disturbance")
_AGO = re.compile(r"(\d{1,6}) ?([hdw])", re.ASCII | re.IGNORECASE)
_HOURS = {"h": 1, "d": 24, "w": 168}


@dataclass(frozen=True)
class Query:
    since: datetime | None = None
    until: datetime | None = None
    types: tuple[str, ...] = ()
    place: str = ""

    @classmethod
    def of(cls, since: str = "", until: str = "", types: Iterable[str] = (), place: str = "") -> "Query":
        """From what was typed. An InputError begins with the name of the filter that is wrong."""
        query = cls(_moment("since", since), _moment("until", until), tuple(types), place.strip().casefold())
        if unknown := [name for name in query.types if name not in TYPES]:
            raise InputError(f"type {unknown[0][:40]!r} is unknown; use one of {listed(TYPES)}")
        if query.since and query.until and query.since >= query.until:
            raise InputError(f"since {since!r} is not before until {until!r}; swap them")
        return query

    def select(self, incidents: Iterable[Incident]) -> list[Incident]:
        return [it for it in incidents if self._in_time(it) and self._of_type(it) and self._at_place(it)]

    def _in_time(self, incident: Incident) -> bool:
        """An alarm counts for as long as it stood."""
        if self.until and datetime.fromisoformat(incident.onset) >= self.until:
            return False
        if not self.since or incident.outcome == "standing":
            return True
        return datetime.fromisoformat(max(incident.onset, incident.ended or "")) >= self.since

    def _of_type(self, incident: Incident) -> bool:
        return (
            not self.types or incident.type in self.types or ("fault" in self.types and bool(incident.fault))
        )

    def _at_place(self, it: Incident) -> bool:
        if not self.place:
            return True
        names = [it.line, it.from_bus, it.to_bus, it.start_at, it.source, it.device]
        names += [f"{it.from_bus}-{it.to_bus}", f"{it.to_bus}-{it.from_bus}"] if it.from_bus else []
        names += [it.device.partition(" ")[2]] if it.device else []
        names += [place.bus for place in it.fault.places] if it.fault else []
        return any(name and name.casefold() == self.place for name in names)


def _moment(name: str, text: str) -> datetime | None:
    """`until` a date takes in all of that day."""
    if not (text := text.strip()):
        return None
    try:
        if ago := _AGO.fullmatch(text):
            return datetime.now(UTC) - timedelta(hours=int(ago[1]) * _HOURS[ago[2].lower()])
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
        if name == "until" and _is_date(text):
            moment += timedelta(days=1)
        return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{name} {text[:40]!r} is not a time; write 2026-05-28, 2026-05-28T20:35 (UTC), "
            "2026-05-28T15:35-05:00, or how long ago: 12h, 7d, 4w"
        ) from None


def _is_date(text: str) -> bool:
    try:
        return bool(date.fromisoformat(text))
    except ValueError:
        return False
