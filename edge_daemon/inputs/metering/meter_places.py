"""Where each meter is: the table from meter to bus."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from edge_daemon.detect.samples import Census, MeterEvent
from edge_daemon.detect.settings import MAX_METERS as MAX_METERS
from edge_daemon.inputs.metering.meter_columns import ALIASES
from edge_daemon.inputs.spreadsheet import plain_text
from protocols.errors import InputError
from protocols.file_options import FileOptions
from protocols.meters.phases import read_phase
from protocols.tables import Column, read_table

MAX_TABLE_BYTES = 20_000_000
MAX_NAME_CHARS = 100
MAX_UNKNOWN = 20  # meters that the table lacks, whose names are kept
DEFAULT_PHASE = "A"

_TOO_MANY = f"there are over {MAX_METERS:,} meters; keep those of one feeder"

Place = tuple[str, str]  # bus and phase


@dataclass
class Places:
    """Where each meter is. Without a `table`, a meter's name is its bus. Methods raise ValueError."""

    table: Mapping[str, Place] | None = None  # the phase may be empty
    unknown: set[str] = field(default_factory=set)  # some of the meters that the table lacked
    _speakers: dict[Place, tuple[int, str]] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def census(self) -> Census:
        return Census(tuple((*place, count) for place, count in Counter((self.table or {}).values()).items()))

    @cached_property
    def shared(self) -> bool:
        """Whether the table has a bus with several meters."""
        return len({bus for bus, _ in (self.table or {}).values()}) < len(self.table or {})

    def has_one_phase(self, meter: str) -> bool:
        return bool(meter and self.table and self.table.get(_meter_key(meter), ("", ""))[1])

    def find(self, bus: str, meter: str, phase: str, default: str = DEFAULT_PHASE) -> Place | None:
        """The bus and phase of a read, or None if its meter is not ours."""
        if not (bus or meter):
            raise ValueError("neither a bus nor a meter is named; fill one in")
        if max(len(bus), len(meter), len(phase)) > MAX_NAME_CHARS:
            raise ValueError(f"a name is over {MAX_NAME_CHARS} characters; shorten it")
        wired = ""
        if self.table is not None and meter:
            if (place := self.table.get(_meter_key(meter))) is None:
                if len(self.unknown) < MAX_UNKNOWN:
                    self.unknown.add(meter[:40])
                return None
            bus, wired = place
        # The table's phase wins: a one-phase meter calls its own phase A or L1, whichever it hangs on.
        return bus or meter, wired or (read_phase(phase) if phase else default)

    def event(self, time_us: int, bus: str, meter: str, *, powered: bool) -> MeterEvent | None:
        """Only the table gives its phase: a meter's own name for it says nothing of the feeder's."""
        place = self.find(bus, meter, "", "")
        name = _meter_key(meter) if self.table and meter else meter or bus
        return place and MeterEvent(time_us, *place, name, powered)

    def speaks(self, place: Place, meter: str) -> bool:
        """Whether `meter` gives the voltage at `place`: of those that have sent one, the first in the table.

        Two meters never agree exactly, and taking turns between them would look like steps.
        """
        key = _meter_key(meter)
        rank = self._order.get(key, 0) if self.shared else 0, key
        if place not in self._speakers and len(self._speakers) >= MAX_METERS:
            raise ValueError(_TOO_MANY)
        self._speakers[place] = best = min(self._speakers.get(place, rank), rank)
        return best == rank

    @cached_property
    def _order(self) -> dict[str, int]:
        return {meter: row for row, meter in enumerate(self.table or {})}


def _meter_key(meter: str) -> str:
    """Spreadsheets drop a serial number's leading zeros."""
    return meter.casefold().lstrip("0")


def read_meter_table(path: Path, options: FileOptions | None = None) -> dict[str, tuple[str, str]]:
    columns = {"meter": Column(*ALIASES["meter"], "id"), "bus": Column(*ALIASES["bus"])}
    columns["phase"] = Column(required=False)
    places: dict[str, tuple[str, str]] = {}
    for row in read_table(path, columns, options, max_bytes=MAX_TABLE_BYTES):
        meter, bus, phase = plain_text(row.text("meter")), plain_text(row.text("bus")), row.text("phase")
        if not (meter and bus):
            raise row.error("this cell is empty; fill it in, or remove the row", "bus" if meter else "meter")
        if re.fullmatch(r"\d[.,]\d+E\+\d+", meter):
            raise row.error(f"a spreadsheet has rounded the number to {meter}; keep it as text", "meter")
        try:
            place = bus, read_phase(phase) if phase and phase.upper() != "ABC" else ""
        except ValueError as error:
            raise row.error(str(error), "phase") from error
        if places.setdefault(_meter_key(meter), place) != place:
            raise row.error(f"meter {meter!r} is listed above, at another bus or phase; keep one row")
        if len(places) > MAX_METERS:
            raise row.error(_TOO_MANY)
    if not places:
        raise InputError(f"{path}: there is a header and nothing below it; add a row for each meter")
    return places
