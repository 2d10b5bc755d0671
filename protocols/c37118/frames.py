"""What every frame shares, and the two simple kinds: commands and headers."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

HEAD = struct.Struct(">BBHHII")  # 0xAA, type and version, FRAMESIZE, IDCODE, SOC, FRACSEC
SYNC = 0xAA
CRC_START, CRC_BYTES = 0xFFFF, 2
MIN_FRAME_BYTES, MAX_FRAME_BYTES = HEAD.size + CRC_BYTES, 0xFFFF
MAX_BODY_BYTES = MAX_FRAME_BYTES - MIN_FRAME_BYTES
LOW_24_BITS = 0xFFFFFF
NEWER_VERSION = 3  # its frames start and end as the others do, and differ within
NEWER_KIND = -1  # of every such frame, as its types are not those of `Kind`
NEWER_EDITION = (
    "it speaks the 2024 edition of C37.118.2 (version 3), which linewatch does not read; "
    "set its output to the 2011 or the 2005 edition"
)


class FrameError(ValueError):
    """A frame's content contradicts the standard or itself."""


class Kind(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Request(IntEnum):
    OFF = 1
    ON = 2
    HEADER = 3
    CFG1 = 4
    CFG2 = 5
    CFG3 = 6


class Command(NamedTuple):
    idcode: int
    code: int  # a `Request`, or a maker's own


class Header(NamedTuple):
    idcode: int
    text: str


def wrap(kind: Kind, idcode: int, body: bytes, soc: int = 0, version: int = 1) -> bytes:
    """A whole frame. Version 1 is the default because devices of both editions accept it."""
    if len(body) > MAX_BODY_BYTES:
        raise FrameError(f"a {kind.name} frame holds {MAX_BODY_BYTES} bytes at most, not {len(body)}")
    frame = HEAD.pack(SYNC, kind << 4 | version, len(body) + MIN_FRAME_BYTES, idcode, soc, 0) + body
    return frame + crc_hqx(frame, CRC_START).to_bytes(CRC_BYTES)


def kind_of(frame: bytes) -> Kind:
    return Kind(frame[1] >> 4)


def idcode_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def body_of(frame: bytes) -> bytes:
    return frame[HEAD.size : -CRC_BYTES]


def encode_command(command: Command, soc: int = 0) -> bytes:
    return wrap(Kind.COMMAND, command.idcode, command.code.to_bytes(2), soc)


def decode_command(frame: bytes) -> Command:
    body = body_of(frame)
    if len(body) < 2:
        raise FrameError("a command frame has no command")
    return Command(idcode_of(frame), int.from_bytes(body[:2]))


def encode_header(header: Header, soc: int = 0) -> bytes:
    return wrap(Kind.HEADER, header.idcode, header.text.encode(), soc)


def decode_header(frame: bytes) -> Header:
    return Header(idcode_of(frame), decode_text(body_of(frame)))


def decode_text(raw: bytes) -> str:
    """The standard says ASCII, or UTF-8 in CFG-3; devices also send Latin-1."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
