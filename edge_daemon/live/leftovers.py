"""Ends the input alarms that an earlier run left on PMUs and meters that are no longer there."""

from collections.abc import Collection, Sequence

from edge_daemon.events import Event
from edge_daemon.pipeline import Pipeline
from edge_daemon.view import SourceHealth

ANSWER_S = 10.0  # by then each PMU that can has said which buses it measures


class Leftovers:
    def __init__(self, pipeline: Pipeline, removed: Collection[str], configured: Collection[str]) -> None:
        """`removed` and `configured` are names of sources."""
        self._pipeline, self._removed = pipeline, removed
        inputs = (event for event in pipeline.book.standing if event.type == "input")
        self._doubted = {e.alarm_id: e.source or "" for e in inputs if e.source not in configured}

    def of_sources(self, now_us: int) -> list[Event]:
        gone = [alarm_id for alarm_id, source in self._doubted.items() if source in self._removed]
        return self._withdraw(gone, now_us, "It is no longer in the configuration")

    def of_buses(self, healths: Sequence[SourceHealth], running_s: float, now_us: int) -> list[Event]:
        """A source that has not named its buses might have any. If silent, it has its own alarm."""
        if not self._doubted:
            return []
        watched = [health for health in healths if (health.kind == "pmu") == self._pipeline.expect_pmus]
        all_named = all(health.buses and health.kind != "ami" for health in watched)
        if not (all_named or (self._removed and running_s >= ANSWER_S)):
            return []
        buses = {bus for health in watched for bus in health.buses}
        site, book = self._pipeline._site, self._pipeline.book
        unheeded = {  # only the main detector's findings reach the book, so no other could clear its own
            book.alarm_id(finding.key)
            for detector in site.detectors
            for finding in detector.input_alarms.values()
            if detector is not site.main
        }
        gone = [
            alarm_id
            for alarm_id, source in self._doubted.items()
            if alarm_id in unheeded or buses.isdisjoint([source, *source.split(", ")])
        ]
        events = self._withdraw(gone, now_us, "No configured device measures it now")
        self._doubted.clear()
        return events

    def _withdraw(self, alarm_ids: Collection[str], now_us: int, why: str) -> list[Event]:
        """The detectors forget them too, so that a device that is put back can raise its alarm again."""
        book = self._pipeline.book
        for detector in self._pipeline._site.detectors:
            for name, finding in list(detector.input_alarms.items()):
                if book.alarm_id(finding.key) in alarm_ids:
                    del detector.input_alarms[name]
            if watcher := detector.watcher:
                for loss in watcher.scene.losses:
                    if book.alarm_id(loss.finding.key) in alarm_ids:
                        watcher.scene.close(loss, None)
        return [book.withdraw(each, now_us, why) for each in alarm_ids if each in book.state.standing]
