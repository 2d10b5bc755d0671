"""`linewatch run` as a process, and configurations for it."""

import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading

from edge_daemon.cli import main
from tests.support.broker import DEADLINE_S, wait_until

SITE = "elm-street"


def write_config(folder, broker_url, *, pmu=(), meter=(), mqtt=None, ami=None, web=None, **top):
    """`pmu` and `meter` are lists of tables; a PMU may be just its URL. Other keywords are top-level keys."""
    tables = [("", {"site": SITE, "state_dir": "state", **top})]
    tables += [("[[pmu]]", {"url": table} if isinstance(table, str) else table) for table in pmu]
    tables += [("[[meter]]", table) for table in meter]
    tables += [("[ami]", ami)] if ami is not None else []
    tables += [
        ("[mqtt]", {"url": broker_url, **(mqtt or {})}),
        ("[web]", web or {"url": "http://127.0.0.1:0"}),
    ]
    lines = []
    for heading, table in tables:
        lines += [heading, *(f"{key} = {json.dumps(value, default=str)}" for key, value in table.items())]
    path = folder / "linewatch.toml"
    path.write_text("\n".join(lines) + "\n")
    return path


class DaemonProcess:
    """Can be stopped or killed, and started again. `log` holds what all its runs wrote."""

    def __init__(self, config, env=None):
        self.config, self.process = config, None
        self._env = {**os.environ, **(env or {})}
        self._lines = []

    @property
    def log(self):
        return "".join(self._lines)

    @property
    def web_url(self):
        return self.wait_for_log(r"the live page is at (\S+)")[1]

    def start(self):
        self._first_line = len(self._lines)
        self.process = self._spawn()
        self._reader = threading.Thread(target=self._read, args=(self.process.stderr,), daemon=True)
        self._reader.start()

    def wait_for_log(self, pattern):
        """The first match in this run's log."""

        def found():
            ended = not self._reader.is_alive()
            match = re.search(pattern, "".join(self._lines[self._first_line :]))
            assert match or not ended, f"the daemon ended:\n{self.log}"
            return match

        return wait_until(found, lambda: f"{pattern!r} in the log:\n{self.log}")

    def wait(self):
        """The exit status."""
        try:
            return self.process.wait(DEADLINE_S)
        finally:
            self.process.kill()
            self._reader.join()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.wait()

    def kill(self):
        self.stop(signal.SIGKILL)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, failure, *_):
        self.stop()
        if failure:
            print(self.log, file=sys.stderr)

    def _spawn(self):
        command = [sys.executable, "-m", "edge_daemon", "run", self.config]
        return subprocess.Popen(command, env=self._env, stderr=subprocess.PIPE, text=True)

    def _read(self, stream):
        with stream:
            for line in stream:
                self._lines.append(line)


class ForkedDaemon(DaemonProcess):
    """Forked from a server that has done the imports, which are most of what a start costs."""

    def _spawn(self):
        return _Fork(self.config)


class _Fork:
    """As much of `Popen` as `DaemonProcess` uses."""

    def __init__(self, config):
        context = multiprocessing.get_context("forkserver")
        heavy = ["edge_daemon.live.daemon", "scipy.linalg", "scipy.sparse.linalg"]
        context.set_forkserver_preload([__name__, "tests.support.faults", *heavy])
        ours, theirs = context.Pipe(duplex=False)
        with ours, theirs:
            self._process = context.Process(target=_run, args=(str(config), theirs), daemon=True)
            self._process.start()
            self.stderr = os.fdopen(os.dup(ours.fileno()))
        self.pid, self.kill = self._process.pid, self._process.kill

    def send_signal(self, number):
        if self._process.is_alive():
            os.kill(self.pid, number)

    def wait(self, timeout_s):
        self._process.join(timeout_s)
        return self._process.exitcode


def _run(config, log):
    os.dup2(log.fileno(), 2)
    sys.argv = ["linewatch", "run", config]
    main()
