"""Lines up the sources' frames by timestamp, live and offline alike.

A row is given out once every source has a frame for it, has passed it, or has been waited for long
enough; whatever is missing is a hole. Where clocks disagree, the timeline follows the majority.
"""

from collections.abc import Iterable
from fractions import Fraction
from math import gcd, inf, lcm

import numpy as np

from edge_daemon.align.stamps import FAR_US, Frame, Grid, Track
from edge_daemon.detect.samples import US_PER_S, Layout, Samples
from protocols.errors import InputError

WAIT_S = 0.2  # for a source's frame, after another's: more than a PMU's filter and a LAN take
PATIENCE_S = 5.0  # for sources at the start, and for one that lags in a replay faster than real time
SLOW_WAIT_S = 2.0  # at least a period is waited, up to this
SKEW_S = 0.5  # a minority whose frames come this much sooner than the wait explains has a fast clock
REPLAY_SPEED = 1.5  # data that keeps coming faster than this is a replay
REPLAY_REACH_S = 600  # of data: a source that far behind in a fast replay can still catch up
FULL_FRAMES = 1024  # queued for one source; whoever can should stop reading it
_TRUE_YEARS_US = range(978_307_200 * US_PER_S, 2_082_758_400 * US_PER_S)  # 2001 to 2035; breaks ties only
_HOLE = np.array(complex(np.nan, np.nan)).tobytes()


def pack(samples: Samples) -> list[bytes]:
    """Each row as bytes: volts, amps, then the unlocked flags. Bytes queue and join faster than arrays."""
    values = samples.volts if samples.amps is None else np.concatenate([samples.volts, samples.amps], axis=1)
    parts = np.ascontiguousarray(values, np.complex128).view(np.uint8), samples.unlocked.view(np.uint8)
    rows = np.concatenate(parts, axis=1)
    packed: list[bytes] = np.ascontiguousarray(rows).view(f"V{rows.shape[1]}").ravel().tolist()
    return packed


class _Source(Track):
    def __init__(self, wait_s: float) -> None:
        super().__init__()
        self.wait_s = wait_s
        self.layout: Layout | None = None
        self.hole = b""


