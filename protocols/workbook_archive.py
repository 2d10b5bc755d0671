"""A workbook's zip archive, unpacked only within limits: a small file can hold gigabytes of XML."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

from protocols.errors import InputError
from protocols.text_files import open_bytes

MAX_UNPACKED_BYTES = 300_000_000  # a full sheet of meter reads, a million rows, takes 200 MB
MAX_RATIO = 200  # of a part's size to its packed size; sheets have 5 to 40
SMALL_PART_BYTES = 1_000_000  # any ratio is harmless
MAX_DIRECTORY_BYTES = 1_000_000  # some 10,000 parts

FIX = "save the sheet as CSV"


class Allowance(NamedTuple):
    """How much XML may be held in memory at once. A parsed tag takes far more than its bytes."""

    what: str
    size: int
    tags: int


STRUCTURE = Allowance("its styles and its list of sheets", 4_000_000, 100_000)
TEXTS = Allowance("its distinct texts", 20_000_000, 2_000_000)  # four tags each
ROW = Allowance("the cells of one row", 4_000_000, 100_000)  # a row has 16,384 cells at most


class Archive:
    """Stands in for the `ZipFile` that openpyxl reads from, and counts what it is given."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path = path
        self.file = file
        self.zip = zipfile.ZipFile(file)
        self.unpacked = 0
        self.allow(STRUCTURE)
        parts = self.zip.infolist()
        size = sum(part.file_size for part in parts)
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: it unpacks to {size:,} bytes, over the limit of {MAX_UNPACKED_BYTES:,}; {FIX}"
            )

    def allow(self, allowance: Allowance) -> None:
        self._allowance, self._size, self._tags = allowance, 0, 0

    def open(self, name: str) -> "_Part":
        part = self.zip.getinfo(name)
        # zipfile puts no bound on what one read of another method unpacks to.
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise zipfile.BadZipFile(f"{name} is not packed as a workbook's parts are")
        if part.file_size > max(SMALL_PART_BYTES, MAX_RATIO * part.compress_size):
            raise InputError(
                f"{self._path}: a part of it unpacks to {part.file_size:,} bytes, over the limit of "
                f"{MAX_RATIO} times its packed size; {FIX}"
            )
        return _Part(self, self.zip.open(part))

    def read(self, name: str) -> bytes:
        with self.open(name) as part:
            return part.readall()

    def count(self, xml: bytes) -> None:
        self.unpacked += len(xml)
        self._size += len(xml)
        self._tags += xml.count(b"<")
        what, size, tags = self._allowance
        if self._size > size or self._tags > tags:
            limit = f"{size:,} bytes" if self._size > size else f"{tags:,} XML tags"
            raise InputError(f"{self._path}: {what} are over the limit of {limit}; {FIX}")


class _Part(io.RawIOBase):
    def __init__(self, archive: Archive, stream: IO[bytes]) -> None:
        self._archive, self._stream = archive, stream

    def read(self, size: int = io.DEFAULT_BUFFER_SIZE) -> bytes:
        xml = self._stream.read(size)
        self._archive.count(xml)
        return xml


class _PackedFile(io.BufferedReader):
    """zipfile takes the directory in one read, and then makes an object of each entry."""

    def read(self, size: int | None = -1) -> bytes:
        if size and size > MAX_DIRECTORY_BYTES:
            raise zipfile.BadZipFile(f"its list of parts is over the limit of {MAX_DIRECTORY_BYTES:,} bytes")
        return super().read(size)


@contextmanager
def open_archive(path: Path, max_bytes: int | None = None) -> Iterator[Archive]:
    """Whatever goes wrong while it is open becomes an InputError."""
    with open_bytes(path, max_bytes) as file:
        try:
            with _PackedFile(io.FileIO(file.fileno(), closefd=False)) as packed:
                yield Archive(path, packed)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl checks little, so bad XML fails in every way
            raise InputError(
                f"{path}: the workbook is cut short or damaged ({str(error)[:100]!r}); save it again"
            ) from error
