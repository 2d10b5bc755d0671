"""`linewatch probe` for a meter: its voltages, the profile that fits, and the table to paste."""

import functools
import json
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec

from edge_daemon.inputs.metering.meter_sources import MeterSource
from edge_daemon.inputs.metering.modbus_link import ModbusLink, NoAnswerError, failure
from edge_daemon.text import printable
from protocols.errors import InputError
from protocols.meters.profile import Profile, Registers, WordOrder, load_profile, profile_names
from protocols.meters.registers import NoSuchRegistersError, Read, decode_volts, locate, locate_all
from protocols.meters.url import Address

LIVE_VOLTS = (40.0, 50_000.0)  # from an instrument transformer's 57.7 V to a 69 kV feeder's, to neutral
DEAD_VOLTS = 10.0  # an unwired input picks up less
MAX_SPREAD = 1.25  # between the live phases of one bus

_PAIRS = ("L1-L2", "L2-L3", "L3-L1")
_OPEN_HINTS = {
    "connection refused": "the host is there and nothing listens; check the port, and that Modbus TCP is on",
    "no such file or directory": "check the name against `ls /dev/serial/by-id`",
    "permission denied": "add this user to the group dialout",
}
_SILENCE_HINTS = {
    "tcp": "check --unit (some meters want 0 or 255); a transparent serial gateway needs rtu+tcp://",
    "rtu+tcp": "check --unit, and the gateway's baud rate and parity; a Modbus TCP device needs tcp://",
    "serial": "check --unit, the baud rate and parity (?baud=9600&parity=E), and that A and B aren't swapped",
}


@dataclass(frozen=True)
class _Reading:
    name: str
    profile: Profile
    volts: Sequence[float | None]
    is_float: bool
    nth: int  # of the meters that the unit lists
    three_wire: bool
    word_order: WordOrder | None = None  # where it is not the profile's

    @property
    def live(self) -> list[float]:
        return [volts for volts in self.volts if volts is not None and not 0 <= volts < DEAD_VOLTS]

    @property
    def plausible(self) -> bool:
        live = self.live
        if len(live) < (len(_PAIRS) if self.three_wire else 1):
            return False
        return min(live) >= LIVE_VOLTS[0] and max(live) <= min(LIVE_VOLTS[1], MAX_SPREAD * min(live))

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """The profile's own word order first; then a float, since one of whole volts also passes for an
        integer, and an integer never for a float; then whichever explains the most phases."""
        return bool(self.word_order), not self.is_float, -len(self.live)

    def __str__(self) -> str:
        values = ("absent" if volts is None else f"{volts:.6g} V" for volts in self.volts)
        names = _PAIRS if self.three_wire else ("L1", "L2", "L3")
        return "   ".join(f"{name} {value}" for name, value in zip(names, values, strict=False))


def probe_meter(url: str, *, unit: int, profile: str | None, timeout_s: float) -> str:
    """Tries `profile`, or every packaged one. InputError names the step that failed, and why."""
    source = MeterSource(url=url, unit=unit, profile=Path(profile or "sdm630"), bus="?", timeout_s=timeout_s)
    if problems := source.problems():
        raise InputError("\n".join(problems))
    profiles = {name: load_profile(name) for name in ([profile] if profile else profile_names())}
    with closing(ModbusLink(source.address)) as link:
        step = "opening the port" if source.address.scheme == "serial" else "connecting"
        try:
            link.open()
            step = f"asking unit {unit}"
            readings, refusals = _try_each(profiles, functools.partial(link.read, unit, timeout_s=timeout_s))
        except OSError as error:
            raise InputError(f"{url}: {step} failed: {_explain(error, source.address)}") from error
    as_given = [reading for reading in readings if not reading.word_order and not reading.three_wire]
    fitting = sorted((r for r in readings if r.plausible), key=lambda r: r.rank)
    if profile and not fitting and as_given and all(volts == 0 for volts in as_given[0].volts):
        fitting = as_given[:1]  # zero volts is a reading
    if not fitting:
        tried = [f"\n  {reading.name}: {reading}" for reading in as_given] + refusals
        fix = "leave --profile out to try them all" if profile else "write one from the meter's manual"
        raise InputError(
            f"{url}: unit {unit} answers, but finding its voltages failed; check that it is energised. "
            f"If the profile is wrong, {fix}.{''.join(tried)}"
        )
    best: dict[int, _Reading] = {}  # of each meter that the unit lists
    for reading in fitting + as_given:
        if reading.name == fitting[0].name:
            best.setdefault(reading.nth, reading)
    meters = [best[nth] for nth in sorted(best)]
    lines = [*_summary(source, meters, fitting, guessed=profile is None)]
    lines += [line for meter in meters for line in _table(source, meter)]
    return printable("\n".join(lines), keep_lines=True)


