"""Meters beside PMUs, and alone."""

import pickle
import random

import pytest

from edge_daemon.detect.meters.habits import KEPT
from edge_daemon.detect.samples import US_PER_S, MeterRead
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import Outage
from replay.scenario import Meters, Pmus, Scenario, Solar
from replay.scoring import score
from replay.simulation import Simulation
from tests.support.scenarios import all_samples, run_scenario

SIX = Pmus(["1", "6", "15", "18", "22", "25"])


def fused(events, duration_s=760, **options):
    options = {"closed": "all", "pmus": SIX, "meters": Meters("rest", period_s=10), **options}
    return Scenario("baran33", duration_s, events, balanced=True, rate_hz=10, learn_s=600, **options)


def metered(events, **options):
    meters = Meters("all", period_s=900)
    return Scenario(
        "baran33", 340 * 900, events, balanced=True, period_s=900, pmus=Pmus([]), meters=meters, **options
    )


def test_pmus_alarm_at_once_and_meters_then_name_the_line():
    run = run_scenario(fused([Outage(653, "L30", for_s=70)]))
    assert run.score.mistakes == []
    assert run.score.verdicts[0].delay_s < 0.3
    first, last = run.of_type("outage")[0], run.score.verdicts[0].last_word
    assert first.candidates[0].score < 0.5 < 0.9 < last.candidates[0].score
    assert any("Meter reads" in line for line in last.evidence)


def test_meters_narrow_a_dead_stretch_to_its_line():
    run = run_scenario(fused([Outage(653, "L10")], closed=()))
    assert run.score.mistakes == []
    first, last = run.of_type("outage")[0], run.of_type("outage")[-1]
    assert len(first.candidates) > len(last.candidates) == 1
    assert last.lost_buses == tuple(str(bus) for bus in range(11, 19))


def test_meters_find_what_no_pmu_can_see():
    assert run_scenario(fused([Outage(653, "L30", for_s=50)], closed=())).score.mistakes == []


def test_an_outage_that_meters_raised_and_pmus_took_over_is_not_raised_again_when_it_ends():
    run = run_scenario(fused([Outage(659, "L20", for_s=60)], duration_s=790))
    assert run.score.mistakes == []
    assert run.score.verdicts[0].delay_s == pytest.approx(1)  # the meters' next read


def test_reads_that_come_late_twice_and_shuffled_still_name_the_line():
    simulation = Simulation(fused([Outage(653, "L30")]))
    pipeline = Pipeline("test", Settings(learn_s=600), simulation.feeder)
    reads = list(simulation.meter_reads())
    on_time = [read for read in reads if read.time_us < simulation.time_us(620)]
    late = reads[len(on_time) - 100 :] * 2
    random.Random(0).shuffle(late)
    events = (
        pipeline.feed(all_samples(simulation)) + pipeline.feed_meters(on_time) + pipeline.feed_meters(late)
    )
    assert score(events, simulation.truth).mistakes == []


def test_reads_that_come_after_the_alarm_has_cleared_are_ignored():
    simulation = Simulation(fused([Outage(653, "L30", for_s=50)]))
    pipeline = Pipeline("test", Settings(learn_s=600), simulation.feeder)
    assert pipeline.feed(all_samples(simulation))[-1].state == "cleared"
    assert pipeline.feed_meters(list(simulation.meter_reads())) == []


@pytest.mark.parametrize("blind", [False, True], ids=["mapped", "blind"])
@pytest.mark.parametrize("closed", ["all", ()], ids=["mesh", "dead"])
def test_magnitudes_alone_name_the_line(blind, closed):
    run = run_scenario(metered([Outage(290 * 900, "L29", for_s=25 * 900)], closed=closed), blind=blind)
    assert run.score.mistakes == []


def test_magnitudes_alone_show_an_island_given_the_feeder_file():
    run = run_scenario(
        metered([Outage(290 * 900, "L29", for_s=25 * 900)], solar=[Solar("31", 900, storage=True)])
    )
    assert run.score.mistakes == []
    assert run.of_type("outage")[0].lost_buses == ("30", "31", "32", "33")


@pytest.mark.parametrize("line", ["5-6", "6-26", "27-28"])
def test_an_island_is_named_by_its_own_line_and_not_by_one_that_its_plant_now_feeds(line):
    scenario = metered([Outage(290 * 900, line)], solar=[Solar("29", 50, storage=True)], world="paper")
    assert run_scenario(scenario).score.mistakes == []


def test_memory_is_bounded_when_one_meter_never_catches_up():
    pipeline, rng, sizes = Pipeline("test", Settings()), random.Random(0), []
    pipeline.expect_pmus = False
    for k in range(2 * KEPT.rows + 200):
        times = {"1": k, "2": k, "3": k, "late": k // 4}
        pipeline.feed_meters(
            [MeterRead(t * 60 * US_PER_S, bus, "A", rng.gauss(240, 0.1)) for bus, t in times.items()]
        )
        if k in (KEPT.rows + 100, 2 * KEPT.rows + 100):
            sizes.append(len(pickle.dumps(pipeline)))
    assert sizes[1] < 1.02 * sizes[0]
