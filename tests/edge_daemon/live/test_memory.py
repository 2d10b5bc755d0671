"""Memory stays level: the rare and heavy work needs little of it, and the heap keeps that little."""

import pickle
import subprocess
import sys
import tracemalloc
from functools import cache

import numpy as np
import pytest

from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.history import HISTORY_INTERVALS
from edge_daemon.detect.notice.gauge import Gauge
from edge_daemon.detect.notice.growth import GrowthTest
from edge_daemon.detect.notice.steps import StepFinder
from edge_daemon.detect.samples import Channel
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import Outage
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.scenarios import all_samples

BUSES = 300
HISTORY_BYTES = HISTORY_INTERVALS * 2 * BUSES * 4


@cache
def increments(seed):
    """Of a line of buses, each with a load that wanders."""
    loads = np.random.default_rng(seed).normal(0, 1e-5, (HISTORY_INTERVALS, 2, BUSES))
    return loads[:, :, ::-1].cumsum(axis=2)[:, :, ::-1].cumsum(axis=2) / BUSES


def learned():
    channels, known = [Channel(str(bus), "A") for bus in range(BUSES)], np.ones((2, BUSES), bool)
    normal = np.full(BUSES, 7200 + 0j)
    return Baseline(channels, "0", Cadence(0.1, 10), normal, known, increments(0), increments(0))


def traced(work):
    """The bytes that its result holds, and the most that it took, as shares of the history's."""
    tracemalloc.start()
    try:
        _result = work()
        return np.divide(tracemalloc.get_traced_memory(), HISTORY_BYTES)
    finally:
        tracemalloc.stop()


def move_on(baseline):
    for increment in increments(1)[:200]:
        baseline.record(increment, increment)
    baseline.refresh()


@pytest.mark.parametrize(
    ("work", "most"),
    [
        (StepFinder, 0.4),
        (lambda baseline: GrowthTest(baseline, Settings()), 1.7),
        (lambda baseline: Gauge(baseline, increments(1)[0], np.empty((0, 2, BUSES))), 0.3),
    ],
    ids=["steps", "growth", "gauge"],
)
def test_what_is_derived_from_the_history_holds_no_copy_of_it(work, most):
    baseline = learned()
    work(baseline)  # numpy loads some of itself on first use
    held, peak = traced(lambda: work(baseline))
    assert held < 0.25
    assert peak < most


def test_a_gauge_does_not_keep_a_finished_outages_baseline_alive():
    increments(0)
    held, _ = traced(lambda: Gauge(learned(), increments(0)[0], np.empty((0, 2, BUSES))))
    assert held < 0.1


def test_a_fork_learns_in_room_that_was_taken_beforehand_and_leaves_the_normal_alone():
    normal = learned()
    for _ in range(3):  # a fork may become the normal, even one that was never refreshed
        before, fork = normal.increments.copy(), normal.fork().fork()
        held, _ = traced(lambda fork=fork: fork.refresh(1) or fork.increments)
        move_on(fork)
        assert held < 0.3
        assert np.array_equal(normal.increments, before)
        assert not np.array_equal(fork.increments, before)
        normal = fork


def test_a_saved_baseline_shares_the_history_and_stays_as_it_was_when_that_moves_on():
    pipeline, baseline = Pipeline("test", Settings()), learned()
    pipeline._site.pmus.adopt(baseline)
    assert traced(pipeline.baseline_pieces)[1] < 0.05
    pieces, before = pipeline.baseline_pieces(), baseline.increments.copy()
    move_on(baseline)
    pipeline.load_baseline(b"".join(pieces))
    assert np.array_equal(pipeline._site.pmus.baseline.increments, before)


HEAP = """
import psutil
from edge_daemon.live.heap import keep_heap_level

keep_heap_level()
for count, size in ((16, 1_000_000), (1, 32_000_000)):
    blocks = [b"x" * size for _ in range(count)]
    resident = psutil.Process().memory_info().rss
    del blocks
    print(round((resident - psutil.Process().memory_info().rss) / 16e6))
"""


def test_the_heap_keeps_its_working_space_and_gives_a_large_block_back():
    given_back = subprocess.run([sys.executable, "-c", HEAP], capture_output=True, text=True, check=True)
    assert given_back.stdout.split() == ["0", "2"]


FIRST_OUTAGE = """
import pickle, sys
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from edge_daemon.live.preload import preload_numpy

preload_numpy()
feeder, calm, rest = pickle.load(sys.stdin.buffer)
pipeline = Pipeline("test", Settings(learn_s=150), feeder)
pipeline.feed(calm)
loaded = set(sys.modules)
states = [event.state for event in pipeline.feed(rest) if event.type == "outage"]
print(states[0], states[-1], *set(sys.modules) - loaded)
"""


@pytest.mark.parametrize("blind", [False, True], ids=["mapped", "blind"])
def test_the_first_outage_imports_nothing(blind):
    outage = Outage(160, "L28", for_s=30)
    simulation = Simulation(Scenario("baran33", 200, [outage], closed="all", balanced=True, rate_hz=10))
    samples = all_samples(simulation)
    given = pickle.dumps((None if blind else simulation.feeder, samples[:1550], samples[1550:]))
    run = subprocess.run([sys.executable, "-c", FIRST_OUTAGE], input=given, capture_output=True, check=True)
    assert run.stdout.split() == [b"raised", b"cleared"]
