"""OpenDSS, through OpenDSSDirect.py. Impedances come from the admittances that the engine itself builds."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import opendssdirect

from edge_daemon.detect.feeder import Branch, Device, Feeder, Point
from edge_daemon.detect.grid.carson import sequence_ohm, spell_conductor
from edge_daemon.importers.model import TAKEN_AS_SWITCHES, Model, star_legs
from edge_daemon.importers.opendss_shunts import PHASES, bus_names, connections, is_open, read_shunts
from edge_daemon.importers.services import Service, follow_primaries, onto_primaries
from edge_daemon.inputs.feeder.branch_details import OHM_PER_KM
from edge_daemon.inputs.feeder_file import pieces
from protocols.errors import InputError

KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}  # by unit code
SWITCH_OHM = 1e-4  # models write switches as lines with less than this
OPEN_END = "_open"  # the IEEE models end an open tie on a bus of its own, such as 300_open
STATE_OPEN = 1
WHOLE_MATRIX = 2
# The classes of element that carry or draw power, and are not read. A reactor in series is a branch.
LEFT_OUT = ("autotrans", "storage", "isource", "indmach012", "upfc", "vccs", "vsconverter", "reactor")


class _Winding(NamedTuple):
    bus: str
    phases: str
    kv: float  # between phases
    delta: bool
    r_percent: float


def read(path: Path) -> Model:
    dss = opendssdirect.NewContext()
    # A model is a script: let it start no program, and keep the reports that it writes out of its folder.
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowChangeDir(False)
    with tempfile.TemporaryDirectory() as reports:
        try:
            dss.Basic.DataPath(reports)
            dss.Text.Command(f'redirect "{path.absolute()}"')
            if not dss.Basic.NumCircuits():
                raise InputError(
                    f"{path}: it defines no circuit; give the master file, which has `New Circuit`"
                )
            return _model(dss)
        except (opendssdirect.DSSException, UnicodeError, np.linalg.LinAlgError) as error:
            cause = " ".join(str(error).split())[:500]
            raise InputError(f"{path}: OpenDSS can't read it: {cause}; correct the model") from error


def _model(dss: Any) -> Model:
    model, services = Model(), list[Service]()
    closed, devices = _close_all(dss, model), _devices(dss)
    doubts: dict[str, list[str]] = {}  # the names that each note is about
    dss.Solution.BuildYMatrix(WHOLE_MATRIX, True)
    for name, is_closed in closed.items():
        kind, _, short = name.lower().partition(".")
        first = len(model.branches)
        if kind == "transformer":
            _add_transformer(dss, short, is_closed, model, services)
        elif kind != "autotrans":
            _add_line(dss, name, is_closed, model, doubts)
        if name.lower() in devices and len(model.branches) > first:
            device, device_id = devices[name.lower()]
            model.branches[first] = replace(model.branches[first], device=device, device_id=device_id)
    model.shunts, model.points = list(read_shunts(dss)), _points(dss)
    follow_primaries(model, [service for service in services if service.kept_phases])
    model.branches = _join_ties(_merge_banks(model.branches))
    _keep_supplied(model, [service for service in services if not service.kept_phases])
    for name in dss.Circuit.AllElementNames():
        kind, _, short = name.partition(".")
        if kind.lower() in LEFT_OUT and not (kind.lower() == "reactor" and name in closed):
            fix = "; add each as a regulator or a transformer" * (kind.lower() == "autotrans")
            doubts.setdefault(f"its {kind} elements were left out{fix}", []).append(short)
    for what, names in doubts.items():
        model.note(what, names)
    return model


def _close_all(dss: Any, model: Model) -> dict[str, bool]:
    """Whether each series element is normally closed. Then it is closed, or it has no admittance to read."""
    element = dss.CktElement
    normally_open = {
        each.SwitchedObj().lower() for each in dss.SwtControls if each.NormalState() == STATE_OPEN
    }
    for control in dss.CapControls:  # such a bank is there, whichever way its control has left it
        dss.Capacitors.Name(control.Capacitor())
        dss.Capacitors.Close()
    closed = {}
    for name in dss.Circuit.AllElementNames():
        kind = name.lower().partition(".")[0]
        if kind in ("vsource", "line", "reactor", "capacitor", "transformer", "autotrans"):
            dss.Circuit.SetActiveElement(name)
            if kind == "vsource":
                if element.Enabled():
                    model.sources.append(bus_names(element)[0])
            elif len(set(bus_names(element))) > 1:
                closed[name] = element.Enabled() and not (name.lower() in normally_open or is_open(element))
                element.Enabled(True)
                for terminal in range(element.NumTerminals()):
                    element.Close(terminal + 1, 0)
    return closed


def _devices(dss: Any) -> dict[str, tuple[Device, str]]:
    """By the element that each one switches. Where there are two, the later kind here counts."""
    kinds: list[tuple[Any, Device]] = [
        (dss.Fuses, "fuse"),
        (dss.Relays, "recloser"),
        (dss.Reclosers, "recloser"),
    ]
    return {
        (each.SwitchedObj() or each.MonitoredObj()).lower(): (device, each.Name().lower())
        for controls, device in kinds
        for each in controls
    }


def _points(dss: Any) -> list[Point]:
    points = []
    for number in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(number)
        if dss.Bus.Coorddefined():
            points.append(Point(dss.Bus.Name().lower(), dss.Bus.X(), dss.Bus.Y()))
    return points


def _keep_supplied(model: Model, services: list[Service]) -> None:
    """Leaves out what no branch joins to a source. What a service transformer feeds moves to its primary."""
    every = pieces(Feeder(tuple(model.branches)))
    supplied = {bus for piece in every if set(piece) & set(model.sources) for bus in piece}
    served = {bus for service in services for bus in service.secondary_buses}
    served |= {bus for piece in every if served.intersection(piece) for bus in piece}
    beyond = [branch for branch in model.branches if branch.from_bus not in supplied]
    outside = [shunt for shunt in model.shunts if shunt.bus not in supplied]
    model.branches = [branch for branch in model.branches if branch.from_bus in supplied]
    model.shunts = [
        shunt for shunt in model.shunts + onto_primaries(outside, services, beyond) if shunt.bus in supplied
    ]
    drops = sum(branch.from_bus in served for branch in beyond)
    model.note(
        "transformers that are centre-tapped or have over three windings were left out with their "
        f"secondaries (branches: {drops:,}, buses: {len(served - supplied):,}), whose loads count at the "
        "primary",
        (service.name for service in services),
    )
    model.note(
        "branches that reach no source were left out", (b.id for b in beyond if b.from_bus not in served)
    )
    model.note(
        "loads and the like were left out at buses that no source reaches",
        (shunt.bus for shunt in outside if shunt.bus not in served),
    )


def _length_km(dss: Any) -> float | None:
    """The active line's. One without a unit is in that of its line code."""
    unit = dss.Lines.Units()
    if not unit and not dss.Lines.IsSwitch() and dss.Lines.LineCode():
        dss.LineCodes.Name(dss.Lines.LineCode())
        unit = dss.LineCodes.Units()
    return float(dss.Lines.Length() * KM[unit]) if unit in KM else None


