import contextlib
import io
import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.console import Console

from edge_daemon.detect.findings import Finding
from edge_daemon.events import Action
from edge_daemon.watch.board import SILENT_S, Board, Unreadable, json_line
from edge_daemon.watch.screen import draw
from tests.support.views import (
    ODD_NAME,
    ODD_NAME_SHOWN,
    ONSET_US,
    blown_fuse,
    broken_wire,
    cleared_fault,
    events_of,
    outage,
)

[RAISED] = events_of(outage())


def take(board, topic, payload, retained=False):
    return board.take(f"linewatch/{topic}", msgspec.json.encode(payload), retained)


def screen(board, problem=None):
    console = Console(file=io.StringIO(), width=200, height=50)
    console.print(draw(board, console, "mqtt://broker", problem, None))
    return console.file.getvalue()


def test_outages_come_first_then_faults_then_the_shelved_then_offline_sites():
    board = Board()
    [fault] = events_of(Finding("input", "k", ONSET_US, ONSET_US, "PMU 9 is silent"))
    shelved = msgspec.structs.replace(
        RAISED, text="Planned", shelved=Action("desk", RAISED.time, RAISED.time)
    )
    for site, state, alarms in [
        ("ash", "watching", [shelved, fault]),
        ("elm", "watching", [RAISED]),
        ("yew", "offline", []),
    ]:
        take(board, f"{site}/status", {"state": state})
        take(board, f"{site}/alarms", {"alarms": alarms})
    shown = screen(board)
    order = ["sites offline: 1 of 3", "Line L3", "PMU 9", "Planned", "OFFLINE", "watching"]
    assert sorted(order, key=shown.index) == order


def test_a_recent_disturbance_does_not_pass_for_an_alarm():
    board = Board()
    [step] = events_of(Finding("disturbance", "k", ONSET_US, ONSET_US, "Voltage step"))
    take(board, "elm/status", {"state": "watching"})
    take(board, "elm/events", step)
    take(board, "elm/events", RAISED)
    assert "elm  disturbance  Voltage step" in screen(board)
    assert "elm  outage raised  Line L3" in screen(board)


def test_phases_faults_and_lost_load_are_shown_and_a_wire_down_comes_first():
    board = Board()
    fuse, wire, fault = events_of(blown_fuse(), broken_wire(key="wire"), cleared_fault())
    lines = take(board, "elm/alarms", {"alarms": [fuse, wire]}) + take(board, "elm/events", fault)
    order = [
        "(38 spans, 1.9 km); start at p2, and treat the wire as LIVE",
        "no one line is likelier than 3%",
        "Phase B is lost at bus 4; A and C are LIVE. Fuse F3 has blown",
        "Fault on phase B, 2,310 A for 90 ms, perhaps near bus 4 or 2",
        "Load lost: about 84 kW",
        "it cleared with nothing lost",
    ]
    for shown in ("\n".join(lines), screen(board)):
        assert sorted(order, key=shown.index) == order
        assert "span3" not in shown
    assert "elm  fault  A fault on phase B" in screen(board)


def test_what_may_be_out_of_date_says_so():
    board = Board()
    take(board, "elm/alarms", {"alarms": [RAISED]})
    assert take(board, "elm/status", {"state": "offline"})[0].startswith("elm is offline")
    assert "this is the last that it said" in screen(board)
    assert "NO CONTACT WITH THE BROKER: refused" in screen(board, "refused")


def test_a_site_whose_status_stops_coming_is_offline_even_without_a_will():
    now_s = 0
    board = Board(lambda: now_s)
    take(board, "elm/status", {"state": "watching"}, retained=True)
    now_s = SILENT_S
    assert board.notice_silence() == []
    now_s += 1
    assert board.notice_silence() == ["elm is offline: not heard from, so an outage there would not be shown"]
    assert board.notice_silence() == []
    assert take(board, "elm/status", {"state": "watching"}) == ["elm is watching"]


