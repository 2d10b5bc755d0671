"""Cuts a byte stream into frames, and finds its way back after garbage.

A data frame like one seen before, straight after a good frame, is simply checked. Anywhere else,
everything that looks like a frame's start is a candidate, and the sound one that *ends* first wins. So a
false start that claims 65,535 bytes delays nothing, and how the stream was cut makes no difference.
"""

import re
from binascii import crc_hqx
from bisect import insort
from typing import NamedTuple

import numpy as np

from protocols.c37118.crc import crc_of_rows
from protocols.c37118.frames import CRC_START, MIN_FRAME_BYTES, NEWER_KIND, NEWER_VERSION, Kind

LEAD_BYTES = 6  # sync, type and version, FRAMESIZE, IDCODE
_SECOND_BYTES = [kind << 4 | version for kind in Kind for version in (1, 2)] + [
    *range(NEWER_VERSION, 256, 16)
]
_START = re.compile(rb"\xaa[%s]...." % re.escape(bytes(_SECOND_BYTES)), re.DOTALL)
MAX_CANDIDATES = 64  # bounds the work on garbage; the largest frame holds about 28 by chance
MAX_KNOWN_LEADS = 1024
_FEW_FRAMES = 32  # checked one by one: numpy would cost more than it saves


class Run(NamedTuple):
    """Sound frames in a row, of one kind, IDCODE and size. Only data frames come several to a run."""

    kind: int
    idcode: int
    size: int
    data: bytes

    def frames(self) -> list[bytes]:
        return [self.data[at : at + self.size] for at in range(0, len(self.data), self.size)]


class Splitter:
    """Keeps less than one frame, 65,535 bytes, from call to call."""

    def __init__(self) -> None:
        self.frames = self.crc_errors = self.dropped_bytes = 0
        self._buffer = b""
        self._known: dict[bytes, tuple[int, int]] = {}  # a data frame's lead: its IDCODE and size
        self._in_step = True  # the buffer starts where a good frame ended
        self._searched = 0  # how much of the buffer has been searched for candidates
        self._candidates: list[tuple[int, int]] = []  # (end, start), in order

    @property
    def is_idle(self) -> bool:
        """Nothing is left over: the next byte should start a frame."""
        return self._in_step and not self._buffer

    def feed(self, data: bytes) -> list[Run]:
        buffer = self._buffer + data
        runs: list[Run] = []
        at = 0
        while at < len(buffer):
            known = self._in_step and self._known.get(buffer[at : at + LEAD_BYTES])
            if known:
                idcode, size = known
                if len(buffer) - at < size:
                    break
                if count := _count_sound(buffer, at, size):
                    runs.append(Run(0, idcode, size, buffer[at : at + count * size]))
                    self.frames += count
                    self._searched = at = at + count * size
                    continue
                self.crc_errors += 1
                self.dropped_bytes += 1
                self._in_step = False
                self._searched = at = at + 1
            at, run = self._hunt(buffer, at)
            if run is None:
                break
            runs.append(run)
        self._buffer = buffer[at:]
        self._searched -= at
        if self._candidates:
            self._candidates = [(end - at, start - at) for end, start in self._candidates]
        return runs

    def finish(self) -> list[Run]:
        """The stream has ended: the frames behind an unfinished one. The rest counts as dropped."""
        runs: list[Run] = []
        while self._buffer:
            self._in_step = False
            if not (found := self.feed(b"")):
                break
            runs += found
        self.dropped_bytes += len(self._buffer)
        self._buffer, self._in_step, self._searched, self._candidates = b"", True, 0, []
        return runs

    def _hunt(self, buffer: bytes, at: int) -> tuple[int, Run | None]:
        """The next sound frame, if it has arrived, and how far the buffer is done with."""
        candidates = self._candidates
        while True:
            match = _START.search(buffer, self._searched)
            self._searched = match.start() if match else max(self._searched, len(buffer) - LEAD_BYTES + 1)
            while candidates and candidates[0][0] <= (match.end() if match else len(buffer)):
                end, start = candidates.pop(0)
                frame = buffer[start:end]
                if crc_hqx(frame, CRC_START) == 0:
                    self.dropped_bytes += start - at
                    self._in_step, self._searched, self._candidates = True, end, []
                    return end, self._accept(frame)
                self.crc_errors += (self._in_step and start == at) or frame[:LEAD_BYTES] in self._known
            if not match:
                break
            size = int.from_bytes(match[0][2:4])
            if size >= MIN_FRAME_BYTES:
                insort(candidates, (match.start() + size, match.start()))
                del candidates[MAX_CANDIDATES:]
            self._searched += 1
        keep = min([self._searched, *(start for _, start in candidates)])
        self.dropped_bytes += keep - at
        self._in_step &= keep == at
        return keep, None

    def _accept(self, frame: bytes) -> Run:
        kind = NEWER_KIND if frame[1] & 0xF == NEWER_VERSION else frame[1] >> 4
        run = Run(kind, int.from_bytes(frame[4:6]), len(frame), frame)
        self.frames += 1
        if run.kind == Kind.DATA:
            if len(self._known) >= MAX_KNOWN_LEADS:
                self._known.clear()
            self._known[frame[:LEAD_BYTES]] = run.idcode, run.size
        return run


def _count_sound(buffer: bytes, at: int, size: int) -> int:
    """How many frames in a row from `at` have the first one's lead and a good CRC."""
    whole = (len(buffer) - at) // size
    if whole == 1:
        return int(crc_hqx(buffer[at : at + size], CRC_START) == 0)
    lead = buffer[at : at + LEAD_BYTES]
    for count in range(min(whole, _FEW_FRAMES)):
        frame = buffer[at + count * size : at + (count + 1) * size]
        if not frame.startswith(lead) or crc_hqx(frame, CRC_START):
            return count
    count = min(whole, _FEW_FRAMES)
    while count < whole:
        # Each stride is a bounded multiple of what proved sound, so frequent damage wastes bounded work.
        stride = min(whole - count, 32 * count, 4096)
        rows = np.frombuffer(buffer, np.uint8, stride * size, at + count * size).reshape(stride, size)
        bad = (rows[:, :LEAD_BYTES] != np.frombuffer(lead, np.uint8)).any(axis=1) | (crc_of_rows(rows) != 0)
        if bad.any():
            return count + int(bad.argmax())
        count += stride
    return count
