"""The event, as outside programs receive it."""

from datetime import UTC, datetime, timedelta
from typing import Literal

import msgspec

from edge_daemon.detect.findings import Candidate, Cause, EventType, Kind, Place, Position, Reason, Resolution
from edge_daemon.text import safe_json

SCHEMA = 1
State = Literal["raised", "updated", "cleared"]
Cut = tuple[str, ...] | msgspec.UnsetType  # the fields of a payload that were shortened; absent if none was
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Action(msgspec.Struct, frozen=True):
    """Who acknowledged or shelved an alarm, and when."""

    by: str
    at: str
    until: str | None = None
    note: str = ""


class Length(msgspec.Struct, frozen=True):
    """How much line lies on the route that two PMUs have lost between them, from its admittance."""

    from_bus: str
    to_bus: str
    metres: float
    low_metres: float
    high_metres: float


class Fault(msgspec.Struct, frozen=True):
    """A short circuit on the feeder."""

    time: str  # when it began
    phases: str
    amps: float
    duration_s: float
    places: tuple[Place, ...] = ()  # best first


class Stretch(msgspec.Struct, frozen=True):
    """The lines to patrol, from the substation outward: they hold the open one 19 times in 20."""

    lines: tuple[str, ...]
    metres: float | None
    start_at: str | None  # the nearest switch, fuse or recloser above them all
    from_bus: str
    to_bus: str | None  # None if they lie on several branches of the feeder


class Event(msgspec.Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    id: str
    seq: int
    site: str
    type: EventType
    alarm_id: str
    state: State  # a disturbance is only ever `raised`, and never stands
    time: str
    onset: str
    kind: Kind | None = None
    confirmed: bool = False
    lost_buses: tuple[str, ...] = ()
    resolution: Resolution | None = None
    candidates: tuple[Candidate, ...] = ()
    text: str
    evidence: tuple[str, ...] = ()
    length: Length | None = None
    source: str | None = None
    reason: Reason | None = None
    acknowledged: Action | None = None
    shelved: Action | None = None
    phases: str | None = None  # the open ones
    live_phases: str | None = None  # the others; empty if there are none, None if `phases` is
    cause: Cause | None = None
    device: str | None = None
    lost_kw: float | None = None
    fault: Fault | None = None
    stretch: Stretch | None = None
    position: Position | None = None
    cut: Cut = msgspec.UNSET

    def to_json(self) -> bytes:
        return safe_json(msgspec.json.encode(self))


def stamp(time_us: int) -> str:
    """RFC 3339 in UTC, to the microsecond."""
    return (_EPOCH + timedelta(microseconds=time_us)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def unstamp(text: str) -> int:
    return (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1)
