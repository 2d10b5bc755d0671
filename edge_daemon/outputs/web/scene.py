"""What the map shows now. Normal plant is grey, and each abnormal state has a shape and a word of its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import msgspec

from edge_daemon.detect.feeder import Feeder
from edge_daemon.events import Event
from edge_daemon.outputs.web.marks import Mark, flag, marks_of, patrol_of
from edge_daemon.outputs.web.plan import Box, Plan, plan_for
from edge_daemon.outputs.web.sheet import Point
from edge_daemon.outputs.web.supply import Supply
from edge_daemon.text import printable
from edge_daemon.view import PipelineView

MAX_SIGHT_PX = 800

# A bus's state, and its symbol about the origin. Where there is no room for all, the earlier is drawn.
SYMBOLS = {
    "source": "M-8-8h16v16h-16z",
    "blind": "M0-8l8 14h-16z",
    "measured": "M-5.5 0a5.5 5.5 0 1 0 11 0a5.5 5.5 0 1 0-11 0",
    "island": "M0-9l9 9l-9 9l-9-9z",
    "partial": "M-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0M0-7a7 7 0 0 1 0 14z",
    "dead": "M-7-7h14v14h-14zl14 14m0-14l-14 14",
    "unmeasured": "M-1.5-1.5h3v3h-3z",
}
LOST_LINES = {"island": "affected", "partial": "affected", "dead": "unsupplied"}  # by their ends' state


class Look(NamedTuple):
    state: str
    meaning: str
    note: str = ""  # written under it


_SOURCE, _MEASURED = Look("source", "substation"), Look("measured", "measured bus")
_BLIND = Look("blind", "no data, or not to be trusted")
UNMEASURED = Look("unmeasured", "bus without a measurement")


class Scene:
    def __init__(
        self,
        feeder: Feeder | None,
        view: PipelineView,
        alarms: Sequence[Event],
        supply: Mapping[str, Supply],
        *,
        live: bool,
    ) -> None:
        """`alarms` come most urgent first, and `supply` is what they have lost."""
        measured = measured_looks(view, alarms, live=live)
        looks = measured | {bus: _lost_look(lost) for bus, lost in supply.items()}
        self.plan = plan = _plan(feeder, view, list(looks))
        self.looks = {  # so a dead bus never hides a live one beside it
            bus: look
            for state in SYMBOLS
            for bus, look in looks.items()
            if look.state == state and bus in plan.numbers
        }
        self.measured = [bus for bus in measured if bus in plan.numbers]
        self.label = ". ".join(["Map of the feeder", *(printable(alarm.text) for alarm in alarms)])
        self.marks: list[Mark] = []  # in the order to draw them
        self.patrol: list[Sequence[Point]] = []
        self.sights: list[tuple[str, bool, Box]] = []  # an alarm's id, whether it stands, and where to look
        for alarm in alarms:
            marks, patrol = marks_of(alarm, feeder, plan.sheet), patrol_of(alarm, feeder, plan.sheet)
            self.marks += marks
            self.patrol += patrol
            if box := _sight(alarm, marks, patrol, plan):
                self.sights.append((alarm.alarm_id, alarm.type == "outage", box))
        self.marks.sort()

    def routes(self) -> list[tuple[str, list[Sequence[Point]]]]:
        """By style, the lowest first."""
        stretch = [(style, self.patrol) for style in ("stretch-edge", "stretch") if self.patrol]
        return stretch + [(mark.style, [mark.route.points]) for mark in self.marks if mark.route.points]

    def json(self) -> str:
        numbers, buses = self.plan.numbers, defaultdict(list)
        for bus, look in self.looks.items():
            buses[look].append(numbers[bus])
        scene = {
            "edition": self.plan.edition,
            "label": self.label,
            "symbols": SYMBOLS,
            "looks": list(buses.items()),
            "otherwise": UNMEASURED,
            "measured": [numbers[bus] for bus in self.measured],
            "routes": self.routes(),
            "flags": [(mark.route.x, mark.route.y, mark.first, flag(mark)) for mark in self.marks],
            "sights": self.sights,
        }
        return msgspec.json.encode(scene, enc_hook=lambda markup: "".join(markup)).decode()


def measured_looks(view: PipelineView, alarms: Sequence[Event], *, live: bool) -> dict[str, Look]:
    """The substation first."""
    looks = {view.reference: _SOURCE} if view.reference else {}
    heard = {
        channel.bus for channel, volts in zip(view.channels, view.volts, strict=False) if volts is not None
    }
    for bus, _ in view.channels:
        looks[bus] = _BLIND if live and bus not in heard else looks.get(bus, _MEASURED)
    for alarm in alarms:
        if alarm.type == "input" and alarm.source in looks:
            looks[alarm.source] = _BLIND
    return looks


def _sight(alarm: Event, marks: list[Mark], patrol: list[Sequence[Point]], plan: Plan) -> Box | None:
    """Its marks and its stretch; and what it has lost, unless that would make them too small to read."""
    routes = [mark.route for mark in marks if mark.in_view]
    marked = list(chain(*patrol, *(route.points or [(route.x, route.y)] for route in routes)))
    lost = [plan.sheet.points[bus] for bus in alarm.lost_buses if bus in plan.numbers]
    if not marked + lost:
        return None
    box = Box.around(marked + lost)
    wide = max(box.right - box.left, box.bottom - box.top) > MAX_SIGHT_PX
    return Box.around(marked) if marked and wide else box


def _lost_look(lost: Supply) -> Look:
    return Look(lost.state, lost.words, f"{lost.lost} lost" if lost.lost else "")


def _plan(feeder: Feeder | None, view: PipelineView, buses: list[str]) -> Plan:
    """It is kept from one drawing to the next, so it must not depend on which of its buses are lost."""
    unwired = set(buses).difference(feeder.buses if feeder else chain(*view.learned_edges))
    first = [view.reference] if view.reference else []
    return plan_for(feeder, view.learned_edges, (*first, *(bus for bus in buses if bus in unwired)))
