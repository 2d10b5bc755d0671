"""A line that may have switched with every bus still alive: the evidence since, and its state."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import exp, sqrt
from typing import Literal, NamedTuple

import numpy as np

from edge_daemon.detect.explain.changes import CAUSES, FLICKER, Cause, foreseen
from edge_daemon.detect.explain.judge import HOPELESS_NATS, Expected
from edge_daemon.detect.explain.learned import resolution
from edge_daemon.detect.explain.verdict import Named, Verdict, ends_of
from edge_daemon.detect.follow.incidents import Incident
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.lens import Change, phase_shapes, turned
from edge_daemon.detect.normal.levels import energy
from edge_daemon.detect.notice.detachment import Detachment
from edge_daemon.detect.notice.gauge import FACTORS, Gauge, VarianceTest
from edge_daemon.detect.notice.steps import Step
from edge_daemon.detect.samples import Bools, Floats

State = Literal[
    "suspected", "raised", "confirmed", "island", "tie", "dropped", "withdrawn", "restored", "adopted"
]

PATIENCE_INTERVALS = 60  # for evidence that stays unclear


class Sequels(NamedTuple):
    """What follows the switching of a line."""

    soonest_s: float = 60.0  # an outage of age t ends at the rate 1 / (t + this)
    trips_again: float = 0.1  # the chance that a step just after its closing is a recloser's next shot
    flow_drift: float = 0.3  # of its flow, between its opening and its closing
    near_load: float = 0.03  # the share of steps that are an appliance next to it
    loads: float = 0.03  # larger ones that switch in a minute, until its own have been counted
    restless: float = 0.1  # of its step, in a second: one machine flickers so, and many customers far less
    gone: float = 0.25  # of its step: what may be left once it has closed
    adopted_s: float = 86400.0  # without a feeder file, a tie that stays closed this long is the new normal


SEQUELS = Sequels()


class Limits(NamedTuple):
    """Log odds. The priors are the causes' own rates, so a posterior needs less than a test with none."""

    sure: float
    proved: float  # the sequential test's threshold, from `alpha`


class Move(NamedTuple):
    now: tuple[State, ...]
    when: Callable[["Switching", Limits], bool]
    next: State


# The first row that applies is taken.
MOVES = (
    Move(("suspected", "tie"), lambda s, limits: s.posterior.outage_nats >= limits.sure, "raised"),
    Move(("suspected",), lambda s, limits: s.posterior.odds("tie") >= limits.sure, "tie"),
    Move(("suspected",), lambda s, limits: s.hopeless(limits) or s.intervals > PATIENCE_INTERVALS, "dropped"),
    Move(("raised", "confirmed", "tie"), lambda s, limits: s.is_back(limits), "restored"),
    Move(("raised", "confirmed"), lambda s, limits: s.is_island(limits), "island"),
    Move(("raised",), lambda s, limits: s.test.grown_nats >= limits.proved, "confirmed"),
    Move(("raised",), lambda s, limits: s.posterior.outage_nats <= -limits.sure, "withdrawn"),
    Move(("tie",), lambda s, limits: s.posterior.odds("tie") <= -limits.sure, "withdrawn"),
    Move(("tie",), lambda s, _: not s.branches and s.age_s > SEQUELS.adopted_s, "adopted"),
)


@dataclass
class _Return:
    """The case that the line has gone back to what it was."""

    nats: float
    quiet: Floats  # the log chance of each factor on the variance, if it has
    loud: Floats  # and if it has not
    test: VarianceTest = field(default_factory=VarianceTest)
    level_intervals: int = 0  # in a row, with the levels as they were before

    @property
    def odds(self) -> float:
        return self.nats + self.test.evidence(self.quiet) - self.test.evidence(self.loud)

    @property
    def failed(self) -> bool:
        behind = self.odds < min(self.nats + 1 / 2, -HOPELESS_NATS / 3)
        return behind or (self.odds < 0 and self.test.intervals > PATIENCE_INTERVALS)

    def see_level(self, *, as_before: bool, telling: bool) -> None:
        """Levels that stay as they were bring it to about even odds, since a load could do as much."""
        self.level_intervals = (self.level_intervals + 1) * (as_before or not telling)
        self.nats += (as_before and self.nats < 1) / 2


