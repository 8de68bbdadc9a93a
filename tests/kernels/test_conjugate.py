import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.kernels import conjugate
from tests import exact


def draw(function, *arguments):
    tiled = jax.tree.map(lambda a: np.broadcast_to(a, (20_000, *np.shape(a))), arguments)
    return np.asarray(jax.jit(function)(exact.keys(2)[0], *tiled), float)


@pytest.mark.parametrize("units", [[3.0], [1e-3, 1, 1e4]])
def test_gaussian_step(precision, units):
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(6, len(units))) + 1) * units
    target = conjugate.Gaussian(design.T @ design, design.T @ rng.normal(2, 1, 6))
    exact.assert_gaussian(draw(conjugate.gaussian_step, target), *target)


def test_gaussian_step_with_collinear_regressors(precision):
    steps = draw(conjugate.gaussian_step, conjugate.Gaussian(np.ones((3, 3)), np.full(3, 2.0)))
    assert np.isfinite(steps).all()
    exact.assert_follows(steps.sum(1), stats.norm(2, 1).cdf)


def test_gamma(precision):
    exact.assert_follows(draw(conjugate.gamma, 2.5, 4.0), stats.gamma(2.5, scale=1 / 4).cdf)
    vague = draw(conjugate.gamma, 1e-4, 1e-4).astype(precision)
    assert np.isfinite(1 / vague).all()


def test_dirichlet(precision):
    concentration = np.array([0.5, 2, 7])
    for share, own in zip(draw(conjugate.dirichlet, concentration).T, concentration, strict=True):
        exact.assert_follows(share, stats.beta(own, 9.5 - own).cdf)
    sparse = draw(conjugate.dirichlet, np.full(3, 1e-4))
    assert ((sparse > 0) & (sparse < 1)).all()
    assert_allclose(sparse.sum(1), 1, 1e-6)


def test_inverse_wishart(precision):
    scale = np.array([[2, 0.9, -0.5], [0.9, 1, 0.1], [-0.5, 0.1, 3]])
    drawn = draw(conjugate.inverse_wishart, 5.5, np.linalg.cholesky(scale))
    exact.assert_mean(np.linalg.inv(drawn), 5.5 * np.linalg.inv(scale))
    for a in (*np.eye(3), np.array([1, -2, 1])):
        exact.assert_follows(drawn @ a @ a, stats.invgamma(3.5 / 2, scale=a @ scale @ a / 2).cdf)
