"""Notices a PMU that is missing, out of lock or frozen, and keeps a frozen one's frames out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_daemon.detect.findings import Finding
from edge_daemon.detect.normal.cadence import Cadence
from edge_daemon.detect.samples import Bools, Channel, Complexes

PROBLEMS = (
    "sends no usable data",
    "has lost its clock, so only its magnitudes are used",
    "repeats one reading",
)


class Patience(NamedTuple):
    bad_intervals: int = 2  # before an alarm
    good_s: float = 3.0  # before it clears
    # A live phasor never repeats, unless it is coarsely rounded; that shows within a few dozen frames.
    lively_frames: int = 32
    lively_share: float = 0.9


PATIENCE = Patience()


class Health:
    def __init__(self, channels: Sequence[Channel], cadence: Cadence, label: str, timed: bool) -> None:
        """Channels that aren't `timed` are meters: they are screened before they come here."""
        self.buses = tuple(dict.fromkeys(channel.bus for channel in channels))
        number = {bus: k for k, bus in enumerate(self.buses)}
        self._bus_of = np.array([number[channel.bus] for channel in channels])
        self._label, self._timed, self._good_intervals = (
            label,
            timed,
            max(2, cadence.intervals(PATIENCE.good_s)),
        )
        self.raised: dict[str, Finding] = {}
        self._last = np.full((1, len(channels)), np.nan, complex)
        self._counts = np.zeros((len(PROBLEMS), len(channels)), np.int64)  # in this interval
        self._frames, self._troubled = 0, False
        self._lively = np.zeros(len(channels), bool)
        self._changed, self._counted = np.zeros(len(channels), np.int64), 0
        self._streak = np.zeros(len(self.buses), np.int64)  # bad intervals if positive, else good ones
        self._began_us = np.zeros(len(self.buses), np.int64)
        self._interval_us = 0

    def screen(self, time_us: int, volts: Complexes, unlocked: Bools) -> Complexes:
        """`volts`, which begin at `time_us`, with frozen readings made holes."""
        if not self._timed:
            return volts
        if not self._frames:
            self._interval_us = time_us
        self._frames += len(volts)
        repeated = volts == np.concatenate([self._last, volts[:-1]])
        self._last = volts[-1:]
        missing = np.isnan(volts.real)
        if not (repeated | missing | unlocked).any():
            return volts
        self._troubled = True
        repeated &= volts != 0
        self._counts += [missing.sum(axis=0), (unlocked & ~missing).sum(axis=0), repeated.sum(axis=0)]
        return np.where(repeated & self._lively, np.nan, volts)

    def end_interval(self, now_us: int) -> list[Finding]:
        if not self._timed:
            return []
        frames, counts, self._frames = self._frames, self._counts, 0
        if not self._lively.all():
            self._changed += frames - counts[0] - counts[2]
            self._counted += frames
            if self._counted >= PATIENCE.lively_frames:
                self._lively |= self._changed >= PATIENCE.lively_share * self._counted
                self._changed[:], self._counted = 0, 0
        if not self._troubled and not self.raised:
            self._streak[:] = 0
            return []
        bad = 2 * counts > frames
        bad[2] &= self._lively
        counts[:], self._troubled = 0, False
        # A bus has a problem when all its channels do: an unwired input is none.
        problems = np.ones((len(self.buses), len(PROBLEMS)), bool)
        np.logical_and.at(problems, self._bus_of, (bad | bad[0] | (self._last[0] == 0) & bad[2].any()).T)
        problems[:, 0] = np.bincount(self._bus_of, ~bad[0]) == 0
        problems[:, 2] &= np.bincount(self._bus_of, bad[2]) > 0
        troubled = problems.any(axis=1)
        self._began_us[troubled & (self._streak <= 0)] = self._interval_us
        self._streak = np.where(troubled, np.maximum(self._streak, 0) + 1, np.minimum(self._streak, 0) - 1)
        findings = []
        for number in np.flatnonzero(self._streak >= PATIENCE.bad_intervals):
            bus = self.buses[number]
            text = f"The PMU at bus {bus} {PROBLEMS[problems[number].argmax()]}"
            known = self.raised.get(bus)
            if not known or known.text != text:
                onset_us = known.onset_us if known else int(self._began_us[number])
                self.raised[bus] = Finding(
                    "input", f"{self._label} {bus} {onset_us}", now_us, onset_us, text, source=bus
                )
                findings.append(self.raised[bus])
        for number in np.flatnonzero(self._streak <= -self._good_intervals):
            if known := self.raised.pop(self.buses[number], None):
                text = f"The PMU at bus {known.source} is back"
                findings.append(replace(known, time_us=now_us, text=text, reason="restored"))
        return findings
