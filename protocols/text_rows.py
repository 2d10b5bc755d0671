"""Splits a text file's lines into cells."""

import csv
from collections.abc import Callable, Iterator
from pathlib import Path

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.text_files import TextFile, guess_western

MAX_ROW_CHARS = 1_000_000  # 6,000 phasors at full precision take a quarter of this

_SEPARATORS = ",;\t|"


class TextRows:
    """The rows of a text file. A `part`, which in a workbook is a sheet, is here a separator."""

    def __init__(self, path: Path, options: FileOptions, max_bytes: int | None) -> None:
        self._path = path
        self._file = TextFile(path, options, max_bytes)
        self.repair = self._file.repair

    def place(self, part: str, line: int) -> str:
        return f"{self._path}, line {line}"

    def top(self, lines: int) -> Iterator[tuple[str, int, list[str]]]:
        """The first lines under each separator, the likeliest first: that, the line's number, its cells."""
        try:
            with self._file.open() as file:
                for number in range(1, lines + 1):
                    line = guess_western(file.readline(MAX_ROW_CHARS + 1))
                    if len(line) > MAX_ROW_CHARS:
                        raise self._too_long(number)
                    for separator in sorted(_SEPARATORS, key=line.count, reverse=True):
                        yield separator, number, _split(line, separator)
        except UnicodeError as error:
            raise self._file.undecodable(error) from error

    def rows(self, part: str, first_line: int, width: int) -> Iterator[tuple[int, list[str], int]]:
        """Each row from `first_line` on: the number of its first line, its cells, and how much is read."""
        row_line = first_line
        chars = row_start = 0

        def lines(readline: Callable[[int], str]) -> Iterator[str]:
            nonlocal chars
            while line := readline(MAX_ROW_CHARS + 1):
                chars += len(line)
                if chars - row_start > MAX_ROW_CHARS:
                    raise self._too_long(row_line)
                yield line

        try:
            with self._file.open() as file:
                for _ in range(first_line - 1):
                    file.readline(MAX_ROW_CHARS + 1)
                reader = csv.reader(lines(file.readline), delimiter=part, skipinitialspace=True, strict=True)
                for cells in reader:
                    yield row_line, cells, chars
                    row_line, row_start = first_line + reader.line_num, chars
        except csv.Error as error:
            raise InputError(
                f"{self._path}, line {row_line}: a quote is misplaced or not closed ({error}); correct it"
            ) from error
        except UnicodeError as error:
            raise self._file.undecodable(error) from error
        except OSError as error:
            raise InputError(f"{self._path}, line {row_line}: {error.strerror}; check the disk") from error

    def _too_long(self, line: int) -> InputError:
        return InputError(
            f"{self._path}, line {line}: the row is over the limit of {MAX_ROW_CHARS:,} characters; "
            "check that this is a table, and that its quotes are closed"
        )


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
