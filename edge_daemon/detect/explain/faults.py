"""Whether a surge was a fault on this feeder, and where: its rivals, and the errors that `arcs` allows for.

The substation's own voltages are left free, which takes out whatever came from upstream.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.arcs import Case, Errors, both_ways, student
from edge_daemon.detect.grid.facts import CROSSTALK, MOVES_PU
from edge_daemon.detect.grid.loading import Loading
from edge_daemon.detect.normal.flows import as_real
from edge_daemon.detect.notice.episodes import MOVED_PU
from edge_daemon.detect.notice.surge import CARRIED, Surge
from edge_daemon.detect.samples import Bools, Complexes, Floats


class _Lines(NamedTuple):
    """The branches that carry a fault. Arrays are (branches, phases), or (branches, 1)."""

    drops: Complexes
    resistive: Complexes  # the part of the drop that the conductor's resistance makes
    earth: Complexes  # and that the current's return makes
    guessed: Bools  # the file gives no zero sequence
    faulted: Bools


# Each is a share, the drop that it is a share of, and whether it is alike on every line.
LINE_ERRORS: dict[str, tuple[float, Callable[[_Lines], Complexes], bool]] = {
    "length": (0.07, lambda it: it.drops * ~it.faulted, False),
    "place, anywhere along the span": (sqrt(1 / 12), lambda it: it.drops * it.faulted, False),
    "all lines": (0.04, lambda it: it.drops, True),  # taps, units, the conductors' spacing
    "20 K of warmth": (0.08, lambda it: it.resistive, True),
    "recorded earth": (0.04, lambda it: it.earth * ~it.guessed, True),
    "guessed earth": (0.2, lambda it: it.earth * it.guessed, True),
}
# Each is a share, and what it is a share of in each channel.
CHANNEL_ERRORS: dict[str, tuple[float, Callable[[Case], Floats]]] = {
    "voltage transformer's ratio and angle": (0.003, lambda it: np.abs(it.change) * ~it.is_current),
    "current transformer's": (0.008, lambda it: np.abs(it.change) * it.is_current),
    "noise in any voltage": (2e-4, lambda it: 1.0 * ~it.is_current),
    "one section's loads, unlike the rest in a sag": (0.1, lambda it: it.sag * it.flows * it.is_current),
}
# What a fault does to the current transformers: its chance, the degrees that the source's impedance then
# seems to have, their spread, and each current's error. A saturated one's current is short, and early.
TRANSFORMERS = {"sound": (0.95, 82, 8, 0), "saturated": (0.05, 55, 25, 0.3)}
# What else draws as much at one bus, at any angle: its odds for each fault, its seconds, if it dies away.
RIVALS = {
    "motor's start": (0.05, (0.25, inf), False),
    "start that is cut short": (0.003, (0, 0.25), False),
    "transformer's inrush": (1, (0, inf), True),
}
INFEEDS = {0.0: 0.7, 1.0: 0.3}  # what plants and motors add in a sag, of the loads' answer; and its chance
PATTERN_ERROR = 0.012  # of what is left of a voltage's change once the substation is held
BACKFEED_ERROR = 0.3  # of the loads' answer in the other phases, which hangs on how they are connected
WRONG_PHASE = 0.12  # the odds that a lateral is on a given other phase than the records say
FAULTED = 0.35  # of the largest phase's current


@dataclass(frozen=True)
class Located:
    nats: float  # the log odds of a fault, against a sag from elsewhere, an inrush or a motor
    phases: Bools
    kva: float  # in the worst phase, at 1 per unit
    amps: float  # likewise, at the substation's voltage level
    chances: Floats  # (buses)


def locate(loading: Loading, surge: Surge, *, surveyed: bool = True) -> Located | None:
    """None if no current and voltage saw all of it. Unless `surveyed`, the impedances mean nothing."""
    case, hosts = Case(loading, surge, surveyed), loading.circuit.host_of
    if case.is_current.all() or not case.is_current.any():
        return None
    spread = np.hypot(_own_errors(case), 0.05 * case.held)
    rough = case.gathered(0 * case.change, spread, np.hstack([case.doubts, _source(case, case.follows)]))
    pattern = case.pattern(rough, np.ones(len(case.top), bool))
    drawn = np.abs(pattern.amounts[pattern.nats.argmax()])
    phases = drawn > FAULTED * drawn.max()
    prior, pattern = _prior(case, phases), case.pattern(rough, phases)
    for _ in range(2):  # the errors depend on the place, and the place on the errors
        nats, ohm = case.by_bus(pattern, phases)
        best = int((prior + nats).argmax())
        errors = _errors(case, best, phases, pattern.amounts[hosts[best]])
        pattern = case.pattern(errors, phases)

    by_arc, by_any = [], []
    for (_, _, _, error), chance in zip(TRANSFORMERS.values(), _transformers(case), strict=True):
        spread = np.append(np.tile(np.abs(case.change) * case.is_current * error, 2), 0)
        widened = errors._replace(covariance=errors.covariance + np.diag(spread**2))
        fit = case.pattern(widened, phases) if error else pattern
        by_arc.append(prior + case.by_bus(fit, phases)[0] + fit.evidence + log(chance))
        by_any.append(np.logaddexp.reduce(prior + fit.nats[hosts]) + fit.evidence + log(chance))
    joint = np.logaddexp.reduce(by_arc)
    fault = np.logaddexp.reduce(joint)
    rivals = [
        np.logaddexp.reduce(by_any) + log(odds) + (surge.decay_nats if dies_away else 0)
        for odds, (least_s, most_s), dies_away in RIVALS.values()
        if least_s < surge.duration_s <= most_s
    ]
    others = np.logaddexp.reduce([*rivals, *_upstream(case)]) - log(pi * ohm)
    chances = np.exp(joint - fault)
    kva = float(np.abs(pattern.amounts[hosts[chances.argmax()]]).max())
    amps = kva * 1e3 / (loading.circuit.base_volts * loading.ratios[chances.argmax(), phases].mean())
    return Located(float(fault - others), phases, kva, float(amps), chances)


def _prior(case: Case, phases: Bools) -> Floats:
    """Half by length and half by bus, among those behind a current transformer."""
    circuit, tree = case.circuit, case.circuit.tree
    metres = tree.of_branches(tree.metres)
    chances = 1 + metres / (metres.mean() + 1e-9)
    # One lateral may be recorded on the wrong phase, if no PMU is there to say otherwise.
    enough = (tree.has.sum(axis=1) >= phases.sum()) & ~circuit.watched
    chances *= np.where(tree.has[:, phases].all(axis=1), 1, WRONG_PHASE ** phases.sum() * enough)
    through = np.abs(circuit.at_hosts[case.kept[circuit.is_current]])
    chances *= (through.max(axis=(0, 2)) > CARRIED)[circuit.host_of]
    return np.log(chances / (chances.sum() + 1e-300) + 1e-300)  # type: ignore[no-any-return]


def _upstream(case: Case) -> list[float]:
    """The evidence that it all came through the substation, with each of the `INFEEDS`."""
    loads = np.stack([case.felt(stray) for stray in _load_errors(case, case.from_top)], axis=1)
    columns = np.hstack([both_ways(case.follows) * MOVES_PU["a sag from upstream"], loads])
    mean, nats = case.felt(case.drawn * case.from_top), []
    for infeed, chance in INFEEDS.items():
        errors = case.gathered(mean, np.hypot(_own_errors(case), case.flows * case.sag * infeed), columns)
        factor = np.linalg.cholesky(errors.covariance[:-1, :-1])
        white = np.linalg.solve(factor, as_real(case.change) - errors.mean[:-1])
        nats.append(log(chance) + case.evidence(float(white @ white), 2 * np.log(factor.diagonal()).sum()))
    return nats


def _transformers(case: Case) -> Floats:
    """The chance of each of `TRANSFORMERS`, by the angle that the source seems to have."""
    chances, source_deg, spread_deg, _ = np.array([*TRANSFORMERS.values()]).T
    largest = int((np.abs(case.change) * case.is_current).argmax())
    sag = case.top[case.phase[largest]]
    if abs(sag) >= MOVED_PU:
        chances = chances * student(np.angle(-sag / case.change[largest], deg=True) - source_deg, spread_deg)
    return np.asarray(chances / chances.sum())


def _errors(case: Case, bus: int, phases: Bools, amounts: Complexes) -> Errors:
    """For a fault that draws `amounts` at `bus`."""
    circuit, network = case.circuit, case.circuit.network
    fault = np.zeros(network.size + 1, complex)
    fault[circuit.nodes[bus, phases]] = amounts
    direct = circuit.moved(fault)
    moved = direct + case.from_top
    # What a current drawn anywhere adds to the arc's impedance, whose imaginary part should be nothing.
    at_arc = network.response_of(fault.conj() / (circuit.drop * np.vdot(amounts, amounts).real))

    def effect(drawn: Complexes) -> Complexes:
        return np.append(case.felt(drawn), -circuit.drop * at_arc @ drawn)

    tapped, lines = _line_errors(case, bus, network.drops(direct), at_arc)
    source = np.vstack([case.follows, at_arc[circuit.tree.nodes[0]] * 1e6 / network.typical_ohm])
    loads = np.stack([effect(stray) for stray in _load_errors(case, moved)], axis=1)
    doubts = np.vstack([case.doubts, np.zeros(case.doubts.shape[1])])
    answer = effect(case.drawn * moved)
    healthy = ~phases[case.phase] * BACKFEED_ERROR * np.abs(answer[:-1][case.is_current]).max()
    spread = np.hypot(_own_errors(case), np.where(case.is_current, healthy, PATTERN_ERROR * case.held))
    errors = case.gathered(answer + tapped, spread, np.hstack([*lines, _source(case, source), loads, doubts]))
    return errors._replace(per_amount=case.reactance_slope(bus, phases, amounts))


def _line_errors(
    case: Case, bus: int, drops: Complexes, at_arc: Complexes
) -> tuple[Complexes, list[Complexes]]:
    """What the regulators' taps add to each row and to the arc; and the columns of each of `LINE_ERRORS`."""
    circuit, network = case.circuit, case.circuit.network
    branches = np.flatnonzero(np.abs(drops).max(axis=1) > 1e-4 * np.abs(drops).max())
    drops, own = drops[branches], np.einsum("bpp->bp", network.impedance[branches])
    flows = (network.admittance[branches] @ drops[:, :, None])[:, :, 0]
    earth = 1j * own.imag * network.rotation.conj() * (flows @ network.rotation)[:, None]
    records = (network.branches[k] for k in branches)
    guessed = np.array([[b.z0_ohm is None and not b.z_ohm and len(b.phases) > 1] for b in records], bool)
    lines = _Lines(drops, own.real * flows, earth, guessed, branches[:, None] == circuit.tree.branch[bus])
    series = -np.concatenate(
        [circuit.in_series(branches)[case.kept], network.branch_transfer(at_arc[None], branches)]
    )
    columns = []
    for share, of, alike in LINE_ERRORS.values():
        each = np.einsum("rbp,bp->rb", series, share * of(lines))
        columns.append(each.sum(axis=1, keepdims=True) if alike else each[:, each.any(axis=0)])
    taps = case.loading.ratios[circuit.tree.far_end[branches]] ** -2.0 - 1
    # The arc's row is left out, since `by_bus` has each bus's own taps.
    return np.append(np.einsum("rbp,bp->r", series[:-1], drops * taps), 0), columns


def _source(case: Case, follows: Complexes) -> Complexes:
    """The columns that leave the substation's voltages free to drop, by up to twice the usual."""
    return both_ways(follows) * min(1.0, 2 * MOVES_PU["the whole load"] * case.kva / case.loading.records.kva)


def _load_errors(case: Case, moved: Complexes) -> Complexes:
    """(phases, size + 1). In a sag, each phase's loads are between an impedance and a fixed power."""
    stray = case.drawn * (np.abs(1 + moved) - 1) * np.exp(1j * np.angle(1 + moved))
    return np.asarray(stray * case.on_phase)


def _own_errors(case: Case) -> Floats:
    spread = np.linalg.norm([share * of(case) for share, of in CHANNEL_ERRORS.values()], axis=0)
    return np.asarray(spread + CROSSTALK * case.kva * case.is_current)
