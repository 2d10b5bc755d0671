import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from edge_daemon.detect.findings import Finding
from edge_daemon.detect.samples import Channel, Layout, MeterRead, Samples
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.outputs.report import Report
from edge_daemon.outputs.report.history import MAX_POINTS, Curve, PhasorHistory, Window, thinned
from edge_daemon.outputs.report.incident import MAX_MAP_BUSES, Correlations
from edge_daemon.outputs.report.report import MAX_INCIDENTS
from edge_daemon.outputs.web.diagram import map_style
from protocols.errors import InputError
from replay.events import Outage
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.browser import DESKTOP, find, is_in_view
from tests.support.scenarios import all_samples
from tests.support.views import (
    ODD_NAME,
    ODD_NAME_SHOWN,
    ONSET_US,
    blown_fuse,
    broken_wire,
    cleared_fault,
    events_of,
    outage,
    ring,
    rural,
    rural_view,
    site_view,
)

PERIOD_US = 10_000


def stepped(first, stop, last="4"):
    """Rows counted from the onset, at which the last bus falls by 2% and 1°. The frequency is off nominal."""
    rows = np.arange(first, stop)
    volts = 7200 * np.exp(0.05j * rows)[:, None] * np.ones(4)
    volts[rows >= 0, 3] *= 0.98 * np.exp(-1j * np.radians(1))
    layout = Layout(tuple(Channel(bus, "A") for bus in ring(last).buses), PERIOD_US / 1e6)
    return Samples(layout, ONSET_US + rows * PERIOD_US, volts, np.zeros(volts.shape, bool))


def write(path, block=50, last="4", **details):
    report, [raised] = Report(ring(last)), events_of(outage(last, **details))
    before = np.full((4, 4), 0.8)
    after = before.copy()
    after[2, 3] = after[3, 2] = 0.1
    for first in range(-1000, 1000, block):
        rows = range(first, min(first + block, 1000))
        for row in rows:
            if row % 10 == 0:
                report.posterior(ONSET_US + row * PERIOD_US, -15.0 if row < 0 else 1e4)
        if 900 in rows:
            report.correlations(raised.alarm_id, ring(last).buses, before, after)
        report.add(stepped(rows.start, rows.stop, last), [raised] if 5 in rows else [])
    report.write(path, site_view(last=last).pipeline, inputs=[f"{last}.c37"])
    return path


@pytest.mark.needs("chromium")
def test_the_report_opens_on_its_own_with_every_kind_of_evidence(tmp_path, page):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url := write(tmp_path / "report.html").as_uri())
    assert page.inner_text("h1") == "Incident report: 1 outage, no input faults, no disturbances"
    assert page.locator(".incident .chart h4").all_inner_texts() == [
        "Voltage magnitude, change",
        "Voltage angle against the feeder's median, change",
        "Posterior odds of a change",
        "Before",
        "After",
        "Fall",
    ]
    assert page.locator(".candidates td").all_inner_texts() == ["L3 (3-4)", "90%", "L2 (2-3)", "8%"]
    assert "L3 (3-4)\t90%\t0.80\t0.10\t0.70" in page.inner_text(".incident")
    assert page.locator(".flag.out").is_visible()
    assert asked == [url]


@pytest.mark.needs("chromium")
def test_an_odd_name_stays_text(tmp_path, page):
    page.goto(write(tmp_path / "report.html", last=ODD_NAME).as_uri())
    for part in ("#summary .notes", ".card h3", ".diagram", ".chart figcaption:has(span)"):
        assert ODD_NAME_SHOWN in page.text_content(part)
    assert page.locator("script").count() == 1
    assert page.content().replace(map_style(), "").replace("\n", "").isprintable()


