"""The configuration file: its keys, and every check that needs no connection."""

import os
import re
import tomllib
from collections import Counter
from functools import cached_property
from pathlib import Path

import msgspec

from edge_daemon.config_tables import TableReader
from edge_daemon.detect.feeder import Feeder
from edge_daemon.detect.grid.metered import Metering, meter
from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.feeder_file import feeder_problems, read_feeder
from edge_daemon.inputs.metering.meter_sources import AmiSource, MeterSource, meter_conflicts
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.outputs.broker.broker_settings import BrokerSettings
from edge_daemon.outputs.broker.topics import ROOT, prefix_problem, site_problem
from edge_daemon.outputs.web.settings import WebSettings
from protocols.errors import InputError
from protocols.file_options import DecimalMark, FileOptions
from protocols.text_files import read_text

MAX_PROBLEMS_SHOWN = 100
MAX_LEARN_S = 90 * 86400  # a season; meters that are read hourly need weeks
MAX_OUTBOX_MB = 32  # it is held in memory too
MAX_RECORDS_MB = 1_000_000
_DEFAULTS = Settings()
_TABLE_HINT = (
    'it looks like a table; give a configuration instead, which names the feeder file with feeder = "..."'
)
_EXAMPLES = {
    "site": 'a name above the first table, as in site = "elm-street"',
    "state_dir": 'a folder above the first table, as in state_dir = "state"',
    "mqtt": 'that table, with the broker under it, as in url = "mqtt://127.0.0.1:1883"',
}


class MqttSettings(BrokerSettings, frozen=True, kw_only=True, forbid_unknown_fields=True):
    commands: bool = False
    topic_prefix: str = ROOT

    def problems(self) -> list[str]:
        problem = prefix_problem(self.topic_prefix)
        return super().problems() + ([f"topic_prefix: {problem}"] if problem else [])


class Config(msgspec.Struct, frozen=True, kw_only=True, dict=True):
    site: str
    state_dir: Path
    reference: str | None = None
    learn_s: float | None = None
    alpha: float = _DEFAULTS.alpha
    rho_per_hour: float = _DEFAULTS.rho_per_hour
    feeder: Path | None = None
    encoding: str | None = None  # of the feeder file
    decimal: DecimalMark | None = None
    outbox_mb: float = 4.0  # some thousands of events
    records_mb: float = 500.0  # 0 records nothing
    pmu: list[PmuSource] = []
    meter: list[MeterSource] = []
    ami: AmiSource | None = None
    mqtt: MqttSettings
    web: WebSettings = WebSettings()

    @property
    def settings(self) -> Settings:
        return Settings(self.reference, self.learn_s, self.alpha, self.rho_per_hour)

    def read_feeder(self) -> Feeder | None:
        """The file is read, and its cautions are logged, only the first time."""
        return self._read_feeder

    def currents(self, feeder: Feeder | None) -> Metering:
        """The currents whose lines the tables name. Others are known only once a device has answered."""
        named = [current for source in self.pmu for current in source.named_currents()]
        first = (bus for source in self.pmu[:1] for bus in source.named_buses())
        return meter(named, feeder, self.reference or next(first, ""))

    def problems(self) -> list[str]:
        """Those of the top level, and between tables; each table finds its own."""
        found = self._file_options.problems()
        if not found:
            found += self._feeder_problems()
        if problem := site_problem(self.site):
            found.append(f"site = {self.site!r}: {problem}")
        if self.reference == "":
            found.append('reference = "": name the substation bus, or leave the key out')
        for key, allowed, rule in (
            (
                "learn_s",
                self.learn_s is None or 0 < self.learn_s <= MAX_LEARN_S,
                f"above 0, to {MAX_LEARN_S}",
            ),
            ("alpha", 0 < self.alpha < 0.5, "above 0 and below 0.5, such as 1e-5"),
            ("rho_per_hour", 0 < self.rho_per_hour < 1, "above 0 and below 1, such as 0.001"),
            ("outbox_mb", 0.01 <= self.outbox_mb <= MAX_OUTBOX_MB, f"from 0.01 to {MAX_OUTBOX_MB}"),
            ("records_mb", 0 <= self.records_mb <= MAX_RECORDS_MB, f"from 0 to {MAX_RECORDS_MB}"),
        ):
            if not allowed:
                found.append(f"{key} = {getattr(self, key):g}: it must be {rule}")
        for (url, idcode), count in Counter((it.url, it.idcode) for it in self.pmu if it.url).items():
            if count > 1:
                found.append(f"[[pmu]] url = {url!r}, idcode = {idcode}: {count} tables name it; keep one")
        return found + meter_conflicts(self.meter)

    @cached_property
    def _read_feeder(self) -> Feeder | None:
        return read_feeder(self.feeder, self._file_options) if self.feeder else None

    @property
    def _file_options(self) -> FileOptions:
        return FileOptions(encoding=self.encoding, decimal=self.decimal)

    def _feeder_problems(self) -> list[str]:
        try:
            feeder = self.read_feeder()
        except InputError as error:
            return [f"feeder: {line}" for line in str(error).splitlines()]
        if feeder is None:
            return []
        buses = [bus for source in self.pmu for bus in source.named_buses()]
        buses += [source.bus for source in self.meter if source.bus]
        buses += self.ami.named_buses() if self.ami else []
        problems = feeder_problems(feeder, self.reference or None, buses)
        return [f"feeder = {str(self.feeder)!r}: {problem}" for problem in problems]


