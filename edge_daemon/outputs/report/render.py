"""Lays the report out: the verdicts first, then each incident with its evidence."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Event, stamp, unstamp
from edge_daemon.headline import needs_patrol
from edge_daemon.outputs.report.charts import WIDTH, correlation_map, line_chart
from edge_daemon.outputs.report.history import Panel
from edge_daemon.outputs.report.incident import Incident, Moment, category
from edge_daemon.outputs.report.posterior import ODDS
from edge_daemon.outputs.web.card import card
from edge_daemon.outputs.web.diagram import diagram, map_script, map_style
from edge_daemon.outputs.web.markup import Content, Markup, asset, document, join, policy, table, tag
from edge_daemon.outputs.wording import candidate_name, chance, clock, span
from edge_daemon.view import PipelineView

MAX_CANDIDATES = 10
MAX_DIAGRAM_BYTES = 10_000_000  # over the whole report: a browser labours beyond this

_SCRIPT = join(map_script(), asset(__package__, "report.js"))
_STYLE = join(map_style(), asset("edge_daemon.outputs.web", "style.css"), asset(__package__, "report.css"))


@dataclass(frozen=True)
class Recording:
    inputs: Sequence[str]
    span_us: tuple[int, int] | None
    feeder: Feeder | None
    view: PipelineView
    raised: Mapping[str, int]  # incidents by category, shown or not
    odds: Panel
    alarm_decades: float


def render_report(recording: Recording, incidents: list[Incident]) -> bytes:
    incidents = sorted(incidents, key=lambda i: (i.verdict.type != "outage", not _is_placed(i.verdict)))
    plans: dict[str, bytes] = {}
    sections = [_summary(recording, incidents, plans)]
    diagram_bytes = 0
    for number, incident in enumerate(incidents, 1):
        picture = None
        if _is_placed(incident.verdict) and diagram_bytes < MAX_DIAGRAM_BYTES:
            picture = diagram(recording.feeder, recording.view, [incident.verdict], live=False, plans=plans)
            diagram_bytes += len(picture)
        parts = _incident(number, incident, picture, recording.alarm_decades)
        sections.append(tag("section", parts, id=f"incident-{number}", class_="incident"))
    footer = tag("footer", f"linewatch {version('linewatch')}. All times are UTC.", class_="quiet")
    rules = tag("meta", http_equiv="Content-Security-Policy", content=policy(_STYLE, _SCRIPT, served=False))
    maps = [tag("div", plan.decode(), id=f"plan-{edition}", hidden="") for edition, plan in plans.items()]
    maps += [tag("script", _SCRIPT)] if plans else []
    return document("Incident report · linewatch", _STYLE, (tag("main", sections), footer, maps), rules)


def _is_placed(event: Event) -> bool:
    return event.type == "outage" or bool(event.fault and event.fault.places)


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def _summary(recording: Recording, incidents: list[Incident], plans: dict[str, bytes]) -> Markup:
    nouns = {"outage": "outage", "input": "input fault", "disturbance": "disturbance"}
    counts = ", ".join(_count(recording.raised.get(type_, 0), noun) for type_, noun in nouns.items())
    if faults := recording.raised.get("fault"):
        counts += f", {_count(faults, 'fault')} that cleared"
    buses = len({channel.bus for channel in recording.view.channels})
    about = [", ".join(recording.inputs), f"Measured buses: {buses}"]
    if recording.span_us:
        first, last = recording.span_us
        about.insert(
            1, f"{clock(stamp(first))} to {clock(stamp(last))} UTC ({span((last - first) / US_PER_S)})"
        )
    parts = [
        tag("h1", f"Incident report: {counts}"),
        tag("p", (tag("span", words) for words in about if words), class_="notes quiet"),
        *(tag("p", warning, class_="notice") for warning in recording.view.warnings),
    ]
    if left_out := sum(recording.raised.values()) - len(incidents):
        words = f"Not shown, for length: {_count(left_out, 'later incident')}. analyze --json lists them all."
        parts.append(tag("p", words, class_="notice"))
    if incidents:
        rows = [
            (
                tag("a", str(number), href=f"#incident-{number}"),
                clock(i.verdict.onset, 2),
                i.verdict.text,
                _fate(i),
            )
            for number, i in enumerate(incidents, 1)
        ]
        parts.append(tag("div", table(("No.", "Began", "What happened", "Outcome"), rows), class_="sheet"))
    if not any(_is_placed(incident.verdict) for incident in incidents):
        parts.append(diagram(recording.feeder, recording.view, [], live=False, plans=plans))
    if recording.odds.curves and recording.span_us:
        marks = [
            (str(number), unstamp(incident.verdict.onset))
            for number, incident in enumerate(incidents, 1)
            if incident.verdict.type == "outage"
        ]
        origin = "the start of the recording", recording.span_us[0]
        parts.append(line_chart(recording.odds, origin, marks, recording.alarm_decades, width=3 * WIDTH))
    return tag("section", parts, id="summary")


def _fate(incident: Incident) -> str:
    last = incident.events[-1]
    if last.reason:
        return (
            f"{last.reason.capitalize()} after {span((unstamp(last.time) - unstamp(last.onset)) / US_PER_S)}"
        )
    if category(last) == "fault":
        return "Cleared with nothing lost; no alarm"
    return "For the record; no alarm" if last.type == "disturbance" else "Still standing at the end"


def _incident(number: int, incident: Incident, picture: Content, alarm_decades: float) -> Iterator[Content]:
    yield tag("h2", f"Incident {number}")
    yield card(incident.verdict, status=_fate(incident), candidates=MAX_CANDIDATES)
    yield picture
    for moment in incident.moments:
        yield _moment(moment, alarm_decades, with_odds=incident.verdict.lost_kw is None)
    if incident.verdict.type == "outage":
        yield tag("h3", "Conditional correlation")
        yield _correlations(incident)
    if incident.verdict.type != "disturbance":
        onset_us = unstamp(incident.verdict.onset)
        rows = [
            (clock(e.time, 3), span((unstamp(e.time) - onset_us) / US_PER_S), e.state, _news(e))
            for e in incident.events
        ]
        yield tag("h3", "What the control room was told")
        yield tag("div", table(("Time", "After onset", "State", "Message"), rows), class_="sheet")


def _news(event: Event) -> str:
    if event.reason or not event.candidates:
        return event.text
    notes = [] if needs_patrol(event) else [chance(event.candidates[0].score)]
    notes += ["confirmed"] if event.confirmed else []
    return f"{event.text} ({', '.join(notes)})" if notes else event.text


def _moment(moment: Moment, alarm_decades: float, *, with_odds: bool) -> Content:
    """The odds are the voltages' alone, and say nothing of an outage that the currents raised."""
    began = moment.event.state == "raised"
    origin = ("the onset", moment.window.start_us) if began else ("the clearing", moment.window.end_us)
    mark = "recorded" if moment.event.type == "disturbance" else moment.event.state
    charts = [
        line_chart(panel, origin, [(mark, moment.window.end_us)], alarm_decades)
        for _, panels in sorted(moment.panels.items())
        for panel in panels
        if panel.curves and (with_odds or panel.unit != ODDS)
    ]
    return (tag("h3", f"Around {origin[0]}"), tag("div", charts, class_="charts")) if charts else None


