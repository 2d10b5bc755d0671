"""What PMUs and meters make of the true voltages and currents."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from edge_daemon.detect.samples import US_PER_S, Channel, Complexes, Floats, Ints, Layout, MeterRead, Samples
from replay import events as ev
from replay.powerflow import Circuit
from replay.scenario import Meters, Pmus
from replay.timeline import Spans
from replay.transducers import Misreading
from replay.wander import Wander
from replay.windows import FilterClass, Filters, Trace

WINDOW_S = 1 / 30  # a PMU's filter: it smears a step over four frames at 120 a second, and colours the noise
FREQUENCY_SPREAD_HZ = 0.015
FREQUENCY_MEMORY_S = 60.0
CURRENT_NOISE = 5.0  # times the voltages', as a share of the current
IDLE_AMPS = 20.0  # under a P or M filter, a smaller current is as noisy as one of this size
HOLDOVER_RAD_PER_S = 2e-3  # a crystal that is 5 parts in a million out
SERVICE_VOLTS = 240.0  # what a meter reads at 1 p.u.
METER_NOISE_PU = 1e-4
METER_DIES_PU = 0.5  # below which its power supply stops
GLITCHES = (0.0, 6553.5, 999.9)  # nothing, a 16-bit register's full scale, and a sentinel


class PmuBank:
    """`perfect` PMUs have no errors, and the grid under them keeps its frequency."""

    def __init__(
        self,
        pmus: Pmus,
        layout: Layout,
        circuit: Circuit,
        trouble: Spans[ev.PmuTrouble],
        perfect: bool,
        rng: np.random.Generator,
        misreadings: Spans[Misreading] | None = None,
    ) -> None:
        self._pmus, self._misreadings = pmus, misreadings or Spans()
        self._layout, self._trouble, self._perfect, self._rng = layout, trouble, perfect, rng
        self._nodes = [circuit.nodes[Channel(bus, phase)] for bus, phase in layout.channels]
        self._buses = np.array([c.bus for c in layout.channels] + [c.bus for c in layout.currents])
        self._scale = np.concatenate([circuit.base_volts[self._nodes], np.ones(len(layout.currents))]) + 0j
        if not perfect:
            errors = np.full((len(self._buses), 1), pmus.ratio_error)
            if pmus.ct_ratio_error is not None:
                errors[len(self._nodes) :] = pmus.ct_ratio_error
            self._scale *= np.exp(errors * rng.uniform(-1, 1, (len(self._buses), 2)) @ [1, 1j])
        kinds: list[FilterClass] = ["M" if bus in pmus.m_class else pmus.filter or "P" for bus in self._buses]
        self.filters = Filters(kinds, circuit.grid.hz, layout.period_s)
        order = max(round(WINDOW_S / layout.period_s), 1) - 1
        self._window = np.array([math.comb(order, k) for k in range(order + 1)]) / 2**order
        self._noise_pu = pmus.noise_pu / np.linalg.norm(self._window)
        self._recent: Complexes | None = None  # the rows that the window still covers
        self._frequency = Wander(rng, FREQUENCY_MEMORY_S, layout.period_s, 1)
        self._angle_rad = 0.0
        self._last: Complexes | None = None

    def measure(self, times_s: Floats, time_us: Ints, volts_pu: Complexes, amps: Complexes) -> Samples:
        """With the short smoothing, which knows only of whole frames."""
        values = self.sense(times_s, volts_pu, amps)
        return self.report(
            times_s, time_us, values if self._perfect else self._filter(values, len(self._nodes))
        )

    def sense(self, times_s: Floats, volts_pu: Complexes, amps: Complexes) -> Complexes:
        """What the transformers pass on: (rows, voltages and then currents)."""
        values = np.hstack([volts_pu[:, self._nodes], amps])
        for rows, (columns, sources, factor) in self._misreadings.during(times_s):
            values[rows, columns] = factor * values[rows, sources]
        return values

    def noisy(self, trace: Trace, frames: Ints) -> Trace:
        """With noise that is `noise_pu` once `filters` has had it. `frames` gives each step's frame."""
        if self._perfect:
            return trace
        count = len(self._nodes)
        noise = self._rng.standard_normal((frames[-1] + 1, 2 * len(self._buses))).view(complex)[frames]
        noise *= self._pmus.noise_pu / self.filters.noise_gain
        noise[:, count:] *= CURRENT_NOISE * np.maximum(np.abs(trace.values[:, count:]), IDLE_AMPS)
        return Trace(trace.starts_s, trace.values + noise)

    def report(self, times_s: Floats, time_us: Ints, values: Complexes) -> Samples:
        """The frames of filtered `values`."""
        count = len(self._nodes)
        if not self._perfect:
            values = values * self._turn(len(values))[:, None]
        values *= self._scale
        unlocked = np.zeros(values.shape, dtype=bool)
        for rows, trouble in self._trouble.during(times_s):
            columns = self._buses == trouble.bus
            if isinstance(trouble, ev.PmuDropout):
                values[rows, columns] = np.nan
            elif isinstance(trouble, ev.PmuUnlock):
                adrift_s = times_s[rows, None] - trouble.at_s
                values[rows, columns] *= np.exp(1j * HOLDOVER_RAD_PER_S * adrift_s)
                unlocked[rows, columns] = True
            elif rows.start == 0 and self._last is not None:  # frozen, at the last block's last row
                values[rows, columns] = self._last[columns]
            else:
                values[rows, columns] = values[max(rows.start - 1, 0), columns]
        self._last = values[-1].copy()
        measured_amps = values[:, count:] if self._layout.currents else None
        return Samples(self._layout, time_us, values[:, :count], unlocked[:, :count], measured_amps)

    def _filter(self, values: Complexes, count: int) -> Complexes:
        rows, taps = len(values), len(self._window)
        noise = self._rng.standard_normal((rows, 2 * values.shape[1])).view(complex) * self._noise_pu
        noise[:, count:] *= CURRENT_NOISE * np.abs(values[:, count:])
        recent = values[:1].repeat(taps - 1, axis=0) if self._recent is None else self._recent
        noisy = np.vstack([recent, values + noise])
        self._recent = noisy[rows:]
        return np.asarray(sum(weight * noisy[k : k + rows] for k, weight in enumerate(self._window)))

    def _turn(self, rows: int) -> Complexes:
        offset_hz = FREQUENCY_SPREAD_HZ * self._frequency.next(rows)[:, 0]
        angles_rad = self._angle_rad + 2 * np.pi * self._layout.period_s * np.cumsum(offset_hz)
        self._angle_rad = angles_rad[-1] % (2 * np.pi)
        return np.asarray(np.exp(1j * angles_rad))


