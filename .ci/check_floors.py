"""Runs the tests that touch the dependencies on the lowest versions that pyproject.toml allows.

They go in a venv of their own, build/floors. Arguments are pytest's, in place of the usual tests.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
VENV = PROJECT / "build/floors"
DEVELOPERS_EXTRAS = ("test", "lint", "bench", "fuzz")  # every other extra is for users, and is pinned
TESTS = (
    "tests/protocols",  # dpkt, openpyxl, defusedxml, tzdata
    "tests/edge_daemon/inputs",  # pymodbus, pyserial
    "tests/edge_daemon/importers",  # the extras that read models
    "tests/edge_daemon/detect/grid",  # scipy
    "tests/edge_daemon/test_pipeline.py",  # numpy, and msgspec in the stored formats
    "tests/edge_daemon/test_config.py",
    "tests/edge_daemon/outputs/broker",  # paho-mqtt, amqtt
    "tests/edge_daemon/outputs/web/test_server.py",  # prometheus-client
    "tests/edge_daemon/watch",  # rich
    "tests/edge_daemon/cli",  # click
    "--ignore=tests/edge_daemon/cli/test_run.py",  # it waits on whole daemons, whose parts are above
    "tests/replay/test_scenario.py",  # the wording of msgspec's errors
)


def floors(project: dict) -> list[str]:
    extras = project["optional-dependencies"]
    more = [each for name in extras if name not in DEVELOPERS_EXTRAS for each in extras[name]]
    pins = []
    for requirement in (*project["dependencies"], *more):
        if requirement.startswith(f"{project['name']}["):  # another extra, which has its own turn
            continue
        if not (found := re.match(r"([\w.-]+)[^;]*?[>=~]=\s*([\w.]+)", requirement)):
            sys.exit(f"pyproject.toml: {requirement!r} has no lowest version; give it one with >=")
        pins.append(f"{found[1]}=={found[2]}")
    return pins


def main() -> int:
    pins = floors(tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))["project"])
    print("The lowest versions:", *pins, flush=True)
    python = VENV / "bin/python"
    # Compiling only what the tests import is quicker than compiling all of it, or none.
    env = os.environ | {"LINEWATCH_NO_SKIPS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    install = ["install", "--quiet", "--disable-pip-version-check", "--no-compile", "--prefer-binary"]
    for command in (
        [sys.executable, "-m", "venv", "--clear", VENV],  # what an earlier run left could hide a lack
        [python, "-m", "pip", *install, "--editable=.[test]", *pins],
        [python, "-m", "pytest", "-q", *(sys.argv[1:] or ["-n", "auto", "--maxprocesses=4", *TESTS])],
    ):
        if status := subprocess.run(command, cwd=PROJECT, env=env).returncode:
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
