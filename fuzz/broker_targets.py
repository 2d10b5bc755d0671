"""What a broker may send, and what is made of the messages that it carries."""

import contextlib
import json
from pathlib import Path

import msgspec

from edge_daemon.alarms import AlarmBook
from edge_daemon.cli.desk import shelf_seconds
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.findings import Candidate, Finding, Stretch
from edge_daemon.detect.settings import Settings
from edge_daemon.live.commands import handle_command, load_answers, save_answers
from edge_daemon.outputs.broker import packets
from edge_daemon.outputs.broker.fitting import fit
from edge_daemon.outputs.broker.orders import MAX_SHELF_S
from edge_daemon.outputs.broker.status import alarms_payload
from edge_daemon.pipeline import Pipeline
from edge_daemon.watch.board import Board, Unreadable, json_line
from edge_daemon.watch.desk import new_command
from fuzz import seeds
from fuzz.harness import Target, one_of
from protocols.errors import InputError

_FEEDER = Feeder((Branch("L7", "7", "8", 1j), Branch("L8", "8", "9", 1j)))
_OUTAGE = Finding(
    "outage",
    "key",
    0,
    0,
    kind="dead",
    lost_buses=("8", "9"),
    candidates=(Candidate("L8", "8", "9", 0.6),),
    stretch=Stretch(("L7", "L8"), None, None, "7", "9"),
)


def packet(data: bytes, scratch: Path) -> None:
    with contextlib.suppress(ValueError):
        limits = packets.read_connack(data).limits
        assert limits.in_flight > 0 and limits.packet_bytes > 0
    for first_byte, mqtt5 in ((0x30, False), (0x32, False), (0x30, True), (0x32, True)):
        with contextlib.suppress(ValueError):
            bare = packets.bare_publish(first_byte, data, mqtt5=mqtt5, whole=True)
            assert packets.bare_publish(first_byte, bare, mqtt5=mqtt5, whole=True) == bare


def packet_seeds() -> list[bytes]:
    limits = b"\x21\0\1\x24\0\x25\0\x27\0\0\x10\0\x13\0\x0a\x26\0\1a\0\1b\x1f\0\2ok"
    return [b"\0\1", b"\0\x9a\0", b"\0\0" + bytes([len(limits)]) + limits, b"\0\1t\0\7\2\1\1{}"]


def command(data: bytes, scratch: Path) -> None:
    """It is sent twice, with a restart between."""
    before, after = (Pipeline("site", Settings(), _FEEDER) for _ in range(2))
    (alarm,) = before.book.record(_OUTAGE)
    payload = data.replace(b"ALARM", alarm.alarm_id.encode()) or b" "
    first = json.loads(handle_command(before, payload, retained=False, now_us=0)[1] or b"")
    load_answers(after, save_answers(before))
    events, reply = handle_command(after, payload, retained=False, now_us=1)
    assert not events and json.loads(reply or b"")["repeat"] == bool(first["command"])


def payload(data: bytes, scratch: Path) -> None:
    """As `watch` takes it on each topic; and cut, if it is alarms."""
    board = Board()
    for topic in (f"linewatch/site/{leaf}" for leaf in ("events", "status", "link", "alarms")):
        with contextlib.suppress(Unreadable):
            assert all(map(str.isprintable, [*board.take(topic, data, True), json_line(topic, data)]))
    if board.alarms and (short := fit(alarms_payload(board.alarms), len(data) // 2)):
        assert len(short) <= len(data) // 2
        board.take("linewatch/site/alarms", short, True)


def payload_seeds() -> list[bytes]:
    events = AlarmBook("site").record(_OUTAGE)
    return [
        events[0].to_json(),
        alarms_payload(events * 2),
        b'{"state": "degraded", "problems": ["a"]}',
        b"0",
    ]


def typed(data: bytes, scratch: Path) -> None:
    """At the desk, as a shelf's time and as its note."""
    text = data.decode(errors="surrogateescape")
    with contextlib.suppress(InputError):
        assert 1 <= shelf_seconds(text) <= MAX_SHELF_S
    with contextlib.suppress(InputError):
        sent = msgspec.json.encode(new_command("relearn", by="desk", note=text))
        reply = handle_command(Pipeline("site", Settings()), sent, retained=False, now_us=0)[1]
        assert json.loads(reply or b"")["ok"]


TARGETS = {
    "broker": one_of(
        Target(packet, packet_seeds),
        Target(command, seeds.messages),
        Target(payload, payload_seeds),
        Target(typed, lambda: [b"1h30min", b"2.5 d"]),
    )
}
