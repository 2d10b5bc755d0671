"""Keeps each import path that was ever released working, with a warning that gives the new one."""

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

PACKAGE = "edge_daemon"
MOVED = {
    "clocks": "live.clocks",
    "commands": "live.commands",
    "daemon": "live.daemon",
    "detect.admittance": "detect.grid.admittance",
    "detect.attribution": "detect.explain.attribution",
    "detect.baseline": "detect.normal.baseline",
    "detect.cadence": "detect.normal.cadence",
    "detect.carson": "detect.grid.carson",
    "detect.contradictions": "detect.explain.contradictions",
    "detect.correlation": "detect.explain.correlation",
    "detect.cuts": "detect.explain.cuts",
    "detect.fit": "detect.explain.fit",
    "detect.fusion": "detect.meters.fusion",
    "detect.graph": "detect.grid.graph",
    "detect.growth": "detect.notice.growth",
    "detect.health": "detect.notice.health",
    "detect.history": "detect.normal.history",
    "detect.incidents": "detect.follow.incidents",
    "detect.learner": "detect.normal.learner",
    "detect.lens": "detect.normal.lens",
    "detect.levels": "detect.normal.levels",
    "detect.mesh": "detect.follow.mesh",
    "detect.neighbours": "detect.normal.neighbours",
    "detect.network": "detect.grid.network",
    "detect.poles": "detect.explain.learned",
    "detect.probe": "detect.notice.gauge",
    "detect.readings": "detect.meters.readings",
    "detect.scene": "detect.follow.scene",
    "detect.seams": "detect.explain.changes",
    "detect.snapshots": "detect.meters.snapshots",
    "detect.steps": "detect.notice.steps",
    "detect.supply": "detect.follow.supply",
    "detect.suspect": "detect.follow.switching",
    "detect.unrest": "detect.normal.unrest",
    "detect.verdict": "detect.explain.verdict",
    "detect.watcher": "detect.follow.watcher",
    "detect.whitening": "detect.normal.whitening",
    "heap": "live.heap",
    "inputs.ami": "inputs.metering.ami",
    "inputs.ami_folder": "inputs.metering.ami_folder",
    "inputs.ami_messages": "inputs.metering.ami_messages",
    "inputs.case": "case",
    "inputs.meter_file": "inputs.metering.meter_file",
    "inputs.meter_probe": "inputs.metering.meter_probe",
    "inputs.meter_queue": "inputs.metering.meter_queue",
    "inputs.meter_sources": "inputs.metering.meter_sources",
    "inputs.meters": "inputs.metering.meters",
    "inputs.modbus_link": "inputs.metering.modbus_link",
    "inputs.modbus_poller": "inputs.metering.modbus_poller",
    "log": "live.log",
    "mapping": "inputs.pmu.mapping",
    "notify": "live.notify",
    "outputs.broker_settings": "outputs.broker.broker_settings",
    "outputs.mqtt": "outputs.broker.mqtt",
    "outputs.outbox": "outputs.broker.outbox",
    "outputs.outbox_file": "outputs.broker.outbox_file",
    "outputs.publisher": "outputs.broker.publisher",
    "outputs.status": "outputs.broker.status",
    "outputs.topics": "outputs.broker.topics",
    "overload": "live.overload",
    "preload": "live.preload",
    "silence": "live.silence",
    "state.baseline": "live.baseline",
    "state.recorder": "live.recorder",
    "state.tape": "live.tape",
    "state.writer": "live.writer",
    "stored": "state.stored",
}


class MovedModules:
    """A finder and loader that answers an old name with the very module of the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        if package != PACKAGE or old not in MOVED:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]  # importlib.abc is slow to import

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = f"{PACKAGE}.{MOVED[module.__name__.partition('.')[2]]}"
        # warnings skips importlib's own frames, so this points at the import statement.
        warnings.warn(f"{module.__name__} has moved to {new}", DeprecationWarning, stacklevel=2)
        sys.modules[module.__name__] = import_module(new)
