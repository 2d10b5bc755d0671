"""Which of a station's voltages are watched when no table lists them, and as what. The rest are told."""

from collections.abc import Collection, Sequence

from edge_daemon.text import listed
from protocols import phase_names
from protocols.c37118.config import Component, Phasor
from protocols.phase_names import NO_PHASE, POSITIVE, labels_in, names_a_current
from protocols.phase_pairs import PHASES, watched

BY_COMPONENT = {Component.A: "A", Component.B: "B", Component.C: "C", Component.POSITIVE: POSITIVE}

_SEQUENCES = (NO_PHASE, POSITIVE, "1", "2")  # as labels, where they are no phase
_UNTELLING = ("", *"STUVWY")  # alone, these letters are as often a terminal's or a transformer's
_FIX = "[[pmu.channel]] tables settle it"


def voltage_labels(phasors: Sequence[Phasor]) -> dict[int, str]:
    """By position, for each phasor that is a voltage."""
    places = [
        at
        for at, it in enumerate(phasors)
        if not it.is_current and (it.component is not None or not names_a_current(it.name))
    ]
    return dict(zip(places, labels_in([phasors[at].name for at in places]), strict=True))


def voltage_phases(
    phasors: Sequence[Phasor], labels: dict[int, str], elsewhere: Collection[str] = ()
) -> dict[int, str]:
    """As `phase_names.phases_of`. CFG-3 outranks a name, except a pair's, for which it has no code."""
    named = phase_names.phases_of(list(labels.values()), elsewhere)
    return {
        at: phase if component is None or len(phase) == 2 else BY_COMPONENT.get(component, "")
        for at, phase in zip(labels, named, strict=True)
        for component in [phasors[at].component]
    }


def choose_voltages(
    station: str, phasors: Sequence[Phasor], labels: dict[int, str], phases: dict[int, str], notes: list[str]
) -> dict[int, str]:
    """The phase or the pair of each that is watched, by position."""
    places = list(phases)
    chosen = {places[n]: phases[places[n]] for n in watched(list(phases.values()))}
    sequences = {
        at
        for at, label in labels.items()
        if phases[at] in ("", POSITIVE) and (label in _SEQUENCES or phasors[at].component is not None)
    }
    others = [at for at in places if at not in sequences]
    if not chosen and all(labels[at] in _UNTELLING for at in others):
        if len(others) == 1:
            chosen = {others[0]: POSITIVE}
        elif len(others) == len(PHASES):
            chosen = dict(zip(others, PHASES, strict=True))
            notes.append(f"station {station!r} names no phases: its voltages are taken as A, B and C; {_FIX}")
    if [len(phase) for phase in chosen.values()] == [2]:
        notes.append(
            f"station {station!r} has one voltage between phases, which stands for all three: "
            "it can't tell which wire is open"
        )
    # Beside all three phases, a sequence adds nothing.
    is_whole = sum(map(len, chosen.values())) >= len(PHASES)
    rest = [at for at in (others if is_whole else places) if at not in chosen]
    names = listed(repr(phasors[at].name) for at in rest)
    if not chosen:
        cause = f"no name tells a voltage's phase ({names}); {_FIX}" if rest else "it has no voltage"
        notes.append(f"station {station!r} is left out: {cause}")
    elif rest:
        known = all(phases[at] for at in rest)
        cause = "of those that give a phase, the first is used" if known else "a name tells no phase"
        notes.append(f"station {station!r} has voltages that are not watched ({names}): {cause}; {_FIX}")
    return chosen
