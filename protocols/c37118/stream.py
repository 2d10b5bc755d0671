"""Follows one connection or file: pairs its data frames with the configurations that describe them."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from protocols.c37118.config import Config
from protocols.c37118.config_frames import Fragments, decode_config
from protocols.c37118.data import STAT_CONFIG_CHANGE, DataLayout
from protocols.c37118.frames import (
    NEWER_EDITION,
    NEWER_KIND,
    Command,
    FrameError,
    Header,
    Kind,
    decode_command,
    decode_header,
)
from protocols.c37118.splitter import Run, Splitter

MAX_STREAMS = 256  # IDCODEs on one connection
MAX_HELD_BYTES = 1 << 20  # of data frames that wait for a configuration, all streams together
CHANGE_WAIT_S = 5  # of data, for the configuration that follows a change of STAT bit 10
ALIKE = 0.2  # voltages differ by less from one moment to another; misread ones by about 1
_CHANGE_BIT = bytes(bool(byte << 8 & STAT_CONFIG_CHANGE) for byte in range(256))


class Block(NamedTuple):
    """Data frames of one stream, end to end; `layout.decode(data)` gives their values."""

    idcode: int
    layout: DataLayout
    data: bytes


Item = Block | Config | Command | Header


@dataclass
class _Stream:
    layout: DataLayout | None = None
    flags: list[int] | None = None  # each station's STAT bit 10 in the last frame
    last: bytes = b""  # the newest frames known to fit `layout`
    wait_frames: int = 0  # how many more to hold for a configuration after a change
    held: deque[Run] = field(default_factory=deque)


class Decoder:
    """Bytes in, items out. Nothing that arrives can make it raise.

    Data frames wait for their configuration. They also wait after STAT bit 10 rises or falls, since a
    device may change its format and keep its frame size; `hold_on_change=False` keeps the file's order.
    """

    def __init__(self, *, hold_on_change: bool = True) -> None:
        self.splitter = Splitter()
        self.undescribed_frames = 0  # data frames dropped for want of a configuration that fits
        self.bad_frames = 0  # a good CRC, and nonsense within
        self.newer_frames = 0  # of an edition that is not read
        self.last_error: str | None = None
        self.config_frames: dict[int, bytes] = {}  # those in force, by their own IDCODE
        self._hold_on_change = hold_on_change
        self.layouts: dict[int, DataLayout] = {}
        self._streams: dict[int, _Stream] = {}
        self._fragments = Fragments()
        self._held_bytes = 0

    @property
    def wants_config(self) -> bool:
        """Data frames are waiting for one."""
        return self._held_bytes > 0

    def feed(self, data: bytes) -> list[Item]:
        return [item for run in self.splitter.feed(data) for item in self.take(run)]

    def finish(self) -> list[Item]:
        """The stream has ended: whatever was still waiting, and can be read."""
        items = [item for run in self.splitter.finish() for item in self.take(run)]
        for stream in self._streams.values():
            if (
                stream.layout
                and stream.held
                and stream.held[-1].size == stream.layout.size
                and not _look_alike(stream.layout, stream.last, stream.held[-1].data)
            ):
                stream.layout = None
            items += self._release(stream)
        return items

    def take(self, run: Run) -> list[Item]:
        """As `feed`, for frames that have been through a splitter."""
        if run.kind == Kind.DATA:
            return self._take_data(run)
        if run.kind == NEWER_KIND:
            self.newer_frames += 1
            self.last_error = NEWER_EDITION
            return []
        try:
            if run.kind == Kind.COMMAND:
                return [decode_command(run.data)]
            if run.kind == Kind.HEADER:
                return [decode_header(run.data)]
            frames = self._fragments.add(run.data)
            return self._take_config(frames) if frames else []
        except FrameError as error:
            self.bad_frames += 1
            self.last_error = str(error)
            return []

    def _take_config(self, frames: list[bytes]) -> list[Item]:
        config = decode_config(frames)
        items: list[Item] = [config]
        if config.kind == Kind.CFG1:  # what the device could send, not what it does
            return items
        old = self.layouts.get(config.idcode)
        if not old and len(self.layouts) >= MAX_STREAMS:
            raise FrameError(f"more than {MAX_STREAMS} streams share one connection")
        if not old or not says_no_more(config, old.config):
            self.layouts[config.idcode] = DataLayout(config)
            self.config_frames[config.idcode] = b"".join(frames)
        layout = self.layouts[config.idcode]
        for idcode, stream in self._streams.items():
            if self._layout_for(idcode, stream.held[-1].size if stream.held else layout.size) is layout:
                if stream.layout is not layout:
                    stream.layout, stream.flags, stream.last = layout, None, b""
                items += self._release(stream)
        return items

    def _layout_for(self, idcode: int, size: int) -> DataLayout | None:
        """A stream's own, or else the only one that fits and is no other stream's."""
        if idcode in self.layouts:
            return self.layouts[idcode]
        spare = [it for other, it in self.layouts.items() if other not in self._streams and it.size == size]
        return spare[0] if len(spare) == 1 else None

    def _take_data(self, run: Run) -> list[Item]:
        stream = self._streams.get(run.idcode)
        if stream is None:
            if len(self._streams) >= MAX_STREAMS:
                self.undescribed_frames += len(run.data) // run.size
                return []
            stream = self._streams[run.idcode] = _Stream(self._layout_for(run.idcode, run.size))
        layout = stream.layout
        if layout is None or layout.size != run.size:
            self._hold(stream, run)
            return []
        if stream.flags is None:
            stream.flags = _flags(layout, run.data)
        if not self._hold_on_change or (not stream.held and _steady(stream.flags, layout, run)):
            stream.last = run.data
            return [Block(run.idcode, layout, run.data)]
        blocks: list[Block] = []
        for frame in run.frames():
            flags = _flags(layout, frame)
            edge, stream.flags = flags != stream.flags, flags
            if edge and stream.held and _look_alike(layout, stream.last, stream.held[-1].data):
                blocks += self._release(stream)
                stream.flags = flags
            if edge:
                stream.wait_frames = max(2, CHANGE_WAIT_S * layout.config.data_rate)
            elif not stream.held:
                stream.last = frame
                blocks.append(Block(run.idcode, layout, frame))
                continue
            self._hold(stream, run._replace(data=frame))
            stream.wait_frames -= 1
            # With no answer in time, or no room to wait for one, the values themselves must tell.
            overdue = stream.wait_frames <= 0 or self._held_bytes + run.size > MAX_HELD_BYTES
            if overdue and _look_alike(layout, stream.last, frame):
                blocks += self._release(stream)
        return [*_joined(blocks)]

    def _hold(self, stream: _Stream, run: Run) -> None:
        stream.held.append(run)
        self._held_bytes += len(run.data)
        while self._held_bytes > MAX_HELD_BYTES and stream.held:
            oldest = stream.held.popleft()
            excess = -(-(self._held_bytes - MAX_HELD_BYTES) // oldest.size) * oldest.size
            if excess < len(oldest.data):
                stream.held.appendleft(oldest._replace(data=oldest.data[excess:]))
            self._held_bytes -= min(excess, len(oldest.data))
            self.undescribed_frames += min(excess, len(oldest.data)) // oldest.size

    def _release(self, stream: _Stream) -> list[Block]:
        blocks = []
        stream.wait_frames = 0
        while stream.held:
            run = stream.held.popleft()
            self._held_bytes -= len(run.data)
            if stream.layout and stream.layout.size == run.size:
                blocks.append(Block(run.idcode, stream.layout, run.data))
                stream.last, stream.flags = run.data, _flags(stream.layout, run.data[-run.size :])
            else:
                self.undescribed_frames += len(run.data) // run.size
        return _joined(blocks)


def _joined(blocks: list[Block]) -> list[Block]:
    """Blocks of one stream and layout, as one."""
    return [blocks[0]._replace(data=b"".join(block.data for block in blocks))] if blocks else []


def _look_alike(layout: DataLayout, before: bytes, after: bytes) -> bool:
    """The last frame of each has much the same phasors, but for a turn of them all."""
    if len(before) < layout.size or len(after) % layout.size:
        return len(before) < layout.size
    old, new = layout.phasors(layout.words(before[-layout.size :] + after[-layout.size :]))
    both = np.isfinite(old + new)
    old, new = old[both], new[both]
    turned = old * np.exp(1j * np.angle(np.vdot(old, new)))
    return bool(np.linalg.norm(new - turned) <= ALIKE * np.linalg.norm(old))


def _flags(layout: DataLayout, frame: bytes) -> list[int]:
    return [_CHANGE_BIT[frame[at]] for at in layout.stat_offsets]


def _steady(flags: list[int], layout: DataLayout, run: Run) -> bool:
    """No station's STAT bit 10 differs from `flags` anywhere in `run`."""
    data = run.data
    if len(data) == run.size:
        return flags == _flags(layout, data)
    return not any(
        1 - flag in data[at :: run.size].translate(_CHANGE_BIT)
        for flag, at in zip(flags, layout.stat_offsets, strict=True)
    )


def says_no_more(new: Config, old: Config) -> bool:
    """`new` repeats `old`, or is the CFG-2 of a CFG-3, whose longer names and phases are worth keeping."""

    def outline(config: Config) -> object:
        stations = [
            (s.idcode, s.change_count, s.format, len(s.phasors), len(s.analogs), len(s.digitals))
            for s in config.stations
        ]
        return config.data_rate, config.time_base, stations

    return new == old or ((new.kind, old.kind) == (Kind.CFG2, Kind.CFG3) and outline(new) == outline(old))
