"""A subscriber that keeps a connection up, and the names that its users need."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Self

from edge_daemon.outputs.broker.backlog import Backlog
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.connection import CONNECT_TIMEOUT_S, Connection, new_client_id
from edge_daemon.outputs.broker.greeting import BrokerError
from edge_daemon.outputs.broker.wire import Ack, Message
from protocols.errors import InputError

__all__ = ["Ack", "BrokerError", "Connection", "Message", "Subscriber", "new_client_id"]

MAX_WAITING_BYTES = 32_000_000  # the retained topics of thousands of sites come all at once
RETRY_S = 1.0


class Subscriber:
    """Receives `topics` on a thread of its own, and connects again whenever the broker is lost.

    A bad URL or file raises InputError. Entering it connects and subscribes, or raises BrokerError; from
    then on nothing that is published is missed while `problem` is None.
    """

    def __init__(
        self,
        url: str,
        topics: Sequence[str],
        *,
        username: str | None = None,
        password_file: Path | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
        client_id: str | None = None,
    ) -> None:
        self._settings = BrokerSettings(
            url=url,
            username=username,
            password_file=password_file,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
            client_id=client_id,
        )
        if problems := self._settings.problems():
            raise InputError("\n".join(problems))
        self.problem: str | None = "not connected yet"
        self.dropped = 0  # messages that were too large, or found the queue full
        self._topics = topics
        self._client_id = client_id or new_client_id()
        self._messages = Backlog(MAX_WAITING_BYTES)
        self._outgoing: deque[tuple[Message, Future[None]]] = deque()  # one for each thread that waits
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self._thread = threading.Thread(target=self._run, args=(self._subscribe(),), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        if self._thread:
            self._thread.join(RETRY_S)

    def get(self, timeout_s: float | None = None) -> Message | None:
        """The next message, or None if none came in time."""
        return self._messages.get(timeout_s)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Sends one message, such as a command, and waits until the broker has it. Raises BrokerError."""
        message, fixed_id = Message(topic, payload, retain), self._settings.client_id
        if fixed_id and self._thread and self._thread.is_alive():  # a second connection would evict the first
            sent: Future[None] = Future()
            self._outgoing.append((message, sent))
            try:
                return sent.result(2 * CONNECT_TIMEOUT_S)
            except TimeoutError:
                sent.cancel()
                raise BrokerError(self.problem or f"it did not confirm publishing {topic}") from None
        connection = Connection.open(self._settings, fixed_id or new_client_id())
        try:
            self._send(connection, message)
        finally:
            connection.close(orderly=True)

    def _send(self, connection: Connection, message: Message) -> None:
        self._await(connection, connection.publish(message), f"publishing {message.topic}")

    def _send_outgoing(self, connection: Connection) -> None:
        while self._outgoing:
            message, sent = self._outgoing.popleft()
            if sent.set_running_or_notify_cancel():
                try:
                    self._send(connection, message)
                    sent.set_result(None)
                except BrokerError as error:
                    sent.set_exception(error)

    def _subscribe(self) -> Connection:
        connection = Connection.open(self._settings, self._client_id)
        try:
            for topic in self._topics:
                self._await(connection, connection.subscribe(topic), f"subscribing to {topic}")
        except BaseException:
            connection.close()
            raise
        self.problem = None
        return connection

    def _await(self, connection: Connection, mid: int, doing: str) -> None:
        deadline = time.monotonic() + CONNECT_TIMEOUT_S
        while time.monotonic() < deadline:
            for ack in self._receive(connection):
                if ack.mid == mid and ack.refusal:
                    raise BrokerError(f"it refused {doing} ({ack.refusal}); check its ACL")
                if ack.mid == mid:
                    return
        raise BrokerError(f"it did not confirm {doing}")

    def _receive(self, connection: Connection) -> list[Ack]:
        acks = []
        for item in connection.poll(0.2):
            if isinstance(item, Ack):
                acks.append(item)
            elif not self._messages.put(item):
                self.dropped += 1
        if skipped := connection.skipped():
            self.dropped += skipped
        return acks

    def _run(self, connection: Connection | None) -> None:
        while not self._closing.is_set():
            try:
                connection = connection or self._subscribe()
                self._send_outgoing(connection)
                self._receive(connection)
            except BrokerError as error:
                self.problem = str(error)
                if connection:
                    connection.close()
                connection = None
                self._closing.wait(RETRY_S)
        if connection:
            connection.close(orderly=True)
