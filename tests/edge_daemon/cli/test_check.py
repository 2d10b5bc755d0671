import pytest
from click.testing import CliRunner

from edge_daemon.cli.check import command
from protocols.errors import InputError

CONFIG = """\
site = "elm"
state_dir = "state"
feeder = "lines.csv"
[[pmu]]
url = "tcp://127.0.0.1:4712"
idcode = 900
[mqtt]
url = "mqtt://127.0.0.1:1883"
"""
LINES = """\
from_bus,to_bus,phases,r_ohm,x_ohm,kind,length_m,device,kw
1,2,ABC,0.2,0.4,,1000,recloser,
2,3,B,0.4,0.4,,500,fuse,
3,4,B,0.4,0.4,,,fuse,
"""
LOAD = "3,,,,,load,,,84\n"


@pytest.fixture
def check(tmp_path):
    def check(lines):
        (tmp_path / "lines.csv").write_text(lines)
        (tmp_path / "site.toml").write_text(CONFIG)
        return CliRunner().invoke(command, [str(tmp_path / "site.toml")], catch_exceptions=False).stdout

    return check


def losses(said):
    return [line[3:].partition(":")[0] for line in said.splitlines() if line.startswith("No ")]


def test_it_says_what_the_feeder_holds_and_what_is_lost_for_the_rest(check):
    said = check(LINES + LOAD)
    assert "has no mistakes" in said
    assert "2 of 3 lines, 1.5 km in all" in said
    assert "84 kW at 1 bus (B 84)" in said
    assert losses(said) == ["full impedances", "capacitors", "coordinates"]


def test_a_feeder_of_one_phase_lacks_no_full_impedances(check):
    said = check("from_bus,to_bus,phases,r_ohm,x_ohm\n1,2,A,1,1\n")
    assert losses(said) == ["lengths", "fuses", "loads", "capacitors", "coordinates"]


def test_a_cell_that_is_not_read_is_told_once_and_the_file_is_not_called_faultless(check, caplog):
    said = check(LINES.replace("500,fuse", "500,fuze"))
    assert said.count("line 3, column device: 'fuze' is unknown") == 1
    assert "has no mistakes" not in said
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("one", "other", "are_alike"),
    [
        ("Farm", "farm", True),
        ("Mill Road", "Mill  Road", True),
        ("Mill Road", "MillRoad", True),
        ("bus_7", "Bus 7", True),
        ("Farm", "Farm\u200b", True),
        ("007", "7", True),
        ("1-12", "11-2", False),
        ("632", "632'", False),
    ],
)
def test_bus_names_that_differ_only_in_case_or_spacing_are_a_caution(check, one, other, are_alike):
    said = check(f"from_bus,to_bus,r_ohm,x_ohm\ns,{one},1,1\ns,{other},1,1\n")
    assert (f"different buses: {one!r} and {other!r}" in said) == are_alike
    assert ("has no mistakes" in said) != are_alike


@pytest.mark.parametrize(
    ("loads", "caution"),
    [
        ([84_000], "a load is too large for this feeder: 84,000 kVA at bus '1'"),
        ([40, 50, 8400, 60, 70], "8,400 kVA at bus '3'"),
        ([20_000] * 8, "the loads come to 160,000 kVA"),
        ([4000, 50], ""),
        ([400, 500, 2500, 600, 700], ""),
        ([4, 5, 250, 6, 7], ""),
    ],
)
def test_an_absurd_load_is_a_caution(check, loads, caution):
    rows = (f"{n},{n + 1},1,1,,\n{n + 1},,,,load,{kw}\n" for n, kw in enumerate(loads))
    said = check(f"from_bus,to_bus,r_ohm,x_ohm,kind,kw\n{''.join(rows)}")
    assert (caution or "has no mistakes") in said


def test_the_mistakes_of_lines_and_loads_are_listed_together(check):
    with pytest.raises(InputError, match=r"(?s)line 3, column length_m.*line 5, column from_bus"):
        check(LINES.replace("500", "-500") + LOAD.replace("3", "30"))
