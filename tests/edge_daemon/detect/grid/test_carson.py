"""The IEEE test feeders' published matrices, in ohms per mile: upper triangles, row by row."""

import re
from dataclasses import replace

import numpy as np
import pytest

from edge_daemon.detect.grid.carson import (
    CONSTRUCTIONS,
    conductor_ohm_per_km,
    phase_ohm_per_km,
    sequence_ohm,
    spell_conductor,
)

PUBLISHED = {
    "ieee601": ".3465+1.0179j .1560+.5017j .1580+.4236j .3375+1.0478j .1535+.3849j .3414+1.0348j",
    "ieee602": ".7526+1.1814j .1580+.4236j .1560+.5017j .7475+1.1983j .1535+.3849j .7436+1.2112j",
    "ieee603": "1.3294+1.3471j .2066+.4591j 1.3238+1.3569j",
    "ieee604": "1.3238+1.3569j .2066+.4591j 1.3294+1.3471j",
    "ieee605": "1.3292+1.3475j",
    "ieee606": ".7982+.4463j .3192+.0328j .2849-.0143j .7891+.4041j .3192+.0328j .7982+.4463j",
    "ieee607": "1.3425+.5124j",
    "ieee1": ".4576+1.0780j .1560+.5017j .1535+.3849j .4666+1.0482j .1580+.4236j .4615+1.0651j",
    "ieee2": ".4666+1.0482j .1580+.4236j .1560+.5017j .4615+1.0651j .1535+.3849j .4576+1.0780j",
    "ieee3": ".4615+1.0651j .1535+.3849j .1580+.4236j .4576+1.0780j .1560+.5017j .4666+1.0482j",
    "ieee4": ".4615+1.0651j .1580+.4236j .1535+.3849j .4666+1.0482j .1560+.5017j .4576+1.0780j",
    "ieee5": ".4666+1.0482j .1560+.5017j .1580+.4236j .4576+1.0780j .1535+.3849j .4615+1.0651j",
    "ieee6": ".4576+1.0780j .1535+.3849j .1560+.5017j .4615+1.0651j .1580+.4236j .4666+1.0482j",
    "ieee7": ".4576+1.0780j .1535+.3849j .4615+1.0651j",
    "ieee8": ".4576+1.0780j .1535+.3849j .4615+1.0651j",
    "ieee9": "1.3292+1.3475j",
    "ieee10": "1.3292+1.3475j",
    "ieee11": "1.3292+1.3475j",
    "ieee12": "1.5209+.7521j .5198+.2775j .4924+.2157j 1.5329+.7162j .5198+.2775j 1.5209+.7521j",
}
MILE_KM = 1.609344
OHM_PER_MILE = 3e-4  # the published ones have four decimals, and come from rounded constants


@pytest.mark.parametrize("name", CONSTRUCTIONS)
def test_each_construction_gives_its_published_matrix(name):
    z = phase_ohm_per_km(CONSTRUCTIONS[name]) * MILE_KM
    expected = [complex(value) for value in PUBLISHED[name].split()]
    assert z[np.triu_indices(len(z))].tolist() == pytest.approx(expected, abs=OHM_PER_MILE)


@pytest.mark.reference
@pytest.mark.parametrize("code", range(1, 13))
def test_the_123_node_feeders_line_codes_in_opendss_agree(reference, code):
    text = (reference / "data/feeders/opendss/IEEELineCodes.DSS").read_text()
    found = re.search(rf"(?ms)^New linecode\.{code} .*?^~ rmatrix = \[(.*?)\].*?^~ xmatrix = \[(.*?)\]", text)
    r, x = (np.array(part.replace("|", " ").split(), float) * 5.28 for part in found.groups())
    z = phase_ohm_per_km(CONSTRUCTIONS[f"ieee{code}"]) * MILE_KM
    assert z[np.tril_indices(len(z))] == pytest.approx(r + 1j * x, abs=OHM_PER_MILE)


def test_a_line_without_a_neutral_has_the_textbook_positive_sequence_at_either_frequency():
    wires = CONSTRUCTIONS["ieee1"].wires[:3]
    mean_distance_ft = (2.5 * 4.5 * 7) ** (1 / 3)
    for hz in (50, 60):
        z1, _ = sequence_ohm(phase_ohm_per_km(replace(CONSTRUCTIONS["ieee1"], wires=wires, hz=hz)))
        reactance = 2 * np.pi * hz * 2e-4 * np.log(mean_distance_ft / 0.0244)
        assert z1 == pytest.approx(0.306 / MILE_KM + 1j * reactance)


def test_a_conductor_is_a_name_or_ohms_per_km():
    assert conductor_ohm_per_km("IEEE 605") == pytest.approx((1.3292 + 1.3475j) / MILE_KM, abs=OHM_PER_MILE)
    assert [conductor_ohm_per_km(t) for t in ("0,2+j0,4", spell_conductor(0.2 + 0.4j))] == [0.2 + 0.4j] * 2
    assert [conductor_ohm_per_km(text) for text in ("", "336", "0+0j", "nan+nanj", "-1+1j")] == [None] * 5
