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
SKEWED = 0.75  # the weakest phase over the strongest: above 0.9 in service, and 0.5 at most with a wire open
DEAD_SHARE = 0.2  # of the usual voltage; less is induction and noise

Complexes = NDArray[np.complex128]
Bools = NDArray[np.bool_]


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
        self._usual_volts = np.zeros((1, len(places), 1))  # the most that all of a triangle's sides have had

    def __call__(self, volts: Complexes) -> Complexes:
        return self.convert(volts, np.zeros(volts.shape, bool))[0]

    def convert(self, volts: Complexes, unlocked: Bools) -> tuple[Complexes, Bools]:
        """(rows, measured) to (rows, channels), in the order of time. NaN is a hole, and `unlocked` no angle.

        An open wire pulls the centre off the true neutral, which turns the other two phases by some 30°.
        They would pass for an island, or for dead, so only their magnitudes are given.
        """
        if self._factors is None:
            return volts, unlocked
        result, flags = volts.take(self.origins, axis=1) * self._factors, unlocked.take(self.origins, axis=1)
        if len(self._places):
            sides = volts[:, self._sides] * self._signs
            live = self._live(abs(sides))
            corners = result[:, self._places] = _corners(sides, live)
            sizes = abs(corners)
            weakest = sizes.min(axis=-1, keepdims=True)
            skewed = live & (weakest < SKEWED * sizes.max(axis=-1, keepdims=True))
            flags[:, self._places] |= skewed & (sizes > weakest)
        return result, flags

    def _live(self, sizes: NDArray[np.float64]) -> Bools:
        """(rows, triangles, 3) to (rows, triangles, 1). A dead bus's noise has no shape to judge."""
        least, most = (it.reduce(sizes, axis=-1, keepdims=True) for it in (np.fmin, np.fmax))
        usual = np.fmax.accumulate(np.concatenate([self._usual_volts, least]))
        self._usual_volts = usual[-1:]
        live: Bools = most > DEAD_SHARE * usual[1:]
        return live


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


def _corners(sides: Complexes, live: Bools) -> Complexes:
    """V_A = (V_AB - V_CA) / 3, and so on round: (..., 3) to (..., 3). Any two sides give the third.

    Three `live` ones that don't close are mismeasured: a lone zero among them is left out, or else all are.
    """
    sizes = abs(sides)
    slack = MAX_MISCLOSURE * sizes.max(axis=-1, keepdims=True)
    unclosed, silent = live & (abs(sides.sum(axis=-1, keepdims=True)) > slack), sizes < slack
    absent = np.isnan(sides) | (unclosed & (silent | ~silent.any(axis=-1, keepdims=True)))
    sides = np.where(absent, 0, sides)
    sides = np.where(absent, -sides.sum(axis=-1, keepdims=True), sides)
    corners = (sides - np.roll(sides, 1, axis=-1)) / 3
    return np.where(absent.sum(axis=-1, keepdims=True) > 1, complex(np.nan, np.nan), corners)
