"""What to expect of a site: of each device and each line, by its voltages and its currents together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.coverage import EFFORT, WORTH, Coverage, Outlook, Sight
from edge_daemon.detect.explain.whereabouts import SURE
from edge_daemon.detect.feeder import Branch, Device, Feeder
from edge_daemon.detect.samples import Floats
from edge_daemon.detect.settings import Settings
from edge_daemon.detect.survey.devices import Devices
from edge_daemon.detect.survey.ground import Ground, Sites, Watch
from edge_daemon.detect.survey.wires import Breaks, breaks

NAMED_SHARE = 2 / 3  # of the score: twice that of all its rivals together


class Current(NamedTuple):
    """A PMU at `bus` measures every phase of the line that leads to `toward`."""

    bus: str
    toward: str


@dataclass(frozen=True)
class DeviceProspect:
    """What to expect if a fault opens it."""

    line: Branch
    kind: Device
    sight: Sight
    rivals: tuple[Branch, ...]  # that fit about as well, likeliest first
    kw: float | None  # recorded beyond it
    needs_kw: float | None  # on each phase, if its load is too small for the currents to be sure of

    @property
    def named(self) -> bool:
        return self.sight in ("at_once", "doubtful") and not self.rivals


@dataclass(frozen=True)
class LineProspect:
    by_voltage: Outlook
    after_fault: Sight  # of the device that a fault on it opens
    device: Branch | None  # that one; None in a loop, and on the supply's side
    broken: Sight  # of its worst phase, with no fault
    patrol_m: float | None  # on that phase; None unless it is radial and seen at once
    metres: float

    @property
    def sight(self) -> Sight:
        """The best that it has, however it opens."""
        return max(self.by_voltage.sight, self.after_fault, self.broken, key=WORTH.__getitem__)

    @property
    def needs_fault(self) -> bool:
        return self.sight not in (self.by_voltage.sight, self.broken)


@dataclass(frozen=True)
class Prospects:
    lines: list[LineProspect]  # in the file's order
    devices: list[DeviceProspect]  # likewise
    load_share: float | None  # whose nearest device's opening is seen at once; None with no loads

    @property
    def length_share(self) -> float:
        """Of the lines, where the outage after a fault is seen at once."""
        return self._share(line for line in self.lines if line.after_fault == "at_once")

    @property
    def broken_share(self) -> float:
        """Of the lines, where a break in any phase is seen at once."""
        return self._share(line for line in self.lines if line.broken == "at_once")

    def patrol_m(self, quantile: float) -> float | None:
        """Over the length of the lines where a break is seen."""
        known = sorted((line.patrol_m, line.metres) for line in self.lines if line.patrol_m)
        if not known:
            return None
        passed = np.cumsum([metres for _, metres in known])
        return known[int(np.searchsorted(passed, quantile * passed[-1]))][0]

    def _share(self, lines: Iterable[LineProspect]) -> float:
        return sum(line.metres for line in lines) / (sum(line.metres for line in self.lines) or 1.0)


class Survey:
    def __init__(self, feeder: Feeder, reference: str, alpha: float = Settings.alpha) -> None:
        """`reference` is the substation bus, and must have a closed branch."""
        self.coverage, self.ground = Coverage(feeder, reference, alpha), Ground(feeder, reference)
        self.devices = Devices(self.ground)

    def sites(self, pmus: Sequence[str], currents: Iterable[Current]) -> Sites:
        """Without those beyond an open tie, and the currents of loops, which bound no section."""
        tree, metered = self.ground.tree, set()
        for current in currents:
            near, far = sorted(tree.number.get(bus, -1) for bus in current)
            if near >= 0 and tree.parent[far] == near and tree.radial[far]:
                metered.add(far)
        return Sites(frozenset(tree.number[bus] for bus in pmus if bus in tree.number), frozenset(metered))

    def prospects(
        self, pmus: Sequence[str], currents: Iterable[Current] = (), meters: Sequence[str] = ()
    ) -> Prospects:
        ground, tree = self.ground, self.ground.tree
        watch = Watch(ground, self.sites(pmus, currents))
        outlooks = {outlook.line.id: outlook for outlook in self.coverage.outlooks(pmus, meters)}
        devices = self._radial_devices(watch, outlooks)
        broken = breaks(ground, watch)
        lines = [self._line(outlook, watch, broken, devices, outlooks) for outlook in outlooks.values()]
        for name, outlook in outlooks.items():
            if outlook.line.device and name not in devices and not ground.supply[ground.far_end[name]]:
                rivals = tuple(outlooks[other].line for other in sorted(outlook.alike - {name}))
                devices[name] = DeviceProspect(
                    outlook.line, outlook.line.device, outlook.sight, rivals, None, None
                )
        covered = {ground.far_end[line.by_voltage.line.id] for line in lines if line.after_fault == "at_once"}
        kw: Floats = ground.kw.sum(axis=1) * (np.arange(len(tree)) > 0)
        share = float(kw[list(covered)].sum() / kw.sum()) if ground.records.known and kw.any() else None
        return Prospects(lines, [devices[name] for name in outlooks if name in devices], share)

    def _line(
        self,
        outlook: Outlook,
        watch: Watch,
        broken: Breaks,
        devices: dict[str, DeviceProspect],
        outlooks: dict[str, Outlook],
    ) -> LineProspect:
        ground, tree = self.ground, self.ground.tree
        bus, metres = ground.far_end[outlook.line.id], ground.metres_of[outlook.line.id]
        if outlook.looped or ground.supply[bus]:
            return LineProspect(outlook, outlook.sight, None, outlook.sight, None, metres)
        above = ground.line(ground.device_of[bus])
        after = (devices.get(above.id) or outlooks[above.id]).sight
        if not (above.device or watch.behind[bus]):
            after = outlook.sight  # a fuse that the file lacks may blow first, and darken no PMU
        if (broken.seen[bus] == tree.carries[bus]).all():
            return LineProspect(outlook, after, above, "at_once", float(broken.patrol_m[bus].max()), metres)
        # The PMUs beyond it may lack one of its phases.
        partly = outlook.sight == "at_once" and ground.is_line[bus] and tree.radial[bus]
        return LineProspect(outlook, after, above, "doubtful" if partly else outlook.sight, None, metres)

    def _radial_devices(self, watch: Watch, outlooks: dict[str, Outlook]) -> dict[str, DeviceProspect]:
        ground, buses, found = self.ground, self.devices.buses, {}
        seeing, known = self.devices.seeing(watch), ground.records.known
        batches = np.array_split(np.arange(len(buses)), len(buses) // EFFORT.devices + 1)
        for k, shares in enumerate(row for rows in batches for row in self.devices.shares(watch, rows)):
            bus, line = buses[k], ground.line(buses[k])
            sight: Sight = "at_once" if seeing.sure[k] else "doubtful" if seeing.possible[k] else "unseen"
            # One meter's gasp is enough after a fault that the currents saw, if the gasp arrives.
            if (metered := outlooks[line.id].sight) == "by_meter" or (
                metered == "doubtful" and watch.behind[bus]
            ):
                sight = max(sight, metered, key=WORTH.__getitem__)
            rivals = self._rivals(k, shares) if seeing.possible[k] else ()
            too_small = known and watch.behind[bus] and not seeing.sure[k]
            found[line.id] = DeviceProspect(
                line,
                "recloser" if ground.recloser[bus] else "fuse",
                sight,
                rivals,
                float(ground.kw_beyond[bus].sum()) if known else None,
                float(seeing.needs_kw[k]) if too_small else None,
            )
        return found

    def _rivals(self, own: int, shares: Floats) -> tuple[Branch, ...]:
        others = np.argsort(-shares, kind="stable")
        others = others[others != own]
        count = max(1, int((shares[others] >= 1 - SURE).sum())) * int(shares[own] < NAMED_SHARE)
        return tuple(self.ground.line(other) for other in self.devices.buses[others[:count]])
