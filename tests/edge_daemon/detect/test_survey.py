from dataclasses import replace

import pytest

from edge_daemon.detect.feeder import Branch, Feeder, Shunt
from edge_daemon.detect.survey.placement import Planner, Step
from edge_daemon.detect.survey.prospects import Current, Survey
from replay.events import BlownFuse, BrokenConductor
from tests.support.openings import feeder_of
from tests.support.protection import HAPPENS_S, Trial

HEAD = [Current("0", "1")]


def trunk(*laterals, kw=130.0):
    """Buses 0 to 10, 500 m apart, with `kw` on each phase. A lateral is (name, tap, phase, metres, kW)."""
    lines = [Branch(f"T{k}", str(k - 1), str(k), 0.15 + 0.3j, length_m=500) for k in range(1, 11)]
    loads = [Shunt(str(k), "load", phase, kw) for k in range(1, 11) for phase in "ABC"]
    for name, tap, phase, metres, load in laterals:
        ohm = (3e-4 + 6e-4j) * metres
        lines.append(Branch(name, str(tap), name, ohm, phases=phase, length_m=metres, device="fuse"))
        loads.append(Shunt(name, "load", phase, load))
    return Feeder(tuple(lines), tuple(loads))


def foresee(feeder, pmus="0", currents=HEAD, meters=()):
    prospects = Survey(feeder, "0").prospects(pmus.split(), currents, meters)
    devices = {device.line.id: device for device in prospects.devices}
    return prospects, devices, {line.by_voltage.line.id: line for line in prospects.lines}


def plan(feeder, reference, pmus=(), currents=(), count=3):
    return list(Planner(Survey(feeder, reference), pmus, currents).steps(count))


def test_a_fused_lateral_with_no_pmu_is_seen_by_the_substations_currents_and_only_after_a_fault():
    feeder = trunk(("f", 5, "A", 300, 50))
    assert foresee(feeder, currents=[])[2]["f"].sight == "unseen"
    _, devices, lines = foresee(feeder)
    assert devices["f"].named
    assert (lines["f"].sight, lines["f"].needs_fault, lines["f"].broken) == ("at_once", True, "unseen")


def test_a_lateral_within_the_everyday_variation_is_too_small_and_is_left_out_of_the_shares():
    prospects, devices, _ = foresee(trunk(("tiny", 8, "A", 2500, 2), ("small", 9, "B", 2500, 6)))
    assert (devices["tiny"].sight, devices["small"].sight) == ("unseen", "doubtful")
    assert devices["small"].needs_kw > 6
    assert prospects.length_share == pytest.approx(0.5)
    assert prospects.load_share == pytest.approx(3900 / 3908)


def test_a_current_nearer_to_a_small_lateral_brings_it_into_sight():
    feeder = trunk(("small", 9, "B", 100, 6))
    assert foresee(feeder, "0 8", [*HEAD, Current("8", "9")])[1]["small"].sight == "at_once"


@pytest.mark.parametrize(("count", "sight"), [(0, "unseen"), (1, "doubtful"), (3, "by_meter")])
def test_meters_see_a_lateral_that_is_too_small_for_the_currents(count, sight):
    assert foresee(trunk(("tiny", 8, "A", 100, 2)), meters=["tiny"] * count)[1]["tiny"].sight == sight


def test_a_current_shows_nothing_of_what_lies_above_it():
    devices = foresee(trunk(("near", 2, "A", 100, 50), ("far", 8, "A", 100, 50)), "0 5", [Current("5", "6")])[
        1
    ]
    assert (devices["near"].sight, devices["far"].sight) == ("unseen", "at_once")


@pytest.mark.parametrize(
    ("other", "confused"),
    [
        ((5, "A", 300, 50), True),
        ((5, "B", 300, 50), False),
        ((5, "A", 300, 250), False),
        ((9, "A", 300, 50), False),
    ],
)
def test_fuses_are_told_apart_by_phase_by_load_or_by_distance(other, confused):
    device = foresee(trunk(("f", 5, "A", 300, 50), ("g", *other)))[1]["f"]
    assert [rival.id for rival in device.rivals] == ["g"] * confused


