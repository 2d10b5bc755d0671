"""A radial feeder with a few PMUs, some with currents."""

import json
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from edge_daemon.detect.samples import Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.events import unstamp
from edge_daemon.pipeline import Pipeline
from replay.events import (
    BlownFuse,
    BrokenConductor,
    Capacitor,
    CtFailure,
    LoadStep,
    NextFeederFault,
    Outage,
    PassingFault,
    PmuDropout,
    RecloserTrip,
    VtFailure,
)
from replay.scenario import Pmus, Records, Scenario, Solar
from replay.simulation import Simulation
from tests.support.scenarios import all_samples, few_pmus, run_scenario
from tests.support.schemas import mistakes
from tests.support.stories import EFFECTS, story

ONE_PMU = {"buses": ["150"], "currents": ["Reg1"]}
FUSE = BlownFuse(65.004, "70", cycles=5, for_s=12)  # beyond L66, on phase A
STORED = Path(__file__).with_name("stored")


@cache
def fuse():
    simulation = Simulation(few_pmus("ieee123", FUSE))
    return simulation, all_samples(simulation)


def pipeline_for(simulation, feeder=None):
    return Pipeline("test", Settings(learn_s=60), feeder or simulation.feeder)


def upto(simulation, samples, seconds):
    return int(samples.time_us.searchsorted(simulation.start_us + seconds * 1e6))


def test_a_blown_fuse_is_named_with_its_fault_its_phase_and_all_that_it_fed():
    simulation, samples = fuse()
    events = pipeline_for(simulation).feed(samples)
    (outage,), (fault,) = simulation.truth, simulation.faults
    assert [(e.type, e.state) for e in events] == [("outage", s) for s in ("raised", "updated", "cleared")]
    raised = events[0]
    assert (raised.candidates[0].line, raised.stretch.start_at) == (outage.lines[0].id,) * 2
    assert (raised.kind, raised.phases, raised.cause) == ("dead", "A", "fault")
    assert raised.lost_buses == ("68", "69", "70", "71")
    assert raised.lost_kw == pytest.approx(120, rel=0.3)
    assert unstamp(raised.time) - outage.opened_us < 200_000
    assert raised.fault.amps == pytest.approx(fault.amps, rel=0.1)
    assert raised.fault.duration_s == pytest.approx(fault.duration_s, abs=0.005)
    assert raised.fault.places[0].bus in raised.lost_buses
    assert {event.fault.time for event in events} == {raised.fault.time}
    for event in events:
        assert mistakes("events", json.loads(event.to_json())) == []


def test_events_are_the_same_however_the_blocks_are_cut_and_need_nothing_after_their_time():
    simulation, samples = fuse()
    whole, pipeline = pipeline_for(simulation).feed(samples), pipeline_for(simulation)
    cuts = np.cumsum(np.random.default_rng(1).choice([1, 2, 3, 50], len(samples)))
    edges = [0, *cuts[cuts < len(samples)], len(samples)]
    assert [event for a, b in pairwise(edges) for event in pipeline.feed(samples[a:b])] == whole
    last = int(samples.time_us.searchsorted(unstamp(whole[0].time), "right"))
    assert pipeline_for(simulation).feed(samples[:last]) == whole[:1]


@pytest.mark.parametrize(("down_from_s", "down_to_s"), [(70, 72), (75, 80)])
def test_the_alarm_clears_after_a_restart_even_if_the_load_came_back_meanwhile(down_from_s, down_to_s):
    simulation, samples = fuse()
    first, second = pipeline_for(simulation), pipeline_for(simulation)
    raised = first.feed(samples[: upto(simulation, samples, down_from_s)])[0]
    second.load_baseline(first.save_baseline())
    second.load_incidents(first.save_incidents())
    (cleared,) = second.feed(samples[upto(simulation, samples, down_to_s) :])
    assert (cleared.alarm_id, cleared.reason) == (raised.alarm_id, "restored")
    assert unstamp(cleared.time) > simulation.truth[0].restored_us


def test_a_pmu_that_is_late_after_a_restart_costs_neither_what_was_learned_nor_the_alarms_clearing():
    simulation, samples = fuse()
    first, second = pipeline_for(simulation), pipeline_for(simulation)
    down, late = upto(simulation, samples, 70), upto(simulation, samples, 73)
    first.feed(samples[:down])
    second.load_baseline(first.save_baseline())
    second.load_incidents(first.save_incidents())
    early, layout = samples[down:late], samples.layout
    fewer = replace(layout, channels=layout.channels[:6], currents=layout.currents[:6])
    second.feed(Samples(fewer, early.time_us, early.volts[:, :6], early.unlocked[:, :6], early.amps[:, :6]))
    assert [e.reason for e in second.feed(samples[late:]) if e.type == "outage"] == ["restored"]


