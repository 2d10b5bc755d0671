"""Phasors as levels: the log of each voltage over its normal value.

A level is an array (..., 2, channels): log magnitude, then angle. NaN is absent. Angles are taken against
one channel of each phase, which cancels frequency drift. Everything downstream uses only differences
between channels of one phase, so it doesn't matter which channel that is, and the reference may be lost.
"""

from collections.abc import Sequence

import numpy as np

from edge_daemon.detect.samples import Bools, Channel, Complexes, Floats, Ints

MAGNITUDE, ANGLE = 0, 1
DARK_PU = 0.2  # below this a reading is induction and noise, and its angle means nothing
LOST_PU = 0.6  # no working feeder stays below this; one open phase feeds back about half
SAG = 0.1  # by IEEE 1159. A steady voltage moves by less, in log magnitude or radians
MOSTLY = 0.8  # the share of rows that a channel needs to count as present


def phase_groups(channels: Sequence[Channel], reference: str) -> list[Ints]:
    """The channels of each phase, the reference's first."""
    order = sorted(range(len(channels)), key=lambda k: channels[k].bus != reference)
    phases = sorted({channel.phase for channel in channels})
    return [np.array([k for k in order if channels[k].phase == phase]) for phase in phases]


class Leveller:
    def __init__(self, normal: Complexes, groups: Sequence[Ints]) -> None:
        """`groups` lists each phase's channels in the order in which they may stand in for the reference."""
        self._inverse, self._groups = normal.conj() * np.abs(normal) ** -2, groups
        self._anchor = np.zeros(len(normal), np.int64)
        for group in groups:
            self._anchor[group] = group[0]
        self._anchor = self._anchor if len(groups) > 1 else groups[0][:1]
        self._anchors = np.array([group[0] for group in groups])

    def __call__(self, volts: Complexes, unlocked: Bools, adrift: Bools) -> Floats:
        """Levels (rows, 2, channels). No channel in `adrift` serves as an anchor."""
        per_unit = volts * self._inverse
        square = per_unit.real**2 + per_unit.imag**2
        timed = (square > DARK_PU**2) & ~unlocked
        if timed[:, self._anchors].all() and not adrift[self._anchors].any():
            anchor = per_unit[:, self._anchor]  # one column, if there is one phase
        else:
            anchor = np.empty_like(per_unit)
            for group in self._groups:
                first = group[(timed[:, group] & ~adrift[group]).argmax(axis=1)]
                anchor[:, group] = per_unit[np.arange(len(volts)), first][:, None]
        per_unit *= anchor.conj()
        levels = np.empty((len(volts), 2, volts.shape[1]))
        # The functions are far quicker on contiguous arrays.
        levels[:, MAGNITUDE] = np.log(np.maximum(square, DARK_PU**2)) / 2
        levels[:, ANGLE] = np.arctan2(per_unit.imag.copy(), per_unit.real.copy())
        if not timed.all():
            levels[:, ANGLE][~timed] = np.nan
        return levels


def mean_level(levels: Floats) -> Floats:
    """The mean over rows (2, channels).

    Neighbours differ by far less than they move together, so their means must come from the same rows.
    """
    mean: Floats = levels.mean(axis=0)
    if len(levels) == 1 or not np.isnan(mean).any():
        return mean
    present = ~np.isnan(levels)
    kept = present.mean(axis=0) >= MOSTLY
    rows = present[:, kept].all(axis=1)
    if rows.sum() * 4 >= len(levels):
        return np.where(kept, levels[rows].mean(axis=0), np.nan)
    return np.where(kept, np.nansum(levels, axis=0) / np.maximum(present.sum(axis=0), 1), np.nan)


def wrapped(angles: Floats) -> Floats:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def as_complex(level: Floats) -> Complexes:
    """Magnitude and angle as one number a channel; an absent angle counts as 0."""
    angle = level[..., ANGLE, :]
    return level[..., MAGNITUDE, :] + 1j * np.where(np.isnan(angle), 0, angle)


def energy(change: Floats) -> Floats:
    """|change|² (..., columns) over whichever of the two parts are present."""
    squares = np.fmax(change * change, 0)
    return squares[..., MAGNITUDE, :] + squares[..., ANGLE, :]
