"""Last gasps and reports of power: they sharpen the detectors' outages, raise others, and clear both."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from edge_daemon.detect.explain.verdict import LEAST_SCORE
from edge_daemon.detect.findings import Finding, Reason
from edge_daemon.detect.follow.protection import Doubt
from edge_daemon.detect.meters.habits import HABITS, KEPT
from edge_daemon.detect.meters.outage import Outage
from edge_daemon.detect.meters.roll import Roll, Weighed
from edge_daemon.detect.samples import US_PER_S, Bools, Floats, MeterEvent, MeterRead, MeterReport
from edge_daemon.detect.settings import SURE_SHARE, Settings


class Gasps:
    def __init__(self, roll: Roll, settings: Settings, release: Callable[[str], bool]) -> None:
        """`release` has a detector let go of the outage with that key, unless it can see that it stands."""
        self.roll, self._tree, self._buses = roll, roll.tree, np.arange(len(roll.tree))
        self._settings, self._release = settings, release
        self._sure_nats = -SURE_SHARE * float(np.log(settings.alpha))
        self.outages: dict[str, Outage] = {}
        self.ended: list[Finding] = []
        self.window_us = HABITS.window_us
        self.shed = 0
        self._now_us = 0  # of the reports that are being weighed

    @property
    def full(self) -> bool:
        return sum(outage.own for outage in self.outages.values()) >= KEPT.outages

    def follow(self, finding: Finding) -> Finding:
        """A detector's word on an outage, with what the meters have added."""
        outage = self.outages.pop(finding.key, Outage(finding))
        if outage.own or finding.candidates != outage.finding.candidates or finding.kind != "dead":
            outage = Outage(finding)
        outage.finding = finding
        if outage.fields:
            outage.fields["evidence"] = (*finding.evidence, outage.fields["evidence"][-1])
        if finding.kind == "dead" and not finding.reason:
            self.outages[finding.key] = outage
        elif finding.kind == "dead":
            self._remember(outage.told)
        return outage.told

    def resume(self, stored: Iterable[tuple[Finding, Finding | None]]) -> None:
        self.outages |= {finding.key: Outage.resumed(finding, told) for finding, told in stored}

    def same_as(self, finding: Finding) -> str | None:
        """The key under which meters have raised this outage already."""
        for key, outage in self.outages.items():
            above, below = sorted(map(self.roll.bus_of, (outage.finding, finding)))
            together = abs(outage.finding.onset_us - finding.onset_us) <= self.window_us
            if outage.own and together and self._tree.holds(above, below):
                return key
        return None

    def feed(
        self, reports: Sequence[MeterReport], doubts: Iterable[Doubt], seen: Collection[str]
    ) -> list[Finding]:
        """`reports` are of one window, in order. Nothing above the PMUs' buses, `seen`, opens unnoticed."""
        events = [report for report in reports if isinstance(report, MeterEvent)]
        reads = [report for report in reports if isinstance(report, MeterRead)]
        self.shed += self.roll.note(events, self.window_us)
        powered = self.roll.light(reads) or any(event.powered for event in events)
        self.roll.tally()
        self._now_us = reports[-1].time_us
        findings = self._restore() if powered else []
        if reads or not all(event.powered for event in events):
            standing = {*self.outages}
            weighed = self._weigh([d for d in doubts if self._is_young(d.fault.time_us)], seen)
            findings += _briefly(weighed, self._restore() if self.outages.keys() - standing else [], standing)
        return findings

    def _is_young(self, onset_us: int) -> bool:
        return 0 <= self._now_us - onset_us <= self.window_us

    def _weigh(self, doubts: list[Doubt], seen: Collection[str]) -> list[Finding]:
        roll, meters = self.roll, self.roll.meters
        if not (recent := np.abs(meters["off_us"] - self._now_us) <= self.window_us).any():
            return []
        young = [outage for outage in self.outages.values() if self._is_young(outage.finding.onset_us)]
        fresh = recent & ~self._explained([o.told for o in self.outages.values() if o not in young])
        meters["claimed"] |= recent & ~fresh
        if fresh.sum() < (1 if young or doubts else 2):  # one pulled meter is no line
            return []
        watched = np.isin(self._buses, [self._tree.number.get(bus, -1) for bus in seen])
        shares = roll.shares * (self._tree.beyond(watched * 1) == 0)
        # Outages come in storms: each that stands makes another twice as likely.
        odds = shares * min(
            1, self._settings.rho_per_hour * self.window_us / US_PER_S / 3600 * 2 ** len(self.outages)
        )
        for k, doubt in enumerate(doubts):  # a fault explains no gasp that came before it
            earlier = roll.count(fresh & (meters["off_us"] < doubt.fault.time_us))[:, 0]
            doubts[k] = doubt._replace(odds=doubt.odds * (earlier == 0))
        stray = roll.stray(self._now_us, self.window_us, self.window_us, meters["claimed"][recent].sum())
        weighed = roll.weigh(fresh, stray, sum((doubt.odds for doubt in doubts), odds))
        findings, taken = self._sharpen(young, weighed, shares, fresh)
        findings += self._raise(weighed, taken, fresh, doubts, odds)
        meters["claimed"] |= fresh & taken[meters["bus"]]
        return findings

    def _explained(self, standing: list[Finding]) -> Bools:
        """The meters whose gasps are those of an older outage, or of one that has ended."""
        until_us = np.zeros(len(self._tree), np.int64)
        for finding in (*self.ended, *standing):
            late_us = max(finding.time_us, finding.onset_us + HABITS.window_us)
            beyond = until_us[(bus := self.roll.bus_of(finding)) : self._tree.end[bus]]
            np.maximum(beyond, late_us if finding.reason else self._now_us + self.window_us, out=beyond)
        explained: Bools = self.roll.meters["off_us"] <= until_us[self.roll.meters["bus"]]
        return explained

    def _sharpen(
        self, young: list[Outage], weighed: Weighed, shares: Floats, fresh: Bools
    ) -> tuple[list[Finding], Bools]:
        """Each takes the gasps that it explains, the best fit first. Also returns the buses so explained."""
        tree, findings, heard = self._tree, [], self.roll.count(fresh)[:, 0]
        taken, related = np.zeros((2, len(tree)), bool)
        fits = [(outage, self._fit(outage, weighed, shares)) for outage in young]
        for outage, fit in sorted(fits, key=lambda pair: (pair[0].own, -pair[1].max())):
            nats = np.where(related, -np.inf, fit)
            if outage.own and taken[self.roll.bus_of(outage.finding)]:
                findings.append(self._end(outage, "withdrawn", "It is part of another outage"))
            elif heard[best := int(nats.argmax())] and np.isfinite(nats[best]):
                total = np.logaddexp.reduce(nats)
                sure = outage.own and bool(total > np.log1p(-self._settings.alpha))
                if outage.update(self.roll, np.exp(nats - total), fresh, confirmed=sure):
                    findings.append(replace(outage.told, time_us=self._now_us))
                taken[best : tree.end[best]] = True
                related |= taken | tree.holds(self._buses, best)
            if not outage.own:
                taken[[tree.number[bus] for bus in outage.finding.lost_buses if bus in tree.number]] = True
        return findings, taken

    def _fit(self, outage: Outage, weighed: Weighed, shares: Floats) -> Floats:
        """The log of prior × likelihood, for each bus's branch."""
        tree, roll = self._tree, self.roll
        with np.errstate(divide="ignore"):
            if outage.own:
                dark = tree.along(weighed.chances) * tree.holds(roll.bus_of(outage.finding), self._buses)
                fit: Floats = np.log(weighed.chances * tree.holds(self._buses, int(dark.argmax())))
            else:  # the detector may have left the line off its list
                fit = np.log(roll.chances_of(outage.finding) + LEAST_SCORE / 2 * shares) + weighed.gain
        return fit

    def _raise(
        self, weighed: Weighed, taken: Bools, fresh: Bools, doubts: list[Doubt], odds: Floats
    ) -> list[Finding]:
        """An outage above each bus that is surely dark, and is not yet `taken`; which it then is."""
        tree, chances, findings = self._tree, weighed.chances * ~taken, []
        while not self.full and (dark := tree.along(chances) * ~taken).max() >= -np.expm1(-self._sure_nats):
            path = chances * tree.holds(self._buses, int(dark.argmax()))
            best, chances = int(path.argmax()), chances - path
            doubt = max(doubts, key=lambda each: each.odds[best], default=None)
            fault = doubt.fault if doubt and doubt.odds[best] > odds[best] else None
            outage = Outage.at(self.roll, best, weighed.by_phases[best], fresh, fault)
            outage.update(
                self.roll, path / path.sum(), fresh, confirmed=path.sum() > 1 - self._settings.alpha
            )
            self.outages[outage.finding.key] = outage
            findings.append(replace(outage.told, time_us=self._now_us))
            taken[best : tree.end[best]] = True
        return findings

    def _restore(self) -> list[Finding]:
        """An outage is over when that explains the reports of power far better than anything else."""
        roll, meters, findings = self.roll, self.roll.meters, []
        for key, outage in list(self.outages.items()):
            told, bus = outage.told, roll.bus_of(outage.told)
            powered = meters["on_us"] >= np.maximum(meters["off_us"], told.onset_us)
            chances = roll.chances_of(told)
            if not self._tree.along((chances > 0) * 1)[meters["bus"][powered]].any():
                continue
            heard, span_us = roll.count(powered), max(self.window_us, self._now_us - told.onset_us)
            stray = roll.stray(self._now_us, self.window_us, span_us, heard[0, 0] - heard[bus, 0])
            by_phases = roll.nats(heard, stray, like=roll.count(meters["off_us"] >= told.onset_us))
            nats = np.logaddexp.reduce(by_phases, axis=1)
            whole = np.logaddexp.reduce(np.log(chances[chances > 0]) + nats[chances > 0])
            # Now and then a tie or a generator brings back only some branch beyond the open one.
            parts = nats[bus + 1 : self._tree.end[bus]]
            rest = np.logaddexp.reduce(parts + np.log(HABITS.rarely / max(1, len(parts))), initial=0)
            if whole - rest > self._sure_nats and (outage.own or self._release(key)):
                findings.append(
                    self._end(outage, "restored", f"Meters that have reported power again: {heard[bus, 0]:,}")
                )
        return findings

    def _end(self, outage: Outage, reason: Reason, why: str) -> Finding:
        told = self.outages.pop(outage.finding.key).told
        return self._remember(
            replace(told, time_us=self._now_us, reason=reason, evidence=(*told.evidence, why))
        )

    def _remember(self, ended: Finding) -> Finding:
        if ended.reason == "restored":
            brief = Finding("outage", "", ended.time_us, ended.onset_us, candidates=ended.candidates[:1])
            self.ended = [*self.ended[1 - KEPT.outages :], replace(brief, reason="restored")]
        return ended


def _briefly(weighed: list[Finding], ended: list[Finding], standing: set[str]) -> list[Finding]:
    """An outage that was over before it was known is for the record, and no alarm."""
    over = {finding.key: finding for finding in ended if finding.key not in standing}
    text = "Meters lost their supply, and have it again"
    return [finding for finding in weighed + ended if finding.key not in over] + [
        Finding("disturbance", key, f.time_us, f.onset_us, text, lost_buses=f.lost_buses)
        for key, f in over.items()
    ]
