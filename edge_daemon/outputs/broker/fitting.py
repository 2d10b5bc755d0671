"""Cuts a payload to its room. It still fits its schema, and its `cut` names what was shortened."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from edge_daemon.events import Event
from edge_daemon.outputs.wording import by_urgency
from edge_daemon.text import MAX_TEXT, clipped, safe_json

MAX_PAYLOAD_BYTES = 1_000_000  # holds the buses of the largest feeder, and is half of what mosquitto takes
_LEAST_ALARM_BYTES = 400  # the names of its fields, and its stamps
_KEPT_WHOLE = ("site", "id", "cut")
_DETAILS: dict[str, Any] = {"evidence": [], "length": None, "position": None, "fault": None, "stretch": None}
_MAY_BE_ABSENT = ("phases", "live_phases", "cause", "device", "lost_kw", "fault", "stretch", "position")


class _Level(NamedTuple):
    letters: int  # in any text; no stamp, id or enum is as long as the least
    items: int  # in any list
    dropped: int = 0  # of the details


# An event's text says what is still live, so it is the last to go.
_LEVELS = (
    *(_Level(MAX_TEXT, items) for items in (50_000, 10_000, 5000, 2000, 1000, 500, 200, 100, 50, 20, 10)),
    _Level(500, 10),
    _Level(500, 10, 1),
    _Level(500, 3, 1),
    _Level(500, 1, 3),
    _Level(300, 1, 5),
    _Level(100, 1, 5),
    _Level(40, 1, 5),
)


def fit(payload: bytes, room_bytes: int) -> bytes | None:
    """Any JSON object that the daemon publishes. None if even the least of it is too long."""
    if len(payload) <= room_bytes:
        return payload
    fields = msgspec.json.decode(payload, type=dict[str, Any])
    shorter = (
        _fewer_alarms(fields, room_bytes // _LEAST_ALARM_BYTES)
        if "alarms" in fields
        else (_cut(fields, level) for level in _LEVELS)
    )
    encoded = (safe_json(msgspec.json.encode(each)) for each in shorter)
    return next((each for each in encoded if len(each) <= room_bytes), None)


def _fewer_alarms(fields: dict[str, Any], most: int) -> Iterator[dict[str, Any]]:
    """Each alarm shorter; then only the most urgent, with a count of the others."""
    urgent = by_urgency(msgspec.convert(fields["alarms"], list[Event]))[:most]
    alarms = msgspec.json.decode(msgspec.json.encode(urgent))
    total = len(fields["alarms"]) + fields.get("omitted", 0)
    for level in _LEVELS[:-2]:
        alarms = [_cut(alarm, level) for alarm in alarms]
        yield {"alarms": alarms, "omitted": total - len(alarms)}
    while alarms:
        alarms = alarms[: len(alarms) * 7 // 8]
        yield {"alarms": alarms, "omitted": total - len(alarms)}


def _cut(fields: dict[str, Any], level: _Level) -> dict[str, Any]:
    short = {key: value if key in _KEPT_WHOLE else _short(value, level) for key, value in fields.items()}
    short |= {key: _DETAILS[key] for key in list(_DETAILS)[: level.dropped] if key in fields}
    short["cut"] = sorted({*fields.get("cut", ()), *(key for key in fields if short[key] != fields[key])})
    if level == _LEVELS[-1]:
        return {key: value for key, value in short.items() if value is not None or key not in _MAY_BE_ABSENT}
    return short


def _short(value: Any, level: _Level) -> Any:
    if isinstance(value, str):
        return clipped(value, level.letters)
    if isinstance(value, list):
        return [_short(item, level) for item in value[: level.items]]
    return {key: _short(item, level) for key, item in value.items()} if isinstance(value, dict) else value
