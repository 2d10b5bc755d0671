"""What may be wrapped round an IP packet in a capture: link headers, tags, labels and tunnels.

A layer takes its bytes, and gives the layer that is inside it with that one's bytes. A packet that is too
short raises whatever indexing it does.
"""

from collections.abc import Callable

Layer = Callable[[bytes], "Inside"]
Inside = tuple[Layer, bytes]

MAX_LENGTH_FIELD = 1500  # a larger number in its place is an EtherType


class ForeignError(Exception):
    """What is inside is not IP, or is wrapped in a way that is not known here."""


def ip(data: bytes) -> Inside:
    """The innermost layer, which the caller reads."""
    return ip, data


def _typed(kind: bytes, data: bytes) -> Inside:
    number = int.from_bytes(kind)
    if number <= MAX_LENGTH_FIELD:
        return _llc, data
    if number not in _ETHER_TYPES:
        raise ForeignError(f"EtherType {number:#06x}")
    return _ETHER_TYPES[number], data


def _header(size: int, type_at: int) -> Layer:
    """Of `size` bytes, among them an EtherType."""
    return lambda data: _typed(data[type_at : type_at + 2], data[size:])


def _before(size: int, layer: Layer) -> Layer:
    return lambda data: (layer, data[size:])


_ethernet = _header(14, 12)


def _llc(data: bytes) -> Inside:
    if not data.startswith(b"\xaa\xaa\x03\0\0"):  # SNAP
        raise ForeignError("LLC")
    return _typed(data[6:8], data[8:])


def _mpls(data: bytes) -> Inside:
    """No label says what follows: IP, or a pseudowire's Ethernet, mostly after a control word."""
    at = 4
    while not data[at - 2] & 1:
        at += 4
    rest = data[at:]
    length = {4: int.from_bytes(rest[2:4]), 6: 40 + int.from_bytes(rest[4:6])}.get(rest[0] >> 4)
    if length and length <= len(rest):
        return ip, rest
    has_word = rest[0] >> 4 == 0 and int.from_bytes(rest[16:18]) in _ETHER_TYPES
    return _ethernet, rest[4 * has_word :]


def _ppp(data: bytes) -> Inside:
    data = data.removeprefix(b"\xff\x03")
    size = 1 if data[0] & 1 else 2
    protocol = int.from_bytes(data[:size])
    if protocol not in _PPP_PROTOCOLS:
        raise ForeignError(f"PPP protocol {protocol:#06x}")
    return _PPP_PROTOCOLS[protocol], data[size:]


def _macsec(data: bytes) -> Inside:
    if data[0] & 0x0C:
        raise ForeignError("encrypted MACsec")
    return _header(2, 0), data[14 if data[0] & 0x20 else 6 :]


def _gre(data: bytes) -> Inside:
    """RFC 2890. A checksum, a key and a sequence number each add a word."""
    kind, rest = data[2:4], data[4 + 4 * (data[0] & 0xB0).bit_count() :]
    if kind == b"\x88\xbe":  # ERSPAN: type II has a sequence number and a header, and type I neither
        return _ethernet, rest[8 if data[0] & 0x10 else 0 :]
    if kind == b"\x22\xeb":  # type III may mirror bare IP, and may have a maker's own header
        return ip if rest[10] >> 2 & 0x1F == 2 else _ethernet, rest[20 if rest[11] & 1 else 12 :]
    return _typed(kind, rest)


def _geneve(data: bytes) -> Inside:
    return _typed(data[2:4], data[8 + 4 * (data[0] & 0x3F) :])


def _tzsp(data: bytes) -> Inside:
    """Tags follow its header: 0 pads, 1 ends them, and any other has a length."""
    at = 4
    while data[at] != 1:
        at += 2 + data[at + 1] if data[at] else 1
    return _ethernet, data[at + 1 :]


