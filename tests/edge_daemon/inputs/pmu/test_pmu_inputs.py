"""The live PMU client against the replay server, over real sockets and ptys."""

import socket
import threading
from contextlib import closing
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from edge_daemon.align import align
from edge_daemon.detect.samples import CurrentChannel
from edge_daemon.inputs.pmu import device
from edge_daemon.inputs.pmu.inputs import PmuInputs
from edge_daemon.inputs.pmu.mapping import Mapper
from edge_daemon.inputs.pmu.source import PmuSource
from protocols.c37118.config import Format
from protocols.c37118.frames import Kind, Request, kind_of
from protocols.c37118.stream import Block, Decoder
from replay.pmu_device import PmuDevice
from replay.pmu_server import PmuServer, Quirks
from tests.support.pmus import (
    SPONTANEOUS,
    TRANSPORTS,
    assert_same,
    gather,
    joined,
    make_samples,
    open_inputs,
    poll_until,
)

NO_CONFIG = (Request.CFG2, Request.CFG3)


@pytest.fixture
def impatient(monkeypatch):
    """For tests that wait for a time-out."""
    for name, seconds in {"CFG3_WAIT_S": 0.2, "CFG2_WAIT_S": 0.4, "SILENCE_S": 1.0}.items():
        monkeypatch.setattr(device, name, seconds)


def through(sent, url="tcp://127.0.0.1:0", *, speed=inf, last_us=None, on_frames=None, **options):
    with (
        PmuServer([sent], url, speed=speed, hold=True, **options) as server,
        open_inputs(server.tables, on_frames, wait_s=5) as inputs,
    ):
        poll_until(inputs, lambda _: len(inputs.config_frames()) == len(server.urls))
        server.go()
        return gather(inputs, last_us or sent.time_us[-1]), inputs.health()


def problem_of(inputs, index=0):
    poll_until(inputs, lambda _: inputs.health()[index].problem)
    return inputs.health()[index].problem


@pytest.mark.parametrize("separate", [False, True], ids=["concentrator", "devices"])
@pytest.mark.parametrize("url", TRANSPORTS.values(), ids=TRANSPORTS)
def test_every_transport_delivers_the_samples(url, separate):
    sent = make_samples(60)
    sent.volts[10, 3:6], sent.volts[11, 0], sent.unlocked[20:25, 6:] = np.nan, np.nan, True
    got, health = through(sent, url, speed=5, separate=separate)
    assert_same(got, sent)
    assert [(it.problem, it.frames, it.gaps, it.clock_quality) for it in health] == [(None, 60, 0, 0)] * len(
        health
    )
    assert [bus for it in health for bus in it.buses] == ["1", "2", "3"]


@pytest.mark.parametrize("speed", [100, inf])
def test_a_fast_replay_of_separate_devices_gives_exactly_what_their_recordings_do(speed):
    sent, recorded = make_samples(4000, [str(bus) for bus in range(12)], rate=120), {}
    with (
        PmuServer([sent], separate=True, speed=speed) as server,
        open_inputs(
            server.tables, lambda name, frames: recorded.setdefault(name, []).append(frames)
        ) as inputs,
    ):
        live = gather(inputs, sent.time_us[-1])
        names = [it.name for it in inputs.health()]

    def recording(name):
        blocks = [it for it in Decoder().feed(b"".join(recorded[name])) if isinstance(it, Block)]
        return [(name, Mapper(name, block.layout).samples(block.data)) for block in blocks]

    assert_same(live, sent)
    assert_same(live, joined(list(align([recording(name) for name in names]))), rtol=0)


def test_a_device_that_is_behind_in_a_replay_holds_the_others_back_and_loses_nothing():
    sent = make_samples(6000, ["1", "2"])
    ahead, behind = (make_samples(6000, [bus]) for bus in "12")
    ahead.volts[:], behind.volts[:] = sent.volts[:, :3], sent.volts[:, 3:]
    with (
        PmuServer([ahead], speed=inf) as first,
        PmuServer([behind], speed=50) as second,
        open_inputs(first.tables + second.tables) as inputs,
    ):
        assert_same(gather(inputs, sent.time_us[-1]), sent)


