import shutil
import signal
import subprocess
import sys
import zlib

import pytest
from msgspec.structs import replace

from edge_daemon.detect.findings import Place, Position
from edge_daemon.events import Fault
from edge_daemon.state import history
from edge_daemon.state.history import append, incident_of, read_history
from tests.support.broker import wait_until
from tests.support.history import SAMPLE, fault, incident, on
from tests.support.outbox import file_size_limit, make_event


@pytest.fixture
def log(tmp_path):
    return tmp_path / "history/feeder.log"


def test_the_sample_of_version_1_opens_whole():
    found = read_history(SAMPLE)
    assert found.flaws == []
    *faults, fuse, sag, link = found.incidents
    assert [(it.outcome, it.duration_s, it.fault.places[0].bus) for it in faults] == [
        ("passed", 0.067, "70")
    ] * 5
    assert (fuse.type, fuse.outcome, fuse.duration_s, fuse.device) == (
        "outage",
        "restored",
        35.782,
        "Fuse L66",
    )
    assert (fuse.line, fuse.phases, fuse.buses_lost, fuse.lost_kw) == ("L66", "A", 4, 118.8)
    assert fuse.fault == Fault("2026-06-01T12:07:10.200930Z", "A", 1570, 0.083, (Place("70", 0.999),))
    assert fuse.position == Position(4325, 1850)
    assert (sag.type, sag.duration_s) == ("disturbance", None)
    assert (link.source, link.outcome, link.acknowledged_by) == ("tcp://10.0.0.7:4712", "standing", "ops")


def test_an_alarm_is_one_incident_with_the_words_that_it_stood_under(tmp_path):
    raised, latest = make_event(10), None
    updated = replace(make_event(12, state="updated", text="Line L7 is out"), onset=raised.onset)
    cleared = replace(make_event(70, state="cleared", text="It is back"), reason="restored")
    for event in (raised, updated, cleared):
        append(tmp_path, [latest := incident_of(event, latest)])
    [found] = read_history(tmp_path).incidents
    assert (found.text, found.outcome, found.duration_s) == ("Line L7 is out", "restored", 60)


def test_a_clock_that_was_set_back_gives_no_duration():
    assert incident(5, ended=on(4), outcome="restored").duration_s is None


def test_the_size_is_bounded_and_a_flapping_link_pushes_out_no_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "FILE_BYTES", 10_000)
    faults = [fault(day, 7) for day in range(100)]
    append(tmp_path, faults[:60])
    for each in faults[60:]:
        append(tmp_path, [each])
    append(tmp_path, [incident(day, "input") for day in range(100, 500)])
    sizes = [path.stat().st_size for path in (tmp_path / "history").iterdir()]
    assert len(sizes) == 4 and max(sizes) <= 10_000
    kept = [it for it in read_history(tmp_path).incidents if it.fault]
    assert len(kept) > 15 and kept == faults[-len(kept) :]


def test_no_event_makes_a_line_that_fills_a_file(tmp_path, log):
    append(tmp_path, [incident_of(replace(make_event(1, text="\0" * 10**6), source="é" * 10**6))])
    assert log.stat().st_size < history.FILE_BYTES / 20


def test_a_write_cut_at_any_byte_costs_only_its_own_line(tmp_path, log):
    first, second, third = (fault(day, 7) for day in range(3))
    append(tmp_path, [first, second])
    whole = log.read_bytes()
    for size in range(whole.index(b"\n") + 1, len(whole) - 1, 37):
        log.write_bytes(whole[:size])
        append(tmp_path, [third])
        assert read_history(tmp_path).incidents == [first, third]


def test_a_flipped_bit_is_never_read_as_history(tmp_path, log):
    three = [fault(day, 7) for day in range(3)]
    append(tmp_path, three)
    whole = log.read_bytes()
    for at in range(whole.index(b"\n") + 1, whole.rindex(b"\n", 0, -1), 11):
        log.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        found = read_history(tmp_path)
        assert found.incidents == three[::2]
        assert found.flaws == ["history/feeder.log: line 2 is damaged, and left out"]


def test_what_a_full_disk_refused_can_be_given_again(tmp_path):
    three = [fault(day, 7) for day in range(3)]
    with file_size_limit(800), pytest.raises(OSError):
        append(tmp_path, three)
    append(tmp_path, three)
    assert read_history(tmp_path).incidents == three


def test_a_writer_that_is_killed_leaves_the_newest_without_a_gap(tmp_path):
    program = (
        "import itertools, pathlib, sys\n"
        "from edge_daemon.state import history\n"
        "from tests.support.history import fault\n"
        "history.FILE_BYTES = 3000\n"
        "for day in itertools.count(): history.append(pathlib.Path(sys.argv[1]), [fault(day, 7)])"
    )
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], cwd=SAMPLE.parents[3]) as writer:
        try:
            wait_until(lambda: any(it.onset > on(20) for it in read_history(tmp_path).incidents), "20 faults")
        finally:
            writer.send_signal(signal.SIGKILL)
    days = [int(it.alarm_id[1:]) for it in read_history(tmp_path).incidents]
    assert len(days) >= 4 and days == list(range(days[0], days[-1] + 1))


def test_a_newer_releases_lines_are_named_and_kept(tmp_path, log):
    append(tmp_path, [fault(0, 7)])
    body = b'{"version":2,"incident":[]}'
    log.write_bytes(log.read_bytes() + b"%08x %s\n" % (zlib.crc32(body), body))
    append(tmp_path, [fault(1, 7)])
    found = read_history(tmp_path)
    assert len(found.incidents) == 2 and body in log.read_bytes()
    assert found.flaws == ["history/feeder.log: line 2 is from a newer release, and left out"]


def test_a_copy_saved_on_windows_reads_alike(tmp_path, log):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    log.write_bytes(b"\xef\xbb\xbf" + log.read_bytes().replace(b"\n", b"\r\n"))
    assert read_history(tmp_path) == read_history(SAMPLE)


def test_a_file_that_is_far_too_large_is_not_read_whole_nor_kept_growing(tmp_path, log):
    log.parent.mkdir()
    with log.open("wb") as file:
        file.truncate(10**10)
    append(tmp_path, [fault(0, 7)])
    found = read_history(tmp_path)
    assert found.incidents == [fault(0, 7)] and "only its end was read" in found.flaws[0]
    assert log.stat().st_size < 1000
