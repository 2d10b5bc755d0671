"""The map in Chromium, most of it on EPRI's ckt5: 3,000 buses, a third of them with coordinates."""

import contextlib
import math
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from benchmarks.ckt5 import MODEL, REFERENCE
from edge_daemon.detect.feeder import Branch, Feeder, Point
from edge_daemon.detect.findings import Candidate, Place
from edge_daemon.detect.samples import Channel
from edge_daemon.importers import import_model
from edge_daemon.outputs.web.plan import Plan
from edge_daemon.outputs.web.server import WebServer
from edge_daemon.outputs.web.settings import WebSettings
from edge_daemon.view import PipelineView
from tests.support.browser import DESKTOP, PHONE, find, is_in_view
from tests.support.views import (
    FAULT,
    ODD_NAME,
    ODD_NAME_SHOWN,
    ONSET_US,
    blown_fuse,
    broken_wire,
    cleared_fault,
    outage,
    rural,
    rural_view,
    site_view,
    surveyed,
)

pytestmark = pytest.mark.needs("chromium")
either_size = pytest.mark.parametrize("page", [DESKTOP, PHONE], ids=["desktop", "phone"], indirect=True)
FUSED = Candidate("mdv201_hn_2_520_a8092", "8090", "8092", 0.99)
LOST, FAR_BUS = ("8092", "8097", "8106", "8117", "8118"), "107782"
FUSE, BOLT = ".flag.out", ".flag.fault"


@pytest.fixture(scope="module")
def ckt5(reference):
    return import_model(reference / MODEL, "EPSG:2274").feeder()


@pytest.fixture
def show(page, monkeypatch):
    monkeypatch.setattr("edge_daemon.outputs.web.server.STALLED_S", math.inf)  # its banner would move the map
    with contextlib.closing(WebServer(WebSettings("http://127.0.0.1:0"))) as web:
        web.start()

        def show(view):
            web.publish(view)
            if page.url == "about:blank":
                page.goto(web.url)
                page.wait_for_selector(".view")

        yield show


def on(feeder, *findings):
    channels = (Channel(REFERENCE, "A"), Channel("8081", "A"))
    pipeline = PipelineView(False, 1.0, ONSET_US, REFERENCE, channels, (7200.0,) * 2, (7200.0,) * 2)
    return site_view(*findings, feeder=feeder, pipeline=pipeline)


def fuse(place="8118", **changes):
    fault = replace(FAULT, places=(Place(place, 0.9),))
    return blown_fuse(**{"candidates": (FUSED,), "lost_buses": LOST, "phases": "A", "fault": fault} | changes)


def centre(page, selector):
    box = page.locator(selector).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def settled(page, measure):
    """Its value once the map has come to rest."""
    last = None
    while (now := measure()) != last:
        last = now
        page.wait_for_timeout(300)
    return now


def spread(page):
    """Pixels from the fuse to the fault."""
    script = """() => [".cross", ".bolt"].map((part) => {
        const { e, f } = document.querySelector(`.view ${part}`).closest(".flag").getScreenCTM();
        return [e, f];
    })"""
    return math.dist(*settled(page, lambda: page.evaluate(script)))


def touch(page, *fingers):
    """Each finger moves from one point to another."""
    session = page.context.new_cdp_session(page)
    for step in range(6):
        points = [{"x": x + (u - x) * step / 5, "y": y + (v - y) * step / 5} for (x, y), (u, v) in fingers]
        session.send(
            "Input.dispatchTouchEvent", {"type": "touchMove" if step else "touchStart", "touchPoints": points}
        )
    page.wait_for_timeout(200)  # at rest, or the map would glide on
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


@pytest.mark.reference
@either_size
@pytest.mark.parametrize("coordinates", [True, False], ids=["map", "schematic"])
def test_it_opens_on_the_outage(ckt5, show, page, coordinates):
    show(on(ckt5 if coordinates else replace(ckt5, points=()), fuse()))
    assert all(is_in_view(page, part, ".frame") for part in (FUSE, BOLT, ".line.out"))
    assert is_in_view(page, "#alarms .badge")
    assert page.text_content(FUSE) == "Fuse F3 99%"
    assert "A lost" in page.locator(".bus.dead .note").all_text_contents()
    assert page.locator(".bus").count() < 600
    assert page.locator(".leaflet-control-scale").count() == coordinates
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]


