"""Whether each current transformer is wired as its label says, from what the feeder does while learning.

The currents of one line are a set. Each way to wire a set (which phase each transformer is really on, and
which way round) is a hypothesis with a prior, and three things give it a likelihood:

- the standing currents, which are usually alike on the phases and usually feed a load;
- a load's rise in current, which pulls its own phase's voltage down through an inductive source;
- the same rise, which adds to the drop along the line, where a PMU measures the far end too.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.grid.facts import CROSSTALK, FEWEST_INTERVALS, MEMORY_S, SAGGED_PU, SURE, USUAL_LOAD
from edge_daemon.detect.normal.flows import median
from edge_daemon.detect.samples import Bools, Channel, Complexes, CurrentChannel, Floats, Ints

CONDEMN_BELOW = 0.01  # the chance that a set is sound

# Each mistake's odds against sound wiring. Turning all three round is one mistake, not three.
MISTAKES = {"one is reversed": 0.01, "all are reversed": 0.03, "some are on other phases": 0.03}

NOISE_FRAMES = 3  # across so few, a current moves by its noise and hardly by its load

BEST_BALANCE = 0.12  # phases that agree better than this share of their current do so by luck
# What sets the standing current's angle: its chance, the kVA that it draws, and the spread about that.
STANDING = {"loads": (0.6, USUAL_LOAD, np.radians(30)), "generation or capacitors": (0.4, 1, np.inf)}

# A change of voltage moves the current by the same share, and a motor's unbalanced current by six times that.
# A larger change of current began in the load.
LOAD_DRIVEN = 8
CLIP_QUANTILE = 0.8  # no increment counts for more than this one, so that a few events can't decide
MISFIT = 0.1  # the correlation that shared noise can fake, and the share of variance that the model misses
# The largest usual angle of an impedance, and the chance of any other. It runs from 0 for thin cable to a
# transformer's 90°, with some instrument error; but an earthed transformer downstream also feeds the earth.
PATHS = {"line": (100, 1e-4), "earth": (100, 0.03)}


class _Set(NamedTuple):
    columns: list[int]  # of the currents
    labels: list[str]  # their phases
    phases: list[str]  # of the voltages at their bus
    directions: tuple[int, ...]  # those that it may have: 1 is away from the substation


class _Wirings(NamedTuple):
    """Every hypothesis about a set; the first is the sound one."""

    phases: Ints  # (wirings, currents): where each really is
    signs: Ints  # (wirings, currents)
    log_prior: Floats  # (wirings,)


class WiringCheck:
    """`outward[k]` says that current k's direction leads away from the substation.

    `unsure[k]` says that it may lead either way, as on a loop. Only a PMU at the far end can then show that
    a whole set is reversed. Intervals of any length are judged alike.
    """

    def __init__(
        self, channels: Sequence[Channel], currents: Sequence[CurrentChannel], outward: Bools, unsure: Bools
    ) -> None:
        at_bus: dict[str, dict[str, int]] = {}
        for column, (bus, phase) in enumerate(channels):
            at_bus.setdefault(bus, {})[phase] = column
        lines: dict[tuple[str, str, bool], list[int]] = {}
        for column, (bus, phase, toward) in enumerate(currents):
            lines.setdefault((bus, toward, phase in "ABC"), []).append(column)
        self._sets: list[_Set] = []
        # Each set's columns of [volts, amps, 0], for its own voltages, the far end's and its currents.
        # What it lacks reads the 0.
        self._columns = np.full((len(lines), 3, 3), -1)
        self._own, far, self._amps = self._columns.swapaxes(0, 1)
        for k, ((bus, toward, phased), columns) in enumerate(lines.items()):
            own = {p: column for p, column in at_bus.get(bus, {}).items() if (p in "ABC") == phased}
            self._own[k, : len(own) or 1] = list(own.values()) or [0]  # any voltage shows the drift
            far[k, : len(own)] = [at_bus.get(toward, {}).get(phase, -1) for phase in own]
            self._amps[k, : len(columns)] = len(channels) + np.array(columns)
            directions = (1, -1) if unsure[columns[0]] else (1,) if outward[columns[0]] else (-1,)
            self._sets.append(_Set(columns, [currents[c].phase for c in columns], list(own), directions))
        self._first_volts = np.zeros((len(lines), 3), complex)  # each set's angles are counted from these
        self._means = np.zeros((MEMORY_S, len(lines), 3, 3), np.complex64)  # an interval is about a second
        self._noise_amps = np.zeros((MEMORY_S, len(lines), 3), np.float32)
        self._last_amps = np.full((1, len(lines), 3), np.nan, complex)
        self._intervals = 0

    def add(self, volts: Complexes, amps: Complexes) -> None:
        """One interval's frames: (rows, channels) and (rows, currents). NaN is a hole."""
        if not len(volts) or not self._sets:
            return
        frames = np.concatenate([volts, amps, np.zeros((len(volts), 1))], axis=1)
        present = np.isfinite(frames)
        frames[~present] = 0
        own, row = frames[:, self._own], self._intervals % len(self._means)
        with np.errstate(all="ignore"):
            stronger = np.abs(own[-1]).sum(axis=1) * SAGGED_PU > np.abs(self._first_volts).sum(axis=1)
            if stronger.any():
                self._first_volts[stronger] = own[-1, stronger]
                self._means[:, stronger] = np.nan  # what came before was counted from other angles
            turn = np.einsum("rsp,sp->sr", own.conj(), self._first_volts)
            sizes = np.abs(turn)
            turn /= np.where(sizes, sizes, 1)  # (sets, rows): it undoes the drift, and is 0 at a hole
            columns = self._columns.reshape(len(turn), -1)
            sums = frames.T[columns] @ turn[:, :, None]
            counts = (present.T[columns] & (sizes > 0)[:, None]).sum(axis=2)
            self._means[row] = (sums[:, :, 0] / counts).reshape(-1, 3, 3)
            ends = frames[-NOISE_FRAMES:, self._amps] * turn.T[-NOISE_FRAMES:, :, None]
            before = ends[:1] if len(ends) > 1 else self._last_amps
            self._noise_amps[row], self._last_amps = np.abs(ends[-1] - before[0]), ends[-1:]
        self._intervals += 1

    def problems(self) -> dict[int, str]:
        """By the current's column, what finishes "The current transformer on phase B at bus 7 ..."."""
        rows = np.arange(max(0, self._intervals - len(self._means)), self._intervals) % len(self._means)
        found: dict[int, str] = {}
        with np.errstate(all="ignore"):
            for number, it in enumerate(self._sets):
                own, far, amps = self._means[rows, number].astype(complex).swapaxes(0, 1)
                found |= _judge(it, own, far, amps, self._noise_amps[rows, number])
        return dict(sorted(found.items()))


