"""What there is to serve: a scenario, or recordings with a file of meter reads."""

import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import msgspec

from edge_daemon.detect.samples import US_PER_S, Channel, MeterRead, Samples
from edge_daemon.inputs.metering.meter_file import read_meter_file
from edge_daemon.inputs.metering.meter_sources import MAX_PERIOD_S, MIN_PERIOD_S
from edge_daemon.inputs.recordings import open_recordings
from protocols.errors import InputError
from protocols.file_options import FileOptions
from replay.own_fuse import fuse_scenario
from replay.scenario import load_scenario, packaged_scenarios
from replay.simulation import Block, Simulation


@dataclass(frozen=True)
class Programme:
    blocks: Iterable[Block]
    buses: Sequence[str]  # that have a PMU
    meters: Sequence[Channel]
    nominal_hz: int
    simulation: Simulation | None = None
    meter_period_s: float = 1.0
    notes: Callable[[], list[str]] = list  # what was left out, once the blocks have ended


def open_programme(
    sources: Sequence[str],
    meters: Path | None,
    options: FileOptions,
    *,
    seed: int | None,
    now: bool,
    fuse_pmus: Sequence[str] | None = None,
) -> Programme:
    """One packaged name or .toml file is a scenario; anything else is recordings.

    With `fuse_pmus`, the one source is a feeder file on which to blow a fuse.
    """
    name = sources[0]
    is_a_word = name.isidentifier() and not os.path.exists(name)  # noqa: PTH110 (this one never raises)
    is_a_scenario = name in packaged_scenarios() or name.lower().endswith(".toml") or is_a_word
    if fuse_pmus is not None and (is_a_scenario or len(sources) > 1 or not Path(name).suffix):
        raise InputError("--blow-fuse goes with one feeder file, such as lines.csv; name that alone")
    if fuse_pmus is None and not is_a_scenario:
        return _recorded(sources, meters, options)
    if len(sources) > 1 or meters:
        raise InputError(f"{name}: a scenario holds all its own data; give nothing else to serve")
    scenario, grid = (
        (load_scenario(name), None) if fuse_pmus is None else fuse_scenario(Path(name), fuse_pmus)
    )
    if seed is not None:
        scenario = msgspec.structs.replace(scenario, seed=seed)
    try:
        simulation = Simulation(scenario, grid, start_us=_now_us(scenario.period_s) if now else None)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    poll_s = min(max(scenario.meters.period_s, MIN_PERIOD_S), MAX_PERIOD_S) if scenario.meters else 1.0
    buses = list(dict.fromkeys(channel.bus for channel in simulation.layout.channels))
    return Programme(
        simulation.blocks(), buses, simulation.meter_channels, simulation.grid.hz, simulation, poll_s
    )


def _now_us(period_s: float | None) -> int:
    """PMUs stamp on whole seconds, and on whole periods where those are longer."""
    step_us = max(round(period_s or 1), 1) * US_PER_S
    return time.time_ns() // 1000 // step_us * step_us


def _recorded(sources: Sequence[str], meters: Path | None, options: FileOptions) -> Programme:
    recordings = open_recordings(sources, options)
    rest = iter(recordings)
    first = next(rest, None)
    if first is None:
        raise InputError(f"{sources[0]}: it holds no voltages to serve; check that it is the right file")
    channels, reads = _spooled(read_meter_file(meters, options)) if meters else ([], iter(()))
    rate = round(1 / first.layout.period_s)
    return Programme(
        _with_reads(chain([first], rest), reads),
        list(dict.fromkeys(channel.bus for channel in first.layout.channels)),
        channels,
        50 if rate and rate % 25 == 0 else 60,  # the standard's rates divide twice the nominal frequency
        notes=recordings.notes,
    )


def _spooled(reads: Iterable[MeterRead]) -> tuple[list[Channel], Iterator[MeterRead]]:
    """The meters must be known before serving starts, so the reads wait on disk, for the server's thread."""
    spool = tempfile.TemporaryFile()  # noqa: SIM115
    channels: dict[Channel, None] = {}
    for read in reads:
        channels[Channel(read.bus, read.phase)] = None
        spool.write(msgspec.json.encode(read) + b"\n")

    def again() -> Iterator[MeterRead]:
        with spool:
            spool.seek(0)
            yield from map(msgspec.json.Decoder(MeterRead).decode, spool)

    return list(channels), again()


def _with_reads(blocks: Iterable[Samples], reads: Iterator[MeterRead]) -> Iterator[Block]:
    """Of the reads that are due before a block starts, only each channel's last can be served."""
    read = next(reads, None)
    for samples in blocks:
        due: dict[tuple[str, str, int], MeterRead] = {}
        while read and read.time_us <= samples.time_us[-1]:
            due[read.bus, read.phase, max(read.time_us, int(samples.time_us[0]))] = read
            read = next(reads, None)
        yield Block(samples, list(due.values()))
