"""What a broker has refused or hung up on, and when and how to try it again.

MQTT 3.1.1 can't refuse a message, and many brokers hang up where MQTT 5 could. So whatever is unanswered
when a link is lost is under suspicion, and first of being too long.
"""

import time
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from edge_daemon.outputs.broker import packets
from edge_daemon.outputs.broker.fitting import MAX_PAYLOAD_BYTES

CHANCE_LOSSES = 2  # in a row, with the same thing unanswered; a poor link does as much
LEAST_GUESS_BYTES = 1000  # no broker is taken to have a lower limit unless it says so
GUESS_S = 3600.0  # then whole payloads are tried again
LONGEST_PAUSE_S = 300.0
# These say nothing of one message, so a shorter or a later one would fare no better.
_GENERAL = (packets.NOT_AUTHORIZED, packets.BAD_TOPIC, packets.BUSY, packets.TOO_FAST, packets.OVER_QUOTA)


class Task(NamedTuple):
    topic: str
    subscription: bool = False
    seq: int | None = None  # of an event


@dataclass
class _Setback:
    strikes: int = 0
    pauses: int = 0
    until_s: float = 0.0
    room_bytes: int = MAX_PAYLOAD_BYTES
    problem: str | None = None


class Setbacks:
    """`problems` and `guesses` are for any thread; the rest is for the publisher's."""

    def __init__(self, pause_s: float) -> None:
        self._pause_s = pause_s
        self._tasks: dict[Task, _Setback] = {}
        self._guesses: dict[str, tuple[int, float]] = {}  # by topic: the room that worked, and until when
        self._delivered_seq = 0

    @property
    def problems(self) -> dict[Task, str]:
        return {task: setback.problem for task, setback in self._tasks.copy().items() if setback.problem}

    @property
    def guesses(self) -> dict[str, int]:
        now_s = time.monotonic()
        return {topic: room for topic, (room, until_s) in self._guesses.copy().items() if now_s < until_s}

    @property
    def an_event_is_stuck(self) -> bool:
        """For a cause that may be its own, so that others should not wait for it."""
        return any(task.seq and it.strikes and it.pauses for task, it in self._tasks.items())

    def is_due(self, task: Task) -> bool:
        return task not in self._tasks or time.monotonic() >= self._tasks[task].until_s

    def room_bytes(self, task: Task) -> int:
        guess = self.guesses.get(task.topic, MAX_PAYLOAD_BYTES)
        return min(guess, self._tasks.get(task, _Setback()).room_bytes)

    def succeeded(self, task: Task) -> None:
        self._delivered_seq = max(self._delivered_seq, task.seq or 0)
        setback = self._tasks.pop(task, None)
        if setback and setback.room_bytes < MAX_PAYLOAD_BYTES:
            self._guesses[task.topic] = setback.room_bytes, time.monotonic() + GUESS_S

    def failed(self, task: Task, sent_bytes: int, problem: str, code: int | None = None) -> None:
        """With no `code`, the link was lost."""
        setback = self._tasks.setdefault(task, _Setback())
        setback.strikes = 0 if code in _GENERAL else setback.strikes + 1
        if code is None and setback.strikes <= CHANCE_LOSSES:
            return
        if setback.strikes and sent_bytes > LEAST_GUESS_BYTES:
            setback.room_bytes = max(sent_bytes // 2, LEAST_GUESS_BYTES)
            return
        pause_s = self._pause_s
        # Each try costs a connection. An event is worth that, unless later ones get through.
        if code is None and (task.seq or 0) <= self._delivered_seq:
            pause_s = min(pause_s * 2 ** min(setback.pauses, 20), LONGEST_PAUSE_S)
        setback.pauses += 1
        setback.until_s = time.monotonic() + pause_s
        setback.room_bytes, setback.problem = MAX_PAYLOAD_BYTES, problem

    def keep_events(self, seqs: Container[int]) -> None:
        """Forgets the others, which a full outbox has dropped."""
        self._tasks = {task: it for task, it in self._tasks.items() if not task.seq or task.seq in seqs}
