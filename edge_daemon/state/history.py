"""A site's past incidents, on disk.

A line is a CRC-32 in hexadecimal, a space, and a JSON object with `version` and `incident`. Lines are only
ever appended. Each holds all of its incident, and the last one counts, so damage costs only the lines that
it touches. A full file becomes `NAME.old`, and replaces the one before.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace

from edge_daemon.detect.findings import Cause, EventType, Kind, Position, Reason
from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import Event, Fault, unstamp
from edge_daemon.state.folder import flush_to_disk

VERSION = 1
FOLDER = "history"
FILE_BYTES = 1_000_000  # some 2,000 lines; there are four files at most
MAX_TEXT = 2000  # characters of a text or a name, which keeps any line far below a file's size
# Apart, so that a link that flaps for a month can't push out the outages and faults.
_FEEDER, _OTHER = "feeder.log", "other.log"

Stamp = Annotated[str, msgspec.Meta(pattern=r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z$")]
Outcome = Literal["standing", "passed", "unknown"] | Reason


class Incident(msgspec.Struct, frozen=True, kw_only=True):
    """What the events of one alarm, or a disturbance's one, came to."""

    site: str
    alarm_id: str
    type: EventType
    onset: Stamp
    raised: Stamp
    ended: Stamp | None = None
    outcome: Outcome  # a disturbance has `passed`; `unknown` is an alarm whose clearing was not stored
    text: str  # the last before it cleared
    kind: Kind | None = None
    cause: Cause | None = None
    phases: str | None = None
    line: str | None = None  # this and the next three are the first candidate's
    from_bus: str | None = None
    to_bus: str | None = None
    score: float | None = None
    device: str | None = None
    start_at: str | None = None
    buses_lost: int = 0
    lost_kw: float | None = None
    fault: Fault | None = None
    position: Position | None = None
    source: str | None = None
    acknowledged_by: str | None = None
    shelved_by: str | None = None

    def __post_init__(self) -> None:
        """ValueError for what no event holds."""
        for stamp in filter(None, (self.onset, self.raised, self.ended)):
            unstamp(stamp)
        if self.fault and not all(0 <= place.score <= 1 for place in self.fault.places):
            raise ValueError("a place's score is not a chance")

    @property
    def key(self) -> tuple[str, str]:
        return self.alarm_id, self.raised

    @property
    def duration_s(self) -> float | None:
        """Until the alarm cleared, or of a fault that passed. None also if the clocks were set back."""
        if self.type == "disturbance":
            return self.fault.duration_s if self.fault else None
        if self.ended is None or self.ended < self.onset:
            return None
        return round((unstamp(self.ended) - unstamp(self.onset)) / US_PER_S, 3)


class _Edition(msgspec.Struct):
    version: int


class _Line(_Edition):
    incident: Incident


def incident_of(event: Event, before: Incident | None = None) -> Incident:
    """`before` is what the alarm's earlier events came to."""
    if before and event.reason:
        return replace(before, ended=event.time, outcome=event.reason)
    best = event.candidates[0] if event.candidates else None
    line, from_bus, to_bus = (best.line, best.from_bus, best.to_bus) if best else (None, None, None)
    return Incident(
        site=event.site,
        alarm_id=event.alarm_id,
        type=event.type,
        onset=event.onset,
        raised=before.raised if before else event.time,
        ended=event.time if event.reason else None,
        outcome=event.reason or ("passed" if event.type == "disturbance" else "standing"),
        text=event.text[:MAX_TEXT],
        kind=event.kind,
        cause=event.cause,
        phases=event.phases,
        line=_short(line),
        from_bus=_short(from_bus),
        to_bus=_short(to_bus),
        score=round(float(best.score), 3) if best else None,
        device=_short(event.device),
        start_at=_short(event.stretch.start_at) if event.stretch else None,
        buses_lost=len(event.lost_buses),
        lost_kw=event.lost_kw,
        fault=event.fault,
        position=event.position,
        source=_short(event.source),
        acknowledged_by=_short(event.acknowledged.by) if event.acknowledged else None,
        shelved_by=_short(event.shelved.by) if event.shelved else None,
    )


