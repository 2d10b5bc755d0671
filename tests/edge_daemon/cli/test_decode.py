import json
import re
import subprocess
import sys
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

from edge_daemon.events import unstamp
from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.data import DataLayout, Values
from tests.support.recordings import linewatch

CAPTURES = ["C37.118_1PMU_TCP", "C37.118_1PMU_UDP", "C37.118_4in1PMU_TCP", "annex_d_frames"]
PRINTED = 0.00051  # tshark prints three decimals


def recording(path, name="PMU1", rows=1):
    config = Config(60, (Station(name, 61, (Phasor("VA"), Phasor("VB")), nominal_hz=50),), 50)
    time_us = 1_217_606_479_240_000 + 20_000 * np.arange(rows)
    values = Values(time_us, np.tile([-100j, np.nan], (rows, 1)), np.full((rows, 1), 0x2000))
    path.write_bytes(encode_config(config)[0] + DataLayout(config).encode(values))
    return path


def test_json_has_volts_and_degrees_and_null_for_what_is_absent(tmp_path):
    frame = json.loads(linewatch("decode", recording(tmp_path / "a"), "--json").stdout)
    assert (frame["idcode"], frame["time"]) == (60, "2008-08-01T16:01:19.240000Z")
    (station,) = frame["stations"]
    assert (station["name"], station["stat"], station["frequency"]) == ("PMU1", 0x2000, 50)
    assert station["phasors"] == [
        {"name": "VA", "magnitude": 100, "degrees": pytest.approx(-90)},
        {"name": "VB", "magnitude": None, "degrees": None},
    ]


def test_json_escapes_the_controls_that_json_itself_lets_stand(tmp_path):
    name = "é\x7f\x9b2J\u202e"
    line = linewatch("decode", recording(tmp_path / "a", name), "--json").stdout.strip()
    assert line.isprintable() and json.loads(line)["stations"][0]["name"] == name


def test_the_readable_form_explains_flags_and_keeps_names_as_text(tmp_path):
    text = linewatch("decode", recording(tmp_path / "a", "\x1b]0;x\x07")).stdout
    assert "50 frames a second" in text
    assert r"\x1b]0;x\x07  50.000 Hz  STAT 0x2000  (sync lost)  VA 100.000 at -90.000 deg  VB absent" in text
    assert "\x1b" not in text


def test_a_csv_is_listed_with_the_flags_that_settle_it(tmp_path):
    (tmp_path / "elm.csv").write_text("Time;L1MAG;L1ANG\n01/02/2026 12:00;230,5;-30\n")
    refused = linewatch("decode", tmp_path / "elm.csv", "--json")
    assert (refused.returncode, "--date-order" in refused.stderr) == (2, True)
    flags = "--json", "--date-order", "dmy", "--timezone", "Europe/Berlin"
    frame = json.loads(linewatch("decode", tmp_path / "elm.csv", *flags).stdout)
    assert frame["time"] == "2026-02-01T11:00:00.000000Z"
    assert frame["stations"][0]["phasors"] == [{"name": "VA", "magnitude": 230.5, "degrees": -30}]


def test_the_frames_before_a_cut_are_printed(tmp_path):
    path = recording(tmp_path / "a", rows=3)
    path.write_bytes(path.read_bytes()[:-4])
    run = linewatch("decode", path, "--json")
    assert (run.returncode, len(run.stdout.splitlines())) == (2, 2)
    assert "truncated" in run.stderr


def test_a_reader_that_leaves_early_causes_no_traceback(tmp_path):
    command = [sys.executable, "-m", "edge_daemon", "decode", recording(tmp_path / "a", rows=20_000)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.reference
@pytest.mark.parametrize("name", CAPTURES)
def test_real_captures_read_as_tshark_reads_them(reference, name):
    folder = reference / "data/captures"
    assert len(list(folder.glob("*.expected.json"))) == len(CAPTURES)
    expected = json.loads((folder / f"{name}.expected.json").read_text())
    (stream,) = expected["streams"]
    config = stream["config"]
    run = linewatch("decode", folder / expected["file"], "--json")
    assert (run.returncode, run.stderr, stream["bad_crc"]) == (0, "", 0)
    frames = [json.loads(line) for line in run.stdout.splitlines()]

    assert len(frames) == stream["frames"]["data"]
    assert {(f["idcode"], f.get("flow", "(none: raw frames)")) for f in frames} == {
        (config["idcode"], stream["flow"])
    }
    assert Counter(f"{s['stat']:#06x}" for f in frames for s in f["stations"]) == stream["stat_counts"]
    assert Counter(f"{f['time_flags']:#04x}" for f in frames) == stream["time_quality_counts"]
    steps_ms = Counter(
        str(round((unstamp(b["time"]) - unstamp(a["time"])) / 1000, 1)) for a, b in pairwise(frames)
    )
    assert steps_ms == stream["timestamp_steps_ms"]
    for frame, theirs in ((frames[0], stream["first_data"]), (frames[-1], stream["last_data"])):
        assert unstamp(frame["time"]) == theirs["soc"] * 10**6 + round(
            theirs["fracsec"] * 1e6 / config["time_base"]
        )
        for station, values, described in zip(
            frame["stations"], theirs["stations"], config["stations"], strict=True
        ):
            assert station["name"] == described["name"]
            assert [phasor["name"] for phasor in station["phasors"]] == described["phasors"]
            assert station["frequency"] == pytest.approx(values["freq_hz"], abs=PRINTED)
            assert station["rocof"] == pytest.approx(values["rocof_hz_s"], abs=PRINTED)
            polar = [[phasor["magnitude"], phasor["degrees"]] for phasor in station["phasors"]]
            np.testing.assert_allclose(polar, values["phasors_mag_deg"], rtol=0, atol=PRINTED)

    text = linewatch("decode", folder / expected["file"]).stdout
    commands = re.findall(r"^Command (\d+) .*?IDCODE (\d+)", text, re.MULTILINE)
    assert commands == [(str(it["command"]), str(it["idcode"])) for it in expected["commands"]]
    assert len(re.findall("^CFG2 ", text, re.MULTILINE)) == stream["frames"]["cfg2"]
