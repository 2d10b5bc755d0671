"""HSR and PRP bring every frame twice."""

import pytest

from edge_daemon.inputs.recordings import open_recordings
from protocols.c37118.frames import Request
from protocols.file_options import FileOptions
from replay.pmu_device import PmuDevice, Quirks
from tests.support.captures import ip, pcap, udp
from tests.support.pmus import assert_same, joined, make_samples


@pytest.mark.parametrize("link", ["hsr", "prp"])
def test_each_sample_is_used_once(tmp_path, link):
    sent = make_samples(200)
    device = PmuDevice(sent, ["1", "2", "3"], 7, 60, Quirks(fragment_bytes=100))
    frames = device.answer(Request.CFG3, int(sent.time_us[0])) + device.frames(sent)
    (tmp_path / "x").write_bytes(pcap([ip(udp(frame)) for frame in frames for _ in range(2)], link))
    assert_same(joined(list(open_recordings([str(tmp_path / "x")], FileOptions()))), sent)
