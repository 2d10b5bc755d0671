"""What the two ways of receiving AMI reads have in common."""

import logging
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime

from edge_daemon.detect.samples import US_PER_S, MeterEvent, MeterNews, MeterReport
from edge_daemon.inputs.metering.meter_places import Places
from edge_daemon.inputs.metering.meter_queue import ReadQueue
from edge_daemon.inputs.metering.meter_sources import AmiSource
from edge_daemon.view import SourceHealth

log = logging.getLogger(__name__)

MAX_AHEAD_S = 900  # a head end's clock may be minutes out; a wrong time zone is at least half an hour
MAX_CAUSE_CHARS = 600  # it goes into an event, and may quote the input


class AmiInput(ABC):
    def __init__(
        self, name: str, source: AmiSource, places: Places, queue: ReadQueue, now_us: Callable[[], int]
    ) -> None:
        self._name, self._source, self._places, self._queue = name, source, places, queue
        self._now_us = now_us
        self._buses = tuple(dict.fromkeys(bus for bus, _ in (places.table or {}).values()))
        self._heard_s = time.monotonic()
        self._reads = self._refusals = 0
        self._left_out: Counter[str] = Counter()
        self._census_is_due = True
        self._latency_s: float | None = None
        self._refusal: str | None = None  # stands until something is accepted
        self._fault: str | None = None  # stands until a step goes well

    @abstractmethod
    def step(self) -> float:
        """Takes what has arrived. Returns the seconds until the next step."""

    def run(self) -> None:
        pause_s = 0.0
        while not self._queue.closed.wait(pause_s):
            try:
                pause_s, self._fault = self.step(), None
            except Exception as error:
                fault = str(error.strerror if isinstance(error, OSError) and error.strerror else error)
                if fault != self._fault:
                    log.error(
                        "Reading %s failed: %s", self._name, error, exc_info=not isinstance(error, OSError)
                    )
                pause_s, self._fault = 1.0, fault

    def health(self) -> SourceHealth:
        problem = self._fault or self._refusal
        if not problem and time.monotonic() - self._heard_s > self._source.silence_s:
            problem = f"no read has come for over {self._source.silence_s:g} s"
            if unknown := self._places.unknown.copy():
                problem += f", but from meters that the table lacks, such as {min(unknown)!r}"
        return SourceHealth(
            self._name,
            "ami",
            problem,
            self._buses,
            self._reads,
            gaps=self._refusals + self._left_out["hole"] + self._left_out["unknown"],
            latency_s=self._latency_s,
        )

    def _check_time(self, read: MeterReport) -> MeterReport:
        """One read from the future would make every true one look stale. Raises ValueError."""
        if read.time_us > self._now_us() + MAX_AHEAD_S * US_PER_S:
            raise ValueError(
                f"a read at {datetime.fromtimestamp(read.time_us // US_PER_S, UTC):%Y-%m-%d %H:%M} UTC is in "
                "the future; check the key timezone, and the clocks of the head end and of this box"
            )
        return read

    def _deliver(self, reads: Iterable[MeterReport]) -> bool:
        def counted() -> Iterator[MeterNews]:
            for read in reads:
                if self._census_is_due and isinstance(read, MeterEvent):
                    self._census_is_due = False
                    yield self._places.census
                self._reads += 1
                self._heard_s, self._latency_s = time.monotonic(), (self._now_us() - read.time_us) / US_PER_S
                yield read

        return self._queue.deliver(counted())

    def _refuse(self, cause: str) -> None:
        cause = cause[:MAX_CAUSE_CHARS]
        if cause != self._refusal:
            log.warning("%s: %s", self._name, cause)
        self._refusals += 1
        self._refusal = cause
