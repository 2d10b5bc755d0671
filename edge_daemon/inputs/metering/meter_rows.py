"""Turns the rows of a head end's export into reads and events, and counts what it leaves out."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import cast

from edge_daemon.detect.samples import MeterRead, MeterReport
from edge_daemon.inputs.metering.meter_columns import ROWS_SAMPLED, WORD_KEYS, Sheet, Voltage
from edge_daemon.inputs.metering.meter_places import MAX_UNKNOWN, Places
from edge_daemon.inputs.metering.meter_words import (
    Status,
    is_extreme,
    is_hole,
    is_reading,
    status_of,
    voltage_in,
)
from edge_daemon.inputs.spreadsheet import plain_text
from edge_daemon.text import listed
from protocols.tables import Row, fold
from protocols.times import TimeReader

_CLOCK_ONLY = re.compile(r"\d{1,2}[:.]\d\d(?![.:]\d{4})([:.]|\s|$|[Z+-]|[AaPp])")
_NOTES = {
    "hole": "values left out, being flagged or sentinels: {count:,}",
    "unit": "rows left out, holding no voltage: {count:,} ({words})",
    "shared": "reads left out, since another meter gives their bus's voltage: {count:,}",
    "unknown": "rows whose status or event is not understood: {count:,} ({words}). Their volts are used, but "
    "for zeros; say what the words mean with --meter-columns good=WORD|WORD, power_off=WORD or power_on=WORD",
}


class RowReader:
    def __init__(self, sheet: Sheet, places: Places, mapped: Mapping[str, str]) -> None:
        self._sheet, self._places, self._all_good_named = sheet, places, "good" in mapped
        self._own_words = {
            fold(word) or word.strip(): cast(Status, key)
            for key in WORD_KEYS
            if key in mapped
            for word in mapped[key].split("|")
        }
        self.counts: Counter[str] = Counter()  # by the keys of `_NOTES`
        self._examples: dict[str, dict[str, None]] = {kind: {} for kind in _NOTES}
        table = sheet.table
        self._day = "date" if "date" in table.columns else "time"
        days = (row.text(self._day) for row in islice(table, ROWS_SAMPLED**2))
        self._clock = TimeReader(table.options, lambda: (f"{day} 00:00" for day in days))

    def notes(self) -> list[str]:
        return self._sheet.notes + [
            _NOTES[kind].format(count=count, words=listed(self._examples[kind], 5))
            for kind, count in self.counts.items()
        ]

    def reports(self, row: Row) -> list[MeterReport]:
        try:
            return list(self._reports(row))
        except ValueError as error:
            raise row.error(str(error)) from error

    def _reports(self, row: Row) -> Iterator[MeterReport]:
        bus, meter = plain_text(row.text("bus")), plain_text(row.text("meter"))
        said = {self._status(row, place) for place in self._sheet.statuses}
        # A row of several times or meters doesn't say which of them its status is about.
        is_one = not any(voltage.clock or voltage.meter for voltage in self._sheet.voltages[:1])
        if is_one and said & {"power_off", "power_on"} and self._places.find(bus, meter, ""):
            time_us = row.time_us(*_time_keys(row), series=(bus, meter, "event"))
            yield from filter(
                None, [self._places.event(time_us, bus, meter, powered="power_off" not in said)]
            )
        if unit := self._unit(row):
            yield from self._reads(row, bus, meter, said, unit)

    def _reads(
        self, row: Row, bus: str, meter: str, said: set[Status | None], unit: tuple[str, float]
    ) -> Iterator[MeterRead]:
        times: dict[str, int] = {}
        for column, volts in self._values(row, meter):
            name, phase = plain_text(column.meter) or meter, column.phase or row.text("phase") or unit[0]
            if not (place := self._places.find(bus, name, phase)):
                continue
            factor = unit[1] if row.table.factors[column.place] == 1 else 1
            if is_hole(volts, said):
                self._count("hole")
            elif not self._places.speaks(place, name):
                self._count("shared")
            else:
                if column.clock not in times:
                    times[column.clock] = self._time_us(row, column, (bus, meter, row.text("phase"), unit[0]))
                yield MeterRead(times[column.clock], *place, volts * factor)

    def _values(self, row: Row, meter: str) -> list[tuple[Voltage, float]]:
        values = [
            (c, volts) for c in self._sheet.voltages if (volts := row.optional_number(c.place)) is not None
        ]
        if values and values[0][0].phase and self._places.has_one_phase(meter):
            # Its voltage is in one column, which may be L1's or its true phase's; the others are empty or 0.
            return [max(values, key=lambda value: value[1] if is_reading(value[1]) else -1)]
        return values

    def _time_us(self, row: Row, column: Voltage, series: tuple[str, ...]) -> int:
        if column.clock:
            return self._clock.read(f"{row.text(self._day)} {column.clock}", series)
        return row.time_us(*_time_keys(row), series=series)

    def _status(self, row: Row, place: int) -> Status | None:
        cell, heading = row.text(place), row.table.header[place]
        status = self._own_words.get(fold(cell) or cell) or status_of(cell, heading)
        if not status and not self._all_good_named:
            self._count("unknown", f"{cell[:40]!r} under {heading[:40]!r}")
        return status or ("bad" if self._all_good_named else None)

    def _unit(self, row: Row) -> tuple[str, float] | None:
        """The phase and the factor that the row's units give; None if they are not a voltage's."""
        phase, factor = "", 1.0
        cells = [row.text(place) for place in self._sheet.units]
        for cell in filter(None, cells) if any(cells) else cells:
            if not (voltage := voltage_in(cell)) or is_extreme(cell):
                self._count("unit", repr(cell[:40]))
                return None
            phase, factor = phase or voltage[0], voltage[1] if factor == 1 else factor
        return phase, factor

    def _count(self, kind: str, example: str = "") -> None:
        self.counts[kind] += 1
        if len(self._examples[kind]) < MAX_UNKNOWN:
            self._examples[kind][example] = None


def _time_keys(row: Row) -> tuple[str, ...]:
    if "time" not in row.table.columns:
        return ("date",)
    if "date" in row.table.columns and _CLOCK_ONLY.match(row.text("time")):
        return ("date", "time")
    return ("time",)
