"""The history's files, damaged, and the filters that the page takes from its address."""

import csv
import io
import json
import zlib
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qs

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.events import unstamp
from edge_daemon.outputs.history.listing import COLUMNS, csv_table, json_lines, words
from edge_daemon.outputs.history.page import ROUTES, HistoryPage
from edge_daemon.outputs.history.query import Query
from edge_daemon.outputs.history.recurrence import WeakSpots
from edge_daemon.state.history import FOLDER, read_history
from fuzz.harness import Target, one_of, saved

_SAMPLE = Path(__file__).parents[1] / "tests/edge_daemon/stored/history-1"
_SPOTS = WeakSpots(Feeder(tuple(Branch(f"L{k}", str(k), str(k + 1), 1j, length_m=200) for k in range(150))))
_UNCHECKED = b"00000000 "


def history_file(data: bytes, scratch: Path) -> None:
    """A CRC of zero is made good, to let the damage reach the decoder."""
    lines = [
        b"%08x %s" % (zlib.crc32(line[9:]), line[9:]) if line.startswith(_UNCHECKED) else line
        for line in data.split(b"\n")
    ]
    (scratch / FOLDER).mkdir(exist_ok=True)
    saved(b"\n".join(lines), scratch / FOLDER, "feeder.log")
    incidents = read_history(scratch).incidents
    rows = list(csv.reader(io.StringIO(csv_table(incidents).decode("utf-8-sig"), newline="")))
    assert [len(row) for row in rows] == [len(COLUMNS)] * (1 + len(incidents))
    assert not any(row[COLUMNS.index("text")].startswith(tuple("=+-@\t\r ")) for row in rows)
    assert len([json.loads(line) for line in json_lines(incidents).splitlines()]) == len(incidents)
    for incident in Query.of(since="2026-01-01", types=["fault"], place="44").select(incidents):
        words(incident)
    for incident in incidents[-1:]:
        assert all(spot.text for spot in _SPOTS.find(incidents, unstamp(incident.onset)))


def history_files() -> list[bytes]:
    lines = (_SAMPLE / FOLDER / "feeder.log").read_bytes().splitlines(keepends=True)
    return [b"".join(_UNCHECKED + line[9:] for line in part) for part in (lines[:5], lines[-2:])]


def address(data: bytes, _: Path) -> None:
    page = HistoryPage("elm-street", _SAMPLE, tuple)
    status, content_type, body = page.answer(ROUTES[len(data) % len(ROUTES)], query := data.decode("latin-1"))
    assert status == HTTPStatus.OK or (status == HTTPStatus.BAD_REQUEST and parse_qs(query))
    assert b"<script" not in body or "html" not in content_type


def addresses() -> list[bytes]:
    return [b"since=2026-05-28T15:35-05:00&until=2026-06-30&type=fault&type=input&place=44", b"since=7d"]


TARGETS = {"history": one_of(Target(history_file, history_files), Target(address, addresses))}
