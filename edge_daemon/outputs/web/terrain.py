"""The map's geometry in pixels, from the feeder file's coordinates. North, or y, is up."""

import cmath
import math
import statistics
from collections import defaultdict

from edge_daemon.detect.feeder import Feeder
from edge_daemon.outputs.web.sheet import Route
from edge_daemon.places import east_north_m, placed

SPAN_PX = 50  # of the median line, so that one zoom suits the names on any feeder
LEAST_PLACED = 0.2  # of the buses. A model that places only its primary has about a third
BESIDE_PX = 5  # from a placed bus to one that hangs from it and has no coordinates
TURN = math.pi * (3 - math.sqrt(5))  # the golden angle: no two of those leave in the same direction
MAX_EXTENT_PX = 1e6  # a browser misplaces what lies beyond some millions, zoomed in


class Terrain:
    def __init__(self, feeder: Feeder, known: dict[str, complex], *, in_metres: bool) -> None:
        """`known` are not all at one place."""
        spans = [
            abs(known[b.from_bus] - known[b.to_bus])
            for b in feeder.branches
            if b.from_bus in known and b.to_bus in known
        ]
        origin = next(iter(known.values()))
        extent = max(abs(at - origin) for at in known.values())
        span = statistics.median([span for span in spans if span] or [extent / math.sqrt(len(known))])
        unit = max(span / SPAN_PX, extent / MAX_EXTENT_PX)
        self.metres_per_px = unit if in_metres else None
        places = {bus: (at - origin).conjugate() / unit for bus, at in known.items()}
        _guess_the_rest(feeder, places)
        self.points = {bus: (round(at.real, 1), round(at.imag, 1)) for bus, at in places.items()}
        self.surveyed = len(known)  # the first of `points`; the others are guessed

    def closes_loop(self, a: str, b: str) -> bool:
        """A map shows its loops as they are."""
        return False

    def route(self, a: str, b: str) -> Route:
        (x0, y0), (x1, y1) = ends = self.points[a], self.points[b]
        upright = abs(y1 - y0) > abs(x1 - x0)
        return Route(ends, (x0 + x1) / 2, (y0 + y1) / 2, "upright" if upright else "level")


def terrain_of(feeder: Feeder) -> Terrain | None:
    """None if too few buses have coordinates to draw the feeder by."""
    points = placed(feeder).values()
    degrees = {p.bus: (p.lat, p.lon) for p in points if p.lat is not None and p.lon is not None}
    if in_metres := 2 * len(degrees) > len(points):
        origin = next(iter(degrees.values()))
        known = {bus: complex(*east_north_m(origin, *at)) for bus, at in degrees.items()}
    else:
        known = {p.bus: complex(p.x, p.y) for p in points if (p.x, p.y) != (p.lon, p.lat)}
    first = next(iter(known.values()), 0)
    if len(known) < LEAST_PLACED * len(feeder.buses) or all(abs(at - first) < 1e-9 for at in known.values()):
        return None
    return Terrain(feeder, known, in_metres=in_metres)


def _guess_the_rest(feeder: Feeder, places: dict[str, complex]) -> None:
    """Each goes beside a neighbour. A piece with no placed bus at all goes below the feeder."""
    around = defaultdict(list)
    for branch in sorted(feeder.branches, key=lambda b: not b.closed):
        for near, far in ((branch.from_bus, branch.to_bus), (branch.to_bus, branch.from_bus)):
            if far not in places:
                around[near].append(far)
    below = complex(min(at.real for at in places.values()), max(at.imag for at in places.values()))

    def spread(reached: list[str]) -> None:
        for near in reached:
            for far in around.pop(near, ()):
                if far not in places:
                    places[far] = places[near] + cmath.rect(BESIDE_PX, TURN * len(places))
                    reached.append(far)

    spread(list(places))
    for bus in feeder.buses:
        if bus not in places:
            places[bus] = below = below + SPAN_PX * (1 + 1j)
            spread([bus])
