"""Finds what each column of a head end's export holds: by its name, or else by the words in its heading."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edge_daemon.inputs.metering.meter_words import is_extreme, is_other_quantity, voltage_in, words
from edge_daemon.text import listed
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.tables import NoHeaderError, Table, fold, split_unit

MAX_BYTES = 2_000_000_000
MAX_HEADINGS = 20_000
ROWS_SAMPLED = 200  # to tell whether each time has one row

ALIASES: dict[str, tuple[str, ...]] = {
    "time": (
        "timestamp",
        "datetime",
        "read_time",
        "reading_time",
        "interval_end",
        "end_time",
        "time_utc",
        "ts",
    ),
    "date": ("read_date", "reading_date", "day"),
    "bus": ("bus_name", "bus_id", "node"),
    "meter": (
        "meter_id",
        "meter_number",
        "meter_no",
        "serial_number",
        "serial",
        "device_id",
        "device",
        "mrid",
    ),
    "phase": ("ph",),
    "volts": ("voltage", "v_reading", "volt", "v", "vrms", "voltage_v", "avg_voltage", "average_voltage"),
    **{
        f"volts_{phase}": (
            *(f"{stem}{mark}" for stem in ("voltage", "v", "u") for mark in (phase, f"l{n}", n, f"{phase}n")),
            f"phase_{phase}_voltage",
        )
        for n, phase in enumerate("abc", 1)
    },
    "value": ("reading", "read_value", "reading_value", "interval_value", "val", "read"),
    "unit": ("uom", "units", "unit_of_measure"),
    "quantity": ("channel", "register", "measurement", "reading_type", "parameter", "metric", "obis", "type"),
    "event": ("event_type", "event_name", "event_code", "event_description", "alarm"),
    "status": (),
    # These three name no column, but the file's own words in one: several are joined with |.
    "good": (),
    "power_off": (),
    "power_on": (),
}
WORD_KEYS = ("good", "power_off", "power_on")
HINT = "name the columns with --meter-columns KEY=HEADING,... (under [ami], with the key columns)"

_WORDS = {
    "time": r"time ?stamp|date ?time|\btime\b(?! zone)|\bzeit",
    "date": r"\b(date|datum)\b",
    "bus": r"\b(bus|node)( id| name| no| number)?$",
    "meter": r"\b(meter|device|serial|endpoint|esn|nmi|mpan|badge)( ?(id|name|no|nr|num|number|serial))*$"
    r"|^id$",
    "phase": r"\bphase( code| id| name)?$",
    "value": r"\bvalue$",
    "unit": r"\b(uom|units?( of measure\w*)?)( code| name)?$",
    "quantity": r"\b(channel|register|measure\w*|quantity|obis|variable)( code| name| type)?$"
    r"|\bread\w* type$",
    "event": r"\bevent( type| name| code| text)?$",
}
_STATUS = re.compile(r"qual|status|\b(state|flags?|valid\w*|estimat\w*|missing|outage|error|substituted)\b")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?")


class Voltage(NamedTuple):
    """A column of voltages, and what its heading says of them."""

    place: int
    phase: str = ""
    meter: str = ""
    clock: str = ""  # the time of day, where each has a column


@dataclass
class Sheet:
    """An export. The table's `columns` are by the keys of `ALIASES`."""

    table: Table
    voltages: list[Voltage]
    statuses: list[int]
    units: list[int] = field(default_factory=list)  # the columns that say which rows hold a voltage
    notes: list[str] = field(default_factory=list)


def read_column_map(texts: Iterable[str]) -> dict[str, str]:
    """From `time=Stamp,volts=U`. A comma parts two entries only before a key and its `=`."""
    columns = {}
    for entry in (entry for text in texts for entry in re.split(r",(?=\s*\w+\s*=)", text)):
        key, _, heading = (part.strip() for part in entry.partition("="))
        if key not in ALIASES or not fold(heading):
            raise InputError(
                f"--meter-columns {entry[:60]!r}: write KEY=HEADING; the keys are {', '.join(ALIASES)}"
            )
        columns[key] = heading
    return columns


