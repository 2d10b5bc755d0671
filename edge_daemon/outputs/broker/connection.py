"""A connection to a broker, which keeps to the limits that the broker states."""

import contextlib
import secrets
import select
import socket
import ssl
import time
from functools import partial

from edge_daemon.outputs.broker import packets
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.greeting import BrokerError, Greeter, Rebuffed, Terms
from edge_daemon.outputs.broker.wire import Ack, Message, Wire, reason_name
from protocols.errors import InputError

CONNECT_TIMEOUT_S = 10.0
PROMPT_ANSWER_S = 0.25  # a broker that takes longer is asked which MQTT it speaks
_GLANCE_S = 0.02
_HINTS = {
    packets.BAD_CLIENT_ID: "; check client_id",
    packets.BAD_LOGIN: "; check username and password_file",
    packets.NOT_AUTHORIZED: "; check username and password_file, and client_id if it admits only some",
    packets.TAKEN_OVER: "; give each client a client_id of its own",
}
_PASSING = (packets.UNAVAILABLE, packets.BUSY, packets.OVER_QUOTA)
_NO_ANSWER = (
    "it did not answer in MQTT; check the port, mqtt:// against mqtts://, whether it wants a client "
    "certificate or a known client_id, and whether it is overloaded"
)


def new_client_id() -> str:
    """Random, as clients with one id evict each other; 23 letters and digits, which every broker takes."""
    return "linewatch" + secrets.token_hex(7)


