"""Follows what the currents show: faults, what their protection left open, broken wires, failed instruments.

The sequential test runs all day, so it needs long odds. This is asked only once something rare has happened,
and its priors are the causes' own rates: at the default `alpha`, it raises an outage at 100 to 1.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.circulation import Circulation
from edge_daemon.detect.explain.examiner import Examiner, Sighting
from edge_daemon.detect.explain.lasting import Judgement
from edge_daemon.detect.explain.returns import Customers
from edge_daemon.detect.findings import Fault, Finding
from edge_daemon.detect.follow import tellings
from edge_daemon.detect.follow.incidents import ADRIFT_RAD, Loss
from edge_daemon.detect.follow.restoration import Restoration
from edge_daemon.detect.follow.scene import Scene
from edge_daemon.detect.normal.flows import Flows
from edge_daemon.detect.normal.levels import DARK_PU, LOST_PU, MAGNITUDE
from edge_daemon.detect.notice.episodes import Episode, EpisodeFinder, Steady, aligned
from edge_daemon.detect.notice.steps import Step
from edge_daemon.detect.notice.surge import Surge
from edge_daemon.detect.samples import US_PER_S, Bools, Complexes, Floats, Ints


class Aftermath(NamedTuple):
    """What a feeder does after a fault."""

    second_look_s: float = 1.0  # by when drives have picked up again, and slower tests have spoken
    sequence_s: float = 60.0  # a recloser's longest dead time
    pickup: float = 1.3  # of a lost load, what may come back without being waited out as a fault
    flowing: float = 0.2  # of the usual current, more than flows on a dead bus
    held_up_pu: float = 0.85  # back-feed holds no open phase above this
    faults: int = 16  # that a storm may bring before the first one's gasps have come


AFTERMATH = Aftermath()


class Doubt(NamedTuple):
    """A fault that raised no outage. Meters may yet show that it left a small lateral off."""

    fault: Fault
    odds: Floats  # (buses) that its branch opened


@dataclass
class _Fault:
    """One that may yet have consequences."""

    sighting: Sighting
    before: Steady
    cleared_us: int
    loss: Loss | None = None  # that it led to
    looked_again: bool = False


class Protection:
    def __init__(self, scene: Scene, flows: Flows, customers: Customers) -> None:
        self._scene, self.flows = scene, flows
        self._examiner = examiner = Examiner(scene.attribution, scene.normal, flows)
        self._sure_nats = scene.limits.sure
        self._count = examiner.circuit.count
        self._episodes = EpisodeFinder(
            flows,
            examiner.normal,
            examiner.circuit.own,
            examiner.circuit.top,
            scene.normal.cadence,
            examiner.limits,
            examiner.sections.loads.reshape(len(flows.currents), -1),
        )
        self._restoration = Restoration(scene, examiner, customers)
        self._faults: list[_Fault] = []
        self.doubts: deque[Doubt] = deque(maxlen=AFTERMATH.faults)
        self.circuit = examiner.circuit if examiner.surveyed else None
        self._level: Floats = np.zeros(scene.normal.known.shape)
        self._explained, self._faulted = (0, 0), (0, 0)  # the latest such episodes' beginnings and ends
        self._note_away()
        self.retune()

    @property
    def busy(self) -> bool:
        return self._episodes.busy

    @property
    def undecided(self) -> bool:
        """Whether something large is going on, and the currents have yet to say what."""
        return self._episodes.abnormal

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._examiner.warnings

    def explains(self, onset_us: int, now_us: int) -> bool:
        """Whether a step of the voltages over this time was an outage or a failure that is told already."""
        return onset_us <= self._explained[1] and self._explained[0] <= now_us

    def saw_fault(self, onset_us: int, now_us: int) -> bool:
        return onset_us <= self._faulted[1] and self._faulted[0] <= now_us

    def around(self, step: Step) -> Circulation | None:
        """What the currents did over a step of the voltages, if the feeder file has loops."""
        if not (self._examiner.meshed and (readings := self._episodes.around(step.onset_us, step.time_us))):
            return None
        moved = np.nanmean(np.abs(step.change.size[MAGNITUDE]))
        return self._examiner.circulation(*readings, float(moved), self._off())

    def carries(self) -> Bools:
        """The voltages that read nothing while their own current flows, as it does on no dead bus."""
        volts, flows = np.split(np.abs(self._episodes.latest.reading), [self._count])
        flowing = self._examiner.circuit.own[flows > AFTERMATH.flowing * np.abs(self.flows.kva)]
        return np.isin(np.arange(self._count), flowing) & (volts < DARK_PU)

    def retune(self) -> None:
        """Takes up any change to the flows."""
        self._examiner.tune()
        self._episodes.tune(self._examiner.sections.covariance)
        self._untrusted = np.isin(np.arange(len(self.flows.currents)), list(self.flows.problems))

    def take(self, time_us: Ints, volts: Complexes, unlocked: Bools, amps: Complexes, level: Floats) -> int:
        """Takes frames up to the next that may change what stands, and returns how many."""
        if self._revision != self._scene.revision:
            self._note_away()
        unusable = unlocked | self._away
        usable = np.where(unusable, np.nan, volts) if unusable.any() else volts
        amps = np.where(self._untrusted, np.nan, amps) if self.flows.problems else amps
        taken, episode = self._episodes.scan(time_us, usable, amps)
        if np.count_nonzero(np.isnan(amps[:taken])) > taken * len(self.flows.problems):
            self._restoration.blind = True
        if episode:
            self._scene.now_us, self._level = int(time_us[taken - 1]), level.copy()
            self._on_episode(episode, volts[taken - 1])
            self._note_away()
        return taken

    def end_interval(self) -> None:
        self._note_away()
        if self.busy:
            return
        self._restoration.see(self._episodes.latest, look_back=True)
        for fault in self._faults:
            if not fault.looked_again and self._since_s(fault) > AFTERMATH.second_look_s:
                self._look_again(fault)
        self._faults = [fault for fault in self._faults if not fault.looked_again or self._may_reclose(fault)]

    def finish(self) -> None:
        for fault in self._faults:
            if not (fault.looked_again or fault.loss):
                self._tell(fault)

    def _note_away(self) -> None:
        """A voltage that has come back is used at once, though its alarm stands a while longer."""
        self._away: Bools = np.zeros_like(self._scene.lost)
        for loss in self._scene.losses:
            self._away |= loss.lost & (loss.back_intervals is None)
        steps = [loss.step for loss in self._scene.losses if loss.step is not None and not loss.returned]
        self._episodes.awaited = -AFTERMATH.pickup * np.sum([0 * self.flows.kva, *steps], axis=0)
        self._revision = self._scene.revision

    def _on_episode(self, episode: Episode, volts: Complexes) -> None:
        """`volts` are the last frame's, with those that are known to be lost."""
        examiner, before, after = self._examiner, episode.before, episode.after
        if not examiner.can_judge(before, after):
            return
        surge, back = examiner.surge_in(episode), self._restoration.between(before, after)
        if earlier := surge and self._shot_of(surge):
            self._faulted = episode.onset_us, after.time_us
            self._on_shot(earlier, after, volts)
        elif sighting := surge and examiner.fault_in(before, surge, self._off()):
            self._faulted = episode.onset_us, after.time_us
            self._faults.append(fault := _Fault(sighting, before, after.time_us))
            if not back and not self._act(self._judge(before, after, sighting), before, after, fault):
                return
        elif not back and not (
            examiner.remarkable(before, after)
            and self._act(self._judge(before, after), before, after, onset_us=episode.onset_us)
        ):
            self._restoration.harmless(before, after)
            return
        if back and back.returned and any(f.loss is back for f in filter(self._may_reclose, self._faults)):
            self._scene.update(back, evidence=(*back.finding.evidence, tellings.RECLOSED))
        self._explained = episode.onset_us, after.time_us

    def _judge(
        self, before: Steady, after: Steady, sighting: Sighting | None = None, without: Loss | None = None
    ) -> Judgement:
        switched = self._scene.switched(without) if self._scene.switchings else []
        located = sighting.located if sighting else None
        return self._examiner.judge(before, after, located, self._off(without), switched)

    def _off(self, without: Loss | None = None) -> Bools:
        """(buses, phases) that the standing outages have most likely cut off."""
        network, tree = self._examiner.circuit.network, self._examiner.circuit.tree
        off = np.zeros(tree.has.shape, bool)
        for loss in self._scene.losses:
            # A lateral's load is too small to matter, and a fault on it shows that it has been put back.
            small = loss.step is not None and np.abs(loss.step).max() < self._examiner.limits.one_phase
            if loss is not without and not loss.returned and (loss.lost.any() or not small):
                phases = [phase in (loss.finding.phases or "ABC") for phase in network.phases]
                for bus in tree.far_end[list(loss.branches)]:
                    off[bus : tree.end[bus], phases] = True
        return off

    def _is_outage(self, judgement: Judgement, fault: _Fault | None) -> bool:
        """Without a feeder file, only a fused lateral surely has no way round it."""
        if judgement.likeliest != "opening" or judgement.outage_nats < self._sure_nats:
            return False
        examiner = self._examiner
        return examiner.surveyed or bool(fault and examiner.openings.fuse[judgement.chances.argmax()])

    def _act(
        self,
        judgement: Judgement,
        before: Steady,
        after: Steady,
        fault: _Fault | None = None,
        onset_us: int = 0,
    ) -> bool:
        """True if that explains the episode. What is left unexplained is judged by its voltages alone."""
        scene = self._scene
        onset_us = fault.sighting.fault.time_us if fault else onset_us
        if self._is_lost_again(judgement, fault):
            return True
        if scene.full:
            return False
        if self._is_outage(judgement, fault):
            self._raise(judgement, before, after, fault, onset_us)
            return True
        if fault and self.circuit and len(judgement.chances):
            odds = np.exp(min(judgement.outage_nats, self._sure_nats))
            self.doubts.append(Doubt(fault.sighting.fault, odds * judgement.chances))
        if judgement.outage_nats >= self._sure_nats or judgement.likeliest in ("everyday", "upstream"):
            return False
        return self._blame_instrument(judgement, before, after, onset_us)

    def _blame_instrument(self, judgement: Judgement, before: Steady, after: Steady, onset_us: int) -> bool:
        scene, failed = self._scene, judgement.failed[: self._count]
        if failed.any() and self._examiner.covers(failed, before, after):
            text, bus = tellings.failed_volts(scene.normal.channels, failed, after.reading, judgement)
            finding = Finding("input", scene.key("device"), scene.now_us, onset_us, text, source=bus)
            scene.open(Loss(finding, self._level, (), lost=failed, dark=True, floor=_floor(after, failed)))
            return True
        if judgement.likeliest == "current transformer":
            dead = np.flatnonzero(judgement.failed[self._count :]).tolist()
            self.flows.problems |= dict.fromkeys(dead, tellings.DIED)
            self.retune()
        return False

    def _is_lost_again(self, judgement: Judgement, fault: _Fault | None) -> bool:
        """Voltages that go again before their alarm has cleared. A failed transformer's covers no outage."""
        again = [loss for loss in self._scene.losses if (loss.lost & judgement.lost).any()]
        for loss in again:
            loss.back_intervals, loss.returned = None, False
        if self._is_outage(judgement, fault):
            again = [loss for loss in again if loss.finding.type == "outage"]
        return bool(again) and not (judgement.lost & ~self._scene.lost).any()

    def _raise(
        self, judgement: Judgement, before: Steady, after: Steady, fault: _Fault | None, onset_us: int
    ) -> None:
        scene = self._scene
        fields = tellings.opening(self._examiner, judgement, after.reading, fault.sighting if fault else None)
        finding = Finding("outage", scene.key("outage"), scene.now_us, onset_us, kind="dead", **fields)
        loss = Loss(finding, self._level, (), lost=judgement.lost, dark=True)
        self._measure(loss, judgement, before, after)
        for earlier in scene.losses:
            if fault and tellings.same_opening(earlier.finding, finding):
                scene.close(earlier, "restored", "It has opened again, so it had been put back")
        scene.open(loss)
        if fault:
            fault.loss = loss

    def _measure(self, loss: Loss, judgement: Judgement, before: Steady, after: Steady) -> None:
        """Notes what it will take for `loss` to be over."""
        tree, volts = self._examiner.circuit.tree, after.reading[: self._count]
        loss.branches = (int(tree.branch[judgement.chances.argmax()]),) * self._examiner.surveyed
        loss.floor = _floor(after, judgement.lost)
        turned = np.abs(np.angle(volts * before.reading[: self._count].conj())) > ADRIFT_RAD
        loss.lost = judgement.lost & ((np.abs(volts) < loss.floor) | turned)
        loss.step = judgement.step
        loss.returned, loss.back_intervals = False, None
        self._restoration.see(after, look_back=False)

    def _since_s(self, fault: _Fault) -> float:
        return abs(self._scene.now_us - fault.cleared_us) / US_PER_S

    def _may_reclose(self, fault: _Fault) -> int:
        """The bus beyond the recloser that holds this fault's outage open, while it may close; else 0."""
        if not (loss := fault.loss) or loss not in self._scene.incidents or not loss.branches:
            return 0
        bus = int(self._examiner.circuit.tree.far_end[loss.branches[0]])
        return (
            bus
            if self._examiner.openings.recloser[bus] and self._since_s(fault) < AFTERMATH.sequence_s
            else 0
        )

    def _shot_of(self, surge: Surge) -> _Fault | None:
        """Load comes back with a shot, which spoils any fit; so only its phases and its way are asked."""
        for fault in self._faults if surge.decay_nats < 0 else ():
            if (bus := self._may_reclose(fault)) and self._examiner.feeds(
                surge, bus, fault.sighting.located.phases
            ):
                return fault
        return None

    def _on_shot(self, fault: _Fault, after: Steady, volts: Complexes) -> None:
        """The recloser has closed onto the fault. What is off since before the first shot is the outage."""
        loss, scene = fault.loss, self._scene
        assert loss is not None
        after = self._examiner.with_volts(after, volts, loss.lost)
        after = after._replace(reading=aligned(after.reading, fault.before.reading, self._count))
        judgement = self._judge(fault.before, after, fault.sighting, loss)
        fault.cleared_us, fault.looked_again = after.time_us, True
        if self._is_outage(judgement, fault):
            self._measure(loss, judgement, fault.before, after)
            scene.settle()
            fields = tellings.opening(self._examiner, judgement, after.reading, fault.sighting)
            fields["evidence"] = (*fields["evidence"], tellings.shots(loss.finding.evidence))
            scene.update(loss, **fields)

    def _look_again(self, fault: _Fault) -> None:
        """A load that only stumbled in the sag can pass for one that is cut off."""
        fault.looked_again = True
        latest, scene, loss = self._episodes.latest, self._scene, fault.loss
        after = latest._replace(reading=aligned(latest.reading, fault.before.reading, self._count))
        undisturbed = fault is self._faults[-1] and self._explained[1] <= fault.cleared_us
        if not loss:
            self._tell(fault)
        elif (
            undisturbed
            and loss in scene.incidents
            and not loss.lost.any()
            and self._examiner.can_judge(fault.before, after)
            and self._judge(fault.before, after, fault.sighting, loss).outage_nats < -self._sure_nats
        ):
            scene.close(loss, "withdrawn", "The load only stumbled in the sag, and has picked up again")

    def _tell(self, fault: _Fault) -> None:
        """A fault goes with the outage that it led to, whoever raised that; or else on the record alone."""
        scene, told = self._scene, fault.sighting.fault
        for incident in scene.incidents:
            finding = incident.finding
            meanwhile = (
                told.time_us - AFTERMATH.second_look_s * US_PER_S < finding.onset_us <= fault.cleared_us
            )
            if finding.type == "outage" and meanwhile and not finding.fault:
                scene.update(incident, fault=told, cause="fault")
                return
        key = f"{scene.label} fault {told.time_us}"
        scene.findings.append(Finding("disturbance", key, scene.now_us, told.time_us, fault=told))


def _floor(after: Steady, lost: Bools) -> float:
    """The voltage above which these channels are back. Back-feed can hold an open phase well above zero."""
    highest = np.abs(after.reading[: len(lost)][lost]).max(initial=0)
    return float(np.clip((highest + 1) / 2, LOST_PU, AFTERMATH.held_up_pu))
