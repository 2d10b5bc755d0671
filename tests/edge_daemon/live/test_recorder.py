import contextlib
import shutil
import threading
import tracemalloc
from pathlib import Path

import pytest

from edge_daemon.config import load_config
from edge_daemon.detect.samples import Census, MeterEvent, MeterRead
from edge_daemon.detect.settings import Settings
from edge_daemon.live.recorder import STRETCH_BYTES, Recorder
from edge_daemon.live.writer import Writer
from edge_daemon.pipeline import Pipeline
from edge_daemon.state.folder import StateFolder
from edge_daemon.state.record import MANIFEST, MeterBatch, read_record
from protocols.errors import InputError
from tests.support.daemon import SITE, write_config
from tests.support.outbox import file_size_limit, make_event
from tests.support.pmus import make_samples

SECOND = make_samples(60)
FORMAT_1 = Path(__file__).parent / "data/record-1"


class Site:
    """Gives a recorder one line of bytes for each second, and a pipeline whose state tells the time."""

    def __init__(self, recorder, writer, config):
        self.recorder, self.writer, self.source, self.now_s = recorder, writer, config.pmu[0].name, 0
        self._records = config.state_dir / "records"
        self.book, self.baseline_revision = Pipeline(SITE, Settings()).book, 1

    def baseline_pieces(self):
        return [b"as of ", b"%d" % self.now_s]

    def save_incidents(self):
        return b"incidents"

    def run(self, seconds, outages_s=(), padding=0):
        for _ in range(seconds):
            self.recorder.tend(self, lambda: {self.source: b"configuration\n"}, self.now_s)
            self.recorder.add_frames(self.source, b"%d%s\n" % (self.now_s, b" " * padding))
            self.recorder.add_samples(SECOND)
            if self.now_s in outages_s:
                self.recorder.add_events([make_event(self.now_s)], self.now_s)
            self.now_s += 1
            self.writer.wait()
        return sorted(self._records.glob("*"))


@pytest.fixture
def make_site(tmp_path):
    with contextlib.ExitStack() as stack:

        def make(**keys):
            config = load_config(write_config(tmp_path, "mqtt://127.0.0.1", pmu=["tcp://127.0.0.1"], **keys))
            folder = stack.enter_context(contextlib.closing(StateFolder(config.state_dir)))
            writer = stack.enter_context(contextlib.closing(Writer()))
            return Site(Recorder(config, None, folder, writer), writer, config)

        yield make


def seconds_in(folder):
    (stream,) = read_record(folder).frames.values()
    configuration, *lines = stream.read_bytes().splitlines()
    assert configuration == b"configuration"
    return [int(line) for line in lines]


def test_a_record_runs_unbroken_from_a_saved_state_to_30_s_after_its_last_event(make_site):
    (folder,) = make_site().run(300, outages_s=[100, 115])
    assert folder.name == "000000100-19700101T000140Z"
    assert seconds_in(folder) == list(range(60, 146))
    assert read_record(folder).baseline == b"as of 60"
    assert len((folder / "events.jsonl").read_bytes().splitlines()) == 2


def test_meter_reads_are_kept_with_the_frames(make_site):
    site, reads = make_site(), [MeterRead(2, "7", "A", 231.5), MeterRead(1, "=7", "B", 0.0)]
    site.run(1)
    site.recorder.add_reads(reads)
    (folder,) = site.run(60, outages_s=[5])
    assert read_record(folder).reads == reads[::-1]


def test_meter_events_are_kept_with_the_census_that_came_long_before(make_site):
    site, census, gasp = make_site(), Census((("7", "A", 3),)), MeterEvent(5, "7", "A", "m1", False)
    site.run(1)
    site.recorder.add_reads([census])
    site.run(200)
    site.recorder.add_reads([gasp])
    (folder,) = site.run(60, outages_s=[205])
    batches = read_record(folder).batches
    assert (batches[0].census, [event for batch in batches for event in batch.events]) == (census, [gasp])
    (folder / "meter-events.jsonl").write_bytes(
        (Path(__file__).parents[1] / "stored/meter-events-1.jsonl").read_bytes()
    )
    assert read_record(folder).batches == [MeterBatch(0, census), MeterBatch(9, None, [gasp])]


