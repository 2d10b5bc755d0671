"""What holds of any feeder and its instruments, where several parts of the detector count on it."""

import numpy as np

from edge_daemon.detect.samples import Floats

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))  # of phases A, B and C
USUAL_LOAD = 0.93 + 0.37j  # kW + j kvar for each kVA
CROSSTALK = 1e-3  # of the largest current: what any other input picks up from it
TVE = 0.01  # the standard's limit on a phasor's error: of its size, or in radians
SAGGED_PU = 0.8  # of the substation's usual voltage; below it is a fault, a sag or a failed transformer
CLEARING_S = 3.0  # the slowest protection; a current that lasts longer is a load
# The size of a voltage's move, by its cause.
MOVES_PU = {"nothing": 1e-3, "the whole load": 0.05, "a sag from upstream": 0.35}
MOST_CURRENTS = 48  # more add time, and nothing to a fault's place
MEMORY_S = 600  # for about this long, the loads of the past stand for those of the present
FEWEST_INTERVALS = 8  # so that one event can't move a median or a slope
SURE = 0.95  # the chance at which a phase is said to be open, or a transformer to be sound or wrongly wired
TAIL = 4.0  # degrees of freedom of the errors in records, models and arcs, which now and then are far out


def penalty(square: Floats | float, tail: float = TAIL, dimensions: int = 1) -> Floats:
    """The nats that a squared error costs: half of a chi square at first, and then a Student's tail."""
    return np.asarray((tail + dimensions) / 2 * np.log1p(np.maximum(square, 0) / tail))
