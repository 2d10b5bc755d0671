import functools
import pickle
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid import admittance
from edge_daemon.detect.grid.admittance import LengthGauge
from edge_daemon.detect.grid.carson import conductor_ohm_per_km
from edge_daemon.detect.samples import Channel, CurrentChannel, Layout, Samples
from replay.events import Everyday, Outage
from replay.scenario import Pmus, Scenario
from replay.simulation import Simulation

METRES = {
    "L1": 700,
    "L2": 1300,
    "L3": 900,
    "L4": 1100,
    "L5": 1500,
    "L6": 1000,
    "L7": 800,
    "L8": 1600,
    "L9": 1200,
}
ONSET_S = 120


@functools.cache
def simulated(line, pmus=("1", "2", "4", "5", "8"), closed="all", noise_pu=2e-5, currents=True):
    """The 8-bus feeder, strung with IEEE configuration 602. Its records are up to 30% wrong."""
    events = [Outage(ONSET_S, line, fault_s=0.1), Everyday(5, per_hour=60)]
    pmus = Pmus(pmus, currents, noise_pu)
    scenario = Scenario("loop8", 150, events, closed=closed, rate_hz=30, pmus=pmus, impedance_error=0.3)
    grid, ohm_per_m = scenario.grid(), conductor_ohm_per_km("ieee602") / 1000
    branches = tuple(replace(b, z1_ohm=ohm_per_m * METRES[b.id], conductor="ieee602") for b in grid.branches)
    simulation = Simulation(scenario, replace(grid, branches=branches))
    return simulation, list(simulation.samples())


def estimate(simulation, blocks, line, feeder=None):
    gauge = LengthGauge(feeder or simulation.feeder)
    for block in blocks:
        gauge.feed(block)
    return gauge.estimate(line, simulation.time_us(ONSET_S))


def joined(blocks):
    names = ("time_us", "volts", "unlocked", "amps")
    return Samples(blocks[0].layout, *(np.concatenate([getattr(b, name) for b in blocks]) for name in names))


@pytest.mark.parametrize(
    ("line", "closed", "ends", "route"),
    [
        ("L3", "all", ("2", "4"), ["L2", "L3"]),
        ("L5", "all", ("2", "8"), ["L5", "L6", "L9"]),
        ("L4", "all", ("4", "5"), ["L4"]),
        ("L4", (), ("4", "5"), ["L4"]),
    ],
)
def test_the_interval_holds_the_length_of_the_route_that_opened(line, closed, ends, route):
    found = estimate(*simulated(line, closed=closed), line)
    metres = sum(METRES[each] for each in route)
    assert (found.from_bus, found.to_bus) == ends
    assert found.metres.low < metres < found.metres.high
    assert found.metres.best == pytest.approx(metres, rel=0.1)
    assert found.after_siemens.high < found.before_siemens.low / 2


@pytest.mark.parametrize("line", ["L1", "L4", "L5", "L8", "no such line"])
def test_a_route_that_still_conducts_has_no_length(line):
    assert estimate(*simulated("L3"), line) is None


def test_there_is_no_length_without_the_data_for_one():
    simulation, blocks = simulated("L3")
    whole = joined(blocks)
    assert estimate(simulation, [whole], "L3")
    assert estimate(simulation, [whole[: 30 * (ONSET_S + 5)]], "L3") is None
    assert estimate(simulation, [whole[30 * (ONSET_S - 15) :]], "L3") is None
    assert estimate(simulation, [replace(whole, unlocked=~whole.unlocked)], "L3") is None
    assert estimate(simulation, [replace(whole, amps=-whole.amps)], "L3") is None  # wired backwards
    assert estimate(*simulated("L3", currents=False), "L3") is None
    assert estimate(*simulated("L3", noise_pu=3e-3), "L3") is None
    assert estimate(*simulated("L3", pmus=("1", "5")), "L3") is None  # several routes
    for conductor in (None, "0.8+0.1j"):
        branches = tuple(replace(b, conductor=conductor) for b in simulation.feeder.branches)
        assert estimate(simulation, [whole], "L3", Feeder(branches)) is None


def test_holes_cost_only_their_own_seconds():
    simulation, blocks = simulated("L3")
    whole = joined(blocks)
    whole.volts[::400] = np.nan
    assert estimate(simulation, [whole], "L3").metres.best == pytest.approx(2200, rel=0.1)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 4500), max_size=40))
def test_the_answer_is_the_same_however_the_blocks_are_cut(cuts):
    simulation, blocks = simulated("L3")
    whole, edges = joined(blocks), [0, *sorted(cuts), None]
    pieces = [whole[start:stop] for start, stop in pairwise(edges)]
    assert estimate(simulation, pieces, "L3") == estimate(simulation, blocks, "L3")


def double_circuit(rows, opens_at, seed=0):
    """Two one-phase lines of 2 and 3 km feed a wandering load, until the longer opens."""
    rng, ohm_per_m = np.random.default_rng(seed), conductor_ohm_per_km("ieee605") / 1000
    lines = (Branch(f"{m}", "1", "2", ohm_per_m * m, phases="C", conductor="ieee605") for m in (2000, 3000))
    amps = 50 + np.cumsum(rng.standard_normal(2 * rows).view(complex))
    drop = amps * ohm_per_m * np.where(np.arange(rows) < opens_at, 1200, 2000)
    volts = np.column_stack([np.full(rows, 7200), 7200 - drop]) + 0.02 * rng.standard_normal((rows, 2))
    currents = (CurrentChannel("1", "C", "2"), CurrentChannel("2", "C", "1"))
    layout = Layout((Channel("1", "C"), Channel("2", "C")), 60.0, currents)
    gauge = LengthGauge(Feeder(tuple(lines)))
    time_us = np.arange(rows) * 60_000_000
    gauge.feed(Samples(layout, time_us, volts, np.zeros((rows, 2), bool), np.column_stack([amps, -amps])))
    return gauge


@pytest.mark.parametrize("seed", range(5))
def test_one_of_two_parallel_lines_is_measured_by_the_admittance_that_went(seed):
    found = double_circuit(100, 70, seed).estimate("3000", 70 * 60_000_000)
    assert found.metres.best == pytest.approx(3000, rel=0.03)
    assert found.after_siemens.best / found.before_siemens.best == pytest.approx(0.6, rel=0.02)


def test_parallel_lines_that_both_stay_in_have_no_length():
    assert double_circuit(100, 100).estimate("3000", 70 * 60_000_000) is None


def test_memory_is_fixed():
    short, long = (len(pickle.dumps(double_circuit(n * admittance.MEMORY_S, 0))) for n in (2, 20))
    assert long == pytest.approx(short, rel=0.01)
