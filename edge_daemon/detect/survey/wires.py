"""Whether a conductor that breaks with no fault would be seen, and how much line there would be to patrol."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.explain.causes import MODEL_ERROR
from edge_daemon.detect.explain.openings import LATERAL_ERROR
from edge_daemon.detect.explain.whereabouts import SURE
from edge_daemon.detect.grid.loading import LOAD_ERROR, UNRECORDED
from edge_daemon.detect.samples import Bools, Floats
from edge_daemon.detect.survey.ground import LOADS, Ground, Watch


class Breaks(NamedTuple):
    """Each array is (buses, phases), for the conductors of radial lines."""

    seen: Bools
    patrol_m: Floats  # 0 where it is not seen


def least_kw(ground: Ground) -> float:
    """That a break must drop, to be seen by the currents alone."""
    return LOADS.customers * ground.records.one_phase_kva


def breaks(ground: Ground, watch: Watch) -> Breaks:
    tree, kw = ground.tree, ground.kw_beyond
    weighed = watch.behind[:, None] & ground.records.known
    wires = tree.carries & (tree.radial & ground.is_line)[:, None]
    seen = wires & ((watch.darkens > 0) | (weighed & (kw > least_kw(ground))))
    patrol_m, reach = np.zeros(kw.shape), NormalDist().inv_cdf((1 + SURE) / 2) * _spread_kw(ground, watch)
    for phase in range(kw.shape[1]):
        lines = np.flatnonzero(wires[:, phase])
        # Lines that the PMUs can't tell apart share one part of a scale, in order of their load.
        views = watch.darkens[lines, phase] * len(tree) + watch.section[lines]
        width = kw[0, phase] + 1
        place = np.unique(views, return_inverse=True)[1] * 3 * width + kw[lines, phase]
        near = np.where(weighed[lines, 0], np.minimum(reach[lines, phase], width), width)
        order = np.argsort(place)
        metres = np.append(0, ground.metres[lines[order]].cumsum())
        first = np.searchsorted(place[order], place - near, "left")
        last = np.searchsorted(place[order], place + near, "right")
        patrol_m[lines, phase] = metres[last] - metres[first]
    return Breaks(seen, patrol_m * seen)


def _spread_kw(ground: Ground, watch: Watch) -> Floats:
    """Of the load beyond each branch, given its section's total: v (1 - v / V), for variances v of V."""
    tree, records = ground.tree, ground.records
    own = (LOAD_ERROR * ground.kw) ** 2 + (UNRECORDED * records.kva) ** 2 * records.sites
    whole = np.zeros(own.shape)
    np.add.at(whole, watch.section, own)
    part = tree.beyond(own - whole).clip(0)
    heads = watch.section == np.arange(len(tree))
    variance = (part * (1 - part / (whole[watch.section] + 1e-9))).clip(0) * ~heads[:, None]
    lateral = (watch.darkens == 0) & ~tree.carries.all(axis=1, keepdims=True)
    variance += (np.where(lateral, LATERAL_ERROR, MODEL_ERROR) * ground.kw_beyond) ** 2
    return np.asarray(np.sqrt(variance))
