"""Mesh outages among everyday events, on SimBench networks of over 100 buses with their loops closed.

python -m benchmarks.meshes [--outages 20] [--seed 0]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from itertools import compress, product

import click
import numpy as np

from benchmarks.paper.networks import network
from edge_daemon.detect.grid.graph import bridges
from replay.events import Everyday, Outage
from replay.grid import Grid
from replay.scenario import Pmus, Scenario
from tests.support.scenarios import run_scenario

MESHES = {"1-MV-semiurb--0-sw": 8, "1-MV-urban--0-sw": 11, "1-MV-comm--0-sw": 7}  # and how many loops
LEARN_S, SLOT_S, RATE_HZ = 600, 60, 10


def scenario(grid: Grid, outages: int, seed: int, *, few: bool) -> Scenario:
    """With `few`, a PMU at the source and on a fifth of the buses, at random."""
    rng, closed = np.random.default_rng(seed), [branch for branch in grid.branches if branch.closed]
    number = {bus: k for k, bus in enumerate(grid.phases)}
    edges = np.array([(number[b.from_bus], number[b.to_bus]) for b in closed])
    lines = [b.id for b in compress(closed, ~bridges(len(number), edges)) if b.kind == "line"]
    events = [
        Outage(LEARN_S + SLOT_S * (k + 0.2), str(line), SLOT_S / 2, fault_s=0.08 * (rng.random() < 0.4))
        for k, line in enumerate(rng.choice(lines, outages, replace=False))
    ]
    some = [grid.source, *rng.choice(list(number), len(number) // 5 - 1, replace=False).tolist()]
    options = {"seed": seed, "rate_hz": RATE_HZ, "learn_s": LEARN_S, "pmus": Pmus(some if few else "all")}
    return Scenario(grid.name, LEARN_S + SLOT_S * outages, [*events, Everyday(20)], **options)


@click.command()
@click.option("--outages", default=20, show_default=True, help="On each network.")
@click.option("--seed", default=0, show_default=True)
def main(outages: int, seed: int) -> None:
    """Exits with 1 for a false alarm, or if a PMU at every bus finds under 95%."""
    print("| Network | Buses | PMUs | File | Found | Named first | Cleared early or never | False alarms |")
    print("|---" * 8 + "|")
    short = False
    for (name, loops), few, blind in product(MESHES.items(), (False, True), (False, True)):
        grid = network(name, loops)
        score = run_scenario(scenario(grid, outages, seed, few=few), blind=blind, grid=grid).score
        found = sum(bool(verdict.events) for verdict in score.verdicts)
        cells = (
            f"`{name}`",
            len(grid.phases),
            "a fifth" if few else "all",
            "no" if blind else "yes",
            found,
            sum(verdict.rank == 1 for verdict in score.verdicts),
            sum(any("clear" in mistake for mistake in verdict.mistakes) for verdict in score.verdicts),
            len(score.false_alarms),
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        short |= bool(score.false_alarms) or (not few and found < 0.95 * outages)
    sys.exit(short)


if __name__ == "__main__":
    main()
