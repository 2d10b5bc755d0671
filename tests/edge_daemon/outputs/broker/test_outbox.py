import contextlib
import gzip
import json
import shutil
import sqlite3
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_daemon.outputs.broker.outbox import FILE
from edge_daemon.outputs.broker.outbox_file import PAGE_BYTES
from protocols.errors import InputError
from tests.support.outbox import file_size_limit, make_event, open_outbox

EVENT_BYTES = len(make_event(10, "disturbance").to_json())


def deliver(outbox):
    events = []
    while first := outbox.first():
        events.append(json.loads(first[1]))
        outbox.acknowledge(first[0])
    return events


def seqs(events):
    return [event["seq"] for event in events]


def test_order_ids_and_what_is_kept_survive_a_restart(tmp_path):
    with open_outbox(tmp_path) as outbox:
        outbox.add([make_event(1), make_event(2), make_event(3)], {"incidents": b"three"})
        outbox.acknowledge(1)
    with open_outbox(tmp_path) as outbox:
        assert [event["id"] for event in deliver(outbox)] == ["id-2", "id-3"]
        assert outbox.kept == {"incidents": b"three"}
    with open_outbox(tmp_path) as outbox:
        assert (len(outbox), outbox.next_seq, list(outbox.notices)) == (0, 4, [])


def test_an_event_is_on_disk_by_the_time_that_it_can_be_sent(tmp_path):
    with open_outbox(tmp_path / "live") as outbox:
        outbox.add([make_event(1)], {})
        shutil.copytree(tmp_path / "live", tmp_path / "as a crash leaves it")
    with open_outbox(tmp_path / "as a crash leaves it") as outbox:
        assert seqs(deliver(outbox)) == [1]


def test_an_idle_outbox_writes_nothing(tmp_path):
    with open_outbox(tmp_path) as outbox:
        with file_size_limit(0):
            outbox.sync()
        assert outbox.disk_problem is None


def test_a_delivered_alarm_leaves_the_file_at_once_and_a_disturbance_with_the_next_write(tmp_path):
    with open_outbox(tmp_path / "live") as outbox:
        for seq, type in enumerate(["disturbance", "outage"], 1):
            outbox.add([make_event(seq, type)], {})
            deliver(outbox)
            outbox.sync()
            with open_outbox(shutil.copytree(tmp_path / "live", tmp_path / type)) as after_a_crash:
                assert seqs(deliver(after_a_crash)) == ([1] if type == "disturbance" else [])


@settings(max_examples=10)
@given(st.lists(st.sampled_from(["outage", "input", "disturbance"]), min_size=35, max_size=60))
def test_a_full_outbox_drops_an_outage_only_when_it_holds_nothing_less(types):
    events = [make_event(seq, type, text="x" * 300) for seq, type in enumerate(types, 10)]
    room = 12 * (EVENT_BYTES + 300)
    with tempfile.TemporaryDirectory() as folder:
        with open_outbox(Path(folder), room) as outbox:
            for start in range(0, len(events), 7):
                outbox.add(events[start : start + 7], {})
            assert outbox.overflowing
        with open_outbox(Path(folder), room) as outbox:
            left, dropped = deliver(outbox), outbox.dropped
    assert len(left) == 12
    assert seqs(left) == sorted(seqs(left))
    outages = [event.seq for event in events if event.type == "outage"]
    assert [event["seq"] for event in left if event["type"] == "outage"] == outages[-12:]
    for type in set(types):
        assert dropped.get(type, 0) == types.count(type) - [event["type"] for event in left].count(type)


def test_among_outage_events_the_updates_go_first(tmp_path):
    with open_outbox(tmp_path, 2 * EVENT_BYTES) as outbox:
        outbox.add([make_event(1), make_event(2, state="updated"), make_event(3, state="cleared")], {})
        assert seqs(deliver(outbox)) == [1, 3]
        assert not outbox.overflowing


def test_with_no_write_possible_events_still_go_out_and_are_stored_later(tmp_path):
    with open_outbox(tmp_path) as outbox:
        outbox.add([make_event(1)], {})
        with file_size_limit(0):
            outbox.add([make_event(2), make_event(3)], {"incidents": b"later"})
            outbox.acknowledge(1)
            problem, first = outbox.disk_problem, outbox.first()
        assert "can't be written" in problem
        assert first[0] == 2
        outbox.sync()
        assert outbox.disk_problem is None
    with open_outbox(tmp_path) as outbox:
        assert seqs(deliver(outbox)) == [2, 3]
        assert (outbox.kept, list(outbox.notices)) == ({"incidents": b"later"}, [])


def test_a_thousand_events_fit_in_the_room_that_was_reserved(tmp_path):
    with open_outbox(tmp_path, 4_000_000) as outbox:
        sizes = {path: path.stat().st_size for path in tmp_path.iterdir()}
    with open_outbox(tmp_path, 4_000_000) as outbox:
        for start in range(1, 1000, 50):
            outbox.add(
                [make_event(seq, text="x" * 700) for seq in range(start, start + 50)], {"k": bytes(9000)}
            )
        assert len(outbox) == 1000
        deliver(outbox)
    assert {path: path.stat().st_size for path in tmp_path.iterdir()} == sizes


