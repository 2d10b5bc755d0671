"""Builds packets and capture files by hand, from the layouts in the RFCs and on tcpdump.org."""

import struct
import zlib

SYN, ACK = 0x02, 0x10


def tcp(sequence, data=b"", *, flags=ACK, ack=0, ports=(4712, 50000)):
    return 6, struct.pack(
        ">HHIIBBHHH", *ports, sequence % 2**32, ack % 2**32, 0x50, flags, 65535, 0, 0
    ) + data


def udp(data, ports=(4713, 4713)):
    return 17, struct.pack(">4H", *ports, len(data) + 8, 0) + data


def ip(segment, *, version=4, hosts=(1, 2), fragment=None):
    """`fragment` is the first and the last byte of the segment to carry."""
    protocol, data = segment
    offset, more = (fragment[0], fragment[1] < len(data)) if fragment else (0, False)
    data = data[slice(*fragment)] if fragment else data
    if version == 4:
        addresses = b"".join(bytes([127, 0, 0, host]) for host in hosts)
        flags = more << 13 | offset // 8
        return struct.pack(">BBHHHBBH", 0x45, 0, len(data) + 20, 9, flags, 64, protocol, 0) + addresses + data
    if fragment:
        protocol, data = 44, struct.pack(">BxHI", protocol, offset | more, 9) + data
    addresses = b"".join(host.to_bytes(16) for host in hosts)
    return struct.pack(">IHBB", 6 << 28, len(data), protocol, 64) + addresses + data


def ethernet(kind, data):
    return b"\0\0\x5e\0\x53\x01\0\0\x5e\0\x53\x02" + bytes.fromhex(kind) + data


