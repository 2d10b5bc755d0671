"""Where the next PMU goes, and which currents to measure. Each step is the best after those before it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.coverage import ASSUMED, EFFORT, WORTH
from edge_daemon.detect.explain.whereabouts import PLACE_M
from edge_daemon.detect.samples import Bools, Floats, Ints
from edge_daemon.detect.survey.ground import Sites, Watch
from edge_daemon.detect.survey.prospects import Current, Survey
from edge_daemon.detect.survey.wires import breaks


class Value(NamedTuple):
    """A site's worth is 1 if every outage is seen and named."""

    breaks: float = 0.3  # of that worth: they are rarer than blown fuses, but more dangerous
    pmu: float = 1e-3  # one that adds less is not advised
    currents: float = 5e-3  # nor a set of current transformers, which takes an outage to fit


VALUE = Value()


class Step(NamedTuple):
    bus: str
    toward: tuple[str, ...]  # the lines whose currents to measure
    installed: bool  # the PMU is there already, and lacks only these currents


class Planner:
    def __init__(
        self, survey: Survey, pmus: Sequence[str], currents: Sequence[Current], meters: Sequence[str] = ()
    ) -> None:
        self._survey, self._meters = survey, meters
        self.pmus, self.currents = list(pmus), list(currents)  # with the steps so far
        self._ground, self._tree = ground, tree = survey.ground, survey.ground.tree
        outlooks = survey.coverage.outlooks((), meters)
        self._has_loops = any(outlook.looped for outlook in outlooks)
        count = len(survey.devices.buses)
        self._rows = np.arange(0, count, count // EFFORT.devices + 1)
        self._floor: Floats = np.zeros(len(tree))  # what the meters alone are worth
        for outlook in (outlook for outlook in outlooks if not outlook.looped):
            self._floor[ground.far_end[outlook.line.id]] = WORTH[outlook.sight]
        # A transformer with hardly any line beyond it is a customer's, and no place for a PMU.
        service = ground.is_transformer & (tree.beyond(ground.metres) < PLACE_M)
        self._trunk: Bools = tree.carries.all(axis=1) & ~ground.supply & (tree.nearest(service) == 0)

    def steps(self, most_pmus: int) -> Iterator[Step]:
        """Currents for the PMUs that are there, and then more PMUs. `pmus` and `currents` keep up."""
        while most_pmus and (step := self._at_substation() or self._more_currents() or self._another()):
            most_pmus -= not step.installed
            self.pmus += [step.bus] * (not step.installed)
            self.currents += [Current(step.bus, toward) for toward in step.toward]
            yield step

    @property
    def _sites(self) -> Sites:
        return self._survey.sites(self.pmus, self.currents)

    def _at_substation(self) -> Step | None:
        """Every other current and voltage is judged against these."""
        tree, sites = self._tree, self._sites
        ways = np.flatnonzero((tree.parent == 0) & tree.radial & ~self._ground.supply).tolist()
        lacking = tuple(tree.buses[way] for way in ways if way not in sites.metered)
        return Step(tree.buses[0], lacking, 0 in sites.pmus) if lacking or 0 not in sites.pmus else None

    def _more_currents(self) -> Step | None:
        tree, sites = self._tree, self._sites
        equipped = {tree.number.get(current.bus) for current in self.currents}
        spare = self._ground.marks(sites.pmus - equipped)
        ways = self._best(self._division(Watch(self._ground, sites)) * spare[tree.parent])
        gains = {way: self._worth(sites.metering(way)) for way in ways.tolist()}
        best = max(gains, key=gains.__getitem__, default=0)
        if not best or gains[best] - self._worth(sites) < VALUE.currents:
            return None
        return Step(tree.buses[tree.parent[best]], (tree.buses[best],), True)

    def _another(self) -> Step | None:
        tree, sites = self._tree, self._sites
        worths = {}
        for bus, way in self._candidates(sites):
            if (bus, 0) not in worths:
                worths[bus, 0] = self._worth(sites.adding(bus))
            if way:
                worths[bus, way] = self._worth(sites.adding(bus).metering(way)) - VALUE.currents
        finalists = sorted(worths, key=worths.__getitem__, reverse=True)[:1]
        now = self._worth(sites)
        if self._has_loops:  # which are slow to weigh, so only the best site for them is
            if for_loops := self._survey.coverage.next_pmu(self.pmus, self._meters):
                finalists.append((tree.number[for_loops], 0))
                worths[finalists[-1]] = self._worth(sites.adding(tree.number[for_loops]))
            now += self._loops_worth(self.pmus)
            for bus, way in dict.fromkeys(finalists):
                worths[bus, way] += self._loops_worth([*self.pmus, tree.buses[bus]])
        if not finalists or worths[best := max(finalists, key=worths.__getitem__)] - now < VALUE.pmu:
            return None
        return Step(tree.buses[best[0]], (tree.buses[best[1]],) * bool(best[1]), False)

    def _candidates(self, sites: Sites) -> list[tuple[int, int]]:
        """Each is a bus with every phase, and the branch to measure there or 0."""
        ground, tree, watch = self._ground, self._tree, Watch(self._ground, sites)
        division = self._division(watch)
        ways = np.union1d(self._best(division * ground.recloser), self._best(division, apart=True))
        # The far ends of the longest three-phase runs that lead to no PMU.
        unwatched_m = tree.along(ground.metres * ~(watch.darkens > 0).any(axis=1))
        ends = self._trunk & (tree.beyond(self._trunk.astype(np.int64)) == 1)
        found = [(int(tree.parent[way]), way) for way in ways.tolist()]
        found += [(bus, 0) for bus in self._best(unwatched_m * ends, apart=True).tolist()]
        return [(bus, way) for bus, way in found if bus not in sites.pmus]

    def _division(self, watch: Watch) -> Floats:
        """For each branch that could be measured, the lesser of the loads into which it cuts its section."""
        tree, kw = self._tree, self._ground.kw.sum(axis=1)
        beyond = tree.beyond(kw - np.bincount(watch.section, kw, len(tree)))
        free = self._trunk & tree.radial & (watch.section != np.arange(len(tree)))
        return np.minimum(beyond, watch.section_kw - beyond).clip(0) * free  # type: ignore[no-any-return]

    def _best(self, merit: Floats, *, apart: bool = False) -> Ints:
        """The buses of most merit. With `apart`, neighbours of a better one go last."""
        buses = np.sort(np.argsort(-merit, kind="stable")[: EFFORT.of_each_kind**2])
        buses = buses[merit[buses] > 1e-6]
        if not apart or len(buses) <= EFFORT.of_each_kind:
            return buses[np.argsort(-merit[buses], kind="stable")[: EFFORT.of_each_kind]]
        near, left, chosen = self._tree.distances(buses) < PLACE_M, merit[buses].copy(), []
        for _ in range(EFFORT.of_each_kind):
            chosen.append(best := int(left.argmax()))
            left[near[best]] *= 1e-3
            left[best] = -1
        return buses[chosen]

    def _worth(self, sites: Sites) -> float:
        """Of the radial lines."""
        ground, tree, devices, rows = self._ground, self._tree, self._survey.devices, self._rows
        watch = Watch(ground, sites)
        seeing = devices.seeing(watch)
        seen = np.where(seeing.sure, WORTH["at_once"], WORTH["doubtful"] * seeing.possible)
        seen = np.maximum(seen, self._floor[devices.buses])[rows]
        named = devices.shares(watch, rows)[np.arange(len(rows)), rows]
        weight = devices.exposure[rows] * devices.exposure.sum() / (devices.exposure[rows].sum() or 1.0)
        faults = weight @ (seen * (1 - ASSUMED.naming_share + ASSUMED.naming_share * named))

        broken, patrol_m = breaks(ground, watch)
        # Halving a stretch is worth the same however long it is, until a crew can see all of it.
        vague = np.log1p(patrol_m / PLACE_M) / np.log(2 + ground.metres.sum() / PLACE_M)
        found = broken * (1 - ASSUMED.naming_share * vague)
        found = np.maximum(found, (1 - ASSUMED.naming_share) * self._floor[:, None]) * tree.carries
        wires = ground.exposure @ (found.sum(axis=1) / np.maximum(tree.carries.sum(axis=1), 1))
        return float((1 - VALUE.breaks) * faults + VALUE.breaks * wires)

    def _loops_worth(self, pmus: Sequence[str]) -> float:
        outlooks = self._survey.coverage.outlooks(pmus, self._meters)
        return sum(outlook.worth for outlook in outlooks if outlook.looped) / len(outlooks)
