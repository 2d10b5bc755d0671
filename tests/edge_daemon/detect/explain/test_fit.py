import numpy as np
import pytest

from edge_daemon.detect.explain.fit import Fitter, evidence_of, penalty

ROWS = 20


def noise(rng):
    factor = rng.normal(size=(ROWS, 2 * ROWS))
    return factor @ factor.T * 1e-10


@pytest.mark.parametrize("size", [0, 1e-6, 1])
def test_evidence_with_no_amounts_is_that_of_the_whitened_error(size):
    rng = np.random.default_rng(0)
    covariance, residual = noise(rng), size * rng.normal(size=ROWS)
    left = residual @ np.linalg.solve(covariance, residual)
    expected = -penalty(left, ROWS) - np.linalg.slogdet(covariance)[1] / 2
    assert evidence_of(residual, covariance) == pytest.approx((expected, left))


@pytest.mark.parametrize("phases", [(1, 1), (3, 3), (1, 3), (3, 1)])
def test_pair_that_made_the_change_is_found_with_its_amounts(phases):
    rng = np.random.default_rng(1)
    first, second = (rng.normal(size=(5, 2 * count, ROWS)) for count in phases)
    change = 0.01 * first[1, 0] + 0.02 * second[3, phases[1]]  # the second's first phase, turned by j
    fitter = Fitter(change, noise(rng))
    sides = (np.arange(2), np.arange(5)), (np.arange(5), np.array([3]))
    fits = fitter.together(fitter.whitened(first), fitter.whitened(second), *sides)
    best = fits.evidence.argmax()
    assert len(fits.members) == 13
    assert fits.members[best].tolist() == [1, 3]
    np.testing.assert_allclose(fits.amounts[best, :, 0], [0.01, 0.02j], atol=1e-5)


def test_covariance_that_rounding_left_indefinite_still_fits():
    rng = np.random.default_rng(2)
    sizes, ways = np.linalg.eigh(noise(rng))
    sizes[0] = -1e-4 * sizes[1]
    covariance, directions = ways * sizes @ ways.T, rng.normal(size=(5, 2, ROWS))
    assert np.isfinite(evidence_of(1e-5 * directions[0, 0], covariance)).all()
    assert Fitter(0.01 * directions[3, 0], covariance).each(directions).evidence.argmax() == 3
