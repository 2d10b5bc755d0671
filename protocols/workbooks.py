"""The rows of an .xlsx workbook, as text. Import this only for a workbook: openpyxl is large.

openpyxl's own row iterator keeps something of every row, rounds times to milliseconds, and reads a formula
that was never calculated as empty. So the rows are walked here, and its parser reads each cell.
"""

import logging
import unicodedata
import warnings
from collections.abc import Iterator
from datetime import timedelta
from itertools import takewhile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import fromstring, iterparse  # type: ignore[import-untyped]
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils.cell import range_boundaries
from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, WorkSheetParser
from openpyxl.xml.constants import ARC_CONTENT_TYPES, ARC_STYLE, SHEET_MAIN_NS

from protocols.errors import InputError
from protocols.numbers import StoredNumber
from protocols.text_rows import MAX_ROW_CHARS
from protocols.workbook_archive import FIX, ROW, TEXTS, Archive, open_archive

log = logging.getLogger(__name__)
warnings.filterwarnings("ignore", module=r"openpyxl\.")  # of features that it would lose on saving

MAX_SHEETS = 100
MAX_COLUMNS = 16_384  # Excel's own limit

_MERGE_TAG = f"{{{SHEET_MAIN_NS}}}mergeCell"
_EXACT_BELOW = 1e15  # a spreadsheet keeps 15 digits
_DATE_ERROR_US = 5  # of a count of days that has 15 digits
_MAX_CLOCK_DAYS = 60  # fewer days than this are a time of day or a duration, and no date in 1900


class _Uncalculated(str):
    """A formula that a program wrote, and no spreadsheet has given a value."""


