import cmath
import math
import sys

import pytest
from click.testing import CliRunner

from edge_daemon.cli.import_feeder import command
from edge_daemon.detect.grid.carson import conductor_ohm_per_km
from edge_daemon.inputs.feeder_file import feeder_problems, read_feeder
from protocols.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore")  # the planning tools' own

DSS = """\
New Circuit.test basekv=69 bus1=hv MVAsc3=1e9 MVAsc1=1e9
New Transformer.sub buses=[hv a] conns=[delta wye] kvs=[69 12.47] kvas=[5000 5000] xhl=8 %rs=[.5 .5] {more}
New Linecode.c nphases=3 r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km
New Line.main bus1=a bus2=b linecode=c length=1500 units=m
New Line.spare bus1=a bus2=b linecode=c length=2 units=km enabled=no
New Line.tie bus1=b bus2=c switch=yes
New Line.other bus1=a bus2=c linecode=c length=1 units=km
New SwtControl.t SwitchedObj=Line.tie SwitchedTerm=1 Normal=open
New Transformer.r1 phases=1 buses=[b.1 d.1] kvs=[7.2 7.2] kvas=[500 500] xhl=0.01
New Transformer.r3 phases=1 buses=[b.3 d.3] kvs=[7.2 7.2] kvas=[500 500] xhl=0.01
New Transformer.pole phases=1 buses=[c.2 e.2] kvs=[7.2 0.24] kvas=[50 50] xhl=2 %rs=[.5 .5]
New Transformer.home phases=1 windings=3 buses=[c.1 s.1.0 s.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
New Line.drop phases=2 bus1=s.1.2 bus2=house.1.2 length=0.03
New Transformer.w windings=3 buses=[c f g] kvs=[12.47 4.16 .48] kvas=[1000 1000 1000] xhl=6 xht=8 xlt=4
Solve
Export Voltages
Show Voltages
"""
MATPOWER = """\
function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % loads in kW
	1	3	0	0	0	0	1	1	0	12.66	1	1	1;
	2	1	100	60	0	0	1	1	0	12.66	1	1.1	0.9;
	3	1	90	40	0	0	1	1	0	12.66	1	1.1	0.9;
];
mpc.branch = [ % r and x in ohms [sic];
	1	2	0.0922	0.0470	0	0	0	0	0	0	1	-360	360;
	2,	3,	0.4930,	0.2511,	0	0	0	0	0	0	1	-360	360; 1 3 2 2 0 0 0 0 0 0 0 -360 360;
];
"""
TO_PER_UNIT = """\
[F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, ...
    TAP, SHIFT, BR_STATUS] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;      % volts
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) * sin(acos(0.9));
"""


