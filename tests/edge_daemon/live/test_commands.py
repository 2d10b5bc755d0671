import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_daemon.alarms import MAX_SHELVES
from edge_daemon.detect.settings import Settings
from edge_daemon.events import Action, stamp
from edge_daemon.live.commands import MAX_SHELF_S, handle_command, load_answers, save_answers
from edge_daemon.pipeline import Pipeline
from tests.support.pmus import make_samples
from tests.support.views import ODD_NAME, ONSET_US, broken_wire, outage, ring, rural

NOW_US = ONSET_US + 60_000_000
HOUR_US = 3_600_000_000


@pytest.fixture
def pipeline():
    return Pipeline("elm", Settings(), ring())


def send(pipeline, command, now_us=NOW_US, **fields):
    payload = json.dumps({"command": command, "id": "1", "by": "desk 2", **fields}).encode()
    events, reply = handle_command(pipeline, payload, retained=False, now_us=now_us)
    return events, json.loads(reply)


def test_acknowledging_records_who_and_when_and_does_not_clear(pipeline):
    [raised] = pipeline.book.record(outage())
    [event], reply = send(pipeline, "acknowledge", target=raised.alarm_id, note="crew sent")
    assert (event.state, event.acknowledged) == ("updated", Action("desk 2", stamp(NOW_US), note="crew sent"))
    assert pipeline.book.standing == (event,)
    assert (reply["ok"], reply["id"], reply["by"], reply["at"]) == (True, "1", "desk 2", stamp(NOW_US))


def test_the_first_acknowledgement_stands_through_news_and_a_second_operator(pipeline):
    [raised] = pipeline.book.record(outage())
    send(pipeline, "acknowledge", target=raised.alarm_id)
    events, reply = send(pipeline, "acknowledge", target=raised.alarm_id, by="desk 3")
    assert events == []
    assert "already acknowledged by desk 2" in reply["text"]
    [confirmed] = pipeline.book.record(outage(confirmed=True))
    assert confirmed.acknowledged.by == "desk 2"


@pytest.mark.parametrize("target", ["L3", "3-4", "4-3", "*"])
def test_an_outage_on_a_line_shelved_ahead_is_published_as_shelved(pipeline, target):
    events, reply = send(pipeline, "shelve", target=target, duration_s=3600)
    assert (events, reply["ok"]) == ([], True)
    [raised] = pipeline.book.record(outage())
    assert (raised.state, raised.shelved) == (
        "raised",
        Action("desk 2", stamp(NOW_US), stamp(NOW_US + HOUR_US)),
    )


def test_a_shelf_covers_neither_another_line_nor_a_lost_source(pipeline):
    send(pipeline, "shelve", target="L1", duration_s=3600)
    assert pipeline.book.record(outage())[0].shelved is None
    send(pipeline, "shelve", target="*", duration_s=3600)
    assert pipeline.report_input("pmu", "silent", NOW_US)[0].shelved is None


@pytest.mark.parametrize(
    ("target", "covered"),
    [("span5", True), ("p4-p5", True), ("p5-p4", True), ("span2", False), ("p1-p2", False)],
)
def test_a_shelved_line_covers_an_outage_whose_stretch_holds_it(target, covered):
    pipeline = Pipeline("elm", Settings(), rural())
    send(pipeline, "shelve", target=target, duration_s=3600)
    [raised] = pipeline.book.record(broken_wire(2, 40))
    assert "span5" not in [candidate.line for candidate in raised.candidates]
    assert bool(raised.shelved) == covered


def test_a_shelf_lets_go_of_an_outage_whose_stretch_has_narrowed_to_other_lines():
    pipeline = Pipeline("elm", Settings(), rural())
    [raised] = pipeline.book.record(broken_wire(2, 40))
    assert (
        f"covers the alarm {raised.alarm_id}"
        in send(pipeline, "shelve", target="span5", duration_s=60)[1]["text"]
    )
    assert pipeline.book.record(broken_wire(20, 40))[0].shelved is None


def test_the_reply_to_a_shelf_names_the_lines_that_it_may_hide():
    pipeline = Pipeline("elm", Settings(), rural(8, lateral=1))
    pipeline.feed(make_samples(60, ("p0", "p1", "p4", "p8")))
    assert send(pipeline, "shelve", target="span2", duration_s=60)[1]["text"].endswith(
        ": span3, span4, to t3.0"
    )
    assert "hide" not in send(pipeline, "shelve", target="span1", duration_s=60)[1]["text"]


def test_answers_of_format_1_still_open_and_are_what_is_written(pipeline):
    stored = (Path(__file__).parent / "data/answers-1.json").read_bytes()
    load_answers(pipeline, stored)
    events, reply = send(pipeline, "relearn", NOW_US + HOUR_US)
    assert (events, reply["repeat"], reply["at"]) == ([], True, stamp(NOW_US))
    assert save_answers(pipeline) == stored


def test_a_shelf_ends_by_itself_and_the_alarm_is_announced_again(pipeline):
    [raised] = pipeline.book.record(outage())
    [shelved], _ = send(pipeline, "shelve", target=raised.alarm_id, duration_s=3600)
    assert shelved.shelved
    assert pipeline.book.expire_shelves(NOW_US + HOUR_US - 1) == []
    [back] = pipeline.book.expire_shelves(NOW_US + HOUR_US)
    assert (back.state, back.shelved) == ("updated", None)


