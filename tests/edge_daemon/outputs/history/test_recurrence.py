from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.events import unstamp
from edge_daemon.outputs.history.recurrence import WeakSpots
from edge_daemon.state.history import incident_of
from replay.events import PassingFault
from replay.simulation import Simulation
from tests.support.history import fault, on, trunk
from tests.support.scenarios import few_pmus, run_scenario

SCATTERED = [fault(day + 0.5, 10 + 27 * day) for day in range(10)]


def found(faults, feeder=None, day=20):
    return WeakSpots(feeder or trunk(300)).find(faults, unstamp(on(day)))


def test_five_faults_at_one_place_stand_out_from_nine_elsewhere():
    [spot] = found([*SCATTERED[:9], fault(3, 49), fault(7, 50), fault(9, 50), fault(11, 50), fault(15, 51)])
    assert spot.text == (
        "Faults keep returning near bus 50: 5 of the feeder's 14 in 90 days, where chance would put 0.3 "
        "(from 2026-06-04 to 2026-06-16, all on phase B). Look there for a branch or a cracked insulator"
    )


def test_the_same_count_is_no_news_on_a_short_feeder_or_among_many_faults_or_if_placed_vaguely():
    three = [fault(day, 5) for day in range(3)]
    assert found(three)
    assert not found(three, trunk(20))
    assert not found([*three, *(fault(3 + k / 10, 10 + 3 * k) for k in range(95))])
    assert not found([fault(day, (5, 0.1)) for day in range(3)])


def test_a_span_that_is_long_is_expected_to_have_its_faults():
    *others, last = trunk(300).branches
    faults = [*SCATTERED, *(fault(day, 300) for day in range(5))]
    assert found(faults)
    assert not found(faults, Feeder((*others, replace(last, length_m=30_000))))


def test_nearness_is_along_the_lines_and_not_through_an_open_tie():
    faults = [fault(0, 0), fault(1, 300), fault(2, 0), fault(3, 300), fault(4, 0), *SCATTERED]
    for closed in (True, False):
        tie = Branch("tie", "0", "300", 0j, kind="switch", closed=closed)
        assert bool(found(faults, Feeder((*trunk(300).branches, tie)))) == closed


def test_a_reclosers_shots_are_one_fault():
    assert not found([fault(shot * 10 / 86400, 50) for shot in range(6)])


def test_two_weak_spots_are_both_named():
    faults = [fault(day, 50) for day in range(7)] + [fault(day + 0.2, 200) for day in range(5)]
    assert [(it.buses, len(it.faults)) for it in found(faults)] == [(("50",), 7), (("200",), 5)]


def test_places_that_the_pmus_cant_tell_apart_are_named_together():
    [spot] = found([fault(day, (50, 0.5), (200, 0.45)) for day in range(5)])
    assert "perhaps near bus 50 or 200: 5 of" in spot.text


def test_a_place_is_let_go_after_a_quiet_month_and_old_faults_stop_counting():
    faults = [fault(day, 50) for day in range(4)]
    assert found(faults, day=32) and not found(faults, day=34)
    assert found([*faults, fault(80, 50)], day=80) and not found([*faults, fault(95, 50)], day=95)


def test_faults_at_buses_that_the_feeder_no_longer_has_are_left_out():
    assert not found([fault(day, "gone") for day in range(9)])


def test_the_most_faults_at_one_place_overflow_nothing():
    with np.errstate(over="raise", invalid="raise"):
        [spot] = found([fault(k / 20, 50) for k in range(300)], trunk(3000))
    assert (spot.buses, len(spot.faults)) == (("50",), 200)


@pytest.mark.parametrize(("spans", "count"), [(60, 10), (300, 30), (3000, 30), (100, 80)])
def test_chance_alone_seldom_points_a_place_out(spans, count):
    rng, spots = np.random.default_rng(spans), WeakSpots(trunk(spans))
    seasons = ([fault(k / 10, int(rng.integers(spans))) for k in range(count)] for _ in range(100))
    assert sum(bool(spots.find(faults, unstamp(on(20)))) for faults in seasons) <= 2


def test_one_pmu_which_guesses_the_same_junction_for_many_faults_points_nothing_out():
    site, rng = Simulation(few_pmus("ieee123")), np.random.default_rng(0)
    lines = [branch for branch in site.feeder.branches if branch.kind == "line" and branch.closed]
    faults = [
        PassingFault(66.3 + 4 * k, lines[n].to_bus, str(rng.choice(list(lines[n].phases))))
        for k, n in enumerate(rng.choice(len(lines), 30, replace=False))
    ]
    run = run_scenario(
        few_pmus("ieee123", *faults, duration_s=188, pmus={"buses": ["150"], "currents": ["Reg1"]})
    )
    told = [
        fault(day, *((p.bus, p.score) for p in e.fault.places)) for day, e in enumerate(run.events) if e.fault
    ]
    assert Counter(it.fault.places[0].bus for it in told).most_common(1)[0][1] >= 5
    assert not found(told, site.feeder, day=31)


def test_a_branch_on_a_lateral_is_found_from_what_the_pmus_saw():
    faults = [PassingFault(70.3 + 65 * k, "70") for k in range(4)]
    faults += [PassingFault(100.3, "44"), PassingFault(230.9, "20")]
    run = run_scenario(few_pmus("ieee123", *faults, duration_s=270))
    [spot] = WeakSpots(run.simulation.feeder).find(map(incident_of, run.events), run.pipeline.view().time_us)
    assert (spot.buses, len(spot.faults), spot.among) == (("70",), 4, 6)
