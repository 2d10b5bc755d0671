"""Finds the places to which faults keep returning, as they do to a branch or a cracked insulator.

By chance, a fault falls at bus p with that bus's share π(p) of the feeder's wires, half by length and half
by spans, as the detector assumes in placing it. A weak spot at p would cause some part θ of all faults.
Fault i's places and scores give r_i(p), its chance of being at p over π(p), so the odds on a weak spot are

    Σ_p π(p) · mean over θ of Π_i (1 − θ + θ · r_i(p))

If the scores are right, the odds' mean by chance alone is 1, so they reach `ODDS` at most once in `ODDS`,
though every place is tried. A fault that is placed vaguely counts for little. The scores' errors are alike
for all faults, and would add up: so a place must also have several times its share of them.
"""

import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf, log

import numpy as np

from edge_daemon.detect.explain.whereabouts import LISTED, PLACE_M
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import US_PER_S, Floats, Ints
from edge_daemon.events import unstamp
from edge_daemon.headline import LIKELY, phase_names
from edge_daemon.state.history import Incident

ODDS = 20  # it asks for a look along the line, and is no alarm
WINDOW_DAYS = 90  # a season: trees grow, and are cut
QUIET_DAYS = 30  # with no fault for this long, a place has been mended or has stopped mattering
SEQUENCE_S = 60  # faults at one place within a recloser's sequence are one fault
EXCESS = 3  # times its share of the faults, each counted by its score; less could be the scores' error
RIVAL = 0.2  # of the best place's odds, another that the same faults could be at is named too
MAX_FAULTS, MAX_SPOTS = 200, 5
_PARTS = ((np.arange(16) + 0.5) / 16) ** 2  # θ; small parts are likelier
_DAY_US = 86400 * US_PER_S


@dataclass(frozen=True)
class Recurrence:
    buses: tuple[str, ...]  # the likeliest, then any others that the PMUs can't tell from it
    score: float  # the faults' mean, for the first of `buses`
    faults: tuple[Incident, ...]  # oldest first
    among: int  # the feeder's placed faults
    expected: float  # of them, here by chance

    @property
    def text(self) -> str:
        first, last = self.faults[0].onset[:10], self.faults[-1].onset[:10]
        phases = {incident.fault.phases for incident in self.faults if incident.fault}
        alike = f", all on {phase_names(*phases)}" if len(phases) == 1 else ""
        when = f"on {last}" if first == last else f"from {first} to {last}"
        near = " near" if self.score > LIKELY else ", perhaps near"
        chance = f"{self.expected:.1f}" if self.expected >= 0.1 else "under 0.1"
        return (
            f"Faults keep returning{near} bus {' or '.join(self.buses)}: {len(self.faults)} of the feeder's "
            f"{self.among} in {WINDOW_DAYS} days, where chance would put {chance} ({when}{alike}). "
            "Look there for a branch or a cracked insulator"
        )


@dataclass(frozen=True, eq=False)
class _Placed:
    incident: Incident
    scores: dict[int, float]  # by bus, of its places
    buses: Ints  # all that are near them
    ratios: Floats  # r(p) at `buses`
    elsewhere: float  # r(p) at any other bus

    @property
    def named(self) -> list[int]:
        """Its places, less the unlikely ones."""
        return [bus for bus, score in self.scores.items() if score >= RIVAL * max(self.scores.values())]

    def may_be_at(self, buses: Ints) -> bool:
        return any(bus in buses for bus in self.named)


