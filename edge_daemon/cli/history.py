"""`linewatch history`: a site's past incidents."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_daemon.text import printable
from protocols.errors import InputError

if TYPE_CHECKING:
    from edge_daemon.detect.feeder import Feeder
    from edge_daemon.state.history import Incident


@click.command("history")
@click.argument("site", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option(
    "--since", metavar="TIME", default="", help="2026-05-28, 2026-05-28T20:35 (UTC), or 12h, 7d, 4w."
)
@click.option("--until", metavar="TIME", default="", help="Likewise. A date takes in all of that day.")
@click.option(
    "--type",
    "types",
    metavar="TYPE",
    multiple=True,
    help="outage, fault, input or disturbance; may be repeated. fault takes in the outages that had one.",
)
@click.option("--place", metavar="NAME", default="", help="A line, bus, fuse, recloser or source.")
@click.option("--json", "as_json", is_flag=True, help="One incident a line as JSON, and nothing else.")
@click.option("--csv", "as_csv", is_flag=True, help="A table for a spreadsheet, and nothing else.")
@click.option(
    "--feeder",
    "feeder_path",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="The feeder's lines, to weigh returning faults by.  [default: the configuration's]",
)
def command(
    site: Path,
    since: str,
    until: str,
    types: tuple[str, ...],
    place: str,
    as_json: bool,
    as_csv: bool,
    feeder_path: Path | None,
) -> None:
    """List a site's past incidents and faults.

    CONFIG is the daemon's configuration, or else its state folder or a copy of that. The daemon may be
    running. The list is oldest first, and ends with any places to which faults keep returning, as of the
    newest incident before --until. With --json or --csv, those go to standard error.

    \b
    Examples:
      sudo linewatch history /etc/linewatch/linewatch.toml --since 7d
      linewatch history state --type outage --csv > outages.csv
    """
    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")
    from edge_daemon.outputs.history.listing import csv_table, json_lines
    from edge_daemon.outputs.history.query import Query
    from edge_daemon.state.history import read_history

    try:
        query = Query.of(since, until, types, place)
    except InputError as error:
        raise InputError(f"--{error}") from error
    state_dir, feeder = _open(site, feeder_path)
    history = read_history(state_dir)
    chosen = query.select(history.incidents)
    if as_json or as_csv:
        click.echo((json_lines if as_json else csv_table)(chosen), nl=False)
    else:
        _print_table(chosen, len(history.incidents))
    for line in _weak_spots(Query(until=query.until).select(history.incidents), feeder):
        click.echo(printable(line), err=as_json or as_csv)
    for flaw in history.flaws:
        click.echo(printable(f"Warning: {state_dir}/{flaw}"), err=True)


def _open(site: Path, feeder_path: Path | None) -> tuple[Path, "Feeder | None"]:
    from edge_daemon.config import load_config
    from edge_daemon.inputs.feeder_file import read_feeder
    from edge_daemon.state.history import FOLDER

    config = None if os.path.isdir(site) else load_config(site)  # noqa: PTH112 (this one never raises)
    state_dir = config.state_dir if config else site
    try:
        names = {path.name for path in state_dir.iterdir()}
        if FOLDER in names:
            next((state_dir / FOLDER).iterdir(), None)
    except OSError as error:
        fix = "run this with sudo" if isinstance(error, PermissionError) else "has the daemon run with it?"
        raise InputError(f"{state_dir}: the state folder can't be read ({error.strerror}); {fix}") from error
    if not config and not names & {FOLDER, "outbox.sqlite"}:
        raise InputError(f"{site}: this is not a state folder; name the daemon's, or its configuration")
    return state_dir, read_feeder(feeder_path) if feeder_path else config.read_feeder() if config else None


def _print_table(chosen: "list[Incident]", total: int) -> None:
    from edge_daemon.outputs.history.listing import HEADINGS, words

    if not chosen:
        click.echo(
            f"None of the {total:,} incidents on record fits." if total else "No incident is on record."
        )
        return
    rows = [HEADINGS, *map(words, chosen)]
    widths = [max(len(row[column]) for row in rows) for column in range(len(HEADINGS) - 1)]
    answers = [
        "",
        *(f" [acknowledged by {it.acknowledged_by}]" if it.acknowledged_by else "" for it in chosen),
    ]
    for (*cells, text), answer in zip(rows, answers, strict=True):
        click.echo(printable("  ".join([*map(str.ljust, cells, widths), text + answer])))


def _weak_spots(incidents: "list[Incident]", feeder: "Feeder | None") -> list[str]:
    from edge_daemon.events import unstamp
    from edge_daemon.outputs.history.recurrence import WeakSpots, lately

    if len(lately(incidents)) < 2:
        return []
    if not feeder:
        return ["Note: with --feeder, this would say whether faults keep returning to one place."]
    return [f"{spot.text}." for spot in WeakSpots(feeder).find(incidents, unstamp(incidents[-1].onset))]
