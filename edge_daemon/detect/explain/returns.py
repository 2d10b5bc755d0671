"""Whether a rise in current is a lost load coming back, or one of the feeder's usual customers."""

from collections import deque
from collections.abc import Iterable
from math import exp

import numpy as np

from edge_daemon.detect.explain.causes import Causes, Shift, everyday
from edge_daemon.detect.grid.facts import MEMORY_S
from edge_daemon.detect.normal.flows import OUTLIER
from edge_daemon.detect.notice.episodes import Steady
from edge_daemon.detect.samples import US_PER_S, Complexes, Floats

# How a load comes back: times what it was, the spread of that, the spread between its phases; and its share
# of returns after the shortest outage, and after the longest, when thermostats and the hour have moved on.
RETURNS = {"as it was": (1.0, 0.12, 0.036, 0.85, 0.0), "cold load": (1.8, 0.8, 0.24, 0.15, 1.0)}
COOLING_S = 1800.0  # from the one share to the other
SOONEST_S = 60.0  # an outage of age t ends at the rate 1 / (t + this)
LEAST_RETURN = 0.4  # of what it was
SAME_CUSTOMER = 0.08  # how far one customer's steps differ
MOST_STEPS = 64


class Customers:
    """The latest steps that were put down to loads. Each may come again, either way round."""

    def __init__(self) -> None:
        self.steps: deque[tuple[int, Complexes]] = deque(maxlen=MOST_STEPS)
        self.seen: Steady | None = None  # the currents, when they were last all present

    def resume(self, time_us: int, currents: Complexes, steps: Iterable[tuple[int, Complexes]]) -> None:
        self.seen, self.steps = Steady(time_us, currents, 0 * currents), deque(steps, MOST_STEPS)

    def note(self, time_us: int, shift: Shift) -> None:
        if shift.spread_along(shift.change) * OUTLIER < 1:
            self.steps.append((time_us, shift.change))

    def nats(self, now_us: int, shift: Shift) -> float:
        """The log of prior × likelihood that `shift` is one of these, or any other everyday cause."""
        usual = shift.weigh(everyday(shift)).total
        if not self.steps:
            return usual
        steps = np.array([sign * step for _, step in self.steps for sign in (1, -1)])
        chance = shift.span_s / max(MEMORY_S, (now_us - self.steps[0][0]) / US_PER_S) / 2
        again = _repeats(np.full(len(steps), chance), steps[:, :, None], np.array([[SAME_CUSTOMER**2]]))
        return float(np.logaddexp(usual, shift.weigh(again, alone=True).total))


def return_nats(shift: Shift, lost: Complexes, age_s: float) -> float:
    """The log of prior × likelihood that `shift` undoes the change `lost` (currents)."""
    lost = lost * shift.present
    if np.vdot(-lost, shift.change).real <= LEAST_RETURN * np.vdot(lost, lost).real:
        return -np.inf
    times, spread, apart, at_once, at_last = np.array([*RETURNS.values()]).T
    shares = at_last + (at_once - at_last) * exp(-age_s / COOLING_S)
    chances = min(0.5, shift.span_s / (age_s + SOONEST_S)) * shares + 1e-300
    # Each phase's load has strayed on its own too, and `lost` was measured with noise.
    loads = np.abs(shift.sections.loads).sum(axis=1)
    parts = np.column_stack([np.ones(len(lost)), np.eye(loads.shape[1])[loads.argmax(axis=1)]])
    spreads = np.column_stack([spread, *[apart] * loads.shape[1]]) / times[:, None]
    steps = np.outer(times, -lost)[:, :, None] * parts
    return shift.weigh(_repeats(chances, steps, spreads**2 + shift.spread_along(lost) ** 2), alone=True).total


def _repeats(chances: Floats, steps: Complexes, variance: Floats) -> Causes:
    """The first of `steps` (causes, currents, k) again, give or take each; in size more than in angle."""
    return Causes(np.log(chances), steps, np.hstack([variance, variance / 4]), steps[:, :, 0])
