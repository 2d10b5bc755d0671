"""The public Python names, and the page that shows them."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import linewatch
from edge_daemon.inputs.feeder_file import write_feeder
from replay.events import BlownFuse
from replay.simulation import Simulation
from tests.support.daemon import write_config
from tests.support.history import trunk
from tests.support.recordings import frames_of
from tests.support.recordings import linewatch as command
from tests.support.scenarios import all_samples, few_pmus
from tests.support.schemas import mistakes

PAGE = (Path(__file__).parents[2] / "docs/python.md").read_text()
TWO = [("1", "A"), ("2", "A")]
ROWS = np.full((2, 2), 7200j)


@pytest.fixture(scope="module")
def fuse():
    simulation = Simulation(few_pmus("ieee123", BlownFuse(66.2, "70"), duration_s=69))
    return simulation.feeder, all_samples(simulation)


def test_the_pages_example_runs(tmp_path):
    [example] = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    assert command(*shlex.split(re.search("`linewatch (.*)`", example)[1]), cwd=tmp_path).returncode == 0
    run = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert re.search("^outage raised .*Fuse L66 has blown", run.stdout, re.MULTILINE)
    assert "outage raised ['2']" in run.stdout.splitlines()


def test_the_page_names_all_that_is_public_and_nothing_else_is():
    named = set(re.findall(r"^\| `([\w.]+)", PAGE, re.MULTILINE))
    methods = {f"Monitor.{name}" for name in vars(linewatch.Monitor) if not name.startswith("_")}
    assert named == {name for name in vars(linewatch) if not name.startswith("_")} | methods


def test_samples_name_a_fuse_alike_however_they_are_split_and_though_the_buffer_is_reused(fuse, tmp_path):
    feeder, samples = fuse
    write_feeder(feeder, tmp_path / "lines.csv")

    def events(rows):
        columns = {"voltages": samples.layout.channels, "currents": samples.layout.currents}
        monitor = linewatch.Monitor(**columns, rate_hz=60, feeder=tmp_path / "lines.csv", learn_s=60)
        found = []
        for start in range(0, len(samples), rows):
            part = samples[start : start + rows]
            volts, amps = part.volts.copy(), part.amps.copy()
            found += monitor.feed(part.time_us.tolist(), volts, amps)
            volts[:], amps[:] = 0, 0
        return found + monitor.finish()

    whole = events(len(samples))
    assert (whole[0]["device"], whole[0]["phases"]) == ("Fuse L66", "A")
    assert [mistakes("events", event) for event in whole] == [[]] * len(whole)
    assert events(7) == whole


def test_a_cut_recording_gives_the_commands_events_and_then_its_error(tmp_path):
    samples = all_samples(Simulation(few_pmus("ieee123", duration_s=75, rate_hz=30)))
    samples.volts[70 * 30 :, -3:] = 0
    (path := tmp_path / "pmu.c37").write_bytes(b"".join(frames_of(samples))[:-9])
    run, events = command("analyze", path, "--learn", 60, "--json"), []
    with pytest.raises(linewatch.InputError) as error, pytest.warns(match="bytes in no sound frame"):
        events.extend(linewatch.analyze(path, learn_s=60))
    assert events and events == [json.loads(line) for line in run.stdout.splitlines()]
    assert str(error.value) in run.stderr


def test_meters_last_gasps_give_the_commands_events(tmp_path):
    write_feeder(trunk(4), feeder := tmp_path / "lines.csv")
    meters = {f"m{bus}{k}": bus for bus in range(1, 5) for k in range(6)}
    (tmp_path / "meters.csv").write_text("meter,bus\n" + "".join(f"{m},{bus}\n" for m, bus in meters.items()))
    rows = (f"2026-05-28T20:35:{k:02}Z,{m},power_off\n" for k, m in enumerate(meters) if meters[m] > 2)
    (gasps := tmp_path / "gasps.csv").write_text("time,meter,event\n" + "".join(rows))
    ami = {"meters": "meters.csv", "mqtt": True}
    config = write_config(tmp_path, "mqtt://127.0.0.1:1", ami=ami, feeder=feeder, reference="0")
    events = list(linewatch.analyze(meter_events=gasps, config=config))
    run = command("analyze", "--meter-events", gasps, "--config", config, "--json")
    assert events == [json.loads(line) for line in run.stdout.splitlines()]
    assert events[-1]["candidates"][0]["line"] == "L2"


def test_it_says_when_it_cant_see():
    rng, time_us = np.random.default_rng(0), np.arange(2000) * 1e6 / 30
    volts = 7200 + rng.normal(size=(2000, 1, 2)) @ [1, 1j]
    monitor = linewatch.Monitor(TWO[:1], 30, learn_s=60)
    assert monitor.feed(time_us[:100], volts[:100]) == []
    with pytest.raises(linewatch.InputError, match="learning"):
        monitor.finish()
    with pytest.warns(UserWarning, match="one PMU can't locate a line") as caught:
        linewatch.Monitor(TWO[:1], 30, learn_s=60).feed(time_us, volts)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: linewatch.Monitor([], 30), "voltages is empty"),
        (lambda: linewatch.Monitor(["1A"], 30), r"write \(bus, phase\)"),
        (lambda: linewatch.Monitor([("1", "L1")], 30), "a phase of A, B, C"),
        (lambda: linewatch.Monitor(TWO * 2, 30), "twice"),
        (lambda: linewatch.Monitor(TWO, float("nan")), "rate_hz = nan"),
        (lambda: linewatch.Monitor(TWO, 30, learn_s=-1), "learn_s = -1"),
        (lambda: linewatch.Monitor(TWO, 30, reference="9"), "no such bus"),
        (lambda: linewatch.Monitor(TWO, 30, feeder="absent.csv"), "absent.csv"),
        (lambda: linewatch.Monitor(TWO, 30).feed([1.78e9, 1.78e9 + 1 / 30], ROWS), "row 1: it is 0 µs after"),
        (lambda: linewatch.Monitor(TWO, 30).feed([1.78e18, 1.79e18], ROWS), "microseconds since 1970"),
        (lambda: linewatch.Monitor(TWO, 30).feed([0, 33333], abs(ROWS)), "give complex phasors"),
        (lambda: linewatch.Monitor(TWO, 30).feed([0], ROWS), r"of shape \(1, 2\)"),
        (lambda: linewatch.Monitor(TWO, 30).feed([0, 33333], [[1j], [1j, 1j]]), "volts has rows of unlike"),
        (lambda: linewatch.Monitor(TWO, 30).feed([0, 33333], ROWS, ROWS), "amps and currents"),
        (lambda: list(linewatch.analyze()), "nothing to analyze"),
        (lambda: list(linewatch.analyze("absent.c37")), "absent.c37"),
        (lambda: list(linewatch.analyze("absent.c37", timezone="Mars")), "'Mars' is unknown"),
    ],
)
def test_bad_input_is_named(call, complaint):
    with pytest.raises(linewatch.InputError, match=complaint):
        call()
