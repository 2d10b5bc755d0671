"""The live daemon on EPRI's ckt5 with six PMUs: CPU, memory, and the time from a fuse to a subscriber.

python -m benchmarks.real_feeder [--keep FOLDER] [--no-browser]

It runs once on the feeder's 3,000 buses and once on ten times as many, and exits 1 if a bar is short.
"""

import argparse
import bisect
import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import msgspec
import numpy as np
import psutil

from benchmarks import ckt5
from benchmarks.live import CORES, browser, subscriber
from benchmarks.memory import peak_mb
from edge_daemon.config import load_config
from edge_daemon.detect.explain.examiner import Examiner
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.events import Event
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.inputs.recordings import open_recordings
from edge_daemon.pipeline import Pipeline
from replay.export import CONFIG, RECORDING, export
from replay.pmu_server import PmuServer
from replay.scoring import score, score_faults
from replay.simulation import Simulation
from replay.stage import Staging, as_toml
from tests.support.broker import Mosquitto
from tests.support.daemon import DaemonProcess

TIMES = 10
CATCH_UP_S = 3
ROWS_AT_A_TIME = 6
MAX_CPU_PERCENT, MAX_MB, MAX_ALARM_S, MAX_PLACING_S = 5, 150, 1.0, 0.5


class Figures(NamedTuple):
    buses: int
    start_s: float  # of CPU, from the launch until it has learned
    cpu_percent: float  # over both minutes
    peak_mb: float
    alarms_s: list[float]  # from each fuse's opening to the subscriber
    placing_s: float  # of CPU, for the costliest fault
    mistakes: list[str]
    ordinary_percent: float = 0
    storm_percent: float = 0
    stall_s: float = 0  # the longest that the pipeline holds up frames, once it has learned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="holds the recording for the next run")
    parser.add_argument("--no-browser", action="store_true", help="nobody reads the page or the metrics")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = options.keep or Path(scratch)
        kept.mkdir(parents=True, exist_ok=True)
        simulation = ckt5.simulate(kept)
        blocks = recording(simulation, kept)
        larger = ckt5.finer(simulation.feeder, TIMES, set(simulation.scenario.pmus.buses))
        found = []
        for feeder in (simulation.feeder, larger):
            folder = Path(tempfile.mkdtemp(dir=scratch))
            found.append(_measure(simulation, feeder, blocks, folder, browse=not options.no_browser))
            _print(found[-1])
    short = list(shortfalls(*found))
    print("\n".join(f"SHORT: {it}" for it in short) or "Every bar holds.")
    raise SystemExit(1 if short else 0)


def shortfalls(real: Figures, larger: Figures) -> Iterator[str]:
    times, slowest_s = larger.buses / real.buses, max(real.alarms_s, default=0)
    for what, value, bar in (
        ("CPU in % of a core", real.cpu_percent, MAX_CPU_PERCENT),
        ("memory in MB", real.peak_mb, MAX_MB),
        ("seconds from a fuse to the subscriber", slowest_s, MAX_ALARM_S),
        ("seconds to place a fault on the larger feeder", larger.placing_s, MAX_PLACING_S),
        ("growth of the start", larger.start_s / real.start_s, times),
        ("growth of CPU", larger.cpu_percent / real.cpu_percent, times),
        ("growth of memory", larger.peak_mb / real.peak_mb, times),
        ("growth of the time to an alarm", max(larger.alarms_s, default=0) / (slowest_s or 1), times),
    ):
        if value > bar:
            yield f"{what} is {value:.3g}, and the bar is {bar:.3g}"
    for figures in (real, larger):
        yield from (f"at {figures.buses:,} buses, {mistake}" for mistake in figures.mistakes)


def recording(simulation: Simulation, folder: Path) -> list[Samples]:
    if not (folder / RECORDING).exists():
        export(simulation, folder, Staging(), lambda _: None)
    return list(open_recordings([str(folder / RECORDING)], None, load_config(folder / CONFIG).pmu))


def site_config(folder: Path, server: PmuServer, broker_url: str) -> Path:
    config = {"site": "ckt5", "state_dir": "state", "feeder": "lines.csv", "learn_s": ckt5.LEARN_S}
    config |= {"reference": ckt5.REFERENCE, "pmu": server.tables, "mqtt": {"url": broker_url}}
    (folder / CONFIG).write_text(as_toml(config | {"web": {"url": "http://127.0.0.1:0"}}))
    return folder / CONFIG


