"""A recording's content as `decode` prints it."""

import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from edge_daemon.detect.samples import Complexes, Floats
from edge_daemon.events import stamp
from edge_daemon.text import printable, safe_json
from protocols.c37118 import data
from protocols.c37118.config import Config, Format
from protocols.c37118.frames import Command, Header, Request
from protocols.c37118.stream import Block
from protocols.file_options import FileOptions
from protocols.recordings.frame_file import FrameFile
from protocols.recordings.kinds import kind_of_recording

DECIMALS = 6  # finer than any PMU measures
_VALUES_AT_A_TIME = 20_000  # made into Python objects, which take a hundred times their size on the wire
_STAT_BITS = {
    data.STAT_UNTRUSTED: "not to be trusted",
    data.STAT_SYNC_LOST: "sync lost",
    data.STAT_SORTED_BY_ARRIVAL: "sorted by arrival",
    data.STAT_TRIGGER: "trigger",
    data.STAT_CONFIG_CHANGE: "configuration change",
}


class _Phasor(msgspec.Struct):
    """Here and below, NaN is an absent value, and JSON spells it null."""

    name: str
    magnitude: float
    degrees: float


class _Station(msgspec.Struct, omit_defaults=True):
    name: str
    stat: int
    frequency: float
    phasors: list[_Phasor]
    rocof: float | None = None
    analogs: list[float] = []
    digitals: list[int] = []


class _Frame(msgspec.Struct, omit_defaults=True):
    idcode: int | None
    time: str
    stations: list[_Station]
    time_flags: int | None = None
    flow: str = ""


