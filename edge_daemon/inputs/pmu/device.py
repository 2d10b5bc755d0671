"""Keeps one device talking: connects, shakes hands, notices silence, and tries again for ever."""

import contextlib
import logging
import random
import time
from binascii import crc_hqx
from collections.abc import Callable, Iterator
from math import inf

from edge_daemon.inputs.pmu.links import Attempt, Hub, Link, LinkError, Member, Reached
from edge_daemon.inputs.pmu.source import PmuSource
from protocols.c37118.config import Config
from protocols.c37118.config_frames import decode_config
from protocols.c37118.data import DataLayout
from protocols.c37118.frames import (
    CRC_START,
    HEAD,
    NEWER_EDITION,
    Command,
    FrameError,
    Header,
    Kind,
    Request,
    encode_command,
)
from protocols.c37118.splitter import LEAD_BYTES, Run, Splitter
from protocols.c37118.stream import Block, Decoder, says_no_more
from protocols.c37118.url import parse_url

CFG3_WAIT_S = 1.0  # many devices lack CFG-3, and say nothing
CFG2_WAIT_S = 2.0
TRIES_FOR_CFG2 = 3  # handshakes cut short until one goes without CFG-3
ASK_AGAIN_S = 2.0  # after asking for the configuration did not help
COMMAND_GAP_S = 0.05  # some devices drop a command that follows another too closely
SILENCE_S, SILENCE_PERIODS = 5.0, 3  # no data for both, and the link is taken to be dead
FIRST_RETRY_S, LAST_RETRY_S = 0.25, 15.0
READ_FRAMES = 64  # at most in one turn, so that a backlog starves no other link and takes little memory
USUAL_FRAMES = 8  # more than these are checked faster by the splitter
MIN_READ_BYTES, MAX_READ_BYTES = 1 << 13, 1 << 20
USUAL_READ_BYTES = 1 << 16  # asking for more costs the allocator a system call each time
NO_CONFIG = "it sends no configuration; save one from another of its ports, and name it as config_file"

log = logging.getLogger(__name__)


