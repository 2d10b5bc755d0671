"""Serves the live page, GeoJSON, /metrics and /healthz from threads that the detector never waits for."""

import contextlib
import io
import ipaddress
import logging
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple

import msgspec

from edge_daemon.outputs import geojson
from edge_daemon.outputs.history import page as history
from edge_daemon.outputs.web.diagram import map_script, map_style
from edge_daemon.outputs.web.page import (
    POLICY,
    prepare_map,
    render_geojson,
    render_page,
    render_plan,
    render_starting,
)
from edge_daemon.outputs.web.settings import WebSettings
from edge_daemon.view import SiteView
from protocols.errors import InputError

MAX_CONNECTIONS = 16  # one more evicts the oldest, so stuck browsers can't lock the others out
MAX_REQUEST_BYTES = 16384
CONNECTION_S = 10.0  # for a whole request and its answer, however slowly the bytes trickle
PAUSE_S = 0.02  # after each request: one that asks without cease would starve the detector of the interpreter
PERIOD_S, MAX_CPU_SHARE = 1.0, 0.15  # thousands of buses cost more than this, and are drawn less often
STALLED_S = 10.0  # the main loop publishes about once a second; this long without is a hang

_HTML, _TEXT = "text/html; charset=utf-8", "text/plain; charset=utf-8"
Answer = tuple[HTTPStatus, str, bytes]
log = logging.getLogger(__name__)


class _Drawn(NamedTuple):
    edition: object
    answer: Answer
    good_until_s: float


class WebServer:
    def __init__(self, settings: WebSettings) -> None:
        self.url = settings.url  # after `start`, with the port that was taken
        self.history: history.HistoryPage | None = None  # set before `start`
        self._settings = settings
        self._listener: _Listener | None = None
        self._published: tuple[SiteView, float] | None = None
        self._drawing = threading.Lock()
        self._prepared = False
        self._drawn: dict[str, _Drawn] = {}

    def start(self) -> None:
        """Does nothing if the page is switched off. InputError if the address can't be had."""
        if not self._settings.enabled:
            return
        try:
            host, port = self._settings.address()
            self._listener = _Listener(host, port, self._answer)
        except (OSError, ValueError) as error:
            raise InputError(
                f'[web] url = "{self.url}": can\'t listen there ({error}); '
                "choose a free port on one of this machine's addresses"
            ) from error
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._listener.server_address[1]}"
        threading.Thread(target=self._listener.serve_forever, args=(0.2,), name="web", daemon=True).start()

    def publish(self, view: SiteView) -> None:
        """Takes no lock and does no work: a view is drawn only when somebody asks for it."""
        self._published = view, time.monotonic()
        if self._listener and not self._prepared and view.feeder and view.pipeline.reference:
            self._prepared = True
            threading.Thread(target=self._prepare, args=(view,), name="map", daemon=True).start()

    def _prepare(self, view: SiteView) -> None:
        """At the start, since the first browser often comes with an alarm, and would slow the next."""
        with self._drawing:
            prepare_map(view)

    def close(self) -> None:
        if self._listener:
            self._listener.shutdown()
            self._listener.server_close()
            self._listener = None

    def _answer(self, address: str) -> Answer:
        path, _, query = address.partition("?")
        if self.history and path in history.ROUTES:
            return self.history.answer(path, query)
        view, made = self._published or (None, 0.0)
        age_s = time.monotonic() - made
        if path == "/healthz":
            return _health(view, age_s)
        if part := _part_of_map(path):
            return part
        if not (draw := {"/": _page, "/metrics": _metrics, "/alarms.geojson": _geojson}.get(path)):
            return (
                HTTPStatus.NOT_FOUND,
                _TEXT,
                b"There are /, /history, /alarms.geojson, /metrics and /healthz.\n",
            )
        # Each view is drawn once, however many browsers ask; and once a second if no other follows it.
        edition = made, int(age_s), age_s > STALLED_S
        with self._drawing:
            drawn = self._drawn.get(path)
            if drawn is None or (drawn.edition != edition and time.monotonic() >= drawn.good_until_s):
                began_s = time.thread_time()
                answer = draw(view, age_s)
                cost_s = time.thread_time() - began_s
                rest_s = cost_s / MAX_CPU_SHARE if cost_s > MAX_CPU_SHARE * PERIOD_S else 0.0
                drawn = self._drawn[path] = _Drawn(edition, answer, time.monotonic() + rest_s)
            return drawn.answer


