"""What the pipeline promises whatever the feeder: causality, fixed memory, and state that can be stored."""

import pickle
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Channel, Layout, Samples
from edge_daemon.detect.settings import MAX_CHANNELS, Settings
from edge_daemon.events import unstamp
from edge_daemon.pipeline import Pipeline
from protocols.errors import InputError
from replay.events import LoadStep, Outage, PmuDropout, Sag
from replay.scenario import Pmus, Scenario
from replay.scoring import score
from replay.simulation import Simulation
from tests.support.scenarios import all_samples

RATE = 20
STORED = Path(__file__).with_name("stored")
EVENTS = [
    Sag(43),
    PmuDropout(46, "7", for_s=6),
    Outage(50.3, "3-4", for_s=25, fault_s=0.1),
    LoadStep(60, "6", 200),
    Outage(90, "1-2", for_s=4),
]


@cache
def story():
    simulation = Simulation(Scenario("loop8", 105, EVENTS, closed="all", rate_hz=RATE))
    return simulation, all_samples(simulation)


def fresh(*, blind=False, **options):
    return Pipeline("test", Settings(**{"learn_s": 40, **options}), None if blind else story()[0].feeder)


@cache
def whole(blind):
    return fresh(blind=blind).feed(story()[1])


def between(start_s, end_s=None):
    return story()[1][round(start_s * RATE) : end_s and round(end_s * RATE)]


def reloaded(pipeline, baseline=None):
    other = fresh()
    other.load_baseline(baseline or pipeline.save_baseline())
    other.load_incidents(pipeline.save_incidents())
    return other


def outline(events):
    return [
        (event.state, event.kind) for event in events if event.type == "outage" and event.state != "updated"
    ]


def test_the_story_has_every_type_of_event_in_sequence():
    events = whole(False)
    assert score(events, story()[0].truth).mistakes == []
    assert {event.type for event in events} == {"outage", "input", "disturbance"}
    assert [event.seq for event in events] == list(range(1, len(events) + 1))
    assert len({event.id for event in events}) == len(events)


@settings(max_examples=12)
@given(st.booleans(), st.sets(st.integers(1, 105 * RATE - 1), max_size=60))
def test_any_cutting_of_the_blocks_gives_the_same_events(blind, cuts):
    pipeline, samples = fresh(blind=blind), story()[1]
    pieces = pairwise([0, *sorted(cuts), len(samples)])
    assert [event for start, end in pieces for event in pipeline.feed(samples[start:end])] == whole(blind)


def test_a_frame_at_a_time_gives_the_same_events():
    pipeline, samples = fresh(), story()[1]
    assert [event for k in range(len(samples)) for event in pipeline.feed(samples[k : k + 1])] == whole(False)


@pytest.mark.parametrize("blind", [False, True])
def test_data_cut_at_an_events_time_still_gives_it_and_cut_before_does_not(blind):
    samples = story()[1]
    for event in whole(blind):
        end = int(np.searchsorted(samples.time_us, unstamp(event.time), "right"))
        pipeline = fresh(blind=blind)
        assert event not in pipeline.feed(samples[: end - 1])
        assert event in pipeline.feed(samples[end - 1 : end])


def test_state_is_the_same_size_after_a_million_frames_as_after_a_thousand_intervals():
    layout, rng = Layout(tuple(Channel(bus, "A") for bus in "1234"), 1 / 240), np.random.default_rng(0)
    pipeline, sizes, loads = Pipeline("test", Settings(learn_s=100)), {}, np.zeros(4)
    for block in range(68):  # of 64 s
        loads = loads + np.cumsum(rng.normal(0, 1e-6, (15360, 4)), axis=0)
        volts = 7200 * (1 + np.cumsum(loads, axis=1) + rng.normal(0, 1e-5, (15360, 4, 2)) @ [1, 1j])
        time_us = np.round((block * 15360 + np.arange(15360)) * 1e6 / 240).astype(np.int64)
        pipeline.feed(Samples(layout, time_us, volts, np.zeros(volts.shape, bool)))
        loads, sizes[block] = loads[-1], (len(pipeline.save_baseline()), len(pickle.dumps(pipeline)))
    assert 68 * 15360 > 1e6
    # The history is full after 1,024 intervals; after that only the time stamp takes more digits.
    assert sizes[67][0] == pytest.approx(sizes[23][0], abs=4)
    assert sizes[67][1] <= max(sizes[block][1] for block in range(20, 44)) * 1.01  # a test may be under way


def test_recording_that_ends_before_learning_is_an_error():
    pipeline = fresh()
    pipeline.feed(between(0, 20))
    assert (pipeline.view().learning, pipeline.view().progress) == (True, 0.5)
    with pytest.raises(InputError, match=r"holds 20 s of live voltages, and learning takes 40 s"):
        pipeline.finish()


def test_site_beyond_the_limit_is_refused():
    layout = Layout(tuple(Channel(str(bus), "A") for bus in range(MAX_CHANNELS + 1)), 1)
    volts = np.ones((1, MAX_CHANNELS + 1), complex)
    with pytest.raises(InputError, match=f"one site can have {MAX_CHANNELS}"):
        fresh().feed(Samples(layout, np.zeros(1, np.int64), volts, volts.real < 0))


@pytest.mark.parametrize("stop_s", [40.5, 42], ids=["just learned", "watching"])
def test_line_that_opened_while_the_daemon_was_down_is_noticed(stop_s):
    before = fresh()
    before.feed(between(0, stop_s))
    events = reloaded(before).feed(between(53, 55))
    assert outline(events) == [("raised", "mesh")]
    assert next(event for event in events if event.type == "outage").candidates[0].line == "L3"


