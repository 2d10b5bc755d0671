"""Which currents the watcher is given: those that were learned, whichever of them the PMUs send just now."""

from collections.abc import Sequence

import numpy as np

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.follow.watcher import Watcher
from edge_daemon.detect.grid.facts import MEMORY_S
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.flows import Flows
from edge_daemon.detect.notice.commissioning import Commissioning, usable
from edge_daemon.detect.samples import Complexes, CurrentChannel, Ints, Layout

FIRST_ROUND_S = 60.0  # for currents that come after the voltages were learned; then twice in `MEMORY_S`


class Currents:
    def __init__(self, feeder: Feeder | None) -> None:
        self._feeder = feeder
        self.flows: Flows | None = None
        self._learnings = 0
        self._commissioning: Commissioning | None = None
        self._picks: Ints = np.empty(0, np.int64)  # of the flows' currents among those sent; -1 if not

    @property
    def revision(self) -> tuple[int, int]:
        """Changes when `flows` are worth storing again."""
        return self._learnings, len(self.flows.problems) if self.flows else 0

    def forget(self) -> None:
        self.flows, self._commissioning = None, None

    def follow(self, layout: Layout, cadence: Cadence, reference: str, watcher: Watcher | None) -> None:
        """Arranges for samples in `layout`. Flows that no longer fit the baseline or the file are dropped."""
        columns, self._cadence = usable(layout, self._feeder, reference) if cadence.fast else [], cadence
        if not columns:
            self._commissioning = None
        elif not self._commissioning or self._commissioning.layout != layout:
            self._commissioning = Commissioning(layout, columns, self._feeder, reference, cadence.period_s)
        if self.flows and not (watcher and self._fit(self.flows.currents, watcher)):
            self.flows = None
            if watcher:
                watcher.forget_currents()
        self._hand_over(watcher)

    def take(self, ticks: Ints, volts: Complexes, amps: Complexes | None) -> Complexes | None:
        """Takes frames of the layout, and returns the flows' currents in them."""
        if not (commissioning := self._commissioning) or amps is None:
            return None
        # A frozen PMU's voltages have been made holes, and its currents are no better.
        amps = np.where(np.isnan(volts[:, commissioning.voltages]), np.nan, amps[:, commissioning.columns])
        commissioning.add(ticks, volts, amps)
        return np.where(self._picks < 0, np.nan, amps[:, self._picks])

    def end_interval(self, watcher: Watcher | None, *, learned: bool) -> None:
        """The first round ends when the voltages are `learned`. None runs while a PMU has no supply."""
        if not (commissioning := self._commissioning):
            return
        flows = self.flows if self.flows and self.flows.currents == commissioning.currents else None
        if watcher and (watcher.scene.lost.any() or (self.flows and not flows and self._stays(watcher))):
            commissioning.restart()
            return
        commissioning.end_interval(flows)
        due = learned or commissioning.intervals >= self._cadence.intervals(
            MEMORY_S / 2 if flows else FIRST_ROUND_S
        )
        if watcher and due and (fresh := commissioning.end_round(flows)):
            self._adopt(fresh, watcher, same_currents=flows is not None)

    def _adopt(self, fresh: Flows, watcher: Watcher, *, same_currents: bool) -> None:
        if self._fit(fresh.currents, watcher):
            if self.flows and not same_currents:
                watcher.forget_currents()
            self._learnings += fresh is not self.flows
            self.flows = fresh
            self._hand_over(watcher)

    def _stays(self, watcher: Watcher) -> bool:
        """Whether the flows outlast a change in what is sent: it has nothing new, or an alarm needs them."""
        assert self.flows and self._commissioning
        needed = any(loss.step is not None for loss in watcher.scene.losses)
        return needed or set(self._commissioning.currents) < set(self.flows.currents)

    def _fit(self, currents: Sequence[CurrentChannel], watcher: Watcher) -> bool:
        baseline = watcher.scene.normal
        layout = Layout(baseline.channels, baseline.cadence.period_s, tuple(currents))
        return len(usable(layout, self._feeder, baseline.reference)) == len(currents)

    def _hand_over(self, watcher: Watcher | None) -> None:
        sent = self._commissioning.currents if self._commissioning else ()
        wanted = self.flows.currents if self.flows else ()
        self._picks = np.array([sent.index(c) if c in sent else -1 for c in wanted], np.int64)
        if watcher:
            watcher.watch_currents(self.flows if sent else None)
