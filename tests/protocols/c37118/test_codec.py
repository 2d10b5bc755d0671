"""Configurations, commands and data, to bytes and back. Hand-built frames are the independent side."""

import struct
from binascii import crc_hqx
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.c37118.config import Analog, Component, Config, Details, Digital, Format, Phasor, Station
from protocols.c37118.config_frames import Fragments, decode_config, encode_config
from protocols.c37118.crc import MANY_ROWS, crc_of_rows
from protocols.c37118.data import DataLayout, Values, time_quality_in_words
from protocols.c37118.frames import (
    Command,
    FrameError,
    Header,
    Kind,
    Request,
    encode_command,
    encode_header,
    wrap,
)
from protocols.c37118.stream import Decoder

words = st.integers(0, 0xFFFF)
floats32 = st.floats(-1e6, 1e6, width=32)


@st.composite
def configs(draw, kinds=(Kind.CFG1, Kind.CFG2, Kind.CFG3)):
    kind = draw(st.sampled_from(kinds))
    if kind == Kind.CFG3:
        names = st.text("AZaz09-_μÜ", max_size=40)
        components = st.none() | st.sampled_from(Component)
        scales = st.floats(0.125, 100, width=32)
        phasors = st.builds(Phasor, names, st.booleans(), scales, components, st.sampled_from([0, 0.5]))
        analogs = st.builds(Analog, names, st.just(0), floats32, floats32)
        details = st.builds(
            Details,
            st.binary(min_size=16, max_size=16),
            floats32,
            floats32,
            floats32,
            st.just(b"P"),
            words,
            words,
        )
    else:
        names = st.text("AZaz09-_", max_size=16)
        phasors = st.builds(Phasor, names, st.booleans(), st.integers(1, 0xFFFFFF).map(lambda n: n / 100_000))
        analogs = st.builds(Analog, names, st.integers(0, 255), st.integers(-(2**23), 2**23 - 1))
        details = st.just(Details())

    def several(items, most):
        return st.lists(items, max_size=most).map(tuple)

    digitals = st.builds(Digital, names.map(lambda name: (name,) * 16), words, words)
    stations = st.builds(
        Station, names, words, several(phasors, 4), st.integers(0, 15).map(Format), several(analogs, 2),
        several(digitals, 2), st.sampled_from([50, 60]), words, details,
    )  # fmt: skip
    time_base = draw(st.sampled_from([1_000_000, 16_777_215, 1 << 20]))
    return Config(draw(words), draw(several(stations, 4)), draw(st.integers(-900, 240)), time_base, kind)


@given(configs(), st.integers(20, 2000))
def test_a_configuration_survives_encoding_in_any_fragments(config, fragment_bytes):
    assert Decoder().feed(b"".join(encode_config(config, 5, fragment_bytes))) == [config]


@given(configs([Kind.CFG2, Kind.CFG3]), st.integers(1, 5), words)
def test_data_survives_encoding(config, rows, seed):
    rng, stations = np.random.default_rng(seed), config.stations
    scales = np.array([phasor.scale for station in stations for phasor in station.phasors])
    sent = Values(
        time_us=rng.integers(0, 2**32 * 10**6 - 1, rows),
        phasors=scales
        * rng.uniform(1e4, 3e4, (rows, len(scales)))
        * np.exp(6j * rng.random((rows, len(scales)))),
        stat=rng.integers(0, 2**16, (rows, len(stations)), np.uint16),
        frequency_hz=[station.nominal_hz for station in stations] + rng.integers(-999, 999, (rows, 1)) / 1000,
        rocof_hz_s=rng.integers(-999, 999, (rows, len(stations))) / 100,
        analogs=rng.integers(-999, 999, (rows, sum(len(station.analogs) for station in stations))) * 1.0,
        digitals=rng.integers(
            0, 2**16, (rows, sum(len(station.digitals) for station in stations)), np.uint16
        ),
        time_flags=rng.integers(0, 128, rows, np.uint8),
    )
    for values in (sent.phasors, sent.frequency_hz, sent.analogs):
        values[rng.random(values.shape) < 0.2] = np.nan
    frames = DataLayout(config).encode(sent)
    _, *blocks = Decoder(hold_on_change=False).feed(b"".join(encode_config(config)) + frames)
    assert b"".join(block.data for block in blocks) == frames
    block = blocks[0]
    got = block.layout.decode(frames)
    for field in ("time_us", "stat", "digitals", "time_flags", "analogs"):
        np.testing.assert_array_equal(getattr(got, field), getattr(sent, field))
    np.testing.assert_allclose(got.phasors, sent.phasors, rtol=1e-4)
    np.testing.assert_allclose(block.layout.phasors(block.layout.words(frames)), got.phasors, rtol=3e-7)
    np.testing.assert_allclose(got.frequency_hz, sent.frequency_hz, rtol=1e-6)
    np.testing.assert_allclose(got.rocof_hz_s, sent.rocof_hz_s, rtol=1e-6)