def _explain(error: OSError, address: Address) -> str:
    cause = failure(error)
    if isinstance(error, NoAnswerError):
        return f"{cause}; {_SILENCE_HINTS[address.scheme]}"
    usual = "check the address and the cable, and that no other client holds it"
    return f"{cause}; {_OPEN_HINTS.get(cause, usual)}"


def _try_each(profiles: dict[str, Profile], read: Read) -> tuple[list[_Reading], list[str]]:
    """Silence to one profile proves little: some meters ignore a request for registers that they lack."""
    readings, refusals, silences = [], [], []
    for name, profile in profiles.items():
        found: list[_Reading] = []
        try:
            for nth, place in enumerate(locate_all(profile, read), 1):
                found += _read_meter(name, profile, nth, place, read)
        except (NoSuchRegistersError, NoAnswerError) as error:
            if not found:  # or else its list of models merely has no end mark
                refusals.append(f"\n  {name}: {error}")
                silences += [error] if isinstance(error, NoAnswerError) else []
        readings += found
    if len(silences) == len(profiles):
        raise silences[0]
    return readings, refusals


def _read_meter(
    name: str, profile: Profile, nth: int, place: tuple[Registers, int], read: Read
) -> list[_Reading]:
    """In both word orders; between phases too, unless it has three sound voltages to neutral."""

    def both(registers: Registers, start: int, *, three_wire: bool) -> list[_Reading]:
        words = read(registers.function, start, len(registers.span))
        other: WordOrder = "low-first" if registers.word_order == "high-first" else "high-first"
        orders = {None: registers, other: msgspec.structs.replace(registers, word_order=other)}
        is_float = registers.type == "float32"
        return [
            _Reading(name, profile, decode_volts(coded, words), is_float, nth, three_wire, order)
            for order, coded in list(orders.items())[: registers.width]
        ]

    readings, paired = both(*place, three_wire=False), profile.between_phases()
    if paired and not any(it.plausible and len(it.live) == len(_PAIRS) for it in readings):
        with suppress(NoSuchRegistersError, NoAnswerError):
            readings += both(*locate(paired, read, nth), three_wire=True)
    return readings


def _summary(
    source: MeterSource, meters: list[_Reading], fitting: list[_Reading], *, guessed: bool
) -> Iterator[str]:
    best = meters[0]
    make = f" ({best.profile.meters})" if best.profile.meters else ""
    yield f"Unit {source.unit} at {source.url}" + f", which lists {len(meters)} meters" * (len(meters) > 1)
    yield f"{'Likely profile' if guessed else 'Profile'}: {best.name}{make}"
    for meter in meters:
        yield f"Voltages{f' of meter {meter.nth}' if len(meters) > 1 else ''}: {meter}"
        if meter.word_order:
            yield f"The word order is not the profile's: the voltages make sense only {meter.word_order}."
        if meter.three_wire:
            yield "It seems to have no neutral, so the voltages between phases are read."
        elif len(meter.live) == len(meter.volts) - 1 > 1:
            yield "One input reads nothing: its phase is dead or unwired, or the supply has only three wires."
    for other in fitting[1:]:
        if other.name != best.name and other.live != best.live[: len(other.live)]:
            yield f"{other.name} fits too, giving {other}; compare with the meter's display."


def _table(source: MeterSource, meter: _Reading) -> Iterator[str]:
    name = str(Path(meter.name).absolute()) if meter.name.lower().endswith(".toml") else meter.name
    yield ""
    yield "[[meter]]"
    yield f"url = {json.dumps(source.url, ensure_ascii=False)}"
    yield f"unit = {source.unit}"
    yield f"profile = {json.dumps(name, ensure_ascii=False)}"
    yield 'bus = ""  # fill in the bus that it is at'
    if meter.nth > 1:
        yield f"sunspec_meter = {meter.nth}"
    if meter.three_wire:
        yield "three_wire = true"
    if len(meter.live) == 1 and meter.live[0] == meter.volts[0]:
        yield 'phases = "A"  # the phase that L1 is wired to'
    if meter.word_order:
        yield f'word_order = "{meter.word_order}"'
