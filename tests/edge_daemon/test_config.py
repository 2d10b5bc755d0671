import contextlib
import json
import re
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edge_daemon.config import Config, MqttSettings, load_config
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.metering.meter_sources import AmiSource, MeterSource
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.outputs.web.settings import WebSettings
from protocols.errors import InputError

GOOD = """\
site = "grünau"
state_dir = "state"
reference = "1"
learn_s = 300
feeder = "lines.csv"

[[pmu]]
url = "tcp://127.0.0.1:4712"
idcode = 900

[[meter]]
url = "tcp://127.0.0.1:5020"
unit = 1
profile = "sdm630"
bus = "7"

[mqtt]
url = "mqtt://127.0.0.1:1883"
"""
LINES = "from_bus,to_bus,r_ohm,x_ohm\n1,2,0.7,0.2\n2,7,0.5,0.3\n"
TABLES = {
    "": Config,
    "[[pmu]]": PmuSource,
    "[[meter]]": MeterSource,
    "[ami]": AmiSource,
    "[mqtt]": MqttSettings,
    "[web]": WebSettings,
}


@pytest.fixture
def write(tmp_path):
    def write(text=GOOD, lines=LINES, encoding="utf-8"):
        (tmp_path / "lines.csv").write_text(lines)
        (tmp_path / "site.toml").write_bytes(text.encode(encoding))
        return tmp_path / "site.toml"

    return write


def complaint(path):
    with pytest.raises(InputError) as caught:
        load_config(path)
    assert str(path) in str(caught.value)
    return str(caught.value)


def linewatch(*arguments):
    return subprocess.run([sys.executable, "-m", "edge_daemon", *arguments], capture_output=True, text=True)


def test_paths_start_at_the_files_folder_and_the_defaults_are_safe(write, tmp_path):
    config = load_config(write())
    assert (config.site, config.state_dir, config.settings) == (
        "grünau",
        tmp_path / "state",
        Settings("1", 300),
    )
    assert config.read_feeder().buses == ("1", "2", "7")
    assert (config.pmu[0].idcode, config.meter[0].bus) == (900, "7")
    assert not config.mqtt.commands
    assert config.web.address()[0] == "127.0.0.1"
    assert not config.state_dir.exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_it_reads_the_same_however_it_was_saved(write, encoding):
    clean = load_config(write())
    assert load_config(write(GOOD.replace("\n", "\r\n"), encoding=encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("learn_s = 300", "lern_s = 300", "lern_s = 300: unknown key; did you mean learn_s?"),
        ("site =", "SITE =", 'SITE = "grünau": unknown key; did you mean site?'),
        ("[mqtt]", "[mqqt]", "mqqt: unknown key; did you mean mqtt?"),
        ("idcode", "id_code", "[[pmu]] 1: id_code = 900: unknown key; did you mean idcode?"),
        ("[mqtt]", "[mqtt]\nalpha = 0.1", "a key for the whole site goes above the first table"),
        ('site = "grünau"', "", "site is missing"),
        ('url = "tcp://127.0.0.1:4712"', "", "[[pmu]] 1: url is missing"),
        ('[mqtt]\nurl = "mqtt://127.0.0.1:1883"', "", "[mqtt] is missing"),
        ("[[pmu]]", "[pmu]", "write each as a table headed [[pmu]]"),
        ("[mqtt]", "[[mqtt]]", "write it as one table, headed [mqtt]"),
        ("grünau", "a/#", "site = 'a/#': it is part of MQTT topics"),
        ('reference = "1"', "reference = 1", "reference = 1: it must be text, in quotes"),
        ('bus = "7"', "bus = 7", "[[meter]] 1: bus = 7: it must be text"),
        ("300", '"5 min"', 'learn_s = "5 min": it must be a number'),
        ("300", "nan", "learn_s = NaN: it must be a number"),
        ("300", "-1", "learn_s = -1: it must be above 0"),
        ("300", "300\nalpha = 1", "alpha = 1: it must be"),
        ("300", "300\ndecimal = ','", 'it must be one of "point", "comma"'),
        ("4712", "99999", "url = 'tcp://127.0.0.1:99999'"),
        ("1883", "99999", "[mqtt] url = 'mqtt://127.0.0.1:99999'"),
        ("mqtt://", "http://", "write mqtt://HOST:PORT"),
        ("sdm630", "sdm63", "sdm63"),
        ("lines.csv", "gone.csv", "gone.csv: No such file"),
        ('"state"', '"lines.csv"', "this is not a folder"),
        ('reference = "1"', 'reference = "99"', "99"),
        ('bus = "7"', 'bus = "77"', "77"),
        ("[mqtt]", '[mqtt]\nca_file = "lines.csv"', "only a url that starts with mqtts://"),
        ('url = "mqtt:', 'ca_file = "lines.csv"\nurl = "mqtts:', "it holds no PEM certificate"),
        ("[mqtt]", '[mqtt]\nusername = "u"\npassword_file = "gone"', "password_file: "),
        ("[mqtt]", '[mqtt]\nclient_id = ""', "client_id: give 1 to"),
        ("[mqtt]", '[mqtt]\ntopic_prefix = "grid//north"', "topic_prefix: give up to"),
        ("[mqtt]", '[mqtt]\ntopic_prefix = "grid/+"', "topic_prefix: "),
        ("[mqtt]", '[[pmu]]\nurl = "tcp://127.0.0.1:4712"\nidcode = 900\n[mqtt]', "2 tables name it"),
        ('"grünau"', "“grünau”", "retype the curly quotes"),
        ('"state"', r'"C:\data"', "write paths with /"),
        ("300", "1,5", "decimal point"),
        ("idcode = 900", "idcode: 900", "at line 9"),
    ],
)
def test_a_mistake_is_named_once_with_its_key_and_value(write, old, new, said):
    message = complaint(write(GOOD.replace(old, new)))
    assert said in message
    assert "\n" not in message


