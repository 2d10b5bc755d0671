"""Head ends' exports with a column map, and their messages."""

import contextlib
from pathlib import Path

from edge_daemon.detect.samples import MeterRead, MeterReport
from edge_daemon.inputs.metering.ami_messages import parse_reads
from edge_daemon.inputs.metering.meter_columns import read_column_map
from edge_daemon.inputs.metering.meter_file import Places, read_reports
from fuzz.harness import Target, options, saved
from protocols.times import TimeReader

_TIME = "2026-05-28T20:30:00Z"


def _places(data: bytes) -> Places:
    return Places({"m1": ("7", ""), "m2": ("8", "B"), "m3": ("7", "")} if len(data) % 2 else None)


def _check(report: MeterReport) -> None:
    assert report.bus
    if isinstance(report, MeterRead):
        assert report.phase in ("A", "B", "C") and 0 <= report.volts < float("inf")


def export(data: bytes, scratch: Path) -> None:
    """A table, and after a NUL its column map."""
    table, _, text = data.partition(b"\0")
    columns = read_column_map([text.decode(errors="surrogateescape")] if text else [])
    reports = list(read_reports(saved(table, scratch), None, options(table), _places(data), columns))
    assert [report.time_us for report in reports] == sorted(report.time_us for report in reports)
    for report in reports:
        _check(report)


def message(data: bytes, scratch: Path) -> None:
    with contextlib.suppress(ValueError):
        for report in parse_reads(data, TimeReader(options(data)), _places(data)):
            _check(report)


def exports() -> list[bytes]:
    tables = (
        "time,meter,event\n{0},m1,power_off\n{0},m2,Power Restored\n{0},m3,tamper\n",
        "meter_id,read_time,uom,channel,value\nm1,{0},V,Voltage L2,241.6\nm1,{0},kWh,Energy,0.3\n",
        "meter;time;voltage;quality;is_estimated\nm1;{0};0;MISSING;0\nm3;{0};-999;7;no\nm2;{0};;OUTAGE;1\n",
        "timestamp,m1,m2,m3\n{0},241.6,65535,\n",
        "timestamp,m1 Voltage L1 (kV),V_m2,m2 kWh\n{0},7.2,240,1\n",
        "a_Timestamp,b_Avg Voltage (Volt),b_Min Voltage,c_Freq (Hz),Meter Serial No\n{0},241.6,1,50,m1\n",
        "meter,date,obis,00:15,24:00\nm1,2026-05-13,1-0:32.7.0,240,241\n\n",
        "Nr,Wann,Was,Q\nm1,{0},240,192\nm2,{0},0,18\n\0meter=Nr,time=Wann,volts=Was,status=Q,good=192,power_off=18",
    )
    return [table.format(_TIME).encode() for table in tables]


def messages() -> list[bytes]:
    return [
        f'{{"time": "{_TIME}", "meter": "m1", "event": "power_off"}}'.encode(),
        b'[{"time": 1780000000, "meter": "m3", "volts": -999, "quality": 192, "phase": "L2"},'
        b' {"time": 1780000000.5, "bus": 7, "volts": null, "status": "POWER_OUTAGE"}]',
    ]


TARGETS = {"meter-export": Target(export, exports), "meter-message": Target(message, messages)}
