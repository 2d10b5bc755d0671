from dataclasses import replace

import pytest

from edge_daemon.alarms import AlarmBook
from edge_daemon.detect.feeder import Branch, Feeder, Point
from edge_daemon.detect.findings import Candidate, Place, Position
from edge_daemon.places import Places, middle, placed
from tests.support.views import FAULT, blown_fuse, broken_wire, cleared_fault, outage, surveyed


def told(finding, feeder=None):
    book = AlarmBook("elm")
    book.places = Places(feeder or surveyed(), "p0")
    return book.record(finding)[0]


def fault_at(bus, score=0.9):
    return replace(FAULT, places=(Place(bus, score),))


def line(n, score=0.9):
    return (Candidate(f"span{n}", f"p{n}", f"p{n - 1}", score),)


@pytest.mark.parametrize(
    ("finding", "ending"),
    [
        (blown_fuse(fault=fault_at("p17")), ". The fault was about 400 m past Fuse F10"),
        (cleared_fault(fault=fault_at("p40", 0.4)), "likeliest place is about 1.6 km past Fuse F10"),
        (cleared_fault(fault=fault_at("p9")), ". The fault was about 450 m past the substation"),
        (cleared_fault(fault=fault_at("p0")), ". The fault was near the substation"),
        (broken_wire(20, 40), ". The stretch begins about 550 m past Fuse F10"),
        (outage(candidates=line(12)), ". The line begins about 100 m past Fuse F10"),
        (outage(candidates=line(12, 0.5)), ". The likeliest line begins about 100 m past Fuse F10"),
        (outage(candidates=line(10), device="Fuse F10"), "every bus is still supplied"),
        (outage(candidates=line(12), resolution="area"), "every bus is still supplied"),
    ],
)
def test_the_text_says_how_far_the_place_is_past_which_device(finding, ending):
    assert told(finding).text.endswith(ending)


def test_no_distance_is_given_over_a_line_of_unknown_length():
    feeder = surveyed()
    branches = tuple(replace(b, length_m=None) if b.id == "span15" else b for b in feeder.branches)
    feeder = replace(feeder, branches=branches)
    assert "past" not in told(cleared_fault(fault=fault_at("p17")), feeder).text
    assert "250 m past Fuse F10" in told(cleared_fault(fault=fault_at("p14")), feeder).text


def test_the_distance_takes_the_shorter_way_round_a_loop_and_never_an_open_tie():
    tie = Branch("S1", "p0", "p20", 1j, kind="switch")
    for closed, words in ((True, "100 m past Switch S1"), (False, "650 m past Fuse F10")):
        feeder = replace(surveyed(), branches=(*surveyed().branches, replace(tie, closed=closed)))
        assert told(cleared_fault(fault=fault_at("p22")), feeder).text.endswith(words)


def test_the_distance_is_from_the_device_that_opened_though_a_switch_is_nearer():
    branches = tuple(replace(b, kind="switch") if b.id == "span15" else b for b in surveyed().branches)
    for device, words in (("Fuse F10", "400 m past Fuse F10"), (None, "150 m past Switch span15")):
        finding = blown_fuse(fault=fault_at("p17"), device=device)
        assert told(finding, Feeder(branches)).text.endswith(words)


def test_the_position_is_the_faults_or_else_the_middle_of_the_line():
    assert told(blown_fuse(fault=fault_at("p4"))).position == Position(200, 0, 36.0, -85.9977766)
    assert told(outage(candidates=line(4))).position == Position(175, 0, 36.0, -85.9980546)


def test_coordinates_of_an_unknown_system_are_not_degrees():
    feeder = replace(surveyed(), points=(Point("p4", -71.5, 42.25),))
    assert told(blown_fuse(fault=fault_at("p4")), feeder).position == Position(-71.5, 42.25, None, None)


def test_a_bus_without_coordinates_takes_those_of_one_in_sight_above_it():
    feeder = replace(surveyed(), points=(Point("p4", 7, 8),))
    assert told(cleared_fault(fault=fault_at("p7")), feeder).position == Position(7, 8)
    assert told(cleared_fault(fault=fault_at("p8")), feeder).position is None


def test_the_origin_is_a_place_only_near_the_other_buses():
    for east, count in ((0, 3), (2_000_000, 2)):
        points = Point("a", 0, 0), Point("b", east + 100, 5), Point("c", east + 300, 9)
        assert len(placed(Feeder((), (), points))) == count


def test_the_middle_of_a_line_across_the_date_line_is_beside_it():
    assert middle([Point("a", 0, 0, -16.8, 179.999), Point("b", 1, 0, -16.8, -179.997)]).lon == -179.999
