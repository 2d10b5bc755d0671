"""Tables in text files and workbooks, as people and spreadsheets save them. Rows are streamed.

    table = read_table(path, {"bus": Column("node"), "volts": Column("voltage", units={"v": 1, "kv": 1e3})})
    for row in table:
        print(row.text("bus"), row.number("volts"))

Every failure is an InputError that names the file, the line, the column, the cause and the fix.
"""

import logging
import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from protocols.errors import InputError
from protocols.file_options import DecimalMark, FileOptions, settle
from protocols.numbers import StoredNumber, is_absent, readings
from protocols.text_files import guess_western, is_workbook
from protocols.text_rows import MAX_ROW_CHARS as MAX_ROW_CHARS
from protocols.text_rows import TextRows
from protocols.times import TimeReader

if TYPE_CHECKING:
    from protocols.workbooks import Workbook

log = logging.getLogger(__name__)

MAX_TITLE_LINES = 100  # above the header
MAX_LOOK_AHEAD_CHARS = 50_000_000  # searched for a value that settles an ambiguous one: about a second

_PADDING = ' \t\0\x1a\xa0\ufeff"'
_DECIMAL_POINT = re.compile(r"-?(0\.\d{3}|\d{1,20}\.(\d\d?|\d{4,20}))", re.ASCII)  # it can't group thousands
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_UNITS = re.compile(r"|[kmμ]?(v|a|w|va|var|wh|varh|s|m|ω|ohms?|volts?|amps?)(rms)?|deg(rees)?|rad|hz|pu|utc")

Key = str | int  # a column's name in `Table.columns`, or its place


def fold(name: str) -> str:
    """A name without its case, spaces and punctuation: `From Bus` and `from_bus` are both `frombus`."""
    return "".join(c for c in unicodedata.normalize("NFKC", name).casefold() if c.isalnum())


def split_unit(heading: str) -> tuple[str, str]:
    """`Voltage (kV)` is `Voltage` and `kV`."""
    match = _BRACKETED.search(heading)
    return (heading[: match.start()].strip(), match[1].strip()) if match else (heading, "")


class NoHeaderError(InputError):
    """The file can be read, and is not the table that was asked for."""

    widest: Sequence[str] = ()  # the cells of the line that is most like a header


def is_unit(cell: str) -> bool:
    """An empty cell counts as one."""
    return bool(_UNITS.fullmatch(fold(guess_western(cell))))


class Column:
    """A column to look for: by its own name, then by each of `aliases`.

    `units` maps each unit that the header may state to its factor; any other is then refused.
    """

    def __init__(
        self, *aliases: str, required: bool = True, units: Mapping[str, float] | None = None
    ) -> None:
        self.aliases = aliases
        self.required = required
        self.units = units


