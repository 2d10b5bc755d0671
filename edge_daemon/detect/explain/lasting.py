"""What a change that stayed means: every cause gives a likelihood to the voltages and the currents."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import log, pi
from typing import Literal

import numpy as np

from edge_daemon.detect.explain.causes import YEAR_S, Causes, Rate, Shift, everyday
from edge_daemon.detect.explain.faults import Located
from edge_daemon.detect.explain.openings import HOPELESS_NATS, WAYS, Openings
from edge_daemon.detect.grid.facts import MOVES_PU, SURE, penalty
from edge_daemon.detect.grid.loading import Loading
from edge_daemon.detect.samples import Bools, Complexes, Floats, Ints

What = Literal["everyday", "upstream", "voltage transformer", "current transformer", "opening", "unmapped"]

VOLTS_TAIL = 3.0  # degrees of freedom: taps and capacitors
LOST_BY, HELD_UP = 0.12, 1e-4  # an open phase moves by more than this; the chance that a motor holds it up
ANSWER_ERROR = 0.5  # a current follows its voltage only roughly: plants trip, and drives draw more


@dataclass(frozen=True)
class Judgement:
    nats: dict[What, float]  # the log of prior × likelihood
    failed: Bools  # (channels) those of the likeliest failed transformers
    lost: Bools  # (voltages) far from where they were
    phases: Bools = field(default_factory=lambda: np.zeros(0, bool))  # the open ones
    chances: Floats = field(default_factory=lambda: np.zeros(0))  # (buses) that its branch is the open one
    lost_kw: float = 0.0
    step: Complexes | None = None  # (currents) the opening's own, without the noise

    @property
    def likeliest(self) -> What:
        return max(self.nats, key=lambda what: self.nats[what])

    @property
    def outage_nats(self) -> float:
        """The log odds that a line is open."""
        outage, nats = np.isin([*self.nats], ["opening", "unmapped"]), np.array([*self.nats.values()])
        return float(np.logaddexp.reduce(nats[outage]) - np.logaddexp.reduce(nats[~outage]))


class _Seen:
    """A change, and the log likelihoods that several causes share."""

    def __init__(self, loading: Loading, shift: Shift, moved: Complexes) -> None:
        self.circuit, self.shift, self.moved = (circuit := loading.circuit), shift, moved
        self.usual = shift.weigh(everyday(shift)).total
        # Each voltage's, if it is supplied: no load, tap or capacitor moves it as far as `LOST_BY`.
        too_far = np.minimum(np.nan_to_num(np.abs(moved / LOST_BY)) ** 2, HOPELESS_NATS)
        by_load = MOVES_PU["the whole load"] * shift.largest / shift.sections.kva
        self.quiet, self.live = (_live(moved, MOVES_PU["nothing"] + more) - too_far for more in (0, by_load))
        # And if it isn't: anywhere within the unit circle. One that rises has been relieved of its load.
        gone = np.where((np.abs(moved) > LOST_BY) & (np.abs(1 + moved) < 1), 0, log(HELD_UP)) - log(pi)
        self.gain = np.where(np.isnan(moved), 0, gone) - self.live
        self.lost, bus = self.gain > 0, circuit.bus[: len(moved)]
        self.failed_volts = self.lost & (bus == bus[self.gain.argmax()])
        self.failed_amps, self.dead = _dead_currents(shift, circuit.bus[circuit.count :])


def judge(
    loading: Loading,
    openings: Openings,
    shift: Shift,
    moved: Complexes,
    fault: Located | None,
    possible: Bools,
) -> Judgement:
    """`moved` is each voltage's change over what it was, and `possible` the branches that can open."""
    circuit, tree = loading.circuit, loading.circuit.tree
    seen = _Seen(loading, shift, moved)
    nats = {what: log(shift.chance(rate)) + evidence(seen) for what, (rate, evidence) in CAUSES.items()}
    lost = seen.lost
    if not lost.any():  # then a change that nothing fits is only a disturbance
        nats["everyday"] = float(np.logaddexp(nats["everyday"], nats["unmapped"]))
        nats["voltage transformer"] = nats["unmapped"] = -np.inf
    by_current = nats["current transformer"] > nats["voltage transformer"]
    failed = np.append(seen.failed_volts & (not by_current), seen.failed_amps & by_current)

    voltages = np.zeros(tree.has.shape)
    mapped = np.flatnonzero(circuit.mapped[: len(moved)])
    voltages[circuit.bus[mapped], circuit.phase[mapped]] = seen.gain[mapped]
    groups = list(openings.groups(loading, shift, fault, voltages, possible))
    if not groups:
        return Judgement(nats | {"opening": -np.inf}, failed, lost)
    weighed = [group.weighed(shift) for group in groups]
    total = float(np.logaddexp.reduce([each.total for each in weighed]))
    nats["opening"] += total
    chances, phases, lost_kw = np.zeros(len(tree)), np.zeros(tree.has.shape[1]), 0.0
    step = np.zeros(len(shift.change), complex)
    for group, each in zip(groups, weighed, strict=True):
        posterior = np.exp(each.nats - total)
        chances[group.buses] += posterior
        phases += group.phases * posterior.sum()
        step += posterior @ (group.causes.mean + each.amounts @ group.causes.directions[0].T)
        lost_kw -= posterior @ (group.change + each.amounts).real.sum(axis=1)
    opened, step = phases >= min(SURE, phases.max()), step / loading.scale[circuit.count :]
    return Judgement(nats, failed, lost, opened, chances, float(lost_kw), step)


