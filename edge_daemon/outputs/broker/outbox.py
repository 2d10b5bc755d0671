"""The events that the broker has not yet acknowledged, in order, and what must stay in step with them.

They are held in memory and written through to disk, so a failing disk costs durability and nothing else.
"""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import msgspec

from edge_daemon.events import Event
from edge_daemon.outputs.broker.fitting import MAX_PAYLOAD_BYTES, fit
from edge_daemon.outputs.broker.outbox_file import OutboxFile, read_contents
from edge_daemon.state.folder import StateFolder

FILE = "outbox.sqlite"
MAX_DELETED = 100  # in one transaction, so that its journal fits in the room that is reserved
_LEDGER = "ledger"

log = logging.getLogger(__name__)


class _Ledger(msgspec.Struct):
    site: str
    next_seq: int = 1
    dropped: dict[str, int] = {}  # by type, since the folder was made


class _Head(msgspec.Struct):
    type: str
    state: str
    alarm_id: str = ""


class _Entry(NamedTuple):
    payload: bytes
    type: str
    worth: int
    alarm_id: str


def _entry(payload: bytes) -> _Entry:
    """An outage's update goes before its raising or clearing: each event carries every field."""
    head = msgspec.json.decode(payload, type=_Head)
    worth = {"disturbance": 0, "input": 1}.get(head.type, 2 if head.state == "updated" else 3)
    return _Entry(payload, head.type, worth, head.alarm_id)


