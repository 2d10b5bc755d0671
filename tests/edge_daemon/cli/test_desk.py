"""The desk's commands against a daemon, through the example broker with its TLS, passwords and ACL."""

import contextlib
import json
import os
import pty
import select
import subprocess
import sys
import termios
import threading

import pytest

from edge_daemon.cli.desk import shelf_seconds
from edge_daemon.config import load_config
from edge_daemon.events import unstamp
from edge_daemon.live import silence
from edge_daemon.live.daemon import Daemon
from protocols.errors import InputError
from tests.support.broker import DEADLINE_S, free_port, wait_until
from tests.support.control_room import control_room as control_room
from tests.support.daemon import SITE, write_config
from tests.support.recordings import linewatch
from tests.support.schemas import mistakes
from tests.support.views import ODD_NAME, ODD_NAME_SHOWN

broker = pytest.mark.needs("mosquitto", "mosquitto_passwd", "openssl")
LINEWATCH = [sys.executable, "-m", "edge_daemon"]


@pytest.fixture
def room(control_room):
    with control_room.login("viewer") as listener:
        yield listener


@pytest.fixture
def site(tmp_path, control_room, room, monkeypatch):
    """Runs a daemon whose PMU is away, and gives the id of that alarm."""
    monkeypatch.setattr(silence, "START_S", 0)
    monkeypatch.setattr(silence, "RAISE_S", 0)

    def run(config, stop):
        with Daemon(config) as daemon:
            daemon.run(stop)

    @contextlib.contextmanager
    def running(commands=True):
        mqtt = {"username": SITE, "commands": commands, **control_room.files}
        config = write_config(tmp_path, control_room.url, pmu=[f"tcp://127.0.0.1:{free_port()}"], mqtt=mqtt)
        stop = threading.Event()
        thread = threading.Thread(target=run, args=(load_config(config), stop))
        thread.start()
        try:
            room.wait_for("status", state="degraded")
            yield room.wait_for("events")["alarm_id"]
        finally:
            stop.set()
            thread.join()

    return running


@pytest.fixture
def words(control_room):
    def of(name, *more, user="operator"):
        files = [f"--{key.replace('_', '-')}={path}" for key, path in control_room.files.items()]
        return [*LINEWATCH, name, control_room.url, "--site", SITE, "--username", user, *files, *more]

    return of


@pytest.fixture
def desk(words):
    return lambda *arguments, typed="", **who: subprocess.run(
        words(*arguments, **who), input=typed, capture_output=True, text=True, timeout=DEADLINE_S
    )


@broker
def test_each_command_is_carried_out_and_its_reply_printed(site, desk, room):
    with site() as alarm_id:
        done = desk("ack", alarm_id, "--by", ODD_NAME, "--note", "crew sent")
        assert (done.returncode, done.stdout, done.stderr) == (0, f"{alarm_id} is acknowledged\n", "")
        assert room.wait_for("events", seq=2)["acknowledged"]["note"] == "crew sent"
        assert f"already acknowledged by {ODD_NAME_SHOWN}" in desk("ack", alarm_id).stdout

        reply = json.loads(desk("shelve", alarm_id, "--for", "2h", "--json", "--client-id", "desk").stdout)
        assert (reply["ok"], mistakes("replies", reply)) == (True, [])
        shelf = room.wait_for("events", seq=3)["shelved"]
        assert unstamp(shelf["until"]) - unstamp(shelf["at"]) == 7200 * 10**6

        assert desk("unshelve", alarm_id).stdout == f"{alarm_id} is no longer shelved\n"
        refused = desk("unshelve", alarm_id)
        assert (refused.returncode, refused.stdout) == (2, "")
        assert f"{SITE} refused: {alarm_id} is not shelved" in refused.stderr


@broker
def test_relearn_asks_first(site, desk, room):
    with site():
        for typed in ("", "\n"):
            declined = desk("relearn", typed=typed)
            assert declined.returncode == 1 and "withdraws the standing outage alarms" in declined.stderr
        assert "Learning the present state" in desk("relearn", "--note", "asked", typed="y\n").stdout
        assert desk("relearn", "--note", "unasked", "--yes").stderr == ""
        wait_until(lambda: len(room.payloads("replies")) >= 2)
    assert [command["note"] for command in room.payloads("commands")] == ["asked", "unasked"]


@broker
def test_a_denial_commands_that_are_off_and_an_offline_site_are_each_explained(site, desk, room):
    failures = {"Nothing was heard": desk("ack", "any", "--timeout", "0.1")}
    with site(commands=False) as alarm_id:
        failures["Not authorized"] = desk("ack", alarm_id, user="viewer")
        failures["lacks commands = true"] = desk("ack", alarm_id, "--timeout", "0.5")
    room.wait_for("status", state="offline")
    room.forget()
    failures[f"not sent: {SITE} is offline"] = desk("ack", alarm_id)
    for cause, done in failures.items():
        assert (done.returncode, done.stdout) == (1, "") and cause in done.stderr
    assert room.payloads("commands") == []


@broker
def test_one_key_in_watch_acknowledges_and_the_terminal_is_put_back(site, words, room):
    ours, theirs = pty.openpty()
    before, shown = termios.tcgetattr(theirs), bytearray()

    def shows(text):
        shown.extend(os.read(ours, 65536) if select.select([ours], [], [], 0)[0] else b"")
        return text.encode() in shown

    with site() as alarm_id:
        command = ["setsid", "--ctty", *words("watch", "--by", "desk 2")]
        env = {**os.environ, "TERM": "xterm", "COLUMNS": "200", "LINES": "30"}
        with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as watch:
            try:
                wait_until(lambda: shows(f"a: acknowledge {alarm_id}"), shown.decode)
                while not shows("Acknowledged by desk 2"):  # a press in its first second is not taken
                    shown.clear()
                    os.write(ours, b"a")
                    wait_until(lambda: shows("only just moved") or shows("Acknowledg"), shown.decode)
            finally:
                watch.terminate()
                wait_until(lambda: shows("\0") or watch.poll() is not None)
    assert (watch.returncode, termios.tcgetattr(ours)) == (0, before)
    assert [command["target"] for command in room.payloads("commands")] == [alarm_id]
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["--site", "a/b"], 2, '--site "a/b"'),
        (["--site", "a", "--topic-prefix", "grid/#"], 2, "--topic-prefix"),
        (["--site", "a", "--note", "x" * 501], 2, "--note up to 500"),
        (["--site", "a"], 1, "Connection refused"),
    ],
)
def test_a_failure_to_send_names_its_cause(arguments, status, cause):
    done = linewatch("ack", f"mqtt://127.0.0.1:{free_port()}", "id", *arguments)
    assert (done.returncode, done.stdout) == (status, "") and cause in done.stderr


@pytest.mark.parametrize(
    ("text", "seconds"), [("45min", 2700), ("2 H", 7200), ("1h30m", 5400), ("1.5h", 5400), ("7d", 604_800)]
)
def test_a_time_is_read_with_its_unit(text, seconds):
    assert shelf_seconds(text) == seconds


@pytest.mark.parametrize("text", ["", "2", "0s", "8d", "-1h", "1h30", "1,5h", "2 months", "9" * 5000 + "h"])
def test_any_other_time_is_refused(text):
    with pytest.raises(InputError, match="with a unit"):
        shelf_seconds(text)
