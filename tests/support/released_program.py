"""A program written against the first release's modules, on which it runs too. It is never edited."""

import json
from dataclasses import replace

import numpy as np

from edge_daemon.detect.detector import Detector
from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.samples import Channel, CurrentChannel, Layout, MeterRead, Samples
from edge_daemon.detect.sequential import Gaussian, SequentialTest
from edge_daemon.detect.settings import Settings
from edge_daemon.pipeline import Pipeline

START_US, RATE_HZ, ROWS, OPENS, CLOSES = 1_780_000_000_000_000, 30, 4500, 2400, 3300
rng = np.random.default_rng(1)

settings = Settings("1", 60, 1e-5, 1e-3, True)
assert settings == Settings(reference="1", learn_s=60, alpha=1e-5, rho_per_hour=1e-3, step_path=True)
first = Branch("L1", "1", "2", 0.3 + 0.5j, None, "ABC", "line", True, None, None, 0.0, None)
assert (first.phases, first.kind, first.closed, first.shift_deg) == ("ABC", "line", True, 0)
others = [Branch(id=f"L{k}", from_bus=str(k), to_bus=str(k + 1), z1_ohm=0.3 + 0.5j) for k in (2, 3)]
feeder = Feeder((first, *others))
assert feeder.buses == ("1", "2", "3", "4") and Feeder(branches=feeder.branches) == feeder

# Three loads wander along one line, and L2 is open for half a minute.
amps = 20 + 0.02 * rng.normal(size=(ROWS, 3, 3, 2)).cumsum(axis=0) @ [1, 1j]
amps[OPENS:CLOSES, 1:] = 0
drops = (first.z1_ohm * amps[:, ::-1].cumsum(axis=1)[:, ::-1]).cumsum(axis=1)
volts = (7200 - np.concatenate([0 * drops[:, :1], drops], axis=1)) * np.exp(-2j * np.pi / 3 * np.arange(3))
volts[OPENS:CLOSES, 2:] = 0
volts = volts.reshape(ROWS, 12) + 0.05 * rng.normal(size=(ROWS, 12, 2)) @ [1, 1j]
layout = Layout(tuple(Channel(bus, phase) for bus in feeder.buses for phase in "ABC"), 1 / RATE_HZ)
assert replace(layout, currents=(CurrentChannel("1", "A", "2"),)).currents[0].toward == "2"
time_us = START_US + np.arange(ROWS) * 1_000_000 // RATE_HZ
samples = Samples(layout, time_us, volts, np.zeros(volts.shape, bool))
assert len(samples[10:20]) == 10 and samples.amps is None


class Trace:
    posteriors = 0

    def posterior(self, time_us, log_odds):
        self.posteriors += 1

    def correlations(self, key, buses, before, after):
        pass


trace = Trace()
pipeline = Pipeline("elm-street", settings, feeder, next_seq=41, trace=trace)
assert pipeline.expect_pmus and pipeline.view().learning
events = pipeline.feed(samples[:3000])
raised = events[0]
assert (raised.type, raised.state, raised.seq, raised.kind) == ("outage", "raised", 41, "dead")
assert (raised.lost_buses, raised.candidates[0].line) == (("3", "4"), "L2")
assert json.loads(raised.to_json())["site"] == "elm-street"
assert trace.posteriors and pipeline.baseline_revision and pipeline.slack_s >= 0
assert [event.alarm_id for event in pipeline.book.standing] == [raised.alarm_id]

again = Pipeline(site="elm-street", settings=settings, feeder=feeder, next_seq=pipeline.book.next_seq)
again.load_baseline(pipeline.save_baseline())
again.load_incidents(pipeline.save_incidents())
assert b"".join(pipeline.baseline_pieces()) == pipeline.save_baseline()
events = again.feed(samples=samples[3000:]) + again.finish()
assert [e.alarm_id for e in events if e.reason == "restored"] == [raised.alarm_id]
assert again.feed_meters([MeterRead(int(time_us[-1]), "4", "A", 239.0)]) == []
assert [event.type for event in again.report_input("pmu", "silent", int(time_us[-1]))] == ["input"]
assert [event.reason for event in pipeline.relearn(int(time_us[3000]))] == ["withdrawn"]

for detector in (Detector(settings, None), Detector(settings, feeder, "pmu", Trace())):
    assert detector.baseline is None and detector.learn_s(layout) == 60
    findings = detector.feed(samples) + detector.finish() + detector.collect()
    outages = [finding for finding in findings if finding.type == "outage"]
    assert (outages[0].lost_buses, outages[-1].reason) == (("3", "4"), "restored")
    assert abs(outages[0].onset_us - time_us[OPENS]) < 100_000
    assert detector.channels == layout.channels and detector.now_us == time_us[-1]
    Detector(settings=settings, feeder=feeder, label="other", trace=None).adopt(detector.baseline)
    detector.relearn()
    assert detector.baseline is None

for test in (
    SequentialTest(dimension=4, alpha=1e-5, rho=1e-4, tail=30, most_nats=50),
    SequentialTest(4, 1e-5, 1e-4, Gaussian(np.zeros(4), np.diag([1.0, 900, 1, 1]))),
):
    assert not any(test.update(x) for x in rng.normal(size=(200, 4)))
    assert any(test.update(x * [1, 30, 1, 1]) for x in rng.normal(size=(20, 4)))
    assert test.posterior > 0.99 and test.log_odds >= test.threshold
    test.reset()
    assert test.posterior == 0

print("done")
