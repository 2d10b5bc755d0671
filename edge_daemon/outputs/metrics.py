"""The daemon's state in Prometheus's text format."""

import time
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_daemon.detect.findings import EventType
from edge_daemon.text import printable
from edge_daemon.view import SiteView

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# The metric's name, the field of SourceHealth that holds it, and its help.
_PER_SOURCE = (
    ("frames_total", "frames", "Frames, or meter reads, received."),
    ("crc_errors_total", "crc_errors", "Frames with a wrong checksum."),
    ("dropped_bytes_total", "dropped_bytes", "Bytes that belonged to no frame."),
    ("gaps_total", "gaps", "Frames that never came, or came too late to use."),
    ("reconnects_total", "reconnects", "Connections made again."),
    ("latency_seconds", "latency_s", "From the newest frame's stamp to its arrival."),
    ("clock_quality", "clock_quality", "C37.118's time quality code: 0 is locked, 15 is failed."),
)


def render_metrics(view: SiteView, age_s: float) -> bytes:
    """`age_s` is how long ago the daemon's main loop made `view`."""
    registry = CollectorRegistry()
    registry.register(_Site(view, age_s))
    _Process(registry=registry)
    return generate_latest(registry)


class _Process(ProcessCollector):
    def _boot_time(self) -> float:
        """The library reads this from /proc/stat, which the unit hides, and without it reports nothing."""
        return round(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME))


class _Site(Collector):
    def __init__(self, view: SiteView, age_s: float) -> None:
        self.view, self.age_s = view, age_s

    def collect(self) -> Iterator[Metric]:
        view = self.view
        for name, value, meaning in (
            ("learning_ratio", view.pipeline.progress, "How much of the learning is done, from 0 to 1."),
            ("broker_connected", view.broker_connected, "1 while connected to the MQTT broker."),
            ("outbox_depth", view.outbox_depth, "Events that the broker has not yet acknowledged."),
            ("outbox_dropped_total", view.outbox_dropped, "Events dropped from a full outbox."),
            ("pipeline_lag_seconds", view.lag_s, "How far the pipeline is behind its inputs."),
            ("shed_samples_total", view.shed_samples, "Samples skipped under overload."),
            ("meter_glitches_total", view.pipeline.glitches, "Wild meter reads that were taken for holes."),
            ("heartbeat_age_seconds", self.age_s, "Since the main loop last reported."),
        ):
            yield self._family(name, meaning, (), {(): value})

        states = {(state,): state == view.state for state in ("learning", "watching", "degraded")}
        yield self._family("state", "1 for the daemon's present state.", ("state",), states)
        standing = {(kind,): sum(e.type == kind for e in view.standing) for kind in ("outage", "input")}
        yield self._family("standing_alarms", "Alarms that have not cleared.", ("type",), standing)
        events = {(kind,): view.events_total.get(kind, 0) for kind in get_args(EventType)}
        yield self._family("events_total", "Events since the daemon started.", ("type",), events)

        labels = ("source", "kind")
        up = {(s.name, s.kind): s.problem is None for s in view.sources}
        yield self._family("source_up", "1 while usable data arrives.", labels, up)
        for name, field, meaning in _PER_SOURCE:
            values = {(s.name, s.kind): getattr(s, field) for s in view.sources}
            yield self._family(f"source_{name}", meaning, labels, values)

    def _family(
        self, name: str, meaning: str, labels: tuple[str, ...], values: Mapping[Any, float | None]
    ) -> Metric:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"linewatch_{name}", meaning, labels=("site", *labels))
        for key, value in values.items():
            if value is not None:
                family.add_metric([printable(label) for label in (self.view.site, *key)], value)
        return family
