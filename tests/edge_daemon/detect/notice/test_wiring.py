"""A current transformer that is wired wrongly is noticed while learning, and a sound one is left alone."""

import tracemalloc
from functools import cache

import numpy as np
import pytest

from edge_daemon.detect.grid.facts import MEMORY_S
from edge_daemon.detect.grid.metered import meter
from edge_daemon.detect.notice.wiring import WiringCheck
from edge_daemon.detect.samples import Channel, CurrentChannel
from replay.events import Everyday
from replay.scenario import Pmus, Scenario, Solar
from replay.simulation import Simulation
from tests.support.scenarios import all_samples

RATE = 10
CHANNELS = [Channel("1", phase) for phase in "ABC"]
CURRENTS = [CurrentChannel("1", phase, "2") for phase in "ABC"]
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
FLOWS = {  # each phase's standing amperes, against its own voltage
    "load": [200 - 70j, 170 - 50j, 230 - 90j],
    "export": [-150 - 60j, -180 - 40j, -120 - 70j],
    "capacitors": [10 + 80j, 6 + 85j, 14 + 78j],
    "solar as large as the load": [9 - 3j, -12 + 5j, 2 + 8j],
    "a light phase": [200 - 70j, -1 + 2j, 230 - 90j],
    "solar on one phase": [100 - 30j, -100 + 30j, 100 - 30j],
}
SPOILED = {  # which phase each column then has, its sign, and what is said
    "reversed": ([0, 1, 2], [1, -1, 1], {1: "is reversed"}),
    "all reversed": ([0, 1, 2], [-1, -1, -1], dict.fromkeys(range(3), "is reversed")),
    "swapped": ([0, 2, 1], [1, 1, 1], {1: "is swapped with phase C's", 2: "is swapped with phase B's"}),
    "rotated": ([1, 2, 0], [1, 1, 1], {k: f"measures phase {phase}" for k, phase in enumerate("BCA")}),
    "dead": ([0, 1, 2], [1, 1, 0], {2: "reads no current"}),
    "all dead": ([0, 1, 2], [0, 0, 0], dict.fromkeys(range(3), "reads no current")),
}


def substation(flow, seconds=60, seed=0, turns=TURNS):
    """Loads behind an inductive source, with clouds, upstream wander and a frequency that is off."""
    rng, rows = np.random.default_rng(seed), seconds * RATE

    def walk(size, columns):
        return size * rng.normal(size=(rows, columns)).cumsum(axis=0)

    amps = (np.array(FLOWS[flow]) + walk(0.1, 3) + 1j * walk(0.03, 3) + walk(0.2, 1)) * turns
    volts = 7200 * (1 + walk(1e-5, 1)) * turns - amps * (0.3 + 1.2j) + rng.normal(0, 0.03, (rows, 3))
    drift = np.exp(2j * np.pi * 0.05 * np.arange(rows) / RATE)[:, None]
    return volts * drift, amps * drift


def problems(
    volts, amps, channels=CHANNELS, currents=CURRENTS, outward=(True,) * 3, unsure=None, interval=RATE
):
    amps = amps + np.random.default_rng(1).normal(0, 0.005, (*amps.shape, 2)) @ [1, 1j]
    check = WiringCheck(
        channels, currents, np.array(outward), np.zeros(len(outward)) if unsure is None else unsure
    )
    for row in range(0, len(volts), interval):
        check.add(volts[row : row + interval], amps[row : row + interval])
    return check.problems()


@pytest.mark.parametrize("flow", FLOWS)
def test_sound_transformers_are_left_alone(flow):
    assert [problems(*substation(flow, seed=seed)) for seed in range(5)] == [{}] * 5


@pytest.mark.parametrize("flow", ["load", "export", "capacitors"])
@pytest.mark.parametrize("mistake", SPOILED)
def test_each_mistake_is_named(flow, mistake):
    (volts, amps), (order, signs, said) = substation(flow), SPOILED[mistake]
    assert problems(volts, amps[:, order] * signs) == said


def test_a_current_toward_the_substation_is_expected_to_flow_the_other_way():
    volts, amps = substation("load")
    assert problems(volts, -amps, outward=[False] * 3) == {}
    assert len(problems(volts, amps, outward=[False] * 3)) == 3


