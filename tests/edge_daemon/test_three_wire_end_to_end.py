"""A feeder with no neutral, whose PMUs send only voltages between phases: from frames to alarms."""

import numpy as np
import pytest

from edge_daemon.detect.settings import Settings
from edge_daemon.inputs.recordings import open_recordings
from edge_daemon.pipeline import Pipeline
from protocols.c37118.config import Config, Phasor, Station
from protocols.c37118.config_frames import encode_config
from protocols.c37118.data import DataLayout, Values
from protocols.file_options import FileOptions
from replay.events import Outage
from replay.scenario import Pmus, Scenario
from replay.simulation import Simulation
from tests.support.scenarios import all_samples


def alarms(path, outage, pairs, *, share=0.5, blind=False, **keys):
    """The events of its alarms, and the simulation.

    The loads hold one open phase between the other two, `share` of the way from the first to the second.
    """
    simulation = Simulation(Scenario("loop8", 76, [outage], rate_hz=30, learn_s=60, **keys))
    samples = all_samples(simulation)
    volts = dict(zip(samples.layout.channels, samples.volts.T, strict=True))
    for bus in [bus for bus, phase in volts if phase == outage.phases]:
        first, second = (volts[bus, phase] for phase in "ABC" if phase != outage.phases)
        own = volts[bus, outage.phases]
        own[:] = np.where(abs(own) < abs(first) / 2, first + share * (second - first), own)
    buses, currents = list(dict.fromkeys(bus for bus, _ in volts)), samples.layout.currents
    stations, columns = [], []
    for bus in buses:
        own = [n for n, current in enumerate(currents) if current.bus == bus]
        phasors = [Phasor(f"V{it}") for it in pairs] + [Phasor(f"I{currents[n].phase}", True) for n in own]
        stations.append(Station(bus, 1, tuple(phasors)))
        noise = 0.1 * np.random.default_rng(len(columns)).normal(size=(3, len(samples), 2)) @ [1, 1j]
        columns += [volts[bus, a] - volts[bus, b] + it for (a, b), it in zip(pairs, noise, strict=False)]
        columns += [samples.amps[:, n] for n in own]
    config = Config(1, tuple(stations), 30)
    frames = DataLayout(config).encode(Values(samples.time_us, np.column_stack(columns)))
    path.write_bytes(encode_config(config)[0] + frames)
    pipeline = Pipeline("test", Settings(learn_s=60), None if blind else simulation.feeder)
    events = [it for block in open_recordings([str(path)], FileOptions()) for it in pipeline.feed(block)]
    return [it for it in events if it.type != "disturbance"], simulation


@pytest.mark.parametrize("pairs", [("AB", "BC", "CA"), ("AB", "CB")])
def test_a_line_of_a_loop_is_found(tmp_path, pairs):
    events, _ = alarms(tmp_path / "x", Outage(70, "L3"), pairs, closed="all")
    assert {(it.alarm_id, it.kind) for it in events} == {(events[0].alarm_id, "mesh")}
    assert events[-1].candidates[0].line == "L3"


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(("phases", "share"), [("A", 0.5), ("B", 0.2), ("C", 0.8), ("ABC", None)])
def test_only_the_open_phases_are_called_dead(tmp_path, phases, share, blind):
    outage = Outage(70, "L3", phases=phases)
    events, simulation = alarms(tmp_path / "x", outage, ("AB", "BC", "CA"), share=share, blind=blind)
    assert {(it.alarm_id, it.kind, it.phases) for it in events} == {(events[0].alarm_id, "dead", phases)}
    assert set(events[-1].lost_buses) == set(simulation.truth[0].lost_buses)
    assert blind or events[-1].candidates[0].line == "L3"


def test_currents_do_not_make_one_open_phase_three(tmp_path):
    pmus = Pmus(buses=["1", "5"], currents=["L1"])
    events, _ = alarms(tmp_path / "x", Outage(70, "L3", phases="A"), ("AB", "BC"), pmus=pmus)
    assert {(it.kind, it.phases) for it in events} == {("dead", "A")}
    assert events[-1].lost_kw
