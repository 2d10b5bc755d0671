"""Feeders from planning tools' models, each read by the tool's own library."""

import importlib
from pathlib import Path

from edge_daemon.importers import degrees
from edge_daemon.importers.model import Model
from protocols.errors import InputError
from protocols.text_files import open_bytes

MAX_BYTES = 100_000_000
FORMATS = {".dss": "opendss", ".json": "pandapower", ".m": "matpower"}  # each is a module here, and an extra


def import_model(path: Path, crs: str | None = None) -> Model:
    """`crs` is the system of its coordinates, as in EPSG:2274."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(
            f"{path}: the name tells no format; give an OpenDSS master file (.dss), a network saved by "
            "pandapower.to_json (.json) or a MATPOWER case (.m)"
        )
    open_bytes(path, MAX_BYTES).close()
    extra = FORMATS[path.suffix.lower()]
    try:
        importer = importlib.import_module(f"{__name__}.from_{extra}")
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs the package {error.name}; "
            f"install linewatch again with its extra, as linewatch[{extra}]"
        ) from error
    model: Model = importer.read(path)
    if not model.branches:
        raise InputError(f"{path}: the model has no lines; check that it is the file for the whole feeder")
    if crs is not None:
        degrees.convert(model, crs)
    elif extra == "pandapower":  # its places are GeoJSON, which it also fills with the units of a drawing
        degrees.adopt_degrees(model, declared=False)
    elif extra == "opendss" and model.points and degrees.declares_degrees(path):
        degrees.adopt_degrees(model, declared=True)
    return model
