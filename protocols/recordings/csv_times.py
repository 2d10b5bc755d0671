"""The times of a PMU table's rows, where a second's fraction may have a column of its own."""

import logging
from collections.abc import Hashable
from functools import cached_property
from itertools import groupby, islice, pairwise

from protocols.recordings.column_map import FLAG
from protocols.recordings.csv_columns import FRACTIONS, Header
from protocols.tables import Row, Table
from protocols.times import SERIAL_DAYS

log = logging.getLogger(__name__)

MAX_ROWS_AHEAD = 200_000  # looked at for the start of a second
_ROW_NUMBERS_AHEAD = 10
_SECONDS_AHEAD = 4  # so that a lost frame doesn't hide where a second ends
_USUAL_BASES = (10**6, 2**24, 10**7, 10**9)
_BASE_TOLERANCE = 1e-3
_FRACSEC_COUNTS = 2**24  # the byte above them is the clock's quality
_US_PER_S = 10**6


class RowClock:
    def __init__(self, table: Table, header: Header, names: list[str]) -> None:
        """`names` are the headings, folded."""
        self._table, self._header = table, header
        self._fraction = "" if header.fraction is None else names[header.fraction]
        self._has_quality = self._fraction == "fracsec"
        self._is_unnamed = not names[header.time[0]]

    def time_us(self, row: Row, series: Hashable = None) -> int:
        time_us = row.time_us(*self._header.time, series=series)
        if self._header.fraction is None or not self._base:
            return time_us
        count = row.number(self._header.fraction)
        count = count % _FRACSEC_COUNTS if self._has_quality and count > 0 else count
        if not 0 <= count < self._base:
            raise row.error(
                f"{count:,.0f} is no fraction of a second that has {self._base:,.0f} counts; correct it, or "
                "give the count in a column TIME_BASE",
                self._header.fraction,
            )
        return time_us + round(count / self._base * _US_PER_S)

    def warn_of_row_numbers(self) -> None:
        if self._fraction:
            return
        place = self._header.time[0]
        texts = (row.text(place) for row in islice(self._table, _ROW_NUMBERS_AHEAD))
        first = [text for text, _ in groupby(texts)]
        if not first or not all(text.isascii() and text.isdigit() and len(text) < 8 for text in first):
            return
        if self._is_unnamed or {int(b) - int(a) for a, b in pairwise(first)} == {1}:
            log.warning(
                "%s: column %d (%s, ...) looks like a row number, and was taken as the time, in %s; if "
                "another column has the times, give %s time=HEADING, or else export them",
                self._table.path,
                place + 1,
                ", ".join(first[:3]),
                "seconds" if int(first[0]) < SERIAL_DAYS[0] else "a spreadsheet's days",
                FLAG,
            )

    @cached_property
    def _base(self) -> float | None:
        """The counts in a second; None if the times have their fractions already."""
        seconds, counts = set[int](), set[float]()
        for row in islice(self._table, MAX_ROWS_AHEAD):
            # A series of their own, so that looking ahead is not taken for the repeated hour.
            if (time_us := row.time_us(*self._header.time, series=object())) % _US_PER_S:
                return None
            if self._header.time_base is not None:
                if (base := row.number(self._header.time_base)) < 1:
                    raise row.error("a second has one count at least; correct it", self._header.time_base)
                self._has_quality &= base <= _FRACSEC_COUNTS
                return base
            counts.add(row.number(self._header.fraction or 0))
            seconds.add(time_us)
            if len(seconds) == _SECONDS_AHEAD:
                break
        # A quality seldom changes: where the top byte counts too, these are nanoseconds.
        self._has_quality &= len({count // _FRACSEC_COUNTS for count in counts}) <= 2
        if self._has_quality:
            counts = {count % _FRACSEC_COUNTS for count in counts}
        if stated := FRACTIONS[self._fraction]:
            return stated
        if max(counts, default=0) < 1:
            return 1 if any(counts) else _USUAL_BASES[0]
        if len(seconds) > 1 and len(counts) > 1:
            return _base_of_wrapped(sorted(counts))
        base = next((base for base in _USUAL_BASES if max(counts) < base), _USUAL_BASES[-1])
        log.warning(
            "%s: its fractions don't show how many counts a second has, and %s were assumed; if that is "
            "wrong, give the count in a column TIME_BASE",
            self._table.path,
            f"{base:,}",
        )
        return base


def _base_of_wrapped(counts: list[float]) -> float:
    """Where the counts have wrapped, a second is their span and one frame more."""
    steps = sorted(b - a for a, b in pairwise(counts))
    base = counts[-1] - counts[0] + steps[len(steps) * 3 // 4]  # the smaller steps may be devices' jitter
    return next((usual for usual in _USUAL_BASES if abs(base / usual - 1) < _BASE_TOLERANCE), base)
