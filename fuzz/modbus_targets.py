"""Modbus on the wire: a meter's replies to the daemon, and a client's requests to the simulated meters."""

import contextlib
import functools
from pathlib import Path

from pymodbus.framer import FramerRTU
from pymodbus.pdu.register_message import ReadInputRegistersRequest

from edge_daemon.inputs.metering import modbus_link
from fuzz.harness import Target, one_of
from protocols.meters.profile import load_profile
from protocols.meters.registers import NoSuchRegistersError
from protocols.meters.url import parse_meter_url
from replay.meter_server import ServedMeter

_REQUEST = ReadInputRegistersRequest(address=0, count=2, dev_id=1, transaction_id=7)
_BODIES = (b"\x01\x04\x04\x43\x66\x00\x00", b"\x01\x84\x02", b"\x01\x84\x0b")
_CRC = b"CRC"  # stands for the right one, which no mutation would find


def replies(url: str, seeds: list[bytes]) -> Target:
    """The line is never opened."""

    def run(data: bytes, _: Path) -> None:
        link = modbus_link.ModbusLink(parse_meter_url(url))
        stray, _, frame = data.rpartition(b"|")
        if frame.endswith(_CRC):
            frame = frame.removesuffix(_CRC)
            frame += FramerRTU.compute_CRC(frame).to_bytes(2)
        for candidate in link._candidates(_REQUEST, (stray + frame)[-modbus_link.MAX_PENDING_BYTES :]):
            if reply := link._decode(_REQUEST, candidate):
                with contextlib.suppress(modbus_link.NoAnswerError, NoSuchRegistersError):
                    assert len(modbus_link._registers(_REQUEST, reply)) == _REQUEST.count

    return Target(run, lambda: seeds)


@functools.cache
def _meter(profile: str) -> ServedMeter:
    return ServedMeter("7", "ABC", 1, profile, load_profile(profile), {"A": 230.0})


def request(data: bytes, _: Path) -> None:
    for profile in ("sdm630", "sunspec") if data else ():
        assert _meter(profile).answer(data)[0] | 0x80 == data[0] | 0x80


TARGETS = {
    "modbus": one_of(
        replies("tcp://127.0.0.1", [b"\xff|\0\x07\0\0" + len(body).to_bytes(2) + body for body in _BODIES]),
        replies("rtu+tcp://127.0.0.1:502", [b"\x01\x04|" + body + _CRC for body in _BODIES]),
        Target(request, lambda: [b"\x04\0\0\0\x02", b"\x03\x9c\x40\0\x02"]),
    )
}
