"""Every target, by name: the `TARGETS` of each `*_targets.py` in this folder."""

import importlib
from pathlib import Path

from fuzz.harness import Target


def _gather() -> dict[str, Target]:
    targets: dict[str, Target] = {}
    for path in sorted(Path(__file__).parent.glob("*_targets.py")):
        more = importlib.import_module(f"fuzz.{path.stem}").TARGETS
        if taken := sorted(targets.keys() & more.keys()):
            raise ValueError(f"{path}: another module has the targets {taken}; rename them")
        targets |= more
    return targets


TARGETS = _gather()
