"""Opens a PMU table, and gives its headings and tags the names that linewatch knows.

The user's map comes first, and then what historians are known to write.
"""

import logging
import math
from collections.abc import Container, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.numbers import readings
from protocols.recordings.column_map import FLAG, IGNORE, MAP_PHASORS, ColumnMap, RecordingOptions
from protocols.recordings.csv_columns import Header, number_or_hole, parse_header, role_of, time_places
from protocols.recordings.csv_currents import lenient_numbers
from protocols.recordings.current_names import parse_current
from protocols.recordings.historians import is_jsis_types, respell_tag, with_bus_first, with_jsis_types
from protocols.recordings.numbered_phasors import ENOUGH_ANGLES, Numbered, find_phases, parse_numbered
from protocols.recordings.signal_names import looks_like_voltage, parse_signal
from protocols.tables import NoHeaderError, Row, Table, is_unit, split_unit
from protocols.text_files import guess_western

log = logging.getLogger(__name__)

MAX_DESCRIPTION_ROWS = 5  # between the header and the numbers; JSIS has three
MAX_SIGNALS = 20_000  # in a long file: 6,000 phasors, their flags, and tags that are not used
MAX_ROWS_AHEAD = 500_000  # searched for the angles of numbered phasors, in a file that is sorted by tag

EXPECTED = (
    "a PMU export needs a time column and voltage phasors: headings such as VA:Magnitude and VA:Angle, or "
    "the columns bus, phase, magnitude and angle, or the columns tag and value (meter reads go with --meters)"
)
_TAGGED_HEADER = ["time", "tag", "value"]  # of openPDC's exports, which have none


