"""Stands in for the feeder file: one line out of the substation, with fused laterals of every size."""

from edge_daemon.detect.feeder import Branch, Feeder, Shunt
from edge_daemon.detect.grid.facts import USUAL_LOAD

HUB = "\0hub"  # no real bus has such a name
SHARE, SMALLEST_KW = 1 / 3, 2.0  # each lateral has this share of the load that is left, down to a heater's


def typical_feeder(reference: str, phases: str, kva: float) -> Feeder:
    """`kva` is the load on each phase. Its impedances are only there to join the buses."""
    branches = [Branch(HUB, reference, HUB, 1e-3j, phases=phases)]
    shunts = []
    for phase in phases:
        left = kva
        while (size := SHARE * left) > SMALLEST_KW:
            bus = f"{HUB} {len(branches)}"
            branches.append(Branch(bus, HUB, bus, 1e-3j, phases=phase, device="fuse"))
            shunts.append(Shunt(bus, "load", phase, size * USUAL_LOAD))
            left -= size
        shunts.append(Shunt(HUB, "load", phase, left * USUAL_LOAD))
    return Feeder(tuple(branches), tuple(shunts))
