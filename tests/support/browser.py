"""Debian's Chromium under Playwright. Import the fixtures `chromium` and `page` to use it."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.broker import DEADLINE_S

OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def chromium():
    expect.set_options(timeout=DEADLINE_S * 1000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        yield browser
        browser.close()


DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 390, "height": 740}, "is_mobile": True, "has_touch": True}


def is_in_view(page, selector, frame=None):
    """Whether all of it is on the screen, and within `frame`."""
    inner, screen = page.locator(selector).bounding_box(), {"x": 0, "y": 0, **page.viewport_size}
    return all(
        outer[start] <= inner[start] and inner[start] + inner[size] <= outer[start] + outer[size]
        for outer in (screen, page.locator(frame).bounding_box() if frame else screen)
        for start, size in (("x", "width"), ("y", "height"))
    )


def find(page, name):
    """On the map."""
    page.get_by_role("searchbox").fill(name)
    page.get_by_role("searchbox").press("Enter")


@pytest.fixture
def page(chromium, request):
    """Fails the test if a script raises or opens a dialog, or the page breaks its own security policy."""
    page = chromium.new_page(**getattr(request, "param", DESKTOP))
    page.set_default_timeout(DEADLINE_S * 1000)
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
    yield page
    page.close()
    assert not faults, faults
