"""What `linewatch coverage --json` prints. Fields may be added, and none may go."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, get_args

from edge_daemon.detect.coverage import Sight, look_alikes
from edge_daemon.detect.feeder import Branch
from edge_daemon.detect.survey.placement import Step
from edge_daemon.detect.survey.prospects import Current, DeviceProspect, LineProspect, Prospects

JSON_VERSION = 1


@dataclass(frozen=True)
class Answer:
    reference: str
    pmus: Sequence[str]
    currents: Sequence[Current]
    meters: Sequence[str]
    now: Prospects
    steps: Sequence[tuple[Step, Prospects]]  # each with those before it
    lacks: Sequence[str]
    least_break_kw: float | None  # that the currents alone show
    closed: Sequence[str] = ()  # the ids of the file's closed branches

    @property
    def left_out(self) -> list[str]:
        """The closed branches that the reference doesn't supply."""
        counted = {line.by_voltage.line.id for line in self.now.lines}
        return [name for name in self.closed if name not in counted]


def totals(prospects: Prospects) -> dict[str, int]:
    counts = Counter[str](line.sight for line in prospects.lines)
    named = sum(len(line.by_voltage.alike) == 1 for line in prospects.lines)
    return {sight: counts[sight] for sight in get_args(Sight)} | {"named": named}


def as_json(answer: Answer) -> dict[str, Any]:
    now = answer.now
    steps = [
        {"bus": step.bus, "totals": totals(then), "currents_toward": step.toward, "covered": _covered(then)}
        | {"installed": step.installed}
        for step, then in answer.steps
    ]
    return {
        "version": JSON_VERSION,
        "reference": answer.reference,
        "pmus": answer.pmus,
        "currents": [current._asdict() for current in answer.currents],
        "meters": answer.meters,
        "totals": totals(now),
        "covered": _covered(now),
        "lines": [_line(line) for line in now.lines],
        "left_out": answer.left_out,
        "devices": [_device(device) for device in now.devices],
        "look_alikes": look_alikes([line.by_voltage for line in now.lines]),
        "lacks": answer.lacks,
        "next_pmus": [step for step in steps if not step["installed"]],
        "next_steps": steps,
    }


def _covered(prospects: Prospects) -> dict[str, float | None]:
    return {
        "length_share": round(prospects.length_share, 4),
        "load_share": _rounded(prospects.load_share, 4),
        "devices_seen": sum(device.sight == "at_once" for device in prospects.devices),
        "devices_named": sum(device.named for device in prospects.devices),
        "broken_share": round(prospects.broken_share, 4),
        "median_patrol_m": _rounded(prospects.patrol_m(0.5), 0),
    }


def _line(line: LineProspect) -> dict[str, Any]:
    branch = line.by_voltage.line
    return {
        "line": branch.id,
        "from": branch.from_bus,
        "to": branch.to_bus,
        "looped": line.by_voltage.looped,
        "sight": line.sight,
        "after_fault": line.after_fault,
        "device": line.device and name_of(line.device),
        "broken": line.broken,
        "patrol_m": _rounded(line.patrol_m, 0),
    }


def _device(device: DeviceProspect) -> dict[str, Any]:
    return {
        "device": name_of(device.line),
        "line": device.line.id,
        "kind": device.kind,
        "assumed": device.line.device is None,
        "sight": device.sight,
        "named": device.named,
        "confused_with": [name_of(rival) for rival in device.rivals],
        "kw": _rounded(device.kw, 1),
        "needs_kw": _rounded(device.needs_kw, 1),
    }


def name_of(device: Branch) -> str:
    return device.device_id or device.id


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
