"""What the detector would make of each line's opening, foreseen from the feeder file alone.

A line that cuts buses off is seen if a PMU is among them, or enough meters to bear each other out: one alone
only falls silent. A line in a loop is seen if its step at the PMUs fits the line better than any load: the
detector's comparison, on the positive-sequence circuit, with assumed loads and errors of their expected size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import log
from typing import Literal, NamedTuple

import numpy as np

from edge_daemon.detect.explain.attribution import LENS_CHANNELS
from edge_daemon.detect.explain.changes import Happenings, customer, jump
from edge_daemon.detect.explain.fit import TAIL
from edge_daemon.detect.explain.response import FULL_DROP
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.graph import bridges, search
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.samples import Bools, Channel, Complexes, Floats, Ints
from edge_daemon.detect.settings import SURE_SHARE, Settings

Sight = Literal["at_once", "by_meter", "doubtful", "unseen"]


class Assumed(NamedTuple):
    """Of a feeder whose loads are not known, and of the detector on it."""

    loaded_drop: float = 0.03  # at the farthest bus, with the same load at every bus
    load_spread: float = 0.7  # of each real load about that one
    flicker: float = 0.01  # of each load in a second: a few appliances in 100 kW
    noise_pu: float = 2e-5  # a μPMU's
    loadlike_error: float = 0.05  # of a step, what wrong impedances turn into a pattern like loads'
    other_error: float = 0.03  # and into any other
    margin: float = 1.5  # over the threshold before an alarm is promised, since these nats are rough
    alike_nats: float = 3.0  # a rival this close takes a twentieth of the score, and now and then the lead
    least_growth: float = 3.0  # of the variance along a step, to prove it within a minute
    naming_share: float = 0.5  # of a line's worth, which is shared with the lines that look alike
    enough_meters: int = 3  # at one bus, for their gasps to outweigh that they were pulled


class Effort(NamedTuple):
    """How much is weighed for each suggestion; a larger feeder is sampled."""

    sites: int = 130
    lines: int = 130
    devices: int = 150  # whose naming is worked out at once, which bounds the memory too
    of_each_kind: int = 16  # of sites for currents, and at far ends
    lines_a_lens: int = 8  # where PMUs are too many to weigh at once, this many share a choice of them


ASSUMED, EFFORT = Assumed(), Effort()
WORTH = {"at_once": 1.0, "by_meter": 0.5, "doubtful": 0.4, "unseen": 0.0}  # of a line, in choosing a site


@dataclass(frozen=True)
class Outlook:
    """What to expect if one line opens."""

    line: Branch
    looped: bool  # every bus stays supplied
    sight: Sight
    alike: frozenset[str]  # the ids that the alarm would list, its own among them; empty if unseen

    @property
    def worth(self) -> float:
        return WORTH[self.sight] * (1 - ASSUMED.naming_share * (1 - 1 / max(1, len(self.alike))))


class Coverage:
    def __init__(self, feeder: Feeder, reference: str, alpha: float = Settings.alpha) -> None:
        """`reference` is the substation bus, and must have a closed branch."""
        network = Network(feeder, reference, [Channel(reference, "A")])
        self.buses, self._branches = network.buses, network.branches
        self._number = {bus: k for k, bus in enumerate(self.buses)}
        self._spurs = _Spurs(network)
        self._loops = _Loops(feeder, reference, network, SURE_SHARE * log((1 - alpha) / alpha))

    def outlooks(self, pmus: Sequence[str], meters: Sequence[str] = ()) -> list[Outlook]:
        """For each supplied, closed branch, in the file's order. `meters` has each meter's bus."""
        at = self._numbers(pmus)
        found = self._spurs.outlooks(at, self._counts(meters))
        found |= self._loops.all_outlooks(at)
        return [found[line] for line in sorted(found)]

    def next_pmu(self, pmus: Sequence[str], meters: Sequence[str] = ()) -> str | None:
        """The bus where one more would add the most worth; None if there is nothing to gain."""
        at, metered = self._numbers(pmus), self._counts(meters)
        loops = self._loops.all_outlooks(at)
        wanting = np.array([line for line, outlook in loops.items() if outlook.worth < 1], np.int64)
        sample = _evenly(wanting, EFFORT.lines)

        def radial(sites: Ints) -> float:
            return sum(outlook.worth for outlook in self._spurs.outlooks(sites, metered).values())

        def looped(sites: Ints, lines: Ints) -> float:
            outlooks, chances = self._loops.outlooks(sites, lines)
            # Chances lead the way while no single PMU more would bring a loop into sight.
            return float(sum(outlook.worth for outlook in outlooks.values()) + chances.sum())

        sites = self._sites(at, metered, wanting)
        gains = np.array([radial(np.append(at, site)) for site in sites], float) - radial(at)
        if len(at) < LENS_CHANNELS:
            worths = np.array([looped(np.append(at, site), sample) for site in sites])
            gains += (worths - looped(at, sample)) * len(wanting) / max(1, len(sample))
        else:  # among so many, one more helps only the lines around it
            for k, site in enumerate(sites):
                for lens, near in self._loops.lenses(at, self._loops.nearest(site, wanting)):
                    gains[k] += looped(np.append(lens, site), near) - looped(lens, near)
        return self.buses[sites[gains.argmax()]] if gains.max(initial=0) > 1e-3 else None

    def _sites(self, pmus: Ints, meters: Ints, wanting: Ints) -> Ints:
        """Every free bus; or of many, the tips of the longest unseen spurs and ends of the lines in want."""
        free = np.setdiff1d(np.arange(len(self.buses)), pmus)
        if len(free) <= EFFORT.sites:
            return free
        lines = [o.line for o in self._spurs.outlooks(pmus, meters).values() if 0 < o.worth < 1]
        lines += [self._branches[line] for line in wanting]
        ends = np.intersect1d(free, self._numbers([bus for b in lines for bus in (b.from_bus, b.to_bus)]))
        tips = free[np.argsort(-self._spurs.unseen_above(pmus)[free], kind="stable")[: EFFORT.sites // 8]]
        return np.union1d(tips, _evenly(ends, EFFORT.sites // 2))

    def _counts(self, buses: Sequence[str]) -> Ints:
        numbers = np.array([self._number[bus] for bus in buses if bus in self._number], np.int64)
        return np.bincount(numbers, minlength=len(self.buses))

    def _numbers(self, buses: Sequence[str]) -> Ints:
        """Each once, without those beyond an open tie."""
        return np.array([self._number[bus] for bus in dict.fromkeys(buses) if bus in self._number], np.int64)


def look_alikes(outlooks: Sequence[Outlook]) -> list[list[str]]:
    """The sets of lines that an alarm would list together, largest first. They may overlap."""
    place = {outlook.line.id: k for k, outlook in enumerate(outlooks)}
    kept: list[frozenset[str]] = []
    for alike in sorted(dict.fromkeys(o.alike for o in outlooks if len(o.alike) > 1), key=len, reverse=True):
        if not any(alike <= larger for larger in kept):
            kept.append(alike)
    return [sorted(alike, key=place.__getitem__) for alike in kept]


def _evenly(numbers: Ints, most: int) -> Ints:
    count = min(most, len(numbers))
    return numbers[np.arange(count) * len(numbers) // max(1, count)]


class _Spurs:
    """The lines that cut buses off. Those that darken the same instruments can't be told apart."""

    def __init__(self, network: Network) -> None:
        self._network = network
        edges, branch_of = network.conductors(())
        via, bridge = search(network.size, edges, network.roots)[1], bridges(network.size, edges)
        below: dict[int, list[int]] = {}
        for node in np.flatnonzero(via >= 0).tolist():
            below.setdefault(int(edges[via[node]].sum()) - node, []).append(node)
        self._tree: list[tuple[int, int]] = []  # each node and the one above it, from the reference outward
        reached = list(network.roots)
        for above in reached:
            reached += below.get(above, [])
            self._tree += [(node, above) for node in below.get(above, [])]
        self._cut_off: dict[int, list[int]] = {}  # by line, the first node that it cuts off in each phase
        for node, _ in self._tree:
            if bridge[via[node]]:
                self._cut_off.setdefault(int(branch_of[via[node]]), []).append(node)

    def outlooks(self, pmus: Ints, meters: Ints) -> dict[int, Outlook]:
        """`meters` is the number at each bus."""
        fast, every = self._beyond(pmus), self._beyond(np.union1d(pmus, np.flatnonzero(meters)))
        witnesses = np.zeros(self._network.size + 1, np.int64)
        witnesses[self._network.bus_nodes] = ((meters > 0) * 1 + (meters >= ASSUMED.enough_meters))[:, None]
        beyond = witnesses.tolist()
        for node, above in reversed(self._tree):
            beyond[above] += beyond[node]
        branches, chains = self._network.branches, dict[int, set[str]]()
        for line, nodes in self._cut_off.items():
            for node in nodes:
                chains.setdefault(every[node], set()).add(branches[line].id)
        found, alike = {}, {fork: frozenset(chain) for fork, chain in chains.items()}
        for line, nodes in self._cut_off.items():
            # One phase can break alone, so the alarm goes by the dark phase that narrows it down most.
            dark = [alike[every[node]] for node in nodes if every[node] >= 0]
            metered: Sight = "by_meter" if max(beyond[node] for node in nodes) > 1 else "doubtful"
            sight: Sight = "at_once" if max(fast[n] for n in nodes) >= 0 else metered if dark else "unseen"
            found[line] = Outlook(branches[line], False, sight, min(dark, key=len) if dark else frozenset())
        return found

    def unseen_above(self, pmus: Ints) -> Ints:
        """For each bus, how many lines on its way to the reference have no PMU beyond them."""
        beyond, count = self._beyond(pmus), [0] * (self._network.size + 1)
        firsts = {node for nodes in self._cut_off.values() for node in nodes}
        for node, above in self._tree:
            count[node] = count[above] + (node in firsts and beyond[node] < 0)
        most: Ints = np.array(count)[self._network.bus_nodes].max(axis=1)
        return most

    def _beyond(self, buses: Ints) -> list[int]:
        """For each node, the farthest one that has the same of `buses` at or beyond it; -1 if none is."""
        fork = [-1] * (self._network.size + 1)
        for node in self._network.bus_nodes[buses].ravel().tolist():
            fork[node] = node
        for node, above in reversed(self._tree):
            if fork[node] >= 0:
                fork[above] = fork[node] if fork[above] < 0 else above
        return fork


