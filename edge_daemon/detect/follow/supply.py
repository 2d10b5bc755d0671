"""Dead and islanded buses: noticing them, telling them from a failed device, and seeing them return."""

from dataclasses import replace

import numpy as np

from edge_daemon.detect.explain.cuts import buses_of
from edge_daemon.detect.explain.verdict import ends_of
from edge_daemon.detect.findings import Cause, Finding, Kind
from edge_daemon.detect.follow.incidents import ADRIFT_RAD, Loss
from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.follow.switching import Switching
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import ANGLE, LOST_PU, MAGNITUDE, energy, wrapped
from edge_daemon.detect.notice.steps import LONGEST_INTERVALS, TRIGGER, Step
from edge_daemon.detect.samples import US_PER_S, Bools, Floats

TOGETHER_S = 1.0  # poles of one breaker, or lines that one fault opens
ISLAND_STEP = 3 * TRIGGER  # a drifting clock is judged again and again, so chance alone must not pass this
FAULT_DIP = 0.03  # by which some voltage fell and came back, if a fault came first
BETWEEN = 1.25  # learned distances are good to about 10%


def on_step(scene: Scene, step: Step) -> bool:
    """Raises whatever `step` cut off. False if it cut off nothing."""
    seen = ~np.isnan(step.after[MAGNITUDE])
    dark = step.after[MAGNITUDE] < np.log(LOST_PU)
    if dark.any():
        stepped = _others_moved(scene, step, ~dark, TRIGGER)
        dipped = (step.change.size[MAGNITUDE] - step.deepest > FAULT_DIP).any()
        _lose(
            scene, "dead", dark, seen, step.before, step.onset_us, stepped, "fault" if dipped else "unknown"
        )
        return True
    adrift = step.slipping if step.slipping.any() else _adrift(step.after)
    if adrift.any():
        stepped = _others_moved(scene, step, seen, ISLAND_STEP)
        _lose(scene, "island", adrift, seen, step.before, step.onset_us, stepped)
    return bool(adrift.any())


def on_interval(scene: Scene, levels: Floats, level: Floats, earlier: Floats, calm: bool) -> None:
    """`levels` are the interval's whole frames; `level` and `earlier` are means without the lost."""
    for loss in scene.losses:
        _follow(scene, loss, levels)
    if not calm:
        return
    # What no step showed: a channel that came back dark from a hole, or an island that slips very slowly.
    level = np.where(scene.lost, np.nan, level)
    seen = ~np.isnan(level[MAGNITUDE])
    if (dark := np.fmax(level[MAGNITUDE], earlier[MAGNITUDE]) < np.log(LOST_PU)).any() and (
        dark & seen
    ).any():
        _lose(scene, "dead", dark & seen, seen, np.zeros_like(level), scene.now_us, False)
    elif (adrift := _adrift(level)).any():
        _lose(scene, "island", adrift, seen, np.zeros_like(level), scene.now_us, False)


def _adrift(level: Floats) -> Bools:
    turned = np.abs(level[ANGLE])
    farthest = np.fmax.reduce(turned)
    adrift: Bools = (turned > farthest / 2) & (farthest > ADRIFT_RAD)
    return adrift


def _others_moved(scene: Scene, step: Step, among: Bools, sigmas: float) -> bool:
    """Whether the magnitudes of `among` moved against each other, as they do when load is cut off."""
    baseline, change = scene.baseline, step.change
    for group in baseline.neighbours.groups:
        members = group[(among & ~np.isnan(change.size[MAGNITUDE]))[group]]
        roots = members * 0 + members[:1]
        usual = baseline.spread(members, roots, change.intervals, change.frames)[MAGNITUDE]
        usual += baseline.unrest.spread(members, roots)[MAGNITUDE]
        if ((change.size[MAGNITUDE, members] - change.size[MAGNITUDE, roots]) ** 2 > sigmas**2 * usual).any():
            return True
    return False


def _lose(
    scene: Scene,
    kind: Kind,
    lost: Bools,
    seen: Bools,
    before: Floats,
    onset_us: int,
    stepped: bool,
    cause: Cause = "unknown",
) -> None:
    if scene.full:
        return
    baseline, live = scene.normal, seen & ~lost
    failed = None if stepped and kind == "island" else _failed_device(scene, kind, lost, live, stepped)
    if failed is not None:
        buses = ", ".join(buses_of(baseline, failed))
        problem = "reads no voltage, but the feeder is live" if kind == "dead" else "has a drifting clock"
        text = f"The PMU at bus {buses} {problem}"
        finding = Finding("input", scene.key("device"), scene.now_us, onset_us, text, source=buses)
        scene.open(Loss(finding, before, (), lost=failed, dark=kind == "dead"))
        return
    for loss in scene.losses:
        if loss.finding.kind == kind and abs(onset_us - loss.finding.onset_us) < TOGETHER_S * US_PER_S:
            loss.lost = loss.lost | lost
            _locate(scene, loss, live)
            return
    seems = (
        "have lost a voltage"
        if kind == "dead"
        else "are alive, but their angle slips against the substation's"
    )
    evidence = (f"{len(buses_of(baseline, lost))} of {len(baseline.buses)} measured buses {seems}",)
    finding = Finding("outage", scene.key("outage"), scene.now_us, onset_us, kind=kind, evidence=evidence)
    # An island that slips slowly first passes for a line of a mesh.
    if mistaken := next((s for s in scene.switchings if kind == "island" and _moved(s, lost)), None):
        finding = replace(finding, key=mistaken.finding.key, onset_us=mistaken.finding.onset_us)
        before = mistaken.before
        scene.close(mistaken, None)
    loss = Loss(finding, before, (), lost=lost, dark=kind == "dead")
    scene.open(loss, report=False)
    _locate(scene, loss, live, cause)


