"""Simulated meters that gasp, fall silent, freeze and glitch."""

import json
import shlex

import numpy as np
import pytest
from click.testing import CliRunner

from edge_daemon.cli.analyze import command as analyze
from edge_daemon.cli.replay import command as replay
from edge_daemon.detect.samples import Channel, MeterRead
from protocols.errors import InputError
from replay.events import MeterDropout, Outage
from replay.instruments import GLITCHES
from replay.meter_server import MeterServer
from replay.scenario import Gasps, Meters, Pmus, Scenario
from replay.simulation import Simulation
from tests.support.broker import Listener, broker  # noqa: F401
from tests.support.daemon import DaemonProcess, write_config
from tests.support.replay import ReplayProcess

STORY = """
feeder = "loop8"
duration_s = 90
learn_s = 20
rate_hz = 10
pmus = { buses = [1] }
gasps = { kw_each = 20, late_s = [1, 3] }
event = [{ type = "outage", at_s = 30, line = "L6", for_s = 40 }]
"""


def simulate(*events, gasps=None, **meters):
    instruments = {"pmus": Pmus([]), "meters": Meters(["2", "7"], period_s=1, **meters)}
    return Simulation(Scenario("loop8", 100, events, balanced=True, gasps=gasps, **instruments))


def volts_at(simulation, bus):
    return np.array([read.volts for read in simulation.meter_reads() if read.bus == bus])


def test_a_meter_without_supply_reads_zero_falls_silent_or_freezes():
    zero, silent, frozen = (
        volts_at(simulate(Outage(50, "L6", for_s=20), unpowered=how), "7")
        for how in ("zero", "silent", "frozen")
    )
    assert np.flatnonzero(zero == 0).tolist() == np.flatnonzero(np.isnan(silent)).tolist() == [*range(50, 70)]
    assert (frozen == np.where(zero == 0, zero[49], zero)).all()


def test_a_dropout_silences_only_its_buses_and_their_gasps():
    simulation = simulate(Outage(50, "L6"), MeterDropout(40, ("7",)), gasps=Gasps(misplaced=0))
    assert np.isnan(volts_at(simulation, "7")).sum() == 60
    assert not np.isnan(volts_at(simulation, "2")).any()
    assert simulation.head_end.events == []


def test_glitches_come_at_their_rate():
    assert 10 <= np.isin(volts_at(simulate(glitches=0.2), "2"), GLITCHES).sum() <= 30


def test_the_meters_that_lose_their_supply_gasp_and_report_power_within_their_delay():
    gasps = Gasps(heard=1, misplaced=0, late_s=(2, 5))
    simulation = simulate(Outage(10, "L6", for_s=0.5), Outage(50, "L6", for_s=20), gasps=gasps)
    dark = sorted(meter for meter, (bus, _) in simulation.head_end.table.items() if bus == "7")
    for powered, at_s in ((False, 50), (True, 70)):
        events = [event for event in simulation.head_end.events if event.powered == powered]
        assert sorted(event.meter for event in events) == dark != []
        assert all(simulation.time_us(at_s + 1.9) < e.time_us < simulation.time_us(at_s + 5) for e in events)


@pytest.mark.parametrize("gasps", [Gasps(kw_each=1e-300), Gasps(pulls_per_hour=1e9)])
def test_too_many_meters_or_pulls_are_refused(gasps):
    with pytest.raises(InputError, match="100,000"):
        simulate(gasps=gasps)


def test_a_served_meter_stops_answering_while_it_has_no_reads():
    server = MeterServer([Channel("7", "A")])
    for volts in (np.nan, 240.0):
        server.update([MeterRead(0, "7", "A", volts)])
        assert server.meters["7"].off == np.isnan(volts)


def test_the_command_that_it_prints_finds_the_line_by_the_gasps(tmp_path):
    (story := tmp_path / "story.toml").write_text(STORY)
    words = shlex.split(CliRunner().invoke(replay, [str(story), "--write", str(tmp_path / "out")]).stdout)
    out = CliRunner().invoke(analyze, [*words[2:], "--json"], catch_exceptions=False).stdout
    outages = [event for event in map(json.loads, out.splitlines()) if event["type"] == "outage"]
    assert len({event["alarm_id"] for event in outages}) == 1
    assert (outages[-1]["state"], outages[-1]["candidates"][0]["line"]) == ("cleared", "L6")


@pytest.mark.needs("mosquitto")
def test_served_gasps_raise_and_clear_the_daemons_alarm(tmp_path, broker):  # noqa: F811
    (tmp_path / "story.toml").write_text(STORY)
    flags = ["--ami", "ami", "--save-feeder", "lines.csv", "--speed", "20"]
    with ReplayProcess("story.toml", *flags, cwd=tmp_path) as served:
        keys = {key: served.config[key] for key in ("pmu", "ami", "feeder", "learn_s")}
        with Listener(broker.url) as heard, DaemonProcess(write_config(tmp_path, broker.url, **keys)):
            cleared = heard.wait_for("events", type="outage", state="cleared")
    assert (cleared["candidates"][0]["line"], cleared["reason"]) == ("L6", "restored")