def test_stored_currents_and_a_standing_fuse_still_open():
    simulation, samples = fuse()
    pipeline = pipeline_for(simulation)
    pipeline.load_baseline((STORED / "baseline-currents.bin").read_bytes())
    pipeline.load_incidents((STORED / "alarms-currents.bin").read_bytes())
    (standing,) = pipeline.book.standing
    assert (standing.phases, standing.fault.phases) == ("A", "A")
    assert [e.reason for e in pipeline.feed(samples[upto(simulation, samples, 70) :])] == ["restored"]


def test_a_baseline_without_currents_learns_them_while_it_watches():
    simulation = Simulation(few_pmus("ieee123", BlownFuse(130.004, "70"), duration_s=135, rate_hz=30))
    samples, first, second = all_samples(simulation), pipeline_for(simulation), pipeline_for(simulation)
    split = upto(simulation, samples, 62)
    first.feed(replace(samples[:split], layout=replace(samples.layout, currents=()), amps=None))
    second.load_baseline(first.save_baseline())
    assert second.feed(samples[split:])[0].candidates[0].line == simulation.truth[0].lines[0].id


def test_phases_in_the_order_acb_place_the_fault_as_well():
    simulation, samples = fuse()
    swap = str.maketrans("BC", "CB")

    def swapped(branch):
        phases = branch.phases.translate(swap)
        order = np.argsort(list(phases))
        z_ohm = branch.z_ohm and tuple(map(tuple, np.array(branch.z_ohm)[np.ix_(order, order)]))
        return replace(branch, phases="".join(sorted(phases)), z_ohm=z_ohm)

    feeder, layout = simulation.feeder, samples.layout
    shunts = tuple(replace(s, across="".join(sorted(s.across.translate(swap)))) for s in feeder.shunts)
    feeder = replace(feeder, branches=tuple(map(swapped, feeder.branches)), shunts=shunts)
    channels, currents = (
        tuple(c._replace(phase=c.phase.translate(swap)) for c in each)
        for each in (layout.channels, layout.currents)
    )
    relabelled = replace(samples, layout=replace(layout, channels=channels, currents=currents))
    usual, backward = (
        pipeline_for(simulation).feed(samples)[0],
        pipeline_for(simulation, feeder).feed(relabelled)[0],
    )
    assert backward.fault.places[0].bus == usual.fault.places[0].bus
    assert backward.candidates[0].score == pytest.approx(usual.candidates[0].score, abs=0.01)


def test_currents_on_the_wrong_scale_are_warned_of():
    simulation, samples = fuse()
    pipeline = pipeline_for(simulation)
    pipeline.feed(
        Samples(samples.layout, samples.time_us, samples.volts, samples.unlocked, samples.amps / 200)
    )
    assert any("primary volts and amperes" in warning for warning in pipeline.view().warnings)


def test_one_pmu_at_the_substation_finds_the_fuse():
    run = run_scenario(few_pmus("ieee123", FUSE, pmus=ONE_PMU))
    (verdict,) = run.score.verdicts
    assert verdict.covered
    assert verdict.events[-1].reason == "restored"
    assert not run.pipeline.view().warnings


@pytest.mark.parametrize("part", ["lengths", "phase_impedances", "devices", "loads", "capacitors", "all"])
def test_the_fuse_is_found_whatever_the_file_lacks(part):
    records = Records(leave_out=part if part == "all" else [part])
    assert run_scenario(few_pmus("ieee123", FUSE, records=records, rate_hz=30)).score.mistakes == []


def test_without_a_file_faults_and_fuses_are_told_with_no_place():
    run = run_scenario(few_pmus("ieee123", PassingFault(62.01, "44", "C"), FUSE), blind=True)
    (passing,), (raised, *_, cleared) = run.of_type("disturbance"), run.of_type("outage")
    assert (passing.fault.phases, passing.fault.places) == ("C", ())
    assert (raised.phases, raised.live_phases, raised.candidates, raised.lost_buses) == ("A", "BC", (), ())
    assert cleared.reason == "restored"


def test_every_fault_is_told_though_they_outnumber_the_limit_on_disturbances_and_trip_the_solar():
    faults = [
        PassingFault(62.003 + 3 * k, "49", "ABC"[k % 3], solar_off_s=2 * (k % 2) or None) for k in range(9)
    ]
    run = run_scenario(few_pmus("ieee123", *faults, solar=[Solar("47", 300), Solar("77", 200)]))
    assert not run.of_type("outage")
    assert [event.fault.phases for event in run.events if event.fault] == list("ABC" * 3)


