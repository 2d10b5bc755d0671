"""From a PMU's stations and channels to buses and phases, and from STAT to holes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Channel, CurrentChannel, Layout, Samples
from edge_daemon.inputs.pmu.currents import choose_currents, offered_by
from edge_daemon.inputs.pmu.first_mapping import first_voltages
from edge_daemon.inputs.pmu.overrides import ChannelMap, Overrides
from edge_daemon.inputs.pmu.voltages import choose_voltages, voltage_labels, voltage_phases
from edge_daemon.text import listed
from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.data import (
    CLOCK_QUALITY,
    STAT_CLOCK,
    STAT_UNTRUSTED,
    DataLayout,
    clock_adrift,
    float_scale,
)
from protocols.errors import InputError
from protocols.phase_names import names_a_current
from protocols.phase_pairs import ToNeutral

PHASES = ("A", "B", "C", POSITIVE_SEQUENCE)
WORST_LOCKED_QUALITY = 4  # within 1 µs, or 0.02°: any more is as large as the angle along a line
MAX_RATE = 1000  # frames a second
MAX_NAMES_LISTED = 12


def phases_of(phasors: Sequence[Phasor]) -> list[str | None]:
    """The phase of each of a station's phasors that is a voltage to neutral, and says or shows which."""
    phases = voltage_phases(phasors, voltage_labels(phasors))
    return [phases[at] if phases.get(at) in PHASES else None for at in range(len(phasors))]


