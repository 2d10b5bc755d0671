"""Finds recorded loads that no feeder could have: watts taken for kilowatts, or a lost decimal mark."""

from collections import defaultdict

from edge_daemon.detect.feeder import Feeder
from edge_daemon.text import listed

MAX_BUS_KVA = 25_000  # 400 A at 35 kV: a whole feeder's rating
MAX_TOTAL_KVA = 150_000  # a large substation's
# One bus stands out if it has this many times all the others together, they are several, and it is large.
OUTSIZE, SEVERAL, LARGE_KVA = 3, 4, 1000

_FIX = "check that kw and kvar are not in watts and vars, and have kept their decimal marks"


def size_cautions(feeder: Feeder) -> list[str]:
    cautions = []
    for kind in ("load", "capacitor", "generator"):
        sizes: dict[str, float] = defaultdict(float)
        for shunt in feeder.shunts:
            if shunt.kind == kind:
                sizes[shunt.bus] += abs(shunt.kva)
        total = sum(sizes.values())
        outsize = [
            f"{kva:,.0f} kVA at bus {bus!r}"
            for bus, kva in sorted(sizes.items(), key=lambda size: -size[1])
            if kva > MAX_BUS_KVA
            or (kind == "load" and len(sizes) > SEVERAL and kva > max(LARGE_KVA, OUTSIZE * (total - kva)))
        ]
        if outsize:
            cautions.append(f"a {kind} is too large for this feeder: {listed(outsize, 3)}; {_FIX}")
        elif total > MAX_TOTAL_KVA:
            cautions.append(f"the {kind}s come to {total:,.0f} kVA, too large for a feeder; {_FIX}")
    return cautions
