"""`linewatch check`: finds the mistakes in a configuration."""

import ipaddress
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_daemon.text import printable

if TYPE_CHECKING:
    from edge_daemon.config import Config


@click.command("check")
@click.argument("config_file", metavar="CONFIG", type=click.Path(path_type=Path))
def command(config_file: Path) -> None:
    """Find every mistake in a configuration.

    Reads CONFIG and the files that it names (feeder, meter profiles, certificates, password), and connects
    to nothing. Exits with 0 if the daemon would start, or with 2 and the list of mistakes. It also says
    what the feeder file holds, and what is lost for each thing that it lacks.
    """
    from edge_daemon.config import load_config
    from edge_daemon.inputs.feeder.phasing import phase_cautions
    from edge_daemon.inputs.feeder.sizes import size_cautions
    from edge_daemon.inputs.feeder.summary import holdings, losses

    with _feeder_cautions() as doubts:
        config = load_config(config_file)
        feeder, ami = config.read_feeder(), config.ami
    if feeder:
        found = phase_cautions(feeder, config.reference) + size_cautions(feeder)
        doubts += [f"{config.feeder}: {caution}" for caution in found]
    rows = {
        "site": config.site,
        "PMU sources": len(config.pmu),
        "meters": f"{len(config.meter)}{', and AMI reads' if ami else ''}",
        "feeder": f"{len(feeder.buses)} buses, {len(feeder.branches)} branches" if feeder else "no file",
        **(holdings(feeder) if feeder else {}),
        "reference": config.reference or "the first station",
        "broker": config.mqtt.url,
        "commands": "on" if config.mqtt.commands else "off",
        "live page": config.web.url if config.web.enabled else "off",
        "state": config.state_dir,
    }
    verdict = "would start, but see the cautions on its feeder file" if doubts else "has no mistakes"
    click.echo(printable(f"{config_file} {verdict}."))
    for name, value in rows.items():
        click.echo(printable(f"  {name:<12} {value}"))
    for loss in losses(feeder) if feeder else ():
        click.echo(loss)
    for caution in (*dict.fromkeys(doubts), *_cautions(config)):
        click.echo(printable(f"Caution: {caution}"))


@contextmanager
def _feeder_cautions() -> Iterator[list[str]]:
    """Collects what reading the feeder file would log."""
    from edge_daemon.inputs.feeder_file import log

    found: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        found.append(record.getMessage())
        return False

    log.addFilter(collect)
    try:
        yield found
    finally:
        log.removeFilter(collect)


def _cautions(config: "Config") -> list[str]:
    """What is allowed, but seldom meant."""
    from edge_daemon.inputs.bus_names import alike_names

    cautions, mqtt = [], config.mqtt
    if not config.feeder:  # against one, each name is checked
        buses = [bus for source in config.pmu for bus in source.named_buses()]
        buses += [config.reference or "", *(meter.bus for meter in config.meter)]
        cautions += alike_names(filter(None, buses + (config.ami.named_buses() if config.ami else [])))
    host, _, tls = mqtt.address()
    if not tls and not _is_loopback(host):
        cautions.append(f"alarms and any password go to {host} unencrypted; use mqtts://")
    if config.web.enabled and not _is_loopback(config.web.address()[0]):
        cautions.append("the live page has no login, and other machines can read it")
    for secret in filter(None, (mqtt.password_file, mqtt.key_file)):
        if secret.stat().st_mode & 0o004:
            cautions.append(f"every user can read {secret}; run chmod o-r on it")
    nearest = next(path for path in (config.state_dir, *config.state_dir.parents) if os.path.lexists(path))
    if not (os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()):
        cautions.append(f"this user can't write in {config.state_dir}; the daemon's user must be able to")
    return cautions


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