@pytest.mark.parametrize("pmus", [None, ONE_PMU])
def test_sags_from_the_next_feeder_and_one_phase_of_a_capacitor_are_neither_faults_nor_outages(pmus):
    sags = [
        NextFeederFault(62 + 3 * k, depth, phases)
        for k, (depth, phases) in enumerate([(0.2, "A"), (0.7, "ABC")])
    ]
    banks = [
        LoadStep(70, "83", 0, -300, 3, "B"),
        LoadStep(76, "60", 0, 400, 3, "AC"),
        Capacitor(82, "83", -600),
    ]
    run = run_scenario(few_pmus("ieee123", *sags, *banks, pmus=pmus, inrush=8))
    assert {event.type for event in run.events} == {"disturbance"}
    assert not any(event.fault for event in run.events)


@pytest.mark.parametrize("pmus", [None, ONE_PMU])
def test_a_reclosers_shots_are_one_incident(pmus):
    run = run_scenario(few_pmus("ieee123", RecloserTrip(62.01, "76", "B", for_s=10), pmus=pmus))
    (verdict,) = run.score.verdicts
    assert (run.score.mistakes, verdict.last_word.phases) == ([], "ABC")
    assert "The recloser has closed onto the fault 2 times" in verdict.last_word.evidence
    assert {event.alarm_id for event in run.events} == {verdict.last_word.alarm_id}


def test_a_far_end_that_cold_load_pulls_low_is_still_supplied_and_is_not_lost_when_it_rises():
    run = run_scenario(story("rural", "recloser", 9048, 5, "cold load"))  # bus 38 is at 0.79 of its usual
    assert run.score.mistakes == []
    assert not any("Back-feed" in line for event in run.events for line in event.evidence)


def test_an_outage_is_raised_though_the_alarm_of_a_voltage_transformer_beyond_it_has_yet_to_clear():
    events = VtFailure(62.1, "38", "ABC", 0.5, 1.0), RecloserTrip(66.5, "25", "C", for_s=8)
    run = run_scenario(few_pmus("rural", *events))
    assert (run.score.mistakes, run.of_type("input")[-1].state) == ([], "cleared")


def test_when_a_recloser_fails_to_save_a_fuse_the_alarm_moves_to_the_fuse():
    run = run_scenario(few_pmus("rural", BlownFuse(62.204, "25b", ohm=2, cycles=8, saving_s=[1.5], for_s=10)))
    outages = run.of_type("outage")
    assert list(dict.fromkeys(event.candidates[0].line for event in outages)) == ["L21", "L25a"]
    point = next(p for p in run.simulation.feeder.points if p.bus == outages[-1].fault.places[0].bus)
    assert (outages[-1].position.x, outages[-1].position.y) == (point.x, point.y)
    assert (len({event.alarm_id for event in outages}), outages[-1].reason) == (1, "restored")


@pytest.mark.parametrize("pmus", [None, {"buses": ["1"], "currents": ["L2"]}])
def test_a_reclosing_that_holds_is_never_confirmed_and_its_shots_are_no_new_faults(pmus):
    run = run_scenario(
        few_pmus("rural", RecloserTrip(62.2, "30", shots_s=(0.5, 1.8), lockout=False), pmus=pmus)
    )
    assert {event.type for event in run.events} == {"outage"}
    assert not any(event.confirmed for event in run.events)
    assert "is holding" in run.events[-2].evidence[-1]
    assert run.events[-1].reason == "restored"


@pytest.mark.parametrize("pmus", [None, ONE_PMU])
def test_a_fuse_that_blows_on_a_shot_is_found_though_the_load_comes_back_with_it(pmus):
    run = run_scenario(few_pmus("ieee123", BlownFuse(62.004, "112", saving_s=[1.5]), pmus=pmus))
    (standing,) = run.pipeline.book.standing
    assert run.simulation.truth[-1].lines[0].id in standing.stretch.lines
    assert standing.phases == "A"


@pytest.mark.parametrize(("line", "phase"), [("L55", "A"), ("L78", "B"), ("L45", "C")])
def test_a_broken_conductor_is_raised_within_half_a_second_with_its_phase_and_stretch(line, phase):
    run = run_scenario(few_pmus("ieee123", BrokenConductor(65.01, line, phase, 10)))
    (verdict,) = run.score.verdicts
    raised = verdict.events[0]
    assert (run.score.mistakes, raised.phases, raised.cause) == ([], phase, "broken_conductor")
    assert verdict.covered
    assert verdict.delay_s < 0.5
    assert set(raised.live_phases) == set("ABC") - {phase}
    assert "dead" not in raised.text


