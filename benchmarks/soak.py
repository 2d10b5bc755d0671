"""A simulated day through the live daemon: its memory, its descriptors, and what it writes to disk.

python -m benchmarks.soak [--hours 24] [--feeder baran33] [--rate-hz 30] [--speed 240] [--seed 0]
    [--first-outage-h 0.4] [--blind] [--quiet]
"""

import argparse
import itertools
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from benchmarks.memory import peak_mb
from edge_daemon.inputs.feeder_file import write_feeder
from replay.events import Everyday, Outage
from replay.pmu_server import PmuServer
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.broker import Listener, Mosquitto, wait_until
from tests.support.daemon import DaemonProcess, write_config

HOUR_S, LEARN_S, LOOKS_AN_HOUR = 3600, 300, 6
LINES = {"baran33": ("L7", "L27", "L10"), "loop8": ("3-4", "2-6")}
MAX_GROWTH_MB, MAX_QUIET_DAY_MB = 2, 50
ROW = "{:4} {:12.2f} {:12.2f} {:12} {:11.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--feeder", choices=LINES, default="baran33")
    parser.add_argument("--rate-hz", type=float, default=30)
    parser.add_argument("--speed", type=float, default=240, help="times real time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first-outage-h", type=float, default=0.4, help="and one every two hours after")
    parser.add_argument("--blind", action="store_true", help="no feeder file")
    parser.add_argument("--quiet", action="store_true", help="no outages, and no PMU drops out")
    options = parser.parse_args()
    lines = itertools.cycle(LINES[options.feeder])
    hours = [] if options.quiet else np.arange(options.first_outage_h, options.hours, 2).tolist()
    events = [Outage(hour * HOUR_S, next(lines), for_s=600) for hour in hours]
    events.append(Everyday(LEARN_S + 10, pmu_trouble=not options.quiet))
    duration_s = options.hours * HOUR_S + 1
    keys = {"closed": "all", "rate_hz": options.rate_hz, "daily": True, "seed": options.seed}
    simulation = Simulation(Scenario(options.feeder, duration_s, events, **keys))
    with (
        tempfile.TemporaryDirectory() as name,
        Mosquitto(folder := Path(name)) as broker,
        Listener(broker.url, ["linewatch/+/events"]) as listener,
        PmuServer(simulation.samples(), speed=options.speed) as server,
    ):
        write_feeder(simulation.feeder, folder / "lines.csv")
        feeder = {} if options.blind else {"feeder": "lines.csv"}
        config = write_config(folder, broker.url, pmu=server.tables, learn_s=LEARN_S, **feeder)
        with DaemonProcess(config) as daemon:
            process, looks = psutil.Process(daemon.process.pid), []
            print("hour  resident MB  peak so far  descriptors  written MB")
            for look in range(1, options.hours * LOOKS_AN_HOUR + 1):
                due_us = simulation.time_us(look * HOUR_S / LOOKS_AN_HOUR)
                wait_until(lambda due_us=due_us: server.time_us >= due_us, "the data", timeout_s=HOUR_S)
                if look % LOOKS_AN_HOUR == 0:
                    looks.append(_look(process))
                    print(ROW.format(len(looks), *looks[-1]), flush=True)
                for route in ("/", "/metrics"):
                    with urllib.request.urlopen(daemon.web_url + route) as answer:
                        answer.read()
        heard = Counter(f"{event['type']} {event['state']}" for event in listener.payloads("events"))
    resident_mb, peaks_mb, descriptors, written_mb = zip(*looks, strict=True)
    growth_mb, daily_mb = max(*resident_mb, *peaks_mb) - resident_mb[0], written_mb[-1] * 24 / options.hours
    print(f"{len(hours)} outages; events heard: {dict(heard)}")
    print(f"After the first hour, memory grew by at most {growth_mb:.2f} MB (budget {MAX_GROWTH_MB})")
    print(f"and descriptors by {max(descriptors) - descriptors[0]}; {daily_mb:.1f} MB were written a day.")
    if failures := daemon.log.count("Traceback"):
        sys.exit(f"{daemon.log[daemon.log.index('Traceback') :][:3000]}\nThe log has {failures} exceptions.")
    worn = options.quiet and daily_mb >= MAX_QUIET_DAY_MB
    sys.exit(growth_mb >= MAX_GROWTH_MB or max(descriptors) > descriptors[0] or worn)


def _look(process: psutil.Process) -> tuple[float, float, int, float]:
    """Resident memory and the kernel's record of its peak, descriptors, and bytes written.

    Descriptors are the least count in half a second, as a file that is being written is no leak.
    """
    resident_mb = process.memory_info().rss / 1e6
    descriptors = min(time.sleep(0.05) or process.num_fds() for _ in range(10))
    written_mb = process.io_counters().write_bytes / 1e6
    return resident_mb, peak_mb(process.pid), descriptors, written_mb


if __name__ == "__main__":
    main()
