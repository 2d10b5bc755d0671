"""The schematic's geometry in pixels: where each bus is, and the way from one to another."""

import math
from bisect import bisect
from itertools import accumulate
from typing import Literal, NamedTuple

from edge_daemon.outputs.web.layout import Edge, place_buses
from edge_daemon.text import printable

COLUMN_PX, ROW_PX, LETTER_PX = 50, 46, 8
MAX_LABEL_LETTERS = 14  # the whole name is in the tooltip
CLEARANCE_PX = 14  # an arc that passes nearer to a bus looks as if it joined it
BOWS = (0.5, -0.5, 1, -1, 1.5, -1.5, 2, -2, 3, -3)  # in rows, to either side; the flattest that is clear wins
BULGE_COST = 8  # pixels of crowding that are as bad as a bow as deep as the arc is long
MAX_ARC_STEPS, MAX_TIDY_ARCS = 120, 50  # these bound the work; further arcs take the first bow
ARC_PIECES = 24  # straight ones

Point = tuple[float, float]


class Route(NamedTuple):
    points: tuple[Point, ...]
    x: float  # of its middle
    y: float
    shape: Literal["level", "upright", "arc"]  # there

    @property
    def path(self) -> str:
        """In SVG."""
        return "".join(f"{'L' if n else 'M'}{x:g} {y:g}" for n, (x, y) in enumerate(self.points))


def short_label(bus: str) -> str:
    """Long names often differ only at the end, so they lose their middle."""
    name, half = printable(bus), MAX_LABEL_LETTERS // 2
    return name if len(name) <= MAX_LABEL_LETTERS else f"{name[: half - 1]}…{name[-half:]}"


class Sheet:
    def __init__(self, buses: tuple[str, ...], edges: tuple[Edge, ...]) -> None:
        self._places = place_buses(buses, edges)
        widths = [COLUMN_PX] * (1 + max(place.column for place in self._places.values()))
        for bus, place in self._places.items():
            widths[place.column] = max(widths[place.column], LETTER_PX * len(short_label(bus)) + 12)
        self._xs = list(accumulate(widths, initial=0))
        self.points = {bus: (self._xs[p.column], p.row * ROW_PX) for bus, p in self._places.items()}
        self.right = self._xs[-1]
        self._taken = set(self.points.values())
        self._arcs = 0
        self._routes: dict[Edge, Route] = {}

    def closes_loop(self, a: str, b: str) -> bool:
        return self._places[a].parent != b and self._places[b].parent != a

    def route(self, a: str, b: str) -> Route:
        """An arc is found once, so that a candidate's mark lies on it whichever end is named first."""
        if not self.closes_loop(a, b):
            return self._corner(a, b)
        edge = (min(a, b), max(a, b))
        if edge not in self._routes:
            self._routes[edge] = self._arc(*sorted((self.points[a], self.points[b])))
        return self._routes[edge]

    def _corner(self, a: str, b: str) -> Route:
        if self._places[a].parent == b:
            a, b = b, a
        (x0, y0), (x1, y1) = self.points[a], self.points[b]
        if x0 == x1:
            return Route(((x0, y0), (x1, y1)), x0, (y0 + y1) / 2, "upright")
        corner = () if y0 == y1 else ((x0, y1),)
        return Route(((x0, y0), *corner, (x1, y1)), (x0 + x1) / 2, y1, "level")

    def _arc(self, start: tuple[int, int], end: tuple[int, int]) -> Route:
        """A quadratic curve, bowed to keep clear of the buses that it passes."""
        first, last = complex(*start), complex(*end)
        sideways = 1j * (last - first) / (abs(last - first) or 1)
        steps = min(2 + int(abs(last - first) / 6), MAX_ARC_STEPS)

        def at(control: complex, t: float) -> complex:
            return (1 - t) ** 2 * first + 2 * t * (1 - t) * control + t**2 * last

        def control(bow: float) -> complex:
            return (first + last) / 2 + 2 * bow * ROW_PX * sideways

        def cost(bow: float) -> float:
            crowding = sum(self._crowding(at(control(bow), n / steps), start, end) for n in range(steps))
            return crowding + BULGE_COST * abs(bow) * ROW_PX / (abs(last - first) + ROW_PX)

        self._arcs += 1
        best = control(min(BOWS, key=cost) if self._arcs <= MAX_TIDY_ARCS else BOWS[0])
        middle = at(best, 0.5)
        curve = (at(best, n / ARC_PIECES) for n in range(ARC_PIECES + 1))
        return Route(
            tuple((round(p.real, 1), round(p.imag, 1)) for p in curve), middle.real, middle.imag, "arc"
        )

    def _crowding(self, point: complex, *ends: tuple[int, int]) -> float:
        column, y = bisect(self._xs, point.real), ROW_PX * round(point.imag / ROW_PX)
        near = [(x, y) for x in self._xs[max(column - 1, 0) : column + 1]]
        gaps = (math.dist((point.real, point.imag), p) for p in near if p in self._taken and p not in ends)
        return sum(max(CLEARANCE_PX - gap, 0) for gap in gaps)
