"""`linewatch coverage`: which outages a set of PMU sites can see, and where to put the next."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, get_args

import click

from edge_daemon.cli.flags import checked
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.samples import CurrentChannel
from edge_daemon.detect.settings import MAX_CHANNELS, Settings
from edge_daemon.text import listed
from protocols.errors import InputError
from protocols.file_options import DecimalMark, FileOptions

if TYPE_CHECKING:
    from edge_daemon.detect.survey.placement import Step
    from edge_daemon.detect.survey.prospects import Current, Prospects, Survey

MOST_SUGGESTED, MOST_NAMED = 20, 40


@dataclass
class _Site:
    feeder: Feeder | None = None
    reference: str | None = None
    pmus: list[str] = field(default_factory=list)
    meters: list[str] = field(default_factory=list)
    alpha: float = Settings.alpha
    currents: list[CurrentChannel] = field(default_factory=list)


@click.command("coverage")
@click.argument("feeder_path", metavar="[FEEDER]", required=False, type=click.Path(path_type=Path))
@click.option("--pmu", "pmus", metavar="BUSES", multiple=True, help="With a PMU, as in 1,6,18. Repeatable.")
@click.option(
    "--currents",
    metavar="BUSES",
    multiple=True,
    help="With a PMU that measures currents too, as in 1,6:7. After a colon comes the bus that the measured "
    "line leads to, where several lead on. Repeatable.",
)
@click.option("--meter", "meters", metavar="BUSES", multiple=True, help="With a meter. Repeatable.")
@click.option("--reference", metavar="BUS", help="The substation bus.  [default: the first PMU's]")
@click.option(
    "--config",
    "config_path",
    metavar="CONFIG",
    type=click.Path(path_type=Path),
    help="Take the feeder and the sites from a daemon's configuration; the flags above add to them.",
)
@click.option(
    "--suggest",
    metavar="COUNT",
    type=click.IntRange(0, MOST_SUGGESTED),
    default=3,
    show_default=True,
    help="How many more PMUs to place.",
)
@click.option("--json", "as_json", is_flag=True, help="Every line and every group, as one JSON object.")
@click.option("--decimal", type=click.Choice(get_args(DecimalMark)), help="Of FEEDER's numbers like 1.234.")
@click.option("--encoding", metavar="NAME", help="Of a FEEDER that is not Unicode, such as cp1251.")
def command(
    feeder_path: Path | None,
    pmus: tuple[str, ...],
    currents: tuple[str, ...],
    meters: tuple[str, ...],
    reference: str | None,
    config_path: Path | None,
    suggest: int,
    as_json: bool,
    decimal: DecimalMark | None,
    encoding: str | None,
) -> None:
    """Tell which outages the PMUs see, and where to add more.

    From a feeder file and the sites alone: which fuses, reclosers and lines would raise an alarm, which of
    them an alarm could not tell apart, and where more PMUs and currents would help most.

    \b
    Examples:
      linewatch coverage lines.csv --pmu 1,18,33 --currents 1
      linewatch coverage lines.csv --pmu 1,6,18,25,33
      linewatch coverage --config site.toml --suggest 5
    """
    from edge_daemon.cli import coverage_json
    from edge_daemon.cli.coverage_json import Answer
    from edge_daemon.cli.coverage_text import as_text, left_out
    from edge_daemon.detect.survey.prospects import Survey
    from edge_daemon.detect.survey.wires import least_kw
    from edge_daemon.inputs.feeder.summary import losses
    from edge_daemon.inputs.feeder_file import read_feeder

    options = checked(FileOptions(decimal=decimal, encoding=encoding))
    site = _configured(config_path, more_pmus=bool(pmus or currents)) if config_path else _Site()
    feeder = read_feeder(feeder_path, options) if feeder_path else site.feeder
    if feeder is None:
        raise click.UsageError("Name a feeder file, or give a --config that has one.")
    asked = [_line_ends(text, feeder) for text in _split(currents, feeder)]
    site.pmus = list(dict.fromkeys([*site.pmus, *_split(pmus, feeder), *(bus for bus, _ in asked)]))
    site.meters += [bus for bus in dict.fromkeys(_split(meters, feeder)) if bus not in site.meters]
    site.reference = reference or site.reference or next(iter(site.pmus + site.meters), None)
    if site.reference is None:
        raise click.UsageError("Give the sites with --pmu, the substation's first; or only --reference.")
    _check(feeder, site, feeder_path or config_path)

    survey = Survey(feeder, site.reference, site.alpha)
    if beyond := sorted({*site.pmus, *site.meters} - set(survey.coverage.buses)):
        _warn(f"left out, being beyond an open tie: {listed(beyond, MOST_NAMED)}")
    measured = _measured(survey, feeder, site.currents, asked)
    # A file of bare branches and a site of bare voltages leave nothing to say of devices.
    loaded = survey.ground.records.known
    by_device = bool(measured or loaded or any(branch.device for branch in feeder.branches))
    answer = Answer(
        site.reference,
        site.pmus,
        measured,
        list(dict.fromkeys(site.meters)),
        survey.prospects(site.pmus, measured, site.meters),
        list(_planned(survey, site, measured, suggest) if by_device else _by_voltage(survey, site, suggest)),
        losses(feeder),
        least_kw(survey.ground) if measured and loaded else None,
        [branch.id for branch in feeder.branches if branch.closed],
    )
    for text in left_out(answer) if as_json else ():
        _warn(text)
    click.echo(json.dumps(coverage_json.as_json(answer)) if as_json else as_text(answer, by_device=by_device))


def _planned(
    survey: "Survey", site: _Site, currents: Sequence["Current"], count: int
) -> Iterator[tuple["Step", "Prospects"]]:
    from edge_daemon.detect.survey.placement import Planner

    planner = Planner(survey, site.pmus, currents, site.meters)
    for step in planner.steps(count):
        yield step, survey.prospects(planner.pmus, planner.currents, site.meters)


def _by_voltage(survey: "Survey", site: _Site, count: int) -> Iterator[tuple["Step", "Prospects"]]:
    from edge_daemon.detect.survey.placement import Step

    placed = list(site.pmus)
    while len(placed) < len(site.pmus) + count and (bus := survey.coverage.next_pmu(placed, site.meters)):
        placed.append(bus)
        yield Step(bus, (), installed=False), survey.prospects(placed, (), site.meters)


def _measured(
    survey: "Survey", feeder: Feeder, configured: Sequence[CurrentChannel], asked: Sequence[tuple[str, str]]
) -> list["Current"]:
    """The lines that are measured on every phase, by the daemon's own rule for which line that is."""
    from edge_daemon.detect.grid.metered import meter
    from edge_daemon.detect.survey.prospects import Current

    tree = survey.ground.tree
    metering = meter(configured, feeder, tree.buses[0])
    for warning in metering.warnings:
        _warn(warning)
    channels = list(metering.currents)
    for bus, toward in asked:
        placed = meter(
            [CurrentChannel(bus, phase, toward) for phase in "ABC"], feeder, tree.buses[0]
        ).currents
        if not placed:
            ends = [(b.from_bus, b.to_bus) for b in feeder.branches if b.closed]
            ways = dict.fromkeys(f"{bus}:{pair[pair[0] == bus]}" for pair in ends if bus in pair)
            cause = (
                f"no line leads from it to {toward!r}" if toward else "it is not clear which line is meant"
            )
            fix = f"give one of {listed(ways)}" if ways else "leave it out"
            raise InputError(f"--currents at bus {bus!r}: {cause}; {fix}")
        channels += placed
    found = []
    for current in dict.fromkeys(Current(channel.bus, channel.toward) for channel in channels):
        phases = {channel.phase for channel in channels if (channel.bus, channel.toward) == current}
        far = survey.sites((), [current]).metered
        if far and phases >= set(survey.ground.line(min(far)).phases):
            found.append(current)
        else:
            cause = "they lack a phase of their line" if far else "their line is in a loop, or not supplied"
            _warn(f"the currents at bus {current.bus} toward {current.toward} are not counted: {cause}")
    return found


