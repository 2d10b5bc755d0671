"""`linewatch watch`: a control-room subscriber for the terminal."""

import contextlib
import os
import sys
import time
from typing import TYPE_CHECKING, Any

import click

from edge_daemon.cli.desk import desk_options, operator_name, topics_of
from edge_daemon.outputs.broker.topics import ROOT, Topics
from edge_daemon.text import printable

if TYPE_CHECKING:
    from edge_daemon.outputs.broker.mqtt import Subscriber

REDRAW_S = 0.25


@click.command("watch")
@click.argument("url")
@click.option("--site", "sites", multiple=True, metavar="NAME", help="Only this site. May be repeated.")
@click.option("--json", "as_json", is_flag=True, help="Each message as one line of JSON, with its topic.")
@desk_options
def command(
    url: str, sites: tuple[str, ...], as_json: bool, prefix: str = ROOT, by: str | None = None, **login: Any
) -> None:
    """Show every site on a broker, standing alarms first.

    On a terminal it is a live screen, where the key a acknowledges the marked alarm, and the arrows
    move the mark. Into a pipe or a file it prints one line for each piece of news. Ctrl-C ends it.

    \b
        linewatch watch mqtt://127.0.0.1:1883
    """
    from edge_daemon.outputs.broker.mqtt import BrokerError, Subscriber

    each = [topics_of(site, prefix) for site in dict.fromkeys(sites)] or [Topics("+", prefix)]
    subscriber = Subscriber(
        url, [topic for t in each for topic in (t.link, t.status, t.alarms, t.events)], **login
    )
    try:
        with contextlib.suppress(KeyboardInterrupt), subscriber:
            if sys.stdout.isatty() and not as_json and os.environ.get("TERM") != "dumb":
                _show_screen(subscriber, url, prefix, operator_name(by))
            else:
                _print_lines(subscriber, url, prefix, as_json)
    except BrokerError as error:
        raise click.ClickException(printable(f"the broker at {url}: {error}")) from error


def _print_lines(subscriber: "Subscriber", url: str, prefix: str, as_json: bool) -> None:
    from edge_daemon.watch.board import Board, Unreadable, json_line

    board = Board(prefix=prefix)
    told = ""
    while True:
        news = f"No contact with {url}: {subscriber.problem}" if subscriber.problem else f"Watching {url}"
        if news != told:
            click.echo(printable(told := news), err=True)
        if lost := subscriber.dropped:
            subscriber.dropped -= lost
            click.echo(
                f"Messages were too large, or came faster than they could be printed: {lost} lost", err=True
            )
        for line in board.notice_silence():
            click.echo(line)
        message = subscriber.get(REDRAW_S)
        if message is None or (as_json and not message.payload):
            continue
        try:
            for line in (
                [json_line(message.topic, message.payload, prefix)] if as_json else board.take(*message)
            ):
                click.echo(line)
        except Unreadable as error:
            click.echo(f"Skipped {error}", err=True)


def _show_screen(subscriber: "Subscriber", url: str, prefix: str, by: str) -> None:
    from rich.live import Live

    from edge_daemon.watch.board import Board, Unreadable
    from edge_daemon.watch.keys import Acknowledger, keyboard
    from edge_daemon.watch.screen import draw

    board = Board(prefix=prefix)
    skipped = None
    with keyboard() as typed, Live(screen=True, auto_refresh=False) as live:
        desk = Acknowledger(board, subscriber.publish, by, prefix) if typed else None
        while True:
            redraw_at = time.monotonic() + REDRAW_S
            while (wait_s := redraw_at - time.monotonic()) > 0 and (message := subscriber.get(wait_s)):
                try:
                    board.take(*message)
                except Unreadable as error:
                    skipped = f"Last message skipped: {error}"
            if subscriber.dropped:
                skipped = f"{subscriber.dropped} messages were too fast or too large: start again to be sure"
            board.notice_silence()
            if desk and typed:
                desk.update(typed())
            live.update(draw(board, live.console, url, subscriber.problem, skipped, desk), refresh=True)
