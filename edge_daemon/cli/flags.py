"""The flags, and the kinds of value, that several commands share."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from protocols.errors import InputError
from protocols.file_options import DateOrder, DecimalMark, FileOptions, RepeatedHour
from protocols.recordings.column_map import RecordingOptions

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

_FILE_FLAGS = (
    click.option(
        "--timezone", metavar="ZONE", help="Of CSV times that state none: Europe/Berlin, UTC, -05:00."
    ),
    click.option(
        "--date-order", type=click.Choice(get_args(DateOrder)), help="Of CSV dates like 01/02/2026."
    ),
    click.option(
        "--repeated-hour",
        type=click.Choice(get_args(RepeatedHour)),
        help="Which of the hours that daylight saving repeats a CSV holds.",
    ),
    click.option("--decimal", type=click.Choice(get_args(DecimalMark)), help="Of CSV numbers like 1.234."),
    click.option("--encoding", metavar="NAME", help="Of a CSV that is not Unicode, such as cp1251."),
    click.option(
        "--pmu-columns",
        metavar="NAME=HEADING,...",
        multiple=True,
        help="What a PMU table's columns or tags are: time=Zeit,7:VA:Magnitude=U1. A * stands for any text.",
    ),
)
_LOGIN_FLAGS = (
    click.option("--username", metavar="NAME", help="The user to log in to the broker as."),
    click.option("--password-file", type=EXISTING_FILE, help="A file that holds the user's password."),
    click.option(
        "--ca-file",
        type=EXISTING_FILE,
        help="For mqtts://: the authority that signed the broker's certificate.",
    ),
    click.option("--cert-file", type=EXISTING_FILE, help="For mqtts://: this client's certificate."),
    click.option("--key-file", type=EXISTING_FILE, help="The key of that certificate."),
)


class NumberRange(click.FloatRange):
    """click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return self.fail(f"{value} is not a number.", param, ctx) if math.isnan(number) else number


def checked(options: FileOptions) -> FileOptions:
    if problems := options.problems():
        raise InputError("\n".join(f"--{problem}" for problem in problems))
    return options


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags that settle what a text file leaves ambiguous, and passes them as one, `options`."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        fields = {name: arguments.pop(name) for name in FileOptions.__struct_fields__}
        options = RecordingOptions.of(arguments.pop("pmu_columns"), **fields)
        command(options=checked(options), **arguments)

    for flag in reversed(_FILE_FLAGS):
        flag(with_options)
    return with_options


def login_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags for a broker, named as `Subscriber`'s keywords are."""
    for flag in reversed(_LOGIN_FLAGS):
        flag(command)
    return command
