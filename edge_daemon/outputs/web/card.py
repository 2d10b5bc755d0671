"""One alarm, laid out to be understood in ten seconds: what, where, how sure, since when, and why."""

from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Event, unstamp
from edge_daemon.headline import (
    MAX_LINES_NAMED,
    fault_size,
    has_lost_supply,
    live_words,
    needs_patrol,
    phase_names,
    start_of,
    stretch_words,
)
from edge_daemon.outputs.web.markup import Markup, table, tag
from edge_daemon.outputs.wording import candidate_name, chance, clock, handling, load, span, worth_naming
from edge_daemon.text import listed

MAX_NAMES = 100  # of buses or lines: nobody reads more, and the event has them all
MAX_PLACES = 5

_BADGES = {"outage": "✕ Outage", "input": "△ Input fault", "disturbance": "∿ Disturbance"}
_CAUSES = {"fault": "a fault", "broken_conductor": "a broken conductor", "unknown": "not known"}
_WIRE_DOWN = "△ The wire may be on the ground, and energised from either side. Treat it as LIVE."


def card(
    event: Event, *, status: str | None = None, now_us: int | None = None, candidates: int = 5
) -> Markup:
    """`status` leads the notes under the headline; `now_us`, on the data's clock, gives the alarm's age."""
    began = f"Began {clock(event.onset, 2)} UTC"
    if now_us is not None and (age_s := (now_us - unstamp(event.onset)) / US_PER_S) >= 0:
        began += f", {span(age_s) if age_s >= 120 else 'under 2 min'} ago"
    notes = [tag("b", status)] if status else []
    if event.type == "outage":
        notes.append(tag("span", "✓ Confirmed" if event.confirmed else "Not yet confirmed"))
    notes += [tag("span", words) for words in (began, *handling(event))]
    notes.append(tag("span", "Alarm ", tag("code", event.alarm_id)))
    badge = "↯ Fault, cleared" if event.type == "disturbance" and event.fault else _BADGES[event.type]
    where = [_stretch(event), _candidates(event, candidates)]
    columns = where if needs_patrol(event) else where[::-1], _fault(event), _lost(event), _evidence(event)
    return tag(
        "article",
        tag("header", tag("span", badge, class_="badge"), tag("h3", event.text)),
        tag("p", _WIRE_DOWN, class_="danger") if event.cause == "broken_conductor" else None,
        _facts(event),
        tag("p", notes, class_="notes"),
        tag("div", columns, class_="columns"),
        class_=f"card {event.type}{' muted' if event.shelved or event.state == 'cleared' else ''}",
    )


def _facts(event: Event) -> Markup | None:
    facts = {
        "Open": event.phases and phase_names(event.phases),
        "LIVE": event.live_phases and phase_names(event.live_phases),
        "Cause": event.cause and _CAUSES[event.cause],
        "Load lost": load(event.lost_kw) if event.lost_kw else None,
    }
    shown = [tag("span", f"{name}: ", tag("strong", words)) for name, words in facts.items() if words]
    if (at := event.position) and at.lat is not None:
        link = tag("a", f"{at.lat:.5f}, {at.lon:.5f}", href=f"geo:{at.lat:.6f},{at.lon:.6f}")
        shown.append(tag("span", "Place: ", link))
    return tag("p", shown, class_="notes facts") if shown else None


def _stretch(event: Event) -> Markup | None:
    if not (stretch := event.stretch) or len(stretch.lines) <= MAX_LINES_NAMED:
        return None
    return tag(
        "div",
        tag("h4", "Stretch to patrol" if needs_patrol(event) else "If it is not on the likeliest lines"),
        tag("p", tag("b", f"Start at {start_of(stretch)}"), f", and look {stretch_words(stretch)}"),
        tag("p", listed(stretch.lines, MAX_NAMES), class_="names quiet"),
        class_="patrol",
    )


def _fault(event: Event) -> Markup | None:
    if not (fault := event.fault):
        return None
    rows = [(p.bus, (_bar(p.score), chance(p.score))) for p in fault.places[:MAX_PLACES]]
    return tag(
        "div",
        tag("h4", f"Fault at {clock(fault.time, 2)[11:]} UTC"),
        tag("p", f"On {fault_size(fault)}"),
        table(("Near bus", "Chance"), rows, "places") if rows else tag("p", "Not placed", class_="quiet"),
        class_="short-circuit",
    )


def _candidates(event: Event, most: int) -> Markup | None:
    if not (shown := worth_naming(event)[:most]):
        return None
    area = event.resolution == "area"
    names = [candidate_name(c, area=area) for c in shown]
    if event.device:
        names[0] += f", {event.device}"
    rows = [(name, (_bar(c.score), chance(c.score))) for name, c in zip(names, shown, strict=True)]
    rest = len(event.candidates) - len(shown)
    return tag(
        "div",
        table(("Where to look" if area else "Line", "Chance that it is out"), rows, "candidates"),
        tag("p", f"and {rest} less likely", class_="quiet") if rest > 0 else None,
        tag("p", "An area, not a line: near or between these buses.", class_="quiet") if area else None,
    )


def _bar(score: float) -> Markup:
    bars = tag("rect", width=100, height=10, class_="track"), tag("rect", width=100 * score, height=10)
    return tag("svg", bars, width=100, height=10, class_="bar", aria_hidden="true")


def _evidence(event: Event) -> Markup | None:
    if not event.evidence:
        return None
    return tag(
        "div", tag("h4", "Evidence"), tag("ul", (tag("li", line) for line in event.evidence)), class_="wide"
    )


def _lost(event: Event) -> Markup | None:
    if not has_lost_supply(event):
        return None
    buses = event.lost_buses
    count = f"{len(buses):,} buses" if len(buses) > 1 else "1 bus" if buses else "buses not yet known"
    if event.kind == "island":
        heading = f"Cut off, but STILL LIVE: {count}"
    else:
        heading = f"Lost {phase_names(event.phases) if event.phases else 'one phase or more'}: {count}"
        heading += "" if event.phases == "ABC" else f"; {live_words(event)}"
    names = listed(buses, MAX_NAMES) or "Supply is lost, but no one bus is sure to be among those off."
    return tag("div", tag("h4", heading), tag("p", names, class_="names"), class_="lost")
