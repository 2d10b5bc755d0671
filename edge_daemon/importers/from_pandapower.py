"""pandapower networks, as `pandapower.to_json` saves them."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandapower

from edge_daemon.detect.feeder import Branch, Device
from edge_daemon.detect.grid.carson import spell_conductor
from edge_daemon.importers import MAX_BYTES
from edge_daemon.importers.model import Model, star_legs
from edge_daemon.importers.pandapower_buses import read_points, read_shunts
from protocols.errors import InputError
from protocols.text_files import read_text

_SIDES = ("hv", "mv", "lv")
_SWITCH_TYPES: dict[str, Device] = {"cb": "recloser", "recloser": "recloser", "fuse": "fuse"}
_PROTECTION: dict[str, Device] = {"Fuse": "fuse", "OCRelay": "recloser"}  # by class
_LEFT_OUT = ("dcline", "tcsc", "storage", "ward", "xward", "svc", "ssc", "vsc", "line_dc")


def read(path: Path) -> Model:
    text = read_text(path, max_bytes=MAX_BYTES)
    try:
        net = pandapower.from_json_string(text, convert=True)
        if not isinstance(net, pandapower.pandapowerNet):
            raise ValueError("it holds no network")
        return from_net(net)
    except Exception as error:  # pandapower's loader lets every kind through
        raise InputError(
            f"{path}: pandapower can't read it ({str(error)[:300]}); save the network with pandapower.to_json"
        ) from error


def from_net(net: Any) -> Model:
    model, buses = Model(), _names(net.bus, "")
    model.sources = [buses[grid.bus] for grid in net.ext_grid.itertuples() if grid.in_service]
    switches = list(net.switch.itertuples())
    open_ends = {(switch.et, switch.element, switch.bus) for switch in switches if not switch.closed}
    in_service = net.bus.in_service.to_dict()
    devices, has_lengths = _devices(net), (net.line.length_km != 1).any()

    def branch(name: str, row: Any, et: str, ends: tuple[int, int], z1_ohm: complex, **more: Any) -> Branch:
        closed = all(in_service[end] and (et, row.Index, end) not in open_ends for end in ends)
        closed &= bool(row.closed if et == "b" else row.in_service)
        found = Branch(name, buses[ends[0]], buses[ends[1]], z1_ohm, closed=closed, **more)
        device, device_id = next(filter(None, (devices.get((et, row.Index, e)) for e in ends)), (None, None))
        return replace(found, device=device, device_id=device_id)

    for name, line in _rows(net.line, "L"):
        z1 = complex(line.r_ohm_per_km, line.x_ohm_per_km) / line.parallel
        z0 = complex(*(getattr(line, f"{part}0_ohm_per_km", None) or math.nan for part in "rx"))
        # Converted cases have no type, and 1 km for every line.
        measured = _text(line.std_type) or line.length_km != 1
        more = {
            "z0_ohm": z0 * line.length_km / line.parallel if math.isfinite(abs(z0)) else None,
            "conductor": spell_conductor(z1) if measured else None,
            "length_m": line.length_km * 1e3 if measured or has_lengths else None,
        }
        model.branches.append(
            branch(name, line, "l", (line.from_bus, line.to_bus), z1 * line.length_km, **more)
        )
    for name, switch in _rows(net.switch[net.switch.et == "b"], "S"):
        model.branches.append(branch(name, switch, "b", (switch.bus, switch.element), 0j, kind="switch"))
    for name, series in _rows(net.impedance, "Z"):
        ends = series.from_bus, series.to_bus
        from_kv, to_kv = (net.bus.vn_kv[end] for end in ends)
        found = branch(
            name, series, "", ends, complex(series.rft_pu, series.xft_pu) * to_kv**2 / series.sn_mva
        )
        if from_kv == to_kv:
            model.branches.append(found)
        else:
            model.add_transformer(found, from_kv, to_kv)
    for name, unit in _rows(net.trafo, "T"):
        ohm = _per_mva(unit.vk_percent, unit.vkr_percent, unit.sn_mva * unit.parallel) * unit.vn_lv_kv**2
        found = branch(name, unit, "t", (unit.hv_bus, unit.lv_bus), ohm)
        model.add_transformer(found, unit.vn_hv_kv, unit.vn_lv_kv, unit.shift_degree)
    for name, unit in _rows(net.trafo3w, "W"):
        for side, leg in zip(_SIDES, _legs(unit), strict=True):
            bus, kv = getattr(unit, f"{side}_bus"), getattr(unit, f"vn_{side}_kv")
            end = branch(f"{name} {side}", unit, "t3", (bus, bus), leg * kv**2)
            near, far = (buses[bus], f"{name} star") if side == "hv" else (f"{name} star", buses[bus])
            found = replace(end, from_bus=near, to_bus=far)
            model.add_transformer(found, unit.vn_hv_kv, kv, getattr(unit, f"shift_{side}_degree", 0))
    model.shunts, model.points = list(read_shunts(net, buses)), list(read_points(net, buses))
    for kind in filter(net.__contains__, _LEFT_OUT):
        model.note(f"its {kind} elements were left out", _names(net[kind], "").values())
    return model


def _devices(net: Any) -> dict[tuple[str, int, int], tuple[Device, str | None]]:
    """By the type and index of the element that each one switches, and the bus at which it does."""
    protection = {
        row.object.switch_index: _PROTECTION.get(type(row.object).__name__)
        for row in (net.protection.itertuples() if "protection" in net else ())
        if row.in_service and hasattr(row.object, "switch_index")
    }
    names, devices = _names(net.switch, "S"), {}
    for switch in net.switch.itertuples():
        if device := protection.get(switch.Index) or _SWITCH_TYPES.get(_text(switch.type).lower()):
            element = switch.Index if switch.et == "b" else switch.element
            name = names[switch.Index] if names[switch.Index] == _text(switch.name) else None
            devices[switch.et, element, switch.bus] = device, name
    return devices


def _per_mva(vk_percent: float, vkr_percent: float, mva: float) -> complex:
    """Ohms for each square kilovolt."""
    return complex(vkr_percent, math.sqrt(vk_percent**2 - vkr_percent**2)) / 100 / mva


def _legs(unit: Any) -> tuple[complex, complex, complex]:
    """pandapower names each pair of windings by its first: hv is hv-mv, mv is mv-lv, and lv is lv-hv."""
    hv_mv, mv_lv, lv_hv = (
        _per_mva(
            getattr(unit, f"vk_{side}_percent"),
            getattr(unit, f"vkr_{side}_percent"),
            min(getattr(unit, f"sn_{side}_mva"), getattr(unit, f"sn_{other}_mva")),
        )
        for side, other in zip(_SIDES, ("mv", "lv", "hv"), strict=True)
    )
    return star_legs(hv_mv, lv_hv, mv_lv)


def _text(cell: Any) -> str:
    return "" if str(cell) in ("None", "nan", "<NA>") else str(cell).strip()


def _names(table: Any, prefix: str) -> dict[int, str]:
    """The elements' own names if each has one of its own, and otherwise their indices."""
    names = {index: _text(name) for index, name in table["name"].items()}
    if all(names.values()) and len(set(names.values())) == len(names):
        return names
    return {index: f"{prefix}{index}" for index in names}


def _rows(table: Any, prefix: str) -> list[tuple[str, Any]]:
    return list(zip(_names(table, prefix).values(), table.itertuples(), strict=True))
