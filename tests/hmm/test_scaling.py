import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import learn_scaling, stick_coordinates

X = np.random.default_rng(0).gamma(2, [1, 30], (401, 2))
STANDARD = stats.zscore(X)
GRID = np.percentile(STANDARD, np.arange(1, 100, 2), axis=0).T


def coordinates(x, prior):
    return stick_coordinates(x, learn_scaling(x, prior), prior)


def test_paper_scaling():
    x, grid = coordinates(X, StickPrior.paper())
    assert_allclose(x, STANDARD.T)
    assert_allclose(grid, GRID)


@pytest.mark.parametrize("scaling", ["standardize", "clip"])
def test_a_constant_predictor_is_zero(scaling):
    for part in coordinates(np.full((5, 1), 3.0), StickPrior(scaling=scaling)):
        assert_allclose(part, 0, atol=1e-12)


def test_clipping_and_the_mean_distance():
    x, grid = coordinates(X, StickPrior(scaling="clip", distance="mean"))
    assert_allclose(x, STANDARD.clip(GRID[:, 0], GRID[:, -1]).T / np.sqrt(2))
    assert_allclose(grid, GRID / np.sqrt(2))


def test_a_rare_indicator_keeps_its_two_values_apart():
    x = (np.arange(400) < 2)[:, None] * 1.0
    (scaled,), (grid,) = coordinates(x, StickPrior())
    assert len(np.unique(scaled)) == 2
    assert_allclose(scaled[[-1, 0]], grid[[0, -1]])
    assert_allclose(scaled[0] - scaled[-1], 2)


@pytest.mark.parametrize("scaling", ["standardize", "clip"])
def test_traced_scaling_agrees_with_numpy(precision, scaling):
    prior = StickPrior(scaling=scaling)
    x = np.c_[X[:, 0], X[:, 1] // 40, np.arange(401) < 2]  # smooth, tied and rare
    traced = jax.jit(lambda x: coordinates(x, prior))(x)
    for actual, expected in zip(traced, coordinates(x, prior), strict=True):
        assert actual.dtype == precision
        assert_allclose(actual, expected, atol=1e-4 if precision == np.float32 else 1e-10)
