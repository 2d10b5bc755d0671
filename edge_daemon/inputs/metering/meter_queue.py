"""Carries reads from the meters' threads to the daemon's."""

import threading
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice

from edge_daemon.detect.samples import MeterNews

MAX_READS = 20_000  # about 3 MB; a few rounds of the largest site's polled meters
BATCH = 1000  # of AMI reads at a time, so that a day's file can't hold up the PMUs' frames
_WAIT_S = 0.02


class ReadQueue:
    def __init__(self) -> None:
        self.closed = threading.Event()
        self._reads: deque[MeterNews] = deque()
        self._drains = 0

    def offer(self, reads: Sequence[MeterNews]) -> bool:
        """For polled reads, which can't wait. False if there is no room."""
        if room := len(self._reads) + len(reads) <= MAX_READS:
            self._reads.extend(reads)
        return room

    def deliver(self, reads: Iterable[MeterNews]) -> bool:
        """For AMI reads, which can. Returns once the daemon has taken them all; False if it stopped first."""
        rest = iter(reads)
        while batch := list(islice(rest, BATCH)):
            self._reads.extend(batch)
            drains = self._drains  # one may be under way; the one after it surely takes the batch
            while self._reads and self._drains < drains + 2:
                if self.closed.wait(_WAIT_S):
                    return not self._reads and next(rest, None) is None
        return True

    def drain(self) -> list[MeterNews]:
        reads = [self._reads.popleft() for _ in range(len(self._reads))]
        self._drains += 1
        return reads
