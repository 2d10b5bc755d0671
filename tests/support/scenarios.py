"""Runs a scenario through the pipeline.

run = run_scenario(Scenario("baran33", 80, [Outage(70, "L7")], closed="all", rate_hz=30, learn_s=60))
assert run.score.mistakes == []
"""

from collections import deque
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np

from edge_daemon.detect.grid.graph import bridges
from edge_daemon.detect.samples import Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.events import Event
from edge_daemon.inputs.metering.meter_places import Places
from edge_daemon.pipeline import Pipeline
from replay.events import Everyday, Outage
from replay.grid_files import packaged_grid
from replay.scenario import Pmus, Scenario, load_scenario
from replay.scoring import score, score_faults
from replay.simulation import Simulation


@dataclass
class Run:
    simulation: Simulation
    pipeline: Pipeline
    events: list[Event]

    @property
    def truth(self):
        return self.simulation.truth

    @property
    def score(self):
        return score(self.events, self.truth)

    @property
    def fault_score(self):
        return score_faults(self.events, self.simulation.faults)

    def of_type(self, kind):
        return [event for event in self.events if event.type == kind]


def run_scenario(scenario, *, blind=False, trace=None, grid=None, **settings):
    """`scenario` is a Scenario, a name or a path. A `blind` pipeline gets no feeder file."""
    simulation = Simulation(scenario if isinstance(scenario, Scenario) else load_scenario(scenario), grid)
    settings.setdefault("learn_s", simulation.scenario.learn_s)
    pipeline = Pipeline("test", Settings(**settings), None if blind else simulation.feeder, trace=trace)
    pipeline.expect_pmus = bool(simulation.layout.channels)
    blocks = simulation.blocks()
    if simulation.head_end:
        pipeline.feed_meters([Places(simulation.head_end.table).census])
        blocks = with_events(blocks, simulation.head_end.events)
    return Run(simulation, pipeline, feed(pipeline, blocks) + pipeline.finish())


def with_events(blocks, events):
    """`blocks`, with meters' `events` among their reads."""
    events = deque(events)
    for samples, reads in blocks:
        due = []
        while events and events[0].time_us <= samples.time_us[-1]:
            due.append(events.popleft())
        yield samples, sorted(due + reads, key=lambda report: report.time_us)


FEW_PMUS = {
    "ieee123": {"buses": ["150", "13", "60", "48", "83", "300"], "currents": ["Reg1", "L13", "Sw4"]},
    "rural": {"buses": ["1", "20", "38"], "currents": ["L2", "L21"]},
}


def few_pmus(feeder, *events, duration_s=90, pmus=None, **keys):
    """A minute to learn, and PMUs at the substation, reclosers and far ends. `pmus` changes their keys."""
    instruments = Pmus(**FEW_PMUS[feeder] | {"filter": "P", "ct_ratio_error": 0.01} | (pmus or {}))
    return Scenario(feeder, duration_s, events, pmus=instruments, **{"rate_hz": 60, "learn_s": 60} | keys)


def busy_hour(feeder, seed, pmus):
    """Twelve lines of the feeder's loops open in turn, four in ten after a fault, among everyday events."""
    rng, grid = np.random.default_rng(seed), packaged_grid(feeder)
    lines = [branch for branch in grid.branches if branch.kind == "line"]
    number = {bus: k for k, bus in enumerate(grid.phases)}
    edges = np.array([(number[b.from_bus], number[b.to_bus]) for b in grid.branches])
    radial = set(compress(grid.branches, bridges(len(number), edges)))
    looped = sorted(line.id for line in lines if line not in radial)
    outages = [
        Outage(400 + 300 * k + rng.uniform(0, 20), str(rng.choice(looped)), rng.uniform(20, 200), fault_s)
        for k, fault_s in enumerate((0.08 * (rng.random(12) < 0.4)).tolist())
    ]
    options = {"closed": "all", "rate_hz": 25, "learn_s": 300, "balanced": feeder == "baran33"}
    return Scenario(feeder, 4100, [*outages, Everyday(20)], seed=seed, pmus=pmus, **options)


def feed(pipeline, blocks):
    """Each meter read arrives just after the frame of its own time."""
    events = []
    for samples, reads in blocks:
        done = 0
        for time_us, batch in groupby(reads, lambda read: read.time_us):
            upto = int(np.searchsorted(samples.time_us, time_us, "right"))
            if samples.layout.channels:
                events += pipeline.feed(samples[done:upto])
            events += pipeline.feed_meters(list(batch))
            done = upto
        if samples.layout.channels and done < len(samples):
            events += pipeline.feed(samples[done:])
    return events


def all_samples(simulation):
    """The whole of a short simulation as one block."""
    blocks = list(simulation.samples())
    names = ["time_us", "volts", "unlocked"] + ["amps"] * bool(simulation.layout.currents)
    return Samples(simulation.layout, *(np.concatenate([getattr(b, name) for b in blocks]) for name in names))
