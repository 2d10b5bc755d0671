"""Gives a model's buses their latitude and longitude, where its coordinate system is known."""

import math
import re
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from edge_daemon.detect.feeder import Feeder, Point
from edge_daemon.importers.model import Model
from edge_daemon.places import DEGREE_DIGITS, east_north_m, placed
from protocols.errors import InputError

AREA_MARGIN_DEG = 3  # a utility keeps one zone for all of its territory, though that may reach beyond it
AGREE = 1.5  # a line may be this much longer or shorter than its ends are apart; a metre is 3.3 feet
FEWEST_LINES = 3  # to judge that by
ROUGH_M = 10  # a change of datum that is no better than this gets a note

_COMMENT = re.compile(r"^[ \t]*/\*.*?(?:\*/|\Z)", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(
    r"""^[ \t]*([a-z]+)[ \t]+(?:file\s*=\s*)?(?:["'(\[{]([^"')\]}\n]+)|([^\s!]+))""", re.I | re.M
)


def convert(model: Model, system: str) -> None:
    """From `system`, as in EPSG:2274, to WGS 84. x is the easting or the longitude, whatever its axes."""
    crs, to_degrees = _transformer(system)
    points = list(placed(Feeder((), (), tuple(model.points))).values())
    if not points:
        raise InputError(f"--crs {system}: the model has no coordinates; add them, or leave --crs out")
    lons, lats = to_degrees.transform([point.x for point in points], [point.y for point in points])
    found = [_with_degrees(*each) for each in zip(points, lats, lons, strict=True)]
    inside = [point for point in found if _is_within(point, crs.area_of_use)]
    if 2 * len(inside) <= len(found):
        first = found[0]
        raise InputError(
            f"--crs {system}: bus {first.bus!r}, at x {first.x:.10g} and y {first.y:.10g}, and most others "
            f"lie outside the area of {crs.name}; check the zone, feet against metres, and that x is eastward"
        )
    strays = {point.bus for point in model.points} - {point.bus for point in inside}
    model.note(f"coordinates outside the area of {crs.name} were left out", sorted(strays))
    model.points = inside
    model.notes.append(
        f"by {crs.name}, bus {inside[0].bus!r} is at latitude {inside[0].lat}, longitude {inside[0].lon}; "
        "check that on a map"
    )
    if (ratio := _apart_over_length(model, inside)) and not 1 / AGREE < ratio < AGREE:
        model.notes.append(
            f"by {crs.name}, buses are {ratio:.2g} times as far apart as their lines are long; "
            "check feet against metres"
        )
    if not 0 <= to_degrees.get_last_used_operation().accuracy <= ROUGH_M:
        model.notes.append(f"its datum is not tied to WGS 84 within {ROUGH_M} m, so positions may be off")


def adopt_degrees(model: Model, *, declared: bool) -> None:
    """Takes x for longitude and y for latitude. Unless `declared`, only if the lines' lengths bear it out."""
    points = list(placed(Feeder((), (), tuple(model.points))).values())
    found = [_with_degrees(point, point.y, point.x) for point in points]
    if all(_is_within(point, None) for point in found):
        if declared or 1 / AGREE < (_apart_over_length(model, found) or 0) < AGREE:
            model.points = found
    elif declared:
        model.notes.append("its coordinates are given as latitude and longitude, but can't be degrees")


def declares_degrees(master: Path) -> bool:
    """Whether an OpenDSS script places buses by LatLongCoords alone. The engine keeps no record of that."""
    commands = set(_commands(master, set()))
    return any(c.startswith("latl") for c in commands) and not any(
        c.startswith(("busc", "setbusxy")) for c in commands
    )


def _commands(script: Path, seen: set[Path]) -> Iterator[str]:
    try:
        if (script := script.resolve()) in seen:
            return
        seen.add(script)
        text = script.read_text("utf-8-sig", "replace")
    except (OSError, ValueError):
        yield "buscoords"  # it may hold anything
        return
    for match in _COMMAND.finditer(_COMMENT.sub("", text)):
        yield (command := match[1].lower())
        if command.startswith(("redir", "comp")):
            yield from _commands(script.parent / (match[2] or match[3]).replace("\\", "/"), seen)


def _transformer(system: str) -> tuple[Any, Any]:
    try:
        import pyproj
    except ImportError as error:
        raise InputError(
            "--crs needs the package pyproj; install linewatch again with its extra, as linewatch[crs]"
        ) from error
    try:
        crs = pyproj.CRS.from_user_input(system)
        if crs.is_projected or crs.is_geographic:
            return crs, pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, UnicodeError):
        pass
    raise InputError(
        f"--crs {system[:60]}: that is no known system of map coordinates; give its code, as in EPSG:2274, "
        "or the text of its .prj file"
    )


def _with_degrees(point: Point, lat: float, lon: float) -> Point:
    return replace(point, lat=round(lat, DEGREE_DIGITS), lon=round(lon, DEGREE_DIGITS))


def _is_within(point: Point, area: Any) -> bool:
    if point.lat is None or point.lon is None or not (abs(point.lat) <= 90 and abs(point.lon) <= 180):
        return False
    if area is None:
        return True
    width = (area.east - area.west) % 360 or 360  # it may cross the date line
    across = (point.lon - area.west + AREA_MARGIN_DEG) % 360 <= width + 2 * AREA_MARGIN_DEG
    return bool(across and area.south - AREA_MARGIN_DEG <= point.lat <= area.north + AREA_MARGIN_DEG)


def _apart_over_length(model: Model, points: list[Point]) -> float | None:
    """The median, over the lines that have a length and two placed ends."""
    at = {p.bus: (p.lat, p.lon) for p in points if p.lat is not None and p.lon is not None}
    ratios = [
        math.hypot(*east_north_m(at[b.from_bus], *at[b.to_bus])) / b.length_m
        for b in model.branches
        if b.kind == "line" and b.length_m and b.from_bus in at and b.to_bus in at
    ]
    return statistics.median(ratios) if len(ratios) >= FEWEST_LINES else None