@given(words, words, st.text(max_size=50))
def test_commands_and_headers_survive_encoding(idcode, code, text):
    sent = [Command(idcode, code), Header(idcode, text)]
    assert Decoder().feed(encode_command(sent[0]) + encode_header(sent[1])) == sent


@pytest.mark.parametrize("shape", [(3, 50), (MANY_ROWS, 512), (MANY_ROWS, 1139), (MANY_ROWS, 9000)])
def test_the_crc_of_many_rows_is_that_of_each(shape):
    rows = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    assert crc_of_rows(rows).tolist() == [crc_hqx(row.tobytes(), 0xFFFF) for row in rows]


def frame(second_byte, body, soc=0, fracsec=0):
    start = struct.pack(">BBHHII", 0xAA, second_byte, len(body) + 16, 9, soc, fracsec) + body
    return start + struct.pack(">H", crc_hqx(start, 0xFFFF))


def station(format_bits, phunit=0, fnom=0, name=b"S", anunit=None):
    analog = anunit is not None
    body = name.ljust(16) + struct.pack(">5H", 1, format_bits, 1, analog, 0) + b"VA".ljust(16 + 16 * analog)
    return body + struct.pack(f">{1 + analog}I2H", phunit, *[anunit] * analog, fnom, 0)


def cfg2(*stations, time_base=1_000_000, rate=30, version=1):
    body = struct.pack(">IH", time_base, len(stations)) + b"".join(stations) + struct.pack(">h", rate)
    return frame(0x30 | version, body)


def read(config, fields, *values, version=1, **time):
    _, block = Decoder().feed(config + frame(version, struct.pack(">" + fields, *values), **time))
    return block.layout.decode(block.data)


def test_commands_have_the_standards_codes_and_framing():
    assert [request.name for request in sorted(Request)] == ["OFF", "ON", "HEADER", "CFG1", "CFG2", "CFG3"]
    assert encode_command(Command(9, Request.CFG2), soc=77) == frame(0x41, b"\0\5", soc=77)


@pytest.mark.parametrize("version", [1, 2])
def test_either_version_is_read(version):
    assert read(cfg2(station(2), version=version), "Hffhh", 0, 3, 4, 0, 0, version=version).phasors == 3 + 4j


@pytest.mark.parametrize(
    ("time_base", "fracsec", "us"),
    [(1_000_000, 0, 0), (16_777_215, 8_388_608, 500_000), (0xFF0F4240, 5, 5), (1_000_000, 0x6B000007, 7)],
)
def test_time_ignores_the_top_bytes(time_base, fracsec, us):
    values = read(cfg2(station(0), time_base=time_base), "H4h", *[0] * 5, soc=2**32 - 1, fracsec=fracsec)
    assert (values.time_us[0], values.time_flags[0]) == ((2**32 - 1) * 10**6 + us, fracsec >> 24)


def test_a_negative_rate_is_seconds_a_frame_and_fnom_bit_0_is_50_hz():
    config = decode_config([cfg2(station(0, fnom=0x8001), station(0, fnom=2), rate=-900)])
    assert (config.period_s, [it.nominal_hz for it in config.stations]) == (900, [50, 60])


@pytest.mark.parametrize(
    ("format_bits", "phunit", "fields", "parts", "expected"),
    [
        (0, 200_000, "hh", (-3, 4), -6 + 8j),
        (1, 200_000, "Hh", (60_000, -15_708), 120_000 * np.exp(-1.5708j)),
        (1, 100_000, "Hh", (0x8000, 0), 32_768),
        (2, 0, "ff", (-3, 4), -3 + 4j),
        (3, 777, "ff", (120, 0.5), 120 * np.exp(0.5j)),
        (0, 1, "HH", (0x8000, 0x8000), np.nan),
        (1, 1, "HH", (5, 0x8000), np.nan),
        (2, 0, "ff", (np.nan, np.nan), np.nan),
        (3, 0, "ff", (np.inf, 0), np.nan),
    ],
)
def test_phasors_in_each_format(format_bits, phunit, fields, parts, expected):
    np.testing.assert_allclose(
        read(cfg2(station(format_bits, phunit)), f"H{fields}hh", 0, *parts, 0, 0).phasors, expected
    )


def test_each_station_has_its_own_format_and_frequency():
    config = cfg2(station(0, 100_000, fnom=1), station(0xB))
    values = read(config, "H4hH4f", 0, 1, 2, -25, 150, 0x800, 7, 0, 59.5, 0.25)
    assert values.phasors.tolist() == [[1 + 2j, 7]]
    assert (values.frequency_hz.tolist(), values.rocof_hz_s.tolist()) == ([[49.975, 59.5]], [[1.5, 0.25]])


def test_units_and_odd_names():
    (it,) = decode_config([cfg2(station(0, 0x01000064, name=b"Z\xfcrich\0junk", anunit=0xC8FFFFFF))]).stations
    assert (it.name, it.phasors, it.analogs) == (
        "Zürich",
        (Phasor("VA", True, 0.001),),
        (Analog("", 200, -1),),
    )


