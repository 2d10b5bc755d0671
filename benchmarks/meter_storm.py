"""What 20,000 meter events in a minute cost: the live daemon's alarms and memory, and a large feeder's CPU.

python -m benchmarks.meter_storm live|steps
"""

import argparse
import bisect
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live import subscriber
from benchmarks.memory import peak_mb
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.samples import US_PER_S, Census, MeterEvent
from edge_daemon.detect.settings import Settings
from edge_daemon.events import stamp, unstamp
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.inputs.metering.meter_queue import BATCH
from edge_daemon.pipeline import Pipeline
from replay.events import BlownFuse
from replay.pmu_server import PmuServer
from replay.scenario import Gasps
from replay.simulation import Simulation
from replay.stage import as_toml
from tests.support.broker import Mosquitto
from tests.support.daemon import SITE, DaemonProcess
from tests.support.scenarios import few_pmus

EVENTS, STORM_S, CALM_S, EVERY_S = 20_000, 60, 70, 10
STORM_AT_S = CALM_S + STORM_S
PER_MESSAGE = 10


def live(folder: Path, broker: Mosquitto) -> None:
    """One fuse blows every ten seconds: for a minute with no events, and then for one with the storm."""
    fuses = [BlownFuse(at_s + 0.004, "70", for_s=3) for at_s in range(CALM_S, STORM_AT_S + STORM_S, EVERY_S)]
    scenario = few_pmus("ieee123", *fuses, duration_s=STORM_AT_S + STORM_S + 3, gasps=Gasps(kw_each=0.12))
    simulation, sent = Simulation(scenario), []
    head_end, spared = simulation.head_end, simulation.truth[0].lost_buses
    head_end.write_table(folder / "meters.csv")
    write_feeder(simulation.feeder, folder / "lines.csv")
    meters = [meter for meter, (bus, _) in head_end.table.items() if bus not in spared][:EVENTS]
    np.random.default_rng(0).shuffle(meters)
    send = ["mosquitto_pub", "-L", f"{broker.url}/linewatch/{SITE}/reads", "-q", "1", "-l"]
    server = PmuServer(
        list(simulation.samples()),
        on_block=lambda at_us: sent.append((at_us, time.time())),
    )
    with (
        server,
        subscriber(broker.url, folder / "heard"),
        subprocess.Popen(send, stdin=subprocess.PIPE) as pipe,
    ):
        site = {
            "site": SITE,
            "state_dir": "state",
            "feeder": "lines.csv",
            "learn_s": 60,
            "pmu": server.tables,
        }
        site |= {"ami": {"mqtt": True, "meters": "meters.csv"}, "mqtt": {"url": broker.url}}
        (config := folder / "linewatch.toml").write_text(
            as_toml(site | {"web": {"url": "http://127.0.0.1:0"}})
        )
        with DaemonProcess(config) as daemon:
            daemon.wait_for_log("the live page is at")
            process = psutil.Process(daemon.process.pid)
            for k in range(0, len(meters), PER_MESSAGE):
                due_us = simulation.time_us(STORM_AT_S - 1 + STORM_S * k / EVENTS)
                while server.time_us < due_us and not server.wait(0.01):
                    pass
                if not k:
                    calm_mb, calm_cpu_s = process.memory_info().rss / 1e6, sum(process.cpu_times()[:2])
                gasp = {"time": stamp(due_us), "event": "power_off"}
                message = json.dumps([gasp | {"meter": meter} for meter in meters[k : k + PER_MESSAGE]])
                pipe.stdin.write(f"{message}\n".encode())
                pipe.stdin.flush()
            server.wait(10)
            added_mb, cpu_s = peak_mb(process.pid) - calm_mb, sum(process.cpu_times()[:2]) - calm_cpu_s
    print(f"{len(meters):,} events: {added_mb:.0f} MB more, {cpu_s:.1f} s of CPU")
    _print_delays((folder / "heard").read_text().splitlines(), sent, simulation)


def _print_delays(heard: list[str], sent: list[tuple[int, float]], simulation: Simulation) -> None:
    """From the frame in which the fuse blew to its alarm at the subscriber."""
    alarms = [(float(at_s), json.loads(payload)) for at_s, payload in (line.split(" ", 1) for line in heard)]
    by_meters = {e["alarm_id"] for _, e in alarms if e["type"] == "outage" and not e["lost_kw"]}
    print(f"Meters raised {len(by_meters)} outages")
    delays_ms: dict[str, list[float]] = {"calm": [], "storm": []}
    for outage in simulation.truth:
        own = (
            at_s
            for at_s, e in alarms
            if e["lost_kw"] and abs(unstamp(e["onset"]) - outage.opened_us) < US_PER_S
        )
        delay_ms = 1000 * (next(own, np.inf) - sent[bisect.bisect(sent, (outage.opened_us, 0.0))][1])
        delays_ms["storm" if outage.opened_us > simulation.time_us(STORM_AT_S) else "calm"].append(delay_ms)
    for name, values in delays_ms.items():
        print(f"{name}: {len(values)} alarms, median {np.median(values):.0f} ms, worst {max(values):.0f}")


def steps(laterals: int = 150, length: int = 19, each: int = 25) -> None:
    """The CPU time for which a batch of events keeps the PMUs' frames waiting, with the alarms' storing."""
    branches = [Branch(f"T{k}", f"{k}.0", f"{k + 1}.0", 0.01j) for k in range(laterals)]
    branches += [
        Branch(f"L{k}.{n}", f"{k}.{n}", f"{k}.{n + 1}", 0.01j, phases="A", device=None if n else "fuse")
        for k in range(1, laterals + 1)
        for n in range(length)
    ]
    buses, rng = [branch.to_bus for branch in branches[laterals:]], np.random.default_rng(0)
    # Two laterals in five go out, and seven in ten of their meters are heard, up to 20 s later.
    out_s = np.repeat(rng.uniform(0, STORM_S - 20, laterals), length * each)
    dark = np.flatnonzero(np.arange(len(out_s)) // (length * each) % 5 < 2)
    heard = rng.choice(dark, EVENTS, replace=False).tolist()
    times_us = ((1e9 + out_s + rng.uniform(2, 20, len(out_s))) * US_PER_S).astype(int).tolist()
    events = sorted(MeterEvent(times_us[k], buses[k // each], "", str(k), False) for k in heard)
    pipeline, times_ms = Pipeline("storm", Settings(), Feeder(tuple(branches))), []
    pipeline.expect_pmus = False
    pipeline.feed_meters([Census(tuple((bus, "", each) for bus in buses))])
    for first in range(0, EVENTS, BATCH):
        began_s = time.process_time()
        if pipeline.feed_meters(events[first : first + BATCH]):
            pipeline.save_incidents()
        times_ms.append(1000 * (time.process_time() - began_s))
    print(
        f"{len(branches) + 1:,} buses, {len(pipeline.book.standing)} outages: {BATCH} events take "
        f"{np.median(times_ms):.0f} ms of CPU at the median, and {max(times_ms):.0f} at most"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["live", "steps"])
    if parser.parse_args().what == "steps":
        return steps()
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        live(Path(folder), broker)


if __name__ == "__main__":
    main()