def _short(name: str | None) -> str | None:
    return name and name[:MAX_TEXT]


def append(state_dir: Path, incidents: Sequence[Incident]) -> None:
    """Raises OSError, after which it is safe to give the same ones again."""
    folder = state_dir / FOLDER
    if not folder.is_dir():
        folder.mkdir(mode=0o750)
        flush_to_disk(state_dir)
    lines: dict[str, list[bytes]] = {}
    for incident in incidents:
        body = msgspec.json.encode(_Line(VERSION, incident))
        name = _FEEDER if incident.type == "outage" or incident.fault else _OTHER
        lines.setdefault(name, []).append(b"%08x %s\n" % (zlib.crc32(body), body))
    for name, waiting in lines.items():
        while waiting := _fill(folder / name, waiting):
            (folder / name).replace(folder / f"{name}.old")
    flush_to_disk(folder)


def _fill(path: Path, lines: list[bytes]) -> list[bytes]:
    """Returns those for which it has no room."""
    with path.open("a+b") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n" and file.tell() < FILE_BYTES:
            file.write(b"\n")  # a write was cut short, and must not spoil the next
        count = 0
        while count < len(lines) and (not file.tell() or file.tell() + len(lines[count]) <= FILE_BYTES):
            file.write(lines[count])
            count += 1
        file.flush()
        os.fsync(file.fileno())
    return lines[count:]


@dataclass
class History:
    incidents: list[Incident] = field(default_factory=list)  # by onset, oldest first
    flaws: list[str] = field(default_factory=list)  # what could not be read


def read_history(state_dir: Path) -> History:
    """Takes no lock and changes nothing, so it may run beside the daemon."""
    history, latest = History(), dict[tuple[str, str], Incident]()
    for name in (f"{_OTHER}.old", _OTHER, f"{_FEEDER}.old", _FEEDER):
        path = state_dir / FOLDER / name
        try:
            latest.update((incident.key, incident) for incident in _read(path, history.flaws))
        except FileNotFoundError:
            continue
        except OSError as error:
            history.flaws.append(f"{FOLDER}/{name} can't be read ({error.strerror})")
    history.incidents = sorted(latest.values(), key=lambda incident: incident.onset)
    return history


def _read(path: Path, flaws: list[str]) -> Iterator[Incident]:
    with path.open("rb") as file:
        # Room for a copy whose line ends were changed.
        if start := max(0, file.seek(0, os.SEEK_END) - 2 * FILE_BYTES):
            flaws.append(f"{FOLDER}/{path.name} is larger than linewatch makes it, and only its end was read")
        file.seek(start)
        lines = file.read(2 * FILE_BYTES).removeprefix(b"\xef\xbb\xbf").splitlines()
    left_out: dict[str, list[int]] = {}
    for number, line in enumerate(lines, 1):
        if isinstance(found := _parse(line.strip()), Incident):
            yield found
        elif line.strip():
            left_out.setdefault(found, []).append(number)
    for why, (first, *others) in left_out.items():
        which = f"line {first} and {len(others):,} more are" if others else f"line {first} is"
        flaws.append(f"{FOLDER}/{path.name}: {which} {why}, and left out")


def _parse(line: bytes) -> Incident | str:
    """Or what is wrong with it."""
    checksum, _, body = line.partition(b" ")
    try:
        if checksum != b"%08x" % zlib.crc32(body):
            return "damaged"
        if msgspec.json.decode(body, type=_Edition).version > VERSION:
            return "from a newer release"
        return msgspec.json.decode(body, type=_Line).incident
    except (ValueError, msgspec.DecodeError, RecursionError):
        return "damaged"
