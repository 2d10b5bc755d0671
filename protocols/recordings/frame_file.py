"""The C37.118 frames in a raw stream, a hex dump or a packet capture."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from protocols.c37118.config import Config
from protocols.c37118.frames import MAX_FRAME_BYTES, NEWER_EDITION, SYNC, Kind
from protocols.c37118.splitter import Run, Splitter
from protocols.c37118.stream import Block, Decoder, Item
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.recordings.kinds import kind_of_recording
from protocols.recordings.pcap import read_packets
from protocols.text_files import TextFile, open_bytes

READ_BYTES = 1 << 21  # thousands of frames, and still within a small processor's cache
MAX_LEADING_BYTES = 1 << 22  # of a raw file, searched for a first frame before it is called foreign
MAX_SENDERS = 2048  # flows followed at once; the one that has been idle longest makes room

_UNDESCRIBED = "data frames with no configuration that fits"
_EXPECTED = "a recording is a raw C37.118 stream, a pcap or pcapng capture of one, or a CSV export"

# Configuration frames by the sender's address and their IDCODE, for data that comes without its own.
KnownConfigs = dict[tuple[str, int], bytes]


class Sender(NamedTuple):
    """Empty outside a capture."""

    host: str = ""
    port: int = 0
    flow: str = ""  # tcp 192.168.0.60:4712>192.168.0.10:10470


class NoDataError(InputError):
    """The file is sound, and holds a configuration or commands only."""


class FrameFile:
    """Iterate over `runs` or `items`. Either gives everything before a cut, and then raises InputError.

    `known` lends configurations to data that has none, and receives those of this file. A device may send
    its configuration over TCP and its data over UDP, or the configuration may be in an earlier file.
    """

    def __init__(self, path: Path, known: KnownConfigs | None = None) -> None:
        self.path = path
        self.kind = kind_of_recording(path)
        self.bytes_read = 0
        self.data_frames = 0
        self._losses: Counter[str] = Counter()
        self._borrowed: set[int] = set()  # IDCODEs
        self._known = {} if known is None else known
        self._own: set[tuple[str, int]] = set()
        self._last_error = ""

    def notes(self) -> list[str]:
        """What was lost or assumed, once the iteration has ended."""
        losses = [f"{what}: {count:,}" for what, count in self._losses.items() if count]
        return losses + [
            f"IDCODE {n} was read by a configuration from another file" for n in sorted(self._borrowed)
        ]

    def runs(self) -> Iterator[tuple[Sender, Run]]:
        """Every sound frame, byte for byte, in the file's order."""
        return self._captured_runs() if self.kind == "capture" else self._raw_runs()

    def items(self, *, hold_on_change: bool = True) -> Iterator[tuple[Sender, Item]]:
        """Configurations, commands, headers and blocks of data frames; see `Decoder`."""
        decoders: dict[Sender, Decoder] = {}
        failure = None
        try:
            for sender, run in self.runs():
                decoder = decoders.pop(sender, None) or Decoder(hold_on_change=hold_on_change)
                decoders[sender] = decoder
                if run.kind == Kind.DATA and run.idcode not in decoder.config_frames:
                    yield from self._count(sender, self._borrow(sender, run.idcode, decoder))
                for item in decoder.take(run):
                    if isinstance(item, Config) and item.idcode in decoder.config_frames:
                        self._remember((sender.host, item.idcode), decoder.config_frames[item.idcode])
                    yield from self._count(sender, [item])
                if len(decoders) > MAX_SENDERS:
                    idlest = next(iter(decoders))
                    yield from self._retire(idlest, decoders.pop(idlest))
        except InputError as error:
            failure = error
        for sender, decoder in decoders.items():
            yield from self._retire(sender, decoder)
        if failure or not self.data_frames:
            raise failure or self._without_data(has_frames=bool(decoders))

    def _remember(self, key: tuple[str, int], frames: bytes) -> None:
        if key in self._known or len(self._known) < MAX_SENDERS:
            self._known[key] = frames
            self._own.add(key)

    def _borrow(self, sender: Sender, idcode: int, decoder: Decoder) -> list[Item]:
        for key in ((sender.host, idcode), ("", idcode)):
            if key in self._known:
                if key not in self._own:
                    self._borrowed.add(idcode)
                return [item for item in decoder.feed(self._known[key]) if isinstance(item, Block)]
        return []

    def _count(self, sender: Sender, items: list[Item]) -> Iterator[tuple[Sender, Item]]:
        for item in items:
            if isinstance(item, Block):
                self.data_frames += len(item.data) // item.layout.size
            yield sender, item

    def _retire(self, sender: Sender, decoder: Decoder) -> Iterator[tuple[Sender, Item]]:
        yield from self._count(sender, decoder.finish())
        self._losses[_UNDESCRIBED] += decoder.undescribed_frames
        self._losses["frames with a good CRC that make no sense"] += decoder.bad_frames
        self._losses["frames of the 2024 edition, which is not read"] += decoder.newer_frames
        self._last_error = decoder.last_error or self._last_error

    def _without_data(self, *, has_frames: bool) -> InputError:
        losses = "".join(f" ({note})" for note in self.notes())
        if not has_frames:
            return InputError(f"{self.path}: there is no C37.118 frame in it{losses}; {_EXPECTED}")
        if self._last_error:
            fix = "" if self._last_error == NEWER_EDITION else "; record it again"
            return InputError(f"{self.path}: no data frame can be read: {self._last_error}{fix}")
        if self._losses[_UNDESCRIBED]:
            return InputError(
                f"{self.path}: no data frame can be read{losses}; record from before the connection opens, "
                "or name first a file that holds the device's configuration frame"
            )
        return NoDataError(
            f"{self.path}: there is no data frame in it{losses}; record while the PMU is sending"
        )

    def _tally(self, splitter: Splitter) -> None:
        if splitter.frames:  # or else this is some other protocol's traffic
            self._losses["frames with a bad CRC"] += splitter.crc_errors
            self._losses["bytes in no sound frame"] += splitter.dropped_bytes

    def _raw_runs(self) -> Iterator[tuple[Sender, Run]]:
        splitter, sender = Splitter(), Sender()
        last_frame = tail = b""
        for chunk in self._hex_chunks() if self.kind == "hex" else self._raw_chunks():
            tail = (tail + chunk[-2 * MAX_FRAME_BYTES :])[-2 * MAX_FRAME_BYTES :]
            for run in splitter.feed(chunk):
                last_frame = run.data[-run.size :]
                yield sender, run
            if not splitter.frames and self.bytes_read >= MAX_LEADING_BYTES:
                raise InputError(f"{self.path}: there is no C37.118 frame at its start; {_EXPECTED}")
        for run in splitter.finish():
            last_frame = run.data[-run.size :]
            yield sender, run
        self._tally(splitter)
        rest = tail.rpartition(last_frame)[2] if last_frame else tail
        starts_a_frame = rest[:1] == bytes([SYNC]) and (len(rest) < 2 or rest[1] & 0x8F in (1, 2))
        if starts_a_frame and (len(rest) < 4 or len(rest) < int.from_bytes(rest[2:4])):
            raise InputError(
                f"{self.path}: the file is truncated: it ends {len(rest):,} bytes into frame "
                f"{splitter.frames + 1:,}; copy it again, or drop those bytes (truncate -s -{len(rest)})"
            )

    def _raw_chunks(self) -> Iterator[bytes]:
        with open_bytes(self.path) as file:
            while chunk := file.read(READ_BYTES):
                self.bytes_read += len(chunk)
                yield chunk

    def _hex_chunks(self) -> Iterator[bytes]:
        digits = ""
        with TextFile(self.path, FileOptions(), None).open() as file:
            try:
                while text := file.read(READ_BYTES):
                    self.bytes_read += len(text)
                    digits += "".join(text.split())
                    whole = len(digits) // 2 * 2
                    yield bytes.fromhex(digits[:whole])
                    digits = digits[whole:]
            except ValueError as error:
                raise InputError(
                    f"{self.path}: it starts as frames in hexadecimal, and then has other text; remove that"
                ) from error

    def _captured_runs(self) -> Iterator[tuple[Sender, Run]]:
        from protocols.recordings.flows import Flow, Flows, Payload, spell_host  # dpkt is slow to import

        flows, found = Flows(), 0
        splitters: dict[Flow, tuple[Sender, Splitter]] = {}

        def close(sender: Sender, splitter: Splitter) -> Iterator[tuple[Sender, Run]]:
            nonlocal found
            yield from ((sender, run) for run in splitter.finish())
            found += splitter.frames
            self._tally(splitter)

        def split(payloads: Iterator[Payload]) -> Iterator[tuple[Sender, Run]]:
            for flow, data, after_break in payloads:
                known = splitters.pop(flow, None) or (
                    Sender(spell_host(flow.sender), flow.sender_port, str(flow)),
                    Splitter(),
                )
                sender, splitter = splitters[flow] = known
                for run in (splitter.finish() if after_break else []) + splitter.feed(data):
                    yield sender, run
                if len(splitters) > MAX_SENDERS:
                    yield from close(*splitters.pop(next(iter(splitters))))

        failure = None
        with open_bytes(self.path) as file:
            try:
                for packet in read_packets(file, str(self.path)):
                    self.bytes_read = file.tell()
                    yield from split(flows.add(packet))
            except InputError as error:
                failure = error
        yield from split(flows.finish())
        for known in splitters.values():
            yield from close(*known)
        self._losses.update({f"packets that are {cause}": count for cause, count in flows.skipped.items()})
        if not found:  # or else they are the usual other traffic
            self._losses.update({f"packets of {what}": n for what, n in flows.foreign.most_common(3)})
        if failure:
            raise failure
