"""A dead outage as a detector found it, or as meters did, and what their events have added to it."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from edge_daemon.detect.explain.verdict import NEWS, differ
from edge_daemon.detect.explain.whereabouts import SURE, fields_of
from edge_daemon.detect.findings import Fault, Finding
from edge_daemon.detect.meters.roll import Roll
from edge_daemon.detect.samples import Bools, Floats


@dataclass(eq=False)
class Outage:
    finding: Finding  # as its detector last told it
    own: bool = False  # no detector has found it, and `finding` is as last told
    fields: dict[str, Any] = field(default_factory=dict)  # that the meters have changed
    weighed: Floats | float = 0.0  # the chances that were last put into words

    @classmethod
    def at(cls, roll: Roll, bus: int, by_phases: Floats, gasping: Bools, fault: Fault | None) -> "Outage":
        """A new one. Where meters of all phases gasp, some may span two, so which are open is not known."""
        onset_us = int(roll.meters["off_us"][gasping & roll.tree.holds(bus, roll.meters["bus"])].min())
        alone = by_phases[1:] - np.logaddexp.reduce(by_phases) > np.log(SURE)
        carried = roll.tree.carries[bus]
        phases = "".join(compress(roll.network.phases, carried if carried.sum() == 1 else alone)) or None
        if fault:
            onset_us, phases = fault.time_us, phases or fault.phases
        key = f"gasps outage {onset_us} {roll.tree.buses[bus]}"
        finding = Finding("outage", key, onset_us, onset_us, kind="dead", phases=phases, fault=fault)
        return cls(replace(finding, cause="fault" if fault else "unknown"), own=True)

    @classmethod
    def resumed(cls, finding: Finding, told: Finding | None) -> "Outage":
        """As it was stored. With no `told`, meters raised it."""
        fields = {
            name: value for name, value in vars(told or finding).items() if value != getattr(finding, name)
        }
        return cls(finding, told is None, fields | {"evidence": (told or finding).evidence})

    @property
    def told(self) -> Finding:
        return replace(self.finding, **self.fields) if self.fields else self.finding

    def update(self, roll: Roll, chances: Floats, gasping: Bools, *, confirmed: bool) -> bool:
        """Takes the `chances` that each bus's branch is its open one, if they are news."""
        moved = not self._has_line(chances) or np.abs(chances - self.weighed).sum() > NEWS / 2
        if self.fields and not moved and confirmed <= self.finding.confirmed:
            return False
        self.weighed = chances
        return self._take(roll, chances, gasping, confirmed)

    def _take(self, roll: Roll, chances: Floats, gasping: Bools, confirmed: bool) -> bool:
        was, beyond = self.told, gasping & roll.tree.holds(int(chances.argmax()), roll.meters["bus"])
        fields = self._placed(roll, chances, beyond)
        if confirmed or was.confirmed:
            fields["confirmed"] = True
        now = replace(was, **fields)
        grown = abs(len(now.lost_buses) - len(was.lost_buses)) > NEWS * len(was.lost_buses)
        if self.fields and not (
            differ(was.candidates, now.candidates) or grown or now.confirmed > was.confirmed
        ):
            return False
        said = f"Meters that have reported losing power: {beyond.sum():,} so far"
        self.fields = fields | {"evidence": (said,) if self.own else (*self.finding.evidence, said)}
        if was.fault and (places := tuple(p for p in was.fault.places if p.bus in now.lost_buses)):
            self.fields["fault"] = replace(was.fault, places=places)
        if self.own:
            self.finding = self.told
        return True

    def _has_line(self, chances: Floats) -> bool:
        one = self.own or 0 < sum(c.score for c in self.finding.candidates) < 1 + NEWS
        return one and bool(chances[0] < 1 / 2)

    def _placed(self, roll: Roll, chances: Floats, beyond: Bools) -> dict[str, Any]:
        """Where no one line can be named, the buses whose meters gasped are all that is known."""
        if self._has_line(chances):
            phases = np.isin(roll.network.phases, list(self.finding.phases or "ABC"))
            return fields_of(roll.network, roll.tree, chances, phases)
        buses = dict.fromkeys([*self.told.lost_buses, *compress(roll.buses, beyond)])
        return self.fields | {"lost_buses": tuple(buses)}
