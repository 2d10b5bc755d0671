"""The sequential test in the one direction that a step points to.

Once a line is open, the current that it would have carried goes the long way round, so every flicker of
load moves the voltages along the step's own shape. After a load step nothing of the kind follows, and
after a tie closes that direction goes quiet.
"""

from math import log

import numpy as np

from edge_daemon.detect.normal.baseline import JITTER_INTERVALS, Baseline
from edge_daemon.detect.normal.lens import Lens, turned
from edge_daemon.detect.samples import Floats

LENS_CHANNELS = 24
TAIL = 5.0  # degrees of freedom; μPMU increments have a kurtosis of up to 30
FACTORS = np.array(
    [1 / 64, 1 / 16, 1 / 4, 0.7, 1, 1.5, 3, 6, 16, 64, 256, 1024, 4096, 16384]
)  # of the variance
SAME, GROWN = (FACTORS > 0.5) & (FACTORS < 2), FACTORS > 2
MOST_NATS_AN_INTERVAL = 3.5  # one interval in thirty may hold a switched load, so none decides alone
QUIET_SHARE = 0.25


class Gauge:
    """Measures how much of a step's shape a change holds, as a complex multiple of the step."""

    def __init__(self, baseline: Baseline, step: Floats, others: Floats) -> None:
        """Blind to `others` (k, 2, channels), the shapes of other lines that are out."""
        self.lens = lens = Lens(baseline, step, LENS_CHANNELS)
        self.short = bool(np.isnan(step[baseline.known]).any())  # of a channel that may come back
        shapes = lens.take(np.stack([np.nan_to_num(step), turned(step)])).T
        if not baseline.known[1].any():
            shapes = shapes[:, :1]
        covariance = lens.covariance(1, 2 / baseline.cadence.interval_frames)
        others = lens.take(others)
        others /= np.linalg.norm(others, axis=1, keepdims=True) + 1e-30
        covariance += 1e4 * covariance.trace() * others.T @ others
        precision = np.linalg.inv(covariance)
        weighted = precision @ shapes
        self.weights = weighted @ np.linalg.pinv(shapes.T @ weighted, hermitian=True)
        # Each past increment is measured as if it had not helped to choose the weights.
        measured = []
        for history in lens.take_history(baseline):
            leverage = ((history @ precision) * history).sum(axis=1) / len(baseline.increments)
            measured.append(history @ self.weights / (1 - np.minimum(leverage, 0.9))[:, None])
        past = np.concatenate(measured)
        squares, parts = (past**2).sum(axis=1), past.shape[1]
        floor = self.weights.T @ lens.independent(np.full(step.shape, 1e-12)) @ self.weights
        learned = max(_variance(squares, parts), _variance(squares[-JITTER_INTERVALS:], parts))
        self.usual = float(learned + floor.trace() + ((lens.unrest @ self.weights) ** 2).sum()) + 1e-30

    def __call__(self, change: Floats) -> Floats:
        """The real and, with angles, the imaginary part; NaN if a channel that it needs is absent."""
        amount: Floats = self.lens.take(change) @ self.weights
        return amount


class VarianceTest:
    """Evidence on whether the variance along a gauge has changed, as a log likelihood for each factor."""

    def __init__(self) -> None:
        self.likelihood = np.zeros(len(FACTORS))
        self.intervals = 0
        self._squares = 0.0

    def update(self, amount: Floats, usual: float) -> None:
        self.likelihood += interval_likelihood(amount, usual)
        self.intervals += 1
        self._squares += float(amount @ amount)

    def restore(self, likelihood: Floats, intervals: int, flicker: float) -> None:
        self.likelihood, self.intervals, self._squares = likelihood, intervals, flicker**2 * intervals

    @property
    def grown_nats(self) -> float:
        return self.evidence(np.where(GROWN, -log(GROWN.sum()), -np.inf)) - float(self.likelihood[SAME].max())

    @property
    def factor(self) -> float:
        """The likeliest factor."""
        return float(FACTORS[self.likelihood.argmax()])

    @property
    def flicker(self) -> float:
        """The root mean square of the increments, as a share of the step."""
        return float(np.sqrt(self._squares / max(self.intervals, 1)))

    def evidence(self, chances: Floats) -> float:
        """The log likelihood, given the log chance of each factor."""
        return float(np.logaddexp.reduce(self.likelihood + chances))


def _variance(squares: Floats, parts: int) -> float:
    """The variance of the Student's t that fits these squared lengths, which a few outliers hardly move."""
    scale = float(squares.sum()) / len(squares) + 1e-30
    for _ in range(8):
        scale = float(squares @ ((TAIL + parts) / (TAIL + parts * squares / scale))) / len(squares) + 1e-30
    return scale * TAIL / (TAIL - 2)


def student(amount: Floats, usual: float) -> Floats:
    """Student's t log likelihood of one increment, for each of FACTORS."""
    parts = len(amount)
    square = parts * float(amount @ amount) / usual
    return np.asarray(
        -(parts * np.log(FACTORS) + (TAIL + parts) * np.log1p(square / FACTORS / (TAIL - 2))) / 2
    )


def if_unchanged(amount: Floats, usual: float) -> float:
    """Its log likelihood at a factor of 1, or as an outlier."""
    own = student(amount, usual)
    return float(own[FACTORS == 1][0] + _outlying(_ratios(own)))


def interval_likelihood(amount: Floats, usual: float) -> Floats:
    """For each of FACTORS, against a factor of 1."""
    likelihood = _ratios(student(amount, usual))
    bounded: Floats = likelihood - _outlying(likelihood) * ~SAME
    return np.maximum(bounded, -MOST_NATS_AN_INTERVAL)


def _ratios(own: Floats) -> Floats:
    ratios: Floats = own - own[FACTORS == 1]
    # Loads switch at random, so even across an open line some intervals are as quiet as ever.
    ratios[GROWN] = np.logaddexp(ratios[GROWN] + log(1 - QUIET_SHARE), log(QUIET_SHARE))
    return ratios


def _outlying(ratios: Floats) -> float:
    return max(0.0, float(ratios.max()) - MOST_NATS_AN_INTERVAL)