class CsvLayout:
    """`names` are the table's headings as `header` has understood them."""

    def __init__(self, path: Path, options: FileOptions | None) -> None:
        self.map = ColumnMap(options.pmu_columns if isinstance(options, RecordingOptions) else ())
        self._unplaced: dict[str, None] = {}  # tags of voltages whose phases are unknown
        self.table = self._open(path, options)
        self.names = self._read_top()
        self.header = self._parse(self.names)
        if self.header.tag is None and any(map(parse_numbered, self.names)):
            self.names = [self._with_phase(name) for name in self.names]
            self.header = self._parse(self.names)

    def tag(self, row: Row) -> str:
        return self._with_phase(self._tag(row))

    def unread(self, currents: Container[int]) -> list[str]:
        """The headings that seem to be of a voltage, or that the user has named, and that have no use."""
        return [
            heading
            for place, (heading, name) in enumerate(zip(self.table.header, self.names, strict=True))
            if place not in self.header.signals
            and place not in currents
            and (looks_like_voltage(name) or (name not in (heading, IGNORE) and not role_of(name)))
        ]

    def warn(self, *, has_voltage: bool) -> None:
        """Of what the first rows have shown to be amiss."""
        if not has_voltage:
            raise self.no_voltage()
        if self._unplaced:
            log.warning("%s: some voltages are left out: %s", self.table.path, self._unplaced_advice())
        for entry in self.map.unused:
            log.warning("%s: nothing in it fits %s %r; check its spelling", self.table.path, FLAG, entry)

    def no_voltage(self) -> InputError:
        if not self._unplaced or not any(islice(self.table, 1)):
            return InputError(
                f"{self.table.path}: there is a header and no voltage below it; {EXPECTED}. Other tags are "
                f"named with {MAP_PHASORS.replace('HEADING', 'TAG')}"
            )
        return InputError(f"{self.table.path}: {self._unplaced_advice()}")

    def _unplaced_advice(self) -> str:
        number = next(found[0].number for found in map(parse_numbered, self._unplaced) if found)
        return (
            f"tags such as {next(iter(self._unplaced))!r} don't say their phase, and the angles don't show "
            f"it; name each phase, as {_map_phase_a(number)} does A"
        )

    def _open(self, path: Path, options: FileOptions | None) -> Table:
        try:
            return Table(path, self._is_header, EXPECTED, options, recording=True)
        except NoHeaderError as error:
            if time_places(self._renamed(error.widest)):
                cause, fix = "a voltage phasor", MAP_PHASORS
            else:
                cause, fix = "the time", f"{FLAG} time=HEADING"
            raise NoHeaderError(
                f"{path}: no column is named as {cause}; {EXPECTED}. The file has "
                f"{', '.join(filter(None, error.widest))[:200]!r}; say which is which with {fix}, or add a "
                "header if it has none"
            ) from error

    def _is_header(self, cells: list[str]) -> bool:
        return is_jsis_types(cells) or self._is_tagged_row(cells) or bool(_header_of(self._renamed(cells)))

    def _is_tagged_row(self, cells: list[str]) -> bool:
        if not _has_three_cells_and_a_time(cells) or not readings(cells[2]):
            return False
        tag = respell_tag(self.map.rename(cells[1]))
        return bool(parse_numbered(tag) or parse_signal(tag, labels=True) or parse_current(tag))

    def _renamed(self, headings: Sequence[str]) -> list[str]:
        mapped = [self.map.rename(heading, place) for place, heading in enumerate(headings)]
        # Where the user has named a column as the time, say, no other column is.
        given = {role_of(name) for name, heading in zip(mapped, headings, strict=True) if name != heading}
        mapped = [
            IGNORE if name == heading and role_of(name) in given - {None} else name
            for name, heading in zip(mapped, headings, strict=True)
        ]
        return with_bus_first([respell_tag(name) for name in mapped])

    def _read_top(self) -> list[str]:
        """Finds where the numbers start, and takes what the rows above them say."""
        table = self.table
        if self._is_tagged_row(table.header):
            lines = (
                line for line, cells in table.above_header().items() if _has_three_cells_and_a_time(cells)
            )
            table.use_header(_TAGGED_HEADER + table.header[3:], min(lines, default=table.header_line))
            return table.header
        if is_jsis_types(table.header) and (above := table.above_header()):
            table.use_header(above[max(above)], table.header_line)
        names = self._renamed(table.header)
        time = time_places(names)
        for row in list(islice(table, MAX_DESCRIPTION_ROWS)):
            cells = [guess_western(cell) for cell in row.cells]
            if any(map(readings, cells)) or any(
                c.isdigit() for at in time for c in "".join(cells[at : at + 1])
            ):
                break
            table.first_line = row.line + 1
            if is_jsis_types(cells):
                names = with_jsis_types(names, cells)
            elif any(cell.strip() and is_unit(cell) for cell in cells[1:]):
                table.take_units(cells)
        table.units = [split_unit(name)[1] or unit for name, unit in zip(names, table.units, strict=True)]
        return names

    def _parse(self, names: list[str]) -> Header:
        if header := _header_of(names, self.table.units):
            return header
        raise InputError(
            f"{self.table.path}: its headings and units show no time, or no voltage; {EXPECTED}. Say which "
            f"is which with {FLAG} time=HEADING, or {MAP_PHASORS}"
        )

    def _tag(self, row: Row) -> str:
        return "" if self.header.tag is None else respell_tag(self.map.rename(row.text(self.header.tag)))

    def _with_phase(self, name: str) -> str:
        if not (found := parse_numbered(name)):
            return name
        phasor, part = found
        if phase := self._phases.get(phasor):
            return f"{phasor.device}:{phasor.kind}{phase}:{part}"
        if phasor.kind == "V":
            self._unplaced[name] = None
        return name

    @cached_property
    def _phases(self) -> dict[Numbered, str]:
        degrees: dict[Numbered, dict[str, float]] = {}
        last = None
        for phasor, time, angle in self._first_angles():
            if len(degrees) > MAX_SIGNALS:
                return {}  # reading the rows refuses it
            seen = degrees.setdefault(phasor, {})
            if len(seen) >= ENOUGH_ANGLES and phasor != last:
                break  # the phasors take turns, so each has had its chance
            if len(seen) < ENOUGH_ANGLES and not math.isnan(angle):
                seen[time] = angle
            last = phasor
        phases = find_phases(degrees)
        if phases:
            log.warning(
                "%s: its tags number the phasors and don't say their phases, so %s; if that is wrong, name "
                "each phase, as %s does A",
                self.table.path,
                "each device's one was read as the positive sequence"
                if "+" in phases.values()
                else "three that lag one another by 120° were read as A, B and C to neutral, in that order",
                _map_phase_a(min(phasor.number for phasor in phases)),
            )
        return phases

    def _first_angles(self) -> Iterator[tuple[Numbered, str, float]]:
        header = self.header
        named = [(place, found) for place, name in enumerate(self.names) if (found := parse_numbered(name))]
        for row in islice(self.table, MAX_ROWS_AHEAD if header.value is not None else 2 * ENOUGH_ANGLES):
            if header.value is not None:
                named = [(header.value, found)] if (found := parse_numbered(self._tag(row))) else []
            for place, (phasor, part) in named:
                if part == "Angle" and place < len(row.cells):
                    if phasor.kind == "V":
                        angle = number_or_hole(row, place)
                    else:
                        (angle,) = lenient_numbers(self.table, [row.cells[place]])
                    yield phasor, " ".join(map(row.text, header.time)), angle


def _has_three_cells_and_a_time(cells: list[str]) -> bool:
    return len(cells) >= 3 and not any(cells[3:]) and cells[0][:1].isdigit() and not cells[1].isdigit()


def _map_phase_a(number: int) -> str:
    return f"{FLAG} '*:VA:Magnitude=*-PM{number}:*,*:VA:Angle=*-PA{number}:*'"


def _header_of(names: list[str], units: Sequence[str] = ()) -> Header | None:
    """Numbered phasors count as voltages, though their phases are still to be found."""
    if header := parse_header(names, units):
        return header
    time = time_places(names)
    return Header(time, {}) if time and any(map(parse_numbered, names)) else None
