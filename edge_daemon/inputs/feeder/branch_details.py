"""What a branch's row may add: its length, the device that protects it, and its full impedances."""

import difflib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from edge_daemon.detect.feeder import Branch, Device
from edge_daemon.inputs.feeder.cells import filled, quick_number
from edge_daemon.inputs.feeder.columns import BUS_COLUMNS
from edge_daemon.inputs.feeder.fit import MAX_MISTAKES
from edge_daemon.inputs.feeder.matrix import Matrix, check_matrix, read_matrix
from edge_daemon.inputs.spreadsheet import plain_text
from protocols.errors import InputError
from protocols.numbers import is_absent
from protocols.tables import Row, Table, fold

OHM_PER_KM = (0.005, 50.0)  # from many cables in parallel to the thinnest service wire
JOINT_OHM = 0.01  # models give a jumper any token impedance below this, whatever its length
MAX_LENGTH_M = 1e6

_DEVICES: dict[str, Device] = {
    "fuse": "fuse",
    "cutout": "fuse",
    "recloser": "recloser",
    "breaker": "recloser",
    "relay": "recloser",
}


def check_length(length_m: float, branch: Branch) -> None:
    """Raises ValueError unless `branch` could be this long."""
    if length_m < 0:
        raise ValueError("a length can't be negative; correct its sign")
    if length_m > MAX_LENGTH_M:
        raise ValueError(f"no branch is {length_m / 1e3:g} km long; check the unit in the heading")
    least, most = (limit * length_m / 1e3 for limit in OHM_PER_KM)
    ohm = abs(branch.z1_ohm)
    if branch.kind == "line" and not least - JOINT_OHM <= ohm <= most + JOINT_OHM:
        raise ValueError(
            f"{ohm:.3g} ohms in {length_m:g} m is outside the {OHM_PER_KM[0]:g} to {OHM_PER_KM[1]:g} ohms "
            "per km that lines have; check the unit in the heading, and give the ohms of the whole length"
        )


def _length(row: Row, branch: Branch) -> float:
    length_m = quick_number(row, "length_m") or 0.0
    check_length(length_m, branch)
    return length_m


def _device(row: Row, _branch: Branch) -> Device:
    text = row.text("device")
    if device := _DEVICES.get(fold(text)):
        return device
    near = difflib.get_close_matches(fold(text[:40]), _DEVICES, 1)
    fix = f"did you mean {near[0]}?" if near else "write fuse, recloser or breaker, or empty the cell"
    raise ValueError(f"{text[:40]!r} is unknown; {fix}")


def _device_id(row: Row, _branch: Branch) -> str:
    if is_absent(row.text("device")):
        raise ValueError("the row has no device; write fuse or recloser in a column named device")
    return plain_text(row.text("device_id"))


def _matrix(row: Row, branch: Branch) -> Matrix:
    matrix = read_matrix(row.text("z_matrix_ohm"), branch.phases)
    check_matrix(matrix, branch.phases, branch.z1_ohm)
    return matrix


# By column: the field that it fills, and how it is read.
_READERS: dict[str, tuple[str, Callable[[Row, Branch], object]]] = {
    "length_m": ("length_m", _length),
    "device": ("device", _device),
    "device_id": ("device_id", _device_id),
    "z_matrix_ohm": ("z_ohm", _matrix),
}


class BranchDetails:
    """Takes the rows of `bare`, in order. A wrong cell is left out, as is a column that is mostly wrong."""

    def __init__(self, table: Table, bare: tuple[Branch, ...]) -> None:
        self._bare = iter(bare)
        self._branches: list[Branch] = []
        self._keys = [key for key in _READERS if key in table.columns]
        self._unwarned = set(BUS_COLUMNS)
        self._right: Counter[str] = Counter()
        self._wrong: Counter[str] = Counter()
        self._mistakes: dict[str, list[str]] = {key: [] for key in self._keys}
        self._device_places: dict[str, tuple[str, int]] = {}  # by device_id: its bus and its line
        self._cautions: list[str] = []

    def add(self, row: Row) -> None:
        branch = next(self._bare, None)
        if branch is None:
            raise row.error("the file changed while it was read; try again")
        fields: dict[str, Any] = {}
        given = filled(row)
        for key in filter(given.__contains__, self._keys):
            field, reader = _READERS[key]
            try:
                text = row.text(key)
                if text and (key == "device_id" or not is_absent(text)):
                    fields[field] = reader(row, branch)
                    self._right[key] += 1
            except InputError as error:
                self._note(key, error)
            except ValueError as error:
                self._note(key, row.error(str(error), key))
        if "device" not in fields:
            fields.pop("device_id", None)
        elif name := fields.get("device_id"):
            self._notice_repeat(name, branch, row)
        self._notice_misplaced(row, given)
        self._branches.append(replace(branch, **fields) if fields else branch)

    def branches(self) -> tuple[Branch, ...]:
        blank: dict[str, Any] = {_READERS[key][0]: None for key in self._keys if self._is_foreign(key)}
        if "device" in blank:
            blank["device_id"] = None
        return tuple(replace(branch, **blank) if blank else branch for branch in self._branches)

    def mistakes(self) -> list[str]:
        return [
            mistake + " (if the column is one of your own, rename it)" * self._is_foreign(key)
            for key, mistakes in self._mistakes.items()
            for mistake in mistakes
        ]

    def cautions(self) -> list[str]:
        cautions = []
        for key, mistakes in self._mistakes.items():
            if self._is_foreign(key):
                count = f"{self._wrong[key]} of its {self._wrong[key] + self._right[key]} cells"
                cautions.append(f"{mistakes[0]} (with {count} wrong, the column is not read)")
            else:
                cautions += [f"{mistake} (the cell is not read)" for mistake in mistakes]
        return cautions + self._cautions

    def _is_foreign(self, key: str) -> bool:
        """A column that is wrong as often as right means something else, or is in another unit."""
        return self._wrong[key] >= max(self._right[key], 1)

    def _note(self, key: str, error: InputError) -> None:
        self._wrong[key] += 1
        if self._wrong[key] <= MAX_MISTAKES:
            self._mistakes[key].append(str(error))

    def _notice_repeat(self, name: str, branch: Branch, row: Row) -> None:
        """Branches that leave one bus may share a device, as the phases of a bank do."""
        bus, line = self._device_places.setdefault(name, (branch.from_bus, row.line))
        if bus != branch.from_bus:
            self._cautions.append(str(row.error(f"{name!r} is on line {line} too; rename one", "device_id")))

    def _notice_misplaced(self, row: Row, given: set[str]) -> None:
        for key in sorted(given & self._unwarned):
            if not is_absent(row.cells[row.table.columns[key]]):
                self._unwarned.remove(key)
                kind = "bus" if key in ("x", "y", "lat", "lon") else "load"
                fix = f"if it is meant for linewatch, give it a row of its own, of kind {kind}"
                self._cautions.append(str(row.error(f"this is not read on a branch's row; {fix}", key)))