class Connection:
    """One connection, driven by one thread through `poll`.

    It is never reopened. paho's own queue, which is unbounded and would send old messages out of turn,
    ends with it; and without paho's thread there is none that an exception could end unseen.
    """

    def __init__(self, client_id: str, version: int) -> None:
        """`version` is MQTT's protocol level: 5, or 4 for 3.1.1."""
        self.mqtt5 = version == 5
        self.terms = Terms(self.mqtt5, None)
        self.limits = packets.Limits()
        self._wire = Wire(client_id, mqtt5=self.mqtt5)
        self._wire.connect_timeout = CONNECT_TIMEOUT_S

    @classmethod
    def open(
        cls,
        settings: BrokerSettings,
        client_id: str,
        will: Message | None = None,
        *,
        spoke_mqtt5: bool = False,
    ) -> "Connection":
        """Speaks MQTT 5 if the broker does, and leaves as good a will as it takes. Raises BrokerError."""
        attempt = partial(cls._attempt, settings, client_id, will)
        return Greeter(attempt, has_will=will is not None, spoke_mqtt5=spoke_mqtt5).connect()

    def publish(self, message: Message) -> int:
        """At QoS 1, and retained if it asks, where the broker can. Returns the `mid` of its `Ack`."""
        if len(message.payload) > self.limits.room_bytes(message.topic):
            raise BrokerError(f"it takes no packet over {self.limits.packet_bytes:,} bytes")
        retained = message.retained and bool(self.limits.retain)
        return self._wire.send(message._replace(retained=retained), min(self.limits.qos, 1))

    def subscribe(self, topic: str, *, retain_as_published: bool = False) -> int:
        """Returns the `mid` that its `Ack` will carry.

        A message is marked `retained` if the broker had it in store; with `retain_as_published`, in
        MQTT 5, also if it arrives live and its sender asked for it to be stored.
        """
        if not self.limits.wildcards and {"+", "#"} & set(topic):
            raise BrokerError(f"it takes no wildcard, as in {topic}; name each site")
        mid = self._wire.ask_for(topic, retain_as_published=retain_as_published)
        if mid is None:
            raise self._lost()
        return mid

    def poll(self, timeout_s: float, wake: socket.socket | None = None) -> list[Message | Ack]:
        """Waits for the broker, or until `wake` is readable. Raises BrokerError once the link is lost."""
        wire, link = self._wire, self._wire.socket()
        if link is None:
            raise self._lost()
        decrypted = isinstance(link, ssl.SSLSocket) and link.pending()
        poller = select.poll()
        poller.register(link, select.POLLIN | (select.POLLOUT if wire.want_write() else 0))
        if wake:
            poller.register(wake, select.POLLIN)
        poller.poll(0 if decrypted else min(timeout_s, wire.keepalive / 10) * 1000)
        try:
            wire.loop_read()
            wire.loop_write()
            wire.loop_misc()
        except Exception as error:  # paho's decoder raises many kinds
            self.close()
            raise BrokerError(
                f"what it sends is not MQTT ({type(error).__name__}); check the port"
            ) from error
        arrived, wire.arrived = wire.arrived, []
        return arrived

    def skipped(self) -> int:
        """How many messages were too large to take, since the last call."""
        count, self._wire.oversized = self._wire.oversized, 0
        return count

    def close(self, *, orderly: bool = False) -> None:
        """Unless it is `orderly`, the broker sends the will."""
        link = self._wire.socket()
        if orderly:
            self._wire.disconnect()
        if link is not None:
            link.close()

    @classmethod
    def _attempt(
        cls, settings: BrokerSettings, client_id: str, will: Message | None, terms: Terms
    ) -> "Connection":
        connection = cls(client_id, 5 if terms.mqtt5 else 4)
        connection.terms = terms
        if will and terms.will:
            connection._wire.will_set(will.topic, will.payload, *terms.will)
        try:
            connection._dial(settings)
            connection._require_acceptance(connection._speaks_mqtt5(settings) if terms.mqtt5 else False)
        except BaseException:
            connection.close()
            raise
        return connection

    def _speaks_mqtt5(self, settings: BrokerSettings) -> bool | None:
        """None if it doesn't show. An older broker may misread a full greeting, so a bare one follows."""
        self._await_answer(PROMPT_ANSWER_S)
        answer = self._wire.connack
        if not answer or (not answer.mqtt5 and answer.code != packets.UNSUPPORTED_VERSION):
            with contextlib.closing(Connection(new_client_id(), 5)) as probe:
                with contextlib.suppress(BrokerError):
                    probe._dial(settings, bare=True)
                deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
                while probe._is_waiting and not self._is_mqtt5 and time.monotonic() < deadline_s:
                    probe._await_answer(_GLANCE_S)
                    self._await_answer(_GLANCE_S)
                if probe._is_waiting and not self._is_mqtt5:
                    raise BrokerError(_NO_ANSWER)
                probe.close(orderly=True)
            answer = self._wire.connack if self._is_mqtt5 else probe._wire.connack
        return None if not answer or (answer.code in _PASSING and not answer.mqtt5) else answer.mqtt5

    def _require_acceptance(self, speaks_mqtt5: bool | None) -> None:
        if self.mqtt5 and speaks_mqtt5 is False:
            raise Rebuffed("it lacks MQTT 5", in_words=True, mqtt5=False)
        self._await_answer(CONNECT_TIMEOUT_S)
        answer = self._wire.connack
        if self._is_waiting:
            raise BrokerError(_NO_ANSWER)
        if not answer or (not answer.code and answer.mqtt5 != self.mqtt5):
            raise Rebuffed(_NO_ANSWER, in_words=False, mqtt5=speaks_mqtt5)
        if answer.code:
            text = f"it refused the connection{_explained(answer.code)}"
            if answer.code in _PASSING:
                raise BrokerError(text)
            raise Rebuffed(text, in_words=True, mqtt5=speaks_mqtt5)
        self.limits = limits = answer.limits
        if will := self.terms.will:  # under 3.1.1, the will that it took is all that tells
            self.limits = limits._replace(qos=min(limits.qos, will.qos), retain=limits.retain and will.retain)

    @property
    def _is_waiting(self) -> bool:
        link = self._wire.socket()
        return self._wire.connack is None and link is not None and link.fileno() >= 0

    @property
    def _is_mqtt5(self) -> bool:
        return bool(self._wire.connack and self._wire.connack.mqtt5)

    def _await_answer(self, within_s: float) -> None:
        deadline_s = time.monotonic() + within_s
        with contextlib.suppress(BrokerError):
            while self._is_waiting and (left_s := deadline_s - time.monotonic()) > 0:
                self.poll(left_s)

    def _dial(self, settings: BrokerSettings, *, bare: bool = False) -> None:
        wire = self._wire
        try:
            host, port, _ = settings.address()
            if not bare:
                wire.username_pw_set(settings.username, settings.password())
            if context := settings.tls_context():
                wire.tls_set_context(context)
            wire.greet(host, port, bare=bare)
        except InputError as error:
            raise BrokerError(str(error)) from error
        except ssl.SSLCertVerificationError as error:
            raise BrokerError(
                f"its certificate is not trusted ({error.verify_message}); check ca_file, the host's name "
                "and this box's clock"
            ) from error
        except ssl.SSLError as error:
            raise BrokerError(f"TLS failed ({error.reason}); check the port and cert_file") from error
        except OSError as error:
            raise BrokerError(
                f"{error.strerror or error}; check the url, and that the broker runs"
            ) from error
        if isinstance(link := wire.socket(), socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _lost(self) -> BrokerError:
        farewell = self._wire.farewell
        return BrokerError(f"the connection was lost{_explained(farewell) if farewell else ''}")


def _explained(code: int) -> str:
    return f" ({reason_name(code)}){_HINTS.get(code, '')}"
