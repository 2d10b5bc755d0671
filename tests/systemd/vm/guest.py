"""The steps, as root in the emulated machine, with Debian's Python and its standard library alone."""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
import traceback
import urllib.request
from pathlib import Path

FOLDER = Path("/srv/trial")
PASSED = "Every step passed"
CONFIG = Path("/etc/linewatch/linewatch.toml")
UNIT = Path("/etc/systemd/system/linewatch.service")
CURRENT = Path("/opt/linewatch/current")
STATE = Path("/var/lib/linewatch")
WAITING = FOLDER / "waiting.json"  # the events that the old release could not deliver
REBOOTED = FOLDER / "rebooted"
DEADLINE_S = 300
WATCHDOG_S, RESTART_S = 60, 5  # as docs/install.md promises
SUBSCRIBE = "mosquitto_sub -h 127.0.0.1 -q 1"
ROOM = f"{SUBSCRIBE} -c -i room -t linewatch/elm-street/events"  # the broker keeps its session
SCENARIO = """feeder = "loop8"
duration_s = 7200
learn_s = 60
rate_hz = 5
event = [{ type = "outage", at_s = 75, line = "L4" }]
"""


def sh(command, status=0):
    done = subprocess.run(
        command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=DEADLINE_S
    )
    assert done.returncode == status, f"{command}: status {done.returncode}\n{done.stdout}"
    return done.stdout.strip()


def until(condition):
    end_s = time.monotonic() + DEADLINE_S
    while not (found := condition()):
        assert time.monotonic() < end_s, "it never happened"
        time.sleep(2)
    return found


def show(name):
    return sh(f"systemctl show --value -p {name} linewatch")


def log():
    """Of the process that runs now."""
    return sh(f"journalctl -o cat _SYSTEMD_INVOCATION_ID={show('InvocationID')}")


def retained(leaf):
    return json.loads(sh(f"{SUBSCRIBE} -C 1 -t linewatch/elm-street/{leaf}"))


def install(release, status=0):
    folder = FOLDER / release
    return sh(f"PYTHON={FOLDER}/python {folder}/systemd/install.sh --wheels {folder}/wheels", status)


def configure(old, new):
    text = CONFIG.read_text()
    assert old in text
    CONFIG.write_text(text.replace(old, new))


def enable():
    sh(f"sudo -u linewatch linewatch check {CONFIG}")
    sh("systemctl enable --now linewatch")


def running_release():
    assert show("SubState") == "running"
    interpreter = Path(f"/proc/{show('MainPID')}/cmdline").read_text().split("\0")[0]
    return Path(interpreter).parents[1]


def await_restart(count):
    until(lambda: show("NRestarts") == str(count) and show("SubState") == "running")


def assert_state_is_loaded():
    until(lambda: "the stored baseline is loaded" in log())
    assert not list(STATE.glob("*set-aside*"))


def assert_alarm_stands():
    assert_state_is_loaded()
    alarm_id = next(it["alarm_id"] for it in json.loads(WAITING.read_text()) if it["type"] == "outage")
    until(lambda: retained("status")["state"] != "offline")  # it has reached the broker
    alarms = retained("alarms")["alarms"]
    assert [it["alarm_id"] for it in alarms if it["type"] == "outage"] == [alarm_id], alarms


def a_first_install_starts_nothing():
    assert "systemctl enable --now" in install("new")
    assert (show("LoadState"), show("ActiveState")) == ("loaded", "inactive")
    assert (CONFIG.group(), CONFIG.stat().st_mode & 0o777) == ("linewatch", 0o640)


def it_is_ready_with_no_pmu_and_says_why_it_cannot_see():
    configure('#[[pmu]]\n#url = "serial', '[[pmu]]\nidcode = 2\nurl = "serial')
    enable()
    assert running_release() == CURRENT.resolve()
    until(lambda: show("StatusText").startswith("degraded") and "4712" in show("StatusText"))


def the_sandbox_lets_it_reach_its_state_the_broker_the_page_and_a_serial_adapter():
    def open_files():
        with contextlib.suppress(FileNotFoundError):  # one was closed meanwhile
            return [str(it.readlink()) for it in Path(f"/proc/{show('MainPID')}/fd").iterdir()]
        return []

    assert (STATE / "outbox.sqlite").owner() == "linewatch"
    until(lambda: retained("status")["state"] != "offline")
    with urllib.request.urlopen("http://127.0.0.1:8471/") as page:
        assert b"elm-street" in page.read()
    until(lambda: "/dev/ttyUSB0" in open_files())
    assert "Traceback" not in log()


def the_watchdog_spares_a_working_daemon_and_restarts_a_frozen_one():
    time.sleep(WATCHDOG_S + RESTART_S)
    assert (show("NRestarts"), show("SubState")) == ("0", "running")
    sh("systemctl kill --signal STOP linewatch")
    await_restart(1)
    assert "Failed with result 'watchdog'" in sh("journalctl -u linewatch")