@pytest.mark.parametrize(
    "quirks",
    [
        Quirks(write_bytes=7),
        Quirks(fragment_bytes=50),
        Quirks(ignores=(Request.CFG3, Request.HEADER), drops_joined_commands=True),
        Quirks(hangs_up_on=(Request.CFG3,)),
        Quirks(config_idcode=7),
        Quirks(time_base=16_777_215),
        Quirks(trigger=True),
        Quirks(cluttered=True, ignores=(Request.CFG3,)),
        Quirks(names=("L1MagAng", "L2MagAng", "L3MagAng"), ignores=(Request.CFG3,)),
        Quirks(clock_errors=((0, inf, -1e-6),)),
        Quirks(repeats_every=3),
        Quirks(garbage_every=5),
        Quirks(format=Format.FLOAT_PHASORS, flips_notation_s=3, edition=2005),
        Quirks(format=Format.FLOAT_PHASORS, flips_notation_s=3, edition=2011),
        Quirks(flips_notation_s=3, ignores=(Request.CFG3,)),
    ],
    ids=lambda quirks: ",".join(key for key, value in vars(quirks).items() if value != vars(Quirks())[key]),
)
def test_a_quirk_changes_nothing(quirks):
    sent = make_samples(200, rate=30)
    # A change of format is answered by asking again, which takes time that only real time allows for.
    speed = 2 if quirks.flips_notation_s < inf else inf
    assert_same(through(sent, quirks=quirks, speed=speed)[0], sent)


@pytest.mark.parametrize("format_bits", [Format(0), Format.POLAR])
def test_integers_are_scaled(format_bits):
    sent = make_samples(30)
    assert_same(through(sent, quirks=Quirks(format=format_bits))[0], sent, rtol=1e-4)


def test_long_names_come_through_cfg3():
    sent = make_samples(10, ["Übergabestation Nord, Feld 1", "Übergabestation Nord, Feld 2"])
    assert_same(through(sent)[0], sent)


def test_a_site_too_large_for_one_frame_takes_several_concentrators():
    sent = make_samples(4, [f"bus {number}" for number in range(2000)])
    got, health = through(sent)
    assert_same(got, sent)
    assert len(health) == 2


def test_mapped_currents_arrive():
    plain = make_samples(20)
    layout = replace(plain.layout, currents=(CurrentChannel("2", "A", "3"), CurrentChannel("3", "B", "2")))
    sent = replace(plain, layout=layout, amps=plain.volts[:, :2] / 100)
    got, _ = through(sent, separate=True)
    assert_same(got, sent)
    np.testing.assert_allclose(got.amps, sent.amps, rtol=1e-6)


@pytest.mark.parametrize("url", ["tcp://127.0.0.1:0", SPONTANEOUS])
def test_a_corrupted_frame_is_a_hole_and_is_counted(url):
    sent = make_samples(55)
    got, health = through(sent, url, speed=5, separate=True, quirks={"2": Quirks(corrupts_every=10)})
    sent.volts[9::10, 3:6] = np.nan
    assert_same(got, sent)
    assert [(it.crc_errors, it.dropped_bytes, it.gaps) for it in health] == [
        (0, 0, 0),
        (5, 250, 5),
        (0, 0, 0),
    ]


def test_devices_of_different_rates_and_time_bases_meet_at_the_slower():
    sent = make_samples(241, rate=120)
    got, _ = through(sent, separate=True, quirks={"2": Quirks(every=4, time_base=16_777_215)})
    assert_same(got, replace(sent[::4], layout=replace(sent.layout, period_s=1 / 30)))


