"""One Modbus line, and the only user of pymodbus here: it builds and checks the frames.

The waiting is done here and not by pymodbus's clients, which hide why a connection failed, time out by the
wall clock, and take a late RTU reply for the answer to the next request.
"""

import logging
import os
import select
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

from pymodbus import ModbusException
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from edge_daemon.inputs.pmu.serial_line import open_line
from protocols.meters.registers import NoSuchRegistersError
from protocols.meters.url import Address

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would log each stray byte, for years

CONNECT_S = 3.0
GAP_S = 0.02  # of silence before an RTU request: over 3.5 characters at 2400 baud
SETTLE_S = 0.25  # of silence after a time-out, so that a reply that is just late collides with nothing
MAX_SETTLE_S = 1.0  # a line that is never quiet is tried all the same
FIRST_TRIES = 3  # of the first request on a new line: some devices are deaf for a moment after connecting
WARM_UP_S = 15.0  # a connection that has not yet answered is kept this long, as a new one would be deaf again
MAX_PENDING_BYTES = 1024  # four of the longest frames

_REQUESTS = {3: ReadHoldingRegistersRequest, 4: ReadInputRegistersRequest}
_LACKS = {1: "illegal function", 2: "illegal data address", 3: "illegal data value"}
_GATEWAY_CODES = (10, 11)  # no path to the meter, and no answer from it


class NoAnswerError(TimeoutError):
    """The line is open, and the meter gave no usable reply."""


class ModbusLink:
    """For one thread. `read` opens the line when it has to; any OSError but a `NoAnswerError` closes it."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.opens = 0
        self.bad_frames = 0
        self._framer = (FramerRTU if address.rtu else FramerSocket)(DecodePDU(is_server=False))
        self._opened = ExitStack()
        self._fd: int | None = None
        self._transaction = 0
        self._quiet_s = GAP_S
        self._cold_s: float | None = None  # when the line opened, until anything answers
        self._first_tries = 0  # that are left
        self._owing: set[int] = set()  # units that may yet answer an old request
        self._answering: set[int] = set()  # units that answered their last request since the line opened

    def open(self) -> int:
        if self._fd is None:
            self._fd = self._open_serial() if self.address.scheme == "serial" else self._connect()
            os.set_blocking(self._fd, False)
            self.opens += 1
            self._cold_s, self._first_tries = time.monotonic(), FIRST_TRIES
        return self._fd

    def close(self) -> None:
        self._fd = None
        self._answering.clear()
        self._opened.close()

    def read(self, unit: int, function: int, address: int, count: int, *, timeout_s: float) -> Sequence[int]:
        request = _REQUESTS[function](address=address, count=count, dev_id=unit)
        has_worked = self._fd is not None and self._cold_s is None
        try:
            if unit in self._owing:
                # This reply could be the old one, so it serves only to show that the meter has caught up.
                self._exchange(request, timeout_s)
                self._owing.discard(unit)
                self._quiet_s = SETTLE_S
            reply = self._exchange(request, timeout_s)
        except NoAnswerError:
            self._answering.discard(unit)
            if self.address.rtu:
                self._owing.add(unit)
                self._quiet_s = SETTLE_S
            warming = self._cold_s is not None and time.monotonic() - self._cold_s < WARM_UP_S
            self._first_tries -= 1
            if warming and self._first_tries > 0:
                return self.read(unit, function, address, count, timeout_s=timeout_s)
            if not self._answering and (not warming or self.address.scheme == "serial"):
                self.close()  # the connection may be dead, or the adapter unplugged
            raise
        except OSError:
            self.close()  # or a USB adapter comes back under another name
            if not has_worked:
                raise
            return self.read(unit, function, address, count, timeout_s=timeout_s)  # it was dropped while idle
        self._answering.add(unit)
        self._cold_s = None
        return _registers(request, reply)

    def _connect(self) -> int:
        try:
            connection = socket.create_connection((self.address.host, self.address.port), CONNECT_S)
        except UnicodeError as error:
            raise OSError("this can't be a host's name") from error
        return self._opened.enter_context(connection).fileno()

    def _open_serial(self) -> int:
        return self._opened.enter_context(open_line(self.address.serial_line)).fileno()

    def _exchange(self, request: ModbusPDU, timeout_s: float) -> ModbusPDU:
        fd = self.open()
        if self.address.rtu:
            give_up_s = time.monotonic() + MAX_SETTLE_S
            while _receive(fd, self._quiet_s) and time.monotonic() < give_up_s:
                pass
            self._quiet_s = GAP_S
        self._transaction = request.transaction_id = self._framer.next_transaction_id(self._transaction)
        sent = self._framer.buildFrame(request)
        os.write(fd, sent)
        deadline_s, pending, heard = time.monotonic() + timeout_s, b"", 0
        while (left_s := deadline_s - time.monotonic()) > 0:
            fresh = _receive(fd, left_s)
            heard += len(fresh)
            pending = (pending + fresh)[-MAX_PENDING_BYTES:]
            for candidate in self._candidates(request, pending):
                if reply := self._decode(request, candidate):
                    return reply
        pending = pending.replace(sent, b"")  # some adapters echo
        self.bad_frames += any(self._candidates(request, pending))
        garbled = f", only {heard} bytes that are no reply to it" if heard else ""
        raise NoAnswerError(f"no answer in {timeout_s:g} s{garbled}")

    def _candidates(self, request: ModbusPDU, pending: bytes) -> Iterator[bytes]:
        """`pending` from wherever it starts as the reply must. pymodbus would lose it after a stray byte."""
        unit, function = request.dev_id, request.function_code
        heads = [bytes([unit, function, 2 * request.count]), bytes([unit, function | 0x80])]
        for head in heads if self.address.rtu else [request.transaction_id.to_bytes(2) + bytes(2)]:
            at = -1
            while (at := pending.find(head, at + 1)) >= 0:
                yield pending[at:]

    def _decode(self, request: ModbusPDU, candidate: bytes) -> ModbusPDU | None:
        _, unit, _, body = self._framer.decode(candidate)
        if unit != request.dev_id or not body or body[0] & 0x7F != request.function_code:
            return None
        try:
            reply = self._framer.decoder.decode(body)
        except ModbusException:
            return None
        return reply if reply.isError() or len(reply.registers) == request.count else None


def _receive(fd: int, wait_s: float) -> bytes:
    poll = select.poll()
    poll.register(fd, select.POLLIN)
    if not poll.poll(wait_s * 1000):
        return b""
    if data := os.read(fd, MAX_PENDING_BYTES):
        return data
    raise ConnectionError("the other end closed the line")


def _registers(request: ModbusPDU, reply: ModbusPDU) -> Sequence[int]:
    if not reply.isError():
        return reply.registers
    code = reply.exception_code
    if code in _LACKS:
        raise NoSuchRegistersError(
            f"it refuses function {request.function_code} at address {request.address} ({_LACKS[code]})"
        )
    who = "the gateway gets no answer from it" if code in _GATEWAY_CODES else "it is busy or has failed"
    raise NoAnswerError(f"{who} (Modbus exception {code})")


def failure(error: OSError) -> str:
    """Why a line failed, in words that stay the same from one try to the next."""
    if isinstance(error, socket.gaierror):
        return "the host's name is not known"
    if isinstance(error, BlockingIOError) or "exclusively lock" in str(error):
        return "the port is busy: another program has it"
    return os.strerror(error.errno).lower() if error.errno else str(error)