def test_on_a_loop_either_direction_is_sound_but_one_phase_against_the_others_is_not():
    (volts, amps), unsure = substation("load"), np.ones(3, bool)
    assert problems(volts, -amps, unsure=unsure) == {}
    assert problems(volts, amps * [1, -1, 1], unsure=unsure) == {1: "is reversed"}


def test_a_pmu_at_the_far_end_settles_the_direction_on_a_loop():
    (volts, amps), unsure = substation("load"), np.ones(3, bool)
    both = np.hstack([volts, volts - amps * (0.5 + 0.7j)])
    channels = CHANNELS + [Channel("2", phase) for phase in "ABC"]
    assert problems(both, amps, channels, unsure=unsure) == {}
    assert problems(both, -amps, channels, unsure=unsure) == SPOILED["all reversed"][2]


def test_phases_may_turn_the_other_way():
    volts, amps = substation("load", turns=TURNS.conj())
    assert problems(volts, amps) == {}
    assert problems(volts, amps[:, [0, 2, 1]]) == SPOILED["swapped"][2]


def test_faults_holes_and_a_failed_voltage_transformer_change_nothing():
    volts, amps = substation("export", 90)
    volts[:15], amps[:15] = np.nan, np.nan
    volts[200:203, 0] *= 0.6
    amps[200:203, 0] += 3000j
    volts[300:302] *= [1, 0.9, 1]
    amps[400:450] = np.nan
    volts[600:700, 1] *= 0.02
    assert problems(volts, amps) == {}
    assert problems(volts, amps * [-1, 1, 1]) == {0: "is reversed"}


def test_an_interval_may_be_one_frame():
    volts, amps = substation("load", 30)
    assert problems(volts, amps, interval=1) == {}
    assert problems(volts, amps * [1, 0, 1], interval=1) == {1: "reads no current"}
    assert problems(volts, amps * [1, 1, -1], interval=1) == {2: "is reversed"}


def test_a_lone_phase_is_judged_by_its_voltage():
    volts, amps = (values[:, :1] for values in substation("load", 120))
    volts = volts / np.abs(volts) * (7200 - 2 * np.abs(amps))
    assert problems(volts, amps, CHANNELS[:1], CURRENTS[:1], [True]) == {}
    assert problems(volts, -amps, CHANNELS[:1], CURRENTS[:1], [True]) == {0: "is reversed"}


def test_nothing_is_said_without_data_and_a_current_that_never_came_reads_none():
    volts, amps = substation("load", 20)
    assert problems(volts[:0], amps[:0]) == problems(volts * np.nan, amps * np.nan) == {}
    assert problems(volts, amps * [1, np.nan, 1]) == {1: "reads no current"}


def test_memory_does_not_grow_with_the_learning_time():
    volts, amps = substation("load", 1)
    check = WiringCheck(CHANNELS, CURRENTS, np.ones(3, bool), np.zeros(3, bool))
    tracemalloc.start()
    for _ in range(2 * MEMORY_S):
        check.add(volts, amps)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 20_000


@cache
def simulated():
    pmus = Pmus(["1", "6", "13", "30"], currents=True)
    events, solar = (
        [Everyday(at_s=5, per_hour=120)],
        [Solar("14", 3000), Solar("30", 3000), Solar("24", 4000)],
    )
    simulation = Simulation(Scenario("baran33", 120, events, rate_hz=RATE, pmus=pmus, solar=solar, seed=3))
    return all_samples(simulation), meter(simulation.layout.currents, simulation.feeder, "1")


@pytest.mark.parametrize("mistake", [None, "reversed", "all reversed", "swapped"])
def test_on_a_feeder_that_exports_only_the_spoiled_set_is_named(mistake):
    samples, metering = simulated()
    order, signs, said = SPOILED.get(mistake, ([0, 1, 2], 1, {}))
    amps, layout = samples.amps.copy(), samples.layout
    assert np.nanmean((samples.volts[:, 0] * amps[:, 0].conj()).real) < 0
    amps[:, :3] = amps[:, order] * signs
    assert problems(samples.volts, amps, layout.channels, layout.currents, metering.outward) == said
