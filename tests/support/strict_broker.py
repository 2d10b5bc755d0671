"""A broker that enforces or does what mosquitto can't be told to. It takes messages, and passes none on."""

import contextlib
import json
import select
import socket
import threading
from typing import NamedTuple

CONNECT, PUBLISH, SUBSCRIBE, PINGREQ, DISCONNECT = 1, 3, 8, 12, 14
HANG_UP, IGNORE = "hang up", "ignore"


class Request(NamedTuple):
    kind: int
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False

    @property
    def leaf(self):
        return self.topic.rpartition("/")[2]


def length(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + length(number >> 7)


def packet(first_byte, body):
    return bytes([first_byte]) + length(len(body)) + body


class StrictBroker:
    """`judge(request)` gives a reason code, HANG_UP or IGNORE, and None to accept.

    `greet(level)` may give the bytes to answer a CONNECT with, after which it hangs up; or IGNORE.
    `properties` go into its CONNACK. It answers only when the line is quiet, so that `most_owed` shows
    how much a client sends ahead.
    """

    def __init__(self, judge=lambda _: None, *, properties=b"", mqtt5=True, greet=lambda _: None):
        self.judge, self.greet, self._properties, self._mqtt5 = judge, greet, properties, mqtt5
        self.taken, self.levels, self.links = [], [], []
        self.most_owed = self.pings = 0
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"

    def payloads(self, leaf):
        return [json.loads(it.payload) for it in self.taken if (it.kind, it.leaf) == (PUBLISH, leaf)]

    def seqs(self):
        return [event["seq"] for event in self.payloads("events")]

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._server.accept()[:1], daemon=True).start()

    def _serve(self, link):
        with link, contextlib.suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            level = _read_packet(link)[1][6]
            answer = self.greet(level)
            while answer == IGNORE:
                _read_packet(link)
            if answer is not None or (level == 5 and not self._mqtt5):
                return link.sendall(b"\x20\2\0\1" if answer is None else answer)
            link.sendall(
                packet(0x20, b"\0\0" + (length(len(self._properties)) + self._properties) * (level == 5))
            )
            self.levels.append(level)
            self.links.append(link)
            self._converse(link, level == 5)

    def _converse(self, link, mqtt5):
        owed, ignored = [], 0
        while True:
            if owed and not select.select([link], [], [], 0.01)[0]:
                link.sendall(b"".join(owed))
                owed.clear()
            first_byte, body = _read_packet(link)
            kind, qos = first_byte >> 4, first_byte >> 1 & 3
            if kind == PINGREQ:
                self.pings += 1
                link.sendall(b"\xd0\0")
            if kind == SUBSCRIBE:
                mid, request = body[:2], Request(kind, body[4 + mqtt5 : -1].decode(), b"")
            elif kind == PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                mid, payload = body[end : end + 2 * qos], body[end + 2 * qos + mqtt5 :]
                request = Request(kind, body[2:end].decode(), payload, qos, bool(first_byte & 1))
            else:
                continue
            self.most_owed = max(self.most_owed, len(owed) + ignored + 1)
            verdict = self.judge(request)
            if verdict == HANG_UP:
                return
            if verdict is None:
                self.taken.append(request)
            if verdict == IGNORE:
                ignored += 1
            elif kind == SUBSCRIBE:
                owed.append(packet(0x90, mid + b"\0" * mqtt5 + bytes([verdict or 1])))
            elif qos:
                owed.append(packet(0x40, mid + bytes([verdict or 0]) * mqtt5))


def _read_packet(link):
    def exactly(count):
        data = link.recv(count, socket.MSG_WAITALL) if count else b""
        if len(data) < count:
            raise ConnectionError
        return data

    first_byte, size = exactly(1)[0], 0
    for shift in range(0, 28, 7):
        byte = exactly(1)[0]
        size |= (byte & 127) << shift
        if byte < 128:
            break
    return first_byte, exactly(size)
