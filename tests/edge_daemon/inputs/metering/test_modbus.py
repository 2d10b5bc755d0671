import os
import socket
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
from pymodbus.framer import FramerRTU

from edge_daemon.detect.samples import MeterRead
from edge_daemon.inputs.metering import meter_queue, modbus_poller
from edge_daemon.inputs.metering.meter_sources import MeterSource, meter_conflicts
from edge_daemon.inputs.metering.modbus_link import GAP_S, ModbusLink, NoAnswerError
from protocols.meters.profile import load_profile, profile_names
from protocols.meters.registers import decode_volts
from protocols.meters.url import parse_meter_url
from tests.support.meters import TRANSPORTS, VOLTS, collecting, serving, sources

LAST_YEAR_US = 1_700_000_000_000_000
PATIENT_S = 30


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(modbus_poller, "FIRST_RETRY_S", 0.02)


def link_to(server):
    return closing(ModbusLink(parse_meter_url(server.url)))


def read_l1(link, unit=1, timeout_s=PATIENT_S):
    return decode_volts(load_profile("sdm630").registers[0], link.read(unit, 4, 0, 6, timeout_s=timeout_s))[0]


@pytest.mark.parametrize("url", TRANSPORTS)
def test_every_profile_is_polled_over_every_transport(url):
    names = profile_names()
    with serving(names, url, names) as server, collecting(sources(server)) as got:
        got.until(lambda: all(got.at(name) for name in names))
        assert [health.problem for health in got.inputs.health()] == [None] * len(names)
    for name in names:
        expected = {"A": VOLTS["A"]} if name == "sdm120" else VOLTS
        assert {read.phase: read.volts for read in got.at(name)} == pytest.approx(expected)


def test_meters_on_different_lines_share_stamps_on_the_datas_clock():
    now = [None]
    with (
        serving(["1"]) as one,
        serving(["2"], "serial://") as other,
        collecting(sources(one, 60) + sources(other, 60), clock=lambda: now[0]) as got,
    ):
        got.until(lambda: got.health(0).frames and got.health(1).frames)
        assert got.reads == []  # nothing can be stamped yet
        minute_us = LAST_YEAR_US - LAST_YEAR_US % 60_000_000
        for n in range(3):
            now[0] = minute_us + n * 60_000_000 + 400_000
            got.until(lambda n=n: len(got.reads) == 6 * (n + 1))
    for bus in "12":
        assert [read.time_us for read in got.at(bus)[::3]] == [minute_us + n * 60_000_000 for n in range(3)]


def test_a_first_read_long_after_its_periods_start_is_not_passed_off_as_of_then():
    now = [None]
    with serving(["1"]) as server, collecting(sources(server, 900), clock=lambda: now[0]) as got:
        got.until(lambda: got.health().frames)
        now[0] = 900_000_000 * 1_000_000 + 500_000_000
        got.until(lambda: got.health().frames >= 2)
        now[0] += 400_000_000
        got.until(lambda: got.reads)
    assert {read.time_us for read in got.reads} == {now[0]}


def test_polling_goes_on_after_the_clock_steps_back():
    now = [LAST_YEAR_US]
    with serving(["1"]) as server, collecting(sources(server, 1), clock=lambda: now[0]) as got:
        got.until(lambda: got.reads)
        now[0] -= 3600_000_000
        got.until(lambda: got.reads[-1].time_us == now[0])


def test_zero_volts_is_a_reading_and_an_absent_phase_is_not():
    with serving(["1"], profiles=["abb"]) as server:
        server.meters["1"].volts = {"A": 0.0, "C": 230.0}
        with collecting(sources(server)) as got:
            got.until(lambda: got.reads)
    assert {read.phase: read.volts for read in got.reads} == {"A": 0, "C": 230}


def test_phases_say_how_the_meter_is_wired():
    with serving(["1"]) as server, collecting(sources(server, phases="CB")) as got:
        got.until(lambda: got.reads)
    assert {r.phase: r.volts for r in got.reads} == pytest.approx({"C": VOLTS["A"], "B": VOLTS["B"]})


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"word_order": "low-first"}, "no voltages"), ({"profile": "abb"}, "illegal function")],
)
def test_a_wrong_profile_is_a_problem_and_gives_no_reads(keys, cause):
    with serving(["1"]) as server, collecting(sources(server, **keys)) as got:
        got.until(lambda: got.health().problem)
        assert cause in got.health().problem
    assert got.reads == []


def test_a_silent_meter_does_not_hold_up_another_line():
    with serving(["1"]) as silent, serving(["2"]) as well:
        silent.meters["1"].silent = True
        with collecting(sources(silent, timeout_s=PATIENT_S) + sources(well)) as got:
            got.until(lambda: silent.meters["1"].requests and len(got.at("2")) >= 15)
            assert got.health(0).gaps == 0  # its first request is still waiting
            silent.__exit__()


