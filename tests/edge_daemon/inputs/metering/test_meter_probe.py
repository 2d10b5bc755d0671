import tomllib

import pytest
from click.testing import CliRunner

from edge_daemon.cli.probe import command
from edge_daemon.inputs.metering.meter_probe import probe_meter
from edge_daemon.inputs.metering.meter_sources import MeterSource, meter_conflicts
from protocols.errors import InputError
from protocols.meters.profile import load_profile, profile_names
from protocols.meters.registers import SUNSPEC_MARK, encode_volts
from tests.support.meters import TRANSPORTS, VOLTS, collecting, serving


def probe(url, profile=None, unit=1, timeout_s=30):
    return probe_meter(url, unit=unit, profile=profile, timeout_s=timeout_s)


def pasted(text):
    (table,) = tomllib.loads(text[text.index("[[meter]]") :])["meter"]
    return table


@pytest.mark.parametrize("name", profile_names())
def test_the_profile_is_recognised(name):
    with serving(["7"], profiles=[name]) as server:
        text = probe(server.url)
    assert pasted(text)["profile"] == name
    assert "L1 230.1 V" in text
    assert "word_order" not in text


@pytest.mark.parametrize("url", TRANSPORTS)
def test_the_command_shows_the_voltages(url):
    with serving(["7"], url) as server:
        result = CliRunner().invoke(command, [server.url, "--unit", "1"])
    assert "L1 230.1 V   L2 231.7 V   L3 228.4 V" in result.output


@pytest.mark.parametrize(
    ("name", "order"), [("sdm630", "low-first"), ("abb", "low-first"), ("em24", "high-first")]
)
def test_a_wrong_word_order_is_named_and_the_pasted_table_mends_it(name, order):
    with serving(["7"], profiles=[name]) as server:
        server.meters["7"].profile = server.meters["7"].profile.with_word_order(order)
        assert "word order is not the profile's" in probe(server.url, name)
        with collecting([MeterSource(**pasted(probe(server.url)) | {"bus": "7"})]) as got:
            got.until(lambda: got.reads)
    assert {read.phase: read.volts for read in got.reads} == pytest.approx(VOLTS)


@pytest.mark.parametrize("volts", [(231, 232, 233), (231, 0, 233), (120, 0.5, 0)])
def test_a_float_of_whole_volts_is_not_taken_for_an_integer(volts):
    with serving(["7"]) as server:
        server.meters["7"].volts = dict(zip("ABC", volts, strict=True))
        assert pasted(probe(server.url))["profile"].startswith("sdm")


def hold(meter, to_neutral, pairs):
    """Gives a served meter voltages between phases too."""
    meter.volts = dict(zip("ABC", to_neutral, strict=True))
    function, first, words = type(meter).registers(meter)
    kind = meter.profile.between_phases().registers[0]
    start = kind.span.start + (first + 70 if kind.models else 0)
    held = dict(enumerate(words, first)) | dict(enumerate(encode_volts(kind, pairs), start))
    meter.registers = lambda: (function, min(held), [held.get(n, 0) for n in range(min(held), max(held) + 1)])


@pytest.mark.parametrize("name", sorted({*profile_names()} - {"sdm120"}))
@pytest.mark.parametrize("to_neutral", [(0, 0, 0), (400, 0, 400)])
def test_a_three_wire_supply_is_recognised_and_only_its_open_phase_reads_dead(name, to_neutral):
    with serving(["7"], profiles=[name]) as server:
        hold(server.meters["7"], to_neutral, [400, 400, 400])
        table = pasted(probe(server.url))
        assert (table["profile"], table["three_wire"]) == (name, True)
        hold(server.meters["7"], to_neutral, [200, 200, 400])  # L2 floats between the others
        with collecting([MeterSource(**table | {"bus": "7", "phases": "BCA"})]) as got:
            got.until(lambda: got.reads)
    assert {r.phase: r.volts for r in got.reads} == pytest.approx({"B": 200, "C": 0, "A": 200}, abs=0.1)


def test_a_dead_phase_of_a_four_wire_supply_is_not_taken_for_three_wires():
    with serving(["7"]) as server:
        hold(server.meters["7"], (230, 0, 230), [230, 230, 398])
        assert "three_wire" not in pasted(probe(server.url))


@pytest.mark.parametrize("first_volts", [230.5, 0])
def test_each_meter_of_a_sunspec_unit_is_shown_and_can_be_read(first_volts):
    words = [*SUNSPEC_MARK]
    for kind, volts in zip(load_profile("sunspec").registers, (first_volts, 241.5), strict=True):
        model = [kind.models[2], 105, *[0] * 105]
        model[kind.span.start : kind.span.stop] = encode_volts(kind, [volts] * 3)
        words += [1, 65, *[0] * 65, *model]
    with serving(["7"], profiles=["sunspec"]) as server:
        server.meters["7"].registers = lambda: (3, 40000, words)  # with no end mark
        text = probe(server.url)
        tables = tomllib.loads(text[text.index("[[meter]]") :])["meter"]
        meters = [MeterSource(**table | {"bus": bus}) for table, bus in zip(tables, "78", strict=True)]
        assert meter_conflicts(meters) == []
        with collecting(meters) as got:
            got.until(lambda: got.at("7") and got.at("8"))
    assert [got.at(bus)[0].volts for bus in "78"] == pytest.approx([first_volts, 241.5])
    assert got.health(0).name != got.health(1).name


def test_a_dead_bus_is_shown_when_the_profile_is_given():
    with serving(["7"]) as server:
        server.meters["7"].volts = dict.fromkeys("ABC", 0.0)
        assert "L1 0 V" in probe(server.url, "sdm630")
        with pytest.raises(InputError, match="energised"):
            probe(server.url)


def test_each_failure_names_its_step_and_likely_reason(tmp_path):
    with serving(["7"]) as server:
        with pytest.raises(InputError, match=r"asking unit 9 failed: no answer.*--unit"):
            probe(server.url, unit=9, timeout_s=0.02)
        with pytest.raises(InputError, match=r"(?s)finding its voltages failed.*illegal function"):
            probe(server.url, "abb")
    with pytest.raises(InputError, match="connecting failed: connection refused"):
        probe(server.url)
    with pytest.raises(InputError, match="opening the port failed: no such file"):
        probe(f"serial://{tmp_path}/none")
    with (
        serving(["7"], "rtu+tcp://127.0.0.1:0") as server,
        pytest.raises(InputError, match=r"needs rtu\+tcp"),
    ):
        probe(server.url.removeprefix("rtu+"), "sdm630", timeout_s=0.05)
