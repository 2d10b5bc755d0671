"""Which line each current measures: as the configuration says, or the only one that the feeder leaves."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.graph import bridges, search
from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Bools, CurrentChannel, Layout, Samples

MOST_NAMED = 8  # in any list that a person is to read


@dataclass(frozen=True)
class Metering:
    """The currents that can be used. Each array has an entry for each."""

    currents: tuple[CurrentChannel, ...]
    columns: tuple[int, ...]  # among those that were offered
    signs: tuple[int, ...]  # -1 where what is measured flows into the bus
    outward: Bools  # it leads away from the reference
    unsure: Bools  # it may lead either way: on a loop, an open line, or with no feeder file to tell
    warnings: tuple[str, ...]


class _UnplacedError(Exception):
    """Says why."""


class _Lines:
    """The feeder as seen from its reference. Branches between the same two buses are one way out."""

    def __init__(self, feeder: Feeder, reference: str) -> None:
        self._feeder, self._reference = feeder, reference
        self.at: dict[str, list[Branch]] = {bus: [] for bus in feeder.buses}
        for branch in feeder.branches:
            self.at[branch.from_bus].append(branch)
            self.at[branch.to_bus].append(branch)
        self._names = sorted(feeder.buses)
        self._number = number = {bus: n for n, bus in enumerate(self._names)}
        ends = [number[bus] for b in feeder.branches if b.closed for bus in (b.from_bus, b.to_bus)]
        low, high = np.sort(np.array(ends, np.int64).reshape(-1, 2)).T
        self._edges = np.column_stack(np.divmod(np.unique(low * len(number) + high), len(number)))
        _, self._via = search(len(number), self._edges, [number[reference]] if reference in number else [])
        self._alone = bridges(len(number), self._edges)
        self._supplies: dict[str, bool] = {}

    def ways(self, bus: str) -> dict[str, list[Branch]]:
        """By the bus that they lead to."""
        found: dict[str, list[Branch]] = {}
        for branch in self.at[bus]:
            found.setdefault(branch.from_bus if branch.to_bus == bus else branch.to_bus, []).append(branch)
        return found

    def above(self, bus: str) -> str | None:
        """Its neighbour on a shortest way to the reference."""
        edge = self._via[self._number[bus]]
        return self._names[self._edges[edge].sum() - self._number[bus]] if edge >= 0 else None

    def is_radial(self, bus: str) -> bool:
        """Whether it has that way and no other."""
        edge = self._via[self._number[bus]]
        return bool(edge >= 0 and self._alone[edge])

    def only_way(self, bus: str) -> tuple[str, int]:
        """The bus that a current at `bus` must be on its way to, and the sign that makes it so."""
        if bus != self._reference and self.above(bus) is None:
            raise _UnplacedError("no closed line of the feeder file joins it to the reference")
        ways = self._onward(bus)
        phases = Counter(p for way in ways for b in self.ways(bus)[way] if b.closed for p in b.phases)
        if len(ways) != 1 or max(phases.values()) > 1:
            raise _UnplacedError(f"they may be those of {self.named(bus, ways)}; {_settle(ways)}")
        return ways[0], -1 if ways[0] == self.above(bus) else 1

    def _onward(self, bus: str) -> list[str]:
        """Its closed ways, without the one that supplies it if there are others."""
        ways = [other for _, other in self._closed_pairs(bus)]
        if bus == self._reference:
            return [other for other in ways if not self.is_supply(other)] or ways
        return [other for other in ways if other != self.above(bus) or not self.is_radial(bus)] or ways

    def is_supply(self, first: str) -> bool:
        """Whether `first`, beside the reference, leads to no load, and either others do or it steps up."""
        if first not in self._supplies:
            loaded = {shunt.bus for shunt in self._feeder.shunts if shunt.kind == "load"} - {self._reference}
            steps = self._walk(first)
            self._supplies[first] = (
                all(bus not in loaded for _, bus in steps) if loaded else any(starmap(self._steps_up, steps))
            )
        return self._supplies[first]

    def _walk(self, first: str) -> Iterator[tuple[str, str]]:
        """The step to each bus on the side of `first`, as it is reached."""
        yield self._reference, first
        side, queue = {self._reference, first}, [first]
        while queue:
            for bus, other in self._closed_pairs(queue.pop()):
                if other not in side:
                    side.add(other)
                    queue.append(other)
                    yield bus, other

    def named(self, bus: str, ways: Sequence[str]) -> str:
        names = [f"{branch.id} (toward {way})" for way in ways for branch in self.ways(bus)[way]]
        more = len(names) - MOST_NAMED
        return " or ".join(names[:MOST_NAMED] + [f"{more} more"] * (more > 0)) or "no closed line"

    def _closed_pairs(self, bus: str) -> Iterator[tuple[str, str]]:
        return ((bus, other) for other, ways in self.ways(bus).items() if any(way.closed for way in ways))

    def _steps_up(self, bus: str, other: str) -> bool:
        return any(
            b.from_kv and b.to_kv and b.from_kv != b.to_kv and (b.from_kv > b.to_kv) == (b.to_bus == bus)
            for b in self.ways(bus)[other]
        )


def meter(
    currents: Sequence[CurrentChannel], feeder: Feeder | None, reference: str, *, spare_phases: bool = False
) -> Metering:
    """Fills in each `toward` that is "", and leaves out what it can't place.

    Without a feeder file, only the reference's currents may keep an empty `toward`. A current on a phase that
    its line lacks is a PMU's spare input, and is kept only for `spare_phases`.
    """
    lines = _Lines(feeder, reference) if feeder and currents else None
    placed, warnings = _place(currents, lines, reference, spare_phases)
    if (more := len(warnings) - MOST_NAMED) > 1:
        warnings[MOST_NAMED:] = [f"{more} more sets of currents are not used"]
    used = sorted(placed, key=placed.__getitem__)
    directions = np.array([_direction(it, lines, reference) for it in used], bool).reshape(-1, 2)
    columns, signs = (tuple(placed[it][k] for it in used) for k in (0, 1))
    return Metering(tuple(used), columns, signs, directions[:, 0], directions[:, 1], tuple(warnings))


def _place(
    currents: Sequence[CurrentChannel], lines: _Lines | None, reference: str, spare_phases: bool
) -> tuple[dict[CurrentChannel, tuple[int, int]], list[str]]:
    """Each current that can be placed, with its column and sign; and a warning for each set that can't."""
    sets: dict[tuple[str, str], list[int]] = {}
    for column, (bus, _, toward) in enumerate(currents):
        sets.setdefault((bus, toward), []).append(column)
    placed: dict[CurrentChannel, tuple[int, int]] = {}
    warnings = []
    for (bus, said), columns in sorted(sets.items(), key=lambda item: not item[0][1]):
        if not (lines or said or bus == reference):
            continue
        try:
            toward, sign, carried = _line_of(bus, said, lines)
            phases = [currents[column].phase for column in columns]
            if len(set(phases)) < len(phases) or any((bus, phase, toward) in placed for phase in phases):
                raise _UnplacedError("two of them would be one phase of one line; give each set its `toward`")
        except _UnplacedError as why:
            warnings.append(f"the currents at bus {bus} are not used: {why}")
            continue
        for column, phase in zip(columns, phases, strict=True):
            if spare_phases or phase in carried + POSITIVE_SEQUENCE:
                placed[CurrentChannel(bus, phase, toward)] = column, sign
    return placed, warnings


