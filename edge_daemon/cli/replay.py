"""`linewatch replay`: acts as the PMUs and meters."""

import contextlib
import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_daemon.cli.flags import EXISTING_FILE, file_options, login_options
from edge_daemon.cli.progress import Progress
from edge_daemon.text import printable
from protocols.errors import InputError
from protocols.file_options import FileOptions

if TYPE_CHECKING:
    from replay.control_room import ControlRoom
    from replay.head_end import Drop
    from replay.programme import Programme
    from replay.simulation import Simulation
    from replay.stage import Stage, Staging

LOCAL_BROKER = "mqtt://127.0.0.1:1883"
POLL_S = 0.1
LINGER_S = 2.0  # after the last frame, for the client to read it and for its events to come back
LATE_S = 15.0  # and this long while the alarms still disagree with the truth


@click.command("replay")
@click.argument("sources", metavar="FILE-or-SCENARIO...", nargs=-1)
@click.option(
    "--listen",
    metavar="URL",
    default="tcp://127.0.0.1:4712",
    show_default=True,
    help="Of the PMUs: tcp://, udp://, or serial:// for a pty. Port 0 takes a free one.",
)
@click.option(
    "--speed", metavar="X", type=float, default=1.0, help="Times real time; inf is as fast as it is read."
)
@click.option("--hurry", is_flag=True, help="Send a scenario's learning stretch as fast as it is read.")
@click.option(
    "--blow-fuse",
    is_flag=True,
    help="FILE is your feeder file: simulate it, and blow its most loaded lateral's fuse.",
)
@click.option(
    "--pmu",
    "pmus",
    metavar="BUSES",
    multiple=True,
    help="With --blow-fuse, as in 1,6,18. The first is where the feeder is supplied, and has currents.",
)
@click.option(
    "--separate", is_flag=True, help="A device for each bus, on rising ports, not one concentrator."
)
@click.option(
    "--idcode",
    metavar="N",
    type=click.IntRange(0, 59_000),
    default=900,
    show_default=True,
    help="Of the first device.",
)
@click.option(
    "--quirk",
    "quirks",
    metavar="[BUS:]NAME=VALUE",
    multiple=True,
    help="Misbehave, as in corrupts_every=100. May be repeated.",
)
@click.option(
    "--meter-listen",
    metavar="URL",
    default="tcp://127.0.0.1:5020",
    show_default=True,
    help="Of the Modbus meters.",
)
@click.option(
    "--meter-profile",
    metavar="NAME",
    multiple=True,
    default=["sdm630"],
    show_default=True,
    help="Which make they act as. Several are dealt out in turn.",
)
@click.option("--meters", type=EXISTING_FILE, help="Meter reads to serve along with a recording.")
@click.option(
    "--ami",
    metavar="FOLDER",
    type=click.Path(path_type=Path),
    help="Make this folder, and drop a scenario's last gasps into it as a head end would.",
)
@click.option("--seed", metavar="N", type=click.IntRange(0), help="Other loads, noise and everyday events.")
@click.option("--now", is_flag=True, help="Stamp a scenario from the present time.")
@click.option(
    "--save-feeder",
    metavar="FILE",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write the scenario's feeder file for the daemon.",
)
@click.option(
    "--write",
    metavar="FOLDER",
    type=click.Path(path_type=Path),
    help="Serve nothing: write a recording, a feeder file, meter reads and the truth.",
)
@click.option("--csv", "as_csv", is_flag=True, help="With --write, write the phasors as CSV too.")
@click.option("--score", metavar="URL", help="Subscribe at this broker, and set the alarms beside the truth.")
@click.option("--site", metavar="NAME", default="replay", show_default=True, help="The daemon's site.")
@login_options
@file_options
def command(sources: tuple[str, ...], options: FileOptions, **flags: Any) -> None:
    """Act as the PMUs and meters, from a scenario or a recording.

    It prints a daemon's configuration, waits for a client, sends everything once and exits. With no
    argument it lists the packaged scenarios.

    \b
        linewatch replay mesh --hurry --save-feeder lines.csv > linewatch.toml
        linewatch replay lines.csv --blow-fuse --pmu sourcebus --hurry > linewatch.toml
        linewatch replay capture.pcap --speed 10
        linewatch replay island --write island/
    """
    from replay.programme import open_programme
    from replay.quirk_flags import read_quirks
    from replay.scenario import load_scenario, packaged_scenarios
    from replay.stage import Staging

    if not sources and flags["blow_fuse"]:
        raise InputError("--blow-fuse goes with one feeder file, such as lines.csv; name it")
    if not sources:
        for name in packaged_scenarios():
            click.echo(f"{name:13}{load_scenario(name).about}")
        return
    if not flags["speed"] > 0:
        raise InputError(f"--speed {flags['speed']:g}: give a number above 0, or inf")
    if flags["as_csv"] and not flags["write"]:
        raise InputError("--csv goes with --write; name a folder, or leave it out")
    if flags["pmus"] and not flags["blow_fuse"]:
        raise InputError("--pmu goes with --blow-fuse; add that, or leave it out")
    fuse_pmus = flags["pmus"] if flags["blow_fuse"] else None
    programme = open_programme(
        sources, flags["meters"], options, seed=flags["seed"], now=flags["now"], fuse_pmus=fuse_pmus
    )
    simulation = programme.simulation
    for name in ("hurry", "seed", "now", "save_feeder", "write", "score"):
        if not simulation and flags[name] is not None and flags[name] is not False:
            raise InputError(
                f"--{name.replace('_', '-')} needs a scenario, and this is a recording; leave it out"
            )
    if flags["ami"] and (flags["write"] or not (simulation and simulation.head_end)):
        raise InputError("--ami goes with a scenario that has [gasps] and is served; leave it out")
    staging = Staging(
        pmu_url=flags["listen"],
        meter_url=flags["meter_listen"],
        meter_profiles=flags["meter_profile"],
        meter_period_s=programme.meter_period_s,
        speed=flags["speed"],
        hurry_until_us=simulation.time_us(simulation.scenario.learn_s or 0)
        if simulation and flags["hurry"]
        else 0,
        separate=flags["separate"],
        idcode=flags["idcode"],
        nominal_hz=programme.nominal_hz,
        quirks=read_quirks(flags["quirks"], programme.buses, flags["separate"]),
    )
    if simulation and (note := simulation.scenario.about if flags["blow_fuse"] else _doubt(simulation)):
        click.echo(printable(note), err=True)
    if simulation and flags["save_feeder"]:
        _save_feeder(simulation, flags["save_feeder"])
    if simulation and flags["write"]:
        _write(simulation, flags["write"], staging, flags["as_csv"])
    else:
        _serve(programme, staging, flags)