def run(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def imported(tmp_path):
    """The branches by id, after a trip through the command and the feeder file."""

    def imported(model, text=None):
        model, output = tmp_path / model, tmp_path / "lines.csv"
        if text is not None:
            model.write_text(text)
        output.unlink(missing_ok=True)
        imported.said = run(model, "-o", output).stderr
        feeder = read_feeder(output)
        assert feeder_problems(feeder, None, ()) == []
        return {branch.id: branch for branch in feeder.branches}

    return imported


def test_csv_is_not_written_under_a_workbook_s_name(tmp_path):
    with pytest.raises(InputError, match=r"name it lines\.csv"):
        run("m.dss", "-o", tmp_path / "lines.xlsx")


def test_notes_are_one_for_each_kind_with_its_count(imported):
    each = """\
New Transformer.t{0} phases=1 windings=3 buses=[a.1 s{0}.1.0 s{0}.0.2] kvs=[7.2 .12 .12] kvas=[25 25 25]
New Line.drop{0} phases=2 bus1=s{0}.1.2 bus2=house{0}.1.2
New Line.crossed{0} phases=1 bus1=a.1 bus2=x{0}.2
New Line.lost{0} bus1=y{0} bus2=z{0}
New Storage.battery{0} bus1=a
New Reactor.shunt{0} bus1=a kvar=10
"""
    imported("m.dss", "New Circuit.c bus1=a\n" + "".join(map(each.format, range(25))))
    notes = [line for line in imported.said.splitlines() if line.startswith("Note")]
    assert len(notes) == 5
    assert all(note.endswith("2 and 22 more (25 in all).") for note in notes)
    assert "branches: 25, buses: 50" in notes[0]


@pytest.mark.parametrize(
    ("line", "kind", "is_noted"),
    [
        ("linecode=c length=0.15 units=m", "line", False),
        ("linecode=c length=0.0001", "line", False),
        ("r1=0.32 x1=0.08 length=0.0001", "line", False),
        ("r1=1e-3 x1=0 r0=1e-3 x0=0 length=0.001", "switch", True),
        ("r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 length=1 units=km", "switch", True),
        ("switch=yes", "switch", False),
    ],
)
def test_a_short_cable_stays_a_line_and_a_switch_by_its_ohms_is_noted(imported, line, kind, is_noted):
    model = (
        f"New Circuit.c bus1=a\nNew Linecode.c r1=0.32 x1=0.08 units=km\nNew Line.x bus1=a bus2=b {line}\n"
    )
    assert imported("m.dss", model)["x"].kind == kind
    assert ("taken as switches: x" in imported.said) == is_noted


def test_opendss_lines_ties_banks_and_transformers(imported, tmp_path):
    found = imported("a model.dss", DSS.format(more=""))
    assert (found["main"].z1_ohm, found["main"].z0_ohm) == pytest.approx((0.3 + 0.6j, 0.75 + 1.8j))
    assert conductor_ohm_per_km(found["main"].conductor) == 0.2 + 0.4j
    assert found["spare"].z1_ohm == pytest.approx(0.4 + 0.8j)
    assert {name for name, branch in found.items() if not branch.closed} == {"spare", "tie"}
    assert found["tie"].kind == "switch"
    assert (found["r1"].kind, found["r1"].phases, "r3" in found) == ("regulator", "AC", False)
    assert found["sub"].z1_ohm == pytest.approx((0.01 + 0.08j) * 12.47**2 / 5, rel=1e-5)
    assert found["pole"].z1_ohm == pytest.approx((0.01 + 0.02j) * 240**2 / 50e3)
    assert (found["pole"].phases, found["pole"].from_kv) == ("B", pytest.approx(12.47, abs=0.01))
    assert found["w 2"].z1_ohm.imag == pytest.approx(0.01 * 4.16**2)
    assert "drop" not in found
    assert "whose loads count at the primary: home" in imported.said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a model.dss", "lines.csv"]


@pytest.mark.parametrize(
    "more",
    ["", "leadlag=lead", "conns=[wye delta]", "conns=[wye wye]", "kvs=[69 138]", "conns=[delta delta]"],
)
def test_opendss_shifts_are_those_of_its_own_power_flow(imported, more):
    import opendssdirect

    text = "\n".join(DSS.format(more=more).splitlines()[:2])
    dss = opendssdirect.NewContext()
    dss.Text.Commands([*text.splitlines(), "Solve"])
    dss.Circuit.SetActiveBus("a")
    assert imported("m.dss", text)["sub"].shift_deg == pytest.approx(-dss.Bus.VMagAngle()[1], abs=0.1)


@pytest.mark.reference
def test_the_ieee_13_node_feeder(imported, reference):
    found = imported(reference / "data/feeders/opendss/13Bus/IEEE13Nodeckt.dss")
    assert len(found) == 15
    assert found["650632"].z1_ohm == pytest.approx(conductor_ohm_per_km("ieee601") * 0.6096, rel=1e-3)
    assert found["684611"].z1_ohm == pytest.approx((1.3292 + 1.3475j) * 300 / 5280, rel=1e-5)
    assert [found[name].phases for name in ("632645", "684611", "reg1")] == ["BC", "C", "ABC"]
    assert [found[name].kind for name in ("671692", "reg1", "xfm1")] == ["switch", "regulator", "transformer"]
    assert (found["sub"].from_kv, found["sub"].to_kv, found["sub"].shift_deg) == (115, 4.16, 30)


@pytest.mark.reference
@pytest.mark.parametrize("master", ["IEEE123Master.dss", "IEEE123Switches.dss"])
def test_the_ieee_123_node_feeder(imported, reference, master):
    found = imported(reference / "data/feeders/opendss/123Bus" / master).values()
    assert sum(branch.kind == "line" for branch in found) == 118
    assert [(b.from_bus, b.to_bus) for b in found if not b.closed] == [("151", "300"), ("54", "94")]
    assert [b.phases for b in found if b.kind == "regulator"] == ["ABC", "A", "AC", "ABC"]


def test_pandapowers_33_bus_feeder(imported, tmp_path):
    import pandapower.networks

    pandapower.to_json(pandapower.networks.case33bw(), str(tmp_path / "net.json"))
    found = imported("net.json")
    assert (len(found), sum(not branch.closed for branch in found.values())) == (37, 5)
    first = found["L0"]
    assert (first.from_bus, first.to_bus, first.z1_ohm, first.conductor) == ("0", "1", 0.0922 + 0.047j, None)


def test_pandapower_transformers_and_switches_agree_with_its_own_power_flow(imported, tmp_path):
    import pandapower as pp

    net = pp.create_empty_network()
    levels = {"hv": 110, "mv": 20, "far": 20, "bar": 20, "lv": 0.4, "w20": 20, "w10": 10}
    hv, mv, far, bar, lv, w20, w10 = (pp.create_bus(net, kv, name=name) for name, kv in levels.items())
    pp.create_ext_grid(net, hv)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", name="main", parallel=2)
    pp.create_transformer(net, bar, lv, "0.4 MVA 20/0.4 kV", name="kiosk")
    pp.create_transformer3w(net, hv, w20, w10, "63/25/38 MVA 110/20/10 kV", name="w")
    for name in ("in", "tie"):
        line = pp.create_line(net, mv, far, 2.0, "NA2XS2Y 1x185 RM/25 12/20 kV", name=name)
    pp.create_switch(net, far, line, "l", closed=False)
    pp.create_switch(net, far, bar, "b", name="coupler")
    net.trafo[["i0_percent", "pfe_kw"]] = net.trafo3w[["i0_percent", "pfe_kw"]] = net.line["c_nf_per_km"] = (
        0.0
    )
    loads = {"lv": 0.3 + 0.1j, "w10": 5 + 2j}
    for bus, mva in zip((lv, w10), loads.values(), strict=True):
        pp.create_load(net, bus, mva.real, mva.imag)
    pp.runpp(net, numba=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    found = imported("net.json")
    assert (found["tie"].closed, found["coupler"].kind) == (False, "switch")
    assert conductor_ohm_per_km(found["in"].conductor) == 0.161 + 0.117j
    for bus, route in ((lv, ["kiosk", "coupler", "in", "main"]), (w10, ["w lv", "w hv"])):
        result, name = net.res_bus.loc[bus], net.bus.name[bus]
        kv = cmath.rect(result.vm_pu * levels[name], math.radians(result.va_degree))
        amps = (loads[name] / kv).conjugate()
        for branch in map(found.get, route):  # back up to the source
            turn, ratio = (
                cmath.rect(1, math.radians(branch.shift_deg)),
                (branch.from_kv or 1) / (branch.to_kv or 1),
            )
            kv, amps = (kv + amps * branch.z1_ohm) * ratio * turn, amps / ratio * turn
        assert kv == pytest.approx(110, abs=0.001)


def test_matpower_ohms_that_later_statements_convert(imported):
    found = imported("tiny.m", MATPOWER + TO_PER_UNIT)
    assert [(b.from_bus, b.to_bus, b.z1_ohm, b.closed) for b in found.values()] == [
        ("1", "2", 0.0922 + 0.047j, True),
        ("2", "3", 0.493 + 0.2511j, True),
        ("1", "3", 2 + 2j, False),
    ]


def test_matpower_per_unit_transformers_and_single_changes(imported):
    changes = "mpc.bus(3, BASE_KV) = 0.4;\nmpc.branch(2, SHIFT) = 30; mpc.branch(1, 9) = 1.05;\n"
    found = imported("tiny.m", MATPOWER + changes + "%{\nmpc.branch(:, BR_R) = 0;\n%}\n")
    assert (found["L1"].kind, found["L2"].kind, found["L2"].shift_deg) == ("regulator", "transformer", 30)
    assert found["L1"].z1_ohm == pytest.approx((0.0922 + 0.047j) * 12.66**2 / 10, rel=1e-5)
    assert found["L2"].z1_ohm == pytest.approx((0.493 + 0.2511j) * 0.4**2 / 10)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.branch(:, BR_R) = mpc.branch(:, BR_R) .* lengths;",
        "mpc.branch(3, :) = [];",
        "mpc.branch(2:3, BR_X) = 1;",
        "mpc.branch = mpc.branch(1:2, :);",
        "if x\n mpc.branch(:, BR_R) = 0;\nend",
        "if x, mpc.branch(:, BR_R) = 0; end",
        "mpc = convert(mpc);",
    ],
)
def test_a_matpower_statement_that_cannot_be_followed_is_refused_and_not_skipped(imported, statement):
    with pytest.raises(InputError, match="beyond this importer"):
        imported("tiny.m", MATPOWER + statement)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xlsx", "", "tells no format"),
        ("missing.dss", None, "No such file"),
        ("a.dss", "", "defines no circuit"),
        ("a.dss", "New Circuit.a\nRedirect gone.dss\n", "gone.dss"),
        ("a.dss", "New Circuit.a\n", "no lines"),
        ("a.json", "{", "pandapower.to_json"),
        ("a.json", "[1]", "pandapower.to_json"),
        ("a.m", "disp(1)", "mpc.bus is missing"),
        ("a.m", MATPOWER.replace("12.66", "0"), "no baseKV"),
        ("a.m", MATPOWER + "mpc.branch(1, BR_R) = 1e308;", "branch 1 has no finite ohms"),
    ],
    ids=range(10),
)
def test_a_file_that_is_no_model_is_refused(imported, name, text, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        imported(name, text)


def test_python_says_nothing_of_a_matpower_cell_that_it_finds_odd(imported, recwarn):
    with pytest.raises(InputError, match="beyond this importer"):
        imported("tiny.m", MATPOWER + "mpc.branch(1, BR_R) = 1if(1)else(2);")
    assert [it for it in recwarn if "literal" in str(it.message)] == []


def test_a_missing_extra_is_named(imported, monkeypatch):
    monkeypatch.delitem(sys.modules, "edge_daemon.importers.from_opendss", raising=False)
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(InputError, match=r"linewatch\[opendss\]"):
        imported("a.dss", "")


def test_the_table_goes_to_standard_output_and_no_file_is_written_over(tmp_path):
    (model := tmp_path / "tiny.m").write_text(MATPOWER + TO_PER_UNIT)
    assert run(model).stdout.splitlines()[1] == "L1,1,2,ABC,0.0922,0.047,line,closed,,"
    with pytest.raises(InputError, match="exists already"):
        run(model, "-o", model)
