"""Whether meters that fell silent together have lost their supply, or only their radio."""

from itertools import compress
from math import lgamma

import numpy as np

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.meters.habits import HABITS, KEPT
from edge_daemon.detect.meters.readings import Readings
from edge_daemon.detect.samples import Bools, Floats
from edge_daemon.detect.settings import Settings


def unpowered(
    readings: Readings, slot: int, missed: Floats, settings: Settings, feeder: Feeder | None
) -> tuple[Bools, float]:
    """The meters that stopped at `slot` or the next, and the log odds that their load has gone."""
    lacks = np.isnan([readings.row(slot + k) for k in range(-1, 3)])
    silent = ~lacks[0] & lacks[2] & lacks[3]
    if (
        len({c.bus for c in compress(readings.columns, silent)}) < 2
        or not (silent & lacks[1]).any()
        or lacks[3].all()
    ):
        return silent, -np.inf
    rows = np.array([readings.row(k) for k in range(slot - KEPT.history_rows, slot + 2)])
    levels = np.log(np.where(rows > 0, rows, np.nan))
    changes, live = levels[3:] - levels[:-3], (rows[-1] > 0) & (rows[-4] > 0)
    phases = np.array([channel.phase for channel in readings.columns])
    for phase in np.unique(phases):  # what moves a whole phase came from upstream
        own = changes[:, live & (phases == phase)]
        changes[:, phases == phase] -= np.nansum(own, axis=1, keepdims=True) / np.isfinite(own).sum(
            axis=1, keepdims=True
        ).clip(1)
    # The live meters have always risen, each by its own share, when the silent ones' load fell.
    past, now = np.nan_to_num(changes[:-2]), np.nan_to_num(changes[-1])
    past = past[past[:, live].any(axis=1)]
    shape = past.T @ past[:, silent].mean(axis=1) * live
    usual = past @ shape
    if len(past) <= HABITS.tail**2 or not usual.any():
        return silent, -np.inf
    silent &= past.T @ usual > 0
    if len({c.bus for c in compress(readings.columns, silent)}) < 2 or (
        feeder and _fed(readings, silent, live, feeder, settings)
    ):
        return silent, -np.inf
    # A collector fails about as often as a line does; and meters also miss two reads each by chance.
    by_chance = np.log(missed[silent] ** 2 * len(missed)).sum() - np.log(
        settings.rho_per_hour * readings.period_s / 3600
    )
    return silent, _gone_nats(float(now @ shape / np.sqrt(np.mean(usual**2)))) - float(
        np.logaddexp(0, by_chance)
    )


def _gone_nats(rise: float, tail: float = HABITS.tail) -> float:
    """A load of unknown size (half Cauchy) against an everyday change (Student's), in its deviations."""
    gone = np.log(2 / (np.pi * tail)) - np.log1p((rise / tail) ** 2)
    peak = lgamma((tail + 1) / 2) - lgamma(tail / 2) - np.log(np.pi * tail) / 2
    return float(gone - peak + (tail + 1) / 2 * np.log1p(rise**2 / tail)) if rise > 0 else -np.inf


def _fed(readings: Readings, silent: Bools, live: Bools, feeder: Feeder, settings: Settings) -> bool:
    """Whether a live meter gets its supply through a silent one's bus."""
    from edge_daemon.detect.meters.roll import tree_of  # and with it, scipy.sparse

    _, tree = tree_of(feeder, settings.reference)
    buses, phases = np.array([(tree.number.get(bus, -1), ord(phase)) for bus, phase in readings.columns]).T
    silent, live = silent & (buses >= 0) & ~tree.on_loop[buses], live & (buses >= 0)
    return bool((tree.holds(buses[silent, None], buses[live]) & (phases[silent, None] == phases[live])).any())