class MeterBank:
    """Each meter reads on the first frame of each of its periods. A read that it fails to give is NaN."""

    def __init__(
        self,
        meters: Meters,
        channels: Sequence[Channel],
        circuit: Circuit,
        perfect: bool,
        rng: np.random.Generator,
        away: Callable[[str, int], bool] | None = None,
    ) -> None:
        """`away` says whether a bus's meter is out of reach at a time."""
        self._away, self._held = away, np.full(len(channels), np.nan)
        self._meters, self._channels, self._perfect, self._rng = meters, channels, perfect, rng
        self._nodes = [circuit.nodes[channel] for channel in channels]
        self._gain = 1 + rng.uniform(-meters.bias, meters.bias, len(channels))
        self._last_period = -1

    def read(self, time_us: Ints, volts_pu: Complexes) -> list[MeterRead]:
        periods = time_us // max(round(self._meters.period_s * US_PER_S), 1)
        due = np.flatnonzero(np.diff(periods, prepend=self._last_period))
        self._last_period = periods[-1]
        volts = SERVICE_VOLTS * np.abs(volts_pu[due][:, self._nodes])
        if not self._perfect:
            volts *= self._gain + METER_NOISE_PU * self._rng.standard_normal(volts.shape)
            if step := self._meters.resolution_volts:
                volts = np.round(np.round(volts / step) * step, 9)
        for at_us, row in zip(time_us[due].tolist(), volts, strict=True):
            self._misbehave(at_us, row)
        return [
            MeterRead(at_us, bus, phase, value)
            for at_us, row in zip(time_us[due].tolist(), volts.tolist(), strict=True)
            for (bus, phase), value in zip(self._channels, row, strict=True)
        ]

    def _misbehave(self, time_us: int, volts: Floats) -> None:
        if (unpowered := self._meters.unpowered) != "zero":
            volts[:] = np.where(volts > METER_DIES_PU * SERVICE_VOLTS, volts, self._held)
            self._held = volts.copy() if unpowered == "frozen" else self._held
        if self._meters.glitches:
            wrong = (self._rng.random(len(volts)) < self._meters.glitches) & ~np.isnan(volts)
            volts[wrong] = self._rng.choice(GLITCHES, int(wrong.sum()))
        if self._away:
            volts[[self._away(channel.bus, time_us) for channel in self._channels]] = np.nan