def test_a_state_folder_that_cannot_be_made_does_not_stop_events(tmp_path):
    (tmp_path / "blocked").touch()
    with open_outbox(tmp_path / "blocked" / "state") as outbox:
        outbox.add([make_event(1)], {})
        assert outbox.disk_problem
        assert outbox.first()[0] == 1
        (tmp_path / "blocked").unlink()
    with open_outbox(tmp_path / "blocked" / "state") as outbox:
        assert seqs(deliver(outbox)) == [1]


def test_a_state_folder_that_is_deleted_under_it_is_made_again(tmp_path):
    with open_outbox(tmp_path / "state") as outbox:
        outbox.add([make_event(1)], {})
        shutil.rmtree(tmp_path / "state")
        outbox.add([make_event(2)], {})
    with open_outbox(tmp_path / "state") as outbox:
        assert seqs(deliver(outbox)) == [1, 2]


@pytest.mark.parametrize(
    ("damage", "saved"),
    [
        (lambda whole: whole.replace(b"id-2", b"id-7"), [1, 3]),
        (lambda whole: b"not a database" + whole[14:], [1, 2, 3]),
        (lambda whole: whole[:60] + b"junk" + whole[64:], [1, 2, 3]),
        (lambda whole: bytes(1024) + whole[1024:], [1, 2, 3]),
        (lambda whole: whole.replace(b"seq INTEGER", b"seq INTEGEX"), [1, 2, 3]),
        (lambda whole: whole[:2048] + bytes(1024) + whole[3072:], [1, 2, 3]),
        (lambda whole: whole[: whole.index(b"id-3")], [1, 2]),
        (lambda whole: whole[:5000], [2]),  # a page fills from its end, so the cut is through event 1
        (lambda whole: whole[:1000], []),
    ],
)
def test_a_damaged_file_is_set_aside_and_what_can_be_read_is_kept(tmp_path, damage, saved):
    with open_outbox(tmp_path) as outbox:
        outbox.add([make_event(1), make_event(2), make_event(3)], {})
    damaged = damage((tmp_path / FILE).read_bytes())
    (tmp_path / FILE).write_bytes(damaged)
    with open_outbox(tmp_path) as outbox:
        assert "set aside as outbox.sqlite.set-aside-1: it is damaged" in outbox.notices[0]
        assert f"events saved from it: {len(saved)};" in outbox.notices[0]
        assert outbox.disk_problem is None
    assert (tmp_path / f"{FILE}.set-aside-1").read_bytes() == damaged
    with open_outbox(tmp_path) as outbox:
        assert (seqs(deliver(outbox)), list(outbox.notices)) == (saved, [])


def test_a_ruined_page_of_events_costs_only_its_own(tmp_path):
    with open_outbox(tmp_path) as outbox:
        outbox.add([make_event(seq, text="x" * 500) for seq in range(1, 41)], {"incidents": b"standing"})
    image = bytearray((tmp_path / FILE).read_bytes())
    page = image.index(b'"id-20"') // PAGE_BYTES * PAGE_BYTES
    image[page : page + PAGE_BYTES] = bytes(PAGE_BYTES)
    (tmp_path / FILE).write_bytes(image)
    with open_outbox(tmp_path) as outbox:
        assert seqs(deliver(outbox)) == [seq for seq in range(1, 41) if seq != 20]
        assert (outbox.kept, outbox.next_seq) == ({"incidents": b"standing"}, 41)


def test_another_sites_outbox_is_set_aside_and_not_sent(tmp_path):
    with open_outbox(tmp_path, site="oak-lane") as outbox:
        outbox.add([make_event(1)], {"incidents": b"theirs"})
    with open_outbox(tmp_path) as outbox:
        assert (len(outbox), outbox.kept) == (0, {})
        assert "belongs to the site 'oak-lane'" in outbox.notices[0]


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE)) as database:
        database.execute("PRAGMA user_version = 2")
    before = (tmp_path / FILE).read_bytes()
    with pytest.raises(InputError, match="a newer linewatch wrote this"), open_outbox(tmp_path):
        pass
    assert (tmp_path / FILE).read_bytes() == before


def test_format_1_still_opens(tmp_path):
    (tmp_path / FILE).write_bytes(
        gzip.decompress((Path(__file__).parent / "data/outbox-1.sqlite.gz").read_bytes())
    )
    with open_outbox(tmp_path) as outbox:
        assert [(event["id"], event["state"]) for event in deliver(outbox)] == [
            ("id-41", "raised"),
            ("id-42", "cleared"),
        ]
        assert (outbox.next_seq, outbox.dropped, outbox.kept) == (
            43,
            {"disturbance": 1},
            {"sources": b'["a"]'},
        )
        assert not outbox.notices
