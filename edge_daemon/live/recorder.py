"""Keeps the newest raw frames in memory, and writes those around each outage event under a quota."""

import logging
import math
import re
import shutil
import zlib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec

from edge_daemon.config import Config
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Census, MeterEvent, MeterNews, MeterRead, Samples
from edge_daemon.events import Event
from edge_daemon.inputs.feeder_file import feeder_text
from edge_daemon.live.tape import Tape
from edge_daemon.live.writer import Writer
from edge_daemon.pipeline import Pipeline
from edge_daemon.state import record
from edge_daemon.state.folder import StateFolder, flush_to_disk, write_atomically

FOLDER = "records"
# A record starts one to two stretches before its event, and ends one after the last. The sequential test
# takes up to 20 s to confirm an outage, and at slow rates some tens of samples.
STRETCH_S, STRETCH_ROWS = 30.0, 30
STRETCH_BYTES = 3_000_000  # ends a stretch sooner at a large site, as two are held in memory
MAX_STRETCHES = 10  # in one record; later events start another
FLUSH_S = 2.0
SPARE_BYTES = 16_000_000  # of the disk are left to the outbox and the baseline
_NAME = re.compile(r"\d{9}-\d{8}T\d{6}Z")
_WHAT = "an event record"

log = logging.getLogger(__name__)
Parts = Mapping[str, Tape]  # what to add to each file


@dataclass
class _Stretch:
    """The pipeline's state at one moment, and all that came in after it."""

    next_seq: int
    start: dict[str, Tape]  # the state, and each stream's configuration, by file
    parts: defaultdict[str, Tape]
    span_s: float = 0.0
    size: int = 0

    def since(self, marks: dict[str, int]) -> Parts:
        """What came after `marks`, which it moves on. It shares the stretch's pieces, and copies none."""
        news = {}
        for file, tape in self.parts.items():
            news[file], marks[file] = tape.since(marks.get(file, 0))
        return {file: tape for file, tape in news.items() if tape}


@dataclass
class _Recording:
    files: "_Files"
    marks: dict[str, int]  # how far the newest stretch has been handed to the writer
    flush_s: float
    left_s: float = 0.0  # of data, until it ends
    span_s: float = 0.0


class Recorder:
    def __init__(self, config: Config, feeder: Feeder | None, folder: StateFolder, writer: Writer) -> None:
        self._config, self._folder, self._writer = config, folder, writer
        # Spelt out now: at an alarm, that would keep the interpreter from the detector and the publisher.
        self._feeder = zlib.compress(feeder_text(feeder).encode(), 1) if feeder and config.records_mb else b""
        self._file_of = {source.name: record.frames_file(index) for index, source in enumerate(config.pmu)}
        self._stretches: list[_Stretch] = []  # the last two; none until learning ends
        self._recording: _Recording | None = None
        self._stretch_s = STRETCH_S if config.pmu else 0.0
        self._census, self._now_us = b"", 0

    def add_frames(self, source: str, frames: bytes) -> None:
        self._add(self._file_of[source], frames)

    def add_reads(self, reads: Sequence[MeterNews]) -> None:
        volts = (read for read in reads if isinstance(read, MeterRead) and math.isfinite(read.volts))
        self._add(record.READS, msgspec.json.Encoder().encode_lines(volts))
        census = next((read for read in reads if isinstance(read, Census)), None)
        events = [read for read in reads if isinstance(read, MeterEvent)]
        if census:  # it comes once, and every later record needs it
            self._census = msgspec.json.encode(record.MeterBatch(0, census)) + b"\n"
        if census or events:
            time_us = self._now_us or max((event.time_us for event in events), default=0)
            self._add(
                record.METER_EVENTS, msgspec.json.encode(record.MeterBatch(time_us, census, events)) + b"\n"
            )

    def add_samples(self, samples: Samples) -> None:
        """Only to tell the time, which is the data's own."""
        self._now_us = int(samples.time_us[-1]) if len(samples) else self._now_us
        span_s = len(samples) * samples.layout.period_s
        self._stretch_s = max(STRETCH_S, STRETCH_ROWS * samples.layout.period_s)
        if self._stretches:
            self._stretches[-1].span_s += span_s
        if self._recording:
            self._recording.span_s += span_s
            self._recording.left_s -= span_s

    def add_events(self, events: Sequence[Event], now_s: float) -> None:
        """The events that the data caused. An outage's starts a record, or prolongs it."""
        self._add(record.EVENTS, b"".join(event.to_json() + b"\n" for event in events))
        if outage := next((event for event in events if event.type == "outage"), None):
            if self._stretches and not self._recording:
                self._begin(outage, now_s)
            if self._recording:
                self._recording.left_s = self._stretch_s

    def tend(
        self, pipeline: Pipeline, config_frames: Callable[[], Mapping[str, bytes]], now_s: float
    ) -> None:
        """Call it when the pipeline has been given all that was added."""
        armed = self._config.records_mb and pipeline.baseline_revision
        renew = armed and (not self._stretches or self._is_over(self._stretches[-1]))
        if recording := self._recording:
            ended = recording.left_s <= 0 or recording.span_s > MAX_STRETCHES * self._stretch_s
            if ended or renew or now_s >= recording.flush_s:
                recording.flush_s = now_s + FLUSH_S
                self._flush(recording, last=ended or recording.files.ended)
        if not renew:
            return
        if recording:
            recording.marks.clear()
        del self._stretches[:-1]
        start = {self._file_of[source]: Tape([frames]) for source, frames in config_frames().items()}
        start[record.BASELINE] = Tape(pipeline.baseline_pieces())
        start[record.INCIDENTS] = Tape([pipeline.save_incidents()])
        if self._census:
            start[record.METER_EVENTS] = Tape([self._census])
        self._stretches.append(_Stretch(pipeline.book.next_seq, start, defaultdict(Tape)))

    def restart(self) -> None:
        """For when the pipeline changed by other means than data: what is held no longer explains it."""
        self.close()
        self._stretches.clear()

    def close(self) -> None:
        if self._recording:
            self._flush(self._recording, last=True)

    def _is_over(self, stretch: _Stretch) -> bool:
        most_bytes = max(STRETCH_BYTES, len(stretch.start[record.BASELINE]))
        return stretch.span_s >= self._stretch_s > 0 or stretch.size >= most_bytes

    def _add(self, file: str, content: bytes) -> None:
        if self._stretches and content:
            self._stretches[-1].parts[file].add(content)
            self._stretches[-1].size += len(content)

    def _begin(self, event: Event, now_s: float) -> None:
        config, first, newest = self._config, self._stretches[0], self._stretches[-1]
        manifest = record.Manifest(
            site=config.site, next_seq=first.next_seq, settings=config.settings, sources=tuple(config.pmu)
        )
        marks: dict[str, int] = {}
        pieces = [first.start, *(stretch.parts for stretch in self._stretches[:-1]), newest.since(marks)]
        name = f"{event.seq:09d}-{re.sub('[-:]', '', event.time[:19])}Z"
        files = _Files(self._folder, name, int(config.records_mb * 1e6))
        if self._writer.submit(_WHAT, _size(pieces), partial(files.begin, manifest, self._feeder, pieces)):
            self._recording = _Recording(files, marks, now_s + FLUSH_S)

    def _flush(self, recording: _Recording, *, last: bool) -> None:
        pieces = [self._stretches[-1].since(recording.marks)]
        job = partial(recording.files.extend, pieces, last=last)
        if (last or pieces[0]) and (not self._writer.submit(_WHAT, _size(pieces), job) or last):
            self._recording = None


