"""The daemon's own duties, with silence for an alarm. `cli/test_run.py` has the outages."""

import contextlib
import json
import socket
import time
import urllib.request

import pytest

from edge_daemon.config import load_config
from edge_daemon.inputs.pmu.inputs import PmuInputs
from edge_daemon.live import daemon as daemon_module
from edge_daemon.live import leftovers, overload, silence
from edge_daemon.live.daemon import Daemon
from edge_daemon.outputs.broker.outbox import Outbox
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.pipeline import Pipeline
from replay.pmu_server import PmuServer
from tests.support.broker import Listener, Mosquitto, free_port, wait_until
from tests.support.broker import broker as broker
from tests.support.daemon import SITE, write_config
from tests.support.outbox import file_size_limit
from tests.support.pmus import START_US, make_samples
from tests.support.schemas import mistakes
from tests.support.strict_broker import StrictBroker, packet

pytestmark = pytest.mark.needs("mosquitto")
TOPICS = Topics(SITE)
YEAR_NS = 365 * 86400 * 10**9


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(daemon_module, "TICK_S", 0.05)
    for name in ("START_S", "RAISE_S", "CLEAR_S"):
        monkeypatch.setattr(silence, name, 0.1)


@pytest.fixture
def notices(tmp_path, monkeypatch):
    """What a real notify socket has been told since the last call."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")  # Linux chooses an abstract name
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + systemd.getsockname()[1:].decode())

        def told():
            lines = []
            with contextlib.suppress(BlockingIOError):
                while True:
                    lines.append(systemd.recv(4096, socket.MSG_DONTWAIT).decode())
            return lines

        yield told


def serve(pmu, seconds=300):
    return PmuServer([make_samples(60 * seconds)], pmu["url"])


def turn_until(daemon, condition, what="the condition"):
    return wait_until(lambda: daemon.turn() or condition(), what)


def heard(daemon, room, leaf, text="", **fields):
    """The first payload with these fields, and with `text` anywhere in it."""

    def matching():
        return [p for p in room.payloads(leaf) if fields.items() <= p.items() and text in str(p)]

    return turn_until(daemon, matching, lambda: f"{fields} {text!r} in {room.payloads(leaf)}")[0]


def command(room, name, **fields):
    room.publish(TOPICS.commands, json.dumps({"command": name, "id": name, "by": "ops", **fields}).encode())


def test_a_silent_source_is_raised_stands_through_a_restart_and_clears(start, room, pmu):
    with start() as daemon:
        raised = heard(daemon, room, "events", type="input", state="raised", seq=1)
        heard(daemon, room, "status", pmu["url"], state="degraded")
    room.wait_for("status", state="offline")
    room.forget()
    with start() as daemon:
        heard(daemon, room, "alarms", alarms=[raised])
        with serve(pmu):
            heard(daemon, room, "events", alarm_id=raised["alarm_id"], state="cleared", seq=2)
            heard(daemon, room, "alarms", alarms=[])
            heard(daemon, room, "status", state="learning", problems=[])


def test_the_alarm_on_a_source_ends_when_it_leaves_the_configuration(start, room, pmu):
    with start() as daemon:
        raised = heard(daemon, room, "events", type="input")
    with start(pmu=[pmu | {"idcode": 901}]) as daemon:
        heard(daemon, room, "events", alarm_id=raised["alarm_id"], state="cleared")


def test_a_removed_pmu_leaves_no_alarm_on_itself_or_its_bus(start, room, pmu, monkeypatch):
    monkeypatch.setattr(leftovers, "ANSWER_S", 0.1)
    spare = {"url": f"tcp://127.0.0.1:{free_port()}", "idcode": 900}
    rows = 60 * 300
    with PmuServer([make_samples(rows)], pmu["url"], speed=3):
        with start(pmu=[pmu, spare], learn_s=10) as daemon:
            with PmuServer([make_samples(rows, ("4",), seed=1)], spare["url"], speed=3):
                heard(daemon, room, "status", state="watching")
            heard(daemon, room, "events", source="4", state="raised")
            heard(daemon, room, "events", spare["url"], state="raised")
        room.wait_for("status", state="offline")
        room.forget()
        with start(learn_s=10) as daemon:
            heard(daemon, room, "events", source="4", state="cleared", reason="withdrawn")
            heard(daemon, room, "alarms", alarms=[])
            heard(daemon, room, "status", state="watching")


def test_every_topic_takes_the_prefix(start, broker):
    with Listener(broker.url, ["#"]) as room:
        with start(mqtt={"topic_prefix": "grid/north", "commands": True}) as daemon:
            heard(daemon, room, "events", type="input")
            room.publish(f"grid/north/{SITE}/commands", b"{}")
            heard(daemon, room, "replies", ok=False)
        room.wait_for("status", state="offline")
    leaves = ("events", "alarms", "status", "replies")
    assert {m.topic for leaf in leaves for m in room.messages(leaf)} == {
        f"grid/north/{SITE}/{leaf}" for leaf in leaves
    }


def test_what_a_broker_cannot_do_is_said_in_the_log_the_status_and_the_page(tmp_path, pmu, caplog):
    with (
        Mosquitto(tmp_path, ["allow_anonymous true", "retain_available false"]) as broker,
        Listener(broker.url) as room,
        Daemon(load_config(write_config(tmp_path, broker.url, pmu=[pmu]))) as daemon,
    ):
        assert mistakes("status", heard(daemon, room, "status", "the broker retains nothing")) == []
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(daemon.web.url) as page:
            assert b"broker retains nothing" in page.read()
    assert "the broker retains nothing" in caplog.text


def test_a_command_is_known_again_after_a_restart(start, room):
    for repeat in (False, True):
        with start(mqtt={"commands": True}) as daemon:
            heard(daemon, room, "status")
            command(room, "relearn")
            assert heard(daemon, room, "replies", id="relearn")["repeat"] == repeat
        room.wait_for("status", state="offline")
        assert any(event["type"] == "disturbance" for event in room.payloads("events")) != repeat
        room.forget()


def test_a_burst_of_commands_is_answered_over_many_turns_with_one_write_in_each(tmp_path, pmu, monkeypatch):
    def slowly(*arguments, **keywords):
        time.sleep(daemon_module.MESSAGES_S / 4)
        work.append("c")
        return handle_command(*arguments, **keywords)

    work, handle_command, add = [], daemon_module.handle_command, Outbox.add
    monkeypatch.setattr(daemon_module, "handle_command", slowly)
    monkeypatch.setattr(Outbox, "add", lambda *arguments: work.append("w") or add(*arguments))
    head = len(TOPICS.commands).to_bytes(2) + TOPICS.commands.encode() + b"\0"
    shelve = {"command": "shelve", "by": "script", "target": "*", "duration_s": 60}
    burst = b"".join(packet(0x30, head + json.dumps(shelve | {"id": str(n)}).encode()) for n in range(60))
    with (
        StrictBroker() as broker,
        Daemon(load_config(write_config(tmp_path, broker.url, pmu=[pmu], mqtt={"commands": True}))) as daemon,
    ):
        wait_until(lambda: broker.links)[-1].sendall(burst)
        turn_until(daemon, lambda: work.append(" ") or len(broker.payloads("replies")) == 60)
    assert [reply["id"] for reply in broker.payloads("replies")] == list(map(str, range(60)))
    turns = [turn for turn in "".join(work).split() if "c" in turn]
    assert all(turn.count("c") <= 4 and "wc" not in turn.lstrip("w") for turn in turns), turns


def test_commands_are_off_unless_configured(start, room):
    with start() as daemon:
        raised = heard(daemon, room, "events", type="input")
        heard(daemon, room, "status", state="degraded")
        command(room, "acknowledge", target=raised["alarm_id"])
        heard(daemon, room, "commands")
        for _ in range(5):
            daemon.turn()
    room.wait_for("status", state="offline")
    assert (room.payloads("replies"), room.payloads("events")) == ([], [raised])


def test_an_acknowledgement_and_a_shelf_set_ahead_outlive_a_restart(start, room):
    with start(mqtt={"commands": True}) as daemon:
        raised = heard(daemon, room, "events", type="input")
        command(room, "acknowledge", target=raised["alarm_id"])
        command(room, "shelve", target="*", duration_s=3600)
        heard(daemon, room, "replies", id="shelve", ok=True)
    room.wait_for("status", state="offline")
    room.forget()
    with start(mqtt={"commands": True}) as daemon:
        assert heard(daemon, room, "alarms")["alarms"][0]["acknowledged"]["by"] == "ops"
        command(room, "unshelve", target="*")
        heard(daemon, room, "replies", id="unshelve", ok=True)


@pytest.mark.parametrize("step_ns", [YEAR_NS, -YEAR_NS])
def test_a_stepped_wall_clock_changes_nothing(start, room, pmu, monkeypatch, step_ns):
    with start(mqtt={"commands": True}) as daemon:
        with serve(pmu) as server:
            heard(daemon, room, "status")
            command(room, "shelve", target="*", duration_s=3600)
            heard(daemon, room, "replies", id="shelve")
            turn_until(daemon, lambda: server.time_us > START_US + 500_000)
            wall_ns = time.time_ns
            monkeypatch.setattr(time, "time_ns", lambda: wall_ns() + step_ns)
            monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9)
            turn_until(daemon, lambda: server.time_us > START_US + 1_000_000)
        silent = heard(daemon, room, "events", type="input", state="raised")
        command(room, "unshelve", target="*")
        heard(daemon, room, "replies", id="unshelve", ok=True)
    assert silent["seq"] == 1
    assert silent["time"].startswith("2026-05-28T20:3")  # the data's own clock


def test_a_shelf_from_before_a_boot_ends_once_the_clock_is_set(start, room, monkeypatch):
    with start(mqtt={"commands": True}) as daemon:
        heard(daemon, room, "status")
        command(room, "shelve", target="*", duration_s=3600)
        heard(daemon, room, "replies", id="shelve", ok=True)
    room.wait_for("status", state="offline")
    room.forget()
    wall_ns = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: wall_ns() - YEAR_NS)
    with start(mqtt={"commands": True}) as daemon:
        heard(daemon, room, "status")
        monkeypatch.setattr(time, "time_ns", lambda: wall_ns() + YEAR_NS)
        time.sleep(daemon_module.TICK_S)
        daemon.turn()
        command(room, "unshelve", target="*")
        heard(daemon, room, "replies", "is not shelved", ok=False)


def test_a_broker_that_is_away_is_told_to_systemd_and_not_to_the_broker(start, broker, pmu, notices):
    broker.stop()
    with serve(pmu), start() as daemon:
        turn_until(daemon, lambda: any(line.startswith("STATUS=degraded; broker ") for line in notices()))
        broker.start()
        with Listener(broker.url) as room:
            assert "broker" not in str(room.wait_for("status"))


def test_with_no_write_possible_alarms_go_out_and_status_says_degraded(start, room):
    with start() as daemon:
        with file_size_limit(0):
            heard(daemon, room, "events", type="input", seq=1)
            heard(daemon, room, "status", "the outbox can't be written", state="degraded")
        room.forget()
        turn_until(
            daemon, lambda: any("outbox can't" not in str(status) for status in room.payloads("status"))
        )


def test_a_failing_detector_is_reported_and_starves_the_watchdog_until_it_works(
    start, room, pmu, notices, monkeypatch
):
    with start() as daemon, serve(pmu):
        turn_until(daemon, lambda: "WATCHDOG=1" in notices())
        with monkeypatch.context() as broken:
            broken.setattr(Pipeline, "feed", lambda *_: 1 / 0)
            heard(daemon, room, "status", "the detector failed (ZeroDivisionError)", state="degraded")
            notices()
            for _ in range(10):
                time.sleep(daemon_module.TICK_S)
                daemon.turn()
            assert "WATCHDOG=1" not in notices()
        turn_until(daemon, lambda: "WATCHDOG=1" in notices())


def test_an_alarm_that_was_raised_just_before_an_exception_still_goes_out(start, room, pmu, monkeypatch):
    def feed(pipeline, samples):
        pipeline.report_input("bus 7", "frozen", START_US)
        raise RuntimeError

    monkeypatch.setattr(Pipeline, "feed", feed)
    with start() as daemon, serve(pmu):
        heard(daemon, room, "events", source="bus 7", state="raised")


def test_an_exception_does_not_end_the_pmu_inputs(start, room, pmu, monkeypatch):
    poll, fed = PmuInputs.poll, []
    monkeypatch.setattr(Pipeline, "feed", lambda _, samples: fed.append(samples) or [])
    with start() as daemon, serve(pmu):
        monkeypatch.setattr(PmuInputs, "poll", lambda *_: 1 / 0)
        heard(daemon, room, "status", "reading the PMUs failed")
        monkeypatch.setattr(PmuInputs, "poll", poll)
        turn_until(daemon, lambda: fed)


def test_overload_sheds_samples_and_says_so(start, room, pmu, monkeypatch):
    monkeypatch.setattr(overload, "MAX_LAG_S", 0.2)
    monkeypatch.setattr(Pipeline, "feed", lambda _, samples: time.sleep(len(samples) / 60 + 0.1) or [])
    with start() as daemon, serve(pmu):
        assert heard(daemon, room, "status", "can't keep up", state="degraded")["shed_samples"] > 0


def test_a_page_whose_port_is_taken_does_not_stop_the_watch(start, room):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        web = {"url": f"http://127.0.0.1:{taken.getsockname()[1]}"}
        with start(web=web) as daemon:
            heard(daemon, room, "status", "there is no live page")