def test_a_table_from_probe_alone_is_told_all_that_it_lacks(write):
    pasted = '[[pmu]]\nurl = "tcp://127.0.0.1:4712"\nidcode = 900\n'
    site, state_dir, url = re.findall(r'\w+ = ".*?"', complaint(write(pasted)))
    assert load_config(write(f"{site}\n{state_dir}\n{pasted}[mqtt]\n{url}\n")).pmu


def test_every_mistake_is_found_in_one_go(write):
    text = GOOD.replace("learn_s", "lern_s").replace("900", "70000").replace("unit = 1", 'unit = "one"')
    message = complaint(write(text.replace("mqtt://", "mqt://"), LINES + "8,9,1,1\n"))
    assert "has 5 mistakes" in message
    for said in ("lern_s", "idcode = 70000", 'unit = "one"', "mqt://", "lines.csv"):
        assert said in message


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mqtt://", "mqtt://elm:hunter2@"),
        ("mqtt://", "mqtt://elm:hunter2 /#@"),
        ("mqtt://", "elm:hunter2@"),
        ("tcp://", "tcp://elm:hunter2@"),
        ("[mqtt]", '[mqtt]\npassword = "hunter2"'),
        ("[mqtt]", "[mqtt]\npassword = hunter2"),
        ("[mqtt]", '[mqqt]\npassword = "hunter2"'),
        ('url = "mqtt://', 'uri = "mqtt://elm:hunter2@'),
    ],
)
def test_a_password_in_the_wrong_place_is_refused_and_not_repeated(write, old, new):
    assert "hunter2" not in complaint(write(GOOD.replace(old, new)))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "the file is empty"),
        (GOOD.encode()[:40], "not valid TOML"),
        (LINES.encode(), 'names the feeder file with feeder = "..."'),
        (b"\x89PNG\r\n", "a picture"),
        (b'site = "a"\nstate_dir = "b"\n[mqtt]\nurl = "mqtt://localhost"', "there is nothing to watch"),
        (b"a = " + b"[" * 100_000, "nest too deeply"),
        (b"#" * 4_000_001, "over the limit"),
    ],
    ids=["empty", "truncated", "feeder", "foreign", "no source", "deep", "huge"],
)
def test_a_file_that_is_no_configuration_is_refused_with_the_cause(tmp_path, content, said):
    (tmp_path / "site.toml").write_bytes(content)
    assert said in complaint(tmp_path / "site.toml")


VALUES = st.one_of(
    st.text(max_size=20).map(lambda text: json.dumps(text, ensure_ascii=False)),
    st.sampled_from(
        ['"mqtt://["', '"tcp://[::1"', '"\\u0000"', f'"{"x" * 300}"', "{a = 1}", "[{}]", "[1]", "true"]
    ),
    st.sampled_from(["-1", "0", "inf", "1e308", "9" * 400, "2026-01-01", '""']),
)
PLACES = [(heading, field.name) for heading, kind in TABLES.items() for field in msgspec.structs.fields(kind)]


@settings(max_examples=300, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(PLACES), VALUES)
def test_any_value_of_any_key_is_taken_or_refused_and_never_a_crash(write, place, value):
    heading, key = place
    tables = {table.partition("\n")[0] if table[0] == "[" else "": table for table in GOOD.split("\n\n")}
    tables[heading] = re.sub(rf"(?m)^{key} = .*", "", tables.get(heading, heading)) + f"\n{key} = {value}"
    with contextlib.suppress(InputError):
        assert isinstance(load_config(write("\n".join(tables.values()))), Config)


def test_the_manual_lists_every_key_of_the_daemons_own_tables():
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text("utf-8")
    keys = [key for heading, key in PLACES if heading in ("", "[mqtt]", "[web]")]
    assert [key for key in keys if not re.search(rf"`\[*{key}\]*`", manual)] == []


def test_check_sums_up_a_good_file_and_cautions_without_connecting(write):
    result = linewatch("check", write(GOOD.replace("127.0.0.1:1883", "broker.invalid")))
    assert (result.returncode, result.stderr) == (0, "")
    assert "3 buses, 2 branches" in result.stdout
    assert "go to broker.invalid unencrypted" in result.stdout


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_wrong_configuration_exits_with_2_and_its_text_stays_text(write, command):
    result = linewatch(command, write(GOOD.replace("learn_s", '"lern\\u001b[2J"')))
    assert (result.returncode, result.stdout) == (2, "")
    assert "lern\\x1b[2J = 300: unknown key" in result.stderr
    assert "Traceback" not in result.stderr


def test_the_feeder_file_is_read_and_cautioned_about_once(write, caplog):
    config = load_config(write(lines="from_bus,to_bus,r_ohm,x_ohm,kw\n1,2,0.7,0.2,5\n2,7,0.5,0.3,\n"))
    assert config.read_feeder() is config.read_feeder()
    assert caplog.text.count("not read on a branch's row") == 1


def test_a_folder_with_too_long_a_name_is_refused(write):
    with pytest.raises(InputError, match="folder"):
        load_config(write(f'{GOOD}[ami]\nfolder = "{"x" * 300}"\n'))