class Table:
    """The rows below the first line that satisfies `is_header`. Each iteration reads the file afresh.

    `expected` ends the sentence "no header was found; ...". For `recording`, see `TimeReader`.
    """

    def __init__(
        self,
        path: Path,
        is_header: Callable[[list[str]], bool],
        expected: str,
        options: FileOptions | None = None,
        *,
        max_bytes: int | None = None,
        recording: bool = False,
    ) -> None:
        self.path = path
        self.options = options or FileOptions()
        self.columns: dict[str, int] = {}
        self.factors: dict[int, float] = {}  # by place, where the header states a unit
        self.chars_read = 0  # by the iteration that moved last, for showing progress
        self._source = _open_rows(path, self.options, max_bytes)
        self._recording = recording
        self._marks_seen: set[DecimalMark] = set()
        self._clocks: dict[tuple[Key, ...], TimeReader] = {}
        self._part, self.header_line, header = self._find_header(is_header, expected)
        self.separator = self._part if isinstance(self._source, TextRows) else ""  # a workbook has none
        self.use_header(header, self.header_line + 1)
        for line, cells in islice(self._cells(), 1):
            if all(map(is_unit, cells)):
                self.take_units(cells)
                self.first_line = line + 1

    def use_header(self, header: list[str], first_line: int) -> None:
        """Reads the rows from `first_line` on, under these headings."""
        self.header, self.first_line = header, first_line
        self.units = [split_unit(heading)[1] for heading in header]

    def above_header(self) -> dict[int, list[str]]:
        """The cells of each line above it that is not empty, by the line's number."""
        top = self._source.top(self.header_line - 1)
        return {line: _headings(cells) for part, line, cells in top if part == self._part and any(cells)}

    def take_units(self, cells: list[str]) -> None:
        """From a row of units, for the columns whose headings state none."""
        for place, cell in enumerate(cells[: len(self.units)]):
            self.units[place] = self.units[place] or guess_western(cell).strip(" ()[]-")

    def place(self, line: int) -> str:
        """The start of a message: the file and the line, or the sheet and the row."""
        return self._source.place(self._part, line)

    def __iter__(self) -> Iterator["Row"]:
        width = len(self.header)
        for line, cells in self._cells():
            if len(cells) > width and ("".join(cells[width:]).strip() or not self.header[-1]):
                raise InputError(
                    f"{self.place(line)}: the row has {len(cells)} cells and the header {width}; "
                    f"put quotes around any value that holds {self.separator!r}"
                )
            yield Row(self, line, cells)

    @property
    def decimal_mark(self) -> DecimalMark | None:
        """As far as it is settled."""
        if self.options.decimal or len(self._marks_seen) == 1:
            return self.options.decimal or next(iter(self._marks_seen))
        return "point" if self.separator == "," and not self._marks_seen else None

    def plain_numbers(self, cells: list[str]) -> list[float] | None:
        """A short cut, ten times faster than `Row.number`, if the mark is settled and each cell is plain."""
        joined, mark = "".join(cells), self.decimal_mark
        if mark == "comma" and "." not in joined:
            cells = [cell.replace(",", ".") for cell in cells]
        elif mark != "point" and not all(isinstance(cell, StoredNumber) for cell in cells):
            return None
        try:
            numbers = list(map(float, cells))
        except ValueError:
            return None
        return numbers if math.isfinite(sum(numbers)) and "_" not in joined else None

    def _find_header(
        self, is_header: Callable[[list[str]], bool], expected: str
    ) -> tuple[str, int, list[str]]:
        widest: list[str] = []
        top = self._source.top(MAX_TITLE_LINES + 1)
        candidates = ((part, line, _headings(cells)) for part, line, cells in top)
        for part, line, cells in candidates:
            if any(cells) and is_header(cells):
                if not isinstance(self._source, TextRows):
                    self._warn_of_sheets(part, (p for p, _, c in candidates if p != part and is_header(c)))
                return part, line, cells
            widest = max(widest, cells, key=lambda cells: len(cells) - cells.count(""))
        if not widest:
            raise InputError(f"{self.path}: the file is empty; {expected}")
        found = ", ".join(filter(None, widest))[:200]
        error = NoHeaderError(f"{self.path}: no header was found; {expected}. The file has {found!r}")
        error.widest = widest
        raise error

    def _warn_of_sheets(self, read: str, others: Iterator[str]) -> None:
        for other in islice(others, 1):
            log.warning(
                "%s: only the sheet %r is read, though %r has such a table too; to read that one, move it "
                "to the front",
                self.path,
                read,
                other,
            )

    def _cells(self, max_chars: float = math.inf) -> Iterator[tuple[int, list[str]]]:
        """Each row that holds data, with the number of its first line."""
        for line, cells, chars in self._source.rows(self._part, self.first_line, len(self.header)):
            if self._holds_data(cells):
                self.chars_read = chars
                yield line, cells
            if chars > max_chars:
                return

    def _holds_data(self, cells: list[str]) -> bool:
        """False for an empty row, a remark, and the header again where files were joined."""
        first = cells[0].strip() if cells else ""
        if first[:1].isdigit():
            return True
        if first.startswith("# ") or (first.startswith(("#", "```")) and not any(cells[1:])):
            return False
        for cell, heading in zip(cells, self.header, strict=False):
            if cell and cell.strip(_PADDING) not in ("", heading):
                return True
        cleaned = [cell.strip(_PADDING) for cell in cells]
        return any(cleaned) and cleaned != self.header

    def _look_ahead(self, *places: int) -> Iterator[str]:
        for _, cells in self._cells(MAX_LOOK_AHEAD_CHARS):
            yield " ".join(cells[place] for place in places if place < len(cells))

    def _number(self, text: str, place: int) -> float:
        if not self.options.decimal and _DECIMAL_POINT.fullmatch(text):
            self._marks_seen.add("point")
            return float(text)
        found = readings(text)
        if not found:
            raise ValueError(f"{text[:60]!r} is not a number; correct it")
        if stated := self.options.decimal:
            if stated not in found:
                raise ValueError(
                    f"{text!r} is not a number with a decimal {stated}; correct it, or the option"
                )
            return float(found[stated])
        if len(found) == 1:
            self._marks_seen.update(found)
        if len(set(found.values())) == 1:
            return float(found.popitem()[1])
        return float(found[self._settle_mark(text, place)])

    def _settle_mark(self, text: str, place: int) -> DecimalMark:
        """The decimal mark of a number such as 1.234 or 1,234, from the other numbers."""
        fix = settle("decimal", "point", "comma", has_key=not self._recording)
        if not self._marks_seen and self.separator == "," and "." in text:
            return "point"
        if not self._marks_seen:
            has_whole_numbers = False
            for found in map(readings, self._look_ahead(place)):
                if len(found) == 1:
                    self._marks_seen.update(found)
                    break
                has_whole_numbers |= len(set(found.values())) == 1
            # Between 980 and 1.020 the mark may well group thousands. In every row, it hardly does.
            if not self._marks_seen and not has_whole_numbers and self.separator != ",":
                self._marks_seen.add("point" if "." in text else "comma")
                log.warning(
                    "%s: the mark in %r was read as the decimal one; if not, %s", self.path, text, fix
                )
        if len(self._marks_seen) != 1:
            raise ValueError(f"{text!r} is ambiguous: its mark could be decimal or group thousands; {fix}")
        return next(iter(self._marks_seen))

    def _clock(self, keys: tuple[Key, ...]) -> TimeReader:
        if keys not in self._clocks:
            places = [self.columns[key] if isinstance(key, str) else key for key in keys]
            options = self.options if self.separator else msgspec.structs.replace(self.options, decimal=None)
            if any(re.search(r"(?i)(utc|gmt)\W*$", f"{self.header[p]} {self.units[p]}") for p in places):
                options = msgspec.structs.replace(options, timezone="UTC")
            recording = str(self.path) if self._recording else None
            self._clocks[keys] = TimeReader(options, lambda: self._look_ahead(*places), recording=recording)
        return self._clocks[keys]


