"""Which phase a name means, and what voltages between phases come to."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.phase_names import labels_in, phases_by_device, phases_of
from protocols.phase_pairs import ToNeutral, magnitudes_to_neutral, watched
from protocols.recordings.current_names import parse_current, phases_of_currents
from protocols.recordings.signal_names import parse_signal, phase_of

BALANCED = 7200 * np.exp(-2j * np.pi / 3 * np.arange(3))
IN_BOTH = [  # in a PMU and in a heading
    ("VA,VB,VC", "A,B,C"),
    ("VR,VY,VB", "A,B,C"),
    ("VB,VR", "C,A"),
    ("VY", "B"),
    ("VB", "B"),
    ("VRN,VYN,VBN", "A,B,C"),
    ("V_R,V_W,V_B", "A,B,C"),
    ("UT,UR,US", "C,A,B"),
    ("UU,UV,UW", "A,B,C"),
    ("VRPM,VYPM,VBPM", "A,B,C"),
    ("V Blue,V Red,V Yellow", "C,A,B"),
    ("Red Phase Voltage,White Phase Voltage,Blue Phase Voltage", "A,B,C"),
    ("V_GRAY,V_BROWN,V_BLACK", "C,A,B"),
    ("V Red,V Yellow,V Green", "C,A,B"),
    ("V Black,V Red,V Blue", ",,C"),
    ("VA,VB,VC,VS,VR", "A,B,C,,"),
    ("VS,VT", ","),
    ("VW,VB", ","),
    ("VA +SV,VB +SV,VC +SV", "A,B,C"),
    ("VR APV,VY BPV,VB BPV", "A,B,C"),
    ("V1,V2", "+,"),
    ("V3,V2,V1", "C,B,A"),
    ("VAB,VBC,VCA", "AB,BC,CA"),
    ("V A-B,V C-B", "AB,CB"),
    ("VABPM,VBCPM", "AB,BC"),
    ("VRY,VYB,VBR", "AB,BC,CA"),
    ("VRY,VBY", "AB,CB"),
    ("URS,UST,UTR", "AB,BC,CA"),
    ("U12,U23,U31", "AB,BC,CA"),
    ("UL12,U L2-L3,L3-L1", "AB,BC,CA"),
]
IN_A_PMU = [
    ("VAY,VBY,VCY", "A,B,C"),
    ("VA R,VB R,VN PHASE C", "A,B,C"),
    ("V0 PHASE A,VN PHASOR", ","),
    ("VA B,VB B,VC B", "A,B,C"),
    ("BUS1 CPV,BUS1 APV,BUS1 BPV,BUS1 +SV,BUS1 -SV,BUS1 0SV", "C,A,B,+,,"),
    ("RED HILL VB,ELM ST VA,CB 4 VC", "B,A,C"),
    ("RED HILL V1", "+"),
    ("RED HILL,BUS A,BUS B", ",,"),
    ("BUS 1 BLUE,BUS 1 RED,BUS 1 YELLOW", "C,A,B"),
    ("VX,VY,VZ", ",,"),
    ("VT1 B,VT1 C,VT1 A", "B,C,A"),
    ("B PHASE,R PHASE,Y PHASE", "C,A,B"),
    ("BLUE,RED,YELLOW", "C,A,B"),
    ("R,S,T", "A,B,C"),
    ("Phase 2,Phase 1", "B,A"),
    ("BUS AB,BUS BC", "AB,BC"),
    ("PhV.phsC,PhV.phsA,PhV.phsB", "C,A,B"),
    ("Bus1Vc,Bus1Va,Bus1Vb,V1", "C,A,B,+"),
    ("VBM,VRM,VYM", "C,A,B"),
    ("V1B,V1A,V1C,V2 A,V2 B,V2 C", "B,A,C,A,B,C"),
    ("V1 BUS A,V1 BUS B,V1 BUS C", "+,+,+"),
    ("V1UPM,V1VPM,V1WPM", "+,+,+"),
    ("EAB,EBC,ECA", "AB,BC,CA"),
    ("V1AB,V1BC,V1CA", "AB,BC,CA"),
    ("VA-VB,VC-VB", "AB,CB"),
    ("Phase A to B,Phase B to Phase C", "AB,BC"),
    ("U1-U2,U2-U3", "AB,BC"),
    ("V1-2,V2-3,V3-1", "AB,BC,CA"),
    ("V1-1,V1-2,V1-3", "+,+,+"),
    ("V0,VN,NEG SEQ V,Busbar", ",,,"),
]


@pytest.mark.parametrize(("names", "phases"), IN_BOTH + IN_A_PMU)
def test_a_pmus_names_give_their_phases(names, phases):
    assert phases_of(labels_in(names.split(","))) == phases.split(",")


@pytest.mark.parametrize(("names", "phases"), IN_BOTH)
@pytest.mark.parametrize("form", ["Elm St:{}:Magnitude", "Elm St.{}_ang (deg)"])
def test_headings_give_the_same(names, phases, form):
    signals = [parse_signal(form.format(name), labels=True) for name in names.split(",")]
    assert {it.device for it in signals} == {"Elm St"}
    assert phases_by_device([it[:2] for it in signals]) == phases.split(",")


def test_a_phase_column_has_labels_too():
    cells = ["R", "yellow", "VB", "ab", "L1-L2", "V", "X"]
    assert [phase_of(it, labels=True) for it in cells] == ["R", "YELLOW", "B", "A-B", "L1-L2", "V", None]


@pytest.mark.parametrize(("others", "phase"), [("RYB", "C"), ("ABC", "B"), ("RST", "B"), ("RYBAC", "")])
def test_a_lone_b_is_what_the_other_devices_make_it(others, phase):
    assert phases_by_device([("spur", "B"), *(("main", it) for it in others)])[0] == phase


@pytest.mark.parametrize(
    ("names", "voltages", "phases"),
    [("IR,IY,IB", "", "A,B,C"), ("IB", "RYB", "C"), ("IA,IB,IC,IR", "", "A,B,C,"), ("IR", "ABC", "")],
)
def test_currents_are_named_as_voltages_are(names, voltages, phases):
    found = [parse_current(f"7:{name}:mag").name for name in names.split(",")]
    assert phases_of_currents(found, list(voltages)) == phases.split(",")


@pytest.mark.parametrize(
    ("phases", "places"),
    [
        ("AB,BC,CA,A,B,C", [3, 4, 5]),
        ("+,AB,BA,CB,B", [1, 3]),
        ("AB,C,+", [1]),
        ("AB,+", [1]),
        (",CA", [1]),
        (",", []),
    ],
)
def test_the_voltages_that_tell_most_are_watched(phases, places):
    assert watched(phases.split(",")) == places


def between(volts, pairs):
    return np.array([[volts["ABC".index(a)] - volts["ABC".index(b)] for a, b in pairs]])


phasors = st.lists(st.complex_numbers(max_magnitude=1e4), min_size=3, max_size=3).map(np.array)


@given(phasors, st.sampled_from([*permutations(["AB", "BC", "CA"]), ("AB", "CB"), ("AC", "BC")]))
def test_any_two_pairs_give_the_phases_less_their_zero_sequence(volts, pairs):
    convert = ToNeutral([("1", "B"), *(("2", it) for it in pairs), ("3", "+")])
    assert convert.channels == [("1", "B"), ("2", "A"), ("2", "B"), ("2", "C"), ("3", "+")]
    found = convert(np.hstack([[[5]], between(volts, pairs), [[6]]]))
    np.testing.assert_allclose(found[0], [5, *(volts - volts.mean()), 6], atol=1e-6)


@given(phasors)
def test_magnitudes_alone_give_the_same_magnitudes(volts):
    found = magnitudes_to_neutral(*abs(between(volts, ["AB", "BC", "CA"])[0]))
    np.testing.assert_allclose(found, abs(volts - volts.mean()), atol=1e-3)


@pytest.mark.parametrize("pair", ["AB", "BC", "CA", "CB"])
def test_a_lone_pair_stands_for_the_positive_sequence(pair):
    convert = ToNeutral([("1", pair)])
    assert convert.channels == [("1", "+")]
    np.testing.assert_allclose(convert(between(BALANCED, [pair])), [[7200]], atol=1e-6)


def test_a_failed_measurement_never_reads_as_a_dead_phase():
    pairs = ["AB", "BC", "CA"]
    faults = np.array([[1, np.nan, 1], [1, 1, 0], [1, 0, 0], [1, -1, 1], [0.5, 1, 1], [np.nan, np.nan, 1]])
    found = ToNeutral([("1", it) for it in pairs])(between(BALANCED, pairs) * faults)
    np.testing.assert_allclose(found[:2], [BALANCED] * 2)
    assert np.isnan(found[2:]).all()
    assert magnitudes_to_neutral(400, 0, 0) is None


def test_a_dead_buss_noise_is_a_reading_though_it_makes_no_triangle():
    pairs = ["AB", "BC", "CA"]
    convert = ToNeutral([("1", it) for it in pairs])
    convert(between(BALANCED, pairs))
    volts, unlocked = convert.convert(np.array([[3, 2j, 4]]), np.zeros((1, 3), bool))
    assert (abs(volts) < 4).all()
    assert not unlocked.any()