def _warn(text: str) -> None:
    from edge_daemon.cli.coverage_text import wrapped

    click.echo(wrapped(f"Warning: {text}"), err=True)


def _configured(path: Path, *, more_pmus: bool) -> _Site:
    from edge_daemon.config import load_config

    config, pmus = load_config(path), []
    for source in config.pmu:
        named = [bus for bus in (source.bus, *source.buses.values(), *(c.bus for c in source.channel)) if bus]
        if not named and not more_pmus:
            raise InputError(
                f"{path}: [[pmu]] url = {source.url!r} names no bus; give it `bus` or `buses`, "
                "or list its buses with --pmu"
            )
        pmus += named
    meters = [meter.bus for meter in config.meter] + (config.ami.meter_buses() if config.ami else [])
    currents = [current for source in config.pmu for current in source.named_currents()]
    pmus += [current.bus for current in currents]
    return _Site(config.read_feeder(), config.reference, pmus, meters, config.alpha, currents)


def _split(lists: Iterable[str], feeder: Feeder) -> Iterator[str]:
    """A bus whose own name holds a comma is taken whole."""
    for text in lists:
        yield from [text] if text in feeder.buses else filter(None, map(str.strip, text.split(",")))


def _line_ends(text: str, feeder: Feeder) -> tuple[str, str]:
    """BUS or BUS:TOWARD, where either name may hold a colon itself."""
    cuts = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ":"]
    return next((ends for ends in [(text, ""), *cuts] if ends[0] in feeder.buses), (text, ""))


def _check(feeder: Feeder, site: _Site, path: Path | None) -> None:
    from edge_daemon.inputs.feeder_file import feeder_problems

    if len(feeder.buses) > MAX_CHANNELS:
        raise InputError(f"{path}: it has over {MAX_CHANNELS:,} buses; keep those of one feeder")
    problems = feeder_problems(feeder, site.reference, list(dict.fromkeys(site.pmus + site.meters)))
    if not problems and not any(
        b.closed and site.reference in (b.from_bus, b.to_bus) for b in feeder.branches
    ):
        problems = [f"every branch at bus {site.reference!r} is open; give the substation with --reference"]
    if problems:
        raise InputError("\n".join(f"{path}: {problem}" for problem in problems))
