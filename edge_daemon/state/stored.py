"""The baseline and the standing incidents as bytes, and back.

Each is a header (a mark, a version and a CRC-32) and then MessagePack.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import reduce
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from edge_daemon.alarms import BookState
from edge_daemon.detect.detector import Detector
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.follow.incidents import Incident, Loss
from edge_daemon.detect.follow.switching import Switching
from edge_daemon.detect.follow.watcher import Watcher
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.normal.flows import Flows
from edge_daemon.detect.normal.history import DTYPE, History
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import LOST_PU
from edge_daemon.detect.samples import Channel, CurrentChannel
from edge_daemon.detect.site import Site
from protocols.errors import InputError

VERSION = 1
MOST_METERS_KEPT = 500  # whose latest events are stored with each change to the alarms: about 25 kB
_HEADER = struct.Struct(">4sHI")
_LONG, _BYTES_32, _ARRAY_32, _MAP_32 = struct.Struct(">BI"), 0xC6, 0xDD, 0xDF  # MessagePack's type and length
_T = TypeVar("_T")


class _Array(msgspec.Struct):
    dtype: str
    shape: tuple[int, ...]
    data: bytes

    @classmethod
    def of(cls, array: NDArray[Any]) -> "_Array":
        return cls(array.dtype.str, array.shape, array.tobytes())

    def value(self) -> NDArray[Any]:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape).copy()


class _Cadence(msgspec.Struct):
    period_s: float
    interval_frames: int = msgspec.field(name="beat_frames")  # version 1's name, as with each `name` below


class _Flows(msgspec.Struct):
    currents: tuple[CurrentChannel, ...]
    volts: _Array
    kva: _Array
    covariance: _Array
    problems: dict[int, str]


class _Load(msgspec.Struct):
    """What it takes to see a load come back."""

    time_us: int
    reading: _Array  # the last with every current
    step_times_us: list[int]  # of the customers' latest steps
    steps: _Array


class _Baseline(msgspec.Struct):
    label: str
    origin_us: int | None  # of the meters' reads; None for PMUs alone
    channels: tuple[Channel, ...]
    reference: str
    cadence: _Cadence
    normal: _Array
    known: _Array
    history: _Array
    jitter: _Array
    time_us: int
    level: _Array
    flows: _Flows | None = None
    load: _Load | None = None


class _Mapping(msgspec.Struct):
    """Stored with each `_Baseline`, and read without the cost of the rest."""

    first_mapping: bool = True  # its phasors were read as the first release read them


class _Incident(msgspec.Struct):
    finding: Finding
    before: _Array
    branches: tuple[str, ...]
    intervals: int = msgspec.field(name="beats")
    sharpened: bool
    lost: _Array | None = None
    dark: bool = False
    change: _Array | None = None
    change_intervals: float = msgspec.field(default=0, name="change_beats")
    change_frames: float = 0
    stepped: bool = True
    likelihood: _Array | None = None
    test_intervals: int = msgspec.field(default=0, name="probe_beats")
    flicker: float = 0
    floor: float = LOST_PU
    step: _Array | None = None
    returned: bool = False


class _Scene(msgspec.Struct):
    label: str
    normal_crc: int  # of the baseline's phasors, which its levels are measured from
    time_us: int
    level: _Array
    incidents: list[_Incident]
    load: _Load | None = None


class _Outage(msgspec.Struct):
    """One that meters raised, or added to."""

    finding: Finding
    told: Finding | None  # None if meters raised it, and then `finding` is as told


class _Gasps(msgspec.Struct):
    outages: list[_Outage]
    ended: list[Finding]
    meters: list[tuple[str, str, str, int, int, int, int]]  # as `Roll.newest` gives them


class _Incidents(msgspec.Struct):
    book: BookState
    input_alarms: dict[str, dict[str, Finding]]  # by detector and bus
    scenes: list[_Scene]
    spans: dict[str, tuple[int, int | None]]
    aliases: dict[str, str]
    gasps: _Gasps | None = None


def dump_baselines(site: Site, *, first_mapping: bool = False) -> list[bytes]:
    """In pieces, nearly all of them the histories' own rows: it takes little memory until they move on."""
    origins = {fusion.detector.label: fusion.readings.time_us(0) for fusion in site.fusions}
    stored = [
        {
            "label": detector.label,
            "origin_us": origins.get(detector.label),
            "channels": b.channels,
            "reference": b.reference,
            "cadence": _Cadence(b.cadence.period_s, b.cadence.interval_frames),
            "normal": _Array.of(b.normal),
            "known": _Array.of(b.known),
            "history": _as_array(b.history),
            "jitter": _as_array(b.jitter),
            "time_us": watcher.scene.now_us,
            "level": _Array.of(watcher.level),
            "flows": _flows_of(detector),
            "load": _load_of(watcher),
            "first_mapping": first_mapping,
        }
        for detector in site.detectors
        if (watcher := detector.watcher) and (b := detector.baseline)
    ]
    return _packed(b"LWBL", stored)


