"""Lines that switch with every bus still alive: judges each change, and acts on each next state."""

from collections import deque
from dataclasses import replace
from math import log, sqrt

import numpy as np

from edge_daemon.detect.explain.changes import FLICKER, RESTLESS_SHARE, Cause
from edge_daemon.detect.explain.circulation import Circulation
from edge_daemon.detect.explain.correlation import correlation_map, sharpened
from edge_daemon.detect.explain.judge import HOPELESS_NATS
from edge_daemon.detect.explain.verdict import UNEXPLAINED, Named, Verdict, differ, ends_of, likely_ends
from edge_daemon.detect.findings import Finding, Trace
from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.follow.switching import State, Switching
from edge_daemon.detect.follow.upkeep import REFRESH_INTERVALS
from edge_daemon.detect.normal.lens import Change
from edge_daemon.detect.normal.levels import MAGNITUDE
from edge_daemon.detect.notice.steps import LONGEST_INTERVALS, Step
from edge_daemon.detect.samples import Floats

MOST_SUSPECTS = 4
RELOCATE_AT_INTERVALS = (8, 16, 24, 48, 96)
MISFIT = "Nothing in the feeder file explains this; a line or a switch's state may be wrong there"
ENDINGS = {
    "restored": ("The line's ends move together again", "A tie has opened again"),
    "withdrawn": ("The voltages since then show no open line", "No tie has closed after all"),
}


