"""What can change the voltages and leave them all alive: each cause, its prior, and what it predicts.

A cause is one happening or two at once. A happening has a rate, places, and a law for its size.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from edge_daemon.detect.explain.circulation import Circulation
from edge_daemon.detect.notice.gauge import FACTORS
from edge_daemon.detect.samples import Bools, Complexes, Floats

Where = Literal["loop", "radial", "tie", "regulator", "longer", "ends", "bus", "pmu", "everywhere"]
Meaning = Literal["mesh", "island", "tie", "harmless", "unexplained"]
Then = Literal["same", "grows", "detaches", "shrinks", "flickers", "wanders", "anything"]
Law = Callable[[Floats, Complexes], Floats]
RESTLESS_SHARE = 0.01  # of loads


# Laws: the share of happenings in each e-fold of size, given the sizes and the amounts (causes, phases).
# A load's size is a share of the feeder's, and a line's is the voltage across it in per unit.


def _log_normal(size: Floats, median: float, spread: float) -> Floats:
    return np.exp(-((np.log(size / median) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))  # type: ignore[no-any-return]


def any_load(size: Floats, amounts: Complexes) -> Floats:
    """Any size from an appliance to the whole feeder."""
    return np.exp(-(size**2)) / 5


def customer(size: Floats, amounts: Complexes, usual: float = 0.01, large: float = 0.3) -> Floats:
    """The smaller the commoner. The rate is that of the `usual` size."""
    return (size / usual) ** -1.5 * np.exp(-size / large)


def opposites(size: Floats, amounts: Complexes, most: float = 0.05) -> Floats:
    """Two customers of one size, within a second. Small ones are commoner, but seldom match so well."""
    return np.minimum(customer(size, amounts), most) ** 2 / 360  # type: ignore[no-any-return]


def feeding_in(size: Floats, amounts: Complexes, large: float = 0.3) -> Floats:
    return np.exp(-size / large) / 5 * (amounts.real.sum(axis=1) > 0)  # type: ignore[no-any-return]


def handed_over(size: Floats, amounts: Complexes, exporting: float = 0.1) -> Floats:
    """What a line carried before it opened. Most feed more load than generation."""
    return 2 * any_load(size, amounts) * np.where(amounts.real.sum(axis=1) > 0, 1 - exporting, exporting)


def jump(size: Floats, amounts: Complexes) -> Floats:
    return _log_normal(size, median=0.01, spread=1.5)


def tap(size: Floats, amounts: Complexes, twist: float = 0.03) -> Floats:
    """A 32-step regulator's, or another's; in phase with the voltage, but for a small `twist`."""
    largest = amounts[np.arange(len(size)), np.abs(amounts).argmax(axis=1)]
    in_phase = (1 + (largest.imag / (np.abs(largest) + 1e-30) / twist) ** 2 / 6) ** -3.5 / twist
    usual, other = _log_normal(size, median=0.00625, spread=0.2), _log_normal(size, median=0.01, spread=0.25)
    return (usual + 0.01 * other) * in_phase  # type: ignore[no-any-return]


def overlong(ratio: Floats, amounts: Complexes) -> Floats:
    """Here the size is a line's unforeseen drop, over what the load would make along a usual line."""
    return _log_normal(np.maximum(ratio, 1), median=1, spread=0.5) / 30


class Occasion(NamedTuple):
    """What the priors and the response depend on."""

    span_s: float
    outages_an_hour: float
    before: Floats | None  # the level that a step began from; None for a direction in which increments grew
    shapes: Floats  # (k, 2, channels) in which the lines that have switched move the levels
    switched: Sequence[int]  # and their branches in the feeder file
    islanded: Bools  # (channels) that answer to nothing as they did
    faulted: bool = False
    shaken: float = 0.0  # from 1 just after a fault
    currents: Circulation | None = None
    staged: bool = False  # it went one way first, and a few frames later another
    swinging: bool = False  # there was a fault, and the voltages had not settled


class Happening(NamedTuple):
    where: Where
    law: Law
    an_hour: float | None = 0.0  # None is the rate of outages in the settings
    with_fault: float = 0.0  # the chance that it comes with a fault, at any size
    after_fault: float = 0.0  # and that it is behind a change in the half minute after one
    given: bool = False  # it goes with the cause's other happening, and has no rate of its own

    def chance(self, occasion: Occasion, sizes: Floats, amounts: Complexes, *, second: bool) -> Floats:
        law = (
            self.law(sizes, amounts)
            if occasion.before is not None or self.law in (tap, overlong, opposites)
            else np.ones(len(sizes))
        )
        if self.given:
            return law
        rate = occasion.outages_an_hour if self.an_hour is None else self.an_hour
        provoked = self.with_fault * occasion.faulted + self.after_fault * occasion.shaken
        any_size = any_load(sizes, amounts) if self.law is customer else law
        # A second happening that is too small to tell from everyday variation is part of that.
        most = 0.1 if second else 1
        span_s = occasion.span_s / (
            RESTLESS_SHARE if (second or self.law is opposites) and occasion.staged else 1
        )
        return np.minimum(law * rate * span_s / 3600 + provoked * any_size, most)


