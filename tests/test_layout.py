"""Which package may import which."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

from edge_daemon.moved import MOVED

ROOT = Path(__file__).parents[1]
CLOCKS_AND_WIRES = {"asyncio", "paho", "pymodbus", "select", "selectors", "serial", "socket", "ssl", "time"}
# Lowest first. A part imports only from the rows above its own.
LAYERS = {
    "edge_daemon": [
        "detect moved text config_tables",
        "__init__ events align",
        "headline",
        "places",
        "alarms view",
        "inputs lengths",
        "state importers",
        "outputs pipeline",
        "config analysis watch",
        "case live",
        "cli",
        "__main__",
    ],
    "edge_daemon/detect": [
        "__init__ samples settings feeder",
        "findings sequential grid",
        "normal",
        "notice",
        "explain",
        "follow",
        "detector coverage",
        "meters survey",
        "site",
    ],
}


def imports(folder):
    """Each module under `folder`, with what it imports."""
    found = {}
    for path in (ROOT / folder).rglob("*.py"):
        names = found[path.relative_to(ROOT).as_posix()] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert found
    return found


def importers(folder, packages):
    return sorted(
        path for path, names in imports(folder).items() if {n.split(".")[0] for n in names} & set(packages)
    )


def test_protocols_imports_neither_other_package_and_touches_no_socket_or_clock():
    assert importers("protocols", {"edge_daemon", "replay", *CLOCKS_AND_WIRES}) == []


def test_daemon_imports_replay_only_in_its_commands():
    assert all(path.startswith("edge_daemon/cli/") for path in importers("edge_daemon", {"replay"}))


def test_detector_is_numpy_and_scipy_alone():
    pure = set(sys.stdlib_module_names) - CLOCKS_AND_WIRES - {"datetime", "io", "logging", "os", "pathlib"}
    for path, names in imports("edge_daemon/detect").items():
        outside = {name for name in names if not name.startswith("edge_daemon.detect.")}
        assert {name.split(".")[0] for name in outside} <= pure | {"numpy", "scipy"}, path


@pytest.mark.parametrize("library", ["paho", "pymodbus"])
def test_library_stays_behind_one_module(library):
    assert len(importers("edge_daemon", {library})) == 1


@pytest.mark.parametrize("folder", LAYERS)
def test_every_import_points_down(folder):
    height = {part: k for k, row in enumerate(LAYERS[folder]) for part in row.split()}
    prefix, upward = folder.replace("/", ".") + ".", []
    for path, names in imports(folder).items():
        own = Path(path).relative_to(folder).parts[0].removesuffix(".py")
        assert own in height, f"give {own} a place in LAYERS"
        parts = {name.removeprefix(prefix).split(".")[0] for name in names if name.startswith(prefix)}
        upward += [(path, part) for part in parts - {own} if height[part] >= height[own]]
    assert upward == []


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_released_import_path_gives_the_moved_module_and_a_warning(old, new):
    sys.modules.pop(f"edge_daemon.{old}", None)
    with pytest.warns(DeprecationWarning, match=f"moved to edge_daemon.{new}"):
        module = importlib.import_module(f"edge_daemon.{old}")
    assert module is importlib.import_module(f"edge_daemon.{new}")


def test_warning_names_the_line_of_the_program_that_uses_an_old_path():
    program = "\nfrom edge_daemon import stored\nfrom edge_daemon.detect.fit import Fitter\nstored.VERSION"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "<string>:2: DeprecationWarning" in run.stderr
    assert "<string>:3: DeprecationWarning" in run.stderr


def test_a_site_without_a_feeder_file_starts_without_scipy():
    program = "import sys, edge_daemon.live.daemon, edge_daemon.analysis; print('scipy' in sys.modules)"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["False"]
