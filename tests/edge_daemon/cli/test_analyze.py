import json
import re
import signal
import subprocess
import sys

import pytest

from edge_daemon.events import stamp, unstamp
from edge_daemon.inputs.feeder_file import write_feeder
from replay.events import Outage
from replay.scenario import Meters, Pmus, Scenario
from replay.simulation import Simulation
from tests.support.captures import ip, pcapng, udp
from tests.support.daemon import write_config
from tests.support.recordings import csv_of, frames_of, linewatch
from tests.support.scenarios import all_samples

RATE_HZ, OPENS_S = 30, 45
SETTINGS = "--learn", "40", "--feeder", "lines.csv"
SAGS = [
    "2017-09-23T182149",
    "2017-10-10T124729",
    "2018-04-17T031556",
    "2018-06-08T144633",
    "2018-09-13T040507",
]


@pytest.fixture(scope="module")
def simulation():
    return Simulation(
        Scenario("loop8", 60, [Outage(OPENS_S, "3-4")], closed="all", rate_hz=RATE_HZ, learn_s=40)
    )


@pytest.fixture(scope="module")
def samples(simulation):
    return all_samples(simulation)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, simulation, samples):
    folder = tmp_path_factory.mktemp("analyze")
    write_feeder(simulation.feeder, folder / "lines.csv")
    (folder / "pmu.c37").write_bytes(b"".join(frames_of(samples)))
    return folder


@pytest.fixture(scope="module")
def events(folder):
    return events_of(linewatch("analyze", "pmu.c37", *SETTINGS, "--json", cwd=folder))


def events_of(run, status=0):
    assert run.returncode == status, run.stderr
    assert "Traceback" not in run.stderr
    return [json.loads(line) for line in run.stdout.splitlines()]


def verdicts(events):
    """Each outage event's state, time and first candidate."""
    return [
        (event["state"], event["time"], [{c["from_bus"], c["to_bus"]} for c in event["candidates"][:1]])
        for event in events
        if event["type"] == "outage"
    ]


def test_the_outage_is_named_soon_after_it_happens(events, simulation):
    state, time, first = verdicts(events)[0]
    assert (state, first) == ("raised", [{"3", "4"}])
    assert 0 <= unstamp(time) - simulation.time_us(OPENS_S) < 10**6
    assert [event["seq"] for event in events] == list(range(1, len(events) + 1))


def test_a_capture_and_csv_files_give_the_raw_streams_verdict(folder, samples, events):
    (folder / "pmu.pcapng").write_bytes(pcapng(ip(udp(frame)) for frame in frames_of(samples)))
    assert events_of(linewatch("analyze", "pmu.pcapng", *SETTINGS, "--json", cwd=folder)) == events
    buses = dict.fromkeys(channel.bus for channel in samples.layout.channels)
    for n, bus in enumerate(buses):
        (folder / f"{n}.csv").write_text(csv_of(samples, bus, stamp))
    inputs = [f"{bus}={n}.csv" for n, bus in enumerate(buses)]
    from_csv = events_of(linewatch("analyze", *inputs, *SETTINGS, "--json", cwd=folder))
    assert verdicts(from_csv)[0] == verdicts(events)[0]


def test_a_file_cut_just_after_the_alarm_gives_the_alarm_and_then_exits_2(folder, samples, events):
    raised = next(event for event in events if event["type"] == "outage")
    rows = int(samples.time_us.searchsorted(unstamp(raised["time"]), "right"))
    (folder / "cut.c37").write_bytes(b"".join(frames_of(samples[: rows + 1]))[:-10])
    run = linewatch("analyze", "cut.c37", *SETTINGS, "--json", cwd=folder)
    assert raised in events_of(run, 2)
    assert "cut.c37: the file is truncated" in run.stderr


