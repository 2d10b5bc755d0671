"""What people type, besides the configuration: scenarios and their feeders, conductors, URLs and quirks."""

import contextlib
from pathlib import Path

import numpy as np

from edge_daemon.detect.grid.carson import conductor_ohm_per_km
from edge_daemon.inputs import conductor_file
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.web.settings import WebSettings
from fuzz.harness import Target, names_outside, one_of, saved
from protocols.c37118.url import parse_url
from protocols.errors import InputError
from protocols.meters.url import parse_meter_url
from replay.grid_files import FEEDERS, parse_grid, read_grid
from replay.quirk_flags import read_quirks
from replay.scenario import SCENARIOS, load_scenario
from replay.simulation import Simulation

_LINES = b"from_bus,to_bus,r_ohm,x_ohm\n1,2,0.7,0.2\n2,3,0.7,0.2\n"
_EVENTS = {
    "outage": 'line = "L3", fault_s = 0.1, phases = "A", for_s = 2',
    "recloser": 'line = "4-5", shots_s = [0.5, 2], lockout = false',
    "close_tie": 'line = "L8"',
    "load_step": "bus = 3, kw = -40, kvar = 5",
    "motor_start": "bus = 3, kw = 40, start_s = 0.5",
    "capacitor": "bus = 3, kvar = 300",
    "arc_furnace": "bus = 3, kw = 90",
    "substation_tap": "steps = -2",
    "sag": 'depth = 0.3, phases = "BC"',
    "fault": "bus = 4, ohm = 2",
    "passing_fault": "bus = 4, earth = false, cycles = 3, solar_off_s = 2",
    "blown_fuse": "bus = 5, saving_s = [0.5], fast_cycles = 2",
    "recloser_trip": "bus = 4, single_phase = true",
    "next_feeder_fault": "depth = 0.4, bus = 1",
    "broken_conductor": 'line = "L6"',
    "vt_failure": "bus = 1, reads = 0.5",
    "ct_failure": 'bus = 1, how = "swapped"',
    "solar_trip": "bus = 7",
    "pmu_dropout": "bus = 4",
    "everyday": "per_hour = 900, spare_s = 1",
}


def scenario(data: bytes, scratch: Path) -> None:
    """As far as `replay` goes before it simulates the first frame."""
    path = saved(data, scratch)
    saved(_LINES, scratch, "lines.csv")
    saved(b"bus,kw\n3,50\n", scratch, "loads.csv")
    if not names_outside(path):
        Simulation(load_scenario(path))


def scenarios() -> list[bytes]:
    site = (
        'feeder = "loop8"\nduration_s = 9\nfuses = ["L4"]\nreclosers = ["L2"]\n'
        "solar = [{bus = 7, kw = 90, storage = true}]\npmus = {buses = [1, 4], currents = true}\n"
    )
    texts = [f'{site}event = [{{type = "{kind}", at_s = 1, {keys}}}]\n' for kind, keys in _EVENTS.items()]
    texts += [
        'feeder = "lines.csv"\nloads = "loads.csv"\nkv = 11\nsource = 1\nduration_s = 9\nperiod_s = 0.1\n'
        'start = 2026-01-01T00:00:00Z\nworld = "paper"\nbalanced = true\n[meters]\nbuses = "all"\n',
        'feeder = "village"\nduration_s = 9\ninrush = 5\nload_share = 0.5\ncold_load = {factor = 2}\n'
        'records = {leave_out = ["loads"], load_error = 0.1}\npmus = {m_class = [2], filter = "P"}\n',
        (SCENARIOS / "village.toml").read_text("utf-8"),
    ]
    return [text.encode() for text in texts]


def loads(data: bytes, scratch: Path) -> None:
    grid = read_grid(saved(_LINES, scratch, "lines.csv"), saved(data, scratch), 11, None)
    assert np.isfinite(grid.source_ohm)


def packaged_feeder(data: bytes, _: Path) -> None:
    grid = parse_grid("mine", data.decode(errors="replace"))
    assert all(np.isfinite(matrix).all() for matrix in grid.matrices_ohm.values())


def packaged_feeders() -> list[bytes]:
    built = (
        b'source = "1"\nkv = 4.16\nhz = 60\nsource_ohm = [0, 0.1]\nloads = []\npoints = {1 = [0, 1]}\n'
        b'branches = [{id = "L1", from = "1", to = "2", phases = "AC", build = "a", length = 2}]\n'
        b"builds.a = {r = [[0.4, 0.1], [0.1, 0.4]], x = [[1, 0.5], [0.5, 1]]}\n"
    )
    return [built, (FEEDERS / "village.toml").read_bytes()]


def conductors(data: bytes, scratch: Path) -> None:
    """A feeder file's cell, a line feed, and conductors.toml."""
    cell, _, text = data.partition(b"\n")
    saved(text, scratch, conductor_file.NAME)
    try:
        spelled = conductor_file.Conductors(scratch).find(cell.decode(errors="replace"))
    except ValueError as error:
        if "is unknown" not in str(error):
            raise
    else:
        assert spelled is None or np.isfinite(conductor_ohm_per_km(spelled))


def conductor_files() -> list[bytes]:
    text = (
        b"version = 1\n[Main]\nhz = 60\nearth_ohm_m = 100\nwires = [\n"
        b'{phase = "A", x_m = 0, y_m = 8.5, gmr_m = 0.009, ohm_per_km = 0.11},\n'
        b'{phase = "B", x_m = 0.7, y_m = 8.5, gmr_m = 0.009, ohm_per_km = 0.11},\n'
        b'{phase = "N", x_m = 0, y_m = 8.5, gmr_m = 0.002, ohm_per_km = 0.3, ring_m = 0.02}]\n'
    )
    return [b"main\n" + text, b"0.19+0.39j\n", b"ieee601\n"]


def url(data: bytes, _: Path) -> None:
    """Only parsed: nothing is looked up or connected to."""
    text = data.decode(errors="surrogateescape")  # as an argument is
    for parse in (parse_url, parse_meter_url):
        with contextlib.suppress(ValueError):
            address = parse(text)
            assert address.host and address.port != 0
    with contextlib.suppress(InputError):
        assert BrokerSettings(url=text).address().port
    WebSettings(text).problems()


def urls() -> list[bytes]:
    return [
        b"udp://127.0.0.1?listen=239.1.2.3:4713&interface=127.0.0.1",
        b"tcp://[::1]:4712",
        b"rtu+tcp://localhost:502",
        b"serial:///dev/tty%55SB0?baud=9600&parity=e&stopbits=2",
        b"mqtts://localhost:8883/",
        b"http://127.0.0.1:8471",
    ]


def quirks(data: bytes, _: Path) -> None:
    read_quirks(data.decode(errors="surrogateescape").split("\0"), ["1", "2"], separate=True)


def quirk_flags() -> list[bytes]:
    return [b"1:format=3\0trigger\0ignores=cfg3, cfg2", b'clock_errors=[[1, 2, 0.5]]\0names=["R", "Y", "B"]']


TARGETS = {
    "scenario": one_of(
        Target(scenario, scenarios),
        Target(loads, lambda: [b"node,P (MW),kvar,phases\n2,0.5,10,A\n3,0.1,,\n"]),
        Target(packaged_feeder, packaged_feeders),
    ),
    "conductors": Target(conductors, conductor_files),
    "arguments": one_of(Target(url, urls), Target(quirks, quirk_flags)),
}
