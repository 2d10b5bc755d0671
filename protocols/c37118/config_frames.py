"""Configurations to frames and back, with CFG-3's fragments."""

import struct
from dataclasses import astuple
from math import isfinite
from typing import Any

from protocols.c37118.config import Analog, Component, Config, Details, Digital, Format, Phasor, Station
from protocols.c37118.frames import (
    LOW_24_BITS,
    MAX_BODY_BYTES,
    FrameError,
    Kind,
    body_of,
    decode_text,
    idcode_of,
    kind_of,
    wrap,
)

NAME_BYTES, LONG_NAME_BYTES = 16, 255
COUNTS_PER_UNIT = 100_000  # PHUNIT is in 10⁻⁵ V or A
WHOLE, FIRST, LAST = 0, 1, 0xFFFF  # CONT_IDX
MAX_FRAGMENT_BYTES = MAX_BODY_BYTES - 2
MAX_CONFIG_BYTES = 2 << 20  # a full data frame's 16,000 phasors, each with a name of 100 bytes
_CURRENT_BIT = 8
_UNSTATED = 7  # a reserved component code
_COMPONENTS = {int(component): component for component in Component}
_DETAILS = "fffcii"  # latitude, longitude, elevation, SVC_CLASS, WINDOW, GRP_DLY


def encode_config(config: Config, soc: int = 0, fragment_bytes: int = MAX_FRAGMENT_BYTES) -> list[bytes]:
    """The frames of `config.kind`: one, unless a CFG-3 is longer than `fragment_bytes`."""
    cfg3 = config.kind == Kind.CFG3
    body = struct.pack(">IH", config.time_base, len(config.stations))
    body += b"".join(_encode_station(station, cfg3) for station in config.stations)
    body += struct.pack(">h", config.data_rate)
    if not cfg3:
        return [wrap(config.kind, config.idcode, body, soc)]
    pieces = [body[at : at + fragment_bytes] for at in range(0, len(body), fragment_bytes)]
    indices = [WHOLE] if len(pieces) == 1 else [*range(FIRST, len(pieces)), LAST]
    return [
        wrap(Kind.CFG3, config.idcode, index.to_bytes(2) + piece, soc, version=2)
        for index, piece in zip(indices, pieces, strict=True)
    ]


def decode_config(frames: list[bytes]) -> Config:
    """`frames` is one CFG-1 or CFG-2, or all the fragments of a CFG-3."""
    kind = kind_of(frames[0])
    cfg3 = kind == Kind.CFG3
    reader = _Reader(b"".join(body_of(frame)[2 * cfg3 :] for frame in frames), cfg3)
    time_base, count = reader.take("IH")
    stations = tuple(_decode_station(reader) for _ in range(count))
    (data_rate,) = reader.take("h")
    if reader.left:
        raise FrameError(f"a configuration has {reader.left} bytes more than its stations need")
    if not time_base & LOW_24_BITS:
        raise FrameError("a configuration's TIME_BASE is 0")
    return Config(idcode_of(frames[0]), stations, data_rate, time_base & LOW_24_BITS, kind)


class Fragments:
    """Collects the frames of one configuration."""

    def __init__(self) -> None:
        self._frames: list[bytes] = []
        self._bytes = 0

    def add(self, frame: bytes) -> list[bytes] | None:
        """All its frames, once `frame` completes it."""
        index = int.from_bytes(body_of(frame)[:2])
        if kind_of(frame) != Kind.CFG3 or index == WHOLE:
            return [frame]
        if self._frames[-1:] == [frame]:  # a redundant network brings each twice
            return None
        if index == FIRST:
            self._frames, self._bytes = [], 0
        in_turn = index == len(self._frames) + 1 or (index == LAST and self._frames)
        self._frames.append(frame)
        self._bytes += len(frame)
        if in_turn and index != LAST and self._bytes <= MAX_CONFIG_BYTES:
            return None
        frames, self._frames = self._frames, []
        if not in_turn:
            raise FrameError("a fragment of a CFG-3 is missing")
        if self._bytes > MAX_CONFIG_BYTES:
            raise FrameError(f"a CFG-3 is longer than {MAX_CONFIG_BYTES} bytes")
        return frames


