import tracemalloc

import numpy as np
import pytest

from protocols.errors import InputError
from protocols.recordings import pmu_csv
from protocols.recordings.pmu_csv import PmuCsv
from protocols.recordings.signal_names import parse_signal

START_US = 1_780_000_200_000_000
TIMES_US = START_US + 20_000 * np.arange(6)
CHANNELS = [(bus, phase) for bus in ("7", "Bus B") for phase in "ABC"]
DEGREES = np.tile([10.0, -110.0, 130.0], 2) + np.arange(6)[:, None] / 4
MAGNITUDES = 7200.5 + np.arange(36).reshape(6, 6)
VOLTS = MAGNITUDES * np.exp(1j * np.radians(DEGREES))


def wide(first, second, values=(MAGNITUDES, DEGREES)):
    header = [
        name.format(bus=b, phase=p, n="ABC".index(p) + 1) for b, p in CHANNELS for name in (first, second)
    ]
    return [["Timestamp", *header]] + [
        [time, *np.column_stack(pair).ravel()] for time, *pair in zip(TIMES_US, *values, strict=True)
    ]


def cells():
    for row, time in enumerate(TIMES_US):
        for column, (bus, phase) in enumerate(CHANNELS):
            yield time, bus, phase, MAGNITUDES[row, column], DEGREES[row, column]


TAGGED = [[t, f"{b}:V{p}:{part}", v] for t, b, p, m, a in cells() for part, v in (("Mag", m), ("Ang", a))]
EXPORTS = {
    "sel": wide("{bus}:V{phase}LPM:Magnitude", "{bus}:V{phase}LPM:Angle"),
    "openpdc": wide("{bus}-PM{n}:Phase{phase}_VoltageMagnitude", "{bus}-PA{n}:Phase{phase}_VoltageAngle"),
    "btrdb": wide("{bus}/L{n}MAG", "{bus}/L{n}ANG"),
    "numbered phases": wide("{bus} V{n} mag", "{bus} V{n} angle"),
    "units": wide(
        "{bus}_v{phase}_mag_kv", "{bus}_v{phase}_ang [rad]", (MAGNITUDES / 1e3, np.radians(DEGREES))
    ),
    "unstated radians": wide("{bus}.V{phase}.mag", "{bus}.V{phase}.ang", (MAGNITUDES, np.radians(DEGREES))),
    "bare magnitudes": wide("{bus}:V{phase} (V)", "{bus}:V{phase} angle"),
    "volts and degrees": [["time", "bus", "phase", "volts", "degrees"], *cells()],
    "rectangular": wide("{bus}:V{phase}:real", "{bus}:V{phase}:imag", (VOLTS.real, VOLTS.imag)),
    "a row a phasor": [["time", "bus", "phase", "magnitude", "angle"], *cells()],
    "a row a device": [["time", "station", *(f"V{p}_{part}" for p in "ABC" for part in ("mag", "ang"))]]
    + [[row[0], bus, *row[n : n + 6]] for row in wide("", "")[1:] for bus, n in (("7", 1), ("Bus B", 7))],
    "a row a tag": [["Time", "PointTag", "Value"], *TAGGED, [START_US, "7:FREQ", "Bad Input"]],
    "sorted by tag": [["Time", "Tag", "Value"], *sorted(TAGGED, key=lambda row: row[1])],
}


@pytest.fixture
def save(tmp_path):
    def save(rows):
        path = tmp_path / "pmu.csv"
        path.write_text(
            rows if isinstance(rows, str) else "".join(",".join(map(str, r)) + "\n" for r in rows)
        )
        return path

    return save


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("european", [False, True])
def test_every_layout_gives_the_same_phasors(save, export, european):
    path = save(EXPORTS[export])
    if european:
        header, body = path.read_text().replace(",", ";").split("\n", 1)
        path.write_text(f"Export\n\n{header}\n{body.replace('.', ',')}", "utf-16")
    (block,) = PmuCsv(path)
    assert list(block.channels) == CHANNELS
    assert block.time_us.tolist() == TIMES_US.tolist()
    np.testing.assert_allclose(block.volts, VOLTS, rtol=1e-12)


@pytest.mark.parametrize(
    "heading",
    [
        "C1-Mag [Arms]",
        "IALPM:Angle",
        "X-PM1:PosSeq_CurrentMagnitude",
        "VAB_mag",
        "L1-L2 mag",
        "I L1 mag",
        "L1 Mag (A)",
        "Apparent-Power-1 [VA]",
        "Voltage-Sag [-]",
        "Frequency",
    ],
)
def test_what_is_no_voltage_to_neutral_is_left_out(heading):
    assert parse_signal(heading) is None


