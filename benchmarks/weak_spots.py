"""How often a place is pointed out by chance, and how many faults a real weak spot takes.

Faults are simulated along each feeder by length, and placed by the detector. Seasons are then drawn from
them, and weighed after every fault, as the daemon weighs them.
"""

import argparse
from itertools import product

import numpy as np
from msgspec.structs import replace

from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.grid.tree import Tree
from edge_daemon.events import stamp
from edge_daemon.outputs.history.recurrence import WeakSpots
from edge_daemon.state.history import incident_of
from replay.events import PassingFault
from replay.simulation import Simulation
from tests.support.scenarios import FEW_PMUS, few_pmus, run_scenario

APART_S, DAY_US = 4, 86400 * 10**6
SCATTERED, SPOTS, RETURNS, SEASON, BESIDE = 200, 15, 8, 25, 10


def placed_faults(name, one_pmu, rng):
    """The scattered faults, each weak spot's bus with its faults, the feeder and its tree."""
    pmus = {key: names[:1] for key, names in FEW_PMUS[name].items()} if one_pmu else None
    site = Simulation(few_pmus(name))
    feeder, channels = site.feeder, site.layout.channels
    tree = Tree(Network(feeder, channels[0].bus, channels))
    metres = tree.of_branches(tree.metres)
    drawn = rng.choice(len(tree), SCATTERED + SPOTS, p=metres / metres.sum())
    places = [(tree.buses[k], "ABC"[rng.choice(np.flatnonzero(tree.has[k]))]) for k in drawn]
    order = places[:SCATTERED] + places[SCATTERED:] * RETURNS
    faults = [
        PassingFault(
            70 + APART_S * k + rng.random(), *place, ohm=rng.uniform(0.1, 3), cycles=rng.uniform(2, 8)
        )
        for k, place in enumerate(order)
    ]
    seed = int(rng.integers(1 << 30))
    run = run_scenario(few_pmus(name, *faults, duration_s=75 + APART_S * len(order), pmus=pmus, seed=seed))
    start = np.datetime64(run.simulation.start_us + 69_500_000, "us")
    told = {
        int((np.datetime64(event.onset[:-1]) - start) // np.timedelta64(APART_S, "s")): incident_of(event)
        for event in run.events
        if event.fault and event.fault.places
    }
    spots = [
        (places[k][0], [told[n] for n in range(k, len(order), SPOTS) if n in told])
        for k in range(SCATTERED, len(places))
    ]
    return [told[k] for k in told if k < SCATTERED], spots, feeder, tree


def weighed(spots, faults):
    """What is pointed out once these have come, a day apart."""
    dated = [replace(fault, onset=stamp(day * DAY_US)) for day, fault in enumerate(faults)]
    return spots.find(dated, len(faults) * DAY_US)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seasons", type=int, default=100)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    for name, one_pmu in product(FEW_PMUS, (False, True)):
        scattered, weak, feeder, tree = placed_faults(name, one_pmu, rng)
        spots = WeakSpots(feeder)

        def some(count, scattered=scattered):
            return [scattered[k] for k in rng.choice(len(scattered), count, replace=False)]

        seasons = (some(SEASON) for _ in range(arguments.seasons))
        false = sum(any(weighed(spots, it[: n + 1]) for n in range(SEASON)) for it in seasons)
        found = dict.fromkeys((3, 4, 5, 6, RETURNS), 0)
        for (bus, own), count in product(weak, found):
            named = [it for spot in weighed(spots, some(BESIDE) + own[:count]) for it in spot.buses]
            pairs = (np.sort([tree.number[bus], tree.number[it]]) for it in named)
            found[count] += any(k == n or tree.distances(np.array([k, n]))[0, 1] <= 300 for k, n in pairs)
        print(
            f"{name}, {'one PMU' if one_pmu else 'a few PMUs'}: chance pointed a place out in {false} of "
            f"{arguments.seasons} seasons of {SEASON} faults. Of {SPOTS} weak spots, beside {BESIDE} other "
            "faults, it named within 300 m: " + ", ".join(f"{n} after {k} faults" for k, n in found.items()),
            flush=True,
        )


if __name__ == "__main__":
    main()