def _is_conductor(dss: Any, z1_ohm: complex, km: float | None) -> bool:
    """Whether the active line's few ohms come from its being short, as a cable between two joints is."""
    if km is None and (dss.Lines.LineCode() or dss.Lines.Geometry()):
        return z1_ohm.imag > 0
    return z1_ohm.imag > 0 and abs(z1_ohm) >= OHM_PER_KM[0] * (km or dss.Lines.Length())


def _add_line(dss: Any, name: str, closed: bool, model: Model, doubts: dict[str, list[str]]) -> None:
    kind, _, short = name.lower().partition(".")
    is_switch, km = False, None
    if kind == "line":
        dss.Lines.Name(short)
        is_switch, km = dss.Lines.IsSwitch(), _length_km(dss)
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    count, nodes = element.NumConductors(), element.NodeOrder()
    live = sorted((wire for wire in range(count) if nodes[wire] in PHASES), key=nodes.__getitem__)
    if not live:
        doubts.setdefault("lines that are a neutral alone were left out", []).append(short)
        return
    if any(nodes[wire] != nodes[count + wire] for wire in live):
        doubts.setdefault("lines that join unlike phases were given those of their first bus", []).append(
            short
        )
    admittance = np.array(element.YPrim(), dtype=float).view(complex).reshape(2 * count, -1)
    # Leaving the neutrals' rows out of an admittance earths them: this is Kron's reduction.
    ohm = np.linalg.inv(-admittance[np.ix_(live, [count + wire for wire in live])])
    z1, z0 = sequence_ohm(ohm)
    phases = "".join(sorted({PHASES[nodes[wire]] for wire in live}))
    if not is_switch and abs(z1) < SWITCH_OHM and not (kind == "line" and _is_conductor(dss, z1, km)):
        is_switch = True
        doubts.setdefault(TAKEN_AS_SWITCHES, []).append(short)
    has_matrix = not is_switch and len(live) == len(phases) > 1
    from_bus, to_bus = bus_names(element)
    model.branches.append(
        Branch(
            short,
            from_bus,
            to_bus,
            z1,
            z0 if len(live) > 1 else None,
            phases,
            "switch" if is_switch else "line",
            closed,
            conductor=spell_conductor(z1 / km) if km and not is_switch else None,
            length_m=None if km is None else km * 1e3,
            z_ohm=tuple(map(tuple, ((ohm + ohm.T) / 2).tolist())) if has_matrix else None,
        )
    )


