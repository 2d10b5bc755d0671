"""Takes a stretch of frames as normal, and makes a baseline of it."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from edge_daemon.detect.grid.facts import FEWEST_INTERVALS
from edge_daemon.detect.normal.baseline import JITTER_INTERVALS, Baseline
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.history import HISTORY_INTERVALS
from edge_daemon.detect.normal.levels import (
    ANGLE,
    DARK_PU,
    MAGNITUDE,
    MOSTLY,
    SAG,
    Leveller,
    mean_level,
    phase_groups,
    wrapped,
)
from edge_daemon.detect.samples import Bools, Channel, Complexes, Floats


class Learner:
    def __init__(self, channels: Sequence[Channel], reference: str, cadence: Cadence, learn_s: float) -> None:
        self.channels, self.reference, self.cadence = tuple(channels), reference, cadence
        self.needed = max(FEWEST_INTERVALS + 1, int(learn_s / cadence.interval_s + 1e-3))
        self.intervals = 0
        self.level: Floats = np.full((2, len(channels)), np.nan)  # the last, once there is a baseline
        self._groups = phase_groups(channels, reference)
        self._normal = np.full(len(channels), np.nan, complex)  # provisional: each channel's first reading
        self._frames: list[tuple[Complexes, Bools]] = []
        self._levels: deque[Floats] = deque(maxlen=HISTORY_INTERVALS + 1)
        self._jitter: deque[Floats] = deque(maxlen=JITTER_INTERVALS)
        self._tail = np.empty((0, 2, len(channels)))

    def add(self, volts: Complexes, unlocked: Bools) -> None:
        self._frames.append((volts, unlocked))

    def end_interval(self) -> Baseline | None:
        """The baseline, once enough intervals have held a live voltage."""
        volts, unlocked = (np.concatenate(column) for column in zip(*self._frames, strict=True))
        self._frames.clear()
        self._meet(volts)
        met = ~np.isnan(self._normal)
        levels = Leveller(self._normal, self._groups)(volts, unlocked, ~met)
        if np.isnan(levels).all():
            return None
        self._levels.append(mean_level(levels).astype(np.float32))
        self._tail = np.concatenate([self._tail, levels])[-self.cadence.settle_frames - 1 :]
        if len(self._tail) > 1:
            self._jitter.append(self._tail[-1] - self._tail[0])
        self.intervals += 1
        beyond = self.intervals - self.needed
        return self._baseline() if beyond >= 0 and beyond % FEWEST_INTERVALS == 0 else None

    def _meet(self, volts: Complexes) -> None:
        """Gives a provisional normal to each channel that shows a steady voltage for the first time."""
        new = np.isnan(self._normal)
        if not new.any():
            return
        size = np.abs(volts)
        low, high = np.fmin.reduce(size, axis=0), np.fmax.reduce(size, axis=0)
        new &= (low > 0) & (high < low * (1 + SAG))
        for group in self._groups:
            for row in volts:
                fresh = group[new[group] & ~np.isnan(row[group])]
                old = group[~np.isnan(self._normal[group] * row[group])]
                turn = np.exp(1j * np.angle(row[old[0]] / self._normal[old[0]])) if len(old) else 1
                self._normal[fresh], new[fresh] = row[fresh] / turn, False
                if not new[group].any():
                    break

    def _increments(self) -> tuple[Floats, Floats, Floats]:
        """The usual level, how far the last one is from it, and the increments with holes where unsteady."""
        off = np.array(self._levels, np.float64)
        usual = _median(off[len(off) // 2 :])
        off -= usual
        off[:, ANGLE] = wrapped(off[:, ANGLE])
        off[~(np.abs(off) < 3 * SAG)] = np.nan
        return usual, off[-1].copy(), np.diff(off, axis=0)

    def _baseline(self) -> Baseline | None:
        usual, last, increments = self._increments()
        normal = self._normal * np.exp(usual[MAGNITUDE] + 1j * np.nan_to_num(usual[ANGLE]))
        known = (np.abs(increments) < SAG).mean(axis=0) >= MOSTLY / 2
        known[MAGNITUDE] &= self._wired(np.abs(normal))
        known[ANGLE] &= known[MAGNITUDE]
        if not known.any():
            return None
        increments, jitter = (self._whole(rows, known) for rows in (increments, np.array(self._jitter)))
        normal[~known[MAGNITUDE]] = np.nan
        self.level = np.where(known, last, np.nan)
        return Baseline(self.channels, self.reference, self.cadence, normal, known, increments, jitter)

    def _wired(self, size: Floats) -> Bools:
        """Whether each channel is lit, beside the largest voltage at its bus."""
        largest: dict[str, float] = {}
        for channel, volts in zip(self.channels, np.nan_to_num(size), strict=True):
            largest[channel.bus] = max(largest.get(channel.bus, 0), volts)
        return np.greater(size, [DARK_PU * largest[channel.bus] for channel in self.channels])

    def _whole(self, rows: Floats, known: Bools) -> Floats:
        """The rows without holes; if those are too few, holes move with the rest of their phase."""
        complete = ~np.isnan(rows[:, known]).any(axis=1)
        if complete.sum() >= max(FEWEST_INTERVALS, len(rows) / 3):
            return np.where(known, rows[complete], 0)
        rows = np.where(known, rows, np.nan)
        for group in self._groups:
            common = np.nan_to_num(_median(rows[:, :, group].transpose(2, 0, 1)))
            rows[:, :, group] = np.where(np.isnan(rows[:, :, group]), common[:, :, None], rows[:, :, group])
        return np.where(known, rows, 0)


def _median(rows: Floats) -> Floats:
    """Along the first axis, of what is present; NaN where nothing is."""
    present = (~np.isnan(rows)).sum(axis=0)
    middle: Floats = np.take_along_axis(np.sort(rows, axis=0), (present // 2)[None], axis=0)[0]
    return middle