class _Files:
    """One record on disk. Only the writer's thread calls it."""

    def __init__(self, folder: StateFolder, name: str, quota_bytes: int) -> None:
        self.ended = False
        self._folder, self._quota_bytes = folder, quota_bytes
        self._path = folder.path / FOLDER / name
        self._older: list[tuple[Path, int]] = []  # the other records and their sizes, oldest first
        self._size = 0
        self._failure: OSError | None = None

    def begin(self, manifest: record.Manifest, packed_feeder: bytes, pieces: list[Parts]) -> None:
        try:
            self._folder.require_claim()
            self._path.parent.mkdir(exist_ok=True)
            shutil.rmtree(self._path, ignore_errors=True)  # the same event, from a run that couldn't store it
            others = [path for path in self._path.parent.iterdir() if _NAME.fullmatch(path.name)]
            self._older = [(path, _size_on_disk(path)) for path in sorted(others)]
            self._make_room(_size(pieces))
            self._path.mkdir()
            self._append(pieces)
            if packed_feeder:
                (self._path / record.FEEDER).write_bytes(zlib.decompress(packed_feeder))
            self._flush()
            write_atomically(self._path / record.MANIFEST, manifest.to_json())
            self._size = _size_on_disk(self._path)
            log.info("recording the frames around the event in %s", self._path)
        except OSError as error:
            self.ended, self._failure = True, error
            shutil.rmtree(self._path, ignore_errors=True)
            raise

    def extend(self, pieces: list[Parts], *, last: bool) -> None:
        if self._failure:
            raise self._failure
        try:
            self._make_room(_size(pieces))
            self._append(pieces)
            if last:
                self._flush()
        except OSError as error:
            self.ended, self._failure = True, error
            raise

    def _make_room(self, size: int) -> None:
        """Deletes the oldest records, but none for the sake of one that would not fit anyway."""
        older_bytes = sum(bytes_ for _, bytes_ in self._older)
        over_quota = older_bytes + self._size + size - self._quota_bytes
        over_disk = size + SPARE_BYTES - shutil.disk_usage(self._path.parent).free
        excess = max(over_quota, over_disk)
        if excess > older_bytes:
            raise OSError("it is larger than records_mb" if over_quota > older_bytes else "the disk is full")
        while excess > 0:
            path, freed = self._older.pop(0)
            shutil.rmtree(path, ignore_errors=True)
            excess -= freed

    def _append(self, pieces: list[Parts]) -> None:
        """Empties `pieces`, so that they aren't held while the disk is flushed."""
        while pieces:
            for name, content in pieces.pop(0).items():
                with (self._path / name).open("ab") as file:
                    self._size += sum(map(file.write, content))

    def _flush(self) -> None:
        for path in self._path.iterdir():
            flush_to_disk(path)
        flush_to_disk(self._path.parent)


def _size(pieces: list[Parts]) -> int:
    return sum(len(content) for piece in pieces for content in piece.values())


def _size_on_disk(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.glob("*"))
