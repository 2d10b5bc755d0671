"""Each kind of outage through the whole pipeline, with the feeder file and without."""

import numpy as np
import pytest

from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import Capacitor, CloseTie, Fault, LoadStep, Outage, Recloser
from replay.scenario import Pmus, Scenario, Solar
from replay.simulation import Simulation
from tests.support.scenarios import all_samples, busy_hour, run_scenario

both_ways = pytest.mark.parametrize("blind", [False, True], ids=["mapped", "blind"])
SIX = Pmus(["1", "6", "15", "18", "22", "25"])


def baran(duration_s, events, **options):
    options = {"closed": "all", "balanced": True, "rate_hz": 30, "learn_s": 200, **options}
    return Scenario("baran33", duration_s, events, **options)


def village(duration_s, events, **options):
    return Scenario(
        "village", duration_s, events, **{"closed": "all", "rate_hz": 25, "learn_s": 150, **options}
    )


def states(run):
    return [event.state for event in run.of_type("outage")]


@both_ways
def test_mesh_outage_is_raised_in_a_few_frames_confirmed_and_cleared(blind):
    run = run_scenario(baran(300, [Outage(210, "L7", for_s=75)]), blind=blind)
    assert run.score.mistakes == []
    first, *_, last = run.of_type("outage")
    assert run.score.verdicts[0].delay_s < 0.11
    assert (first.kind, first.confirmed, first.resolution) == ("mesh", False, "line")
    assert first.candidates[0].line == (None if blind else "L7")
    assert (last.state, last.reason, last.confirmed) == ("cleared", "restored", True)
    assert len({event.alarm_id for event in run.of_type("outage")}) == 1


@both_ways
def test_dead_buses_are_listed(blind):
    run = run_scenario(baran(240, [Outage(210, "29-30", for_s=15)], closed=()), blind=blind)
    assert run.score.mistakes == []
    assert run.of_type("outage")[0].lost_buses == ("30", "31", "32", "33")


@both_ways
def test_island_is_told_from_a_mesh_outage(blind):
    solar = [Solar("31", 900, storage=True)]
    run = run_scenario(baran(245, [Outage(210, "29-30", for_s=20)], closed=(), solar=solar), blind=blind)
    assert run.score.mistakes == []
    first = run.of_type("outage")[0]
    assert (first.kind, first.lost_buses) == ("island", ("30", "31", "32", "33"))


def test_dead_buses_without_pmus_are_listed_from_the_feeder_file():
    run = run_scenario(baran(220, [Outage(210, "26-27")], closed=(), pmus=Pmus(["1", "6", "18", "30"])))
    first = run.of_type("outage")[0]
    assert {c.line for c in first.candidates} == {"L25", "L26", "L27", "L28", "L29"}
    assert first.lost_buses == ("30", "31", "32", "33")
    assert sum(c.score for c in first.candidates) == pytest.approx(1, abs=0.01)


@both_ways
def test_single_phase_lateral(blind):
    run = run_scenario(village(185, [Outage(160, "L7", for_s=12)]), blind=blind)
    assert run.score.mistakes == []
    assert run.of_type("outage")[0].lost_buses == ("6", "7")


def test_one_phase_of_a_three_phase_line():
    run = run_scenario(village(170, [Outage(160, "L3", phases="A")], closed=()))
    assert run.score.mistakes == []


@both_ways
@pytest.mark.parametrize("line", ["L4", "L9"], ids=["11 kV", "behind the transformer"])
def test_mesh_outage_on_either_side_of_a_delta_wye_transformer(blind, line):
    assert run_scenario(village(210, [Outage(160, line, for_s=30)]), blind=blind).score.mistakes == []


@both_ways
@pytest.mark.parametrize("closed", ["all", ()], ids=["mesh", "dead"])
def test_outage_that_begins_with_a_fault(blind, closed):
    run = run_scenario(baran(225, [Outage(210, "L28", fault_s=0.12)], closed=closed), blind=blind)
    assert run.score.mistakes == []
    assert run.score.verdicts[0].delay_s < 0.15


@both_ways
def test_outage_that_begins_with_a_fault_too_mild_to_sag(blind):
    events = [Fault(209.4, "28", for_s=0.6, ohm=150), Outage(210, "L28")]
    assert run_scenario(baran(225, events), blind=blind).score.mistakes == []


@both_ways
@pytest.mark.parametrize("closed", ["all", ()], ids=["mesh", "dead"])
@pytest.mark.parametrize("lockout", [True, False], ids=["lockout", "holds"])
def test_recloser_shots_are_one_incident(blind, closed, lockout):
    run = run_scenario(
        baran(260, [Recloser(210, "L28", lockout=lockout, for_s=25)], closed=closed), blind=blind
    )
    assert run.score.mistakes == []
    assert states(run).count("raised") == states(run).count("cleared") == 1


@both_ways
@pytest.mark.parametrize(
    ("closed", "lines"), [("all", ("L7", "L30")), ((), ("L14", "L30"))], ids=["mesh", "dead"]
)
def test_two_lines_at_once_are_one_incident_that_names_both(blind, closed, lines):
    run = run_scenario(
        baran(265, [Outage(210, line, for_s=35) for line in lines], closed=closed), blind=blind
    )
    assert run.score.mistakes == []
    assert states(run).count("raised") == 1


@both_ways
def test_the_papers_double_outage_on_eight_buses(blind):
    events = [Outage(310 * 60, "3-4"), Outage(310 * 60, "2-6")]
    scenario = Scenario("loop8", 420 * 60, events, closed="all", world="paper", balanced=True, period_s=60)
    assert run_scenario(scenario, blind=blind, learn_s=300 * 60).score.mistakes == []


