import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid.carson import conductor_ohm_per_km
from edge_daemon.inputs import feeder_file
from edge_daemon.inputs.feeder_file import feeder_problems, feeder_text, read_feeder, write_feeder
from protocols.errors import InputError

FULL = """\
id,from_bus,to_bus,phases,r_ohm,x_ohm,r0_ohm,x0_ohm,kind,state,from_kv,to_kv,shift_deg,conductor
L7,7,8,ABC,0.71,0.24,1.9,0.8,line,closed,,,,ieee601
S1,8,Süd,CA,,,,,switch,open,,,,
T1,8,9,,0.01,0.04,,,transformer,,12.47,0.48,30,
"""
BRANCHES = (
    Branch("L7", "7", "8", 0.71 + 0.24j, 1.9 + 0.8j, conductor="ieee601"),
    Branch("S1", "8", "Süd", 0j, None, "AC", "switch", closed=False),
    Branch("T1", "8", "9", 0.01 + 0.04j, kind="transformer", from_kv=12.47, to_kv=0.48, shift_deg=30),
)
SHORT = "from_bus,to_bus,r_ohm,x_ohm"
OWN_601 = """\
[Main]
hz = 60
wires = [
  { phase = "B", x_m = 0.0, y_m = 8.534, gmr_m = 0.00954, ohm_per_km = 0.1155 },
  { phase = "A", x_m = 0.762, y_m = 8.534, gmr_m = 0.00954, ohm_per_km = 0.1155 },
  { phase = "C", x_m = 2.134, y_m = 8.534, gmr_m = 0.00954, ohm_per_km = 0.1155 },
  { phase = "N", x_m = 1.219, y_m = 7.315, gmr_m = 0.00248, ohm_per_km = 0.3679 },
]
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "lines.csv").write_text(text, encoding)
        return read_feeder(tmp_path / "lines.csv")

    return read


def test_every_column_is_read(read):
    assert read(FULL).branches == BRANCHES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_european_spreadsheets_file_reads_the_same(read, encoding):
    header, _, rows = FULL.replace(",", " ; ").replace(".", ",").partition("\n")
    rows = rows.replace("open", "OPEN").replace("switch", "Switch").replace("\n", "\r\n;;\r\n")
    assert read(f"Elm Street\n\n{header.upper().replace('_', ' ')}\n{rows}", encoding).branches == BRANCHES


def test_names_survive_a_data_frame_and_a_web_page(read):
    assert read(f"{SHORT}\n7.0,Elm\xa0St,1,1\nElm St,7.1,1,1\n7,'7.0,1,1\n").buses == (
        "7",
        "Elm St",
        "7.1",
        "7.0",
    )


def test_branches_without_ids_get_unique_ones(read):
    feeder = read(f"id,{SHORT}\n,1,2,1,1\n,1,2,1,1\n,2,3,1,1\n2-3,3,4,1,1\n")
    assert [branch.id for branch in feeder.branches] == ["1-2", "1-2 (2)", "2-3 (2)", "2-3"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from_bus,to_bus,r_ohm\n1,2,1\n", "lacks x_ohm"),
        (f"{SHORT}\n", "nothing below it"),
        (f"{SHORT}\n1,1,1,1\n", "line 2, column to_bus: both ends"),
        (f"{SHORT}\n1,,1,1\n", "line 2, column to_bus: the bus is missing"),
        (f"{SHORT}\n1,2,-1,1\n", "column r_ohm: a resistance"),
        (f"{SHORT}\n1,2,,1\n", "column r_ohm: a number is needed"),
        (f"{SHORT},r0_ohm,x0_ohm\n1,2,1,1,2,\n", "column x0_ohm"),
        ("from_bus,to_bus,r_ohm (ohm/km),x_ohm\n1,2,1,1\n", "is in ohm/km"),
        (f"{SHORT},kind\n1,2,1,1,fuse\n", "'fuse' is unknown"),
        (f"{SHORT},kind\n1,2,1,1,transformer\n", "needs from_kv"),
        (f"{SHORT},from_kv,to_kv\n1,2,1,1,11,0.4\n", "only a transformer"),
        (f"{SHORT},state\n1,2,1,1,1\n", "closed or open"),
        (f"{SHORT},stat\n1,2,1,1,open\n", "rename it state"),
        (f"{SHORT},phases\n1,2,1,1,3\n", "number of phases"),
        (f"{SHORT},conductor\n1,2,1,1,ACSR\n", "describe it in .*conductors.toml"),
        (f"id,{SHORT}\na,1,2,1,1\na,2,3,1,1\n", "line 3, column id: 'a' is on line 2"),
        (f"{SHORT}\n1,2,x,1\n2,3,1,1\n3,4,1,y\n", "(?s)line 2.*line 4"),
    ],
)
def test_mistakes_are_named_with_their_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_columns_of_the_utilitys_own_are_ignored(read):
    assert (
        len(read(f"{SHORT},length_m,owner,r_ohm_per_km,to_kva,phase_count\n1,2,1,1,5,us,1,1,3\n").branches)
        == 1
    )


def test_too_many_branches_are_refused(read, monkeypatch):
    monkeypatch.setattr(feeder_file, "MAX_BRANCHES", 2)
    with pytest.raises(InputError, match="over 2 branches"):
        read(FULL)


def test_a_conductor_can_be_described_beside_the_feeder(read, tmp_path):
    (tmp_path / "conductors.toml").write_text(OWN_601)
    feeder = read(f"{SHORT},conductor\n1,2,1,1,main\n2,3,1,1,0.2 + j0.4\n")
    own, spelled = (conductor_ohm_per_km(branch.conductor) for branch in feeder.branches)
    assert own == pytest.approx(conductor_ohm_per_km("ieee601"), rel=1e-3)
    assert spelled == 0.2 + 0.4j
    (tmp_path / "conductors.toml").unlink()
    assert read(feeder_text(feeder)) == feeder


def test_conductors_pasted_from_a_word_processor_read_the_same(read, tmp_path):
    (tmp_path / "conductors.toml").write_text(OWN_601)
    typed = read(lines := f"{SHORT},conductor\n1,2,1,1,main\n")
    pasted = OWN_601.replace(" =", "\xa0=").replace('"A"', "“A”").replace("\n", "\r\n")
    (tmp_path / "conductors.toml").write_bytes(pasted.encode("utf-16"))
    assert read(lines) == typed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.00954", "9.54", "gmr_m"),
        ("0.762", "0.0", "overlap"),
        ('"B"', '"A"', "one each"),
        ("[Main]", "version = 2\n[Main]", "newer"),
        ("[Main]", 'version = "1"\n[Main]', "write version = 1"),
        ("hz = 60", "hz", "not valid TOML"),
    ],
)
def test_a_wrong_conductor_file_is_refused(read, tmp_path, old, new, message):
    (tmp_path / "conductors.toml").write_text(OWN_601.replace(old, new))
    with pytest.raises(InputError, match=f"conductors.toml.*{message}"):
        read(f"{SHORT},conductor\n1,2,1,1,main\n")


NAMES = st.text("aü1 ,;\"'=+-@#", min_size=1, max_size=5).filter(lambda name: name == name.strip())
OHMS = st.builds(complex, st.floats(0, 1e3), st.floats(-1e3, 1e3))


@given(st.lists(NAMES, min_size=3, max_size=3, unique=True), OHMS, st.none() | OHMS)
def test_reading_undoes_writing(tmp_path_factory, names, z1_ohm, z0_ohm):
    feeder = Feeder((*BRANCHES, Branch(*names, z1_ohm, z0_ohm)))
    path = tmp_path_factory.mktemp("feeder") / "lines.csv"
    write_feeder(feeder, path)
    assert read_feeder(path) == feeder


def test_a_name_is_never_written_as_a_formula():
    assert "'=1+1,'@a,'# b" in feeder_text(Feeder((Branch("=1+1", "@a", "# b", 1j),)))


def test_a_feeder_that_fits_has_no_problems():
    assert feeder_problems(Feeder(BRANCHES), "7", ["8", "Süd"]) == []


def test_missing_buses_and_separate_pieces_are_found():
    feeder = Feeder((*BRANCHES, Branch("x", "20", "21", 1j)))
    reference, bus, piece = feeder_problems(feeder, "07", ["8", "50", "50"])
    assert "reference bus '07'; did you mean '7'?" in reference
    assert "lacks the bus '50'" in bus
    assert "2 pieces: nothing joins '20', '21' to bus '7'" in piece


def test_a_spreadsheet_s_total_is_no_branch_but_a_line_may_be_named_so(read):
    lines = f"id,{SHORT}\nL1,1,2,0.1,1\nL2,2,3,0.2,1\n"
    with pytest.raises(InputError, match="line 4: this is the total"):
        read(lines + "Total,3,5,0.3,2\n")
    assert len(read(lines + "Total,3,5,0.4,2\n").branches) == 3
