import contextlib
import http.client
import json
import socket
import threading
import time
from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from edge_daemon.outputs.web import plan, server
from edge_daemon.outputs.web.server import WebServer
from edge_daemon.outputs.web.settings import WebSettings
from edge_daemon.view import SourceHealth
from protocols.errors import InputError
from tests.support.broker import DEADLINE_S, accepts, free_port, wait_until
from tests.support.views import ODD_NAME, ODD_NAME_SHOWN, outage, site_view


@pytest.fixture
def web():
    with contextlib.closing(WebServer(WebSettings("http://127.0.0.1:0"))) as web:
        web.start()
        yield web


def ask(web, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(web.url).netloc, timeout=DEADLINE_S)) as link:
        link.request(method, path, headers=headers)
        answer = link.getresponse()
        return answer.status, answer.read().decode(), answer.headers


def connect(web):
    return socket.create_connection(("127.0.0.1", urlsplit(web.url).port), timeout=DEADLINE_S)


def is_hung_up(link):
    with contextlib.suppress(ConnectionResetError):
        return link.recv(1) == b""
    return True


def metrics(web):
    families = text_string_to_metric_families(ask(web, "/metrics")[1])
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_it_listens_on_loopback_unless_told_otherwise():
    assert WebSettings().address()[0] == "127.0.0.1"


@pytest.mark.parametrize(
    "url",
    [
        "8471",
        "https://localhost:1",
        "http://localhost",
        "http://:1",
        "http://localhost:99999",
        "http://[::1:1",
    ],
)
def test_a_bad_url_is_named_with_an_example(url):
    [problem] = WebSettings(url).problems()
    assert url in problem
    assert WebSettings().url in problem


def test_a_port_in_use_is_named(web):
    with pytest.raises(InputError, match=f"{web.url}.*in use.*free port"):
        WebServer(WebSettings(web.url)).start()


def test_switched_off_it_listens_nowhere():
    port = free_port()
    with contextlib.closing(WebServer(WebSettings(f"http://127.0.0.1:{port}", enabled=False))) as web:
        web.start()
        assert not accepts(port)


def test_health_is_good_only_while_the_daemon_runs_and_is_not_degraded(web, monkeypatch):
    def health():
        status, body, _ = ask(web, "/healthz")
        return status, json.loads(body)["state"]

    assert health() == (503, "starting")
    web.publish(site_view(state="degraded", problems=("the disk is full",)))
    assert health() == (503, "degraded")
    assert "the disk is full" in ask(web, "/healthz")[1]
    web.publish(site_view(state="learning"))
    assert health() == (200, "learning")
    web.publish(site_view(outage()))
    assert health() == (200, "watching")
    assert "has stalled" not in ask(web, "/")[1]
    monkeypatch.setattr(server, "STALLED_S", -1)
    assert health() == (503, "stalled")
    assert "has stalled" in ask(web, "/")[1]


def test_metrics_give_each_sources_figures_and_the_daemons(web):
    pmu = SourceHealth("p", "pmu", None, (), 100, 2, 30, 4, 5, 0.06, 7)
    meter = SourceHealth("m", "meter", "silent")
    web.publish(
        site_view(outage(), sources=(pmu, meter), outbox_depth=8, lag_s=0.9, events_total={"outage": 3})
    )
    found = metrics(web)
    for name, value in {
        "up": 1,
        "frames_total": 100,
        "crc_errors_total": 2,
        "dropped_bytes_total": 30,
        "gaps_total": 4,
        "reconnects_total": 5,
        "latency_seconds": 0.06,
        "clock_quality": 7,
    }.items():
        assert found[f"linewatch_source_{name}", "elm", "p", "pmu"] == value
    assert found["linewatch_source_up", "elm", "m", "meter"] == 0
    assert ("linewatch_source_clock_quality", "elm", "m", "meter") not in found
    assert found["linewatch_outbox_depth", "elm"] == 8
    assert found["linewatch_pipeline_lag_seconds", "elm"] == 0.9
    assert found["linewatch_events_total", "elm", "outage"] == 3
    assert found["linewatch_standing_alarms", "elm", "outage"] == 1
    assert (found["linewatch_state", "elm", "watching"], found["linewatch_state", "degraded", "elm"]) == (
        1,
        0,
    )


