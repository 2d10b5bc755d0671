"""Voltage and current phasors from a CSV export, in blocks.

A wide file has one row an instant. A long file has one row for each device, phasor or tag at each instant.
"""

import logging
import math
import unicodedata
from array import array
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocols.c37118.data import STAT_SYNC_LOST, STAT_UNTRUSTED
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.recordings.column_map import FLAG, MAP_PHASORS
from protocols.recordings.csv_columns import Assembler, number_or_hole, plain_name, status_word
from protocols.recordings.csv_currents import (
    Current,
    CurrentAssembler,
    HeldCurrents,
    current_columns,
    lenient_numbers,
)
from protocols.recordings.csv_layout import MAX_SIGNALS, CsvLayout
from protocols.recordings.csv_times import RowClock
from protocols.recordings.current_names import CurrentSignal, parse_current
from protocols.recordings.signal_names import FLAG_PARTS, Signal, looks_like_voltage, parse_signal, phase_of
from protocols.tables import Row

log = logging.getLogger(__name__)

BLOCK_VALUES = 250_000  # in a block of a wide file, and in the table that a long file's rows are spread into
MAX_BLOCK_ROWS = 4096
SORT_WINDOW_VALUES = 500_000  # a long file's rows may be out of time order by half this many values
SAME_INSTANT_US = 400  # devices' stamps differ by rounding; frames are at least 1,000 µs apart
MAX_REPEATED_SHARE = 0.2  # exports overlap a little; more means that the times have lost their fractions

_NAMED = 6  # in a message
_PLAIN_PHASES = {"L1": "A", "L2": "B", "L3": "C"}
_Numbers = tuple[NDArray[np.int64], NDArray[np.float64]]  # times (rows,) and values (rows, signals)
_Block = tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]  # and the currents' values


class Phasors(NamedTuple):
    channels: tuple[tuple[str, str], ...]  # each one's device, which may be empty, and its phase or pair
    time_us: NDArray[np.int64]  # as stamped: they may repeat or step back
    volts: NDArray[np.complex128]  # (rows, channels); NaN is a hole
    unlocked: NDArray[np.bool_]
    currents: tuple[Current, ...] = ()
    amps: NDArray[np.complex128] | None = None  # (rows, currents); a hole too where the clock is adrift


