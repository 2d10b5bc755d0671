"""Workbooks, and the PMU tables of historians and of users with a column map."""

import io
import zipfile
from pathlib import Path

import numpy as np

import protocols.recordings.pmu_csv  # imported lazily by the product, and too late to be instrumented
import protocols.workbooks  # noqa: F401
from edge_daemon.inputs.feeder_file import read_feeder
from edge_daemon.inputs.recordings import open_recordings
from fuzz.harness import Target, saved
from protocols.file_options import FileOptions
from protocols.recordings.column_map import RecordingOptions

_OFFICE = "http://schemas.openxmlformats.org/"
_MAIN = f'xmlns="{_OFFICE}spreadsheetml/2006/main"'
_LINKS = f"{_OFFICE}officeDocument/2006/relationships"
_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml."
_FIXED_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_OFFICE}package/2006/content-types">'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_TYPE}sheet.main+xml"/>'
    f'<Override PartName="/xl/texts.xml" ContentType="{_TYPE}sharedStrings+xml"/></Types>',
    "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{_OFFICE}package/2006/relationships">'
    f'<Relationship Id="a" Type="{_LINKS}/worksheet" Target="sheet.xml"/></Relationships>',
}
_ROOTS = {"sheet": "worksheet", "texts": "sst", "styles": "styleSheet", "workbook": "workbook"}


def _packed(data: bytes) -> bytes:
    """The insides of four parts, with NULs between: no mutation would get past an archive's CRCs."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, xml in _FIXED_PARTS.items():
            archive.writestr(zipfile.ZipInfo(name), xml)
        for (name, root), inside in zip(_ROOTS.items(), data.split(b"\0"), strict=False):
            start, end = f'<{root} {_MAIN} xmlns:r="{_LINKS}">', f"</{root}>"
            archive.writestr(zipfile.ZipInfo(f"xl/{name}.xml"), start.encode() + inside + end.encode())
    return packed.getvalue()


def _read_recording(path: Path, options: FileOptions) -> None:
    for samples in open_recordings([str(path)], options):
        assert samples.volts.shape == (len(samples), len(samples.layout.channels))
        assert (np.diff(samples.time_us) > 0).all()
        assert not np.isinf(samples.volts).any()


def workbook(data: bytes, scratch: Path) -> None:
    path = saved(data if data.startswith(b"PK") else _packed(data), scratch)
    if b"ohm" in data:
        assert read_feeder(path).branches
    else:
        _read_recording(path, FileOptions())


def pmu_table(data: bytes, scratch: Path) -> None:
    """A table, and after a NUL its column map."""
    table, _, columns = data.partition(b"\0")
    options = RecordingOptions.of([columns.decode(errors="surrogateescape")] if columns else [])
    _read_recording(saved(table, scratch), options)


def _book(headings: str, *rows: str) -> bytes:
    texts = headings.split()
    header = "".join(f'<c t="s"><v>{n}</v></c>' for n in range(len(texts)))
    return "\0".join(
        [
            f"<sheetData>{''.join(f'<row>{row}</row>' for row in (header, *rows))}</sheetData>"
            '<mergeCells><mergeCell ref="F2:F3"/></mergeCells>',
            "".join(f"<si><t>{text}</t></si>" for text in texts),
            '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>',
            '<workbookPr date1904="0"/><sheets><sheet name="A" sheetId="1" r:id="a"/></sheets>',
        ]
    ).encode()


def workbooks() -> list[bytes]:
    phasor = '<c><f>A1</f><v>7.125</v></c><c r="D1" t="inlineStr"><is><t>10,5</t></is></c>'
    times = [f'<c s="1"><v>46170</v></c><c s="1"><v>0.50000{n}</v></c>{phasor}' for n in range(3)]
    line = '<c t="b"><v>1</v></c><c t="str"><v>b</v></c><c><v>1e-2</v></c><c><v>2</v></c>'
    line += '<c t="e"><v>#N/A</v></c>'
    books = [_book("date time VA_mag VA_ang", *times), _book("from to r_ohm x_ohm r0_ohm", line)]
    return [*books, *map(_packed, books)]


def pmu_tables() -> list[bytes]:
    def table(top: str, *rows: str, columns: str = "") -> bytes:
        body = "".join(f"{row.format(n, n // 2, n % 2 * 500_000)}\n" for n in range(4) for row in rows)
        return f"{top}{body}\0{columns}".encode()

    numbered = ",".join(f"X-PM{n}:V,X-PA{n}:VH" for n in (1, 2, 3))
    return [
        table(f"time,{numbered},X-PM4:ABBI,X-PA4:ABBIH,X:FLAG\n", "0.{},1,0,1,-120,1,120,5,9,524288"),
        table("", "2026-06-01 12:00:0{},X-PM1:VPHM,7200", "2026-06-01 12:00:0{},X-PA1:VPHA,10"),
        table("time,X-VALPM_VA_12:MAG,X-VALPM_VA_12:ANG,X-F2_I1_12:MAG,X-F2_I1_12:ANG\n", "0.{},1,9,2,9"),
        table(
            "Time,X.VM,X.VA,X.IM,X.IA\nType,VPM,VPA,IPM,IPA\nsecond,kV,DEG,A,DEG\nT,a,b,c,d\n", "{},7,9,1,2"
        ),
        table("t,a:VAB mag,a:VAB ang,a:VCB mag,a:VCB ang,b:U12 re,b:U12 im\n", "0.{},1,30,1,90,1,2"),
        table("t,bus,phase,mag,ang\n", "0.{},a,R,1,0", "0.{},a,B,1,120", "0.{},a,IB,1,9", "0.{},b,RY,1,9"),
        table("SOC,FRACSEC,VA_mag,VA_ang\n", "178031520{1},{2},7200,Bad"),
        table("SOC,FRACSEC,TIME_BASE,bus,mag,ang\n", "178031520{1},{2},1000000,7,7200,9"),
        table("time,ms,Vm_pu_101,Va_101 (rad),Vm_2_a,theta_2_a\n", "{1},{0},1,3.1,1,0"),
        table(",Zeit,U_1,W_1,x\n", "{0},0.{0},1,9,2", columns="time=#2,*:VA:mag=U_*,*:VA:ang=W_*,ignore=x"),
        table("t,id,v\n", "0.{},P1,1", "0.{},P2,9", columns="value=v,VA:mag=P1,VA:ang=P2"),
    ]


TARGETS = {"workbook": Target(workbook, workbooks), "pmu-table": Target(pmu_table, pmu_tables)}