def test_v1_without_v3_is_the_positive_sequence_and_yields_to_phases(save):
    header = "time,a:V1:mag,a:V1:ang,a:V2:mag,a:V2:ang,b:V1:mag,b:V1:ang,b:VA:mag,b:VA:ang\n"
    (block,) = PmuCsv(save(header + "0,1,90,2,90,3,90,4,90\n"))
    assert block.channels == (("a", "+"), ("b", "A"))
    np.testing.assert_allclose(block.volts, [[1j, 4j]], atol=1e-12)


def test_a_device_is_one_device_in_any_letter_case(save):
    (block,) = PmuCsv(save("time,bus,mag,ang\n0,Elm,1,90\n1,ELM,2,90\n"))
    assert block.channels == (("Elm", "+"),)
    np.testing.assert_allclose(block.volts, [[1j], [2j]], atol=1e-12)


def test_a_voltage_that_is_left_out_is_listed_and_a_current_is_not(save):
    file = PmuCsv(save("time,VA_mag,VA_ang,VAB_mag,IA_mag,C1-Ang [Deg],Frequency,range\n0,1,9,1,1,9,50,1\n"))
    list(file)
    assert file.unread == ["VA-B"]


def test_absent_and_flagged_values_are_holes_and_zero_is_a_reading(save):
    rows = ["0,0,00 00", "NaN,9,0", "5,,0", "-1,9,0", "5,9,0x8000", "5,9,Bad", "5,90,20 00", "5,90,2048"]
    (block,) = PmuCsv(save("t,VA_mag,VA_ang,Status\n" + "".join(f"{n},{r}\n" for n, r in enumerate(rows))))
    np.testing.assert_allclose(block.volts[:, 0], [0, *[np.nan] * 5, 5j, 5j], atol=1e-12)
    assert block.unlocked[:, 0].tolist() == [False] * 6 + [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,VA_mag,VA_ang\n", "no voltage below it"),
        ("time,price\n0,1\n", "no column is named as a voltage phasor"),
        ("time,VA_mag,VA_ang,VB_mag\n0,1,9,1\n", "magnitude of phase B but not its angle"),
        ("time,VA_mag,VA_ang,L1MAG\n0,1,9,1\n", "two columns give the magnitude of phase A"),
        ("time,VA_mag,VA_ang (grad)\n0,1,9\n", "'grad'"),
        ("time,VA_mag,VA_ang\n0,inf,9\n", "line 2, column VA_mag"),
        ("time,bus,phase,mag,ang\n0,7,X,1,9\n", "'X' is not a phase"),
        ("time,bus,phase,mag,ang\n0,,A,1,9\n", "line 2, column bus"),
    ],
)
def test_a_bad_export_is_refused_with_its_cause(save, text, message):
    with pytest.raises(InputError, match=message):
        list(PmuCsv(save(text)))


@pytest.mark.parametrize("export", ["sel", "a row a phasor"])
def test_the_rows_before_a_cut_are_given_before_the_error(save, export):
    blocks = iter(PmuCsv(save([*EXPORTS[export], [START_US + 10**6, 7]])))
    assert len(next(blocks).time_us) == 6
    with pytest.raises(InputError, match="truncated"):
        next(blocks)


def test_a_long_file_larger_than_the_window_must_be_in_time_order(save, monkeypatch):
    monkeypatch.setattr(pmu_csv, "SORT_WINDOW_VALUES", 30)
    blocks = list(PmuCsv(save(EXPORTS["a row a tag"])))
    assert len(blocks) > 2
    np.testing.assert_allclose(np.concatenate([block.volts for block in blocks]), VOLTS)
    with pytest.raises(InputError, match="sort the file by time"):
        list(PmuCsv(save([["Time", "Tag", "Value"], *TAGGED[12:], *TAGGED[:12]])))


@pytest.mark.parametrize("header", ["time,VA_mag,VA_ang,note", "time,mag,ang,bus"])
def test_a_longer_file_needs_no_more_memory(save, monkeypatch, header):
    monkeypatch.setattr(pmu_csv, "SORT_WINDOW_VALUES", 1000)
    monkeypatch.setattr(pmu_csv, "MAX_BLOCK_ROWS", 200)
    peaks = []
    for count in (2000, 8000):
        path = save(header + "\n" + "".join(f"{n},7200,30,x\n" for n in range(count)))
        tracemalloc.start()
        assert sum(len(block.time_us) for block in PmuCsv(path)) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