class PmuCsv:
    """`tell` is given a sentence on the voltages that are left out. Without it, that is logged."""

    def __init__(
        self, path: Path, options: FileOptions | None = None, tell: Callable[[str], None] | None = None
    ) -> None:
        self._tell = tell or partial(log.warning, "%s: %s", path)
        self._layout = layout = CsvLayout(path, options)
        self.table, self._header = layout.table, layout.header
        self._clock = RowClock(self.table, self._header, list(map(plain_name, layout.names)))
        # A column with no heading may get its name from the rows below, as in JSIS.
        named = enumerate(zip(self.table.header, layout.names, strict=True))
        self._width = max(place for place, names in named if any(names)) + 1
        self._signals: list[Signal] = []
        self._spellings: dict[str, str] = {}
        self._current_places = current_columns(layout.names, self.table.units, self._header)
        self._currents: list[CurrentSignal] = []
        self.notes: list[str] = []  # on currents that were left out
        # Headings and tags that seem to be of a voltage, and could not be placed.
        self.unread = layout.unread(self._current_places)

    def __iter__(self) -> Iterator[Phasors]:
        """Yields every row before a bad one, and then raises InputError."""
        header = self._header
        is_wide = header.device is None and header.phase is None and header.tag is None
        assembler, currents, known, known_currents, told = None, None, 0, 0, 0
        for time_us, numbers, of_currents in self._wide() if is_wide else self._long():
            if assembler is None:
                self._layout.warn(has_voltage=any(s.phase for s in self._signals))
                self._clock.warn_of_row_numbers()
            if assembler is None or numbers.shape[1] != known:
                known, known_currents = numbers.shape[1], 0
                assembler = Assembler(self.table.path, self._signals[:known], numbers)
                self.unread = list(dict.fromkeys(self.unread + assembler.unused))
            if of_currents.shape[1] != known_currents:
                known_currents = of_currents.shape[1]
                signals = self._currents[:known_currents]
                labels = {signal.phase for signal in self._signals}
                currents = CurrentAssembler(
                    signals, assembler.channels, assembler.angle_factor, of_currents, labels
                )
                self.notes = currents.notes
            if len(self.unread) > told:
                self._tell(_left_out(self.unread[told:]))
                told = len(self.unread)
            block = Phasors(assembler.channels, time_us, *assembler.phasors(numbers))
            if currents and currents.currents:
                amps = currents.phasors(of_currents, np.logical_or(*assembler.flags(numbers)))
                block = block._replace(currents=currents.currents, amps=amps)
            yield block
        if assembler is None:
            raise self._layout.no_voltage()

    def _wide(self) -> Iterator[_Block]:
        if not (signals := self._header.signals):
            return
        flags = [place for place, signal in signals.items() if signal.part == "status"]
        places = [place for place in signals if place not in flags]
        self._signals = [self._completed(signals[place]) for place in places + flags]
        self._currents = [it._replace(name=it.name or "I+") for it in self._current_places.values()]
        block_rows = max(2, min(MAX_BLOCK_ROWS, BLOCK_VALUES // max(len(signals), len(self._currents))))
        times, values, amps = array("q"), array("d"), array("d")
        failure = None

        def block() -> _Block:
            rows = len(times)
            return np.array(times), np.array(values).reshape(rows, -1), np.array(amps).reshape(rows, -1)

        try:
            for row in self.table:
                time_us = self._time_us(row)
                values.extend(self._numbers(row, places) + [self._status(row, place) for place in flags])
                if self._currents:
                    amps.extend(lenient_numbers(self.table, [row.cells[at] for at in self._current_places]))
                times.append(time_us)
                if len(times) == block_rows:
                    yield block()
                    del times[:], values[:], amps[:]
        except InputError as error:
            failure = error
        if times:
            yield block()
        if failure:
            raise failure

    def _long(self) -> Iterator[_Block]:
        header = self._header
        naming = [place for place in (header.device, header.phase, header.tag) if place is not None]
        targets: dict[tuple[str, ...], list[tuple[int, int]]] = {}  # a row's names: its places and columns
        self._signals, columns_by_signal = [], dict[Signal, int]()
        current_targets: dict[tuple[str, ...], dict[int, int]] = {}  # likewise: a column for each place
        self._currents, columns_by_current = [], dict[CurrentSignal, int]()
        window, held = _SortWindow(self.table.path), HeldCurrents(SAME_INSTANT_US)
        failure = None

        def blocks(*, keep_half: bool) -> Iterator[_Block]:
            self._currents = list(columns_by_current)
            for instants, numbers in window.release(
                len(self._signals), len(self._currents), keep_half=keep_half
            ):
                yield instants, numbers, held.release(instants, len(self._currents))

        try:
            for row in self.table:
                names = tuple(row.cells[place] for place in naming if place < len(row.cells))
                time_us = self._time_us(row, series=names)
                if names not in targets:
                    targets[names] = [
                        (place, columns_by_signal.setdefault(signal, len(columns_by_signal)))
                        for place, signal in self._signals_in(row).items()
                    ]
                    self._signals = list(columns_by_signal) if targets[names] else self._signals
                    if max(len(targets), len(self._signals)) > MAX_SIGNALS:
                        raise row.error(f"the file names over {MAX_SIGNALS:,} signals; export one feeder's")
                    current_targets[names] = {
                        place: columns_by_current.setdefault(signal, len(columns_by_current))
                        for place, signal in self._currents_in(row).items()
                        if len(columns_by_current) < MAX_SIGNALS
                    }
                if targets[names] and time_us < window.floor_us - SAME_INSTANT_US:
                    raise row.error("this row is far older than those above it; sort the file by time")
                window.add(time_us, [(c, self._value(row, p, self._signals[c])) for p, c in targets[names]])
                if (columns := current_targets[names]) and self._is_trusted(row):
                    amps = lenient_numbers(self.table, [row.cells[place] for place in columns])
                    for column, value in zip(columns.values(), amps, strict=True):
                        held.add(time_us, column, value)
                if len(window) >= SORT_WINDOW_VALUES:
                    yield from blocks(keep_half=True)
        except InputError as error:
            failure = error
        if failure is None or window.spans_several_times:
            yield from blocks(keep_half=False)
        if failure:
            raise failure

    def _signals_in(self, row: Row) -> dict[int, Signal]:
        """What the values in a long file's row are, by place."""
        header = self._header
        device = "" if header.device is None else row.text(header.device)
        if header.device is not None and not device:
            raise row.error("the name is missing; fill it in", header.device)
        if header.tag is not None and header.value is not None:
            tag = self._layout.tag(row)
            signal = parse_signal(tag, self.table.units[header.value], labels=True)
            signals = {header.value: signal} if signal else {}
            if not signal and looks_like_voltage(tag):
                self.unread.append(row.text(header.tag))
        elif header.phase is not None:
            name = self._layout.map.rename(row.text(header.phase))
            phase = phase_of(name, labels=True)
            if phase is None and name[:1].upper() not in ("I", "C") and name.upper() not in ("V0", "N"):
                raise row.error(
                    f"{name[:60]!r} is not a phase; write A, B, C or +, or give {FLAG} A=NAME", header.phase
                )
            if phase and name.isdigit():
                phase = f"L{name}"
            signals = {
                place: signal if signal.part in FLAG_PARTS else signal._replace(phase=phase)
                for place, signal in header.signals.items()
                if phase
            }
        else:
            signals = header.signals
        return {place: self._completed(signal, device) for place, signal in signals.items()}

    def _currents_in(self, row: Row) -> dict[int, CurrentSignal]:
        """As `_signals_in`. A row that names a current has it where other rows have a voltage."""
        header, found = self._header, self._current_places
        if header.tag is not None and header.value is not None:
            tag, unit = self._layout.tag(row), self.table.units[header.value]
            signal = (
                None if parse_signal(tag, unit, labels=True) else parse_current(tag, unit)
            )  # L1:imag is no I mag
            found = {header.value: signal} if signal else {}
        elif header.phase is not None:
            name = self._layout.map.rename(row.text(header.phase))
            if phase := phase_of(name, labels=True):
                name = "I" + _PLAIN_PHASES.get(f"L{name}" if name.isdigit() else phase, phase)
            else:
                found = found or {
                    place: CurrentSignal(it.device, "", it.part, it.unit)
                    for place, it in header.signals.items()
                    if it.part != "status" and it.part != "lock"
                }
            named = parse_current(f"{name} mag")
            found = {at: it._replace(name=it.name or named.name) for at, it in found.items() if named}
        device = "" if header.device is None else row.text(header.device)
        return {at: it._replace(device=device or it.device, name=it.name or "I+") for at, it in found.items()}

    def _is_trusted(self, row: Row) -> bool:
        """Whether a row of currents is, by its own quality or status."""
        header = self._header
        places = [at for at, it in header.signals.items() if it.part == "status" and not it.device]
        try:
            words = [status_word(row.text(at)) for at in (*places, header.quality) if at is not None]
        except ValueError:
            return False
        return not any(int(word) & (STAT_UNTRUSTED | STAT_SYNC_LOST) for word in words)

    def _completed(self, signal: Signal, device: str = "") -> Signal:
        """A device keeps its first spelling, and a voltage with no phase is the positive sequence."""
        device = device or signal.device
        device = self._spellings.setdefault(unicodedata.normalize("NFKC", device).casefold(), device)
        phase = signal.phase or "+" * (signal.part not in FLAG_PARTS)
        return signal._replace(device=device, phase=phase)

    def _value(self, row: Row, place: int, signal: Signal) -> float:
        if signal.part == "status":
            return self._status(row, place)
        quality = self._header.quality
        if quality is not None and int(self._status(row, quality)) & STAT_UNTRUSTED:
            return math.nan
        return self._numbers(row, [place])[0]

    def _time_us(self, row: Row, series: tuple[str, ...] = ()) -> int:
        if len(row.cells) < self._width:
            raise row.error(
                f"the row has {len(row.cells)} of {self._width} cells, so the file is truncated or damaged "
                "here; export it again, or remove the row"
            )
        return self._clock.time_us(row, series)

    def _numbers(self, row: Row, places: list[int]) -> list[float]:
        return self.table.plain_numbers([row.cells[place] for place in places]) or [
            number_or_hole(row, place) for place in places
        ]

    @staticmethod
    def _status(row: Row, place: int) -> float:
        try:
            return status_word(row.text(place))
        except ValueError as error:
            raise row.error(str(error), place) from error


def _left_out(names: list[str]) -> str:
    some = ", ".join(repr(name[:60]) for name in names[:_NAMED])
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return f"left out, as spare or of no known phase: {some}{more}; to use one, give {MAP_PHASORS}"


class _SortWindow:
    """A long file's single values, held for a while so that they can leave as whole rows in time order."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.floor_us = -1  # the time of the oldest row that can still be added to
        self._times, self._columns, self._values = array("q"), array("q"), array("d")

    def __len__(self) -> int:
        return len(self._times)

    @property
    def spans_several_times(self) -> bool:
        return len(set(self._times)) > 1

    def add(self, time_us: int, values: list[tuple[int, float]]) -> None:
        for column, value in values:
            self._times.append(time_us)
            self._columns.append(column)
            self._values.append(value)

    def release(self, width: int, beside: int, *, keep_half: bool) -> Iterator[_Numbers]:
        """Blocks of `width` columns, small enough to have `beside` more put next to them."""
        if not self._times:
            return
        order = np.argsort(self._times, kind="stable")
        times, columns, values = (
            np.array(held)[order] for held in (self._times, self._columns, self._values)
        )
        is_new = np.diff(times, prepend=-SAME_INSTANT_US - 1) > SAME_INSTANT_US
        instants, rows = times[is_new], np.cumsum(is_new) - 1
        if len(np.unique(rows * width + columns)) < (1 - MAX_REPEATED_SHARE) * len(times):
            raise InputError(
                f"{self._path}: many rows repeat another's time and name; export each value once, with its "
                "bus, its phase and the fractions of its second"
            )
        end = len(times)
        if keep_half:
            instants, self.floor_us = instants[: rows[end // 2]], int(instants[rows[end // 2]])
            end = int(np.searchsorted(rows, len(instants)))
        self._times, self._columns = array("q", times[end:].tobytes()), array("q", columns[end:].tobytes())
        self._values = array("d", values[end:].tobytes())
        step = max(2, min(MAX_BLOCK_ROWS, BLOCK_VALUES // max(width, beside)))
        for first in range(0, len(instants), step):
            part = slice(*np.searchsorted(rows, [first, min(first + step, len(instants))]))
            numbers = np.full((min(step, len(instants) - first), width), np.nan)
            numbers[rows[part] - first, columns[part]] = values[part]
            yield instants[first : first + step], numbers
