"""Sends an operator's command to a site, and waits for its reply."""

import contextlib
import time
import uuid

import msgspec

from edge_daemon.outputs.broker.mqtt import Message, Subscriber
from edge_daemon.outputs.broker.orders import MAX_COMMAND_BYTES, Command, Reply
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.watch.board import Board, Site, Unreadable
from protocols.errors import InputError

REPLY_S = 10.0


class NoReply(Exception):
    """Its text gives the likely causes."""


def new_command(name: str, **fields: object) -> Command:
    """InputError if a site would not read it."""
    try:
        command: Command = msgspec.convert({"command": name, "id": uuid.uuid4().hex, **fields}, Command)
        if len(msgspec.json.encode(command)) > MAX_COMMAND_BYTES:
            raise ValueError(f"it is over {MAX_COMMAND_BYTES} bytes")
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(
            f"not sent: {error}. The target and --by take 1 to 200 characters, and --note up to 500"
        ) from error
    return command


def topics_to_hear(topics: Topics) -> list[str]:
    """In this order, what is retained of the site has come by the time that the last is granted."""
    return [topics.link, topics.status, topics.replies]


def send(subscriber: Subscriber, topics: Topics, command: Command, wait_s: float) -> Reply:
    """`subscriber` has been entered with `topics_to_hear`. Raises NoReply or BrokerError."""
    board = Board(prefix=topics.prefix)
    while message := subscriber.get(0):
        _take(board, topics, message)
    if problem := absence(topics.site, board.sites.get(topics.site)):
        raise NoReply(problem)
    subscriber.publish(topics.commands, msgspec.json.encode(command))
    deadline_s = time.monotonic() + wait_s
    while (left_s := deadline_s - time.monotonic()) > 0:
        message = subscriber.get(left_s)
        if message and (reply := _take(board, topics, message)) and reply.id == command.id:
            return reply
    raise NoReply(silence(topics, board.sites.get(topics.site), wait_s, subscriber.problem))


def absence(name: str, site: Site | None) -> str | None:
    """Why nothing should be sent: a bridge would hold the command, and hand it over at some later time."""
    if site and site.state == "offline":
        return f"not sent: {name} is offline{', as its bridge is down' * site.bridge_down}"
    return None


def silence(topics: Topics, site: Site | None, waited_s: float, link_problem: str | None = None) -> str:
    denied = f"the broker's ACL denies {topics.commands} or {topics.replies} to you or to the site"
    if link_problem:
        causes = f"The broker was lost meanwhile: {link_problem}"
    elif site and site.state == "offline":
        causes = "It has gone offline"
    elif site and site.status:
        causes = (
            f"It was last {site.state}. Most likely its configuration lacks commands = true under [mqtt]; "
            f"or {denied}; or it has only just lost its link"
        )
    else:
        causes = (
            f"Nothing was heard on {topics.status} either. Check --site and --topic-prefix, that the daemon "
            f"runs with commands = true under [mqtt], and whether {denied}"
        )
    return f"no reply from {topics.site} in {waited_s:g} s, so it may or may not have obeyed. {causes}"


def _take(board: Board, topics: Topics, message: Message) -> Reply | None:
    with contextlib.suppress(Unreadable, msgspec.DecodeError, UnicodeError, RecursionError):
        if message.topic == topics.replies:
            return msgspec.json.decode(message.payload, type=Reply)
        board.take(*message)
    return None