def has_first_mapping(data: bytes) -> bool:
    return any(b.first_mapping for b in _unpacked(b"LWBL", data, list[_Mapping], "baseline"))


def load_baselines(site: Site, data: bytes) -> None:
    stored = _unpacked(b"LWBL", data, list[_Baseline], "baseline")
    wanted = site.settings.reference
    if other := next((b.reference for b in stored if wanted not in (None, b.reference)), None):
        raise InputError(f"the stored baseline was learned with the reference bus {other!r}, not {wanted!r}")
    for b in stored:
        arrays = b.normal.value(), b.known.value(), b.history.value(), b.jitter.value()
        detector = (
            site.pmus if b.origin_us is None else site.add_fusion(b.cadence.period_s, b.origin_us).detector
        )
        if f := b.flows:
            detector.currents.flows = Flows(
                f.currents, f.volts.value(), f.kva.value(), f.covariance.value(), f.problems
            )
        cadence = Cadence(b.cadence.period_s, b.cadence.interval_frames)
        watcher = detector.adopt(Baseline(b.channels, b.reference, cadence, *arrays))
        watcher.resume(b.time_us, b.level.value())
        _resume_load(watcher, b.load)


def dump_incidents(site: Site, book: BookState) -> bytes:
    scenes = []
    for detector in site.detectors:
        if watcher := detector.watcher:
            scene = watcher.scene
            incidents = [_dumped(detector, incident) for incident in scene.incidents]
            scenes.append(
                _Scene(
                    detector.label,
                    _crc(scene.normal),
                    scene.now_us,
                    _Array.of(watcher.level),
                    incidents,
                    _load_of(watcher),
                )
            )
    input_alarms = {detector.label: detector.input_alarms for detector in site.detectors}
    spans = dict(list(site.spans.items())[-32:])
    return b"".join(
        _packed(b"LWAL", _Incidents(book, input_alarms, scenes, spans, site.aliases, _gasps_of(site)))
    )


def load_incidents(site: Site, data: bytes) -> BookState:
    """Incidents whose baseline is gone stay in the book, but can't be followed."""
    stored = _unpacked(b"LWAL", data, _Incidents, "alarms")
    site.spans, site.aliases = stored.spans, stored.aliases
    scenes = {scene.label: scene for scene in stored.scenes}
    for detector in site.detectors:
        detector.input_alarms.update(stored.input_alarms.get(detector.label, {}))
        watcher, scene = detector.watcher, scenes.get(detector.label)
        if watcher and scene and scene.normal_crc == _crc(watcher.scene.normal):
            for record in scene.incidents:
                incident = _loaded(detector, record)
                watcher.scene.open(incident, report=False)
                incident.intervals = record.intervals
            if scene.incidents or scene.time_us >= watcher.scene.now_us:
                watcher.resume(scene.time_us, scene.level.value())
                _resume_load(watcher, scene.load)
    if stored.gasps:
        gasps = site.listen()
        gasps.ended = stored.gasps.ended
        gasps.roll.resume(stored.gasps.meters)
        gasps.resume((outage.finding, outage.told) for outage in stored.gasps.outages)
    return stored.book


def _gasps_of(site: Site) -> _Gasps | None:
    if not (gasps := site.gasps):
        return None
    outages = [_Outage(o.finding, None if o.own else o.told) for o in gasps.outages.values() if o.fields]
    return _Gasps(outages, gasps.ended, gasps.roll.newest(MOST_METERS_KEPT))


def _flows_of(detector: Detector) -> _Flows | None:
    if not (flows := detector.currents.flows):
        return None
    arrays = (_Array.of(array) for array in (flows.volts, flows.kva, flows.covariance))
    return _Flows(flows.currents, next(arrays), next(arrays), next(arrays), dict(flows.problems))


