"""Puts a name to a change or a loss: from the feeder file where it serves, and from what was learned."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from math import log
from typing import TYPE_CHECKING, Any

import numpy as np

from edge_daemon.detect.explain.changes import Occasion
from edge_daemon.detect.explain.cuts import Cut, buses_of, cut_as_learned, cut_in_network, phases_of
from edge_daemon.detect.explain.judge import Expected, Trial, as_usual
from edge_daemon.detect.explain.learned import Learned
from edge_daemon.detect.explain.verdict import UNEXPLAINED, UNSEEN, Verdict, ends_of
from edge_daemon.detect.explain.whereabouts import device_on, stretch_of, surely_beyond
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Candidate
from edge_daemon.detect.normal.baseline import Baseline
from edge_daemon.detect.normal.lens import Change, Lens
from edge_daemon.detect.normal.levels import MAGNITUDE
from edge_daemon.detect.samples import Bools, Channel

if TYPE_CHECKING:
    from edge_daemon.detect.grid.network import Network
    from edge_daemon.detect.grid.tree import Tree

LENS_CHANNELS = 48  # twice as many without a file, where both ends of a line must be among them
FILE_IS_WRONG = 0.01  # the chance that a line switched, if the file has none that fits


class Attribution:
    network: "Network | None" = None
    tree: "Tree | None" = None

    def __init__(self, feeder: Feeder | None, baseline: Baseline) -> None:
        self._map, self.shunts = None, feeder.shunts if feeder else ()
        self._names = {frozenset((b.from_bus, b.to_bus)): b for b in feeder.branches} if feeder else {}
        self._contradictions: tuple[str, ...] = ()
        self.misfit_at: str | None = None  # the bus of the latest change that the file could not explain
        if feeder:
            # These bring in scipy.sparse, which a site without a feeder file can do without.
            from edge_daemon.detect.explain.contradictions import contradictions
            from edge_daemon.detect.explain.mapped import Map
            from edge_daemon.detect.grid.network import Network
            from edge_daemon.detect.grid.tree import Tree

            root = baseline.reference if baseline.reference in feeder.buses else feeder.buses[0]
            self.network = Network(feeder, root, baseline.channels, reverse=_turns_backward(baseline))
            self.tree = Tree(self.network)
            self._map, self._contradictions = (
                Map(self.network, self.tree),
                contradictions(self.network, baseline),
            )

    @property
    def warnings(self) -> tuple[str, ...]:
        misfit = (
            f"nothing in it explains a change near bus {self.misfit_at}: check the lines and switches there"
        )
        return self._contradictions + (misfit,) * bool(self.misfit_at)

    @property
    def has_map(self) -> bool:
        return self._map is not None

    @property
    def branch_ids(self) -> list[str]:
        """By the numbers that verdicts and cuts give."""
        return [branch.id for branch in self.network.branches] if self.network else []

    def judge(
        self, baseline: Baseline, change: Change, occasion: Occasion, expected: Sequence[Expected] = ()
    ) -> Verdict:
        verdict = self._by_file(baseline, change, occasion, expected)
        if verdict and verdict.likeliest != UNEXPLAINED:
            return verdict
        # A wrong file must not blind the detector, so what it can't explain is put to the learned response.
        lens = Lens(baseline, change.size, 2 * LENS_CHANNELS)
        if not lens.take(change.size).any():
            return UNSEEN
        if not verdict and occasion.before is not None and (usual := as_usual(lens, change, expected)):
            return usual
        response = Learned(baseline, lens, change, occasion.before)
        learned = Trial(response, change, occasion).verdict(expected)
        names = {
            key: replace(own, candidates=self.named(own.candidates)) for key, own in learned.names.items()
        }
        if not verdict:
            return replace(learned, names=names)
        # Where the two agree on the line, the file is only somewhat wrong about its impedances.
        agreed = {
            key: own
            for key, own in verdict.names.items()
            if ends_of(own.candidates) == ends_of(names[key].candidates)
        }
        nats = {
            cause: nats + log(FILE_IS_WRONG) * (cause.means in names.keys() - agreed.keys())
            for cause, nats in learned.nats.items()
        }
        return replace(learned, nats=nats, names=names | agreed, misfit=True)

    def _by_file(
        self, baseline: Baseline, change: Change, occasion: Occasion, expected: Sequence[Expected]
    ) -> Verdict | None:
        if not self._map:
            return None
        mapped = self._map.network.mapped
        most = LENS_CHANNELS * (1 + (mapped.sum() <= 2 * LENS_CHANNELS))  # of few PMUs, none can be spared
        lens = Lens(baseline, np.where(mapped, change.size, np.nan), most)
        if not lens.take(change.size).any():
            return None
        if occasion.before is not None and (usual := as_usual(lens, change, expected)):
            return usual
        roots = [group[np.isin(group, lens.channels)][:1] for group in baseline.neighbours.groups]
        upstream = float(np.abs(change.size[MAGNITUDE, np.concatenate(roots)]).max())
        response = self._map.response(lens, upstream, occasion)
        return Trial(response, change, occasion).verdict(expected)

    def cut(self, baseline: Baseline, lost: Bools, live: Bools, switched: Sequence[int]) -> tuple[Cut, bool]:
        """Where the `lost` channels were cut off, and whether the feeder file, if any, allows that."""
        network, tree, buses = self.network, self.tree, buses_of(baseline, lost)
        phases, live_phases = phases_of(baseline, lost, live, self._recorded_phases(buses))
        cut = cut_in_network(network, lost, live, switched) if network else None
        if not (cut and network and tree):
            cut = cut_as_learned(baseline, lost, live)
            unknown = not network or not np.any(lost & network.mapped)
            return replace(
                cut, candidates=self.named(cut.candidates), phases=phases, live_phases=live_phases
            ), unknown
        assert cut.chances is not None
        opened = np.isin(network.phases, list(phases or "ABC"))
        alone = tree.of_branches(cut.chances * ~network.looped(switched)) * tree.radial * bool(phases)
        beyond = surely_beyond(network, tree, alone, opened) & tree.has[:, opened].any(axis=1)
        gone = {*cut.lost_buses, *buses, *(tree.buses[k] for k in np.flatnonzero(beyond))}
        ordered = tuple(bus for bus in dict.fromkeys([*network.buses, *buses]) if bus in gone)
        stretch = stretch_of(network, tree, cut.chances)
        return replace(cut, lost_buses=ordered, stretch=stretch, phases=phases, live_phases=live_phases), True

    def _recorded_phases(self, buses: Sequence[str]) -> set[str] | None:
        network, tree = self.network, self.tree
        if not (network and tree and all(bus in tree.number for bus in buses)):
            return None
        return {phase for bus in buses for phase in compress(network.phases, tree.has[tree.number[bus]])}

    def placed(
        self, candidates: tuple[Candidate, ...], known: dict[int, float] | None = None
    ) -> dict[str, Any]:
        """The fields of a finding that follow from its candidates, or from each branch's `known` chance."""
        if not (self.network and self.tree):
            return {}
        scores, branches = {c.line: c.score for c in candidates}, self.network.branches
        chances = np.array(
            [known.get(k, 0) if known else scores.get(b.id, 0.0) for k, b in enumerate(branches)]
        )
        chances = chances * self.network.closed
        device = device_on(branches[chances.argmax()]) if chances.any() else None
        return {"stretch": stretch_of(self.network, self.tree, chances), "device": device}

    def named(self, candidates: tuple[Candidate, ...]) -> tuple[Candidate, ...]:
        """With the feeder file's name for each pair that it has a branch for."""
        branches = (self._names.get(frozenset((c.from_bus, c.to_bus))) for c in candidates)
        return tuple(
            Candidate(b.id, b.from_bus, b.to_bus, c.score) if b else c
            for b, c in zip(branches, candidates, strict=True)
        )


def _turns_backward(baseline: Baseline) -> bool:
    """Whether phase B leads A, as it does where the phases come in the order ACB."""
    normal = dict(zip(baseline.channels, baseline.normal, strict=True))
    leads = (
        normal.get(Channel(bus, "B"), 0) * normal[Channel(bus, p)].conjugate()
        for bus, p in normal
        if p == "A"
    )
    return bool(np.nansum([np.sign(np.imag(lead)) for lead in leads]) > 0)