def test_the_readable_form_ends_in_a_summary_and_a_report_is_written(folder):
    run = linewatch("analyze", "pmu.c37", *SETTINGS, "--site", "elm", "--report", "out.html", cwd=folder)
    assert run.returncode == 0, run.stderr
    assert "elm  outage raised" in run.stdout
    assert "Read 1,800 samples, 30 a second, of 24 voltages at 8 buses." in run.stdout
    assert "Found 1 outage (1 standing at the end)" in run.stdout
    assert "3-4" in (folder / "out.html").read_text()


def test_the_report_draws_the_threshold_of_the_alpha_that_was_used(folder):
    def threshold_y(*flags):
        run = linewatch("analyze", "pmu.c37", *SETTINGS, *flags, "--report", "alpha.html", cwd=folder)
        assert run.returncode == 0, run.stderr
        return float(re.search(r'y="([\d.]+)">threshold<', (folder / "alpha.html").read_text())[1])

    assert threshold_y("--alpha", "1e-9") < threshold_y()  # higher on the page


def test_a_configuration_gives_the_site_settings_and_mapping_and_flags_win(folder, samples, events):
    frames = frames_of(samples)
    (folder / "odd.c37").write_bytes(b"".join([frames_of(samples[:1], name="PMU")[0], *frames[1:]]))
    buses = dict.fromkeys(channel.bus for channel in samples.layout.channels)
    config = write_config(
        folder, "mqtt://127.0.0.1", pmu=["tcp://127.0.0.1:4712"], feeder="lines.csv", learn_s=999
    )
    mapping = ", ".join(f'"PMU#{n}" = "{bus}"' for n, bus in enumerate(buses, 1))
    config.write_text(config.read_text().replace("[[pmu]]", f"[[pmu]]\nbuses = {{{mapping}}}"))
    found = events_of(
        linewatch("analyze", "odd.c37", "--config", config, "--learn", 40, "--json", cwd=folder)
    )
    assert verdicts(found) == verdicts(events)
    assert found[0]["site"] == "elm-street"
    assert found[0]["candidates"] == events[0]["candidates"]


@pytest.mark.parametrize("as_configured", [False, True])
def test_meter_reads_alone_are_analyzed(tmp_path, as_configured):
    scenario = Scenario("loop8", 3600, rate_hz=1 / 60, pmus=Pmus([]), meters=Meters("all"))
    reads = list(Simulation(scenario).meter_reads())
    rows = "".join(f"{stamp(read.time_us)},{read.bus},{read.phase},{read.volts}\n" for read in reads)
    (tmp_path / "reads.csv").write_text("time,bus,phase,volts\n" + rows)
    flags = []
    if as_configured:  # with a head end's headings, local times, and a table that knows four of the meters
        (tmp_path / "reads.csv").write_text("time,meter,phase,Spannung\n" + rows.replace("Z,", ","))
        (tmp_path / "table.csv").write_text("meter,bus\n1,a\n2,b\n3,c\n4,d\n")
        ami = {"mqtt": True, "meters": "table.csv", "timezone": "Europe/Berlin", "columns.volts": "Spannung"}
        flags = ["--config", write_config(tmp_path, "mqtt://127.0.0.1", ami=ami)]
    run = linewatch("analyze", "--meters", tmp_path / "reads.csv", "--learn", 3000, *flags)
    count, buses = (len(reads) // 2, 4) if as_configured else (len(reads), 8)
    assert run.returncode == 0, run.stderr
    assert f"Read {count:,} meter reads at {buses} buses." in run.stdout
    assert "Found no outage" in run.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Name a recording"),
        (["missing.c37"], "missing.c37: No such file"),
        (["lines.csv"], "lines.csv: no column is named as the time"),
        (["."], "record.json"),
        (["pmu.c37", "--learn", "100"], "learn"),
        (["pmu.c37", "--learn", "nan"], "not a number"),
        (["pmu.c37", "--learn", "40", "--reference", "99"], "no bus '99'; give --reference one of 1, 2"),
        (["pmu.c37", "--timezone", "Mars"], "--timezone 'Mars' is unknown"),
        (["pmu.c37", "--feeder", "pmu.c37"], "not a text file"),
        (["pmu.c37", "--report", "pmu.c37"], "would overwrite"),
        (["pmu.c37", "--report", "missing/out.html"], "can't be written"),
    ],
)
def test_bad_input_exits_2_with_its_cause(folder, arguments, message):
    run = linewatch("analyze", *arguments, "--json", cwd=folder)
    assert events_of(run, 2) == []
    assert message in run.stderr


