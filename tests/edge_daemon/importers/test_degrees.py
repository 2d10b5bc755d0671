import sys

import pandapower
import pytest
from click.testing import CliRunner

from edge_daemon.cli.import_feeder import command
from edge_daemon.detect.feeder import Point
from edge_daemon.importers import import_model
from edge_daemon.inputs.feeder_file import read_feeder
from protocols.errors import InputError

# Tennessee's state plane is defined by this: its false origin, 600 km east, is at 34°20' N, 86° W.
ORIGIN_FT = 1_968_500
STEP_DEG = 0.0009  # of latitude: 100 m


def opendss(folder, rows, how="BusCoords", units="m"):
    """Three lines of 100 `units`."""
    script = ["New Circuit.c bus1=b0 basekv=12.47", "Redirect places.dss"]
    script[1:1] = [f"New Line.l{n} bus1=b{n} bus2=b{n + 1} length=100 units={units}" for n in range(3)]
    (folder / "places.dss").write_text(f"MakeBusList\n! BusCoords old.csv\n{how} xy.csv\n")
    (folder / "xy.csv").write_text("".join(f"b{n},{a},{b}\n" for n, (a, b) in enumerate(rows)))
    (folder / "m.dss").write_text("\n".join(script))
    return folder / "m.dss"


def northward(x, step=100):
    return [(x, step * n) for n in range(4)]


def test_a_named_system_is_converted_and_the_file_keeps_both(tmp_path):
    model = opendss(tmp_path, northward(ORIGIN_FT), units="ft")
    run = CliRunner().invoke(command, [str(model), "--crs", "EPSG:2274", "-o", str(tmp_path / "lines.csv")])
    assert run.exit_code == 0 and "feet against metres" not in run.output
    assert read_feeder(tmp_path / "lines.csv").points[0] == Point("b0", ORIGIN_FT, 0, 34.3333333, -86)


def test_a_system_in_the_wrong_unit_gets_a_note(tmp_path):
    notes = import_model(opendss(tmp_path, northward(600_000), units="ft"), "EPSG:32136").notes
    assert any("3.3 times as far apart" in note for note in notes)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        ("EPSG:32136", "outside the area of NAD83 / Tennessee"),
        ("EPSG:4326", "outside the area of WGS 84"),
        ("EPSG:5703", "no known system"),  # of heights
        ("EPSG:99999999", "no known system"),
        ("", "no known system"),
    ],
)
def test_a_system_that_cannot_be_the_models_is_refused(tmp_path, system, cause):
    with pytest.raises(InputError, match=f"--crs {system}: .*{cause}"):
        import_model(opendss(tmp_path, northward(ORIGIN_FT)), system)


def test_a_system_needs_coordinates_and_its_package(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="has no coordinates"):
        import_model(opendss(tmp_path, []), "EPSG:2274")
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(InputError, match=r"linewatch\[crs\]"):
        import_model(tmp_path / "m.dss", "EPSG:2274")


def test_a_bus_far_from_its_systems_area_is_left_out_with_a_note(tmp_path):
    model = import_model(opendss(tmp_path, [*northward(ORIGIN_FT)[:3], (0, 0)]), "EPSG:2274")
    assert [point.bus for point in model.points] == ["b0", "b1", "b2"]
    assert any(note.endswith("were left out: b3") for note in model.notes)


@pytest.mark.parametrize(("how", "lat"), [("LatLongCoords", 36), ("latlongcoords", 36), ("BusCoords", None)])
def test_opendss_has_degrees_only_where_its_script_says_so(tmp_path, how, lat):
    first = import_model(opendss(tmp_path, [(36 + n * STEP_DEG, -86) for n in range(4)], how)).points[0]
    assert (first.lat, first.lon) == (lat, lat and -86)


def test_feet_that_a_script_calls_degrees_are_not_degrees(tmp_path):
    model = import_model(opendss(tmp_path, northward(ORIGIN_FT), "LatLongCoords"))
    assert {point.lat for point in model.points} == {None}
    assert any("can't be degrees" in note for note in model.notes)


@pytest.mark.parametrize(("step", "lat"), [(STEP_DEG, 48), (0.1, None), (1, None)])
def test_pandapower_has_degrees_only_where_the_lengths_of_its_lines_agree(tmp_path, step, lat):
    net = pandapower.create_empty_network()
    buses = [pandapower.create_bus(net, 20, geodata=(8, 48 + n * step)) for n in range(4)]
    for bus in buses[1:]:
        pandapower.create_line(net, bus - 1, bus, 0.1, "NAYY 4x50 SE")
    pandapower.to_json(net, str(tmp_path / "net.json"))
    assert import_model(tmp_path / "net.json").points[0].lat == lat


def written(folder, headings, cells):
    (folder / "lines.csv").write_text(
        f"from_bus,to_bus,r_ohm,x_ohm,kind,{headings}\na,b,1,1\nb,,,,bus,{cells}\n"
    )
    return read_feeder(folder / "lines.csv").points


@pytest.mark.parametrize("headings", ["lat,lon", "Latitude,Longitude", "Lat (deg),Long (deg)"])
def test_a_feeder_file_may_give_degrees_alone(tmp_path, headings):
    assert written(tmp_path, headings, "36.5,-96") == (Point("b", -96, 36.5, 36.5, -96),)


def test_x_and_y_are_not_degrees_however_they_look(tmp_path):
    assert written(tmp_path, "x,y", "-96,36.5") == (Point("b", -96, 36.5),)


@pytest.mark.parametrize(
    ("cells", "cause"), [("-96,36.5", "swapped"), ("36,2237327", "head other"), ("36,", "both lon and lat")]
)
def test_what_cannot_be_degrees_is_refused_under_their_headings(tmp_path, cells, cause):
    with pytest.raises(InputError, match=f"line 3.*{cause}"):
        written(tmp_path, "lat,lon", cells)
