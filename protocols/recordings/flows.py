"""Captured packets to the bytes that each sender sent: IP fragments joined, TCP put back in order."""

import heapq
import ipaddress
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dpkt

from protocols.c37118.url import url_host
from protocols.recordings import layers
from protocols.recordings.pcap import Packet

MAX_FLOWS = 4096  # followed at once; the one that has been idle longest makes room
MAX_WAITING_BYTES = 1_000_000  # behind one hole, before its segment is given up as never captured
MAX_WAITING_SEGMENTS = 1024  # likewise; several seconds of frames, and longer than retransmission takes
MAX_WAITING_BYTES_IN_ALL = 16_000_000
MAX_UNFINISHED_DATAGRAMS = 64

_SEGMENT_OVERHEAD_BYTES = 150  # what holding one costs in Python, so that tiny ones are bounded too
_MAX_DATAGRAM_BYTES = 65_535
_MAX_FRAGMENTS = 128  # of one datagram; the largest in Ethernet frames has 45
_MAX_WINDOW_BYTES = 2**24  # a segment further than this from the last belongs to a new connection
_MAX_LAYERS = 32  # a mirror of a tunnel, with tags in and out, has a dozen
_SEGMENTS = {dpkt.ip.IP_PROTO_UDP: dpkt.udp.UDP, dpkt.ip.IP_PROTO_TCP: dpkt.tcp.TCP}
# dpkt's own, but for leaving their payloads as bytes: it would not give back a tunnel's as they came.
_IP_VERSIONS = {
    version: type(kind.__name__, (kind,), {"_protosw": {}, "__hdr__": kind.__hdr__})
    for version, kind in ((4, dpkt.ip.IP), (6, dpkt.ip6.IP6))
}


class Flow(NamedTuple):
    protocol: str
    sender: bytes
    sender_port: int
    receiver: bytes
    receiver_port: int

    def __str__(self) -> str:
        sender, receiver = spell_host(self.sender), spell_host(self.receiver)
        return f"{self.protocol} {sender}:{self.sender_port}>{receiver}:{self.receiver_port}"


def spell_host(address: bytes) -> str:
    """As in a URL."""
    return url_host(str(ipaddress.ip_address(address)))


class Payload(NamedTuple):
    flow: Flow
    data: bytes
    after_break: bool  # it does not continue the flow's last payload


@dataclass
class _TcpStream:
    flow: Flow
    position: int  # the sequence number of the next byte to deliver, counted on past 2³²
    first: int  # that of the first
    after_break: bool = True
    waiting: list[tuple[int, bytes]] = field(default_factory=list)  # a heap
    waiting_bytes: int = 0

    def unwrap(self, sequence: int) -> int:
        return self.position + (sequence - self.position + 2**31) % 2**32 - 2**31

    def is_replaced_by(self, sequence: int, opens: bool) -> bool:
        """Whether this segment is of a new connection between the same ports."""
        if opens:
            return sequence != self.first
        return abs(self.unwrap(sequence) - self.position) > _MAX_WINDOW_BYTES


