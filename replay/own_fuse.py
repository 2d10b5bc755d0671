"""A ready scenario for a user's own feeder file: its most loaded lateral fuse blows."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from edge_daemon.detect.feeder import Branch
from edge_daemon.inputs.feeder_file import read_feeder
from protocols.errors import InputError
from replay.events import BlownFuse
from replay.grid import Grid
from replay.radial import Tree
from replay.scenario import Pmus, Scenario

LEARN_S = 120.0
FAULT_S = LEARN_S + 10.004
DURATION_S = LEARN_S + 900  # time to look at the alarm and answer it, before the PMUs fall silent


def fuse_scenario(feeder: Path, pmus: Sequence[str]) -> tuple[Scenario, Grid]:
    """The first of `pmus` is where the feeder is supplied, and measures the currents that leave there."""
    buses = read_feeder(feeder).buses
    # A bus whose own name holds a comma is taken whole.
    names = [bus for text in pmus for bus in ([text] if text in buses else map(str.strip, text.split(",")))]
    names = list(filter(None, names))
    if not names:
        raise InputError("--blow-fuse needs --pmu; name the bus at which the feeder is supplied, then others")
    if strangers := [bus for bus in names if bus not in buses]:
        raise InputError(f"--pmu {strangers[0]}: {feeder} has no such bus; name one of its own")
    source = names[0]
    try:
        grid = Scenario(str(feeder), DURATION_S, source=source).grid()
    except InputError as error:
        raise InputError(f"{error} (in a scenario of your own, in place of --blow-fuse)") from error
    tree = Tree(grid)
    if not any(branch.device == "fuse" for branch in grid.branches):
        grid = grid.with_devices("fuse", [branch.id for branch, _ in tree.laterals()])
        tree = Tree(grid)
    fuse, bus = _most_loaded_fuse(grid, tree)
    event = BlownFuse(FAULT_S, _halfway(tree, bus), phases=fuse.phases[0], line=fuse.id)
    currents = [branch.id for branch, parent in tree.feeds.values() if parent == source]
    scenario = Scenario(
        str(feeder),
        DURATION_S,
        [event],
        about=f"A fault at bus {event.bus} will blow the fuse on line {fuse.id}, at {FAULT_S:.0f} s of data.",
        learn_s=LEARN_S,
        rate_hz=grid.hz,
        pmus=Pmus(names, currents),
        source=source,
    )
    return scenario, grid


def _most_loaded_fuse(grid: Grid, tree: Tree) -> tuple[Branch, str]:
    """With the bus that it feeds. One on three phases is taken only where there is no other."""
    kw: dict[str, float] = dict.fromkeys(grid.phases, 0.0)
    for load in grid.loads:
        kw[load.bus] += max(load.kw, 0)
    for bus, (_, parent) in reversed(tree.feeds.items()):
        kw[parent] += kw[bus]
    fuses = [(b, bus) for bus, (b, _) in tree.feeds.items() if b.device == "fuse" and kw[bus]]
    if not fuses:
        raise InputError(
            f"{grid.name}: no fuse or lateral has load beyond it, seen from bus {grid.source!r}; "
            "write `fuse` in the `device` column"
        )
    return max(fuses, key=lambda found: (len(found[0].phases) < 3, kw[found[1]]))


def _halfway(tree: Tree, start: str) -> str:
    """Along the longest run from `start` that keeps its first phase and passes no transformer or device."""
    phase, depth = tree.feeds[start][0].phases[0], Counter({start: 0})
    for bus, (branch, parent) in tree.feeds.items():
        if parent in depth and phase in branch.phases and branch.kind != "transformer" and not branch.device:
            depth[bus] = depth[parent] + 1
    [(bus, spans)] = depth.most_common(1)
    for _ in range(spans // 2):
        bus = tree.feeds[bus][1]
    return bus