def test_cfg3_gives_the_phase_the_scale_and_an_angle_to_subtract():
    body = (
        struct.pack(">HIH", 0, 1_000_000, 1)
        + b"\3B\xc3\xbc"
        + struct.pack(">H16s4H", 4, b"g" * 16, 1, 1, 0, 0)
    )
    body += b"\1x" + struct.pack(">HBBff", 0, 8 | 5, 0, 0.5, 0.25)
    config = frame(0x52, body + struct.pack(">3fc2i2Hh", 1, 2, 3, b"P", 4, 5, 1, 6, 50))
    details = Details(b"g" * 16, 1, 2, 3, b"P", 4, 5)
    expected = Station(
        "Bü", 4, (Phasor("x", True, 0.5, Component.B, 0.25),), Format.POLAR, (), (), 50, 6, details
    )
    assert decode_config([config]) == Config(9, (expected,), 50, kind=Kind.CFG3)
    np.testing.assert_allclose(read(config, "HH3h", 0, 200, 10_000, 0, 0).phasors, 100 * np.exp(0.75j))


@pytest.mark.parametrize(
    ("code", "scale", "window_us", "factor"),
    [(4, 60, 0, 60), (4, 0, 0, 1), (8 | 4, 0.1, 50_000, 0.1), (8 | 4, 0.1, 0, 1)],
    ids=["scaled", "never filled in", "a current", "a current as the first releases replayed it"],
)
def test_cfg3s_scale_applies_to_floats_too(code, scale, window_us, factor):
    body = struct.pack(">HIH2sH16x4H2s2xBxff", 0, 10**6, 1, b"\1S", 4, 3, 1, 0, 0, b"\1x", code, scale, 0.25)
    config = frame(0x52, body + struct.pack(">3fc2i2Hh", *[np.inf] * 3, b"M", window_us, 0, 0, 0, 50))
    found = read(config, "Hff2h", 0, 120, 1, 0, 0).phasors
    np.testing.assert_allclose(found, 120 * factor * np.exp(0.75j), rtol=1e-6)


@pytest.mark.parametrize("second_byte", [0x83, 0xB3, 0xF3, 0x33])
def test_a_frame_of_the_2024_edition_is_named_and_never_read_as_an_older_one(second_byte):
    decoder = Decoder()
    assert (decoder.feed(frame(second_byte, cfg2(station(0))[14:-2])), decoder.newer_frames) == ([], 1)
    assert "2024 edition" in decoder.last_error


def test_fragments_that_come_twice_make_one_configuration():
    config = Config(9, (Station("S", 1, (Phasor("VA"),)),), 30, kind=Kind.CFG3)
    assert Decoder().feed(b"".join(part * 2 for part in encode_config(config, fragment_bytes=25))) == [config]


@pytest.mark.parametrize(
    ("stat", "words"),
    [(0x2080, ""), (0x0100, "up to 100 µs"), (0x01C0, "or unknown"), (0x0020, "unlocked for over 10 s")],
)
def test_a_poor_time_quality_is_put_in_words(stat, words):
    assert time_quality_in_words(stat).endswith(words)
    assert bool(time_quality_in_words(stat)) == bool(words)


def test_a_missing_fragment_spoils_only_its_own_configuration():
    config = Config(9, (Station("S", 1, (Phasor("VA"),)),), 30, kind=Kind.CFG3)
    parts, fragments = encode_config(config, fragment_bytes=25), Fragments()
    assert [int.from_bytes(part[14:16]) for part in parts] == [1, 2, 3, 0xFFFF]
    fragments.add(parts[0])
    with pytest.raises(FrameError, match="missing"):
        fragments.add(parts[2])
    assert [fragments.add(part) for part in parts] == [None, None, None, parts]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (cfg2(station(0), time_base=0), "TIME_BASE"),
        (cfg2(station(0)[:-1]), "ends before"),
        (cfg2(station(0) + b"xx"), "2 bytes more"),
        (wrap(Kind.COMMAND, 1, b""), "no command"),
    ],
)
def test_nonsense_under_a_good_crc_is_counted_and_named(bad, cause):
    decoder = Decoder()
    assert (decoder.feed(bad), decoder.bad_frames) == ([], 1)
    assert cause in decoder.last_error


def test_what_cannot_fit_a_frame_is_refused():
    config = Config(1, (Station("S", 1, (Phasor("V"),) * 3),) * 1000, 30)
    with pytest.raises(FrameError, match="CFG2"):
        encode_config(config)
    with pytest.raises(FrameError, match="data frame"):
        DataLayout(replace(config, stations=config.stations * 2))


@pytest.mark.reference
def test_the_standards_own_example_is_read_and_written_again_byte_for_byte(reference):
    frames = [
        bytes.fromhex(line) for line in (reference / "data/captures/annex_d_frames.hex").read_text().split()
    ]
    command, config, block = Decoder().feed(b"".join(frames))
    values = block.layout.decode(block.data)
    assert command == Command(7734, Request.ON)
    np.testing.assert_allclose(
        abs(values.phasors[0]), [133987.376, 134003.289, 133995.36, 499.874], atol=1e-3
    )
    assert block.layout.encode(values) == frames[2]
    assert encode_config(config)[0][14:-2] == frames[1][14:-2]
