"""Which line each current measures: as the configuration says, or the only one that the feeder leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.graph import bridges, by_bus, reach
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
        self._reference, self.at = reference, by_bus(feeder.branches)
        self._loaded = {shunt.bus for shunt in feeder.shunts if shunt.kind == "load"} - {reference}
        # Each bus's neighbour on a shortest way to the reference.
        self.above = {bus: branch.other(bus) for bus, branch in reach(self.at, reference).items()}
        number = {bus: n for n, bus in enumerate(self.at)}
        pairs = list({tuple(sorted((b.from_bus, b.to_bus))) for b in feeder.branches if b.closed})
        alone = bridges(len(number), np.array([number[bus] for pair in pairs for bus in pair]).reshape(-1, 2))
        # Those that have that way and no other.
        self.radial = {a if self.above.get(a) == b else b for a, b in compress(pairs, alone)} & {*self.above}
        self.supplies = {way for way, by in self.ways(reference).items() if self._is_supply(way, by[0])}

    def ways(self, bus: str) -> dict[str, list[Branch]]:
        """By the bus that they lead to."""
        return {way: found for way, found in by_bus(self.at.get(bus, ())).items() if way != bus}

    def only_way(self, bus: str) -> tuple[str, int]:
        """The bus that a current at `bus` must be on its way to, and the sign that makes it so."""
        if bus != self._reference and bus not in self.above:
            raise _UnplacedError("no closed line of the feeder file joins it to the reference")
        closed = [b for b in self.at[bus] if b.closed]
        back = self.supplies if bus == self._reference else {self.above[bus]} if bus in self.radial else set()
        onward = [b for b in closed if b.other(bus) not in back] or closed
        ways, phases = list(dict.fromkeys(b.other(bus) for b in onward)), "".join(b.phases for b in onward)
        if len(ways) != 1 or len(set(phases)) < len(phases):
            raise _UnplacedError(f"they may be those of {self.choices(bus, ways)}")
        return ways[0], -1 if ways[0] == self.above.get(bus) else 1

    def _is_supply(self, first: str, branch: Branch) -> bool:
        """Whether `first`, beside the reference, leads to no load, and either others do or it steps up."""
        side = reach(self.at, first, [self._reference]) | {first: branch}
        return self._loaded.isdisjoint(side) if self._loaded else any(b.gain(k) > 1 for k, b in side.items())

    def choices(self, bus: str, ways: Sequence[str]) -> str:
        names = [f"{b.id} (toward {way})" for way, by in self.ways(bus).items() if way in ways for b in by]
        more, example = len(names) - MOST_NAMED, f', as in toward = "{ways[-1]}"' if ways else ""
        named = " or ".join(names[:MOST_NAMED] + [f"{more} more"] * (more > 0)) or "no closed line"
        return f'{named}; say which in its [[pmu]] table{example}, or leave them out with toward = ""'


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
    if said and said not in (ways := [*lines.ways(bus)]):
        raise _UnplacedError(f"no line leads from it toward {said}, only {lines.choices(bus, ways)}")
    toward, sign = (said, 1) if said else lines.only_way(bus)
    return toward, sign, "".join(branch.phases for branch in lines.ways(bus)[toward])


def _direction(current: CurrentChannel, lines: _Lines | None, reference: str) -> tuple[bool, bool]:
    """Whether it leads away from the reference, and whether that is unsure."""
    bus, _, toward = current
    if lines is None:
        return toward != reference, reference not in (bus, toward)
    if bus == reference:
        return toward not in lines.supplies, False
    if lines.above.get(bus) == toward:
        return False, bus not in lines.radial and toward != reference
    return True, lines.above.get(toward) != bus or toward not in lines.radial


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
