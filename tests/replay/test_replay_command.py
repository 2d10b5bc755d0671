import contextlib
import json
import shlex
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from edge_daemon.cli.analyze import command as analyze
from edge_daemon.cli.replay import command
from edge_daemon.config import load_config
from edge_daemon.inputs.feeder_file import read_feeder
from edge_daemon.inputs.metering.meter_file import read_meter_file
from edge_daemon.inputs.pmu.inputs import PmuInputs
from edge_daemon.inputs.pmu.probe import measure
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.inputs.recordings import open_recordings
from protocols.errors import InputError
from replay import events as ev
from replay.quirk_flags import NAMES
from replay.scenario import (
    ColdLoad,
    Gasps,
    Meters,
    Pmus,
    Records,
    Scenario,
    load_scenario,
    packaged_scenarios,
)
from replay.simulation import Simulation
from replay.stage import Stage, Staging
from tests.support.broker import broker, wait_until  # noqa: F401
from tests.support.daemon import DaemonProcess
from tests.support.replay import LINEWATCH, ReplayProcess
from tests.support.scenarios import all_samples

STORY = """
feeder = "loop8"
closed = "all"
duration_s = 75
learn_s = 60
rate_hz = 30
meters = { buses = [5], period_s = 5 }
event = [{ type = "outage", at_s = 70, line = "3-4" }]
"""


@pytest.fixture
def story(tmp_path):
    (tmp_path / "story.toml").write_text(STORY)
    return tmp_path / "story.toml"


def replay(*arguments):
    return CliRunner().invoke(command, [str(argument) for argument in arguments], catch_exceptions=False)


def test_with_no_argument_it_lists_the_scenarios():
    assert [line.split()[0] for line in replay().stdout.splitlines()] == packaged_scenarios()


@pytest.mark.parametrize("flags", [[], ["--separate"]])
def test_the_files_that_it_writes_hold_the_scenario(story, tmp_path, flags):
    replay(story, "--write", tmp_path / "out", *flags)
    simulation = Simulation(load_scenario(story))
    recorded = np.vstack([block.volts for block in open_recordings([str(tmp_path / "out/recording.c37")])])
    np.testing.assert_allclose(recorded, all_samples(simulation).volts, rtol=1e-6)
    assert list(read_meter_file(tmp_path / "out/meters.csv")) == list(simulation.meter_reads())
    assert [b.id for b in read_feeder(tmp_path / "out/lines.csv").branches] == [f"L{n}" for n in range(1, 10)]


def test_the_command_that_it_prints_finds_the_line(story, tmp_path):
    words = shlex.split(replay(story, "--write", tmp_path / "a folder").stdout)
    out = subprocess.run(
        [*LINEWATCH, *words[1:], "--json"], capture_output=True, text=True, check=True
    ).stdout
    outages = [event for event in map(json.loads, out.splitlines()) if event["type"] == "outage"]
    assert outages[0]["candidates"][0]["line"] == "L3"


@pytest.mark.parametrize("quirk", [[], ["--quirk", 'current_names=["IA","IB","IC"]']])
def test_currents_are_written_with_their_mapping_and_the_truth(tmp_path, quirk):
    (tmp_path / "fuse.toml").write_text(
        'feeder = "rural"\nduration_s = 2\n[pmus]\nbuses = [1, 38]\ncurrents = ["L2"]\n'
        '[[event]]\ntype = "blown_fuse"\nat_s = 1\nbus = "5b"\n'
    )
    out = tmp_path / "out"
    assert "--config" in replay(tmp_path / "fuse.toml", "--write", out, "--csv", *quirk).stdout
    simulation = Simulation(load_scenario(tmp_path / "fuse.toml"))
    expected = all_samples(simulation)
    blocks = list(
        open_recordings([str(out / "recording.c37")], None, load_config(out / "linewatch.toml").pmu)
    )
    assert blocks[0].layout.currents == simulation.layout.currents
    np.testing.assert_allclose(np.vstack([block.amps for block in blocks]), expected.amps, rtol=1e-6)
    text = np.genfromtxt(out / "recording.csv", delimiter=",", skip_header=1)[:, 1:]
    phasors = text[:, ::2] * np.exp(1j * np.radians(text[:, 1::2]))
    np.testing.assert_allclose(phasors, np.hstack([expected.volts, expected.amps]), rtol=1e-6)
    truth = json.loads((out / "truth.json").read_text())
    assert [(o["lines"], o["phases"], o["device"]) for o in truth["outages"]] == [(["L5a"], "B", "fuse")]
    assert [fault["bus"] for fault in truth["faults"]] == ["5b"]
    recorded = read_feeder(out / "lines.csv")
    assert set(recorded.points) == set(simulation.feeder.points)
    assert [b.device for b in recorded.branches] == [b.device for b in simulation.feeder.branches]
    assert sum(s.kva for s in recorded.shunts) == pytest.approx(sum(s.kva for s in simulation.feeder.shunts))


