"""All of the map that no alarm changes. A browser is given it once, and so it is kept."""

import zlib
from collections import deque
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec

from edge_daemon.detect.feeder import Feeder
from edge_daemon.outputs.web.layout import Edge
from edge_daemon.outputs.web.sheet import Point, Sheet
from edge_daemon.outputs.web.terrain import Terrain, terrain_of
from edge_daemon.places import device_name
from edge_daemon.text import printable

BUSES_PER_LEARNED_LOOP = 6  # real feeders have fewer loops; more are noise, and would bury the drawing


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, points: Iterable[Point]) -> "Box":
        xs, ys = zip(*points, strict=True)
        return cls(min(xs), min(ys), max(xs), max(ys))

    def touches(self, a: Point, b: Point) -> bool:
        """Whether it overlaps the box that has these two corners."""
        across = min(a[0], b[0]) <= self.right and max(a[0], b[0]) >= self.left
        return across and min(a[1], b[1]) <= self.bottom and max(a[1], b[1]) >= self.top


class Line(NamedTuple):
    from_bus: str
    to_bus: str
    name: str
    style: str  # trunk, lateral, loop or open
    device: str = ""


class Plan:
    def __init__(self, feeder: Feeder | None, learned: Sequence[Edge], buses: tuple[str, ...]) -> None:
        """On a schematic, `buses` are placed first, whether or not a line leads to them."""
        self.feeder, self.learned, self.buses = feeder, learned, buses
        self.terrain = terrain_of(feeder) if feeder else None
        edges = (
            [(b.from_bus, b.to_bus) for b in sorted(feeder.branches, key=lambda b: not b.closed)]
            if feeder
            else learned
        )
        self.sheet: Sheet | Terrain = self.terrain or Sheet(buses, tuple(edges))
        self.numbers = {bus: number for number, bus in enumerate(self.sheet.points)}
        self.styles: set[str] = set()
        content, self.extent = self._encoded()
        self.edition = f"{zlib.crc32(content):08x}"  # by which a browser knows that it has the right one
        self.json = b'{"edition":"%s",%s' % (self.edition.encode(), content[1:])

    def lines(self) -> Iterable[Line]:
        if not self.feeder:
            yield from self._learned_lines
            return
        for b in self.feeder.branches:
            style = "trunk" if b.phases == "ABC" else "lateral"
            style = (
                "open" if not b.closed else "loop" if self.sheet.closes_loop(b.from_bus, b.to_bus) else style
            )
            yield Line(b.from_bus, b.to_bus, b.id, style, device_name(b))

    @cached_property
    def _learned_lines(self) -> list[Line]:
        loops = [edge for edge in self.learned if self.sheet.closes_loop(*edge)]
        weakest = set(loops[1 + len(self.numbers) // BUSES_PER_LEARNED_LOOP :])
        return [
            Line(a, b, f"{a}-{b}", "loop" if self.sheet.closes_loop(a, b) else "trunk")
            for a, b in self.learned
            if (a, b) not in weakest
        ]

    def _encoded(self) -> tuple[bytes, Box]:
        """A line is its two buses' numbers, its name, style and device, and its route if that bends."""
        lines, corners = [], list(self.sheet.points.values())
        for a, b, name, style, device in self.lines():
            self.styles.add(style)
            bent = route if len(route := self.sheet.route(a, b).points) > 2 else None
            corners += bent or ()
            lines.append((self.numbers[a], self.numbers[b], _text(name), style, _text(device), bent))
        plan = {
            "names": list(map(_text, self.sheet.points)),
            "points": list(self.sheet.points.values()),
            "lines": lines,
            "extent": (extent := Box.around(corners)),
            "surveyed": self.terrain and self.terrain.surveyed,
            "metres_per_px": self.terrain and self.terrain.metres_per_px,
        }
        return msgspec.json.encode(plan), extent


_KEPT: deque[Plan] = deque(maxlen=1)


def plan_for(feeder: Feeder | None, learned: Sequence[Edge], buses: tuple[str, ...]) -> Plan:
    """A feeder is known by its identity: to hash one would cost as much as the rest of a drawing."""
    learned = () if feeder else learned
    for plan in _KEPT.copy():
        if plan.feeder is feeder and (plan.terrain or (plan.learned, plan.buses) == (learned, buses)):
            return plan
    _KEPT.append(plan := Plan(feeder, learned, buses))
    return plan


def _text(name: str) -> str:
    return name if name.isprintable() else printable(name)
