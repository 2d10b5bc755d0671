"""Which line a current measures."""

import numpy as np
import pytest

from edge_daemon.detect.feeder import Branch, Feeder, Shunt
from edge_daemon.detect.grid.metered import MOST_NAMED, Metered, meter
from edge_daemon.detect.samples import Channel, CurrentChannel, Layout, Samples


def line(ends, **keys):
    return Branch(f"L{ends}", *ends.split("-"), 1 + 1j, **keys)


# 1 - 2 - 3 - 4, with a lateral 3 - 5 and an open tie 2 - 4.
RADIAL = Feeder((line("1-2"), line("3-2"), line("3-4"), line("3-5", phases="B"), line("2-4", closed=False)))
LOOPED = Feeder((line("1-2"), line("2-3"), line("3-4"), line("4-2")))


def at(bus, toward="", phases="ABC"):
    return tuple(CurrentChannel(bus, phase, toward) for phase in phases)


def test_the_only_closed_line_that_leads_away_is_the_one():
    found = meter(at("1") + at("2"), RADIAL, "1")
    assert (found.currents, found.warnings) == (at("1", "2") + at("2", "3"), ())
    assert found.outward.all()
    assert not found.unsure.any()


def test_at_the_end_of_a_line_the_current_comes_in_and_spare_inputs_are_left_out():
    found = meter(at("5"), RADIAL, "1")
    assert (found.currents, found.columns, found.signs) == (at("5", "3", "B"), (1,), (-1,))
    assert not found.outward.any()
    assert len(meter(at("5", "3"), RADIAL, "1", spare_phases=True).currents) == 3


@pytest.mark.parametrize(
    "supply",
    [
        Feeder((line("0-1", kind="transformer", from_kv=115, to_kv=12), line("1-2"))),
        Feeder((line("1-0", kind="transformer", from_kv=12, to_kv=115), line("1-2"))),
        Feeder((line("0-1"), line("1-2")), (Shunt("2", "load", "A", 10),)),
    ],
)
def test_the_supply_side_of_the_substation_is_no_candidate(supply):
    assert meter(at("1"), supply, "1").currents == at("1", "2")
    assert not meter(at("1", "0"), supply, "1").outward.any()


def test_a_bank_of_regulators_is_one_line_and_two_circuits_are_two():
    bank = Feeder(tuple(Branch(phase, "1", "2", 0j, phases=phase, kind="regulator") for phase in "ABC"))
    assert meter(at("1"), bank, "1").currents == at("1", "2")
    assert not meter(at("1"), Feeder((line("1-2"), line("2-1"))), "1").currents


@pytest.mark.parametrize(
    ("currents", "feeder", "words"),
    [
        (at("3"), RADIAL, ["bus 3", "L3-4 (toward 4) or L3-5 (toward 5)", 'toward = "5"']),
        (at("3"), LOOPED, ["L2-3 (toward 2) or L3-4 (toward 4)"]),
        (at("2", "5"), RADIAL, ["no line leads from it toward 5", "L1-2 (toward 1)"]),
        (at("9"), RADIAL, ["no such bus"]),
        (at("2") + at("2"), RADIAL, ["one phase of one line"]),
        (at("8"), Feeder((line("1-2"), line("8-9"))), ["joins it to the reference"]),
    ],
)
def test_a_current_that_cannot_be_placed_is_dropped_with_the_reason(currents, feeder, words):
    found = meter(at("1") + currents, feeder, "1")
    (warning,) = found.warnings
    assert found.currents == at("1", "2")
    assert all(word in warning for word in words), warning


def test_what_was_said_wins_over_what_was_worked_out():
    found = meter(at("2") + at("2", "3"), RADIAL, "1")
    assert (found.columns, len(found.warnings)) == ((3, 4, 5), 1)


def test_a_named_line_may_lead_upstream_be_open_or_be_on_a_loop():
    found = meter(at("3", "2", "A") + at("2", "4", "A"), RADIAL, "1")
    assert (found.outward.tolist(), found.unsure.tolist()) == ([False, True], [False, True])
    assert meter(at("2", "3"), LOOPED, "1").unsure.all()


def test_without_a_feeder_the_reference_keeps_its_currents_and_so_do_named_lines():
    found = meter(at("1") + at("2") + at("3", "4"), None, "1")
    assert (found.currents, found.warnings) == (at("1") + at("3", "4"), ())
    assert found.unsure.tolist() == [False] * 3 + [True] * 3


def test_many_warnings_are_cut_short():
    found = meter([it for bus in range(10, 60) for it in at(str(bus))], RADIAL, "1")
    assert found.warnings[MOST_NAMED:] == (f"{50 - MOST_NAMED} more sets of currents are not used",)


def test_samples_keep_only_the_placed_currents_with_their_signs():
    layout = Layout((Channel("1", "A"),), 1, at("3", phases="A") + at("4", phases="A") + at("1", phases="A"))
    samples = Samples(layout, np.arange(1), np.ones((1, 1)), np.zeros((1, 1), bool), np.array([[1j, 2, 3]]))
    metered = Metered(RADIAL, None)
    placed = metered.select(samples)
    assert placed.layout.currents == at("4", "3", "A") + at("1", "2", "A")
    assert placed.amps.tolist() == [[-2, 3]]
    assert metered.select(samples).layout is placed.layout
    assert Metered(None, "7").select(samples).amps is None