def test_a_leap_second_costs_a_second_and_no_false_sample():
    sent = make_samples(300)
    got, _ = through(sent, separate=True, quirks=Quirks(leap_second_s=2), last_us=sent.time_us[-61])
    np.testing.assert_array_equal(got.time_us, sent.time_us[:240])
    np.testing.assert_allclose(got.volts, np.vstack([sent.volts[:120], sent.volts[180:]]), rtol=1e-6)


def test_a_bad_clock_is_reported_and_moves_no_other(impatient):
    sent = make_samples(3600)
    quirks = {"1": Quirks(clock_errors=((0.5, inf, -1_780_000_000),))}
    with PmuServer([sent], separate=True, quirks=quirks) as server, open_inputs(server.tables) as inputs:
        got = joined(poll_until(inputs, lambda _: "clock is behind" in str(inputs.health()[0].problem)))
    assert len(got) > 60
    np.testing.assert_array_equal(got.time_us, sent.time_us[: len(got)])
    assert np.isnan(got.volts[30:, :3]).all()
    assert np.isfinite(got.volts[:, 3:]).mean() > 0.9


@pytest.mark.parametrize(
    "quirks", [Quirks(hangs_up_s=0.3), Quirks(silent_s=(0.3, 2))], ids=["closed", "silent"]
)
def test_a_lost_link_is_made_again(quirks, impatient):
    with PmuServer([make_samples(3600)], quirks=quirks) as server, open_inputs(server.tables) as inputs:
        poll_until(inputs, lambda _: inputs.health()[0].reconnects)
        poll_until(inputs, lambda blocks: blocks and not inputs.health()[0].problem)
        assert inputs.health()[0].gaps > 0


def test_a_device_that_was_down_at_the_start_joins_later(impatient):
    placeholder, sent = socket.socket(), make_samples(30, ["a name that only CFG-3 holds"])
    placeholder.bind(("127.0.0.1", 0))
    url = f"tcp://127.0.0.1:{placeholder.getsockname()[1]}"
    with open_inputs([{"url": url, "idcode": 900}]) as inputs:
        with placeholder:
            assert "refused" in problem_of(inputs)
        with PmuServer([sent], url, speed=inf):
            assert_same(gather(inputs, sent.time_us[-1]), sent)


def test_retries_slow_down_to_a_limit(monkeypatch):
    attempts_s = []

    class Refused:
        def __init__(self, endpoint):
            attempts_s.append(now_s)
            self.outcome = device.LinkError("refused")

    monkeypatch.setattr(device, "Attempt", Refused)
    lone = device.Device(PmuSource("serial:///nonexistent"), None, None)
    for now_s in np.arange(0, 120, 0.05):
        lone.tend(now_s)
    gaps_s = np.diff(attempts_s)
    assert gaps_s[0] < 0.5
    assert (np.diff(gaps_s[:6]) > 0).all()
    assert 11 < gaps_s[-1] <= gaps_s.max() < 15.2


def test_a_wrong_idcode_is_named(impatient):
    with PmuServer([make_samples(5)]) as server, open_inputs(server.tables, idcode=5) as inputs:
        assert "IDCODE 5 is wrong" in problem_of(inputs)


@pytest.mark.parametrize("url", ["udp://127.0.0.1:0", SPONTANEOUS])
def test_a_saved_configuration_serves_a_device_that_sends_none(url, tmp_path, impatient):
    sent, quirks = make_samples(3600), Quirks(ignores=NO_CONFIG, config_every_s=inf)
    saved = tmp_path / "device.cfg"
    saved.write_bytes(PmuDevice(sent, ["1", "2", "3"], 900, 60, quirks).answer(Request.CFG2, 0)[0])
    with PmuServer([sent], url, quirks=quirks) as server:
        with open_inputs(server.tables) as inputs:
            assert "sends no configuration" in problem_of(inputs)
        with closing(PmuInputs([PmuSource(server.urls[0], 900, config_file=saved)])) as inputs:
            got = joined(poll_until(inputs, lambda blocks: blocks))
            assert kind_of(*inputs.config_frames().values()) == Kind.CFG2
    first = np.searchsorted(sent.time_us, got.time_us[0])
    assert_same(got, sent[first : first + len(got)])