def _encode_name(name: str, cfg3: bool) -> bytes:
    raw = name.encode()[: LONG_NAME_BYTES if cfg3 else NAME_BYTES].decode(errors="ignore").encode()
    return bytes([len(raw)]) + raw if cfg3 else raw.ljust(NAME_BYTES)


def _encode_station(station: Station, cfg3: bool) -> bytes:
    phasors, analogs, digitals = station.phasors, station.analogs, station.digitals
    names = [p.name for p in phasors] + [a.name for a in analogs] + [n for d in digitals for n in d.names]
    parts = [
        _encode_name(station.name, cfg3),
        station.idcode.to_bytes(2),
        station.details.global_id if cfg3 else b"",
        struct.pack(">4H", station.format, len(phasors), len(analogs), len(digitals)),
        *(_encode_name(name, cfg3) for name in names),
    ]
    if cfg3:
        for p in phasors:
            code = _CURRENT_BIT * p.is_current | (_UNSTATED if p.component is None else p.component)
            parts.append(struct.pack(">2xBxff", code, p.scale, p.angle_rad))
        parts += [struct.pack(">ff", a.scale, a.offset) for a in analogs]
    else:
        parts += [bytes([p.is_current]) + round(p.scale * COUNTS_PER_UNIT).to_bytes(3) for p in phasors]
        parts += [bytes([a.type]) + round(a.scale).to_bytes(3, signed=True) for a in analogs]
    parts += [struct.pack(">HH", d.normal, d.valid) for d in digitals]
    if cfg3:
        parts.append(struct.pack(">" + _DETAILS, *astuple(station.details)[1:]))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.change_count))
    return b"".join(parts)


class _Reader:
    def __init__(self, body: bytes, cfg3: bool) -> None:
        self._body, self.left, self.cfg3 = body, len(body), cfg3

    def take(self, fields: str) -> tuple[Any, ...]:
        size = struct.calcsize(">" + fields)
        if size > self.left:
            raise FrameError("a configuration ends before its stations do")
        self.left -= size
        return struct.unpack_from(">" + fields, self._body, len(self._body) - self.left - size)

    def name(self) -> str:
        (raw,) = self.take(f"{self.take('B')[0] if self.cfg3 else NAME_BYTES}s")
        # What follows a C string's end is whatever the device's memory held.
        return decode_text(raw.lstrip(b"\0").partition(b"\0")[0]).strip()


def _decode_station(reader: _Reader) -> Station:
    name, (idcode,) = reader.name(), reader.take("H")
    global_id = reader.take("16s")[0] if reader.cfg3 else b""
    format_bits, n_phasors, n_analogs, n_digitals = reader.take("4H")
    phasor_names = [reader.name() for _ in range(n_phasors)]
    analog_names = [reader.name() for _ in range(n_analogs)]
    bit_names = [tuple(reader.name() for _ in range(16)) for _ in range(n_digitals)]
    phasors = tuple(_decode_phasor(reader, name) for name in phasor_names)
    analogs = tuple(_decode_analog(reader, name) for name in analog_names)
    digitals = tuple(Digital(names, *reader.take("HH")) for names in bit_names)
    details = Details(global_id, *reader.take(_DETAILS)) if reader.cfg3 else Details()
    nominal, change_count = reader.take("HH")
    nominal_hz = 50 if nominal & 1 else 60
    return Station(
        name, idcode, phasors, Format(format_bits & 0xF), analogs, digitals, nominal_hz, change_count, details
    )


def _decode_phasor(reader: _Reader, name: str) -> Phasor:
    if not reader.cfg3:
        (unit,) = reader.take("I")
        return Phasor(name, unit >> 24 != 0, (unit & LOW_24_BITS) / COUNTS_PER_UNIT)
    code, scale, angle_rad = reader.take("2xBxff")
    if not (isfinite(scale) and isfinite(angle_rad)):
        raise FrameError(f"the scale or the angle of phasor {name!r} is not a number")
    return Phasor(name, bool(code & _CURRENT_BIT), scale, _COMPONENTS.get(code & 7), angle_rad)


def _decode_analog(reader: _Reader, name: str) -> Analog:
    if reader.cfg3:
        return Analog(name, 0, *reader.take("ff"))
    analog_type, scale = reader.take("B3s")
    return Analog(name, analog_type, int.from_bytes(scale, signed=True))
