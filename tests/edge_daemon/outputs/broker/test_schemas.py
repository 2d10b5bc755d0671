"""The published schemas against the types. A real daemon's payloads meet them in web/test_live_site.py."""

import contextlib
import dataclasses
import json

import pytest
from jsonschema import Draft7Validator

from edge_daemon.detect.findings import Candidate, Finding, Place
from edge_daemon.detect.settings import Settings
from edge_daemon.events import Action, Event, Fault, Stretch
from edge_daemon.inputs.metering.ami_messages import parse_reads
from edge_daemon.inputs.metering.meter_file import Places
from edge_daemon.live.commands import Reply, handle_command
from edge_daemon.outputs.broker.status import Status
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.pipeline import Pipeline
from protocols.file_options import FileOptions
from protocols.times import TimeReader
from tests.support.schemas import ASYNCAPI, RELEASED, SCHEMAS, mistakes
from tests.support.views import ONSET_US, blown_fuse, broken_wire, cleared_fault, events_of, outage

EVENT = SCHEMAS["event.schema.json"]


def test_every_topic_has_a_channel_and_every_schema_is_valid():
    topics = Topics("{site}")
    names = [name for name, member in vars(Topics).items() if isinstance(member, property)]
    addresses = {name: channel["address"] for name, channel in ASYNCAPI["channels"].items()}
    assert addresses == {name: getattr(topics, name) for name in names}
    for schema in SCHEMAS.values():
        Draft7Validator.check_schema(schema)


@pytest.mark.parametrize(
    ("schema", "fields"),
    [
        (EVENT, Event.__struct_fields__),
        (EVENT["definitions"]["action"], Action.__struct_fields__),
        (EVENT["definitions"]["candidate"], [field.name for field in dataclasses.fields(Candidate)]),
        (EVENT["definitions"]["fault"], Fault.__struct_fields__),
        (EVENT["definitions"]["place"], [field.name for field in dataclasses.fields(Place)]),
        (EVENT["definitions"]["stretch"], Stretch.__struct_fields__),
        (SCHEMAS["status.schema.json"], Status.__struct_fields__),
        (SCHEMAS["reply.schema.json"], Reply.__struct_fields__),
    ],
)
def test_every_field_is_described(schema, fields):
    assert set(schema["properties"]) == set(fields)


@pytest.mark.parametrize(
    "finding",
    [
        outage(kind="island", lost_buses=("4",)),
        outage(resolution="area", candidates=(Candidate(None, "1", "4", 1.0),)),
        Finding("input", "k", ONSET_US, ONSET_US, "Bus 4 is silent", source="4"),
        Finding("disturbance", "k", ONSET_US, ONSET_US, "A sag"),
        blown_fuse(),
        blown_fuse(lost_buses=(), phases="ABC", live_phases=""),
        broken_wire(),
        cleared_fault(),
    ],
)
def test_each_kind_of_event_fits_and_may_gain_fields(finding):
    event = json.loads(events_of(finding)[0].to_json()) | {"added_later": 1}
    assert mistakes("events", event) == mistakes("alarms", {"alarms": [event]}) == []


@pytest.mark.parametrize("name", RELEASED)
def test_a_schema_requires_no_more_than_was_released_and_adds_no_enum_value(name):
    assert SCHEMAS[name]["required"] == RELEASED[name]["required"]
    for field, released in RELEASED[name]["properties"].items():
        assert SCHEMAS[name]["properties"][field].get("enum") == released.get("enum")


@pytest.mark.parametrize(
    "damage",
    [{"state": "cleared"}, {"seq": "1"}, {"candidates": [{"score": 2}]}, {"schema": 2}, {"phases": "BA"}],
)
def test_a_damaged_event_does_not_fit(damage):
    event = json.loads(events_of(outage())[0].to_json()) | damage
    assert mistakes("events", event)
    assert mistakes("alarms", {"alarms": [event]})


@pytest.mark.parametrize("command", ["acknowledge", "shelve", "unshelve", "relearn", "clear"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"by": " "},
        {"colour": 1},
        {"target": "*"},
        *({"target": "*", "duration_s": s} for s in (0, 604800, 604801)),
    ],
)
def test_the_command_schema_admits_what_the_daemon_reads(command, fields):
    payload = {"command": command, "id": "1", "by": "desk", **fields}
    _, reply = handle_command(
        Pipeline("elm", Settings()), json.dumps(payload).encode(), retained=False, now_us=ONSET_US
    )
    assert (json.loads(reply)["command"] is None) == bool(mistakes("commands", payload))
    assert mistakes("replies", json.loads(reply)) == []


@pytest.mark.parametrize(
    ("payload", "good"),
    [
        ({"time": "2026-05-28T20:26:40Z", "bus": "7", "phase": "B", "volts": 239.1, "kwh": 3}, True),
        (
            [{"time": 1_780_000_000, "meter": 1042, "volts": 0}, {"time": 1.78e9, "bus": 7, "volts": None}],
            True,
        ),
        ({"time": 1_780_000_000, "volts": 239.1}, False),
        ({"time": 1_780_000_000, "bus": "7"}, False),
        ([{"bus": "7", "volts": 239.1}], False),
    ],
)
def test_the_reads_schema_admits_what_the_daemon_reads(payload, good):
    assert (mistakes("reads", payload) == []) == good
    with contextlib.nullcontext() if good else pytest.raises(ValueError):
        [read] = parse_reads(json.dumps(payload).encode(), TimeReader(FileOptions()), Places())
        assert read.time_us == ONSET_US