class Aligner:
    """`add` each source's samples as they come, and `release` the rows that are ready.

    Columns follow the order of `names`. Sources of different rates meet at the instants that they share.
    Times rise strictly, but for one case: when most clocks step back and stay there, so does the next block.
    `now_s` is any monotonic clock; with `live=False` nothing times out, and it only orders arrivals.
    """

    def __init__(self, names: Iterable[str] = (), *, live: bool = True) -> None:
        self.sources: dict[str, _Source] = {}
        self.layout: Layout | None = None
        self._live = live
        self._known: list[_Source] = []  # those with a layout
        self._released_us: float = -inf
        self._arrived_s = 0.0  # when the last row's frames came
        self._lead_s = 0.0  # how far the data has lately outrun the clock, within ±PATIENCE_S
        self._times: list[int] = []
        self._rows: list[bytes] = []
        self._blocks: list[Samples] = []
        for name in names:
            self.expect(name)

    def expect(self, name: str, wait_s: float = WAIT_S) -> None:
        self.sources.setdefault(name, _Source(wait_s))

    def declare(self, name: str, layout: Layout) -> None:
        """States a source's columns. InputError if another source has one of its voltages."""
        self.expect(name)
        source = self.sources[name]
        if layout != source.layout:
            mine = set(layout.channels)
            for other, it in self.sources.items():
                if it.layout and other != name:
                    for bus, phase in sorted(mine.intersection(it.layout.channels))[:1]:
                        raise InputError(
                            f"{name} and {other} both give bus {bus!r} phase {phase}; name each "
                            "device's bus, with `bus` in a configuration or as BUS=FILE"
                        )
            self._close_block()
            source.forget()
            source.astray.clear()
            like = (it.grid for it in self._known if it.layout and it.layout.period_s == layout.period_s)
            source.grid, source.layout = next(like, Grid(layout.period_s)), layout
            source.hole = _HOLE * (len(mine) + len(layout.currents)) + bytes(len(layout.channels))
            self._compile()
        source.layout = layout  # equal, and from now on identical, which is quicker to see

    def add(self, name: str, samples: Samples, now_s: float = 0.0) -> None:
        """`samples` are one source's, under its own stamps, whatever those are."""
        if not len(samples):
            return
        if name not in self.sources or self.sources[name].layout is not samples.layout:
            self.declare(name, samples.layout)
        source = self.sources[name]
        if len(self.sources) > 1:
            self.add_rows([name] * len(samples), samples.time_us.tolist(), pack(samples), now_s)
            return
        # A sole source's rows need no copying, as long as each is the one after the last.
        if len(samples) == 1:
            time_us, breaks = np.array([source.grid.snap(int(samples.time_us[0]))]), []
        else:
            time_us = source.grid.snap_all(samples.time_us)
            steps = time_us[1:] - time_us[:-1]
            breaks = (np.flatnonzero((steps <= 0) | (steps > source.grid.next_us)) + 1).tolist()
        start = 0
        for stop in [*breaks, len(samples)]:
            while start < stop and not self._follows(source, int(time_us[start])):
                self.add_rows([name], [int(time_us[start])], pack(samples[start : start + 1]), now_s)
                self.advance(now_s)
                start += 1
            if start < stop and self.layout:
                self._close_block()
                part = samples[start:stop]
                self._blocks.append(
                    Samples(self.layout, time_us[start:stop], part.volts, part.unlocked, part.amps)
                )
                self._released_us = source.newest_us = int(time_us[stop - 1])
                source.heard_s, source.problem = now_s, None
                source.astray.clear()
            start = stop

    def add_rows(self, names: list[str], stamps_us: list[int], rows: list[bytes], now_s: float) -> None:
        """As `add`, for frames of any declared sources at once, with rows from `pack`."""
        several, released_us = len(self.sources) > 1, self._released_us
        snapped: dict[tuple[Grid, int], int] = {}  # like devices mostly bring the same few stamps
        for name, stamp_us, row in zip(names, stamps_us, rows, strict=True):
            source = self.sources[name]
            grid = source.grid
            if (time_us := snapped.get((grid, stamp_us))) is None:
                time_us = snapped[grid, stamp_us] = grid.snap(stamp_us)
            if several and abs(time_us - stamp_us) > grid.tolerance_us:
                source.refused += 1
                source.problem = "its stamps fall between the instants that its rate calls for"
            elif (
                time_us > released_us
                and 0 < time_us - source.newest_us <= grid.next_us
                and not (source.doubted or source.astray)
            ):
                source.queue.append(Frame(time_us, now_s, row))  # the usual case of `take`
                source.newest_us, source.heard_s, source.absent = time_us, now_s, False
            else:
                reach_s = REPLAY_REACH_S if self._lead_s > SKEW_S else source.wait_s
                source.take(Frame(time_us, now_s, row), released_us, reach_s * US_PER_S * several)

    def end(self, name: str) -> None:
        """No more will come from `name`."""
        self.sources[name].end(self._released_us)

    def full(self) -> set[str]:
        """The sources that had better pause until others have caught up."""
        names = {name for name, it in self.sources.items() if len(it.queue) >= FULL_FRAMES}
        return names if names and self.awaited() else set()

    def awaited(self) -> list[str]:
        """The sources that the next row waits for."""
        return [name for name, it in self.sources.items() if not (it.queue or it.absent or it.ended)]

    def is_adrift(self, name: str) -> bool:
        """No row needs more of this source yet, but its clock may be wrong, and more would show it."""
        source = self.sources[name]
        if not source.queue:
            return source.absent
        ahead = source.queue[0].time_us - self._released_us > self._grid.jump_us
        return ahead and len(source.queue) < FULL_FRAMES

    def make_room(self, name: str) -> None:
        """For a source that can't be paused: if overfull, gives up on the silent, or drops its oldest."""
        source = self.sources[name]
        excess = len(source.queue) - 2 * FULL_FRAMES
        if excess > 0:
            awaited = [self.sources[other] for other in self.awaited()]
            if any(it.heard_s > source.queue[0].arrived_s for it in awaited):
                self._drop_early(source, excess)
            else:
                for it in awaited:
                    it.absent = True

    def release(self, now_s: float = 0.0) -> list[Samples]:
        self.advance(now_s)
        self._close_block()
        blocks, self._blocks = self._blocks, []
        return blocks

    def _follows(self, source: _Source, time_us: int) -> bool:
        in_step = source.newest_us == self._released_us and not source.doubted and not source.absent
        return in_step and 0 < time_us - self._released_us <= source.grid.next_us

    def _wait_s(self, source: _Source) -> float:
        return max(source.wait_s, min(source.grid.period_us / US_PER_S, SLOW_WAIT_S))

    def advance(self, now_s: float) -> int:
        """Settles the rows that are ready, and says how many wait for `release`."""
        if self._released_us > -inf or self._start(now_s):
            while self._next_row(now_s) or self._follow_majority():
                pass
        return len(self._times)

    def _start(self, now_s: float) -> bool:
        """Chooses the timeline, once every source has spoken or has had its time."""
        ready = [it for it in self._known if it.queue]
        if not ready:
            return False
        if self.awaited():
            if not self._live or now_s - min(it.queue[0].arrived_s for it in ready) < PATIENCE_S:
                return False
            for name in self.awaited():
                self.sources[name].absent = True
        # Recordings may start at any time. Live sources start together, or their clocks differ.
        near_us = (2 * PATIENCE_S * US_PER_S + self._grid.jump_us) if self._live else FAR_US
        heads = [it.queue[0].time_us for it in ready]
        chosen = max(heads, key=lambda time_us: _support(time_us, heads, near_us))
        for source in ready:
            if abs(source.queue[0].time_us - chosen) > near_us:
                source.forget()
                source.absent = True
        self._released_us = min(it.queue[0].time_us for it in ready if it.queue) - 1
        self._arrived_s = now_s
        return True

    def _next_row(self, now_s: float) -> bool:
        known = self._known
        heads = [it.queue[0].time_us for it in known if it.queue]
        if not heads:
            return False
        time_us = min(heads)
        if len(heads) < len(known) and not self._stop_waiting(time_us, now_s):
            return False
        if time_us - self._released_us > self._grid.jump_us and not any(
            it.queue and (it.ended or it.lasted(it.queue)) for it in known
        ):
            return False
        step_s = min(time_us - self._released_us, self._grid.period_us) / US_PER_S
        skipped = round((time_us - self._released_us) / self._grid.period_us) - 1
        self._released_us, before_s = time_us, self._arrived_s
        shared = not self._mixed or self._is_shared(time_us)
        parts = []
        if skipped > 0 and skipped * self._grid.period_us < FAR_US:
            for source in known:
                source.gaps += skipped
        for source in known:
            queue = source.queue
            if queue and queue[0].time_us == time_us:
                frame = queue.popleft()
                parts.append(frame.row)
                source.problem = None
            else:
                parts.append(source.hole)
                source.gaps += shared
        if shared:
            self._times.append(time_us)
            self._rows += parts
        if self._live:
            self._arrived_s = frame.arrived_s
            lead_s = self._lead_s + step_s - REPLAY_SPEED * (self._arrived_s - before_s)
            self._lead_s = min(max(lead_s, -PATIENCE_S), PATIENCE_S)
        return True

    def _is_shared(self, time_us: int) -> bool:
        period_us = self._grid.period * US_PER_S
        return abs(time_us - round(time_us / period_us) * period_us) < 1

    def _stop_waiting(self, time_us: int, now_s: float) -> bool:
        """Whether the next row may go without the sources that have nothing queued."""
        ready = [it for it in self._known if it.queue]
        awaited = [it for it in self._known if not (it.queue or it.absent or it.ended)]
        if self._mixed:  # a slower source owes nothing before its next frame is due
            awaited = [it for it in awaited if it.newest_us + it.grid.period_us - 2 <= time_us]
        if not awaited or not self._live:
            return not awaited
        since_s = min(it.queue[0].arrived_s for it in ready if it.queue[0].time_us == time_us)
        wait_s = max(map(self._wait_s, awaited)) + max(self._lead_s, 0)
        if now_s - since_s < wait_s:
            return False
        talking = sum(now_s - it.heard_s < wait_s for it in awaited)
        if talking and self._lead_s > SKEW_S:
            return False
        if talking >= len(ready):
            for source in ready:
                overdue_s = now_s - wait_s - SKEW_S
                self._drop_early(source, sum(frame.arrived_s < overdue_s for frame in source.queue))
            return False
        for source in awaited:
            source.absent = True
        return True

    def _drop_early(self, source: _Source, count: int) -> None:
        for _ in range(count):
            source.queue.popleft()
            source.refused += 1
            source.problem = "its clock is ahead of the others, or their frames come much later"

    def _follow_majority(self) -> bool:
        """Moves the timeline to sources that left it for good, if they outnumber those still on it."""
        strays = [it for it in self._known if it.astray and not it.doubted and it.lasted(it.astray)]
        if not strays:
            return False
        if not all(it.absent for it in strays):
            for source in strays:
                source.absent = True
            return True  # first, the rows that waited for them
        since_s = min(it.astray[0].arrived_s for it in strays)
        # A recording that has not been read lately is not silent.
        unread = [] if self._live else [self.sources[name] for name in self.awaited()]
        loyal = [
            it for it in self._known if not it.astray and (it.queue or it.heard_s >= since_s or it in unread)
        ]
        near_us = self._grid.jump_us + PATIENCE_S * US_PER_S
        heads = [it.astray[-1].time_us for it in self._known if it.astray]
        chosen = max((it.astray[-1].time_us for it in strays), key=lambda at: _support(at, heads, near_us))
        if (
            _support(chosen, heads, near_us) <= (len(loyal), int(self._released_us) in _TRUE_YEARS_US)
            and loyal
        ):
            return False
        self._close_block()
        for source in self._known:
            if source.astray and abs(source.astray[-1].time_us - chosen) <= near_us:
                source.rejoin()
            else:
                source.forget()
        self._released_us = min(it.queue[0].time_us for it in self._known if it.queue) - 1
        return True

    def _compile(self) -> None:
        """The joint layout, and where its columns are in the sources' rows laid end to end."""
        self._known = [it for it in self.sources.values() if it.layout]
        layouts = [it.layout for it in self._known if it.layout]
        periods = {it.grid.period for it in self._known}
        period = Fraction(lcm(*(p.numerator for p in periods)), gcd(*(p.denominator for p in periods)))
        self._mixed, self._grid = len(periods) > 1, Grid(float(period))
        self.layout = Layout(
            tuple(channel for layout in layouts for channel in layout.channels),
            float(period),
            tuple(current for layout in layouts for current in layout.currents),
        )
        sizes = [
            (len(_HOLE) * len(it.channels), len(_HOLE) * len(it.currents), len(it.channels)) for it in layouts
        ]
        part = np.repeat(np.tile(np.arange(3), len(sizes)), np.ravel(sizes))
        self._volts, self._amps, self._unlocked = (np.flatnonzero(part == index) for index in range(3))

    def _close_block(self) -> None:
        if not self._times or not self.layout:
            return
        rows = np.frombuffer(b"".join(self._rows), np.uint8).reshape(len(self._times), -1)
        volts = rows.take(self._volts, axis=1).view(np.complex128)
        amps = rows.take(self._amps, axis=1).view(np.complex128) if self.layout.currents else None
        unlocked = rows.take(self._unlocked, axis=1).view(bool)
        self._blocks.append(Samples(self.layout, np.array(self._times, np.int64), volts, unlocked, amps))
        self._times, self._rows = [], []


def _support(time_us: int, clocks_us: list[int], near_us: float) -> tuple[int, bool]:
    return sum(abs(other - time_us) <= near_us for other in clocks_us), time_us in _TRUE_YEARS_US