@pytest.mark.parametrize("stop_s", [50.5, 70], ids=["unconfirmed", "confirmed"])
def test_line_that_closed_while_the_daemon_was_down_is_noticed(stop_s):
    before = fresh()
    before.feed(between(0, 42))
    early = before.save_baseline()
    (raised, *_) = (event for event in before.feed(between(42, stop_s)) if event.type == "outage")
    events = [event for event in reloaded(before, early).feed(between(76, 89.9)) if event.type == "outage"]
    assert [(event.alarm_id, event.state, event.reason) for event in events] == [
        (raised.alarm_id, "cleared", "restored")
    ]


def test_alarm_without_its_baseline_stands_and_says_so_until_relearning():
    before, after = fresh(), fresh()
    before.feed(between(0, 60))
    after.load_incidents(before.save_incidents())
    assert "won't clear by itself" in after.view().warnings[0]
    assert [(event.state, event.reason) for event in after.relearn(0)] == [("cleared", "withdrawn")]


def test_version_1_state_opens_whole():
    pipeline = fresh()
    pipeline.load_baseline((STORED / "baseline-1.bin").read_bytes())
    pipeline.load_incidents((STORED / "alarms-1.bin").read_bytes())
    (standing,) = pipeline.book.standing
    assert (standing.candidates[0].line, pipeline.view().warnings) == ("L3", ())
    assert outline(pipeline.feed(between(70))) == [
        ("cleared", "mesh"),
        ("raised", "dead"),
        ("cleared", "dead"),
    ]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-1], "checksum"),
        (lambda data: b"", "not a stored"),
        (lambda data: data[:5] + b"\x02" + data[6:], "format version 2"),
    ],
)
def test_damaged_or_newer_state_is_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        fresh().load_baseline(spoil((STORED / "baseline-1.bin").read_bytes()))


def test_baseline_of_another_reference_is_refused():
    with pytest.raises(InputError, match="learned with the reference bus '1', not '2'"):
        fresh(reference="2").load_baseline((STORED / "baseline-1.bin").read_bytes())


def test_pmu_that_joins_late_is_learned_while_the_rest_are_watched():
    samples = all_samples(Simulation(Scenario("loop8", 140, closed="all", rate_hz=RATE)))
    layout = replace(samples.layout, channels=samples.layout.channels[:-3])
    start, pipeline = samples[: 50 * RATE], fresh()
    pipeline.feed(Samples(layout, start.time_us, start.volts[:, :-3], start.unlocked[:, :-3]))
    assert pipeline.feed(samples[50 * RATE : 60 * RATE]) == []
    assert not pipeline.view().learning
    assert "not watched" in pipeline.view().warnings[0]
    assert pipeline.feed(samples[60 * RATE :]) == []
    assert pipeline.view().warnings == ()


def test_station_with_only_the_positive_sequence_is_compared_with_the_references():
    simulation = Simulation(Scenario("loop8", 50, [Outage(45, "6-7")], rate_hz=RATE))
    samples = all_samples(simulation)
    seven = [k for k, channel in enumerate(samples.layout.channels) if channel.bus == "7"]
    rest = [k for k in range(len(samples.layout.channels)) if k not in seven]
    channels = (*(samples.layout.channels[k] for k in rest), Channel("7", "+"))
    positive = samples.volts[:, seven] @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3
    volts = np.column_stack([samples.volts[:, rest], positive])
    pipeline = Pipeline("test", Settings(learn_s=40), simulation.feeder)
    events = pipeline.feed(Samples(Layout(channels, 1 / RATE), samples.time_us, volts, volts.real > np.inf))
    assert score(events, simulation.truth).mistakes == []


def test_frames_lost_at_random_hide_nothing_and_raise_nothing():
    simulation, samples = story()
    lost = np.random.default_rng(0).random((len(samples), 8)).repeat(3, axis=1) < 0.01
    events = fresh().feed(replace(samples, volts=np.where(lost, np.nan, samples.volts)))
    assert score(events, simulation.truth).mistakes == []


def test_currents_add_the_length_of_the_opened_route():
    pmus = Pmus(["1", "2", "3", "7", "8"], currents=True)
    simulation = Simulation(
        Scenario("loop8", 190, [Outage(100, "2-6")], closed="all", rate_hz=120, pmus=pmus)
    )
    # With each line's own ohms for a kilometre of conductor, the route through bus 6 is 2 km long.
    built = tuple(
        replace(b, conductor=f"{b.z1_ohm.real}+{b.z1_ohm.imag}j") for b in simulation.feeder.branches
    )
    events = Pipeline("test", Settings(learn_s=90), Feeder(built)).feed(all_samples(simulation))
    assert events[0].length is None
    length = events[-1].length
    assert {length.from_bus, length.to_bus} == {"2", "7"}
    assert length.low_metres < 2000 < length.high_metres


def test_no_event_comes_of_a_frame_within_the_slack():
    scenario = Scenario("loop8", 95, EVENTS, closed="all", rate_hz=120)
    samples, pipeline = all_samples(Simulation(scenario)), fresh()
    pipeline.feed(samples[: 41 * 120])
    idle_until, idle, deciding = 0, 0, []
    for row in range(41 * 120, len(samples)):
        idle += row <= idle_until
        deciding += [row <= idle_until for _ in pipeline.feed(samples[row : row + 1])]
        idle_until = max(idle_until, row + round(pipeline.slack_s * 120))
    assert len(deciding) > 5
    assert not any(deciding)
    assert idle > 40 * 120
