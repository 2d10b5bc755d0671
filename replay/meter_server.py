"""Acts as Modbus meters: one unit for each bus, all behind one URL, as on a gateway or an RS-485 line."""

import heapq
import itertools
import math
import os
import selectors
import socket
import struct
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any, Self

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from edge_daemon.detect.samples import Channel, MeterRead
from protocols.c37118.url import url_host
from protocols.errors import InputError
from protocols.meters.profile import MAX_REGISTERS, Profile, load_profile
from protocols.meters.registers import SUNSPEC_BASES, SUNSPEC_END, SUNSPEC_MARK, encode_volts
from protocols.meters.url import Address, parse_meter_url
from replay.serial_port import open_port

MAX_UNITS = 247
MAX_CLIENTS = 64
MAX_PENDING_BYTES = 1024  # from one client
MAX_DELAYED = 1000  # replies
IDLE_S = 0.05  # how soon a stop is noticed
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
COMMON_MODEL = (1, 66)  # SunSpec's first model, and its length
METER_MODEL_LENGTH = {"int16": 105, "float32": 124}


@dataclass
class ServedMeter:
    """One meter. A test may change any field but `unit` while it is served."""

    bus: str
    phases: str  # on L1, L2 and L3
    unit: int
    profile_name: str
    profile: Profile
    volts: dict[str, float] = field(default_factory=dict)  # a phase without a value is sent as absent
    silent: bool = False
    late_s: float = 0.0  # from a request to its reply, which holds the values as they were when asked
    corrupt: bool = False  # each reply's last byte is inverted, which breaks RTU's CRC
    sunspec_base: int = SUNSPEC_BASES[0]
    sunspec_model: int | None = None  # None is the profile's first
    requests: int = 0
    off: bool = False  # silent, since its reads have stopped

    def registers(self) -> tuple[int, int, list[int]]:
        """The function that reads the meter, its first address, and its registers from there."""
        kinds = self.profile.registers
        kind = next((kind for kind in kinds if self.sunspec_model in kind.models), kinds[0])
        words = encode_volts(kind, [self.volts.get(phase) for phase in self.phases.ljust(3)])
        if not kind.models:
            return kind.function, kind.span.start, words
        length = max(METER_MODEL_LENGTH.get(kind.type, 0), kind.span.stop)
        model = [self.sunspec_model or kind.models[0], length, *[0] * length]
        model[kind.span.start : kind.span.stop] = words
        common = [*COMMON_MODEL, *[0] * COMMON_MODEL[1]]
        return kind.function, self.sunspec_base, [*SUNSPEC_MARK, *common, *model, SUNSPEC_END, 0]

    def answer(self, request: bytes) -> bytes:
        function, first, words = self.registers()
        if request[0] != function or len(request) != 5:
            return bytes([request[0] | 0x80, ILLEGAL_FUNCTION])
        address, count = struct.unpack(">HH", request[1:])
        if not 0 < count <= MAX_REGISTERS:
            return bytes([function | 0x80, ILLEGAL_VALUE])
        if address < first or address + count > first + len(words):
            return bytes([function | 0x80, ILLEGAL_ADDRESS])
        return struct.pack(f">BB{count}H", function, 2 * count, *words[address - first :][:count])