class Listing:
    def __init__(self, path: Path, options: FileOptions) -> None:
        self._path, self._options = path, options
        self._file = None if kind_of_recording(path) == "csv" else FrameFile(path)
        self._size = path.stat().st_size
        self.progress = 0.0

    def notes(self) -> list[str]:
        return self._file.notes() if self._file else []

    def json(self) -> Iterator[bytes]:
        encoder = msgspec.json.Encoder()
        for entry in self._entries():
            if not isinstance(entry, str):
                yield safe_json(encoder.encode_lines(entry)[:-1])

    def text(self) -> Iterator[str]:
        for entry in self._entries():
            yield entry if isinstance(entry, str) else "\n".join(map(_frame_text, entry))

    def _entries(self) -> Iterator[str | list[_Frame]]:
        """Data frames, some at a time, and every other frame in words."""
        if self._file is None:
            yield from self._csv_rows()
            return
        for sender, item in self._file.items(hold_on_change=False):
            self.progress = self._file.bytes_read / self._size
            if isinstance(item, Block):
                step = item.layout.size * max(1, 4 * _VALUES_AT_A_TIME // item.layout.size)
                for at in range(0, len(item.data), step):
                    yield _frames(item._replace(data=item.data[at : at + step]), sender.flow)
            else:
                first, *rest = _other_text(item)
                yield "\n".join(map(printable, [f"{first}  {sender.flow}".rstrip(), *rest]))

    def _csv_rows(self) -> Iterator[list[_Frame]]:
        from protocols.recordings.pmu_csv import PmuCsv

        file = PmuCsv(self._path, self._options)
        for block in file:
            self.progress = file.table.chars_read / self._size
            for time_us, volts, unlocked in zip(block.time_us, block.volts, block.unlocked, strict=True):
                stations: dict[str, _Station] = {}
                for (device, phase), adrift, *polar in zip(
                    block.channels, unlocked, *_polar(volts), strict=True
                ):
                    stat = data.STAT_SYNC_LOST if adrift else 0
                    station = stations.setdefault(
                        device, _Station(device or self._path.stem, stat, math.nan, [])
                    )
                    station.phasors.append(_Phasor(f"V{phase}", *polar))
                yield [_Frame(None, stamp(int(time_us)), list(stations.values()))]


def _rounded(values: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.round(values, DECIMALS) + 0.0  # adding turns -0.0 into 0.0


def _polar(phasors: Complexes) -> tuple[list[Any], list[Any]]:
    return _rounded(np.abs(phasors)).tolist(), _rounded(np.degrees(np.angle(phasors))).tolist()


def _frames(block: Block, flow: str) -> list[_Frame]:
    values = block.layout.decode(block.data)
    stats, digitals, flags = (
        np.asarray(a).tolist() for a in (values.stat, values.digitals, values.time_flags)
    )
    frequencies, rocofs, analogs = (
        _rounded(np.asarray(a)).tolist() for a in (values.frequency_hz, values.rocof_hz_s, values.analogs)
    )
    magnitudes, degrees = _polar(values.phasors)
    frames = []
    for row, time_us in enumerate(values.time_us.tolist()):
        polar = zip(magnitudes[row], degrees[row], strict=True)
        row_analogs, row_digitals = iter(analogs[row]), iter(digitals[row])
        stations = [
            _Station(
                station.name,
                stats[row][n],
                frequencies[row][n],
                [_Phasor(phasor.name, *next(polar)) for phasor in station.phasors],
                rocofs[row][n],
                list(islice(row_analogs, len(station.analogs))),
                list(islice(row_digitals, len(station.digitals))),
            )
            for n, station in enumerate(block.layout.config.stations)
        ]
        frames.append(_Frame(block.idcode, stamp(time_us), stations, flags[row], flow))
    return frames


def _frame_text(frame: _Frame) -> str:
    source = "" if frame.idcode is None else f"IDCODE {frame.idcode}"
    flags = f"time flags {frame.time_flags:#04x}" if frame.time_flags else ""
    lines = ["  ".join(filter(None, (frame.time, source, flags, frame.flow)))]
    for station in frame.stations:
        parts = [station.name, f"{station.frequency:.3f} Hz" if math.isfinite(station.frequency) else ""]
        if stat := station.stat:
            parts += [f"STAT {stat:#06x}", *(f"({what})" for bits, what in _STAT_BITS.items() if stat & bits)]
            parts += [f"({words})" for words in [data.time_quality_in_words(stat)] if words]
        parts += [
            f"{p.name} absent"
            if math.isnan(p.magnitude)
            else f"{p.name} {p.magnitude:.3f} at {p.degrees:.3f} deg"
            for p in station.phasors
        ]
        parts += ["analogs " + " ".join(f"{a:g}" for a in station.analogs)] * bool(station.analogs)
        parts += ["digitals " + " ".join(f"{d:04x}" for d in station.digitals)] * bool(station.digitals)
        text = "  " + "  ".join(filter(None, parts))
        lines.append(text if text.isprintable() else printable(text))
    return "\n".join(lines)


def _other_text(item: Config | Command | Header) -> list[str]:
    if isinstance(item, Command):
        name = next((f" ({request.name})" for request in Request if request == item.code), "")
        return [f"Command {item.code}{name}  IDCODE {item.idcode}"]
    if isinstance(item, Header):
        return [f"Header  IDCODE {item.idcode}", *(f"  {line}" for line in item.text.splitlines())]
    rate = (
        f"{item.data_rate} frames a second" if item.data_rate >= 0 else f"a frame every {-item.data_rate} s"
    )
    lines = [f"{item.kind.name}  IDCODE {item.idcode}  {rate}  time base {item.time_base}"]
    for station in item.stations:
        number = "float" if Format.FLOAT_PHASORS in station.format else "integer"
        form = "polar" if Format.POLAR in station.format else "rectangular"
        lines.append(f"  {station.name}  IDCODE {station.idcode}  {station.nominal_hz} Hz  {number} {form}")
        channels = {
            "phasors": [f"{p.name} ({'A' if p.is_current else 'V'})" for p in station.phasors],
            "analogs": [analog.name for analog in station.analogs],
            "digitals": [name for word in station.digitals for name in word.names if name],
        }
        lines += [f"    {kind}: {', '.join(names)}" for kind, names in channels.items() if names]
    return lines