@pytest.mark.needs("chromium")
def test_phases_and_faults_are_reported_however_many_disturbances_came_first(tmp_path, page):
    sags = [Finding("disturbance", str(n), ONSET_US, ONSET_US, "A sag") for n in range(30)]
    report = Report(ring())
    report.add(stepped(-100, 200), events_of(*sags, cleared_fault(), blown_fuse()))
    report.write(path := tmp_path / "report.html", site_view().pipeline)
    page.goto(path.as_uri())
    assert page.inner_text("h1").endswith("1 outage, no input faults, 30 disturbances, 1 fault that cleared")
    assert "Phase B is lost at bus 4; A and C are LIVE" in page.inner_text("#incident-1 h3")
    assert page.text_content("#incident-1 .bus.partial title") == "4: phase B lost; A and C LIVE"
    assert "2,310 A for 90 ms" in page.inner_text("#incident-2 h3")
    assert page.locator("#incident-2 .flag.fault").count() == 2
    assert "dead" not in page.inner_text("main").lower()


@pytest.mark.needs("chromium")
def test_a_large_feeder_opens_on_the_outage_with_scripts_without_them_and_on_paper(tmp_path, page, chromium):
    report = Report(feeder := rural(600, lateral=12))
    report.add(None, events_of(broken_wire(300, 500, lost_buses=feeder.buses[500:])))
    report.write(path := tmp_path / "report.html", rural_view().pipeline)

    def shows_the_stretch(page, picture):
        page.locator(picture).scroll_into_view_if_needed()
        assert page.locator(f"{picture} .bus").count() < 200
        assert page.get_attribute(f"{picture} .line.stretch", "d").count("M") == 200
        assert page.locator(f"{picture} :is(.affected, .unsupplied)").count() == 2
        assert all(
            is_in_view(page, f"{picture} {part}", picture) for part in (".flag.start", ".line.stretch")
        )

    page.goto(path.as_uri())
    shows_the_stretch(page, ".view")
    find(page, "t30.5")
    assert is_in_view(page, ".leaflet-popup:has-text('t30.5')", ".view")
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    shows_the_stretch(page, ".still")
    with chromium.new_context(java_script_enabled=False, **DESKTOP) as mail:
        (plain := mail.new_page()).goto(path.as_uri())
        shows_the_stretch(plain, ".still")


@pytest.mark.parametrize("block", [1, 7, 2000])
def test_the_report_is_the_same_however_the_blocks_are_cut(tmp_path, block):
    assert write(tmp_path / "a.html", block).read_text() == write(tmp_path / "b.html").read_text()


def test_curves_show_the_step_and_not_the_drift_in_frequency():
    history = PhasorHistory()
    history.append(stepped(-500, 500))
    magnitude, angle = history.around(Window(ONSET_US, ONSET_US + 50_000, False), ["3"])
    assert [curve.label for curve in magnitude.curves[:2]] == ["3 A", "4 A"]
    for panel, step in ((magnitude, -2), (angle, -1)):
        still, moved = panel.curves[:2]
        assert still.values == pytest.approx(0, abs=1e-9)
        assert moved.values == pytest.approx(np.where(moved.time_us >= ONSET_US, step, 0), abs=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, 0, np.inf])
@pytest.mark.parametrize("where", [np.s_[:], np.s_[:, 1], np.s_[100:], np.s_[:100]])
def test_holes_and_dead_channels_are_drawn_without_complaint(tmp_path, value, where):
    report, samples = Report(None), stepped(-100, 100)
    samples.volts[where] = value
    report.add(samples, events_of(outage()))
    report.write(tmp_path / "report.html", site_view().pipeline)
    assert "Line L3 (3-4) is out" in (text := (tmp_path / "report.html").read_text())
    assert "nan" not in text


def test_a_restoration_is_drawn_against_the_level_that_came_back():
    history, samples = PhasorHistory(), stepped(-1000, 1000)
    samples.volts[:1000, 3] = 0
    history.append(samples)
    magnitude, _ = history.around(Window(ONSET_US - 5_000_000, ONSET_US + 6_000_000, True), [])
    assert magnitude.curves[0].values[[0, -1]] == pytest.approx([-100, 0], abs=1e-9)


def test_thinning_keeps_a_sag_of_one_sample():
    values = np.zeros(10_000)
    values[4321] = -30
    curve = thinned(Curve("", np.arange(10_000), values))
    assert len(curve.values) <= MAX_POINTS
    assert curve.time_us[curve.values == -30] == [4321]