class Row:
    """One row. A column that the table lacks, or that a short row leaves out, reads as empty."""

    __slots__ = ("cells", "line", "table")

    def __init__(self, table: Table, line: int, cells: list[str]) -> None:
        self.table = table
        self.line = line
        self.cells = cells

    def text(self, key: Key) -> str:
        place = self._place(key)
        if place is None or place >= len(self.cells) or not self.cells[place]:
            return ""
        try:
            return self.table._source.repair(self.cells[place]).strip("\0\ufeff").strip()
        except ValueError as error:
            raise self.error(str(error), key) from error

    def optional_number(self, key: Key) -> float | None:
        """A finite number, times the factor of the header's unit; None for an empty cell, NaN or n/a."""
        text, place = self.text(key), self._place(key)
        if place is None or is_absent(text):
            return None
        try:
            is_stored = isinstance(self.cells[place], StoredNumber)
            number = float(text) if is_stored else self.table._number(text, place)
            number *= self.table.factors.get(place, 1.0)
        except ValueError as error:
            raise self.error(str(error), key) from error
        if not math.isfinite(number):
            raise self.error(f"{text!r} is too large; correct it", key)
        return number

    def number(self, key: Key) -> float:
        number = self.optional_number(key)
        if number is None:
            found = repr(self.text(key)) if self.text(key) else "nothing"
            raise self.error(f"a number is needed here, and there is {found}; fill it in", key)
        return number

    def time_us(self, *keys: Key, series: Hashable = None) -> int:
        """The time in one column, or in a column of dates and one of times. See `TimeReader.read`."""
        try:
            return self.table._clock(keys).read(" ".join(map(self.text, keys)), series)
        except ValueError as error:
            raise self.error(str(error), keys[0]) from error

    def error(self, message: str, key: Key | None = None) -> InputError:
        """An error to raise, which names this row and that column."""
        place = None if key is None else self._place(key)
        column = "" if place is None else f", column {self.table.header[place] or place + 1}"
        return InputError(f"{self.table.place(self.line)}{column}: {message}")

    def _place(self, key: Key) -> int | None:
        return self.table.columns.get(key) if isinstance(key, str) else key


def read_table(
    path: Path,
    columns: Mapping[str, Column],
    options: FileOptions | None = None,
    *,
    max_bytes: int | None = None,
    hint: str = "",
) -> Table:
    """The table whose header has the required `columns`. `hint` is added to the message if none has."""
    required = [name for name, column in columns.items() if column.required]
    fewest_missing = required

    def is_header(cells: list[str]) -> bool:
        nonlocal fewest_missing
        found = _find_columns(cells, columns)
        missing = [name for name in required if name not in found]
        fewest_missing = min(fewest_missing, missing, key=len)
        return bool(found) and not missing

    try:
        table = Table(
            path, is_header, f"it needs the columns {', '.join(required)}", options, max_bytes=max_bytes
        )
    except NoHeaderError as error:
        lacks = f", which lacks {', '.join(fewest_missing)}" if fewest_missing != required else ""
        raise NoHeaderError(f"{error}{lacks}{'; ' * bool(hint)}{hint}") from error
    for name, (place, *others) in _find_columns(table.header, columns).items():
        if others:
            raise InputError(
                f"{path}: columns {place + 1} and {others[0] + 1} are both named {name!r}; rename one"
            )
        table.columns[name] = place
        units, unit = columns[name].units, table.units[place]
        if units and unit:
            factors = {fold(known): factor for known, factor in units.items()}
            if fold(unit) not in factors:
                raise InputError(
                    f"{path}: {table.header[place]!r} is in {unit}; give it in {' or '.join(units)}"
                )
            table.factors[place] = factors[fold(unit)]
    return table


def _find_columns(header: Sequence[str], columns: Mapping[str, Column]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(header):
        for spelling in {fold(heading), fold(split_unit(heading)[0])}:
            places.setdefault(spelling, []).append(place)
    found = {}
    for name, column in columns.items():
        spelling = next((s for s in map(fold, (name, *column.aliases)) if s in places), "")
        if spelling:
            found[name] = places[spelling]
    return found


def _headings(cells: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", cell).strip("\0\ufeff").strip() for cell in cells]


def _open_rows(path: Path, options: FileOptions, max_bytes: int | None) -> "TextRows | Workbook":
    if problems := options.problems():
        raise InputError("; ".join(problems))
    if not is_workbook(path):
        return TextRows(path, options, max_bytes)
    from protocols.workbooks import Workbook

    return Workbook(path, max_bytes)
