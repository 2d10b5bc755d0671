"""Last gasps and reports of power, alone and beside one PMU."""

import random
from pathlib import Path

import pytest

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.meters import roll
from edge_daemon.detect.samples import US_PER_S, Census, MeterEvent
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import BlownFuse, BrokenConductor, PassingFault
from replay.scenario import Gasps
from tests.support.scenarios import few_pmus, run_scenario
from tests.support.street import START_US

STORED = Path(__file__).parents[2] / "stored"
EACH = 4  # meters at a bus


def comb(laterals=20):
    """A trunk t0, t1, ... with a fused lateral of three buses at each: 5a, 5b, 5c."""
    branches = []
    for k in range(1, laterals + 1):
        branches.append(Branch(f"T{k}", f"t{k - 1}", f"t{k}", 0.1 + 0.2j))
        branches.append(Branch(f"F{k}", f"t{k}", f"{k}a", 0.1 + 0.2j, phases="A", device="fuse"))
        branches += [
            Branch(f"L{k}{b}", f"{k}{a}", f"{k}{b}", 0.1 + 0.2j, phases="A") for a, b in ("ab", "bc")
        ]
    return Feeder(tuple(branches))


def site(feeder=None):
    pipeline = Pipeline("test", Settings(reference="t0"), feeder)
    pipeline.expect_pmus = False
    pipeline.feed_meters([Census(tuple((bus, "", EACH) for bus in comb().buses if bus[0] != "t"))])
    return pipeline


def reports(at_s, buses, *, on=False, heard=1.0, seed=0):
    rng = random.Random(seed)
    return sorted(
        MeterEvent(START_US + round((at_s + rng.uniform(2, 20)) * US_PER_S), bus, "", f"{bus}-{k}", on)
        for bus in buses.split()
        for k in range(EACH)
        if rng.random() < heard
    )


def hear(pipeline, events):
    return [event for report in events for event in pipeline.feed_meters([report])]


def states(events):
    return [event.state for event in events if event.state != "updated"]


@pytest.mark.parametrize("seed", range(5))
def test_lost_late_doubled_and_shuffled_reports_give_one_alarm_that_clears(seed):
    pipeline, off = site(comb()), reports(0, "5a 5b 5c", heard=0.7, seed=seed) * 2
    random.Random(seed).shuffle(off)
    events = hear(pipeline, off)
    assert (events[-1].candidates[0].line, events[-1].lost_buses) == ("F5", ("5a", "5b", "5c"))
    events += hear(pipeline, reports(600, "5a 5b 5c", on=True, heard=0.7, seed=seed + 9) + off)
    assert states(events) == ["raised", "cleared"]
    assert events[-1].reason == "restored"


def test_an_outage_that_is_over_when_it_is_heard_of_is_only_recorded():
    (event,) = site(comb()).feed_meters(reports(0, "5a 5b 5c") + reports(40, "5a 5b 5c", on=True))
    assert (event.type, event.lost_buses) == ("disturbance", ("5a", "5b", "5c"))


def test_one_pulled_meter_is_no_outage_and_nor_are_scattered_ones():
    pulled = [reports(3 * k, f"{k}b")[0] for k in (2, 7, 12, 19)]
    assert hear(site(comb()), sorted(pulled * 3)) == []


def test_a_meter_recorded_at_a_wrong_bus_neither_moves_the_alarm_nor_raises_another():
    events = hear(site(comb()), sorted(reports(0, "5b 5c") + reports(0, "14a")[:1]))
    assert states(events) == ["raised"]
    assert events[-1].candidates[0].line == "L5b"


def test_two_laterals_are_two_outages_and_one_returning_leaves_the_other():
    pipeline = site(comb())
    hear(pipeline, sorted(reports(0, "3a 3b 3c") + reports(5, "15a 15b 15c", seed=1)))
    assert sorted(event.candidates[0].line for event in pipeline.book.standing) == ["F15", "F3"]
    hear(pipeline, reports(400, "3a 3b 3c", on=True))
    assert [event.candidates[0].line for event in pipeline.book.standing] == ["F15"]


def test_one_report_of_power_does_not_clear_a_lateral():
    pipeline = site(comb())
    hear(pipeline, reports(0, "5a 5b 5c") + reports(400, "5c", on=True)[:1])
    assert len(pipeline.book.standing) == 1


def test_without_a_feeder_file_the_buses_are_listed():
    pipeline = site()
    events = hear(pipeline, reports(0, " ".join(f"{k}a" for k in range(1, 9))))
    assert states(events) == ["raised"]
    assert {"1a", "8a"} <= set(events[-1].lost_buses)


@pytest.mark.parametrize("stored", [None, "alarms-gasps.bin"])
def test_an_alarm_that_meters_raised_is_cleared_after_a_restart(stored):
    before, after = site(comb()), site(comb())
    raised = hear(before, reports(0, "5a 5b 5c"))[0]
    after.load_incidents((STORED / stored).read_bytes() if stored else before.save_incidents())
    (cleared,) = hear(after, reports(900, "5a 5b 5c", on=True))
    assert (cleared.alarm_id, cleared.state) == (raised.alarm_id, "cleared")


def test_events_of_meters_past_the_limit_are_shed_and_counted(monkeypatch):
    monkeypatch.setattr(roll, "MAX_METERS", 10)
    pipeline = site(comb())
    assert states(hear(pipeline, reports(0, "5a 5b 5c"))) == ["raised"]
    assert any(warning.startswith("2 events were shed") for warning in pipeline.view().warnings)


def one_pmu(*events, **gasps):
    pmus = {"buses": ["150"], "currents": ["Reg1"]}
    return run_scenario(few_pmus("ieee123", *events, duration_s=125, pmus=pmus, gasps=Gasps(**gasps)))


def test_gasps_sharpen_the_pmus_alarm():
    run = one_pmu(BlownFuse(65.004, "70", for_s=30))
    assert run.score.mistakes == []
    (verdict,) = run.score.verdicts
    assert verdict.delay_s < 0.3
    assert verdict.events[0].candidates[0].score < 0.9 < verdict.last_word.candidates[0].score


def test_gasps_raise_a_broken_wire_that_the_pmu_cannot_see():
    run = one_pmu(BrokenConductor(65, "69-70", for_s=30))
    assert run.score.mistakes == []
    assert run.score.verdicts[0].delay_s > 2


def test_a_passing_fault_among_pulled_meters_is_no_outage():
    run = one_pmu(PassingFault(65.004, "70"), pulls_per_hour=120)
    assert len(run.simulation.head_end.events) > 1
    assert run.of_type("outage") == []