@pytest.mark.reference
@either_size
def test_it_pans_and_zooms_and_keeps_its_view_until_another_outage(ckt5, show, page):
    show(on(ckt5, fuse()))
    (x, y), apart, start = centre(page, ".view"), spread(page), centre(page, ".view .cross")
    if phone := page.viewport_size == PHONE["viewport"]:
        touch(page, ((x, y), (x + 80, y + 50)))
    else:
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 80, y + 50, steps=5)
        page.wait_for_timeout(200)
        page.mouse.up()
    assert spread(page) == pytest.approx(apart, abs=2)
    assert centre(page, ".view .cross") == pytest.approx((start[0] + 80, start[1] + 50), abs=20)

    page.get_by_role("button", name="Zoom out").click()
    assert spread(page) == pytest.approx(apart / 2, abs=2)
    if phone:
        touch(page, ((x - 20, y), (x - 90, y)), ((x + 20, y), (x + 90, y)))
    else:
        page.mouse.move(x, y)
        page.mouse.wheel(0, -600)
    page.wait_for_timeout(300)
    assert (closer := spread(page)) > apart

    show(on(ckt5, fuse(device="Fuse F4")))
    expect(page.locator(FUSE)).to_contain_text("F4")
    assert spread(page) == closer
    page.get_by_role("button", name="Whole feeder").click()
    assert spread(page) < apart / 4 and is_in_view(page, ".line.lateral", ".frame")
    page.get_by_role("button", name="Outage").click()
    assert spread(page) == pytest.approx(apart, abs=2)

    far = next(b for b in ckt5.branches if b.to_bus == FAR_BUS)
    second = outage(key="2", candidates=(Candidate(far.id, far.from_bus, far.to_bus, 0.5),))
    show(on(ckt5, fuse(), second))
    page.wait_for_selector(".flag.suspect")
    assert is_in_view(page, ".flag.suspect", ".frame") and not is_in_view(page, FUSE, ".frame")
    page.get_by_role("button", name="Outage").click()
    assert is_in_view(page, FUSE, ".frame")


@pytest.mark.reference
@either_size
def test_a_bus_a_line_or_a_device_is_found_by_name(ckt5, show, page):
    show(on(ckt5, fuse()))
    popup = page.locator(".leaflet-popup-content")
    find(page, FAR_BUS)
    assert popup.locator("b").inner_text() == FAR_BUS
    assert is_in_view(page, f".bus:has(title:text-matches('^{FAR_BUS}:'))", ".frame")
    assert not is_in_view(page, FUSE, ".frame")
    find(page, " X_8118_1")
    expect(popup).to_contain_text("x_8118_1")
    expect(popup).to_contain_text("It has no coordinates")
    page.get_by_role("searchbox").fill("520_A8092")
    show(on(ckt5, fuse(device="Fuse F4")))  # an update leaves what is typed alone
    expect(page.locator(FUSE)).to_contain_text("F4")
    page.get_by_role("button", name=f"Line {FUSED.line}", exact=True).click()
    assert is_in_view(page, ".view .cross", ".frame")
    find(page, "nowhere")
    assert page.inner_text(".matches") == "Nothing has that name."


