"""The parts of MQTT's packets that are not left to paho. Numbers in brackets are MQTT 5's sections.

paho refuses some that are lawful, such as a Maximum Packet Size of 2^28 or a property that holds U+FEFF, and
its time for a packet's properties grows with the square of their length.
"""

from typing import NamedTuple

CONNACK, PUBLISH, PUBACK, PINGRESP, DISCONNECT = 2, 3, 4, 13, 14  # a first byte's upper half
FIRST_FAILURE = 128  # reason codes below it are success [2.4]
UNSUPPORTED_VERSION, BAD_CLIENT_ID, BAD_LOGIN, NOT_AUTHORIZED, UNAVAILABLE, BUSY = range(132, 138)
TAKEN_OVER, BAD_TOPIC, TOO_LARGE, TOO_FAST, OVER_QUOTA = 142, 144, 149, 150, 151
_OLD_CODES = {1: UNSUPPORTED_VERSION, 2: BAD_CLIENT_ID, 3: UNAVAILABLE, 4: BAD_LOGIN, 5: NOT_AUTHORIZED}
# CONNACK's properties [3.2.2.3]. Those of no fixed width are strings, and a user property is two.
_WIDTHS = {0x11: 4, 0x13: 2, 0x21: 2, 0x22: 2, 0x24: 1, 0x25: 1, 0x27: 4, 0x28: 1, 0x29: 1, 0x2A: 1}
_USER_PROPERTY = 0x26
_LIMITS = {
    0x13: "keepalive_s",
    0x21: "in_flight",
    0x24: "qos",
    0x25: "retain",
    0x27: "packet_bytes",
    0x28: "wildcards",
}
_PUBLISH_BYTES = 10  # around a topic and a payload: type, two lengths, packet id and no properties


class Limits(NamedTuple):
    """What a broker can do. The defaults stand for what it doesn't state."""

    packet_bytes: int = 2**28
    in_flight: int = 65535  # Receive Maximum
    qos: int = 2
    retain: int = True
    wildcards: int = True
    keepalive_s: int = 0  # 0 leaves it to the client

    def room_bytes(self, topic: str) -> int:
        """For a payload."""
        return self.packet_bytes - len(topic.encode()) - _PUBLISH_BYTES


class Connack(NamedTuple):
    code: int  # MQTT 5's, whichever version answered
    mqtt5: bool
    limits: Limits = Limits()


def read_connack(body: bytes) -> Connack:
    """ValueError if it is malformed."""
    code = _number(body, 1, 1)
    if code in _OLD_CODES:
        return Connack(_OLD_CODES[code], mqtt5=False)
    if code or len(body) == 2:
        return Connack(code, mqtt5=code not in (0, UNSUPPORTED_VERSION))
    at, end = _properties(body, 2)
    stated = {}
    while at < end:
        kind, at = body[at], at + 1
        if kind in _LIMITS:
            stated[_LIMITS[kind]] = _number(body, at, _WIDTHS[kind])
        for _ in range(1 + (kind == _USER_PROPERTY)):
            at += _WIDTHS.get(kind) or 2 + _number(body, at, 2)
    limits = Limits(**stated)
    if at > end or not (limits.in_flight and limits.packet_bytes):
        raise ValueError("its properties are malformed")
    return Connack(code, True, limits)


def bare_publish(first_byte: int, body: bytes, *, mqtt5: bool, whole: bool) -> bytes:
    """A PUBLISH without properties; and without a payload, unless `body` is `whole`. Raises ValueError."""
    qos = first_byte >> 1 & 3
    head = 2 + _number(body, 0, 2) + 2 * qos
    if qos > 1 or head > len(body):
        raise ValueError("a message is malformed, or above the QoS that was asked for")
    payload = body[_properties(body, head)[1] if mqtt5 else head :] if whole else b""
    return body[:head] + b"\0" * mqtt5 + payload


def _number(body: bytes, at: int, width: int) -> int:
    if at + width > len(body):
        raise ValueError("a packet ends too soon")
    return int.from_bytes(body[at : at + width])


def _properties(body: bytes, at: int) -> tuple[int, int]:
    """Where they start and end, if their length is at `at` [1.5.5]."""
    length = 0
    for place in range(4):
        byte = _number(body, at + place, 1)
        length |= (byte & 127) << 7 * place
        if byte < 128:
            start = at + place + 1
            if start + length <= len(body):
                return start, start + length
            break
    raise ValueError("the length of a packet's properties is wrong")