class Device:
    """Calls `on_data` with its name and data frames, and `on_frames` with every sound frame as it came."""

    def __init__(
        self,
        source: PmuSource,
        hub: Hub,
        on_data: Callable[[str, DataLayout, bytes], None],
        on_frames: Callable[[str, bytes], None] | None = None,
    ) -> None:
        self.source, self.name, self.endpoint = source, source.name, parse_url(source.url)
        self.config: Config | None = None  # the newest, in force or waiting for its data
        self.config_frames = b""
        self.header: str | None = None
        self.failure: str | None = None  # the last, until data flows again
        self.paused = False  # its stream is left unread, which makes the device wait
        self.frames = self.reconnects = 0  # data frames; times that data came again on a new link
        self.counts = Splitter()  # splits the stream, and counts the damage of every transport
        self._hub, self._on_data, self._on_frames = hub, on_data, on_frames
        self._saved = source.saved_config()
        self._decoder = Decoder()
        self._link: Link | None = None
        self._attempt: Attempt | None = None
        self._script: Iterator[None] = self._live()
        self._now_s = 0.0
        self.failures = 0  # since data last came
        self._sent_s = -inf
        self._backlog_bytes, self._has_backlog = MIN_READ_BYTES, False
        self._layout: DataLayout | None = None  # of the last data frame
        self._usual = b""  # that frame, while more like it need neither splitter nor decoder
        self._handshakes_cut = 0  # in a row
        self._flowed_before = False
        self._frames_before = 0  # this link
        self._heard = False  # any frame, on this link
        self._heard_data = False  # any data frame, readable or not, since `_stream` last looked
        self._answered = False  # with a configuration, since it was last asked for

    @property
    def silence_s(self) -> float:
        return max(SILENCE_S, SILENCE_PERIODS * self.config.period_s if self.config else 0)

    @property
    def waiting_for(self) -> str | None:
        """What is amiss while no data comes and nothing has failed yet; a handshake under way is not."""
        if self.frames:
            return "its data has stopped"
        return None if self._link else "looking it up or connecting takes too long"

    @property
    def _speaks_newer_edition(self) -> bool:
        """And no other: one that speaks both may refuse CFG-3 in the newer, and go on in the older."""
        return bool(self._decoder.newer_frames) and self.frames == self._frames_before

    def tend(self, now_s: float) -> None:
        """Call it many times a second, with a monotonic clock."""
        self._now_s = now_s
        try:
            next(self._script)
        except Exception as error:
            self._fail(error)

    def ask(self, request: Request) -> None:
        if self._link and not self.endpoint.spontaneous:
            self._sent_s = self._now_s
            self._link.send(
                encode_command(Command(self.source.idcode, request), int(time.time()) & 0xFFFFFFFF)
            )

    def close(self) -> None:
        # With no connection to end, a device sends until it is told to stop. Others may share a group.
        if (self.endpoint.scheme == "serial" or self.endpoint.datagrams) and not self.endpoint.multicast:
            with contextlib.suppress(LinkError):
                self.ask(Request.OFF)
        self._hang_up()

    def _live(self, delay_s: float = 0) -> Iterator[None]:
        """A link's whole life, which only an exception ends. Each `yield` waits for the next `tend`."""
        yield from self._wait(delay_s)
        self._attempt = attempt = Attempt(self.endpoint)
        while attempt.outcome is None:
            yield
        self._attempt = None
        if not isinstance(attempt.outcome, Reached):
            raise attempt.outcome
        self._decoder, self._heard, self._heard_data = Decoder(), False, False
        self._frames_before = self.frames
        member = Member(self.source.idcode, attempt.outcome.addresses, self._receive, self.counts)
        self._link = Link(self._hub, self.endpoint, attempt.outcome, member, self._read)
        if not self.endpoint.spontaneous:
            # A device that hangs up on a command that it doesn't know gets a turn without CFG-3.
            self._handshakes_cut += 1
            yield from self._get_config(try_cfg3=self._handshakes_cut % TRIES_FOR_CFG2 != 0)
            self._handshakes_cut = 0
        if not self._decoder.config_frames:
            heard = self._heard
            self._take(Splitter().feed(self._saved))
            self._heard = heard
        yield from self._command(Request.ON)
        yield from self._stream()

    def _get_config(self, try_cfg3: bool) -> Iterator[None]:
        self._answered = False
        if try_cfg3:
            yield from self._command(Request.CFG3)
            yield from self._wait(CFG3_WAIT_S, lambda: self._answered)
        if not self._answered:
            yield from self._command(Request.CFG2)
            yield from self._wait(CFG2_WAIT_S, lambda: self._answered)

    def _stream(self) -> Iterator[None]:
        frames, good_s, flowed, ask_s = self.frames, self._now_s, False, -inf
        while True:
            if self.frames != frames or self.paused:
                frames, good_s, self._heard_data = self.frames, self._now_s, False
                self.failure, self.failures = None, 0
                self.reconnects += not flowed and self._flowed_before
                flowed = self._flowed_before = True
            elif self._now_s - good_s > self.silence_s:
                if not self.endpoint.spontaneous:
                    raise LinkError(self._why_silent(flowed))
                self.failure = self._why_silent(flowed)
            if self._decoder.wants_config and not self.endpoint.spontaneous and self._now_s >= ask_s:
                yield from self._get_config(try_cfg3=not self.config or self.config.kind == Kind.CFG3)
                ask_s = self._now_s + ASK_AGAIN_S * self._decoder.wants_config
            yield

    def _why_silent(self, flowed: bool) -> str:
        port = self._link.data_port if self._link else None
        if self._speaks_newer_edition:
            return NEWER_EDITION
        if self._heard_data and self._decoder.config_frames:
            return "its data frames don't fit its configuration; if that is a saved one, save it anew"
        if flowed:
            return "its data has stopped"
        if self._decoder.last_error:
            return f"reading its configuration failed: {self._decoder.last_error}"
        if self._heard_data or (self._heard and not self._decoder.config_frames):
            return NO_CONFIG
        if port and port.stranger:
            return f"no data comes from it, but some from {port.stranger}: check the address and the IDCODE"
        if self._heard:
            where = (
                "that the device sends to `listen`, and any firewall"
                if port
                else "that its output is enabled"
            )
            return f"it sent its configuration, but no data: check {where}"
        if self.endpoint.spontaneous:
            return "nothing arrives: check where the device sends, and any firewall"
        if self.counts.dropped_bytes:
            what = "the baud rate and parity" if self.endpoint.scheme == "serial" else "the port"
            return f"what it sends is not C37.118: check {what}"
        also = {"tcp": "", "udp": ", or the address or port", "serial": ", or the baud rate"}[
            self.endpoint.scheme
        ]
        return f"it answers no command: most likely IDCODE {self.source.idcode} is wrong{also}"

    def _command(self, request: Request) -> Iterator[None]:
        yield from self._wait(self._sent_s + COMMAND_GAP_S - self._now_s)
        self.ask(request)

    def _wait(self, seconds: float, done: Callable[[], bool] = lambda: False) -> Iterator[None]:
        until_s = self._now_s + seconds
        while self._now_s < until_s and not done():
            yield

    def _read(self) -> bool:
        """Whether more is waiting."""
        if not self._link or self.paused:
            return False
        try:
            limit = self._backlog_bytes if self._has_backlog else min(self._backlog_bytes, USUAL_READ_BYTES)
            data = self._link.read(limit)
            if not self._take_usual(data):
                self._take_any(data)
        except Exception as error:
            self._fail(error)
            return False
        self._has_backlog = len(data) == limit
        return self._has_backlog

    def _take_usual(self, data: bytes) -> bool:
        """The short way, thousands of times a second: a few frames with the last one's lead and STAT."""
        usual, size = self._usual, len(self._usual)
        if not usual or not self._layout or len(data) % size or not 0 < len(data) <= USUAL_FRAMES * size:
            return False
        lead, stat = usual[:LEAD_BYTES], usual[HEAD.size]
        for at in range(0, len(data), size):
            frame = data[at : at + size]
            if not frame.startswith(lead) or frame[HEAD.size] != stat or crc_hqx(frame, CRC_START):
                return False
        self.frames += len(data) // size
        if self._on_frames:
            self._on_frames(self.name, data)
        self._on_data(self.name, self._layout, data)
        return True

    def _take_any(self, data: bytes) -> None:
        runs = self.counts.feed(data)
        self._take(runs[:-1])
        self._usual, self._layout = b"", None
        self._take(runs[-1:])
        settled = self.counts.is_idle and not self._decoder.wants_config
        if settled and self._layout and not runs[-1].kind and len(self._layout.stat_offsets) == 1:
            self._usual = runs[-1].data[-runs[-1].size :]

    def _receive(self, runs: list[Run]) -> None:
        try:
            self._take(runs)
        except Exception as error:
            self._fail(error)

    def _take(self, runs: list[Run]) -> None:
        for run in runs:
            if self._repeats_cfg3(run):
                self._take(Splitter().feed(self.config_frames))
            self._heard = True
            self._heard_data |= not run.kind
            if self._on_frames:
                self._on_frames(self.name, run.data)
            for item in self._decoder.take(run):
                if isinstance(item, Block):
                    if item.idcode == self.source.idcode or self._is_mine(item.layout.config):
                        self.frames += len(item.data) // item.layout.size
                        self._on_data(self.name, item.layout, item.data)
                        self._layout = item.layout
                elif isinstance(item, Header):
                    self.header = item.text
                elif isinstance(item, Config) and item.kind != Kind.CFG1:
                    self._configured(item)

    def _repeats_cfg3(self, run: Run) -> bool:
        """A new link's CFG-2 lacks the scales and phases of the last one's CFG-3, which still hold."""
        if run.kind != Kind.CFG2 or self._decoder.config_frames or not self.config:
            return False
        try:
            return self.config.kind == Kind.CFG3 and says_no_more(decode_config([run.data]), self.config)
        except FrameError:
            return False  # the decoder tells of it

    def _is_mine(self, config: Config) -> bool:
        """A device may answer under another IDCODE than the one that it is asked by."""
        return config.idcode == self.source.idcode or len(self._decoder.config_frames) == 1

    def _configured(self, config: Config) -> None:
        self._usual = b""
        if self._is_mine(config):
            layout = self._decoder.layouts[config.idcode]
            self.config, self.config_frames = layout.config, self._decoder.config_frames[config.idcode]
            self._answered = True
            self._backlog_bytes = min(max(READ_FRAMES * layout.size, MIN_READ_BYTES), MAX_READ_BYTES)

    def _fail(self, error: Exception) -> None:
        failure = str(error) if isinstance(error, LinkError) else f"an internal error: {error!r}"
        if not isinstance(error, LinkError) and failure != self.failure:
            log.error("%s: an internal error; connecting again", self.name, exc_info=error)
        self.failure = NEWER_EDITION if self._link and self._speaks_newer_edition else failure
        self._hang_up()
        # The spread keeps a site's devices from all knocking at once.
        delay_s = min(FIRST_RETRY_S * 2 ** min(self.failures, 16), LAST_RETRY_S) * random.uniform(0.8, 1)
        self.failures += 1
        self._script = self._live(delay_s)

    def _hang_up(self) -> None:
        link, attempt, self._link, self._attempt = self._link, self._attempt, None, None
        if attempt:
            attempt.abandon()
        if link:
            link.close()
        self.counts.finish()
        self._usual = b""
