"""Registers to volts and back, and the walk through a SunSpec device's models."""

import math
import struct
from collections.abc import Callable, Iterator, Sequence

from protocols.meters.profile import LAST_ADDRESS, Profile, Registers

SUNSPEC_BASES = (40000, 0, 50000)
SUNSPEC_MARK = (0x5375, 0x6E53)  # "SunS"
SUNSPEC_END = 0xFFFF
MAX_MODELS = 100  # a device has a dozen or so
MAX_EXPONENT = 10  # SunSpec's range for a scale factor; 0x8000, for none, is outside it

_CODES = {"float32": ">f", "int32": ">i", "uint32": ">I", "int16": ">h", "uint16": ">H"}

Read = Callable[[int, int, int], Sequence[int]]  # function, address and count to registers


class NoSuchRegistersError(Exception):
    """The meter is there, and does not have what was asked for."""


def decode_volts(registers: Registers, words: Sequence[int]) -> list[float | None]:
    """The voltages in the `words` of `registers.span`. None is absent; zero is a reading."""
    start, scale = registers.span.start, registers.scale
    if registers.exponent_address is not None:
        (exponent,) = struct.unpack(">h", words[registers.exponent_address - start].to_bytes(2))
        scale = scale * 10.0**exponent if abs(exponent) <= MAX_EXPONENT else math.nan
    found: list[float | None] = []
    for address in registers.addresses:
        own = _in_order(registers, words[address - start :][: registers.width])
        volts = struct.unpack(_CODES[registers.type], b"".join(word.to_bytes(2) for word in own))[0] * scale
        found.append(volts if math.isfinite(volts) and own[0] not in registers.absent_high_words else None)
    return found


def encode_volts(registers: Registers, volts: Sequence[float | None]) -> list[int]:
    """The words of `registers.span`, as a meter would hold them. What won't fit is sent as absent."""
    span, scale = registers.span, registers.scale
    words = [0] * len(span)
    if registers.exponent_address is not None:
        largest = max(filter(None, volts), default=1.0) / scale
        exponent = max(math.ceil(math.log10(largest / 0x7FFF)), -MAX_EXPONENT)
        words[registers.exponent_address - span.start] = exponent & 0xFFFF
        scale *= 10.0**exponent
    for address, value in zip(registers.addresses, volts, strict=False):
        own = _words(registers, math.nan if value is None else value / scale)
        words[address - span.start : address - span.start + len(own)] = _in_order(registers, own)
    return words


def _words(registers: Registers, counts: float) -> Sequence[int]:
    try:
        raw = struct.pack(_CODES[registers.type], counts if registers.type == "float32" else round(counts))
    except (struct.error, ValueError, OverflowError):
        return [*(registers.absent_high_words or [0xFFFF])[:1], 0xFFFF][: registers.width]
    return struct.unpack(f">{registers.width}H", raw)


def _in_order(registers: Registers, words: Sequence[int]) -> Sequence[int]:
    return words[::-1] if registers.word_order == "low-first" else words


def locate(profile: Profile, read: Read, nth: int = 1) -> tuple[Registers, int]:
    """Which of the profile's registers this meter has, and the address at which their span starts.

    A SunSpec device may list several meters, and `nth` counts them from 1.
    """
    count = 0
    for count, found in enumerate(locate_all(profile, read), 1):
        if count == nth:
            return found
    raise NoSuchRegistersError(f"it has no meter {nth}, only {count}")


def locate_all(profile: Profile, read: Read) -> Iterator[tuple[Registers, int]]:
    """As `locate`, for each meter in turn. It gives at least one, or raises."""
    if not profile.sunspec:
        yield profile.registers[0], profile.registers[0].span.start
        return
    function, found = profile.registers[0].function, False
    address, seen = _sunspec_base(function, read) + len(SUNSPEC_MARK), list[int]()
    while len(seen) < MAX_MODELS and address < LAST_ADDRESS:
        model, length = read(function, address, 2)
        if model in (SUNSPEC_END, 0):
            break
        for registers in profile.registers:
            if model in registers.models and address + registers.span[-1] <= LAST_ADDRESS:
                found = True
                yield registers, address + registers.span.start
                break
        seen.append(model)
        address += 2 + length
    if not found:
        raise NoSuchRegistersError(f"none of its SunSpec models, {seen[:12]}, is a meter's")


def _sunspec_base(function: int, read: Read) -> int:
    unanswered = None
    for base in SUNSPEC_BASES:
        try:
            if tuple(read(function, base, len(SUNSPEC_MARK))) == SUNSPEC_MARK:
                return base
        except NoSuchRegistersError:
            continue
        except TimeoutError as error:  # some say nothing of an address that they lack
            unanswered = error
    raise unanswered or NoSuchRegistersError("it has no SunSpec mark at 40000, 0 or 50000")
