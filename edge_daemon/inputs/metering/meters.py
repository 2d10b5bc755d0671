"""Every source of meter reads, each on a thread of its own so that none can delay another."""

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from edge_daemon.detect.samples import MeterNews
from edge_daemon.inputs.metering.ami_folder import AmiFolder
from edge_daemon.inputs.metering.ami_messages import AmiMessages
from edge_daemon.inputs.metering.meter_queue import ReadQueue
from edge_daemon.inputs.metering.meter_sources import AmiSource, MeterSource
from edge_daemon.view import SourceHealth
from protocols.meters.url import Address

if TYPE_CHECKING:
    from edge_daemon.inputs.metering.modbus_poller import Poller

TICK_S = 0.02  # how often the clock is looked at; it is the data's, and may run at any speed
CLOSE_S = 5.0  # for the threads to end their last exchanges


def wall_us() -> int:
    return time.time_ns() // 1000


class MeterInputs:
    """A Modbus reply has no stamp, so `clock` gives one: the data's time now, or None until that is known.

    It is called from other threads.
    """

    def __init__(
        self,
        meters: Sequence[MeterSource],
        ami: AmiSource | None,
        state_dir: Path,
        clock: Callable[[], int | None] = wall_us,
    ) -> None:
        self._queue = queue = ReadQueue()
        self._threads: list[threading.Thread] = []
        self._pollers: list[Poller] = []
        self._folder = self._messages = None
        if meters:
            from edge_daemon.inputs.metering import modbus_poller

            lines: dict[Address, list[MeterSource]] = {}
            for meter in meters:
                lines.setdefault(meter.address, []).append(meter)
            self._pollers = [modbus_poller.Poller(line, queue, clock) for line in lines.values()]
        if ami:
            places = ami.load_places()

            def now_us() -> int:
                return max(clock() or 0, wall_us())

            if ami.folder:
                self._folder = AmiFolder(ami.folder, state_dir, ami, places, queue, now_us)
            if ami.mqtt:
                self._messages = AmiMessages(ami, places, queue, now_us)
        self._ami = [source for source in (self._folder, self._messages) if source]

    def start(self) -> None:
        jobs = [poller.run for poller in self._pollers] + [source.run for source in self._ami]
        if self._pollers:
            jobs.append(self._beat)
        for job in jobs:
            self._threads.append(threading.Thread(target=job, name="meters", daemon=True))
            self._threads[-1].start()

    def drain(self) -> list[MeterNews]:
        """What has arrived since the last call. It never waits."""
        return self._queue.drain()

    def offer_json(self, payload: bytes) -> None:
        """A message from the `reads` topic. It never waits, and any thread may call it."""
        if self._messages:
            self._messages.offer(payload)

    def health(self) -> list[SourceHealth]:
        polled = [health for poller in self._pollers for health in poller.health()]
        return polled + [source.health() for source in self._ami]

    def close(self) -> None:
        self._queue.closed.set()
        deadline_s = time.monotonic() + CLOSE_S
        for thread in self._threads:
            thread.join(max(deadline_s - time.monotonic(), 0))

    def _beat(self) -> None:
        closed = False
        while not closed:
            closed = self._queue.closed.wait(TICK_S)
            for poller in self._pollers:
                poller.tick()
