"""Moves a site on from a baseline that the first release stored.

That release made other voltages of some PMUs' frames. Its baseline can't be converted, as it holds no angles
between phases but the usual ones. So the frames are read its way until no incident needs the baseline, and
then the site is learned again.
"""

import logging

from edge_daemon.detect.samples import Samples
from edge_daemon.inputs.pmu.inputs import PmuInputs
from edge_daemon.pipeline import Pipeline
from edge_daemon.text import listed, printable

QUIET_S = 30.0  # of data: an outage that began while the daemon was down shows within this

log = logging.getLogger(__name__)


class Upgrade:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._quiet_s = pipeline, 0.0

    def watched(self, samples: Samples) -> None:
        self._quiet_s += len(samples) * samples.layout.period_s

    def tend(self, pmus: PmuInputs) -> bool:
        """Call it before each poll. True if it has just dropped the baseline."""
        pipeline, dropped = self._pipeline, False
        if not pmus.first_mapping:
            return False
        if pipeline.follows_incidents:
            self._quiet_s = 0.0
        outdated = pmus.outdated() if pipeline.first_mapping else None
        if outdated == []:
            pipeline.leave_first_mapping(same_values=True)
        elif outdated and self._quiet_s >= QUIET_S:
            log.warning(
                "learning again: this release reads the phasors of %s differently from the one that stored "
                "the baseline (voltages between phases, phases' names, or CFG-3's scale)",
                printable(listed(outdated)),
            )
            pipeline.leave_first_mapping(same_values=False)
            dropped = True
        if not pipeline.first_mapping:  # an order to relearn ends it too
            pmus.leave_first_mapping()
        return dropped