def test_a_voltage_at_the_far_end_tells_which_tap_a_fault_is_behind():
    feeder = trunk(("long", 7, "A", 1500, 50), ("short", 8, "A", 700, 50))
    assert not foresee(feeder)[1]["short"].named
    assert foresee(feeder, "0 10")[1]["short"].named


def test_without_loads_no_fuse_is_promised():
    prospects, devices, _ = foresee(replace(trunk(("f", 5, "A", 300, 50)), shunts=()))
    assert (devices["f"].sight, devices["f"].kw, prospects.load_share) == ("doubtful", None, None)


def test_the_line_that_supplies_the_substation_is_no_part_of_the_feeder():
    feeder = trunk()
    feeder = replace(feeder, branches=(*feeder.branches, Branch("in", "grid", "0", 30j)))
    prospects, devices, _ = foresee(feeder)
    assert (list(devices), prospects.length_share) == (["T1"], 1)
    assert plan(feeder, "0")[0] == Step("0", ("1",), installed=False)


def test_a_break_with_no_pmu_beyond_is_seen_only_where_it_drops_a_large_load():
    lines = foresee(trunk())[2]
    assert (lines["T2"].broken, lines["T9"].broken) == ("at_once", "unseen")


def test_currents_shorten_the_patrol_from_the_whole_run_between_two_pmus():
    assert foresee(trunk(), "0 10", [])[2]["T5"].patrol_m == 5000
    assert foresee(replace(trunk(), shunts=()), "0 10")[2]["T5"].patrol_m == 5000
    assert foresee(trunk(), "0 10")[2]["T5"].patrol_m <= 1500


def test_a_pmu_on_one_phase_does_not_promise_a_break_in_the_others():
    assert foresee(trunk(("f", 10, "A", 100, 50)), "0 f")[2]["T10"].broken == "doubtful"


def test_a_file_with_full_impedances_and_loops_is_surveyed_and_planned():
    feeder = feeder_of("ieee123", "all")
    assert any(branch.z_ohm for branch in feeder.branches)
    prospects = Survey(feeder, "150").prospects(["150", "48", "83"])
    assert all(line.sight == line.by_voltage.sight for line in prospects.lines if line.by_voltage.looped)
    assert len(plan(feeder, "150", count=2)) == 2


def test_advice_begins_with_the_substations_currents_and_then_the_far_end():
    assert plan(feeder_of("rural", ()), "1", count=2) == [Step("1", ("2",), False), Step("38", (), False)]


def test_a_pmu_that_is_there_gets_currents_before_another_is_bought():
    assert plan(feeder_of("rural", ()), "1", ["1", "38"], count=1)[0] == Step("1", ("2",), installed=True)


def test_currents_are_advised_where_they_bring_small_laterals_into_sight():
    feeder = trunk(*((f"f{phase}", 10, phase, 2000, 5) for phase in "ABC"))
    (step,) = plan(feeder, "0", ["0", "10"], HEAD, count=1)
    devices = foresee(feeder, f"0 10 {step.bus}", [*HEAD, Current(step.bus, *step.toward)])[1]
    assert {device.sight for device in devices.values()} == {"at_once"}


@pytest.fixture(scope="module")
def rural():
    return Trial("rural", ["1", "20", "38"], ["L2", "L21"])


def test_the_detector_names_a_fuse_that_is_foreseen_to_be_named(rural):
    assert next(device for device in rural.prospects.devices if device.line.id == "L8a").named
    assert rural.alarm(BlownFuse(HAPPENS_S, "8b")).candidates[0].line == "L8a"


@pytest.mark.parametrize(("name", "sight"), [("L15", "at_once"), ("L8b", "unseen")])
def test_the_detector_sees_a_break_as_foreseen(rural, name, sight):
    assert next(line for line in rural.prospects.lines if line.by_voltage.line.id == name).broken == sight
    assert bool(rural.alarm(BrokenConductor(HAPPENS_S, name))) == (sight == "at_once")
