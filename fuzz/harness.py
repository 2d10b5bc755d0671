"""What the targets share. A target may raise InputError; any other exception is a finding."""

import contextlib
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.text_files import read_text

_OPTIONS = (
    FileOptions(),
    FileOptions(timezone="America/New_York", repeated_hour="both", date_order="mdy"),
    FileOptions(timezone="UTC", decimal="comma", encoding="cp932", date_order="ymd"),
)


class Target(NamedTuple):
    run: Callable[[bytes, Path], None]  # the input, and a folder to write in
    seeds: Callable[[], list[bytes]]

    def survive(self, data: bytes, scratch: Path) -> None:
        with contextlib.suppress(InputError):
            self.run(data, scratch)


def saved(data: bytes, scratch: Path, name: str = "input") -> Path:
    path = scratch / name
    path.unlink(missing_ok=True)  # ext4 flushes a file that is overwritten
    path.write_bytes(data)
    return path


def options(data: bytes) -> FileOptions:
    """Line feeds at the end choose them, so a seed has the defaults."""
    return _OPTIONS[(len(data) - len(data.rstrip(b"\n"))) // 2 % len(_OPTIONS)]


def one_of(*parts: Target) -> Target:
    """Small parsers that share one run. The first byte chooses among them."""

    def run(data: bytes, scratch: Path) -> None:
        if data:
            parts[data[0] % len(parts)].run(data[1:], scratch)

    return Target(run, lambda: [bytes([n]) + seed for n, part in enumerate(parts) for seed in part.seeds()])


def names_outside(path: Path) -> bool:
    """Whether this TOML file may name a file outside its folder, which its reader would open."""
    try:
        return bool(re.search(r"""['"]\s*[/~]|\.\.""", repr(tomllib.loads(read_text(path)))))
    except (ValueError, RecursionError):
        return False
