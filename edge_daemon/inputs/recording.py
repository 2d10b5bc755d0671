"""One recorded file as each of its devices' `Samples`, under the devices' own stamps."""

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edge_daemon.detect.samples import US_PER_S, Channel, Ints, Layout, Samples
from edge_daemon.inputs.pmu.mapping import MAX_RATE, Mapper, station_names
from edge_daemon.inputs.pmu.overrides import Overrides
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.text import listed
from protocols.c37118.stream import Block
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.phase_pairs import ToNeutral
from protocols.recordings.frame_file import FrameFile, KnownConfigs, Sender
from protocols.recordings.kinds import kind_of_recording

Batch = list[tuple[str, Samples]]  # about the same stretch of time, from each stream, by its name's suffix

INTERLEAVED_FRAMES = 256  # decoded together where a file has several streams: well within the aligner's queue
SOLE_FRAMES, BATCH_BYTES = 4096, 1 << 20  # and where it has one; more is no faster
MAX_CONNECTION_LAG_S = 60  # behind another of the same device; any more is a clock that stepped back
MAX_STREAMS = 6000  # one for each voltage of the largest site
MAX_NOTES = 100
_RATE_TOLERANCE = 0.02  # a hundred stamps rounded to milliseconds give the rate to 0.2%


@dataclass
class _Device:
    """One stream's frames, whichever connections carry them."""

    suffix: str
    mapper: Mapper
    sender: Sender
    last_frame: bytes = b""
    pending: list[bytes] = field(default_factory=list)
    pending_frames: int = 0

    def fresh(self, sender: Sender, block: Block) -> bytes:
        """The frames of `block` that another connection has not just brought."""
        if sender == self.sender or not self.last_frame:
            return block.data
        old, words = self.mapper.data, block.layout.words(block.data)
        behind_us = old.time_us(old.words(self.last_frame)) - block.layout.time_us(words)
        return words[(behind_us < 0) | (behind_us > MAX_CONNECTION_LAG_S * US_PER_S)].tobytes()


class _Batcher:
    """Collects blocks of frames by device, since decoding many at once is a hundred times cheaper."""

    def __init__(self, name: str, make_mapper: Callable[[Sender, Block, str], Mapper]) -> None:
        self._name, self._make_mapper = name, make_mapper
        self._devices: dict[tuple[object, ...], _Device] = {}
        self._suffixes: set[str] = set()
        self._by_connection: dict[tuple[Sender, int], _Device] = {}
        self._pending_bytes = 0

    def add(self, sender: Sender, block: Block) -> Iterator[Batch]:
        device = self._by_connection.get((sender, block.idcode)) or self._meet(sender, block)
        if not (frames := device.fresh(sender, block)):
            return
        layout = block.layout
        if device.mapper.data is not layout and device.mapper.data.config != layout.config:
            yield from self.flush()
            device.mapper = self._make_mapper(sender, block, device.suffix)
        device.sender, device.last_frame = sender, frames[-layout.size :]
        device.pending.append(frames)
        device.pending_frames += len(frames) // layout.size
        self._pending_bytes += len(frames)
        enough = INTERLEAVED_FRAMES if len(self._devices) > 1 else SOLE_FRAMES
        if device.pending_frames >= enough or self._pending_bytes >= BATCH_BYTES:
            yield from self.flush()

    def flush(self) -> Iterator[Batch]:
        batch = []
        for device in self._devices.values():
            if device.pending:
                batch.append((device.suffix, device.mapper.samples(b"".join(device.pending))))
                device.pending, device.pending_frames = [], 0
        self._pending_bytes = 0
        if batch:
            yield batch

    def _meet(self, sender: Sender, block: Block) -> _Device:
        """A device is the same one when it connects again, or to a second client."""
        identity = sender.host, block.idcode, *station_names(block.layout.config)
        if identity not in self._devices:
            if len(self._devices) >= MAX_STREAMS:
                self._devices.clear()  # aligning so many, only to refuse the file, would take minutes
                raise InputError(f"{self._name}: it has over {MAX_STREAMS:,} streams; record one feeder's")
            suffix = f" ({sender.host} IDCODE {block.idcode})".replace("( ", "(")
            if suffix in self._suffixes:
                suffix += f" #{len(self._devices) + 1}"
            self._suffixes.add(suffix)
            self._devices[identity] = _Device(suffix, self._make_mapper(sender, block, suffix), sender)
        if len(self._by_connection) >= 2 * MAX_STREAMS:
            self._by_connection.clear()
        return self._by_connection.setdefault((sender, block.idcode), self._devices[identity])


