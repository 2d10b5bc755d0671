"""Where an alarm is, as a crew needs it: a position, and how far that is past a device."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from edge_daemon.detect.feeder import Branch, Feeder, Point
from edge_daemon.detect.findings import Candidate, Position
from edge_daemon.events import Event, Stretch
from edge_daemon.headline import LIKELY, needs_patrol

EARTH_RADIUS_M = 6_371_009  # the mean one
DEGREE_DIGITS = 7  # a centimetre
IN_SIGHT_M = 150  # a bus without coordinates takes those of one above it that is this near
NEAR_M = 15  # to a device: no distance worth giving
STRAY = 3  # times a feeder's own size: a bus that far off, at (0, 0), was never placed


def placed(feeder: Feeder) -> dict[str, Point]:
    """The buses that have coordinates. Records often hold (0, 0) for one that has none."""
    others = {point.bus: point for point in feeder.points if point.x or point.y}
    if not others:
        return {}
    xs, ys = [point.x for point in others.values()], [point.y for point in others.values()]
    size = math.hypot(max(xs) - min(xs), max(ys) - min(ys))
    if size and min(map(math.hypot, xs, ys)) > STRAY * size:
        return others
    return {point.bus: point for point in feeder.points}


def east_north_m(origin: tuple[float, float], lat: float, lon: float) -> tuple[float, float]:
    """From `origin`, a latitude and a longitude, on a plane: good to 1% over a feeder."""
    east = math.radians(math.remainder(lon - origin[1], 360)) * math.cos(math.radians(origin[0]))
    return EARTH_RADIUS_M * east, EARTH_RADIUS_M * math.radians(lat - origin[0])


def middle(points: Sequence[Point]) -> Position:
    """Of one point or two."""
    a, b = points[0], points[-1]
    x, y = (a.x + b.x) / 2, (a.y + b.y) / 2
    if a.lat is None or a.lon is None or b.lat is None or b.lon is None:
        return Position(x, y)
    lon = math.remainder(a.lon + math.remainder(b.lon - a.lon, 360) / 2, 360)
    return Position(x, y, round((a.lat + b.lat) / 2, DEGREE_DIGITS), round(lon, DEGREE_DIGITS))


def start_branch(stretch: Stretch, feeder: Feeder) -> Branch | None:
    """The one that carries the device to start at."""
    name = stretch.start_at
    return next((b for b in feeder.branches if name == (b.device_id or b.id)), None) if name else None


def device_name(branch: Branch) -> str:
    """As in `Fuse F12`; empty if it has none. A device sits at its branch's end toward the substation."""
    kind = branch.device or ("switch" if branch.kind == "switch" else "")
    return kind and f"{kind.title()} {branch.device_id or branch.id}"


def distance_words(metres: float) -> str:
    """No finer than a crew can use."""
    return f"{round(metres, -1):.0f} m" if metres < 995 else f"{metres / 1000:.1f} km"


class Places:
    """A feeder as it is supplied from `source`."""

    def __init__(self, feeder: Feeder, source: str | None) -> None:
        self.feeder, self.source = feeder, source
        self.points = placed(feeder)
        self._feeds = self._shortest_ways()

    def point(self, bus: str) -> Point | None:
        """Its own, or that of a bus just above it: models seldom place what lies behind a transformer."""
        if bus in self.points or not self.points:
            return self.points.get(bus)
        for _, near, metres in self._upward(bus):
            if not metres <= IN_SIGHT_M:
                break
            if near in self.points:
                return self.points[near]
        return None

    def near_end(self, line: Branch | Candidate) -> str:
        """The one toward the source."""
        return min(line.from_bus, line.to_bus, key=lambda end: sum(1 for _ in self._upward(end)))

    def position(self, event: Event) -> Position | None:
        """Of the fault's likeliest place; or else the middle of the likeliest line."""
        places = [[place.bus] for place in event.fault.places[:1]] if event.fault else []
        for buses in places + [[c.from_bus, c.to_bus] for c in event.candidates[:1]]:
            if points := [point for bus in buses if (point := self.point(bus))]:
                return middle(points)
        return None

    def directions(self, event: Event) -> str:
        """A sentence on how far the place is from which device. Empty if the lines have no lengths."""
        if event.reason:
            return ""
        if event.fault and event.fault.places:
            best = event.fault.places[0]
            subject = "The fault was" if best.score > LIKELY else "The fault's likeliest place is"
            bus = best.bus
        elif event.stretch and needs_patrol(event):
            subject, bus = "The stretch begins", event.stretch.from_bus
        elif event.candidates and event.resolution == "line" and not event.device:
            line = event.candidates[0]
            subject = "The line begins" if line.score > LIKELY else "The likeliest line begins"
            bus = self.near_end(line)
        else:
            return ""
        return f"{subject} {where}" if (where := self._past_device(bus, event.device)) else ""

    def _past_device(self, bus: str, opened: str | None) -> str:
        """Along the lines, from the device above that `opened`, or else from the nearest."""
        way = list(self._upward(bus))
        above = {name: metres for branch, _, metres in way if (name := device_name(branch))}
        above["the substation"] = way[-1][2] if way else 0.0 if bus == self.source else math.nan
        landmark = opened if opened in above else next(iter(above))
        if math.isnan(metres := above[landmark]):
            return ""
        return f"near {landmark}" if metres < NEAR_M else f"about {distance_words(metres)} past {landmark}"

    def _upward(self, bus: str) -> Iterator[tuple[Branch, str, float]]:
        """Each branch on the way to the source, its near end, and the metres so far: NaN if not known."""
        metres = 0.0
        while branch := self._feeds.get(bus):
            bus = branch.from_bus if branch.to_bus == bus else branch.to_bus
            metres += math.nan if branch.length_m is None and branch.kind == "line" else branch.length_m or 0
            yield branch, bus, metres

    def _shortest_ways(self) -> dict[str, Branch | None]:
        """The last branch of the shortest way to each bus, over those that are normally closed."""
        branches, around = self.feeder.branches, defaultdict(list)
        for number, branch in enumerate(branches):
            if branch.closed:
                around[branch.from_bus].append(number)
                around[branch.to_bus].append(number)
        feeds: dict[str, Branch | None] = {}
        waiting = [(0.0, self.source or "", -1)]
        while waiting:
            metres, bus, last = heapq.heappop(waiting)
            if bus not in feeds:
                feeds[bus] = branches[last] if last >= 0 else None
                for number in around.pop(bus, ()):
                    branch = branches[number]
                    if (far := branch.to_bus if branch.from_bus == bus else branch.from_bus) not in feeds:
                        heapq.heappush(waiting, (metres + (branch.length_m or 0), far, number))
        return feeds
