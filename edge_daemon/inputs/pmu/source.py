"""One `[[pmu]]` table: where a device or a concentrator is, and what its channels are."""

from pathlib import Path

import msgspec

from edge_daemon.align.aligner import PATIENCE_S, WAIT_S
from edge_daemon.detect.samples import CurrentChannel
from edge_daemon.inputs.pmu.mapping import PHASES
from edge_daemon.inputs.pmu.overrides import ChannelMap, Overrides
from protocols.c37118.config import Config
from protocols.c37118.frames import Kind
from protocols.c37118.stream import Decoder
from protocols.c37118.url import parse_url
from protocols.errors import InputError
from protocols.phase_pairs import PAIRS

MAX_IDCODE = 0xFFFF
MAX_SAVED_BYTES = 4 << 20  # how much of `config_file` is read


class PmuSource(msgspec.Struct, forbid_unknown_fields=True):
    url: str
    idcode: int = 1
    bus: str | None = None  # of a device with one station
    buses: dict[str, str] = {}  # by station; "" leaves the station out
    channel: list[ChannelMap] = []
    config_file: Path | None = None  # for a device that won't send its configuration
    wait_s: float = WAIT_S  # how long a row waits for this source
    toward: str | dict[str, str] | None = None  # where a station's currents lead; "" leaves them out

    @property
    def name(self) -> str:
        return f"{self.url}#{self.idcode}"

    @property
    def overrides(self) -> Overrides:
        return Overrides(self.bus, self.buses, self.channel, self.toward)

    def named_buses(self) -> list[str]:
        """Those that the table itself names; the rest are known only once the device has answered."""
        named = [self.bus, *self.buses.values(), *(bus for c in self.channel for bus in (c.bus, c.toward))]
        named += self.toward.values() if isinstance(self.toward, dict) else [self.toward]
        return list(dict.fromkeys(bus for bus in named if bus))

    def named_currents(self) -> list[CurrentChannel]:
        """Those whose bus and line the table itself gives. A whole station's are taken to be three phases."""
        sole = self.bus or next(iter(self.buses.values()), None) if len(self.buses) <= 1 else self.bus

        def bus_of(station: str | None) -> str | None:
            return sole if station is None else self.bus or self.buses.get(station, station)

        found = [
            CurrentChannel(bus, entry.phase, entry.toward)
            for entry in self.channel
            if entry.toward and (bus := entry.bus or bus_of(entry.station))
        ]
        whole = [*self.toward.items()] if isinstance(self.toward, dict) else [(None, self.toward)]
        for station, toward in whole:
            if toward and (bus := bus_of(station)):
                found += [CurrentChannel(bus, phase, toward) for phase in "ABC"]
        return list(dict.fromkeys(found))

    def problems(self) -> list[str]:
        """Every mistake that shows without connecting, each naming its key and value."""
        found = []
        try:
            parse_url(self.url)
        except ValueError as error:
            found.append(f"url = {self.url!r}: {error}")
        if not 0 <= self.idcode <= MAX_IDCODE:
            found.append(f"idcode = {self.idcode}: it must be from 0 to {MAX_IDCODE}")
        if not 0 < self.wait_s <= PATIENCE_S:
            found.append(f"wait_s = {self.wait_s}: it must be above 0, and {PATIENCE_S:g} at most")
        if self.bus == "":
            found.append('bus = "": give a name, or leave the key out')
        seen = set()
        for entry in self.channel:
            is_pair = entry.phase in PAIRS or entry.phase[::-1] in PAIRS
            if entry.phase not in PHASES and (entry.toward or not is_pair):
                found.append(
                    f"channel {entry.name!r}: phase = {entry.phase!r}: it must be A, B, C or +, "
                    "or for a voltage between phases a pair such as AB"
                )
            if entry.sign not in (1, -1):
                found.append(
                    f"channel {entry.name!r}: sign = {entry.sign}: it must be 1, or -1 to reverse it"
                )
            if "" in (entry.bus, entry.toward):
                found.append(
                    f"channel {entry.name!r}: bus or toward is empty: give a name, or leave the key out"
                )
            if (entry.station, entry.name) in seen:
                found.append(f"channel {entry.name!r}: name = {entry.name!r} is listed twice")
            seen.add((entry.station, entry.name))
        try:
            self.saved_config()
        except InputError as error:
            found.append(f"config_file = {error}")
        return found

    def saved_config(self) -> bytes:
        """The frames of this device's configuration in `config_file`: any raw stream that holds one."""
        if self.config_file is None:
            return b""
        try:
            with self.config_file.open("rb") as file:
                raw = file.read(MAX_SAVED_BYTES)
        except OSError as error:
            raise InputError(f"{str(self.config_file)!r}: {error.strerror}") from None
        decoder = Decoder()
        items = decoder.feed(raw) + decoder.finish()
        saved = decoder.config_frames
        if self.idcode in saved:
            return saved[self.idcode]
        if len(saved) == 1:
            return next(iter(saved.values()))
        found = sorted({it.idcode for it in items if isinstance(it, Config) and it.kind != Kind.CFG1})
        cause = f"its configurations are for IDCODEs {found}" if found else "it holds no CFG-2 or CFG-3 frame"
        raise InputError(f"{str(self.config_file)!r}: {cause}; `linewatch probe --save` writes such a file")
