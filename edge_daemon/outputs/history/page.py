"""The routes `/history`, `/history.csv` and `/history.json`, which take the command's filters."""

import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qs, urlencode

from edge_daemon.outputs.history.listing import HEADINGS, csv_table, json_lines, words
from edge_daemon.outputs.history.query import TYPES, Query
from edge_daemon.outputs.web.markup import Content, Markup, asset, document, policy, tag
from edge_daemon.state.history import Incident, read_history
from protocols.errors import InputError

MAX_ROWS = 500
MAX_CPU_SHARE = 0.15  # the detector has the interpreter for the rest, however often the history is asked for
_STYLE = asset(__package__, "history.css")
POLICY = policy(_STYLE).replace("form-action 'none'", "form-action 'self'")
_HTML, _TEXT = "text/html; charset=utf-8", "text/plain; charset=utf-8"
_EXPORTS = {
    "/history.csv": ("text/csv; charset=utf-8", csv_table),
    "/history.json": ("application/x-ndjson", json_lines),
}
ROUTES = ("/history", *_EXPORTS)
_HINTS = {"since": "2026-05-28, or 7d", "until": "2026-05-28T20:35", "place": "line, bus or fuse"}
Form = dict[str, list[str]]


class HistoryPage:
    def __init__(self, site: str, state_dir: Path, weak_spots: Callable[[], tuple[str, ...]]) -> None:
        self._site, self._state_dir, self._weak_spots = site, state_dir, weak_spots
        self._reading = threading.Lock()
        self._rested_s = 0.0

    def answer(self, path: str, query: str) -> tuple[HTTPStatus, str, bytes]:
        """One at a time. Nobody waits for more than one other, so the live page always finds a thread."""
        if not self._reading.acquire(timeout=1):
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"The history is being read; ask again.\n"
        try:
            time.sleep(max(0, self._rested_s - time.monotonic()))
            began_s, cpu_s = time.monotonic(), time.thread_time()
            answer = self._answer(path, parse_qs(query))
            self._rested_s = began_s + (time.thread_time() - cpu_s) / MAX_CPU_SHARE
            return answer
        finally:
            self._reading.release()

    def _answer(self, path: str, form: Form) -> tuple[HTTPStatus, str, bytes]:
        form = {name: form[name] for name in (*_HINTS, "type") if name in form}
        since, until, place = (_typed(form, name) for name in _HINTS)
        try:
            query = Query.of(since, until, form.get("type", ()), place)
        except InputError as error:
            if path in _EXPORTS:
                return HTTPStatus.BAD_REQUEST, _TEXT, f"{error}\n".encode()
            return HTTPStatus.BAD_REQUEST, _HTML, self._page(form, _notice(str(error)))
        history = read_history(self._state_dir)
        chosen = query.select(history.incidents)
        if path in _EXPORTS:
            content_type, write = _EXPORTS[path]
            return HTTPStatus.OK, content_type, write(chosen)
        return HTTPStatus.OK, _HTML, self._page(form, (map(_notice, history.flaws), _list(chosen, form)))

    def _page(self, form: Form, content: Content) -> bytes:
        body = (
            tag("header", tag("h1", f"{self._site}: history"), tag("a", "Live page", href="./")),
            (tag("p", f"△ {text}.", class_="notice spot") for text in self._weak_spots()),
            _form(form),
            tag("main", content),
        )
        return document(f"History · {self._site} · linewatch", _STYLE, body)


def _typed(form: Form, name: str) -> str:
    return form.get(name, [""])[-1]


def _notice(text: str) -> Markup:
    return tag("p", text, class_="notice", role="alert")


def _form(form: Form) -> Markup:
    fields = (
        tag(
            "label",
            f"{name.capitalize()} ",
            tag("input", name=name, value=_typed(form, name), placeholder=hint),
        )
        for name, hint in _HINTS.items()
    )
    ticked = dict.fromkeys(form.get("type", ()), "")
    types = (
        tag("label", tag("input", type="checkbox", name="type", value=name, checked=ticked.get(name)), name)
        for name in TYPES
    )
    return tag("form", fields, tag("span", types), tag("button", "Show"), action="history")


def _list(chosen: list[Incident], form: Form) -> Iterator[Markup]:
    if not chosen:
        yield tag("p", "No incident fits." if form else "No incident is on record.")
        return
    count = f"{len(chosen):,} incident{'s' * (len(chosen) > 1)}"
    filters = f"?{urlencode(form, doseq=True)}" if form else ""
    yield tag(
        "p",
        f"The newest {MAX_ROWS} of {count}." if len(chosen) > MAX_ROWS else f"{count}, newest first.",
        (
            tag("a", kind.upper(), href=f"history.{kind}{filters}", download=f"history.{kind}")
            for kind in ("csv", "json")
        ),
    )
    rows = (
        tag("tr", (tag("td", cell) for cell in words(it)), class_=f"{it.type} {it.outcome}")
        for it in reversed(chosen[-MAX_ROWS:])
    )
    yield tag("table", tag("thead", tag("tr", (tag("th", name) for name in HEADINGS))), tag("tbody", rows))
