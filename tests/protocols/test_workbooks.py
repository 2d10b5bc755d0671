import subprocess
import sys
import tracemalloc
from datetime import UTC, date, datetime, time

import pytest

from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.tables import Column, read_table
from protocols.times import to_us
from tests.support.workbooks import edited, packed, parts_of, workbook

COLUMNS = {"bus": Column(), "volts": Column(units={"V": 1, "kV": 1e3})}
HEADER = ["bus", "volts"]
CLEAN = workbook(Reads=[HEADER, ["Süd", 7.125], [8, 240]])
ROWS = [("Süd", 7.125), ("8", 240)]


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "table.xlsx").write_bytes(content)
        return tmp_path / "table.xlsx"

    return save


def rows(path, **options):
    return [(r.text("bus"), r.number("volts")) for r in read_table(path, COLUMNS, FileOptions(**options))]


SAVED = {
    "clean": CLEAN,
    "below a title, from column B, with a remark beside it": workbook(
        A=[["Reads"], [], [None, *HEADER], [None, "Süd", 7.125, None, "checked"], [], [None, 8.0, 240]]
    ),
    "after a cover sheet": workbook(Cover=[["Reads of May"]], Empty=[], Reads=[HEADER, *ROWS]),
    "numbers kept as text": workbook(A=[HEADER, ["Süd", "7,125"], ["8", "240,0"]]),
    "a text with a comma above a number": workbook(A=[HEADER, ["Süd", 7.125], ["8", "240,0"]]),
    "a row of units": workbook(A=[HEADER, [None, "kV"], ["Süd", 0.007125], [8, 0.24]]),
    "a wrong size in its XML": edited(CLEAN, b'ref="A1:B3"', b'ref="A1:A1"'),
    "a calculated formula": edited(CLEAN, b"<v>240</v>", b"<f>2*120</f><v>240</v>"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_workbook_reads_as_its_table(save, how, caplog):
    assert rows(save(SAVED[how])) == ROWS
    assert not caplog.text


def test_a_stored_number_is_never_taken_for_thousands(save):
    assert rows(save(CLEAN), decimal="comma") == ROWS
    assert rows(save(workbook(A=[HEADER, [1, "0,5"], [2, 7.125]]))) == [("1", 0.5), ("2", 7.125)]


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        ([datetime(2026, 5, 28, 20, 30, 0, 250_000)], datetime(2026, 5, 28, 20, 30, 0, 250_000)),
        ([datetime(2026, 5, 28)], datetime(2026, 5, 28)),
        ([date(2026, 2, 1), time(0, 15)], datetime(2026, 2, 1, 0, 15)),
        ([datetime(2026, 2, 1), time(0)], datetime(2026, 2, 1)),
        ([1780000200.5], datetime(2026, 5, 28, 20, 30, 0, 500_000)),
    ],
)
def test_dates_and_times_need_no_order(save, cells, meant):
    names = ["date", "time"][: len(cells)]
    columns = dict.fromkeys(names, Column())
    (row,) = read_table(save(workbook(A=[names, cells])), columns, FileOptions(timezone="UTC"))
    assert row.time_us(*names) == to_us(meant.replace(tzinfo=UTC))


def test_a_time_keeps_its_microseconds_and_a_mac_s_its_year(save):
    moment = datetime(2026, 5, 28, 20, 30, 0, 8333)
    book = workbook(A=[["time (UTC)"], [moment]])
    mac = edited(book, b"<workbookPr/", b'<workbookPr date1904="1"/', "xl/workbook.xml")
    for content, days in ((book, 0), (mac, 1462)):
        (row,) = read_table(save(content), {"time": Column()})
        assert abs(row.time_us("time") - to_us(moment.replace(tzinfo=UTC)) - days * 86_400 * 10**6) <= 1


def test_a_second_table_is_announced_unless_it_is_hidden(save, caplog):
    book = workbook(Old=[HEADER, [1, 1]], New=[HEADER, *ROWS])
    assert rows(save(edited(book, b'"1" state="visible"', b'"1" state="hidden"', "xl/workbook.xml"))) == ROWS
    assert not caplog.text
    assert rows(save(book)) == [("1", 1)]
    assert "only the sheet 'Old' is read, though 'New'" in caplog.text


def test_cells_merged_across_rows_are_announced(save, caplog):
    rows(
        save(edited(CLEAN, b"</sheetData>", b'</sheetData><mergeCells><mergeCell ref="B2:B3"/></mergeCells>'))
    )
    assert "row 2: the cells B2:B3 are merged" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (workbook(A=[HEADER, [], [1, "high"]]), "sheet 'A', row 3, column volts: 'high' is not a number"),
        (workbook(A=[HEADER, [1, "#DIV/0!"]]), "'#DIV/0!' is not a number"),
        (workbook(A=[HEADER, ["=1+1", 2]]), "row 2, column bus: this formula has no value"),
        (edited(CLEAN, b"<v>240</v>", b"<f>2*120</f><v>0</v>"), "this formula has no value"),
        (workbook(A=[["bus", "amps"]]), "lacks volts"),
        (workbook(A=[]), "empty"),
        (CLEAN[:-100], "cut short or damaged"),
        (edited(CLEAN, b"</sheetData>", b""), "cut short or damaged"),
        (edited(CLEAN, b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'), "EntitiesForbidden"),
        (packed({"table.csv": "bus,volts"}), "a zip archive.*unpack it"),
        (packed(parts_of(CLEAN), method=12), "not packed as a workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "an .xls workbook, or one with a password"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_workbook_is_refused_with_its_place_and_cause(save, content, message):
    with pytest.raises(InputError, match=rf"table\.xlsx.*{message}"):
        rows(save(content))


def test_rows_are_streamed(save):
    def peak(count):
        row = b'<row ht="12.8" hidden="false"><c><v>1</v></c><c><v>2</v></c></row>'
        path = save(edited(CLEAN, b"</sheetData>", row * count + b"</sheetData>"))
        table = read_table(path, COLUMNS)
        tracemalloc.start()
        assert sum(1 for _ in table) == count + 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(4000) < peak(1000) + 100_000


def test_openpyxl_is_not_imported_for_a_text_file(tmp_path):
    (tmp_path / "a.csv").write_text("bus\n1\n")
    program = (
        "import sys, pathlib; from protocols.tables import *; "
        "list(read_table(pathlib.Path(sys.argv[1]), {'bus': Column()})); sys.exit('openpyxl' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "a.csv"], check=True)
