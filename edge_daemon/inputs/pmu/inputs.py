"""All of a site's live PMUs, read on the caller's thread and aligned into samples.

Waking for each frame would cost more than reading it. So the loop rests for as long as its caller can wait,
reads whatever has come, and converts the frames of like devices in one call.
"""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

from edge_daemon.align.aligner import Aligner, pack
from edge_daemon.detect.samples import US_PER_S, Samples
from edge_daemon.inputs.pmu.device import Device
from edge_daemon.inputs.pmu.links import Hub
from edge_daemon.inputs.pmu.mapping import Mapper
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.text import printable
from edge_daemon.view import SourceHealth
from protocols.c37118.data import CLOCK_QUALITY, DataLayout
from protocols.errors import InputError

GATHER_S = 0.002  # between reads, while the frames of one row are still coming in
TEND_S = 0.05  # how often handshakes and time-outs are looked at
MAX_NOTES_LOGGED = 20  # of one source

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Feed:
    """What is known of one device's data."""

    device: Device
    well_s: float  # when it last gave something usable
    data: DataLayout | None = None
    mapper: Mapper | None = None
    reader: Mapper | None = None  # the one mapper of all the devices of this shape
    error: str | None = None  # why there is no mapper
    newest: bytes = b""  # the last frames to come
    arrived_s: float = -inf
    frames: int = 0  # as of the last look

    def warnings(self) -> list[str]:
        notes = self.mapper.notes if self.mapper else []
        more = [f"and {len(notes) - MAX_NOTES_LOGGED} more notes, which `linewatch probe` shows"]
        told = notes[:MAX_NOTES_LOGGED] + more * (len(notes) > MAX_NOTES_LOGGED)
        return [printable(f"{self.device.name}: {note}") for note in told]


