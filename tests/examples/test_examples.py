"""Runs the files in examples/ against mosquitto, with only their addresses and folders changed."""

import json
import signal
import subprocess
import sys

import pytest

from edge_daemon.outputs.broker.mqtt import BrokerError
from tests.support.broker import Listener, Mosquitto, wait_until
from tests.support.control_room import EXAMPLES, options
from tests.support.control_room import control_room as control_room
from tests.support.views import events_of, outage
from tests.support.watch import Piped

RAISED, CLEARED = events_of(outage(), outage(reason="restored"), site="elm-street")
EVENTS, COMMANDS = "linewatch/elm-street/events", "linewatch/elm-street/commands"

pytestmark = pytest.mark.needs("mosquitto", "mosquitto_passwd", "openssl")


def test_the_subscriber_prints_each_outage_event_once(tmp_path):
    script = EXAMPLES / "subscriber.py"
    assert len(script.read_text().splitlines()) <= 20
    with Mosquitto(tmp_path, ["allow_anonymous true", "log_type all"]) as broker:
        command = [sys.executable, script, "127.0.0.1", str(broker.port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as subscriber:
            try:
                wait_until(lambda: "SUBACK" in broker.log.read_text(), "the subscription")
                for event in (RAISED, RAISED, CLEARED):
                    Listener(broker.url).publish(EVENTS, event.to_json())
                Listener(broker.url).publish("linewatch/oak-lane/events", CLEARED.to_json())
                *lines, forged = [json.loads(subscriber.stdout.readline()) for _ in range(3)]
            finally:
                subscriber.terminate()
    assert lines == [["elm-street", "raised", RAISED.text], ["elm-street", "cleared", CLEARED.text]]
    assert forged[0] == "oak-lane"


def test_the_acl_keeps_each_user_to_its_own_part(control_room):
    allowed = {("elm-street", EVENTS), ("operator", COMMANDS), ("head-end", "linewatch/elm-street/reads")}
    for user in ("elm-street", "oak-lane", "operator", "viewer", "head-end"):
        for _, topic in allowed:
            if (user, topic) in allowed:
                control_room.login(user).publish(topic, b"{}")
            else:
                with pytest.raises(BrokerError, match="Not authorized"):
                    control_room.login(user).publish(topic, b"{}")


@pytest.mark.parametrize("user", ["operator", "viewer", "head-end"])
def test_a_login_that_is_no_site_cannot_speak_as_a_site_of_its_own_name(control_room, user):
    for leaf in ("events", "alarms", "status", "replies", "link"):
        with pytest.raises(BrokerError, match="Not authorized"):
            control_room.login(user).publish(f"linewatch/{user}/{leaf}", b"{}")


def test_a_bridge_carries_events_up_and_commands_down_and_shows_when_it_is_gone(tmp_path, control_room):
    login = [
        "--username",
        "viewer",
        "--password-file",
        tmp_path / "password",
        "--ca-file",
        tmp_path / "ca.crt",
    ]
    substation = Mosquitto(tmp_path, options("substation.conf", tmp_path, control_room.port))
    with Piped(tmp_path, control_room.url, *login) as watch, substation, Listener(substation.url) as site:
        site.publish("linewatch/elm-street/status", b'{"state": "watching"}', retain=True)
        watch.wait_for("elm-street is watching")
        site.publish(EVENTS, RAISED.to_json())
        watch.wait_for(RAISED.text)
        control_room.login("oak-lane").publish("linewatch/oak-lane/status", b'{"state": "learning"}')
        watch.wait_for("oak-lane is learning")
        operator = control_room.login("operator")
        wait_until(lambda: operator.publish(COMMANDS, b"{}") or site.payloads("commands"), "a command")

        substation.process.kill()
        watch.wait_for("elm-street is offline: its bridge is down")


def test_a_bridge_holds_events_while_the_control_room_is_away(tmp_path, control_room):
    with Mosquitto(tmp_path, options("substation.conf", tmp_path, control_room.port)) as substation:
        with control_room.login("viewer") as viewer:
            wait_until(lambda: 1 in viewer.payloads("link"), "the bridge")
        control_room.stop()
        for event in (RAISED, CLEARED):
            Listener(substation.url).publish(EVENTS, event.to_json())
        substation.process.send_signal(signal.SIGSTOP)  # until the viewer is listening again
        try:
            control_room.start()
            with control_room.login("viewer") as viewer:
                substation.process.send_signal(signal.SIGCONT)
                viewer.wait_for("events", id=CLEARED.id)
                assert [event["id"] for event in viewer.payloads("events")] == [RAISED.id, CLEARED.id]
        finally:
            substation.process.send_signal(signal.SIGCONT)
