"""Historians' own layouts, and the column map for the rest."""

import re
import shlex

import numpy as np
import pytest

from edge_daemon.inputs.recordings import open_recordings
from protocols.errors import InputError
from protocols.recordings.column_map import RecordingOptions
from protocols.recordings.pmu_csv import PmuCsv
from tests.support.recordings import linewatch
from tests.support.workbooks import as_workbook

START_S = 1_780_315_200
ABC = "7200,10,7210,-110,7220,130"
VOLTS = np.array([7200, 7210, 7220]) * np.exp(1j * np.radians([10, -110, 130]))


def table(top, *rows):
    return top + "".join(f"{START_S}.{n},{row}\n" for n in range(3) for row in rows)


def header(first, second, phases="ABC"):
    names = (name.format(p=p, n=n) for n, p in enumerate(phases, 1) for name in (first, second))
    return f"Time,{','.join(names)}\n"


def tagged(first, second, top=""):
    tags = header(first, second).strip().split(",")[1:]
    return table(top, *map(",".join, zip(tags, ABC.split(","), strict=True)))


JSIS = "Type" + ",VPM,VPA" * 3 + "\nsecond" + ",kV,DEG" * 3 + "\nTime" + ",Bus 1 volts,Bus 1 angle" * 3 + "\n"
KILOVOLTS = "7.2,10,7.21,-110,7.22,130"
LAYOUTS = {
    "openPDC's default tags": table(header("X-PM{n}:V", "X-PA{n}:VH"), ABC),
    "with a vendor": table(header("X-PM1{n}:ABBV", "X-PA1{n}:ABBVH"), ABC),
    "with acronyms": table(header("X-PM{n}:VPHM", "X-PA{n}:VPHA"), ABC),
    "SEL's importer": table(header("X-V{p}LPM_V{p}_12:MAG", "X-V{p}LPM_V{p}_12:ANG"), ABC),
    "with no kV": table(header("X-V{p}LPM_V{p}:MAG", "X-V{p}LPM_V{p}:ANG"), ABC),
    "with a label": table(header("X-BUS_1_V{p}_12:MAG", "X-BUS_1_V{p}_12:ANG"), ABC),
    "no header": tagged("X-PM{n}:Phase{p}_VoltageMagnitude", "X-PA{n}:Phase{p}_VoltageAngle"),
    "no header and no phases": tagged("X-PM{n}:V", "X-PA{n}:VH"),
    "no header, and a comma at each end": tagged("X-PM{n}:V", "X-PA{n}:VH").replace("\n", ",\n"),
    "sorted by tag": "Time,Tag,Value\n"
    + "".join(sorted(tagged("X-PM{n}:V", "X-PA{n}:VH").splitlines(True), key=lambda row: row[13:])),
    "JSIS": table(header("X.V{p}.MAG", "X.V{p}.ANG") + JSIS, KILOVOLTS),
    "JSIS with short names": table(header("X.V{p}M", "X.V{p}A") + JSIS, KILOVOLTS),
    "JSIS with one name a phasor": table(header("X.V{p}", "X.V{p}") + JSIS, KILOVOLTS),
    **{
        f"phases {names}": table(header("X:V{p}:Mag", "X:V{p}:Ang", names.split()), ABC)
        for names in ("R Y B", "R S T", "Red Yellow Blue")
    },
    "a row for each colour": table(
        "time,bus,phase,mag,ang\n", "X,B,7220,130", "X,R,7200,10", "X,Y,7210,-110"
    ),
    "the bus last": table(header("Vm_X_{p}", "Va_X_{p}"), ABC),
}


@pytest.fixture
def read(tmp_path):
    def read(content, *columns):
        path = tmp_path / "pmu.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        (block,) = PmuCsv(path, RecordingOptions.of(columns))
        return block

    return read


def assert_is_the_set(block):
    assert block.channels == tuple(("X", phase) for phase in "ABC")
    assert block.time_us.tolist() == [START_S * 10**6 + n * 100_000 for n in range(3)]
    np.testing.assert_allclose(block.volts, [VOLTS] * 3)


def advised(message):
    """The map that a message gives."""
    return shlex.split(re.search(r"--pmu-columns ('.*?'|\S+?)(,? |$)", message)[1])[0]