def _judge(it: _Set, own: Complexes, far: Complexes, amps: Complexes, noise_amps: Floats) -> dict[int, str]:
    """Each array is (intervals, 3): the voltages at both ends, the currents, and their noise."""
    powered = np.isfinite(own).any(axis=1)
    if powered.sum() < FEWEST_INTERVALS:
        return {}
    sizes = np.nan_to_num(median(np.abs(amps[powered])))
    dead = sizes <= np.maximum(CROSSTALK * sizes.max(), median(noise_amps[powered]))
    found = {column: "reads no current" for k, column in enumerate(it.columns) if dead[k]}

    usual_volts = np.nan_to_num(median(np.abs(own)))
    places = [p for p in range(len(it.phases)) if usual_volts[p] > SAGGED_PU * usual_volts.max()]
    phases = [it.phases[p] for p in places]
    judged = [k for k, label in enumerate(it.labels) if label in phases and not dead[k]]
    volts, far, amps = own[:, places], far[:, places], amps[:, judged]
    good = (np.abs(volts) > SAGGED_PU * usual_volts[places]).all(axis=1) & np.isfinite(amps).all(axis=1)
    if not judged or good.sum() < FEWEST_INTERVALS:
        return found

    labelled = tuple(phases.index(it.labels[k]) for k in judged)
    wirings = _wirings(labelled, len(phases))
    log_odds = wirings.log_prior + _log_likelihood(wirings, it.directions, volts[good], far[good], amps[good])
    chances = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    return found | {it.columns[judged[n]]: why for n, why in _mistakes(wirings, chances, phases)}


def _mistakes(wirings: _Wirings, chances: Floats, phases: list[str]) -> Iterator[tuple[int, str]]:
    """If the set is condemned, each current that is not cleared, and what is wrong with it."""
    if not chances[0] < CONDEMN_BELOW:
        return
    best = int(chances.argmax())
    real = {phases[was]: phases[now] for was, now in wirings.phases[[0, best]].T}
    # Of each current: that it is as labelled, and that it is as the best wiring has it.
    sound, as_best = (
        chances @ ((wirings.phases == wirings.phases[at]) & (wirings.signs == wirings.signs[at]))
        for at in (0, best)
    )
    for n in np.flatnonzero(sound < SURE).tolist():
        label = phases[wirings.phases[0, n]]
        exact = _phrase(label, real, wirings.signs[best, n]) if as_best[n] >= SURE else ""
        yield n, exact or "seems to be reversed or on another phase"


def _phrase(label: str, real: dict[str, str], sign: int) -> str:
    """`real` gives the phase that each label's transformer is on."""
    if (phase := real[label]) == label:
        return "is reversed" * int(sign < 0)
    place = f"is swapped with phase {phase}'s" if real.get(phase) == label else f"measures phase {phase}"
    return place + ", and is reversed" * int(sign < 0)


