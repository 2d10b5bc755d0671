"""`linewatch ack`, `shelve`, `unshelve` and `relearn`: each sends a command, and prints the site's reply."""

import getpass
import re
from collections.abc import Callable
from typing import Any

import click

from edge_daemon.cli.flags import NumberRange, login_options
from edge_daemon.outputs.broker.topics import ROOT, Topics, prefix_problem, site_problem
from edge_daemon.text import printable
from protocols.errors import InputError

_UNITS_S = {"d": 86400, "h": 3600, "min": 60, "m": 60, "s": 1}
_PART = rf"(\d{{1,7}}(?:\.\d{{1,7}})?) ?({'|'.join(_UNITS_S)}) ?"


def _checked_prefix(_context: click.Context, _flag: click.Parameter, prefix: str) -> str:
    if problem := prefix_problem(prefix):
        raise InputError(f"--topic-prefix: {problem}")
    return prefix


def desk_options(command: Callable[..., None]) -> Callable[..., None]:
    """Those that `watch` has too."""
    login_options(command)
    for flag in (
        click.option("--client-id", metavar="ID", help="For a broker that admits only known ones."),
        click.option(
            "--topic-prefix",
            "prefix",
            default=ROOT,
            metavar="LEVELS",
            callback=_checked_prefix,
            help="The topic_prefix in the site's configuration.",
        ),
        click.option("--by", metavar="NAME", help="Who you are, for the record.  [default: your login here]"),
    ):
        flag(command)
    return command


def topics_of(site: str, prefix: str) -> Topics:
    if problem := site_problem(site):
        raise InputError(f'--site "{site}": {problem}')
    return Topics(site, prefix)


def operator_name(by: str | None) -> str:
    try:
        return getpass.getuser() if by is None else by
    except (KeyError, OSError):  # a user id with no name, as in a container
        return "operator"


def shelf_seconds(text: str) -> int:
    from edge_daemon.outputs.broker.orders import MAX_SHELF_S

    spelled = text.strip().lower()
    parts = re.findall(_PART, spelled) if re.fullmatch(f"(?:{_PART}){{1,4}}", spelled) else []
    seconds = round(sum(float(number) * _UNITS_S[unit] for number, unit in parts))
    if not 1 <= seconds <= MAX_SHELF_S:
        raise InputError(f'--for "{text}": give up to 7 days, with a unit, as in 45min, 2h, 1h30m or 3d')
    return seconds


def _order_options(command: Callable[..., None]) -> Callable[..., None]:
    desk_options(command)
    for flag in (
        click.option("--json", "as_json", is_flag=True, help="The whole reply, as one line of JSON."),
        click.option(
            "--timeout",
            "wait_s",
            type=NumberRange(0, 3600, min_open=True),
            metavar="SECONDS",
            help="How long to wait for the reply.  [default: 10]",
        ),
        click.option("--note", default="", metavar="TEXT", help="Goes on the record with your name."),
        click.option("--site", required=True, metavar="NAME", help="As `watch` shows it."),
    ):
        flag(command)
    return command


@click.command("ack")
@click.argument("url")
@click.argument("alarm_id")
@_order_options
def ack(alarm_id: str, **options: Any) -> None:
    """Acknowledge an alarm. It stands until it clears.

    \b
        linewatch ack mqtt://127.0.0.1:1883 --site elm-street 5f1c0b7e92ad
    """
    _order("acknowledge", {"target": alarm_id}, **options)


@click.command("shelve")
@click.argument("url")
@click.argument("target")
@click.option("--for", "duration", required=True, metavar="TIME", help="As in 45min, 2h or 3d; up to 7 days.")
@_order_options
def shelve(target: str, duration: str, **options: Any) -> None:
    """Mark an alarm, or a line's outage, as expected.

    TARGET is an alarm's id, a line's id, its buses as 7-8, or '*' for every outage. A line covers each
    outage whose stretch holds it, and the reply says what else that may hide.

    \b
        linewatch shelve mqtt://127.0.0.1:1883 --site elm-street L7 --for 2h
    """
    _order("shelve", {"target": target, "duration_s": shelf_seconds(duration)}, **options)


@click.command("unshelve")
@click.argument("url")
@click.argument("target")
@_order_options
def unshelve(target: str, **options: Any) -> None:
    """End a shelf early.

    \b
        linewatch unshelve mqtt://127.0.0.1:1883 --site elm-street L7
    """
    _order("unshelve", {"target": target}, **options)


@click.command("relearn")
@click.argument("url")
@click.option("--yes", "-y", is_flag=True, help="Don't ask first.")
@_order_options
def relearn(yes: bool, **options: Any) -> None:
    """Have a site learn its present state as normal.

    This withdraws its standing outage alarms, and an outage may be missed until learning ends.

    \b
        linewatch relearn mqtt://127.0.0.1:1883 --site elm-street
    """
    question = (
        f"This withdraws the standing outage alarms of {printable(options['site'])}, and an outage may be "
        "missed until learning ends. Relearn?"
    )
    if not yes:
        click.confirm(question, abort=True, err=True)
    _order("relearn", {}, **options)


def _order(
    name: str,
    fields: dict[str, object],
    *,
    url: str,
    site: str,
    prefix: str,
    by: str | None,
    note: str,
    wait_s: float | None,
    as_json: bool,
    **login: Any,
) -> None:
    from edge_daemon.outputs.broker.mqtt import BrokerError, Subscriber
    from edge_daemon.watch import desk

    topics = topics_of(site, prefix)
    command = desk.new_command(name, by=operator_name(by), note=note, **fields)
    try:
        with Subscriber(url, desk.topics_to_hear(topics), **login) as subscriber:
            reply = desk.send(subscriber, topics, command, wait_s or desk.REPLY_S)
    except BrokerError as error:
        raise click.ClickException(printable(f"the broker at {url}: {error}")) from error
    except desk.NoReply as error:
        raise click.ClickException(printable(str(error))) from error
    if as_json or reply.ok:
        click.echo(reply.to_json() if as_json else printable(reply.text))
    if not reply.ok:
        raise InputError(printable(f"{site} refused: {reply.text}"))
