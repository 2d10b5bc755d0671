"""What both ways in have in common."""

import json
import warnings
from collections.abc import Iterable
from dataclasses import replace
from math import inf
from os import PathLike
from typing import Any

from edge_daemon.detect.settings import Settings
from edge_daemon.events import Event
from edge_daemon.text import printable
from protocols.errors import InputError

File = str | PathLike[str]
Plain = dict[str, Any]


def plain(events: Iterable[Event]) -> list[Plain]:
    """As a subscriber has them, so the published schema is all that there is to know."""
    return [json.loads(event.to_json()) for event in events]


def chosen(settings: Settings, reference: str | None, learn_s: float | None) -> Settings:
    if learn_s is not None and not 0 < learn_s < inf:
        raise InputError(f"learn_s = {learn_s}: give a number of seconds above 0")
    reference = settings.reference if reference is None else str(reference)
    return replace(settings, reference=reference, learn_s=learn_s or settings.learn_s)


def warn(texts: Iterable[str]) -> None:
    """In the name of the line that called the public function."""
    for text in texts:
        warnings.warn(printable(text), stacklevel=3)
