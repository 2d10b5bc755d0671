"""Turns increments into independent ones of unit variance, at a cost in proportion to the channels.

The paper's Theorem 1 says that a bus depends only on those near it. So each channel's difference from its
parent is regressed on its surroundings' alone, which needs few samples and no d × d matrix. For a dozen
channels of one phase this is the exact Cholesky whitening.
"""

import numpy as np

from edge_daemon.detect.grid.facts import FEWEST_INTERVALS, TAIL
from edge_daemon.detect.normal.history import HISTORY_INTERVALS, pieces
from edge_daemon.detect.normal.levels import ANGLE
from edge_daemon.detect.normal.neighbours import Neighbours
from edge_daemon.detect.normal.work import Work
from edge_daemon.detect.samples import Bools, Floats, Ints


class Whitener:
    def __init__(self, neighbours: Neighbours, known: Bools, coupled: Ints, intervals: int) -> None:
        """Chooses the predictors that so many `intervals` can bear; `learn` gives them their weights.

        `coupled` (channels, phases) are the channels at each one's bus, or one past the last channel.
        """
        channels, order = known.shape[1], np.concatenate(neighbours.groups)
        parent = np.stack([neighbours.parent, _timed_parent(neighbours, known[ANGLE])])
        place, part = np.nonzero((known & (parent != np.arange(channels)))[:, order].T)
        channel, self.dimension = order[place], len(place)
        self._rows, self._parents = part * channels + channel, part * channels + parent[part, channel]
        number = np.full((channels + 1, 2), self.dimension)  # the padding points at a row of zeros
        number[channel, part] = np.arange(self.dimension)
        others = np.hstack([coupled[channel], neighbours.near[channel]])
        around = np.column_stack([channel, np.where(others == channel[:, None], channels, others)])
        numbers = np.hstack(number[around.T])
        later = numbers >= np.arange(self.dimension)[:, None]
        width = max(1, min(2 * neighbours.near.shape[1], intervals // FEWEST_INTERVALS))
        first = np.argsort(later, kind="stable")[:, :width]
        self._predictors = np.take_along_axis(np.where(later, self.dimension, numbers), first, axis=1)
        self._weights, self._scale = np.zeros(first.shape), np.zeros(self.dimension)

    def learn(self, increments: Floats, floor: float) -> Work[None]:
        """No channel is taken to vary by less than `floor`."""
        count, width = len(increments), self._predictors.shape[1]
        series, squares = np.empty((self.dimension + 1, count), increments.dtype), np.zeros(count)
        for piece in pieces(count, len(series)):
            yield series[:, piece].size
            series[:, piece] = self._differences(increments[piece]).T
        for first in range(0, self.dimension, width):  # so few rows share most of their predictors
            piece = slice(first, first + width)
            batch = np.column_stack([np.arange(self.dimension)[piece], self._predictors[piece]])
            used, place = np.unique(batch, return_inverse=True)
            yield len(used) * count
            own, others = np.split(place.reshape(batch.shape), [1], axis=1)
            local = series[used].astype(np.float64)
            gram = local @ local.T
            normal = gram[others[:, :, None], others[:, None, :]] + count * floor**2 * np.eye(width)
            self._weights[piece] = np.linalg.solve(normal, gram[others, own][:, :, None])[:, :, 0]
            mix = np.zeros((len(batch), len(used)))
            np.put_along_axis(mix, others, -self._weights[piece], axis=1)
            np.put_along_axis(mix, own, 1, axis=1)
            residual = (mix @ local) ** 2
            unfitted = 1 - (self._predictors[piece] < self.dimension).sum(axis=1) / count
            self._scale[piece] = (residual.mean(axis=1) / unfitted**2 + floor**2) ** -0.5  # on fresh samples
            squares += self._scale[piece] ** 2 @ residual
        # For Student's t the log of the squared length has a variance of about 2 / dimension + 2 / tail.
        # A history can't show more degrees of freedom than it has intervals.
        excess = np.log(squares + 1e-9).var() - 2 / max(self.dimension, 1)
        self.tail = float(np.clip(2 / max(excess, 1e-9), TAIL, HISTORY_INTERVALS))

    def __call__(self, increment: Floats) -> Floats:
        """(2, channels) without holes to (dimension)."""
        differences = self._differences(increment)
        predicted = np.einsum("rp,rp->r", differences.take(self._predictors), self._weights)
        white: Floats = (differences[:-1] - predicted) * self._scale
        return white

    def _differences(self, increments: Floats) -> Floats:
        flat = increments.reshape(*increments.shape[:-2], 2 * increments.shape[-1])
        differences = np.zeros((*flat.shape[:-1], self.dimension + 1), flat.dtype)
        differences[..., :-1] = flat.take(self._rows, axis=-1) - flat.take(self._parents, axis=-1)
        return differences


def _timed_parent(neighbours: Neighbours, timed: Bools) -> Ints:
    """Each channel's nearest ancestor that has an angle; itself if none has."""
    parent, above = neighbours.parent, np.arange(len(timed))
    for k in np.concatenate(neighbours.groups):
        candidate = parent[k] if timed[parent[k]] else above[parent[k]]
        above[k] = candidate if timed[candidate] else k
    return above
