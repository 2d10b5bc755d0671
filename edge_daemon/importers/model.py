"""What an importer finds."""

import cmath
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from edge_daemon.detect.feeder import Branch, Feeder, Point, Shunt, ShuntKind
from edge_daemon.inputs.feeder.branch_details import check_length
from edge_daemon.inputs.feeder.bus_rows import MAX_COORDINATE, MAX_KVA, bus_phases
from edge_daemon.inputs.feeder.matrix import check_matrix
from edge_daemon.inputs.feeder_file import with_unique_ids
from edge_daemon.text import listed

DIGITS = 6  # more would be the noise of unit conversions
LEAST_OHM = 1e-9
NAMED = 3  # in a note
TAKEN_AS_SWITCHES = "branches with next to no impedance, and no conductor, were taken as switches"


@dataclass
class Model:
    branches: list[Branch] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)  # the buses at which it is supplied
    notes: list[str] = field(default_factory=list)  # what was assumed, or left out
    shunts: list[Shunt] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)

    def note(self, what: str, names: Iterable[str]) -> None:
        """One note for all of a kind, with their number; none if there are none."""
        if every := list(dict.fromkeys(names)):
            text = f"{what}: {listed(every, NAMED)}" + f" ({len(every):,} in all)" * (len(every) > NAMED)
            self.notes += [text] * (text not in self.notes)

    def feeder(self) -> Feeder:
        """Rounded and summed. What the feeder file would refuse is left out, with a note."""
        left_out: dict[str, list[str]] = {}
        tidy = [_tidy_branch(b, left_out) for b in self.branches if b.from_bus != b.to_bus]
        branches = with_unique_ids(tidy).branches
        phases = bus_phases(branches)
        shunts = _summed(self.shunts, phases, left_out)
        placed = [point for point in self.points if point.bus in phases]
        points = tuple(point for point in placed if abs(point.x) + abs(point.y) <= MAX_COORDINATE)
        left_out["coordinates of no possible size"] = sorted(
            {p.bus for p in placed} - {p.bus for p in points}
        )
        left_out["branches with both ends at one bus"] = [
            b.id for b in self.branches if b.from_bus == b.to_bus
        ]
        for what, names in left_out.items():
            self.note(f"{what} were left out", names)
        return Feeder(branches, shunts, points)

    def add_transformer(self, branch: Branch, from_kv: float, to_kv: float, shift_deg: float = 0.0) -> None:
        """One that changes neither the voltage level nor the angle is a regulator."""
        from_kv, to_kv, shift_deg = (float(f"{n:.{DIGITS}g}") for n in (from_kv, to_kv, shift_deg))
        if from_kv == to_kv and not shift_deg:
            self.branches.append(replace(branch, kind="regulator"))
        else:
            self.branches.append(
                replace(branch, kind="transformer", from_kv=from_kv, to_kv=to_kv, shift_deg=shift_deg)
            )


def star_legs(z12: complex, z13: complex, z23: complex) -> tuple[complex, complex, complex]:
    """A three-winding transformer as three branches to one point, from the impedance between each pair."""
    legs = (z12 + z13 - z23) / 2, (z12 + z23 - z13) / 2, (z13 + z23 - z12) / 2
    first, second, third = (complex(max(leg.real, 0), leg.imag) for leg in legs)
    return first, second, third


def _tidy_branch(branch: Branch, left_out: dict[str, list[str]]) -> Branch:
    branch = replace(
        branch,
        z1_ohm=_tidy(branch.z1_ohm),
        z0_ohm=None if branch.z0_ohm is None else _tidy(branch.z0_ohm),
        length_m=None if branch.length_m is None else _tidy(branch.length_m).real,
        z_ohm=branch.z_ohm and tuple(tuple(map(_tidy, row)) for row in branch.z_ohm),
        device_id=None if branch.device_id == branch.id else branch.device_id,
    )
    try:
        if branch.length_m is not None:
            check_length(branch.length_m, branch)
    except ValueError:
        left_out.setdefault("lengths that don't fit their line's ohms", []).append(branch.id)
        branch = replace(branch, length_m=None)
    try:
        if branch.z_ohm:
            check_matrix(branch.z_ohm, branch.phases, branch.z1_ohm)
    except ValueError:
        left_out.setdefault("impedance matrices that no line could have", []).append(branch.id)
        branch = replace(branch, z_ohm=None)
    return branch


def _summed(shunts: list[Shunt], phases: dict[str, str], left_out: dict[str, list[str]]) -> tuple[Shunt, ...]:
    totals: dict[tuple[str, ShuntKind, str], complex] = {}
    for shunt in shunts:
        if not shunt.kva:
            continue
        if not set(shunt.across) <= set(phases.get(shunt.bus, "")):
            left_out.setdefault(f"{shunt.kind}s on a phase that no branch brings", []).append(shunt.bus)
        elif not cmath.isfinite(shunt.kva) or abs(shunt.kva) > MAX_KVA:
            left_out.setdefault(f"{shunt.kind}s of no possible size", []).append(shunt.bus)
        else:
            key = shunt.bus, _true_kind(shunt), shunt.across
            totals[key] = totals.get(key, 0) + shunt.kva
    return tuple(Shunt(*key, _tidy(kva)) for key, kva in totals.items())


def _true_kind(shunt: Shunt) -> ShuntKind:
    """Models write generation as a negative load, and a reactor as a negative capacitor."""
    if shunt.kva.real < 0:
        return "generator"
    draws = {"load": True, "capacitor": shunt.kva.imag > 0, "generator": shunt.kva.real > 0}
    return "load" if draws[shunt.kind] else shunt.kind


def _tidy(ohm: complex) -> complex:
    return complex(
        *(float(f"{part:.{DIGITS}g}") if abs(part) >= LEAST_OHM else 0 for part in (ohm.real, ohm.imag))
    )
