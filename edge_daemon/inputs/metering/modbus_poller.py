"""Polls the meters of one Modbus line, from the one thread that owns it."""

import functools
import logging
import threading
import time
from collections.abc import Callable, Sequence

from edge_daemon.detect.samples import US_PER_S, MeterRead
from edge_daemon.inputs.metering.meter_file import MAX_VOLTS
from edge_daemon.inputs.metering.meter_queue import ReadQueue
from edge_daemon.inputs.metering.meter_sources import MeterSource
from edge_daemon.inputs.metering.modbus_link import ModbusLink, NoAnswerError, failure
from edge_daemon.view import SourceHealth
from protocols.meters.profile import Registers
from protocols.meters.registers import NoSuchRegistersError, decode_volts, locate
from protocols.phase_pairs import magnitudes_to_neutral

log = logging.getLogger(__name__)

FAILURES_TO_REPORT = 3  # in a row; RS-485 loses a frame now and then
FIRST_RETRY_S, LAST_RETRY_S = 0.5, 30.0  # doubling, so that a dead meter takes little of the line's time
TURN_COST = 10.0  # a meter yields to quicker ones for this many times as long as its last poll took
MAX_FIRST_SKEW_S = 1.0  # how far into its period the first read after a start, a failure or a step may be
MAX_SKIPPED = 100  # periods that a crowded line may miss; more is a step of the clock
MIN_VOLTS = 1e-6  # no meter resolves less; swapped words give such numbers, which would pass for a dead bus


class _Meter:
    def __init__(self, source: MeterSource) -> None:
        self.source = source
        self.profile = source.load_profile()
        self.period_us = round(source.period_s * US_PER_S)
        self.located: tuple[Registers, int] | None = None
        self.slot: int | None = None  # the number of the period that was last read
        self.retry_s = self.turn_s = 0.0  # on the monotonic clock
        self.failures = self.reads = self.gaps = self.bad_frames = 0
        self.problem: str | None = None
        self.latency_s: float | None = None


class Poller:
    """Reads each meter once in each of its periods, and stamps the read with the period's start.

    Periods are counted from 1970 on `clock`, so that all meters with one period share their stamps.
    """

    def __init__(
        self, sources: Sequence[MeterSource], queue: ReadQueue, clock: Callable[[], int | None]
    ) -> None:
        self._meters = [_Meter(source) for source in sources]
        self._link = ModbusLink(sources[0].address)
        self._queue, self._clock = queue, clock
        self._wake = threading.Event()

    def tick(self) -> None:
        """Wakes `run` if it has something to do. Any thread may call it."""
        if self._queue.closed.is_set() or self._due():
            self._wake.set()

    def run(self) -> None:
        try:
            while not self._queue.closed.is_set():
                if due := self._due():
                    self._poll(min(due, key=lambda meter: meter.turn_s))
                else:
                    self._wake.wait()
                    self._wake.clear()
        finally:
            self._link.close()

    def health(self) -> list[SourceHealth]:
        return [
            SourceHealth(
                meter.source.name,
                "meter",
                meter.problem,
                (meter.source.bus,),
                frames=meter.reads,
                crc_errors=meter.bad_frames,
                gaps=meter.gaps,
                reconnects=max(self._link.opens - 1, 0),
                latency_s=meter.latency_s,
            )
            for meter in self._meters
        ]

    def _due(self) -> list[_Meter]:
        now_us, now_s = self._clock() or time.time_ns() // 1000, time.monotonic()
        # One period back is the clock's jitter; more is a step, and polling goes on from there.
        return [
            meter
            for meter in self._meters
            if now_s >= meter.retry_s
            and (meter.slot is None or now_us // meter.period_us - meter.slot not in (0, -1))
        ]

    def _poll(self, meter: _Meter) -> None:
        began_s, data_us, bad_frames = time.monotonic(), self._clock(), self._link.bad_frames
        try:
            self._publish(meter, self._read(meter), data_us)
            meter.failures, meter.problem, meter.latency_s = 0, None, time.monotonic() - began_s
        except NoAnswerError as error:
            self._failed(meter, str(error))
        except (NoSuchRegistersError, ValueError) as error:
            self._failed(meter, f"{error}; check its profile with `linewatch probe`")
        except OSError as error:
            for each in self._meters:
                self._failed(each, failure(error))
        except Exception as error:
            log.exception("Polling %s failed", meter.source.name)
            self._link.close()
            self._failed(meter, f"an internal error ({type(error).__name__})")
        meter.bad_frames += self._link.bad_frames - bad_frames
        meter.turn_s = began_s + TURN_COST * (time.monotonic() - began_s)

    def _read(self, meter: _Meter) -> dict[str, float]:
        source = meter.source
        read = functools.partial(self._link.read, source.unit, timeout_s=source.timeout_s)
        registers, start = meter.located = meter.located or locate(meter.profile, read, source.sunspec_meter)
        values = decode_volts(registers, read(registers.function, start, len(registers.span)))
        volts = {phase: v for phase, v in zip(source.phases, values, strict=False) if v is not None}
        if not volts:
            raise ValueError("it marks its voltages as absent")
        if not all(v == 0 or MIN_VOLTS <= v <= MAX_VOLTS for v in volts.values()):
            raise ValueError("its registers hold no voltages")
        if not source.three_wire:
            return volts
        if len(volts) < len(values) or not (to_neutral := magnitudes_to_neutral(*volts.values())):
            raise ValueError("its voltages between phases make no triangle")
        return dict(zip(source.phases, to_neutral, strict=True))

    def _publish(self, meter: _Meter, volts: dict[str, float], data_us: int | None) -> None:
        slot, into_us = divmod(data_us or time.time_ns() // 1000, meter.period_us)
        skipped = -1 if meter.slot is None or meter.failures else slot - meter.slot - 1
        if steady := 0 <= skipped <= MAX_SKIPPED:
            meter.gaps += skipped
        # Before the data's clock is known, a read only shows that the meter is well.
        if data_us is not None and (steady or into_us <= MAX_FIRST_SKEW_S * US_PER_S):
            reads = [MeterRead(data_us - into_us, meter.source.bus, phase, v) for phase, v in volts.items()]
            meter.gaps += not self._queue.offer(reads)
        meter.slot = slot
        meter.reads += 1

    def _failed(self, meter: _Meter, cause: str) -> None:
        meter.retry_s = time.monotonic() + min(FIRST_RETRY_S * 2 ** min(meter.failures, 16), LAST_RETRY_S)
        meter.failures += 1
        meter.gaps += 1
        meter.located = None  # new firmware may have moved its models
        if meter.failures >= FAILURES_TO_REPORT or not meter.reads:
            meter.problem = cause
