"""What the daemon has stored, damaged: the outbox, an event record, the alarms and the baseline."""

import contextlib
import gzip
import shutil
import sqlite3
import zlib
from collections.abc import Callable
from pathlib import Path

from edge_daemon.detect.settings import Settings
from edge_daemon.outputs.broker.outbox_file import read_contents
from edge_daemon.pipeline import Pipeline
from edge_daemon.state import record
from fuzz.harness import Target, one_of, saved
from protocols.errors import InputError

_SAMPLES = Path(__file__).parents[1] / "tests/edge_daemon"
_RECORD = _SAMPLES / "live/data/record-1"


def outbox_file(data: bytes, scratch: Path) -> None:
    (scratch / "input-journal").unlink(missing_ok=True)
    contents = read_contents(saved(data, scratch))
    assert all(isinstance(key, str) for key in contents.kept)
    assert all(isinstance(seq, int) for seq in contents.events)
    assert list(contents.events) == sorted(contents.events)


def outbox_files() -> list[bytes]:
    """The committed sample, without its reserve of empty pages."""
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.deserialize(
            gzip.decompress((_SAMPLES / "outputs/broker/data/outbox-1.sqlite.gz").read_bytes())
        )
        database.execute("VACUUM")
        return [database.serialize()]


def record_part(name: str) -> Target:
    def run(data: bytes, scratch: Path) -> None:
        folder = scratch / f"record-with-{name}"
        if not folder.exists():
            shutil.copytree(_RECORD, folder)
        saved(data, folder, name)
        found = record.read_record(folder)
        Pipeline(found.site, found.settings, found.feeder, next_seq=found.next_seq).view()

    return Target(run, lambda: [(_RECORD / name).read_bytes()])


def framed(sample: str, load: Callable[[bytes, Path], None]) -> Target:
    """A CRC of zero is made good, to let the damage reach the decoder."""

    def run(data: bytes, scratch: Path) -> None:
        if data[6:10] == bytes(4):
            data = data[:6] + zlib.crc32(data[10:]).to_bytes(4) + data[10:]
        load(data, scratch)

    def seeds() -> list[bytes]:
        data = (_SAMPLES / "stored" / sample).read_bytes()
        return [data[:6] + bytes(4) + data[10:]]

    return Target(run, seeds)


def _pipeline() -> Pipeline:
    return Pipeline("elm-street", Settings())


def alarms(data: bytes, _: Path) -> None:
    _pipeline().load_incidents(data)


def baseline(data: bytes, _: Path) -> None:
    """The daemon sets aside one that raises anything. One that loads must be fit to show and to save."""
    pipeline = _pipeline()
    try:
        pipeline.load_baseline(data)
    except Exception as error:
        raise InputError("it is set aside") from error
    pipeline.view()
    pipeline.baseline_pieces()


TARGETS = {
    "stored": one_of(
        Target(outbox_file, outbox_files),
        record_part(record.MANIFEST),
        record_part(record.READS),
        framed("alarms-1.bin", alarms),
        framed("baseline-1.bin", baseline),
    )
}
