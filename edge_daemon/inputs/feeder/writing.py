"""A feeder as the text of its file. Reading it gives the same feeder."""

import csv
import io
from collections.abc import Iterator, Mapping

from edge_daemon.detect.feeder import Branch, Feeder, Point, Shunt
from edge_daemon.inputs.feeder.bus_rows import rating_kva
from edge_daemon.inputs.feeder.columns import BRANCH_COLUMNS, BUS_COLUMNS, DETAIL_COLUMNS
from edge_daemon.inputs.feeder.matrix import spell_matrix
from edge_daemon.inputs.spreadsheet import spreadsheet_text

_Values = Mapping[str, str | float | None]


def feeder_text(feeder: Feeder) -> str:
    """The file's content, without the optional columns that no row uses."""
    used = {name for name, column in BRANCH_COLUMNS.items() if column.required}
    for row in _rows(feeder):
        used.update(name for name in row.keys() - used if row[name] not in (None, ""))
    header = [name for name in (*BRANCH_COLUMNS, *DETAIL_COLUMNS, *BUS_COLUMNS) if name in used]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows([_cell(row[name]) if name in row else "" for name in header] for row in _rows(feeder))
    return text.getvalue()


def _rows(feeder: Feeder) -> Iterator[_Values]:
    yield from map(_branch, feeder.branches)
    yield from map(_shunt, feeder.shunts)
    yield from map(_point, feeder.points)


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    return spreadsheet_text(value) if isinstance(value, str) else repr(float(value))


def _branch(branch: Branch) -> _Values:
    z0 = branch.z0_ohm
    return {
        "id": branch.id,
        "from_bus": branch.from_bus,
        "to_bus": branch.to_bus,
        "phases": branch.phases,
        "r_ohm": branch.z1_ohm.real,
        "x_ohm": branch.z1_ohm.imag,
        "r0_ohm": None if z0 is None else z0.real,
        "x0_ohm": None if z0 is None else z0.imag,
        "kind": branch.kind,
        "state": "closed" if branch.closed else "open",
        "from_kv": branch.from_kv,
        "to_kv": branch.to_kv,
        "shift_deg": branch.shift_deg or None,
        "conductor": branch.conductor,
        "length_m": branch.length_m,
        "device": branch.device,
        "device_id": branch.device_id,
        "z_matrix_ohm": spell_matrix(branch.z_ohm) if branch.z_ohm else None,
    }


def _shunt(shunt: Shunt) -> _Values:
    kva = rating_kva(shunt.kind, shunt.kva)
    return {
        "from_bus": shunt.bus,
        "phases": shunt.across,
        "kind": shunt.kind,
        "connection": "delta" if len(shunt.across) > 1 else None,
        "kw": None if shunt.kind == "capacitor" and not kva.real else kva.real + 0.0,
        "kvar": kva.imag + 0.0,  # the sum turns -0.0 into 0.0
    }


def _point(point: Point) -> _Values:
    return {
        "from_bus": point.bus,
        "kind": "bus",
        "x": point.x,
        "y": point.y,
        "lat": point.lat,
        "lon": point.lon,
    }
