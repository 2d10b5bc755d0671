"""The layout of one event record: a folder with all that `analyze` needs to reach the same verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Census, MeterEvent, MeterRead
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.feeder_file import read_feeder
from edge_daemon.inputs.pmu.source import PmuSource
from protocols.errors import InputError
from protocols.text_files import open_bytes

VERSION = 1
MANIFEST = "record.json"  # written last: a folder without it was cut short
FEEDER = "feeder.csv"
BASELINE, INCIDENTS = "baseline.bin", "incidents.bin"  # as they were before the first frame
READS = "reads.jsonl"  # [time_us, bus, phase, volts], as they arrived
METER_EVENTS = "meter-events.jsonl"  # a `MeterBatch` for each time that some arrived
EVENTS = "events.jsonl"  # what the daemon said
MAX_PART_BYTES = 1_000_000_000
_T = TypeVar("_T")


class Manifest(msgspec.Struct, kw_only=True):
    version: int = VERSION
    site: str
    next_seq: int
    settings: Settings
    sources: tuple[PmuSource, ...]

    def to_json(self) -> bytes:
        # Each stream starts with its configuration, so a path on this box is of no use.
        sources = tuple(msgspec.structs.replace(source, config_file=None) for source in self.sources)
        return (
            msgspec.json.format(msgspec.json.encode(msgspec.structs.replace(self, sources=sources))) + b"\n"
        )


class MeterBatch(msgspec.Struct, omit_defaults=True):
    time_us: int  # of the newest sample when it came, or with no PMU its own
    census: Census | None = None
    events: list[MeterEvent] = []


class _Versioned(msgspec.Struct):
    version: int


@dataclass(frozen=True)
class Record:
    site: str
    next_seq: int
    settings: Settings
    feeder: Feeder | None
    sources: tuple[PmuSource, ...]
    frames: dict[str, Path]  # raw streams, by the name of each source that sent any
    reads: Sequence[MeterRead]  # in time order
    baseline: bytes
    incidents: bytes
    batches: Sequence[MeterBatch] = ()  # of meters' events, as they arrived


def frames_file(index: int) -> str:
    """Of the source at `index` in the manifest."""
    return f"pmu-{index + 1}.c37"


def read_record(folder: Path) -> Record:
    """InputError if it is damaged, or if a newer linewatch wrote it."""
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder}: it has no {MANIFEST}; name one of the folders in state_dir/records")
    text = _read(folder / MANIFEST)
    try:
        version = msgspec.json.decode(text, type=_Versioned).version
        if version > VERSION:
            raise InputError(
                f"{folder}: a newer linewatch wrote this record (format {version}; this one knows "
                f"{VERSION}); upgrade"
            )
        manifest = msgspec.json.decode(text, type=Manifest, dec_hook=_to_path)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{folder / MANIFEST}: it is damaged ({error}); copy the record again") from error
    streams = {source.name: folder / frames_file(index) for index, source in enumerate(manifest.sources)}
    return Record(
        manifest.site,
        manifest.next_seq,
        manifest.settings,
        read_feeder(folder / FEEDER) if (folder / FEEDER).exists() else None,
        manifest.sources,
        {name: path for name, path in streams.items() if path.exists() and path.stat().st_size},
        sorted(_lines(folder / READS, MeterRead)),
        _read(folder / BASELINE),
        _read(folder / INCIDENTS),
        _lines(folder / METER_EVENTS, MeterBatch),
    )


def _lines(path: Path, kind: type[_T]) -> list[_T]:
    whole_lines = _read(path).rpartition(b"\n")[0] if path.exists() else b""  # power may have cut the last
    try:
        return msgspec.json.Decoder(kind).decode_lines(whole_lines)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(f"{path}: it is damaged ({error}); copy the record again") from error


def _read(path: Path) -> bytes:
    with open_bytes(path, MAX_PART_BYTES) as file:
        return file.read()


def _to_path(_: type, value: Any) -> Path:
    return Path(value)