def test_a_large_map_keeps_the_candidates_and_the_pair_that_fell():
    buses, after = tuple(map(str, range(200))), np.ones((200, 200))
    after[150, 160] = after[160, 150] = 0
    narrow = Correlations(buses, np.ones((200, 200)), after, 200).narrowed(["199"])
    assert len(narrow.buses) == MAX_MAP_BUSES
    assert narrow.buses[-3:] == ("150", "160", "199")
    assert narrow.after[-3, -2] == 0


def test_a_site_with_meters_only_gets_their_voltages(tmp_path):
    report = Report(ring())
    reads = [MeterRead(ONSET_US + n * 900_000_000, "4", "A", 240 - 6 * (n >= 0)) for n in range(-500, 500)]
    report.add_reads(reads, events_of(outage()))
    report.write(tmp_path / "report.html", site_view().pipeline)
    text = (tmp_path / "report.html").read_text()
    assert all(words in text for words in ("Meter voltage, change", "h from the onset", ">-2.5%<"))


def test_memory_does_not_grow_with_the_recording_and_lesser_events_crowd_out_no_outage(tmp_path):
    report, sizes = Report(ring()), []
    tracemalloc.start()
    for n in range(200):
        samples = stepped(1000 * n, 1000 * (n + 1))
        for time_us in samples.time_us[::5].tolist():
            report.posterior(time_us, -10.0)
        report.add(samples, events_of(Finding("disturbance", str(n), time_us, time_us, "A sag")))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[50] < 100_000
    report.add(None, events_of(replace(outage(), time_us=time_us, onset_us=time_us)))
    report.write(tmp_path / "report.html", site_view().pipeline)
    text = (tmp_path / "report.html").read_text()
    assert "1 outage, no input faults, 200 disturbances" in text
    assert f"{200 - MAX_INCIDENTS['disturbance']} later incidents" in text
    assert "Line L3 (3-4) is out" in text


@pytest.mark.parametrize("name", ["missing/report.html", "."])
def test_a_path_that_cannot_be_written_is_named_and_nothing_is_left_behind(tmp_path, name):
    with pytest.raises(InputError, match=f"{tmp_path}.*can't write the report"):
        Report(None).write(tmp_path / name, site_view().pipeline)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.needs("chromium")
def test_analyze_reports_a_simulated_outage(tmp_path, page):
    scenario = Scenario("loop8", 120, [Outage(70, "L3", for_s=30)], closed="all", rate_hz=30, balanced=True)
    simulation = Simulation(scenario)
    samples = all_samples(simulation)
    header = ["time", *(f"{bus} VA {part}" for bus, _ in samples.layout.channels for part in ("mag", "ang"))]
    polar = np.dstack([np.abs(samples.volts), np.degrees(np.angle(samples.volts))]).reshape(len(samples), -1)
    rows = np.column_stack([samples.time_us / 1e6, polar])
    np.savetxt(tmp_path / "pmus.csv", rows, "%.6f", ",", header=",".join(header), comments="")
    write_feeder(simulation.feeder, tmp_path / "lines.csv")
    analyze = ["analyze", "pmus.csv", "--feeder", "lines.csv", "--learn", "60", "--report", "report.html"]
    subprocess.run([sys.executable, "-m", "edge_daemon", *analyze], cwd=tmp_path, check=True)
    page.goto((tmp_path / "report.html").as_uri())
    incident = page.inner_text("#incident-1")
    assert "Line L3 (3-4) is out" in incident
    assert all(part in incident for part in ("Restored after", "Voltage magnitude", "Posterior odds"))
    assert page.locator("#incident-1 .map").count() == 3


@pytest.mark.parametrize(("lost_kw", "charts"), [(None, 1), (84.0, 0)])
def test_an_outage_that_the_currents_raised_has_no_chart_of_the_voltages_odds(tmp_path, lost_kw, charts):
    summary, incident = write(tmp_path / "report.html", lost_kw=lost_kw).read_text().split('id="incident-1"')
    assert "sequential test" in summary
    assert incident.count("sequential test") == charts
    assert "Voltage magnitude" in incident