def _live(moved: Complexes, spread: float) -> Floats:
    """The log density of each supplied voltage's change: Student's, in two dimensions."""
    nats = -log(2 * pi * spread**2) - penalty(np.abs(moved / spread) ** 2, VOLTS_TAIL, 2)
    return np.where(np.isnan(moved), 0, nats)


def _upstream(seen: _Seen) -> float:
    """Each phase moves as one, and the currents with it."""
    circuit, shift, moved = seen.circuit, seen.shift, seen.moved
    nats, sag, deepest = 0.0, np.zeros(len(circuit.phase), complex), float(np.nanmax(np.abs(moved)))
    for phase in np.unique(circuit.phase[: len(moved)]):
        own = moved[(circuit.phase[: len(moved)] == phase) & ~np.isnan(moved)]
        if len(own):
            sag[circuit.phase == phase] = own[0]
            nats += _live(own[1:] - own[0], MOVES_PU["nothing"] + MOVES_PU["the whole load"] * deepest).sum()
            nats += _live(own[:1], MOVES_PU["a sag from upstream"]).sum()
    top = np.nan_to_num(np.abs(moved[circuit.top]), nan=deepest).max()
    flows, answer = np.abs(shift.before), shift.before * sag[circuit.count :]
    spread = top * np.maximum(flows, flows.max() / 3) * ANSWER_ERROR
    variance = np.array([[1, ANSWER_ERROR**2]])
    cause = Causes(np.zeros(1), answer[None, :, None], variance, answer[None], spread=spread)
    return shift.weigh(cause).total + nats


def _dead_currents(shift: Shift, bus: Ints) -> tuple[Bools, float]:
    """One PMU's currents that fell to nothing or turned round, and the evidence that only they moved."""
    fell = np.abs(shift.before + shift.change) < np.abs(shift.before) / 10
    turned = np.abs(2 * shift.before + shift.change) < np.abs(shift.before) / 10
    dead = (fell | turned) & (bus == bus[(np.abs(shift.change) * (fell | turned)).argmax()])
    mean = (-shift.before * dead * (1 + turned))[None]
    cause = Causes(np.zeros(1), mean[:, :, None], np.zeros((1, 2)), mean)
    return dead, shift.weigh(cause, alone=True).total if dead.any() else -np.inf


def _anything(shift: Shift) -> float:
    """The evidence for any change of about this size, in every section and phase."""
    loads = shift.sections.loads.reshape(1, len(shift.change), -1)
    spread = max(shift.largest / 2, shift.sections.limits.one_phase / 10)
    cause = Causes(np.zeros(1), loads, np.full((1, 2 * loads.shape[2]), spread**2))
    return shift.weigh(cause, alone=True).total


# Each cause's rate, and its log likelihood of the currents and the voltages.
CAUSES: dict[What, tuple[Rate, Callable[[_Seen], float]]] = {
    "everyday": (Rate(always=1), lambda s: s.usual + s.live.sum()),  # its kinds' priors are in `EVERYDAY`
    "upstream": (Rate(18_000), _upstream),  # sags, with failures of the supply among them
    # One of them, its fuse or all three fail, and nothing else moves.
    "voltage transformer": (Rate(67 * YEAR_S), lambda s: s.usual + s.live.sum() + s.gain @ s.failed_volts),
    "current transformer": (Rate(67 * YEAR_S), lambda s: s.dead + s.quiet.sum()),
    # One opening in a hundred is of a kind that the file has no way to explain.
    "unmapped": (
        Rate(100 * YEAR_S / WAYS["broken wire"].a_year, after_fault=0.01),
        lambda s: _anything(s.shift) + s.live.sum() + s.gain @ s.lost,
    ),
    "opening": (Rate(always=1), lambda s: s.live.sum()),  # `judge` adds each line's, from `WAYS`
}
