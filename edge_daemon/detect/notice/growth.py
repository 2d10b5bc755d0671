"""The sequential test on all channels, for an outage that made no step.

It finds any growth in the increments, and on a real feeder most growth is a load. So its alarm is only a
question: it hands on the direction that grew, to be judged like a step. Beside it runs the same test on
each pair of neighbours alone, which at a site of many buses sees a faint growth far sooner.
"""

from math import expm1, inf, log, sqrt

import numpy as np

from edge_daemon.detect.grid.facts import penalty
from edge_daemon.detect.normal.baseline import FLOOR_PU, Baseline
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import energy
from edge_daemon.detect.samples import Floats
from edge_daemon.detect.sequential import MEMORY, SequentialTest
from edge_daemon.detect.settings import Settings

WITNESSES = 3  # a switched load spoils two increments of means in a row, and an open line all of them
PAIR_GROWTH = 16.0  # of the variance across the open line, in a loop of four equal ones


class GrowthTest:
    def __init__(self, baseline: Baseline, settings: Settings) -> None:
        self._known, self.whitener = baseline.known, baseline.whitener
        cadence, dimension = baseline.cadence, max(1, self.whitener.dimension)
        rho = min(0.5, -expm1(-settings.rho_per_hour * cadence.interval_s / 3600))
        # However large they are, it takes more intervals than WITNESSES to go from the prior to an alarm.
        self._needed = -log(settings.alpha)
        most_nats = (self._needed - log(rho)) / (WITNESSES + 1) if cadence.fast else inf
        self.test = SequentialTest(dimension, settings.alpha, rho, None, self.whitener.tail, most_nats)
        self.log_odds = -inf
        self._a, self._b = baseline.neighbours.edges.T.copy()
        self._frames = 2 / cadence.interval_frames
        self._usual = baseline.pair_spread(1, 0)[: len(self._a)] + 4 * FLOOR_PU**2
        self._share = np.zeros(len(self._a))  # of the evidence that an alarm needs
        self._run = np.zeros(len(self._a), np.int64)
        self._watched = np.ones(len(self._a), bool)
        self._recent = np.zeros((MEMORY, *baseline.known.shape), np.float32)
        self._ignored = np.empty((self.whitener.dimension, 0))

    def restart(self, ignored: Floats) -> None:
        """Starts afresh, blind to the directions `ignored` (k, 2, channels)."""
        self.test.reset()
        self._share[:] = 0
        # A line that is out moves every pair on its loop, in proportion to how far its step moved them.
        moved = energy(ignored[:, :, self._a] - ignored[:, :, self._b]).sum(axis=0) / self._usual
        self._watched = moved <= moved.max(initial=0) / 1e4
        white = np.reshape([*map(self.whitener, ignored)], (len(ignored), self.whitener.dimension))
        basis, size, _ = np.linalg.svd(white.T, full_matrices=False)
        self._ignored = basis[:, size > 1e-6 * size.max(initial=0)]

    def update(self, increment: Floats) -> tuple[Change, int] | None:
        """Takes an increment without holes. At an alarm: what grew, and for about how many intervals."""
        if not self.whitener.dimension:
            return None
        white = self.whitener(increment)
        white -= self._ignored @ (white @ self._ignored)
        self._recent[self.test.next_slot] = increment
        alarm, self.log_odds = self.test.update(white), self.test.log_odds
        coefficients, intervals = self._on_pairs(increment)
        if alarm:
            growth, count = self.test.growth(), round(self.test.weights.sum())
            sigmas = sqrt(2 * self._needed / WITNESSES)  # together, as rare as alpha
            if self.test.witnesses(growth, sigmas) >= min(WITNESSES, count if count > 1 else 0):
                coefficients, intervals = growth, count
            self.test.reset()
        if coefficients is None:
            return None
        size = np.tensordot(coefficients, self._recent, 1)
        # Many samples average out some of what is normal, but not what moves with the line's flow.
        usual = max(1 / intervals, 0.5)
        return Change(np.where(self._known, size, np.nan), usual, usual * self._frames), intervals

    def _on_pairs(self, increment: Floats) -> tuple[Floats | None, int]:
        """Page's test on each pair. At an alarm: the coefficients of the recent samples, and their count."""
        square = energy(increment.take(self._a, axis=1) - increment.take(self._b, axis=1)) / self._usual
        calm, grown = (penalty(2 * square / growth, dimensions=2) for growth in (1, PAIR_GROWTH))
        nats = calm - grown - log(PAIR_GROWTH)
        gain = np.minimum(nats / (self._needed + log(len(self._a) or 1)), 1 / (WITNESSES + 1))
        self._share = np.maximum(0, self._share + gain) * self._watched
        self._run = (self._run + 1) * (self._share > 0)
        if self._share.max(initial=0) < 1:
            return None, 0
        pair = int(self._share.argmax())
        intervals = min(int(self._run[pair]), MEMORY)
        recent = (self.test.next_slot - 1 - np.arange(MEMORY)) % MEMORY < intervals
        series = (self._recent[:, :, self._a[pair]] - self._recent[:, :, self._b[pair]]) * recent[:, None]
        self._share[:] = 0
        return np.linalg.svd(series, full_matrices=False)[0][:, 0] / np.sqrt(intervals), intervals