def _moved(switching: Switching, channels: Bools) -> bool:
    """Whether these channels, and no others, are the ones that `switching` moved most."""
    size = np.sqrt(energy(switching.shapes[::2].sum(axis=0)))
    return switching.finding.type == "outage" and bool(size[channels].min() > size[~channels].max(initial=0))


def _failed_device(scene: Scene, kind: Kind, lost: Bools, live: Bools, stepped: bool) -> Bools | None:
    """The channels of one PMU whose voltage transformer or clock is the better explanation, if it is."""
    baseline = scene.normal
    suspects = buses_of(baseline, lost)
    if kind == "island":
        rest = buses_of(baseline, live)
        return lost if len(suspects) == 1 else live if len(rest) == 1 else None
    if len(suspects) > 1:
        return None
    if scene.carrying[lost].all():
        return lost
    if suspects == (baseline.reference,) and any(
        live[group].any() for group in baseline.neighbours.groups if lost[group].any()
    ):
        return lost
    if not scene.attribution.cut(baseline, lost, live, scene.switched())[1]:
        return None if stepped else lost
    return lost if not (stepped or scene.attribution.has_map) and _between(scene, lost, live) else None


def _between(scene: Scene, lost: Bools, live: Bools) -> bool:
    """Whether a bus lies well between two live ones, so that it is not dead."""
    neighbours, dark = scene.normal.neighbours, np.flatnonzero(lost)[:1]
    above, below = neighbours.parent[dark], np.flatnonzero(live & (neighbours.parent == dark))
    by_way_of = np.maximum(neighbours.lengths(above, dark), neighbours.lengths(dark, below))
    between = (neighbours.lengths(above, below) > BETWEEN * by_way_of).any()
    return bool(live[above].all() and between)


def _locate(scene: Scene, loss: Loss, live: Bools, cause: Cause = "unknown") -> None:
    baseline = scene.normal
    cut, _ = scene.attribution.cut(baseline, loss.lost, live & ~scene.lost, scene.switched(without=loss))
    loss.branches = cut.branches
    scene.settle()
    upstream = baseline.reference in buses_of(baseline, loss.lost) and not cut.candidates
    text = f"The supply to the substation bus {baseline.reference} is lost" if upstream else ""
    cause = loss.finding.cause or cause
    if cause == "unknown" and cut.live_phases and loss.dark and scene.baseline.cadence.fast:
        cause = "broken_conductor"  # a switch opens every phase, and a fuse needs a fault
    scene.update(loss, **cut.fields, text=text, cause=cause)


def _follow(scene: Scene, loss: Loss, levels: Floats) -> None:
    loss.intervals += 1
    still, dark = loss.still_lost(scene.baseline, levels)
    live = ~np.isnan(levels[-1, MAGNITUDE]) & ~still
    if loss.finding.kind == "island" and (dark == loss.lost).all():
        loss.dark = True
        scene.update(loss, kind="dead", evidence=(*loss.finding.evidence, "The island has gone dark"))
    if (still == loss.lost).all() and not (loss.returned and not still.any()):
        loss.back_intervals = None
        if (
            loss.finding.type == "outage"
            and not loss.returned
            and loss.intervals > scene.baseline.cadence.intervals(2 * TOGETHER_S)
        ):
            scene.update(loss, confirmed=True)
        return
    loss.back_intervals = (loss.back_intervals or 0) + 1
    if loss.held(scene.baseline):
        _come_back(scene, loss, still, live, levels[-1])


def _come_back(scene: Scene, loss: Loss, still: Bools, live: Bools, level: Floats) -> None:
    """All of its channels but those that are `still` lost have been back for long enough."""
    loss.lost, loss.back_intervals = still, None
    if loss.finding.type == "input":
        scene.settle()
        if not still.any():
            loss.finding = replace(loss.finding, text=f"The PMU at bus {loss.finding.source} is back")
            scene.close(loss, "restored", "Its readings agree with the rest again")
    elif still.any():
        scene.settle()
        _locate(scene, loss, live)
    elif loss.returned:
        scene.close(loss, "restored", "The load that went off has come back")
    elif not _fed_another_way(scene, loss, level):
        loss.finding = replace(loss.finding, text="The supply is back" if loss.finding.text else "")
        scene.close(loss, "restored", "Every bus is supplied again, and in step with the substation")


def _fed_another_way(scene: Scene, loss: Loss, level: Floats) -> bool:
    """If a tie has brought the buses back with the line still open, goes on with it as a mesh outage."""
    size = level - loss.before
    size[ANGLE] = wrapped(size[ANGLE])
    change = Change(size, min(loss.intervals, LONGEST_INTERVALS), 2)
    verdict = scene.judge(change, loss.before, without=loss)
    named = verdict.names.get("mesh")
    if verdict.outage_nats < 0 or not named or ends_of(named.candidates) != ends_of(loss.finding.candidates):
        return False
    switching = Switching(loss.finding, loss.before, (), change=change)
    switching.aim(scene.normal, scene.shapes())
    scene.open(switching, report=False)
    scene.close(loss, None)
    evidence = (*loss.finding.evidence, "The buses are supplied another way; the line's ends are still apart")
    scene.update(switching, kind="mesh", lost_buses=(), lost_kw=None, evidence=evidence)
    return True
