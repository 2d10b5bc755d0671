import csv
import io
import json
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from click.testing import CliRunner

from edge_daemon.cli.history import command
from edge_daemon.inputs.feeder_file import write_feeder
from edge_daemon.state.history import append
from protocols.errors import InputError
from tests.support.daemon import write_config
from tests.support.history import SAMPLE, START_US, fault, incident, on, trunk
from tests.support.recordings import linewatch


def history(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def ids(*arguments):
    return [json.loads(line)["alarm_id"] for line in history("--json", *arguments).stdout.splitlines()]


def test_it_lists_incidents_with_durations_and_ends_with_returning_faults(tmp_path):
    shutil.copytree(SAMPLE, tmp_path / "state")
    write_feeder(trunk(300), tmp_path / "lines.csv")
    config = write_config(tmp_path, "mqtt://127.0.0.1:1", pmu=["tcp://127.0.0.1:1"], feeder="lines.csv")
    run = linewatch("history", config)
    assert (run.returncode, run.stderr) == (0, "")
    lines = [" ".join(line.split()) for line in run.stdout.splitlines()]
    assert lines[1].startswith("2026-06-01 12:01:10 fault 67 ms passed A fault on phase A")
    assert lines[6].startswith("2026-06-01 12:07:10 outage 36 s restored Phase A is lost")
    assert lines[9].startswith("Faults keep returning near bus 70: 6 of the feeder's 6")
    run = linewatch("history", config, "--json", "--type", "outage")
    assert json.loads(run.stdout)["duration_s"] == 35.782
    assert "Faults keep returning near bus 70: 6 of" in run.stderr


def test_the_table_says_who_acknowledged(tmp_path):
    append(tmp_path, [incident(0, acknowledged_by="dana"), incident(1)])
    _, answered, unanswered = history(tmp_path).stdout.splitlines()[:3]
    assert answered.endswith(" [acknowledged by dana]") and "acknowledged" not in unanswered


def test_without_a_feeder_it_says_that_returning_faults_were_not_looked_for():
    assert "with --feeder" in history(SAMPLE).stdout


@pytest.mark.parametrize(
    ("flags", "days"),
    [
        ("", [0, 1, 2, 3, 6]),
        ("--type outage", [0, 2]),
        ("--type fault", [1, 2]),
        ("--type input --type disturbance", [1, 3, 6]),
        ("--since 2026-06-05", [2, 3, 6]),
        ("--since 2026-06-06T00:00:01Z", [3, 6]),
        ("--until 2026-06-02", [0, 1]),
        ("--until 2026-06-02T01:00+02:00", [0]),
        ("--place f12", [0]),
        ("--place 8-7", [0]),
        ("--place 44", [1, 2]),
        ("--place 4", []),
        ("--place 44 --type outage --since 2026-06-02", [2]),
    ],
)
def test_filters(tmp_path, flags, days):
    fuse = {"line": "L7", "from_bus": "7", "to_bus": "8", "device": "Fuse F12"}
    append(
        tmp_path,
        [
            incident(0, ended=on(0.1), outcome="restored", **fuse),
            fault(1, (9, 0.6), (44, 0.3)),
            incident(2, ended=on(5), outcome="restored", fault=fault(2, 44).fault),
            incident(3, "input"),
            incident(6, "disturbance", outcome="passed"),
        ],
    )
    assert ids(tmp_path, *flags.split()) == [f"a{day}" for day in days]


def test_since_takes_how_long_ago(tmp_path):
    today = (datetime.now(UTC) - datetime.fromtimestamp(START_US / 1e6, UTC)) / timedelta(days=1)
    append(tmp_path, [fault(today - ago, 7) for ago in (9, 5, 0.1)])
    assert [len(ids(tmp_path, "--since", ago)) for ago in ("12h", "7d", "2w")] == [1, 2, 3]


@pytest.mark.parametrize(
    "name",
    [
        *("=1+1", "+1", "-1", "@A1", " =1", "\t=1", "\r=1", "'a"),
        *("7-8", "1/2", "007", "1E5", "1.10", "1" * 17, "MAR1", "true"),
    ],
)
def test_a_name_stays_text_in_a_spreadsheet(tmp_path, name):
    append(tmp_path, [incident(0, line=name, text=name, acknowledged_by=name, fault=fault(0, name).fault)])
    [row] = csv.DictReader(io.StringIO(history(tmp_path, "--csv").stdout_bytes.decode("utf-8-sig")))
    written = "'" + name.replace("\t", "\\t").replace("\r", "\\r")
    assert [row[key] for key in ("line", "text", "acknowledged_by", "fault_bus")] == [written] * 4


def test_ordinary_names_and_numbers_are_left_alone_and_no_separator_starts_a_formula(tmp_path):
    append(tmp_path, [incident(0, line="Öl-7", from_bus="7", lost_kw=-2.5, text='a;=1,=2"\n=3; b')])
    table = history(tmp_path, "--csv").stdout_bytes
    assert table.startswith(b"\xef\xbb\xbfsite,")
    [row] = csv.DictReader(io.StringIO(table.decode("utf-8-sig")))
    assert (row["line"], row["from_bus"], row["lost_kw"], row["onset"]) == ("Öl-7", "7", "-2.5", on(0))
    assert row["text"] == "a;'=1,=2\"\\n=3; b"


def test_names_cannot_act_on_the_terminal_and_json_keeps_them_exactly(tmp_path):
    text = "\x1b[2J\x9b\u202e=1"
    append(tmp_path, [incident(0, text=text)])
    for flags in ([], ["--json"], ["--csv"]):
        assert not set(history(tmp_path, *flags).stdout) & set(text[:1] + text[4:6])
    assert json.loads(history(tmp_path, "--json").stdout)["text"] == text


def test_damage_is_named_and_the_rest_is_listed(tmp_path):
    append(tmp_path, [fault(0, 7)])
    with (tmp_path / "history/feeder.log").open("ab") as file:
        file.write(b"\0" * 100)
    run = linewatch("history", tmp_path, "--json")
    assert (run.returncode, len(run.stdout.splitlines())) == (0, 1)
    assert f"{tmp_path}/history/feeder.log: line 2 is damaged" in run.stderr


def test_a_state_folder_from_before_there_was_a_history_has_none(tmp_path):
    (tmp_path / "outbox.sqlite").touch()
    assert history(tmp_path).stdout == "No incident is on record.\n"


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--since 01/02/2026", "--since '01/02/2026' is not a time; write 2026-05-28"),
        ("--until 9999-12-31", "--until '9999-12-31' is not a time"),
        ("--since 2026-06-02 --until 2026-05-01", "swap them"),
        ("--type outages", "--type 'outages' is unknown; use one of outage, fault"),
        ("", "this is not a state folder"),
    ],
)
def test_bad_input_is_named(tmp_path, flags, complaint):
    with pytest.raises(InputError, match=complaint):
        history(tmp_path, *flags.split())