class MeterServer:
    """Serves `channels` inside a `with`. The `profiles` are dealt to the buses in turn.

    Port 0 takes a free one, and a bare `serial://` a new pseudo-terminal; `url` then says which.
    """

    def __init__(
        self,
        channels: Iterable[Channel],
        url: str = "tcp://127.0.0.1:0",
        profiles: Sequence[str] = ("sdm630",),
    ) -> None:
        try:
            self._address = (
                Address("serial", "") if url == "serial://" else parse_meter_url(url, any_port=True)
            )
        except ValueError as error:
            raise InputError(f"{url}: {error}") from error
        phases: dict[str, str] = {}
        for bus, phase in channels:
            phases[bus] = phases.get(bus, "") + phase
        if len(phases) > MAX_UNITS:
            raise InputError(f"{len(phases)} meters are too many: one Modbus line has {MAX_UNITS} units")
        dealt = itertools.cycle([(name, load_profile(name)) for name in profiles])
        self.meters = {bus: ServedMeter(bus, phases[bus], n, *next(dealt)) for n, bus in enumerate(phases, 1)}
        self.url = url
        self._units = {meter.unit: meter for meter in self.meters.values()}
        self._framer = (FramerRTU if self._address.rtu else FramerSocket)(DecodePDU(is_server=True))
        self._pending: dict[int, bytes] = {}  # by client
        self._replies: list[tuple[float, int, bytes]] = []  # a heap of when, to whom and what
        self._stop = threading.Event()

    @property
    def urls(self) -> list[str]:
        return [self.url]

    def update(self, reads: Iterable[MeterRead]) -> None:
        for read in reads:
            if meter := self.meters.get(read.bus):
                if math.isnan(read.volts):  # with its last phase, the meter stops answering
                    meter.volts.pop(read.phase, None)
                    meter.off = not meter.volts
                else:
                    meter.volts[read.phase], meter.off = read.volts, False

    def tables(self, period_s: float) -> list[dict[str, Any]]:
        """The `[[meter]]` tables of a daemon that reads this server."""
        return [
            {
                "url": self.url,
                "unit": meter.unit,
                "profile": meter.profile_name,
                "bus": meter.bus,
                "phases": meter.phases,
                "period_s": period_s,
            }
            for meter in self.meters.values()
        ]

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._selector = stack.enter_context(selectors.DefaultSelector())
            try:
                if self._address.scheme == "serial":
                    self._open_serial(stack)
                else:
                    self._listen(stack)
            except OSError as error:
                raise InputError(f"{self.url}: {error.strerror or error}; choose another address") from error
            thread = threading.Thread(target=self._serve, name="meter-server", daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(self._stop.set)
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def _listen(self, stack: ExitStack) -> None:
        at = self._address
        family = socket.AF_INET6 if ":" in at.host else socket.AF_INET
        listener = stack.enter_context(socket.create_server((at.host, at.port), family=family))
        listener.setblocking(False)
        self._selector.register(listener, selectors.EVENT_READ, listener)
        self.url = f"{at.scheme}://{url_host(at.host)}:{listener.getsockname()[1]}"

    def _open_serial(self, stack: ExitStack) -> None:
        fd, path = open_port(self._address.serial_line, stack)
        if not self._address.host:
            self.url = f"serial://{path}"
        self._admit(os.dup(fd))  # a copy for `_drop` to close

    def _admit(self, fd: int) -> None:
        os.set_blocking(fd, False)
        self._pending[fd] = b""
        self._selector.register(fd, selectors.EVENT_READ)

    def _drop(self, fd: int) -> None:
        self._selector.unregister(fd)
        del self._pending[fd]
        self._replies = sorted(reply for reply in self._replies if reply[1] != fd)
        os.close(fd)

    def _serve(self) -> None:
        while not self._stop.is_set():
            wait_s = min(self._replies[0][0] - time.monotonic(), IDLE_S) if self._replies else IDLE_S
            for key, _ in self._selector.select(wait_s):
                if key.data is None:
                    self._receive(key.fd)
                    continue
                with suppress(OSError), key.data.accept()[0] as connection:
                    if len(self._pending) < MAX_CLIENTS:
                        self._admit(connection.detach())
            while self._replies and self._replies[0][0] <= time.monotonic():
                _, fd, reply = heapq.heappop(self._replies)
                with suppress(OSError):  # a client that doesn't read loses it
                    os.write(fd, reply)
        for fd in list(self._pending):
            self._drop(fd)

    def _receive(self, fd: int) -> None:
        fresh = b""
        with suppress(OSError):
            fresh = os.read(fd, MAX_PENDING_BYTES)
        if not fresh:
            self._drop(fd)
            return
        pending = (self._pending[fd] + fresh)[-MAX_PENDING_BYTES:]
        while (frame := self._framer.decode(pending))[0]:
            used, unit, transaction, request = frame
            pending = pending[used:]
            if not request or not (meter := self._units.get(unit)):
                continue
            if not (meter.silent or meter.off) and len(self._replies) < MAX_DELAYED:
                reply = self._framer.encode(meter.answer(request), unit, transaction)
                reply = reply[:-1] + bytes([reply[-1] ^ 0xFF * meter.corrupt])
                heapq.heappush(self._replies, (time.monotonic() + meter.late_s, fd, reply))
            meter.requests += 1
        self._pending[fd] = pending
