"""How often a load that stops within 0.1 s of another's start is taken at once for a line opening.

python -m benchmarks.load_pairs [--pairs 1000] [--seed 0]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import click
import numpy as np

from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import LoadStep
from replay.everyday import STEP_OF_FEEDER
from replay.grid_files import packaged_grid
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.scenarios import all_samples

FEEDER, RATE_HZ, LEARN_S, WITHIN_S = "baran33", 30, 300, 0.1
TRIAL_S, PAIR_AT_S, WATCHED_S = 8, 2, 4  # each pair has a trial of its own, and is undone before its end


@click.command()
@click.option("--pairs", default=1000, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(pairs: int, seed: int) -> None:
    rng, loads = np.random.default_rng(seed), packaged_grid(FEEDER).loads
    buses, most_kw = sorted({load.bus for load in loads}), STEP_OF_FEEDER * sum(load.kw for load in loads)
    starts_s, events = [LEARN_S + TRIAL_S * k for k in range(1, pairs + 1)], []
    for start_s in starts_s:
        at_s = start_s + PAIR_AT_S + rng.uniform(0, 0.5)
        times_s = rng.permutation([at_s, at_s + rng.uniform(0, WITHIN_S)]).tolist()
        sizes_kw = (most_kw * rng.uniform(0.2, 1, 2) * [1, -1]).tolist()
        for step in zip(times_s, rng.choice(buses, 2, replace=False).tolist(), sizes_kw, strict=True):
            events.append(LoadStep(*step, for_s=WATCHED_S))
    scenario = Scenario(FEEDER, starts_s[-1] + TRIAL_S, events, closed="all", rate_hz=RATE_HZ, seed=seed)
    simulation = Simulation(scenario)
    samples = all_samples(simulation)
    for name, feeder in (("With the feeder file", simulation.feeder), ("Without", None)):
        learner, alarms = Pipeline("pairs", Settings(learn_s=LEARN_S), feeder), 0
        learner.feed(samples[: starts_s[0] * RATE_HZ])
        for start_s in starts_s:
            pipeline = Pipeline("pairs", learner.settings, feeder)
            pipeline.load_baseline(learner.save_baseline())
            heard = pipeline.feed(samples[start_s * RATE_HZ : (start_s + WATCHED_S) * RATE_HZ])
            alarms += any(event.type == "outage" for event in heard)
        print(f"{name}: {alarms} of {pairs:,} pairs raised an alarm", flush=True)


if __name__ == "__main__":
    main()
