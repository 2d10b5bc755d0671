"""The `[[meter]]` and `[ami]` tables of a configuration."""

import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from edge_daemon.inputs.metering.meter_file import ALIASES, Places, read_meter_table
from protocols.errors import InputError
from protocols.file_options import DateOrder, DecimalMark, FileOptions, RepeatedHour
from protocols.meters.profile import Profile, WordOrder, load_profile
from protocols.meters.url import Address, parse_meter_url

MAX_UNIT, MAX_RTU_UNIT = 255, 247
MIN_PERIOD_S, MAX_PERIOD_S = 0.1, 3600.0  # meters refresh their registers a few times a second at best
MAX_TIMEOUT_S = 30.0
MAX_LINKS = 256  # each has a thread and a descriptor


class MeterSource(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    url: str
    unit: int = 1
    profile: Path  # a packaged profile's name, or a .toml file
    bus: str
    phases: str = "ABC"  # those that the meter's L1, L2 and L3 are wired to
    word_order: WordOrder | None = None  # where the meter is set otherwise than its profile says
    period_s: float = 1.0
    timeout_s: float = 1.0
    three_wire: bool = False  # there is no neutral, so the voltages between phases are read
    sunspec_meter: int = 1  # which of the meters that the unit lists

    @property
    def name(self) -> str:
        return f"{self.url}#{self.unit}" + f"/{self.sunspec_meter}" * (self.sunspec_meter != 1)

    @property
    def address(self) -> Address:
        return parse_meter_url(self.url)

    def load_profile(self) -> Profile:
        profile = load_profile(self.profile)
        if self.sunspec_meter != 1 and not profile.sunspec:
            raise InputError(f"{self.profile} is not SunSpec, so it has one meter; leave sunspec_meter out")
        if self.three_wire:
            if not (paired := profile.between_phases()):
                raise InputError(f"{self.profile} has no pair_addresses, which three_wire reads; add them")
            profile = paired
        return profile.with_word_order(self.word_order) if self.word_order else profile

    def problems(self) -> list[str]:
        """Every mistake that shows without connecting, each naming its key and value."""
        found, units = [], range(MAX_UNIT + 1)
        try:
            if self.address.rtu:
                units = range(1, MAX_RTU_UNIT + 1)  # 0 is a broadcast, which gets no answer
        except ValueError as error:
            found.append(f"url = {self.url!r}: {error}")
        if self.unit not in units:
            found.append(f"unit = {self.unit}: it must be from {units[0]} to {units[-1]}")
        try:
            self.load_profile()
        except InputError as error:
            found.append(f"profile: {error}")
        if not self.bus.strip():
            found.append(f"bus = {self.bus!r}: name the bus that the meter is at")
        if not self.phases or len(set(self.phases) & set("ABC")) < len(self.phases):
            found.append(f'phases = {self.phases!r}: list those on L1, L2 and L3, as in "ABC" or "B"')
        elif self.three_wire and len(self.phases) < len("ABC"):
            found.append(f"phases = {self.phases!r}: three_wire needs all three")
        if self.sunspec_meter < 1:
            found.append(f"sunspec_meter = {self.sunspec_meter}: the first is 1")
        if not MIN_PERIOD_S <= self.period_s <= MAX_PERIOD_S:
            found.append(f"period_s = {self.period_s:g}: it must be from {MIN_PERIOD_S} to {MAX_PERIOD_S:g}")
        if not 0 < self.timeout_s <= MAX_TIMEOUT_S:
            found.append(f"timeout_s = {self.timeout_s:g}: it must be above 0, and {MAX_TIMEOUT_S:g} at most")
        return found


def meter_conflicts(meters: Sequence[MeterSource]) -> list[str]:
    """Mistakes between `[[meter]]` tables that are each right alone."""
    found = []
    units: dict[tuple[Address, int, int], int] = {}
    channels: dict[tuple[str, str], int] = {}
    ports: dict[tuple[str, int], Address] = {}
    for n, meter in enumerate(meters, 1):
        try:
            address, inputs = meter.address, len(meter.load_profile().registers[0].addresses)
        except (ValueError, InputError):
            continue
        if ports.setdefault((address.host, address.port), address) != address:
            found.append(
                f"[[meter]] {n}: url = {meter.url!r}: a meter above sets this port otherwise; match it"
            )
        if (first := units.setdefault((address, meter.unit, meter.sunspec_meter), n)) != n:
            found.append(f"[[meter]] {n}: unit = {meter.unit}: [[meter]] {first} is the same one; correct it")
        first = min(
            (channels.setdefault((meter.bus, phase), n) for phase in meter.phases[:inputs]), default=n
        )
        if first != n and meter.bus:
            found.append(
                f"[[meter]] {n}: bus = {meter.bus!r}: [[meter]] {first} reads the same phase there; "
                "keep one, or give each its phases"
            )
    if len(ports) > MAX_LINKS:
        found.append(f"[[meter]]: there are {len(ports)} URLs, over the limit of {MAX_LINKS}; use gateways")
    return found


class AmiSource(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    folder: Path | None = None  # where the head end drops CSV files
    mqtt: bool = False  # take JSON reads from the site's `reads` topic
    meters: Path | None = None  # the table from meter to bus
    columns: dict[str, str] = {}  # the files' own headings, where they aren't recognised
    silence_s: float = 86400.0  # without a read, before it is a problem; some head ends send once a day
    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    repeated_hour: RepeatedHour | None = None

    @property
    def options(self) -> FileOptions:
        return FileOptions(**{name: getattr(self, name) for name in FileOptions.__struct_fields__})

    def load_places(self) -> Places:
        return Places(read_meter_table(self.meters, self.options) if self.meters else None)

    def named_buses(self) -> list[str]:
        """Those of the table of meters, if it can be read."""
        return list(dict.fromkeys(self.meter_buses()))

    def meter_buses(self) -> list[str]:
        """Likewise, once for each meter."""
        try:
            return [bus for bus, _ in (self.load_places().table or {}).values()]
        except InputError:
            return []

    def problems(self) -> list[str]:
        found = self.options.problems()
        if not found:
            try:
                self.load_places()
            except InputError as error:
                found.append(f"meters: {error}")
        if self.folder is None and not self.mqtt:
            found.append("folder is missing; name the one that CSV files arrive in, or set mqtt = true")
        if self.folder is not None and not os.path.isdir(self.folder):  # noqa: PTH112 (never raises)
            found.append(f"folder = {str(self.folder)!r}: there is no such folder; create it")
        for key, heading in self.columns.items():
            if key not in ALIASES:
                found.append(f"columns.{key} = {heading!r}: unknown key; use {', '.join(ALIASES)}")
            elif not any(map(str.isalnum, heading)) or list(self.columns.values()).count(heading) > 1:
                found.append(f"columns.{key} = {heading!r}: give the heading of a column of its own")
        if self.silence_s <= 0:
            found.append(f"silence_s = {self.silence_s:g}: it must be above 0")
        return found
