"""Whether a candidate's score is the chance that it is the line: python -m benchmarks.scores [--seed 0]"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sys
from collections.abc import Iterator
from itertools import pairwise, product

import click
import numpy as np

from replay.events import Everyday, Outage
from replay.scenario import Pmus, Scenario
from tests.support.scenarios import run_scenario
from tests.support.stories import story

BANDS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0)
SLOT_S, LEARN_S = 40, 300
ENOUGH, CLOSE = 50, 0.1  # a band with so many candidates must be right this near to its mean score


def each_line(seed: int, pmus: int, closed: str | tuple) -> Scenario:
    """Every line of the 33-bus feeder opens in turn."""
    rng = np.random.default_rng([seed, pmus])
    buses = ["1", *map(str, rng.choice(np.arange(2, 34), pmus - 1, replace=False))]
    lines = [f"L{n}" for n in rng.permutation(np.arange(2, 38 if closed else 33))]
    events = [Outage(LEARN_S + 5 + SLOT_S * k, line, for_s=SLOT_S / 2) for k, line in enumerate(lines)]
    options = {"closed": closed, "balanced": True, "rate_hz": 15, "learn_s": LEARN_S, "pmus": Pmus(buses)}
    return Scenario("baran33", LEARN_S + SLOT_S * len(lines), [*events, Everyday(20)], seed=seed, **options)


def voltages(seeds: range, counts: tuple[int, ...]) -> Iterator[Scenario]:
    for seed, (k, pmus), closed in product(seeds, enumerate(counts), ("all", ())):
        yield each_line(10 * seed + k, pmus, closed)


def currents(seeds: range) -> Iterator[Scenario]:
    kinds = ("fuse", True), ("fuse", False), ("wire", False)
    for k, (seed, feeder, (lose, one_pmu)) in enumerate(product(seeds, ("ieee123", "rural"), kinds)):
        yield story(feeder, lose, 1000 * seed + k, 12, "plain", one_pmu=one_pmu)


def scored(scenario: Scenario, blind: bool) -> Iterator[tuple[float, bool]]:
    """Each candidate's score, and whether it was right."""
    for verdict in run_scenario(scenario, blind=blind).score.verdicts:
        line = verdict.outage.lines[0]
        for c in verdict.last_word.candidates if verdict.last_word else ():
            yield c.score, {c.from_bus, c.to_bus} == {line.from_bus, line.to_bus}


@click.command()
@click.option("--seeds", default=3, show_default=True)
@click.option("--seed", default=0, show_default=True, help="The first.")
def main(seeds: int, seed: int) -> None:
    """Exits with 1 if a band of 50 candidates or more is over 0.1 off."""
    own, short = range(seed, seed + seeds), False
    for title, scenarios, blind in (
        ("Fuses and broken wires, with the file and one to six PMUs with currents", currents(own), False),
        ("33 buses, meshed and radial, with the file and 3, 6 or 10 PMUs", voltages(own, (3, 6, 10)), False),
        ("Likewise, with no file and a PMU at each", voltages(own, (33,)), True),
    ):
        scores, right = np.array([pair for scenario in scenarios for pair in scored(scenario, blind)]).T
        print(title)
        for low, high in pairwise(BANDS):
            if (band := (low < scores) & (scores <= high)).any():
                mean, share = scores[band].mean(), right[band].mean()
                off = band.sum() >= ENOUGH and abs(mean - share) > CLOSE
                short |= off
                counted = f"{band.sum():4} candidates, mean score {mean:.2f}, right {share:.2f}"
                print(f"  {low:.2f} to {high:.2f}: {counted}{', OFF' * bool(off)}", flush=True)
    sys.exit(int(short))


if __name__ == "__main__":
    main()