@pytest.mark.parametrize("saved", [str, as_workbook])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_historian_s_layout_gives_the_same_phasors(read, layout, saved):
    assert_is_the_set(read(saved(LAYOUTS[layout])))


def test_phases_taken_from_their_order_are_announced_and_currents_come_too(read, caplog):
    top = header("X-PM{n}:V", "X-PA{n}:VH").strip() + header("X-PM1{n}:I", "X-PA1{n}:IH")[4:]
    block = read(table(top, f"{ABC},{ABC}"))
    assert [(it.device, it.phase) for it in block.currents] == list(block.channels)
    np.testing.assert_allclose(block.amps, block.volts)
    assert "were read as A, B and C" in caplog.text


@pytest.mark.parametrize(
    ("numbers", "row"),
    [("132", ABC), ("1234", f"{ABC},7210,10")],
    ids=["the other rotation", "a sequence too"],
)
def test_numbered_phasors_are_never_guessed_and_the_advice_names_them(read, numbers, row):
    text = table(header("X-PM{p}:V", "X-PA{p}:VH", numbers), row)
    with pytest.raises(InputError, match="don't say their phase") as refusal:
        read(text)
    for_a = advised(str(refusal.value))
    columns = (for_a.replace("VA", f"V{p}").replace("1", n) for p, n in zip("ABC", numbers, strict=False))
    assert_is_the_set(read(text, *columns))


@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("X:V{p}:", "AB BC CA"),
        ("X:V{p}:", "AB CB"),
        ("X:U{p}:", "12 23 31"),
        ("X:V{p}:", "RY YB BR"),
        ("X-V{p}_VA_12:", "AB BC CA"),
    ],
)
def test_voltages_between_phases_give_those_to_neutral(tmp_path, name, pairs):
    to_neutral = VOLTS - VOLTS.mean()
    ends = [
        ["ABC123RY".index(c) % 3 if c != "B" or "Y" not in pairs else 2 for c in p] for p in pairs.split()
    ]
    sides = [to_neutral[first] - to_neutral[second] for first, second in ends]
    row = ",".join(f"{abs(side)},{np.degrees(np.angle(side))}" for side in sides)
    (tmp_path / "pmu.csv").write_text(table(header(f"{name}MAG", f"{name}ANG", pairs.split()), row))
    blocks = list(open_recordings([str(tmp_path / "pmu.csv")]))
    assert blocks[0].layout.channels == tuple(("X", phase) for phase in "ABC")
    np.testing.assert_allclose(np.concatenate([it.volts for it in blocks]), [to_neutral] * 3, rtol=1e-6)


