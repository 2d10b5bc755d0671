"""Fuzzes one parser with atheris (`pip install -e '.[fuzz]'`), starting from generated seeds.

A crash, a hang or runaway memory stops the run with a non-zero status, and leaves the input in the folder.
"""

import argparse
import itertools
import logging
import math
import os
import signal
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import atheris

from fuzz.budget import cpu_limit

HANG_CPU_S = 20  # for one input of a few kilobytes, in instrumented code
STUCK_S = 1800  # by the wall clock, for an input that blocks, or spins where no signal handler runs
MAX_RESIDENT_MB = 600
INPUTS_PER_LOOK = 5000  # at the memory in use; more than a corpus holds
MAX_INPUT_BYTES = 4096  # or the size of the longest seed


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20


def start_afresh(seconds: float) -> None:
    """Goes on from the saved corpus. atheris never frees the result of comparing arrays, so memory creeps."""
    signal.setitimer(signal.ITIMER_REAL, 0)  # libFuzzer's, which would outlive its handler
    os.execv(sys.executable, [*sys.orig_argv, f"--seconds={math.ceil(seconds)}"])


def within(seconds: float, run: Callable[[bytes], None]) -> Callable[[bytes], None]:
    """`run`, which ends the process once fuzzing has had this much CPU time."""
    start_s, counter = time.process_time(), itertools.count(1)

    def report(inputs: int, result: str) -> None:
        print(f"{inputs} inputs in {time.process_time() - start_s:.0f} s of CPU: {result}", flush=True)

    def run_one(data: bytes) -> None:
        inputs = next(counter)
        try:
            with cpu_limit(HANG_CPU_S):
                run(data)
        except BaseException:
            report(inputs, "a finding")
            raise
        if time.process_time() - start_s >= seconds:
            report(inputs, "no finding")
            os._exit(0)  # libFuzzer takes any other way out for a crash
        if inputs % INPUTS_PER_LOOK == 0 and resident_mb() > MAX_RESIDENT_MB / 2:
            report(inputs, "no finding so far, and a new process takes over")
            start_afresh(seconds - (time.process_time() - start_s))

    return run_one


def main() -> None:
    packages = ["edge_daemon", "protocols", "replay"]
    with atheris.instrument_imports(include=packages, exclude=["edge_daemon.detect"]):
        from fuzz.targets import TARGETS

    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("inputs", nargs="*", help="run these saved inputs once each, and stop")
    parser.add_argument("--seconds", type=int, default=600, help="of CPU time")
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"), help="for the corpus and findings")
    arguments = parser.parse_args()
    target = TARGETS[arguments.target]
    corpus = arguments.folder / arguments.target
    corpus.mkdir(parents=True, exist_ok=True)
    seeds = target.seeds()
    for number, seed in enumerate(seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = [
        f"-timeout={STUCK_S}",
        f"-report_slow_units={STUCK_S}",
        f"-rss_limit_mb={MAX_RESIDENT_MB}",
        f"-max_len={max(MAX_INPUT_BYTES, *map(len, seeds))}",
        f"-artifact_prefix={corpus}-",
    ]
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)  # numpy's overflows would reach the user's terminal
    # libFuzzer exits without unwinding, so the scratch folder is kept where the findings are.
    scratch = Path(tempfile.mkdtemp(prefix="scratch-", dir=arguments.folder))
    atheris.Setup(
        [sys.argv[0], *flags, *(arguments.inputs or [str(corpus)])],
        within(arguments.seconds, lambda data: target.survive(data, scratch)),
    )
    atheris.Fuzz()


main()