@pytest.mark.parametrize(("keys", "outages_s"), [({}, []), ({"records_mb": 0}, [50])])
def test_a_quiet_stretch_or_a_quota_of_0_writes_nothing(make_site, keys, outages_s):
    assert make_site(**keys).run(200, outages_s) == []


def test_the_oldest_records_go_to_keep_the_quota_and_other_files_stay(make_site, tmp_path):
    site = make_site(records_mb=0.25)
    (tmp_path / "state/records/kept by hand").mkdir(parents=True)
    *folders, own = site.run(1000, outages_s=range(100, 1000, 150), padding=1000)
    assert [int(folder.name[:9]) for folder in folders] == [550, 700, 850]
    assert sum(path.stat().st_size for folder in folders for path in folder.iterdir()) <= 250_000
    assert own.name == "kept by hand"


def test_a_record_too_large_for_the_quota_is_reported_and_costs_no_other(make_site):
    site = make_site(records_mb=0.1)
    before = site.run(200, outages_s=[100])
    assert site.run(200, outages_s=[300], padding=10_000) == before
    assert "larger than records_mb" in site.writer.problems["an event record"]


def test_a_record_that_cannot_be_written_is_reported_and_the_next_one_is_whole(make_site):
    site = make_site()
    with file_size_limit(0):
        assert site.run(200, outages_s=[100]) == []
    assert site.writer.problems
    (folder,) = site.run(200, outages_s=[310])
    assert seconds_in(folder) == list(range(270, 341))
    assert not site.writer.problems


def test_a_large_site_holds_two_stretches_of_bounded_size(make_site):
    site = make_site()
    tracemalloc.start()
    site.run(200, padding=500_000)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 3 * STRETCH_BYTES


def test_a_disk_that_is_slow_to_flush_costs_no_memory(make_site, monkeypatch):
    site, flushing, flushed = make_site(), threading.Event(), threading.Event()
    monkeypatch.setattr("os.fsync", lambda _: (flushing.set(), flushed.wait()))
    tracemalloc.start()
    site.run(100, padding=50_000)
    calm_bytes = tracemalloc.get_traced_memory()[1]
    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(site.writer, "wait", flushing.wait)
        site.run(49, outages_s=[100], padding=50_000)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    flushed.set()
    assert peak_bytes < 1.1 * calm_bytes
    assert seconds_in(*site.run(1)) == list(range(60, 131))


def test_format_1_still_opens():
    record = read_record(FORMAT_1)
    assert (record.site, record.next_seq, record.settings) == (SITE, 41, Settings("1", 300))
    assert record.feeder.buses == ("1", "2", "3")
    assert record.frames == {record.sources[1].name: FORMAT_1 / "pmu-2.c37"}
    assert (record.sources[1].idcode, record.sources[1].buses) == (900, {"3": "three"})
    assert record.reads == [MeterRead(1780000200000000, "3", "A", 231.5)]
    assert (record.baseline, record.incidents) == (
        b"the baseline has a version of its own\n",
        b"so have these\n",
    )


@pytest.mark.parametrize(
    ("manifest", "said"),
    [
        (b'{"version": 2}', "a newer linewatch"),
        (b'{"version": 1, "si', "it is damaged"),
        (None, "has no record.json"),
    ],
)
def test_a_newer_damaged_or_unfinished_record_is_refused(tmp_path, manifest, said):
    folder = shutil.copytree(FORMAT_1, tmp_path / "record")
    (folder / MANIFEST).unlink()
    if manifest:
        (folder / MANIFEST).write_bytes(manifest)
    with pytest.raises(InputError, match=said):
        read_record(folder)
