"""Sorts meter reads that come late, twice or out of order into rows of one time each."""

from collections.abc import Callable, Iterator

import numpy as np

from edge_daemon.detect.meters.habits import HABITS, KEPT
from edge_daemon.detect.samples import US_PER_S, Channel, Floats, MeterRead


class Readings:
    """The reads of meters that share a period."""

    def __init__(self, period_s: float, origin_us: int) -> None:
        self.period_s, self._origin_us = period_s, origin_us
        self.columns: dict[Channel, int] = {}
        self.rows: dict[int, Floats] = {}  # by slot; NaN where a meter hasn't reported
        self._newest = np.empty(0, np.int64)  # each column's latest slot
        self._lag = np.empty(0)  # how many slots behind the others it has been known to report
        self._released: int | None = None
        self.late_us = 0  # the most by which a read has followed its slot's time
        self.staggered = period_s <= HABITS.mean_s  # a row's reads may be from both sides of a change

    def slot(self, time_us: int) -> float:
        return (time_us - self._origin_us) / (self.period_s * US_PER_S)

    def time_us(self, slot: int) -> int:
        return self._origin_us + round(slot * self.period_s * US_PER_S)

    def row(self, slot: int) -> Floats:
        row = self.rows.get(slot, np.empty(0))
        return np.append(row, np.full(len(self.columns) - len(row), np.nan))

    def add(self, reads: list[MeterRead]) -> None:
        for read in reads:
            self.columns.setdefault(Channel(read.bus, read.phase), len(self.columns))
        added = len(self.columns) - len(self._newest)
        self._newest = np.concatenate([self._newest, np.full(added, np.iinfo(np.int32).min)])
        self._lag = np.concatenate([self._lag, np.zeros(added)])
        ahead = self._front()
        for read in reads:
            slot, column = round(self.slot(read.time_us)), self.columns[Channel(read.bus, read.phase)]
            self.late_us = max(self.late_us, late_us := read.time_us - self.time_us(slot))
            self.staggered |= abs(late_us) > HABITS.mean_s * US_PER_S
            if slot not in self.rows or column >= len(self.rows[slot]):
                self.rows[slot] = self.row(slot)
            if np.isnan(self.rows[slot][column]):
                self.rows[slot][column] = read.volts
                self._lag[column] = max(self._lag[column], min(ahead - slot, HABITS.latest_s / self.period_s))
                self._newest[column] = max(self._newest[column], slot)

    def release(
        self, until_us: int | None, *, everything: bool = False, more: Callable[[int], int] | None = None
    ) -> Iterator[int]:
        """The slots, in order and once each, for which no more reads are expected; none after `until_us`.

        Each waits for as many `more` slots after it.
        """
        front, most = self._front(), min(KEPT.rows, max(16, KEPT.row_bytes // (8 * len(self.columns))))
        if self._released is not None and front < self._released - most:
            self._released = None  # the meters' clock was wrong, and has been put right
        slots = sorted(self.rows)
        for position, slot in enumerate(slots):
            if self._released is not None and slot <= self._released:
                continue
            needed = slot + (more(slot) if more else 0)
            awaited = (self._newest < needed) & (front - needed <= self._lag + 1)
            early = slot > front + 1 or (until_us is not None and self.time_us(slot) > until_us)
            if (awaited.any() or early) and not everything and len(slots) - position <= most:
                break
            self._released = slot
            yield slot
        for slot in slots[:-most]:
            del self.rows[slot]

    def _front(self) -> int:
        """The newest slot that a quarter of the meters have reached: one wrong clock doesn't count."""
        return int(np.sort(self._newest)[len(self._newest) * 3 // 4]) if len(self._newest) else 0
