"""An operator's commands: JSON in, the events that they cause and a reply out."""

import difflib
import hashlib
import json
import logging
from collections import defaultdict
from typing import Literal, NamedTuple
from weakref import WeakKeyDictionary

import msgspec
from msgspec.structs import replace

from edge_daemon.alarms import line_names
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Action, Event, stamp
from edge_daemon.outputs.broker.orders import (
    MAX_COMMAND_BYTES,
    Acknowledge,
    Command,
    Name,
    Relearn,
    Reply,
    Shelve,
    Unshelve,
)
from edge_daemon.outputs.broker.orders import MAX_SHELF_S as MAX_SHELF_S
from edge_daemon.pipeline import Pipeline
from edge_daemon.text import clipped, listed, printable

MAX_REMEMBERED = 1024  # a broker repeats only what was in flight, a few tens of messages
REMEMBERED_LETTERS = 100  # of each answer, as all are stored again with each command

log = logging.getLogger(__name__)


class _Envelope(msgspec.Struct):
    id: Name


class _Answer(NamedTuple):
    at: str
    ok: bool
    text: str


class _Answers(msgspec.Struct):
    version: Literal[1] = 1
    by_digest: dict[str, _Answer] = {}  # of the command; oldest first


_answered: WeakKeyDictionary[Pipeline, _Answers] = WeakKeyDictionary()


def save_answers(pipeline: Pipeline) -> bytes:
    """What tells a repeated command. Store it together with what the commands did."""
    return msgspec.json.encode(_answered.get(pipeline, _Answers()))


def load_answers(pipeline: Pipeline, stored: bytes) -> None:
    """Raises msgspec.DecodeError."""
    _answered[pipeline] = msgspec.json.decode(stored, type=_Answers)


def handle_command(
    pipeline: Pipeline, payload: bytes, *, retained: bool, now_us: int
) -> tuple[list[Event], bytes | None]:
    """Carries out one message of the commands topic. `now_us` is the wall clock.

    A retained message is an old order that the broker hands to each new connection, and an empty
    one only erases it: neither is obeyed or answered.
    """
    if retained or not payload:
        return [], None
    try:
        command = _decode(payload)
    except ValueError as error:
        text = clipped(f"Not a command: {error}")
        log.warning("%s", printable(text))
        return [], Reply(id=_id_in(payload), at=stamp(now_us), ok=False, text=text).to_json()

    answered = _answered.setdefault(pipeline, _Answers()).by_digest
    digest = hashlib.sha256(msgspec.json.encode(command)).hexdigest()[:20]
    name = str(command.__struct_config__.tag)
    reply = Reply(id=command.id, command=name, by=command.by, at=stamp(now_us), ok=True, text="")
    if first := answered.get(digest):
        text = f"Not carried out again; a new command needs a new id. The first answer was: {first.text}"
        return [], replace(reply, at=first.at, ok=first.ok, repeat=True, text=text).to_json()
    try:
        events, text = _carry_out(pipeline, command, now_us)
        ok = True
    except ValueError as refusal:
        events, text, ok = [], str(refusal), False
    log.info("%s", printable(f"{name} by {command.by}: {text}"))
    answered[digest] = _Answer(reply.at, ok, clipped(text, REMEMBERED_LETTERS))
    if len(answered) > MAX_REMEMBERED:
        del answered[next(iter(answered))]
    return events, replace(reply, ok=ok, text=clipped(text)).to_json()


def _decode(payload: bytes) -> Command:
    if len(payload) > MAX_COMMAND_BYTES:
        raise ValueError(f"it is over {MAX_COMMAND_BYTES} bytes")
    try:
        # A file sent with `mosquitto_pub -f` may have been saved with a byte-order mark, or as UTF-16.
        text = payload.decode(json.detect_encoding(payload))
        command: Command = msgspec.json.decode(text, type=Command, strict=False)  # 60.0 is 60
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(
            f'{error}. Send JSON with "command" (acknowledge, shelve, unshelve or relearn), "id" and "by"'
        ) from error
    return command