@pytest.fixture(scope="module")
def blown(tmp_path_factory):
    """The files of a blown fuse. Bus 13 has several lines, so its currents need the configuration."""
    folder = tmp_path_factory.mktemp("blown")
    replay("demo-fuse", "--write", folder, "--csv")
    return folder


def test_the_csv_of_a_blown_fuse_gives_the_same_alarm_as_its_frames(blown):
    def alarms(name):
        arguments = [str(blown / name), "--config", str(blown / "linewatch.toml"), "--json"]
        result = CliRunner().invoke(analyze, arguments, catch_exceptions=False)
        events = [json.loads(line) for line in result.stdout.splitlines()]
        return [(e["time"], e["state"], e["text"]) for e in events if e["type"] == "outage"]

    from_frames = alarms("recording.c37")
    assert "L66" in from_frames[0][2] and alarms("recording.csv") == from_frames


def test_a_recordings_currents_are_served_under_a_configuration_that_loads(blown, tmp_path):
    with ReplayProcess(blown / "recording.c37", "--speed", "inf") as served:
        (tmp_path / "linewatch.toml").write_text(served.config_text)
        with contextlib.closing(PmuInputs(load_config(tmp_path / "linewatch.toml").pmu)) as inputs:
            samples = wait_until(lambda: inputs.poll(0.05), "the first samples")[0]
    assert [(it.bus, it.phase) for it in samples.layout.currents] == [
        (bus, phase) for bus in ("150", "13", "60") for phase in "ABC"
    ]