def _measure(
    simulation: Simulation, feeder: Feeder, blocks: list[Samples], folder: Path, *, browse: bool
) -> Figures:
    write_feeder(feeder, folder / "lines.csv")
    sent: list[tuple[int, float]] = []  # the stamp of each batch's last frame, and when that left
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        stack.enter_context(subscriber(broker.url, folder / "heard"))
        server = PmuServer(
            blocks,
            separate=True,
            hurry_until_us=simulation.time_us(ckt5.LEARN_S),
            on_block=lambda at_us: sent.append((at_us, time.time())),
        )
        stack.enter_context(server)
        daemon = stack.enter_context(DaemonProcess(site_config(folder, server, broker.url)))
        process, marks = psutil.Process(daemon.process.pid), []
        process.cpu_affinity(CORES[-1:])
        if browse:
            stack.enter_context(browser(daemon.web_url))
        daemon.wait_for_log("is watching")  # the sockets hold all the hurried frames, so it may be far behind
        time.sleep(CATCH_UP_S)
        for until_s in (ckt5.ORDINARY_AT_S, ckt5.STORM_AT_S, ckt5.DURATION_S):
            while server.time_us < simulation.time_us(until_s) and not server.wait(0.05):
                if daemon.process.poll() is not None:
                    raise SystemExit(f"the daemon ended:\n{daemon.log}")
            marks.append((time.monotonic(), sum(process.cpu_times()[:2])))
        most_mb = peak_mb(process.pid)

    lines = (line.split(" ", 1) for line in (folder / "heard").read_text().splitlines())
    heard = [(msgspec.json.decode(payload, type=Event), float(at_s)) for at_s, payload in lines]
    events, arrived_s = [event for event, _ in heard], {event.id: at_s for event, at_s in heard}
    result, alarms_s = score(events, simulation.truth), []
    for verdict in (verdict for verdict in result.verdicts if verdict.events):
        frame_us, left_s = sent[bisect.bisect(sent, (verdict.outage.opened_us, 0.0))]
        opened_s = left_s - (frame_us - verdict.outage.opened_us) / 1e6
        alarms_s.append(arrived_s[verdict.events[0].id] - opened_s)
    missed = [f"the fault at {f.bus} was not told" for f in score_faults(events, simulation.faults).missed]
    wall_s, cpu_s = np.diff(marks, axis=0).T
    ordinary_percent, storm_percent = 100 * cpu_s / wall_s
    placing_s, stall_s = _costs_s(feeder, blocks)
    return Figures(
        buses=len(feeder.buses),
        start_s=marks[0][1],
        cpu_percent=100 * cpu_s.sum() / wall_s.sum(),
        peak_mb=most_mb,
        alarms_s=alarms_s,
        placing_s=placing_s,
        mistakes=result.mistakes + missed,
        ordinary_percent=ordinary_percent,
        storm_percent=storm_percent,
        stall_s=stall_s,
    )


def _costs_s(feeder: Feeder, blocks: Sequence[Samples]) -> tuple[float, float]:
    """The most CPU, in a tenth of a second of frames, to place a fault and judge what opened; and for all."""
    pipeline = Pipeline("ckt5", Settings(ckt5.REFERENCE, ckt5.LEARN_S), feeder)
    placing_s, stall_s, spent_s = 0.0, 0.0, list[float]()

    def timed(method: Callable[..., object]) -> Callable[..., object]:
        def call(*arguments: object, **keywords: object) -> object:
            began_s = time.process_time()
            result = method(*arguments, **keywords)
            spent_s.append(time.process_time() - began_s)
            return result

        return call

    with mock.patch.multiple(
        Examiner,
        surge_in=timed(Examiner.surge_in),
        fault_in=timed(Examiner.fault_in),
        judge=timed(Examiner.judge),
    ):
        for block in blocks:
            for row in range(0, len(block), ROWS_AT_A_TIME):
                watching, began_s = bool(pipeline.baseline_revision), time.process_time()
                pipeline.feed(block[row : row + ROWS_AT_A_TIME])
                stall_s = max(stall_s, watching * (time.process_time() - began_s))
                placing_s = max(placing_s, sum(spent_s))
                spent_s.clear()
    return placing_s, stall_s


def _print(figures: Figures) -> None:
    alarms = ", ".join(f"{alarm_s:.2f}" for alarm_s in figures.alarms_s)
    print(
        f"{figures.buses:,} buses, six PMUs at {ckt5.RATE_HZ} frames a second\n"
        f"  Start    {figures.start_s:.1f} s of CPU to read the feeder and learn {ckt5.LEARN_S} s\n"
        f"  CPU      {figures.cpu_percent:.1f}% of a core: {figures.ordinary_percent:.1f}% in an ordinary "
        f"minute, {figures.storm_percent:.1f}% in one with three fuses and two more faults\n"
        f"  Memory   {figures.peak_mb:.0f} MB resident at the peak\n"
        f"  Alarm    seconds from each fuse to the subscriber: {alarms or 'none came'}\n"
        f"  Placing  {figures.placing_s:.3f} s of CPU for the costliest fault\n"
        f"  Stall    {figures.stall_s:.3f} s of CPU for the costliest frames, with the fits of voltage steps",
        flush=True,
    )


if __name__ == "__main__":
    main()
