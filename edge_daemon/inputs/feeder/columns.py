"""The feeder file's columns, and how their headings may be spelled."""

import difflib
from pathlib import Path

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.tables import Column, Table, fold, read_table, split_unit

MAX_BYTES = 50_000_000
MISSPELT = 0.8  # difflib's likeness, above which an unknown word is taken for a slip

_OHMS = {"ohm": 1.0, "ohms": 1.0, "Ω": 1.0}
_KV = {"kV": 1.0, "V": 1e-3}
BRANCH_COLUMNS = {
    "id": Column("name", "line", "line_id", "branch", required=False),
    "from_bus": Column("from", "bus1", "from_node"),
    "to_bus": Column("to", "bus2", "to_node"),
    "phases": Column("phase", required=False),
    "r_ohm": Column("r1_ohm", "r_ohms", units=_OHMS),
    "x_ohm": Column("x1_ohm", "x_ohms", units=_OHMS),
    "r0_ohm": Column("r0_ohms", required=False, units=_OHMS),
    "x0_ohm": Column("x0_ohms", required=False, units=_OHMS),
    "kind": Column(required=False),
    "state": Column("status", "normal_state", required=False),
    "from_kv": Column(required=False, units=_KV),
    "to_kv": Column(required=False, units=_KV),
    "shift_deg": Column(required=False, units={"deg": 1.0, "degrees": 1.0}),
    "conductor": Column(required=False),
}

# A utility's table may have a column of its own under any of these headings, so none can refuse a file.
DETAIL_COLUMNS = ("length_m", "device", "device_id", "z_matrix_ohm")
BUS_COLUMNS = ("connection", "kw", "kvar", "x", "y", "lat", "lon")
_METRES = {
    "m metres meters": 1.0,
    "km": 1e3,
    "ft feet": 0.3048,
    "kft": 304.8,
    "mi mile miles": 1609.344,
}
_DEGREES = ("", "deg", "degrees", "wgs84")
_HEADINGS: dict[str, tuple[str, float]] = {  # folded, with the column that it names and its unit's factor
    fold(heading): (key, factor)
    for key, factor, headings in (
        *(("length_m", m, [f"length {unit}" for unit in units.split()]) for units, m in _METRES.items()),
        ("device", 1.0, ["device"]),
        ("device_id", 1.0, ["device_id"]),
        ("z_matrix_ohm", 1.0, ["z_matrix_ohm", "z_matrix_ohms"]),
        ("connection", 1.0, ["connection", "conn"]),
        ("kw", 1.0, ["kw", "p_kw", "load_kw"]),
        ("kw", 1e3, ["mw", "p_mw", "load_mw"]),
        ("kvar", 1.0, ["kvar", "q_kvar", "load_kvar"]),
        ("kvar", 1e3, ["mvar", "q_mvar", "load_mvar"]),
        ("x", 1.0, ["x", "easting"]),
        ("y", 1.0, ["y", "northing"]),
        ("lat", 1.0, [f"{name} {unit}" for name in ("lat", "latitude") for unit in _DEGREES]),
        ("lon", 1.0, [f"{name} {unit}" for name in ("lon", "long", "lng", "longitude") for unit in _DEGREES]),
    )
    for heading in headings
}


def open_table(path: Path, options: FileOptions | None) -> tuple[Table, list[str]]:
    """The table, and a caution for each column that looks meant for us and is not read."""
    table = read_table(path, BRANCH_COLUMNS, options, max_bytes=MAX_BYTES)
    others = [place for place in range(len(table.header)) if place not in table.columns.values()]
    # A misspelt `state` would otherwise close every tie in silence.
    unused = [name for name in ("phases", "kind", "state") if name not in table.columns]
    for heading in (table.header[place] for place in others):
        if near := difflib.get_close_matches(fold(heading), unused, 1, MISSPELT):
            raise InputError(f"{path}: the column {heading!r} is unknown; rename it {near[0]}, or remove it")
    return table, [f"{path}: {caution}" for caution in _add_columns(table, others)]


def _add_columns(table: Table, places: list[int]) -> list[str]:
    found: dict[str, list[int]] = {}
    unknown = []
    for place in places:
        if meaning := _meaning(split_unit(table.header[place])[0], table.units[place]):
            found.setdefault(meaning[0], []).append(place)
            table.factors[place] = meaning[1]
        else:
            unknown.append(table.header[place])
    cautions = []
    for key, (place, *repeats) in found.items():
        if repeats:
            both = f"columns {place + 1} and {repeats[0] + 1}"
            cautions.append(f"{both} both give {key}, so neither is read; rename one")
        else:
            table.columns[key] = place
    lacking = {fold(key): key for key in (*DETAIL_COLUMNS, *BUS_COLUMNS) if key not in found}
    for heading in unknown:
        name = fold(split_unit(heading)[0])
        if name == "length" and "length_m" not in found:
            fix = "rename it length_m, length_km, length_ft, length_kft or length_mi"
            cautions.append(f"the column {heading!r} is not read, for want of a known unit; {fix}")
        elif near := difflib.get_close_matches(name, lacking, 1, MISSPELT):
            cautions.append(f"the column {heading!r} is not read; if it is {lacking[near[0]]}, rename it so")
    return cautions


def _meaning(name: str, unit: str) -> tuple[str, float] | None:
    if with_unit := _HEADINGS.get(fold(name + unit)):
        return with_unit
    plain = _HEADINGS.get(fold(name))
    if plain is None or not unit or plain[0] in ("x", "y"):  # coordinates may be in any unit
        return plain
    repeats_name = plain in (_HEADINGS.get(fold(f"{stem}{unit}")) for stem in ("", "length", "z_matrix"))
    return plain if repeats_name else None