class Workbook:
    """As `TextRows`, with a sheet's name for a `part`. Hidden sheets are passed over."""

    def __init__(self, path: Path, max_bytes: int | None) -> None:
        self._path = path
        self._warned = False
        with open_archive(path, max_bytes) as archive:
            names = archive.zip.namelist()
            if ARC_CONTENT_TYPES not in names or not any(n.endswith("workbook.xml") for n in names):
                raise InputError(
                    f"{path}: this is a zip archive, or a workbook of another kind than .xlsx; unpack it, "
                    "or save it as .xlsx or CSV"
                )
            self._load(archive)
        if not self._sheets:
            raise InputError(f"{path}: it shows no sheet; save it as an ordinary .xlsx (not Strict), or CSV")
        if len(self._sheets) > MAX_SHEETS:
            raise InputError(f"{path}: it has over {MAX_SHEETS} sheets; {FIX}")

    def _load(self, archive: Archive) -> None:
        reader: Any = ExcelReader(archive.file, read_only=True, keep_links=False)
        reader.archive = archive
        reader.read_manifest()
        reader.read_workbook()
        self._epoch = reader.wb.epoch
        self._sheets: dict[str, str] = {
            sheet.name: link.target
            for sheet, link in reader.parser.find_sheets()
            if sheet.state == "visible" and link.Type.endswith("/worksheet")
        }
        # Some programs store 0 for each formula, and ask the spreadsheet to calculate it.
        self._awaits_calculation = b'fullCalcOnLoad="1"' in archive.read(reader.parser.workbook_part_name)
        self._date_styles: set[int] = set()
        if ARC_STYLE in reader.valid_files:
            styles: Any = Stylesheet.from_tree(fromstring(archive.read(ARC_STYLE)))
            self._date_styles = styles.date_formats
        archive.allow(TEXTS)
        reader.read_strings()
        self._texts = reader.shared_strings

    def place(self, part: str, line: int) -> str:
        return f"{self._path}, sheet {part!r}, row {line}"

    def repair(self, text: str) -> str:
        if isinstance(text, _Uncalculated):
            raise ValueError("this formula has no value yet; open the workbook in a spreadsheet, and save it")
        return unicodedata.normalize("NFC", text)

    def top(self, lines: int) -> Iterator[tuple[str, int, list[str]]]:
        for sheet in self._sheets:
            rows = zip(range(lines), self.rows(sheet, 1, 0), strict=False)
            for _, (line, cells, _) in takewhile(lambda row: row[1][0] <= lines, rows):
                yield sheet, line, cells

    def rows(self, part: str, first_line: int, width: int) -> Iterator[tuple[int, list[str], int]]:
        """Each has `width` cells, or with 0 as many as it fills."""
        parser = WorkSheetParser("", self._texts, data_only=True)  # its own source is never read
        with open_archive(self._path) as archive:
            packed_share = self._path.stat().st_size / archive.zip.getinfo(self._sheets[part]).file_size
            for element in _elements(archive, self._sheets[part]):
                if element.tag == ROW_TAG:
                    line, cells = self._row(parser, element, width)
                    if sum(map(len, cells)) > MAX_ROW_CHARS:
                        limit = f"the limit of {MAX_ROW_CHARS:,} characters"
                        raise InputError(f"{self.place(part, line)}: the row is over {limit}; shorten it")
                    if line >= first_line:
                        yield line, cells, round(archive.unpacked * packed_share)
                elif element.tag == _MERGE_TAG and width:
                    self._warn_of_merge(part, element.attrib["ref"], first_line)

    def _row(self, parser: Any, row: Element, width: int) -> tuple[int, list[str]]:
        line, parsed = parser.parse_row(row)
        parser.row_dimensions.clear()
        texts = {
            cell["column"]: text
            for cell, element in zip(parsed, row, strict=True)
            if (text := self._text(cell, element))
        }
        cells = [""] * (width or min(max(texts, default=0), MAX_COLUMNS))
        for column, text in texts.items():
            if column <= len(cells):
                cells[column - 1] = text
        return line, cells

    def _text(self, cell: dict[str, Any], element: Element) -> str:
        value = cell["value"]
        is_unset = self._awaits_calculation or (value is None and element.get("t") != "str")
        if not value and is_unset and element.find(FORMULA_TAG) is not None:
            return _Uncalculated("=")
        if value is None:
            return ""
        if cell["data_type"] != "n":
            return str(value).replace("_x000D_", "")  # how Excel spells a carriage return
        if cell["style_id"] in self._date_styles and 0 <= value < 1e6:
            return self._moment(value)
        is_whole = abs(value) < _EXACT_BELOW and value == int(value)
        return StoredNumber(int(value) if is_whole else repr(value).upper())

    def _moment(self, days: float) -> str:
        """A date, a time of day, or both, as ISO 8601 has them."""
        us = round(days * 86_400e6)
        us = round(us, -3) if abs(us - round(us, -3)) <= _DATE_ERROR_US else us
        if days >= _MAX_CLOCK_DAYS:
            return str(self._epoch + timedelta(microseconds=us)).removesuffix(" 00:00:00")
        seconds, us = divmod(us, 10**6)
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{us:06}" * bool(us)

    def _warn_of_merge(self, sheet: str, cells: str, first_line: int) -> None:
        _, top, _, bottom = range_boundaries(cells)
        if top and top >= first_line and bottom != top and not self._warned:
            self._warned = True
            log.warning(
                "%s: the cells %s are merged, and all but the first read as empty; if the value is meant "
                "for each row, unmerge them and fill it in",
                self.place(sheet, top),
                cells,
            )


def _elements(archive: Archive, part: str) -> Iterator[Element]:
    """A sheet's rows and their like, two levels below its root. Each is forgotten once it has been given."""
    parents: list[Element] = []
    archive.allow(ROW)
    with archive.open(part) as xml:
        for event, element in iterparse(xml, ("start", "end")):
            if event == "start":
                parents.append(element)
                continue
            parents.pop()
            if len(parents) == 2:
                yield element
                archive.allow(ROW)
            if 1 <= len(parents) <= 2:
                parents[-1].remove(element)