@pytest.mark.parametrize("url", TRANSPORTS)
def test_a_silent_meter_is_asked_ever_less_and_its_neighbour_is_not(url, monkeypatch):
    monkeypatch.setattr(modbus_poller, "FIRST_RETRY_S", 0.5)
    with serving(["1", "2"], url) as server:
        server.meters["1"].silent = True
        silent, well = sources(server, timeout_s=0.1)[0], sources(server, timeout_s=PATIENT_S)[1]
        with collecting([silent, well]) as got:
            got.until(lambda: got.health(1).frames >= 20)
            assert "no answer in 0.1 s" in got.health(0).problem
            assert server.meters["1"].requests <= 6
            assert got.health(1).problem is None


def test_a_quick_meter_is_read_between_the_slow_ones_on_its_line():
    with serving(["1", "2", "3", "quick"]) as server:
        for bus in "123":
            server.meters[bus].late_s = 0.3
        with collecting(sources(server, timeout_s=PATIENT_S)) as got:
            got.until(lambda: all(got.health(n).frames >= 3 for n in range(3)))
            assert got.health(3).frames >= 6  # in plain turns it would have 3


def test_a_meter_that_is_off_at_the_start_is_found_later_and_again_after_a_restart():
    with serving(["1"]) as server:
        url, meters = server.url, sources(server)
    with collecting(meters) as got:
        for _ in range(2):
            got.until(lambda: got.health().problem == "connection refused")
            got.reads.clear()
            with serving(["1"], url):
                got.until(lambda: got.reads and got.health().problem is None)


@pytest.mark.parametrize("url", TRANSPORTS)
@pytest.mark.parametrize("late_s", [0.15, 0.6])
def test_a_late_reply_is_never_taken_for_the_answer_to_the_next_request(url, late_s):
    with serving(["1", "2"], url) as server, link_to(server) as link:
        read_l1(link, unit=2)  # so that the line is known to work, and stays open
        meter = server.meters["1"]
        meter.late_s = late_s
        with pytest.raises(NoAnswerError):
            read_l1(link, timeout_s=0.01)
        while not meter.requests:
            time.sleep(0.005)
        meter.volts["A"] = 100.0
        assert read_l1(link) == 100.0


def test_a_late_rtu_reply_is_not_taken_for_another_units():
    with serving(["1", "2"], "serial://") as server, link_to(server) as link:
        server.meters["1"].late_s = server.meters["2"].late_s = 0.5
        server.update([MeterRead(0, "2", "A", 100.0)])
        with pytest.raises(NoAnswerError):
            read_l1(link, timeout_s=0.01)
        assert read_l1(link, unit=2) == 100.0


def test_rtu_requests_keep_a_gap():
    with serving(["1"], "serial://") as server, link_to(server) as link:
        began_s = time.monotonic()
        for _ in range(5):
            read_l1(link)
        assert time.monotonic() - began_s >= 5 * GAP_S


def test_a_reply_with_a_wrong_crc_is_counted_and_not_used():
    with serving(["1"], "serial://") as server:
        server.meters["1"].corrupt = True
        with collecting(sources(server, timeout_s=0.2)) as got:
            got.until(lambda: got.health().crc_errors)
    assert got.reads == []


def test_one_owner_has_a_serial_port_and_gives_it_up_after_an_error():
    with serving(["1"], "serial://") as server, link_to(server) as link, link_to(server) as second:
        read_l1(link)
        with pytest.raises(OSError, match="lock"):
            read_l1(second)
        with pytest.raises(NoAnswerError):
            read_l1(link, unit=2, timeout_s=0.01)
        server.meters["1"].silent = True
        with pytest.raises(NoAnswerError):
            read_l1(link, timeout_s=0.01)
        second.open()


def test_an_adapter_that_is_plugged_in_again_is_read_again(tmp_path):
    by_id = tmp_path / "usb-adapter"
    meter = MeterSource(url=f"serial://{by_id}", profile=Path("sdm630"), bus="1", period_s=0.1)
    with collecting([meter]) as got:
        for _ in range(2):
            got.until(lambda: got.health().problem == "no such file or directory")
            got.reads.clear()
            with serving(["1"], "serial://") as server:
                by_id.symlink_to(server.url.removeprefix("serial://"))
                got.until(lambda: got.reads)
                by_id.unlink()


def rtu(*body):
    return bytes(body) + FramerRTU.compute_CRC(bytes(body)).to_bytes(2)


