import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_daemon.detect.findings import Finding
from edge_daemon.outputs.broker.fitting import MAX_PAYLOAD_BYTES, fit
from edge_daemon.outputs.broker.orders import Reply
from edge_daemon.outputs.broker.status import Status, alarms_payload
from edge_daemon.text import MAX_TEXT
from tests.support.outbox import open_outbox
from tests.support.schemas import mistakes
from tests.support.views import ODD_NAME, ONSET_US, blown_fuse, broken_wire, cleared_fault, events_of

BUSES = tuple(f"{ODD_NAME}{n}" for n in range(500))
SILENT = Finding("input", "silent", ONSET_US, ONSET_US, "é" * 5000, source="é" * 5000)
EVENTS = events_of(SILENT, blown_fuse(lost_buses=BUSES), broken_wire(2, 400, key="wire"), cleared_fault())


@given(st.sampled_from(EVENTS), st.integers(800, 3000) | st.integers(800, 60_000))
def test_a_cut_event_fits_its_room_and_its_schema_and_names_each_field_that_changed(event, room_bytes):
    payload = fit(event.to_json(), room_bytes)
    whole, short = json.loads(event.to_json()), json.loads(payload)
    assert len(payload) <= room_bytes and payload.decode().isprintable()
    assert mistakes("events", short) == []
    changed = {key for key in whole if short.get(key) != whole[key]} - {"cut"}
    assert changed | set(whole.get("cut", ())) == set(short.get("cut", ()))
    assert changed.isdisjoint(["id", "seq", "alarm_id", "state", "time", "kind", "phases", "live_phases"])


@pytest.mark.parametrize("event", EVENTS[1:3])
def test_what_is_still_live_is_said_in_a_packet_of_one_kilobyte(event):
    assert "LIVE" in json.loads(fit(event.to_json(), 1000))["text"]


@pytest.mark.parametrize("room_bytes", [40, 1200, 2500, 20_000])
def test_cut_alarms_keep_the_most_urgent_and_count_the_rest(room_bytes):
    payload = fit(alarms_payload(EVENTS[:3]), room_bytes)
    short = json.loads(payload)
    assert len(payload) <= room_bytes and mistakes("alarms", short) == []
    by_urgency = [event.id for event in EVENTS[2::-1]]
    assert [alarm["id"] for alarm in short["alarms"]] == by_urgency[: 3 - short["omitted"]]


def test_a_cut_status_and_a_cut_reply_fit_their_schemas():
    time, texts = EVENTS[0].time, (ODD_NAME * 30,) * 20
    counts = {"progress": 1.0, "outbox_depth": 0, "outbox_dropped": {}, "shed_samples": 0}
    status = Status(site="elm", state="degraded", time=time, problems=texts, warnings=texts, **counts)
    reply = Reply(id="1" * 200, command="shelve", by="desk", at=time, ok=True, text=texts[0])
    for leaf, whole, cut in (("status", status, ["problems", "warnings"]), ("replies", reply, ["text"])):
        short = json.loads(fit(msgspec.json.encode(whole), 600))
        assert (short["cut"], mistakes(leaf, short)) == (cut, [])


def test_what_cannot_fit_is_none_and_what_fits_is_untouched():
    payload = EVENTS[1].to_json()
    assert (fit(payload, 100), fit(payload, len(payload))) == (None, payload)


def test_a_quotation_in_an_event_is_bounded_before_it_is_stored(tmp_path):
    assert (len(EVENTS[0].text), EVENTS[0].cut) == (MAX_TEXT, ("text",))
    with open_outbox(tmp_path, 4_000_000) as outbox:
        outbox.add([msgspec.structs.replace(EVENTS[0], evidence=("\x7f" * 450_000,))], {})
        payload = outbox.first()[1]
    assert len(payload) <= MAX_PAYLOAD_BYTES and "evidence" in json.loads(payload)["cut"]
