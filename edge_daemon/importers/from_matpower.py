"""MATPOWER cases, through matpowercaseframes.

That library reads the tables and skips the statements after them, with which distribution cases turn ohms
into per unit and kilowatts into megawatts. Those statements are worked out here. Any other is refused if it
would change the branches; if it would change only the powers, those are left out.
"""

import ast
import cmath
import math
import operator
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from matpowercaseframes.reader import parse_file

from edge_daemon.detect.feeder import Branch
from edge_daemon.importers import MAX_BYTES
from edge_daemon.importers.model import TAKEN_AS_SWITCHES, Model
from edge_daemon.inputs.feeder.bus_rows import spread
from protocols.errors import InputError
from protocols.text_files import read_text

# The columns that we use, counted from 1 as MATPOWER does.
BUS = {"BUS_I": 1, "BUS_TYPE": 2, "BASE_KV": 10}
BRANCH = {"F_BUS": 1, "T_BUS": 2, "BR_R": 3, "BR_X": 4, "TAP": 9, "SHIFT": 10, "BR_STATUS": 11}
COLUMNS = {"bus": BUS, "branch": BRANCH}
POWERS = {
    "bus": {"PD": 3, "QD": 4, "GS": 5, "BS": 6},
    "gen": {"GEN_BUS": 1, "PG": 2, "QG": 3, "GEN_STATUS": 8},
}
REFERENCE_TYPE, ISOLATED_TYPE = 3, 4

_OPERATORS: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "acos")}
_UNUSED = re.compile(r"V[MAG]|[VPQ]M(AX|IN)|MBASE|BUS_AREA|ZONE|BR_B|RATE_[ABC]|ANGM(AX|IN)")
_USED = {table: COLUMNS.get(table, {}) | POWERS.get(table, {}) for table in COLUMNS | POWERS}
_FAILURES = (ValueError, SyntaxError, LookupError, ArithmeticError, RecursionError, MemoryError)


def read(path: Path) -> Model:
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", "", read_text(path, max_bytes=MAX_BYTES))
    text = re.sub(r"\.\.\..*\n", " ", re.sub("%.*", "", text))
    try:
        model = _model(_Case(text))
    except _FAILURES as error:
        raise InputError(f"{path}: {error}") from error
    if re.search(r"mpc\.dcline\s*=\s*\[\s*\d", text):
        model.notes.append("its DC lines were left out")
    return model


class _Case:
    def __init__(self, text: str) -> None:
        self.scalars: dict[str, float] = {name: n for table in _USED.values() for name, n in table.items()}
        self.unknown: dict[str, str] = {}  # the tables whose powers could not be worked out, and why
        self._branching = False  # from then on, a statement may or may not run
        self.tables = {name: self._table(name, text, COLUMNS[name]) for name in COLUMNS}
        self.tables["gen"] = []
        for name in POWERS:
            try:
                self.tables[name] = self._table(name, text, _USED[name])
            except _FAILURES as error:
                if re.search(rf"mpc\.{name}\s*=\s*\[\s*[^\s\]]", text):
                    self.unknown[name] = str(error)
        for statement in re.split(r"[;\n]", re.sub(r"(?s)=\s*\[.*?\]", "= []", text)):
            self._run(statement.strip())
        if not self.scalars.get("baseMVA", 0) > 0:
            raise ValueError("mpc.baseMVA is missing, or not above 0; set it")

    def _table(self, name: str, text: str, columns: dict[str, int]) -> list[dict[str, float]]:
        # The library wants one row a line, with spaces between the cells.
        rows = parse_file(name, re.sub(r";(?=[ \t]*[-+.\d])", ";\n", text).replace(",", " "))
        if not rows or min(map(len, rows)) < max(columns.values()) or len(set(map(len, rows))) > 1:
            raise ValueError(
                f"mpc.{name} is missing, or some of its rows are short; give a whole version 2 case"
            )
        return [{key: self._value(str(row[n - 1])) for key, n in columns.items()} for row in rows]

    def _run(self, statement: str) -> None:
        if re.match(r"mpc\s*=\s*\w+\s*\(\s*mpc", statement):
            raise _beyond(statement)
        if re.match(r"mpc\s*=\s*scale_load\b", statement):
            self.unknown["bus"] = str(_beyond(statement))
        elif scalar := re.fullmatch(r"(?:mpc\.(?=baseMVA))?(\w+)\s*=\s*(.+)", statement):
            try:
                self.scalars[scalar[1]] = self._value(scalar[2])
            except _FAILURES:
                self.scalars.pop(scalar[1], None)  # which matters only if it is used
        elif change := re.fullmatch(r"(mpc\.(bus|branch|gen)\s*\((.*?)\))\s*=\s*(.+)", statement):
            target, table, place, value = change.groups()
            rows, _, listed = place.partition(",")
            columns = re.findall(r"\w+", listed)
            if columns and all(map(_UNUSED.fullmatch, columns)):
                return
            by_number = {str(n): key for key, n in _USED[table].items()}
            columns = [by_number.get(column, column) for column in columns]
            try:
                self._change(table, rows.strip(), columns, target, value)
            except _FAILURES as error:
                others = [c for c in columns if c not in POWERS.get(table, ()) and not _UNUSED.fullmatch(c)]
                if table != "gen" and (others or not columns):
                    raise _beyond(statement) from error
                self.unknown[table] = str(_beyond(statement))
        elif re.search(r"mpc\.(bus|branch)\s*(\(.*\)\s*=(?!=)|=(?!\s*\[\]$))", statement):
            raise _beyond(statement)
        elif re.search(r"mpc\.gen\s*(\(.*\)\s*=(?!=)|=(?!\s*\[\]$))", statement):
            self.unknown["gen"] = str(_beyond(statement))
        elif re.match(r"(if|for|while|switch)\b", statement):
            self._branching = True

    def _change(self, table: str, rows: str, columns: list[str], target: str, value: str) -> None:
        """`target = value`, where the value may use the target itself, and whole columns of its table."""
        value = "".join(value.split()).replace("".join(target.split()), "cell")
        if rows == ":":
            value = re.sub(rf"mpc\.{table}\(:,(\w+)\)", r"cell_\1", value)
        if self._branching or not columns or not set(columns) <= _USED[table].keys():
            raise LookupError
        for row in self.tables[table] if rows == ":" else [self.tables[table][int(rows) - 1]]:
            self.scalars |= {f"cell_{key}": number for key, number in row.items()}
            for column in columns:
                self.scalars["cell"] = row[column]
                row[column] = self._value(value)

    def _value(self, text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            plain = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**").replace("mpc.", "")
            with warnings.catch_warnings(action="ignore"):  # Python's remarks on syntax are not about MATLAB
                tree = ast.parse(plain, mode="eval")
            number = self._work_out(tree.body)
        if not math.isfinite(number):
            raise ValueError(f"{text!r} is not a finite number; correct it")
        return number

    def _work_out(self, node: ast.expr) -> float:
        match node:
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.Name(name) if name in self.scalars:
                return self.scalars[name]
            case ast.UnaryOp(ast.USub(), operand):
                return -self._work_out(operand)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)](self._work_out(left), self._work_out(right))
            case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
                return float(_FUNCTIONS[name](self._work_out(argument)))
            case ast.Call(ast.Name("bus" | "branch" as table), [row, column]):
                key = {n: key for key, n in _USED[table].items()}[int(self._work_out(column))]
                return self.tables[table][int(self._work_out(row)) - 1][key]
        raise ValueError(f"{ast.unparse(node)[:60]!r} is not a number; correct it")