def _doubt(simulation: "Simulation") -> str | None:
    """An imported file's first bus is seldom its source, and a feeder fed from elsewhere runs backward."""
    scenario, source = simulation.scenario, simulation.grid.source
    first = next((channel.bus for channel in simulation.layout.channels), source)
    if not scenario.has_feeder_file() or scenario.source is not None or first == source:
        return None
    return (
        f"Warning: the feeder is supplied at its file's first bus, {source!r}, but the first PMU is at "
        f"{first!r}; give the scenario a `source`."
    )


def _save_feeder(simulation: "Simulation", path: Path) -> None:
    from edge_daemon.inputs.feeder_file import feeder_text

    content = feeder_text(simulation.feeder).encode()
    try:
        if path.exists() and path.read_bytes() != content:
            raise InputError(
                f"--save-feeder {path}: another file has this name; choose another, or remove it"
            )
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"--save-feeder {path}: {error.strerror}; name another file") from error


def _write(simulation: "Simulation", folder: Path, staging: "Staging", as_csv: bool) -> None:
    from replay.export import CONFIG, FEEDER, METERS, RECORDING, export
    from replay.head_end import EVENTS, METER_TABLE

    progress = Progress("Simulating")
    export(simulation, folder, staging, progress.update, as_csv=as_csv)
    progress.clear()
    words = ["linewatch", "analyze"]
    if simulation.layout.channels:
        words.append(str(folder / RECORDING))
    words += ["--feeder", str(folder / FEEDER)]
    if simulation.layout.currents:
        words += ["--config", str(folder / CONFIG)]
    if simulation.meter_channels:
        words += ["--meters", str(folder / METERS)]
    if simulation.head_end:
        words += ["--meter-events", str(folder / EVENTS), "--meter-table", str(folder / METER_TABLE)]
    if simulation.scenario.learn_s:
        words += ["--learn", f"{simulation.scenario.learn_s:.10g}"]
    click.echo("Written. To read it:", err=True)
    click.echo(printable(shlex.join(words)))


