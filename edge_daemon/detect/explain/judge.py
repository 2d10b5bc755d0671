"""Puts one change to every cause, and gives the posterior."""

from collections.abc import Sequence
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.changes import CAUSES, EVERYDAY, FLICKER, Cause, Occasion, customer
from edge_daemon.detect.explain.fit import (
    LEAST_SHARE,
    TAIL,
    Fits,
    Fitter,
    both_ways,
    evidence_of,
    gram,
    penalty,
)
from edge_daemon.detect.explain.response import Response
from edge_daemon.detect.explain.verdict import MOST_CANDIDATES, UNEXPLAINED, Named, Verdict, shortlist
from edge_daemon.detect.normal.lens import Change, Lens
from edge_daemon.detect.samples import Complexes, Floats, Ints

SCALE_ERROR = 0.01  # of a change, since voltages are not exactly 1 p.u.
MISFIT = 4.0  # a cause that leaves this many times the expected error doesn't explain the change
HOPELESS_NATS = 15.0  # no later evidence is trusted to make up for more
DETOUR = 5.0  # how many times as far a load may move the voltages, with a line open
LIKELIEST, SPREAD = 4, 20  # members that are tried in pairs: the best alone, and some from everywhere


class Expected(NamedTuple):
    """A step that an earlier one makes likely, such as its undoing."""

    cause: Cause
    chance: float
    mean: Floats  # (2, channels); NaN where the earlier step wasn't seen
    spread: Floats  # (k, 2, channels), each one standard deviation
    standing: Floats  # likewise, the shapes of any other lines that are out
    branches: tuple[int, ...] = ()  # in the feeder file, that made the earlier step


def _usual_left(rows: int) -> float:
    """The most whitened squared error that chance leaves: two standard deviations over its mean."""
    return rows + sqrt(8 * rows)


def as_usual(lens: Lens, change: Change, expected: Sequence[Expected]) -> Verdict | None:
    """Saves a trial, if everyday variation and the open lines' flicker leave nothing to explain."""
    size = lens.take(change.size)
    flickers = [gram(lens.take(e.spread)) for e in expected if e.cause == FLICKER and e.chance > 0.5]
    covariance = sum(flickers, lens.covariance(change.intervals, change.frames))
    if evidence_of(size, covariance)[1] > _usual_left(len(lens)):
        return None
    return Verdict({FLICKER if flickers else EVERYDAY: 0})


