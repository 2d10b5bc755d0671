import contextlib
import json
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from playwright.sync_api import expect

from edge_daemon.outputs.history.page import MAX_ROWS, HistoryPage
from edge_daemon.outputs.web.server import WebServer
from edge_daemon.outputs.web.settings import WebSettings
from edge_daemon.state.history import append
from tests.support.browser import chromium as chromium
from tests.support.browser import page as page
from tests.support.history import fault, incident, on

HOSTILE = '"><script>alert(1)</script>&type=input'


@pytest.fixture
def url(tmp_path):
    outage = incident(0, ended=on(0.1), outcome="restored", line=HOSTILE, text=HOSTILE)
    append(tmp_path, [outage, fault(1, 44), incident(2, "input")])
    with contextlib.closing(WebServer(WebSettings(url="http://127.0.0.1:0"))) as server:
        server.history = HistoryPage(HOSTILE, tmp_path, lambda: (f"Faults keep returning near {HOSTILE}",))
        server.start()
        yield server.url


@pytest.mark.needs("chromium")
def test_a_browser_filters_the_list_and_downloads_what_it_shows(url, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(f"{url}/history")
    expect(page.locator("tbody td:nth-child(2)")).to_have_text(["input", "fault", "outage"])
    expect(page.locator(".spot")).to_contain_text(HOSTILE)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.get_by_label("Place").fill(HOSTILE)
    page.get_by_label("outage").check()
    page.get_by_role("button").click()
    row = ["2026-06-01 00:00:00", "outage", "2 h 24 min", "restored", HOSTILE]
    expect(page.locator("tbody td")).to_have_text(row)
    expect(page.get_by_label("Place")).to_have_value(HOSTILE)
    expect(page.get_by_label("outage")).to_be_checked()
    for kind, lines in (("CSV", 2), ("JSON", 1)):
        with page.expect_download() as download:
            page.get_by_role("link", name=kind).click()
        assert len(download.value.path().read_bytes().splitlines()) == lines


@pytest.mark.parametrize("route", ["history", "history.csv"])
def test_a_filter_that_cant_be_read_is_an_error_and_not_an_empty_list(url, route):
    with pytest.raises(HTTPError) as refusal, urlopen(f"{url}/{route}?since=soon"):
        pass
    with refusal.value as answer:
        assert answer.code == 400 and b"is not a time" in answer.read()


def test_the_page_shows_the_newest_and_an_export_holds_all(url, tmp_path):
    append(tmp_path, [fault(day, 7) for day in range(3, MAX_ROWS + 3)])
    with urlopen(f"{url}/history") as answer:
        html = answer.read().decode()
    assert f"The newest {MAX_ROWS} of {MAX_ROWS + 3} incidents" in html and "2026-06-03" not in html
    with urlopen(f"{url}/history.json") as answer:
        assert len([json.loads(line) for line in answer]) == MAX_ROWS + 3
