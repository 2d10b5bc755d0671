"""Writes a scenario as the files that `analyze` reads."""

import contextlib
import csv
import json
import math
from collections.abc import Callable
from pathlib import Path

from edge_daemon.detect.samples import US_PER_S
from edge_daemon.events import stamp
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.inputs.spreadsheet import spreadsheet_text
from protocols.c37118.frames import Request
from protocols.errors import InputError
from replay import phasor_csv
from replay.head_end import EVENTS, METER_TABLE, write_events
from replay.pmu_device import PmuDevice
from replay.pmu_server import make_devices, pmu_table
from replay.simulation import Simulation
from replay.stage import Staging, as_toml
from replay.truth import truth_table

RECORDING, FEEDER, METERS = "recording.c37", "lines.csv", "meters.csv"
TABLE, CONFIG, TRUTH = "recording.csv", "linewatch.toml", "truth.json"
FIRST_PORT = 4712  # of the configuration's devices; `analyze` knows them by their IDCODEs


def export(
    simulation: Simulation,
    folder: Path,
    staging: Staging,
    on_progress: Callable[[float], None],
    *,
    as_csv: bool = False,
) -> None:
    """Never replaces a file, and leaves none behind if it does not finish. `as_csv` adds `TABLE`."""
    names = (
        [FEEDER] + [RECORDING] * bool(simulation.layout.channels) + [METERS] * bool(simulation.meter_channels)
    )
    as_csv = as_csv and RECORDING in names
    names += [TRUTH] + [TABLE] * as_csv + [CONFIG] * bool(simulation.layout.currents)
    names += [EVENTS, METER_TABLE] * bool(simulation.head_end)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as unfinished:
            for name in names:
                (folder / name).touch(exist_ok=False)
                unfinished.callback((folder / name).unlink)
            write_feeder(simulation.feeder, folder / FEEDER)
            if simulation.head_end:
                write_events(simulation.head_end.events, folder / EVENTS)
                simulation.head_end.write_table(folder / METER_TABLE)
            truth = truth_table(simulation.truth, simulation.faults)
            (folder / TRUTH).write_text(json.dumps(truth, indent=1) + "\n", "utf-8")
            _write(simulation, folder, staging, on_progress, as_csv)
            unfinished.pop_all()
    except FileExistsError as error:
        raise InputError(
            f"{error.filename}: this exists already; name another folder, or remove it"
        ) from error
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}; name another folder") from error


def _write(
    simulation: Simulation, folder: Path, staging: Staging, on_progress: Callable[[float], None], as_csv: bool
) -> None:
    with contextlib.ExitStack() as files:
        devices: list[PmuDevice] = []
        if simulation.layout.channels:
            first = next(simulation.samples())
            devices = make_devices(
                first, staging.separate, staging.idcode, staging.nominal_hz, staging.quirks
            )
            recording = files.enter_context((folder / RECORDING).open("wb"))
            for device in devices:
                recording.writelines(device.answer(Request.CFG3, simulation.start_us))
        if simulation.layout.currents:
            (folder / CONFIG).write_text(_config(simulation, devices), "utf-8")
        if as_csv:
            table = csv.writer(files.enter_context((folder / TABLE).open("w", encoding="utf-8", newline="")))
            table.writerow(phasor_csv.headings(simulation.layout, devices))
        if simulation.meter_channels:
            meters = csv.writer(
                files.enter_context((folder / METERS).open("w", encoding="utf-8", newline=""))
            )
            meters.writerow(["time", "bus", "phase", "volts"])
        for samples, reads in simulation.blocks():
            for frames in zip(*(device.frames(samples) for device in devices), strict=True):
                recording.writelines(frames)
            if as_csv:
                table.writerows(phasor_csv.rows(samples))
            for read in (read for read in reads if not math.isnan(read.volts)):
                meters.writerow([stamp(read.time_us), spreadsheet_text(read.bus), read.phase, read.volts])
            on_progress(
                (samples.time_us[-1] - simulation.start_us) / US_PER_S / simulation.scenario.duration_s
            )


def _config(simulation: Simulation, devices: list[PmuDevice]) -> str:
    """It says which line each current is in."""
    return as_toml(
        {
            "site": "replay",
            "state_dir": "state",
            "learn_s": simulation.scenario.learn_s,
            "feeder": FEEDER,
            "pmu": [pmu_table(it, f"tcp://127.0.0.1:{port}") for port, it in enumerate(devices, FIRST_PORT)],
            "mqtt": {"url": "mqtt://127.0.0.1:1883"},
        }
    )