class Flows:
    """`add` each packet, then `finish`. `skipped` counts the packets that could not be read, by cause."""

    def __init__(self) -> None:
        self.skipped: Counter[str] = Counter()
        self.foreign: Counter[str] = Counter()  # packets with no TCP or UDP in sight, by what they have
        self._streams: dict[Flow, _TcpStream] = {}  # the idlest first
        self._waiting_bytes = 0
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def add(self, packet: Packet) -> Iterator[Payload]:
        if packet.clipped:
            self.skipped["clipped by the snapshot length (capture with tcpdump -s 0)"] += 1
        if packet.link_type not in layers.LINKS:
            self.skipped[f"of link type {packet.link_type}, which is not supported"] += 1
            return
        try:
            ip, segment = self._innermost(packet)
        except layers.ForeignError as error:
            self.foreign[str(error)] += 1
            return
        except Exception:  # dpkt lets errors of every kind out of a malformed packet
            self.skipped["malformed"] += 1
            return
        if isinstance(segment, dpkt.udp.UDP) and segment.data:
            yield Payload(Flow("udp", ip.src, segment.sport, ip.dst, segment.dport), segment.data, False)
        elif isinstance(segment, dpkt.tcp.TCP):
            yield from self._tcp(Flow("tcp", ip.src, segment.sport, ip.dst, segment.dport), segment)

    def finish(self) -> Iterator[Payload]:
        for flow in list(self._streams):
            yield from self._close(flow)

    def _innermost(self, packet: Packet) -> tuple[Any, Any]:
        """The IP packet within every tunnel, and its segment: None until all of its fragments are there."""
        layer, data = layers.LINKS[packet.link_type], packet.data
        for _ in range(_MAX_LAYERS):
            if layer is not layers.ip:
                layer, data = layer(data)
                continue
            ip = _IP_VERSIONS[data[0] >> 4](data)
            protocol, data = self._whole(ip)
            if not data:
                return ip, None
            if protocol == dpkt.ip.IP_PROTO_AH:  # signed, and not encrypted
                protocol, data = data[0], data[4 * data[1] + 8 :]
            if protocol in layers.IP_TUNNELS:
                layer = layers.IP_TUNNELS[protocol]
                continue
            if protocol not in _SEGMENTS:
                raise layers.ForeignError(f"IP protocol {protocol}")
            segment = _SEGMENTS[protocol](data)
            tunnel = isinstance(segment, dpkt.udp.UDP) and layers.tunnel_in_udp(segment.dport, segment.data)
            if not tunnel:
                return ip, segment
            layer, data = tunnel, segment.data
        raise layers.ForeignError(f"over {_MAX_LAYERS} layers")

    def _whole(self, ip: Any) -> tuple[int, bytes]:
        """Its protocol and payload; for a fragment, no bytes until all of its datagram is there."""
        if ip.v == 4:
            ident, offset, more, protocol = ip.id, ip.offset * 8, ip.mf, ip.p
        elif header := ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            ident, offset, more, protocol = header.id, header.frag_off * 8, header.m_flag, header.nxt
        else:
            return getattr(ip, "p", dpkt.ip.IP_PROTO_ESP), ip.data  # dpkt names none after encryption
        if not offset and not more:
            return protocol, ip.data
        key, data = (ip.src, ip.dst, ident), ip.data
        pieces = self._fragments.setdefault(key, {})
        if len(pieces) < _MAX_FRAGMENTS and offset + len(data) <= _MAX_DATAGRAM_BYTES:
            pieces[offset] = data, bool(more)
        if len(self._fragments) > MAX_UNFINISHED_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
        whole = b""
        while len(whole) in pieces and pieces[len(whole)][0]:
            data, more = pieces[len(whole)]
            whole += data
            if not more:
                self._fragments.pop(key, None)
                return protocol, whole
        return protocol, b""

    def _tcp(self, flow: Flow, segment: Any) -> Iterator[Payload]:
        # What the receiver has acknowledged will not be sent again: a hole before it is the capture's.
        back = self._streams.get(
            Flow("tcp", flow.receiver, flow.receiver_port, flow.sender, flow.sender_port)
        )
        if back and back.waiting and segment.flags & dpkt.tcp.TH_ACK:
            yield from self._deliver(back, give_up_to=back.unwrap(segment.ack))
        opens = bool(segment.flags & dpkt.tcp.TH_SYN)
        if not opens and (not segment.data or segment.flags & dpkt.tcp.TH_RST):
            return
        sequence = (segment.seq + opens) % 2**32
        known = self._streams.get(flow)
        if known and known.is_replaced_by(sequence, opens):
            yield from self._close(flow)
        stream = self._streams.pop(flow, _TcpStream(flow, sequence, sequence))
        self._streams[flow] = stream
        heapq.heappush(stream.waiting, (stream.unwrap(sequence), segment.data))
        self._count(stream, segment.data, +1)
        yield from self._deliver(stream)
        while stream.waiting and (
            len(stream.waiting) > MAX_WAITING_SEGMENTS
            or stream.waiting_bytes > MAX_WAITING_BYTES
            or self._waiting_bytes > MAX_WAITING_BYTES_IN_ALL
        ):
            yield from self._deliver(stream, give_up_to=stream.waiting[0][0])
        if len(self._streams) > MAX_FLOWS:
            yield from self._close(next(iter(self._streams)))

    def _deliver(self, stream: _TcpStream, give_up_to: float = float("-inf")) -> Iterator[Payload]:
        """The segments that are next in line, passing over holes that end by `give_up_to`."""
        while stream.waiting and stream.waiting[0][0] <= max(stream.position, give_up_to):
            start, data = heapq.heappop(stream.waiting)
            self._count(stream, data, -1)
            if start > stream.position:
                stream.position, stream.after_break = start, True
            if fresh := data[stream.position - start :]:
                yield Payload(stream.flow, fresh, stream.after_break)
                stream.position += len(fresh)
                stream.after_break = False

    def _close(self, flow: Flow) -> Iterator[Payload]:
        return self._deliver(self._streams.pop(flow), give_up_to=float("inf"))

    def _count(self, stream: _TcpStream, data: bytes, sign: int) -> None:
        size = sign * (len(data) + _SEGMENT_OVERHEAD_BYTES)
        stream.waiting_bytes += size
        self._waiting_bytes += size
