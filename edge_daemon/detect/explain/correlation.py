"""The paper's way to the line: its ends stop being conditionally correlated (Theorem 1, eq:cond_cov).

Buses two hops apart stay dependent, so this looks for a drop and not for zero; and it needs more samples
than buses, so it conditions on a pair's surroundings only, and only sharpens a step's ranking.
"""

from dataclasses import replace

import numpy as np

from edge_daemon.detect.explain.learned import resolution
from edge_daemon.detect.explain.verdict import shortlist
from edge_daemon.detect.findings import Candidate
from edge_daemon.detect.normal.baseline import FLOOR_PU, Baseline
from edge_daemon.detect.normal.levels import ANGLE
from edge_daemon.detect.samples import Floats, Ints

SURROUNDINGS = 4  # channels beside each end
DROP_NATS = 3.0  # for a correlation that falls from 1 to 0
MAP_BUSES = 64


def conditional_correlation(covariance: Floats) -> Floats:
    """|ρ| (k, k) of each pair given all the rest: every Schur complement of eq:cond_cov at once."""
    precision = np.linalg.inv(covariance + FLOOR_PU**2 * np.eye(len(covariance)))
    scale = np.sqrt(precision.diagonal())
    correlation: Floats = np.abs(precision) / np.outer(scale, scale)
    return correlation


def before_and_after(baseline: Baseline, after: Floats, channels: Ints) -> tuple[Floats, Floats]:
    """Conditional correlations among `channels` of one phase, normally and in the increments `after`."""
    root = baseline.neighbours.groups[baseline.neighbours.group_of[channels[0]]][0]
    parts = 2 if baseline.known[ANGLE, channels].all() else 1

    def scatter(rows: Floats) -> tuple[Floats, int]:
        flat = (rows[:, :parts, channels] - rows[:, :parts, root, None]).reshape(-1, len(channels))
        return flat.T.astype(np.float64) @ flat, len(flat)

    (old, old_count), (new, new_count) = scatter(baseline.increments), scatter(after)
    old /= old_count
    # As in the sequential test, the normal covariance counts for as many samples as there are channels.
    new = (new + len(channels) * old) / (new_count + len(channels))
    return conditional_correlation(old), conditional_correlation(new)


def correlation_map(baseline: Baseline, after: Floats, near: str) -> tuple[tuple[str, ...], Floats, Floats]:
    """For a report: the buses nearest to the bus `near`, and their correlations before and after."""
    group = max(
        baseline.neighbours.groups, key=lambda g: (any(baseline.channels[k].bus == near for k in g), len(g))
    )
    centre = next((k for k in group if baseline.channels[k].bus == near), group[0])
    others = group[1:] if len(group) > 1 else group
    channels = np.sort(
        others[np.argsort(baseline.neighbours.lengths(others, np.array([centre])))[:MAP_BUSES]]
    )
    return tuple(baseline.channels[k].bus for k in channels), *before_and_after(baseline, after, channels)


def sharpened(baseline: Baseline, after: Floats, candidates: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
    """The `candidates` of a step, given the increments `after` it."""
    drops = np.array([_drop(baseline, after, c) for c in candidates])
    # Between few PMUs the correlation needn't fall, only change.
    nats = DROP_NATS * (drops if resolution(baseline) == "line" else np.abs(drops))
    scores = np.array([c.score for c in candidates])
    weights = scores * np.exp(nats)
    weights *= scores.sum() / weights.sum()
    return shortlist([replace(c, score=float(score)) for c, score in zip(candidates, weights, strict=True)])


def _drop(baseline: Baseline, after: Floats, pair: Candidate) -> float:
    """The mean over the phases that both ends have."""
    ends, drops = baseline.channel_grid[[baseline.buses.index(b) for b in (pair.from_bus, pair.to_bus)]], []
    for a, b in ends.T[(ends < len(baseline.channels)).all(axis=0)]:
        root = baseline.neighbours.groups[baseline.neighbours.group_of[a]][0]
        around = baseline.neighbours.near[[a, b], :SURROUNDINGS].ravel()
        channels = np.array([k for k in dict.fromkeys([a, b, *around]) if k != root])
        if root not in (a, b):
            before, now = before_and_after(baseline, after, channels)
            drops.append(before[0, 1] - now[0, 1])
    return float(np.mean(drops)) if drops else 0.0