def scripted(reply, scheme="rtu+tcp"):
    """The registers that a link reads from a gateway that answers with `reply(request)`, byte by byte."""
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def answer():
            with listener.accept()[0] as connection:
                for byte in reply(connection.recv(12)):
                    os.write(connection.fileno(), bytes([byte]))
                connection.recv(8)

        thread = threading.Thread(target=answer)
        thread.start()
        try:
            with closing(
                ModbusLink(parse_meter_url(f"{scheme}://127.0.0.1:{listener.getsockname()[1]}"))
            ) as link:
                return link.read(1, 4, 0, 1, timeout_s=PATIENT_S)
        finally:
            thread.join()


def test_an_adapters_echo_of_the_request_is_skipped():
    assert scripted(lambda request: request + rtu(1, 4, 2, 0, 7)) == [7]


@pytest.mark.parametrize(
    "stray", [b"\0", b"\xff", b"\1", b"\1\4\2", b"\1\x84", b"\0\3\xf0", rtu(2, 4, 2, 0, 9)]
)
def test_stray_bytes_round_a_reply_are_skipped(stray):
    assert scripted(lambda request: stray + request + stray + rtu(1, 4, 2, 0, 7)) == [7]


def test_stray_bytes_before_a_modbus_tcp_reply_are_skipped():
    assert scripted(lambda request: b"\0\xff" + request[:4] + bytes([0, 5, 1, 4, 2, 0, 7]), "tcp") == [7]


def deaf_at_first(server, requests):
    """On each connection, it ignores the first `requests`."""
    meter, admit, receive = server.meters["1"], server._admit, server._receive

    def admitting(fd):
        meter.requests = 0
        admit(fd)

    def receiving(fd):
        meter.silent = meter.requests < requests
        receive(fd)

    server._admit, server._receive = admitting, receiving


@pytest.mark.parametrize("url", TRANSPORTS[:2])
def test_a_device_that_is_deaf_just_after_connecting_is_read_by_the_first_poll(url):
    with serving(["1"], url) as server, link_to(server) as link:
        deaf_at_first(server, 1)
        assert (read_l1(link, timeout_s=1), link.opens) == (pytest.approx(VOLTS["A"]), 1)


def test_a_device_that_is_deaf_for_longer_keeps_its_connection_until_it_answers():
    with serving(["1"]) as server:
        deaf_at_first(server, 5)
        with collecting(sources(server, timeout_s=0.1)) as got:
            got.until(lambda: got.reads)


def test_a_gateway_that_cannot_reach_the_meter_says_so():
    with pytest.raises(NoAnswerError, match="gateway"):
        scripted(lambda _: rtu(1, 0x84, 11))


def test_reads_that_nobody_takes_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(meter_queue, "MAX_READS", 7)
    with serving(["1"]) as server, collecting(sources(server, timeout_s=PATIENT_S)) as got:
        while got.health().frames < 3:
            time.sleep(0.01)
        assert got.health().gaps
        assert len(got.inputs.drain()) == 6


def test_every_mistake_in_a_table_is_named():
    meter = MeterSource(
        url="serial:///dev/x", unit=0, profile=Path("nope"), bus="", phases="AA", period_s=0, timeout_s=99
    )
    keys = [problem.replace(":", " ").split()[0] for problem in meter.problems()]
    assert keys == ["unit", "profile", "bus", "phases", "period_s", "timeout_s"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"profile": "sdm120", "three_wire": True}, "no pair_addresses"),
        ({"profile": "sdm630", "three_wire": True, "phases": "AB"}, "needs all three"),
        ({"profile": "sdm630", "sunspec_meter": 2}, "not SunSpec"),
        ({"profile": "sunspec", "sunspec_meter": 0}, "the first is 1"),
    ],
)
def test_a_key_that_does_not_suit_the_profile_is_named(keys, words):
    (problem,) = MeterSource(url="tcp://127.0.0.1", bus="7", **keys).problems()
    assert words in problem


def test_tables_that_contradict_each_other_are_named():
    def meter(url, unit, bus, **keys):
        return MeterSource(url=url, unit=unit, profile=Path("sdm120"), bus=bus, **keys)

    assert meter_conflicts([meter("tcp://a", 1, "7"), meter("tcp://a", 2, "7", phases="B")]) == []
    for second, key in [
        (meter("serial:///dev/x", 1, "8"), "unit"),
        (meter("serial:///dev/x", 2, "7"), "bus"),
        (meter("serial:///dev/x?baud=19200", 2, "8"), "url"),
    ]:
        (problem,) = meter_conflicts([meter("serial:///dev/x", 1, "7"), second])
        assert problem.startswith(f"[[meter]] 2: {key} = ")
