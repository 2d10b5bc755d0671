"""The currents of a PMU export. They ride on the voltages' rows, and nothing about them is ever an error."""

import math
import re
import unicodedata
from array import array
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.file_options import DecimalMark
from protocols.numbers import StoredNumber, readings
from protocols.recordings.csv_columns import PAIRS, Header, exceeds_a_turn
from protocols.recordings.current_names import CurrentSignal, parse_current, phases_of_currents
from protocols.recordings.signal_names import GAP
from protocols.tables import Table, split_unit

MAX_HELD = 2_000_000  # values of a long file that wait for their voltages; any more become holes

_AMPS_FACTORS = dict.fromkeys(("", "a", "amp", "amps", "ampere", "amperes"), 1.0) | {"ka": 1e3}
_ANGLE_FACTORS = {"deg": math.pi / 180, "rad": 1.0}


class Current(NamedTuple):
    device: str  # as the voltages spell it
    name: str  # IA or C1; after the rest of its heading, if that says more than the device
    phase: str  # A, B, C or +; empty if it is none of them


def current_columns(
    headings: Sequence[str], units: Sequence[str], header: Header
) -> dict[int, CurrentSignal]:
    """By place, among the columns that `header` has no use for."""
    taken = {*header.time, *header.signals, header.device, header.phase, header.tag, header.value}
    free = {
        place: (heading, units[place] if units else "")
        for place, heading in enumerate(headings)
        if place not in taken
    }
    found = {place: signal for place, column in free.items() if (signal := parse_current(*column))}
    # Beside `IA_angle`, a bare `IA` is the magnitude.
    named = {signal[:3] for signal in found.values()}
    for place, (heading, unit) in free.items() if named else ():
        name, bracketed = split_unit(heading)
        bare = None if place in found else parse_current(f"{name} mag", bracketed or unit)
        if bare and bare[:3] not in named and (bare.device, bare.name, "angle") in named:
            found[place] = bare
    return found


def lenient_numbers(table: Table, cells: list[str]) -> list[float]:
    """NaN for what is no number. These cells have no say in which decimal mark the file has."""
    if numbers := table.plain_numbers(cells):
        return numbers
    return [_lenient_number(cell, table.decimal_mark) for cell in cells]


def _lenient_number(cell: str, mark: DecimalMark | None) -> float:
    mark = "point" if isinstance(cell, StoredNumber) else mark
    found = {text for its_mark, text in readings(cell).items() if mark in (None, its_mark)}
    return float(found.pop()) if len(found) == 1 else math.nan


class HeldCurrents:
    """A long file's single values, until the rows of the voltages that they go with are known."""

    def __init__(self, same_instant_us: int) -> None:
        self._same_instant_us = same_instant_us
        self._times, self._columns, self._values = array("q"), array("q"), array("d")

    def add(self, time_us: int, column: int, value: float) -> None:
        if len(self._times) < MAX_HELD:
            self._times.append(time_us)
            self._columns.append(column)
            self._values.append(value)

    def release(self, instants: NDArray[np.int64], width: int) -> NDArray[np.float64]:
        """(instants, width). Whatever is older than the last instant is forgotten."""
        numbers = np.full((len(instants), width), np.nan)
        times, columns, values = np.array(self._times), np.array(self._columns), np.array(self._values)
        rows = np.searchsorted(instants, times - self._same_instant_us)
        later = rows == len(instants)
        due = ~later & (instants.take(rows, mode="clip") <= times + self._same_instant_us)
        numbers[rows[due], columns[due]] = values[due]
        self._times, self._columns = array("q", times[later].tobytes()), array("q", columns[later].tobytes())
        self._values = array("d", values[later].tobytes())
        return numbers


