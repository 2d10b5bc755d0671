"""The frames of sites that the first release read in another way.

`stored/first-mapping/` has what that release made of them, with `learn_s = 40`: each baseline after 50 s,
and the alarms 10 s into an outage that began at 55 s. So these frames must stay as they are.
"""

from pathlib import Path

import numpy as np

from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.data import DataLayout, Values
from protocols.c37118.frames import Kind

STORED = Path(__file__).parents[1] / "edge_daemon/stored/first-mapping"
START_US, RATE_HZ, ROWS, LEARN_S = 1_780_000_000_000_000, 10, 3000, 40
# Each channel's name, and how much of A, B and C it measures.
NEUTRAL = {"VA": (1, 0, 0), "VB": (0, 1, 0), "VC": (0, 0, 1)}
PAIRS = {"VAB": (1, -1, 0), "VBC": (0, 1, -1), "VCA": (-1, 0, 1)}
COLOURS = {"VR": (1, 0, 0), "VY": (0, 1, 0), "VB": (0, 0, 1)}
SITES = {
    "neutral": [NEUTRAL] * 4,
    "pairs": [PAIRS] * 4,
    "mixed": [NEUTRAL, PAIRS, NEUTRAL, PAIRS],
    "one-pair": [{"VAB": PAIRS["VAB"]}] * 4,
    "names": [NEUTRAL, NEUTRAL, COLOURS, COLOURS],
    "scale": [NEUTRAL] * 4,
}


def frames(site, from_s, until_s, outages=()):
    """Its configuration and data. Buses 1 to 4 lie in a row, and each (from_s, until_s) darkens 3 and 4."""
    rng = np.random.RandomState(1)  # whose stream numpy never changes
    amps = 20 + 0.02 * rng.normal(size=(ROWS, 3, 3, 2)).cumsum(axis=0) @ [1, 1j]
    dark = np.zeros(ROWS, bool)
    for began_s, ended_s in outages:
        dark[began_s * RATE_HZ : ended_s * RATE_HZ] = True
    amps[dark, 1:] = 0
    drops = ((0.3 + 0.5j) * amps[:, ::-1].cumsum(axis=1)[:, ::-1]).cumsum(axis=1)
    volts = 7200 - np.concatenate([0 * drops[:, :1], drops], axis=1)
    volts *= np.exp(-2j * np.pi / 3 * np.arange(3))
    volts[dark, 2:] = 0
    values = np.column_stack(
        [volts[:, bus] @ mix for bus, it in enumerate(SITES[site]) for mix in it.values()]
    )
    values += 0.05 * rng.normal(size=(*values.shape, 2)) @ [1, 1j]
    scale, kind = (0.5, Kind.CFG3) if site == "scale" else (1, Kind.CFG2)
    stations = [
        Station(str(bus), bus, tuple(Phasor(name, scale=scale) for name in names))
        for bus, names in enumerate(SITES[site], 1)
    ]
    config = Config(900, tuple(stations), RATE_HZ, kind=kind)
    rows = np.arange(from_s * RATE_HZ, until_s * RATE_HZ)
    data = DataLayout(config).encode(Values(START_US + rows * 1_000_000 // RATE_HZ, values[rows]))
    return b"".join(encode_config(config)) + data
