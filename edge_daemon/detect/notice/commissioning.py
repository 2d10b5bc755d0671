"""Learns the currents, round after round, and keeps account of which are not to be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.grid.facts import MOST_CURRENTS
from edge_daemon.detect.grid.metered import meter
from edge_daemon.detect.normal.flows import FlowLearner, Flows
from edge_daemon.detect.notice.wiring import WiringCheck
from edge_daemon.detect.samples import Channel, Complexes, Ints, Layout


def usable(layout: Layout, feeder: Feeder | None, reference: str) -> list[int]:
    """The currents that have a phase, a voltage beside them and a closed line; the reference's first.

    Without a feeder file, that is the reference's line, if only one is measured.
    """
    lines = _lines(layout, feeder, reference) if layout.currents else set()
    voltages = set(layout.channels)
    columns = [k for k, c in enumerate(layout.currents) if c in lines and Channel(c.bus, c.phase) in voltages]
    return sorted(sorted(columns, key=lambda k: layout.currents[k].bus != reference)[:MOST_CURRENTS])


def _lines(layout: Layout, feeder: Feeder | None, reference: str) -> set[tuple[str, str, str]]:
    if not feeder:
        towards = {c.toward for c in layout.currents if c.bus == reference}
        return set(product([reference], "ABC", towards)) if len(towards) == 1 else set()
    lines = {(b.from_bus, phase, b.to_bus) for b in feeder.branches if b.closed for phase in b.phases}
    return lines | {line[::-1] for line in lines}


class Commissioning:
    def __init__(
        self, layout: Layout, columns: Sequence[int], feeder: Feeder | None, reference: str, period_s: float
    ) -> None:
        """`columns` are the `usable` currents."""
        self.layout, self.columns, self._period_s = layout, list(columns), period_s
        self.currents = tuple(layout.currents[k] for k in columns)
        self._metering = meter(self.currents, feeder, reference)
        near = {bus for current in self.currents for bus in (current.bus, current.toward)}
        self._near = [k for k, channel in enumerate(layout.channels) if channel.bus in near]
        self._channels = [layout.channels[k] for k in self._near]
        self._own = [self._channels.index(Channel(c.bus, c.phase)) for c in self.currents]
        self.voltages = [self._near[k] for k in self._own]  # each current's own, in the layout
        self.restart()

    def restart(self) -> None:
        self.intervals, self._frames = 0, list[tuple[Ints, Complexes, Complexes]]()
        self._learner = FlowLearner(self.currents, self._period_s)
        self._wiring: WiringCheck | None = None
        self._checked_from = 0  # the interval; a check of under half a round says too little

    def add(self, ticks: Ints, volts: Complexes, amps: Complexes) -> None:
        self._frames.append((ticks, volts[:, self._near], amps))

    def end_interval(self, flows: Flows | None) -> None:
        """`flows` are those in use. Wiring is checked at first, and then for as long as any is in doubt."""
        if not self._frames:
            return
        ticks, volts, amps = (np.concatenate(column) for column in zip(*self._frames, strict=True))
        self._frames, self.intervals = [], self.intervals + 1
        self._learner.add(ticks, volts[:, self._own], amps)
        if not self._wiring and (not flows or flows.problems):
            outward, unsure = self._metering.outward, self._metering.unsure
            self._wiring = WiringCheck(self._channels, self.currents, outward, unsure)
            self._checked_from = self.intervals
        if self._wiring:
            self._wiring.add(volts, amps)

    def end_round(self, flows: Flows | None) -> Flows | None:
        """The first flows; or else `flows`, brought up to date."""
        fresh = self._learner.flows()
        if fresh and self._wiring and 2 * self._checked_from <= self.intervals + 1:
            absent, fresh.problems = fresh.problems, self._wiring.problems() | fresh.problems
            mended = bool(flows and flows.problems.keys() - fresh.problems.keys())
            if flows and not mended:
                fresh.problems = flows.problems
            elif flows:  # what was learned through a faulty transformer is of no use
                fresh.problems = {k: why for k, why in fresh.problems.items() if k in flows.problems} | absent
                flows = None
        self.restart()
        if fresh and flows and fresh.problems.keys() <= flows.problems.keys():
            flows.covariance = fresh.covariance
        return flows or fresh


def alarms_on(flows: Flows | None, raised: dict[str, Finding], label: str, now_us: int) -> list[Finding]:
    """Brings `raised`, the standing input alarms by source, into line with the flows' problems."""
    what, names, findings = "current transformer on phase", set(), []
    wrong = [(flows.currents[k], why) for k, why in flows.problems.items()] if flows else []
    for (bus, phase, toward), why in wrong:
        names.add(name := f"{what} {phase} at bus {bus}" + f" toward {toward}" * bool(toward))
        if name not in raised:
            text = f"The {name} {why}. It is not used, so faults that only it would show go unseen"
            raised[name] = Finding("input", f"{label} {name} {now_us}", now_us, now_us, text, source=bus)
            findings.append(raised[name])
    for name in [name for name in raised if name.startswith(what) and name not in names]:
        text = f"The {name} is no longer in doubt"
        findings.append(replace(raised.pop(name), time_us=now_us, text=text, reason="restored"))
    return findings
