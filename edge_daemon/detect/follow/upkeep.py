"""Refreshes the baseline in force when it is due, and keeps the tests tuned to it."""

from collections.abc import Iterator

from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.normal.work import by_intervals
from edge_daemon.detect.notice.growth import GrowthTest
from edge_daemon.detect.notice.steps import StepFinder
from edge_daemon.detect.settings import Settings

REFRESH_INTERVALS = 256
HELD_BACK_INTERVALS = 30  # the newest may hold an outage that hasn't been found yet
EARLY_REFRESH_INTERVALS, RESTLESS_ALARMS = (
    96,
    6,
)  # so many that named no line mean that the loads have changed


class Upkeep:
    def __init__(self, scene: Scene, steps: StepFinder, settings: Settings) -> None:
        self._scene, self._steps, self._settings = scene, steps, settings
        self.growth = GrowthTest(scene.baseline, settings)
        self.alarms = 0  # of the growth test, since the baseline was refreshed
        self._baseline, self._revision = scene.baseline, scene.revision
        self._refresh: Iterator[bool] | None = None  # of `_baseline`, if one is under way

    def advance(self, *, testing: bool) -> None:
        """Does an interval's share of a refresh. While `testing`, a suspect's increments stay out."""
        self.retune()
        due = REFRESH_INTERVALS if self.alarms < RESTLESS_ALARMS else EARLY_REFRESH_INTERVALS
        if self._baseline.age >= due + testing * REFRESH_INTERVALS:
            self._refresh = self._refresh or by_intervals(self._baseline.refreshing(HELD_BACK_INTERVALS))
            if not next(self._refresh, False):
                self._refresh = None
                self.retune()

    def retune(self) -> None:
        """Follows a change of baseline, or of what stands."""
        scene = self._scene
        if self._baseline is not scene.baseline:  # an outage began or ended
            self._baseline, self._refresh = scene.baseline, None
        if self.growth.whitener is not scene.baseline.whitener:
            self.growth = GrowthTest(scene.baseline, self._settings)
            self._steps.tune(scene.baseline)
            self.alarms, self._revision = 0, -1
        if self._revision != scene.revision:
            self._revision = scene.revision
            self.growth.restart(scene.shapes())

    def __getstate__(self) -> dict[str, object]:
        """A generator can't be copied or pickled, so a copy begins its refresh again."""
        return self.__dict__ | {"_refresh": None}