class Mesh:
    def __init__(self, scene: Scene, trace: Trace | None) -> None:
        self._scene, self._trace = scene, trace
        self._suspects: list[Switching] = []
        self._unproved: deque[Switching] = deque(maxlen=MOST_SUSPECTS)  # their closing is no opening
        self.last_was_harmless = False  # the latest step, unless it was too small to judge

    @property
    def testing(self) -> bool:
        return bool(self._suspects)

    @property
    def log_odds(self) -> float:
        """Of an opening, for the incident or the suspect whose test says the most."""
        standing = [s for s in self._scene.switchings if s.state != "tie" and s.back_intervals is None]
        return max((s.test.grown_nats for s in standing + self._suspects), default=-np.inf)

    @property
    def just_closed(self) -> bool:
        return any(switching.back_intervals == 0 for switching in self._scene.switchings)

    def forget(self) -> None:
        """Drops the suspects, which were measured on a feeder that has changed since."""
        self._suspects = []

    def on_step(self, step: Step, currents: Circulation | None) -> Cause | None:
        """Acts on `step`. Returns its likely cause if it is harmless, as far as is known."""
        scene = self._scene
        standing = [s for s in scene.switchings if not s.hidden_by(scene.lost)]
        if step.excess < 1 and not standing:
            return Cause("a passing disturbance", (), "same")
        earlier = standing + [s for s in (*self._suspects, *self._unproved) if s.stepped]
        verdict = scene.judge(step.change, step.before, earlier=earlier, step=step, currents=currents)
        if any(self._reassess(switching, step) for switching in standing):
            return None
        own = self._is_theirs(step, verdict, standing)
        self.last_was_harmless = verdict.likeliest.means == "harmless" and not own
        if undone := self._undone(verdict):
            return undone.posterior.otherwise
        if own or self._consider(verdict, step.change, step.before, step.onset_us, stepped=True):
            return None
        if verdict.misfit or verdict.likeliest == UNEXPLAINED:
            self._warn(verdict, step)
            return None
        return verdict.otherwise

    def _is_theirs(self, step: Step, verdict: Verdict, standing: list[Switching]) -> bool:
        """Tells each of `standing` of a step, and returns whether the step was one of theirs."""
        for switching in standing:
            switching.on_step(step, verdict)
        theirs = [FLICKER, *(cause for s in standing for cause in (s.undoing, s.again))]
        return verdict.likeliest in theirs or self._stands(verdict, verdict.likeliest.means)

    def _undone(self, verdict: Verdict) -> Switching | None:
        """Takes off its list any suspect that the step has undone. Returns it, if no opening is a rival."""
        for listed in (self._suspects, self._unproved):
            for suspect in listed:
                if suspect.undoing == verdict.likeliest:
                    listed.remove(suspect)
                    self._scene.settle()  # whatever grew in between is over
                    return suspect if verdict.outage_nats < -self._scene.limits.sure else None
        return None

    def _warn(self, verdict: Verdict, step: Step) -> None:
        """A change that nothing fits is for the record, and says that the model is wrong."""
        scene, moved = self._scene, np.nan_to_num(step.change.size[MAGNITUDE])
        bus = scene.baseline.channels[np.abs(moved - np.median(moved)).argmax()].bus
        why = MISFIT if verdict.misfit else "Nothing that has been learned explains this"
        scene.disturbance(step.onset_us, f"A change of the voltages, largest at bus {bus}. {why}")
        if verdict.misfit:
            scene.attribution.misfit_at = bus

    def on_growth(self, change: Change, level: Floats, onset_us: int, nats: float) -> None:
        """The sequential test has found the increments grown along `change`, at these log odds."""
        scene = self._scene
        verdict = scene.judge(change, None)
        # Either things switched by chance and the test is wrong, or they have turned restless, which is rare.
        causes = {c: own + nats * (c.then != "same") for c, own in verdict.nats.items() if c.means != "tie"}
        second = min(
            1, RESTLESS_SHARE * scene.baseline.cadence.interval_s
        )  # slow samples make many seem so at once
        for cause, own in list(causes.items()):
            if (
                cause.then == "same"
                and cause.parts
                and not {"regulator", "pmu"} & {p.where for p in cause.parts}
            ):
                causes[cause._replace(then="anything")] = (
                    own + nats + log(RESTLESS_SHARE * second ** (len(cause.parts) - 1))
                )
        verdict = replace(verdict, nats=causes).within(nats)
        # Without a feeder file, all that an open line makes grow is known only once it has been learned.
        young = [s for s in scene.switchings if not s.branches and s.intervals < 2 * REFRESH_INTERVALS]
        if not young:
            self._consider(verdict, change, level, onset_us, stepped=False)
        elif verdict.odds("island") >= scene.limits.sure and young[-1].state != "tie":
            self._call_island(young[-1], verdict.named)

    def _call_island(self, switching: Switching, named: Named) -> None:
        switching.branches = named.branches
        self._scene.update(switching, kind="island", candidates=named.candidates, lost_buses=named.lost_buses)

    def on_interval(self, level: Floats, increment: Floats | None) -> None:
        """`increment` is None if a large step disturbed it."""
        for unproved in self._unproved:
            unproved.intervals += 1
        scene, suspects = self._scene, sorted(self._suspects, key=lambda s: (not s.stepped, s.gauge.usual))
        for switching in (
            *scene.switchings,
            *suspects,
        ):  # an open line makes small steps; its own is the largest
            if switching in (*scene.incidents, *self._suspects) and not switching.hidden_by(scene.lost):
                switching.on_interval(level, increment)
                self._advance(switching)
                if switching.intervals in RELOCATE_AT_INTERVALS and switching in scene.incidents:
                    self._relocate(switching)

    def _stands(self, verdict: Verdict, meaning: str) -> bool:
        """Whether the line that `verdict` names with this meaning has switched already."""
        ends = ends_of(verdict.names.get(meaning, Named()).candidates)
        return any(ends in likely_ends(s.finding.candidates) for s in self._scene.switchings)

    def _consider(
        self, verdict: Verdict, change: Change, before: Floats, onset_us: int, *, stepped: bool
    ) -> bool:
        """Makes a suspect of it, unless that is hopeless. True if it is more than that at once."""
        scene = self._scene
        if verdict.odds("mesh", "island", "tie") < -HOPELESS_NATS or scene.full:
            return False
        if self._stands(verdict, verdict.kind):
            return False  # it can't open twice
        finding = Finding("outage", "", scene.now_us, onset_us, candidates=verdict.named.candidates)
        verdict = verdict.within(HOPELESS_NATS)
        suspect = Switching(
            finding,
            before,
            verdict.named.branches,
            change=change,
            stepped=stepped,
            verdict=verdict,
            suspected=True,
        )
        suspect.aim(scene.baseline, scene.shapes())
        self._suspects.append(suspect)
        self._advance(suspect)
        if len(self._suspects) > MOST_SUSPECTS:
            self._suspects.remove(
                min(self._suspects[:-1], key=lambda s: s.posterior.odds("mesh", "island", "tie"))
            )
        return not suspect.suspected

    def _advance(self, switching: Switching) -> None:
        scene = self._scene
        if not (state := switching.next_state(scene.limits)):
            return
        if state in ("raised", "tie"):
            self._announce(switching, state)
        elif state == "confirmed":
            scene.update(
                switching, confirmed=True, evidence=(*switching.finding.evidence, _growth_text(switching))
            )
        elif state == "island":
            self._call_island(switching, switching.posterior.named)
        elif state == "dropped":
            self._suspects.remove(switching)
            if switching.stepped and switching.posterior.odds("mesh", "island", "tie") > -scene.limits.sure:
                self._unproved.append(switching)
        elif state == "adopted":
            scene.normal = scene.baseline
            scene.close(switching, None)
        elif switching.state == "tie":
            scene.disturbance(scene.now_us, f"{ENDINGS[state][1]}: {_name(switching.finding)}", always=True)
            scene.close(switching, None)
        else:
            scene.close(switching, state, ENDINGS[state][0])  # type: ignore[arg-type]

    def _announce(self, switching: Switching, state: State) -> None:
        scene, verdict, tie = self._scene, switching.posterior, state == "tie"
        named = verdict.names["tie"] if tie else verdict.named
        evidence = [
            verdict.text,
            *(() if switching.stepped else ["There was no step, but the increments grew"]),
        ]
        evidence += [MISFIT] * verdict.misfit
        switching.finding = finding = Finding(
            "disturbance" if tie else "outage",
            scene.key("outage"),
            scene.now_us,
            switching.finding.onset_us,
            kind="island" if verdict.kind == "island" else "mesh",
            lost_buses=named.lost_buses,
            resolution=verdict.resolution,
            candidates=named.candidates,
            evidence=tuple(evidence),
            cause="unknown",
            **scene.attribution.placed(named.candidates, named.chances),
        )
        switching.branches, switching.suspected = named.branches, False
        if switching in scene.incidents:
            scene.findings.append(finding)
        else:
            scene.open(switching, report=not tie)
        if tie:
            scene.disturbance(finding.onset_us, f"A tie has closed: {_name(finding)}", always=True)
        self._unproved.extend(s for s in self._suspects if s.suspected and s.stepped)
        self.forget()

    def _reassess(self, switching: Switching, step: Step) -> bool:
        """Sees which of an incident's lines are still out after `step`. True if that is news."""
        scene, intervals = self._scene, min(max(switching.intervals, 1), LONGEST_INTERVALS)
        if step.excess < HOPELESS_NATS or round(sum(c.score for c in switching.finding.candidates)) < 2:
            return False
        change = Change(step.after - switching.before, intervals, step.change.frames)
        verdict = scene.judge(change, switching.before, without=switching)
        likely, still = likely_ends(switching.finding.candidates), likely_ends(verdict.named.candidates)
        if verdict.outage_nats < scene.limits.sure or len(still) != 1 or still[0] not in likely:
            return False
        switching.begin_again(change, verdict.named.branches)
        switching.aim(scene.normal, scene.shapes(without=switching))
        scene.settle()
        scene.update(switching, candidates=verdict.named.candidates)
        return True

    def _relocate(self, switching: Switching) -> None:
        scene, finding = self._scene, switching.finding
        if switching.back_intervals is not None or not finding.candidates:
            return
        after = scene.baseline.history.stacked(slice(2 - switching.intervals, None))
        if self._trace:
            near = finding.candidates[0].from_bus
            self._trace.correlations(finding.key, *correlation_map(scene.normal, after, near))
        if (
            switching.branches
            or switching.sharpened
            or switching is not scene.incidents[-1]
            or not switching.verdict
        ):
            return
        candidates = sharpened(scene.normal, after, switching.verdict.named.candidates)
        if switching.state != "tie" and differ(finding.candidates, candidates):
            scene.update(switching, candidates=candidates)


def _growth_text(switching: Switching) -> str:
    return f"Load changes now move the voltages that way about {sqrt(switching.test.factor):.0f} times as far"


def _name(finding: Finding) -> str:
    best = finding.candidates[0]
    return f"{best.line or 'between buses'} ({best.from_bus}-{best.to_bus})"