class WeakSpots:
    """Does no work until there are two faults to compare."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._sight = lru_cache(MAX_FAULTS * LISTED.places)(self._within_sight)

    def find(self, incidents: Iterable[Incident], now_us: int) -> list[Recurrence]:
        """The surest first."""
        recent = [it for it in lately(incidents) if 0 <= now_us - unstamp(it.onset) < WINDOW_DAYS * _DAY_US]
        if len(recent) < 2:
            return []
        faults, found = self._place(recent), list[Recurrence]()
        among, shares = len(faults), self._shares.copy()
        while len(faults) > 1 and len(found) < MAX_SPOTS:
            odds = shares * self._likelihood(faults)
            if odds.sum() < ODDS:
                break
            bus = self._likeliest(odds, faults)
            near = self._near(bus)
            if odds[near].sum() < ODDS:
                break
            if not (here := [fault for fault in faults if fault.may_be_at(near)]):
                break
            expected = among * float(self._shares[near].sum())
            likely = sum(score for fault in here for at, score in fault.scores.items() if at in near)
            if len(here) > 1 and likely >= EXCESS * expected and not _is_quiet(here[-1].incident, now_us):
                buses, own = self._rivals(bus, odds, here), tuple(fault.incident for fault in here)
                found.append(Recurrence(buses, likely / len(here), own, among, expected))
            faults, shares[near] = [fault for fault in faults if fault not in here], 0
        return found

    def _place(self, incidents: Sequence[Incident]) -> list[_Placed]:
        """Leaves out repeats within a sequence, and faults at buses that the feeder no longer has."""
        faults = []
        counted_us: dict[int, int] = {}  # by bus, when a fault that may have been there last counted
        for incident in incidents:
            places = incident.fault.places if incident.fault else ()
            scores = {self._number[p.bus]: p.score for p in places if p.bus in self._number and p.score}
            onset_us = unstamp(incident.onset)
            if scores and onset_us - counted_us.get(next(iter(scores)), -inf) >= SEQUENCE_S * US_PER_S:
                faults.append(fault := self._spread(incident, scores))
                counted_us.update(dict.fromkeys(fault.buses.tolist(), onset_us))
        return faults

    def _spread(self, incident: Incident, scores: dict[int, float]) -> _Placed:
        """A score is for the buses near its place that no better place has; what is left is for the rest."""
        total, shares, ratios = sum(scores.values()), self._shares, np.zeros(len(self._shares))
        for bus, score in scores.items():
            near = self._near(bus)
            if len(own := near[ratios[near] == 0]):
                ratios[own] = score / max(1, total) / shares[own].sum()
        buses, rest = np.flatnonzero(ratios), float(shares[ratios == 0].sum())
        return _Placed(incident, scores, buses, ratios[buses], max(0, 1 - total) / rest if rest else 0)

    def _likelihood(self, faults: Sequence[_Placed]) -> Floats:
        """For each bus near a fault, of a weak spot there against none. Scaled down if it would overflow."""
        buses = np.unique(np.concatenate([fault.buses for fault in faults]))
        nats = np.zeros((len(buses), len(_PARTS)))
        for fault in faults:
            far = np.log1p((fault.elsewhere - 1) * _PARTS)
            nats += far
            nats[buses.searchsorted(fault.buses)] += np.log1p(np.outer(fault.ratios - 1, _PARTS)) - far
        likelihood = np.zeros(len(self._shares))
        likelihood[buses] = np.exp(nats - max(0, nats.max() - log(1e100))).mean(axis=1)
        return likelihood

    def _likeliest(self, odds: Floats, faults: Sequence[_Placed]) -> int:
        """Of the buses that the faults name, the one with the most odds near it."""

        def odds_near(bus: int) -> float:
            buses, apart_m = self._sight(bus)
            return float(odds[buses] @ (1 - apart_m / (2 * PLACE_M)))

        return max(sorted({bus for fault in faults for bus in fault.named}), key=odds_near)

    @staticmethod
    def _is_at(fault: _Placed, near: Ints, odds: Floats) -> bool:
        """Whether the weak spot is likelier than chance to have caused it, were their rates alike."""
        weights = odds[fault.buses] * np.isin(fault.buses, near)
        return bool(weights @ fault.ratios / odds[near].sum() + fault.elsewhere > 1)

    def _rivals(self, bus: int, odds: Floats, here: Sequence[_Placed]) -> tuple[str, ...]:
        buses, left = [bus], odds.copy()
        least = RIVAL * odds[self._near(bus)].sum()
        while len(buses) < LISTED.places:
            left[self._near(buses[-1])] = 0
            near = self._near(rival := self._likeliest(left, here))
            if left[near].sum() < least or 2 * sum(self._is_at(it, near, left) for it in here) <= len(here):
                break
            buses.append(rival)
        return tuple(self._feeder.buses[k] for k in buses)

    @cached_property
    def _number(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self._feeder.buses)}

    @cached_property
    def _spans(self) -> tuple[Ints, Ints, Floats, Ints]:
        """Each closed branch from either end, sorted by that end: it, the other, the metres, the phases."""
        from edge_daemon.detect.grid.tree import guessed_m

        closed = [b for b in self._feeder.branches if b.closed]
        ends = np.array([(self._number[b.from_bus], self._number[b.to_bus]) for b in closed], np.int64)
        metres = np.array([guessed_m(b) if b.length_m is None else b.length_m for b in closed], float)
        wires = np.array([len(b.phases) for b in closed], np.int64)
        order = ends.ravel().argsort(kind="stable")
        return ends.ravel()[order], ends.ravel()[order ^ 1], metres[order // 2], wires[order // 2]

    @cached_property
    def _shares(self) -> Floats:
        starts, _, metres, wires = self._spans
        weights = np.bincount(starts, wires * (1 + metres / (metres.mean() or 1)), len(self._number))
        shares: Floats = np.maximum(weights, 1.0)  # a bus behind an open switch may be in use all the same
        return shares / float(shares.sum())

    def _near(self, bus: int) -> Ints:
        return self._sight(bus)[0]

    def _within_sight(self, bus: int) -> tuple[Ints, Floats]:
        """The buses that are at the same place, and the metres to each along the lines."""
        starts, others, metres, _ = self._spans
        reached, queue = dict[int, float](), [(0.0, bus)]
        while queue and queue[0][0] <= PLACE_M:
            apart_m, at = heapq.heappop(queue)
            if at not in reached:
                reached[at] = apart_m
                own = slice(*starts.searchsorted([at, at + 1]))
                for other, length_m in zip(others[own].tolist(), metres[own].tolist(), strict=True):
                    heapq.heappush(queue, (apart_m + length_m, other))
        return np.array(list(reached)), np.array(list(reached.values()))


def lately(incidents: Iterable[Incident]) -> list[Incident]:
    """The newest with a placed fault, which are all that `find` weighs."""
    placed = (it for it in incidents if it.fault and it.fault.places)
    return sorted(placed, key=lambda incident: incident.onset)[-MAX_FAULTS:]


def _is_quiet(last: Incident, now_us: int) -> bool:
    return now_us - unstamp(last.onset) > QUIET_DAYS * _DAY_US
