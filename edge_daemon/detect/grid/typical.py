"""Stands in for the feeder file: one line out of the substation, with fused laterals of every size."""

from edge_daemon.detect.feeder import Branch, Feeder, Shunt
from edge_daemon.detect.grid.facts import USUAL_LOAD

HUB = "\0hub"  # no real bus has such a name
LARGEST, RATIO, SMALLEST_KW = 0.3, 0.65, 2.0  # of a phase's load; from one lateral to the next; the last


def typical_feeder(reference: str, phases: str, kva: float) -> Feeder:
    """`kva` is the load on each phase. Its impedances are only there to join the buses."""
    branches = [Branch(HUB, reference, HUB, 1e-3j, phases=phases)]
    shunts = []
    for phase in phases:
        size, left = LARGEST * kva, kva
        while size > SMALLEST_KW:
            bus = f"{HUB} {len(branches)}"
            branches.append(Branch(bus, HUB, bus, 1e-3j, phases=phase, device="fuse"))
            shunts.append(Shunt(bus, "load", phase, size * USUAL_LOAD))
            size, left = size * RATIO, left - size
        shunts.append(Shunt(HUB, "load", phase, left * USUAL_LOAD))
    return Feeder(tuple(branches), tuple(shunts))
