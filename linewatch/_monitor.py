"""Events from phasors that the caller holds."""

from collections.abc import Iterable, Sequence
from math import inf
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from edge_daemon.detect.samples import Channel, Complexes, CurrentChannel, Ints, Layout, Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.events import unstamp
from edge_daemon.inputs.feeder_file import feeder_problems, read_feeder
from edge_daemon.pipeline import Pipeline
from linewatch._shared import File, Plain, chosen, plain, warn
from protocols.errors import InputError

_PHASES = ("A", "B", "C", "+")
_END_US = unstamp("9999-01-01T00:00:00Z")


class Monitor:
    """The daemon's pipeline, for one feeder and one thread. It stores nothing, and connects to nothing.

    `voltages` names each column of `volts` as (bus, phase), and `currents` each of `amps` as (bus, phase,
    the bus toward which it flows). A phase is A, B, C, or + for the positive sequence. The reference, which
    is the substation bus, is by default the first.
    """

    def __init__(
        self,
        voltages: Iterable[Sequence[str]],
        rate_hz: float,
        *,
        currents: Iterable[Sequence[str]] = (),
        feeder: File | None = None,
        reference: str | None = None,
        learn_s: float | None = None,
    ) -> None:
        channels = tuple(Channel(*names) for names in _named("voltages", voltages, ("bus", "phase")))
        flows = tuple(CurrentChannel(*it) for it in _named("currents", currents, ("bus", "phase", "toward")))
        if not channels:
            raise InputError("voltages is empty; name each column as (bus, phase)")
        if not 0 < rate_hz < inf:
            raise InputError(f"rate_hz = {rate_hz}: give the samples in a second, above 0")
        settings = chosen(Settings(), reference, learn_s)
        model = None if feeder is None else read_feeder(Path(feeder))
        buses = list(dict.fromkeys(channel.bus for channel in channels))
        if settings.reference not in (None, *buses, *(model.buses if model else ())):
            raise InputError(f"reference = {reference!r}: there is no such bus; name the substation's")
        if model:
            problems = feeder_problems(model, settings.reference or buses[0], buses)
            warn(f"the feeder file does not fit: {problem}" for problem in problems)
        self._layout = Layout(channels, 1 / rate_hz, flows)
        self._pipeline = Pipeline("recording", settings, model)
        self._last_us: int | None = None
        self._warned: set[str] = set()

    def feed(self, time_us: ArrayLike, volts: ArrayLike, amps: ArrayLike | None = None) -> list[Plain]:
        """The events that these rows cause, which are the same however the rows are split among calls.

        `time_us` is microseconds since 1970 UTC, rising; rows may be missing. `volts` (to neutral) and
        `amps` are complex RMS phasors, with a row for each time. NaN is a missing value, and 0 a reading.
        """
        times, layout = self._times(time_us), self._layout
        if not len(times):
            return []
        phasors = _phasors("volts", volts, len(times), len(layout.channels))
        if (amps is None) == bool(layout.currents):
            raise InputError("amps and currents go together: give both, or neither")
        flows = None if amps is None else _phasors("amps", amps, len(times), len(layout.currents))
        self._last_us, was_learning = int(times[-1]), not self._pipeline.baseline_revision
        events = self._pipeline.feed(Samples(layout, times, phasors, np.zeros(phasors.shape, bool), flows))
        if events or (was_learning and self._pipeline.baseline_revision):
            warn(self._news())
        return plain(events)

    def finish(self) -> list[Plain]:
        """The last events. InputError if the samples ended before learning did."""
        events = self._pipeline.finish()
        warn(self._news())
        return plain(events)

    def _news(self) -> list[str]:
        news = [text for text in self._pipeline.view().warnings if text not in self._warned]
        self._warned.update(news)
        return news

    def _times(self, time_us: ArrayLike) -> Ints:
        given = np.asarray(time_us)
        if given.ndim != 1 or given.dtype.kind not in "iuf" or not ((given >= 0) & (given < _END_US)).all():
            raise InputError("time_us must be a sequence of microseconds since 1970 UTC, one for each row")
        times: Ints = np.rint(given).astype(np.int64)
        steps_us = np.diff(times if self._last_us is None else np.append(self._last_us, times))
        # Half a period leaves room for rounded stamps, and catches times in seconds or milliseconds.
        if len(soon := np.flatnonzero(steps_us < 0.5e6 * self._layout.period_s)):
            raise InputError(
                f"time_us, row {soon[0] + (self._last_us is None)}: it is {steps_us[soon[0]]:,} µs after the "
                f"one before, and rate_hz puts rows {1e6 * self._layout.period_s:,.0f} µs apart"
            )
        return times


def _named(what: str, columns: Iterable[Sequence[str]], form: tuple[str, ...]) -> list[tuple[str, ...]]:
    named: dict[tuple[str, ...], None] = {}
    for column in columns:
        names = () if isinstance(column, str) else tuple(map(str, column))
        if len(names) != len(form) or names[1] not in _PHASES:
            raise InputError(
                f"{what} has {column!r}; write ({', '.join(form)}), with a phase of A, B, C or +"
            )
        if names in named:
            raise InputError(f"{what} has {column!r} twice; name each column once")
        named[names] = None
    return list(named)


def _phasors(what: str, values: ArrayLike, rows: int, columns: int) -> Complexes:
    """A copy, so that the caller may fill its buffer again."""
    try:
        given = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what} has rows of unlike lengths; write NaN for a missing value") from error
    if given.shape != (rows, columns) or given.dtype.kind != "c":
        raise InputError(
            f"{what} is {given.dtype.name} of shape {given.shape}; give complex phasors of shape "
            f"{(rows, columns)}, a row for each time and a column for each name"
        )
    return np.where(np.isfinite(given), given, np.nan).astype(np.complex128)