def _serve(programme: "Programme", staging: "Staging", flags: dict[str, Any]) -> None:
    from edge_daemon.outputs.broker.mqtt import BrokerError, Subscriber
    from edge_daemon.outputs.broker.topics import Topics, site_problem
    from replay.control_room import ControlRoom
    from replay.head_end import Drop
    from replay.stage import Stage, as_toml

    simulation, site, room = programme.simulation, flags["site"], None
    if problem := site_problem(site):
        raise InputError(f"--site {site!r}: {problem}")
    with contextlib.ExitStack() as stack:
        stage = stack.enter_context(Stage(programme.blocks, programme.meters, staging))
        if simulation and flags["score"]:
            login = {
                key: flags[key] for key in ("username", "password_file", "ca_file", "cert_file", "key_file")
            }
            try:
                subscriber = stack.enter_context(Subscriber(flags["score"], [Topics(site).events], **login))
            except BrokerError as error:
                raise click.ClickException(printable(f"the broker at {flags['score']}: {error}")) from error
            room = ControlRoom(subscriber, simulation, stage)
        head_end = simulation.head_end if simulation else None
        drop = Drop(head_end, flags["ami"]) if head_end and flags["ami"] else None
        if head_end and not drop:
            click.echo("The meters' last gasps are not served: name a folder with --ami.", err=True)
        feeder = flags["save_feeder"] or (simulation and flags["blow_fuse"] and simulation.scenario.feeder)
        # Others may write to the broker that --score names, so only the local one is obeyed.
        mqtt = {"url": flags["score"]} if flags["score"] else {"url": LOCAL_BROKER, "commands": True}
        config = {
            "site": site,
            "state_dir": "state",
            "learn_s": simulation and simulation.scenario.learn_s,
            "feeder": str(feeder) if feeder else None,
            "pmu": stage.pmu_tables,
            "meter": stage.meter_tables,
            "ami": drop and drop.table,
            "mqtt": mqtt,
        }
        with contextlib.suppress(KeyboardInterrupt):
            click.echo(as_toml(config))
            first = (stage.pmu_tables or stage.meter_tables)[0]["url"]
            start = "; the data starts when a client asks" if stage.pmu_tables else ""
            click.echo(f"Serving at {first}{start}. Ctrl-C ends it.", err=True)
            _play(programme, stage, room, drop)
    if room:
        from rich.console import Console

        from replay.narration import comparison

        result = room.score()
        Console(highlight=False).print(comparison(result, room.delivery_s))
        sys.exit(1 if result.mistakes else 0)


def _play(programme: "Programme", stage: "Stage", room: "ControlRoom | None", drop: "Drop | None") -> None:
    from edge_daemon.detect.samples import US_PER_S
    from edge_daemon.outputs.wording import event_line

    progress, start_us, ended_s = Progress("Serving"), stage.time_us, None
    while True:
        if drop:
            drop.until(stage.time_us)
        if stage.wait(POLL_S / 100 if room else POLL_S):
            ended_s = ended_s or time.monotonic()
            if time.monotonic() - ended_s > (LATE_S if room and room.score().mistakes else LINGER_S):
                break
            time.sleep(0 if room else POLL_S)
        if room and (event := room.hear(POLL_S)):
            progress.clear()
            click.echo(event_line(event), err=True)
        if stage.time_us > start_us and not ended_s:
            progress.update(None, f"{(stage.time_us - start_us) / US_PER_S:.0f} s of data sent")
    progress.clear()
    for note in (*programme.notes(), "Everything has been sent."):
        click.echo(printable(note), err=True)