def _lone_pairs(channels: Sequence[tuple[str, str]]) -> list[str]:
    counts = Counter(device for device, phase in channels if len(phase) > 1)
    lone = listed(repr(device) for device, count in counts.items() if count == 1)
    return [f"one voltage between phases stands for all three, and can't tell which is open: {lone}"] * bool(
        lone
    )


class Recording:
    """`bus` names the bus of a file with one device. `first_mapping` is as `Mapper`'s."""

    def __init__(
        self,
        path: Path,
        bus: str | None = None,
        options: FileOptions | None = None,
        sources: Sequence[PmuSource] = (),
        *,
        first_mapping: bool = False,
    ) -> None:
        self._first_mapping = first_mapping
        self.path = path
        self.name = str(path)
        self.kind = kind_of_recording(path)
        self.size = path.stat().st_size
        self.bytes_read = 0
        self.has_config = False
        self.buses: dict[str, None] = {}  # those met so far
        self._bus, self._options, self._sources = bus, options, sources
        self._notes: dict[str, None] = {}

    def notes(self) -> list[str]:
        return [f"{self.name}: {note}" for note in self._notes]

    def batches(self, known: KnownConfigs) -> Generator[Batch, None, None]:
        """Gives everything before a cut or a bad row, and then raises InputError."""
        with closing(self._csv_batches() if self.kind == "csv" else self._frame_batches(known)) as batches:
            for batch in batches:
                self.buses |= {it.bus: None for _, samples in batch for it in samples.layout.channels}
                yield batch
        self.bytes_read = self.size

    def _note(self, *notes: str) -> None:
        self._notes.update(dict.fromkeys(notes[: max(0, MAX_NOTES - len(self._notes))]))

    def _frame_batches(self, known: KnownConfigs) -> Generator[Batch, None, None]:
        for source in self._sources:
            if saved := source.saved_config():
                known.setdefault(("", source.idcode), saved)
        file, known_before = FrameFile(self.path, known), dict(known)
        batcher, failure = _Batcher(self.name, self._mapper), None
        try:
            for sender, item in file.items():
                if isinstance(item, Block):
                    self.bytes_read = file.bytes_read
                    yield from batcher.add(sender, item)
        except InputError as error:
            failure = error
        self.has_config = known != known_before
        self._note(*file.notes())
        yield from batcher.flush()
        if failure:
            raise failure

    def _mapper(self, sender: Sender, block: Block, suffix: str) -> Mapper:
        idcodes = block.idcode, block.layout.config.idcode
        fitting = [source for source in self._sources if source.idcode in idcodes]
        for address in (f"//{sender.host}", f"//{sender.host}:{sender.port}"):
            fitting = [it for it in fitting if sender.host and f"{address}:" in f"{it.url}:"] or fitting
        fitting = [source for source in fitting if self._bus and source.bus == self._bus] or fitting
        if not self._bus and any(source.overrides != fitting[0].overrides for source in fitting):
            raise InputError(
                f"{self.name}{suffix}: {len(fitting)} [[pmu]] tables have this IDCODE; say which as BUS=FILE"
            )
        overrides = fitting[0].overrides if fitting else Overrides()
        overrides = replace(overrides, bus=self._bus or overrides.bus)
        mapper = Mapper(self.name + suffix, block.layout, overrides, first_mapping=self._first_mapping)
        self._note(*mapper.notes)
        return mapper

    def _csv_batches(self) -> Generator[Batch, None, None]:
        from edge_daemon.inputs.recording_currents import map_currents
        from protocols.recordings.pmu_csv import PmuCsv

        file = PmuCsv(self.path, self._options, self._note)
        layout, named = None, None
        for block in file:
            if layout is None or (block.channels, block.currents) != named:
                named, notes = (block.channels, block.currents), list(file.notes)
                to_neutral = ToNeutral(block.channels)
                channels = self._channels(to_neutral.channels)
                buses = self._buses_of_currents(block.channels, [it.device for it in block.currents])
                currents = map_currents(block.currents, buses, channels, self._sources, notes)
                period_s = layout.period_s if layout else self._period_s(block.time_us)
                layout = Layout(channels, period_s, tuple(it.channel for it in currents.values()))
                self._note(*notes, *_lone_pairs(block.channels))
            amps = None
            if currents and block.amps is not None:
                amps = block.amps.take(list(currents), axis=1) * [it.sign for it in currents.values()]
            volts, unlocked = to_neutral(block.volts), block.unlocked.take(to_neutral.origins, axis=1)
            renamed = self._renamed()
            if not all(used := [renamed.get(device) != "" for device, _ in to_neutral.channels]):
                volts, unlocked = volts[:, used], unlocked[:, used]
            self.bytes_read = min(self.size, file.table.chars_read)
            yield [("", Samples(layout, block.time_us, volts, unlocked, amps))]

    def _renamed(self) -> dict[str, str]:
        return {station: bus for source in self._sources for station, bus in source.buses.items()}

    def _channels(self, named: Sequence[tuple[str, str]]) -> tuple[Channel, ...]:
        renamed = self._renamed()
        buses = {device: renamed.get(device, device or self.path.stem) for device, _ in named}
        if self._bus and sum(map(bool, buses.values())) > 1:
            raise InputError(
                f"{self.name}: it has {len(buses)} devices ({', '.join(list(buses)[:12])}), so it is not one "
                f"bus {self._bus!r}; give the file without BUS="
            )
        channels = tuple(
            Channel(self._bus or buses[device], phase) for device, phase in named if buses[device]
        )
        if not channels or len(set(channels)) < len(channels):
            raise InputError(f"{self.name}: `buses` leaves it no device, or two on one bus; correct that")
        return channels

    def _buses_of_currents(self, channels: Sequence[tuple[str, str]], devices: list[str]) -> dict[str, str]:
        """The file's own bus is that of its device with voltages, and of no other."""
        renamed, measured = self._renamed(), {device for device, _ in channels}
        buses = {device: renamed.get(device, device or self.path.stem) for device in devices}
        return buses | {device: self._bus for device in measured if self._bus and buses.get(device)}

    def _period_s(self, time_us: Ints) -> float:
        """A CSV states no rate: take the usual step between rows, and a whole rate if it is near one."""
        steps = np.diff(time_us)
        if (steps < 0).sum() > len(steps) / 2:
            raise InputError(f"{self.name}: the newest row comes first; sort the file by time, oldest first")
        if (steps > 0).sum() <= 0.75 * len(steps):
            raise InputError(
                f"{self.name}: its times tell no rate, as there is one row or many share a time; export "
                "more rows, with the fractions of a second, and a column `bus` if there are several devices"
            )
        usual = np.quantile(steps[steps > 0], 0.5, method="lower")
        period_s = float(steps[abs(steps - usual) <= usual / 2].mean()) / US_PER_S
        if period_s < (1 - _RATE_TOLERANCE) / MAX_RATE:
            raise InputError(
                f"{self.name}: it has {1 / period_s:,.0f} rows a second; the limit is {MAX_RATE}"
            )
        if period_s >= 1:
            return float(round(period_s))
        rate = 1 / period_s
        return 1 / round(rate) if abs(rate - round(rate)) <= _RATE_TOLERANCE * rate else round(period_s, 3)
