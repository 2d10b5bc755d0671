"""What a feeder holds beyond its branches, and what linewatch loses for each thing that it lacks."""

from collections import Counter

from edge_daemon.detect.feeder import Feeder

_LOSSES = {
    "lengths": "stretches have no metres, and places are spaced by ohms",
    "full impedances": "faults are placed less well",
    "fuses": (
        "the first span of each lateral is assumed to be fused; to place them, write `fuse` in the "
        "`device` column"
    ),
    "loads": (
        "a blown fuse is named from the fault's place alone, and a broken conductor's stretch is "
        "the whole run between two PMUs"
    ),
    "capacitors": "if the feeder has any, a change in kvar is judged without them",
    "coordinates": "alarms have no position",
}
_NO_DEGREES = (
    "No latitude and longitude: GeoJSON has no geometry; name the coordinates' system with "
    "import-feeder --crs, or add lat and lon columns."
)


def holdings(feeder: Feeder) -> dict[str, str]:
    """A line on each thing that the feeder has."""
    devices = Counter(branch.device for branch in feeder.branches)
    km = sum(branch.length_m or 0 for branch in feeder.branches) / 1e3
    lengths, matrices = _line_counts(feeder)
    found = {
        "lengths": lengths[0] and f"{lengths[0]} of {lengths[1]} lines, {km:,.1f} km in all",
        "impedances": matrices[0] and f"full for {matrices[0]} of {matrices[1]} lines of two or three phases",
        "fuses": devices["fuse"],
        "reclosers": devices["recloser"],
        **{f"{kind}s": _shunts(feeder, kind) for kind in ("load", "capacitor", "generator")},
        "coordinates": feeder.points and f"{len(feeder.points)} of {len(feeder.buses)} buses",
        "degrees": any(point.lat is not None for point in feeder.points) and "latitude and longitude",
    }
    return {name: str(text) for name, text in found.items() if text}


def losses(feeder: Feeder) -> list[str]:
    """A sentence on each thing that the feeder lacks."""
    has = holdings(feeder)
    if "impedances" in has or not _line_counts(feeder)[1][1]:
        has["full impedances"] = ""
    said = [f"No {name}: {loss}." for name, loss in _LOSSES.items() if name not in has]
    return said + [_NO_DEGREES] * ("coordinates" in has and "degrees" not in has)


def _line_counts(feeder: Feeder) -> tuple[tuple[int, int], tuple[int, int]]:
    """How many lines have a length and how many could; then the same for a matrix."""
    lines = [branch for branch in feeder.branches if branch.kind == "line"]
    coupled = [line for line in lines if len(line.phases) > 1]
    return (
        (sum(line.length_m is not None for line in lines), len(lines)),
        (sum(line.z_ohm is not None for line in coupled), len(coupled)),
    )


def _shunts(feeder: Feeder, kind: str) -> str:
    shunts = [shunt for shunt in feeder.shunts if shunt.kind == kind]
    if not shunts:
        return ""
    by_phase = dict.fromkeys(("A", "B", "C", "AB", "BC", "AC"), 0.0)
    for shunt in shunts:
        by_phase[shunt.across] += abs(shunt.kva.imag if kind == "capacitor" else shunt.kva.real)
    buses = len({shunt.bus for shunt in shunts})
    return (
        f"{sum(by_phase.values()):,.0f} {'kvar' if kind == 'capacitor' else 'kW'} "
        f"at {buses} bus{'es' * (buses > 1)} "
        f"({', '.join(f'{across} {size:,.0f}' for across, size in by_phase.items() if size)})"
    )