def _gtp(data: bytes) -> Inside:
    """Any of three flags adds a word, whose last byte may start a chain of extensions."""
    at = 12 if data[0] & 7 else 8
    while data[0] & 4 and data[at - 1] and data[at]:
        at += 4 * data[at]
    return ip, data[at:]


def _nflog(data: bytes) -> Inside:
    """Attributes in the capturing machine's byte order, the ninth kind of which is the packet."""
    at = 4
    while True:
        step = -1 if data[at + 2] else 1
        size, kind = (int.from_bytes(data[n : n + 2][::step]) for n in (at, at + 2))
        if kind == 9:
            return ip, data[at + 4 : at + size]
        at += max(4, size + -size % 4)


def _wifi(data: bytes) -> Inside:
    """Only a data frame in the clear. A fourth address, QoS and HT control each lengthen its header."""
    if data[0] & 0x4C != 0x08 or data[1] & 0x40:
        raise ForeignError("encrypted or empty 802.11")
    qos = data[0] >> 7
    return _llc, data[24 + 6 * (data[1] & 3 == 3) + qos * (2 + 4 * (data[1] >> 7)) :]


def _little(data: bytes) -> int:
    return int.from_bytes(data, "little")


def link_layer(link_type: int) -> Layer:
    if link_type not in LINKS:
        raise ForeignError(f"link type {link_type}")
    return LINKS[link_type]


def tunnel_in_udp(port: int, data: bytes) -> Layer | None:
    """By the port that it goes to and by how it starts, since a PMU may be set to any port."""
    starts, layer = _UDP_TUNNELS.get(port, ((), None))
    return layer if data and data[0] in starts else None


_ETHER_TYPES: dict[int, Layer] = {
    **dict.fromkeys((0x0800, 0x86DD), ip),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _header(4, 2)),  # VLANs
    **dict.fromkeys((0x892F, 0xF1C1, 0x8926), _header(6, 4)),  # HSR, 802.1CB, VN-Tag; PRP has only a trailer
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x6558: _ethernet,  # bridged through a tunnel
    0x8864: _before(6, _ppp),  # PPPoE
    0x88E5: _macsec,
    0x88E7: _before(4, _ethernet),  # 802.1ah
    0x893F: _header(8, 6),  # 802.1BR
}
_PPP_PROTOCOLS: dict[int, Layer] = {0x21: ip, 0x57: ip, 0x281: _mpls}
LINKS: dict[int, Layer] = {  # by tcpdump.org's LINKTYPE_ numbers
    1: _ethernet,
    **dict.fromkeys((0, 108), _before(4, ip)),  # BSD and Windows loopback
    **dict.fromkeys((12, 14, 101, 228, 229), ip),
    **dict.fromkeys((9, 50), _ppp),
    104: _header(4, 2),  # Cisco HDLC
    105: _wifi,
    113: _header(16, 14),  # Linux cooked, from `tcpdump -i any`
    127: lambda data: (_wifi, data[_little(data[2:4]) :]),  # radiotap
    192: lambda data: (link_layer(_little(data[4:8])), data[_little(data[2:4]) :]),  # PPI
    239: _nflog,
    240: _before(4, _ethernet),  # netANALYZER
    258: lambda data: (link_layer(_little(data[8:12])), data[_little(data[:4]) :]),  # macOS's PKTAP
    274: _before(8, _ethernet),  # with its preamble, from a tap
    276: _header(20, 0),  # Linux cooked, version 2
}
IP_TUNNELS: dict[int, Layer] = {4: ip, 41: ip, 47: _gre, 97: _before(2, _ethernet), 137: _mpls}  # by protocol
_UDP_TUNNELS: dict[int, tuple[range, Layer]] = {
    2152: (range(0x30, 0x38), _gtp),
    4789: (range(8, 9), _before(8, _ethernet)),  # VXLAN
    6081: (range(0x40), _geneve),
    37008: (range(1, 2), _tzsp),  # a MikroTik's mirror
}