def open_sheet(path: Path, options: FileOptions | None, mapped: Mapping[str, str]) -> Sheet:
    """A row names its meter; failing that, each meter has a column."""
    named = {key: heading for key, heading in mapped.items() if key not in WORD_KEYS}

    def is_timed(cells: list[str]) -> bool:
        found = _find(cells, named) if 1 < len(cells) <= MAX_HEADINGS else {}
        return bool(found.keys() & {"time", "date"})

    def is_by_row(cells: list[str]) -> bool:
        return is_timed(cells) and bool(_find(cells, named).keys() & {"bus", "meter"})

    expected = f"it needs columns for the time, the meter or bus, and the volts or event; {HINT}"
    try:
        table = Table(path, is_by_row, expected, options, max_bytes=MAX_BYTES)
    except NoHeaderError:
        table = Table(path, is_timed, expected, options, max_bytes=MAX_BYTES)
    return _sheet_of(table, named)


def _sheet_of(table: Table, named: Mapping[str, str]) -> Sheet:
    path, found = table.path, _find(table.header, named)
    statuses = [*found.pop("event", []), *found.pop("status", [])]
    for key, places in found.items():
        if len(places) > 1 and (found.keys() & {"bus", "meter"} or not key.startswith("volts")):
            headings = listed((repr(table.header[place][:60]) for place in places), 4)
            raise InputError(f"{path}: each of {headings} could be the column for {key}; {HINT}")
        table.columns[key] = places[0]
    by_row = table.columns.keys() & {"bus", "meter"}
    sheet = Sheet(table, _by_row(table) if by_row else _by_meter(table, statuses), statuses)
    if not (sheet.voltages or statuses):
        raise InputError(f"{path}: its header, {', '.join(table.header)[:200]!r}, lacks volts; {HINT}")
    if not by_row:
        meters = listed((voltage.meter[:40] for voltage in sheet.voltages), 3)
        sheet.notes.append(f"no column names the meter, so each is taken for one meter's volts: {meters}")
    present = {fold(spelling) for heading in table.header for spelling in (heading, split_unit(heading)[0])}
    sheet.notes += [
        f"it has no column {heading[:60]!r}, which was named for {key}"
        for key, heading in named.items()
        if sheet.voltages and fold(heading) not in present
    ]
    _settle_units(sheet)
    return sheet


def _find(header: list[str], named: Mapping[str, str]) -> dict[str, list[int]]:
    """The places that each key may have. Words settle only what no name has."""
    found = _by_name(header, named)
    settled = {*found} - {"status"} | ({"status"} & named.keys())
    if _has_volts([*found, *named]):
        settled |= {"volts", "volts_a", "volts_b", "volts_c"}
    free = set(range(len(header))).difference(*found.values())
    for place in sorted(free, key=lambda place: (is_extreme(header[place]), place)):
        key = _key_by_words(header[place])
        is_second_best = key in found and is_extreme(header[place]) and not is_extreme(header[found[key][0]])
        if key and key not in settled and not is_second_best:
            found.setdefault(key, []).append(place)
    return found


def _by_name(header: list[str], named: Mapping[str, str]) -> dict[str, list[int]]:
    """The user's names come first. One map serves reads and events, so a file may lack some of them."""
    spellings: dict[str, list[int]] = {}
    for place, heading in enumerate(header):
        for spelling in {fold(heading), fold(split_unit(heading)[0])}:
            spellings.setdefault(spelling, []).append(place)
    barred = (*WORD_KEYS, *(key for key in ALIASES if _has_volts([key]) and "volts" in named))
    usual = [(key, name) for key in ALIASES if key not in barred for name in (key, *ALIASES[key])]
    found: dict[str, list[int]] = {}
    for key, name in (*named.items(), *usual):
        places = sorted(set(spellings.get(fold(name), ())).difference(*found.values()))
        if places and key not in found:
            found[key] = [place for place in places if header[place] == name] or places
    return found


def _has_volts(keys: Iterable[str]) -> bool:
    return any(key.startswith("volts") for key in keys)


