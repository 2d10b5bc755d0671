"""Whether the buses beyond a line have stopped moving with the rest: the paper's conditional correlation.

A gauge's amount is their part plus the rest's. While they are joined the two nearly cancel. A plant that
holds an island keeps their part small, whatever the rest does.
"""

from math import log
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.normal.baseline import JITTER_INTERVALS, Baseline
from edge_daemon.detect.notice.gauge import FACTORS, MOST_NATS_AN_INTERVAL, Gauge, if_unchanged, student
from edge_daemon.detect.samples import Bools, Floats


class Parting(NamedTuple):
    joined: float = 4.0  # an end moves with the rest if its variance is this many times that across the line
    stiller: float = 8.0  # only a plant that holds an island divides that variance by more
    held: float = 0.5  # the share of islands that such a plant holds
    loose: float = 0.05  # and of other openings and failures, after which one end moves without the rest


class Detachment:
    parting = Parting()

    def __init__(self, baseline: Baseline, gauge: Gauge, beyond: Bools) -> None:
        self._gauge, self._beyond, parting = gauge, beyond, self.parting
        self._likelihood = np.zeros(len(FACTORS))  # for each factor on their own part, against no change
        past = gauge(baseline.increments[-JITTER_INTERVALS:] * beyond)
        before = float((past**2).sum()) / len(past) / gauge.usual
        loose = parting.loose, min(before / parting.stiller, FACTORS[-1]) <= FACTORS
        ways = {"grows": loose, "wanders": loose, "detaches": (parting.held, FACTORS > 0)}
        self._ways = ways if before >= parting.joined else {}

    def update(self, increment: Floats) -> None:
        """An outlier has any size, but is seldom just the rest's part, so this may count twice as much."""
        if self._ways:
            gauge, most = self._gauge, MOST_NATS_AN_INTERVAL
            nats = student(gauge(increment * self._beyond), gauge.usual)
            self._likelihood += np.clip(nats - if_unchanged(gauge(increment), gauge.usual), -most, 2 * most)

    def added_to(self, evidence: dict[str, float]) -> dict[str, float]:
        """`evidence` is the variance's, for each thing that a cause may predict."""
        added = dict(evidence)
        for then, (share, allowed) in self._ways.items():
            apart = np.logaddexp.reduce(self._likelihood[allowed]) + log(share / allowed.sum())
            added[then] = float(np.logaddexp(evidence[then] + log(1 - share), apart))
        return added
