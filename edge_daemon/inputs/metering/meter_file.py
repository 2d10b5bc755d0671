"""Meter reads and events in tables, as head ends export them."""

import logging
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from itertools import groupby, pairwise
from pathlib import Path

from edge_daemon.detect.samples import MeterEvent, MeterRead, MeterReport
from edge_daemon.inputs.metering.meter_columns import ALIASES, MAX_BYTES, open_sheet
from edge_daemon.inputs.metering.meter_places import (
    DEFAULT_PHASE,
    MAX_METERS,
    MAX_TABLE_BYTES,
    MAX_UNKNOWN,
    Places,
    read_meter_table,
)
from edge_daemon.inputs.metering.meter_rows import RowReader
from edge_daemon.inputs.metering.meter_words import MAX_VOLTS
from protocols.errors import InputError
from protocols.file_options import FileOptions

__all__ = [
    "ALIASES",
    "DEFAULT_PHASE",
    "MAX_BYTES",
    "MAX_METERS",
    "MAX_TABLE_BYTES",
    "MAX_UNKNOWN",
    "MAX_VOLTS",
    "Places",
    "ReadSorter",
    "check_volts",
    "file_reads",
    "read_meter_file",
    "read_meter_table",
    "read_reports",
]

log = logging.getLogger(__name__)


def check_volts(volts: float) -> float:
    if not 0 <= volts <= MAX_VOLTS:
        raise ValueError(f"{volts:g} is not a voltage's magnitude; leave it empty if there was no read")
    return volts


def read_meter_file(
    path: Path,
    options: FileOptions | None = None,
    *,
    places: Places | None = None,
    columns: Mapping[str, str] | None = None,
) -> Iterator[MeterRead]:
    """The file's voltages in time order."""
    reports = read_reports(path, None, options, places or Places(), columns or {})
    return (report for report in reports if isinstance(report, MeterRead))


def read_reports(
    reads: Path | None,
    events: Path | None,
    options: FileOptions | None,
    places: Places,
    columns: Mapping[str, str],
) -> Iterator[MeterReport]:
    """Both files' reads and events in time order. All is checked before the first is given.

    A file of events may have none, as on a quiet day.
    """
    with closing(ReadSorter()) as sorter:
        for path in filter(None, (reads, events)):
            if sorter.add(file_reads(path, options, places, columns)):
                continue
            if places.unknown and path == reads:
                raise InputError(f"{path}: the table lacks all its meters, such as {min(places.unknown)!r}")
            if path == reads:
                raise InputError(f"{path}: there is a header, and no voltage below it; check the export")
            log.warning("%s: it has no power_off or power_on of a meter of this site", path)
        yield from sorter


def file_reads(
    path: Path,
    options: FileOptions | None,
    places: Places,
    columns: Mapping[str, str] | None = None,
    *,
    skip_last: bool = False,
    left_out: Counter[str] | None = None,
) -> Iterator[MeterReport]:
    """In the file's order. `columns` gives the file's own heading for any key of `ALIASES`."""
    sheet = open_sheet(path, options, columns or {})
    # Which of a bus's meters gives its voltage is known only once all have been seen.
    rehearse = sheet.voltages and (places.shared or {"bus", "meter"} <= sheet.table.columns.keys())
    for is_rehearsal in [True] * bool(rehearse) + [False]:
        sheet = open_sheet(path, options, columns or {}) if rehearse and not is_rehearsal else sheet
        reader = RowReader(sheet, places, columns or {})
        for row in (row for row, _ in pairwise(sheet.table)) if skip_last else sheet.table:
            reports = reader.reports(row)
            yield from () if is_rehearsal else reports
    for note in reader.notes():
        log.warning("%s: %s", path, note)
    if left_out is not None:
        left_out.update(reader.counts)


class ReadSorter:
    """Puts reports in time order, in a temporary database that spills to disk. Exports often go by meter."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")
        self._database.execute("CREATE TABLE reads (time_us, bus, phase, value, powered)")

    def add(self, reads: Iterable[MeterReport]) -> int:
        """Takes all, or none if `reads` raises. Returns their number."""
        rows = ((*read, None) if isinstance(read, MeterRead) else read for read in reads)
        with self._database:
            return max(
                self._database.executemany("INSERT INTO reads VALUES (?, ?, ?, ?, ?)", rows).rowcount, 0
            )

    def __iter__(self) -> Iterator[MeterReport]:
        """A read that is there twice is given once, with its later value: head ends send corrections."""
        warned = False
        rows = self._database.execute("SELECT * FROM reads ORDER BY time_us, rowid")
        for _, same_time in groupby(rows, key=lambda row: row[0]):
            newest: dict[tuple[str, str], MeterRead] = {}
            for time_us, bus, phase, value, powered in same_time:
                if powered is not None:
                    yield MeterEvent(time_us, bus, phase, value, bool(powered))
                    continue
                read = MeterRead(time_us, bus, phase, value)
                if newest.get((bus, phase), read) != read and not warned:
                    warned = True
                    log.warning(
                        "Bus %r, phase %s, has two voltages for one time, and the later one is used; if a "
                        "column gives their phases or units, name it with --meter-columns phase= or unit=",
                        bus,
                        phase,
                    )
                newest[bus, phase] = read
            yield from newest.values()

    def close(self) -> None:
        self._database.close()
