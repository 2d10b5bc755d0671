"""The one module that uses paho: its client, with a bound on what it reads and an answer to each message.

paho has no hook for either, so this overrides three of its private methods. The tests of the connection fail
if they change.
"""

from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge_daemon.outputs.broker import packets

KEEPALIVE_S = 15  # a broker sends the will after one and a half times this
MAX_PACKET_BYTES = 4_000_000  # an MQTT 5 broker sends us nothing larger, and another's is skipped
_HEAD_BYTES = 65_540  # holds any topic and its packet id; no packet but a message needs more
_MAX_UNSENT = 10_000  # acknowledgements of four bytes each, once the socket takes no more
_EARLY = 0.8  # paho pings only once its period has passed, so it is given this share of the true one


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False


class Ack(NamedTuple):
    """The broker's answer to a publication or a subscription."""

    mid: int
    refusal: str | None
    code: int = 0


def reason_name(code: int) -> str:
    return next(iter(ReasonCode(PacketTypes.CONNACK).names.get(code, ())), f"reason {code}")


class Wire(Client):
    def __init__(self, client_id: str, *, mqtt5: bool) -> None:
        version = MQTTProtocolVersion.MQTTv5 if mqtt5 else MQTTProtocolVersion.MQTTv311
        super().__init__(CallbackAPIVersion.VERSION2, client_id, protocol=version, reconnect_on_failure=False)
        self.mqtt5 = mqtt5
        self.arrived: list[Message | Ack] = []
        self.connack: packets.Connack | None = None
        self.farewell: int | None = None  # the reason in the broker's DISCONNECT
        self.oversized = 0  # messages that were skipped
        self._pings = self._pongs = 0
        self._unconfirmed: dict[int, int] = {}  # publications at QoS 0, by the ping that followed each
        self.on_message = self._take_message
        self.on_subscribe = lambda _c, _u, mid, reasons, _p: self._take_ack(mid, reasons[0].value)

    def greet(self, host: str, port: int, *, bare: bool) -> None:
        properties = None
        if self.mqtt5 and not bare:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.MaximumPacketSize = MAX_PACKET_BYTES
        self.connect(host, port, KEEPALIVE_S, properties=properties)

    def send(self, message: Message, qos: int) -> int:
        """QoS 0 has no answer. A broker reads in order, so its answer to a ping stands in for one."""
        mid = self.publish(message.topic, message.payload, qos, message.retained).mid
        if not qos:
            self._send_pingreq()
            self._unconfirmed[self._pings] = mid
        return mid

    def ask_for(self, topic: str, *, retain_as_published: bool) -> int | None:
        if not self.mqtt5:
            return self.subscribe(topic, 1)[1]
        options = SubscribeOptions(qos=1, retainAsPublished=retain_as_published)
        return self.subscribe(topic, options=options)[1]

    @property
    def _is_oversized(self) -> bool:
        return self._in_packet["remaining_length"] > MAX_PACKET_BYTES

    def _sock_recv(self, bufsize: int) -> bytes:
        packet = self._in_packet
        if packet["remaining_length"] > _HEAD_BYTES and packet["command"] >> 4 != packets.PUBLISH:
            raise ValueError("a packet is far too long for its kind")
        if len(self._out_packet) > _MAX_UNSENT:
            raise ValueError("it sends and never reads")
        if self._is_oversized:
            del packet["packet"][_HEAD_BYTES:]
        return super()._sock_recv(min(bufsize, _HEAD_BYTES))

    def _send_pingreq(self) -> MQTTErrorCode:
        self._pings += 1
        return super()._send_pingreq()

    def _packet_handle(self) -> MQTTErrorCode:
        first_byte, body = self._in_packet["command"], bytes(self._in_packet["packet"])
        match first_byte >> 4:
            case packets.CONNACK:
                self.connack = connack = packets.read_connack(body)
                if connack.code or connack.mqtt5 != self.mqtt5:
                    return MQTTErrorCode.MQTT_ERR_CONN_REFUSED
                period_s = min(connack.limits.keepalive_s or KEEPALIVE_S, KEEPALIVE_S)
                self._keepalive = _EARLY * period_s  # type: ignore[assignment]
                body = bytes(2 + self.mqtt5)
            case packets.PUBLISH:
                body = packets.bare_publish(first_byte, body, mqtt5=self.mqtt5, whole=not self._is_oversized)
            case packets.PUBACK:  # mosquitto gives reasons that paho doesn't expect here
                self._take_ack(int.from_bytes(body[:2]), int.from_bytes(body[2:3]))
                body = body[:2]
            case packets.PINGRESP:
                self._pongs += 1
                if mid := self._unconfirmed.pop(self._pongs, None):
                    self._take_ack(mid, 0)
            case packets.DISCONNECT:
                self.farewell = int.from_bytes(body[:1])
                return MQTTErrorCode.MQTT_ERR_CONN_LOST
        self._in_packet["packet"] = bytearray(body)
        if not self._is_oversized:
            self._in_packet["remaining_length"] = len(body)
        return super()._packet_handle()

    def _take_message(self, _client: Client, _user: Any, message: MQTTMessage) -> None:
        if self._is_oversized:
            self.oversized += 1
        else:
            self.arrived.append(Message(message.topic, bytes(message.payload), bool(message.retain)))

    def _take_ack(self, mid: int, code: int) -> None:
        self.arrived.append(Ack(mid, reason_name(code) if code >= packets.FIRST_FAILURE else None, code))