def test_a_voltage_that_is_not_watched_is_in_the_notes(tmp_path):
    top = (
        header("X:V{p}:mag", "X:V{p}:ang", ["A", "B", "C", "AB", "S"]).strip()
        + ",Y:VBC:mag,Y:VBC:ang,x:V1:mag\n"
    )
    (tmp_path / "pmu.csv").write_text(table(top, f"{ABC},1,9,1,9,1,9,1"))
    recordings = open_recordings([str(tmp_path / "pmu.csv")])
    list(recordings)
    notes = "\n".join(recordings.notes())
    assert "no known phase: 'X:VA-B', 'X:VS';" in notes
    assert "can't tell which is open: 'Y'" in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYOUTS["no header"].replace("7200", "high", 1), "line 1, column value: 'high' is not a number"),
        (LAYOUTS["with acronyms"].replace("-110", "(110)"), "line 2, column X-PA2:VPHA: .* is not a number"),
        (header("X-PM{n}:V", "X-PA{n}:VH"), "no voltage below it"),
        (f"SOC,FRACSEC,TIME_BASE,VA_mag,VA_ang\n{START_S},31,30,1,9\n", "31 is no fraction of a second"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_cell_is_named_in_any_layout(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_lateral_s_numbered_voltage_is_left_out_with_a_warning(read, caplog):
    top = header("X-PM{n}:V", "X-PA{n}:VH").strip() + ",Y-PM1:V,Y-PA1:VH\n"
    assert_is_the_set(read(table(top, f"{ABC},7000,-111")))
    assert "left out: tags such as 'Y-PM1:V'" in caplog.text


def test_openpdc_s_flags_and_a_historian_s_words_make_holes(read):
    block = read("time,X:VA:MAG,X:VA:ANG,X:FLAG\n0.0,1,9,0\n0.1,1,9,557056\n0.2,Bad Input,9,0\n")
    assert np.isnan(block.volts[:, 0]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("top", "channels"),
    [
        ("time,Vm_101,Va_101,Vm_102,Va_102\n", ["101+", "102+"]),
        ("time,VM1,VM2,VA1,VA2\n", ["1+", "2+"]),
        ("time,vm_pu_3,va_degree_3,Vmag_4,theta_4\n", ["3+", "4+"]),
        ("time,Vmag_3,Vang_3,Vmag_4,Vang_4\n", ["3+", "4+"]),
        ("time,Vm_A,Va_A,Vm_B,Va_B\n", ["A", "B"]),
        ("Time,N.500.VM,N.500.VA,S.VPM,S.VPA\nType,VPM,VPA,VPM,VPA\n", ["N.500+", "S+"]),
        ("time,feeder-7_VA:MAG,feeder-7_VA:ANG,X-V1LPM_V1_12:MAG,X-V1LPM_V1_12:ANG\n", ["feeder-7A", "X+"]),
    ],
)
def test_a_bus_is_told_from_a_phase(read, top, channels):
    block = read(table(top, "9,9,9,9"))
    assert ["".join(channel) for channel in block.channels] == channels
    np.testing.assert_allclose(block.volts, 9 * np.exp(1j * np.radians(9)))


def test_small_angles_are_radians_if_they_wrap_or_the_advice_is_followed(read, caplog):
    wrapped = read("time,Vm_1,Va_1\n0.0,1,3.13\n0.1,1,-3.13\n")
    np.testing.assert_allclose(np.angle(wrapped.volts[:, 0]), [3.13, -3.13])
    assert not caplog.text
    read(text := table("time,Vm_1,Va_1\n", "1,0.5"))
    np.testing.assert_allclose(
        np.angle(read(text, advised(caplog.text).replace("HEADING", "Va_*")).volts), 0.5
    )


@pytest.mark.parametrize(
    ("heading", "base", "quality"),
    [
        *(("FRACSEC", base, 0) for base in (10**6, 2**24 - 1, 2**20, 720_000, 10**9, 30, 1)),
        ("FRACSEC", 10**6, 0x0B << 24),
        ("Microseconds", 10**6, 0),
    ],
)
def test_a_fraction_s_base_follows_from_where_it_wraps(read, heading, base, quality):
    frames = np.arange(20, 100)
    counts = frames % 30 / 30 * base
    counts = counts if base == 1 else counts.round().astype(int) + quality
    rows = (f"{START_S + frame // 30},{count},1,9\n" for frame, count in zip(frames, counts, strict=True))
    block = read(f"SOC,{heading},VA_mag,VA_ang\n{''.join(rows)}")
    np.testing.assert_allclose(block.time_us - START_S * 10**6, frames / 30 * 1e6, atol=2)


def test_a_base_that_nothing_shows_is_announced_and_can_be_given(read, caplog):
    rows = f"{START_S},0,1,9,720000\n{START_S},360000,1,9,720000\n"
    read(f"SOC,FRACSEC,VA_mag,VA_ang,x\n{rows}")
    assert "1,000,000 were assumed" in caplog.text
    assert np.diff(read(f"SOC,FRACSEC,VA_mag,VA_ang,TIME_BASE\n{rows}").time_us) == 500_000


def test_a_fraction_is_not_added_to_times_that_have_one(read):
    assert np.diff(read("time,ms,VA_mag,VA_ang\n0.0,40,1,9\n0.5,70,1,9\n").time_us) == 500_000


@pytest.mark.parametrize(
    ("heading", "numbers", "is_doubted"),
    [("", (40, 41, 42), True), ("", (3, 7, 8), True), ("t", (1, 2, 3), True), ("t", (0, 5, 10), False)],
)
def test_a_row_number_taken_as_the_time_is_announced(read, caplog, heading, numbers, is_doubted):
    text = f"{heading},Zeit,VA_mag,VA_ang\n" + "".join(f"{k},0.{n},1,9\n" for n, k in enumerate(numbers))
    read(text)
    assert ("looks like a row number" in caplog.text) == is_doubted
    if is_doubted:
        mended = read(text, advised(caplog.text).replace("HEADING", "Zeit"))
        assert mended.time_us.tolist() == [0, 100_000, 200_000]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (table(header("X_u{n}", "X_w{n}"), ABC), ["*:V*:mag=*_u*", "*:V*:ang=*_W*"]),
        (table(header("U{p} [kV]", "W{p}"), KILOVOLTS), ["X:V*:mag=U*,X:V*:ang=W*"]),
        (table(header("U{p}", "W{p}"), KILOVOLTS), ["X:V*:mag (kV)=U*,X:V*:ang=W*"]),
        (table(header('"U, {p}"', '"W, {p}"'), ABC), ["X:V*:mag=U, *,X:V*:ang=W, *"]),
        (table(header("ACME_X:V{p}:mag", "ACME_X:V{p}:ang").replace("Time", "?"), ABC), ["time=#1,*=ACME_*"]),
        (tagged("P{n}", "Q{n}", "When,Key,What\n"), ["time=when,tag=key,value=what,X:V*:mag=P*,X:V*:ang=Q*"]),
        (table("time,bus,phase,mag,ang\n", "X,p,7200,10", "X,q,7210,-110", "X,o,7220,130"), ["A=p,B=q,C=o"]),
    ],
)
def test_a_map_names_headings_and_tags(read, caplog, text, columns):
    assert_is_the_set(read(text, *columns))
    assert not caplog.text