class Trial:
    def __init__(self, response: Response, change: Change, occasion: Occasion) -> None:
        self._response, self._occasion, lens = response, occasion, response.lens
        self._size = size = lens.take(change.size)
        self._square = float(size @ size)
        self._noise = lens.covariance(change.intervals, change.frames)
        self._noise += lens.independent(np.full(change.size.shape, SCALE_ERROR**2 * self._square / len(lens)))
        exact = self._noise + self._free(
            np.vstack([lens.take(occasion.shapes), response.shapes_of(occasion.switched)])
        )
        exact += response.upstream_errors(size)
        exact += lens.independent(np.tile(occasion.islanded * self._square, (2, 1)))
        # The response is wrong only about the part of the change that is not everyday variation.
        self._as_noise = evidence_of(size, self._noise)
        share = max(1 - MISFIT * len(lens) / (self._as_noise[1] + 1e-30), 1 / SPREAD)
        rough = Fitter(size, exact + share * response.errors(size, None))
        self._wrong = share * response.errors(size, rough)
        self._errors = exact + self._wrong
        self._fitter = Fitter(size, self._errors)
        stations = both_ways(lens, np.equal.outer(np.arange(len(lens.channels)), lens.grid) + 0j)
        directions = {"bus": response.loads, "line": response.lines, "pmu": stations}
        self._families = {kind: self._fitter.whitened(each) for kind, each in directions.items()}
        self._fits: dict[tuple[str, ...], Fits] = {
            (kind,): self._fitter.alone(family) for kind, family in self._families.items()
        }
        self._fits["everywhere",] = self._everywhere()
        # One PMU's jump needs no impedances, so nothing but everyday variation may be left beside it.
        jumps, left = self._fits["pmu",], Fitter(size, exact).each(stations).left
        usual = _usual_left(len(lens))
        jumps.evidence[:] -= penalty(np.maximum(left, usual), len(lens)) - penalty(usual, len(lens))

    def verdict(self, expected: Sequence[Expected]) -> Verdict:
        weighed = {cause: self._weigh(cause) for cause in CAUSES if len(cause.parts) == 1}
        if self._in_doubt(weighed):
            self._fit_pairs()
            weighed = {c: weighed[c] if c in weighed else self._weigh(c) for c in CAUSES}
        nats = {self._told(cause, each): _total(each) for cause, each in weighed.items()}
        rows, (evidence, left) = len(self._size), self._as_noise
        if self._occasion.before is not None:  # a growth has been tested against that already
            nats[EVERYDAY] = evidence - TAIL * log(max(left / rows, 1)) / 2  # anything larger is a customer's
        fitted = [(f.evidence.max(), f.left[f.evidence.argmax()]) for f in self._fits.values() if len(f.left)]
        own_lines = {branches: self._own_lines(branches) for branches in {e.branches for e in expected}}
        for each in expected:
            own = self._as_expected(each, own_lines[each.branches]) + log(each.chance)
            nats[each.cause] = float(np.logaddexp(nats.get(each.cause, -np.inf), own))
        # What no cause explains is held to be as likely as the best would be, if that only just did.
        evidence, left = max(fitted)
        rare = self._occasion.outages_an_hour * self._occasion.span_s / 3600 / len(self._response.sites)
        nats[UNEXPLAINED] = float(evidence + penalty(left, rows) - penalty(MISFIT * rows, rows) + log(rare))
        names = {meaning: self._named(weighed, meaning) for meaning in ("mesh", "island", "tie")}
        return Verdict(nats, names, self._response.resolution)

    def _free(self, directions: Floats) -> Floats | float:
        """Whatever happens also moves the `directions` of the open lines, by up to several times as much."""
        if not len(directions):
            return 0.0
        units = directions / (np.linalg.norm(directions, axis=1, keepdims=True) + 1e-30)
        rest = self._size - np.linalg.lstsq(units.T, self._size, rcond=1e-6)[0] @ units
        usual = self._noise.trace()
        return gram(units) * min(self._square, usual + DETOUR**2 * max(rest @ rest - 2 * usual, 0))

    def _everywhere(self) -> Fits:
        """Many loads at once: each its own way, all alike, or as they do every day."""
        loads, exact = self._response.loads, self._errors
        ways = gram(loads), gram(loads.mean(axis=0)), self._response.lens.scatter
        spread = self._square * sum(each / (each.trace() + 1e-30) for each in ways)
        evidence, left = np.transpose(
            [evidence_of(self._size, exact + share * spread) for share in (0.03, 1)]
        )
        size = np.full((2, 1), np.sqrt(2 * self._square * len(loads) / (ways[0].trace() + 1e-30)))
        return Fits(np.zeros((2, 1), np.int64), evidence, left, np.zeros((2, 1, 1), complex), size)

    def _in_doubt(self, weighed: dict[Cause, Floats]) -> bool:
        """Whether it is worth trying two happenings at once. This only saves time."""
        lines, loads = self._fits["line",], self._fits["bus",]
        opening, other = (
            max(_total(each) for cause, each in weighed.items() if (cause.means == "harmless") == harmless)
            for harmless in (False, True)
        )
        site = loads.evidence.argmax()
        common = customer(loads.sizes[site], loads.amounts[site])[0] > 1 / SPREAD
        explained = common and loads.left[site] < len(self._size)
        return bool(len(lines.left)) and (opening > other - HOPELESS_NATS or not explained)

    def _fit_pairs(self) -> None:
        response, fits = self._response, self._fits
        sites, lines, pmus = (np.argsort(-fits[kind,].evidence, kind="stable") for kind in self._families)
        # The likeliest alone may lie between the true two, so its best partner is paired with all too.
        partner, beside = (
            self._partners(kind, best[:1], sites) for kind, best in (("bus", sites), ("line", lines))
        )
        near, many = np.union1d(sites[:LIKELIEST], response.ends[lines[:LIKELIEST]]), lines[: SPREAD**2]
        some = np.concatenate(
            [near, beside, sites[:SPREAD], np.arange(len(sites))[:: 1 + len(sites) // SPREAD]]
        )
        taps = lines[np.argsort(-response.shares["regulator"][lines], kind="stable")[:LIKELIEST]]
        pairs = {
            ("bus", "bus"): ((np.append(sites[0], partner[0]), sites), (near, near)),
            ("line", "bus"): (
                (np.append(lines[:LIKELIEST], taps), some),
                (many, np.r_[sites[0], partner[0], beside[0]]),
            ),
            ("line", "line"): ((lines[: 2 * response.shares["loop"].any()], many),),
            ("pmu", "bus"): ((pmus[:1], some),),
        }
        fits |= {kinds: self._together(kinds, *sides) for kinds, sides in pairs.items()}
        two, most = fits["line", "line"].evidence, fits["line",].evidence.max() + response.second_nats
        two -= max(two.max(initial=-np.inf) - most, 0)

    def _partners(self, kind: str, first: Ints, sites: Ints) -> Ints:
        """The `sites` at which a load best makes up what `first` leaves."""
        fits = self._together((kind, "bus"), (first, sites))
        return fits.members[np.argsort(-fits.evidence, kind="stable")[:LIKELIEST], 1]  # type: ignore[no-any-return]

    def _together(self, kinds: tuple[str, str], *sides: tuple[Ints, Ints]) -> Fits:
        return self._fitter.together(self._families[kinds[0]], self._families[kinds[1]], *sides)

    def _weigh(self, cause: Cause) -> Floats:
        """The log of prior × likelihood, for each member of its family."""
        kinds, response = cause.kinds, self._response
        fits = self._fits[kinds]
        nats, chance = (
            fits.evidence + response.also(kinds, fits),
            np.full(len(fits.evidence), cause.chance(self._occasion)),
        )
        for k, (part, (sizes, amounts)) in enumerate(zip(cause.parts, self._amounts(cause), strict=True)):
            chance *= self._share(cause, k) * part.chance(self._occasion, sizes, amounts, second=k > 0)
            nats += response.nats(part.where, fits.members[:, k]) if kinds[k] == "line" else 0
        if cause.parts[0].where in ("longer", "radial"):  # the other happening's current crosses it
            chance *= response.beyond(*fits.members.T)
        if cause.parts[0].where == "radial":
            chance *= response.could_carry(fits.members[:, 0], fits.sizes[:, 1])
        if kinds == ("line", "line") and len(nats):
            chance *= np.not_equal(*fits.members.T) * response.can_both_open(*fits.members[nats.argmax()])
        with np.errstate(divide="ignore"):
            return nats + np.log(chance)  # type: ignore[no-any-return]

    def _amounts(self, cause: Cause) -> list[tuple[Floats, Complexes]]:
        """The sizes and the amounts of each of its happenings, as their laws take them."""
        fits, response = self._fits[cause.kinds], self._response
        found = [(fits.sizes[:, k], fits.amounts[:, k]) for k in range(len(cause.parts))]
        if cause.parts[0].where == "ends":
            return [(found[0][0] / response.drops[fits.members[:, 0]], found[0][1]), *found[1:]]
        if cause.parts[0].where == "longer":
            lines = fits.members[:, 0]
            needed = fits.sizes[:, 0] / (response.drops[lines] + 1e-30)
            load = response.load_beyond(lines, np.abs(found[1][1]).max(axis=1), needed) + 1e-30
            return [(needed / load / response.slack, found[0][1]), (load, found[1][1])]
        for k, kind in enumerate(cause.kinds):
            if kind == "line" and response.jumps is not None:
                jumps = response.jumps[fits.members[:, k]]
                found[k] = np.abs(jumps).max(axis=1) + 1e-30, jumps
        return found

    def _share(self, cause: Cause, k: int) -> Floats | float:
        """The chance of each member's place, for one of a cause's happenings."""
        part, members = cause.parts[k], self._fits[cause.kinds].members
        if part.where == "everywhere":
            return 1 / len(members)
        if part.where not in ("bus", "pmu"):
            return self._response.shares[part.where][members[:, k]]
        if part.given:  # somewhere beyond the line
            return (
                1
                / np.maximum(np.bincount(members[:, 0], self._response.beyond(*members.T)), 1)[members[:, 0]]
            )
        return 1 / len(self._families[part.where].white)

    def _own_lines(self, branches: tuple[int, ...]) -> tuple[Floats, float] | None:
        """The projection onto these branches' shapes in the file, and what else is known of them."""
        response, lines = self._response, self._fits["line",]
        if not len(known := response.shapes_of(branches)):
            return None
        own = np.isin(response.branches(np.arange(len(response.lines))), branches)
        also = np.broadcast_to(response.also(("line",), lines), own.shape)[own].max()
        return np.linalg.pinv(known, rcond=1e-6) @ known, float(also)

    def _as_expected(self, expected: Expected, own_lines: tuple[Floats, float] | None) -> float:
        lens = self._response.lens
        mean, spread = lens.take(np.nan_to_num(expected.mean)), lens.take(expected.spread)
        errors = self._noise + self._free(lens.take(expected.standing))
        unseen = lens.independent(
            (np.isnan(expected.mean) + self._occasion.islanded * SCALE_ERROR / 10) * self._square
        )
        nats = evidence_of(self._size - mean, errors + unseen + gram(spread))[0]
        if not own_lines:
            return nats
        onto, also = own_lines  # the file's shape is free of the earlier step's noise
        varied = gram(spread @ onto)
        varied += onto * LEAST_SHARE**2 * varied.trace() / onto.trace()  # on a phase that carried nothing too
        # The file is wrong in proportion to what is expected, however large the change.
        wrong = self._wrong * min(1, (mean @ mean + varied.trace()) / self._square)
        return max(nats, evidence_of(self._size - mean @ onto, errors + wrong + varied)[0]) + also

    def _told(self, cause: Cause, nats: Floats) -> Cause:
        """With the likeliest place in its text."""
        if "{" not in cause.text or not len(nats):
            return cause
        member, kind = int(self._fits[cause.kinds].members[nats.argmax(), 0]), cause.kinds[0]
        if kind == "line":
            line = self._response.candidate(member, 0)
            return cause._replace(text=cause.text.format(line=line.line or f"{line.from_bus}-{line.to_bus}"))
        buses = self._response.lens.buses if kind == "pmu" else self._response.sites
        return cause._replace(text=cause.text.format(bus=buses[member]))

    def _named(self, weighed: dict[Cause, Floats], meaning: str) -> Named:
        """The chance of each line, given that one of the causes with this meaning is right."""
        response = self._response
        own = {
            c: _total(each) for c, each in weighed.items() if c.means == meaning and _total(each) > -np.inf
        }
        if not own:
            return Named()
        chances, total = np.zeros(len(response.lines)), _total(np.array([*own.values()]))
        for cause, nats in ((c, nats) for c, nats in own.items() if nats > total - HOPELESS_NATS / 2):
            doubted = response.ranked(weighed[cause], cause, self._fits[cause.kinds])
            for members in self._lines_of(cause).T:
                np.add.at(chances, members, np.exp(doubted - _total(doubted) + nats - total))
        order = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances > np.exp(-HOPELESS_NATS))]
        best = max(own, key=lambda cause: own[cause])
        opened = self._lines_of(best)[weighed[best].argmax()]
        return Named(
            shortlist([response.candidate(line, float(chances[line])) for line in order[:MOST_CANDIDATES]]),
            response.branches(opened if len(opened) > 1 else order[:1]),
            dict(zip(response.branches(order), chances[order].tolist(), strict=False)),
            response.cut_off(order[0]) if meaning == "island" else (),
        )

    def _lines_of(self, cause: Cause) -> Ints:
        return self._fits[cause.kinds].members[:, np.array(cause.kinds) != "bus"]


def _total(nats: Floats) -> float:
    return float(np.logaddexp.reduce(nats, initial=-np.inf))
