"""Past PMU frames, kept so that meter reads which come late can be set beside the phasors of their time."""

import numpy as np

from edge_daemon.detect.meters.habits import KEPT
from edge_daemon.detect.samples import US_PER_S, Channel, Complexes, Samples


class _Ring:
    """The first frame of each of the latest spans. It takes all its memory at once."""

    def __init__(self, span_us: int, most: int, channels: int) -> None:
        self.span_us = span_us
        rows = min(most, max(8, KEPT.frame_bytes // (8 * max(channels, 1))))
        self.frames = np.full((rows, channels), np.nan, np.complex64)
        self.spans = np.full(rows, -1)  # which one each row holds


class Snapshots:
    """The first frame of each recent second, and of each minute of the last day."""

    def __init__(self) -> None:
        self.channels: tuple[Channel, ...] = ()
        self._rings: list[_Ring] = []
        self._second = -1

    def add(self, samples: Samples) -> None:
        if int(samples.time_us[-1]) // US_PER_S == self._second:
            return
        if samples.layout.channels != self.channels:
            self.channels = samples.layout.channels
            # Slower samples have a row each, so that the rings reach as far back as their rows allow.
            period_us = round(samples.layout.period_s) * US_PER_S
            spans = (max(US_PER_S, period_us), KEPT.seconds), (max(60 * US_PER_S, period_us), KEPT.minutes)
            self._rings = [_Ring(span_us, most, len(self.channels)) for span_us, most in spans]
        seconds = samples.time_us // US_PER_S
        for row in np.flatnonzero(np.diff(seconds, prepend=self._second)):
            for ring in self._rings:
                span = int(samples.time_us[row]) // ring.span_us
                if ring.spans[slot := span % len(ring.spans)] != span:
                    ring.spans[slot] = span
                    ring.frames[slot] = np.where(samples.unlocked[row], np.nan, samples.volts[row])
        self._second = int(seconds[-1])

    def forget(self) -> None:
        for ring in self._rings:
            ring.spans[:] = -1

    def at(self, time_us: int, within_s: float) -> Complexes:
        """The phasors at `time_us`; holes if none were kept from that near."""
        for ring in self._rings:
            span, late_us = divmod(time_us, ring.span_us)
            if ring.spans[slot := span % len(ring.spans)] == span and late_us <= max(1, within_s) * US_PER_S:
                frame: Complexes = ring.frames[slot].astype(complex)
                return frame
        return np.full(len(self.channels), np.nan, complex)