def typed(packet):
    return (b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd") + packet


def framed(packet):
    return ethernet("", typed(packet))


def tunnel(protocol, header, data):
    return framed(ip((protocol, bytes.fromhex(header) + data), hosts=(8, 9)))


def over_udp(port, header, data):
    return framed(ip(udp(bytes.fromhex(header) + data, (50001, port)), hosts=(8, 9)))


def ppp(packet):
    return (b"\0\x21" if packet[0] >> 4 == 4 else b"\0\x57") + packet


def sized(data, more=0, order="big"):
    return (len(data) + more).to_bytes(2, order)


def family(packet):
    return b"\x02" if packet[0] >> 4 == 4 else b"\x0a"


def wifi(packet):
    return b"\x88\x01" + bytes(24) + b"\xaa\xaa\x03\0\0\0" + typed(packet)


LINKS = {  # a link type, and its frame for an IP packet
    "ethernet": (1, framed),
    "vlan": (1, lambda p: ethernet("8100 0007", typed(p))),
    "three vlans": (1, lambda p: ethernet("9100 0002 88a8 0001 8100 0007", typed(p))),
    "hsr": (1, lambda p: ethernet("8100 0007 892f", sized(p, 6) + b"\0\x01" + typed(p))),
    "prp": (1, lambda p: framed(p) + b"\0\x01" + sized(p, 0xA006) + b"\x88\xfb"),
    "802.1cb": (1, lambda p: ethernet("f1c1 0000 0001", typed(p))),
    "802.1br": (1, lambda p: ethernet("893f 0000 0001 0000", typed(p))),
    "802.1ah": (1, lambda p: ethernet("88e7 00000001", framed(p))),
    "vn-tag": (1, lambda p: ethernet("8926 00000001", typed(p))),
    "snap": (1, lambda p: ethernet("", sized(p, 8) + b"\xaa\xaa\x03\0\0\0" + typed(p))),
    "macsec": (1, lambda p: ethernet("88e5 2000 00000001" + "00" * 8, typed(p) + bytes(16))),
    "pppoe": (1, lambda p: ethernet("8864 1100 0001", sized(p, 2) + ppp(p))),
    "mpls": (1, lambda p: ethernet("8847 00020040 00021140", p)),
    "pseudowire": (1, lambda p: ethernet("8847 00021140 00000001", framed(p))),
    "bare pseudowire": (1, lambda p: ethernet("8847 00021140", framed(p))),
    "ip in ip": (1, lambda p: tunnel(4 if p[0] >> 4 == 4 else 41, "", p)),
    "gre": (1, lambda p: tunnel(47, "0000", typed(p))),
    "bridged gre": (1, lambda p: tunnel(47, "b000 6558 00000000 00000007 00000001", framed(p))),
    "erspan 1": (1, lambda p: tunnel(47, "0000 88be", framed(p))),
    "erspan 2": (1, lambda p: tunnel(47, "1000 88be 00000001 10000001 00000000", framed(p))),
    "erspan 3": (1, lambda p: tunnel(47, "1000 22eb 00000001 20000001" + "00" * 8, framed(p))),
    "long erspan 3": (1, lambda p: tunnel(47, "0000 22eb 20000001 00000000 00000001" + "00" * 8, framed(p))),
    "etherip": (1, lambda p: tunnel(97, "3000", framed(p))),
    "mpls in ip": (1, lambda p: tunnel(137, "00021140", p)),
    "signed": (1, lambda p: tunnel(51, ("04" if p[0] >> 4 == 4 else "29") + "04 0000" + "01" * 20, p)),
    "vxlan": (1, lambda p: over_udp(4789, "08000000 00000100", framed(p))),
    "geneve": (1, lambda p: over_udp(6081, "0100 6558 00000100 00000000", framed(p))),
    "tzsp": (1, lambda p: over_udp(37008, "0100 0001 00 2804 00000001 01", framed(p))),
    "gtp": (
        1,
        lambda p: over_udp(2152, "34ff", sized(p, 8) + bytes.fromhex("00000001 00000085 01100100") + p),
    ),
    "linux cooked": (113, lambda p: b"\0\0\0\x01\0\x06" + bytes(8) + typed(p)),
    "linux cooked 2": (276, lambda p: typed(p)[:2] + bytes(6) + b"\0\x01\0\x06" + bytes(8) + p),
    "loopback": (0, lambda p: (2 if p[0] >> 4 == 4 else 24).to_bytes(4, "little") + p),
    "bare ip": (101, lambda p: p),
    "ppp": (9, lambda p: b"\xff\x03" + ppp(p)),
    "cisco hdlc": (104, lambda p: b"\x0f\0" + typed(p)),
    "wifi": (105, wifi),
    "radiotap": (127, lambda p: b"\0\0\x08\0" + bytes(4) + wifi(p)),
    "ppi": (192, lambda p: b"\0\0\x08\0\x01\0\0\0" + framed(p)),
    "nflog": (
        239,
        lambda p: family(p) + b"\0\0\0\x05\0\x0a\0\0\0\0\0" + sized(p, 4, "little") + b"\x09\0" + p,
    ),
    "netanalyzer": (240, lambda p: b"\0\x04\0\0" + framed(p) + bytes(4)),
    "pktap": (258, lambda p: struct.pack("<3I96x", 108, 1, 1) + framed(p)),
    "preamble": (
        274,
        lambda p: b"\x55" * 7 + b"\xd5" + framed(p) + zlib.crc32(framed(p)).to_bytes(4, "little"),
    ),
}


def pcap(packets, link="ethernet", order="<"):
    frames = [LINKS[link][1](packet) for packet in packets]
    header = struct.pack(f"{order}IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262144, LINKS[link][0])
    return header + b"".join(
        struct.pack(f"{order}4I", 0, n, len(f), len(f)) + f for n, f in enumerate(frames)
    )


def pcapng(packets, links=("ethernet",), order="<"):
    """The packets take turns on the interfaces."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + length + body + length

    blocks = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks += [block(1, struct.pack(f"{order}HHI", LINKS[link][0], 0, 0)) for link in links]
    for n, packet in enumerate(packets):
        frame = LINKS[links[n % len(links)]][1](packet)
        blocks.append(
            block(6, struct.pack(f"{order}5I", n % len(links), 0, n, len(frame), len(frame)) + frame)
        )
    return b"".join(blocks)
