"""Incidents in words, as JSON and as CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable

import msgspec

from edge_daemon.outputs.wording import clock, span
from edge_daemon.state.history import Incident
from edge_daemon.text import printable

HEADINGS = ("Onset (UTC)", "What", "Lasted", "Outcome", "As told at the time")
_OWN = (
    *("site", "alarm_id", "type", "onset", "raised", "ended", "duration_s", "outcome", "kind", "cause"),
    *("phases", "line", "from_bus", "to_bus", "score", "device", "start_at", "buses_lost", "lost_kw"),
    *("source", "acknowledged_by", "shelved_by", "text"),
)
_STAMPS = ("onset", "raised", "ended")
_OF_FAULT = ("phases", "amps", "duration_s")
_OF_POSITION = ("x", "y", "lat", "lon")
COLUMNS = (*_OWN, *(f"fault_{name}" for name in (*_OF_FAULT, "bus", "score")), *_OF_POSITION)
# What a spreadsheet shows as written: a short whole number, or a word that it takes for no date or truth.
_SAFE = re.compile(
    r"(0|[1-9][0-9]{0,10})$|(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d)"
    r"[^\W\d]",
    re.IGNORECASE,
)
_FORMULA_IN_TEXT = re.compile(r""";(?=[ "]*[=+\-@])""")  # where lists are split at semicolons, a cell begins


def words(incident: Incident) -> tuple[str, ...]:
    """One for each of `HEADINGS`."""
    what = "fault" if incident.type == "disturbance" and incident.fault else incident.type
    lasted = "" if incident.duration_s is None else _lasted(incident.duration_s)
    return clock(incident.onset), what, lasted, incident.outcome, incident.text


def _lasted(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if 2 <= hours < 48 else span(seconds)


def json_lines(incidents: Iterable[Incident]) -> bytes:
    """In ASCII, so that no name can act on a terminal."""
    records = (msgspec.to_builtins(it) | {"duration_s": it.duration_s} for it in incidents)
    return "".join(json.dumps(record, separators=(",", ":")) + "\n" for record in records).encode()


def csv_table(incidents: Iterable[Incident]) -> bytes:
    """With the byte order mark by which Excel knows UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(COLUMNS)
    for it in incidents:
        place = it.fault.places[0] if it.fault and it.fault.places else None
        values = [getattr(it, name) for name in _OWN]
        for part, names in ((it.fault, _OF_FAULT), (place, ("bus", "score")), (it.position, _OF_POSITION)):
            values += [getattr(part, name, None) for name in names]
        writer.writerow(
            _as_text(value) if value and isinstance(value, str) and name not in _STAMPS else value
            for name, value in zip(COLUMNS, values, strict=True)
        )
    return text.getvalue().encode("utf-8-sig")


def _as_text(text: str) -> str:
    """An apostrophe keeps `=A1` from being a formula, line `7-8` a date, and bus `007` a number."""
    text = _FORMULA_IN_TEXT.sub(";'", printable(text))
    return text if _SAFE.match(text) else f"'{text}"
