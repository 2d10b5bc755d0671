"""The shape in time of a burst, as one channel saw it.

A PMU's filter blurs a burst of a few cycles, and never shows its full size. So it is fitted, on a grid of
edges and filters, as

    seen = size × box + left × step + inrush,

each seen through the standard's triangular window. Transformers draw an inrush when a fault clears, and
when they are switched in; the second has no box at all.
"""

from math import log
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.grid.facts import penalty
from edge_daemon.detect.samples import Complexes, Floats

# A filter's half width in cycles, and its share of PMUs. The first is the standard's P class.
WINDOWS = {1.0: 0.9, 2.0: 0.05, 4.0: 0.05}
# Any inrush is near enough a sum of decays with these time constants. Each amount is known only to within a
# few times, which costs it so many nats.
INRUSHES = {0.03: 5 / 3, 0.1: 5 / 3, 0.4: 5 / 3}
USUAL_CYCLES = 3.0  # of a fault; even a current-limiting fuse takes half of one
CUT_OFF = 0.3  # of its size, the least by which a fault's current jumps as it clears
EDGES = 15  # times tried for each end of the box
UNSTEADY = 0.04  # an arc's resistance changes: the share of the current by which a frame strays


class Burst(NamedTuple):
    start_s: float
    end_s: float
    size: complex
    doubt: float  # of `size`, as a share of it
    area: complex  # size × seconds, which is better known than either
    area_doubt: float
    blur_s: float  # the filter's half width
    inrush: bool  # followed it
    decay_nats: float  # the evidence that it was an inrush and nothing else

    def shapes(self, seconds: Floats) -> Floats:
        """(k, frames): the box, and then any inrush."""
        box = risen(seconds - self.start_s, self.blur_s) - risen(seconds - self.end_s, self.blur_s)
        return np.vstack([box, *_dying(seconds - self.end_s, self.blur_s)[: len(INRUSHES) * self.inrush]])


def risen(seconds: Floats, blur_s: float) -> Floats:
    """A unit step at 0, through a triangular window of half width `blur_s`."""
    x = np.clip(seconds / blur_s, -1, 1)
    return 0.5 + x - x * np.abs(x) / 2


def fit_burst(
    seconds: Floats,
    seen: Complexes,
    left: complex,
    edges_s: tuple[float, float],
    period_s: float,
    cycle_s: float,
) -> Burst:
    """The posterior mean. `edges_s` are about when it began and ended."""
    grids, decays = zip(
        *(_tried(seconds, seen, left, edges_s, period_s, cycle_s, cycles) for cycles in WINDOWS), strict=True
    )
    *timing, sizes, nats = np.concatenate(grids, axis=1)
    evidence = np.logaddexp.reduce(nats.real)
    chances = np.exp(nats.real - evidence)
    start_s, end_s, blur_s, inrush = (np.real(timing) @ chances).tolist()
    sized = *_typical(sizes, chances), *_typical(sizes * (timing[1] - timing[0]), chances)
    return Burst(start_s, end_s, *sized, blur_s, inrush > 0.5, float(np.logaddexp.reduce(decays) - evidence))


def _tried(
    seconds: Floats,
    seen: Complexes,
    left: complex,
    edges_s: tuple[float, float],
    period_s: float,
    cycle_s: float,
    cycles: float,
) -> tuple[Complexes, float]:
    """For one filter: each box's start, end, blur, inrush, size and nats (6, boxes); and the nats of none."""
    blur_s, usual_s, inrush_nats = cycles * cycle_s, USUAL_CYCLES * cycle_s, sum(INRUSHES.values())
    shifts = np.linspace(-1, 1, EDGES) * max(period_s, blur_s)
    starts, ends, cell_s = edges_s[0] + shifts[:, None], edges_s[1] + shifts, shifts[1] - shifts[0]
    begun, ended = risen(seconds - starts, blur_s), risen(seconds - ends[:, None], blur_s)
    boxes, lasts = (begun[:, None] - ended)[:, :, None], (ends - starts) / usual_s
    prior = (2 * lasts >= 1 / USUAL_CYCLES) * lasts / (1 + lasts**2) / usual_s
    prior = np.log(WINDOWS[cycles] * prior * cell_s**2 + 1e-300)
    tails = np.tile(_dying(seconds - ends[:, None], blur_s), (EDGES, 1, 1, 1))
    _, nats = _fitted(_dying(seconds - starts, blur_s), seen - left * begun)
    decays, grids = [nats + log(WINDOWS[cycles] * cell_s) - inrush_nats / 2], []
    # A long filter leaves too little of a box to tell it from a tail.
    for inrush, shapes in enumerate([boxes, np.concatenate([boxes, tails], axis=2)][: 1 + (cycles == 1)]):
        amounts, nats = _fitted(shapes, seen - left * ended)
        size, nats = amounts[..., 0], nats + prior - inrush_nats * inrush
        # A box that runs on into its tail is an inrush's own first cycles.
        cut_off = np.abs(size - left - amounts[..., 1:].sum(axis=-1)) > CUT_OFF * np.abs(size)
        decays.append(nats[~cut_off])
        grid = np.broadcast_arrays(starts, ends, blur_s, inrush, size, nats - 1e3 * ~cut_off)
        grids.append(np.reshape(grid, (6, -1)))
    return np.hstack(grids), float(np.logaddexp.reduce(np.concatenate(decays)))


def _dying(seconds: Floats, blur_s: float) -> Floats:
    """(..., k, frames): inrushes that begin at 0."""
    decayed = np.exp(-np.maximum(seconds, 0)[..., None, :] / np.array([*INRUSHES])[:, None])
    return risen(seconds, blur_s)[..., None, :] * decayed  # type: ignore[no-any-return]


def _fitted(shapes: Floats, seen: Complexes) -> tuple[Complexes, Floats]:
    """The amount of each of `shapes` (..., k, frames) in `seen`, and the fit's log likelihood."""
    inner = shapes @ shapes.swapaxes(-1, -2) + 1e-9 * np.eye(shapes.shape[-2])
    amounts = np.asarray(np.linalg.solve(inner, shapes @ seen[..., None]), complex)
    stray = np.abs(seen - (amounts * shapes).sum(axis=-2)) / (UNSTEADY * np.abs(seen).max() + 1e-30)
    return amounts[..., 0], -penalty(stray**2).sum(axis=-1)


def _typical(values: Complexes, chances: Floats) -> tuple[complex, float]:
    """The geometric mean, and the spread about it as a share, which a few wild fits don't inflate."""
    logs = np.log(values / values[chances.argmax()] + 1e-30)
    middle = chances @ logs
    return values[chances.argmax()] * np.exp(middle), float(1.25 * chances @ np.abs(logs - middle))
