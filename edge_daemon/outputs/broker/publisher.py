"""The thread that keeps a connection to the broker, and empties the outbox into it."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from edge_daemon.outputs.broker import packets
from edge_daemon.outputs.broker.backlog import Backlog
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.connection import Connection, new_client_id
from edge_daemon.outputs.broker.fitting import fit
from edge_daemon.outputs.broker.greeting import BrokerError
from edge_daemon.outputs.broker.outbox import Outbox
from edge_daemon.outputs.broker.setbacks import Setbacks, Task
from edge_daemon.outputs.broker.status import offline_payload, shortcomings
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.outputs.broker.wire import Ack, Message

FIRST_RETRY_S, LAST_RETRY_S = 0.25, 5.0  # an alarm waits no longer than this for a link that is back
REFUSED_RETRY_S = 5.0
ACK_TIMEOUT_S = 30.0  # a broker that answers pings and not publications needs a new connection
GIVE_WAY_S = 3.0  # the same, while an event waits for the broker's only place
FAREWELL_S = 3.0
MAX_REPLY_BYTES, MAX_INCOMING_BYTES = 2_000_000, 8_000_000

log = logging.getLogger(__name__)


class _Awaited(NamedTuple):
    task: Task
    mid: int
    sent_s: float
    sent_bytes: int = 0


class Publisher:
    """Events go one at a time, so that they keep their order, and before all else.

    The other tasks go one at a time too, and only while no event is on its way. So when a broker hangs up, it
    is plain on what, and that can't happen to an event twice.
    """

    def __init__(
        self, settings: BrokerSettings, topics: Topics, outbox: Outbox, wanted: Sequence[str]
    ) -> None:
        """`wanted` are the topics to receive, through `take`."""
        self.link_problem: str | None = None
        self.connected = False
        self.missed = 0  # incoming messages, and replies, that were too large or found their queue full
        self._settings, self._topics, self._outbox, self._wanted = settings, topics, outbox, wanted
        self._client_id = settings.client_id or new_client_id()
        self._will = Message(topics.status, offline_payload(topics.site), retained=True)
        self._own_status = Task(topics.status, subscription=True)  # hearing it is a help, not a need
        self._retained: dict[str, bytes] = {}
        self._replies, self._incoming = Backlog(MAX_REPLY_BYTES), Backlog(MAX_INCOMING_BYTES)
        self._setbacks = Setbacks(REFUSED_RETRY_S)
        self._shortcomings: list[str] = []
        self._spoke_mqtt5 = False
        self._retry_s = FIRST_RETRY_S
        self._closing = threading.Event()
        self._wake_in, self._wake_out = socket.socketpair()
        self._wake_in.setblocking(False)
        self._wake_out.setblocking(False)
        self._thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        # These three start afresh with each connection.
        self._sent: dict[str, bytes] = {}  # the retained payloads that the broker has
        self._subscribed: set[Task] = set()
        self._awaited: list[_Awaited] = []  # oldest first

    @property
    def refusals(self) -> dict[str, str]:
        """By topic."""
        problems = self._setbacks.problems
        return {task.topic: problem for task, problem in problems.items() if task != self._own_status}

    @property
    def warnings(self) -> list[str]:
        """What the broker can't do, though events reach it."""
        return self._shortcomings + [
            f"the broker seems to take no long message on {topic}, so those over {room:,} bytes are cut"
            for topic, room in self._setbacks.guesses.items()
        ]

    def start(self) -> None:
        self._thread.start()

    def retain(self, topic: str, payload: bytes) -> None:
        """Published now, and again at each connection, as a broker may have lost it."""
        self._retained[topic] = payload
        self.wake()

    def reply(self, payload: bytes) -> None:
        if not self._replies.put(Message(self._topics.replies, payload)):
            self.missed += 1
        self.wake()

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._wake_out.send(b".")

    def take(self) -> Message | None:
        """The next message that has come. It never waits."""
        return self._incoming.get()

    def drain(self) -> list[Message]:
        return list(iter(self.take, None))

    def close(self) -> None:
        """Sends what it can in a few seconds, and says `offline`."""
        self._closing.set()
        self.wake()
        if self._thread.is_alive():
            self._thread.join(2 * FAREWELL_S if self.connected else 0.5)
        if not self._thread.is_alive():
            self._wake_in.close()
            self._wake_out.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            began_s = time.monotonic()
            try:
                self._converse()
            except BrokerError as error:
                self.link_problem = f"broker {self._settings.url}: {error}"
                self._blame()
            except Exception as error:
                log.exception("the publisher failed, and starts again")
                self.link_problem = f"the publisher failed ({type(error).__name__})"
            self.connected, self._sent, self._subscribed, self._awaited = False, {}, set(), []
            if time.monotonic() - began_s > LAST_RETRY_S:
                self._retry_s = FIRST_RETRY_S
            self._closing.wait(self._retry_s)
            self._retry_s = min(2 * self._retry_s, LAST_RETRY_S)

    def _blame(self) -> None:
        for task, _, _, sent_bytes in self._awaited[:1]:
            problem = f"the broker hangs up on {_doing(task)}, or ignores it; check its ACL and its limits"
            self._setbacks.failed(task, sent_bytes, problem)
            if task not in self._setbacks.problems:  # the cause is still being narrowed down
                self._retry_s = FIRST_RETRY_S

    def _converse(self) -> None:
        connection = Connection.open(
            self._settings, self._client_id, self._will, spoke_mqtt5=self._spoke_mqtt5
        )
        said_offline = False
        try:
            log.info("connected to %s in MQTT %s", self._settings.url, "5" if connection.mqtt5 else "3.1.1")
            self._spoke_mqtt5 = connection.mqtt5
            self._shortcomings = shortcomings(connection.terms, connection.limits)
            self.connected, self.link_problem = True, None
            while not self._closing.is_set():
                self._send(connection)
                self._listen(connection)
            said_offline = self._take_leave(connection)
        finally:
            connection.close(orderly=said_offline)

    def _take_leave(self, connection: Connection) -> bool:
        deadline = time.monotonic() + FAREWELL_S
        self._retained[self._topics.status] = self._will.payload
        self._send(connection)
        while self._awaited and time.monotonic() < deadline:
            self._listen(connection)
            self._send(connection)
        return not self._awaited and self._sent.get(self._topics.status) == self._will.payload

    def _send(self, connection: Connection) -> None:
        while not any(it.task.seq for it in self._awaited) and (event := self._next_event()):
            if len(self._awaited) >= connection.limits.in_flight:
                return self._require_answers(GIVE_WAY_S)
            self._publish(connection, *event)
        while not self._awaited and (task := self._next_chore()):
            if task.subscription:
                mid = connection.subscribe(task.topic, retain_as_published=task != self._own_status)
                self._awaited.append(_Awaited(task, mid, time.monotonic()))
            elif task.topic in self._retained:
                if task.topic == self._topics.status and not connection.limits.retain:
                    self._sent.pop(self._topics.alarms, None)  # or a new subscriber would not learn of them
                payload = self._sent[task.topic] = self._retained[task.topic]
                self._publish(connection, task, payload)
            elif reply := self._replies.get():
                self._publish(connection, task, reply.payload)
            else:
                break
        self._require_answers(ACK_TIMEOUT_S)

    def _next_event(self) -> tuple[Task, bytes] | None:
        self._setbacks.keep_events(self._outbox)
        heads = self._outbox.heads() if self._setbacks.an_event_is_stuck else [self._outbox.first()]
        events = ((Task(self._topics.events, seq=seq), payload) for seq, payload in filter(None, heads))
        return next((event for event in events if self._setbacks.is_due(event[0])), None)

    def _next_chore(self) -> Task | None:
        """Subscriptions come first, so that whoever sees a status can send a command."""
        tasks = [Task(topic, subscription=True) for topic in self._wanted]
        tasks += [Task(topic) for topic, it in self._retained.copy().items() if self._sent.get(topic) != it]
        tasks += [self._own_status] * (self._own_status not in self._setbacks.problems)
        tasks.append(Task(self._topics.replies))
        return next((t for t in tasks if t not in self._subscribed and self._setbacks.is_due(t)), None)

    def _publish(self, connection: Connection, task: Task, payload: bytes) -> None:
        room_bytes = min(connection.limits.room_bytes(task.topic), self._setbacks.room_bytes(task))
        if fitted := fit(payload, room_bytes):
            mid = connection.publish(Message(task.topic, fitted, retained=task.topic in self._retained))
            self._awaited.append(_Awaited(task, mid, time.monotonic(), len(fitted)))
        else:
            problem = f"the broker's packets are too small for {task.topic}; raise its limit"
            self._refused(task, 0, problem, packets.TOO_LARGE)

    def _require_answers(self, within_s: float) -> None:
        if any(time.monotonic() - awaited.sent_s > within_s for awaited in self._awaited):
            raise BrokerError("it does not acknowledge what we send")

    def _listen(self, connection: Connection) -> None:
        arrived = connection.poll(0.5, self._wake_in)
        with contextlib.suppress(BlockingIOError):
            self._wake_in.recv(4096)
        if skipped := connection.skipped():
            self.missed += skipped
        for item in arrived:
            if isinstance(item, Message):
                self._receive(item)
            elif awaited := next((it for it in self._awaited if it.mid == item.mid), None):
                self._awaited.remove(awaited)
                self._settle(awaited.task, awaited.sent_bytes, item)

    def _settle(self, task: Task, sent_bytes: int, ack: Ack) -> None:
        if ack.refusal:
            problem = f"the broker refuses {_doing(task)} ({ack.refusal}); check its ACL and its limits"
            return self._refused(task, sent_bytes, problem, ack.code)
        self._setbacks.succeeded(task)
        if task.subscription:
            self._subscribed.add(task)
        elif task.seq:
            self._outbox.acknowledge(task.seq)
            self._retry_s = FIRST_RETRY_S

    def _refused(self, task: Task, sent_bytes: int, problem: str, code: int) -> None:
        self._setbacks.failed(task, sent_bytes, problem, code)
        if not task.subscription:
            self._sent.pop(task.topic, None)

    def _receive(self, message: Message) -> None:
        if message.topic == self._topics.status:
            # After a power cut, the broker may send the last run's will when this one is already up.
            if message.payload == self._will.payload and not self._closing.is_set():
                self._sent.pop(message.topic, None)
        elif not self._incoming.put(message):
            self.missed += 1


def _doing(task: Task) -> str:
    return f"a subscription to {task.topic}" if task.subscription else task.topic
