"""The daemon and `analyze` on what the first release stored, where it read the PMUs in another way."""

import contextlib
import socket
import threading

import pytest

from edge_daemon.case import open_case
from edge_daemon.detect.samples import US_PER_S
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.live import daemon as daemon_module
from edge_daemon.outputs.broker.outbox import Outbox
from edge_daemon.outputs.broker.topics import Topics
from edge_daemon.pipeline import Pipeline
from edge_daemon.state import record
from edge_daemon.state.folder import StateFolder
from edge_daemon.state.stored import has_first_mapping
from protocols.file_options import FileOptions
from tests.support.broker import DEADLINE_S, wait_until
from tests.support.daemon import SITE
from tests.support.first_release import LEARN_S, SITES, START_US, STORED, frames

pytestmark = pytest.mark.needs("mosquitto")
CHANGED = [site for site in SITES if site != "neutral"]
OUTAGE = [("outage", "raised", ("3", "4")), ("outage", "cleared", ("3", "4"))]


class Upgraded:
    """A state folder of the first release's, and runs of the daemon on it."""

    def __init__(self, folder, start):
        self.baseline, self._start = folder / "baseline.bin", start
        self.events, self.learned = [], False

    def store(self, site, *, alarms=False):
        self.site = site
        with contextlib.closing(StateFolder(self.baseline.parent)) as folder:
            self.baseline.write_bytes((STORED / f"{site}-baseline.bin").read_bytes())
            with contextlib.closing(Outbox(folder, SITE, 10**6)) as outbox:
                outbox.add([], {"incidents": (STORED / f"{site}-alarms.bin").read_bytes()} if alarms else {})

    def run(self, from_s, until_s, outages=(), first=lambda daemon: None):
        """The last view of the pipeline."""
        with socket.create_server(("127.0.0.1", 0)) as server:
            server.settimeout(DEADLINE_S)
            pmu = {"url": f"tcp://127.0.0.1:{server.getsockname()[1]}", "idcode": 900}
            with self._start(pmu=[pmu], learn_s=LEARN_S, mqtt={"commands": True}) as daemon:
                first(daemon)
                data = frames(self.site, from_s, until_s, outages)
                threading.Thread(target=_serve, args=(server, data), daemon=True).start()

                def done():
                    daemon.turn()
                    view = daemon._pipeline.view()
                    self.learned |= view.learning
                    return (view.time_us or 0) >= START_US + (until_s - 1) * US_PER_S and view

                view = wait_until(done, "the last frame")
                self.events += daemon._recent
        return view

    @property
    def alarms(self):
        told = (e for e in self.events if e.type != "disturbance" and e.state != "updated")
        return [(e.type, e.state, e.lost_buses) for e in told]


def _serve(server, data):
    with contextlib.suppress(OSError), server.accept()[0] as link:
        link.sendall(data)
        while link.recv(4096):
            pass


@pytest.fixture
def upgraded(tmp_path, start):
    return Upgraded(tmp_path / "state", start)


@pytest.mark.parametrize("site", CHANGED)
def test_the_site_is_learned_again_with_no_false_alarm_and_then_sees_an_outage(upgraded, site, caplog):
    upgraded.store(site)
    view = upgraded.run(52, 170)
    assert (upgraded.events, upgraded.learned, view.learning) == ([], True, False)
    assert view.normal_volts == pytest.approx([7200] * len(view.channels), rel=0.02)
    assert not has_first_mapping(upgraded.baseline.read_bytes())
    upgraded.run(172, 220, [(180, 200)])
    assert upgraded.alarms == OUTAGE
    assert caplog.text.count("learning again") == 1


def test_a_site_that_is_read_as_before_keeps_its_baseline(upgraded):
    upgraded.store("neutral")
    upgraded.run(52, 120, [(90, 100)])
    assert (upgraded.alarms, upgraded.learned) == (OUTAGE, False)
    assert not has_first_mapping(upgraded.baseline.read_bytes())


@pytest.mark.parametrize("site", ["pairs", "mixed"])
def test_a_standing_outage_outlasts_restarts_and_clears_before_anything_is_learned(upgraded, site):
    upgraded.store(site, alarms=True)
    upgraded.run(67, 120, [(55, 140)])
    assert (upgraded.alarms, upgraded.learned) == ([], False)
    view = upgraded.run(122, 280, [(55, 140), (250, 265)])
    assert upgraded.alarms == [OUTAGE[1], *OUTAGE]
    assert {e.reason for e in upgraded.events if e.reason} == {"restored"}
    assert view.normal_volts == pytest.approx([7200] * 12, rel=0.02)


def test_an_outage_that_began_during_the_upgrade_is_raised(upgraded):
    upgraded.store("pairs")
    upgraded.run(60, 130, [(55, 110)])
    assert (upgraded.alarms, upgraded.learned) == (OUTAGE, False)


def test_an_order_to_relearn_takes_up_the_present_mapping(upgraded, room, monkeypatch):
    def order(daemon):
        wait_until(lambda: daemon.turn() or room.payloads("status"), "the daemon's greeting")
        room.publish(Topics(SITE).commands, b'{"command": "relearn", "id": "1", "by": "ops"}')
        wait_until(lambda: daemon.turn() or daemon._pipeline.view().learning, "the order")

    monkeypatch.setattr(daemon_module, "TICK_S", 0.05)
    upgraded.store("pairs")
    view = upgraded.run(52, 100, first=order)
    assert view.normal_volts == pytest.approx([7200] * 12, rel=0.02)
    assert upgraded.alarms == []


def test_a_stored_baseline_of_the_present_mapping_is_kept(upgraded):
    upgraded.store("pairs")
    upgraded.baseline.write_bytes((STORED.parent / "baseline-mapping.bin").read_bytes())
    upgraded.run(52, 120, [(90, 100)])
    assert (upgraded.alarms, upgraded.learned) == (OUTAGE, False)


@pytest.mark.parametrize("site", CHANGED)
def test_a_record_of_the_first_release_gives_its_own_outage_and_no_other(tmp_path, site):
    settings, source = Settings(learn_s=LEARN_S), PmuSource(url="tcp://127.0.0.1:4712", idcode=900)
    manifest = record.Manifest(site=SITE, next_seq=1, settings=settings, sources=(source,))
    (tmp_path / record.MANIFEST).write_bytes(manifest.to_json())
    (tmp_path / record.BASELINE).write_bytes((STORED / f"{site}-baseline.bin").read_bytes())
    (tmp_path / record.INCIDENTS).write_bytes(Pipeline(SITE, settings).save_incidents())
    (tmp_path / record.frames_file(0)).write_bytes(frames(site, 50, 110, [(80, 95)]))
    case = open_case([str(tmp_path)], FileOptions())
    pipeline = case.pipeline()
    events = [event for samples in case.samples() for event in pipeline.feed(samples)]
    assert [(e.type, e.state, e.lost_buses) for e in events if e.state != "updated"] == OUTAGE
