import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from edge_daemon.cli import linewatch
from edge_daemon.inputs.feeder_file import write_feeder
from protocols.errors import InputError
from replay.scenario import load_scenario
from replay.simulation import Simulation
from tests.support.openings import feeder_of
from tests.support.workbooks import as_workbook

LINES = "from,to,r_ohm,x_ohm\ns,a,1,1\na,b,1,1\nb,c,1,1\na,d,1,1\nd,e,1,1\n"
CONFIG = """site = "north"
state_dir = "state"
feeder = "lines.csv"
[mqtt]
url = "mqtt://127.0.0.1"
[[meter]]
url = "tcp://127.0.0.1:502"
profile = "sdm630"
bus = "d"
[[pmu]]
url = "tcp://127.0.0.1:4712"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lines.csv").write_text(LINES)
    return tmp_path


def coverage(*arguments):
    return CliRunner().invoke(linewatch, ["coverage", *arguments], catch_exceptions=False)


def test_it_tells_what_is_unseen_what_looks_alike_and_where_to_add():
    text = coverage("lines.csv", "--pmu", "s, c").stdout
    assert "3  seen at once" in text
    assert "beyond them:\n  a-d, d-e\n" in text
    assert "together:\n  - s-a, a-b, b-c\n" in text
    assert text.split("now\n")[1].split("\n")[0].split() == ["5", "0", "0", "1", "with", "bus", "e"]


def test_a_configuration_gives_the_feeder_and_the_sites_and_flags_add_to_them(folder):
    (folder / "site.toml").write_text(CONFIG + 'buses = { ONE = "s", TWO = "b", SPARE = "" }\n')
    found = json.loads(coverage("--config", "site.toml", "--pmu", "c", "--json", "--suggest", "1").stdout)
    assert (found["reference"], found["pmus"], found["meters"]) == ("s", ["s", "b", "c"], ["d"])
    assert found["totals"] == {"at_once": 3, "by_meter": 0, "doubtful": 1, "unseen": 1, "named": 4}
    released = {"line": "a-d", "from": "a", "to": "d", "looped": False, "sight": "doubtful"}
    assert found["lines"][3].items() >= released.items()
    assert [step["bus"] for step in found["next_pmus"]] == ["e"]


def test_each_meter_of_a_head_ends_table_counts(folder):
    (folder / "meters.csv").write_text("meter,bus\n1,d\n2,d\n3,e\n")
    (folder / "site.toml").write_text(CONFIG + 'bus = "s"\n[ami]\nmqtt = true\nmeters = "meters.csv"\n')
    text = coverage("--config", "site.toml").stdout
    assert "2  seen at a meter's next reads" in text
    assert "too few meters beyond them, or too little load:\n  d-e\n" in text


def test_a_source_that_names_no_bus_is_not_passed_over(folder):
    (folder / "site.toml").write_text(CONFIG)
    with pytest.raises(InputError, match=r"4712' names no bus.*--pmu"):
        coverage("--config", "site.toml")


def test_a_feeder_with_no_pmu_yet_can_be_planned():
    found = json.loads(coverage("lines.csv", "--reference", "s", "--json").stdout)
    assert found["totals"]["unseen"] == 5
    assert found["next_pmus"][-1]["totals"]["unseen"] == 0


def test_lines_that_the_substation_does_not_feed_are_counted_as_left_out(folder):
    (folder / "two.csv").write_text("from,to,r_ohm,x_ohm,state\ns,a,1,1,\na,c,1,1,open\nt,b,1,1,\nb,c,1,1,\n")
    assert "Not counted: 2 of the file's 3 closed lines" in coverage("two.csv", "--pmu", "s").stdout
    advised = coverage("two.csv", "--pmu", "s", "--reference", "t", "--json")
    assert json.loads(advised.stdout)["left_out"] == ["s-a"]
    assert "Not counted: 1 of" in advised.stderr
    assert "Not counted" not in coverage("lines.csv", "--pmu", "s").output


def test_the_manual_s_example_is_what_it_prints(folder):
    manual = (Path(__file__).parents[3] / "docs/coverage.md").read_text("utf-8")
    write_feeder(Simulation(load_scenario("rural")).feeder, folder / "rural.csv")
    said = coverage("rural.csv", "--pmu", "1,38", "--currents", "1", "--suggest", "0").stdout
    assert said.startswith(manual.split("```text\n")[1].split("```")[0])


def test_a_workbook_gives_the_same_answer(folder):
    (folder / "lines.xlsx").write_bytes(as_workbook(LINES))
    assert coverage("lines.xlsx", "--pmu", "s,c").output == coverage("lines.csv", "--pmu", "s,c").output


def test_every_unknown_bus_is_named():
    with pytest.raises(InputError, match=r"(?s)lines\.csv: it lacks the bus 'x'.*lacks the bus 'y'"):
        coverage("lines.csv", "--pmu", "s,x", "--meter", "y")


def test_a_substation_behind_an_open_switch_is_refused(folder):
    (folder / "open.csv").write_text("from,to,r_ohm,x_ohm,state\ns,a,1,1,open\na,b,1,1,closed\n")
    with pytest.raises(InputError, match="every branch at bus 's' is open"):
        coverage("open.csv", "--pmu", "s")
    assert "beyond an open tie: s" in coverage("open.csv", "--pmu", "a,s").stderr


@pytest.mark.parametrize(("arguments", "hint"), [([], "Name a feeder file"), (["lines.csv"], "--pmu")])
def test_it_asks_for_what_is_missing(arguments, hint):
    result = coverage(*arguments)
    assert result.exit_code == 2
    assert hint in result.stderr


def test_names_stay_text_in_a_terminal(folder):
    (folder / "lines.csv").write_text(LINES.replace("d,e", "d,e\u202ez"))
    text = coverage("lines.csv", "--pmu", "s").stdout
    assert "\u202e" not in text
    assert "e\\u202ez" in text


@pytest.fixture
def rural(folder):
    write_feeder(feeder_of("rural", ()), folder / "lines.csv")


def test_currents_bring_the_fuses_into_sight(rural):
    without, found = (
        json.loads(coverage("lines.csv", "--pmu", "1,38", "--json", *more).stdout)
        for more in ([], ["--currents", "1,20:21"])
    )
    assert found["pmus"] == ["1", "38", "20"]
    assert found["currents"] == [{"bus": "1", "toward": "2"}, {"bus": "20", "toward": "21"}]
    assert without["covered"]["length_share"] < 0.5 < 0.95 < found["covered"]["length_share"]
    assert without["totals"]["unseen"] > found["totals"]["unseen"] == 0
    line = next(line for line in found["lines"] if line["line"] == "L8b")
    assert (line["sight"], line["device"], line["broken"]) == ("at_once", "L8a", "unseen")


def test_currents_for_an_installed_pmu_are_a_step_and_not_a_next_pmu(rural):
    found = json.loads(coverage("lines.csv", "--pmu", "1", "--json", "--suggest", "1").stdout)
    steps = [(step["bus"], step["currents_toward"], step["installed"]) for step in found["next_steps"]]
    assert steps == [("1", ["2"], True), ("38", [], False)]
    assert [step["bus"] for step in found["next_pmus"]] == ["38"]


def test_the_text_tells_of_devices_breaks_and_advice_on_one_page(rural):
    text = coverage("lines.csv", "--currents", "1").stdout
    for words in ("100% of the line length", "fuses", "breaks with no fault", "PMU at 38, voltages only"):
        assert words in text
    assert len(text.splitlines()) < 50


def test_it_says_what_the_file_lacks_once_currents_are_counted():
    assert "add --currents s" in coverage("lines.csv", "--pmu", "s").stdout
    assert "No loads: " in coverage("lines.csv", "--currents", "s").stdout


def test_a_configuration_gives_its_currents(folder):
    (folder / "site.toml").write_text(CONFIG + 'bus = "s"\ntoward = "a"\n')
    found = json.loads(coverage("--config", "site.toml", "--json").stdout)
    assert found["currents"] == [{"bus": "s", "toward": "a"}]


def test_currents_that_lack_a_phase_are_not_counted(folder):
    table = 'bus = "s"\nchannel = [{ name = "IA", phase = "A", toward = "a" }]\n'
    (folder / "site.toml").write_text(CONFIG + table)
    result = coverage("--config", "site.toml", "--json")
    assert "lack a phase" in result.stderr
    assert json.loads(result.stdout)["currents"] == []


@pytest.mark.parametrize(
    ("currents", "message"),
    [("a", "which line.*a:b, a:d"), ("a:e", "no line leads from it to 'e'"), ("x", "lacks the bus 'x'")],
)
def test_currents_on_no_clear_line_are_refused_with_the_choices(currents, message):
    with pytest.raises(InputError, match=message):
        coverage("lines.csv", "--pmu", "s", "--currents", currents)


@pytest.mark.parametrize("lines", ["s,a,1,1\n", "s,a,1,1\na,b,1,1\nb,s,1,1\n", "s,a,0,0\ns,b,1,0\n"])
def test_the_smallest_feeders_are_answered(folder, lines):
    (folder / "lines.csv").write_text("from,to,r_ohm,x_ohm\n" + lines)
    assert coverage("lines.csv", "--currents", "s:a").exit_code == 0
    assert "NaN" not in coverage("lines.csv", "--currents", "s:a", "--json").stdout


@pytest.mark.parametrize(("first", "assumed"), [("", True), ("recloser", False)])
def test_it_says_what_it_assumes_of_devices(folder, first, assumed):
    (folder / "lines.csv").write_text(f"from,to,r_ohm,x_ohm,device\ns,a,1,1,{first}\na,b,1,1,recloser\n")
    text = " ".join(coverage("lines.csv", "--pmu", "s", "--currents", "s").stdout.split())
    assert ("a breaker assumed at the substation, on: s-a" in text) == assumed
    assert "write `fuse` in the `device` column" in text
