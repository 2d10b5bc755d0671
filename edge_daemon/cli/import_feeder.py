"""`linewatch import-feeder`: writes a feeder file from a planning tool's model."""

from collections import Counter
from pathlib import Path

import click

from protocols.errors import InputError

MOST_SOURCES_NAMED = 20


@click.command("import-feeder")
@click.argument("model_path", metavar="MODEL", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write to this new file, and not to standard output.",
)
@click.option(
    "--crs",
    metavar="SYSTEM",
    help="The system of the model's coordinates, as in EPSG:2274, or EPSG:4326 if x is the longitude. "
    "Alarms then have a latitude and a longitude.",
)
def command(model_path: Path, output: Path | None, crs: str | None) -> None:
    """Make a feeder file from a planning tool's model.

    MODEL is from OpenDSS, pandapower or MATPOWER. Its lines, lengths, fuses, reclosers, loads,
    capacitors, generators and coordinates all go into the one file.
    Each format needs the extra of its name, as in linewatch[opendss].

    \b
      linewatch import-feeder Master.dss -o lines.csv
      linewatch import-feeder network.json -o lines.csv    (from pandapower.to_json)
      linewatch import-feeder case33bw.m -o lines.csv
    """
    from edge_daemon.importers import import_model
    from edge_daemon.inputs.bus_names import alike_names
    from edge_daemon.inputs.feeder.sizes import size_cautions
    from edge_daemon.inputs.feeder.summary import holdings, losses
    from edge_daemon.inputs.feeder_file import feeder_text, pieces, write_feeder
    from edge_daemon.text import listed, printable

    if output and output.exists():
        raise InputError(f"{output}: it exists already; remove it, or name another file")
    if output and output.suffix.lower() in (".xlsx", ".xls"):
        raise InputError(f"{output}: the file is written as CSV; name it {output.with_suffix('.csv').name}")
    model = import_model(model_path, crs)
    feeder = model.feeder()
    if output:
        try:
            write_feeder(feeder, output)
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}; name another file") from error
    else:
        click.echo(printable(feeder_text(feeder), keep_lines=True), nl=False)
    kinds = Counter(branch.kind for branch in feeder.branches)
    counts = ", ".join(f"{kind} {count}" for kind, count in kinds.most_common())
    ties = sum(not branch.closed for branch in feeder.branches)
    lines = [
        f"{len(feeder.buses)} buses and {len(feeder.branches)} branches ({counts}), {ties} of them open."
    ]
    lines += [f"  {name:<12} {text}" for name, text in holdings(feeder).items()]
    if model.sources:
        lines.append(f"It is supplied at {listed(map(repr, model.sources), MOST_SOURCES_NAMED)}.")
    lines += losses(feeder)
    _, *apart = sorted(pieces(feeder), key=len, reverse=True) or [[]]
    model.note("nothing joins some pieces to the largest; they start at the buses", (it[0] for it in apart))
    model.note(
        "branches have a negative resistance; correct it",
        (b.id for b in feeder.branches if b.z1_ohm.real < 0),
    )
    lines += [f"Note: {note}." for note in (*model.notes, *alike_names(feeder.buses), *size_cautions(feeder))]
    click.echo("\n".join(map(printable, lines)), err=True)
