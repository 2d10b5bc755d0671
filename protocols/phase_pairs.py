"""Voltages between phases, which are all that a three-wire feeder has, as equivalent voltages to neutral.

The neutral is put at the centre of the voltages' triangle: there is no zero sequence, which pairs don't show.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from protocols.phase_names import POSITIVE

PHASES, PAIRS = ("A", "B", "C"), ("AB", "BC", "CA")
# Three pairs add up to nothing. Class 3 transformers leave a few percent of the largest; a blown fuse, all.
MAX_MISCLOSURE = 0.1

Complexes = NDArray[np.complex128]


def side_of(pair: str) -> tuple[int, int]:
    """A pair's place in `PAIRS`, and -1 if it is measured the other way, as CB is."""
    return (PAIRS.index(pair), 1) if pair in PAIRS else (PAIRS.index(pair[::-1]), -1)


def watched(phases: Sequence[str]) -> list[int]:
    """The places of those of one device's voltages that are used, given `phase_names.phases_of`.

    The best is three to neutral; then two or three pairs, any to neutral, the positive sequence, one pair.
    """
    to_neutral = sorted(phases.index(phase) for phase in PHASES if phase in phases)
    sides = {side_of(it)[0]: at for at, it in reversed(list(enumerate(phases))) if len(it) == 2}
    if len(sides) > 1 and len(to_neutral) < len(PHASES):
        return sorted(sides.values())
    return to_neutral or ([phases.index(POSITIVE)] if POSITIVE in phases else list(sides.values()))


class ToNeutral:
    """Replaces each bus's pairs with its phases A, B and C, and a lone pair with the positive sequence.

    `measured` is the (bus, phase) of each column, with no pair twice. `channels` are those of the result,
    and `origins` has a measured column for each, whose flags it takes.
    """

    def __init__(self, measured: Sequence[tuple[str, str]]) -> None:
        pairs: dict[str, list[int]] = {}
        for column, (bus, phase) in enumerate(measured):
            if len(phase) == 2:
                pairs.setdefault(bus, []).append(column)
        self.channels: list[tuple[str, str]] = []
        self.origins: list[int] = []
        factors: list[complex] = []
        places, sides, signs = [], [], []  # of each triangle: its results, and its sides' columns and signs
        for column, (bus, phase) in enumerate(measured):
            if len(phase) == 1 or len(pairs[bus]) == 1:
                self.channels.append((bus, phase if len(phase) == 1 else POSITIVE))
                self.origins.append(column)
                factors.append(1 if len(phase) == 1 else 1 / _balanced(phase))
            elif column == pairs[bus][0]:
                given = {side: (at, sign) for at in pairs[bus] for side, sign in [side_of(measured[at][1])]}
                columns, turns = zip(*(given.get(side, (column, math.nan)) for side in range(3)), strict=True)
                places.append(range(len(self.channels), len(self.channels) + 3))
                sides.append(columns)
                signs.append(turns)
                self.channels += [(bus, it) for it in PHASES]
                self.origins += columns
                factors += [1] * 3
        self._factors = np.array(factors) if pairs else None
        self._places, self._sides, self._signs = np.array(places), np.array(sides), np.array(signs)
        # Those of one shape do the same sums.
        self.shape = (tuple(self.origins), *(phase for _, phase in measured)) if pairs else ()

    def flags(self, measured: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """(rows, measured) to (rows, channels)."""
        return measured.take(self.origins, axis=1) if self.shape else measured

    def __call__(self, volts: Complexes) -> Complexes:
        """(rows, measured) to (rows, channels). NaN is a hole."""
        if self._factors is None:
            return volts
        result: Complexes = volts.take(self.origins, axis=1) * self._factors
        if len(self._places):
            result[:, self._places] = _corners(volts[:, self._sides] * self._signs)
        return result


def magnitudes_to_neutral(ab: float, bc: float, ca: float) -> list[float] | None:
    """The same from magnitudes alone: two thirds of each median of the triangle. None if they make none."""
    longest = max(ab, bc, ca)
    if 2 * longest - (ab + bc + ca) > MAX_MISCLOSURE * longest:
        return None
    twice = 2 * (ab * ab + bc * bc + ca * ca)
    return [math.sqrt(max(twice - 3 * opposite * opposite, 0)) / 3 for opposite in (bc, ca, ab)]


def _balanced(pair: str) -> complex:
    """The pair's voltage where the positive sequence is 1."""
    first, second = (np.exp(-2j * np.pi / 3 * PHASES.index(phase)) for phase in pair)
    return complex(first - second)


def _corners(sides: Complexes) -> Complexes:
    """V_A = (V_AB - V_CA) / 3, and so on round: (..., 3) to (..., 3). Any two sides give the third.

    Three that don't close are a failed measurement: a lone zero among them is left out, and else all are.
    """
    sizes = abs(sides)
    slack = MAX_MISCLOSURE * sizes.max(axis=-1, keepdims=True)
    unclosed, silent = abs(sides.sum(axis=-1, keepdims=True)) > slack, sizes < slack
    absent = np.isnan(sides) | (unclosed & (silent | ~silent.any(axis=-1, keepdims=True)))
    sides = np.where(absent, 0, sides)
    sides = np.where(absent, -sides.sum(axis=-1, keepdims=True), sides)
    corners = (sides - np.roll(sides, 1, axis=-1)) / 3
    return np.where(absent.sum(axis=-1, keepdims=True) > 1, complex(np.nan, np.nan), corners)
