"""Which of a PMU table's voltages are used, and as which phase."""

from collections.abc import Sequence
from pathlib import Path

from protocols.errors import InputError
from protocols.phase_names import POSITIVE, phases_of
from protocols.phase_pairs import watched
from protocols.recordings.column_map import FLAG, IGNORE
from protocols.recordings.signal_names import FLAG_PARTS, Signal

Parts = dict[str, int]  # the column of each part of one phasor

_LETTERS = frozenset({"A", "B", "C", "L1", "L2", "L3"})
_SEQUENCES = (POSITIVE, "1", "2")  # as labels, where they are no phase


def choose_channels(path: Path, signals: Sequence[Signal]) -> tuple[dict[tuple[str, str], Parts], list[str]]:
    """By device and phase, which may be a pair such as AB. Then the names of the voltages that are not used.

    Each signal's `phase` is a label, as `phase_names` has them.
    """
    devices: dict[str, dict[str, list[int]]] = {}
    for column, signal in enumerate(signals):
        if signal.phase and signal.part not in FLAG_PARTS:
            devices.setdefault(signal.device, {}).setdefault(signal.phase, []).append(column)
    every = {label for labelled in devices.values() for label in labelled}
    chosen, unused = dict[tuple[str, str], Parts](), list[str]()
    for device, labelled in devices.items():
        # Beside lettered phases, V1 to V3 are sequences or another set.
        labels = [it for it in labelled if not (it.isdigit() and labelled.keys() & _LETTERS)]
        phases = dict(zip(labels, phases_of(labels, every), strict=True))
        columns: dict[str, list[int]] = {}
        for label, phase in phases.items():
            columns.setdefault(phase, []).extend(labelled[label])
        columns.pop("", None)
        # A pair's magnitude alone is often exported beside the phasors.
        offered = [it for it, at in columns.items() if len(it) == 1 or len(at) > 1] or list(columns)
        used = sorted(offered[place] for place in watched(offered))
        chosen |= {(device, phase): _parts(path, signals, phase, columns[phase]) for phase in used}
        unused += [
            f"{device}:V{label}".lstrip(":")
            for label in labelled
            if phases.get(label) not in used and not (used and label in _SEQUENCES)
        ]
    return chosen, unused


def channel_name(device: str, phase: str) -> str:
    what = "the positive sequence" if phase == POSITIVE else f"phase {phase}"
    return what + f" at {device!r}" * bool(device)


def _parts(path: Path, signals: Sequence[Signal], phase: str, columns: list[int]) -> Parts:
    parts: Parts = {}
    for column in columns:
        device, _, part, _ = signals[column]
        if parts.setdefault(part, column) != column:
            raise InputError(
                f"{path}: two columns give the {part} of {channel_name(device, phase)}; leave one out with "
                f"{FLAG} {IGNORE}=HEADING, or start each heading with its bus, as in 7:VA:Magnitude"
            )
    return parts