@cache
def _wirings(labelled: tuple[int, ...], phases: int) -> _Wirings:
    count = len(labelled)
    # With two of three measured, moving one to the third phase would fit the current that is missing.
    orders = sorted(permutations(labelled if count > 1 else range(phases), count), key=labelled.__ne__)
    places, signs = map(np.array, zip(*product(orders, product((1, -1), repeat=count)), strict=True))
    turned = (signs < 0).sum(axis=1)
    moved, log_odds = (places != labelled).any(axis=1), np.log([*MISTAKES.values()])
    # How many of each of the `MISTAKES` it takes, without and with the whole set turned round.
    ways = [np.broadcast_arrays(turned, 0, moved), np.broadcast_arrays(count - turned, 1, moved)]
    return _Wirings(places, signs, np.logaddexp.reduce(log_odds @ np.array(ways)))


def _log_likelihood(
    wirings: _Wirings, directions: tuple[int, ...], volts: Complexes, far: Complexes, amps: Complexes
) -> Floats:
    """(wirings,), from `volts` and `far` (intervals, phases) and `amps` (intervals, currents)."""
    units = np.exp(1j * np.angle(median(volts)))
    # (wirings, phases, currents): from what is read to each phase's current, against that phase's voltage.
    on_phase = wirings.phases[:, None, :] == np.arange(len(units))[:, None]
    mend = on_phase * wirings.signs[:, None, :] * units.conj()[:, None]
    standing = median(amps) * wirings.signs * units.conj()[wirings.phases]

    rises, sags = np.diff(amps, axis=0), -np.log(volts[1:] / volts[:-1])
    passive = np.linalg.norm(amps[1:], axis=1) * np.sqrt((np.abs(sags) ** 2).mean(axis=1))
    driven = np.linalg.norm(rises, axis=1) > LOAD_DRIVEN * passive
    rises, sags = _clipped(rises[driven]), sags[driven]
    # Upstream wander and clouds are balanced, so three phases are seen through the other two sequences.
    views = [(view, "line") for view in np.eye(len(units), dtype=complex)]
    if len(units) == 3:
        zero = units - units.mean()
        views = [(zero.conj(), "line"), (zero, "earth")]
    by_direction = [
        _log_standing(direction * standing)
        + sum(_log_ohmic(sags @ view, rises, direction * view @ mend, path) for view, path in views)
        for direction in directions
    ]
    total: Floats = np.logaddexp.reduce(by_direction)
    for phase, ratios in enumerate((volts / far).T):
        drops = np.log(ratios[1:] / ratios[:-1])[driven]
        seen = np.isfinite(drops)
        if seen.any() and abs(np.angle(median(ratios), deg=True)) < 30 / 2:  # with no delta-wye between
            total += _log_ohmic(drops[seen], rises[seen], mend[:, phase], "line")
    return total


def _log_standing(amps: Complexes) -> Floats:
    """Of `amps` (wirings, currents), each against its voltage: a common part, and a scatter of unknown size.

    Integrating the size out of n - 1 complex normal deviations leaves (their variance)^-(n - 1).
    """
    common, square = amps.mean(axis=1), (np.abs(amps) ** 2).mean(axis=1)
    alike = np.abs(common) ** 2 / square
    density = sum(  # von Mises', against an even spread
        chance * np.exp(np.cos(np.angle(common * kva)) / spread**2) / np.i0(spread**-2)
        for chance, kva, spread in STANDING.values()
    )
    angle = 1 + alike * (density - 1)
    return np.asarray(np.log(angle) - (amps.shape[1] - 1) * np.log(1 - alike + BEST_BALANCE**2))


def _log_ohmic(drops: Complexes, rises: Complexes, weights: Complexes, path: str) -> Floats:
    """That `drops` (n,) = Z · `rises` (n, currents) · `weights` (wirings, currents) + noise, against Z = 0.

    For each angle of Z this is the regression's (1 - r²)^-n, which is averaged over that angle's prior.
    """
    if len(drops) < FEWEST_INTERVALS:
        return np.zeros(len(weights))
    drops = _clipped(drops[:, None])[:, 0]
    power = np.einsum("wi,ij,wj->w", weights.conj(), rises.conj().T @ rises, weights).real
    correlation = weights.conj() @ (rises.conj().T @ drops) / np.sqrt(power * np.vdot(drops, drops).real)
    degrees, (most_deg, odd) = np.arange(0, 360, 5), PATHS[path]
    along = np.clip(np.nan_to_num(correlation[:, None] * np.exp(-1j * np.radians(degrees))).real, 0, 1)
    # Neighbouring increments share an interval, so ρ = -1/2, and a sum's variance grows by 1 + 2ρ².
    count = 1 / (3 / 2 / len(drops) + MISFIT**2)
    prior = odd / len(degrees) + (1 - odd) * (degrees <= most_deg) / (degrees <= most_deg).sum()
    return np.asarray(np.log((1 - (1 - MISFIT) * along**2) ** -count @ prior))


def _clipped(rows: Complexes) -> Complexes:
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    limit = np.quantile(sizes, CLIP_QUANTILE) if len(rows) else 0.0
    return np.asarray(rows * np.fmin(1, limit / sizes))