def _id_in(payload: bytes) -> str | None:
    """The id of a command that is otherwise wrong, so that its sender can find the refusal."""
    try:
        return msgspec.json.decode(payload[:MAX_COMMAND_BYTES], type=_Envelope).id
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def _carry_out(pipeline: Pipeline, command: Command, now_us: int) -> tuple[list[Event], str]:
    """The events and what to reply. ValueError is a refusal, and nothing has changed."""
    book = pipeline.book
    action = Action(command.by, stamp(now_us), note=command.note)
    match command:
        case Acknowledge(target=target):
            if target not in book.state.standing:
                raise ValueError(f"No standing alarm has the alarm_id {target}; it may have cleared")
            if seen := book.state.standing[target].event.acknowledged:
                return [], f"{target} was already acknowledged by {seen.by} at {seen.at}"
            return book.acknowledge(target, action), f"{target} is acknowledged"
        case Shelve(target=target):
            _require_known(pipeline, target)
            until = stamp(now_us + command.duration_s * US_PER_S)
            events = book.shelve(target, replace(action, until=until))
            return events, ". ".join(
                [f"{target} is shelved until {until}", *_hidden(pipeline, target, events)]
            )
        case Unshelve(target=target):
            if target not in book.state.shelves:
                raise ValueError(
                    f"{target} is not shelved. Shelved now: {', '.join(book.state.shelves) or 'nothing'}"
                )
            return book.unshelve(target), f"{target} is no longer shelved"
        case Relearn():
            return _relearn(pipeline, command, action, now_us), "Learning the present state as normal"


def _require_known(pipeline: Pipeline, target: str) -> None:
    """A mistyped line would be shelved in vain, and its planned outage would wake somebody."""
    known = ["*", *pipeline.book.state.standing]
    for line in pipeline.feeder.branches if pipeline.feeder else ():
        known += line_names(line.id, line.from_bus, line.to_bus)
    buses = set() if pipeline.feeder else {channel.bus for channel in pipeline.view().channels}
    joins_two = any(target.startswith(f"{bus}-") and target[len(bus) + 1 :] in buses for bus in buses)
    if target not in known and not joins_two:
        hint = "".join(f"; did you mean {near}?" for near in difflib.get_close_matches(target, known, 1))
        raise ValueError(
            f"{target} is neither a standing alarm_id, a known line (its id, or FROM-TO) nor *{hint}"
        )


def _hidden(pipeline: Pipeline, target: str, events: list[Event]) -> list[str]:
    """What a shelf covers beyond its target."""
    said = []
    if alarms := [event.alarm_id for event in events if event.alarm_id != target]:
        said.append(f"It now covers the alarm {listed(alarms)}")
    if others := _lines_alike(pipeline, target):
        said.append(
            f"It covers any outage whose stretch holds {target}, so it may hide one on a line with no "
            f"measured bus between them: {listed(others, 20)}"
        )
    return said


def _lines_alike(pipeline: Pipeline, target: str) -> list[str]:
    """Those that are joined to the line `target` through buses that nothing measures, nearest first."""
    branches = pipeline.feeder.branches if pipeline.feeder else ()
    reached = [line for line in branches if target in line_names(line.id, line.from_bus, line.to_bus)]
    if not reached:
        return []
    named, measured = len(reached), {channel.bus for channel in pipeline.view().channels}
    at_bus = defaultdict(list)
    for line in branches:
        for bus in {line.from_bus, line.to_bus} - measured if line.closed else ():
            at_bus[bus].append(line)
    ids = dict.fromkeys(line.id for line in reached)
    for line in reached:  # it grows meanwhile
        for other in (*at_bus.pop(line.from_bus, ()), *at_bus.pop(line.to_bus, ())):
            if other.id not in ids:
                ids[other.id] = None
                reached.append(other)
    return list(ids)[named:]


def _relearn(pipeline: Pipeline, command: Relearn, action: Action, now_us: int) -> list[Event]:
    """Relearning withdraws alarms, so who asked for it goes on the record with them."""
    time_us = pipeline.view().time_us or now_us
    text = f"{action.by} asked at {action.at} for the present state to be learned as normal"
    key = f"relearn {command.id} {now_us}"
    note = (action.note,) if action.note else ()
    record = pipeline.book.record(Finding("disturbance", key, time_us, time_us, text, evidence=note))
    return record + pipeline.relearn(time_us)
