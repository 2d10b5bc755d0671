import random
import tracemalloc
from itertools import chain

import numpy as np
import pytest

from edge_daemon.detect.samples import Channel, Layout, Samples
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.inputs.recordings import open_recordings
from protocols.c37118.config import Format
from protocols.errors import InputError
from tests.support.captures import SYN, ip, pcap, pcapng, tcp, udp
from tests.support.recordings import csv_of, frames_of

START_US = 1_780_000_200_000_000
BUSES = ("sub", "7", "18")
LAYOUT = Layout(tuple(Channel(bus, phase) for bus in BUSES for phase in "ABC"), 1 / 120)


def story(rows):
    noise = np.random.default_rng(1).normal(size=(rows, 9))
    volts = (7200 + 10 * noise) * np.exp(-2j * np.pi / 3 * np.arange(9))
    time_us = START_US + np.round(np.arange(rows) * 1e6 / 120).astype(np.int64)
    return Samples(LAYOUT, time_us, volts, np.zeros((rows, 9), bool))


SAMPLES = story(1500)
WHOLE = frames_of(SAMPLES)
DEVICES = [frames_of(SAMPLES, [bus], idcode=n) for n, bus in enumerate(BUSES, 1)]
TWINS = [frames_of(SAMPLES, [bus]) for bus in BUSES]  # all have IDCODE 1


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Saves each file under its key, which may be BUS=NAME, and opens them all."""
    monkeypatch.chdir(tmp_path)

    def read(files, **options):
        for argument, content in files.items():
            content = b"".join(content) if isinstance(content, list) else content
            (tmp_path / argument.rpartition("=")[2]).write_bytes(
                content.encode() if isinstance(content, str) else content
            )
        return open_recordings(list(files), **options)

    return read


def assert_gives(blocks, expected=SAMPLES, rows=slice(None)):
    blocks = list(blocks)
    assert {block.layout for block in blocks} == {expected.layout}
    assert np.concatenate([block.time_us for block in blocks]).tolist() == expected.time_us[rows].tolist()
    np.testing.assert_allclose(np.concatenate([b.volts for b in blocks]), expected.volts[rows], rtol=1e-6)


def segments(frames, size=500, first=0, **options):
    data = b"".join(frames)
    return [tcp(first + at, data[at : at + size], **options) for at in range(0, len(data), size)]


def in_turns(streams):
    return list(chain.from_iterable(zip(*streams, strict=True)))


def troubled_tcp():
    rng, sent = random.Random(3), segments(WHOLE, first=2**32 - 9000)
    order = sorted(
        [*enumerate(sent), *rng.sample(list(enumerate(sent)), 40)], key=lambda p: p[0] + 5 * rng.random()
    )
    return pcap([ip(tcp(2**32 - 9001, flags=SYN)), *(ip(segment) for _, segment in order)])


RECTANGULAR = frames_of(SAMPLES[700:], form=Format(14))
NOISE = ip(tcp(0, b"GET / HTTP/1.1\r\n\xaa\x01\x00\x20" * 9, ports=(80, 999)))
RECORDINGS = {
    "raw, whatever its name": {"a.csv": WHOLE},
    "hexadecimal": {"a.txt": "\r\n".join(frame.hex(" ").upper() for frame in WHOLE)},
    "devices interleaved": {"a": in_turns(DEVICES)},
    "a file for each device": dict(zip("abc", TWINS, strict=True)),
    "devices of one name": {f"{bus}=f{bus}": frames_of(SAMPLES, [bus], name="uPMU") for bus in BUSES},
    "rectangular from midway": {"a": WHOLE[:701] + RECTANGULAR},
    "hourly files in any order": {"late": RECTANGULAR, "early": WHOLE[:701]},
    "tcp reordered and sent again": {"a": troubled_tcp()},
    "tcp joined inside a frame": {"a": pcap(map(ip, segments([WHOLE[1][30:], *WHOLE])))},
    "tcp that reconnects": {
        "a": pcap(map(ip, segments(WHOLE[:701]) + segments([WHOLE[0], *WHOLE[701:]], ports=(4712, 50001))))
    },
    "tcp to two clients": {
        "a": pcap(map(ip, in_turns([segments(WHOLE), segments(WHOLE, ports=(4712, 50001))])))
    },
    "configuration over tcp and data over udp": {
        "a": pcapng([NOISE, ip(tcp(0, WHOLE[0])), *(ip(udp(frame)) for frame in WHOLE[1:])], ("vlan",))
    },
    "one idcode from three hosts": {
        "a": pcap(in_turns([[ip(udp(f), hosts=(n, 9)) for f in frames] for n, frames in enumerate(TWINS, 1)]))
    },
    "one csv": {"a": csv_of(SAMPLES)},
    "a csv for each device": {f"{bus}=f{bus}": csv_of(SAMPLES, bus) for bus in BUSES},
    "csvs named after their buses": {f"{bus}.csv": csv_of(SAMPLES, bus) for bus in BUSES},
    "csv in milliseconds": {"a": csv_of(SAMPLES, spell_time=lambda us: str(us // 1000))},
    "every kind together": {
        "a": TWINS[0],
        "7=b": csv_of(SAMPLES, "7"),
        "c": pcap(map(ip, segments(TWINS[2]))),
    },
}


@pytest.mark.parametrize("kind", RECORDINGS)
def test_every_kind_of_recording_gives_the_same_samples_each_time(read, kind):
    recordings = read(RECORDINGS[kind])
    assert_gives(recordings)
    assert recordings.progress == 1
    assert_gives(recordings)


def test_files_that_end_a_frame_apart_end_together_and_one_that_ends_early_leaves_holes(read):
    recordings = read({"a": TWINS[0], "b": TWINS[1][:-2], "c": TWINS[2][:-1]})
    assert_gives(recordings, rows=slice(1498))
    assert recordings.notes()[0] == "samples left out, past the end of the shortest input: 2"
    volts = SAMPLES.volts.copy()
    volts[700:, 3:6] = np.nan
    early = read({"a": TWINS[0], "b": TWINS[1][:701], "c": TWINS[2][:-1]})
    assert_gives(early, Samples(LAYOUT, SAMPLES.time_us, volts, SAMPLES.unlocked), slice(1499))


@pytest.mark.parametrize("period_s", [1 / 30, 1, 60])
def test_slow_devices_that_are_interleaved_all_count_from_the_first_frame(read, period_s):
    time_us = START_US + np.round(np.arange(600) * period_s * 1e6).astype(np.int64)
    slow = Samples(Layout(LAYOUT.channels, period_s), time_us, SAMPLES.volts[:600], SAMPLES.unlocked[:600])
    assert_gives(
        read({"a": in_turns([frames_of(slow, [bus], idcode=n) for n, bus in enumerate(BUSES, 1)])}), slow
    )


def test_a_file_whose_name_holds_an_equals_sign_is_a_file(tmp_path):
    (tmp_path / "day=1").write_bytes(b"".join(WHOLE))
    assert_gives(open_recordings([str(tmp_path / "day=1")]))


def test_a_saved_configuration_serves_a_capture_that_lacks_one(read):
    recordings = read({"saved": WHOLE[:1], "late": pcap(map(ip, segments(WHOLE[1:])))})
    assert_gives(recordings)
    assert recordings.notes() == ["late: IDCODE 1 was read by a configuration from another file"]


def test_damage_loses_only_its_own_frames_and_is_counted(read):
    frames = [b"login: ", *WHOLE]
    frames[101] = frames[101][:20] + b"\xff\xff" + frames[101][22:]
    recordings = read({"a": frames})
    assert_gives(recordings, rows=np.arange(1500) != 99)
    assert recordings.notes() == [
        "a: frames with a bad CRC: 1",
        f"a: bytes in no sound frame: {len(WHOLE[1]) + 7}",
        "a (IDCODE 1): samples that lack it: 1",
    ]


def test_a_segment_that_the_capture_missed_loses_only_its_own_frames(read):
    sent, start, size = segments(WHOLE), len(WHOLE[0]), len(WHOLE[1])
    first_bytes = start + size * np.arange(1500)
    kept = (first_bytes + size <= 50_000) | (first_bytes >= 50_500)
    assert_gives(read({"a": pcap(map(ip, sent[:100] + sent[101:]))}), rows=kept)


def test_a_configuration_maps_each_device_by_its_address(read):
    streams = [
        [ip(udp(f), hosts=(n, 9)) for f in frames_of(SAMPLES, [b], name="x")] for n, b in enumerate(BUSES, 1)
    ]
    sources = [PmuSource(f"tcp://127.0.0.{n}:4713", bus=bus) for n, bus in enumerate(BUSES, 1)]
    assert_gives(read({"a": pcap(in_turns(streams))}, sources=sources[::-1]))


def test_a_configuration_renames_and_leaves_out_the_devices_of_a_csv(read):
    source = PmuSource("tcp://127.0.0.1", buses={"sub": "1", "7": ""})
    layout = Layout(tuple(Channel(bus, phase) for bus in ("1", "18") for phase in "ABC"), LAYOUT.period_s)
    volts = SAMPLES.volts[:, [0, 1, 2, 6, 7, 8]]
    assert_gives(
        read({"a": csv_of(SAMPLES)}, sources=[source]), Samples(layout, SAMPLES.time_us, volts, volts == 0)
    )


@pytest.mark.parametrize(
    "files",
    [
        {"a": [*WHOLE[:1001], WHOLE[1001][:1]]},
        {"a": [*WHOLE[:1001], WHOLE[1001][:-1]]},
        {"a": pcap(ip(udp(frame)) for frame in WHOLE[:1002])[:-5]},
        {"a": csv_of(SAMPLES[:1001])[:-100]},
        {"b": TWINS[0], "a": [*TWINS[1][:1001], TWINS[1][1001][:9]], "c": TWINS[2]},
    ],
    ids=["first byte", "last byte", "capture", "csv", "one of three"],
)
def test_everything_before_a_cut_is_given_and_then_the_cut_is_named(read, files):
    blocks = []
    with pytest.raises(InputError, match=r"^a\b.*truncated"):
        blocks.extend(read(files))
    assert_gives(blocks, rows=slice(1000))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a": b""}, "empty"),
        ({"a": random.Random(1).randbytes(5000)}, "no C37.118 frame"),
        ({"a": bytes(5_000_000)}, "no C37.118 frame at its start"),
        ({"a": b"\x1f\x8b\x08\0"}, "gzip"),
        ({"a": "Dear colleague,\nsee the attachment.\n"}, "no column is named as the time"),
        ({"a": pcap([NOISE])}, "no C37.118 frame"),
        ({"a": pcap([NOISE])[:20] + b"\x93" + pcap([NOISE])[21:]}, "link type 147"),
        ({"a": WHOLE[:1]}, "no data frame"),
        ({"a": WHOLE[1:]}, "no configuration that fits: 1,500"),
        ({"a": WHOLE[0].hex() + "\n" * 5000 + "the end"}, "hexadecimal"),
        ({"1=a": WHOLE}, "3 stations"),
        ({"1=a": csv_of(SAMPLES[:9])}, "3 devices"),
        ({"a": TWINS[0], "b": TWINS[0]}, "BUS=FILE"),
        ({"a": TWINS[0], "b": TWINS[0][:1] + TWINS[0][600:]}, "both cover"),
        ({"a": csv_of(SAMPLES[:9][::-1])}, "oldest first"),
        ({"a": csv_of(SAMPLES, spell_time=lambda us: str(us // 10**6))}, "fractions of a second"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        list(read(files))


@pytest.mark.parametrize(("step_us", "period_s"), [(16_667, 1 / 60), (400_000, 0.4), (900_000_000, 900)])
def test_the_rate_of_a_csv_is_found_despite_gaps(read, step_us, period_s):
    rows = "".join(f"{START_US + n * step_us},7200,30\n" for n in range(40) if n % 7 != 3)
    assert {block.layout.period_s for block in read({"a": "time,VA_mag,VA_ang\n" + rows})} == {period_s}


def test_longer_recordings_need_no_more_memory(read, monkeypatch):
    monkeypatch.setattr("protocols.recordings.frame_file.READ_BYTES", 20_000)
    monkeypatch.setattr("edge_daemon.inputs.recording.BATCH_BYTES", 20_000)
    list(read({"warm": pcap(map(ip, segments(WHOLE)))}))
    peaks = []
    for rows in (4000, 16000):
        samples = story(rows)
        captured = pcap(map(ip, segments(frames_of(samples, ["18"]), 5000)))
        recordings = read({"a": frames_of(samples, ["sub", "7"]), "b": captured})
        tracemalloc.start()
        assert sum(map(len, recordings)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.25 * peaks[0]


def test_files_whose_buses_differ_only_in_case_are_noted(tmp_path):
    (tmp_path / "pmu.csv").write_text("time,VA_mag,VA_ang\n0.0,1,9\n0.1,1,9\n")
    recordings = open_recordings([f"{bus}={tmp_path / 'pmu.csv'}" for bus in ("Farm", "farm")])
    list(recordings)
    assert "different buses: 'Farm' and 'farm'" in recordings.notes()[0]
