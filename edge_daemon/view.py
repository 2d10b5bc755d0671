"""Read-only pictures of the daemon, for status, metrics and the live page."""

from dataclasses import dataclass, field
from typing import Literal

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import Channel
from edge_daemon.events import Action, Event
from edge_daemon.places import Places


@dataclass(frozen=True)
class PipelineView:
    learning: bool
    progress: float  # of learning, from 0 to 1
    time_us: int | None  # of the newest sample
    reference: str | None
    channels: tuple[Channel, ...] = ()
    volts: tuple[float | None, ...] = ()  # the newest magnitudes; None is a hole
    normal_volts: tuple[float | None, ...] = ()  # as learned; None until then, or for a channel never alive
    learned_edges: tuple[tuple[str, str], ...] = ()  # the buses that behave as neighbours, nearest first
    warnings: tuple[str, ...] = ()  # what it can't see, and where the feeder file is contradicted
    shelves: dict[str, Action] = field(default_factory=dict)  # by alarm id or line; "*" is every outage
    glitches: int = 0  # meter reads that were taken for holes
    places: Places | None = None


@dataclass(frozen=True)
class SourceHealth:
    name: str  # free of passwords
    kind: Literal["pmu", "meter", "ami"]
    problem: str | None  # why nothing usable arrives; None while it does
    buses: tuple[str, ...] = ()
    frames: int = 0  # or reads
    crc_errors: int = 0
    dropped_bytes: int = 0
    gaps: int = 0  # frames that never came, or came too late to use
    reconnects: int = 0
    latency_s: float | None = None  # from the newest frame's stamp to its arrival
    clock_quality: int | None = None  # C37.118's code: 0 is locked, 15 is failed


@dataclass(frozen=True)
class SiteView:
    site: str
    state: Literal["learning", "watching", "degraded"]
    problems: tuple[str, ...]  # why it is degraded
    pipeline: PipelineView
    feeder: Feeder | None = None
    standing: tuple[Event, ...] = ()
    recent: tuple[Event, ...] = ()  # oldest first
    sources: tuple[SourceHealth, ...] = ()
    broker_connected: bool = False
    outbox_depth: int = 0
    outbox_dropped: int = 0
    lag_s: float = 0.0  # how far the pipeline is behind its inputs
    shed_samples: int = 0
    weak_spots: tuple[str, ...] = ()  # a sentence for each place to which faults keep returning
    events_total: dict[str, int] = field(default_factory=dict)  # by type, since the start