@pytest.mark.parametrize(
    ("sender", "idcode", "stranger"), [("127.0.0.2", 900, "127.0.0.1"), ("127.0.0.1", 5, "IDCODE 900")]
)
def test_udp_takes_nothing_from_a_sender_that_is_not_configured(sender, idcode, stranger, impatient):
    with PmuServer([make_samples(3600)], SPONTANEOUS) as server:
        url = server.urls[0].replace("//127.0.0.1", f"//{sender}")
        with open_inputs([{"url": url, "idcode": idcode}]) as inputs:
            poll_until(inputs, lambda _: stranger in str(inputs.health()[0].problem))
            assert (inputs.health()[0].frames, inputs.config_frames()) == (0, {})


def test_one_device_is_picked_from_several_on_a_port_though_its_configuration_has_another_idcode():
    sent = make_samples(3600)
    with (
        PmuServer([sent], SPONTANEOUS, separate=True, quirks={"2": Quirks(config_idcode=7)}) as server,
        open_inputs(server.tables[1:2]) as inputs,
    ):
        got = joined(poll_until(inputs, lambda blocks: blocks))
    np.testing.assert_allclose(got.volts, sent.volts[np.isin(sent.time_us, got.time_us), 3:6], rtol=1e-6)


def test_a_lookup_that_hangs_holds_up_no_other_device(monkeypatch):
    release, look_up = threading.Event(), socket.getaddrinfo

    def slow_look_up(host, *args, **options):
        if host != "slow.invalid":
            return look_up(host, *args, **options)
        release.wait()
        raise socket.gaierror("no such name")

    monkeypatch.setattr(socket, "getaddrinfo", slow_look_up)
    sent = make_samples(30)
    with PmuServer([sent]) as server, open_inputs([{"url": "tcp://slow.invalid"}, *server.tables]) as inputs:
        assert_same(gather(inputs, sent.time_us[-1]), sent)
        assert inputs.health()[0].problem
        release.set()
        poll_until(inputs, lambda _: "looking up slow.invalid failed" in inputs.health()[0].problem)


def test_an_unforeseen_exception_costs_only_a_reconnection(caplog):
    failures = [ZeroDivisionError()]

    def on_frames(name, frames):
        if failures:
            raise failures.pop()

    sent = make_samples(30)
    assert_same(through(sent, on_frames=on_frames)[0], sent)
    assert "ZeroDivisionError" in caplog.text


def test_two_devices_of_one_name_are_a_problem_until_one_is_given_a_bus():
    sent = make_samples(3600, ["PMU1"])
    with PmuServer([sent]) as first, PmuServer([sent]) as second:
        with open_inputs(first.tables + second.tables) as inputs:
            poll_until(
                inputs, lambda _: any("both give bus 'PMU1'" in str(it.problem) for it in inputs.health())
            )
        with open_inputs([first.tables[0], second.tables[0] | {"bus": "7"}]) as inputs:
            poll_until(inputs, lambda _: [it.buses for it in inputs.health()] == [("PMU1",), ("7",)])


def test_a_station_that_is_no_longer_there_is_a_warning_and_the_others_are_read(caplog):
    sent = make_samples(60)
    with (
        PmuServer([sent], speed=inf) as server,
        open_inputs(server.tables, buses={"1": "1", "OLD\x1b": "4"}) as inputs,
    ):
        assert_same(gather(inputs, sent.time_us[-1]), sent)
        (warning,) = inputs.warnings()
    assert "`buses` names 'OLD\\x1b'" in warning
    assert warning in caplog.messages
