"""Every window of the detector, in frames, from the rate alone."""

from dataclasses import dataclass
from math import ceil

INTERVAL_S = 1.0  # single frames hold mostly the device's noise; over a second, the loads show
LEARNED_INTERVALS = 48  # a short learning time gets shorter intervals instead of fewer
SETTLE_S = 0.033  # two cycles, the response time of a protection-class PMU


def default_learn_s(period_s: float, channels: int) -> float:
    """Enough intervals to estimate each channel's relation to its surroundings."""
    return max(INTERVAL_S, period_s) * min(600, 120 + 4 * channels)


@dataclass(frozen=True)
class Cadence:
    period_s: float
    interval_frames: int  # an interval is the mean of this many frames, and one sample of the sequential test

    @classmethod
    def choose(cls, period_s: float, learn_s: float) -> "Cadence":
        return cls(period_s, max(1, int(min(INTERVAL_S, learn_s / LEARNED_INTERVALS) / period_s + 1e-3)))

    @property
    def interval_s(self) -> float:
        return self.interval_frames * self.period_s

    @property
    def fast(self) -> bool:
        """Whether frames are close enough that a step holds one event, not whatever happened meanwhile."""
        return self.period_s < INTERVAL_S / 2

    @property
    def settle_frames(self) -> int:
        """How many frames must agree for a level to count as settled."""
        if not self.fast:
            return 1
        return 2 if self.period_s > 2 * SETTLE_S else max(3, round(SETTLE_S / self.period_s))

    def intervals(self, seconds: float) -> int:
        return max(1, ceil(seconds / self.interval_s - 1e-6))
