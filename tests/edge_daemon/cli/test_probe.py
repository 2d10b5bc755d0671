"""`linewatch probe` against the replay server."""

import socket
import subprocess
import sys
import threading
import tomllib
from math import inf

import msgspec
import pytest

from edge_daemon.detect.samples import Channel, MeterRead
from edge_daemon.inputs.pmu import device
from edge_daemon.inputs.pmu.probe import measure
from edge_daemon.inputs.pmu.source import PmuSource
from protocols.c37118.frames import Request, wrap
from protocols.errors import InputError
from replay.meter_server import MeterServer
from replay.pmu_server import PmuServer, Quirks
from tests.support.pmus import make_samples


def probe(*arguments):
    command = [sys.executable, "-m", "edge_daemon", "probe", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_it_shows_the_device_and_a_table_that_can_be_pasted(tmp_path):
    name = 'Elm "\x1b[31m'
    sent, saved = make_samples(3600, [name]), tmp_path / "elm.cfg"
    sent.volts[:], sent.unlocked[:] = [7200, 7100j, complex("nan")], True
    with PmuServer([sent]) as server:
        result = probe(server.urls[0], "--idcode", 900, "--seconds", 0.5, "--save", saved)
    assert result.returncode == 0, result.stderr
    text = " ".join(result.stdout.split())
    for words in [
        "60 frames a second; measured 60",
        "0 missing",
        "CLOCK UNLOCKED",
        "VB 7100.00 V 90.00°",
        "VC absent",
    ]:
        assert words in text
    assert "\x1b" not in result.stdout
    (table,) = tomllib.loads(result.stdout.partition("For the configuration:")[2])["pmu"]
    assert msgspec.convert(table, PmuSource) == PmuSource(server.urls[0], 900, name)
    assert PmuSource(server.urls[0], 900, config_file=saved).problems() == []


def test_a_unit_makes_it_a_meter():
    with MeterServer([Channel("7", "A")]) as server:
        server.update([MeterRead(0, "7", "A", 239.5)])
        result = probe(server.urls[0], "--unit", 1, "--profile", "sdm630")
    assert "L1 239.5 V" in result.stdout
    assert "[[meter]]" in result.stdout


def test_a_refused_connection_is_bad_input_without_a_traceback():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = probe(f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert (result.returncode, result.stdout) == (2, "")
    assert "connecting was refused" in result.stderr
    assert "--idcode" in result.stderr
    assert "Traceback" not in result.stderr


def test_a_time_to_listen_that_would_never_end_is_refused():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = probe(f"tcp://127.0.0.1:{unused.getsockname()[1]}", "--seconds", "nan")
    assert (result.returncode, "nan is not a number" in result.stderr) == (2, True)


def test_it_overwrites_no_file(tmp_path):
    (tmp_path / "mine").write_text("precious")
    with PmuServer([make_samples(600)]) as server:
        assert probe(server.urls[0], "--idcode", 900, "--save", tmp_path / "mine").returncode == 2
    assert (tmp_path / "mine").read_text() == "precious"


def test_it_measures_losses_and_bad_stamps():
    quirks = Quirks(corrupts_every=10, repeats_every=33, hangs_up_on=(Request.CFG3,))
    with PmuServer([make_samples(55)], speed=inf, quirks=quirks) as server:
        found = measure(PmuSource(server.urls[0], 900), 2)
    assert (len(found.samples), found.missing_frames, found.crc_errors, found.bad_stamps) == (51, 5, 5, 1)
    assert "linewatch" in found.header


@pytest.mark.parametrize(
    ("idcode", "ignores", "words"),
    [
        (5, (), "most likely IDCODE 5 is wrong"),
        (900, (Request.CFG2, Request.CFG3), "sends no configuration"),
        (900, (Request.ON,), "configuration, but no data"),
    ],
)
def test_a_failure_names_its_step(idcode, ignores, words, monkeypatch):
    for name, seconds in {"CFG3_WAIT_S": 0.2, "CFG2_WAIT_S": 0.4, "SILENCE_S": 1.0}.items():
        monkeypatch.setattr(device, name, seconds)
    with (
        PmuServer([make_samples(600)], quirks=Quirks(ignores=ignores)) as server,
        pytest.raises(InputError, match=words),
    ):
        measure(PmuSource(server.urls[0], idcode), 1)


@pytest.mark.parametrize("hangs_up", [False, True])
def test_a_device_of_the_2024_edition_is_named(hangs_up, monkeypatch):
    for name, seconds in {"CFG3_WAIT_S": 0.2, "CFG2_WAIT_S": 0.4, "SILENCE_S": 1.0}.items():
        monkeypatch.setattr(device, name, seconds)

    def refuse():
        with listener.accept()[0] as connection:
            while connection.recv(100):
                connection.sendall(wrap(0xF, 7, b"\0\1\0\0", version=3))
                if hangs_up:
                    return

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, daemon=True).start()
        with pytest.raises(InputError, match="2024 edition"):
            measure(PmuSource(f"tcp://127.0.0.1:{listener.getsockname()[1]}", 7), 1)
