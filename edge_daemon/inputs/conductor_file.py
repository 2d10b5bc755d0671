"""`conductors.toml`, beside the feeder file: the utility's own ways of building a line."""

import tomllib
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from edge_daemon.detect.grid.carson import (
    Construction,
    Wire,
    conductor_ohm_per_km,
    phase_ohm_per_km,
    sequence_ohm,
    spell_conductor,
)
from protocols.errors import InputError
from protocols.text_files import as_typed, read_text

NAME = "conductors.toml"
VERSION = 1
MAX_WIRES = 12
_LEAST_RADIUS_M = 1e-5

_Metres = Annotated[float, Meta(ge=-100, le=100)]


class _Wire(msgspec.Struct, forbid_unknown_fields=True):
    phase: Literal["A", "B", "C", "N"]
    x_m: _Metres
    y_m: _Metres
    gmr_m: Annotated[float, Meta(ge=_LEAST_RADIUS_M, le=0.5)]  # the upper limit catches millimetres
    ohm_per_km: Annotated[float, Meta(gt=0, le=100)]
    ring_m: Annotated[float, Meta(ge=0, le=0.5)] = 0.0


class _Construction(msgspec.Struct, forbid_unknown_fields=True):
    hz: Literal[50, 60]
    wires: Annotated[list[_Wire], Meta(max_length=MAX_WIRES)]
    earth_ohm_m: Annotated[float, Meta(ge=1e-8, le=1e5)] = 100.0  # the lower limit is copper's


class Conductors:
    """Turns the feeder's `conductor` cells into text that needs no other file. The file is read on demand."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME

    def find(self, cell: str) -> str | None:
        """Raises ValueError for an unknown name, and InputError for a mistake in the file."""
        if not cell:
            return None
        if own := self._own.get(cell.casefold()):
            return own
        if conductor_ohm_per_km(cell):
            return cell
        raise ValueError(
            f"{cell[:40]!r} is unknown; describe it in {self._path}, give its ohms per km as in 0.19+0.39j, "
            "name a packaged one such as ieee601, or empty the cell"
        )

    @cached_property
    def _own(self) -> dict[str, str]:
        if not self._path.exists():
            return {}
        try:
            tables = tomllib.loads(as_typed(read_text(self._path)))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{self._path}: this is not valid TOML: {error}; correct it") from error
        if (version := tables.pop("version", VERSION)) != VERSION:
            is_newer = isinstance(version, int) and version > VERSION
            fix = "needs a newer linewatch; upgrade" if is_newer else f"is unknown; write version = {VERSION}"
            raise InputError(f"{self._path}: version = {version!r} {fix}")
        found = {}
        for name, table in tables.items():
            try:
                found[name.casefold()] = _spell(msgspec.convert(table, _Construction))
            except (msgspec.ValidationError, ValueError) as error:
                raise InputError(f"{self._path}, [{name}]: {error}; correct it") from error
        return found


def _spell(given: _Construction) -> str:
    live = [wire.phase for wire in given.wires if wire.phase != "N"]
    if not live or len(set(live)) < len(live):
        raise ValueError(f"the wires have the phases {live}, and need one each for some of A, B and C")
    if any(0 < wire.ring_m < _LEAST_RADIUS_M for wire in given.wires):
        raise ValueError(f"ring_m must be 0, or at least {_LEAST_RADIUS_M}")
    for one, other in combinations(given.wires, 2):
        apart_m = abs(complex(one.x_m - other.x_m, one.y_m - other.y_m))
        if one.ring_m == other.ring_m and apart_m < one.gmr_m + other.gmr_m:
            raise ValueError(f"the wires {one.phase} and {other.phase} overlap, going by x_m, y_m and gmr_m")
    wires = tuple(Wire(**msgspec.structs.asdict(wire)) for wire in given.wires)
    ohm_per_km = sequence_ohm(phase_ohm_per_km(Construction(wires, given.hz, given.earth_ohm_m)))[0]
    if spelled := spell_conductor(ohm_per_km):
        return spelled
    raise ValueError(f"it comes to {ohm_per_km:.3g} ohms per km, which no line has")
