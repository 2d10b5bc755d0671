"""The live page. It is drawn here, whole; the browser only fetches it again and swaps what changed."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Event, stamp, unstamp
from edge_daemon.outputs.geojson import geojson
from edge_daemon.outputs.web.card import card
from edge_daemon.outputs.web.diagram import LiveDiagram
from edge_daemon.outputs.web.markup import Content, Markup, asset, document, policy, table, tag
from edge_daemon.outputs.web.scene import Scene
from edge_daemon.outputs.web.supply import LOST_BELOW, Supply, lost_supply
from edge_daemon.outputs.wording import by_urgency, clock, shelving, span
from edge_daemon.view import PipelineView, SiteView, SourceHealth

OFF_NORMAL = 0.05  # the usual service band is ±5%
FAULT_MARKED_S, MAX_FAULTS_MARKED = 3600, 3  # of those that cleared: older ones would clutter the diagram
MAX_PAST = 30
MAX_INPUT_CARDS = 3  # a failed concentrator must not push the diagram off the screen
MAX_PROBLEMS = 4
_HISTORY_LINK = tag("p", tag("a", "The whole history, with durations and filters", href="history"))

STYLE = asset(__package__, "style.css")
_SCRIPT = asset(__package__, "live.js")
POLICY = policy(STYLE, _SCRIPT)
# The diagram is put in last, or each element around it would copy it. No text can spell this: it is escaped.
_DIAGRAM, _DIAGRAM_PLACE = LiveDiagram(), Markup("<!--diagram-->")


def render_starting() -> bytes:
    return _page("Starting · linewatch", {"notices": _notice("The daemon is starting.", ())})


def render_page(view: SiteView, *, stalled: bool = False) -> bytes:
    view = _without_stale_volts(view)
    alarms = by_urgency(view.standing)
    outages = sum(alarm.type == "outage" and not alarm.shelved for alarm in alarms)
    state = "stalled" if stalled else view.state
    summary = f"({outages}) OUTAGE" if outages else state.capitalize()
    marked = [*alarms, *_recent_faults(view)]
    supply = lost_supply(alarms, view.feeder, view.pipeline, live=True)
    sections: dict[str, Content] = {
        "top": _top(view, state),
        "notices": _notices(view, stalled),
        "alarms": _alarms(alarms, view, state),
        "feeder": (tag("h2", "Feeder"), _DIAGRAM_PLACE),
        "past": (tag("h2", "Past alarms and disturbances"), _past(view), _HISTORY_LINK),
        "voltages": (tag("h2", "Voltages"), _voltages(view.pipeline, supply)),
        "sources": (tag("h2", "Sources"), _sources(view.sources)),
    }
    page = _page(f"{summary} · {view.site} · linewatch", sections)
    above, _, below = page.partition(_DIAGRAM_PLACE.encode())
    return b"".join([above, _DIAGRAM.draw(view.feeder, view.pipeline, marked, supply), below])


def prepare_map(view: SiteView) -> None:
    """Lays the feeder out, which is then kept."""
    Scene(view.feeder, view.pipeline, (), {}, live=True)


def render_plan() -> bytes | None:
    """What the last page's map is drawn on."""
    return plan.json if (plan := _DIAGRAM.plan) else None


def render_geojson(view: SiteView) -> bytes:
    """What the map marks."""
    return geojson([*by_urgency(view.standing), *_recent_faults(view)], view.pipeline.places)


def _without_stale_volts(view: SiteView) -> SiteView:
    """The last value from a source that has gone silent is not the voltage now."""
    silent = {bus for source in view.sources if source.problem for bus in source.buses}
    silent -= {bus for source in view.sources if not source.problem for bus in source.buses}
    seen = view.pipeline
    volts = tuple(None if c.bus in silent else v for c, v in zip(seen.channels, seen.volts, strict=False))
    return replace(view, pipeline=replace(seen, volts=volts))


