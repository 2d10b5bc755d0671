"""Gathers what one run of `analyze` works on. Each reader is imported only if its file is given."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import asdict, replace

from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.findings import Trace
from edge_daemon.detect.samples import MeterReport, Samples
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.recording import Recording
from edge_daemon.inputs.recordings import Recordings, open_recordings
from edge_daemon.pipeline import Pipeline
from edge_daemon.state.record import MeterBatch, read_record
from edge_daemon.state.stored import has_first_mapping
from edge_daemon.text import listed
from protocols.errors import InputError
from protocols.file_options import FileOptions

MAX_BUSES_NAMED = 12


@dataclass
class Case:
    recordings: Recordings
    expect_pmus: bool
    site: str = "recording"
    settings: Settings = field(default_factory=Settings)
    feeder: Feeder | None = None
    reads: Iterable[MeterReport] = ()
    paths: list[Path] = field(default_factory=list)  # of the files that the user named
    warnings: list[str] = field(default_factory=list)
    # Where the daemon stood, for a record of its own.
    next_seq: int = 1
    baseline: bytes = b""
    incidents: bytes = b""
    batches: Iterable[MeterBatch] = ()

    def samples(self) -> Iterator[Samples]:
        """The recordings. Their buses are checked at once, so that a slip doesn't cost a whole run."""
        for number, samples in enumerate(self.recordings):
            if number == 0 and not self.baseline:
                self._check_buses(list(dict.fromkeys(channel.bus for channel in samples.layout.channels)))
            yield samples

    def _check_buses(self, buses: list[str]) -> None:
        reference, mapped = self.settings.reference, self.feeder.buses if self.feeder else ()
        if reference is not None and reference not in (*buses, *mapped):
            known = listed(buses, MAX_BUSES_NAMED)
            raise InputError(f"the recording has no bus {reference!r}; give --reference one of {known}")
        if self.feeder:
            from edge_daemon.inputs.feeder_file import feeder_problems

            if not set(buses) & set(mapped):
                raise InputError(
                    f"the feeder file has none of the recording's buses ({listed}); use the same names in "
                    "both, with BUS=FILE or --config"
                )
            problems = feeder_problems(self.feeder, reference or buses[0], buses)
            self.warnings += [f"the feeder file does not fit: {problem}" for problem in problems]

    def pipeline(self, trace: Trace | None = None) -> Pipeline:
        pipeline = Pipeline(self.site, self.settings, self.feeder, next_seq=self.next_seq, trace=trace)
        pipeline.expect_pmus = self.expect_pmus
        if self.baseline:
            pipeline.load_baseline(self.baseline)
        if self.incidents:
            pipeline.load_incidents(self.incidents)
        return pipeline


def open_case(
    inputs: Sequence[str],
    options: FileOptions,
    *,
    config: Path | None = None,
    feeder: Path | None = None,
    meters: Path | None = None,
    meter_events: Path | None = None,
    meter_table: Path | None = None,
    meter_columns: Mapping[str, str] | None = None,
) -> Case:
    """The files and the columns take the place of a configuration's or a record's own."""
    ami = None
    if len(inputs) == 1 and os.path.isdir(inputs[0]):  # noqa: PTH112 (this one never raises)
        if config:
            raise InputError(f"{inputs[0]}: a record holds its own configuration; leave --config out")
        case = _from_record(Path(inputs[0]))
    elif config:
        from edge_daemon.config import load_config

        site = load_config(config)
        recordings, ami = open_recordings(inputs, options, site.pmu), site.ami
        case = Case(
            recordings, bool(inputs), site.site, site.settings, None if feeder else site.read_feeder()
        )
    else:
        case = Case(open_recordings(inputs, options), bool(inputs))
    if feeder:
        from edge_daemon.inputs.feeder_file import read_feeder

        case.feeder = read_feeder(feeder, options)
    if meters or meter_events:
        from edge_daemon.inputs.metering.meter_file import Places, read_meter_table, read_reports

        if ami:
            flags = {name: value for name, value in asdict(options).items() if value is not None}
            options = replace(ami.options, **flags)
        places = (
            ami.load_places()
            if ami and not meter_table
            else Places(read_meter_table(meter_table, options) if meter_table else None)
        )
        columns = {**(ami.columns if ami else {}), **(meter_columns or {})}
        case.reads = read_reports(meters, meter_events, options, places, columns)
        if places.table or meter_events:
            case.batches = [MeterBatch(0, places.census)]
    case.paths = [
        *(it.path for it in case.recordings.recordings),
        *filter(None, (feeder, meters, meter_events, meter_table, config)),
    ]
    return case


def _from_record(folder: Path) -> Case:
    record = read_record(folder)
    first_mapping = bool(record.baseline) and has_first_mapping(record.baseline)
    streams = [
        Recording(record.frames[it.name], sources=[it], first_mapping=first_mapping)
        for it in record.sources
        if it.name in record.frames
    ]
    return Case(
        Recordings(streams),
        bool(record.sources),
        record.site,
        record.settings,
        record.feeder,
        record.reads,
        next_seq=record.next_seq,
        baseline=record.baseline,
        incidents=record.incidents,
        batches=record.batches,
    )