def test_a_broken_trunk_is_seen_by_its_lost_load_alone():
    run = run_scenario(few_pmus("ieee123", BrokenConductor(65.01, "L55", "A", 10), pmus=ONE_PMU))
    assert run.score.mistakes == []


@pytest.mark.parametrize(
    ("pmus", "bus", "phases", "reads"),
    [(None, "83", "B", 0), (None, "48", "ABC", 0), (None, "150", "A", 0.5), (ONE_PMU, "150", "ABC", 0)],
)
def test_a_failed_voltage_transformer_is_an_input_alarm_even_if_it_fails_again_at_once(
    pmus, bus, phases, reads
):
    failures = [VtFailure(at_s, bus, phases, reads, 2) for at_s in (63.01, 68.5)]
    run = run_scenario(few_pmus("ieee123", *failures, pmus=pmus))
    assert [(e.type, e.state, e.source) for e in run.events] == [
        ("input", s, bus) for s in ("raised", "cleared")
    ]
    assert "voltage transformer" in run.events[0].text


@pytest.mark.parametrize("how", ["reversed", "swapped", "dead"])
def test_a_miswired_current_transformer_is_reported_and_the_others_find_the_fuse(how):
    run = run_scenario(few_pmus("ieee123", CtFailure(0, "13", how, "AB"), FUSE))
    assert [(event.source, "current transformer" in event.text) for event in run.of_type("input")] == [
        ("13", True)
    ] * 2
    assert run.score.mistakes == []


@pytest.mark.parametrize("how", ["dead", "reversed"])
def test_a_current_transformer_that_fails_later_is_no_outage_and_is_trusted_again_once_mended(how):
    run = run_scenario(
        few_pmus("ieee123", CtFailure(65, "60", how, "B", for_s=20), duration_s=365, rate_hz=10)
    )
    assert [(event.type, event.state) for event in run.events] == [("input", "raised"), ("input", "cleared")]


def test_a_load_that_returns_while_a_pmu_is_missing_still_clears_its_alarm():
    run = run_scenario(few_pmus("ieee123", FUSE, PmuDropout(76, "150", 3), pmus=ONE_PMU))
    assert run.of_type("outage")[-1].reason == "restored"


def test_a_second_fuse_is_a_second_incident_and_each_clears_with_its_own_load():
    run = run_scenario(
        few_pmus("ieee123", BlownFuse(62.004, "70", for_s=18), BlownFuse(66.01, "20", for_s=5))
    )
    assert (len(run.score.verdicts), run.score.mistakes) == (2, [])


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(("feeder", "one_pmu"), [("ieee123", False), ("rural", False), ("rural", True)])
def test_what_real_feeders_add_raises_no_false_alarm_and_makes_no_wrong_line_sure(feeder, one_pmu, effect):
    run = run_scenario(story(feeder, "fuse", 7, 4, effect, one_pmu=one_pmu))
    found = [verdict for verdict in run.score.verdicts if verdict.last_word]
    assert (run.score.false_alarms, run.fault_score.false) == ((), ())
    assert len(found) >= 3
    assert all(verdict.rank == 1 or verdict.last_word.candidates[0].score < 0.9 for verdict in found)


@pytest.mark.parametrize("blind", [False, True])
def test_voltages_alone_name_the_open_phase_and_call_the_others_live(blind):
    pmus = Pmus(["1", "6", "18", "25", "33"])
    scenario = Scenario("baran33", 75, [Outage(65, "8-9", phases="B")], learn_s=60, rate_hz=10, pmus=pmus)
    raised = run_scenario(scenario, blind=blind).events[0]
    assert (raised.phases, raised.live_phases, raised.lost_buses) == ("B", "AC", ("18",))
    assert raised.text.startswith("Phase B is lost at bus 18; A and C are LIVE")
    assert blind or (raised.stretch.from_bus, raised.stretch.to_bus, len(raised.stretch.lines)) == (
        "6",
        "18",
        12,
    )


def test_voltages_alone_list_the_unmeasured_buses_between_two_dark_pmus():
    scenario = Scenario(
        "baran33", 75, [Outage(65, "3-4")], learn_s=60, rate_hz=10, pmus=Pmus(["1", "3", "18", "33"])
    )
    raised = run_scenario(scenario).events[0]
    assert set(raised.lost_buses) == set(map(str, [*range(6, 19), *range(26, 34)]))
    assert (raised.phases, raised.stretch.to_bus) == ("ABC", "6")
