"""The outbox's SQLite file."""

import contextlib
import sqlite3
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from protocols.errors import InputError

VERSION = 1
MOST_VERSIONS = 100  # a higher number is a damaged header
PAGE_BYTES = 1024  # small pages halve what a transaction writes
# Room is taken while the disk has some, so that a thousand more events fit once it is full. The journal
# is kept between transactions for the same reason.
RESERVE_BYTES = 2_000_000
JOURNAL_RESERVE_BYTES = 500_000
_PRAGMAS = (
    f"page_size = {PAGE_BYTES}",
    "journal_mode = PERSIST",
    "synchronous = FULL",
    "secure_delete = OFF",
    "cache_size = -500",
)
_TABLES = (
    "CREATE TABLE events (seq INTEGER PRIMARY KEY, payload BLOB NOT NULL, crc INTEGER NOT NULL)",
    "CREATE TABLE kept (key TEXT PRIMARY KEY, value BLOB NOT NULL, crc INTEGER NOT NULL)",
)
_DAMAGE = sqlite3.Error, UnicodeError, MemoryError  # SQLite refuses the memory that a damaged length asks for


@dataclass
class Contents:
    events: dict[int, bytes] = field(default_factory=dict)  # by seq, in order
    kept: dict[str, bytes] = field(default_factory=dict)
    damage: str | None = None  # if so, the rest is what could be saved


def read_contents(path: Path) -> Contents:
    """InputError if a newer linewatch wrote it."""
    # On a read-only disk a cut-off transaction can't be rolled back; then the file is read as it is.
    for mode in ("mode=rw", "immutable=1"):
        contents = Contents()
        try:
            with contextlib.closing(
                sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)
            ) as database:
                database.execute("PRAGMA journal_mode = PERSIST")
                _read(database, path, contents)
            break
        except _DAMAGE as error:
            contents.damage = str(error) or "a row claims an impossible size"
            if not isinstance(error, sqlite3.OperationalError):
                break
    if contents.damage:
        with contextlib.suppress(OSError, *_DAMAGE):
            _salvage(path, contents)
    return contents


def _read(database: sqlite3.Connection, path: Path, contents: Contents) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if not 0 <= version <= MOST_VERSIONS:
        raise sqlite3.DatabaseError("its header is wrong")
    if version > VERSION:
        raise InputError(
            f"{path}: a newer linewatch wrote this (format {version}; this one knows {VERSION}), and it may "
            "hold alarms that were not delivered; upgrade again, or move the file away"
        )
    if not version and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
        return  # made, but never written
    # A damaged definition may still be SQL, and then SQLite's own check passes.
    if not {sql for (sql,) in database.execute("SELECT sql FROM sqlite_master")} >= set(_TABLES):
        raise sqlite3.DatabaseError("its tables are wrongly defined")
    for key, value, crc in database.execute("SELECT key, value, crc FROM kept"):
        if isinstance(key, str) and _is_sound(value, crc):
            contents.kept[key] = value
        else:
            contents.damage = "a stored value fails its checksum"
    for seq, payload, crc in database.execute("SELECT seq, payload, crc FROM events ORDER BY seq"):
        if _is_sound(payload, crc):
            contents.events[seq] = payload
        else:
            contents.damage = "a stored event fails its checksum"
    if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
        contents.damage = "SQLite's own check fails"


def _is_sound(value: object, crc: object) -> bool:
    return isinstance(value, bytes) and zlib.crc32(value) == crc


def _salvage(path: Path, contents: Contents) -> None:
    """Adds the rows that can still be reached in a copy with a sound first page."""
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        for statement in (f"PRAGMA page_size = {PAGE_BYTES}", *_TABLES):
            database.execute(statement)
        image = bytearray(path.read_bytes())
        image += bytes(-len(image) % PAGE_BYTES)
        image[:PAGE_BYTES] = database.serialize()[:PAGE_BYTES]
        image[28:32] = (len(image) // PAGE_BYTES).to_bytes(4)  # the header's count of pages
        database.deserialize(image)
        database.execute("PRAGMA writable_schema = ON")  # or a table beyond a cut would hide the others
        contents.kept = dict(_sound_rows(database, "kept")) | contents.kept
        contents.events = dict(sorted((dict(_sound_rows(database, "events")) | contents.events).items()))


def _sound_rows(database: sqlite3.Connection, table: str) -> Iterator[tuple[Any, bytes]]:
    """From both ends as far as a damaged page, and one by one, so that a bad row costs no other."""
    for beyond, order, rowid in ((">", "ASC", 0), ("<", "DESC", sys.maxsize)):
        following = f"SELECT rowid FROM {table} WHERE rowid {beyond} ? ORDER BY rowid {order} LIMIT 1"
        seen = set()
        with contextlib.suppress(*_DAMAGE):
            while (found := database.execute(following, (rowid,)).fetchone()) and found not in seen:
                seen.add(found)
                (rowid,) = found
                with contextlib.suppress(*_DAMAGE):
                    for key, value, crc in database.execute(f"SELECT * FROM {table} WHERE rowid = ?", found):
                        if isinstance(key, str if table == "kept" else int) and _is_sound(value, crc):
                            yield key, value


class OutboxFile:
    """Every method may raise sqlite3.Error."""

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path, isolation_level=None, timeout=0.5)
        try:
            for pragma in _PRAGMAS:
                self._database.execute(f"PRAGMA {pragma}")
            self.is_new = not self._database.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error:
            self.close()
            raise

    def write(self, events: Mapping[int, bytes], gone: Iterable[int], kept: Mapping[str, bytes]) -> None:
        """One transaction, which is on the disk when this returns."""
        database = self._database
        with database:
            database.execute("BEGIN IMMEDIATE")
            if self.is_new:
                for statement in (*_TABLES, f"PRAGMA user_version = {VERSION}"):
                    database.execute(statement)
            database.executemany("DELETE FROM events WHERE seq = ?", ((seq,) for seq in gone))
            for table, rows in (("events", events), ("kept", kept)):
                checked = ((key, value, zlib.crc32(value)) for key, value in rows.items())
                database.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", checked)
        if self.is_new:
            self.is_new = False
            with contextlib.suppress(sqlite3.OperationalError):  # on a disk that is full already
                self._reserve()

    def close(self) -> None:
        self._database.close()

    def _reserve(self) -> None:
        """Grows the file and its journal with rows that are then deleted; SQLite keeps the pages."""
        database, row_bytes = self._database, 900
        rows = [(-number, bytes(row_bytes)) for number in range(1, RESERVE_BYTES // row_bytes)]
        with database:
            database.execute("BEGIN")
            database.executemany("INSERT INTO events VALUES (?, ?, 0)", rows)
            database.execute("DELETE FROM events WHERE seq < 0")
        with database:
            database.execute("BEGIN")
            database.execute("CREATE TABLE ballast AS SELECT zeroblob(?) AS value", (JOURNAL_RESERVE_BYTES,))
        with database:
            database.execute("BEGIN")
            database.execute("UPDATE ballast SET value = randomblob(length(value))")
            database.execute("DROP TABLE ballast")
