import pytest

from edge_daemon.detect.samples import MeterRead
from edge_daemon.inputs.metering.meter_file import Places, file_reads, read_meter_file, read_meter_table
from protocols.errors import InputError
from protocols.file_options import FileOptions

T = 1_780_000_200_000_000  # 2026-05-28T20:30:00Z
QUARTER = 900_000_000
READS = [MeterRead(T, "2", "A", 239.0), MeterRead(T, "2", "B", 240.5)]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="reads.csv"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "time,bus,phase,volts\n2026-05-28T20:30:00+00:00,2,A,239.0\n2026-05-28T20:30:00+00:00,2,B,240.5\n",
        "Export\n\nNode;Ph;Voltage (kV);Timestamp\n2;L1;0,239;1780000200\n;;;\n2;L2;0,2405;1780000200000\n",
        "Meter ID,Date,Time,Voltage,V L1,V L2,V L3\n2,28.05.2026,22:30,1,239,240.5,\n",
        "bus,Date,Voltage A,Voltage B\n2,5/28/2026 10:30 PM,239,240.5\n",
        "bus,day,time,va,vb\n2,Thursday,2026-05-28 22:30,239,240.5\n",
    ],
)
def test_head_ends_layouts_give_the_same_reads(saved, text, encoding):
    reads = list(read_meter_file(saved(text, encoding), FileOptions(timezone="Europe/Berlin")))
    assert [read._replace(volts=round(read.volts, 6)) for read in reads] == READS


def test_reads_come_in_time_order_once_each_with_the_later_correction(saved, caplog):
    rows = [(1, "2", 1), (0, "2", 2), (1, "3", 3), (0, "3", 0), (1, "2", 5), (0, "2", 2), (2, "2", "n/a")]
    path = saved("time,bus,volts\n" + "".join(f"{T + n * QUARTER},{bus},{v}\n" for n, bus, v in rows))
    assert [(r.time_us, r.bus, r.volts) for r in read_meter_file(path)] == [
        (T, "2", 2),
        (T, "3", 0),
        (T + QUARTER, "2", 5),
        (T + QUARTER, "3", 3),
    ]
    assert "two voltages for one time" in caplog.text


def test_columns_can_be_mapped(saved):
    path = saved(f"Zähler,Wann,Wert,Voltage\n2,{T},239,7200\n")
    columns = {"meter": "Zähler", "time": "Wann", "volts": "Wert"}
    assert list(file_reads(path, None, Places(), columns)) == READS[:1]


def test_the_table_gives_a_meters_bus_and_phase_and_leaves_other_feeders_out(saved):
    places = Places(read_meter_table(saved("meter,bus,phase\n42,2,B\nx9,3,\n", name="table.csv")))
    path = saved(f"meter,time,v1,v2\n0042,{T},239,0\nX9,{T},230,231\n77,{T},1,1\n")
    assert [read[1:] for read in read_meter_file(path, places=places)] == [
        ("2", "B", 239),
        ("3", "A", 230),
        ("3", "B", 231),
    ]
    assert places.unknown == {"77"}


def test_each_meter_passes_through_a_repeated_hour_by_itself(saved):
    path = saved("bus,time,volts\n" + "".join(f"{bus},2026-10-25 02:30,230\n" for bus in "2233"))
    reads = list(read_meter_file(path, FileOptions(timezone="Europe/Berlin", repeated_hour="both")))
    assert [(read.bus, (read.time_us - reads[0].time_us) // QUARTER) for read in reads] == [
        ("2", 0),
        ("3", 0),
        ("2", 4),
        ("3", 4),
    ]


def test_a_row_that_lacks_its_first_phase_keeps_its_place_in_a_repeated_hour(saved):
    path = saved("bus,time,va,vb\n2,2026-10-25 02:30,230,231\n2,2026-10-25 02:30,,232\n")
    reads = list(read_meter_file(path, FileOptions(timezone="Europe/Berlin", repeated_hour="both")))
    assert [((read.time_us - reads[0].time_us) // QUARTER, read.volts) for read in reads] == [
        (0, 230),
        (0, 231),
        (4, 232),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,bus,volts\n", "no voltage below it"),
        (f"time,bus,kwh\n{T},2,1\n", "lacks volts"),
        (f"time,volts\n{T},1\n", "names the bus or the meter"),
        ("time,bus,volts\n2026-05-28 20:30,2,239\n", "line 2.*--timezone"),
        (f"time,bus,volts\n{T},,239\n", "line 2.*neither"),
        (f"time,bus,phase,volts\n{T},2,AB,400\n", "line 2.*not one phase"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        next(read_meter_file(saved(text)))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "nothing below it"),
        ("a,2,\na,3,\n", "line 3.*listed above"),
        ("m1,,\n", "line 2, column bus"),
        ("1.23E+11,2,\n", "spreadsheet"),
    ],
)
def test_a_bad_table_is_refused(saved, rows, message):
    with pytest.raises(InputError, match=message):
        read_meter_table(saved("meter,bus,phase\n" + rows))


@pytest.mark.reference
def test_a_real_export_is_read_as_it_is(reference):
    reads = list(read_meter_file(reference / "data/ami/mohca_loc1_week1.csv"))
    assert len(reads) == 672
    assert reads[0] == MeterRead(1_546_300_800_000_000, "bus1", "A", 124.8201353)
    assert reads[-1].time_us - reads[0].time_us == 671 * QUARTER
