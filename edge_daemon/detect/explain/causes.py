"""Causes of a lasting change in the currents, each a prior and a Gaussian prediction, and their evidence.

    change = mean + directions × amounts + plants + noise,    amounts ~ N(0, diag(variance))

A prior is the chance of the cause within the time that the change spans. Plants and large motors move all
phases alike, and may go with any other cause.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.grid.facts import TVE, penalty
from edge_daemon.detect.grid.typical import SMALLEST_KW
from edge_daemon.detect.normal.flows import STRIDE_S, as_real
from edge_daemon.detect.notice.episodes import Limits, Steady
from edge_daemon.detect.samples import US_PER_S, Bools, Complexes, Floats


class Rate(NamedTuple):
    """How often something happens. `Shift.chance` adds the three up."""

    every_s: float = inf  # at random, once in so long
    after_fault: float = 0.0  # the chance that a fault or its sag brings it about
    always: float = 0.0  # the chance that it is found in any change at all


class Load(NamedTuple):
    """Something that switches every day, in any section."""

    rate: Rate
    shares: tuple[float, float, float]  # of that rate: on one phase, alike on all, and unlike on them
    kva: Callable[[float, Floats], Floats | float]  # given the largest customer's, and everyday variation
    reactive: bool = False
    across: float = 0.7  # of its size, at right angles: a customer's kvar for each kW
    everywhere: bool = False  # the rate is that of each phase of each section, and not the feeder's


YEAR_S = 3.15e7
NOISE_TAIL = 40.0  # degrees of freedom; the appliances below are the noise's real tail
MODEL_ERROR = 0.02  # of the largest change, in every current: losses, and the other loads' answer
# What may go with any other cause: its rate, and the share of each size.
BESIDES = {
    "a few appliances": (Rate(always=0.2), {0.8: 1.0}),  # in kW
    "plants": (Rate(1800, after_fault=0.3), {0.03: 0.6, 0.1: 0.35, 0.25: 0.05}),  # of the feeder's load
}
EVERYDAY = {
    "appliance": Load(Rate(always=0.05), (1, 0, 0), lambda *_: 1.2, everywhere=True),
    # In a noisy section, only the larger ones are noticed.
    "heater or pump": Load(
        Rate(always=0.009), (1, 0, 0), lambda most, usual: np.minimum(np.hypot(SMALLEST_KW, 3 * usual), most)
    ),
    # A sag makes a few drives trip. One load in ten is between two phases.
    "small customer": Load(Rate(120, 0.001), (0.7, 0.7, 0.07), lambda most, _: 0.08 * most),
    "large customer": Load(Rate(120, 0.001), (0.3, 0.3, 0.03), lambda most, _: 0.35 * most),
    # A bank may be switched one phase at a time, and the loads answer the voltage that it adds.
    "capacitor": Load(Rate(3600, 0.01), (0.75, 0.25, 0.025), lambda *_: 300, reactive=True, across=0.15),
}


class Sections(NamedTuple):
    """The parts of the feeder that the currents can tell apart."""

    loads: Complexes  # (currents, sections, phases): the change for a unit load
    limits: Limits
    kva: float  # the feeder's load on one phase
    covariance: Floats  # of everyday change over `STRIDE_S`


@dataclass(frozen=True)
class Causes:
    """A table with a row for each cause. Where they all have the same, an array has one row."""

    log_prior: Floats  # (causes)
    directions: Complexes  # (causes, currents, k)
    variance: Floats  # (causes, 2k): of the amounts' real parts, and then their imaginary ones
    mean: Complexes | float = 0.0  # (causes, currents)
    tail: float = NOISE_TAIL  # of the amounts
    spread: Floats | None = None  # (currents) more noise, which these causes bring


class Weighed(NamedTuple):
    nats: Floats  # (causes) the log of prior × likelihood
    amounts: Complexes  # (causes, k)

    @property
    def total(self) -> float:
        return float(np.logaddexp.reduce(self.nats))


class Shift:
    """What the currents did between two steady states, with the noise that is usual over that time."""

    def __init__(
        self, before: Steady, after: Steady, scale: Complexes, sections: Sections, *, faulted: bool = False
    ) -> None:
        """`scale` (currents) takes them to the model's terms."""
        currents = slice(-len(scale), None)
        self.sections, self.faulted, self._scale = sections, faulted, scale
        self.present: Bools = ~np.isnan((after.reading - before.reading)[currents])
        self.before = np.where(self.present, before.reading[currents] * scale, 0)
        self.change = np.where(self.present, after.reading[currents] * scale - self.before, 0)
        self.span_s = max(abs(after.time_us - before.time_us) / US_PER_S, STRIDE_S / 2)
        self.largest = float(np.abs(self.change).max())
        self._doubts = np.array([before.wobble, after.wobble, 1j * TVE * self.before])

    def chance(self, rate: Rate) -> float:
        return min(0.5, self.span_s / rate.every_s) + rate.after_fault * self.faulted + rate.always

    def spread_along(self, directions: Complexes) -> Floats:
        """The everyday standard deviation of a load with each of these directions (..., currents)."""
        real = self._real(directions)
        return ((real @ np.linalg.inv(self._usual) * real).sum(axis=-1) + 1e-30) ** -0.5  # type: ignore[no-any-return]

    def weigh(self, causes: Causes, *, alone: bool = False) -> Weighed:
        """With `alone`, no plant moved at the same time."""
        log_chances, noises = (each[: 2 if alone else None] for each in self._noises)
        if causes.spread is not None:
            noises = noises + np.diag(np.tile(causes.spread[self.present], 2) ** 2)
        factors = np.linalg.cholesky(noises)
        whiteners = np.linalg.inv(factors).transpose(0, 2, 1)[:, None]  # (plants, 1, 2 currents, 2 currents)
        rows = causes.directions.transpose(0, 2, 1)
        ways = self._real(np.concatenate([rows, 1j * rows], axis=1)) @ whiteners
        white = (self._real(np.atleast_2d(self.change - causes.mean)) @ whiteners[:, 0])[..., None]
        inner, along, unit = ways @ ways.swapaxes(2, 3), ways @ white, np.eye(ways.shape[2])
        # What no amount could explain is the noise's; the rest is the amounts' own.
        slack = unit * (1e-9 * inner.max(axis=(2, 3), keepdims=True) + 1e-30)
        free = (along * (np.linalg.inv(inner + slack) @ along)).sum(axis=(2, 3))
        spread = np.sqrt(causes.variance)[..., None]
        within = inner * spread * spread.swapaxes(1, 2) + unit
        amounts = np.linalg.solve(within, along * spread) * spread
        nats = (log_chances - np.log(factors.diagonal(axis1=1, axis2=2)).sum(axis=1))[:, None]
        nats = nats + causes.log_prior - np.linalg.slogdet(within)[1] / 2
        nats -= penalty((white**2).sum(axis=(2, 3)) - free, NOISE_TAIL)
        nats -= penalty(free - (amounts * along).sum(axis=(2, 3)), causes.tail)
        total = np.logaddexp.reduce(nats, axis=0)
        real, imaginary = np.split((np.exp(nats - total)[..., None] * amounts[..., 0]).sum(axis=0), 2, axis=1)
        return Weighed(total, real + 1j * imaginary)

    def _real(self, values: Complexes) -> Floats:
        return as_real(values[..., self.present], -1)

    @cached_property
    def _usual(self) -> Floats:
        scaling = self._real(np.vstack([np.diag(self._scale), np.diag(1j * self._scale)]))
        return scaling.T @ self.sections.covariance @ scaling * self.span_s / STRIDE_S

    @cached_property
    def _noises(self) -> tuple[Floats, Floats]:
        """The log chance and the covariance of all else that moves: little, appliances, or plants."""
        doubts, loads = self._real(self._doubts), self.sections.loads
        quiet = self._usual + doubts.T @ doubts + np.eye(doubts.shape[1]) * (MODEL_ERROR * self.largest) ** 2
        each, balanced = loads.reshape(len(loads), -1).T, loads.sum(axis=2).T
        (rate, (kw,)), (plants_rate, sizes) = BESIDES.values()
        appliances = self._real(np.vstack([each, 0.5j * each])) * kw
        busy = quiet + 2 * self._usual + appliances.T @ appliances / len(balanced)
        plants = self._real(np.vstack([balanced, 1j * balanced])) * self.sections.kva
        with_plants = [busy + size**2 / len(balanced) * (plants.T @ plants) for size in sizes]
        few, chance = self.chance(rate), self.chance(plants_rate)
        chances = (1 - chance) * (1 - few), (1 - chance) * few, *(chance * share for share in sizes.values())
        return np.log(chances), np.array([quiet, busy, *with_plants])


