import io
import itertools
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.c37118.frames import Header, encode_header
from protocols.errors import InputError
from protocols.recordings import flows
from protocols.recordings.frame_file import FrameFile
from protocols.recordings.pcap import Packet, read_packets
from tests.support.captures import LINKS, SYN, ethernet, framed, ip, pcap, pcapng, tcp, udp

TEXT = bytes(range(200))


def payloads(capture, *, finish=True):
    follower = flows.Flows()
    found = [p for packet in read_packets(io.BytesIO(capture), "x.pcap") for p in follower.add(packet)]
    return found + list(follower.finish() if finish else ())


def pieces(capture, **options):
    return [(p.data, p.after_break) for p in payloads(capture, **options)]


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("version", "hosts"), [(4, ("127.0.0.1", "127.0.0.2")), (6, ("[::1]", "[::2]"))])
def test_tcp_and_udp_are_found_on_every_link(link, version, hosts):
    packets = [ip(tcp(5, b"one"), version=version) + b"padding", ip(udp(b"two"), version=version)]
    assert [(str(p.flow), p.data) for p in payloads(pcap(packets, link))] == [
        ("tcp {}:4712>{}:50000".format(*hosts), b"one"),
        ("udp {}:4713>{}:4713".format(*hosts), b"two"),
    ]


@pytest.mark.needs("tshark")
@pytest.mark.parametrize("version", [4, 6])
def test_every_link_gives_the_frames_that_tshark_finds(tmp_path, version):
    path = tmp_path / "x.pcapng"
    packets = [ip(udp(encode_header(Header(n, link))), version=version) for n, link in enumerate(LINKS)]
    path.write_bytes(pcapng(packets, tuple(LINKS)))
    command = ["tshark", "-n", "-r", path, "-T", "fields", "-e", "synphasor.idcode_stream_source"]
    theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    ours = [str(run.idcode) for _, run in FrameFile(path).runs()]
    assert dict(zip(LINKS, ours, strict=True)) == dict(zip(LINKS, theirs, strict=True))


def test_a_mirror_that_had_to_fragment_its_packets_is_read():
    gre = 47, bytes.fromhex("1000 88be 00000001 10000001 00000000") + framed(ip(udp(TEXT)))
    packets = [ip(gre, hosts=(8, 9), fragment=span) for span in ((96, 999), (0, 96))]
    assert [(p.flow.sender[-1], p.data) for p in payloads(pcap(packets))] == [(1, TEXT)]


@pytest.mark.parametrize("port", [2152, 4789, 6081, 37008])
def test_a_pmu_may_use_a_tunnels_port(port):
    frame = encode_header(Header(1, "a PMU"))
    assert [p.data for p in payloads(pcap([ip(udp(frame, (port, port)))]))] == [frame]


def test_a_capture_with_no_frame_says_what_it_has(tmp_path):
    (tmp_path / "x").write_bytes(pcap([ip((50, bytes(40)))] * 2))
    with pytest.raises(InputError, match=r"no C37\.118 frame in it \(packets of IP protocol 50: 2"):
        list(FrameFile(tmp_path / "x").items())


def test_tags_without_end_are_given_up():
    follower = flows.Flows()
    assert not list(follower.add(Packet(1, ethernet("8100 0001" * 10_000, b""), False)))
    assert list(follower.foreign) == ["over 32 layers"]


@pytest.mark.parametrize("order", "<>")
def test_both_byte_orders_and_interfaces_of_different_kinds_are_read(order):
    packets = [ip(udp(bytes([n]))) for n in range(7)]
    two_sections = pcapng(packets[:1], order=order) + pcapng(packets[1:], ("loopback", "vlan"), order)
    for capture in (pcap(packets, order=order), two_sections):
        assert b"".join(p.data for p in payloads(capture)) == bytes(range(7))


@pytest.mark.needs("editcap")
@pytest.mark.parametrize("kind", ["pcapng", "nsecpcap"])
def test_what_wireshark_writes_is_read(tmp_path, kind):
    (tmp_path / "in").write_bytes(pcap([ip(udp(b"one")), ip(udp(b"three"))]))
    subprocess.run(["editcap", "-F", kind, "-a", "1:remark", "in", "out"], cwd=tmp_path, check=True)
    assert [p.data for p in payloads((tmp_path / "out").read_bytes())] == [b"one", b"three"]


@given(st.data(), st.sampled_from([0, 2**31 - 50, 2**32 - 50]))
def test_any_order_with_retransmissions_and_overlaps_gives_the_stream(data, first):
    cuts = sorted({0, len(TEXT), *data.draw(st.lists(st.integers(0, len(TEXT))))})
    again = data.draw(st.lists(st.tuples(st.integers(0, 199), st.integers(0, 200))))
    spans = data.draw(st.permutations([*itertools.pairwise(cuts), *again]))
    packets = [ip(tcp(first - 1, flags=SYN)), *(ip(tcp(first + a, TEXT[a:b])) for a, b in spans)]
    found = payloads(pcap(packets), finish=False)
    assert b"".join(p.data for p in found) == TEXT
    assert not any(p.after_break for p in found[1:])


def test_a_segment_that_the_capture_missed_is_a_break_once_acknowledged_or_at_the_end():
    sent = [ip(tcp(0, b"aa")), ip(tcp(4, b"cc"))]
    reply = ip(tcp(0, ack=6, ports=(50000, 4712)), hosts=(2, 1))
    assert pieces(pcap(sent), finish=False) == [(b"aa", True)]
    assert pieces(pcap(sent)) == pieces(pcap([*sent, reply]), finish=False) == [(b"aa", True), (b"cc", True)]


def test_what_waits_behind_a_hole_is_bounded():
    count = flows.MAX_WAITING_BYTES // 10_000 + 2
    packets = [ip(tcp(0, b"a")), *(ip(tcp(10_000 * n, bytes(10_000))) for n in range(1, count))]
    assert len(payloads(pcap(packets), finish=False)) == count


@pytest.mark.parametrize("opening", [[ip(tcp(99, flags=SYN))], []])
def test_a_new_connection_between_the_same_ports_starts_afresh(opening):
    assert pieces(pcap([ip(tcp(2**30, b"old")), *opening, ip(tcp(100, b"new"))])) == [
        (b"old", True),
        (b"new", True),
    ]


@pytest.mark.parametrize("version", [4, 6])
@given(st.permutations([(0, 64), (64, 128), (128, 208)]))
def test_a_fragmented_datagram_is_joined(version, spans):
    packets = [ip(udp(TEXT), version=version, fragment=span) for span in spans]
    assert [p.data for p in payloads(pcap(packets))] == [TEXT]
    assert payloads(pcap(packets[1:])) == []


@pytest.mark.parametrize("build", [pcap, pcapng])
def test_a_cut_anywhere_in_the_last_packet_is_reported_after_the_whole_ones(build):
    packets = [ip(udp(b"one")), ip(udp(b"two"))]
    capture = build(packets)
    for end in range(len(build(packets[:1])) + 1, len(capture)):
        found = read_packets(io.BytesIO(capture[:end]), "x.pcap")
        assert next(found).data.endswith(b"one")
        with pytest.raises(InputError, match=r"x\.pcap: the capture is truncated"):
            next(found)


def test_an_absurd_length_is_damage():
    with pytest.raises(InputError, match="damaged"):
        payloads(pcap([]) + b"\xff" * 16)