class PmuInputs:
    """`on_frames(source, frames)` is given every sound frame as it came, configurations included.

    `first_mapping` is as `Mapper`'s.
    """

    def __init__(
        self,
        sources: Sequence[PmuSource],
        on_frames: Callable[[str, bytes], None] | None = None,
        *,
        first_mapping: bool = False,
    ) -> None:
        self.first_mapping = first_mapping
        self._hub, self._aligner = Hub(), Aligner()
        self._feeds: dict[str, _Feed] = {}
        self._batches: dict[
            Mapper, tuple[list[str], list[bytes]]
        ] = {}  # a name for each frame, and the frames
        self._full: set[str] = set()
        self._now_s = time.monotonic()
        self._tend_s = 0.0  # when that is next due
        self._backlog = False
        for source in sources:
            if source.name in self._feeds:
                raise InputError(f"{source.url} with idcode {source.idcode} is listed twice; remove one")
            device = Device(source, self._hub, self._on_data, on_frames)
            self._aligner.expect(source.name, source.wait_s)
            self._feeds[source.name] = _Feed(device, self._now_s)

    def poll(self, timeout_s: float, slack_s: float = 0) -> list[Samples]:
        """Returns as soon as there are rows, and with none after about `timeout_s`.

        Frames are left to gather until `slack_s` after the last read.
        """
        deadline_s, read_s = time.monotonic() + timeout_s, self._now_s + min(slack_s, timeout_s)
        while True:
            if not self._backlog and (pause_s := read_s - time.monotonic()) > 0:
                time.sleep(pause_s)
            ready = self._hub.selector.select(max(min(deadline_s, self._tend_s) - time.monotonic(), 0))
            now_s = self._now_s = time.monotonic()
            self._backlog = False
            for key, _ in ready:
                self._backlog |= key.data()
            read_s = now_s + GATHER_S * (bool(ready) and len(self._feeds) > 1)
            self._convert()
            if tending := now_s >= self._tend_s:
                self._tend(now_s)
            blocks = self._aligner.release(now_s)
            if self._backlog or self._full or tending:
                self._push_back()
            if blocks or now_s >= deadline_s:
                return blocks

    def health(self) -> list[SourceHealth]:
        return [self._health(name, feed) for name, feed in self._feeds.items()]

    def warnings(self) -> list[str]:
        """What is left out or assumed, of the sources that are read."""
        return [warning for feed in self._feeds.values() for warning in feed.warnings()]

    def config_frames(self) -> dict[str, bytes]:
        """The configuration in force, as it was sent, of each source that has one."""
        return {name: it.device.config_frames for name, it in self._feeds.items() if it.device.config_frames}

    def outdated(self) -> list[str] | None:
        """The sources whose values `first_mapping` changes. None while only one yet unheard might be such."""
        names = [name for name, it in self._feeds.items() if it.mapper and it.mapper.outdated]
        return names if names or all(it.mapper for it in self._feeds.values()) else None

    def leave_first_mapping(self) -> None:
        """The links stay up. Rows that were read the old way, and still wait, are dropped."""
        self.first_mapping = False
        if self.outdated():
            self._aligner = Aligner()
            for name, feed in self._feeds.items():
                self._aligner.expect(name, feed.device.source.wait_s)
            for feed in self._feeds.values():
                if feed.data:
                    self._map(feed, feed.data)

    def close(self) -> None:
        for feed in self._feeds.values():
            feed.device.close()
        self._hub.selector.close()

    def _on_data(self, name: str, layout: DataLayout, frames: bytes) -> None:
        feed = self._feeds[name]
        if layout is not feed.data:
            self._map(feed, layout)
        feed.newest, feed.arrived_s = frames, self._now_s
        if feed.reader:
            names, parts = self._batches.get(feed.reader) or self._batches.setdefault(feed.reader, ([], []))
            names += [name] * (len(frames) // layout.size)
            parts.append(frames)

    def _map(self, feed: _Feed, data: DataLayout) -> None:
        self._convert()  # what came before the change
        device, before, feed.data = feed.device, feed.mapper, data
        feed.mapper = feed.reader = None
        try:
            mapper = Mapper(device.name, data, device.source.overrides, first_mapping=self.first_mapping)
            self._aligner.declare(device.name, mapper.layout)
        except InputError as error:
            feed.error = str(error).removeprefix(f"{device.name}: ")
            return
        readers = (it.reader for it in self._feeds.values() if it.reader and it.reader.shape == mapper.shape)
        feed.reader = next(readers, mapper)
        feed.mapper, feed.error = mapper, None
        if not before or before.notes != mapper.notes:
            for warning in feed.warnings():
                log.warning("%s", warning)

    def _convert(self) -> None:
        batches, self._batches = self._batches, {}
        for reader, (names, parts) in batches.items():
            samples = reader.samples(b"".join(parts))
            if len(self._feeds) == 1:
                self._aligner.add(names[0], samples, self._now_s)
            else:
                self._aligner.add_rows(names, samples.time_us.tolist(), pack(samples), self._now_s)

    def _push_back(self) -> None:
        """Pauses the devices that are far ahead of the others, so that nobody's frames need be dropped."""
        full = self._aligner.full()
        for name in full | self._full:
            device = self._feeds[name].device
            if device.endpoint.datagrams:
                self._aligner.make_room(name)
            else:
                device.paused = name in full
        self._full = full

    def _tend(self, now_s: float) -> None:
        self._tend_s = now_s + TEND_S
        for name, feed in self._feeds.items():
            device = feed.device
            device.tend(now_s)
            flowing = device.frames != feed.frames or device.paused
            if flowing and feed.mapper and not self._aligner.sources[name].problem:
                feed.well_s = now_s
            feed.frames = device.frames

    def _health(self, name: str, feed: _Feed) -> SourceHealth:
        device, track = feed.device, self._aligner.sources[name]
        problem = feed.error
        # A link that is soon back, or a leap second, is worth no alarm; nor is a first handshake.
        if not problem and self._now_s - feed.well_s > device.silence_s:
            flowing = self._now_s - feed.arrived_s <= device.silence_s
            problem = device.failure or (track.problem if flowing else device.waiting_for)
        latency_s = quality = None
        if layout := feed.data:
            words = layout.words(feed.newest[-layout.size :])
            arrived = time.time() - (time.monotonic() - feed.arrived_s)  # the wall clock is only shown
            latency_s = arrived - int(layout.time_us(words)[0]) / US_PER_S
            quality = int(layout.time_flags(words)[0]) & CLOCK_QUALITY
        channels = feed.mapper.layout.channels if feed.mapper else ()
        return SourceHealth(
            name,
            "pmu",
            problem,
            buses=tuple(dict.fromkeys(channel.bus for channel in channels)),
            frames=device.frames,
            crc_errors=device.counts.crc_errors,
            dropped_bytes=device.counts.dropped_bytes,
            gaps=track.gaps,
            reconnects=device.reconnects,
            latency_s=latency_s,
            clock_quality=quality,
        )