def everyday(shift: Shift) -> Causes:
    """Nothing at all, and then each of `EVERYDAY` in each section."""
    limits, loads = shift.sections.limits, shift.sections.loads.transpose(1, 0, 2)
    first = np.eye(loads.shape[2])[0]
    each = loads.transpose(0, 2, 1).reshape(-1, loads.shape[1])
    # As in `Load.shares`: the directions (places, currents, phases), which count, and the largest customer.
    ways = [
        (each[:, :, None] * first, first, limits.one_phase),
        (loads.sum(axis=2, keepdims=True) * first, first, limits.three_phase),
        (loads, np.ones(len(first)), limits.one_phase),
    ]
    rows = [(np.ones(1), 0 * loads[:1], np.zeros((1, 2 * len(first))))]
    for way, (places, used, most) in enumerate(ways):
        usual, every = shift.spread_along(places[:, :, 0]), np.ones(len(places))
        for load in EVERYDAY.values():
            if chance := shift.chance(load.rate) * load.shares[way] / (1 if load.everywhere else len(places)):
                spreads = np.outer(load.kva(most, usual) * every, np.append(used, used * load.across))
                rows.append((chance * every, places * (1j if load.reactive else 1), spreads))
    chances, directions, spreads = map(np.concatenate, zip(*rows, strict=True))
    return Causes(np.log(chances), directions, spreads**2)
