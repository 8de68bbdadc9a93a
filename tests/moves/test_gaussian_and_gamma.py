import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.moves import gaussian_and_gamma
from inhmm_jax.numerics import variates
from tests import exact


def draw(function, *arguments):
    tiled = jax.tree.map(lambda a: np.broadcast_to(a, (20_000, *np.shape(a))), arguments)
    return np.asarray(jax.jit(function)(exact.keys(2)[0], *tiled), float)


@pytest.mark.parametrize("units", [[3.0], [1e-3, 1, 1e4]])
def test_gaussian_step(precision, units):
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(6, len(units))) + 1) * units
    target = gaussian_and_gamma.Gaussian(design.T @ design, design.T @ rng.normal(2, 1, 6))
    exact.assert_gaussian(draw(gaussian_and_gamma.gaussian_step, target), *target)


@pytest.mark.parametrize("size", [1, 3])
def test_a_reflected_gaussian_step_keeps_its_target(precision, size):
    rng = np.random.default_rng(0)
    root = np.tril(rng.normal(size=(size, size)), -1) + 2 * np.eye(size)
    inverse, mean = root @ root.T, rng.normal(size=size)
    start = rng.multivariate_normal(mean, np.linalg.inv(inverse), 20_000)
    target = gaussian_and_gamma.Gaussian(
        np.tile(inverse, (len(start), 1, 1)), (mean - start) @ inverse
    )
    step = jax.jit(lambda key, target: gaussian_and_gamma.gaussian_step(key, target, reflect=True))
    moved = start + np.asarray(step(exact.keys(2)[0], target))
    exact.assert_gaussian(moved, inverse, inverse @ mean)
    assert np.corrcoef(start[:, 0], moved[:, 0])[0, 1] < -0.8


@pytest.mark.parametrize("concentration", [0.2, 6.1, 1e7])
def test_a_reflected_gamma_keeps_its_target(precision, concentration):
    target = stats.gamma(concentration, scale=1 / 3)
    start, *fresh = target.rvs((4, 100_000), random_state=np.random.default_rng(0))
    parameters, values = (np.full_like(start, concentration), np.full_like(start, 3)), [start]
    for key, drawn in zip(exact.keys(3), fresh, strict=True):
        values.append(
            jax.jit(gaussian_and_gamma.reflect_gamma)(key, values[-1], drawn, *parameters)
        )
    exact.assert_follows(values[-1], target.cdf)
    assert concentration < 1 or np.corrcoef(start, values[1])[0, 1] < -0.7


def test_the_cube_roots_weights_are_those_of_the_gamma(precision):
    """Far in the left tail, where the normal approximation is wrong, moves must be refused."""
    count, concentration = 4_000_000, 6.1
    target = stats.gamma(concentration)
    start = target.rvs(count, random_state=np.random.default_rng(1))
    arguments = (start, start, np.full(count, concentration), np.ones(count))
    moved = np.asarray(jax.jit(gaussian_and_gamma.reflect_gamma)(exact.keys(2)[0], *arguments))
    edge = target.ppf(0.001)
    exact.assert_mean((moved < edge) * 1.0 - (start < edge), 0)


def test_gaussian_step_with_collinear_regressors(precision):
    steps = draw(
        gaussian_and_gamma.gaussian_step,
        gaussian_and_gamma.Gaussian(np.ones((3, 3)), np.full(3, 2.0)),
    )
    assert np.isfinite(steps).all()
    exact.assert_follows(steps.sum(1), stats.norm(2, 1).cdf)


def test_gamma(precision):
    exact.assert_follows(draw(variates.gamma, 2.5, 4.0), stats.gamma(2.5, scale=1 / 4).cdf)
    vague = draw(variates.gamma, 1e-4, 1e-4).astype(precision)
    assert np.isfinite(1 / vague).all()


def test_dirichlet(precision):
    concentration = np.array([0.5, 2, 7])
    for share, own in zip(draw(variates.dirichlet, concentration).T, concentration, strict=True):
        exact.assert_follows(share, stats.beta(own, 9.5 - own).cdf)
    sparse = draw(variates.dirichlet, np.full(3, 1e-4))
    assert ((sparse > 0) & (sparse < 1)).all()
    assert_allclose(sparse.sum(1), 1, 1e-6)


def test_inverse_wishart(precision):
    scale = np.array([[2, 0.9, -0.5], [0.9, 1, 0.1], [-0.5, 0.1, 3]])
    drawn = draw(variates.inverse_wishart, 5.5, np.linalg.cholesky(scale))
    exact.assert_mean(np.linalg.inv(drawn), 5.5 * np.linalg.inv(scale))
    for a in (*np.eye(3), np.array([1, -2, 1])):
        exact.assert_follows(drawn @ a @ a, stats.invgamma(3.5 / 2, scale=a @ scale @ a / 2).cdf)
