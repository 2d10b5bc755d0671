"""The sequential test on all channels, for an outage that made no step.

It finds any growth in the increments, and on a real feeder most growth is a load. So its alarm is only a
question: it hands on the direction that grew, to be judged like a step. Beside it runs the same test on
each pair of neighbours alone, which at a site of many buses sees a faint growth far sooner.
"""

from math import expm1, log

import numpy as np

from edge_daemon.detect.normal.baseline import FLOOR_PU, Baseline
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import energy
from edge_daemon.detect.samples import Floats
from edge_daemon.detect.sequential import MEMORY, SequentialTest
from edge_daemon.detect.settings import Settings

# A switched load spoils two increments of means in a row, and an open line all of them.
MOST_NATS_A_BEAT, WITNESSES, WITNESS_SIZE = 7.0, 3, 3.0
# A loop of four equal lines makes the variance across the open one 16 times what it was.
PAIR_GROWTH, PAIR_TAIL, PAIR_NATS_A_BEAT = 16.0, 5.0, 4.0


class GrowthTest:
    def __init__(self, baseline: Baseline, settings: Settings) -> None:
        self._known, self.whitener = baseline.known, baseline.whitener
        cadence, dimension = baseline.cadence, max(1, self.whitener.dimension)
        rho = min(0.5, -expm1(-settings.rho_per_hour * cadence.beat_s / 3600))
        most_nats = MOST_NATS_A_BEAT if cadence.fast else np.inf
        self.test = SequentialTest(
            dimension, settings.alpha, rho, tail=self.whitener.tail, most_nats=most_nats
        )
        self.log_odds = -np.inf
        self._a, self._b = baseline.neighbours.edges.T.copy()
        self._frames = 2 / cadence.beat_frames
        self._usual = baseline.pair_spread(1, 0)[: len(self._a)] + 4 * FLOOR_PU**2
        self._nats, self._run = np.zeros(len(self._a)), np.zeros(len(self._a), np.int64)
        self._watched = np.ones(len(self._a), bool)
        self._recent = np.zeros((MEMORY, *baseline.known.shape), np.float32)
        self._ignored = np.empty((self.whitener.dimension, 0))

    def restart(self, ignored: Floats) -> None:
        """Starts afresh, blind to the directions `ignored` (k, 2, channels)."""
        self.test.reset()
        self._nats[:] = 0
        # A line that is out moves every pair on its loop, in proportion to how far its step moved them.
        moved = energy(ignored[:, :, self._a] - ignored[:, :, self._b]).sum(axis=0) / self._usual
        self._watched = moved <= moved.max(initial=0) / 1e4
        white = np.array([self.whitener(shape) for shape in ignored])
        basis, size, _ = np.linalg.svd(
            white.reshape(len(ignored), self.whitener.dimension).T, full_matrices=False
        )
        self._ignored = basis[:, size > 1e-6 * size.max(initial=0)]

    def update(self, increment: Floats) -> tuple[Change, int] | None:
        """Takes an increment without holes. At an alarm: what grew, and for about how many beats."""
        if not self.whitener.dimension:
            return None
        white = self.whitener(increment)
        white -= self._ignored @ (white @ self._ignored)
        self._recent[self.test.next_slot] = increment
        alarm, self.log_odds = self.test.update(white), self.test.log_odds
        coefficients, beats = self._on_pairs(increment)
        if alarm:
            growth, count = self.test.growth(), round(self.test.weights.sum())
            if self.test.witnesses(growth, WITNESS_SIZE) >= min(WITNESSES, count if count > 1 else 0):
                coefficients, beats = growth, count
            self.test.reset()
        if coefficients is None:
            return None
        size = np.tensordot(coefficients, self._recent, 1)
        # Many samples average out some of what is normal, but not what moves with the line's flow.
        usual = max(1 / beats, 0.5)
        return Change(np.where(self._known, size, np.nan), usual, usual * self._frames), beats

    def _on_pairs(self, increment: Floats) -> tuple[Floats | None, int]:
        """Page's test on each pair. At an alarm: the coefficients of the recent samples, and their count."""
        square = energy(increment[:, self._a] - increment[:, self._b]) / self._usual
        gain = (PAIR_TAIL + 2) / 2 * np.log((PAIR_TAIL + 2 * square) / (PAIR_TAIL + 2 * square / PAIR_GROWTH))
        self._nats = (
            np.maximum(0, self._nats + np.minimum(gain - log(PAIR_GROWTH), PAIR_NATS_A_BEAT)) * self._watched
        )
        self._run = (self._run + 1) * (self._nats > 0)
        if self._nats.max(initial=0) < self.test.threshold + log(len(self._a) or 1):
            return None, 0
        pair = int(self._nats.argmax())
        beats = min(int(self._run[pair]), MEMORY)
        recent = (self.test.next_slot - 1 - np.arange(MEMORY)) % MEMORY < beats
        series = (self._recent[:, :, self._a[pair]] - self._recent[:, :, self._b[pair]]) * recent[:, None]
        self._nats[:] = 0
        return np.linalg.svd(series, full_matrices=False)[0][:, 0] / np.sqrt(beats), beats
