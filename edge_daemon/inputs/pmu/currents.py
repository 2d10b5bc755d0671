"""Which of a station's currents are used, and as what. Whatever is odd is a note, never an error."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from edge_daemon.detect.samples import POSITIVE_SEQUENCE, Channel, CurrentChannel
from edge_daemon.inputs.pmu.overrides import ChannelMap
from edge_daemon.inputs.pmu.voltages import BY_COMPONENT
from edge_daemon.text import listed
from protocols.c37118.config import Phasor
from protocols.phase_names import is_lettered_current, labels_in, phases_of


class Offered(NamedTuple):
    """A current as its device describes it."""

    name: str
    phase: str | None  # None for a neutral, a negative or zero sequence, or a name that doesn't tell


class Used(NamedTuple):
    channel: CurrentChannel  # `toward` is "" where nobody said
    sign: int


def offered_by(
    phasors: Sequence[Phasor], names: Sequence[str], *, has_voltage: bool, elsewhere: Collection[str] = ()
) -> dict[int, Offered]:
    """A station's currents, by position. Beside a named voltage, IA is one even if its unit says volts.

    `elsewhere` has the labels of voltages, which tell what a lone IB is.
    """
    currents = {
        at: it
        for at, it in enumerate(phasors)
        if it.is_current or (has_voltage and it.component is None and is_lettered_current(it.name))
    }
    named = phases_of(labels_in([it.name for it in currents.values()], current=True), elsewhere)
    offered = {}
    for (at, it), phase in zip(currents.items(), named, strict=True):
        stated = phase if it.component is None else BY_COMPONENT.get(it.component, "")
        offered[at] = Offered(names[at], stated if len(stated) == 1 and len(phase) < 2 else None)
    return offered


def choose_currents(
    station: str,
    bus: str,
    voltages: Sequence[Channel],
    offered: Mapping[int, Offered],
    tables: Mapping[int, ChannelMap],
    toward: str | None,
    notes: list[str],
) -> dict[int, Used]:
    """By position. `voltages` are the station's, `toward` is said of all of it, and `tables` of single ones.

    A station's only set is used whole, so that one table can mend one transformer.
    """
    if paired := [it.name for it in tables.values() if len(it.phase) > 1]:
        notes.append(f"station {station!r}: {listed(map(repr, paired))} is a current, so it has one phase")
        return {}
    buses = {channel.bus for channel in voltages}
    phased = not voltages or any(channel.phase != POSITIVE_SEQUENCE for channel in voltages)
    named = {at: it.phase for at, it in offered.items() if it.phase and (it.phase in "ABC") == phased}
    told = {(it.bus or bus, it.toward) for it in tables.values() if it.toward}
    one_set = 0 < len(named) == len(set(named.values())) and tables.keys() <= named.keys() and len(told) <= 1
    home, line = next(iter(buses)) if len(buses) == 1 else bus, toward or ""
    if one_set and told and not toward:
        home, line = next(iter(told))
    used = {
        at: Used(CurrentChannel(it.bus or (bus if it.toward else home), it.phase, it.toward or line), it.sign)
        for at, it in tables.items()
        if it.toward or toward != ""
    }
    if toward == "" or not (voltages or toward):
        return used
    if one_set and (len(buses) <= 1 or line):
        taken = {it.phase for it in tables.values()}
        rest = {at: phase for at, phase in named.items() if at not in tables and phase not in taken}
        return used | {at: Used(CurrentChannel(home, phase, line), 1) for at, phase in rest.items()}
    unnamed = len(offered) >= len("ABC") and not any(it.phase for it in offered.values())
    if offered and not tables and (named or unnamed or toward):
        cause = "several sets of currents" if named else "currents whose names tell no phase"
        notes.append(
            f"station {station!r} has {'voltages at several buses, and currents' if one_set else cause} "
            f"({listed(repr(it.name) for it in offered.values())}), so none is used; "
            '[[pmu.channel]] tables with `toward` settle it, and toward = "" leaves them out'
        )
    return used