def _line_of(bus: str, said: str, lines: _Lines | None) -> tuple[str, int, str]:
    """`toward`, the sign, and the phases of the line."""
    if lines is None:
        return said, 1, "ABC"
    if bus not in lines.at:
        raise _UnplacedError("the feeder file has no such bus")
    if said and said not in lines.ways(bus):
        ways = list(lines.ways(bus))
        raise _UnplacedError(
            f"no line leads from it toward {said}, only {lines.named(bus, ways)}; {_settle(ways)}"
        )
    toward, sign = (said, 1) if said else lines.only_way(bus)
    return toward, sign, "".join(branch.phases for branch in lines.ways(bus)[toward])


def _settle(ways: Sequence[str]) -> str:
    example = f', as in toward = "{ways[-1]}"' if ways else ""
    return f'say which in its [[pmu]] table{example}, or leave them out with toward = ""'


def _direction(current: CurrentChannel, lines: _Lines | None, reference: str) -> tuple[bool, bool]:
    """Whether it leads away from the reference, and whether that is unsure."""
    bus, _, toward = current
    if lines is None:
        return toward != reference, reference not in (bus, toward)
    if bus == reference:
        return not lines.is_supply(toward), False
    if lines.above(bus) == toward:
        return False, not lines.is_radial(bus) and toward != reference
    return True, lines.above(toward) != bus or not lines.is_radial(toward)


class Metered:
    """Gives `Samples` with only the currents that `meter` can place."""

    def __init__(self, feeder: Feeder | None, reference: str | None, *, spare_phases: bool = False) -> None:
        self._feeder, self._reference, self._spare_phases = feeder, reference, spare_phases
        self.metering = meter((), None, "")
        self._offered = self._layout = Layout((), 0)

    def select(self, samples: Samples) -> Samples:
        offered = samples.layout
        if offered is not self._offered and offered != self._offered:
            reference = self._reference or next((channel.bus for channel in offered.channels), "")
            self.metering = meter(offered.currents, self._feeder, reference, spare_phases=self._spare_phases)
            self._layout = replace(offered, currents=self.metering.currents)
        self._offered, metering = offered, self.metering
        if samples.amps is None or metering.currents == offered.currents:
            return samples
        amps = samples.amps.take(metering.columns, axis=1) * metering.signs if metering.currents else None
        return Samples(self._layout, samples.time_us, samples.volts, samples.unlocked, amps)
