"""Meters that glitch, freeze, fall silent and are read at different times."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks.meters import month
from edge_daemon.analysis import Analysis
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.samples import US_PER_S, MeterEvent, MeterRead
from edge_daemon.detect.settings import Settings
from edge_daemon.events import unstamp
from edge_daemon.pipeline import Pipeline
from tests.support.street import START_US

BUSES, ROWS, AT, PERIOD_US = "sabcde", 330, 280, 900 * US_PER_S
FEEDER = Feeder(tuple(Branch(f"to-{b}", a, b, 0.3 + 0.4j) for a, b in pairwise(BUSES)))


def chain(cut=slice(0), seed=0):
    """Volts (rows, buses) along one line. In the rows `cut`, d and e draw nothing."""
    rng = np.random.default_rng(seed)
    loads = 1 + 0.08 * rng.normal(size=(ROWS, len(BUSES)))
    loads[cut, 4:] = 0
    drops = 0.5 * loads[:, ::-1].cumsum(axis=1)[:, ::-1]
    return (245 + 0.3 * rng.normal(size=(ROWS, 1)) - drops.cumsum(axis=1) + drops[:, :1]).round(2)


def run(volts, stagger_s=0, more=()):
    pipeline = Pipeline("test", Settings(learn_s=200 * 900, reference="s"), FEEDER)
    pipeline.expect_pmus = False
    reads = [
        MeterRead(START_US + row * PERIOD_US + k * stagger_s * US_PER_S, BUSES[k], "A", float(value))
        for (row, k), value in np.ndenumerate(volts)
        if not np.isnan(value)
    ]
    reports = sorted([*more, *reads], key=lambda report: report.time_us)
    analysis = Analysis(pipeline)
    events = [event for step in analysis.run([], reports) for event in step]
    assert not analysis.failure
    assert not any("PMU" in text for event in events for text in (event.text, *event.evidence))
    return [event for event in events if event.type != "disturbance"], analysis


def story(events):
    return [(event.type, event.state) for event in events if event.state != "updated"]


@pytest.mark.parametrize("value", [0, 6553.5, 999.9, 120])
@pytest.mark.parametrize("columns", [[0], [3], [5], [4, 5]])
def test_one_wild_read_is_a_hole_and_is_counted(value, columns):
    volts = chain()
    volts[AT, columns] = value
    events, analysis = run(volts)
    assert events == []
    assert analysis.pipeline.view().glitches == len(columns)
    assert any("wild read" in line for line in analysis.summary())


@pytest.mark.parametrize("stagger_s", [0, 60])
@pytest.mark.parametrize("dark", [0, np.nan], ids=["zero", "silent"])
def test_meters_that_lose_their_supply_give_one_outage_that_clears(dark, stagger_s):
    volts = chain(cut := slice(AT, AT + 20))
    volts[cut, 4:] = dark
    volts[AT, 4] = volts[AT - 1, 4] if stagger_s else dark  # read just before the line opened
    events, _ = run(volts, stagger_s)
    assert story(events) == [("outage", "raised"), ("outage", "cleared")]
    assert (events[-2].candidates[0].line, events[-2].lost_buses) == ("to-d", ("d", "e"))
    assert unstamp(events[0].time) >= START_US + (AT + 1) * PERIOD_US + 5 * stagger_s * US_PER_S


@pytest.mark.parametrize("dark", [0, np.nan], ids=["zero", "silent"])
@pytest.mark.parametrize("early", [[0, 1], [4, 5], [1, 5]])
def test_a_round_of_reads_that_an_outage_cuts_in_two_gives_one_incident(dark, early):
    volts, later = chain(cut := slice(AT, AT + 20)), chain(later_cut := slice(AT + 1, AT + 21))
    volts[cut, 4:] = later[later_cut, 4:] = dark
    volts[:, early] = later[:, early]
    assert story(run(volts, stagger_s=60)[0]) == [("outage", "raised"), ("outage", "cleared")]


def test_a_head_ends_outage_status_names_the_line_between_the_live_and_the_dark():
    volts = chain(cut := slice(AT, AT + 20))
    volts[cut, 4:] = np.nan
    off = [
        MeterEvent(START_US + row * PERIOD_US, b, "", b, False) for row in range(AT, AT + 20) for b in "de"
    ]
    events, _ = run(volts, more=off)
    assert story(events) == [("outage", "raised"), ("outage", "cleared")]
    assert events[0].candidates[0].line == "to-d"
    assert events[0].candidates[0].score > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("columns", [[4, 5], [1, 2, 3], [5]])
def test_silence_while_the_load_is_still_there_is_one_input_alarm(columns, seed):
    volts = chain(seed=seed)
    volts[AT : AT + 20, columns] = np.nan
    events, _ = run(volts)
    assert story(events) == [("input", "raised"), ("input", "cleared")]
    assert events[0].source == ", ".join(BUSES[k] for k in columns)


def test_registers_that_freeze_are_one_input_alarm():
    volts = chain()
    volts[AT : AT + 30, 4:] = volts[AT - 1, 4:]
    events, _ = run(volts)
    assert story(events) == [("input", "raised"), ("input", "cleared")]
    assert "d, e have repeated one reading" in events[0].text


def test_a_meter_that_reads_zero_between_live_ones_is_not_called_a_pmu():
    volts = chain()
    volts[AT : AT + 20, 2] = 0
    events, _ = run(volts)
    assert story(events) == [("input", "raised"), ("input", "cleared")]
    assert events[0].text.startswith("The meter at bus b")


@pytest.mark.parametrize(("seed", "resolution_volts"), [(1, 1.0), (2, 0.1)])
def test_a_month_of_fifteen_households_raises_no_alarm(seed, resolution_volts):
    assert month(seed=seed, resolution_volts=resolution_volts).keys() <= {"disturbance"}