class CurrentAssembler:
    """Turns blocks of numbers, one column a signal, into phasors. `notes` says which it left out.

    `channels` are the voltages', `angle_factor` is the radians in a unit of their angles if they have any,
    and `first` is the block that it may study. The voltages' `labels` tell what a lone IB is.
    """

    def __init__(
        self,
        signals: Sequence[CurrentSignal],
        channels: Sequence[tuple[str, str]],
        angle_factor: float | None,
        first: NDArray[np.float64],
        labels: Collection[str] = (),
    ) -> None:
        self.notes: list[str] = []
        devices = {_key(device): device for device, _ in channels}
        columns: dict[tuple[str, str, str], list[int]] = {}  # by device, the rest of the heading, and name
        for column, signal in enumerate(signals):
            columns.setdefault((*_owner(signal.device, devices), signal.name), []).append(column)
        unstated = [n for n, signal in enumerate(signals) if signal.part == "angle" and not signal.unit]
        if exceeds_a_turn(first[:, unstated]):
            angle_factor = _ANGLE_FACTORS["deg"]
        factors = [_factor(signal, angle_factor or _ANGLE_FACTORS["rad"]) for signal in signals]
        groups: dict[tuple[str, str], dict[str, tuple[int, int]]] = {}
        for (device, rest, name), places in sorted(columns.items()):
            parts = {signals[place].part: place for place in places}
            pair = next(((parts[a], parts[b]) for a, b in PAIRS if a in parts and b in parts), None)
            label = " ".join(filter(None, (device, rest, name)))[:60]
            if len(parts) < len(places):
                self.notes.append(f"the current {label!r} is left out, as two columns give it")
            elif not pair:
                self.notes.append(f"the current {label!r} is left out, as it needs a magnitude and an angle")
            elif math.isnan(factors[pair[0]] * factors[pair[1]]):
                self.notes.append(f"the current {label!r} is left out, as it is not in A or kA, deg or rad")
            else:
                groups.setdefault((device, rest), {})[name] = pair
        self.currents = tuple(
            Current(device, f"{rest} {name}".lstrip(), phase)
            for (device, rest), pairs in groups.items()
            for name, phase in zip(pairs, phases_of_currents(list(pairs), labels), strict=True)
        )
        self._pairs = np.array([pair for pairs in groups.values() for pair in pairs.values()], int).reshape(
            -1, 2
        )
        self._factors = np.array(factors)[self._pairs]
        self._polar = np.array([signals[column].part == "magnitude" for column in self._pairs[:, 0]], bool)
        # Each current's device's voltages, as a run of columns; an empty one if it has none.
        starts = {device: n for n, (device, _) in reversed(list(enumerate(channels)))}
        stops = {device: n + 1 for n, (device, _) in enumerate(channels)}
        self._starts, self._stops = (
            [ends.get(it.device, 0) for it in self.currents] for ends in (starts, stops)
        )

    def phasors(self, numbers: NDArray[np.float64], doubted: NDArray[np.bool_]) -> NDArray[np.complex128]:
        """(rows, currents), NaN for a hole. `doubted` (rows, channels) marks a bad status or a lost clock."""
        with np.errstate(all="ignore"):
            first, second = np.moveaxis(numbers[:, self._pairs] * self._factors, 2, 0)
            amps: NDArray[np.complex128] = np.where(
                self._polar, first * np.exp(1j * second), first + 1j * second
            )
        counts = np.pad(doubted.cumsum(axis=1), ((0, 0), (1, 0)))
        flagged = counts[:, self._stops] > counts[:, self._starts]
        amps[~np.isfinite(amps) | flagged | (self._polar & (first < 0))] = np.nan
        return amps


def _key(device: str) -> str:
    return unicodedata.normalize("NFKC", device).casefold()


def _owner(device: str, devices: dict[str, str]) -> tuple[str, str]:
    """The voltages' device that starts a current's heading, and the rest: `Elm:Feeder 2` is Elm's."""
    for end in (len(device), *(gap.start() for gap in reversed(list(re.finditer(GAP, device)))), 0):
        if (key := _key(device[:end])) in devices:
            return devices[key], re.sub(f"^{GAP}+", "", device[end:])
    return device, ""


def _factor(signal: CurrentSignal, unstated_angle_factor: float) -> float:
    """NaN for a unit that it doesn't know."""
    unit = signal.unit.removesuffix("rms")
    if signal.part != "angle":
        return _AMPS_FACTORS.get(unit, math.nan)
    return _ANGLE_FACTORS.get(unit[:3], math.nan) if unit else unstated_angle_factor
