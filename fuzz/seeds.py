"""Small sound inputs for each target to start from."""

import struct

import numpy as np

from protocols.c37118.config import Analog, Component, Config, Digital, Format, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.data import DataLayout, Values
from protocols.c37118.frames import Command, Header, Kind, encode_command, encode_header, wrap
from protocols.meters.profile import FOLDER as PROFILES
from tests.support.captures import LINKS, SYN, ip, pcap, pcapng, tcp, udp

_START_US = 1_780_000_200_000_000
_TIMES = (
    "2026-05-28T20:30:0{}Z",
    "2026-11-01 01:30:0{}.25 -05:00",
    "178000020{}000000000",
    "5/28/2026 8:30:0{} PM UTC",
    "28-May-26 20:30:0{}+0200",
    "20260528T20300{}Z",
    "1.78000020{}E+09",
)


def _stream(idcode: int, form: int, kind: Kind = Kind.CFG2, rate: int = 1, names: str = "") -> list[bytes]:
    phasors = (Phasor("VA", component=Component.A), Phasor("L2MagAng"), Phasor("I1", is_current=True))
    if names:
        phasors = tuple(map(Phasor, names.split(",")))
    station = Station(
        f"bus{idcode}", idcode, phasors, Format(form), (Analog("a"),), (Digital(),) * (form == 0)
    )
    config = Config(idcode, (station,), rate, kind=kind)
    layout = DataLayout(config)
    time_us = _START_US + np.arange(6) * round(config.period_s * 1e6)
    data = layout.encode(Values(time_us, np.full((6, 3), 7200 + 10j)))
    frames = [data[at : at + layout.size] for at in range(0, len(data), layout.size)]
    return encode_config(config, fragment_bytes=80) + frames


def frames() -> list[bytes]:
    others = encode_command(Command(1, 2)) + encode_header(Header(1, "a PMU"))
    interleaved = zip(_stream(1, 15), _stream(2, 1, rate=2), _stream(3, 2, rate=-1), strict=True)
    return [
        wrap(Kind.HEADER, 1, b"", version=3) + others + b"".join(_stream(1, 0, rate=50)),
        b"".join(_stream(1, 15, Kind.CFG3)),
        b"".join(_stream(1, 2)[:4] + _stream(1, 3)[:1] + _stream(1, 3)[4:]),
        b"".join(frame for turn in interleaved for frame in turn),
        *(b"".join(_stream(1, 15, names=it)) for it in ("VAB,VBC,VCA", "VRY,V B-Y,IR", "RED,BUS BPV,U12")),
        "\n".join(frame.hex() for frame in _stream(1, 5)).encode(),
    ]


def captures() -> list[bytes]:
    config, *data = _stream(1, 15)
    whole = config + b"".join(data)
    segments = [tcp(0, flags=SYN), tcp(1, config), tcp(201, whole[200:]), tcp(51, whole[50:200])]
    over_tcp = [*map(ip, segments), ip(tcp(0, ack=len(whole), ports=(50000, 4712)), hosts=(2, 1))]
    over_udp = [ip(tcp(1, config)), *(ip(udp(frame)) for frame in data[:3])]
    fragments = [[ip(udp(whole), version=v, fragment=span) for span in ((0, 96), (96, 999))] for v in (4, 6)]
    return [
        pcap(over_tcp),
        pcapng(over_tcp, order=">"),
        *(pcap(over_udp, link) for link in LINKS),
        pcapng(over_udp, tuple(LINKS)[:4]),
        pcap(fragments[0], "linux cooked", ">"),
        pcapng(fragments[1], ("vlan",)),
    ]


def _saved_ways(text: str) -> list[bytes]:
    header, body = text.replace(",", ";").split("\n", 1)
    european = f"Für Süd\r\n\r\n{header}\r\n{body.replace('.', ',')}"
    return [text.encode(), text.encode("utf-16"), european.encode("cp1252")]


def _timed(header: str, *rows: str) -> list[bytes]:
    """The table with each spelling of its times, and saved in each way."""
    texts = [
        header + "\n" + "".join(f"{time.format(n)},{row}\n" for n in range(3) for row in rows)
        for time in _TIMES
    ]
    return [*(text.encode() for text in texts[1:]), *_saved_ways(texts[0])]


def pmu_csvs() -> list[bytes]:
    return [
        *_timed(
            "Timestamp,7:VALPM:Magnitude (kV),7:VALPM:Angle,L2MAG,L2ANG [rad],STAT", "7.2,10,7200.5,NaN,00 00"
        ),
        *_timed("time,bus,phase,magnitude,angle", '7,A,"7200.5",10', "8,L2,7.200,-110"),
        *_timed("Time,Tag,Value,Quality", "X-PM1:PosSeq_VoltageMagnitude,7200,Good", "X-PA1:V1:ang,9.5,Good"),
        *_timed(
            "time,7:VA mag,7:VA ang,7:F2:IAWPM mag (kA),7:F2:IAWPM ang,C2MAG,C2ANG", "7200,10,0.2,-9,x,1"
        ),
        *_timed("time,bus,phase,mag,ang,status", "7,VA,7200,10,0", "7,IA,80.5,-20,0", "8,C3,1,2,0x2000"),
        *_timed("time,tag,value", "7:VA:mag,7200", "7:VA:ang,9", "7:I1:real,80", "7:I1:imag,-9.5"),
        b"t,V1 real,V1 imag,LSTATE\n0,1,2,0\n0.02,1,2,1\n",
        b"Date,Time,vm_pu,va_degree\n01/02/2026,01:30,1,20\n13/02/2026,01:30,1,20\n",
    ]