@pytest.mark.reference
@either_size
def test_hostile_names_stay_text(ckt5, show, page):
    image = "<img src=x onerror=alert(1)>"
    odd = Branch(image, "8118", ODD_NAME, 1j, phases="A", device="fuse", device_id="</text><img src=x>")
    beside = next(point for point in ckt5.points if point.bus == "8118")
    points = (*ckt5.points, replace(beside, bus=ODD_NAME, lat=beside.lat + 0.001))
    lost = fuse(ODD_NAME, lost_buses=(ODD_NAME,), device="Fuse <img>")
    show(on(Feeder((*ckt5.branches, odd), (), points), lost))
    assert page.text_content(FUSE) == "Fuse <img> 99%"
    assert page.text_content(".bus.dead title").startswith(ODD_NAME_SHOWN)
    page.get_by_role("searchbox").fill("<")
    assert page.locator(".matches button").all_inner_texts() == [
        f"Bus {ODD_NAME_SHOWN}",
        f"Fuse {odd.device_id}",
        f"Line {image}",
    ]
    find(page, "<script>")
    assert all(name in page.inner_text(".leaflet-popup") for name in (ODD_NAME_SHOWN, image, odd.device_id))
    assert page.locator("main :is(img, script)").count() == 0


def test_north_is_up_and_the_scale_is_true(show, page):
    feeder = surveyed()
    north = Point("n", 0, 0, 36 + 1000 / 111_195, -86)
    feeder = Feeder((*feeder.branches, Branch("up", "p0", "n", 1j)), (), (*feeder.points, north))
    show(rural_view(cleared_fault(fault=replace(FAULT, places=(Place("n", 1.0),))), feeder=feeder))
    page.get_by_role("button", name="Whole feeder").click()
    (x, y), east = centre(page, ".bus.source path"), centre(page, ".bus.measured path")
    per_m = (east[0] - x) / 2000
    assert east[1] == pytest.approx(y, abs=1)
    assert centre(page, ".view .bolt") == pytest.approx((x - 9, y - 15 - 1000 * per_m), abs=2)
    bar = page.locator(".leaflet-control-scale-line").first
    assert bar.bounding_box()["width"] == pytest.approx(int(bar.inner_text().split()[0]) * per_m, abs=2)


def test_a_line_is_drawn_dead_only_between_two_dead_buses(show, page):
    lost = broken_wire(38, 39, lost_buses=("p39", "t39.0", "t39.1", "t39.2"))
    show(rural_view(lost, feeder=rural(lateral=3)))
    assert page.get_attribute(".view .unsupplied", "d").count("M") == 2
    assert page.get_attribute(".view .affected", "d").count("M") == 1
    page.mouse.click(*centre(page, ".bus.partial path"))
    expect(page.locator(".leaflet-popup")).to_contain_text("phase B lost; A and C LIVE")


@pytest.mark.parametrize("part", ["map.js", "map.css", "map.json"])
def test_alarms_do_not_wait_for_a_part_of_the_map_and_it_is_asked_for_again(page, part):
    with contextlib.closing(WebServer(WebSettings("http://127.0.0.1:0"))) as web:
        web.start()
        web.publish(site_view())
        page.route(f"**/{part}", lambda route: route.abort())
        page.goto(web.url)
        web.publish(site_view(outage()))
        expect(page.locator("#alarms")).to_contain_text("is out")
        assert page.inner_text(".frame") == "The map has not loaded yet."
        page.unroute(f"**/{part}")
        expect(page.locator(FUSE)).to_be_visible()


def test_another_feeder_file_gets_another_map(show, page):
    show(site_view())
    show(site_view(last="farm"))
    expect(page.locator(".bus title").last).to_have_text("farm: measured bus")


@pytest.mark.parametrize(
    ("points", "is_map"),
    [
        ([(f"p{n}", n, 0) for n in range(0, 41, 4)], True),
        ([("p0", 0, 0), ("p1", 1, 0)], False),
        ([(f"p{n}", 5, 5) for n in range(41)], False),
        ([(f"p{n}", 1e12 if n == 7 else 1e-300 * n, 0) for n in range(41)], True),
    ],
)
def test_every_bus_is_somewhere_whatever_the_coordinates(points, is_map):
    apart = Branch("apart", "u", "v", 1j)
    plan = Plan(Feeder((*rural().branches, apart), (), tuple(Point(*point) for point in points)), (), ())
    assert (bool(plan.terrain), len(plan.numbers)) == (is_map, 43)
    assert max(map(abs, plan.extent)) < 2e6