def test_it_replaces_no_file_and_leaves_none_half_written(story, tmp_path):
    (tmp_path / "meters.csv").write_text("mine")
    for flag, path in (("--write", tmp_path), ("--save-feeder", tmp_path / "meters.csv")):
        with pytest.raises(InputError, match=r"meters\.csv"):
            replay(story, flag, path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["meters.csv", "story.toml"]
    assert (tmp_path / "meters.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("iland", "those packaged are"),
        pytest.param("a" * 300, "those packaged are", id="long name"),
        ("missing.c37", "missing.c37"),
        ("double mesh", "nothing else"),
        ("double --csv", "goes with --write"),
        ("double --speed 0", "above 0"),
        ("double --speed nan", "above 0"),
        ("double --listen http://127.0.0.1", "tcp://"),
        ("double --site a/b", "--site"),
        ("double --quirk corrupt_every=3", "did you mean corrupts_every"),
        ("double --quirk every=0", "from 1 to"),
        ("double --quirk silent_s=4", "as in TOML"),
        ("double --quirk clock_errors=[[0,1,inf]]", "seconds at most"),
        pytest.param("double --quirk names=" + "[" * 3000, "as in TOML", id="deep value"),
        ("double --quirk ignores=cfg9", "off,on,header"),
        ("double --quirk 3:trigger", "--separate"),
        ("double --separate --quirk 77:trigger", "no PMU at bus '77'"),
        ("sparse --meter-profile sdm999", "sdm999"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        replay("--listen", "tcp://127.0.0.1:0", *arguments.split())


def test_a_rate_too_slow_for_a_configuration_frame_is_refused(tmp_path):
    (tmp_path / "slow.toml").write_text('feeder = "loop8"\nduration_s = 100\nperiod_s = 10')
    with pytest.raises(InputError, match="every 50,000 s"):
        replay(tmp_path / "slow.toml", "--quirk", "every=5000", "--write", tmp_path / "out")


def test_the_manual_lists_every_quirk_event_and_key():
    manual = (Path(__file__).parents[2] / "docs/replay.md").read_text()
    kinds = [kind for kind in vars(ev).values() if isinstance(kind, type) and hasattr(kind, "at_s")]
    words = [ev.snake_case(kind.__name__) for kind in kinds if kind.__name__[0] != "_"]
    words += [
        key
        for kind in (*kinds, Scenario, Pmus, Meters, Records, ColdLoad, Gasps)
        for key in kind.__struct_encode_fields__
    ]
    assert [word for word in (*NAMES, *words) if f"`{word}`" not in manual] == []


def test_it_serves_a_recording_with_the_quirk_of_one_device_and_stops_cleanly(story, tmp_path):
    replay(story, "--write", tmp_path)
    flags = [
        "--meters",
        tmp_path / "meters.csv",
        "--separate",
        "--quirk",
        "2:every=2",
        "--quirk",
        "2:ignores=cfg3",
    ]
    with ReplayProcess(tmp_path / "recording.c37", *flags) as served:
        measured = measure(PmuSource(**served.config["pmu"][1]), 0.5)
        status, _, errors = served.stop(signal.SIGINT)
    assert (len(served.config["pmu"]), served.config["meter"][0]["bus"]) == (8, "5")
    assert (measured.config.stations[0].name, measured.config.period_s) == ("2", 1 / 15)
    assert status == 0 and "Traceback" not in errors, errors


def test_a_recording_and_its_meter_reads_are_served_to_the_end(story, tmp_path):
    replay(story, "--write", tmp_path)
    with ReplayProcess(
        tmp_path / "recording.c37", "--meters", tmp_path / "meters.csv", "--speed", "inf"
    ) as served:
        measured = measure(PmuSource(**served.config["pmu"][0]), 60)
        status, _, errors = served.wait()
    assert (status, len(measured.samples)) == (0, 75 * 30), errors


def test_a_recording_takes_no_flag_that_needs_a_scenario(story, tmp_path):
    replay(story, "--write", tmp_path)
    with pytest.raises(InputError, match="--seed needs a scenario"):
        replay(tmp_path / "recording.c37", "--seed", "0")


def test_meters_with_no_pmu_keep_their_own_clock():
    simulation = Simulation(Scenario("loop8", 100, pmus=Pmus([]), meters=Meters(period_s=10)))
    with Stage(simulation.blocks(), simulation.meter_channels, Staging(speed=1000)) as stage:
        assert stage.wait(60)
    assert (stage.time_us, stage.pmu_tables, len(stage.meter_tables)) == (simulation.time_us(90), [], 8)


@pytest.mark.needs("mosquitto")
def test_it_drives_a_daemon_by_the_configuration_that_it_prints_and_scores_it(story, tmp_path, broker):  # noqa: F811
    flags = ["--hurry", "--speed", "4", "--save-feeder", "lines.csv", "--score", broker.url]
    with ReplayProcess(story, *flags, cwd=tmp_path) as served:
        config = tmp_path / "linewatch.toml"
        config.write_text(served.config_text + "[web]\nenabled = false\n")
        assert load_config(config).meter[0].period_s == 5
        with DaemonProcess(config):
            status, out, errors = served.wait()
    assert status == 0, out + errors
    assert out.count("L3 (3-4)") == 2 and "received" in out and "outage raised" in errors


@pytest.mark.needs("mosquitto")
def test_an_outage_that_gets_no_alarm_fails_the_score(story, broker):  # noqa: F811
    with ReplayProcess(story, "--speed", "inf", "--score", broker.url) as served:
        measure(PmuSource(**served.config["pmu"][0]), 3)
        status, out, _ = served.wait()
    assert status == 1 and "L3: no alarm was raised" in out
