"""Small hand-made feeders, alarms and views, for the tests of what people see."""

from dataclasses import replace
from itertools import pairwise

from edge_daemon.alarms import AlarmBook
from edge_daemon.detect.feeder import Branch, Feeder, Point
from edge_daemon.detect.findings import Candidate, Fault, Finding, Place, Stretch
from edge_daemon.detect.samples import Channel
from edge_daemon.view import PipelineView, SiteView, SourceHealth

ONSET_US = 1_780_000_000_000_000  # 2026-05-28 20:26:40 UTC
# A name as a device might send it, and as it must be shown.
ODD_NAME = "<script>alert(1)</script>\"'>&amp;[red]\x1b[2J\x9b\u202e\n"
ODD_NAME_SHOWN = "<script>alert(1)</script>\"'>&amp;[red]\\x1b[2J\\x9b\\u202e\\n"
FAULT = Fault(ONSET_US - 90_000, "B", 2310.4, 0.09, (Place("4", 0.62), Place("2", 0.3)))


def ring(last="4"):
    """Bus 1 feeds a loop of three."""
    ends = [("1", "2"), ("2", "3"), ("3", last), (last, "2")]
    return Feeder(tuple(Branch(f"L{n}", a, b, 1 + 1j) for n, (a, b) in enumerate(ends, 1)))


def outage(last="4", **changes):
    candidates = (Candidate("L3", "3", last, 0.9), Candidate("L2", "2", "3", 0.08))
    finding = Finding(
        "outage",
        "first",
        ONSET_US + 50_000,
        ONSET_US,
        kind="mesh",
        resolution="line",
        candidates=candidates,
        evidence=(f"Bus {last} rose while bus 3 fell",),
    )
    return replace(finding, **changes)


def blown_fuse(last="4", **changes):
    """Phase B of the last bus of `ring`."""
    lost = outage(last, kind="dead", lost_buses=(last,), phases="B", live_phases="AC", lost_kw=84.04)
    return replace(lost, **{"cause": "fault", "device": "Fuse F3", "fault": FAULT} | changes)


def cleared_fault(**changes):
    return replace(Finding("disturbance", "fault", ONSET_US, FAULT.time_us, fault=FAULT), **changes)


def rural(spans=40, lateral=0):
    """Poles p0, p1 and so on. From every third hangs a lateral of `lateral` buses, on phase B alone."""
    branches = [Branch(f"span{n}", f"p{n - 1}", f"p{n}", 1j) for n in range(1, spans + 1)]
    for pole in range(3, spans, 3):
        names = [f"p{pole}", *(f"t{pole}.{n}" for n in range(lateral))]
        branches += [Branch(f"to {b}", a, b, 1j, phases="B") for a, b in pairwise(names)]
    return Feeder(tuple(branches))


def surveyed():
    """`rural`, running east along latitude 36 in spans of 50 m, with fuse F10 on the tenth."""
    branches = [replace(branch, length_m=50.0) for branch in rural().branches]
    branches[9] = replace(branches[9], device="fuse", device_id="F10")
    points = [Point(f"p{n}", 50 * n, 0, 36.0, round(-86 + n * 0.00055585, 7)) for n in range(41)]
    return Feeder(tuple(branches), (), tuple(points))


def broken_wire(first=2, last=40, **changes):
    """Phase B, anywhere between two poles of `rural`."""
    spans = range(first + 1, last + 1)
    finding = outage(
        kind="dead",
        lost_buses=(f"p{last}",),
        candidates=tuple(
            Candidate(f"span{n}", f"p{n - 1}", f"p{n}", 1 / len(spans)) for n in spans[::3][:12]
        ),
        evidence=(f"Phase B fell at p{last}, with no fault current",),
        phases="B",
        live_phases="AC",
        cause="broken_conductor",
        stretch=Stretch(tuple(f"span{n}" for n in spans), 50.0 * len(spans), None, f"p{first}", f"p{last}"),
    )
    return replace(finding, **changes)


def rural_view(*findings, feeder=None):
    """A site with PMUs at p0 and at p40, which has lost phase B."""
    channels = tuple(Channel(bus, phase) for bus in ("p0", "p40") for phase in "ABC")
    volts = (7200.0, 7200.0, 7200.0, 7200.0, 0.2, 7200.0)
    pipeline = PipelineView(False, 1.0, ONSET_US + 1_000_000, "p0", channels, volts, (7200.0,) * 6)
    return site_view(*findings, feeder=feeder or rural(), pipeline=pipeline)


def events_of(*findings, site="elm"):
    book = AlarmBook(site)
    return [event for finding in findings for event in book.record(finding)]


def site_view(*findings, last="4", **changes):
    """A healthy site on `ring`, after these findings."""
    feeder, book = ring(last), AlarmBook("elm")
    recent = tuple(event for finding in findings for event in book.record(finding))
    channels = tuple(Channel(bus, "A") for bus in feeder.buses)
    pipeline = PipelineView(False, 1.0, ONSET_US + 1_000_000, "1", channels, (7200.0,) * 4, (7200.0,) * 4)
    source = SourceHealth(
        f"pmu {last}", "pmu", None, feeder.buses, frames=1200, latency_s=0.02, clock_quality=0
    )
    view = SiteView("elm", "watching", (), pipeline, feeder, book.standing, recent, (source,), True)
    return replace(view, **changes)