def test_process_metrics_need_nothing_that_the_unit_hides(web, monkeypatch):
    def open_as_under_proc_subset_pid(path, *arguments, real_open=open, **keywords):
        if str(path).startswith("/proc/") and not str(path).startswith("/proc/self/"):
            raise FileNotFoundError(path)
        return real_open(path, *arguments, **keywords)

    monkeypatch.setattr("builtins.open", open_as_under_proc_subset_pid)
    web.publish(site_view())
    found = metrics(web)
    assert found["process_resident_memory_bytes",] > 0
    assert 0 < time.time() - found["process_start_time_seconds",] < time.clock_gettime(time.CLOCK_BOOTTIME)


def test_an_odd_name_stays_text_in_metrics(web):
    web.publish(site_view(last=ODD_NAME))
    assert metrics(web)["linewatch_source_up", "elm", "pmu", f"pmu {ODD_NAME_SHOWN}"] == 1
    assert ask(web, "/metrics")[1].replace("\n", "").isprintable()


def test_it_is_read_only_and_serves_no_files(web):
    web.publish(site_view())
    assert ask(web, "/", "POST")[0] == 501
    assert ask(web, "/style.css")[0] == 404
    status, body, headers = ask(web, "/?kiosk", "HEAD")
    assert (status, body) == (200, "")
    assert headers["Content-Security-Policy"].startswith("default-src 'none'")
    assert "unsafe" not in headers["Content-Security-Policy"]


@pytest.mark.parametrize(
    ("host", "status"), [("localhost:1", 200), ("[::1]:1", 200), ("127.0.0.1", 200), ("other.example", 421)]
)
def test_on_loopback_it_answers_only_to_local_names(web, host, status):
    assert ask(web, "/", Host=host)[0] == status


def test_stuck_browsers_are_evicted_and_lock_nobody_out(web, monkeypatch):
    monkeypatch.setattr(server, "CONNECTION_S", 10 * DEADLINE_S)
    web.publish(site_view())
    threads = threading.active_count()
    with contextlib.ExitStack() as stack:
        stuck = [stack.enter_context(connect(web)) for _ in range(3 * server.MAX_CONNECTIONS)]
        assert ask(web, "/")[0] == 200
        assert all(map(is_hung_up, stuck[: 2 * server.MAX_CONNECTIONS]))
        wait_until(lambda: threading.active_count() <= threads + server.MAX_CONNECTIONS)


def test_a_request_that_never_ends_is_cut_off_in_time(web, monkeypatch):
    monkeypatch.setattr(server, "CONNECTION_S", 0.2)
    with connect(web) as link:
        link.sendall(b"GET / HTTP/1.1\r\n")
        assert is_hung_up(link)


def test_an_oversized_request_is_cut_off_at_once(web, monkeypatch):
    monkeypatch.setattr(server, "CONNECTION_S", 10 * DEADLINE_S)
    with connect(web) as link:
        link.sendall(b"GET / HTTP/1.1\r\nCookie: " + b"x" * server.MAX_REQUEST_BYTES)
        assert is_hung_up(link)


def test_a_page_that_costs_too_much_is_not_drawn_again_at_once(web, monkeypatch):
    monkeypatch.setattr(server, "MAX_CPU_SHARE", 1e-9)
    web.publish(site_view(site="first"))
    assert "first" in ask(web, "/")[1]
    web.publish(site_view(site="second"))
    assert "second" not in ask(web, "/")[1]


def test_publishing_does_not_wait_for_a_page_that_is_being_drawn(web, monkeypatch):
    drawing, finish = threading.Event(), threading.Event()
    monkeypatch.setattr(server, "render_page", lambda *_, **__: (drawing.set(), finish.wait(), b"")[-1])
    web.publish(view := site_view())
    with connect(web) as link:
        link.sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert drawing.wait(DEADLINE_S)
        web.publish(replace(view, state="learning"))
        assert "learning" in ask(web, "/healthz")[1]
        finish.set()


def test_the_map_is_laid_out_once_and_before_any_browser_asks(web, monkeypatch):
    laid_out, real = [], plan.Plan
    monkeypatch.setattr(plan, "Plan", lambda *given: (laid_out.append(given[0]), real(*given))[1])
    web.publish(view := site_view())
    wait_until(lambda: any(feeder is view.feeder for feeder in laid_out))
    web.publish(site_view(outage(lost_buses=("4",)), feeder=view.feeder))
    page = ask(web, "/")[1]
    assert json.loads(ask(web, "/map.json")[1])["edition"] in page
    assert sum(feeder is view.feeder for feeder in laid_out) == 1