def load_config(path: Path) -> Config:
    """InputError lists every mistake in the file, and in the files that it names."""
    table = _parse(path)
    reader = TableReader(path.absolute().parent, _EXAMPLES)
    config = reader.read(Config, table)
    problems = reader.problems
    if not (table.get("pmu") or table.get("meter") or "ami" in table):
        problems.append("there is nothing to watch; add a [[pmu]], a [[meter]] or an [ami] table")
    if os.path.lexists(config.state_dir) and not os.path.isdir(config.state_dir):  # noqa: PTH112
        problems.append(f"state_dir = {str(config.state_dir)!r}: this is not a folder; name one")
    if not problems:
        return config
    lines = [re.sub(r"://\S*@", "://***@", problem) for problem in problems[:MAX_PROBLEMS_SHOWN]]
    if len(problems) == 1:
        raise InputError(f"{path}: {lines[0]}")
    more = f"; the first {len(lines)} are" if len(problems) > len(lines) else ""
    raise InputError("\n  ".join([f"{path} has {len(problems)} mistakes{more}:", *lines]))


def _parse(path: Path) -> dict[str, object]:
    text = read_text(path)
    if not text.strip():
        raise InputError(
            f"{path}: the file is empty; a configuration needs site, state_dir, a source and [mqtt]"
        )
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{path}: this is not a configuration; its brackets nest too deeply") from error
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        is_table = path.suffix.lower() in (".csv", ".tsv") or re.match(r"[^=#\n]*[,;][^=\n]*\n", text)
        hint = _TABLE_HINT if is_table else _syntax_hint(line)
        raise InputError(f"{path}: this is not valid TOML: {error}; {hint}") from error


def _syntax_hint(line: str) -> str:
    """Never quotes the line, which might hold a secret."""
    if re.search("[“”„‘’«»]", line):
        return 'retype the curly quotes as plain ones (")'
    if re.search("[\xa0\u2000-\u200b\u202f\u3000\ufeff]", line):
        return "the line holds a no-break or invisible space; type it again"
    if "\\" in line:
        return "write paths with /, or between single quotes"
    if re.search(r"=\s*\d+,\d", line):
        return "write numbers with a decimal point, and nothing between thousands"
    return 'write key = "text", key = 12 or key = true, one to a line and each key once; # starts a remark'
