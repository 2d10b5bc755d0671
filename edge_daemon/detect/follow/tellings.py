"""What a judgement of the currents says, as the fields of a finding."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import log
from typing import Any

import numpy as np

from edge_daemon.detect.explain.examiner import Examiner, Sighting
from edge_daemon.detect.explain.lasting import Judgement
from edge_daemon.detect.explain.whereabouts import SURE, fields_of, places_of
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.normal.levels import DARK_PU
from edge_daemon.detect.samples import Bools, Channel, Complexes

DIED = "has stopped reading or been reversed, with nothing felt elsewhere"
RECLOSED = "The recloser has closed and is holding, so the line is LIVE; the alarm clears if it stays so"


def opening(
    examiner: Examiner, judgement: Judgement, after: Complexes, sighting: Sighting | None
) -> dict[str, Any]:
    decades = judgement.outage_nats / log(10)
    times = "over a million" if decades >= 6 else f"{float(f'{10**decades:.2g}'):,.0f}"
    when = " when the fault cleared" if sighting else ", with no fault"
    went = f"{judgement.lost_kw:,.0f} kW went off{when}: an open line is {times} times likelier than the rest"
    fields = {
        "phases": examiner.letters(judgement.phases),
        "live_phases": examiner.letters(~judgement.phases),
        "cause": "fault" if sighting else "unknown",
        "lost_kw": round(judgement.lost_kw, 1),
        "fault": sighting.fault if sighting else None,
        "evidence": (went, *_cautions(examiner, judgement, after)),
    }
    return fields | _whereabouts(examiner, judgement, sighting) if examiner.surveyed else fields


def _whereabouts(examiner: Examiner, judgement: Judgement, sighting: Sighting | None) -> dict[str, Any]:
    network, tree = examiner.circuit.network, examiner.circuit.tree
    chances, phases, best = judgement.chances, judgement.phases, int(judgement.chances.argmax())
    branch, fields = network.branches[tree.branch[best]], fields_of(network, tree, chances, phases)
    if sighting:  # what opened says where the fault was, too
        located = sighting.located.chances
        where = located * tree.along(chances / (tree.beyond(located).clip(0) + 1e-12)).clip(0)
        fields["fault"] = replace(sighting.fault, places=places_of(tree, where / where.sum()))
    elif (tree.carries[best] & ~phases).any() or (phases.sum() == 1 and not branch.device):
        fields["cause"] = "broken_conductor"
    return fields


def _cautions(examiner: Examiner, judgement: Judgement, after: Complexes) -> Iterator[str]:
    circuit, tree, best = examiner.circuit, examiner.circuit.tree, int(judgement.chances.argmax())
    sizes = np.where(judgement.lost & circuit.mapped[: circuit.count], np.abs(after[: circuit.count]), 0)
    if sizes.max() > DARK_PU:
        bus = tree.buses[circuit.bus[sizes.argmax()]]
        yield f"Back-feed holds an open phase at {sizes.max():.0%} of its voltage at bus {bus}"
    if not examiner.surveyed:
        yield "Most likely a fuse has blown; a feeder file would say which"
    elif not tree.carries[best, judgement.phases].any():
        branch = circuit.network.branches[tree.branch[best]]
        yield f"The feeder file has {branch.id} on phase {branch.phases}, which may be wrong"
    if examiner.surveyed and examiner.openings.recloser[best]:
        yield "A recloser that has not locked out may close again at any moment"
    if not judgement.lost.any() and examiner.records.generators[best : tree.end[best]].any():
        yield "No PMU is beyond it, and generation there may keep the line live"


def same_opening(one: Finding, other: Finding) -> bool:
    """Whether both are surely of the same phases of the same line."""
    lines = [c.line for finding in (one, other) for c in finding.candidates[:1] if c.score >= SURE]
    return len(lines) == 2 and lines[0] == lines[1] and one.phases == other.phases


def shots(evidence: Sequence[str]) -> str:
    """The sentence for one more shot than `evidence` tells of."""
    shot = "The recloser has closed onto the fault"
    count = 1 + next(
        (int(line.removeprefix(shot).split()[0]) for line in evidence if line.startswith(shot)), 0
    )
    return f"{shot} {count} time{'s' * (count > 1)}"


def failed_volts(
    channels: Sequence[Channel], failed: Bools, after: Complexes, judgement: Judgement
) -> tuple[str, str]:
    """The alarm's text, and its bus."""
    own = [channels[k] for k in np.flatnonzero(failed).tolist()]
    size = float(np.abs(after[: len(failed)][failed]).max())
    phases = f"phase {own[0].phase}" if len(own) == 1 else f"phases {', '.join(c.phase for c in own)}"
    reads = "no voltage" if size < DARK_PU else f"{size:.0%} of its voltage"
    text = (
        f"The PMU at bus {own[0].bus} reads {reads} on {phases}, but the currents show no outage: "
        "its voltage transformer has failed, or blown its fuse"
    )
    doubt = ", unless a line with little load has opened" * (judgement.outage_nats > log(1 - SURE))
    return f"{text}{doubt}. Treat the bus as LIVE", own[0].bus
