"""AMI reads that come as CSV files in a folder. The folder is the head end's, and is never changed."""

import hashlib
import heapq
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from edge_daemon.detect.samples import MeterReport
from edge_daemon.inputs.metering.ami import AmiInput
from edge_daemon.inputs.metering.meter_file import Places, ReadSorter, file_reads
from edge_daemon.inputs.metering.meter_queue import ReadQueue
from edge_daemon.inputs.metering.meter_sources import AmiSource
from protocols.errors import InputError

log = logging.getLogger(__name__)

SCAN_S = 1.0
SCAN_SHARE = 0.005  # of a core, at most, for listing a crowded folder
SETTLE_S = 2.0  # a file is read once it has not changed for this long
LAST_ROW_S = 300.0  # a last row without a line end waits longer: 23 may be the start of 239.0
RETRY_S = 3600.0  # for a refused file; it may have been this box's clock that was wrong
MAX_FILES = 10_000  # the newest are looked at
MAX_KEPT_BYTES, MAX_KEPT_FILES = 100_000_000, 1000  # of refused files' copies and reasons
UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "~")
MARKERS = (".done", ".ok", ".md5", ".sha256", ".lock")


class _File(NamedTuple):
    modified_ns: int
    name: str
    size: int

    @property
    def key(self) -> str:
        return hashlib.blake2b(ascii(tuple(self)).encode(), digest_size=8).hexdigest()


class Ledger:
    """The files that have been read, kept across restarts: a line is added for each, to spare the card."""

    HEADER = "linewatch AMI files, version 1"

    def __init__(self, path: Path) -> None:
        self._path = path
        header, self.keys = "", set[str]()
        with suppress(OSError), path.open(errors="replace") as file:
            header, self.keys = file.readline(100).strip(), set(file.read(100 * MAX_FILES).split())
        self._sound = header == self.HEADER
        if not self._sound and header.startswith(self.HEADER[:-1]):
            raise InputError(f"{path}: a newer linewatch wrote this; upgrade, or remove the file")

    def add(self, keys: list[str], present: set[str]) -> None:
        """Keys that are no longer `present` are forgotten, once they are half of all."""
        self.keys.update(keys)
        try:
            if self._sound and len(self.keys) <= 2 * len(present):
                with self._path.open("a") as file:
                    file.write("".join(f"\n{key}" for key in keys))
            else:
                self.keys &= present
                fresh = self._path.with_suffix(".new")
                fresh.write_text("\n".join([self.HEADER, *self.keys]))
                fresh.replace(self._path)
            self._sound = True
        except OSError as error:
            self._sound = False
            log.warning("%s: %s; after a restart, some files will be read again", self._path, error.strerror)


class AmiFolder(AmiInput):
    def __init__(
        self,
        folder: Path,
        state_dir: Path,
        source: AmiSource,
        places: Places,
        queue: ReadQueue,
        now_us: Callable[[], int],
    ) -> None:
        super().__init__("ami:folder", source, places, queue, now_us)
        self._folder, self._refused_dir = folder, state_dir / "ami-refused"
        self._ledger = Ledger(state_dir / "ami-files.txt")
        self._seen_s: dict[_File, float] = {}  # since when each unread file has been as it is
        self._retry_s: dict[_File, float] = {}
        self._refused: set[_File] = set()
        self._earlier_refusals = 0

    def step(self) -> float:
        began_s, now_s = time.thread_time(), time.monotonic()
        files = {file: file.key for file in sorted(heapq.nlargest(MAX_FILES, self._list()))}
        unread = [file for file, key in files.items() if key not in self._ledger.keys]
        self._seen_s = {file: self._seen_s.get(file, now_s) for file in unread}
        self._retry_s = {file: self._retry_s[file] for file in unread if file in self._retry_s}
        self._refused.intersection_update(unread)
        pause_s = max(SCAN_S, (time.thread_time() - began_s) / SCAN_SHARE)
        ready = [file for file in unread if now_s >= self._retry_s.get(file, self._seen_s[file] + SETTLE_S)]
        if ready:
            self._earlier_refusals = self._refusals
            # Files that come together are sorted together: there may be one for each meter.
            with closing(ReadSorter()) as sorter:
                done = [files[file] for file in ready if self._take(file, sorter)]
                if self._deliver(sorter) and done:
                    self._ledger.add(done, set(files.values()))
        return pause_s

    def _list(self) -> Iterator[_File]:
        with os.scandir(self._folder) as entries:
            for entry in entries:
                if entry.name.startswith((".", "~$")) or entry.name.lower().endswith(UNFINISHED + MARKERS):
                    continue
                with suppress(OSError):  # it went while we looked
                    if entry.is_file() and (status := entry.stat()).st_size:
                        yield _File(status.st_mtime_ns, entry.name, status.st_size)

    def _take(self, file: _File, sorter: ReadSorter) -> bool:
        """True if the whole file is in `sorter`."""
        path = self._folder / file.name
        if self._queue.closed.is_set():
            return False
        whole = _ends_a_line(path) or time.monotonic() >= self._seen_s[file] + LAST_ROW_S

        def reads() -> Iterator[MeterReport]:
            rows = file_reads(
                path,
                self._source.options,
                self._places,
                self._source.columns,
                skip_last=not whole,
                left_out=self._left_out,
            )
            yield from map(self._check_time, rows)
            if _changed(path, file):
                raise InputError(f"{path}: it changed while it was read")

        try:
            # Of files that come together, a good one must not hide a bad one.
            if sorter.add(reads()) and self._refusals == self._earlier_refusals:
                self._refusal = None
        except (InputError, ValueError) as error:
            cause = str(error) if isinstance(error, InputError) else f"{path}: {error}"
            if whole and not _changed(path, file):
                self._set_aside(file, cause)
                if file not in self._refused:  # a later try that fails too is no news
                    self._refused.add(file)
                    self._refuse(f"a file was refused: {cause}")
                self._retry_s[file] = time.monotonic() + RETRY_S
                return False
            whole = False
        if not whole:
            self._retry_s[file] = self._seen_s[file] + LAST_ROW_S
        return whole

    def _set_aside(self, file: _File, cause: str) -> None:
        """Keeps a copy and the reason, since the head end may write over the file."""
        copy = self._refused_dir / f"{file.key}-{file.name[-50:]}"
        try:
            self._refused_dir.mkdir(exist_ok=True)
            sizes = [path.stat().st_size for path in self._refused_dir.iterdir()]
            if copy.exists():
                return
            if len(sizes) >= MAX_KEPT_FILES or sum(sizes) + file.size > MAX_KEPT_BYTES:
                log.warning("%s has no room for a copy of %r; empty it", self._refused_dir, file.name)
                return
            copy.with_name(f"{copy.name}.why.txt").write_text(f"{cause}\n", "utf-8", "backslashreplace")
            shutil.copyfile(self._folder / file.name, copy)
        except OSError as error:
            log.warning("No copy of %r could be kept in %s: %s", file.name, self._refused_dir, error.strerror)


def _changed(path: Path, file: _File) -> bool:
    try:
        status = path.stat()
    except OSError:
        return True
    return _File(status.st_mtime_ns, file.name, status.st_size) != file


def _ends_a_line(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
        return file.read().rstrip(b"\0\x1a").endswith((b"\n", b"\r"))
    return True  # reading it will say what is wrong