def test_an_event_is_told_once_however_often_and_on_whichever_topic_it_comes():
    board = Board()
    [line] = take(board, "elm/alarms", {"alarms": [RAISED]}, retained=True)
    assert line == (
        f"2026-05-28 20:26:40.050  elm  outage raised  [{RAISED.alarm_id}]  Line L3 (3-4) is out; "
        "every bus is still supplied. Not yet confirmed: L3 (3-4) 90%, L2 (2-3) 8%"
    )
    assert take(board, "elm/events", RAISED) == take(board, "elm/events", RAISED) == []
    assert len(board.recent) == 1


def test_a_clear_that_was_missed_is_told_on_connecting_again():
    board = Board()
    take(board, "elm/alarms", {"alarms": [RAISED]})
    [line] = take(board, "elm/alarms", {"alarms": []}, retained=True)
    assert "no longer standing" in line
    assert board.alarms == []


def test_an_unreadable_list_keeps_the_alarms_and_marks_the_site_until_a_good_one():
    board = Board()
    take(board, "elm/status", {"state": "watching", "added_later": 1})
    take(board, "elm/alarms", {"alarms": [RAISED]})
    with pytest.raises(Unreadable, match="schema 2 is newer"):
        take(board, "elm/alarms", {"schema": 2, "alarms": []})
    assert (board.alarms, board.sites["elm"].state) == ([RAISED], "unreadable")
    take(board, "elm/alarms", {"alarms": []})
    assert (board.alarms, board.sites["elm"].state) == ([], "watching")


def test_erasing_its_retained_messages_retires_a_site():
    board = Board()
    take(board, "elm/status", {"state": "offline"})
    take(board, "elm/alarms", {"alarms": [RAISED]})
    for leaf in ("status", "alarms"):
        board.take(f"linewatch/elm/{leaf}", b"", False)
    assert board.sites == {}


def test_an_odd_name_stays_text():
    board, [event] = Board(), events_of(outage(ODD_NAME))
    lines = take(board, "[red]elm/events", event) + take(board, "elm/status", {"state": ODD_NAME})
    take(board, "[red]elm/alarms", {"alarms": [event]})
    for shown in (*lines, screen(board)):
        assert ODD_NAME_SHOWN in shown
        assert shown.replace("\n", "").isprintable()
    line = json_line("linewatch/elm/events", event.to_json())
    assert line.isprintable()
    assert json.loads(line)["candidates"][0]["to_bus"] == ODD_NAME


_JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)
_DAMAGED = st.builds(
    lambda key, value: {**msgspec.to_builtins(RAISED), key: value},
    st.sampled_from(RAISED.__struct_fields__),
    _JSON,
)
_PAYLOADS = (_JSON | _DAMAGED | _DAMAGED.map(lambda event: {"alarms": [event]})).map(
    lambda v: json.dumps(v).encode()
)


@given(
    st.sampled_from(["elm", "", "\x1b[2J"]),
    st.binary() | _PAYLOADS | st.just(b'{"x":' + b"[" * 100_000),
)
def test_junk_is_skipped_or_shown_as_text(site, payload):
    board = Board()
    for topic in (f"linewatch/{site}/{leaf}" for leaf in ("events", "alarms", "status")):
        with contextlib.suppress(Unreadable):
            assert json_line(topic, payload).isprintable()
        try:
            lines = board.take(topic, payload, True)
        except Unreadable as error:
            lines = [str(error)]
        assert all(line.isprintable() for line in lines)
    assert screen(board).replace("\n", "").isprintable()


def test_what_is_kept_of_many_sites_with_long_payloads_is_bounded_and_says_so(monkeypatch):
    monkeypatch.setattr("edge_daemon.watch.board.ALARMS_BYTES", 300_000)
    alarms = [msgspec.structs.replace(RAISED, alarm_id=str(n), text="x" * 2000) for n in range(50)]
    board = Board()
    for site in range(10):
        take(board, f"{site}/alarms", {"alarms": alarms})
        take(board, f"{site}/status", {"state": "degraded", "problems": ["x" * 100_000]})
        take(board, f"{site}/events", msgspec.structs.replace(RAISED, text="x" * 100_000))
    assert len(msgspec.json.encode([board.sites, list(board.recent)])) < 450_000
    assert all(site.alarms and len(site.alarms) + site.omitted == 50 for site in board.sites.values())
    assert "more alarms stand than are shown" in board.sites["9"].detail
