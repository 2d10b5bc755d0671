"""Opens users' files, and turns the bytes of the text ones into lines, however they were saved."""

import codecs
import io
import logging
import re
import stat
import unicodedata
from pathlib import Path
from typing import BinaryIO

from protocols.errors import InputError
from protocols.file_options import FileOptions, settle

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 4_000_000  # for `read_text`; a configuration of 6,000 meters is under 1 MB
HEAD_BYTES = 4096  # enough to tell what a file is

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ZIP = b"PK\x03\x04"
_FOREIGN = (
    (_ZIP, "a workbook or a zip archive, where a text file is needed; check the name, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "an .xls workbook, or one with a password; save it as .xlsx with none, or as CSV"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\xfd7zXZ", "compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"%PDF", "a PDF document; export the data as CSV"),
    (b"PAR1", "a Parquet file; export the data as CSV"),
    (b"\x89HDF", "an HDF5 file; export the data as CSV"),
    (b"\x89PNG", "a picture; check the name"),
    (b"\xff\xd8\xff", "a picture; check the name"),
)
_CONTROLS = re.compile("[\x01-\x08\x0e-\x19]")  # text has tabs, line ends, escapes and padding NULs only
_UNDECODED = re.compile("[\udc80-\udcff]+")  # how `surrogateescape` keeps bytes that it can't decode
# Western words have two accents in a row at most (größe); other scripts read as longer runs, or as symbols.
_NOT_WESTERN = re.compile("[^\x00-\x7f]{3}|[^\x00-\xffŒœŠšŽžŸ€‘’“”„–—…•™]")


def open_bytes(path: Path, max_bytes: int | None = None) -> BinaryIO:
    """Opens a regular file, which can be read more than once."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path}: this is {kind}; name a file")
        if max_bytes is not None and status.st_size > max_bytes:
            raise InputError(
                f"{path}: the file has {status.st_size:,} bytes, over the limit of {max_bytes:,}; "
                "check that it is the right file, or split it"
            )
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the name and the permissions") from error
    except ValueError as error:
        raise InputError(f"{path}: this can't be a file's name ({error})") from error


def is_workbook(path: Path) -> bool:
    """Whether it is a zip archive, as an .xlsx file is, whatever its name."""
    with open_bytes(path) as file:
        return file.read(len(_ZIP)) == _ZIP


def refuse_foreign(path: Path, head: bytes) -> None:
    for magic, what in _FOREIGN:
        if head.startswith(magic):
            raise InputError(f"{path}: this is {what}")


def encoding_of(head: bytes, stated: str | None = None) -> str:
    """What the file marks, else what the user stated, else UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a NUL beside nearly every character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return stated or "utf-8"


def is_text(head: bytes) -> bool:
    return not _CONTROLS.search(head.decode(encoding_of(head), "replace")) and not head.startswith(bytes(8))


class TextFile:
    """A text file, and the one decision about bytes in it that are not UTF-8.

    Such bytes pass through `open` undecoded, and only text that is used goes through `repair`: a remark
    in an unknown code page does not stop a file whose names and numbers are plain.
    """

    def __init__(
        self, path: Path, options: FileOptions, max_bytes: int | None, *, is_table: bool = True
    ) -> None:
        if problems := options.problems():
            raise InputError("; ".join(problems))
        self.path = path
        with open_bytes(path, max_bytes) as file:
            head = file.read(HEAD_BYTES)
        refuse_foreign(path, head)
        if not is_text(head):
            raise InputError(f"{path}: this is not a text file; check the name")
        self._encoding = encoding_of(head, options.encoding)
        self._stated = options.encoding
        self._warned = False
        self._fix = "save it as UTF-8" + f", or {settle('encoding', 'NAME')}" * is_table

    def open(self) -> io.TextIOWrapper:
        """Every kind of line end reads as a line feed. Reading may raise UnicodeError: see `undecodable`."""
        return io.TextIOWrapper(open_bytes(self.path), self._encoding, "surrogateescape")

    def undecodable(self, error: UnicodeError) -> InputError:
        return InputError(
            f"{self.path}: the file is cut short, damaged or not {self._encoding} "
            f"({getattr(error, 'reason', error)}); save it again as UTF-8"
        )

    def repair(self, text: str) -> str:
        """`text` with composed accents, and with stray bytes read as Western Windows. Raises ValueError."""
        if text.isascii():
            return text
        if _UNDECODED.search(text):
            guess = guess_western(text)
            if self._stated or _NOT_WESTERN.search(guess):
                raise ValueError(
                    f"the text is not in the encoding {self._stated or 'UTF-8'}; save the file as UTF-8, or "
                    + settle("encoding", "cp1250, cp1251, gbk", "another code page")
                )
            if not self._warned:
                self._warned = True
                log.warning(
                    "%s is not UTF-8, and was read as cp1252, as in %r; if that is wrong, %s",
                    self.path,
                    guess.strip()[:60],
                    self._fix,
                )
            text = guess
        return unicodedata.normalize("NFC", text)


def guess_western(text: str) -> str:
    return _UNDECODED.sub(lambda m: m[0].encode("ascii", "surrogateescape").decode("cp1252", "replace"), text)


def read_text(path: Path, *, encoding: str | None = None, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The whole of a small text file, such as a TOML one, with line feeds for line ends."""
    source = TextFile(path, FileOptions(encoding=encoding), max_bytes, is_table=False)
    try:
        with source.open() as file:
            lines = list(file)
    except UnicodeError as error:
        raise source.undecodable(error) from error
    for index, line in enumerate(lines):
        try:
            lines[index] = guess_western(line) if line.lstrip().startswith("#") else source.repair(line)
        except ValueError as error:
            raise InputError(f"{path}, line {index + 1}: the text is not UTF-8; save it as UTF-8") from error
    return "".join(lines)


def as_typed(text: str) -> str:
    """Undoes what a word processor or a web page makes of text that has only names and numbers."""
    return text.translate(str.maketrans("“”„‘’\xa0\u202f−–", '"""\'\'  --', "\u200b\ufeff"))
