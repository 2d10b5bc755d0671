"""The live page on a feeder of over 10,000 buses: how soon it is usable, and whether it delays an alarm.

python -m benchmarks.map [--keep FOLDER]

The real daemon watches three fuses blow on EPRI's ckt5, cut into four times the spans: once with no
browser, and once with Chromium. That opens the page for the first time as the first fuse blows, which is the
worst moment, and then stays. It exits 1 if a bar is short.
"""

import argparse
import bisect
import contextlib
import json
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import psutil
from playwright.sync_api import Page, sync_playwright

from benchmarks import ckt5
from benchmarks.live import CORES, subscriber
from benchmarks.memory import peak_mb
from benchmarks.real_feeder import CATCH_UP_S, recording, site_config
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Samples
from edge_daemon.events import unstamp
from edge_daemon.inputs.feeder_file import write_feeder
from replay.pmu_server import PmuServer
from replay.simulation import Simulation
from tests.support.broker import Mosquitto
from tests.support.browser import DESKTOP, OFFLINE, find
from tests.support.daemon import DaemonProcess

TIMES, VISITS = 4, 5
HURRY_UNTIL_S, END_S = 160, ckt5.FUSES_AT_S[-1] + 3  # the daemon catches up, and the last alarm stands
BLANK, SETTLE_MS = "data:text/html,Blank", 2000  # between visits. Nothing of the page is cached
MAX_USABLE_S, MAX_DELAY_S = 2.0, 0.1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="holds the recording for the next run")
    options, short = parser.parse_args(), []
    os.sched_setaffinity(0, CORES[:-1] or CORES)  # a browser is on another machine than the daemon
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        (kept := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        simulation = ckt5.simulate(kept)
        end_us = simulation.time_us(END_S)
        blocks = [block[: block.time_us.searchsorted(end_us)] for block in recording(simulation, kept)]
        large = ckt5.finer(simulation.feeder, TIMES, set(simulation.scenario.pmus.buses))
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = chromium.new_page(**DESKTOP)  # one window: to open it costs Chromium more than the page does
        page.goto(BLANK)
        for name, feeder in {"map": large, "schematic": replace(large, points=())}.items():
            print(f"{len(feeder.buses):,} buses, as a {name}", flush=True)
            short += [f"{name}: {it}" for it in _compare(simulation, feeder, blocks, page)]
    print("\n".join(f"SHORT: {it}" for it in short) or "Every bar holds.")
    raise SystemExit(1 if short else 0)


def _compare(simulation: Simulation, feeder: Feeder, blocks: list[Samples], page: Page) -> Iterator[str]:
    with _site(simulation, feeder, blocks) as (server, daemon, alone_s):
        server.wait()
        time.sleep(CATCH_UP_S)
        unseen_mb = peak_mb(daemon.process.pid)
        first, *later = (_visit(page, daemon, feeder.buses[-1]) for _ in range(1 + VISITS))
        seen_mb = peak_mb(daemon.process.pid)
        page.goto(BLANK)
    with _site(simulation, feeder, blocks) as (server, daemon, watched_s):
        while server.time_us < simulation.time_us(ckt5.FUSES_AT_S[0]) and not server.wait(0.005):
            pass
        page.goto(daemon.web_url)
        while not server.wait(0):
            page.wait_for_timeout(200)
    page.goto(BLANK)
    for what, visits in (("First visit", [first]), ("Later visits", later)):
        wall_s, daemon_s, browser_s = map(statistics.median, zip(*visits, strict=True))
        print(f"  {what:13}usable in {wall_s:.2f} s; CPU: daemon {daemon_s:.2f} s, browser {browser_s:.2f} s")
        if wall_s > MAX_USABLE_S:
            yield f"{what.lower()} usable in {wall_s:.2f} s, and the bar is {MAX_USABLE_S:g}"
    for what, latencies_s in (("No browser", alone_s), ("A browser", watched_s)):
        print(f"  {what:13}frame to subscriber, each fuse: {', '.join(f'{s:.3f} s' for s in latencies_s)}")
    print(f"  Memory       {unseen_mb:.0f} MB at the peak, and {seen_mb:.0f} MB after the visits", flush=True)
    if not len(alone_s) == len(watched_s) == len(ckt5.FUSES_AT_S):
        yield "an alarm did not come"
    elif (delay_s := max(b - a for a, b in zip(alone_s, watched_s, strict=True))) > MAX_DELAY_S:
        yield f"a browser delayed an alarm by {delay_s:.2f} s, and the bar is {MAX_DELAY_S:g}"


@contextlib.contextmanager
def _site(
    simulation: Simulation, feeder: Feeder, blocks: list[Samples]
) -> Iterator[tuple[PmuServer, DaemonProcess, list[float]]]:
    """On leaving, the list holds the seconds from each alarm's deciding frame to the subscriber."""
    sent: list[tuple[int, float]] = []
    latencies_s: list[float] = []
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_feeder(feeder, folder / "lines.csv")
        broker = stack.enter_context(Mosquitto(folder))
        stack.enter_context(subscriber(broker.url, folder / "heard"))
        server = PmuServer(
            blocks,
            separate=True,
            hurry_until_us=simulation.time_us(HURRY_UNTIL_S),
            on_block=lambda at_us: sent.append((at_us, time.time())),
        )
        stack.enter_context(server)
        daemon = stack.enter_context(DaemonProcess(site_config(folder, server, broker.url)))
        psutil.Process(daemon.process.pid).cpu_affinity(CORES[-1:])
        yield server, daemon, latencies_s
        for at_s, payload in (line.split(" ", 1) for line in (folder / "heard").read_text().splitlines()):
            if (event := json.loads(payload))["type"] == "outage" and event["state"] == "raised":
                _, sent_s = sent[bisect.bisect(sent, (unstamp(event["time"]) - 1, 0.0))]
                latencies_s.append(float(at_s) - sent_s)


def _visit(page: Page, daemon: DaemonProcess, bus: str) -> tuple[float, float, float]:
    """Seconds until the outage is drawn and a search is answered; and the daemon's and the browser's CPU.

    On a busy machine the first means little, and the others bound what it would be on an idle one.
    """
    session = page.context.browser.new_browser_cdp_session()

    def clocks() -> tuple[float, float, float]:
        browser_s = sum(it["cpuTime"] for it in session.send("SystemInfo.getProcessInfo")["processInfo"])
        return time.monotonic(), sum(psutil.Process(daemon.process.pid).cpu_times()[:2]), browser_s

    page.goto(BLANK)
    page.wait_for_timeout(SETTLE_MS)
    before = clocks()
    page.goto(daemon.web_url, wait_until="commit")
    page.wait_for_selector(".flag.out")
    find(page, bus)
    page.wait_for_selector(".leaflet-popup")
    return tuple(after - began for began, after in zip(before, clocks(), strict=True))


if __name__ == "__main__":
    main()