def feeder_files() -> list[bytes]:
    return [
        *_saved_ways("from_bus,to_bus,r_ohm,x_ohm\n1,2,0.71,0.24\n2,Süd,1.200,2e-1\n"),
        b"id,from,to,phases,r_ohm,x_ohm (ohm),r0_ohm,x0_ohm,kind,state,from_kv,to_kv,shift_deg\n"
        b"L7,1,2,ABC,0.71,0.24,1.9,0.8,line,closed,,,\nT1,2,3,ABC,0.01,0.04,,,transformer,closed,11,0.4,30\n"
        b"S1,1,4,B,0,0,,,switch,open,,,\nR1,2,4,B,0,0.01,,,regulator,closed,,,\n",
        *_saved_ways(
            "id,from_bus,to_bus,phases,r_ohm,x_ohm,kind,length (ft),device,device_id,z_matrix_ohm,"
            "connection,kw,kvar,x,y\n"
            "L1,1,2,AC,0.2,0.5,line,1500,fuse,F1,0.35+1.02j | 0.16+0.5j 0.34+j1.05,,,,,\n"
            ",2,,AC,,,load,,,,,delta,40.5,12,,\n,2,,,,,capacitor,,,,,,,300,,\n"
            ",1,,A,,,generator,,,,,wye,5,,,\n,2,,,,,bus,,,,,,,,-71.5,42.25\n"
        ),
        b"from_bus,to_bus,r_ohm,x_ohm,length,length_km,device,x,kw\n1,2,1,1,long,-2,SW-12,yes,3\n",
    ]


def meter_files() -> list[bytes]:
    return [
        *_timed("time,bus,phase,volts", "2,A,239.0", "Süd,L2,n/a"),
        b"Meter ID;Date;Time (UTC);Voltage A (kV);Voltage B\nm1;13.02.2026;24:00;0,231;230\n",
        b"time,meter,bus,voltage\n11/1/2026 1:30 AM,m1,7,240\n11/1/2026 1:30 AM,m1,7,241\n\n",
        b"time,bus,volts\n46170.0104166667,7,240\n\n",
    ]


def meter_profiles() -> list[bytes]:
    answers = b"SunS" + struct.pack(">4H", 1, 66, 203, 105) + struct.pack(">8h", *[2300] * 7, -1)
    return [path.read_bytes() + b"\0" + answers for path in sorted(PROFILES.glob("*.toml"))]


def configurations() -> list[bytes]:
    top = 'site = "elm"\nstate_dir = "state"\nreference = "1"\nlearn_s = 300\nalpha = 1e-5\n'
    mqtt = '[mqtt]\nurl = "mqtt://127.0.0.1:1883"\ncommands = true\n'
    tables = (
        '[[pmu]]\nurl = "tcp://127.0.0.1:4712"\nidcode = 900\nbuses = { "PMU 1" = "7" }\n'
        '[[pmu.channel]]\nname = "I1"\nphase = "A"\ntoward = "8"\nsign = -1\n',
        '[[pmu]]\nurl = "tcp://127.0.0.1:4712"\ntoward = { "PMU 1" = "8", "PMU 2" = "" }\n',
        '[[pmu]]\nurl = "udp://[::1]:4713?listen=127.0.0.1:4713"\nbus = "7"\nwait_s = 0.5\n'
        '[[pmu]]\nurl = "serial:///dev/ttyUSB0?baud=9600&parity=N"\n',
        '[[meter]]\nurl = "rtu+tcp://127.0.0.1:5020"\nunit = 1\nprofile = "sdm630"\nbus = "7"\n',
        '[ami]\nmqtt = true\ntimezone = "Europe/Berlin"\nencoding = "cp1252"\ncolumns = { volts = "U" }\n'
        '[web]\nurl = "http://127.0.0.1:8471"\n',
    )
    return [(top + table + mqtt).encode() for table in tables]


def messages() -> list[bytes]:
    return [
        b'{"command": "acknowledge", "id": "1", "by": "desk", "target": "ALARM", "note": "seen"}',
        b'{"command": "shelve", "id": "2", "by": "desk", "target": "*", "duration_s": 60}',
        b'{"command": "unshelve", "id": "3", "by": "desk", "target": "7-8"}',
        b'{"command": "relearn", "id": "4", "by": "desk"}',
        b'{"time": "2026-05-28T20:30:00Z", "bus": "2", "phase": "A", "volts": 239.0}',
        b'[{"time": 1780000200, "meter": "m1", "volts": 0}, {"time": 1780000200.5, "bus": 7, "volts": null}]',
    ]