class _Loops:
    """The lines whose opening leaves every bus supplied."""

    def __init__(self, feeder: Feeder, reference: str, whole: Network, threshold: float) -> None:
        self._branches, self._threshold, self._phases = whole.branches, threshold, whole.live.shape[1]
        self.lines = np.flatnonzero(whole.looped(()))
        single = Feeder(tuple(replace(b, phases="A", z0_ohm=None, z_ohm=None) for b in feeder.branches))
        self._network = network = Network(single, reference, [Channel(bus, "A") for bus in whole.buses])
        self._last: tuple[bytes | None, dict[int, Outlook]] = None, {}
        self._load = ASSUMED.loaded_drop / network.uniform_drop
        # Of each line: the voltage across it once open, usually and at least, and its change in a second.
        self._gap, self._least_gap, self._flicker = np.zeros((3, len(self._branches)))
        for line in self.lines.tolist():
            volts = self._volts(line)
            # By reciprocity, `volts` is also the share of each bus's current that the line carries.
            round_loop = abs(1 + network.drops(volts)[line, 0]) * abs(network.admittance[line, 0, 0])
            each = self._load / round_loop * float(np.linalg.norm(volts))
            mean, spread = self._load / round_loop * abs(volts.sum()), ASSUMED.load_spread * each
            self._gap[line], self._least_gap[line] = np.hypot(mean, spread), max(mean - spread, spread / 2)
            self._flicker[line] = ASSUMED.flicker * each

    def all_outlooks(self, pmus: Ints) -> dict[int, Outlook]:
        if self._last[0] != pmus.tobytes():
            self._last = pmus.tobytes(), self.outlooks(pmus, self.lines)[0]
        return self._last[1]

    def nearest(self, bus: int, lines: Ints) -> Ints:
        """One lens's worth of `lines`: those whose ends a load at `bus` moves most like `bus` itself."""
        volts, nodes = self._network.response(np.array([bus]))[0], self._network.ends[lines, :, 0]
        apart = np.abs(volts[nodes] - volts[self._network.bus_nodes[bus, 0]]).sum(axis=1)
        return lines[np.sort(np.argsort(apart)[: EFFORT.lines_a_lens])]

    def outlooks(self, pmus: Ints, lines: Ints) -> tuple[dict[int, Outlook], Floats]:
        """Also each line's rough chance of being seen at once."""
        found = {int(n): Outlook(self._branches[n], True, "unseen", frozenset()) for n in lines}
        chances = [np.zeros(0)]
        for lens, batch in self.lenses(pmus, lines) if len(pmus) > 1 else ():
            gaps = np.concatenate([self._gap[batch], self._least_gap[batch]])
            both, tested, close = self._weigh(lens, np.tile(batch, 2), gaps)
            nats, least, tested = both[: len(batch)], both.reshape(2, -1).min(axis=0), tested[: len(batch)]
            chances.append((1 + np.tanh(2 * (least / self._threshold - 1))) / 2)
            for k in np.flatnonzero((nats >= 0) | tested):
                alike = frozenset(self._branches[n].id for n in (batch[k], *self.lines[close[k]].tolist()))
                sight: Sight = "at_once" if least[k] >= ASSUMED.margin * self._threshold else "doubtful"
                found[int(batch[k])] = Outlook(self._branches[batch[k]], True, sight, alike)
        return found, np.concatenate(chances)

    def _volts(self, line: int) -> Complexes:
        """At each node, for a unit voltage in series with `line`."""
        return self._network.solve(self._network.currents_of(line, np.ones(1, complex)))

    def lenses(self, pmus: Ints, lines: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Batches of lines, each with its PMUs: all, or those nearest its ends and some from everywhere."""
        few = len(pmus) <= LENS_CHANNELS
        size = EFFORT.lines if few else EFFORT.lines_a_lens
        for batch in (lines[first : first + size] for first in range(0, len(lines), size)):
            if few:
                yield pmus, batch
                continue
            nodes = self._network.bus_nodes[pmus, 0]
            ends = [np.argsort(self._volts(line)[nodes].real)[[0, 1, -2, -1]] for line in batch]
            yield np.union1d(pmus[np.ravel(ends)], _evenly(pmus, LENS_CHANNELS // 4)), batch

    def _weigh(self, pmus: Ints, batch: Ints, gaps: Floats) -> tuple[Floats, Bools, Bools]:
        """For each of `batch`: its step's nats, whether a test would prove it, and the lines like it."""
        response = self._network.response(pmus)
        transfer = self._network.branch_transfer(response)[:, :, 0]
        largest = np.abs(transfer[:, batch] - np.median(transfer[:, batch].real, axis=0)).max(axis=0)
        # Only differences between PMUs count. In the modes of the loads, every covariance here is diagonal.
        loads = response[:, :-1] - response[:, :-1].mean(axis=0)
        strength, modes = np.linalg.eigh(loads @ loads.conj().T)
        strength, onto = np.maximum(strength[1:], 0), modes[:, 1:].conj().T
        loads, transfer = onto @ loads, onto @ (transfer - transfer.mean(axis=0))
        steps = (transfer[:, batch] * gaps).T  # (batch, modes)
        power = np.abs(steps) ** 2
        square = power.sum(axis=1, keepdims=True)
        everyday = (ASSUMED.flicker * self._load) ** 2 * strength
        like_loads = square * strength / (strength.sum() + 1e-30)
        variance = 2 * ASSUMED.noise_pu**2 + everyday + ASSUMED.loadlike_error**2 * like_loads
        variance += ASSUMED.other_error**2 * square / len(strength)

        lines = self._fit(steps, variance, transfer[:, self.lines])
        # Loads along a spur without a PMU all look the same, so one stands for the rest.
        marks = np.round(np.sqrt(1 + np.arange(len(pmus))) @ response[:, :-1] / self._network.typical_ohm, 3)
        _, distinct, counts = np.unique(marks, return_index=True, return_counts=True)
        line = _pooled(lines, np.ones(len(self.lines), np.int64))
        load = _pooled(self._fit(steps, variance, loads[:, distinct]), counts)
        quiet = everyday + ASSUMED.noise_pu**2 / 10  # a second's frames are averaged
        wider = variance + 2 * like_loads + square * quiet / quiet.sum()  # many loads at once
        scattered = self._evidence((power / wider).sum(axis=1), np.log(wider / variance).sum(axis=1), steps)
        # The detector's own priors, for a step of this size; a load must be large to make a large one.
        size, amounts = np.maximum(largest * np.abs(gaps), ASSUMED.noise_pu), steps[:, :1]
        opens = Settings().rho_per_hour * jump(size, amounts)
        switches = (Happenings.load.an_hour or 0) * customer(size / FULL_DROP, amounts)
        nats = line - np.logaddexp(load, scattered) + np.log(opens / switches)

        growth = 1 + (np.abs(transfer[:, batch].T * self._flicker[batch, None]) ** 2 / quiet).sum(axis=1)
        tested = (nats > -2 * self._threshold) & (growth > ASSUMED.least_growth)
        return nats, tested, lines > lines.max(axis=1, keepdims=True) - ASSUMED.alike_nats

    def _fit(self, steps: Complexes, variance: Floats, causes: Complexes) -> Floats:
        """The evidence (steps, causes) for each of `causes` (modes, causes), in any amount."""
        power, shapes = np.abs(steps) ** 2, np.abs(causes) ** 2
        prior = power.sum(axis=1, keepdims=True) / (shapes.sum(axis=0) + 1e-30)
        inner = 1 + prior * ((1 / variance) @ shapes)
        explained = prior * np.abs((steps.conj() / variance) @ causes) ** 2 / inner
        left = np.maximum((power / variance).sum(axis=1, keepdims=True) - explained, 0)
        return self._evidence(left, np.log(inner), steps)

    def _evidence(self, left: Floats, log_det: Floats, steps: Complexes) -> Floats:
        """Student's t, for two real numbers a mode and a phase. The errors add one to `left` in each mode."""
        parts, modes = 2 * self._phases, steps.shape[1]
        misfit = (TAIL + parts * modes) * np.log1p(parts * (left + modes - 1) / TAIL)
        return np.asarray(-(parts * log_det + misfit) / 2)


def _pooled(evidence: Floats, counts: Ints) -> Floats:
    """For each row, the evidence for a family that has each column `counts` times."""
    best = evidence.max(axis=1)
    return np.asarray(
        best + np.log(np.exp(np.maximum(evidence - best[:, None], -100)) @ counts / counts.sum())
    )