def test_each_refusal_s_advice_leads_on_to_a_file_that_reads(read):
    text, columns = table("Zeit,U,W\n", "1,9"), []
    for cause, headings in (("the time", ["Zeit"]), ("a voltage phasor", ["U", "W"])):
        with pytest.raises(InputError, match=f"no column is named as {cause}") as refusal:
            read(text, *columns)
        columns.append(advised(str(refusal.value)).replace("HEADING", "{}").format(*headings))
    assert read(text, *columns).channels == (("BUS", "A"),)
    with pytest.raises(InputError, match="two columns give") as refusal:
        read(text := table("time,VA_mag,VA_ang,L1MAG\n", "1,9,2"))
    assert abs(read(text, advised(str(refusal.value)).replace("HEADING", "L1MAG")).volts[0, 0]) == 1


def test_an_entry_that_fits_nothing_and_a_name_that_means_nothing_are_announced(tmp_path, caplog):
    (tmp_path / "pmu.csv").write_text(table("time,VA_mag,VA_ang,U2\n", "1,9,2"))
    list(PmuCsv(tmp_path / "pmu.csv", RecordingOptions.of(["VC:mag=U3,volts of B=U2"])))
    assert "nothing in it fits --pmu-columns 'VC:mag=U3'" in caplog.text
    assert "no known phase: 'U2'" in caplog.text


def test_a_recording_s_ambiguous_date_is_settled_by_the_flag_that_is_named(tmp_path):
    (path := tmp_path / "pmu.csv").write_text("time,VA_mag,VA_ang\n01/02/2026 10:00,1,9\n")
    flag = re.search(r"give (--\S+ \w+) or mdy$", linewatch("decode", path).stderr)[1]
    assert "2026-02-01T10:00" in linewatch("decode", path, *flag.split()).stdout


def test_the_map_is_a_flag(tmp_path):
    (tmp_path / "pmu.csv").write_text(table("Zeit,U,W\n", "1,9"))
    run = linewatch("decode", tmp_path / "pmu.csv", "--pmu-columns", "time=Zeit,7:VA:mag=U,7:VA:ang=W")
    assert "7  VA 1.000 at 9.000 deg" in run.stdout
    run = linewatch("decode", tmp_path / "pmu.csv", "--pmu-columns", "Zeit")
    assert (run.returncode, "--pmu-columns 'Zeit' is not NAME=HEADING" in run.stderr) == (2, True)


def test_a_short_row_is_refused_though_its_last_column_has_no_heading(read):
    top = "Time,X.V,VPA,IPM,\nType,VPM,VPA,IPM,IPA\nsecond,V,DEG,A,DEG\nT,a,b,c,d\n"
    with pytest.raises(InputError, match="line 5: the row has 4 of 5 cells"):
        read(table(top, "7200,9,1"))