class Outbox:
    """`first`, `heads` and `acknowledge` are for the publisher's thread; the rest is for one other."""

    def __init__(self, folder: StateFolder, site: str, max_bytes: int) -> None:
        """InputError if a newer linewatch wrote the file."""
        self.kept: dict[str, bytes] = {}  # as last given to `add`
        self.disk_problem: str | None = None
        self.began_empty = True  # there was no file, or one that was never written
        self.overflowing = False  # something was dropped, and the rest has not gone out since
        self._folder, self._max_bytes = folder, max_bytes
        self._ledger = _Ledger(site)
        self._lock = threading.Lock()
        self._entries: dict[int, _Entry] = {}
        self._by_worth: list[dict[int, None]] = [{}, {}, {}, {}]
        self._bytes = 0
        self._file: OutboxFile | None = None
        self._unusable: str | None = None  # why the file must be moved before another is written
        self._unsaved: dict[int, bytes] = {}
        self._unsaved_keys: set[str] = set()
        self._gone: set[int] = set()  # from memory, but not yet from the file
        self._dirty = True
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            (folder.path / FILE).lstat()
            self._load()
        self.sync()

    def __len__(self) -> int:
        return len(self._entries)

    def __contains__(self, seq: object) -> bool:
        return seq in self._entries

    @property
    def next_seq(self) -> int:
        return self._ledger.next_seq

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self._ledger.dropped)

    def add(self, events: Sequence[Event], kept: Mapping[str, bytes]) -> None:
        """Stores `events` and `kept` in one transaction. Only then can the events be sent."""
        self._unsaved_keys |= {key for key, value in kept.items() if self.kept.get(key) != value}
        self.kept.update(kept)
        with self._lock:
            for event in events:
                self._ledger.next_seq = event.seq + 1
                payload = event.to_json()
                self._unsaved[event.seq] = fit(payload, min(MAX_PAYLOAD_BYTES, self._max_bytes)) or payload
                self._hold(event.seq, self._unsaved[event.seq])
            while self._bytes > self._max_bytes and len(self._entries) > 1:
                self._drop_least()
            self._save()

    def first(self) -> tuple[int, bytes] | None:
        with self._lock:
            return next(((seq, entry.payload) for seq, entry in self._entries.items()), None)

    def heads(self) -> list[tuple[int, bytes]]:
        """The first event of each alarm, outages first: those that may pass one that is stuck."""
        with self._lock:
            seqs = {entry.alarm_id: seq for seq, entry in reversed(self._entries.items())}.values()
            in_order = sorted(seqs, key=lambda seq: (self._entries[seq].type != "outage", seq))
            return [(seq, self._entries[seq].payload) for seq in in_order]

    def acknowledge(self, seq: int) -> None:
        """The file follows at the next `sync`; a crash before that sends the event again, with its id."""
        with self._lock:
            # To spare the card, a disturbance leaves the file with the next write that is due anyway.
            if seq in self._entries and self._release(seq).type != "disturbance":
                self._dirty = True
            self.overflowing &= bool(self._entries)

    def sync(self) -> None:
        """Brings the file up to date. Writes nothing if it is."""
        with self._lock:
            while self._dirty:
                self._save()
                if self.disk_problem:
                    return

    def close(self) -> None:
        self._dirty |= bool(self._gone)
        self.sync()
        self._close_file()

    def _load(self) -> None:
        contents = read_contents(self._folder.path / FILE)
        self.began_empty = not (contents.damage or contents.kept)
        self._unusable = contents.damage and (
            f"it is damaged ({contents.damage}); events saved from it: {len(contents.events)}; "
            "others, and standing alarms, may be lost"
        )
        if stored := contents.kept.pop(_LEDGER, None):
            ledger = msgspec.json.decode(stored, type=_Ledger)
            if ledger.site != self._ledger.site:
                self._unusable = f"it belongs to the site {ledger.site!r}"
                return
            self._ledger, self._dirty = ledger, bool(self._unusable)
        self.kept = contents.kept
        for seq, payload in contents.events.items():
            self._hold(seq, fit(payload, MAX_PAYLOAD_BYTES) or payload)
            self._ledger.next_seq = max(self._ledger.next_seq, seq + 1)

    def _hold(self, seq: int, payload: bytes) -> None:
        entry = self._entries[seq] = _entry(payload)
        self._by_worth[entry.worth][seq] = None
        self._bytes += len(payload)

    def _release(self, seq: int) -> _Entry:
        entry = self._entries.pop(seq)
        del self._by_worth[entry.worth][seq]
        self._bytes -= len(entry.payload)
        if self._unsaved.pop(seq, None) is None:
            self._gone.add(seq)
        return entry

    def _drop_least(self) -> None:
        seq = next(seq for seqs in self._by_worth for seq in seqs)
        kind = self._release(seq).type
        self._ledger.dropped[kind] = self._ledger.dropped.get(kind, 0) + 1
        self.overflowing = True
        log.warning("the outbox is full: dropped the %s event with seq %d", kind, seq)

    def _save(self) -> None:
        gone = sorted(self._gone)[:MAX_DELETED]
        try:
            file = self._open()
            if file.is_new:
                self._unsaved = {seq: entry.payload for seq, entry in self._entries.items()}
                self._unsaved_keys = set(self.kept)
            kept = {key: self.kept[key] for key in self._unsaved_keys}
            file.write(self._unsaved, gone, {**kept, _LEDGER: msgspec.json.encode(self._ledger)})
        except (OSError, sqlite3.Error) as error:
            self._close_file()
            if type(error) is sqlite3.DatabaseError:  # its subclasses are the passing troubles
                self._unusable = f"it is damaged ({error}); no event is lost"
            cause = getattr(error, "strerror", None) or error
            self.disk_problem = f"the outbox can't be written ({cause}), so a restart would lose its events"
            self._dirty = True
        else:
            self._unsaved, self._gone = {}, self._gone.difference(gone)
            self._unsaved_keys = set()
            self._dirty, self.disk_problem = bool(self._gone), None

    def _open(self) -> OutboxFile:
        if self._file is None:
            self._folder.claim()
            path = self._folder.path / FILE
            if self._unusable and path.exists():
                target = self._folder.set_aside(FILE, self._unusable)
                with contextlib.suppress(FileNotFoundError):
                    path.with_name(f"{FILE}-journal").rename(f"{target}-journal")
            self._unusable = None
            self._file = OutboxFile(path)
        return self._file

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
