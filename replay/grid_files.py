"""Reads the packaged feeders, and a user's feeder file with its own loads or a file of them."""

import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np

from edge_daemon.detect.feeder import Branch, BranchKind, Device, Feeder, Point, Shunt
from edge_daemon.inputs.feeder_file import read_feeder
from edge_daemon.inputs.spreadsheet import plain_text
from protocols.errors import InputError
from protocols.tables import Column, read_table
from replay.events import Positive, Signed
from replay.grid import Grid, Load

FEEDERS = Path(__file__).with_name("feeders")
MAX_LOADS_BYTES = 10_000_000  # a hundred times the loads of the largest site
CONTACT_OHM = (1e-4, 0.0)  # of a closed switch or a regulator
SOURCE_DROP = 0.02  # a user's substation transformer drops this share of the voltage at the full load


class _Build(msgspec.Struct, forbid_unknown_fields=True):
    r: list[list[Signed]]
    x: list[list[Signed]]


class _Branch(msgspec.Struct, forbid_unknown_fields=True, rename={"from_bus": "from", "to_bus": "to"}):
    id: str
    from_bus: str
    to_bus: str
    phases: str = "ABC"
    kind: BranchKind = "line"
    closed: bool = True
    ohm: tuple[float, float] = CONTACT_OHM
    zero_ohm: tuple[float, float] | None = None
    build: str | None = None
    length: Positive = 1.0
    taps: tuple[int, ...] = ()
    kv: tuple[float | None, float | None] = (None, None)
    shift_deg: float = 0.0
    device: Device | None = None


class _Packaged(msgspec.Struct, forbid_unknown_fields=True):
    source: str
    kv: float
    hz: int
    source_ohm: tuple[float, float]
    branches: list[_Branch]
    loads: tuple[Load, ...]
    builds: dict[str, _Build] = {}
    length_unit_m: float = 1.0  # of the lines that have a build
    points: dict[str, tuple[float, float]] = {}


def packaged_grids() -> list[str]:
    return sorted(path.stem for path in FEEDERS.glob("*.toml"))


@cache
def packaged_grid(name: str) -> Grid:
    if name not in packaged_grids():
        raise InputError(
            f"there is no packaged feeder {name!r}; choose one of {', '.join(packaged_grids())}, "
            "or name a feeder CSV and give its `kv`"
        )
    return parse_grid(name, (FEEDERS / f"{name}.toml").read_text("utf-8"))


def parse_grid(name: str, text: str) -> Grid:
    """From the TOML of a packaged feeder."""
    try:
        return _grid(name, msgspec.convert(tomllib.loads(text), _Packaged))
    except (ValueError, msgspec.ValidationError, RecursionError) as error:
        raise InputError(f"the feeder {name!r}: {error}; correct it") from error


def _grid(name: str, file: _Packaged) -> Grid:
    branches, matrices = [], {}
    for b in file.branches:
        z1, z0 = complex(*b.ohm), complex(*b.zero_ohm) if b.zero_ohm else None
        if b.build:
            build, count = file.builds.get(b.build), len(b.phases)
            if not (build and np.shape(build.r) == np.shape(build.x) == (count, count)):
                raise ValueError(f"line {b.id!r} needs [builds.{b.build}], with r and x for {count} phases")
            matrix = matrices[b.id] = (np.array(build.r) + 1j * np.array(build.x)) * b.length
            own = complex(matrix.trace()) / count
            mutual = complex(matrix.sum() - matrix.trace()) / max(count * (count - 1), 1)
            z1, z0 = own - mutual, own + 2 * mutual
        branch = Branch(b.id, b.from_bus, b.to_bus, z1, z0, b.phases, b.kind, b.closed, *b.kv, b.shift_deg)
        length_m = round(b.length * file.length_unit_m, 2) if b.build else None
        branches.append(replace(branch, length_m=length_m, device=b.device))
    taps = {b.id: b.taps for b in file.branches if b.taps}
    source_ohm = complex(*file.source_ohm)
    grid = Grid(name, file.source, file.kv, tuple(branches), file.loads, file.hz, source_ohm, matrices, taps)
    return replace(grid, points=tuple(Point(bus, *place) for bus, place in file.points.items()))


def read_grid(feeder: Path, loads: Path | None, kv: float | None, source: str | None) -> Grid:
    """`source` is by default the first bus of the feeder file. `loads` take the place of its own."""
    records = read_feeder(feeder)
    if source is not None and source not in records.buses:
        raise InputError(f"source = {source!r}: {feeder} has no such bus; name the substation's")
    source = source or records.buses[0]
    kv = kv or _stated_kv(records, source)
    if kv is None:
        raise InputError(f"{feeder} does not give the voltage at bus {source!r}; add `kv`, between phases")
    bare = Grid(feeder.name, source, kv, records.branches, (), points=records.points)
    found = [_load(shunt) for shunt in records.shunts if loads is None or shunt.kind != "load"]
    if loads:
        found += _read_loads(loads, bare)
    elif not any(load.kw > 0 for load in found):
        raise InputError(f"{feeder}: there is no load; add some, or give `loads`, a CSV of bus and kw")
    total_kva = sum(abs(complex(load.kw, load.kvar)) for load in found)
    return replace(bare, loads=tuple(found), source_ohm=(0.1 + 1j) * SOURCE_DROP * 1e3 * kv**2 / total_kva)


def _stated_kv(records: Feeder, bus: str) -> float | None:
    """From the nearest transformer that lines join to `bus`."""
    stated: dict[str, float] = {}
    neighbours: dict[str, list[str]] = {name: [] for name in records.buses}
    for b in records.branches:
        for near, far, kv in ((b.from_bus, b.to_bus, b.from_kv), (b.to_bus, b.from_bus, b.to_kv)):
            neighbours[near].append(far)
            if kv:
                stated[near] = kv
    reached = [bus]
    for near in reached:
        if near in stated:
            return stated[near]
        reached += neighbours.pop(near, [])
    return None


def _load(shunt: Shunt) -> Load:
    exponent = 2 if shunt.kind == "capacitor" else 0
    return Load(shunt.bus, shunt.kva.real, shunt.kva.imag, shunt.across, len(shunt.across) == 2, exponent)


def _read_loads(loads: Path, bare: Grid) -> list[Load]:
    columns = {
        "bus": Column("node"),
        "kw": Column("p", "p_kw", units={"kW": 1, "W": 1e-3, "MW": 1e3}),
        "kvar": Column("q", "q_kvar", required=False, units={"kvar": 1, "var": 1e-3, "Mvar": 1e3}),
        "phases": Column("phase", required=False),
    }
    found = []
    for row in read_table(loads, columns, max_bytes=MAX_LOADS_BYTES):
        bus = plain_text(row.text("bus"))
        try:
            phases = bare.phases_at(bus, row.text("phases") or None)
        except InputError as error:
            raise row.error(str(error)) from error
        found.append(Load(bus, row.number("kw"), row.optional_number("kvar") or 0.0, phases))
    if not any(load.kw for load in found):
        raise InputError(f"{loads}: there is no load; give each loaded bus a row with its kw")
    return found
