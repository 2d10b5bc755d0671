"""The keys of the live screen: one acknowledges the marked alarm, and two move the mark."""

import contextlib
import os
import re
import select
import sys
import termios
import threading
import time
import tty
from collections.abc import Callable, Iterator

import msgspec

from edge_daemon.events import Event
from edge_daemon.outputs.broker.mqtt import BrokerError
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.watch.board import Board
from edge_daemon.watch.desk import REPLY_S, absence, new_command, silence
from protocols.errors import InputError

READING_S = 1.0  # a key pressed sooner after the mark has moved by itself was meant for the alarm before
CHOICE_S = 10.0  # then the mark, and the screen with it, goes back to the most urgent alarm
_KEYS = re.compile(rb"(\x1b[\[O][AB])*a?")  # anything else, such as pasted text, is passed over whole


@contextlib.contextmanager
def keyboard() -> Iterator[Callable[[], bytes] | None]:
    """A function for what has been typed since its last call; None unless the terminal's keys are ours."""
    try:
        terminal = sys.stdin.fileno()
        before = termios.tcgetattr(terminal) if os.tcgetpgrp(terminal) == os.getpgrp() else None
    except (AttributeError, OSError, termios.error):
        before = None
    if before is None:
        yield None
        return
    try:
        tty.setcbreak(terminal)
        yield lambda: os.read(terminal, 4096) if select.select([terminal], [], [], 0)[0] else b""
    finally:
        with contextlib.suppress(termios.error):
            termios.tcsetattr(terminal, termios.TCSAFLUSH, before)


class Acknowledger:
    """The mark is on the most urgent alarm that is not acknowledged, unless the operator has `chosen` one.

    The site's own list of alarms is its answer, so this needs no right beyond writing commands.
    """

    def __init__(
        self,
        board: Board,
        publish: Callable[[str, bytes], None],
        by: str,
        prefix: str,
        clock_s: Callable[[], float] = time.monotonic,
    ) -> None:
        new_command("relearn", by=by)  # a bad name is refused now, and not at the first alarm
        self.marked: Event | None = None
        self.chosen = False
        self.notice: str | None = None
        self._board, self._publish, self._by, self._prefix, self._clock_s = (
            board,
            publish,
            by,
            prefix,
            clock_s,
        )
        self._moved_s = self._chosen_s = 0.0
        self._sent: dict[tuple[str, str], float] = {}  # when, by site and alarm id
        self._failures: dict[tuple[str, str], str] = {}  # from the threads that send

    def update(self, typed: bytes) -> None:
        """Before each drawing. The keys act on the mark as it was last drawn."""
        waiting = {_name(alarm): alarm for alarm in self._board.alarms if not alarm.acknowledged}
        typed = typed if _KEYS.fullmatch(typed) else b""
        names, name = list(waiting), _name(self.marked) if self.marked else None
        if name in waiting and (step := typed.count(b"B") - typed.count(b"A")):
            at = min(max(names.index(name) + step, 0), len(names) - 1)
            name, self.chosen, self._moved_s = names[at], at > 0, -READING_S
            self._chosen_s = self._clock_s()
        if name in waiting and typed.endswith(b"a"):
            self._acknowledge(*name)
        self.chosen &= name in waiting and self._clock_s() - self._chosen_s < CHOICE_S
        if not self.chosen and name != (first := next(iter(names), None)):
            name, self._moved_s = first, self._clock_s()
        self.marked = waiting[name] if name else None
        self._follow_up(waiting)

    def _acknowledge(self, site: str, alarm_id: str) -> None:
        if self._clock_s() - self._moved_s < READING_S:
            self.notice = "not sent: the mark had only just moved. Read that alarm, and press a again"
        elif problem := absence(site, self._board.sites[site]):
            self.notice = problem
        elif (site, alarm_id) not in self._sent:
            self.notice = f"Acknowledging {alarm_id} at {site}"
            self._sent[site, alarm_id] = self._clock_s()
            self._failures.pop((site, alarm_id), None)
            threading.Thread(target=self._send, args=(site, alarm_id), daemon=True).start()

    def _send(self, site: str, alarm_id: str) -> None:
        try:
            command = new_command("acknowledge", by=self._by, target=alarm_id)
            self._publish(Topics(site, self._prefix).commands, msgspec.json.encode(command))
        except (BrokerError, InputError) as error:
            self._failures[site, alarm_id] = f"{alarm_id} is not acknowledged. The broker: {error}"

    def _follow_up(self, waiting: dict[tuple[str, str], Event]) -> None:
        for name, sent_s in list(self._sent.items()):
            if name not in waiting:
                self.notice = None
            elif name in self._failures:
                self.notice = self._failures.pop(name)
            elif self._clock_s() - sent_s > REPLY_S:
                self.notice = silence(Topics(name[0], self._prefix), self._board.sites[name[0]], REPLY_S)
            else:
                continue
            del self._sent[name]


def _name(alarm: Event) -> tuple[str, str]:
    return alarm.site, alarm.alarm_id
