"""The `linewatch` command. Each subcommand is a module, imported only when it is asked for."""

import importlib
import os
import signal
import sys

import click

from edge_daemon.text import printable
from protocols.errors import InputError

DESK_COMMANDS = ("ack", "shelve", "unshelve", "relearn")  # these share a module
COMMANDS = (
    "demo",
    "run",
    "analyze",
    "replay",
    "decode",
    "probe",
    "check",
    "watch",
    *DESK_COMMANDS,
    "history",
    "coverage",
    "import-feeder",
)
EXIT_BAD_INPUT = 2


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, name = ("desk", cmd_name) if cmd_name in DESK_COMMANDS else (cmd_name, "command")
        command: click.Command = getattr(
            importlib.import_module(f"{__name__}.{module.replace('-', '_')}"), name
        )
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="linewatch")
def linewatch() -> None:
    """Tells the control room that a distribution line is out, and which.

    Start with `linewatch demo`.
    """


def main() -> None:
    # The matrices are small: more BLAS threads only cost memory and wake-ups.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # SIGTERM unwinds like Ctrl-C, so that every `finally` runs.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        linewatch(prog_name="linewatch")
    except InputError as error:
        click.echo(f"linewatch: {printable(str(error), keep_lines=True)}", err=True)
        sys.exit(EXIT_BAD_INPUT)
