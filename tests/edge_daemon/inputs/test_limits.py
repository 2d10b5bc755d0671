"""Input past a stated limit is refused by a process that has little memory and little CPU time."""

import os
import random
import struct
import subprocess
import sys

import pytest

from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.frames import Kind, wrap
from tests.support.captures import ip, pcap, udp
from tests.support.workbooks import SHEET, edited, packed, parts_of, workbook

CAPPED = """
import resource, sys
from pathlib import Path
from edge_daemon.importers import import_model
from edge_daemon.inputs.feeder_file import read_feeder
from edge_daemon.inputs.recordings import open_recordings
from edge_daemon.inputs.conductor_file import Conductors
from protocols.errors import InputError
from protocols.meters.profile import load_profile
import protocols.recordings.pmu_csv, protocols.workbooks

used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 150 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
path = Path(sys.argv[1])
try:
    readers = {"pmu": lambda p: list(open_recordings([str(p)])), "model": import_model, "lines": read_feeder}
    readers |= {"profile": load_profile, "conductors": lambda p: Conductors(p.parent).find("x")}
    readers[path.stem](path)
except InputError as error:
    print(error)
"""
HEADER = "from,to,r_ohm,x_ohm,kind"
BOOK = workbook(A=[HEADER.split(","), [1, 2, 1, 1]])


def padded(xml, count):
    """Repeats it, with enough noise between that the archive's ratio is an ordinary one."""
    noise = random.Random(0)
    return b"".join(xml * 20 + b"<!--%x-->" % noise.getrandbits(24) for _ in range(count // 20))


def declaring(book, size):
    """The same archive, whose directory gives the sheet another size."""
    at = book.rindex(SHEET.encode()) - 22
    return book[:at] + struct.pack("<I", size) + book[at + 4 :]


def bomb():
    return edited(BOOK, b"</sheetData>", b"<row/>" * 3_000_000 + b"</sheetData>")


def with_texts(xml):
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/texts" ContentType="{kind}"/></Types>'.encode()
    book = edited(BOOK, b"</Types>", entry, "[Content_Types].xml")
    return packed(parts_of(book) | {"texts": b"<sst>%b</sst>" % xml})


def stream(idcode=1, rate=30):
    config = Config(idcode, (Station("", idcode, (Phasor("VA"),)),), rate)
    return encode_config(config)[0] + wrap(Kind.DATA, idcode, bytes(18), soc=1)


def endless_cfg3():
    pieces = (wrap(Kind.CFG3, 1, n.to_bytes(2) + bytes(60_000), version=2) for n in range(1, 500))
    return b"".join(pieces)


CASES = {
    "a huge packet": ("pmu.pcap", lambda: pcap([]) + bytes(8) + b"\xff" * 8, "claims 4,294,967,295 bytes"),
    "many streams": (
        "pmu.pcap",
        lambda: pcap([ip(udp(stream(n), (n, 4713))) for n in range(1, 7000)]),
        "over 6,000 streams",
    ),
    "an endless configuration": ("pmu.c37", endless_cfg3, "CFG-3"),
    "endless garbage": ("pmu.c37", lambda: random.Random(0).randbytes(30_000_000), "C37.118"),
    "fast frames": ("pmu.c37", lambda: stream(rate=30_000), "1 to 1000 frames a second"),
    "fast rows": (
        "pmu.csv",
        lambda: b"time,VA_mag,VA_ang\n" + b"".join(b"%.5f,1,9\n" % (n / 2000) for n in range(1_000_000)),
        "the limit is 1000",
    ),
    "a large profile": ("profile.toml", 100_001, "over the limit of 100,000"),
    "many conductors": ("conductors.toml", 4_000_001, "over the limit of 4,000,000"),
    "a huge workbook": ("lines.xlsx", lambda: declaring(BOOK, 4_000_000_000), "it unpacks to 4,000,"),
    "a sheet packed too well": ("pmu.xlsx", bomb, "200 times its packed size"),
    "a sheet that hides its size": ("lines.xlsx", lambda: declaring(bomb(), 2000), "damaged"),
    "an endless row of cells": (
        "lines.xlsx",
        lambda: edited(BOOK, b"</row></sheetData>", padded(b"<c/>", 1_000_000) + b"</row></sheetData>"),
        "one row are over the limit of 100,000 XML tags",
    ),
    "endless styles": (
        "lines.xlsx",
        lambda: edited(BOOK, b"</cellXfs>", padded(b"<xf/>", 500_000) + b"</cellXfs>", "xl/styles.xml"),
        "styles and its list of sheets are over the limit",
    ),
    "endless texts": (
        "lines.xlsx",
        lambda: with_texts(padded(b"<t>%b</t>" % (b"x" * 30), 600_000)),
        "texts are over the limit of 20,000,000 bytes",
    ),
    "endless parts": ("lines.xlsx", lambda: packed({f"{n:0999}": "" for n in range(1000)}), "list of parts"),
    "many sheets": ("lines.xlsx", lambda: workbook(**{f"s{n}": [] for n in range(101)}), "over 100 sheets"),
    "a long row": ("pmu.csv", lambda: b"x" * 30_000_000, "1,000,000 characters"),
    "a long title": ("lines.csv", lambda: b"title\n" * 1_000_000, "no header was found"),
    "a large feeder file": ("lines.csv", 50_000_001, "over the limit of 50,000,000"),
    "a large model": ("model.dss", 100_000_001, "over the limit of 100,000,000"),
    "many branches": ("lines.csv", lambda: f"{HEADER}\n".encode() + b"1,2,1,1\n" * 10**6, "50,000 branches"),
    "many loads": ("lines.csv", lambda: f"{HEADER}\n".encode() + b"1,,,,load\n" * 10**6, "250,000 loads"),
    "many signals": (
        "pmu.csv",
        lambda: b"time,bus,mag,ang\n" + b"".join(b"0,%d,1,9\n" % n for n in range(100_000)),
        "over 20,000 signals",
    ),
    "many numbered phasors": (
        "pmu.csv",
        lambda: b"".join(b"0,X%d-PA1:VH,9\n" % n for n in range(500_000)),
        "over 20,000 signals",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_input_past_a_limit_is_refused_under_a_cap(tmp_path, case):
    name, content, message = CASES[case]
    (path := tmp_path / name).write_bytes(content() if callable(content) else b"")
    if not callable(content):
        os.truncate(path, content)
    run = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True)
    assert message in run.stdout, run.stderr
