"""What operators and integrators get from the real daemon, through mosquitto and Chromium."""

import contextlib
import json
import re
import shlex
import socket
import subprocess
import sys
import threading
import urllib.request
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.outputs.web.server import MAX_CONNECTIONS
from replay.events import Outage
from replay.pmu_server import PmuServer
from replay.scenario import Scenario
from replay.simulation import Simulation
from tests.support.broker import DEADLINE_S, Listener, Mosquitto, wait_until
from tests.support.daemon import SITE, DaemonProcess, write_config
from tests.support.scenarios import all_samples
from tests.support.schemas import mistakes
from tests.support.watch import Piped

DOCS = Path(__file__).parents[4] / "docs"
RATE_HZ, LEARN_S, PAUSE_S = 30, 30, 2 * DEADLINE_S

pytestmark = pytest.mark.needs("mosquitto")


@pytest.fixture
def site(tmp_path):
    """A daemon that is watching. Line L3 opens once `opening` is set, and closes once `closing` is."""
    opens_s, closes_s = LEARN_S + PAUSE_S, LEARN_S + 2 * PAUSE_S
    events = [Outage(opens_s, "L3", for_s=PAUSE_S)]
    simulation = Simulation(Scenario("loop8", closes_s + PAUSE_S, events, closed="all", rate_hz=RATE_HZ))
    samples = all_samples(simulation)
    opening, closing, ending = threading.Event(), threading.Event(), threading.Event()

    def paced():
        """Drops to real time while the test is not ready for what comes next."""
        for second in range(len(samples) // RATE_HZ):
            if second > LEARN_S + 5:
                (opening if second < opens_s else closing if second < closes_s else ending).wait(1)
            yield samples[second * RATE_HZ : (second + 1) * RATE_HZ]

    write_feeder(simulation.feeder, tmp_path / "lines.csv")
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as heard, PmuServer(paced(), speed=60) as pmus:
        config = write_config(
            tmp_path,
            broker.url,
            pmu=pmus.tables,
            mqtt={"commands": True},
            feeder="lines.csv",
            learn_s=LEARN_S,
        )
        with DaemonProcess(config) as daemon:
            heard.wait_for("status", state="watching")
            yield SimpleNamespace(
                broker=broker,
                heard=heard,
                daemon=daemon,
                url=daemon.web_url,
                opening=opening,
                closing=closing,
            )
            for gate in (opening, closing, ending):
                gate.set()


@pytest.mark.needs("chromium")
def test_an_outage_appears_and_clears_on_the_page_and_in_watch(site, page, tmp_path):
    page.goto(site.url)
    expect(page.locator("#alarms")).to_contain_text("No standing alarms")
    with Piped(tmp_path, site.broker.url) as watch:
        watch.wait_for(f"{SITE} is watching")
        site.opening.set()
        expect(page.locator("#alarms .outage h3")).to_contain_text("Line L3 (3-4) is out")
        expect(page.locator(".flag.out")).to_be_visible()
        watch.wait_for("Line L3 (3-4) is out")
        site.closing.set()
        expect(page.locator("#past")).to_contain_text("Line L3 (3-4) is back in service")
        expect(page.locator("#alarms .outage")).to_have_count(0)
        watch.wait_for("outage cleared")


def test_stuck_browsers_do_not_hold_an_alarm_back(site):
    def stuck(request):
        link = socket.socket()
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        link.connect(("127.0.0.1", urlsplit(site.url).port))
        link.sendall(request)
        return link

    with contextlib.ExitStack() as browsers:
        # Half never read their page, and half never finish asking for it.
        for request in [b"GET / HTTP/1.1\r\n\r\n", b"GET / HTTP/1.1\r\n"] * MAX_CONNECTIONS:
            browsers.enter_context(stuck(request))
        site.opening.set()
        assert site.heard.wait_for("events", type="outage")["candidates"][0]["line"] == "L3"
        with urllib.request.urlopen(site.url, timeout=DEADLINE_S) as answer:
            assert answer.status == 200


def test_the_documented_commands_work_and_every_payload_fits_its_schema(site):
    manual = (DOCS / "operate.md").read_text()
    commands = dict(re.findall(r"^linewatch (\w+) mqtt://\S+ (.*)", manual, re.MULTILINE))
    heard = site.heard

    def give(name, alarm_id=""):
        words = shlex.split(commands.pop(name).replace("5f1c0b7e92ad", alarm_id).replace("L7", "L3"))
        command = [sys.executable, "-m", "edge_daemon", name, site.broker.url, *words]
        subprocess.run(command, input=b"y\n", check=True)

    retained = {"command": "relearn", "id": "old", "by": "nobody"}
    heard.publish(f"linewatch/{SITE}/commands", json.dumps(retained).encode(), retain=True)
    give("shelve")
    site.opening.set()
    raised = heard.wait_for("events", type="outage", state="raised")
    assert raised["shelved"]["note"] == "switching order 114"
    give("unshelve")
    give("ack", raised["alarm_id"])
    heard.wait_for(
        "alarms", lambda payload: any(a["acknowledged"] and not a["shelved"] for a in payload["alarms"])
    )
    with urllib.request.urlopen(f"{site.url}/metrics", timeout=DEADLINE_S) as answer:
        served = set(re.findall(r"^# TYPE (linewatch_\w+)", answer.read().decode(), re.MULTILINE))
    give("relearn")
    heard.wait_for("events", alarm_id=raised["alarm_id"], reason="withdrawn")
    assert commands == {}
    assert served == set(re.findall(r"linewatch_\w+", (DOCS / "monitoring.md").read_text()))
    assert "old" not in [reply["id"] for reply in heard.payloads("replies")]

    sent = heard.payloads("commands")
    heard.publish(f"linewatch/{SITE}/commands", b"junk")
    heard.wait_for("replies", ok=False)
    site.daemon.stop()
    wait_until(lambda: heard.payloads("status")[-1]["state"] == "offline")
    payloads = {leaf: heard.payloads(leaf) for leaf in ("events", "alarms", "status", "replies")}
    for leaf, found in {**payloads, "commands": sent}.items():
        assert [mistake for payload in found for mistake in mistakes(leaf, payload)] == []
