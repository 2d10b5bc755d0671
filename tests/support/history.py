"""Incidents to put in a history."""

from pathlib import Path

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.findings import Place
from edge_daemon.events import Fault, stamp, unstamp
from edge_daemon.state.history import Incident

SAMPLE = Path(__file__).parents[1] / "edge_daemon/stored/history-1"
START_US, DAY_US = unstamp("2026-06-01T00:00:00Z"), 86400 * 10**6


def on(day):
    return stamp(START_US + round(day * DAY_US))


def incident(day, type="outage", **fields):
    usual = {"site": "elm-street", "alarm_id": f"a{day}", "outcome": "standing", "text": "A line is out"}
    return Incident(type=type, onset=on(day), raised=on(day), **usual | fields)


def fault(day, *places, phases="B"):
    """Each place is a bus and its score, or just a bus that is sure."""
    pairs = (place if isinstance(place, tuple) else (place, 0.99) for place in places)
    told = Fault(on(day), phases, 1500.0, 0.067, tuple(Place(str(bus), score) for bus, score in pairs))
    return incident(day, "disturbance", outcome="passed", text="A fault", fault=told)


def trunk(spans, length_m=100.0):
    return Feeder(tuple(Branch(f"L{k}", str(k), str(k + 1), 0.1j, length_m=length_m) for k in range(spans)))