def test_a_feeder_file_that_lacks_buses_is_a_warning_and_one_that_lacks_all_is_refused(folder):
    (folder / "part.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\n1,2,1,1\n")
    run = linewatch("analyze", "pmu.c37", "--learn", 40, "--feeder", "part.csv", "--json", cwd=folder)
    assert run.returncode == 0, run.stderr
    assert "it lacks the bus '3'" in run.stderr
    (folder / "other.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\na,b,1,1\n")
    run = linewatch("analyze", "pmu.c37", "--feeder", "other.csv", cwd=folder)
    assert (run.returncode, "none of the recording's buses" in run.stderr) == (2, True)


def test_a_raw_stream_is_analyzed_without_the_libraries_of_other_jobs(folder):
    run = linewatch("analyze", "pmu.c37", *SETTINGS, cwd=folder, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"dpkt", "paho", "pymodbus", "serial", "rich", "sqlite3", "replay", "scipy.stats"}


def test_sigterm_stops_it_without_a_traceback(folder):
    """The reads take seconds, and the warning about their encoding shows that work has begun."""
    rows = "".join(f"{1_780_000_000 + n},Süd,A,230\n" for n in range(300_000))
    (folder / "long.csv").write_text("time,bus,phase,volts\n" + rows, "cp1252")
    command = [sys.executable, "-m", "edge_daemon", "analyze", "--meters", "long.csv"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        assert "cp1252" in process.stderr.readline()
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 1


@pytest.mark.reference
@pytest.mark.parametrize("unwired", [False, True], ids=["as it is", "with its unwired channels mapped"])
def test_the_real_four_station_capture_raises_no_outage(reference, tmp_path, unwired):
    config = write_config(tmp_path, "mqtt://127.0.0.1", pmu=[{"url": "tcp://127.0.0.1:4712", "idcode": 60}])
    tables = [
        f'[[pmu.channel]]\nname = "PMU{station}-PHS {n}"\nphase = "{phase}"\n'
        for station in (2, 3, 4)
        for n, phase in enumerate("ABC", 1)
    ]
    config.write_text(config.read_text().replace("[mqtt]", "".join(tables) + "[mqtt]"))
    capture = reference / "data/captures/C37.118_4in1PMU_TCP.pcap"
    run = linewatch("analyze", capture, "--learn", 10, *["--config", config] * unwired)
    assert run.returncode == 0, run.stderr
    assert f"Read 1,342 samples, 50 a second, of {12 if unwired else 3} voltages" in run.stdout
    assert "Found no outage" in run.stdout


@pytest.mark.reference
@pytest.mark.parametrize("sag", SAGS)
def test_a_real_sag_is_a_disturbance_and_no_outage(reference, sag):
    inputs = [f"{bus}={bus}_raw_data.csv" for bus in ("B90", "FL", "FG")]
    run = linewatch(
        "analyze", *inputs, "--reference", "B90", "--learn", 0.4, "--json", cwd=reference / "data/sags" / sag
    )
    assert {event["type"] for event in events_of(run)} == {"disturbance"}


@pytest.mark.reference
def test_a_real_export_of_one_meter_is_read_whole_and_its_limit_is_explained(reference):
    run = linewatch("analyze", "--meters", reference / "data/ami/mohca_loc1_week1.csv")
    assert run.returncode == 0, run.stderr
    assert "Read 672 meter reads at 1 bus." in run.stdout
    assert "one meter" in run.stdout.lower()
    assert "Found no outage" in run.stdout
