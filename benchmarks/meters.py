"""What meters add to one PMU, and whether a street's meters stay quiet for a month.

python -m benchmarks.meters gasps|street [--seed 1] [--runs 3]
"""

import argparse
from collections import Counter

import numpy as np

from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline
from replay.events import BlownFuse, BrokenConductor
from replay.scenario import Gasps
from tests.support.scenarios import FEW_PMUS, few_pmus, run_scenario
from tests.support.stories import LEARN_S, Feeder
from tests.support.street import street

SLOTS, SLOT_S, OUT_S = 6, 70, 35


def laterals(name: str, lose: str, seed: int, gasps: Gasps | None) -> Counter[str]:
    """Fuses blow, or wires break, on random laterals. The only PMU is at the substation."""
    rng, feeder = np.random.default_rng(seed), Feeder(name)
    buses = rng.choice(feeder.zone("fuse"), SLOTS, replace=False).tolist()
    times_s = (LEARN_S + 5 + SLOT_S * np.arange(SLOTS) + rng.random(SLOTS)).tolist()
    events = [
        BlownFuse(at_s, bus, for_s=OUT_S)
        if lose == "fuse"
        else BrokenConductor(at_s, feeder.above[bus][-1].id, for_s=OUT_S)
        for at_s, bus in zip(times_s, buses, strict=True)
    ]
    pmus = {key: values[:1] for key, values in FEW_PMUS[name].items()}
    duration_s = LEARN_S + 5 + SLOT_S * SLOTS
    score = run_scenario(
        few_pmus(name, *events, duration_s=duration_s, pmus=pmus, seed=seed, gasps=gasps)
    ).score
    found = [verdict for verdict in score.verdicts if verdict.last_word]
    return Counter(
        outages=len(score.verdicts),
        found=len(found),
        first=sum(verdict.rank == 1 for verdict in found),
        cleared=sum(verdict.events[-1].state == "cleared" for verdict in found),
        false=len(score.false_alarms),
    )


def month(seed: int, resolution_volts: float) -> Counter[str]:
    pipeline = Pipeline("street", Settings())
    pipeline.expect_pmus = False
    events = [
        e for reads in street(seed, resolution_volts=resolution_volts) for e in pipeline.feed_meters(reads)
    ]
    return Counter(event.type for event in events + pipeline.finish() if event.state == "raised")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["gasps", "street"])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    if options.what == "street":
        for seed in seeds:
            for volts in (1.0, 0.1):
                print(f"seed {seed}, rounded to {volts} V:", dict(month(seed, volts)), flush=True)
        return
    for lose in ("fuse", "wire"):
        for gasps in (None, Gasps(pulls_per_hour=10)):
            counts: Counter[str] = Counter()
            for seed in seeds:
                for name in FEW_PMUS:
                    counts.update(laterals(name, lose, seed, gasps))
            print(lose, "with gasps:" if gasps else "without:", dict(counts), flush=True)


if __name__ == "__main__":
    main()
