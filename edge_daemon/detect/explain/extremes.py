"""The maximum principle: no bus moves farther than those at which current was added or taken away.

It needs no impedances, so it stays sharp where the learned response is rough. A load moves every bus one
way, and an open line moves its two ends farthest apart.
"""

import numpy as np

from edge_daemon.detect.explain.fit import TAIL
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.lens import Change, Lens
from edge_daemon.detect.normal.levels import as_complex
from edge_daemon.detect.samples import Floats, Ints


class Extremes:
    def __init__(self, baseline: Baseline, lens: Lens, change: Change, *, every_bus: bool) -> None:
        """Takes the phase that moved most, along the line through the two buses that moved farthest apart."""
        channels, size = lens.channels, as_complex(change.size)
        groups = baseline.neighbours.groups
        roots = np.array([np.append(g[np.isin(g, channels)], 0)[0] for g in groups])[
            baseline.neighbours.group_of[channels]
        ]
        moved = np.append(size[channels] - size[roots], np.nan)[lens.grid]
        self._along, self._noise = np.zeros(len(moved)), 1.0
        if np.isnan(moved).all():
            return
        first, phase = np.unravel_index(np.nanargmax(np.abs(moved)), moved.shape)
        root, moved = roots[lens.grid[first, phase]], moved[:, phase]
        if (
            not every_bus and baseline.channels[root].bus != baseline.reference
        ):  # the bus that moved least would pass for an end
            return
        second = np.nanargmax(np.abs(moved - moved[first]))
        span = moved[first] - moved[second] + 1e-30
        pair = channels[lens.grid[[second], phase]], np.array([root])
        usual = baseline.spread(*pair, change.intervals, change.frames) + baseline.unrest.spread(*pair)
        self._along, self._noise = (
            np.nan_to_num((moved / span).real),
            TAIL * np.nansum(usual) / abs(span) ** 2,
        )

    def nats(self, sources: Ints, overshoot: float, without: int | None = None) -> Floats:
        """For causes with current at `sources` (causes, k) among the lens's buses, and at the reference.

        Another bus may pass them by `overshoot` of the range. The bus `without` is not believed.
        """
        along = self._along * (np.arange(len(self._along)) != without)
        own = along[sources]
        beyond = along.max() - own.max(axis=1, initial=0), own.min(axis=1, initial=0) - along.min()
        squares = (np.maximum(beyond, 0) ** 2).sum(axis=0)
        return -TAIL * np.log1p(squares / (overshoot**2 + self._noise))  # type: ignore[no-any-return]
