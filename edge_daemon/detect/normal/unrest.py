"""A load that flickers, such as an arc furnace, is noise in its own few directions for as long as it runs.

The baseline takes minutes to learn that. Meanwhile each of the load's swings would add a false second load to
any other event, and its variance would bear the false step out.
"""

from collections import deque

import numpy as np

from edge_daemon.detect.grid.facts import CLEARING_S
from edge_daemon.detect.samples import Floats, Ints

PARTS = 5  # of an interval: one step moves in one of them, a motor's start in two, and such a load in most
AMONG_INTERVALS = 10  # it is restless in more of these than a fault or a motor's start could be
OUTLIER = 3.0  # a swing this many times the median size holds some other event
QUIET_INTERVALS = 120  # such loads run in bursts
WEIGHT = 2.0  # on the variance: the swing that ends an episode is among the larger ones


def swings_in(levels: Floats) -> Floats:
    """The changes (≤ PARTS, 2, channels) across the parts of an interval's frames."""
    return np.diff(levels[:: max(1, (len(levels) - 1) // PARTS)][: PARTS + 1], axis=0)


class Unrest:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.rows: Floats = np.empty((0, *shape))  # their products sum to its covariance
        self._swings: deque[Floats] = deque(maxlen=PARTS * AMONG_INTERVALS)
        self._restless: deque[bool] = deque(maxlen=AMONG_INTERVALS)
        self._quiet = 0

    def spread(self, a: Ints, b: Ints) -> Floats:
        """What it adds to `Baseline.spread`."""
        return np.asarray(((self.rows[:, :, a] - self.rows[:, :, b]) ** 2).sum(axis=0))

    def on_interval(self, swings: list[Floats]) -> None:
        """`swings` are those of the interval that were beyond everyday variation, without holes."""
        self._quiet += 1
        self._restless.append(len(swings) > PARTS / 2)
        if self._restless[-1] and sum(self._restless) > CLEARING_S:
            self._swings.extend(swings)
            rows = np.array(self._swings)
            sizes = np.linalg.norm(rows - rows.mean(axis=2, keepdims=True), axis=(1, 2))
            rows = rows[sizes <= OUTLIER * np.median(sizes)]
            self.rows, self._quiet = rows * np.sqrt(WEIGHT / len(rows)), 0
        elif self._quiet == QUIET_INTERVALS:
            self._swings.clear()
            self.rows = self.rows[:0]
