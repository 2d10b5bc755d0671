"""Head ends' exports as they come, and their events."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_daemon.detect.samples import Census, MeterEvent, MeterRead
from edge_daemon.inputs.metering.ami_messages import parse_reads
from edge_daemon.inputs.metering.meter_columns import read_column_map
from edge_daemon.inputs.metering.meter_file import Places, read_reports
from edge_daemon.inputs.metering.meter_sources import AmiSource
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.times import TimeReader
from tests.support.meters import collecting

T = 1_700_000_100  # 2023-11-14T22:15:00Z
US = T * 10**6
UTC = FileOptions(timezone="UTC")


def reports(folder, text, columns="", table=None):
    (folder / "export.csv").write_text(text.replace("@", str(T)))
    mapped = read_column_map([columns] if columns else [])
    return list(read_reports(folder / "export.csv", None, UTC, Places(table), mapped))


@pytest.mark.parametrize(
    "text",
    [
        "meter_id,read_time,uom,value\nm1,@,V,240\nm1,@,kWh,0.3\nm2,@,kWh,0.3\nm2,@,kV,0.239\n",
        "Meter;Time;Channel;Units;Reading\nm1;@;1;kWh;3\nm1;@;2;Volts;240\nm2;@;2;V;239\n",
        "meter,time,register,unit,value\nm1,@,Avg Voltage,V,240\nm1,@,Min Voltage,V,9\nm2,@,Voltage,,239\n",
        "meter,time,obis,value\nm1,@,1-0:32.7.0,240\nm1,@,1-0:31.7.0,5\nm2,@,32.7.0,239\n",
        "meter,time,usage,uom,voltage\nm1,@,3,kWh,240\nm2,@,3,kWh,239\n",
        "timestamp,m1,m2\n@,240,239\n",
        "timestamp,m1 (V),m1 (kWh),m2_Voltage\n@,240,3,239\n",
        "time\tuom\tm1\tm2\n@\tV\t240\t239\n@\tkWh\t1\t2\n",
        "time,V_m1,V_m2,I_m1\n@,240,239,5\n",
        "a_Timestamp,a_kWh,b_Avg Voltage (Volt),b_Avg Current (Amp),meter\n@,1,240,1,m1\n@,1,239,1,m2\n",
        "MeterSerialNumber,ReadingDateTime,MinVoltage,AvgRmsVoltage\nm1,@,1,240\nm2,@,1,239\n",
        "meter,date,uom,22:15,22:30\nm1,2023-11-14,V,240,\nm2,2023-11-14,V,239,\nm2,2023-11-14,kWh,1,1\n",
        "meter,time,volts,Read Quality\nm1,@,240,GOOD\nm2,@,239,Actual\nm3,@,0,MISSING\nm4,@,238,est\n",
        "meter,time,volts,valid,is_estimated\nm1,@,240,1,N\nm2,@,239,true,\nm3,@,0,0,N\nm4,@,238,1,Y\n",
        "meter,time,volts,flag\nm1,@,240,192\nm2,@,239,0\nm3,@,0,24\n",
        "meter,time,volts\nm1,@,240\nm2,@,239\nm3,@,-999\nm4,@,65535\nm5,@,6553.5\nm6,@,9999\nm7,@,3.4e38\n",
    ],
)
def test_each_layout_gives_the_voltages_and_nothing_else(tmp_path, text):
    assert reports(tmp_path, text) == [MeterRead(US, "m1", "A", 240), MeterRead(US, "m2", "A", 239)]


@pytest.mark.parametrize(
    "text",
    [
        "meter,time,Phase A RMS Voltage,Phase B RMS Voltage,Phase A Current\nm1,@,240,239,5\n",
        "meter,time,quantity,value\nm1,@,Voltage L1,240\nm1,@,Voltage L2,239\nm1,@,Voltage L1-L2,415\n",
        "time,m1:VA,m1:VB\n@,240,239\n",
    ],
)
def test_phases_are_found_in_headings_and_cells(tmp_path, text):
    assert reports(tmp_path, text) == [MeterRead(US, "m1", "A", 240), MeterRead(US, "m1", "B", 239)]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("meter,time,volts\nm1,@,240\nm2,@,-999\n", "flagged or sentinels: 1"),
        ("meter,time,volts,flag\nm1,@,240,Q7\n", "not understood: 1 ('Q7' under 'flag')"),
        ("meter,time,uom,value\nm1,@,V,240\nm1,@,kWh,1\n", "no voltage: 1 ('kWh')"),
        ("meter,time,unit,volts\nm1,@,3,240\n", "'unit' never names a voltage"),
        ("time,m1,m2\n@,240,239\n", "one meter's volts: m1, m2"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(tmp_path, caplog, text, note):
    reports(tmp_path, text)
    assert note in caplog.text


@pytest.mark.parametrize(
    ("text", "cause", "columns"),
    [
        ("meter,time,value\nm1,@,240\n", "nothing says that 'value' holds volts", "volts=value"),
        ("meter,time,Line Voltage,Load Voltage\nm1,@,240,1\n", "could be", "volts=Line Voltage"),
        ("Nr,time,Wert\nm1,@,240\nm1,@,240\n", "no column names the bus", "meter=Nr, volts=Wert"),
        ('meter,Wann,"U, mean"\nm1,@,240\n', "no header", "time=Wann,volts=U, mean"),
    ],
)
def test_what_is_ambiguous_is_refused_and_a_column_map_mends_it(tmp_path, text, cause, columns):
    with pytest.raises(InputError, match=f"{cause}.*--meter-columns"):
        reports(tmp_path, text)
    assert reports(tmp_path, text, columns) == [MeterRead(US, "m1", "A", 240)]


def test_a_head_ends_own_codes_can_be_named(tmp_path):
    text = "meter,time,volts,Q\nm1,@,240,192\nm2,@,0,18\nm3,@,238,64\n"
    assert reports(tmp_path, text, "status=Q,good=0|192,power_off=18") == [
        MeterEvent(US, "m2", "", "m2", False),
        MeterRead(US, "m1", "A", 240),
    ]


def test_one_map_serves_reads_and_events_and_a_column_that_it_misses_is_said(tmp_path, caplog):
    assert reports(tmp_path, "meter,time,event\nm1,@,power_on\n", "meter=Nr,volts=U")[0].powered
    assert not caplog.text
    assert reports(tmp_path, "Nr,time,U\nm1,@,240\n", "meter=Nr,volts=U,unit=Einheit")[0].volts == 240
    assert "no column 'Einheit'" in caplog.text


def test_a_bad_column_map_names_the_keys():
    with pytest.raises(InputError, match=r"'volt=U'.*volts_a"):
        read_column_map(["time=t,volt=U"])


@pytest.mark.parametrize("heading", ["event", "Event Type", "status"])
@pytest.mark.parametrize(
    ("off", "on"),
    [
        ("power_off", "power_on"),
        ("POWER_OUTAGE", "Outage cleared"),
        ("LastGasp", "PowerRestored"),
        ("Primary Power Down", "Primary Power Up"),
        ("3.26.0.85", "3.26.0.216"),
    ],
)
def test_events_are_known_in_any_usual_words(tmp_path, heading, off, on):
    text = f"time,meter,{heading}\n@,01,{off}\n@,2,{on}\n@,2,tamper\n@,3,{off}\n"
    assert reports(tmp_path, text, table={"1": ("7", "B"), "2": ("7", "")}) == [
        MeterEvent(US, "7", "B", "1", False),
        MeterEvent(US, "7", "", "2", True),
    ]


@pytest.mark.parametrize("word", ["Voltage out of range", "No outage", "Power factor low", "Not restored"])
def test_words_that_only_look_like_an_event_are_none(tmp_path, word):
    assert reports(tmp_path, f"time,meter,volts,event\n@,m1,240,\n@,m2,,{word}\n") == [
        MeterRead(US, "m1", "A", 240)
    ]


def test_of_a_buss_meters_the_first_listed_that_sends_volts_gives_them(tmp_path):
    table = {"mute": ("7", ""), "z": ("7", ""), "a": ("7", "")}
    assert reports(tmp_path, f"meter,time,volts\na,{T + 5},1\nz,@,240\n", table=table) == [
        MeterRead(US, "7", "A", 240)
    ]


ROWS = st.lists(
    st.tuples(
        st.sampled_from(["V", "kWh"]), st.sampled_from(["OK", "MISSING", "Power Off"]), st.integers(0, 500)
    ),
    max_size=8,
)


@given(
    ROWS,
    st.permutations(range(5)),
    st.sampled_from(",;\t|"),
    st.sampled_from([str, str.upper, "x_{}".format]),
)
def test_any_order_separator_and_spelling_gives_what_messages_give(
    tmp_path_factory, rows, order, mark, spelt
):
    rows = [("m1", T + n, *row) for n, row in enumerate([("V", "OK", 240), *rows])]
    lines = [list(map(spelt, ("meter", "timestamp", "uom", "status", "value"))), *rows]
    text = "".join(mark.join(str(line[k]) for k in order) + "\n" for line in lines)
    expected = [
        MeterRead(t * 10**6, "m1", "A", value)
        if status == "OK"
        else MeterEvent(t * 10**6, "m1", "", "m1", False)
        for _, t, unit, status, value in rows
        if status == "Power Off" or (unit, status) == ("V", "OK")
    ]
    assert reports(tmp_path_factory.getbasetemp(), text) == expected
    sent = [{"meter": m, "time": t, "status": s, "volts": v if u == "V" else None} for m, t, u, s, v in rows]
    assert list(parse_reads(json.dumps(sent).encode(), TimeReader(UTC), Places())) == expected


def test_the_first_event_brings_the_census_and_holes_are_counted(tmp_path):
    (tmp_path / "table.csv").write_text("meter,bus\nm1,7\nm2,7\n")
    sent = [
        {"time": T, "meter": "m1", key: value} for key, value in (("event", "power_off"), ("volts", -999))
    ]
    with collecting(ami=AmiSource(mqtt=True, meters=tmp_path / "table.csv")) as got:
        got.inputs.offer_json(json.dumps(sent).encode())
        got.until(lambda: len(got.reads) == 2)
        assert (got.health().gaps, got.health().problem) == (1, None)
    assert got.reads == [Census((("7", "", 2),)), MeterEvent(US, "7", "", "m1", False)]


@pytest.mark.parametrize("key", ["time", "bus", "meter", "phase"])
def test_a_refusal_never_quotes_a_long_field_whole(key):
    with collecting(ami=AmiSource(mqtt=True)) as got:
        got.inputs.offer_json(
            json.dumps({"time": T, "bus": "1", "volts": 240, key: "1" + "\x7f" * 9999}).encode()
        )
        got.until(lambda: got.health().problem)
        assert len(got.health().problem) < 700
