"""`linewatch analyze`: the daemon's own pipeline over recordings."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_daemon.cli.flags import NumberRange, file_options
from edge_daemon.cli.progress import Progress
from edge_daemon.detect.settings import Settings
from edge_daemon.text import printable
from protocols.errors import InputError
from protocols.file_options import FileOptions

if TYPE_CHECKING:
    from edge_daemon.analysis import Analysis
    from edge_daemon.case import Case
    from edge_daemon.outputs.geojson import LastWords

_FILE = click.Path(path_type=Path)


@click.command("analyze")
@click.argument("inputs", metavar="[INPUT]...", nargs=-1)
@click.option("--reference", metavar="BUS", help="The substation bus.  [default: the first station]")
@click.option(
    "--learn",
    "learn_s",
    metavar="SECONDS",
    type=NumberRange(0, 1e9, min_open=True, max_open=True),
    help="The stretch at the start taken as normal.  [default: from the rate and the number of buses]",
)
@click.option("--feeder", "feeder_path", metavar="FILE", type=_FILE, help="The feeder's lines, as CSV.")
@click.option("--meters", "meters_path", metavar="FILE", type=_FILE, help="Meter reads, as CSV.")
@click.option(
    "--meter-events",
    "events_path",
    metavar="FILE",
    type=_FILE,
    help="Meters' last gasps and reports of power.",
)
@click.option(
    "--meter-table", "table_path", metavar="FILE", type=_FILE, help="Each meter's bus.  [default: its name]"
)
@click.option(
    "--meter-columns",
    metavar="KEY=HEADING,...",
    multiple=True,
    help="What the meter files' columns are: meter=SerNo,time=Stamp,volts=U.",
)
@click.option("--json", "as_json", is_flag=True, help="One event a line as JSON, and nothing else.")
@click.option("--report", "report_path", metavar="FILE.html", type=_FILE, help="Write an incident report.")
@click.option(
    "--geojson", "geojson_path", metavar="FILE", type=_FILE, help="Write each outage and fault as GeoJSON."
)
@click.option(
    "--alpha",
    metavar="CHANCE",
    type=NumberRange(0, 0.5, min_open=True, max_open=True),
    help=f"That the sequential test alarms before a change.  [default: {Settings.alpha:g}]",
)
@click.option(
    "--rho",
    "rho_per_hour",
    metavar="RATE",
    type=NumberRange(0, 1, min_open=True, max_open=True),
    help=f"The outages expected in an hour.  [default: {Settings.rho_per_hour:g}]",
)
@click.option("--site", metavar="NAME", help="The site that each event names.")
@click.option(
    "--config",
    "config_path",
    metavar="FILE",
    type=_FILE,
    help="Take the site, settings, feeder and PMU mapping from a daemon's configuration.",
)
@file_options
def command(
    inputs: tuple[str, ...],
    feeder_path: Path | None,
    meters_path: Path | None,
    as_json: bool,
    report_path: Path | None,
    geojson_path: Path | None,
    site: str | None,
    config_path: Path | None,
    options: FileOptions,
    events_path: Path | None = None,
    table_path: Path | None = None,
    meter_columns: tuple[str, ...] = (),
    **chosen: Any,
) -> None:
    """Find outages in recordings, as the daemon would have.

    An INPUT is a raw C37.118 stream, a pcap or pcapng capture, or a CSV export. BUS=FILE names the bus of
    a file with one device. With --meters or --meter-events, no INPUT is needed. A folder that the daemon
    recorded around an alarm is an INPUT by itself, and gives that alarm again.

    \b
    Examples:
      linewatch analyze pmu.c37 --feeder lines.csv --report incident.html
      linewatch analyze 1=substation.csv 7=school.csv 18=farm.csv --learn 60
      linewatch analyze --meters reads.csv --timezone Europe/Berlin
    """
    if not (inputs or meters_path or events_path):
        raise click.UsageError("Name a recording, or give --meters or --meter-events.")
    from edge_daemon.analysis import Analysis
    from edge_daemon.case import open_case
    from edge_daemon.inputs.metering.meter_columns import read_column_map
    from edge_daemon.live.heap import keep_heap_level
    from edge_daemon.outputs.geojson import LastWords

    keep_heap_level()
    case = open_case(
        inputs,
        options,
        config=config_path,
        feeder=feeder_path,
        meters=meters_path,
        meter_events=events_path,
        meter_table=table_path,
        meter_columns=read_column_map(meter_columns),
    )
    case.site = site or case.site
    case.settings = replace(
        case.settings, **{name: value for name, value in chosen.items() if value is not None}
    )
    report, last_words = None, LastWords()
    if geojson_path:
        _check_output(geojson_path, [*case.paths, *filter(None, [report_path])], "GeoJSON")
    if report_path:
        from edge_daemon.outputs.report import Report

        _check_output(report_path, case.paths, "report")
        report = Report(case.feeder, alpha=case.settings.alpha)
    analysis = Analysis(case.pipeline(report), report)
    _print_events(analysis, case, as_json, last_words if geojson_path else None)
    if analysis.samples or analysis.reads or analysis.meter_events:
        _print_summary(analysis, case, as_json)
        if report and report_path:
            report.write(report_path, analysis.pipeline.view(), inputs=[path.name for path in case.paths])
            click.echo(printable(f"Wrote {report_path}"), err=True)
        if geojson_path:
            _write_geojson(last_words, geojson_path, analysis)
    if analysis.failure:
        raise analysis.failure


def _write_geojson(last_words: "LastWords", path: Path, analysis: "Analysis") -> None:
    last_words.write(path, places := analysis.pipeline.view().places)
    click.echo(printable(f"Wrote {path}"), err=True)
    if not (places and any(point.lat is not None for point in places.feeder.points)):
        fix = "give a feeder file with lat and lon, as import-feeder --crs writes"
        click.echo(f"Warning: the GeoJSON has no geometry; {fix}", err=True)


def _check_output(path: Path, inputs: list[Path], what: str) -> None:
    """Before the long work, not after it."""
    if os.path.isdir(path) or not os.access(path.parent, os.W_OK):  # noqa: PTH112 (this one never raises)
        raise InputError(f"{path}: the {what} can't be written there; name a file in a folder of yours")
    if any(path.resolve() == other.resolve() for other in inputs):
        raise InputError(f"{path}: the {what} would overwrite an input; give --{what.lower()} another name")


def _print_events(analysis: "Analysis", case: "Case", as_json: bool, last_words: "LastWords | None") -> None:
    from edge_daemon.outputs.wording import event_line

    progress = Progress("Analyzing")
    try:
        for events in analysis.run(case.samples(), case.reads, case.batches):
            for event in events:
                progress.clear()
                click.echo(event.to_json() if as_json else event_line(event))
                if last_words:
                    last_words.add(event)
            if case.recordings.recordings:
                progress.update(case.recordings.progress, f"{analysis.samples:,} samples")
            else:
                progress.update(None, f"{analysis.reads:,} meter reads")
    finally:
        progress.clear()


def _print_summary(analysis: "Analysis", case: "Case", as_json: bool) -> None:
    """With --json, only what the user must not miss, and on standard error."""
    notes = [f"Note: {note}" for note in case.recordings.notes()]
    warnings = [f"Warning: {warning}" for warning in (*case.warnings, *analysis.pipeline.view().warnings)]
    for line in notes + warnings if as_json else analysis.summary() + notes + warnings:
        click.echo(printable(line), err=as_json)
