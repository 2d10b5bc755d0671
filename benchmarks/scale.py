"""The pipeline at the largest sites: CPU, the longest stall and memory, with a line that opens in a loop.

python -m benchmarks.scale [pmus] [minutes] [--learn-intervals 600] [--watch-intervals 640] [--rate-hz 30]

This process simulates. Each pipeline has a process of its own, and is fed a frame at a time through a pipe.
Times are the CPU's. Upkeep is the part of a frame's time that goes to refreshing the baseline.
"""

import argparse
import multiprocessing
import os
import time
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from benchmarks.memory import peak_mb
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.follow.upkeep import Upkeep
from edge_daemon.detect.samples import Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.events import Event
from edge_daemon.pipeline import Pipeline


class Case(NamedTuple):
    buses: int
    balanced: bool
    period_s: float
    budget_s: float  # of CPU, for each frame
    budget_mb: int
    upkeep_s: float  # the longest that a frame may wait for it


CASES = {
    "pmus": Case(1280, False, 1 / 30, 1 / 30, 500, 0.1),
    "minutes": Case(4000, True, 60, 0.25, 1000, 0.25),
}
TRUNK, LATERAL = 20, 3  # buses along each circuit, and off each of those
OPENS, OUT_INTERVALS = "0.4", 30  # a line of the first trunk, this long before the end


class Result(NamedTuple):
    learning_s: np.ndarray  # the CPU that each frame took
    watching_s: np.ndarray
    upkeep_s: np.ndarray  # (intervals, 2): its CPU, and whether a refresh ended
    peak_mb: float
    events: list[Event]


