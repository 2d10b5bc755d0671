"""Service transformers, whose customers must count on the primary phase that supplies them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from edge_daemon.detect.feeder import Branch, Feeder, Shunt
from edge_daemon.importers.model import Model
from edge_daemon.inputs.feeder_file import pieces

_TRANSFORMERS = ("transformer", "regulator")


class Service(NamedTuple):
    name: str
    primary_bus: str
    across: list[str]  # for each phase of the primary winding
    secondary_buses: list[str]
    kva: float
    closed: bool
    kept_phases: str = ""  # of the secondary, if the unit is kept as a branch


def onto_primaries(
    shunts: Iterable[Shunt], services: list[Service], secondaries: list[Branch]
) -> list[Shunt]:
    """Transformers that feed one secondary share its load by their size. What none feeds is left out."""
    network = _networks(branch for branch in secondaries if branch.closed)
    feeding: dict[str, list[Service]] = {}
    for service in services:
        if service.closed:
            for name in {network.get(bus, bus) for bus in service.secondary_buses}:
                feeding.setdefault(name, []).append(service)
    moved = []
    for shunt in shunts:
        bank = feeding.get(network.get(shunt.bus, shunt.bus), [])
        for service in bank:
            kva = shunt.kva * service.kva / sum(unit.kva for unit in bank)
            moved += [
                replace(shunt, bus=service.primary_bus, across=across, kva=kva / len(service.across))
                for across in service.across
            ]
    return moved


def follow_primaries(model: Model, kept: list[Service]) -> None:
    """For one-phase units that are kept, and whose secondary's nodes are not their primary's.

    A model may call every secondary's wire 1, whichever phase feeds it, and a branch has one set of phases.
    A secondary of one wire takes its primary's phase. Where the wires don't correspond, the loads move.
    """
    lines = [branch for branch in model.branches if branch.kind not in _TRANSFORMERS]
    network = _networks(lines)

    def name(bus: str) -> str:
        return network.get(bus, bus)

    units = (b for b in model.branches if b.kind in _TRANSFORMERS)
    feeds = Counter(map(name, [*(bus for b in units for bus in (b.from_bus, b.to_bus)), *model.sources]))
    alone = {at: unit for unit in kept if unit.across and feeds[at := name(unit.secondary_buses[0])] == 1}
    phase = {at: unit.across[0] for at, unit in alone.items() if len(unit.across[0] + unit.kept_phases) == 2}
    unlike = {at: unit for at, unit in alone.items() if at not in phase}
    model.branches = [
        replace(b, phases=phase[name(b.to_bus)]) if name(b.to_bus) in phase and len(b.phases) == 1 else b
        for b in model.branches
    ]
    moved = onto_primaries(model.shunts, list(unlike.values()), lines)
    model.shunts = moved + [
        replace(shunt, across=phase.get(name(shunt.bus), shunt.across))
        for shunt in model.shunts
        if name(shunt.bus) not in unlike
    ]
    model.note(
        "transformers that join unlike phases were given those of their secondary, and their loads count at "
        "the primary",
        (unit.name for unit in unlike.values()),
    )


def _networks(branches: Iterable[Branch]) -> dict[str, str]:
    """For each bus, one bus that stands for all that `branches` join to it."""
    return {bus: piece[0] for piece in pieces(Feeder(tuple(branches))) for bus in piece}
