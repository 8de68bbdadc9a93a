import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.kernels import laplace
from inhmm_jax.kernels.alpha import condition_columns, draw_columns
from inhmm_jax.process.prior import StickPrior
from inhmm_jax.process.sticks import Pooling, Sticks
from tests import exact


@pytest.mark.parametrize("mean_scale", [0, 1.3])
def test_columns_match_the_dense_gaussian(precision, mean_scale):
    prior, pooling = StickPrior(alpha_mean=2, alpha_mean_scale=mean_scale), Pooling(0.8, 0.6)
    count, total, own = np.array([3.0, 0, 40]), np.array([-2.0, 0, 25]), np.arange(3) == 2

    @jax.jit
    def draw(u, count, total, own, pooling):
        columns = condition_columns(count, total, own, pooling, prior)
        alpha, mean = draw_columns(u, columns, pooling)
        noise = (alpha - columns.alpha_loc(mean)) / columns.alpha_scale(pooling)
        block = Sticks(alpha, mean, None, None)
        evidence = laplace.Evidence(None, None, None, own, pooling)
        entries = laplace.log_prior_over_approximation(noise, block, columns, evidence)
        return alpha, mean, entries.sum(1) + laplace.log_mean_weight(mean, columns, prior)

    u = np.random.default_rng(0).random((20_000, 4))
    tiled = [np.tile(part, (len(u), 1)) for part in (count, total, own)]
    alpha, mean, log_ratio = jax.device_get(draw(u, *tiled, pooling))

    size = 4 if mean_scale else 3  # α, and then μ unless it is fixed
    assert mean_scale or (mean == 2).all()
    loc = (2 + 0.8 * np.r_[own, 0])[:size]
    covariance = (mean_scale**2 + 0.6 * np.diag([1, 1, 1, 0]))[:size, :size]
    inverse = np.linalg.inv(covariance) + np.diag(np.r_[count, 0][:size])
    linear = np.linalg.solve(covariance, loc) + np.r_[total, 0][:size]
    draws = np.c_[alpha, mean][:, :size]
    exact.assert_gaussian(draws, inverse, linear)
    posterior = stats.multivariate_normal(np.linalg.solve(inverse, linear), np.linalg.inv(inverse))
    expected = stats.multivariate_normal(loc, covariance).logpdf(draws) - posterior.logpdf(draws)
    assert_allclose(log_ratio, expected, atol=1e-4 if precision == np.float32 else 1e-10)
