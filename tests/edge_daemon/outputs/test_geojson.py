import contextlib
import json
import math
import re
import subprocess
import sys
import urllib.error
import urllib.request
from dataclasses import replace

import pytest

from edge_daemon.alarms import AlarmBook
from edge_daemon.detect.findings import Finding, Place, Stretch
from edge_daemon.outputs.geojson import LastWords, geojson
from edge_daemon.outputs.web import server
from edge_daemon.outputs.web.settings import WebSettings
from edge_daemon.places import Places
from tests.support.views import FAULT, ODD_NAME, ONSET_US, blown_fuse, cleared_fault, rural_view, surveyed

PLACED = replace(FAULT, places=(Place("p20", 0.8), Place("p30", 0.1)))
FUSE = blown_fuse(fault=PLACED, stretch=Stretch(("span11", "span12"), 100.0, "F10", "p10", "p12"))


def told(feeder, *findings):
    book = AlarmBook("elm")
    book.places = Places(feeder, "p0")
    return [event for finding in findings for event in book.record(finding)], book.places


def ogrinfo(path, *options):
    run = subprocess.run(
        ["ogrinfo", "-ro", "-al", *options, path], capture_output=True, text=True, check=True
    )
    assert not run.stderr
    return run.stdout


@pytest.mark.needs("ogrinfo")
def test_gdal_reads_what_the_daemon_serves(tmp_path, monkeypatch):
    events, places = told(surveyed(), replace(FUSE, device=ODD_NAME), cleared_fault(fault=PLACED))
    view = rural_view(feeder=places.feeder)
    view = replace(view, standing=events[:1], recent=events, pipeline=replace(view.pipeline, places=places))
    with contextlib.closing(server.WebServer(WebSettings("http://127.0.0.1:0"))) as web:
        web.start()
        web.publish(view)
        with urllib.request.urlopen(f"{web.url}/alarms.geojson") as answer:
            assert answer.headers["Content-Type"] == "application/geo+json"
            (path := tmp_path / "alarms.geojson").write_bytes(answer.read())
        monkeypatch.setattr(server, "STALLED_S", -1)
        with pytest.raises(urllib.error.HTTPError, match="503"):
            urllib.request.urlopen(f"{web.url}/alarms.geojson")
    said = ogrinfo(path)
    assert re.findall(r"role \(String\) = (\w+)", said) == ["alarm", "stretch", "start", *["fault"] * 4]
    assert re.findall(r"(?:POINT|MULTILINESTRING) .*", said)[:3] == [
        "POINT (-85.988883 36.0)",
        "MULTILINESTRING ((-85.9944415 36.0,-85.9938856 36.0),(-85.9938856 36.0,-85.9933298 36.0))",
        "POINT (-85.9949974 36.0)",
    ]
    assert json.loads(path.read_text())["features"][0]["properties"]["device"] == ODD_NAME


def test_coordinates_of_an_unknown_system_make_no_geometry():
    feeder = replace(surveyed(), points=tuple(replace(p, lat=None, lon=None) for p in surveyed().points))
    features = json.loads(geojson(*told(feeder, FUSE)))["features"]
    assert [feature["geometry"] for feature in features] == [None] * 5
    assert features[0]["properties"]["x"] == 1000


def test_an_input_alarm_is_at_its_bus():
    silent = Finding("input", "pmu", ONSET_US, ONSET_US, "Silent", source="p0")
    [feature] = json.loads(geojson(*told(surveyed(), silent)))["features"]
    assert feature["geometry"]["coordinates"] == [-86, 36]


def test_an_outage_that_ended_is_given_as_it_stood_and_a_sag_not_at_all():
    sag, last = Finding("disturbance", "sag", ONSET_US, ONSET_US, "A sag"), LastWords()
    for event in told(surveyed(), sag, FUSE, replace(FUSE, reason="restored", stretch=None))[0]:
        last.add(event)
    [event] = last.events.values()
    assert (event.reason, event.stretch.start_at, "has blown" in event.text) == ("restored", "F10", True)


MODEL = """New Circuit.c bus1=sub basekv=12.47
New Line.trunk bus1=sub bus2=tap length=1 r1=0.3 x1=0.6 units=km
New Line.on bus1=tap bus2=end length=1 r1=0.3 x1=0.6 units=km
New Line.lateral bus1=tap.2 bus2=mid.2 phases=1 length=1 r1=0.3 x1=0.6 units=km
New Line.tail bus1=mid.2 bus2=farm.2 phases=1 length=1 r1=0.3 x1=0.6 units=km
New Fuse.F12 MonitoredObj=Line.lateral
New Load.town bus1=end kw=900 kv=12.47
New Load.farm bus1=farm.2 phases=1 kw=120 kv=7.2
MakeBusList
BusCoords xy.csv
"""
SCENARIO = """feeder = "lines.csv"
kv = 12.47
duration_s = 40
learn_s = 30
rate_hz = 60
event = [{ type = "blown_fuse", at_s = 34.204, bus = "farm", for_s = 30 }]
[pmus]
buses = ["sub", "end"]
currents = ["trunk"]
"""
# Any UTM zone's central meridian, 9° E in zone 32, has the easting 500 km. The northing there is 0.9996 of
# the meridian's length from the equator, which on WGS 84 is 4,984,944.378 m at 45°.
EASTING, NORTHING, LAT, LON = 500_000, 0.9996 * 4_984_944.378, 45, 9


@pytest.mark.needs("ogrinfo")
def test_from_a_model_to_a_pin_within_a_metre_of_a_known_point(tmp_path):
    def linewatch(line):
        command = [sys.executable, "-m", "edge_daemon", *line.split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    offsets = {"sub": (-1, -2), "tap": (0, -2), "end": (1, -2), "mid": (0, -1), "farm": (0, 0)}
    rows = (f"{bus},{EASTING + 1000 * x},{NORTHING + 1000 * y}" for bus, (x, y) in offsets.items())
    for name, text in {"m.dss": MODEL, "s.toml": SCENARIO, "xy.csv": "\n".join(rows)}.items():
        (tmp_path / name).write_text(text)
    analyze = "analyze w/recording.c37 --config w/linewatch.toml --feeder lines.csv --geojson"
    for line in (
        "import-feeder m.dss --crs EPSG:32632 -o lines.csv",
        "replay s.toml --write w",
        f"{analyze} a.json",
    ):
        assert (run := linewatch(line)).returncode == 0, run.stderr
    said = ogrinfo(tmp_path / "a.json", "-where", "role = 'alarm'")
    lon, lat = map(float, re.search(r"POINT \((\S+) (\S+)\)", said).groups())
    assert 111_200 * math.hypot(lat - LAT, (lon - LON) * math.cos(math.radians(LAT))) < 1
    assert "about 2.0 km past Fuse f12" in said and 'ID["EPSG",4326]' in said
    assert "no geometry" not in run.stderr
    linewatch("import-feeder m.dss -o unknown.csv")
    assert "no geometry" in linewatch(f"{analyze} a.json --feeder unknown.csv").stderr
    assert "POINT" not in ogrinfo(tmp_path / "a.json")
    assert "would overwrite an input" in linewatch(f"{analyze} lines.csv").stderr
