"""A scenario: a feeder, its instruments, and what happens to them. From a TOML file, or in code:

Scenario("baran33", 330, [Outage(320, "L7")], closed="all", learn_s=300)
"""

import difflib
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta, Struct, field

from protocols.errors import InputError
from protocols.text_files import read_text
from replay.events import NonNegative, Positive, ScenarioEvent, Share, snake_case
from replay.grid import Grid
from replay.grid_files import packaged_grid, read_grid
from replay.radial import Tree
from replay.windows import FilterClass

SCENARIOS = Path(__file__).with_name("scenarios")
VERSION = 1
NAME_KEYS = (
    "bus",
    "buses",
    "line",
    "closed",
    "source",
    "currents",
    "m_class",
    "fuses",
    "reclosers",
    "wrong_phase",
)
RecordPart = Literal["lengths", "phase_impedances", "devices", "loads", "capacitors", "coordinates"]


class Pmus(Struct, frozen=True, forbid_unknown_fields=True):
    buses: Sequence[str] | Literal["all"] = "all"  # the first is the reference
    currents: bool | Sequence[str] = False  # of these lines, or of every line at each of those buses
    noise_pu: Share = 2e-5  # of the magnitude, and in radians of the angle
    ratio_error: Share = 0.002  # of each instrument transformer, likewise
    filter: FilterClass | None = None  # None is P where anything needs it, and else a short smoothing
    m_class: Sequence[str] = ()  # the buses whose filter is M, whatever the others' is
    ct_ratio_error: Share | None = None  # None is `ratio_error`
    ct_saturation_amps: Annotated[float, Meta(ge=1, le=1e9)] | None = None  # with no DC offset


class Records(Struct, frozen=True, forbid_unknown_fields=True):
    """How the feeder file differs from the feeder, beyond its ohms."""

    leave_out: Sequence[RecordPart] | Literal["all"] = ()
    load_error: Share = 0.3  # each load is wrong by up to this share
    solar: bool = False  # whether the plants are recorded
    wrong_phase: Sequence[str] = ()  # the first lines of single-phase laterals


class ColdLoad(Struct, frozen=True, forbid_unknown_fields=True):
    """A load that was off for `after_s` or more returns `factor` times as large, and decays to normal."""

    factor: Annotated[float, Meta(ge=1, le=5)] = 2.0
    decay_s: Positive = 300.0
    after_s: Positive = 10.0


class Meters(Struct, frozen=True, forbid_unknown_fields=True):
    buses: Sequence[str] | Literal["all", "rest"] = "rest"  # the rest are those without a PMU
    period_s: Positive = 60.0
    bias: Share = 0.003
    resolution_volts: NonNegative = 0.1
    unpowered: Literal["zero", "silent", "frozen"] = "zero"  # what one gives while its bus is dead
    glitches: Share = 0.0  # of the reads, those that are zero, full scale or a sentinel


class Gasps(Struct, frozen=True, forbid_unknown_fields=True):
    """Customers' meters, which report only the loss and the return of their supply."""

    kw_each: Positive = 5.0  # of the load, for each meter
    heard: Share = 0.7
    late_s: tuple[NonNegative, NonNegative] = (2.0, 20.0)
    misplaced: Share = 0.03  # recorded at another meter's bus
    pulls_per_hour: NonNegative = 0.0  # of one meter, for some minutes


class Solar(Struct, frozen=True, forbid_unknown_fields=True):
    bus: str
    kw: Positive
    storage: bool = False  # with a battery, it keeps an island alive
    power_factor: Annotated[float, Meta(ge=0.5, le=1)] = 1.0