def a_crash_is_followed_by_a_restart():
    sh("systemctl kill --signal KILL linewatch")
    await_restart(2)


def a_stop_is_clean_and_a_mistake_in_the_configuration_is_not_tried_again():
    sh("systemctl stop linewatch")
    assert (show("Result"), show("ExecMainStatus")) == ("success", "0")
    configure("site =", "sight =")
    sh("systemctl start linewatch", status=1)
    assert (show("SubState"), show("ExecMainStatus")) == ("failed", "2")
    until(lambda: "sight" in log())


def it_is_removed():
    sh("systemctl disable --now linewatch")
    sh(f"rm -r /opt/linewatch /usr/local/bin/linewatch {UNIT} /etc/sysusers.d/linewatch.conf")
    sh(f"systemctl daemon-reload && rm -r {CONFIG.parent} {STATE} && userdel linewatch")
    assert show("LoadState") == "not-found"


def the_old_release_learns_and_raises_an_alarm_while_the_broker_is_down():
    sh(f"{ROOM} -E && systemctl stop mosquitto")
    install("old")
    configure("#learn_s = 300", "learn_s = 60")
    (FOLDER / "outage.toml").write_text(SCENARIO)
    sh(f"systemd-run {FOLDER}/replay/bin/linewatch replay --hurry {FOLDER}/outage.toml")
    enable()
    until(lambda: "outage raised" in log())
    with contextlib.closing(sqlite3.connect(f"file:{STATE}/outbox.sqlite?mode=ro", uri=True)) as outbox:
        rows = outbox.execute("SELECT payload FROM events ORDER BY seq")
        WAITING.write_text(json.dumps([json.loads(payload) for (payload,) in rows]))


def assert_rolled_back(line):
    """From a release whose unit has this line too."""
    shutil.copytree(FOLDER / "new", FOLDER / "bad", dirs_exist_ok=True)
    unit, release, releases = UNIT.read_text(), running_release(), set(CURRENT.parent.glob("releases/*"))
    (FOLDER / "bad/systemd" / UNIT.name).write_text(unit.replace("[Service]", f"[Service]\n{line}"))
    assert "the one before is back" in install("bad", status=2)
    assert running_release() == release == CURRENT.resolve()
    assert (UNIT.read_text(), show("NeedDaemonReload")) == (unit, "no")
    assert set(CURRENT.parent.glob("releases/*")) == releases
    assert_state_is_loaded()


def an_upgrade_that_does_not_start_is_undone_with_its_unit():
    assert_rolled_back("ExecStartPre=/bin/false")


def an_upgrade_that_dies_once_it_is_ready_is_undone():
    assert_rolled_back("RuntimeMaxSec=2")


def an_upgrade_keeps_the_configuration_the_baseline_the_alarm_and_the_undelivered_events():
    old, config, waiting = running_release(), CONFIG.read_text(), json.loads(WAITING.read_text())
    install("new")
    assert old != running_release() == CURRENT.resolve()
    assert (old.exists(), CONFIG.read_text()) == (True, config)
    sh("systemctl start mosquitto")
    assert [json.loads(line) for line in sh(f"{ROOM} -C {len(waiting)}").splitlines()] == waiting
    assert_alarm_stands()


def it_starts_at_boot():
    until(lambda: show("SubState") == "running")
    assert_alarm_stands()


BEFORE_REBOOT = (
    a_first_install_starts_nothing,
    it_is_ready_with_no_pmu_and_says_why_it_cannot_see,
    the_sandbox_lets_it_reach_its_state_the_broker_the_page_and_a_serial_adapter,
    the_watchdog_spares_a_working_daemon_and_restarts_a_frozen_one,
    a_crash_is_followed_by_a_restart,
    a_stop_is_clean_and_a_mistake_in_the_configuration_is_not_tried_again,
    it_is_removed,
    the_old_release_learns_and_raises_an_alarm_while_the_broker_is_down,
    an_upgrade_that_does_not_start_is_undone_with_its_unit,
    an_upgrade_that_dies_once_it_is_ready_is_undone,
    an_upgrade_keeps_the_configuration_the_baseline_the_alarm_and_the_undelivered_events,
)


def take(*steps):
    for step in steps:
        print(f"{time.monotonic():5.0f} s  {step.__name__.replace('_', ' ')}")
        try:
            step()
        except Exception:
            sys.exit(f"{traceback.format_exc()}\n{sh('journalctl -n 60')}")


def main():
    if REBOOTED.exists():
        take(it_starts_at_boot)
        print(PASSED)
        sh("systemctl poweroff")
    else:
        print(f"\n{sh('systemctl --version').splitlines()[0]}, Linux {os.uname().release}")
        take(*BEFORE_REBOOT)
        REBOOTED.touch()
        sh("systemctl reboot")


if __name__ == "__main__":
    main()