def _recent_faults(view: SiteView) -> list[Event]:
    since_us = (view.pipeline.time_us or 0) - FAULT_MARKED_S * US_PER_S
    faults = [e for e in view.recent if e.type == "disturbance" and e.fault and unstamp(e.time) > since_us]
    return faults[::-1][:MAX_FAULTS_MARKED]


def _page(title: str, sections: dict[str, Content]) -> bytes:
    names = ("top", "notices", "alarms", "feeder", "past", "voltages", "sources")
    body = (
        tag("div", id="lost", class_="notice severe", role="alert", hidden=""),
        tag("noscript", _notice("Without JavaScript this page has no map, and does not update itself.", ())),
        tag("main", (tag("section", sections.get(name), id=name) for name in names)),
        tag("script", _SCRIPT),
    )
    return document(title, STYLE, body)


def _top(view: SiteView, state: str) -> Content:
    words = {"watching": "● Watching", "learning": "◔ Learning"}.get(state, f"△ {state.capitalize()}")
    time_us = view.pipeline.time_us
    newest = "No data yet" if time_us is None else f"Newest data {clock(stamp(time_us))} UTC"
    return (
        tag("h1", view.site),
        tag("span", words, class_=f"state {state}"),
        tag("span", newest, class_="quiet"),
    )


def _notice(headline: str, details: tuple[str, ...], class_: str = "") -> Markup:
    shown = list(details[:MAX_PROBLEMS])
    if len(details) > MAX_PROBLEMS:
        shown.append(f"and {len(details) - MAX_PROBLEMS} more")
    items = tag("ul", (tag("li", line) for line in shown)) if shown else None
    return tag("div", tag("b", headline), items, class_=f"notice {class_}")


def _is_blind(view: SiteView) -> bool:
    no_source = bool(view.sources) and all(source.problem for source in view.sources)
    return no_source or set(view.pipeline.volts) == {None}


def _notices(view: SiteView, stalled: bool) -> Iterator[Markup]:
    if stalled:
        yield _notice(
            "The daemon has stalled. What follows is old, and an outage would be missed.", (), "severe"
        )
    if _is_blind(view):
        yield _notice(
            "Can't see the feeder: no usable data arrives. An outage would be missed.", (), "severe"
        )
    on_cards = {alarm.text for alarm in view.standing}
    if problems := tuple(line for line in view.problems if line not in on_cards):
        yield _notice("Degraded", problems)
    if view.pipeline.learning:
        done = f"{view.pipeline.progress:.0%}"
        yield _notice(f"Learning what is normal: {done} done. An outage may be missed until then.", ())
    if not view.broker_connected:
        waiting = f"Events waiting in the outbox: {view.outbox_depth}."
        yield _notice(f"No connection to the broker: the control room is not being told. {waiting}", ())
    for text in view.weak_spots:
        yield tag("p", f"△ {text}.", class_="shelf warn")
    for target, shelf in view.pipeline.shelves.items():
        if not any(alarm.shelved == shelf for alarm in view.standing):
            subject = "Every outage" if target == "*" else target
            yield tag("p", tag("b", f"{subject}: "), shelving(shelf), class_="shelf")
    if warnings := [line for line in view.pipeline.warnings if line not in view.problems]:
        first, *rest = warnings
        if rest:
            items = tag("ul", (tag("li", line) for line in rest))
            yield tag(
                "details", tag("summary", f"Warning: {first} (and {len(rest)} more)"), items, id="warnings"
            )
        else:
            yield tag("p", f"Warning: {first}", id="warnings")


def _alarms(alarms: list[Event], view: SiteView, state: str) -> Iterator[Markup]:
    if not alarms:
        sure = state == "watching" and not _is_blind(view)
        yield tag(
            "p",
            "✓ No standing alarms" if sure else "No standing alarms, but see the notice above",
            class_="calm",
        )
    cards = {}
    for alarm in alarms:
        status = "Shelved" if alarm.shelved else None if alarm.acknowledged else "Not acknowledged"
        now_us = view.pipeline.time_us if alarm.type == "outage" else None
        cards[alarm.alarm_id] = card(alarm, status=status, now_us=now_us)
    inputs = [alarm.alarm_id for alarm in alarms if alarm.type == "input"]
    folded = [cards.pop(alarm_id) for alarm_id in inputs[MAX_INPUT_CARDS:]]
    yield from cards.values()
    if folded:
        yield tag("details", tag("summary", f"More input faults ({len(folded)})"), folded, id="more-inputs")