def _load_of(watcher: Watcher) -> _Load | None:
    if not (seen := watcher.customers.seen):
        return None
    steps = watcher.customers.steps
    sizes = _Array.of(np.array([step for _, step in steps], complex))
    return _Load(seen.time_us, _Array.of(seen.reading), [time_us for time_us, _ in steps], sizes)


def _resume_load(watcher: Watcher, load: _Load | None) -> None:
    """The baseline and the alarms each have one, and the later counts."""
    seen = watcher.customers.seen
    if load and (not seen or load.time_us >= seen.time_us):
        watcher.customers.resume(
            load.time_us, load.reading.value(), zip(load.step_times_us, load.steps.value(), strict=True)
        )


def _dumped(detector: Detector, incident: Incident) -> _Incident:
    assert detector.watcher is not None
    names = detector.watcher.scene.attribution.branch_ids
    branches = tuple(names[branch] for branch in incident.branches)
    record = _Incident(
        incident.finding, _Array.of(incident.before), branches, incident.intervals, incident.sharpened
    )
    if isinstance(incident, Loss):
        record.lost, record.dark = _Array.of(incident.lost), incident.dark
        record.floor, record.returned = incident.floor, incident.returned
        record.step = None if incident.step is None else _Array.of(incident.step)
    elif isinstance(incident, Switching):
        change, test = incident.change, incident.test
        record.change, record.change_intervals, record.change_frames = (
            _Array.of(change.size),
            change.intervals,
            change.frames,
        )
        record.stepped, record.likelihood = incident.stepped, _Array.of(test.likelihood)
        record.test_intervals, record.flicker = test.intervals, test.flicker
    return record


def _loaded(detector: Detector, record: _Incident) -> Incident:
    assert detector.watcher is not None
    scene = detector.watcher.scene
    names = scene.attribution.branch_ids
    common = (
        record.finding,
        record.before.value(),
        tuple(names.index(b) for b in record.branches if b in names),
    )
    if record.lost:
        loss = Loss(*common, sharpened=record.sharpened, lost=record.lost.value(), dark=record.dark)
        loss.floor, loss.returned = record.floor, record.returned
        loss.step = record.step.value() if record.step else None
        return loss
    assert record.change is not None and record.likelihood is not None
    change = Change(record.change.value(), record.change_intervals, record.change_frames)
    switching = Switching(*common, sharpened=record.sharpened, change=change, stepped=record.stepped)
    switching.test.restore(record.likelihood.value(), record.test_intervals, record.flicker)
    switching.aim(scene.normal, scene.shapes())
    return switching


def _crc(baseline: Baseline) -> int:
    return zlib.crc32(baseline.normal.tobytes())


def _as_array(history: History) -> dict[str, object]:
    """What is read back as an `_Array`."""
    return {"dtype": DTYPE.str, "shape": (len(history), *history.row_shape), "data": history}


def _packed(mark: bytes, value: object) -> list[bytes]:
    body = list(_encoded(value))
    return [_HEADER.pack(mark, VERSION, reduce(lambda crc, piece: zlib.crc32(piece, crc), body, 0)), *body]


def _encoded(value: object) -> Iterator[bytes]:
    """msgspec would copy a history's rows, so the lists and dicts around them are framed here."""
    if isinstance(value, History):
        yield _LONG.pack(_BYTES_32, sum(map(len, value.rows)))
        yield from value.rows
    elif isinstance(value, list):
        yield _LONG.pack(_ARRAY_32, len(value))
        for item in value:
            yield from _encoded(item)
    elif isinstance(value, dict):
        yield _LONG.pack(_MAP_32, len(value))
        for key, item in value.items():
            yield msgspec.msgpack.encode(key)
            yield from _encoded(item)
    else:
        yield msgspec.msgpack.encode(value)


def _unpacked(mark: bytes, data: bytes, kind: type[_T], what: str) -> _T:
    if len(data) < _HEADER.size or data[:4] != mark:
        raise InputError(f"this is not a stored linewatch {what}")
    _, version, crc = _HEADER.unpack_from(data)
    if version > VERSION:
        raise InputError(
            f"the stored {what} has format version {version}; "
            f"this linewatch reads up to {VERSION}: upgrade it"
        )
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != crc:
        raise InputError(f"the stored {what} is damaged: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except msgspec.DecodeError as error:
        raise InputError(f"the stored {what} is damaged: {error}") from error