def _beyond(statement: str) -> ValueError:
    return ValueError(
        f"the statement {statement[:100]!r} is beyond this importer; "
        "in MATLAB or Octave, savecase('plain.m', loadcase(...)) writes the case as plain tables"
    )


def _model(case: _Case) -> Model:
    model = Model()
    kv = {f"{bus['BUS_I']:.0f}": bus["BASE_KV"] for bus in case.tables["bus"]}
    model.sources = [f"{bus['BUS_I']:.0f}" for bus in case.tables["bus"] if bus["BUS_TYPE"] == REFERENCE_TYPE]
    for number, row in enumerate(case.tables["branch"], 1):
        near, far = f"{row['F_BUS']:.0f}", f"{row['T_BUS']:.0f}"
        for bus in (near, far):
            if not kv.get(bus, 0) > 0:
                raise ValueError(f"bus {bus} has no baseKV, so its ohms are unknown; give it one in mpc.bus")
        ohm = complex(row["BR_R"], row["BR_X"]) * kv[far] ** 2 / case.scalars["baseMVA"]
        if not cmath.isfinite(ohm):
            raise ValueError(f"branch {number} has no finite ohms; correct its r and x, or mpc.baseMVA")
        branch = Branch(
            f"L{number}", near, far, ohm, kind="line" if ohm else "switch", closed=row["BR_STATUS"] > 0
        )
        if kv[near] != kv[far] or row["TAP"] not in (0, 1) or row["SHIFT"]:
            model.add_transformer(branch, kv[near], kv[far], row["SHIFT"])
        else:
            model.branches.append(branch)
    model.note(TAKEN_AS_SWITCHES, (branch.id for branch in model.branches if branch.kind == "switch"))
    _add_shunts(case, model)
    return model


def _add_shunts(case: _Case, model: Model) -> None:
    """A generator at a reference bus is the supply. BS is the MVAr that a capacitor gives at 1 per unit."""
    live = {f"{bus['BUS_I']:.0f}": bus for bus in case.tables["bus"] if bus["BUS_TYPE"] != ISOLATED_TYPE}
    for name, bus in live.items() if "bus" not in case.unknown else ():
        model.shunts += spread(name, "load", "ABC", complex(bus["PD"] + bus["GS"], bus["QD"]) * 1e3)
        model.shunts += spread(name, "capacitor", "ABC", complex(0, -bus["BS"]) * 1e3)
    for unit in case.tables["gen"] if "gen" not in case.unknown else ():
        name = f"{unit['GEN_BUS']:.0f}"
        if unit["GEN_STATUS"] > 0 and name in live and name not in model.sources:
            model.shunts += spread(name, "generator", "ABC", complex(unit["PG"], unit["QG"]) * -1e3)
    what = {"bus": "loads and capacitors", "gen": "generators"}
    model.notes += [f"its {what[table]} were left out: {cause}" for table, cause in case.unknown.items()]