class Mapper:
    """Turns one stream's data frames into `Samples`, whose times are still the device's own stamps.

    `source` names the stream in messages. `notes` says what was left out or assumed.

    With `first_mapping`, each station gives what it gave the first release: its choice of voltages, floats
    without CFG-3's scale, and only listed currents. `outdated` has those whose values differ for that.
    """

    def __init__(
        self,
        source: str,
        data: DataLayout,
        overrides: Overrides | None = None,
        *,
        first_mapping: bool = False,
    ) -> None:
        self._first_mapping, self.outdated = first_mapping, set[int]()
        self.data, self.notes = data, list[str]()
        self._source, self._overrides = source, overrides or Overrides()
        config = data.config
        if config.data_rate == 0 or config.data_rate > MAX_RATE:
            raise self._error(
                f"DATA_RATE is {config.data_rate}; set the device to 1 to {MAX_RATE} frames a second"
            )
        self._reversed: set[tuple[int, int]] = set()
        self.chosen = self._choose(config)  # by station and phasor, each counted from 0
        voltages = {at: to for at, to in self.chosen.items() if isinstance(to, Channel)}
        currents = {at: to for at, to in self.chosen.items() if isinstance(to, CurrentChannel)}
        if not voltages:
            raise self._error("; ".join(["it has no voltage to watch", *self.notes[:3]]))
        self._to_neutral = ToNeutral(list(voltages.values()))
        channels = tuple(Channel(*it) for it in self._to_neutral.channels)
        for named in (channels, [(bus, "".join(sorted(phase))) for bus, phase in voltages.values()]):
            for (bus, phase), count in Counter(named).most_common(1):
                if count > 1:
                    raise self._error(
                        f"{count} channels are bus {bus!r} phase {phase}; give each its own bus"
                    )
        if paired := list(dict.fromkeys(bus for bus, phase in voltages.values() if len(phase) > 1)):
            self.notes.append(
                f"at bus {listed(paired)} only voltages between phases are measured: where two or three "
                "phases read dead, one of them may be live"
            )
        self.layout = Layout(channels, config.period_s, tuple(currents.values()))
        self._measured = len(voltages)
        first = np.cumsum([0, *(len(station.phasors) for station in config.stations)])
        places = [*voltages, *currents]
        self._stations = np.array([station for station, _ in places])
        columns = first[self._stations] + [phasor for _, phasor in places]
        self._columns = None if np.array_equal(columns, np.arange(first[-1])) else columns
        self._negated = [column for column, at in enumerate(places) if at in self._reversed]
        scales = tuple(_scale(config, *at) if at[0] in self.outdated else 1 for at in places)
        self._unscale = 1 / np.array(scales) if self.outdated else None
        # Mappers of one shape read each other's frames alike, so their frames can be read together.
        # One with pairs remembers its own buses' voltages.
        self.shape = (
            data.shape,
            tuple(places),
            len(voltages),
            tuple(self._negated),
            scales,
            self if paired else None,
        )

    def samples(self, frames: bytes) -> Samples:
        data, count = self.data, self._measured
        words = data.words(frames)
        values, stat = data.phasors(words), data.stat(words)
        if self._columns is not None:
            values = values.take(self._columns, axis=1)
        if self._unscale is not None:
            values = values * self._unscale
        if self._negated:
            values[:, self._negated] *= -1
        unlocked = np.zeros((len(words), count), bool)
        if np.count_nonzero(stat & (STAT_UNTRUSTED | STAT_CLOCK)):
            adrift = clock_adrift(stat).take(self._stations, axis=1)
            values[stat.take(self._stations, axis=1) & STAT_UNTRUSTED != 0] = complex(np.nan, np.nan)
            values[:, count:][adrift[:, count:]] = complex(np.nan, np.nan)  # a current needs its angle
            unlocked |= adrift[:, :count]
        # A concentrator's frames tell of its own clock, which measures nothing.
        if len(data.stat_offsets) == 1 and np.count_nonzero(flags := data.time_flags(words)):
            unlocked |= (flags & CLOCK_QUALITY > WORST_LOCKED_QUALITY)[:, None]
        amps = values[:, count:] if self.layout.currents else None
        volts, unlocked = self._to_neutral.convert(values[:, :count], unlocked)
        return Samples(self.layout, data.time_us(words), volts, unlocked, amps)

    def _choose(self, config: Config) -> dict[tuple[int, int], Channel | CurrentChannel]:
        stations, names = config.stations, station_names(config)
        buses = self._buses(names)
        labels = [voltage_labels(it.phasors) for it in stations]
        every = {label for own in labels for label in own.values()}
        phases = [voltage_phases(it.phasors, own, every) for it, own in zip(stations, labels, strict=True)]
        offered = [
            offered_by(it.phasors, phasor_names(it), has_voltage=any(own.values()), elsewhere=every)
            for it, own in zip(stations, phases, strict=True)
        ]
        entries, lacking = self._entries(stations, names)
        with_currents = [name for name, bus, it in zip(names, buses, offered, strict=True) if bus and it]
        self._note_misplaced_toward(names, with_currents)
        chosen: dict[tuple[int, int], Channel | CurrentChannel] = {}
        for index, (name, bus) in enumerate(zip(names, buses, strict=True)):
            tables = {at: it for at, it in entries[index].items() if it.toward or at in offered[index]}
            voltages = {
                at: Channel(it.bus or bus or name, it.phase)
                for at, it in entries[index].items()
                if at not in tables
            }
            if bus and not voltages and name not in lacking:
                found = choose_voltages(
                    name, stations[index].phasors, labels[index], phases[index], self.notes
                )
                first = first_voltages(stations[index].phasors) if self._first_mapping else {}
                if not first.items() <= found.items():
                    found = first
                    self.outdated.add(index)
                voltages = {at: Channel(bus, phase) for at, phase in found.items() if at not in tables}
            toward = self._overrides.toward_of(name, alone=with_currents == [name]) if bus else None
            if self._first_mapping and any(_scale(config, index, at) != 1 for at in (*voltages, *tables)):
                self.outdated.add(index)
            if index in self.outdated:
                toward = ""
            own = [Channel(*it) for it in ToNeutral(list(voltages.values())).channels]
            used = choose_currents(name, bus or name, own, offered[index], tables, toward, self.notes)
            chosen |= {(index, at): it.channel for at, it in used.items()}
            chosen |= {(index, at): channel for at, channel in voltages.items()}
        return dict(sorted(chosen.items()))

    def _buses(self, names: list[str]) -> list[str]:
        """Each station's, or "". One that was renamed or removed must not cost the others their watch."""
        overrides = self._overrides
        buses = [overrides.buses.get(name, name) for name in names]
        if gone := sorted(overrides.buses.keys() - names):
            unlisted = [name for name in names if name not in overrides.buses]
            now = f"; it has {_listed(unlisted)}, which `buses` doesn't name" if unlisted else ""
            self.notes.append(f"`buses` names {_listed(gone)}, and it has no such station{now}")
            taken = set(map(overrides.buses.get, names)).intersection(unlisted)
            buses = ["" if name in taken else bus for name, bus in zip(names, buses, strict=True)]
        if overrides.bus is None:
            return buses
        if sum(map(bool, buses)) != 1:
            raise self._error(
                f"it has {len(names)} stations ({_listed(names)}), so it is not one bus "
                f"{overrides.bus!r}; in a configuration, `buses` names each station's"
            )
        return [bus and overrides.bus for bus in buses]

    def _entries(
        self, stations: Sequence[Station], names: list[str]
    ) -> tuple[list[dict[int, ChannelMap]], set[str]]:
        """Each station's tables by position, and the stations that lack a voltage which a table names."""
        entries, lacking = [dict[int, ChannelMap]() for _ in stations], set[str]()
        for entry in self._overrides.channels:
            try:
                index, at = self._find(entry, stations, names)
            except LookupError as error:
                is_current = entry.toward or names_a_current(entry.name)
                self.notes.append(f"a {'current' if is_current else 'voltage'} is left out: {error}")
                if not is_current and (entry.station or len(names) == 1):
                    lacking.add(entry.station or names[0])
                continue
            entries[index][at] = entry
            if entry.sign < 0:
                self._reversed.add((index, at))
        return entries, lacking

    def _note_misplaced_toward(self, names: list[str], with_currents: list[str]) -> None:
        toward = self._overrides.toward
        if isinstance(toward, dict):
            if unknown := [name for name in toward if name not in names]:
                self.notes.append(f"`toward` names {_listed(unknown)}, and the stations are {_listed(names)}")
        elif toward and not with_currents:
            self.notes.append("`toward` is not used, as the device sends no current")
        elif toward and len(with_currents) > 1:
            self.notes.append(
                f"`toward` is not used, as several stations have currents ({_listed(with_currents)}); "
                f'name each, as in toward = {{ "{with_currents[0]}" = "{toward}" }}'
            )

    def _find(self, entry: ChannelMap, stations: Sequence[Station], names: list[str]) -> tuple[int, int]:
        if entry.station and entry.station not in names:
            raise LookupError(f"it has no station {entry.station!r}, only {_listed(names)}")
        channels = {
            (s, p): name
            for s, station in enumerate(stations)
            for p, name in enumerate(phasor_names(station))
            if entry.station in (None, names[s])
        }
        found = [at for at, name in channels.items() if name == entry.name]
        if not found:
            raise LookupError(f"it has no channel {entry.name!r}, only {_listed(list(channels.values()))}")
        if len(found) > 1:
            raise LookupError(
                f"{len(found)} stations have a channel {entry.name!r}; say which with `station`"
            )
        return found[0]

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._source}: {cause}")


def station_names(config: Config) -> list[str]:
    """Each station's name, made unique: a blank one is its IDCODE, and twins become NAME#IDCODE."""
    names = [station.name or str(station.idcode) for station in config.stations]
    return _unique(_unique(names, [s.idcode for s in config.stations]), range(1, len(names) + 1))


def phasor_names(station: Station) -> list[str]:
    """Each phasor's name, made unique: twins become NAME#POSITION, counted from 1."""
    return _unique([phasor.name for phasor in station.phasors], range(1, len(station.phasors) + 1))


def _scale(config: Config, station: int, phasor: int) -> float:
    return float_scale(config, config.stations[station], config.stations[station].phasors[phasor])


def _unique(names: list[str], tags: Sequence[int]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}#{tag}" for name, tag in zip(names, tags, strict=True)]


def _listed(names: list[str]) -> str:
    return listed(map(repr, names), MAX_NAMES_LISTED)
