import re
import shlex
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from edge_daemon.cli.replay import command
from edge_daemon.config import load_config
from protocols.errors import InputError
from replay.own_fuse import fuse_scenario
from tests.support.replay import ReplayProcess

# As in an imported model, the source is not the first bus, and no fuse is marked.
LINES = """id,from_bus,to_bus,phases,r_ohm,x_ohm,kind,from_kv,to_kv,kw,device
trunk,low,tap,ABC,0.3,0.6,line,,,,
small,tap,a1,A,0.2,0.2,line,,,,
large,tap,b1,B,0.2,0.2,line,,,,
span2,b1,b2,B,0.2,0.2,line,,,,
span3,b2,b3,B,0.2,0.2,line,,,,
bank,sourcebus,low,ABC,0.1,1.0,transformer,115,12.47,,
,tap,,ABC,,,load,,,900,
,a1,,A,,,load,,,40,
,b3,,B,,,load,,,100,
"""


@pytest.fixture
def lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lines.csv").write_text(LINES)
    return Path("lines.csv")


def replay(arguments):
    return CliRunner().invoke(command, arguments.split(), catch_exceptions=False)


def test_the_most_loaded_lateral_is_faulted_halfway_along(lines):
    scenario, grid = fuse_scenario(lines, ["sourcebus, tap", "b3"])
    [event] = scenario.events
    assert (event.line, event.bus, event.phases, grid.source) == ("large", "b2", "B", "sourcebus")
    assert (scenario.pmus.buses, scenario.pmus.currents) == (["sourcebus", "tap", "b3"], ["bank"])


def test_the_files_own_fuses_are_kept(lines):
    lines.write_text(LINES.replace("A,0.2,0.2,line,,,,", "A,0.2,0.2,line,,,,fuse"))
    assert fuse_scenario(lines, ["sourcebus"])[0].events[0].line == "small"


def test_a_feeder_with_nothing_to_blow_is_explained(lines):
    lines.write_text(LINES.replace(",A,", ",ABC,").replace(",B,", ",ABC,"))
    with pytest.raises(InputError, match="write `fuse`"):
        fuse_scenario(lines, ["sourcebus"])


@pytest.mark.parametrize("feeder", ["fused.csv", "lines.csv"])
def test_the_readmes_replay_prints_a_configuration_with_the_feeder_that_obeys_commands(lines, feeder):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    [line] = [line for line in readme.splitlines() if "--blow-fuse" in line]
    line = re.sub(r"(,\d+)+", ",tap", line)  # in place of ckt5's buses
    if feeder == "lines.csv":
        line = line.replace("--save-feeder fused.csv", "")
    with ReplayProcess(*shlex.split(line.partition(">")[0])[2:]) as served:
        text = served.config_text + served.process.stdout.readline()
        assert "the fuse on line large" in served.process.stderr.readline()
    Path("linewatch.toml").write_text(text)
    assert tomllib.loads(text)["feeder"] == feeder
    assert load_config(Path("linewatch.toml")).mqtt.commands


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("lines.csv --blow-fuse", "needs --pmu"),
        ("lines.csv --blow-fuse --pmu sourcebus,nowhere", "--pmu nowhere"),
        ("lines.csv --pmu sourcebus", "goes with --blow-fuse"),
        ("mesh --blow-fuse --pmu 1", "one feeder file"),
        ("--blow-fuse", "one feeder file"),
    ],
)
def test_a_mistake_is_explained(lines, arguments, message):
    with pytest.raises(InputError, match=message):
        replay(arguments)


@pytest.mark.parametrize("source", ["", 'source = "sourcebus"'])
def test_a_source_left_to_chance_is_warned_of(lines, source):
    story = f'feeder = "lines.csv"\nduration_s = 1\n{source}\npmus.buses = ["sourcebus"]'
    Path("mine.toml").write_text(story)
    assert ("give the scenario a `source`" in replay("mine.toml --write out").stderr) == (not source)
