"""Causes that can pass for a line, and what the posterior over them tells an operator."""

import re
from dataclasses import replace

import numpy as np
import pytest

from edge_daemon.detect.explain.changes import CAUSES, foreseen
from edge_daemon.detect.explain.verdict import times_text
from edge_daemon.detect.notice.gauge import FACTORS
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import ArcFurnace, BrokenConductor, Everyday, Fault, LoadStep, Outage
from replay.scenario import Pmus, Scenario, Solar
from replay.simulation import Simulation
from tests.support.scenarios import all_samples, run_scenario

both_ways = pytest.mark.parametrize("blind", [False, True], ids=["mapped", "blind"])
EIGHT = Pmus(["1", "6", "9", "15", "18", "22", "25", "29"])


def baran(duration_s, events, **options):
    options = {"closed": "all", "balanced": True, "rate_hz": 30, "learn_s": 150, **options}
    return Scenario("baran33", duration_s, events, **options)


def moved_by(*loads, pmus):
    """The log of the ratio in which these (bus, kW, kvar) move each voltage."""
    steps = [LoadStep(0.5, *load) for load in loads]
    without, loaded = (
        all_samples(Simulation(baran(1, events, pmus=pmus))).volts[-1] for events in ([], steps)
    )
    return np.log(loaded / without)


def events_of(simulation, samples, feeder):
    pipeline = Pipeline("test", Settings(learn_s=simulation.scenario.learn_s), feeder)
    return pipeline.feed(samples), pipeline


@both_ways
@pytest.mark.parametrize("pmus", [Pmus(), EIGHT], ids=["33 PMUs", "8 PMUs"])
@pytest.mark.parametrize(
    ("loads", "hz", "decay_s"),
    [
        ([("18", 400, 0)], 1.2, 3),
        ([("18", 300, 0), ("25", -300, 0)], 0.7, 4),
        ([("14", 300, 50), ("31", -300, -50)], 1.8, 2),
        ([("30", 300, 600)], 0, 5),
    ],
    ids=["one machine", "two machines", "two near machines", "stalled motors"],
)
def test_swing_or_slow_recovery_after_a_cleared_fault_raises_no_outage(blind, pmus, loads, hz, decay_s):
    simulation = Simulation(baran(200, [Fault(160, "7")], pmus=pmus))
    samples = all_samples(simulation)
    since = (samples.time_us - samples.time_us[0]) / 1e6 - 160.08
    swing = np.cos(2 * np.pi * hz * since) * np.exp(-np.abs(since) / decay_s) * (since > 0)
    samples.volts[:] *= np.exp(np.outer(swing, moved_by(*loads, pmus=pmus)))
    events, _ = events_of(simulation, samples, None if blind else simulation.feeder)
    assert {event.type for event in events} == {"disturbance"}


@both_ways
def test_doubtful_step_just_as_a_furnace_starts_is_not_borne_out_by_its_flicker(blind):
    events = [Everyday(20), ArcFurnace(1200, "4", 200, for_s=75)]
    options = {"closed": "all", "rate_hz": 10, "learn_s": 300, "seed": 7, "daily": True}
    simulation = Simulation(Scenario("village", 3600, events, **options))
    events, _ = events_of(simulation, all_samples(simulation)[:12_800], None if blind else simulation.feeder)
    assert "outage" not in {event.type for event in events}


@pytest.mark.parametrize(("near", "far", "kw"), [("24", "25", 700), ("32", "33", 1200)])
def test_two_large_loads_at_a_spur_s_end_are_no_island(near, far, kw):
    events = [LoadStep(160, near, kw / 3, 1500), LoadStep(160, far, kw / 2, 0)]
    assert run_scenario(baran(165, events, closed=(), rate_hz=10)).of_type("outage") == []


def minutes(events, **options):
    """The paper's world: one noiseless sample a minute, and 600 to learn from."""
    return Scenario("baran33", 640 * 60, events, world="paper", period_s=60, learn_s=598 * 60, **options)


@both_ways
@pytest.mark.parametrize(("line", "bus"), [("L17", "18"), ("L21", "22"), ("L32", "33")])
def test_one_bus_that_stops_moving_with_the_rest_is_an_island(blind, line, bus):
    run = run_scenario(minutes([Outage(620 * 60, line)], solar=[Solar(bus, 50, True, 0.9)]), blind=blind)
    (verdict,) = run.score.verdicts
    assert (verdict.last_word.kind, list(verdict.last_word.lost_buses)) == ("island", [bus])
    assert verdict.delay_s <= 5 * 60