@dataclass(eq=False)
class Switching(Incident):
    """Its finding is an `outage`, or a `disturbance` for a tie that closed."""

    change: Change = field(kw_only=True)
    stepped: bool = field(default=True, kw_only=True)  # else `change` is a direction of growth
    verdict: Verdict | None = field(default=None, kw_only=True)  # on `change`; None if it is beyond doubt
    test: VarianceTest = field(default_factory=VarianceTest)
    suspected: bool = False
    _return: _Return | None = None
    _own_steps: int = 0  # of its flicker, that were nearly taken for its closing

    @property
    def state(self) -> State:
        if self.suspected:
            return "suspected"
        return "tie" if self.finding.type != "outage" else "confirmed" if self.finding.confirmed else "raised"

    def next_state(self, limits: Limits) -> State | None:
        return next((move.next for move in MOVES if self.state in move.now and move.when(self, limits)), None)

    def aim(self, baseline: Baseline, others: Floats, seen: Floats | None = None) -> None:
        """Sets the gauge, blind to the `others`' shapes, on the channels that are present in `seen`."""
        size = self.change.size if seen is None else np.where(np.isnan(seen), np.nan, self.change.size)
        self.baseline, self._others, self._unrest = baseline, others, baseline.unrest.rows
        self.gauge, self.shapes = Gauge(baseline, size, others), phase_shapes(baseline, self.change.size)
        if seen is None:
            self._usual = self.gauge.usual
        # A new gauge has another scale, so in the midst of a test it follows no buses.
        beyond = np.isin(baseline.buses, () if self.test.intervals else self._as_island.lost_buses)
        self._detachment = Detachment(baseline, self.gauge, beyond[baseline.bus_of])
        self.undoing = Cause("the end of an earlier change", (), "same", after_us=self.finding.onset_us)
        self.again = self.undoing._replace(then="grows")

    def begin_again(self, change: Change, branches: tuple[int, ...]) -> None:
        """Some of its lines have closed, and `change` is what the rest account for."""
        self.change, self.branches, self.stepped, self.verdict = change, branches, True, None
        self.test, self._return, self.back_intervals = VarianceTest(), None, None
        self.__dict__.pop("posterior", None)

    def hidden_by(self, lost: Bools) -> bool:
        """Whether the channel that it moved most has lost its supply, so that nothing can be told of it."""
        return bool(lost[energy(self.shapes).sum(axis=0).argmax()])

    @property
    def age_s(self) -> float:
        return self.intervals * self.baseline.cadence.interval_s

    @cached_property
    def posterior(self) -> Verdict:
        verdict = self.verdict or Verdict(
            {CAUSES[0]._replace(means="tie" if self.state == "tie" else "mesh", then="same"): 0}
        )
        evidence = {then: self.test.evidence(each) for then, each in self._foreseen.items()}
        return verdict.given(self._detachment.added_to(evidence))

    @property
    def _as_island(self) -> Named:
        return self.verdict.names.get("island", Named()) if self.verdict else Named()

    def cut_off(self, limits: Limits) -> tuple[str, ...]:
        """The buses of its island, unless it is surely none."""
        doubted = self._as_island.lost_buses if self.posterior.odds("island") > -limits.sure else ()
        return self.finding.lost_buses or doubted

    def hopeless(self, limits: Limits) -> bool:
        """Whether it is far behind, or no variance that could follow would make it sure."""
        assert self.verdict
        outlooks = (
            self.verdict.given({then: each[k] for then, each in self._foreseen.items()})
            for k in range(len(FACTORS))
        )
        behind = self.posterior.odds("mesh", "island", "tie") < -HOPELESS_NATS
        return behind or (
            not self.intervals
            and self.verdict.odds("island") < -limits.sure
            and all(max(v.outage_nats, v.odds("tie")) < limits.sure for v in outlooks)
        )

    def is_island(self, limits: Limits) -> bool:
        """Though it was announced as a line of a loop."""
        return self.finding.kind == "mesh" and self.posterior.odds("island") >= limits.sure

    def is_back(self, limits: Limits) -> bool:
        """Where the variance can't tell, it is enough that it has long seemed so, or the levels have."""
        if not (back := self._return):
            return False
        seems = (
            back.odds + min(back.odds, max(back.nats, 0)) > limits.sure / 2
        )  # a step's own odds count twice
        likely = self.back_intervals if seems else min(back.level_intervals, self.back_intervals or 0)
        return self.held(self.baseline) and (
            back.odds >= limits.sure or (likely or 0) > PATIENCE_INTERVALS / 2
        )

    def expected(self, before: Floats, span_s: float, others: Floats) -> Iterator[Expected]:
        """The steps that it makes likely, from the level `before`."""
        whole, gap = self.shapes[::2].sum(axis=0) + 0 * self.change.size, self._gap(before)
        real = (
            exp(np.clip(self.posterior.odds("mesh", "island", "tie"), -PATIENCE_INTERVALS, 0))
            if self.suspected
            else 1
        )
        if self.back_intervals is not None:
            yield Expected(self.again, SEQUELS.trips_again, whole, self.shapes * SEQUELS.flow_drift, others)
            real *= exp(-min(self._return.odds, HOPELESS_NATS)) if self._return else 1
        # It takes the levels back; or, if loads have blurred that, it repeats its step the other way.
        closes = real * min(span_s / (self.age_s + SEQUELS.soonest_s), 1) / 3
        blur = abs(gap) * SEQUELS.flow_drift**2 + sqrt(self._usual * self.intervals)
        ways = (
            ((gap, blur), (1, SEQUELS.flow_drift), (1, 1))
            if self.stepped
            else ((0, HOPELESS_NATS + abs(gap)),)
        )
        for amount, spread in ways:
            mean = -(amount.real * whole + amount.imag * turned(whole))
            yield Expected(self.undoing, closes, mean, self.shapes * spread, others, self.branches)
        if self.suspected and self.intervals > PATIENCE_INTERVALS:
            return
        # Every load moves an open line's ends apart a little, and one that is next to it as far as it did.
        near_loads = min(
            1, span_s * (max(self._own_steps - 1, 0) + SEQUELS.loads) / (self.age_s + SEQUELS.soonest_s)
        )
        flicker = max(self.test.flicker, sqrt(self._usual), self._restless / (1 + self.test.intervals))
        for chance, spread in (
            (1, flicker),
            (SEQUELS.near_load, 3 * flicker),
            (near_loads, max(1, 9 * flicker)),
        ):
            yield Expected(FLICKER, real * chance, 0 * whole, self.shapes * spread, others[:0], self.branches)

    def on_step(self, step: Step, verdict: Verdict) -> None:
        """Takes the odds that the step was its undoing, or else its coming again."""
        nats = verdict.odds_of([self.undoing])
        self._own_steps += (own := verdict.likeliest == FLICKER and nats > -HOPELESS_NATS / 3)
        was, now = (abs(self._gap(level)) for level in (step.before, step.after))
        if (
            self.stepped
            and step.change.intervals >= 1
            and now < SEQUELS.gone * was
            and was > max(1 / 2, 6 * self.test.flicker)
        ):
            nats = max(nats, HOPELESS_NATS / 4)  # over so long loads switch too, and blur its shape
        # Its closing may not have the shape that is expected, so after any step its variance is asked again.
        nats = max(nats, 1 - HOPELESS_NATS if self.stepped else -HOPELESS_NATS / 3)
        if verdict.odds_of([self.again]) > 0 or (own and self._own_steps > 1):
            self._return, self.back_intervals = None, None
        elif nats > (self._return.odds if self._return else -HOPELESS_NATS):
            self._return = self._returning(min(nats, HOPELESS_NATS))
            self.back_intervals = 0 if nats > 0 else None

    def on_interval(self, level: Floats, increment: Floats | None) -> None:
        """`increment` is None if a large step disturbed it."""
        self.intervals += 1
        amount = self._amount(increment)
        if not self.suspected:
            self._follow_return(abs(self._gap(level)), amount)
        if (
            increment is not None
            and amount is not None
            and self.back_intervals is None
            and not self._quietening
            and self.test.intervals < 5 * PATIENCE_INTERVALS
        ):
            self.test.update(amount, self.gauge.usual)
            self._detachment.update(increment)
            self.__dict__.pop("posterior", None)

    def _follow_return(self, gap: float, amount: Floats | None) -> None:
        """A line may close with nothing to carry, and so make no step."""
        blurred = not self.stepped or self.test.flicker > SEQUELS.restless or self._own_steps > 1
        if not self._return and (blurred or gap < 2 * SEQUELS.gone):
            self._return = self._returning(1 - HOPELESS_NATS)
        if not (back := self._return):
            return
        if amount is not None and self.gauge.usual < 2 * self._usual:  # else it lacks a telling channel
            back.test.update(amount, self.gauge.usual)
        back.see_level(as_before=gap < SEQUELS.gone and not blurred, telling=self.stepped)
        self.back_intervals = (self.back_intervals or 0) + 1 if back.odds > 0 else None
        if back.failed:
            self._return = None

    @property
    def _quietening(self) -> bool:
        return bool(self._return and self._return.odds > self._return.nats)

    def _returning(self, nats: float) -> _Return:
        then = "shrinks" if self.state == "tie" else "grows"
        loud = foreseen(then, FACTORS, 1, 1, stepped=False) + self.test.likelihood * min(
            1, 8 / (self.test.intervals + 1)
        )
        return _Return(nats, self._foreseen["same"], loud - np.logaddexp.reduce(loud))

    def _amount(self, increment: Floats | None) -> Floats | None:
        holds_step = self.stepped and self.intervals <= 1 + self.baseline.cadence.fast
        if increment is None or holds_step or not len((gauge := self._gauge_for(increment)).lens):
            return None
        return gauge(increment)

    def _gap(self, level: Floats) -> complex:
        """How far `level` is from before, along the step and as a share of it."""
        return complex(*self._gauge_for(level - self.before)(level - self.before))

    @property
    def _restless(self) -> float:
        return min(SEQUELS.restless * sqrt(max(1, self.baseline.cadence.interval_s)), SEQUELS.flow_drift)

    @cached_property
    def _foreseen(self) -> dict[str, Floats]:
        flicker, mute = np.sqrt(FACTORS * self._usual), exp(-2 * HOPELESS_NATS) if self._must_show() else 1
        return {
            then: foreseen(then, flicker, self._restless, mute, stepped=self.stepped)
            for then in {c.then for c in CAUSES}
        }

    def _must_show(self) -> bool:
        """Whether both ends have PMUs, and the loads are so many and loud that an opening must show."""
        baseline = self.baseline
        measured = ends_of(self.finding.candidates) <= set(baseline.buses)
        return measured and resolution(baseline) == "line" and baseline.cadence.fast and _loud(baseline)

    def _gauge_for(self, change: Floats) -> Gauge:
        restless = (
            self.suspected and self._unrest is not self.baseline.unrest.rows
        )  # news of a load's flicker
        if restless or np.isnan(self.gauge.lens.take(change)).any() or not len(self.gauge.lens):
            self.aim(self.baseline, self._others, change)
        elif (
            self.gauge.short and self.intervals % 16 == 0 and not np.isnan(change[self.baseline.known]).any()
        ):
            self.aim(self.baseline, self._others)
        return self.gauge


def _loud(baseline: Baseline, channels: int = 128, share: float = 0.5) -> bool:
    """Whether the loads' second mode has this `share` of the noise. The first may be all solar."""
    group = max(baseline.neighbours.groups, key=len)[:channels]
    rows = baseline.increments[:, :, group].reshape(-1, len(group))
    rows = rows - rows.mean(axis=1, keepdims=True)
    modes = np.linalg.eigvalsh(rows.T @ rows) / rows.size
    noise = np.median(baseline.noise[:, group]) * 2 / baseline.cadence.interval_frames
    return bool(modes[-2:-1].sum() > share * noise)
