import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from inhmm_jax.numerics import variates
from tests import exact


def with_extremes(count, precision):
    edge = np.finfo(precision).eps / 2
    return np.r_[edge, exact.midpoints(count, precision), 1 - edge].astype(precision)


def test_uniforms_are_uniform_and_independent(precision):
    first, empty, second = jax.jit(lambda key: variates.uniforms(key, (5000,), (0, 2), (50, 100)))(
        exact.keys(2)[0]
    )
    assert (first.dtype, empty.shape, second.shape) == (precision, (0, 2), (50, 100))
    exact.assert_follows(first, "uniform")
    exact.assert_follows((np.ravel(second) - np.asarray(first)) % 1, "uniform")


def test_uniforms_exclude_both_ends(precision, monkeypatch):
    ends = np.array([0, 1 - np.finfo(precision).eps], precision)
    monkeypatch.setattr(jax.random, "uniform", lambda *_: exact.on_device(ends))
    low, high = np.asarray(variates.uniforms(exact.keys(2)[0], (2,))[0])
    assert 0 < low < high < 1


def test_normal_and_integer(precision):
    u = with_extremes(70, precision)
    assert_allclose(jax.jit(variates.normal)(u), special.ndtri(u.astype(float)), 1e-4)
    counts = np.bincount(jax.jit(lambda u: variates.integer(u, 7))(u))
    assert_array_equal(counts, [11, 10, 10, 10, 10, 10, 11])


def test_categorical_never_picks_a_zero_weight(precision):
    u = with_extremes(100, precision)
    log_weight = np.r_[-np.inf, np.log(0.3), -np.inf, np.log(0.7), -np.inf] - 1000
    drawn = jax.jit(variates.categorical)(u, np.tile(log_weight, (102, 1)))
    assert_array_equal(np.bincount(drawn, minlength=5), [0, 31, 0, 71, 0])


@pytest.mark.parametrize("mean", [-1000, -40, -14, -8.01, -7.99, -3, 0, 2, 40])
def test_positive_normal_inverts_the_tail(precision, mean):
    u = with_extremes(200, precision)
    draw = np.asarray(jax.jit(variates.positive_normal)(u, np.full_like(u, mean)), float)
    assert (draw >= 0).all()
    log_tail = special.log_ndtr(mean - draw) - special.log_ndtr(float(mean))
    error = 5e-5 if precision == np.float32 else 1e-9
    assert_allclose(log_tail, np.log(u.astype(float)), error, error)


def draw_log_gamma(concentration, precision):
    values = np.resize(concentration, 20_000).astype(precision)
    return np.asarray(jax.jit(variates.log_gamma)(exact.keys(2)[1], values), float)


@pytest.mark.parametrize("concentration", [1e-8, 1e-3, 0.3, 0.999, 1, 2.5, 100, 1e4, 1e7])
def test_log_gamma(precision, concentration):
    exact.assert_follows(
        draw_log_gamma(concentration, precision), stats.loggamma(concentration).cdf
    )


def test_log_gamma_ends_on_invalid_and_enormous_concentrations(precision):
    drawn = draw_log_gamma([0, -1, np.nan, np.inf, 1e30], precision)
    assert np.isnan(drawn[1:4]).all()
    assert not drawn[0] > -np.inf  # Gamma(0) is a point mass at 0
    assert_allclose(drawn[4::5], np.log(1e30), 1e-6)
