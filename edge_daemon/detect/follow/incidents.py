"""An outage from its raising to its clearing: what is known of it, and what would end it."""

from dataclasses import dataclass, field

import numpy as np

from edge_daemon.detect.findings import Finding
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.levels import ANGLE, LOST_PU, MAGNITUDE
from edge_daemon.detect.notice.steps import SLIP_RAD_S
from edge_daemon.detect.samples import Bools, Complexes, Floats

HOLD_S = 5.0  # a recloser that closes onto a fault trips again within this
ADRIFT_RAD = 0.35  # no path through a feeder holds 20° more than usual
STEADY_RAD = 0.03  # between slow samples, of a bus that is in step with the grid


@dataclass(eq=False)
class Incident:
    finding: Finding  # as last reported
    before: Floats  # the level (2, channels) before it began
    branches: tuple[int, ...]  # its lines in the feeder file
    intervals: int = 0  # since it began
    sharpened: bool = False  # by meters, which the PMUs alone can't improve on
    back_intervals: int | None = None  # since it seemed to end

    def held(self, baseline: Baseline) -> bool:
        """Whether it has seemed over for long enough."""
        return (self.back_intervals or 0) > max(2, baseline.cadence.intervals(HOLD_S))


@dataclass(eq=False)
class Loss(Incident):
    """Channels that are dead or islanded; or, in an `input` finding, that only say so."""

    lost: Bools = field(kw_only=True)
    dark: bool = field(kw_only=True)  # else adrift
    floor: float = field(default=LOST_PU, kw_only=True)  # the voltage under which a channel is still dark
    step: Complexes | None = field(default=None, kw_only=True)  # of the currents, if they showed it
    returned: bool = field(default=False, kw_only=True)  # and since then, its opposite
    _angles: Floats | None = None

    def still_lost(self, baseline: Baseline, levels: Floats) -> tuple[Bools, Bools]:
        """Which of its channels these frames (rows, 2, channels) don't show as back, and which as dark."""
        magnitude, angle = levels[:, MAGNITUDE], levels[:, ANGLE]
        dark = np.fmin.reduce(magnitude) < np.log(self.floor)
        black = self.lost & (np.fmax.reduce(magnitude) < np.log(LOST_PU))
        absent = np.isnan(magnitude).all(axis=0)
        if self.dark or not baseline.known[ANGLE].any():
            return self.lost & (dark | absent | (np.fmax.reduce(np.abs(angle)) > ADRIFT_RAD)), black
        angles = angle if self._angles is None else np.vstack([self._angles, angle])
        self._angles = angle[-1]
        turned = np.fmax.reduce(angles) - np.fmin.reduce(angles)
        steady = turned < min(SLIP_RAD_S * baseline.cadence.interval_s, STEADY_RAD)
        in_step = steady & (np.abs(angle[-1]) < ADRIFT_RAD / 2) | ~baseline.known[ANGLE]
        return self.lost & (dark | absent | ~in_step), black
