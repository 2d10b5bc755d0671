from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_daemon.detect.coverage import Coverage, look_alikes
from edge_daemon.detect.feeder import Branch, Feeder
from replay.events import Outage
from replay.scenario import Meters, Pmus, Scenario
from tests.support.openings import feeder_of, open_each
from tests.support.scenarios import run_scenario


def feeder(*pairs):
    return Feeder(tuple(Branch(pair, *pair.split("-"), 0.3 + 0.4j) for pair in pairs))


def foresee(lines, pmus, meters=()):
    return {o.line.id: o for o in Coverage(lines, pmus[0]).outlooks(pmus, meters)}


def test_a_radial_line_is_seen_by_whatever_lies_beyond_it():
    seen = foresee(feeder("s-a", "a-b", "b-c", "a-d", "d-e"), ["s", "c"], ["d"])
    assert {line: o.sight for line, o in seen.items()} == {
        "s-a": "at_once",
        "a-b": "at_once",
        "b-c": "at_once",
        "a-d": "doubtful",
        "d-e": "unseen",
    }
    assert look_alikes(list(seen.values())) == [["a-b", "b-c"]]


@pytest.mark.parametrize(
    ("meters", "sights"),
    [
        ("e", ["doubtful", "doubtful"]),
        ("ee", ["doubtful", "doubtful"]),
        ("de", ["by_meter", "doubtful"]),
        ("eee", ["by_meter", "by_meter"]),
    ],
)
def test_a_meter_that_loses_its_supply_needs_others_to_bear_it_out(meters, sights):
    seen = foresee(feeder("s-a", "a-d", "d-e"), ["s"], list(meters))
    assert [seen["a-d"].sight, seen["d-e"].sight] == sights


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.data())
def test_radial_lines_look_alike_exactly_when_they_darken_the_same_pmus(data):
    above = {bus: data.draw(st.integers(0, bus - 1)) for bus in range(1, data.draw(st.integers(2, 12)))}
    pmus = data.draw(st.sets(st.sampled_from(list(above))))
    dark = {f"{parent}-{bus}": set() for bus, parent in above.items()}
    for pmu in pmus:
        bus = pmu
        while bus:
            dark[f"{above[bus]}-{bus}"].add(pmu)
            bus = above[bus]
    for line, outlook in foresee(feeder(*dark), ["0", *map(str, pmus)]).items():
        assert outlook.alike == {other for other in dark if dark[line] and dark[other] == dark[line]}


def test_a_tie_of_one_phase_does_not_put_three_phase_lines_in_a_loop():
    lines = Feeder((*feeder("s-a", "a-b").branches, Branch("tie", "s", "b", 1 + 1j, phases="B")))
    seen = foresee(lines, ["s", "b"])
    assert {line: o.looped for line, o in seen.items()} == {"s-a": False, "a-b": False, "tie": True}
    assert seen["s-a"].alike == {"s-a", "a-b"}


def test_a_line_that_darkens_some_phases_is_listed_with_those_below_it():
    pmus = ["150", "64", "82", "105"]  # a tie of one phase keeps A alive beyond L67
    (verdict,) = open_each("ieee123", "all", pmus, ["L67"], wait_s=2).values()
    listed = {candidate.line for candidate in verdict.last_word.candidates}
    assert "L80" in listed
    assert listed <= foresee(feeder_of("ieee123", "all"), pmus)["L67"].alike


def test_open_ties_and_what_lies_beyond_them_are_left_out():
    first, tie, beyond = feeder("s-a", "a-b", "b-c").branches
    assert list(foresee(Feeder((first, replace(tie, closed=False), beyond)), ["s", "c"])) == ["s-a"]


@pytest.mark.parametrize("pmus", [["s"], ["s", "x"], ["s", "b"]])
def test_a_loop_is_not_seen_by_fewer_than_three_pmus(pmus):
    seen = foresee(feeder("s-x", "x-a", "a-b", "b-c", "c-x"), pmus)
    assert {o.sight for o in seen.values() if o.looped} <= {"unseen", "doubtful"}


def test_more_pmus_than_one_lens_holds_still_name_a_loops_lines():
    lines = feeder_of("ieee123", "all")
    outlooks = Coverage(lines, "150").outlooks(lines.buses)
    assert {o.sight for o in outlooks} == {"at_once"}
    looped = [o for o in outlooks if o.looped and o.line.kind == "line"]
    assert sum(len(o.alike) == 1 for o in looped) > 0.9 * len(looped) > 0


@pytest.mark.parametrize("length", [3, 200])
def test_the_next_pmu_goes_to_the_tip_of_the_longest_unseen_spur(length):
    lines = feeder("0-short", *(f"{k}-{k + 1}" for k in range(length)))
    assert Coverage(lines, "0").next_pmu(["0"]) == str(length)


@pytest.mark.parametrize("size", [16, 60])
def test_the_next_pmu_goes_to_the_gap_in_a_loop(size):
    lines = feeder(*(f"{k}-{(k + 1) % size}" for k in range(size)))
    assert Coverage(lines, "0").next_pmu([bus for bus in lines.buses if bus != "10"]) == "10"


def test_no_pmu_is_suggested_where_none_would_help():
    assert Coverage(feeder("s-a", "a-b"), "s").next_pmu(["s", "a", "b"]) is None


@pytest.mark.parametrize("closed", [(), "all"])
def test_predictions_agree_with_simulation(closed):
    pmus = ["1", "18", "25", "33"] if closed else ["1", "18", "33"]
    foreseen = foresee(feeder_of("baran33", closed), pmus)
    verdicts = open_each("baran33", closed, pmus, list(foreseen), wait_s=2)
    for sight, alarm in (("at_once", True), ("unseen", False)):
        agree = [bool(verdicts[line].events) == alarm for line, o in foreseen.items() if o.sight == sight]
        assert len(agree) >= 5
        assert sum(agree) >= (0.8 if closed else 1) * len(agree)
    for line, verdict in verdicts.items():
        if verdict.events and foreseen[line].alike:
            assert verdict.last_word.candidates[0].line in foreseen[line].alike


def test_the_suggested_pmu_brings_more_alarms_than_one_beside_another():
    pmus, lines = ["1", "18", "33"], feeder_of("baran33", "all")
    some = [branch.id for branch in lines.branches[::3]]

    def alarms(*more):
        return sum(
            bool(v.events) for v in open_each("baran33", "all", [*pmus, *more], some, wait_s=2).values()
        )

    assert alarms(Coverage(lines, "1").next_pmu(pmus)) > max(alarms(), alarms("32"))


def test_meters_beyond_a_line_do_raise_its_alarm():
    pmus, meters = ["1", "18"], ["22", "24", "25"]
    outlook = foresee(feeder_of("baran33", ()), pmus, meters)["L23"]
    instruments = {"pmus": Pmus(pmus), "meters": Meters(meters, period_s=1), "rate_hz": 10}
    (verdict,) = run_scenario(
        Scenario("baran33", 110, [Outage(90, "L23")], learn_s=60, **instruments)
    ).score.verdicts
    assert outlook.sight == "by_meter"
    assert {candidate.line for candidate in verdict.last_word.candidates} == outlook.alike