class Happenings:
    loop_opens = Happening("loop", jump, None, with_fault=0.06)
    radial_opens = Happening("radial", jump, None, with_fault=0.006)
    tie_closes = Happening("tie", jump, None)
    load = Happening("bus", customer, 10, with_fault=0.3, after_fault=0.03)
    loads_swap = Happening("ends", opposites, 10)
    spur_opens = Happening("bus", any_load, 0.003, with_fault=0.3)
    plant_starts = Happening("bus", feeding_in, 0.01)
    plant_takes_over = Happening("bus", handed_over, given=True)
    machine_swings = Happening("bus", any_load, with_fault=0.1, after_fault=0.1)
    tap_moves = Happening("regulator", tap, 1, after_fault=0.01)
    line_is_longer = Happening("longer", overlong, given=True)
    second_opens = Happening("loop", jump, given=True)
    pmu_jumps = Happening("pmu", jump, 0.002, with_fault=0.001)
    all_move = Happening("everywhere", customer, 30, with_fault=0.3, after_fault=0.1)


class Cause(NamedTuple):
    text: str  # {bus} and {line} are the likeliest
    parts: tuple[Happening, ...]
    then: Then  # the variance along its direction
    means: Meaning = "harmless"
    share: float = 1.0  # of those happenings
    after_us: int = 0  # the onset of the earlier change that it goes with

    def chance(self, occasion: Occasion) -> float:
        """Only what flickers keeps the voltages moving; any other cause needs one that does beside it."""
        return self.share * (RESTLESS_SHARE**1.5 if occasion.swinging and self.then != "flickers" else 1)

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(p.where if p.where in ("bus", "pmu", "everywhere") else "line" for p in self.parts)


_ = Happenings
CAUSES = (
    Cause("a line opening", (_.loop_opens,), "grows", "mesh"),
    Cause("a line opening as a load switched", (_.loop_opens, _.load), "grows", "mesh"),
    Cause("two lines opening", (_.loop_opens, _.second_opens), "grows", "mesh", 0.03),
    Cause("an island", (_.radial_opens, _.plant_takes_over), "detaches", "island"),
    Cause("a tie closing", (_.tie_closes,), "shrinks", "tie", 0.3),
    Cause("a load or capacitor near bus {bus}", (_.load,), "same"),
    Cause("a load beyond {line}", (_.line_is_longer, _.load), "same"),
    Cause("a restless load near bus {bus}", (_.load,), "flickers", share=RESTLESS_SHARE),
    Cause("two loads at once", (_.load, _.load), "same"),
    Cause("a load starting as another stops, at the ends of {line}", (_.loads_swap,), "same"),
    Cause("loads starting and stopping around {line}", (_.loads_swap, _.load), "same"),
    Cause("the loss of a spur with no PMU, near bus {bus}", (_.spur_opens,), "same"),
    Cause("a plant starting near bus {bus}", (_.plant_starts,), "anything"),
    Cause("a regulator's tap at {line}", (_.tap_moves,), "same"),
    Cause(
        "a tap at {line}, with more to it than is known", (_.tap_moves, _.second_opens), "same", share=0.03
    ),
    Cause("a tap and a load at once", (_.tap_moves, _.load), "same"),
    Cause("a swing after a fault, near bus {bus}", (_.machine_swings,), "flickers"),
    Cause("machines swinging against each other", (_.machine_swings, _.machine_swings), "flickers"),
    Cause("a change seen only at bus {bus}", (_.pmu_jumps,), "same"),
    Cause("a change seen only at bus {bus}, as a load switched", (_.pmu_jumps, _.load), "same"),
    Cause("a failing instrument at bus {bus}", (_.pmu_jumps,), "wanders", share=0.03),
    Cause("a change upstream, or in many loads", (_.all_move,), "same"),
    Cause("many loads on the move", (_.all_move,), "flickers", share=0.03),
)
EVERYDAY, FLICKER = Cause("everyday variation", (), "same"), Cause("an open line's flicker", (), "anything")


def foreseen(then: str, flicker: Floats, restless: float, mute: float, *, stepped: bool) -> Floats:
    """The log chance of each of `FACTORS` on the variance along a change.

    At each, a second's increments would be `flicker` of the change. A load that is `restless` makes that
    much or more. `mute` is the chance that a line's flow varies too little to show.
    """
    same = np.where(FACTORS < 1, FACTORS, np.minimum(1, (1.5 / FACTORS) ** 7))  # some hours are busier
    grown = 1.0 * (FACTORS > 2)
    restless_ones = np.minimum(flicker / restless, 1) ** 4 * grown
    weights = {
        "same": same
        + restless_ones * restless / 10 * stepped,  # between slow samples, other loads switch too
        "grows": grown + mute * same,
        "detaches": grown + mute * same,
        "flickers": same + restless_ones,
        "shrinks": same + (FACTORS < 0.5) + grown / 50,  # a lateral that it joins to the rest grows louder
        "wanders": same + grown,
        "anything": same + grown,
    }[then]
    return np.log(weights / weights.sum())  # type: ignore[no-any-return]
