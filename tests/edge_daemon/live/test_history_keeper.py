"""The history in the running daemon, whose alarms must never depend on it."""

import contextlib
import json
import threading
from urllib.request import urlopen

import pytest
from msgspec.structs import replace

from edge_daemon.config import load_config
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.live import daemon as daemon_module
from edge_daemon.live import history, silence
from edge_daemon.live.daemon import Daemon
from edge_daemon.live.history import HistoryKeeper
from edge_daemon.state import folder as folder_module
from edge_daemon.state.folder import StateFolder
from edge_daemon.state.history import append, incident_of, read_history
from edge_daemon.watch.board import Board
from replay.events import PassingFault
from replay.pmu_server import PmuServer
from replay.simulation import Simulation
from replay.stage import as_toml
from tests.support.broker import broker as broker
from tests.support.broker import wait_until
from tests.support.daemon import SITE, write_config
from tests.support.outbox import file_size_limit, make_event
from tests.support.pmus import make_samples
from tests.support.scenarios import all_samples, few_pmus
from tests.support.schemas import mistakes

needs_broker = pytest.mark.needs("mosquitto")


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(history, "PERIOD_S", 0.02)
    monkeypatch.setattr(daemon_module, "TICK_S", 0.05)
    for name in ("START_S", "RAISE_S", "CLEAR_S"):
        monkeypatch.setattr(silence, name, 0.1)


def heard(daemon, room, leaf, text):
    def matching():
        daemon.turn()
        return [payload for payload in room.payloads(leaf) if text in json.dumps(payload)]

    return wait_until(matching, lambda: f"{text!r} in {room.payloads(leaf)}")[0]


@contextlib.contextmanager
def keeping(path, standing=()):
    with contextlib.closing(StateFolder(path)) as folder:
        keeper = HistoryKeeper(folder, None, int)
        keeper.start(standing)
        with contextlib.closing(keeper):
            yield keeper


def alarm(seq, type="outage"):
    return replace(make_event(seq, type), alarm_id=str(seq))


@needs_broker
def test_an_alarm_that_stands_through_a_restart_is_one_incident(start, room, pmu, tmp_path):
    with start() as daemon:
        raised = heard(daemon, room, "events", "raised")
    with start() as daemon, PmuServer([make_samples(18_000)], pmu["url"]):
        cleared = heard(daemon, room, "events", "cleared")
    [found] = read_history(tmp_path / "state").incidents
    assert (found.raised, found.ended, found.outcome) == (raised["time"], cleared["time"], "restored")


@needs_broker
def test_returning_faults_reach_the_control_room_and_the_page_and_outlast_a_restart(
    broker, room, pmu, tmp_path
):
    faults = [PassingFault(70.3 + 62 * k, "70") for k in range(5)]
    simulation = Simulation(few_pmus("ieee123", *faults, duration_s=325, rate_hz=30))
    write_feeder(simulation.feeder, tmp_path / "lines.csv")
    samples, words = all_samples(simulation), "Faults keep returning near bus"

    def watching(server):
        config = write_config(tmp_path, broker.url, feeder="lines.csv", learn_s=60)
        config.write_text(config.read_text() + as_toml({"pmu": server.tables}))
        return Daemon(load_config(config))

    for part in (samples[:-60], samples[-60:]):
        room.forget()
        with PmuServer([part], pmu["url"], speed=60) as server, watching(server) as daemon:
            status = heard(daemon, room, "status", "5 of the feeder's 5")
            for route in ("/", "/history"):
                with urlopen(daemon.web.url + route) as page:
                    assert words in page.read().decode()
        room.wait_for("status", state="offline")
        assert mistakes("status", status) == []
        assert status["weak_spots"] == status["warnings"][:1] and words not in str(status["problems"])
        assert words in Board().take(f"linewatch/{SITE}/status", json.dumps(status).encode(), True)[0]


@needs_broker
@pytest.mark.parametrize("name", ["history", "history/other.log/x"])
def test_something_in_the_historys_way_costs_no_alarm(start, room, tmp_path, name):
    (path := tmp_path / "state" / name).parent.mkdir(parents=True)
    path.write_bytes(b"\xff" * 1000)
    with start() as daemon:
        heard(daemon, room, "events", "raised")
        assert "history" not in str(heard(daemon, room, "status", "history can't be written")["problems"])


@needs_broker
@pytest.mark.parametrize("step", ["read_history", "append"])
def test_an_alarm_does_not_wait_for_a_history_whose_disk_hangs(start, room, pmu, monkeypatch, step):
    entered, released, real = threading.Event(), threading.Event(), getattr(history, step)
    monkeypatch.setattr(history, step, lambda *given: (entered.set(), released.wait(), real(*given))[-1])
    with start() as daemon:
        try:
            heard(daemon, room, "events", "raised")
            wait_until(entered.is_set, "the history's turn")
            with PmuServer([make_samples(18_000)], pmu["url"]):
                heard(daemon, room, "events", "cleared")
        finally:
            released.set()
    assert [it.outcome for it in read_history(daemon.config.state_dir).incidents] == ["restored"]


def test_what_a_full_disk_refuses_is_written_once_there_is_room(tmp_path):
    with keeping(tmp_path) as keeper:
        with file_size_limit(100):
            keeper.add([alarm(1), alarm(2)])
            wait_until(lambda: keeper.warnings, "a warning")
        wait_until(lambda: not keeper.warnings, "its end")
    assert [it.alarm_id for it in read_history(tmp_path).incidents] == ["1", "2"]


def test_the_disks_last_room_is_left_to_the_outbox_and_outages_wait_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_WAITING", 3)
    with keeping(tmp_path) as keeper, monkeypatch.context() as full:
        full.setattr(folder_module, "LOW_SPACE_BYTES", 10**18)
        keeper.add([alarm(1), alarm(2, "input")])
        wait_until(lambda: "disk is full" in str(keeper.warnings), "a warning")
        keeper.add([alarm(3, "input"), alarm(4, "input")])
        wait_until(lambda: "lacks some incidents" in str(keeper.warnings), "another")
        assert list(tmp_path.iterdir()) == []
    assert [it.alarm_id for it in read_history(tmp_path).incidents] == ["1", "3", "4"]


def test_after_a_kill_it_catches_up_with_the_standing_alarms(tmp_path):
    append(tmp_path, [incident_of(alarm(1)), incident_of(alarm(2))])
    with keeping(tmp_path, [alarm(2), alarm(3)]):
        pass
    assert [it.outcome for it in read_history(tmp_path).incidents] == ["unknown", "standing", "standing"]
    assert (tmp_path / "history/feeder.log").read_bytes().count(b"\n") == 4