def _windings(dss: Any) -> list[_Winding]:
    unit, element = dss.Transformers, dss.CktElement
    count, nodes, windings = element.NumConductors(), element.NodeOrder(), []
    for number, bus in enumerate(bus_names(element)):
        unit.Wdg(number + 1)
        phases = "".join(sorted({PHASES.get(node, "") for node in nodes[number * count :][:count]}))
        kv = unit.kV() * (math.sqrt(3) if len(phases) == 1 else 1)  # such a winding is rated to neutral
        windings.append(_Winding(bus, phases, kv, unit.IsDelta(), unit.R()))
    return windings


def _add_transformer(dss: Any, name: str, closed: bool, model: Model, services: list[Service]) -> None:
    unit = dss.Transformers
    unit.Name(name)
    windings = _windings(dss)
    first = windings[0]
    unit.Wdg(1)
    secondaries = [winding.bus for winding in windings if winding.bus != first.bus]
    across = connections(dss.CktElement, delta=first.delta)
    service = Service(name, first.bus, across, secondaries, unit.kVA(), closed)
    if len(windings) > 3 or len({winding.bus for winding in windings}) < len(windings):
        services.append(service)
        return
    three_phase = dss.CktElement.NumPhases() > 1
    if len(windings) == 2 and not three_phase and first.phases != windings[1].phases != "":
        services.append(service._replace(kept_phases=windings[1].phases))
    # Ohms for each per cent and square kilovolt; a unit to neutral is one third of a bank.
    base = 10 / (unit.kVA() * (3 if len(first.phases) == 1 else 1))
    lag_deg = -30 if dss.Properties.Value("LeadLag").lower() in ("lead", "euro") else 30

    def add(leg: str, from_bus: str, to: _Winding, percent: complex) -> None:
        shift_deg = (lag_deg if first.kv >= to.kv else -lag_deg) * (three_phase and first.delta != to.delta)
        branch = Branch(leg, from_bus, to.bus, percent * base * to.kv**2, phases=to.phases, closed=closed)
        model.add_transformer(branch, first.kv, to.kv, shift_deg)

    def between(one: int, other: int, x_percent: float) -> complex:
        return complex(windings[one].r_percent + windings[other].r_percent, x_percent)

    if len(windings) == 2:
        add(name, first.bus, windings[1], between(0, 1, unit.Xhl()))
        return
    legs = star_legs(between(0, 1, unit.Xhl()), between(0, 2, unit.Xht()), between(1, 2, unit.Xlt()))
    star = f"{name} star"
    add(f"{name} 1", first.bus, first._replace(bus=star), legs[0])
    add(f"{name} 2", star, windings[1], legs[1])
    add(f"{name} 3", star, windings[2], legs[2])


def _merge_banks(branches: list[Branch]) -> list[Branch]:
    """Units that each carry their own phase between the same two buses are one branch."""
    merged: list[Branch] = []
    places: dict[tuple[object, ...], int] = {}
    for branch in branches:
        key = branch.from_bus, branch.to_bus, branch.kind, branch.closed
        bank = merged[places[key]] if key in places and branch.kind in ("regulator", "transformer") else None
        if bank and not set(branch.phases) <= set(bank.phases):
            phases = "".join(sorted({*bank.phases, *branch.phases}))
            guarded = bank if bank.device else branch
            merged[places[key]] = replace(
                bank, phases=phases, device=guarded.device, device_id=guarded.device_id
            )
        else:
            places[key] = len(merged)
            merged.append(branch)
    return merged


def _join_ties(branches: list[Branch]) -> list[Branch]:
    buses = set(Feeder(tuple(branches)).buses)
    return [
        replace(branch, to_bus=bus, closed=False)
        if (bus := branch.to_bus.removesuffix(OPEN_END)) != branch.to_bus and bus in buses
        else branch
        for branch in branches
    ]
