from itertools import combinations

import numpy as np

from edge_daemon.detect.feeder import Branch, Feeder
from edge_daemon.detect.grid import network as module
from edge_daemon.detect.grid.network import Network
from edge_daemon.detect.samples import Channel

FEEDER = Feeder(
    (
        Branch("head", "1", "2", 1 + 1j),
        *(Branch(f"loop{a}", a, b, 1 + 2j) for a, b in ("23", "34", "42")),
        Branch("lateral", "4", "5", 2 + 1j, phases="B"),
        Branch("tie", "5", "3", 2 + 1j, phases="B", closed=False),
    )
)
CHANNELS = [Channel(bus, phase) for bus in "14" for phase in "ABC"]


def test_a_branch_is_looped_if_none_of_its_conductors_is_the_only_way_whatever_is_switched():
    network, numbers = Network(FEEDER, "1", CHANNELS), range(len(FEEDER.branches))
    for switched in (chosen for count in range(3) for chosen in combinations(numbers, count)):
        _, branch_of, _, _, radial = network.topology(switched)
        expected = [k in branch_of and not radial[branch_of == k].any() for k in numbers]
        assert network.looped(switched).tolist() == expected, switched


def test_the_conductors_transfer_is_that_of_the_live_phases_of_the_channels_asked_for(monkeypatch):
    monkeypatch.setattr(module, "BRANCHES_AT_A_TIME", 4)
    network = Network(FEEDER, "1", CHANNELS)
    for channels in (np.arange(6), np.array([1, 4])):
        expected = network.branch_transfer(network.response(channels))[:, network.live]
        np.testing.assert_allclose(network.conductor_transfer(channels), expected, atol=1e-12)
