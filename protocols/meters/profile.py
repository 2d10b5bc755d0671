"""A profile says where a make of meter keeps its voltages. Each is a small TOML file."""

import difflib
import math
import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from protocols.errors import InputError
from protocols.text_files import as_typed, read_text

VERSION = 1
MAX_BYTES = 100_000
MAX_REGISTERS = 125  # in one Modbus read
LAST_ADDRESS = 0xFFFF
FOLDER = Path(__file__).parent / "profiles"

ValueType = Literal["float32", "int32", "uint32", "int16", "uint16"]
WordOrder = Literal["high-first", "low-first"]
Word = Annotated[int, msgspec.Meta(ge=0, le=0xFFFF)]


class Registers(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Where L1, L2 and L3 to neutral are, and how they are coded."""

    addresses: Annotated[tuple[Word, ...], msgspec.Meta(min_length=1, max_length=3)]  # zero-based
    type: ValueType
    function: Literal[3, 4] = 3
    word_order: WordOrder = "high-first"
    scale: float = 1.0  # volts for each count
    exponent_address: Word | None = None  # of an int16 power of ten that multiplies the scale
    absent_high_words: tuple[Word, ...] = ()  # that mean "no value"
    models: tuple[Word, ...] = ()  # SunSpec's; the addresses then count from the model's ID register
    pair_addresses: tuple[Word, Word, Word] | None = None  # of L1-L2, L2-L3 and L3-L1, coded alike

    @property
    def width(self) -> int:
        return 2 if self.type.endswith("32") else 1

    @property
    def span(self) -> range:
        """The registers to ask for: one request, so that the phases and their exponent are of one instant."""
        used = [address + word for address in self.addresses for word in range(self.width)]
        used += [] if self.exponent_address is None else [self.exponent_address]
        return range(min(used), max(used) + 1)


class Profile(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    version: int = VERSION
    meters: str = ""  # the makes and models that it fits
    registers: Annotated[tuple[Registers, ...], msgspec.Meta(min_length=1)]

    @property
    def sunspec(self) -> bool:
        return bool(self.registers[0].models)

    def with_word_order(self, order: WordOrder) -> "Profile":
        changed = tuple(msgspec.structs.replace(registers, word_order=order) for registers in self.registers)
        return msgspec.structs.replace(self, registers=changed)

    def between_phases(self) -> "Profile | None":
        """The profile that reads the voltages between phases instead, if this one has them."""
        changed = tuple(
            msgspec.structs.replace(it, addresses=it.pair_addresses)
            for it in self.registers
            if it.pair_addresses
        )
        return msgspec.structs.replace(self, registers=changed) if changed else None


def profile_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def load_profile(name: str | Path) -> Profile:
    """A packaged profile by its name, or any other by its path, which ends in `.toml`."""
    path = Path(name)
    if path.suffix.lower() != ".toml":
        names = profile_names()
        if path.name.lower() not in names:
            near = difflib.get_close_matches(path.name.lower(), names, 1)
            raise InputError(
                f"there is no profile {path.name!r}; {f'did you mean {near[0]}? Otherwise ' if near else ''}"
                f"use one of {', '.join(names)}, or a .toml file of your own"
            )
        path = FOLDER / f"{path.name.lower()}.toml"
    try:
        return parse_profile(read_text(path, max_bytes=MAX_BYTES))
    except ValueError as error:
        raise InputError(f"{path}: {error}; compare it with {FOLDER / 'sdm630.toml'}") from error


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)  # a meter's name may have curly quotes of its own
    except tomllib.TOMLDecodeError:
        return tomllib.loads(as_typed(text))


def parse_profile(text: str) -> Profile:
    """Raises ValueError."""
    try:
        table = _parse_toml(text)
        if isinstance(version := table.get("version"), int) and version > VERSION:
            raise ValueError(f"it is of version {version}, which needs a newer linewatch")
        profile = msgspec.convert(table, Profile)
    except (msgspec.ValidationError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"this is not a meter profile: {error}") from error
    if len(profile.registers) > 1 and not all(registers.models for registers in profile.registers):
        raise ValueError("only SunSpec profiles, with `models` in each, have several [[registers]]")
    for registers in profile.registers + (profile.between_phases() or profile).registers:
        addresses, span = sorted(registers.addresses), registers.span
        if len(span) > MAX_REGISTERS or span[-1] > LAST_ADDRESS:
            raise ValueError(
                f"addresses = {addresses}: one read of {MAX_REGISTERS} registers must cover them"
            )
        if any(b - a < registers.width for a, b in pairwise(addresses)):
            raise ValueError(f"addresses = {addresses}: they overlap, as a {registers.type} is that wide")
        if not 0 < registers.scale < math.inf:
            raise ValueError(f"scale = {registers.scale}: it must be above 0")
    return profile
