"""The feeder file: one CSV table, with a row for each branch, load, capacitor, generator and placed bus."""

import logging
import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.inputs.bus_names import alike_names
from edge_daemon.inputs.conductor_file import Conductors
from edge_daemon.inputs.feeder.branch_details import BranchDetails
from edge_daemon.inputs.feeder.branch_rows import MAX_OHM, read_branch
from edge_daemon.inputs.feeder.bus_rows import BusRows, is_bus_row
from edge_daemon.inputs.feeder.columns import BUS_COLUMNS, DETAIL_COLUMNS, MAX_BYTES, open_table
from edge_daemon.inputs.feeder.fit import MAX_MISTAKES, feeder_problems, pieces
from edge_daemon.inputs.feeder.writing import feeder_text
from edge_daemon.inputs.spreadsheet import plain_text
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.tables import Table, fold

__all__ = [
    "MAX_BRANCHES",
    "MAX_BYTES",
    "MAX_MISTAKES",
    "MAX_OHM",
    "feeder_problems",
    "feeder_text",
    "log",
    "pieces",
    "read_feeder",
    "with_unique_ids",
    "write_feeder",
]

log = logging.getLogger(__name__)

MAX_BRANCHES = 50_000  # ten times the largest site
MAX_BUS_ROWS = 250_000  # a place and four loads for each of those

_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale")


def read_feeder(path: Path, options: FileOptions | None = None) -> Feeder:
    """InputError lists the mistakes of every row, up to `MAX_MISTAKES`. What is only doubtful is logged."""
    table, cautions = open_table(path, options)
    branches, has_bus_rows = _read_branches(table)
    feeder = with_unique_ids(branches)
    del branches
    # In a pass of their own, so that a stray column's numbers can't settle the decimal mark of the ohms.
    if has_bus_rows or table.columns.keys() & {*DETAIL_COLUMNS, *BUS_COLUMNS}:
        feeder = _read_the_rest(table, feeder, cautions, strict=has_bus_rows)
    cautions[:0] = [f"{path}: {caution}" for caution in alike_names(feeder.buses)]
    for caution in cautions[:MAX_MISTAKES]:
        log.warning("%s", caution)
    if len(cautions) > MAX_MISTAKES:
        log.warning("%s: there are %d more cautions", path, len(cautions) - MAX_MISTAKES)
    return feeder


def write_feeder(feeder: Feeder, path: Path) -> None:
    path.write_text(feeder_text(feeder), encoding="utf-8")


def with_unique_ids(branches: list[Branch]) -> Feeder:
    """A branch without an id is named `from-to`; a name that is taken gains ` (2)`, ` (3)` and so on."""
    given, taken = {branch.id for branch in branches}, set[str]()
    repeats: Counter[str] = Counter()
    named = []
    for branch in branches:
        stem = name = branch.id or f"{branch.from_bus}-{branch.to_bus}"
        while name in taken or (name in given and name != branch.id):
            repeats[stem] += 1
            name = f"{stem} ({repeats[stem] + 1})"
        taken.add(name)
        named.append(branch if name == branch.id else replace(branch, id=name))
    return Feeder(tuple(named))


def _read_branches(table: Table) -> tuple[list[Branch], bool]:
    """The branches without their details, and whether there are rows of other kinds."""
    branches: list[Branch] = []
    lines: dict[str, int] = {}
    mistakes: list[str] = []
    conductors = Conductors(table.path.parent)
    bus_rows = 0
    for row in table:
        try:
            if is_bus_row(row):
                bus_rows += 1
            else:
                branches.append(read_branch(row, conductors))
                if _is_total(branches):
                    raise row.error("this is the total of the rows above, and no branch; remove the row")
            name = plain_text(row.text("id"))
            if name and lines.setdefault(name, row.line) != row.line:
                raise row.error(f"{name!r} is on line {lines[name]} too; rename one", "id")
        except InputError as error:
            mistakes.append(str(error))
            if len(mistakes) == MAX_MISTAKES:
                break
        if len(branches) > MAX_BRANCHES:
            raise row.error(f"there are over {MAX_BRANCHES:,} branches; keep those of one feeder")
        if bus_rows > MAX_BUS_ROWS:
            raise row.error(f"there are over {MAX_BUS_ROWS:,} loads and places; sum the loads of each bus")
    _refuse(mistakes)
    if not branches:
        found = "no branch" if bus_rows else "nothing"
        raise InputError(f"{table.path}: there is a header and {found} below it; add a row for each line")
    return branches, bus_rows > 0


def _is_total(branches: list[Branch]) -> bool:
    """Whether the last is a spreadsheet's total, which adds up numbered buses too."""
    last = branches[-1]
    if len(branches) < 3 or fold(last.id or last.from_bus) not in _TOTALS:
        return False
    return math.isclose(sum(it.z1_ohm.real for it in branches), 2 * last.z1_ohm.real, rel_tol=1e-3)


def _read_the_rest(table: Table, bare: Feeder, cautions: list[str], *, strict: bool) -> Feeder:
    """Unless `strict`, a wrong detail is left out with a caution: its column may be the utility's own."""
    details, at_buses = BranchDetails(table, bare.branches), BusRows(bare)
    mistakes: list[str] = []
    for row in table:
        if not is_bus_row(row):
            details.add(row)
            continue
        try:
            at_buses.add(row)
        except InputError as error:
            mistakes.append(str(error))
            if len(mistakes) == MAX_MISTAKES:
                break
    if strict and (mistakes := details.mistakes() + mistakes):
        _refuse(mistakes + cautions)  # a column that is not read may be the cause
    cautions += details.cautions() + at_buses.cautions
    return Feeder(details.branches(), tuple(at_buses.shunts), tuple(at_buses.points))


def _refuse(mistakes: list[str]) -> None:
    if mistakes:
        raise InputError("\n".join(dict.fromkeys(mistakes[:MAX_MISTAKES])))