@both_ways
@pytest.mark.parametrize("bus", ["17", "18", "33"])
@pytest.mark.parametrize("noise", [3e-4, 3e-3])
def test_instrument_that_jumps_and_turns_noisy_is_no_island(blind, bus, noise):
    simulation = Simulation(baran(230, [], closed=(), rate_hz=10))
    samples, rng = all_samples(simulation), np.random.default_rng(2)
    for k, channel in enumerate(samples.layout.channels):
        if channel.bus == bus:
            samples.volts[1600:, k] *= 1.02 + rng.normal(0, noise, (700, 2)) @ [1, 1j]
    events, _ = events_of(simulation, samples, None if blind else simulation.feeder)
    assert "outage" not in {event.type for event in events}


@both_ways
def test_live_phases_that_wander_beyond_a_dead_one_are_no_second_outage(blind):
    simulation = Simulation(
        Scenario("ieee123", 230, [BrokenConductor(200, "L114", "A")], rate_hz=2, learn_s=180)
    )
    samples = all_samples(simulation)
    lost = simulation.truth[0].lost_buses
    beyond = [bus in lost and phase == "B" for bus, phase in samples.layout.channels]
    walk = np.random.default_rng(0).normal(0, 0.002, (50, 2)).cumsum(axis=0) @ [1, 1j]
    samples.volts[410:, beyond] *= 1 + walk[:, None]
    events, _ = events_of(simulation, samples, None if blind else simulation.feeder)
    assert [event.kind for event in events if event.type == "outage" and event.state == "raised"] == ["dead"]


@pytest.mark.parametrize("line", ["L16", "L23", "L31"])
def test_radial_line_with_no_pmu_beyond_it_is_not_taken_for_a_line_of_a_loop(line):
    pmus = Pmus(["1", "3", "6", "9", "12", "15", "21", "29"])
    run = run_scenario(baran(230, [Outage(160, line)], closed=["L33", "L34"], pmus=pmus))
    assert run.of_type("outage") == []


@both_ways
@pytest.mark.parametrize("learn_s", [130, 199, 256, 317])
def test_clear_outage_is_found_however_long_learning_took(blind, learn_s):
    run = run_scenario(baran(345, [Outage(330, "L30")], learn_s=learn_s, rate_hz=10), blind=blind)
    assert run.score.mistakes == []


@both_ways
def test_evidence_names_the_runner_up_and_how_far_behind_it_is(blind):
    raised = run_scenario(baran(175, [Outage(160, "L30")]), blind=blind).of_type("outage")[0]
    assert re.fullmatch(r"The voltages fit a line opening .* times better than \w.*", raised.evidence[0])


@pytest.mark.parametrize(
    ("ratio", "text"), [(1, "about 1"), (43, "about 40"), (2600, "about 3,000"), (1e9, "over a million")]
)
def test_odds_are_told_to_one_figure(ratio, text):
    assert times_text(np.log(ratio)) == f"{text} times better than"


def test_change_that_nothing_explains_is_a_disturbance_and_a_warning_about_the_file():
    simulation = Simulation(baran(200, []))
    samples = all_samples(simulation)
    samples.volts[160 * 30 :] *= 1 + np.random.default_rng(1).normal(0, 0.004, samples.volts.shape[1])
    events, pipeline = events_of(simulation, samples, simulation.feeder)
    assert [event.type for event in events] == ["disturbance"]
    assert "Nothing in the feeder file explains this" in events[0].text
    assert any("explains a change near bus" in warning for warning in pipeline.view().warnings)


def test_line_that_the_file_has_as_radial_is_still_found():
    simulation = Simulation(baran(190, [Outage(160, "L30")]))
    branches = [b for b in simulation.feeder.branches if b.id != "L36"]
    feeder = replace(simulation.feeder, branches=tuple(branches))
    events, _ = events_of(simulation, all_samples(simulation), feeder)
    assert next(event for event in events if event.type == "outage").candidates[0].line == "L30"


@pytest.mark.parametrize("then", sorted({cause.then for cause in CAUSES}))
@pytest.mark.parametrize("stepped", [False, True])
def test_what_each_cause_foresees_is_a_distribution(then, stepped):
    chances = np.exp(foreseen(then, np.sqrt(FACTORS * 1e-5), 0.1, 1, stepped=stepped))
    assert chances.sum() == pytest.approx(1)
    # 16 times the variance is here a flicker of 1%: an open line's, and too little for a restless load.
    assert (chances[FACTORS == 16] > 0.01) == (then in ("grows", "detaches", "wanders", "anything"))
