"""Which channel is which bus and phase, and which values are to be believed."""

import numpy as np
import pytest

from edge_daemon.detect.samples import Channel, CurrentChannel
from edge_daemon.inputs.pmu.mapping import Mapper
from edge_daemon.inputs.pmu.overrides import ChannelMap, Overrides
from protocols.c37118.config import Component, Config, Phasor, Station
from protocols.c37118.data import DataLayout, Values
from protocols.errors import InputError


def station(name, *phasors, idcode=1):
    """A leading * marks a current."""
    return Station(name, idcode, tuple(Phasor(it.lstrip("*"), it.startswith("*")) for it in phasors))


def mapper(*stations, rate=30, **overrides):
    return Mapper("pmu", DataLayout(Config(1, stations, rate)), Overrides(**overrides))


def samples(mapper, phasors, stat=None, flags=0):
    stat = None if stat is None else np.array([stat], np.uint16)
    values = Values(np.array([0]), np.array([phasors], complex), stat, time_flags=np.array([flags], np.uint8))
    return mapper.samples(mapper.data.encode(values))


@pytest.mark.parametrize(
    ("names", "phases"),
    [
        ("VA,VB,VC", "ABC"),
        ("vc,va", "CA"),
        ("V1LPM,VALPM,VBLPM,VCLPM", ".ABC"),
        ("VAYPM,VBYPM,VCYPM,VAZPM", "ABC."),
        ("L1MagAng,C1MagAng,L2MagAng,C2MagAng,L3MagAng,C3MagAng", "A.B.C."),
        ("IA,VA,*x,V_B,IB", ".A.B."),
        ("VAN,VBN,VCN,VAB,VBC,VCA", "ABC..."),
        ("VAB,VC", ".C"),
        ("UL1,UL2,UL3", "ABC"),
        ("U L1-N,U L2-N,U L1-L2", "AB."),
        ("V3,V2,V1", "CBA"),
        ("V0,V1,V2", ".+."),
        ("Phase B Voltage,Phase A Current,Voltage C", "B.C"),
        ("BUS 7 VB,BUS 7 IB", "B."),
        ("V+,*I+", "+."),
        ("POS SEQ V,NEG SEQ V", "+."),
        ("Busbar,*Feeder", "+."),
        ("x,y,z", "ABC"),
        ("VR,VY,VB", "ABC"),
        ("VW,VB,VR,VN", "BCA."),
    ],
)
def test_phases_come_from_names(names, phases):
    chosen = mapper(station("7", *names.split(",")), toward="").chosen
    assert "".join(chosen[0, at].phase if (0, at) in chosen else "." for at in range(len(phases))) == phases


def test_cfg3_outranks_a_name():
    phasors = (Phasor("VA", component=Component.C), Phasor("VB", component=Component.ZERO))
    assert mapper(Station("7", 1, phasors)).layout.channels == (Channel("7", "C"),)


def test_what_is_assumed_or_left_out_is_said():
    found = mapper(station("1", "VA", "VAZ"), station("2", "x", "y", "z"), station("3", "PHS 1", "PHS 2"))
    assert [channel.bus for channel in found.layout.channels] == ["1", "2", "2", "2"]
    for note, words in zip(
        found.notes, ["the first is used", "taken as A, B and C", "'3' is left out"], strict=True
    ):
        assert words in note


@pytest.mark.parametrize(
    ("names", "unwatched"),
    [
        ("VA,odd,other", "'odd', 'other'"),
        ("VA,VB,VC,V1,V0,VS", "'VS'"),
        ("V1,V2", "'V2'"),
        ("V Black,V Red,V Blue", "'V Black', 'V Red'"),
        ("VW,VB", "'VW', 'VB'"),
        ("VAB,VC", "'VAB'"),
        ("V White", "'V White'"),
    ],
)
def test_a_voltage_that_is_not_watched_is_named(names, unwatched):
    (note,) = mapper(station("1", "V1"), station("2", *names.split(","))).notes
    assert f"({unwatched})" in note


def test_a_spurs_vb_is_blue_where_the_concentrators_other_stations_have_colours():
    layout = mapper(station("1", "VR", "VY", "VB"), station("2", "VB", "*IB")).layout
    assert (layout.channels[-1], layout.currents) == (Channel("2", "C"), (CurrentChannel("2", "C", ""),))


@pytest.mark.parametrize(
    ("phasors", "tables"),
    [
        ((Phasor("VAB"), Phasor("VCB")), []),
        ((Phasor("VAB", component=Component.A), Phasor("VCB", component=Component.ZERO)), []),
        ((Phasor("p"), Phasor("q")), [ChannelMap("p", "AB"), ChannelMap("q", "CB")]),
    ],
)
def test_two_voltages_between_phases_give_three_to_neutral(phasors, tables):
    a, b, c = volts = 7200 * np.exp(-2j * np.pi / 3 * np.arange(3))
    found = mapper(Station("1", 1, (*phasors, Phasor("IA", True))), station("2", "VA"), channels=tables)
    got = samples(found, [a - b, c - b, 5, 6], stat=[0, 0x2000])
    assert [it.bus + it.phase for it in got.layout.channels] == ["1A", "1B", "1C", "2A"]
    np.testing.assert_allclose(np.append(got.volts, got.amps), [*volts, 6, 5], rtol=1e-6)
    assert got.unlocked.tolist() == [[False, False, False, True]]
    assert ["one of them may be live" in note for note in found.notes] == [True]


