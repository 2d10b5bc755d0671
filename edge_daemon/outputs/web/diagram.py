"""The map's place on a page: a frame for `map.js` to draw in, what it is to show, and the legend."""

from collections.abc import Mapping, Sequence

from edge_daemon.detect.feeder import Feeder
from edge_daemon.events import Event
from edge_daemon.outputs.web.marks import BOLT, CROSS
from edge_daemon.outputs.web.markup import Markup, asset, join, tag
from edge_daemon.outputs.web.plan import Plan
from edge_daemon.outputs.web.scene import LOST_LINES, SYMBOLS, UNMEASURED, Scene, measured_looks
from edge_daemon.outputs.web.still import still
from edge_daemon.outputs.web.supply import Supply, lost_supply
from edge_daemon.view import PipelineView

_LINES = {
    "lateral": "one or two phases",
    "loop": "closes a loop",
    "open": "normally open",
    "affected": "has lost a phase or its supply; treat as LIVE",
    "unsupplied": "has lost every phase that it has",
    "out": "probably out",
    "suspect": "could be out",
    "area": "outage in this area",
    "stretch": "stretch to patrol",
}


def map_script() -> Markup:
    """Defines `drawMap`. Leaflet's file ends in a comment."""
    return join(asset(__package__, "leaflet/leaflet.js"), Markup("\n"), asset(__package__, "map.js"))


def map_style() -> Markup:
    return asset(__package__, "leaflet/leaflet.css")


def diagram(
    feeder: Feeder | None,
    view: PipelineView,
    alarms: Sequence[Event],
    *,
    live: bool,
    plans: dict[str, bytes] | None = None,
) -> Markup:
    """The feeder with `alarms`, and any faults among them, marked. It holds a picture that needs no script.

    Only a `live` diagram shows which buses send no data now. `plans` gains what `map.js` needs to draw it.
    """
    if nothing := _nothing_to_draw(feeder, view):
        return nothing
    scene = Scene(feeder, view, alarms, lost_supply(alarms, feeder, view, live=live), live=live)
    if plans is not None:
        plans[scene.plan.edition] = scene.plan.json
    return _figure(scene, still(scene))


class LiveDiagram:
    """A figure in UTF-8 for a page with scripts, made again only when it would differ."""

    def __init__(self) -> None:
        self.plan: Plan | None = None  # of the last one
        self._last: tuple[Feeder | None, object, bytes] = None, None, b""

    def draw(
        self, feeder: Feeder | None, view: PipelineView, alarms: Sequence[Event], supply: Mapping[str, Supply]
    ) -> bytes:
        """`supply` is what `lost_supply` makes of the others."""
        looks = measured_looks(view, alarms, live=True)
        shown = tuple(looks.items()), supply, tuple(alarms), view.learned_edges, view.learning
        last_feeder, last_shown, drawn = self._last
        if feeder is not last_feeder or shown != last_shown:
            if not (figure := _nothing_to_draw(feeder, view)):
                scene = Scene(feeder, view, alarms, supply, live=True)
                self.plan, figure = scene.plan, _figure(scene, tag("p", "The map has not loaded yet."))
            self._last = feeder, shown, (drawn := figure.encode())
        return drawn


def _nothing_to_draw(feeder: Feeder | None, view: PipelineView) -> Markup | None:
    if feeder.branches if feeder else view.learned_edges:
        return None
    when = " yet: it is drawn when learning ends" if view.learning else ""
    return tag("p", f"There is no feeder file, and no map has been learned{when}.", class_="quiet")


def _figure(scene: Scene, meanwhile: Markup) -> Markup:
    frame = tag("div", meanwhile, class_="frame")
    return tag("figure", frame, _legend(scene), class_="diagram", data_scene=scene.json())


def _legend(scene: Scene) -> Markup:
    """What is abnormal first: a phone has room for little of it."""
    styles = scene.plan.styles | {mark.style for mark in scene.marks} | {style for style, _ in scene.routes()}
    looks = {*scene.looks.values(), *[UNMEASURED] * (len(scene.plan.numbers) > len(scene.looks))}
    styles |= {LOST_LINES[look.state] for look in looks if look.state in LOST_LINES}
    samples = [(tag("path", d=BOLT, class_="bolt"), "a fault may have been near here")] * ("fault" in styles)
    for style, meaning in reversed(_LINES.items()):
        if style in styles:
            parts = ("stretch-edge", style) if style == "stretch" else (style,)
            strokes = (tag("path", d="M-15 0h30", class_=f"key-line {part}") for part in parts)
            cross = tag("path", d=CROSS, class_="cross") if style == "out" else None
            samples.append((join(strokes, cross), meaning))
    for state, symbol in SYMBOLS.items():
        for meaning in sorted({look.meaning for look in looks if look.state == state}):
            key = tag("g", tag("path", d=symbol), class_=f"key-bus {state}"), meaning
            samples.insert(0 if state in LOST_LINES else len(samples), key)
    keys = (tag("span", tag("svg", key, viewBox="-16 -10 32 20", width=32), words) for key, words in samples)
    return tag("figcaption", keys, tag("span", _origin(scene.plan)))


def _origin(plan: Plan) -> str:
    if not plan.feeder:
        return "Learned from the voltages, strongest links only: it may differ from the real wiring."
    if not plan.terrain:
        return "A schematic: it shows connections, not places."
    words = "North is up." if plan.terrain.metres_per_px else "In the model's own coordinates."
    if guessed := len(plan.numbers) - plan.terrain.surveyed:
        words += f" Buses without coordinates ({guessed:,}) are drawn beside a neighbour."
    return words
