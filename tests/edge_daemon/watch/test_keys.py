import io
import json
import queue

import msgspec
import pytest
from msgspec.structs import replace
from rich.console import Console

from edge_daemon.events import Action
from edge_daemon.outputs.broker.mqtt import BrokerError
from edge_daemon.watch.board import Board
from edge_daemon.watch.desk import REPLY_S
from edge_daemon.watch.keys import CHOICE_S, READING_S, Acknowledger
from edge_daemon.watch.screen import draw
from tests.support.broker import DEADLINE_S, wait_until
from tests.support.schemas import mistakes
from tests.support.views import broken_wire, events_of, outage

UP, DOWN = b"\x1b[A", b"\x1b[B"
WIRE, LOOP = events_of(broken_wire(key="wire"), outage())


class Desk(Acknowledger):
    """On a clock of its own, with both alarms long since on the screen."""

    def __init__(self, *alarms, publish=None):
        self.now_s, self.sent, self.board = 100.0, queue.Queue(), Board()
        publish = publish or (lambda *message: self.sent.put(message))
        super().__init__(self.board, publish, "desk 2", "linewatch", lambda: self.now_s)
        self.hear("status", {"state": "watching"})
        self.hear("alarms", {"alarms": alarms})
        self.now_s += READING_S

    def hear(self, leaf, payload):
        self.board.take(f"linewatch/elm/{leaf}", msgspec.json.encode(payload), False)
        self.update(b"")

    def target(self):
        topic, payload = self.sent.get(timeout=DEADLINE_S)
        assert (topic, mistakes("commands", json.loads(payload))) == ("linewatch/elm/commands", [])
        return json.loads(payload)["target"]

    def screen(self):
        console = Console(file=io.StringIO(), width=200, height=50)
        console.print(draw(self.board, console, "mqtt://broker", None, None, self))
        return console.file.getvalue()


@pytest.mark.parametrize(
    ("typed", "alarm"), [(b"a", WIRE), (DOWN + b"a", LOOP), (DOWN * 3 + b"a", LOOP), (DOWN + UP + b"a", WIRE)]
)
def test_the_key_acknowledges_the_marked_alarm(typed, alarm):
    desk = Desk(LOOP, WIRE)
    desk.update(typed)
    assert desk.target() == alarm.alarm_id
    assert f"a: acknowledge {alarm.alarm_id} at elm" in desk.screen()


def test_the_mark_moves_on_once_the_site_shows_the_acknowledgement():
    desk = Desk(LOOP, WIRE)
    desk.update(b"a")
    desk.hear("alarms", {"alarms": [LOOP, replace(WIRE, acknowledged=Action("desk 2", WIRE.time))]})
    assert (desk.marked.alarm_id, desk.notice) == (LOOP.alarm_id, None)


def test_an_alarm_that_comes_just_before_the_key_is_not_acknowledged_unseen():
    desk = Desk(LOOP)
    desk.hear("alarms", {"alarms": [LOOP, WIRE]})
    desk.update(b"a")
    assert "only just moved" in desk.screen()


def test_a_choice_does_not_keep_the_most_urgent_alarm_off_the_screen_for_long():
    desk = Desk(LOOP, WIRE)
    desk.update(DOWN)
    assert "1 more above" in desk.screen()
    desk.now_s += CHOICE_S
    desk.update(b"")
    assert "A wire may be down" in desk.screen()


def test_pasted_text_acknowledges_nothing():
    desk = Desk(LOOP)
    desk.update(b"cat data")
    assert desk.notice is None


def test_an_offline_site_a_denial_and_silence_are_each_explained():
    def deny(*_):
        raise BrokerError("it refused")

    offline, denied, silent = Desk(LOOP), Desk(LOOP, publish=deny), Desk(LOOP)
    offline.hear("status", {"state": "offline"})
    for desk in (offline, denied, silent):
        desk.update(b"a")
    assert offline.notice == "not sent: elm is offline"
    wait_until(lambda: denied.update(b"") or "it refused" in denied.notice)
    silent.now_s += REPLY_S + 1
    silent.update(b"")
    assert "commands = true" in silent.screen()