def _past(view: SiteView) -> Content:
    ended = [event for event in view.recent if event.state == "cleared" or event.type == "disturbance"]
    if not ended:
        return tag("p", "None lately.", class_="quiet")
    as_it_stood = {event.alarm_id: event for event in view.recent if event.state != "cleared"}
    return [
        tag(
            "details",
            tag(
                "summary",
                tag("time", f"{clock(event.time)} UTC"),
                tag("b", _past_label(event)),
                event.text,
            ),
            card(as_it_stood.get(event.alarm_id, event), status=event.reason and event.reason.capitalize()),
            id=f"past-{event.id}",
        )
        for event in reversed(ended[-MAX_PAST:])
    ]


def _past_label(event: Event) -> str:
    if event.type == "disturbance" and event.fault:
        return "Fault, cleared"
    return f"{event.type.capitalize()} {event.reason or ''}"


def _voltages(view: PipelineView, supply: dict[str, Supply]) -> Content:
    if not view.volts:
        return tag("p", "None yet.", class_="quiet")
    normals = view.normal_volts or (None,) * len(view.volts)
    rows = defaultdict(list)
    for (bus, phase), volts, normal in zip(view.channels, view.volts, normals, strict=True):
        words, style = _against_normal(volts, normal, bus in supply)
        value = "" if volts is None else f"{volts:,.{0 if volts >= 1000 else 1}f} V"
        rows[bus].append(tag("p", tag("i", phase), tag("span", value), tag("span", words), class_=style))
    for bus in rows.keys() & supply.keys():
        rows[bus].append(tag("div", supply[bus].words, class_="bad"))
    tiles = tag(
        "div", (tag("div", tag("b", bus), rows[bus]) for bus in sorted(rows, key=_natural)), class_="tiles"
    )
    return tag("p", "To neutral, and against the learned normal.", class_="quiet"), tiles


def _natural(name: str) -> str:
    """Sorts bus 9 before bus 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _against_normal(volts: float | None, normal: float | None, in_outage: bool) -> tuple[str, str | None]:
    """Outside an outage, no voltage may mean a failed voltage transformer on a live phase."""
    if volts is None:
        return "no data", "warn"
    if not normal:
        return "", None
    change = volts / normal - 1
    if in_outage and volts < LOST_BELOW * normal:
        return "LOST", "bad"
    if abs(change) > OFF_NORMAL:
        return f"{'▲' if change > 0 else '▼'}{abs(change):.0%}", "warn"
    return f"{change:+z.1%}", None


def _sources(sources: tuple[SourceHealth, ...]) -> Content:
    if not sources:
        return tag("p", "None.", class_="quiet")
    headings = ("Source", "Health", "Buses", "Frames", "CRC errors", "Gaps", "Reconnects", "Latency", "Clock")
    rows = [
        (
            source.name,
            tag("b", f"△ {source.problem}", class_="warn") if source.problem else "✓ Good",
            ", ".join(source.buses) if len(source.buses) <= 3 else f"{len(source.buses)} buses",
            *(f"{n:,}" for n in (source.frames, source.crc_errors, source.gaps, source.reconnects)),
            "" if source.latency_s is None else span(source.latency_s),
            _clock_quality(source.clock_quality),
        )
        for source in sorted(sources, key=lambda source: source.problem is None)
    ]
    return tag("div", table(headings, rows), class_="scroll")


def _clock_quality(code: int | None) -> Content:
    """C37.118's codes 1 to 11 bound an unlocked clock's error, by decades from a nanosecond."""
    if not code:
        return "" if code is None else "locked"
    words = f"unlocked, within {10.0 ** (code - 10):g} s" if code <= 11 else "failed"
    return tag("b", f"△ {words}", class_="warn")
