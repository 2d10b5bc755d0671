"""Recordings of any kind, merged into the `Samples` that the daemon would have had from the devices."""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from edge_daemon.align import Aligner, align
from edge_daemon.detect.samples import US_PER_S, Samples
from edge_daemon.events import stamp
from edge_daemon.inputs.bus_names import alike_names
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.inputs.recording import Batch, Recording
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.recordings.frame_file import KnownConfigs, NoDataError

SAME_START_US = 2 * US_PER_S  # files that start this close were recorded side by side, not one after another
RAGGED_END_ROWS = 4  # exports of one stretch of time end a frame or two apart
MERGED_BLOCK_ROWS = 512  # each input is read this far ahead of the others


def open_recordings(
    inputs: Sequence[str], options: FileOptions | None = None, sources: Sequence[PmuSource] = ()
) -> "Recordings":
    """Each input is `FILE` or `BUS=FILE`. A stream that is one of `sources` is mapped as that says."""
    recordings = []
    for argument in inputs:
        bus, equals, name = argument.partition("=")
        if not (bus and equals and name) or os.path.exists(argument):  # noqa: PTH110 (this one never raises)
            bus, name = "", argument
        recordings.append(Recording(Path(name), bus or None, options, sources))
    return Recordings(recordings)


class _Series:
    """Files of the same devices, one after another in time."""

    def __init__(self, recording: Recording, first: Batch, rest: Iterator[Batch]) -> None:
        self.name = recording.name
        self.channels = {channel for _, samples in first for channel in samples.layout.channels}
        self.files = [(_start_us(first), recording, chain([first], rest))]


class Recordings:
    """Iterating gives every sample before a cut or a bad row, and then raises InputError."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self.recordings = recordings
        self._aligner = Aligner(live=False)
        self._failure: InputError | None = None
        self._first_end_us = math.inf  # of the inputs that have just ended
        self._left_at_end = 0

    @property
    def progress(self) -> float:
        size = sum(it.size for it in self.recordings)
        return min(1, sum(it.bytes_read for it in self.recordings) / max(1, size))

    def notes(self) -> list[str]:
        """What was left out or assumed, once the iteration has ended."""
        notes = [note for recording in self.recordings for note in recording.notes()]
        notes += alike_names(bus for recording in self.recordings for bus in recording.buses)
        if self._left_at_end and not self._failure:
            notes.append(f"samples left out, past the end of the shortest input: {self._left_at_end}")
        for name, source in self._aligner.sources.items():
            if source.refused:
                cause = source.problem or "their stamps repeat or are out of order"
                notes.append(f"{name}: frames not used, as {cause}: {source.refused:,}")
            if source.gaps and not self._failure:
                notes.append(f"{name}: samples that lack it: {source.gaps:,}")
        return notes

    def __iter__(self) -> Iterator[Samples]:
        self._aligner, self._failure, self._first_end_us = Aligner(live=False), None, math.inf
        series = self._sort_into_series()
        # Past the end of one input, the others show its buses as lost. That is news only if they go on.
        beyond: list[Samples] = []
        ragged = len(series) > 1
        for samples in align([self._read(it, merged=ragged) for it in series], self._aligner):
            if ragged and samples.time_us[-1] > self._first_end_us:
                cut = int(samples.time_us.searchsorted(self._first_end_us, "right"))
                if cut:
                    yield samples[:cut]
                beyond.append(samples[cut:])
                if self._failure:
                    break
                if sum(map(len, beyond)) > RAGGED_END_ROWS:
                    yield from beyond
                    beyond, self._first_end_us = [], math.inf
            else:
                yield samples
        self._left_at_end = sum(map(len, beyond))
        if self._failure:
            raise self._failure

    def _sort_into_series(self) -> list[_Series]:
        known: KnownConfigs = {}
        series: list[_Series] = []
        without_data = []
        for recording in self.recordings:
            batches = recording.batches(known)
            try:
                first = next(batches)
            except NoDataError as error:
                if not recording.has_config:
                    raise
                without_data.append(error)
                continue
            new, start_us = _Series(recording, first, batches), _start_us(first)
            same = next((it for it in series if it.channels & new.channels), None)
            if same and all(abs(start_us - other_us) > SAME_START_US for other_us, *_ in same.files):
                batches.close()  # a year of hourly files must not all be open at once
                same.files.append((start_us, recording, chain(recording.batches(known))))
            else:
                new.name += " again" * any(it.name == new.name for it in series)
                series.append(new)
        if without_data and not series:
            raise without_data[0]
        return series

    def _read(self, series: _Series, *, merged: bool) -> Iterator[tuple[str, Samples]]:
        last_us, last_name, period_us = 0, "", 0.0
        try:
            for start_us, recording, batches in sorted(series.files, key=lambda file: file[0]):
                if start_us < last_us - SAME_START_US:
                    raise InputError(
                        f"{recording.name} and {last_name} have the same bus, and both cover "
                        f"{stamp(start_us)}; if they are different devices, name each as BUS=FILE"
                    )
                first = next(batches)
                if len(first) > 1:
                    # Introduce every device at once, or the first rows would go without the later ones.
                    for stream, _ in first:
                        self._aligner.expect(series.name + stream)
                    first = [
                        (s, it[part]) for part in (slice(1), slice(1, None)) for s, it in first if it[part]
                    ]
                for stream, samples in chain(first, chain.from_iterable(batches)):
                    step = MERGED_BLOCK_ROWS if merged else len(samples)
                    for row in range(0, len(samples), step):
                        yield series.name + stream, samples[row : row + step]
                    last_us, last_name = int(samples.time_us[-1]), recording.name
                    period_us = samples.layout.period_s * US_PER_S
        except InputError as error:
            self._failure = self._failure or error
        self._first_end_us = min(self._first_end_us, last_us + period_us / 2)


def _start_us(batch: Batch) -> int:
    return min(int(samples.time_us[0]) for _, samples in batch)
