"""The rows that belong to one bus: a load, a capacitor, a generator, or the bus's coordinates."""

from collections.abc import Iterable
from sys import intern

from edge_daemon.detect.feeder import Branch, Feeder, Point, Shunt, ShuntKind
from edge_daemon.inputs.feeder.cells import filled, folded, quick_number
from edge_daemon.inputs.feeder.fit import bus_hint
from edge_daemon.inputs.spreadsheet import plain_text
from protocols.meters.phases import read_phases
from protocols.numbers import is_absent
from protocols.tables import Row

MAX_KVA = 1e7  # ten gigawatts: more than any bus has
MAX_COORDINATE = 1e12  # the earth's girth in millimetres is 4e10

_SHUNTS: dict[str, ShuntKind] = {"load": "load", "capacitor": "capacitor", "generator": "generator"}
_IS_DELTA = {"": False, "wye": False, "y": False, "star": False, "delta": True, "d": True}
_SIGN_FIXES = {
    "load": "for what supplies power, write generator",
    "capacitor": "give its rating, and write a reactor as a load",
    "generator": "give what it supplies",
}
_BRANCH_ONLY = ("r_ohm", "x_ohm", "length_m", "device", "device_id", "z_matrix_ohm")


def is_bus_row(row: Row) -> bool:
    kind = folded(row.text("kind"))
    return kind == "bus" or kind in _SHUNTS


def rating_kva(kind: ShuntKind, kva: complex) -> complex:
    """Turns the power drawn into the rating on the nameplate, and the rating into the power drawn."""
    return {"load": kva, "capacitor": kva.conjugate(), "generator": -kva}[kind]


def bus_phases(branches: Iterable[Branch]) -> dict[str, str]:
    """The phases that some branch brings to each bus."""
    phases: dict[str, str] = {}
    for branch in branches:
        for bus in (branch.from_bus, branch.to_bus):
            phases[bus] = intern("".join(sorted({*phases.get(bus, ""), *branch.phases})))
    return phases


def spread(bus: str, kind: ShuntKind, phases: str, kva: complex, *, delta: bool = False) -> list[Shunt]:
    """`kva` in equal parts: from each phase to neutral, or in delta between each two."""
    parts = (("AB", "BC", "AC") if phases == "ABC" else (phases,)) if delta else tuple(phases)
    return [Shunt(bus, kind, across, kva / len(parts)) for across in parts]


class BusRows:
    """Collects such rows for the buses of `feeder`. `add` raises InputError."""

    def __init__(self, feeder: Feeder) -> None:
        self.shunts: list[Shunt] = []
        self.points: list[Point] = []
        self.cautions: list[str] = []
        self._feeder = feeder
        self._phases = bus_phases(feeder.branches)
        self._point_lines: dict[str, int] = {}
        self._shunt_lines: dict[Shunt, int] = {}  # of the rows that have no id

    def add(self, row: Row) -> None:
        kind, bus = folded(row.text("kind")), self._bus(row)
        unread = ("kw", "kvar") if kind == "bus" else ("x", "y", "lat", "lon")
        for key in sorted(filled(row).intersection((*_BRANCH_ONLY, *unread))):
            if not is_absent(row.text(key)):
                raise row.error(f"a {kind} row has no use for this; move it to the row that it is for", key)
        if kind == "bus":
            self._add_point(row, bus)
        else:
            self._add_shunts(row, bus, _SHUNTS[kind])

    def _bus(self, row: Row) -> str:
        bus = plain_text(row.text("from_bus"))
        if not bus:
            raise row.error("the bus is missing; fill it in", "from_bus")
        if bus not in self._phases:
            raise row.error(f"no branch has the bus {bus!r}; {bus_hint(bus, self._feeder)}", "from_bus")
        other = plain_text(row.text("to_bus"))
        if other != bus and not is_absent(other):
            raise row.error("only a branch has two buses; empty this cell", "to_bus")
        return intern(bus)

    def _add_point(self, row: Row, bus: str) -> None:
        plane, degrees = _pair(row, "x", "y"), _pair(row, "lon", "lat")
        if not (place := plane or degrees):
            if {"x", "y"} <= row.table.columns.keys() or {"lon", "lat"} <= row.table.columns.keys():
                return  # a bus that is listed, and not yet placed
            raise row.error("a place needs both x and y; give its x, or remove the row", "x")
        for key, size, most in zip(("lon", "lat"), degrees or (), (180, 90), strict=False):
            if abs(size) > most:
                fix = "check that lat and lon are not swapped, or head other coordinates x and y"
                raise row.error(f"{row.text(key)!r} can't be in degrees; {fix}", key)
        if (line := self._point_lines.setdefault(bus, row.line)) != row.line:
            raise row.error(f"bus {bus!r} is placed on line {line} too; remove one", "from_bus")
        self.points.append(Point(bus, *place, *reversed(degrees or ())))

    def _add_shunts(self, row: Row, bus: str, kind: ShuntKind) -> None:
        phases = self._shunt_phases(row, bus)
        delta = _IS_DELTA.get(folded(row.text("connection")))
        if delta is None:
            raise row.error(f"{row.text('connection')[:40]!r} is unknown; write wye or delta", "connection")
        if delta and len(phases) == 1:
            raise row.error("a delta joins two or three phases; name them, or write wye", "phases")
        shunts = spread(bus, kind, phases, rating_kva(kind, _rating(row, kind)), delta=delta)
        state = folded(row.text("state"))
        if state not in ("", "closed", "open"):
            raise row.error(f"{row.text('state')[:40]!r} is unknown; write closed or open", "state")
        if state == "open":
            return
        if not row.text("id") and (line := self._shunt_lines.setdefault(shunts[0], row.line)) != row.line:
            repeat = f"this {kind} is on line {line} too, and both count; remove one, or give each an id"
            self.cautions.append(str(row.error(repeat)))
        self.shunts += shunts

    def _shunt_phases(self, row: Row, bus: str) -> str:
        has = self._phases[bus]
        try:
            phases = read_phases(row.text("phases") or has)
        except ValueError as error:
            raise row.error(str(error), "phases") from error
        if lacking := [phase for phase in phases if phase not in has]:
            fix = "correct this row, or the phases of the bus's branch"
            raise row.error(f"bus {bus!r} has no phase {lacking[0]}, only {has}; {fix}", "phases")
        return phases


def _pair(row: Row, first: str, second: str) -> tuple[float, float] | None:
    a, b = (_number(row, key, MAX_COORDINATE) for key in (first, second))
    if a is None and b is None:
        return None
    if a is None or b is None:
        key = first if a is None else second
        raise row.error(f"a place needs both {first} and {second}; give its {key}, or remove the row", key)
    return a, b


def _rating(row: Row, kind: ShuntKind) -> complex:
    parts = {key: _number(row, key, MAX_KVA) for key in ("kw", "kvar")}
    key = "kvar" if kind == "capacitor" else "kw"
    size = parts[key]
    if size is None:
        raise row.error(f"a {kind} needs its {key}; give it in a column named {key}", key)
    if size < 0:
        raise row.error(f"a {kind}'s {key} can't be negative; {_SIGN_FIXES[kind]}", key)
    return complex(parts["kw"] or 0, parts["kvar"] or 0)


def _number(row: Row, key: str, limit: float) -> float | None:
    number = quick_number(row, key)
    if number is not None and abs(number) > limit:
        raise row.error(f"{row.text(key)!r} is too large; check its unit", key)
    return number
