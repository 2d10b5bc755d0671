"""A PMU's measurement in words, with the configuration to paste."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Channel, CurrentChannel
from edge_daemon.events import stamp
from edge_daemon.inputs.pmu.currents import offered_by
from edge_daemon.inputs.pmu.mapping import phasor_names, station_names
from edge_daemon.inputs.pmu.probe import Measurement
from edge_daemon.inputs.pmu.source import PmuSource
from edge_daemon.text import printable
from protocols.c37118.config import Format
from protocols.c37118.data import (
    STAT_CONFIG_CHANGE,
    STAT_SORTED_BY_ARRIVAL,
    STAT_SYNC_LOST,
    STAT_TRIGGER,
    STAT_UNTRUSTED,
    time_quality_in_words,
)

CLOCK_FAILED, LAST_CLOCK_CODE = 15, 11
PLAUSIBLE_LATENCY_S = -0.05, 2.0  # beyond these it is a difference of clocks
_STAT_WORDS = {
    STAT_UNTRUSTED: "DATA NOT TO BE TRUSTED",
    STAT_SYNC_LOST: "CLOCK UNLOCKED",
    STAT_SORTED_BY_ARRIVAL: "SORTED BY ARRIVAL",
    STAT_TRIGGER: "trigger",
    STAT_CONFIG_CHANGE: "configuration change",
}


def describe(source: PmuSource, found: Measurement, saved: Path | None = None) -> str:
    lines = [*_summary(source, found), *_stations(found)]
    lines += [line for warning in found.warnings for line in ("", f"Note: {warning}")]
    lines += ["", "For the configuration:", "", *_table(source, found, saved)]
    return "\n".join(map(printable, lines))


def _summary(source: PmuSource, found: Measurement) -> Iterator[str]:
    config, rate = found.config, found.config.data_rate
    yield f"Device   {source.url}, IDCODE {source.idcode}, {config.kind.name[:3]}-{config.kind.name[3]}"
    if found.header:
        yield f"Header   {found.header.strip()[:200]}"
    stated = f"{rate} frames a second" if rate >= 0 else f"a frame every {-rate} s"
    yield f"Rate     {stated}" + (f"; measured {found.rate:.4g} a second" if found.rate else "")
    yield (
        f"Frames   {len(found.values.time_us)} received, {found.missing_frames} missing, "
        f"{found.crc_errors} with a bad CRC, {found.bad_stamps} with a bad stamp"
    )
    yield f"Clock    {_clock(found.clock_quality)}; newest stamp {stamp(int(found.values.time_us[-1]))}"
    if PLAUSIBLE_LATENCY_S[0] <= found.latency_s <= PLAUSIBLE_LATENCY_S[1]:
        yield f"Latency  {found.latency_s * 1000:.0f} ms, by this computer's clock"
    else:
        side = "behind" if found.latency_s > 0 else "ahead of"
        yield f"Latency  unknown: its stamps are {abs(found.latency_s):,.1f} s {side} this computer's clock"


def _clock(quality: int) -> str:
    if quality == 0:
        return "locked"
    if quality <= LAST_CLOCK_CODE:
        return f"UNLOCKED, within {10.0 ** (quality - 10):g} s"
    return "FAILED" if quality == CLOCK_FAILED else f"unknown quality {quality}"


def _stations(found: Measurement) -> Iterator[str]:
    values, chosen = found.values, found.mapper.chosen if found.mapper else {}
    assert values.stat is not None and values.frequency_hz is not None
    phasors, stats = iter(values.phasors[-1]), np.bitwise_or.reduce(values.stat, axis=0)
    last = found.samples
    volts = dict(zip(last.layout.channels, last.volts[-1], strict=True)) if last else {}
    for index, (station, name) in enumerate(
        zip(found.config.stations, station_names(found.config), strict=True)
    ):
        number = "float" if Format.FLOAT_PHASORS in station.format else "integer"
        notation = "polar" if Format.POLAR in station.format else "rectangular"
        flags = [words for bits, words in _STAT_WORDS.items() if stats[index] & bits]
        flags += sorted({time_quality_in_words(it) for it in set(values.stat[:, index].tolist())})
        status = ", ".join(filter(None, flags)) or "good"
        frequency = f"{values.frequency_hz[-1, index]:.3f} Hz of {station.nominal_hz}"
        yield ""
        yield f"Station {name} (IDCODE {station.idcode}): {number} {notation}, {frequency}, status {status}"
        for at, (phasor, label) in enumerate(zip(station.phasors, phasor_names(station), strict=True)):
            value, to = next(phasors), chosen.get((index, at))
            unit = "A" if phasor.is_current or isinstance(to, CurrentChannel) else "V"
            reading = f"{abs(value):11.2f} {unit} {np.angle(value, deg=True):8.2f}°"
            use = f"bus {to.bus}, phase{'s' * (len(to.phase) > 1)} {to.phase}" if to else "not used"
            if isinstance(to, CurrentChannel):
                use += _power(value, volts.get(Channel(to.bus, to.phase), np.nan), to.phase)
            yield f"  {label:16} {'absent' if np.isnan(value) else reading:>23}  {use}"


def _power(amps: complex, volts: complex, phase: str) -> str:
    """What flows the way that the transformer faces, by which a wrong phase or sign shows at a glance."""
    kva = volts * amps.conjugate() / 1000 * (3 if phase == POSITIVE_SEQUENCE else 1)
    return f", {kva.real:,.1f} kW, {kva.imag:,.1f} kvar" if np.isfinite(kva) else ""


def _table(source: PmuSource, found: Measurement, saved: Path | None) -> Iterator[str]:
    yield "[[pmu]]"
    yield f"url = {_quoted(source.url)}"
    yield f"idcode = {source.idcode}"
    if config_file := source.config_file or saved:
        yield f"{'' if source.config_file else '# '}config_file = {_quoted(str(config_file.resolve()))}"
    names = station_names(found.config)
    if len(names) == 1:
        yield f"bus = {_quoted(names[0])}  # change it to the feeder's name for this bus"
    else:
        yield f'# buses = {{ {_quoted(names[0] if names else "")} = "7" }}  # to rename stations'
    chosen = found.mapper.chosen if found.mapper else {}
    watched = {station for (station, _), to in chosen.items() if isinstance(to, Channel)}
    gauged = {station for (station, _), to in chosen.items() if isinstance(to, CurrentChannel)}
    if gauged:
        each = ", ".join(f'{_quoted(names[at])} = "BUS"' for at in sorted(gauged))
        yield "# Where several lines leave a bus, name the bus that the one with the currents leads to:"
        yield '# toward = "BUS"' if len(names) == 1 else f"# toward = {{ {each} }}"
    yield from _current_tables(found, sorted(watched - gauged))
    left_out = [
        at for at, station in enumerate(found.config.stations) if station.phasors and at not in watched
    ]
    for at in left_out[:1]:
        yield "# [[pmu.channel]]  # one for each voltage to watch, of the stations that were left out"
        yield f"# station = {_quoted(names[at])}"
        yield f"# name = {_quoted(phasor_names(found.config.stations[at])[0])}"
        yield '# phase = "A"'


def _current_tables(found: Measurement, stations: list[int]) -> Iterator[str]:
    """For the stations whose currents were not used."""
    names = station_names(found.config)
    for at in stations:
        station = found.config.stations[at]
        offered = offered_by(station.phasors, phasor_names(station), has_voltage=True).values()
        phased = [it for it in offered if it.phase in ("A", "B", "C")]
        for name, phase in phased or (offered if len(offered) >= len("ABC") else ()):
            yield "# [[pmu.channel]]  # a current: fill in the bus that its line leads to"
            yield f"# station = {_quoted(names[at])}"
            yield f"# name = {_quoted(name)}"
            yield f'# phase = "{phase or "A"}"'
            yield '# toward = "BUS"'


def _quoted(text: str) -> str:
    """As a TOML string that is also safe on a terminal."""
    return '"' + "".join(c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08X}" for c in text) + '"'
