"""Customers' meters that send a last gasp and a report of power, and the head end that hears some."""

import csv
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from edge_daemon.detect.samples import Channel, MeterEvent
from edge_daemon.events import stamp
from edge_daemon.inputs.metering.meter_places import MAX_METERS, Place
from edge_daemon.inputs.spreadsheet import spreadsheet_text
from protocols.errors import InputError
from replay.powerflow import Circuit
from replay.scenario import Gasps
from replay.timeline import Timeline

EVENTS, METER_TABLE = "meter-events.csv", "meter-table.csv"
RIDE_THROUGH_S = 1.0  # a meter sends no gasp for a shorter interruption
PULLED_S = (60.0, 600.0)
MOST_PULLS = 100_000


class HeadEnd:
    """`table` is where the records have each meter, and `events` are what was heard, in order."""

    def __init__(
        self,
        gasps: Gasps,
        circuit: Circuit,
        timeline: Timeline,
        end_s: float,
        time_us: Callable[[float], int],
        rng: np.random.Generator,
    ) -> None:
        homes = list(_homes(circuit, gasps.kw_each))
        if gasps.pulls_per_hour * end_s / 3600 > MOST_PULLS:
            raise InputError(f"gasps: this is over the limit of {MOST_PULLS:,} pulls; lower `pulls_per_hour`")
        wrong, other = rng.random(len(homes)) < gasps.misplaced, rng.integers(len(homes), size=len(homes))
        recorded = [homes[other[k] if wrong[k] else k] for k in range(len(homes))]
        self.table: dict[str, Place] = {f"m{k}": (bus, phase) for k, (bus, phase) in enumerate(recorded)}
        spans = list(_dark_spans([circuit.nodes[home] for home in homes], circuit, timeline, end_s))
        for at_s in rng.uniform(0, end_s, rng.poisson(gasps.pulls_per_hour * end_s / 3600)).tolist():
            spans.append((int(rng.integers(len(homes))), at_s, at_s + rng.uniform(*PULLED_S)))
        sent = [
            (k, at_s, on) for k, *times_s in spans for on, at_s in zip((False, True), times_s, strict=True)
        ]
        heard = [
            (at_s + rng.uniform(min(gasps.late_s), max(gasps.late_s)), k, on)
            for k, at_s, on in sent
            if rng.random() < gasps.heard and not timeline.meters_away(homes[k].bus, at_s)
        ]
        self.events = [
            MeterEvent(time_us(at_s), *recorded[k], f"m{k}", on)
            for at_s, k, on in sorted(heard)
            if at_s < end_s
        ]

    def write_table(self, path: Path) -> None:
        rows = ((meter, spreadsheet_text(bus), phase) for meter, (bus, phase) in self.table.items())
        _write(path, ("meter", "bus", "phase"), rows)


class Drop:
    """A new folder with the table of meters, and below it the one into which their events are dropped."""

    def __init__(self, head_end: HeadEnd, folder: Path) -> None:
        self._events, self._done, self._folder = head_end.events, 0, folder / "drop"
        try:
            folder.mkdir(parents=True)
            self._folder.mkdir()
            head_end.write_table(folder / METER_TABLE)
        except OSError as error:
            raise InputError(f"--ami {folder}: {error.strerror}; name a new folder") from error
        self.table = {"folder": str(self._folder), "meters": str(folder / METER_TABLE)}  # for `[ami]`

    def until(self, time_us: int) -> None:
        if (due := bisect_right(self._events, time_us, key=lambda event: event.time_us)) > self._done:
            write_events(self._events[self._done : due], self._folder / f"events-{due:08}.csv")
            self._done = due


def write_events(events: Iterable[MeterEvent], path: Path) -> None:
    rows = ((stamp(e.time_us), e.meter, "power_on" if e.powered else "power_off") for e in events)
    _write(path, ("time", "meter", "event"), rows)


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def _homes(circuit: Circuit, kw_each: float) -> Iterator[Channel]:
    """Each load has a meter at least, and its phases take turns."""
    loads = [load for load in circuit.grid.loads if load.kw > 0]
    counts = [max(1, round(min(load.kw / kw_each, MAX_METERS + 1))) for load in loads]
    if not 0 < sum(counts) <= MAX_METERS:
        raise InputError(f"gasps: the loads must make from 1 to {MAX_METERS:,} meters; change `kw_each`")
    for load, count in zip(loads, counts, strict=True):
        phases = circuit.grid.phases_at(load.bus, load.phases)
        yield from (Channel(load.bus, phases[k % len(phases)]) for k in range(count))


def _dark_spans(
    nodes: list[int], circuit: Circuit, timeline: Timeline, end_s: float
) -> Iterator[tuple[int, float, float]]:
    """Each meter's number, with when it loses its supply and when that returns."""
    off_s = np.full(len(nodes), np.inf)
    for at_s in [0.0, *timeline.switches.edges(0, end_s).tolist(), end_s]:
        alive = circuit.network(timeline.switching_at(at_s)).alive[nodes] | (at_s == end_s)
        for k in np.flatnonzero(alive & (at_s - off_s >= RIDE_THROUGH_S)).tolist():
            yield k, float(off_s[k]), at_s
        off_s = np.where(alive, np.inf, np.minimum(off_s, at_s))