@pytest.mark.parametrize("duration_s", [3600.0, "3600"])
def test_a_duration_is_read_however_the_sender_spells_it(pipeline, duration_s):
    send(pipeline, "shelve", target="L3", duration_s=duration_s)
    assert pipeline.book.state.shelves["L3"].until == stamp(NOW_US + HOUR_US)


def test_unshelving_ends_a_shelf_early(pipeline):
    pipeline.book.record(outage())
    send(pipeline, "shelve", target="L3", duration_s=3600)
    [back], reply = send(pipeline, "unshelve", target="L3")
    assert (back.shelved, reply["ok"]) == (None, True)


def test_relearning_goes_on_the_record(pipeline):
    events, reply = send(pipeline, "relearn", note="new tie")
    assert reply["ok"]
    assert f"desk 2 asked at {stamp(NOW_US)}" in events[0].text
    assert events[0].evidence == ("new tie",)


def test_a_second_delivery_of_relearn_does_not_learn_a_later_outage_away(pipeline):
    send(pipeline, "relearn")
    [raised] = pipeline.book.record(outage())
    events, reply = send(pipeline, "relearn", NOW_US + HOUR_US)
    assert (events, pipeline.book.standing) == ([], (raised,))
    assert (reply["ok"], reply["repeat"], reply["at"]) == (True, True, stamp(NOW_US))
    assert send(pipeline, "relearn", id="2")[0]


def test_a_second_delivery_neither_extends_nor_revives_a_shelf(pipeline):
    send(pipeline, "shelve", target="L3", duration_s=3600)
    send(pipeline, "shelve", NOW_US + HOUR_US // 2, target="L3", duration_s=3600)
    assert pipeline.book.state.shelves["L3"].until == stamp(NOW_US + HOUR_US)
    send(pipeline, "unshelve", target="L3")
    send(pipeline, "shelve", target="L3", duration_s=3600)
    assert pipeline.book.state.shelves == {}


def test_a_retained_command_and_its_erasure_are_ignored(pipeline):
    payload = b'{"command": "shelve", "id": "1", "by": "x", "target": "*", "duration_s": 60}'
    assert handle_command(pipeline, payload, retained=True, now_us=NOW_US) == ([], None)
    assert handle_command(pipeline, b"", retained=False, now_us=NOW_US) == ([], None)
    assert pipeline.book.state.shelves == {}


@pytest.mark.parametrize(
    ("command", "fields", "cause"),
    [
        ("acknowledge", {"target": "feed"}, "No standing alarm"),
        ("acknowledge", {}, "target"),
        ("shelve", {"target": "L3"}, "duration_s"),
        ("shelve", {"target": "L3", "duration_s": 0}, "duration_s"),
        ("shelve", {"target": "L3", "duration_s": MAX_SHELF_S + 1}, str(MAX_SHELF_S)),
        ("shelve", {"target": "L33", "duration_s": 60}, "did you mean L3"),
        ("shelve", {"target": "1-4", "duration_s": 60}, "1-4 is neither"),
        ("unshelve", {"target": "L3"}, "not shelved"),
        ("relearn", {"by": " "}, "by"),
        ("relearn", {"target": "L3"}, "unknown field `target`"),
        ("clear", {}, "acknowledge, shelve, unshelve or relearn"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(pipeline, command, fields, cause):
    before = pipeline.book.record(outage())
    events, reply = send(pipeline, command, **fields)
    assert (events, reply["ok"], reply["id"]) == ([], False, "1")
    assert cause in reply["text"]
    assert (list(pipeline.book.standing), pipeline.book.state.shelves) == (before, {})


def test_shelves_are_bounded(pipeline):
    pipeline.book.state.shelves.update({str(n): Action("x", stamp(NOW_US)) for n in range(MAX_SHELVES)})
    assert not send(pipeline, "shelve", target="L3", duration_s=60)[1]["ok"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_command_from_a_file_is_read_however_it_was_saved(pipeline, encoding):
    payload = '{"command": "relearn", "id": "1", "by": "Zoë"}\r\n'.encode(encoding)
    _, reply = handle_command(pipeline, payload, retained=False, now_us=NOW_US)
    assert json.loads(reply)["by"] == "Zoë"


def test_an_operators_name_stays_text_in_the_log_and_the_reply(pipeline, caplog):
    caplog.set_level("INFO")
    payload = json.dumps({"command": "relearn", "id": "1", "by": ODD_NAME}).encode()
    assert handle_command(pipeline, payload, retained=False, now_us=NOW_US)[1].decode().isprintable()
    assert "relearn by <script>" in caplog.text
    assert all(message.isprintable() for message in caplog.messages)


@given(st.binary(min_size=1) | st.sampled_from([b'{"x":' + b"[" * 4000, b" " * 5000, b'{"id": "\\ud800"}']))
def test_junk_is_refused_with_a_reply(payload):
    events, reply = handle_command(Pipeline("elm", Settings()), payload, retained=False, now_us=NOW_US)
    assert (events, json.loads(reply)["ok"]) == ([], False)
