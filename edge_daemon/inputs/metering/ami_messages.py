"""AMI reads and events that come as JSON messages: one, or a list of them."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator

import msgspec

from edge_daemon.detect.samples import MeterRead, MeterReport
from edge_daemon.inputs.metering.ami import AmiInput
from edge_daemon.inputs.metering.meter_places import MAX_NAME_CHARS as MAX_NAME_CHARS
from edge_daemon.inputs.metering.meter_places import Places
from edge_daemon.inputs.metering.meter_queue import ReadQueue
from edge_daemon.inputs.metering.meter_sources import AmiSource
from edge_daemon.inputs.metering.meter_words import MAX_CHARS, is_hole, status_of
from protocols.times import TimeReader

MAX_PAYLOAD_BYTES = 1_000_000  # over 10,000 reads
MAX_WAITING_BYTES = 4_000_000
MAX_WAITING = 50_000  # messages
PAUSE_S = 0.1


class _Read(msgspec.Struct):
    """Other keys are ignored: head ends send energies too."""

    time: str | int | float
    volts: float | msgspec.UnsetType | None = msgspec.UNSET
    event: str | None = None
    status: str | int | bool | None = None
    quality: str | int | bool | None = None
    bus: str | int = ""
    meter: str | int = ""
    phase: str | int = ""


def parse_reads(
    payload: bytes, times: TimeReader, places: Places, left_out: Counter[str] | None = None
) -> Iterator[MeterReport]:
    """Raises ValueError, which names the read that is wrong."""
    try:
        message = msgspec.json.decode(payload.removeprefix(b"\xef\xbb\xbf"), type=_Read | list[_Read])
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"{error}; send time, volts or event, and bus or meter") from error
    for number, read in enumerate(message if isinstance(message, list) else [message], 1):
        try:
            yield from _reports(read, times, places, Counter() if left_out is None else left_out)
        except ValueError as error:
            raise ValueError(f"read {number}: {error}") from error


def _reports(read: _Read, times: TimeReader, places: Places, left_out: Counter[str]) -> Iterator[MeterReport]:
    bus, meter, volts = str(read.bus).strip(), str(read.meter).strip(), read.volts
    said = {
        status_of(str(word)[:MAX_CHARS])
        for word in (read.event, read.status, read.quality)
        if word is not None
    }
    if said & {"power_off", "power_on"}:
        time_us = times.read(str(read.time), (bus, meter))
        yield from filter(None, [places.event(time_us, bus, meter, powered="power_off" not in said)])
    elif volts is msgspec.UNSET and not said:
        raise ValueError("it has neither volts nor an event; send one")
    left_out["unknown"] += None in said
    if isinstance(volts, float) and (place := places.find(bus, meter, str(read.phase))):
        if is_hole(volts, said):
            left_out["hole"] += 1
        elif places.speaks(place, meter):
            yield MeterRead(times.read(str(read.time), place), *place, volts)


class AmiMessages(AmiInput):
    def __init__(
        self, source: AmiSource, places: Places, queue: ReadQueue, now_us: Callable[[], int]
    ) -> None:
        super().__init__("ami:mqtt", source, places, queue, now_us)
        self._lock = threading.Lock()
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0

    def offer(self, payload: bytes) -> None:
        with self._lock:
            if len(payload) > MAX_PAYLOAD_BYTES:
                self._refuse(f"a message was over the limit of {MAX_PAYLOAD_BYTES:,} bytes; split it")
            elif self._waiting_bytes + len(payload) > MAX_WAITING_BYTES or len(self._waiting) >= MAX_WAITING:
                self._refuse("messages came faster than they could be used, and some were dropped")
            elif payload:
                self._waiting.append(payload)
                self._waiting_bytes += len(payload)

    def step(self) -> float:
        with self._lock:
            payloads, self._waiting, self._waiting_bytes = self._waiting, deque(), 0
        reads: list[MeterReport] = []
        while payloads:
            parsed = parse_reads(
                payloads.popleft(), TimeReader(self._source.options), self._places, self._left_out
            )
            try:
                if accepted := list(map(self._check_time, parsed)):
                    reads += accepted
                    self._refusal = None
            except ValueError as error:
                self._refuse(f"a message was refused: {error}")
        self._deliver(sorted(reads, key=lambda read: read.time_us))
        return PAUSE_S
