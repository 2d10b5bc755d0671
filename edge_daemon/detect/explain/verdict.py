"""The posterior over the causes of a change, and the lines that it names."""

from dataclasses import dataclass, field, replace
from math import log, log10

import numpy as np

from edge_daemon.detect.explain.changes import Cause, Meaning
from edge_daemon.detect.findings import Candidate, Resolution

MOST_CANDIDATES = 12
LEAST_SCORE = 0.002
LIKELY_SCORE = 0.3
NEWS = LIKELY_SCORE / 2  # a change of score
UNEXPLAINED = Cause("nothing that the feeder's model explains", (), "anything", "unexplained")


@dataclass(frozen=True)
class Named:
    candidates: tuple[Candidate, ...] = ()
    branches: tuple[int, ...] = ()  # the likeliest in the feeder file, one for each line that switched
    chances: dict[int, float] = field(default_factory=dict)  # of each branch in the feeder file
    lost_buses: tuple[str, ...] = ()  # an island


@dataclass(frozen=True)
class Verdict:
    nats: dict[Cause, float]  # the log of prior × likelihood
    names: dict[str, Named] = field(default_factory=dict)  # by meaning
    resolution: Resolution = "line"
    misfit: bool = False  # nothing in the feeder file explains the change, so this is by the learned response

    def odds(self, *meanings: Meaning) -> float:
        """The log odds that the cause has one of these meanings."""
        return self.odds_of([cause for cause in self.nats if cause.means in meanings])

    def odds_of(self, causes: list[Cause]) -> float:
        sides = ([nats for c, nats in self.nats.items() if (c in causes) == side] for side in (True, False))
        own, other = (float(np.logaddexp.reduce(side, initial=-np.inf)) for side in sides)
        return own - other

    @property
    def outage_nats(self) -> float:
        return self.odds("mesh", "island")

    @property
    def likeliest(self) -> Cause:
        return max(self.nats, key=lambda cause: self.nats[cause])

    @property
    def kind(self) -> Meaning:
        """Of the outage, if it is one."""
        return "island" if self.odds("island") > self.odds("mesh") else "mesh"

    @property
    def named(self) -> Named:
        return self.names.get(self.kind, Named())

    @property
    def otherwise(self) -> Cause:
        """The likeliest cause that is no outage."""
        return max((c for c in self.nats if c.means not in ("mesh", "island")), key=lambda c: self.nats[c])

    @property
    def text(self) -> str:
        best, second = self.likeliest, self.otherwise
        return f"The voltages fit {best.text} {times_text(self.nats[best] - self.nats[second])} {second.text}"

    def given(self, evidence: dict[str, float]) -> "Verdict":
        """With the `evidence` for each prediction of what follows."""
        return replace(self, nats={cause: nats + evidence[cause.then] for cause, nats in self.nats.items()})

    def within(self, most: float) -> "Verdict":
        """With a harmless cause at most `most` behind the best, which later evidence can still bear out."""
        rival, least = self.otherwise._replace(then="same"), max(self.nats.values()) - most
        return replace(self, nats=self.nats | {rival: max(self.nats.get(rival, least), least)})


UNSEEN = Verdict({Cause("a change that too few instruments saw", (), "anything"): 0})


def times_text(nats: float) -> str:
    if nats > log(1e6):
        return "over a million times better than"
    ratio = np.exp(max(nats, 0))
    return f"about {round(ratio, -int(log10(ratio))):,.0f} times better than"


def shortlist(candidates: list[Candidate]) -> tuple[Candidate, ...]:
    """Best first, each once, without the hopeless."""
    best: dict[tuple[str | None, frozenset[str]], Candidate] = {}
    for c in sorted(candidates, key=lambda c: -c.score):
        key = c.line, frozenset((c.from_bus, c.to_bus))
        best.setdefault(key, Candidate(c.line, c.from_bus, c.to_bus, round(min(c.score, 0.999), 3)))
    ranked = list(best.values())[:MOST_CANDIDATES]
    return tuple(ranked[:1] + [c for c in ranked[1:] if c.score >= LEAST_SCORE])


def ends_of(candidates: tuple[Candidate, ...]) -> set[str]:
    """The buses of the best candidate."""
    return {bus for c in candidates[:1] for bus in (c.from_bus, c.to_bus)}


def likely_ends(candidates: tuple[Candidate, ...]) -> list[set[str]]:
    return [ends_of((c,)) for c in candidates if c.score > LIKELY_SCORE]


def differ(old: tuple[Candidate, ...], new: tuple[Candidate, ...]) -> bool:
    """Whether going from `old` to `new` is worth an operator's attention."""
    scores = {frozenset((c.from_bus, c.to_bus)): c.score for c in old}
    moved = any(abs(c.score - scores.get(frozenset((c.from_bus, c.to_bus)), 0)) > NEWS for c in new)
    return bool(new) and (moved or ends_of(new) != ends_of(old))
