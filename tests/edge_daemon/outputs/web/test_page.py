import contextlib
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from edge_daemon.detect.findings import Finding, Place, Stretch
from edge_daemon.events import Action, stamp
from edge_daemon.outputs.web.server import WebServer
from edge_daemon.outputs.web.settings import WebSettings
from tests.support.browser import find, is_in_view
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
)

pytestmark = pytest.mark.needs("chromium")


@pytest.fixture
def web():
    with contextlib.closing(WebServer(WebSettings("http://127.0.0.1:0"))) as web:
        web.start()
        yield web


def show(web, page, view):
    web.publish(view)
    page.goto(web.url)
    page.wait_for_selector("#feeder :is(.view, p.quiet)")


def test_an_alarm_appears_and_clears_without_a_reload(web, page):
    asked = set()
    page.on("request", lambda request: asked.add(request.url))
    show(web, page, site_view())
    expect(page.locator("#alarms")).to_have_text("✓ No standing alarms")

    web.publish(site_view(outage()))
    expect(page.locator("#alarms h3")).to_have_text("Line L3 (3-4) is out; every bus is still supplied")
    expect(page.locator("#alarms")).to_contain_text("Bus 4 rose while bus 3 fell")
    expect(page.locator("#feeder .flag")).to_have_text(["8%", "90%"])
    assert page.title().startswith("(1) OUTAGE")

    web.publish(site_view(outage(), outage(reason="restored", evidence=())))
    expect(page.locator("#alarms .card")).to_have_count(0)
    expect(page.locator("#feeder .flag")).to_have_count(0)
    page.locator("#past summary", has_text="is back in service").click()
    expect(page.get_by_text("Bus 4 rose while bus 3 fell")).to_be_visible()

    # What the operator has opened stays open when the list around it changes.
    sag = Finding("disturbance", "sag", ONSET_US, ONSET_US, "A sag")
    web.publish(site_view(outage(), outage(reason="restored", evidence=()), sag))
    expect(page.locator("#past summary")).to_have_count(2)
    assert page.get_by_text("Bus 4 rose while bus 3 fell").is_visible()
    assert asked == {f"{web.url}/{route}" for route in ("", "map.js", "map.css", "map.json")}


def test_it_says_when_it_has_lost_the_daemon_and_recovers(web, page):
    show(web, page, site_view())
    expect(page.locator("#lost")).to_be_hidden()
    web.close()
    expect(page.locator("#lost")).to_contain_text("No contact with the daemon since")
    assert page.locator("#lost").is_visible()
    with contextlib.closing(WebServer(WebSettings(web.url))) as again:
        again.start()
        expect(page.locator("#notices")).to_have_text("The daemon is starting.")
        assert page.locator("#lost").is_hidden()


def test_it_gives_no_all_clear_while_it_cannot_see_or_cannot_tell(web, page):
    view = site_view(broker_connected=False, outbox_depth=3)
    show(web, page, replace(view, sources=(replace(view.sources[0], problem="connection refused"),)))
    assert "Can't see the feeder" in page.inner_text("#notices")
    assert "the control room is not being told" in page.inner_text("#notices")
    assert "✓" not in page.inner_text("#alarms")
    assert "7,200 V" not in page.inner_text("#voltages")
    assert "connection refused" in page.inner_text("#sources")


def test_a_line_shelved_ahead_of_switching_is_shown(web, page):
    view, shelf = site_view(), Action("desk 2", stamp(ONSET_US), stamp(ONSET_US + 60_000_000), "order 114")
    show(web, page, replace(view, pipeline=replace(view.pipeline, shelves={"L3": shelf})))
    assert page.inner_text("#notices") == "L3: Shelved by desk 2 until 2026-05-28 20:27:40 UTC (order 114)"


def test_each_state_of_a_bus_has_its_own_shape_and_words(web, page):
    view = site_view(
        outage(kind="dead", lost_buses=("4",), phases="ABC"),
        outage(key="2", kind="island", lost_buses=("3",)),
    )
    show(web, page, replace(view, pipeline=replace(view.pipeline, volts=(7272.0, None, 6480.0, 0.0))))
    meanings = [
        "1: substation",
        "2: no data, or not to be trusted",
        "3: cut off, but still LIVE",
        "4: every phase that it has is lost",
    ]
    assert page.locator(".bus title").all_text_contents() == meanings
    assert len({path.get_attribute("d") for path in page.locator(".bus path").all()}) == 4
    assert page.locator(".tiles p :last-child").all_text_contents() == ["+1.0%", "no data", "▼10%", "LOST"]


def test_a_bus_that_has_lost_one_phase_is_live_on_the_card_the_diagram_and_the_table(web, page):
    lost = broken_wire(lost_buses=("p39", "p40", "t39.0"), lost_kw=84.0)
    show(web, page, rural_view(lost, feeder=rural(lateral=1)))
    card = page.inner_text("#alarms")
    for words in ("A and C are LIVE", "Cause: a broken conductor", "about 84 kW", "Treat it as LIVE"):
        assert words in card
    find(page, "p39")
    assert sorted(page.locator(".bus.partial title").all_text_contents()) == [
        "p39: phase B lost; A and C LIVE",
        "p40: phase B lost; A and C LIVE",
    ]
    assert page.locator(".bus .note").all_text_contents() == ["B lost"] * 3
    assert page.locator(".bus.dead title").all_text_contents() == ["t39.0: every phase that it has is lost"]
    assert "phase B lost; A and C LIVE" in page.inner_text("#voltages")
    assert "dead" not in page.inner_text("main").lower()


