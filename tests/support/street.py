"""Households on one transformer, as their meters read them."""

import numpy as np
from scipy.signal import lfilter

from edge_daemon.detect.samples import US_PER_S, MeterRead

START_US, PERIOD_S = 1_780_012_800 * US_PER_S, 300  # a midnight
# Of each appliance: kW, starts a day, its usual length in reads, and the share of homes that have it.
APPLIANCES = [
    (0.15, 30, 4, 1),
    (2.2, 5, 1, 1),
    (2.5, 1.2, 10, 1),
    (3, 6, 6, 0.5),
    (8.5, 1.5, 2, 0.4),
    (7.2, 0.5, 40, 0.25),
]


def street(seed, days=30, homes=15, resolution_volts=1.0):
    """Rounds of reads. The homes hang on two cables, and a third of them have solar."""
    rng, rows = np.random.default_rng(seed), days * 86400 // PERIOD_S
    hours, day = np.arange(rows) * PERIOD_S / 3600 % 24, np.arange(rows) * PERIOD_S // 86400

    def wander(memory_rows):
        kept = np.exp(-1 / memory_rows)
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=rows))

    awake = 0.2 + 1.5 * np.exp(-(((hours - 7.5) / 1.5) ** 2)) + 2.5 * np.exp(-(((hours - 19) / 3) ** 2))
    sun = np.cos((hours - 12) * np.pi / 12).clip(0) * (rng.uniform(0.1, 1, days)[day] + 0.3 * wander(3)).clip(
        0, 1
    )
    kw = 0.2 - np.outer(sun, rng.uniform(3, 6, homes) * (np.arange(homes) % 3 == 0))
    for size_kw, starts, reads, share in APPLIANCES:
        for home in np.flatnonzero(rng.random(homes) < share):
            for row in np.flatnonzero(rng.random(rows) < awake * starts * PERIOD_S / 86400):
                kw[row : row + 1 + rng.poisson(reads - 1), home] += size_kw * rng.uniform(0.8, 1.1)
    cable, along_ohm = np.arange(homes) % 2, rng.uniform(0.005, 0.1, homes)
    ohm = 0.02 + np.minimum.outer(along_ohm, along_ohm) * np.equal.outer(cable, cable)
    ohm += np.diag(rng.uniform(0.01, 0.08, homes))
    source = 243 - awake + wander(24) + 3 * np.round(0.5 * wander(100))  # the last is a tap changer's
    volts = (source[:, None] - kw @ ohm * 1000 / 240) * rng.uniform(0.995, 1.005, homes)
    for row, values in enumerate((np.round(volts / resolution_volts) * resolution_volts).tolist()):
        time_us = START_US + row * PERIOD_S * US_PER_S
        yield [MeterRead(time_us, f"home {k + 1}", "A", value) for k, value in enumerate(values)]