def _correlations(incident: Incident) -> Content:
    maps, verdict = incident.correlations, incident.verdict
    if maps is None or not maps.buses:
        return tag(
            "p", "Not estimated: it needs a run of samples from live buses after the onset.", class_="quiet"
        )
    words = (
        "How closely two buses move together, given all the others, from 0 (blank) to 1 (solid). "
        "It falls when the line between them opens. The first candidate is boxed."
    )
    if len(maps.buses) < maps.of_buses:
        words += f" Shown: the {len(maps.buses)} of {maps.of_buses} buses that are candidates or fell most."
    boxed = [(c.from_bus, c.to_bus) for c in verdict.candidates[:1]]
    shown = {"Before": maps.before, "After": maps.after, "Fall": maps.before - maps.after}
    figures = [correlation_map(title, maps.buses, values, boxed) for title, values in shown.items()]
    rows = []
    for c in verdict.candidates[:MAX_CANDIDATES]:
        if c.from_bus in maps.buses and c.to_bus in maps.buses:
            cell = maps.buses.index(c.from_bus), maps.buses.index(c.to_bus)
            name = candidate_name(c, area=verdict.resolution == "area")
            rows.append((name, chance(c.score), *(f"{values[cell]:z.2f}" for values in shown.values())))
    figures_table = tag("div", table(("Candidate", "Chance", *shown), rows), class_="sheet") if rows else None
    return tag("p", words, class_="quiet"), tag("div", figures, class_="charts"), figures_table