def test_one_of_two_lines_comes_back():
    run = run_scenario(baran(290, [Outage(210, "L7", for_s=60), Outage(210, "L30", for_s=25)]))
    likely = [{c.line for c in event.candidates if c.score > 0.5} for event in run.of_type("outage")]
    assert (likely[0], likely[-1]) == ({"L7", "L30"}, {"L7"})
    assert states(run).count("raised") == 1
    assert states(run)[-1] == "cleared"


@both_ways
@pytest.mark.parametrize("second", ["L30", "L16"])
def test_second_outage_while_the_first_stands(blind, second):
    run = run_scenario(baran(310, [Outage(210, "L7", for_s=50), Outage(235, second, for_s=55)]), blind=blind)
    assert run.score.mistakes == []
    assert states(run).count("raised") == states(run).count("cleared") == 2


@both_ways
def test_second_outage_on_the_same_loop_leaves_buses_dead(blind):
    run = run_scenario(baran(250, [Outage(210, "L16"), Outage(235, "L31")]), blind=blind)
    assert run.score.mistakes == []
    assert set(run.of_type("outage")[-1].lost_buses) == {"17", "18", "32", "33"}


@both_ways
def test_loads_switching_during_an_outage_neither_clear_it_nor_raise_another(blind):
    loads = [LoadStep(220 + 6 * k, bus, 150, for_s=20) for k, bus in enumerate(["7", "8", "9", "22", "3"])]
    assert run_scenario(baran(300, [Outage(210, "L7", for_s=70), *loads]), blind=blind).score.mistakes == []


@both_ways
def test_buses_fed_back_through_a_tie_leave_the_alarm_standing(blind):
    run = run_scenario(baran(260, [Outage(210, "L30"), CloseTie(225, "L36")], closed=()), blind=blind)
    assert states(run).count("raised") == 1
    first, last = run.of_type("outage")[0], run.of_type("outage")[-1]
    assert (first.kind, last.kind, last.state, last.lost_buses) == ("dead", "mesh", "updated", ())


@both_ways
@pytest.mark.parametrize(
    "timing",
    [
        {"rate_hz": 120},
        {"rate_hz": 100, "hz": 50},
        {"rate_hz": 10},
        {"rate_hz": 1},
        {"period_s": 60},
        {"period_s": 900},
    ],
    ids=str,
)
def test_the_same_settings_serve_every_rate(blind, timing):
    interval_s = max(1, timing.get("period_s", 1))
    events = [Outage(270 * interval_s, "L28", for_s=30 * interval_s)]
    scenario = baran(325 * interval_s, events, **{"rate_hz": None, "learn_s": None, **timing})
    assert run_scenario(scenario, blind=blind).score.mistakes == []


def test_few_pmus_list_the_lines_that_they_cannot_tell_apart():
    run = run_scenario(
        baran(230, [Outage(210, "L27")], pmus=Pmus(["1", "6", "9", "15", "18", "22", "25", "29"]))
    )
    candidates = run.of_type("outage")[0].candidates
    assert {c.line for c in candidates[:4]} == {"L25", "L26", "L27", "L28"}
    assert all(0.1 < c.score < 0.5 for c in candidates[:4])


@pytest.mark.parametrize(("bus", "kvar"), [("30", -600), ("10", 600)])
def test_closing_of_a_line_whose_opening_was_too_faint_is_no_outage(bus, kvar):
    events = [Outage(653, "L14", for_s=60), Capacitor(680, bus, kvar)]
    run = run_scenario(baran(760, events, pmus=SIX, rate_hz=10, learn_s=600))
    # Six PMUs can't tell L14 from the two lines next to it.
    assert run.score.mistakes in ([], ["L14: no alarm was raised"], ["L14: the line is candidate 3"])


def test_outage_clears_though_a_capacitor_has_shifted_what_few_pmus_see_of_it():
    events = [Outage(213, "L34", for_s=60), Capacitor(240, "17", 450)]
    assert run_scenario(baran(300, events, pmus=SIX, rate_hz=10)).score.mistakes == []


def test_few_pmus_and_no_feeder_file_give_an_area():
    scenario = baran(250, [Outage(210, "L30")], pmus=Pmus(["1", "6", "9", "15", "18", "22", "25", "29"]))
    first = run_scenario(scenario, blind=True).of_type("outage")[0]
    assert first.resolution == "area"
    assert "area" in first.text
    assert "18" in (first.candidates[0].from_bus, first.candidates[0].to_bus)


@pytest.mark.parametrize("shares", [(0.45, 0.46, 0.3, 0.9, 0.5), (0.1, 0.4, -0.3, 0.5, 1)])
def test_flow_that_wanders_toward_zero_between_slow_samples_does_not_clear_the_alarm(shares):
    whole, out = (
        Simulation(Scenario("baran33", 306 * 60, events, closed="all", world="paper", period_s=60))
        for events in ([], [Outage(300 * 60, "L7")])
    )
    samples = all_samples(whole)
    samples.volts[301:] += (all_samples(out).volts - samples.volts)[301:] * np.array(shares)[:, None]
    samples.volts[300] = all_samples(out).volts[300]
    events = Pipeline("test", Settings(learn_s=290 * 60), whole.feeder).feed(samples)
    assert [event.state for event in events if event.type == "outage" and event.state != "updated"] == [
        "raised"
    ]


@pytest.mark.parametrize(("feeder", "seed"), [("village", 1), ("village", 2), ("loop8", 0), ("loop8", 1)])
def test_alarms_on_small_loops_stand_until_their_lines_close(feeder, seed):
    score = run_scenario(busy_hour(feeder, seed, Pmus())).score
    assert [mistake for mistake in score.mistakes if "no alarm" not in mistake] == []
    assert sum(bool(verdict.events) for verdict in score.verdicts) >= 10
