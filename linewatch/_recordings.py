"""Events from recordings."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edge_daemon.analysis import Analysis
from edge_daemon.case import open_case
from linewatch._shared import File, Plain, chosen, plain, warn
from protocols.errors import InputError
from protocols.file_options import FileOptions


def analyze(
    *inputs: File,
    feeder: File | None = None,
    meters: File | None = None,
    meter_events: File | None = None,
    config: File | None = None,
    reference: str | None = None,
    learn_s: float | None = None,
    timezone: str | None = None,
) -> Iterator[Plain]:
    """Yields the events that `linewatch analyze --json` prints, with the same inputs and flags.

    Bad input raises InputError, after the events that came before it. The command's notes and warnings are
    given as Python warnings at the end.
    """
    if not (inputs or meters or meter_events):
        raise InputError("there is nothing to analyze; name a recording, or give meters or meter_events")
    options = FileOptions(timezone=timezone)
    if problems := options.problems():
        raise InputError(problems[0])
    files = {"feeder": feeder, "meters": meters, "meter_events": meter_events, "config": config}
    paths: dict[str, Any] = {key: Path(name) for key, name in files.items() if name is not None}
    case = open_case([os.fspath(it) for it in inputs], options, **paths)
    case.settings = chosen(case.settings, reference, learn_s)
    analysis = Analysis(case.pipeline())
    for events in analysis.run(case.samples(), case.reads, case.batches):
        yield from plain(events)
    warn([*case.recordings.notes(), *case.warnings, *analysis.pipeline.view().warnings])
    if analysis.failure:
        raise analysis.failure