@pytest.mark.parametrize(
    ("findings", "changes"),
    [
        ([blown_fuse(phases=None)], {}),
        ([blown_fuse(live_phases="")], {"feeder": None}),
        ([blown_fuse(phases="ABC")], {}),  # its PMU still reads a voltage
        ([blown_fuse(kind="island"), blown_fuse(key="2", phases="AC")], {}),
    ],
)
def test_a_bus_that_may_have_a_live_phase_is_not_drawn_dead(web, page, findings, changes):
    view = site_view(*findings, **changes)
    show(web, page, replace(view, pipeline=replace(view.pipeline, learned_edges=(("3", "4"),))))
    assert page.locator(".bus.dead").count() == 0
    assert "LIVE" in page.text_content(".bus:is(.partial, .island) title")


def test_no_voltage_without_an_outage_is_not_called_lost(web, page):
    show(web, page, rural_view())
    assert page.locator(".tiles p :last-child").nth(4).inner_text() == "▼100%"


def test_a_long_stretch_is_marked_whole_with_its_start_and_no_line_at_random(web, page):
    show(web, page, rural_view(broken_wire()))
    assert page.get_attribute(".line.stretch", "d").count("M") == 38
    assert page.locator(".flag").all_text_contents() == ["start at p2"]
    assert "Start at p2, and look between p2 and p40 (38 spans, 1.9 km)" in page.inner_text(".patrol")
    assert page.locator(".candidates").count() == 0


def test_a_line_of_a_stretch_is_flagged_only_if_it_stands_out(web, page):
    even = broken_wire(2, 7)
    show(web, page, rural_view(even))
    assert page.locator(".flag").all_text_contents() == ["start at p2"]
    web.publish(rural_view(replace(even, candidates=(replace(even.candidates[0], score=0.5),))))
    expect(page.locator(".flag")).to_have_text(["50%", "start at p2"])


def test_a_fault_is_on_the_card_and_the_diagram_and_one_that_cleared_is_marked_for_an_hour(web, page):
    show(web, page, site_view(blown_fuse()))
    assert "On phase B, 2,310 A for 90 ms" in page.inner_text("#alarms")
    assert page.locator("#alarms .places td").all_inner_texts() == ["4", "62%", "2", "30%"]
    assert page.locator(".flag.fault text").all_text_contents() == ["fault 30%", "fault 62%"]

    web.publish(view := site_view(cleared_fault()))
    expect(page.locator(".flag text")).to_have_text(["cleared fault 30%", "cleared fault 62%"])
    expect(page.locator("#past summary")).to_contain_text("Fault, cleared")
    web.publish(replace(view, pipeline=replace(view.pipeline, time_us=ONSET_US + 3_601_000_000)))
    expect(page.locator(".flag")).to_have_count(0)


def test_on_a_large_feeder_the_card_stays_short_and_the_start_is_brought_into_view(web, page):
    feeder = rural(600, lateral=12)
    show(web, page, rural_view(broken_wire(300, 340, lost_buses=feeder.buses[340:]), feeder=feeder))
    assert is_in_view(page, "#alarms .card")
    assert len(page.inner_text("#alarms")) < 3000
    assert is_in_view(page, ".flag.start", ".frame")


def test_without_a_feeder_file_it_draws_the_learned_map_and_calls_an_area_an_area(web, page):
    view = site_view(outage(resolution="area"), feeder=None)
    show(web, page, replace(view, pipeline=replace(view.pipeline, learned_edges=(("1", "2"), ("2", "3")))))
    assert "Learned from the voltages" in page.inner_text("#feeder")
    assert page.locator(".bus").count() == 4
    assert page.locator(".flag").all_text_contents() == ["area 8%", "area 90%"]


def test_an_odd_name_stays_text(web, page):
    show(web, page, site_view(last=ODD_NAME))
    lost = blown_fuse(
        ODD_NAME,
        device=ODD_NAME,
        candidates=(),
        fault=replace(FAULT, places=(Place(ODD_NAME, 1.0),)),
        stretch=Stretch((ODD_NAME, "L2", "L3", "L4"), None, ODD_NAME, ODD_NAME, ODD_NAME),
    )
    findings = replace(lost, key="old"), replace(lost, key="old", reason="restored"), lost
    web.publish(site_view(*findings, last=ODD_NAME, site=ODD_NAME, problems=(ODD_NAME,)))
    for section in ("top", "notices", "alarms", "feeder", "past", "voltages", "sources"):
        expect(page.locator(f"#{section}")).to_contain_text(ODD_NAME_SHOWN)
    assert ODD_NAME_SHOWN in page.title()
    assert page.locator("script:not([src='map.js'])").count() == 1