def _key_by_words(heading: str) -> str:
    said = words(split_unit(heading)[0])
    if voltage := voltage_in(heading):
        return f"volts_{voltage[0].lower()}".rstrip("_")
    key = next((key for key, pattern in _WORDS.items() if re.search(pattern, said)), "")
    return key or "status" * bool(_STATUS.search(said))


def _by_row(table: Table) -> list[Voltage]:
    columns = table.columns
    clocks = [
        Voltage(p, clock=heading) for p, heading in enumerate(table.header) if _CLOCK.fullmatch(heading)
    ]
    phases = [Voltage(columns[key], phase) for phase in "ABC" if (key := f"volts_{phase.lower()}") in columns]
    # Beside the phases' own columns, a plain `voltage` is their mean.
    plain = [Voltage(columns[key]) for key in ("volts", "value") if key in columns]
    return clocks or phases or plain[:1]


def _by_meter(table: Table, statuses: list[int]) -> list[Voltage]:
    """A heading is its meter's name, less any words for the voltage and its phase."""
    taken = {place for key, place in table.columns.items() if not key.startswith("volts")} | {*statuses}
    free = {p: heading for p, heading in enumerate(table.header) if p not in taken and fold(heading)}
    marked = {p: heading for p, heading in free.items() if voltage_in(heading) and _meter_in(heading)}
    voltages = [
        Voltage(place, (voltage_in(heading) or ("",))[0], _meter_in(heading) if marked else heading)
        for place, heading in (marked or free).items()
        if marked or not is_other_quantity(heading)
    ]
    keys = [key for key in ("date", "time", "phase", "unit", "quantity") if key in table.columns]
    times = [tuple(map(row.text, keys)) for row in islice(table, ROWS_SAMPLED)]
    names = {(voltage.meter, voltage.phase) for voltage in voltages if _meter_in(voltage.meter)}
    if len(names) < max(2, len(voltages)) or 2 * len(set(times)) <= len(times):
        raise InputError(f"{table.path}: no column names the bus or the meter; {HINT}")
    return voltages


def _meter_in(heading: str) -> str:
    """`m1` of `m1 Voltage L2 (V)` and of `V_m1`."""
    mark = (
        r"(?i:volts?|voltage|k?v|vrms|rms|avg|average|mag|magnitude|phase|[vu]?l[123]|[vu][123abc]n?|[abc])"
    )
    name = re.sub(rf"^({mark}(\W|_|$)+)+", "", split_unit(heading[-200:])[0])
    return re.sub(rf"((\W|_){{1,3}}{mark})+$", "", name)


def _settle_units(sheet: Sheet) -> None:
    """A heading's unit is a factor. A column of units or quantities counts if it ever names a voltage."""
    table = sheet.table
    for place in (voltage.place for voltage in sheet.voltages):
        heading, unit = table.header[place], table.units[place]
        if is_other_quantity(unit) or (unit in ("A", "%") and not voltage_in(heading)):
            raise InputError(f"{table.path}: {heading[:60]!r} is in {unit[:20]}, which is no voltage; {HINT}")
        table.factors[place] = (voltage_in(unit) or voltage_in(heading) or ("", 1.0))[1]
    said = [table.columns[key] for key in ("unit", "quantity") if key in table.columns and sheet.voltages]
    sheet.units = [place for place in said if any(voltage_in(row.text(place)) for row in table)]
    is_plain = any(v.clock or v.meter or v.place == table.columns.get("value") for v in sheet.voltages)
    if is_plain and not sheet.units:
        sheet.units = said  # then no row holds one
    if not sheet.units and [Voltage(table.columns.get("value", -1))] == sheet.voltages:
        sheet.voltages = []
        if not sheet.statuses:
            heading = table.header[table.columns["value"]][:60]
            raise InputError(
                f"{table.path}: nothing says that {heading!r} holds volts; if it does, give "
                f"--meter-columns volts={heading} (under [ami], the key columns)"
            )
    sheet.notes += [
        f"the column {table.header[place][:60]!r} never names a voltage, and is not used"
        for place in said
        if place not in sheet.units
    ]
