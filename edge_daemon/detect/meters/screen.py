"""Stands between meters' reads and the detector: glitches, frozen registers, silence and coarse rounding."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from math import log

import numpy as np

from edge_daemon.detect.explain.whereabouts import SURE
from edge_daemon.detect.findings import Finding
from edge_daemon.detect.meters.habits import HABITS
from edge_daemon.detect.meters.readings import Readings
from edge_daemon.detect.samples import Bools, Floats

_PROBLEMS = (
    "{} stopped reporting, and nothing shows that the load has gone",
    "{} repeated one reading for too long, as a gateway does for a meter that it has lost",
)
_STATE = np.dtype(
    [(name, float) for name in ("level", "last", "dark", "unpowered", "reads")]
    + [(name, float, 2) for name in ("run", "total", "longest")]
)


class Screen:
    """Each meter has two kinds of run: of reads that are missing, and of reads that repeat."""

    def __init__(self, readings: Readings, alpha: float, label: str) -> None:
        self._readings, self._nats, self._label = readings, -log(alpha), label
        self._state = np.zeros(0, _STATE)
        self.glitches = 0

    @property
    def unpowered(self) -> Bools:
        """The meters whose silence is taken for an outage; set it to add to them."""
        return self._state["unpowered"] > 0

    @unpowered.setter
    def unpowered(self, which: Bools) -> None:
        self._state["unpowered"] = which

    @property
    def out(self) -> Bools:
        """The meters that have lost their supply."""
        out: Bools = (self._grown()["dark"] > 0) | self.unpowered
        return out

    @property
    def missed(self) -> Floats:
        """The chance that each meter misses a read."""
        return self._chances()[:, 0]

    def in_doubt(self, slot: int) -> bool:
        """Whether a meter has just turned wild or silent, so that only its next read can tell."""
        row, state = self._readings.row(slot), self._grown()
        silent = np.isnan(row) & (state["run"][:, 0] == 0) & (state["level"] > 0) & ~self.unpowered
        return bool((silent | (self._wild(row) & (state["dark"] == 0))).any())

    def turning(self, slot: int) -> bool:
        """Whether a meter goes dark for good at `slot`, which is yet to be cleaned, or comes back."""
        rows, level = np.array([self._readings.row(slot + k) for k in (0, 1)]), self._grown()["level"]
        dark = (rows < (1 - HABITS.wild) * level).all(axis=0)
        return bool(np.where(self.out, self.plausible(rows[0]), dark).any())

    def plausible(self, row: Floats) -> Bools:
        return (row > 0) & ~self._wild(row)

    def clean(self, slot: int) -> Floats:
        """The row with holes for its glitches. Meters that go dark within one period do so as one."""
        state, row, after = self._grown(), self._readings.row(slot), self._readings.row(slot + 1)
        if (new := (state["level"] == 0) & (row > 0)).any():
            first = [self._readings.row(slot + k)[new] for k in range(3)]
            state["level"][new] = np.nanmedian(first, axis=0)
        wild, low, stays = self._wild(row), row < state["level"], self._wild(after)
        dark = wild & low & ((stays & (after < state["level"])) | (state["dark"] > 0))
        # A higher scale may have come to stay, but a sentinel never varies.
        glitch = wild & ~dark & ~(stays & ~low & (after != row) & (row != state["last"]))
        self.glitches += int(glitch.sum())
        repeats, state["last"] = (
            (row == state["last"]) & ~wild & (row > 0),
            np.where(np.isnan(row), state["last"], row),
        )
        row = np.where(glitch, np.nan, row)
        state["level"] = np.where(dark | ~(row > 0), state["level"], row)
        if (dark & (state["dark"] == 0)).any():
            late = stays & (after < state["level"])
            row, dark = np.where(late & ~dark, after, row), dark | late
        state["dark"] = np.where(np.isnan(row), state["dark"], dark)
        self.unpowered &= np.isnan(row)
        self._count(
            np.column_stack([np.isnan(row) & (state["level"] > 0) & ~self.unpowered, repeats & ~dark])
        )
        return np.where(self._surprise()[:, 1] > -log(1 - SURE), np.nan, row)

    def excuse(self) -> None:
        """An outage accounts for the runs so far."""
        self._state["run"] = 0

    def alarms(self, slot: int, raised: dict[str, Finding]) -> list[Finding]:
        """Brings `raised`, by bus, up to date. Meters that fail together share one alarm."""
        state, now_us, channels = self._state, self._readings.time_us(slot), self._readings.columns
        if not (raised or state["run"].any()):
            return []
        working = {c.bus for c in compress(channels, ~state["run"].any(axis=1) & (state["level"] > 0))}
        findings = list(_cleared(raised, working, now_us))
        # Repeats come in runs, as on a calm night, so they must be twice as unlikely.
        failed = (self._surprise() > np.array([1, 2]) * self._nats + log(len(state))) & (
            state["run"] > 2 * state["longest"]
        )
        free = np.array([c.bus not in working and c.bus not in raised for c in channels])
        for kind in np.flatnonzero(failed[free].any(axis=0)).tolist():
            runs = state["run"][:, kind]
            run = int(runs[free & failed[:, kind]].min())
            buses = list(dict.fromkeys(c.bus for c in compress(channels, free & (runs >= max(2, run - 1)))))
            findings.append(
                self._alarm(buses, _PROBLEMS[kind], self._readings.time_us(slot + 1 - run), now_us)
            )
            raised |= dict.fromkeys(buses, findings[-1])
        return findings

    def _alarm(self, buses: Sequence[str], problem: str, onset_us: int, now_us: int) -> Finding:
        source = ", ".join(buses[:3]) + f" and {len(buses) - 3:,} more" * (len(buses) > 3)
        who = f"The meters at buses {source} have" if len(buses) > 1 else f"The meter at bus {source} has"
        key = f"{self._label} {buses[0]} {onset_us}"
        return Finding("input", key, now_us, onset_us, problem.format(who), source=source)

    def _grown(self) -> np.ndarray:
        if more := len(self._readings.columns) - len(self._state):
            self._state = np.append(self._state, np.zeros(more, _STATE))
        return self._state

    def _wild(self, row: Floats) -> Bools:
        level = self._state["level"]
        wild: Bools = (np.abs(row - level) > HABITS.wild * level) & (level > 0)
        return wild

    def _count(self, going_on: Bools) -> None:
        """A run tells what is usual only once it has ended, and only if it raised no alarm."""
        state = self._state
        ended = state["run"] * ~going_on * (self._surprise() < 2 * self._nats)
        state["total"] += ended
        state["longest"] = np.maximum(state["longest"], ended)
        state["reads"] += ~going_on.any(axis=1)
        state["run"] = (state["run"] + 1) * going_on

    def _chances(self) -> Floats:
        total = self._state["total"]
        chances: Floats = (1 + total) / (1 + total + self._state["reads"][:, None])
        return chances

    def _surprise(self) -> Floats:
        """Nats against each run's being chance."""
        surprise: Floats = -self._state["run"] * np.log(self._chances())
        return surprise


def _cleared(raised: dict[str, Finding], working: set[str], now_us: int) -> Iterator[Finding]:
    """Takes the `working` buses out of `raised`. An alarm clears with the last of its own."""
    back = {finding.key: finding for finding in map(raised.pop, sorted(working & raised.keys()))}
    standing = {finding.key for finding in raised.values()}
    for was in (finding for key, finding in back.items() if key not in standing):
        text = f"Meter reads from {was.source} are back"
        yield replace(was, time_us=now_us, text=text, reason="restored")
