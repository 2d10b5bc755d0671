"""The baseline is refreshed a little at each interval, and nothing that is found depends on that."""

import pickle
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from edge_daemon.detect.follow import upkeep
from edge_daemon.detect.normal import work
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.samples import Channel
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import Outage
from replay.scenario import Scenario
from replay.scoring import score
from replay.simulation import Simulation
from tests.support.scenarios import all_samples

RATE, LEARN_S, REFRESH_INTERVALS = 5, 60, 70
AMID_S = LEARN_S + REFRESH_INTERVALS + 4  # the first refresh is under way
OUT_S = 100  # long enough for the outage's own baseline to be refreshed


@pytest.fixture(autouse=True)
def _slow_refreshes(monkeypatch):
    """A small site's refreshes then take as many intervals as a large one's, and come sooner."""
    monkeypatch.setattr(work, "VALUES_AN_INTERVAL", 5000)
    monkeypatch.setattr(upkeep, "REFRESH_INTERVALS", REFRESH_INTERVALS)


@cache
def story():
    scenario = Scenario(
        "loop8", AMID_S + OUT_S + 50, [Outage(AMID_S, "3-4", OUT_S)], closed="all", rate_hz=RATE
    )
    simulation = Simulation(scenario)
    return simulation, all_samples(simulation)


class Posteriors(list):
    def posterior(self, time_us, log_odds):
        self.append((time_us, log_odds))

    def correlations(self, *_):
        pass


def watched(cuts):
    """The events, each interval's log odds, and whether a refresh was under way at each cut."""
    (simulation, samples), trace, events, refreshing = story(), Posteriors(), [], []
    pipeline = Pipeline("test", Settings(learn_s=LEARN_S), simulation.feeder, trace=trace)
    for start, end in pairwise([0, *cuts, len(samples)]):
        events += pipeline.feed(samples[start:end])
        watcher = pipeline._site.pmus.watcher
        refreshing.append(bool(watcher and watcher._upkeep._refresh))
    return events, trace, refreshing


def test_any_cutting_of_the_blocks_gives_the_same_events_and_odds_while_refreshes_span_many_intervals():
    frames = len(story()[1])
    events, odds, refreshing = watched(range(1, frames))
    assert score(events, story()[0].truth).mistakes == []
    begun = np.flatnonzero(np.diff(refreshing, prepend=0) > 0) / RATE
    assert all(refreshing[(AMID_S - 3) * RATE : AMID_S * RATE])
    assert set(np.digitize(begun, [AMID_S, AMID_S + OUT_S])) == {0, 1, 2}  # before, amid and after it
    assert not refreshing[-1]
    for count in (0, 40, 400):
        cuts = np.sort(np.random.default_rng(count).choice(np.arange(1, frames), count, replace=False))
        assert watched(cuts)[:2] == (events, odds)


def test_a_pipeline_can_be_pickled_amid_a_refresh_and_still_finds_the_outage():
    (simulation, samples), cut = story(), (AMID_S - 1) * RATE
    pipeline = Pipeline("test", Settings(learn_s=LEARN_S))
    pipeline.feed(samples[:cut])
    assert pipeline._site.pmus.watcher._upkeep._refresh
    assert score(pickle.loads(pickle.dumps(pipeline)).feed(samples[cut:]), simulation.truth).mistakes == []


def test_a_refresh_in_pieces_changes_nothing_until_it_ends_as_one_at_its_start_would_have():
    rows = np.random.default_rng(0).normal(0, 1e-4, (400, 2, 20)).cumsum(axis=2)
    site = [Channel(str(bus), "A") for bus in range(20)], "0", Cadence(0.1, 10), np.ones(20, complex)
    slow, sudden = (Baseline(*site, np.ones((2, 20), bool), rows[:100], rows[:100]) for _ in range(2))
    for row in rows[100:200]:
        slow.record(row, row)
        sudden.record(row, row)
    sudden.refresh(30)

    def derived(it):
        parts = (
            it.increments,
            it.neighbours.edges,
            it.local,
            it.noise,
            it.whitener(rows[0]),
            it.pair_spread(1, 1),
        )
        return [part.tolist() for part in parts]

    before, intervals = derived(slow), 0
    for intervals, _ in enumerate(work.by_intervals(slow.refreshing(30)), 1):
        assert derived(slow) == before
        slow.record(rows[200 + intervals], rows[200 + intervals])
    assert slow.age == intervals > 5
    assert derived(slow) == derived(sudden) != before


def test_an_interval_takes_pieces_up_to_its_share_and_a_larger_piece_alone():
    done = []

    def job():
        for values in (2000, 3000, 1, 9000, 1, 1):
            yield values
            done.append(values)

    assert [len(done) for _ in work.by_intervals(job())] == [2, 3, 4]
    assert len(done) == 6
