"""Recordings, feeder and meter files, the configuration, and what arrives over MQTT."""

import cmath
import contextlib
import io
import json
import math
import struct
from binascii import crc_hqx
from pathlib import Path

import numpy as np

import protocols.recordings.flows  # imported lazily by the product, and too late to be instrumented
import protocols.recordings.pmu_csv  # noqa: F401
from edge_daemon.config import load_config
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.feeder_file import feeder_problems, read_feeder
from edge_daemon.inputs.metering.ami_messages import parse_reads
from edge_daemon.inputs.metering.meter_file import Places, read_meter_file, read_meter_table
from edge_daemon.inputs.recordings import open_recordings
from edge_daemon.live.commands import handle_command
from edge_daemon.outputs.frame_listing import Listing
from edge_daemon.pipeline import Pipeline
from fuzz import seeds
from fuzz.harness import Target, names_outside, options, saved
from protocols.errors import InputError
from protocols.meters.profile import load_profile
from protocols.meters.registers import NoSuchRegistersError, decode_volts, locate
from protocols.times import TimeReader


def _with_good_crcs(data: bytes) -> bytes:
    """No mutation would ever get past a CRC. One of zero is left bad."""
    frames, at = bytearray(data), 0
    while (at := frames.find(0xAA, at)) >= 0:
        end = at + int.from_bytes(frames[at + 2 : at + 4])
        if at + 16 <= end <= len(frames) and frames[at + 1] & 0x8C == 0 and any(frames[end - 2 : end]):
            frames[end - 2 : end] = crc_hqx(frames[at : end - 2], 0xFFFF).to_bytes(2)
            at = end
        else:
            at += 1
    return bytes(frames)


def recording(data: bytes, scratch: Path) -> None:
    """What `decode` and `analyze` do with a file, up to the detector."""
    path = saved(data, scratch)
    with contextlib.suppress(InputError):
        listing = Listing(path, options(data))
        for _ in listing.json() if len(data) % 2 else listing.text():
            pass
    for samples in open_recordings([str(path)], options(data)):
        assert samples.volts.shape == (len(samples), len(samples.layout.channels))
        assert (np.diff(samples.time_us) > 0).all()
        assert not np.isinf(samples.volts).any()


def frames(data: bytes, scratch: Path) -> None:
    recording(_with_good_crcs(data), scratch)


def feeder_file(data: bytes, scratch: Path) -> None:
    feeder = read_feeder(saved(data, scratch), options(data))
    assert all(cmath.isfinite(branch.z1_ohm) for branch in feeder.branches)
    assert all(cmath.isfinite(shunt.kva) for shunt in feeder.shunts)
    assert {each.bus for each in (*feeder.shunts, *feeder.points)} <= set(feeder.buses)
    assert all(len(row) == len(b.phases) for b in feeder.branches for row in b.z_ohm or ())
    feeder_problems(feeder, "1", ["2", "9"])


def meter_file(data: bytes, scratch: Path) -> None:
    path = saved(data, scratch)
    with contextlib.suppress(InputError):
        read_meter_table(path, options(data))
    places = Places({"m1": ("7", ""), "m2": ("8", "B")} if len(data) % 2 else None)
    times_us = [read.time_us for read in read_meter_file(path, options(data), places=places)]
    assert times_us == sorted(times_us)


def meter_profile(data: bytes, scratch: Path) -> None:
    """A profile, a NUL, and the bytes that the meter answers with."""
    text, _, answers = data.partition(b"\0")
    profile, meter = load_profile(saved(text, scratch, "input.toml")), io.BytesIO(answers)

    def read(function: int, address: int, count: int) -> tuple[int, ...]:
        assert 0 <= address < address + count <= 0x10000
        return struct.unpack(f">{count}H", meter.read(2 * count).ljust(2 * count, b"\0"))

    with contextlib.suppress(NoSuchRegistersError):
        registers, start = locate(profile, read)
        found = decode_volts(registers, read(registers.function, start, len(registers.span)))
        assert all(volts is None or math.isfinite(volts) for volts in found)


def configuration(data: bytes, scratch: Path) -> None:
    path = saved(data, scratch)
    if not names_outside(path):
        load_config(path)


def messages(data: bytes, scratch: Path) -> None:
    """What may arrive over MQTT: meter reads, and commands."""
    with contextlib.suppress(ValueError):
        for read in parse_reads(data, TimeReader(options(data)), Places({"m1": ("7", "")})):
            assert read.bus
    pipeline = Pipeline("site", Settings())
    (alarm,) = pipeline.report_input("pmu", "it is silent", 0)
    for _ in range(2):  # the second is a repeat
        payload = data.replace(b"ALARM", alarm.alarm_id.encode())
        _, reply = handle_command(pipeline, payload, retained=False, now_us=0)
        assert not data or "ok" in json.loads(reply or b"")


TARGETS = {
    "frames": Target(frames, seeds.frames),
    "captures": Target(recording, seeds.captures),
    "pmu-csv": Target(recording, seeds.pmu_csvs),
    "feeder-file": Target(feeder_file, seeds.feeder_files),
    "meter-file": Target(meter_file, seeds.meter_files),
    "meter-profile": Target(meter_profile, seeds.meter_profiles),
    "configuration": Target(configuration, seeds.configurations),
    "messages": Target(messages, seeds.messages),
}