def _page(view: SiteView | None, age_s: float) -> Answer:
    return HTTPStatus.OK, _HTML, render_page(view, stalled=age_s > STALLED_S) if view else render_starting()


def _part_of_map(path: str) -> Answer | None:
    """A browser asks for each once."""
    if path == "/map.js":
        return HTTPStatus.OK, "text/javascript; charset=utf-8", map_script().encode()
    if path == "/map.css":
        return HTTPStatus.OK, "text/css; charset=utf-8", map_style().encode()
    if path == "/map.json" and (plan := render_plan()):
        return HTTPStatus.OK, "application/json", plan
    return None


def _geojson(view: SiteView | None, age_s: float) -> Answer:
    """A GIS has no banner, and would show an old or an empty layer as the truth."""
    if view is None or age_s > STALLED_S:
        return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"The daemon is starting, or has stalled.\n"
    return HTTPStatus.OK, geojson.CONTENT_TYPE, render_geojson(view)


def _metrics(view: SiteView | None, age_s: float) -> Answer:
    from edge_daemon.outputs.metrics import CONTENT_TYPE, render_metrics

    if view is None:
        return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"The daemon is starting.\n"
    return HTTPStatus.OK, CONTENT_TYPE, render_metrics(view, age_s)


def _health(view: SiteView | None, age_s: float) -> Answer:
    state: str
    if view is None:
        state, problems = "starting", []
    elif age_s > STALLED_S:
        state, problems = "stalled", [f"the main loop has not reported for {age_s:.0f} s"]
    else:
        state, problems = view.state, list(view.problems)
    status = HTTPStatus.OK if state in ("learning", "watching") else HTTPStatus.SERVICE_UNAVAILABLE
    return status, "application/json", msgspec.json.encode({"state": state, "problems": problems}) + b"\n"


class _Listener(socketserver.ThreadingTCPServer):
    """A thread for each connection, with a bound on their number and on their lives."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 4 * MAX_CONNECTIONS

    def __init__(self, host: str, port: int, answer: Callable[[str], Answer]) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.answer = answer
        self._deadlines: dict[socket.socket, float] = {}  # oldest first
        self._threads_free = threading.Semaphore(MAX_CONNECTIONS)
        super().__init__((host, port), _Handler)
        self.loopback = ipaddress.ip_address(self.socket.getsockname()[0]).is_loopback

    def process_request(self, request: Any, client_address: Any) -> None:
        if not self._threads_free.acquire(blocking=False):
            self._hang_up(list(self._deadlines)[:1])
            self._threads_free.acquire()
        self._deadlines[request] = time.monotonic() + CONNECTION_S
        super().process_request(request, client_address)
        time.sleep(PAUSE_S)

    def shutdown_request(self, request: Any) -> None:
        super().shutdown_request(request)
        if self._deadlines.pop(request, None) is not None:
            self._threads_free.release()

    def service_actions(self) -> None:
        now = time.monotonic()
        self._hang_up([request for request, deadline in self._deadlines.copy().items() if deadline < now])

    def server_close(self) -> None:
        self._hang_up(list(self._deadlines))
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser that went away is no news
            log.exception("the live page could not be served")

    @staticmethod
    def _hang_up(requests: list[socket.socket]) -> None:
        for request in requests:
            with contextlib.suppress(OSError):
                request.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    server: _Listener

    def handle(self) -> None:
        """Reads the request first, within our bound: the standard library would hold 6 MB of headers."""
        head = b""
        while b"\n\r\n" not in head and b"\n\n" not in head:
            more = self.connection.recv(MAX_REQUEST_BYTES - len(head))
            if not more:
                return
            head += more
        self.rfile.close()
        self.rfile = io.BytesIO(head)
        self.handle_one_request()

    def do_GET(self) -> None:
        if self.server.loopback and not _is_local_name(self.headers.get("Host", "localhost")):
            status, content_type = HTTPStatus.MISDIRECTED_REQUEST, _TEXT
            body = b"Ask for this page by localhost or by IP address.\n"
        else:
            status, content_type, body = self.server.answer(self.path)
        self.send_response_only(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header(
            "Content-Security-Policy", history.POLICY if self.path.startswith("/history") else POLICY
        )
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """A line a second for each open page would wear out the SD card."""


def _is_local_name(host: str) -> bool:
    """False for a name that a foreign site could point at loopback, to read the page through a browser."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost"
    return True