class Scenario(Struct, frozen=True, forbid_unknown_fields=True):
    feeder: str  # a packaged one, or a feeder CSV
    duration_s: Positive
    events: Sequence[ScenarioEvent] = field(default=(), name="event")
    about: str = ""
    seed: Annotated[int, Meta(ge=0)] = 0
    learn_s: Positive | None = None  # the quiet stretch that the scenario leaves for the detector
    rate_hz: Annotated[float, Meta(ge=1e-4, le=240)] | None = None  # None is twice `hz`
    period_s: Annotated[float, Meta(ge=1 / 240, le=1e4)] | None = None  # instead of `rate_hz`
    hz: Literal[50, 60] | None = None  # None is the feeder's own
    start: datetime = datetime(2026, 6, 1, 12, tzinfo=UTC)  # the sun follows this clock
    closed: Sequence[str] | Literal["all"] = ()  # ties that are closed in the normal state
    balanced: bool = False  # solve and report one phase, which stands for all three
    world: Literal["field", "paper"] = "field"  # paper: Gaussian load increments, and all else perfect
    daily: bool = False  # loads and sun follow the time of day
    impedance_error: Share = 0.1  # how wrong the feeder file may be
    pmus: Pmus = Pmus()
    meters: Meters | None = None
    solar: Sequence[Solar] = ()
    loads: str | None = None  # these three go with a feeder CSV
    kv: Annotated[float, Meta(ge=1e-3, le=1e9)] | None = None
    source: str | None = None
    version: int = VERSION
    fuses: Sequence[str] | Literal["laterals"] | None = None  # None is the feeder's own
    reclosers: Sequence[str] | None = None
    load_share: Annotated[float, Meta(ge=0.01, le=10)] = 1.0  # of the listed loads, which the records keep
    records: Records = Records()
    inrush: Annotated[float, Meta(ge=0, le=25)] = 0.0  # times the load, on the worst phase
    cold_load: ColdLoad | None = None
    gasps: Gasps | None = None

    def grid(self) -> Grid:
        if self.has_feeder_file():
            return read_grid(
                Path(self.feeder), Path(self.loads) if self.loads else None, self.kv, self.source
            )
        if self.kv is not None or self.source is not None:
            raise InputError(
                f"`kv` and `source` go with a feeder CSV, which needs both its loads and `kv`; "
                f"{self.feeder!r} is not a CSV, so leave them out"
            )
        return packaged_grid(self.feeder)

    def has_feeder_file(self) -> bool:
        return self.loads is not None or bool(Path(self.feeder).suffix)

    def fit(self, grid: Grid) -> Grid:
        """`grid` as this scenario has it."""
        grid = grid.with_closed([b.id for b in grid.branches] if self.closed == "all" else self.closed)
        grid = replace(
            grid, hz=self.hz or grid.hz, source_ohm=0j if self.world == "paper" else grid.source_ohm
        )
        if self.fuses is not None:
            laterals = self.fuses == "laterals"
            grid = grid.with_devices(
                "fuse", [b.id for b, _ in Tree(grid).laterals()] if laterals else self.fuses
            )
        if self.reclosers is not None:
            grid = grid.with_devices("recloser", self.reclosers)
        if (share := self.load_share) != 1:
            loads = (replace(x, kw=x.kw * share, kvar=x.kvar * share) if x.kw > 0 else x for x in grid.loads)
            grid = replace(grid, loads=tuple(loads))
        return grid.as_balanced() if self.balanced else grid


def packaged_scenarios() -> list[str]:
    return sorted(path.stem for path in SCENARIOS.glob("*.toml"))


def load_scenario(name_or_path: str | Path) -> Scenario:
    """A packaged scenario by its name, or a file. Paths inside a file start at its folder."""
    path = Path(name_or_path)
    if name_or_path in packaged_scenarios():
        path = SCENARIOS / f"{name_or_path}.toml"
    elif not os.path.exists(path):  # noqa: PTH110 (this one never raises)
        raise InputError(
            f"{path}: no such file or scenario; those packaged are {', '.join(packaged_scenarios())}"
        )
    try:
        table = _names_as_text(tomllib.loads(read_text(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not TOML: {error}; correct it") from error
    if table.get("version", VERSION) != VERSION:
        raise InputError(f"{path}: version {table['version']!r} is not {VERSION}; upgrade linewatch")
    try:
        scenario = msgspec.convert(table, Scenario)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(str(error), table)}") from error
    if not scenario.has_feeder_file():
        return scenario
    loads = scenario.loads and str(path.parent / scenario.loads)
    return msgspec.structs.replace(scenario, feeder=str(path.parent / scenario.feeder), loads=loads)


def _names_as_text(value: Any, key: str = "") -> Any:
    """`bus = 7` means `bus = "7"`."""
    if isinstance(value, dict):
        return {name: _names_as_text(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_names_as_text(item, key) for item in value]
    return str(value) if type(value) is int and key in NAME_KEYS else value


def _explain(message: str, table: dict[str, Any]) -> str:
    """msgspec's complaint, with its place as a reader would count, and the fix."""
    cause, _, where = message.partition(" - at `$")
    steps = re.findall(r"\w+", where)
    found: Any = table
    for step in steps:
        found = found[int(step) if step.isdigit() else step]
    place = " ".join(str(int(step) + 1) if step.isdigit() else step for step in steps)
    events = {snake_case(kind.__name__): kind for kind in get_args(ScenarioEvent)}
    if unknown := re.search("unknown field `(.*)`", cause):
        kinds: dict[str, type[Struct]] = {"": Scenario, "pmus": Pmus, "meters": Meters, "solar": Solar}
        kinds |= {"records": Records, "cold_load": ColdLoad, "gasps": Gasps}
        kind = kinds.get("".join(steps[:1])) or events[found["type"]]
        cause = f"unknown key {unknown[1]!r}; {_choose(unknown[1], kind.__struct_encode_fields__)}"
    elif missing := re.search("missing required field `(.*)`", cause):
        cause = f"the key {missing[1]!r} is missing; add it"
    elif steps[-1:] == ["type"]:
        cause = f"there is no event {found!r}; {_choose(str(found), list(events))}"
    else:
        cause = f"{str(found)[:60]!r} won't do ({cause}); correct it"
    return f"{place}: {cause}" if place else cause


def _choose(word: str, known: Sequence[str]) -> str:
    near = difflib.get_close_matches(word.lower(), known, 1)
    return f"did you mean {near[0]!r}?" if near else f"choose among {', '.join(known)}"