def generated_grid(buses: int):
    """Circuits of 80 buses from one substation, each tied to a neighbour at its middle and at its end."""
    from replay.grid import Grid, Load

    rng, branches = np.random.default_rng(0), []

    def join(start: str, end: str, name: str | None = None) -> None:
        ohm = complex(0.15, 0.25) * rng.uniform(0.5, 1.5)
        branches.append(Branch(name or end, start, end, ohm, 3 * ohm))

    for circuit in range(buses // (TRUNK * (1 + LATERAL))):
        for k in range(TRUNK):
            above = trunk = f"{circuit}.{k}"
            join(f"{circuit}.{k - 1}" if k else "source", trunk)
            for bus in (f"{trunk}.{n}" for n in range(LATERAL)):
                join(above, bus)
                above = bus
        for k in (TRUNK // 2, TRUNK - 1) if circuit % 2 else ():
            join(f"{circuit - 1}.{k}", f"{circuit}.{k}", f"tie {circuit}.{k}")
    names = dict.fromkeys(branch.to_bus for branch in branches)
    loads = [Load(bus, kw, kw / 3) for bus, kw in zip(names, rng.uniform(10, 50, len(names)), strict=True)]
    return Grid("generated", "source", 12.47, tuple(branches), tuple(loads))


def watch(pipe: Connection, feeder: Feeder | None, learn_s: float) -> None:
    pipeline, events = Pipeline("scale", Settings(learn_s=learn_s), feeder), []
    layout, learning_s, watching_s, upkeep_s = pipe.recv(), [], [], time_upkeep()

    while block := pipe.recv():
        samples = Samples(layout, *block)
        for row in range(len(samples)):
            frame, times_s = samples[row : row + 1], watching_s if pipeline.baseline_revision else learning_s
            start_s = time.process_time()
            events += pipeline.feed(frame)
            times_s.append(time.process_time() - start_s)
    pipe.send(Result(*map(np.array, (learning_s, watching_s, upkeep_s)), peak_mb(os.getpid()), events))


def time_upkeep() -> list[tuple[float, bool]]:
    """A list that gets a row for each interval's upkeep in this process."""
    intervals, advance = [], Upkeep.advance

    def timed(upkeep: Upkeep, **options: bool) -> None:
        growth, start_s = upkeep.growth, time.process_time()
        advance(upkeep, **options)
        intervals.append((time.process_time() - start_s, upkeep.growth is not growth))

    Upkeep.advance = timed
    return intervals


def run(case: Case, learn_intervals: int, watch_intervals: int) -> bool:
    """Whether both pipelines met their budgets, and named the line with no false alarm."""
    from replay.events import Outage
    from replay.scenario import Scenario
    from replay.scoring import score
    from replay.simulation import Simulation

    interval_s, intervals = max(1, case.period_s), learn_intervals + watch_intervals
    outage = Outage((intervals - OUT_INTERVALS) * interval_s, OPENS)
    scenario = Scenario(
        "generated", intervals * interval_s, [outage], period_s=case.period_s, balanced=case.balanced
    )
    simulation, spawn = Simulation(scenario, generated_grid(case.buses)), multiprocessing.get_context("spawn")
    pipes, met = {}, True
    for name, feeder in (("With a feeder file", simulation.feeder), ("Without", None)):
        pipes[name], theirs = spawn.Pipe()
        spawn.Process(target=watch, args=(theirs, feeder, learn_intervals * interval_s), daemon=True).start()
        theirs.close()
        pipes[name].send(simulation.layout)
    for samples in simulation.samples():
        for pipe in pipes.values():
            pipe.send((samples.time_us, samples.volts, samples.unlocked))
    size = f"{len(simulation.feeder.buses):,} buses, {len(simulation.layout.channels):,} voltages"
    print(f"{size}. Budget: {1e3 * case.budget_s:.0f} ms a frame, {case.budget_mb} MB")
    for name, pipe in pipes.items():
        pipe.send(None)
        result: Result = pipe.recv()
        scored = score(result.events, simulation.truth)
        print(f"  {name}: {result.peak_mb:.0f} MB at the peak")
        for stage, times_s in (("learning", result.learning_s), ("watching", result.watching_s)):
            mean_s, worst = times_s.mean(), times_s.argmax()
            print(
                f"    {stage}  {1e3 * mean_s:6.2f} ms a frame, {mean_s / case.period_s:.2%} of a core; "
                f"longest stall {times_s[worst]:.2f} s, at frame {worst + 1:,} of {len(times_s):,}"
            )
            met &= mean_s <= case.budget_s
        upkeep_s, ended = result.upkeep_s.T
        print(
            f"    upkeep    {ended.sum():.0f} refreshes in {upkeep_s.sum():.1f} s; no frame waits more than "
            f"{upkeep_s.max():.3f} s for it (budget {case.upkeep_s:g})"
        )
        met &= ended.any() and upkeep_s.max() <= case.upkeep_s
        print(
            "   ",
            "; ".join(scored.mistakes) or f"the line is named, after {scored.verdicts[0].delay_s:.3g} s",
        )
        met &= result.peak_mb <= case.budget_mb and not scored.mistakes
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=" or ".join(CASES))
    parser.add_argument(
        "--learn-intervals", type=int, default=600, help="seconds, or samples where they are slower"
    )
    parser.add_argument(
        "--watch-intervals", type=int, default=640, help="the default ends a refresh from a full history"
    )
    parser.add_argument(
        "--rate-hz", type=int, default=30, help="of the PMUs; an interval's upkeep is the same at any"
    )
    options = parser.parse_args()
    if not set(options.cases) <= set(CASES) or options.watch_intervals <= OUT_INTERVALS:
        parser.error(
            f"the cases are {' and '.join(CASES)}, and --watch-intervals must be over {OUT_INTERVALS}"
        )
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the pipelines' processes
    cases = CASES | {"pmus": CASES["pmus"]._replace(period_s=1 / options.rate_hz)}
    met = [
        run(cases[name], options.learn_intervals, options.watch_intervals) for name in options.cases or CASES
    ]
    raise SystemExit(0 if all(met) else "A budget was missed, no refresh ended, or an alarm was wrong.")


if __name__ == "__main__":
    main()
