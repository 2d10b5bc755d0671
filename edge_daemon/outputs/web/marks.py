"""What events add to the map: candidates, the stretch to patrol, where to start, and a fault's places."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from edge_daemon.detect.feeder import Feeder
from edge_daemon.events import Event
from edge_daemon.headline import LIKELY, needs_patrol, start_of
from edge_daemon.outputs.web.markup import Markup, tag
from edge_daemon.outputs.web.sheet import Point, Route, Sheet, short_label
from edge_daemon.outputs.web.terrain import Terrain
from edge_daemon.outputs.wording import chance, clock, worth_naming
from edge_daemon.places import start_branch

MAX_MARKED, MIN_MARKED_SCORE = 5, 0.02  # more runners-up would hide the ones that matter
MIN_VIEWED_SCORE = 0.1  # the view is not widened for a lesser one
FLAG_ROW_PX = 17
CROSS = "M-7-7l14 14m0-14l-14 14"
BOLT = "M3-10l-9 12h5l-2 8l9-12h-5z"


class Mark(NamedTuple):
    rank: tuple[bool, float]  # the highest lies on top
    style: Literal["out", "suspect", "area", "start", "fault"]
    words: str
    route: Route  # with no points if it marks a bus
    first: bool  # to look at
    in_view: bool  # when the map opens on its alarm
    title: str = ""
    lower_px: int = 0  # to clear another flag


def marks_of(event: Event, feeder: Feeder | None, sheet: Sheet | Terrain) -> list[Mark]:
    return [*_places(event, sheet), *_candidates(event, sheet), *_start(event, feeder, sheet)]


def patrol_of(event: Event, feeder: Feeder | None, sheet: Sheet | Terrain) -> list[Sequence[Point]]:
    """The route of each line of its stretch. One that is a single line has its mark as a candidate."""
    if not (feeder and event.stretch and len(names := set(event.stretch.lines)) > 1):
        return []
    return [sheet.route(b.from_bus, b.to_bus).points for b in feeder.branches if b.id in names]


def flag(mark: Mark) -> Markup:
    """About the origin. Its words go below or beside a line, and above the bus's name for a fault."""
    route, width = mark.route, 8 * len(mark.words) + 10
    x, y = (-width / 2 - 9, -6) if route.shape == "upright" else (0, -33 if mark.style == "fault" else 16)
    y += mark.lower_px
    return tag(
        "g",
        tag("title", mark.title) if mark.title else None,
        tag("path", d=CROSS, class_="cross") if mark.style == "out" else None,
        tag("path", d=BOLT, class_="bolt", transform="translate(-9 -15)") if mark.style == "fault" else None,
        tag("rect", x=x - width / 2, y=y - 7.5, width=width, height=15, rx=4),
        tag("text", mark.words, x=x, y=y + 4),
        class_=f"flag {mark.style}",
    )


def _spot(point: Point) -> Route:
    return Route((), *point, "level")


def _candidates(event: Event, sheet: Sheet | Terrain) -> Iterator[Mark]:
    patrol = needs_patrol(event)
    for n, c in enumerate(worth_naming(event)[:MAX_MARKED]):
        if (n == 0 or c.score >= MIN_MARKED_SCORE) and {c.from_bus, c.to_bus} <= sheet.points.keys():
            rank, route, first = (True, c.score), sheet.route(c.from_bus, c.to_bus), n == 0 and not patrol
            words, in_view = chance(c.score), n == 0 or c.score >= MIN_VIEWED_SCORE
            if n == 0 and event.device:
                kind, space, name = event.device.partition(" ")
                words = f"{short_label(kind)}{space}{short_label(name)} {words}"
            if event.resolution == "area":
                yield Mark(rank, "area", f"area {words}", route, first, in_view)
            elif c.score > LIKELY:
                yield Mark(rank, "out", words, route, True, in_view)
            else:
                yield Mark(rank, "suspect", words, route, first, in_view)


def _start(event: Event, feeder: Feeder | None, sheet: Sheet | Terrain) -> Iterator[Mark]:
    """Unless there is a stretch to patrol, the device is no first place to look, and may be miles off."""
    if not (stretch := event.stretch):
        return
    patrol, device = needs_patrol(event), start_branch(stretch, feeder) if feeder else None
    if device and (patrol or device.id not in [c.line for c in event.candidates[:1]]):
        route = sheet.route(device.from_bus, device.to_bus)._replace(points=())
    elif patrol and stretch.from_bus in sheet.points:
        route = _spot(sheet.points[stretch.from_bus])
    else:
        return
    words, lower_px = f"start at {short_label(start_of(stretch))}", FLAG_ROW_PX * bool(worth_naming(event))
    yield Mark((True, LIKELY), "start", words, route, patrol, patrol, "", lower_px)


def _places(event: Event, sheet: Sheet | Terrain) -> Iterator[Mark]:
    if not (fault := event.fault):
        return
    standing, title = event.type == "outage", f"Fault at {clock(fault.time)} UTC"
    for n, place in enumerate(fault.places[:MAX_MARKED]):
        if (n == 0 or place.score >= MIN_MARKED_SCORE) and place.bus in sheet.points:
            words = f"{'fault' if standing else 'cleared fault'} {chance(place.score)}"
            route = _spot(sheet.points[place.bus])
            in_view = n == 0 or place.score >= MIN_VIEWED_SCORE
            # Less 1, to rank below every line that may be open.
            yield Mark((standing, place.score - 1), "fault", words, route, False, in_view, title)