def test_devices_that_differ_only_in_their_pairs_are_not_read_together():
    names = ("VA", "VB"), ("VAB", "VBC"), ("VAB", "VCB")
    assert len({mapper(station("1", *it)).shape for it in names}) == 3


@pytest.mark.parametrize(
    ("overrides", "buses", "words"),
    [
        ({"buses": {"x": "1", "w": "2"}}, "1y", "`buses` names 'w', and it has no such station; it has 'y'"),
        ({"buses": {"x": "y", "w": "2"}}, "y", "no such station"),
        ({"channels": [ChannelMap("VA", "A", station="w")]}, "xy", "no station 'w'"),
        ({"channels": [ChannelMap("VAZ", "A", station="y")]}, "x", "no channel 'VAZ'"),
        ({"channels": [ChannelMap("VA", "A")]}, "xy", "say which with `station`"),
    ],
)
def test_a_renamed_station_or_channel_is_told_and_the_others_are_still_watched(overrides, buses, words):
    found = mapper(station("x", "VA"), station("y", "VA"), **overrides)
    assert "".join(channel.bus for channel in found.layout.channels) == buses
    assert words in found.notes[0]


def test_stations_of_one_name_or_none_are_told_apart():
    found = mapper(station("S", "VA", idcode=4), station("S", "VA", idcode=5), station("", "VA", idcode=6))
    assert [channel.bus for channel in found.layout.channels] == ["S#4", "S#5", "6"]


def test_stations_can_be_renamed_and_left_out():
    assert mapper(station("PMU1", "VA"), bus="7").layout.channels == (Channel("7", "A"),)
    found = mapper(station("x", "VA"), station("y", "VA"), station("z", "VA"), buses={"x": "7", "y": ""})
    assert found.layout.channels == (Channel("7", "A"), Channel("z", "A"))


def test_a_device_may_watch_two_buses_and_a_current():
    channels = [ChannelMap("odd", "B", "8"), ChannelMap("VA", "A"), ChannelMap("IA", "A", toward="8")]
    found = mapper(station("S", "*IA", "VA", "VB", "odd"), bus="7", channels=channels)
    got = samples(found, [1, 2, 3, 4])
    assert got.layout.channels == (Channel("7", "A"), Channel("8", "B"))
    assert got.layout.currents == (CurrentChannel("7", "A", "8"),)
    assert (got.volts.tolist(), got.amps.tolist()) == ([[2, 4]], [[1]])
    assert np.isnan(samples(found, [1, 2, 3, 4], stat=[0x2000]).amps).all()


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"bus": "7"}, "2 stations .'x', 'y'."),
        ({"buses": {"x": "y"}}, "2 channels are bus 'y' phase A"),
        ({"buses": {"x": "", "y": ""}}, "no voltage"),
        ({"channels": [ChannelMap("VB", "B", station=it) for it in "xy"]}, "no channel 'VB', only 'VA'"),
        ({"channels": [ChannelMap("VA", "AB", "7", "x"), ChannelMap("VA", "BA", "7", "y")]}, "phase AB"),
        ({"rate": 0}, "DATA_RATE is 0"),
    ],
)
def test_a_mapping_that_cannot_be_meant_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        mapper(station("x", "VA"), station("y", "VA", "*IA"), **overrides)


@pytest.mark.parametrize(
    ("stat", "hole", "unlocked"),
    [
        (0x4000, True, False),
        (0x8000, True, False),
        (0xC000, True, False),
        (0x2000, False, True),
        (0x1000, False, True),
        (0x0080, False, False),  # within 1 µs
        (0x00C0, False, True),  # within 10 µs
        (0x01C0, False, True),
        (0x0010, False, True),  # without its source, and its error unstated
        (0x0050, False, False),
        (0x0800, False, False),
        (0x0400, False, False),
    ],
)
def test_stat_marks_its_own_station_only(stat, hole, unlocked):
    got = samples(mapper(station("1", "VA"), station("2", "VA", "VB")), [1, 2, 3], [0, stat])
    assert np.isnan(got.volts).tolist() == [[False, hole, hole]]
    assert got.unlocked.tolist() == [[False, unlocked, unlocked]]


@pytest.mark.parametrize(("flags", "unlocked"), [(0x00, False), (0x34, False), (0x05, True), (0x0F, True)])
def test_a_devices_clock_quality_counts_and_a_concentrators_does_not(flags, unlocked):
    assert samples(mapper(station("1", "VA")), [1], flags=flags).unlocked.all() == unlocked
    assert not samples(mapper(station("1", "VA"), station("2", "VA")), [1, 1], flags=flags).unlocked.any()


def test_an_unwired_channels_zero_is_a_reading():
    assert samples(mapper(station("1", "VA", "VB")), [120, 0]).volts.tolist() == [[120, 0]]
