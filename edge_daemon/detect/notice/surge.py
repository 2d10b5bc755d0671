"""Measures a burst of current that no load could draw: when, for how long, and every channel at full size.

PMUs whose filters differ see different shapes, and agree on the area under them.
"""

from dataclasses import dataclass

import numpy as np

from edge_daemon.detect.notice.burst import UNSTEADY, WINDOWS, Burst, fit_burst, risen
from edge_daemon.detect.notice.episodes import MOVED_PU, Episode, Limits
from edge_daemon.detect.samples import US_PER_S, Bools, Complexes, Floats, Ints

X_OVER_R = 9.4  # of a fault's loop: the radians in which its DC offset decays
CARRIED = 0.1  # of the largest current; a smaller one is the loads' answer, and has no offset
ALIKE = 0.99  # the squared correlation between two PMUs' views, if their filters are the same
ROUGHLY_ALIKE = 0.7  # likewise between a current and the sag that it causes


@dataclass(frozen=True)
class Surge:
    start_us: int
    duration_s: float
    change: Complexes  # (channels) from before, at full size
    doubt: float  # of that size, as a share of it
    errors: Complexes  # (channels, k): each column, times a standard normal number, may be in `change`
    decay_nats: float  # the evidence that it died away, as an inrush does, and was not cut off


def surge_in(episode: Episode, limits: Limits, own: Ints, station: Ints, period_s: float) -> Surge | None:
    """`own` is each current's voltage, and `station` numbers each channel's PMU."""
    count, before = len(station) - len(own), episode.before.reading
    flows, left = episode.frames[:, count:], episode.after.reading - before
    excess = np.minimum(limits.excess(flows, before[count:]), limits.excess(flows, (before + left)[count:]))
    if excess.max(initial=0) <= 1:
        return None
    sharpest = _sharpest(excess)
    whole = ~np.isnan(flows[:, sharpest])
    seconds, frames, excess = episode.seconds[whole], episode.frames[whole] - before, excess[whole, sharpest]
    if excess[0] > 1 or excess[-1] > 1:  # its beginning or its end was not seen
        return None
    edges_s = _edges(seconds, frames[:, count + sharpest], excess)
    cycle_s = 1 / 50 if round(1 / period_s) % 25 == 0 else 1 / 60
    reach_s = max(3 * max(WINDOWS) * cycle_s, np.diff(seconds).max())  # the longest filter, with its ringing
    near = (seconds > edges_s[0] - reach_s) & (seconds < edges_s[1] + reach_s)
    seconds, frames = seconds[near], frames[near]
    pair = [int(own[sharpest]), count + sharpest]
    witness = pair[not _sagged_with(*(frames[:, pair] - np.outer(seconds > edges_s[1], left[pair])).T)]
    burst = fit_burst(seconds, frames[:, witness], left[witness], edges_s, period_s, cycle_s)
    bursts = frames - risen(seconds - burst.end_s, burst.blur_s)[:, None] * left
    duration_s, radian_s = burst.end_s - burst.start_s, cycle_s / (2 * np.pi)
    # A DC offset adds √2 / ω to the area, and 1 / ωτ of what is left of it to a frame past the onset.
    offset, timing = np.sqrt(2) * radian_s / duration_s, max(burst.area_doubt, UNSTEADY)

    shapes = burst.shapes(seconds)
    amounts = np.linalg.pinv(shapes.T) @ bursts
    if len(inside := _inside(burst, seconds, period_s)):
        change, doubt = bursts[inside].mean(axis=0), burst.doubt / 2 * (len(inside) < 2)
        radians = (seconds[inside[0]] - burst.start_s - burst.blur_s) / radian_s
        sharp = np.exp(-radians / X_OVER_R) / X_OVER_R, 0.0
    else:
        change = amounts[0] * (burst.size / (amounts[0, witness] + 1e-30))
        doubt, sharp = burst.doubt, (offset, timing)
    unlike, by_area = _unlike(bursts, witness, station, count), period_s / burst.area * change[witness]
    inrush = shapes[1:].sum(axis=1) @ amounts[1:] * by_area * unlike
    change = np.where(unlike, bursts.sum(axis=0) * by_area - inrush, change)
    if limits.excess((before + change)[count:], before[count:]).max() <= 1:
        return None
    apart = change * unlike * np.hypot(burst.area_doubt, UNSTEADY)
    carried = np.append(np.zeros(count), np.abs(change[count:]) > CARRIED * np.nanmax(np.abs(change[count:])))
    offsets = change * carried * np.where(unlike, offset, sharp[0])
    late = left * np.where(unlike, timing, sharp[1])
    errors = [apart, 0.5j * apart, offsets, 1j * offsets, late, inrush / 3]
    start_us = episode.onset_us + round(burst.start_s * US_PER_S)
    return Surge(start_us, duration_s, change, doubt, np.nan_to_num(np.stack(errors, 1)), burst.decay_nats)


def _sharpest(excess: Floats) -> int:
    """Of the currents that were first to carry it, the one with the shortest filter."""
    first = int((excess.max(axis=1) > excess.max() / 3).argmax())
    early, steepness = excess[first : first + 3].max(axis=0), np.diff(excess, axis=0).max(axis=0)
    return int((steepness / (excess.max(axis=0) + 1e-30) * (early > early.max() / 2)).argmax())


def _sagged_with(volts: Complexes, current: Complexes) -> bool:
    """Whether this voltage's change is the current's doing, and so a witness with no DC offset."""
    powers = (np.vdot(volts, volts) * np.vdot(current, current)).real
    shared = abs(np.vdot(volts, current)) ** 2 / (powers + 1e-30)
    return bool(np.abs(volts).max() > MOVED_PU and shared > ROUGHLY_ALIKE)


def _edges(seconds: Floats, seen: Complexes, excess: Floats) -> tuple[float, float]:
    """When a current rose, and when it fell most steeply back the same way."""
    first = int(np.clip((excess > excess.max() / 4).argmax(), 1, len(seen) - 2))
    along = (np.diff(seen) * seen[first : first + 2].sum().conjugate()).real
    fall = first + int(along[first:].argmin())
    rise = first - 1 + int(along[first - 1 : fall].argmax())
    return float(seconds[rise : rise + 2].mean()), float(seconds[fall : fall + 2].mean())


def _inside(burst: Burst, seconds: Floats, period_s: float) -> Ints:
    """The last two frames that saw the fault alone; they have the least DC offset."""
    from_middle = np.abs(seconds + period_s / 16 - (burst.start_s + burst.end_s) / 2)
    return np.flatnonzero(from_middle < (burst.end_s - burst.start_s) / 2 - burst.blur_s - period_s / 16)[-2:]


def _unlike(bursts: Complexes, witness: int, station: Ints, count: int) -> Bools:
    """The channels of the PMUs whose largest voltage change has another shape in time than the witness."""
    power = np.nan_to_num((np.abs(bursts[:, :count]) ** 2).sum(axis=0))
    shared = np.abs(bursts[:, witness].conj() @ np.nan_to_num(bursts[:, :count])) ** 2
    shared /= (np.abs(bursts[:, witness]) ** 2).sum()
    unlike = np.bincount(station[:count], shared) < ALIKE * np.bincount(station[:count], power)
    unlike[station[witness]] = False
    return unlike[station]
