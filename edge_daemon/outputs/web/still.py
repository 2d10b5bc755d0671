"""The map as one fixed picture, for paper and for a reader that runs no script."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain

from edge_daemon.outputs.web.marks import flag
from edge_daemon.outputs.web.markup import Markup, tag
from edge_daemon.outputs.web.plan import Box
from edge_daemon.outputs.web.scene import LOST_LINES, SYMBOLS, UNMEASURED, Scene
from edge_daemon.outputs.web.sheet import LETTER_PX, Point, short_label

WIDTH_PX, HEIGHT_PX, MARGIN_PX = 1360, 640, 80
LEGIBLE = 0.6  # the least scale at which every bus can have its name
CELL_PX = 22  # of the grid on which symbols and names claim their room


class _Window:
    """The first place to look; or the whole feeder, if there is none or it fits."""

    def __init__(self, scene: Scene) -> None:
        box = scene.plan.extent
        if scene.sights and self._fit(box) < LEGIBLE:
            box = scene.sights[0][2]
        self.scale = scale = self._fit(box)
        x, y = (box.left + box.right) / 2, (box.top + box.bottom) / 2
        across, down = WIDTH_PX / 2 / scale, HEIGHT_PX / 2 / scale
        self.box = Box(x - across, y - down, x + across, y + down)

    @staticmethod
    def _fit(box: Box) -> float:
        across, down = max(box.right - box.left, 1), max(box.bottom - box.top, 1)
        return min((WIDTH_PX - 2 * MARGIN_PX) / across, (HEIGHT_PX - 2 * MARGIN_PX) / down, 1)

    def at(self, point: Point) -> tuple[int, int]:
        return round((point[0] - self.box.left) * self.scale), round((point[1] - self.box.top) * self.scale)

    def path(self, routes: Iterable[Iterable[Point]]) -> str:
        return "".join("M" + "L".join("{} {}".format(*self.at(point)) for point in route) for route in routes)

    def place(self, point: Point, drawn: Iterable[Markup | None], class_: str | None = None) -> Markup:
        return tag("g", drawn, transform="translate({} {})".format(*self.at(point)), class_=class_)


def still(scene: Scene) -> Markup:
    window = _Window(scene)
    marked = [tag("path", d=window.path(routes), class_=f"line {style}") for style, routes in scene.routes()]
    under = 2 * bool(scene.patrol)
    flags = (window.place((mark.route.x, mark.route.y), [flag(mark)]) for mark in scene.marks)
    return tag(
        "svg",
        (marked[:under], _lines(scene, window), marked[under:], _buses(scene, window), flags),
        viewBox=f"0 0 {WIDTH_PX} {HEIGHT_PX}",
        role="img",
        aria_label=scene.label,
        class_="still",
    )


def _lines(scene: Scene, window: _Window) -> Iterator[Markup]:
    sheet, routes = scene.plan.sheet, defaultdict(list)
    for a, b, name, style, _ in scene.plan.lines():
        if window.box.touches(sheet.points[a], sheet.points[b]):
            ends = {LOST_LINES.get(scene.looks.get(bus, UNMEASURED).state) for bus in (a, b)}
            if style != "open" and None not in ends:
                style = "affected" if "affected" in ends else "unsupplied"
            if style in ("loop", "open"):
                path = window.path([sheet.route(a, b).points])
                yield tag("path", tag("title", name), d=path, class_=f"line {style}")
            else:
                routes[style].append(sheet.route(a, b).points)
    for style, each in routes.items():
        yield tag("path", d=window.path(each), class_=f"line {style}")


def _buses(scene: Scene, window: _Window) -> Iterator[Markup]:
    """Those that have room, the measured and the lost first."""
    points, taken = scene.plan.sheet.points, set[tuple[int, int]]()
    for bus in dict.fromkeys(chain(scene.measured, scene.looks, points if window.scale >= LEGIBLE else ())):
        if not window.box.touches(points[bus], points[bus]):
            continue
        (x, y), look, name = window.at(points[bus]), scene.looks.get(bus, UNMEASURED), short_label(bus)
        columns = range(x // CELL_PX, (x + LETTER_PX * len(name)) // CELL_PX + 1)
        cells = {(column, y // CELL_PX + row) for column in columns for row in range(-1, 1 + bool(look.note))}
        if taken.isdisjoint(cells) or bus in scene.measured:
            taken |= cells
            parts = (
                tag("title", f"{bus}: {look.meaning}"),
                tag("path", d=SYMBOLS[look.state]),
                tag("text", name, x=4, y=-11),
                tag("text", look.note, x=4, y=18, class_="note") if look.note else None,
            )
            yield window.place(points[bus], parts, f"bus {look.state}")
