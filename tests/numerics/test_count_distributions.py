import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from inhmm_jax import families
from inhmm_jax.numerics import count_distributions
from tests import exact

MEANS = np.array([1e-3, 0.5, 3, 9.9, 10, 40, 1e3, 1e6, 1e8])
LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])[:, None]


def rounded(precision, *arrays):
    """The arrays in the given precision, and the very same numbers in float64."""
    low = [array.astype(precision) for array in np.broadcast_arrays(*arrays)]
    return exact.on_device(low), [array.astype(float) for array in low]


def test_the_poisson_density_keeps_its_digits(precision):
    given, (rate, count) = rounded(precision, MEANS, stats.poisson.ppf(LEVELS, MEANS))
    found = jax.jit(count_distributions.log_poisson)(*given)
    tolerance = 1e-2 if precision == np.float32 else 1e-5  # the textbook form is off by 100
    np.testing.assert_allclose(found, stats.poisson.logpmf(count, rate), atol=tolerance)
    np.testing.assert_allclose(found[:, :7], stats.poisson.logpmf(count, rate)[:, :7], atol=1e-4)


@pytest.mark.parametrize("size", [0.05, 1.0, 30.0, 1e4, 1e7])
def test_the_negative_binomial_density_keeps_its_digits(size, precision):
    count = stats.nbinom.ppf(LEVELS, size, size / (size + MEANS))
    given, (size, rate, count) = rounded(precision, size, size / MEANS, count)
    found = jax.jit(count_distributions.log_negative_binomial)(*given)
    tolerance = 1e-2 if precision == np.float32 else 1e-4
    expected = stats.nbinom.logpmf(count, size, rate / (1 + rate))
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_the_poisson_density_at_the_edges():
    rate, count = np.array([0.0, 0.0, np.inf, -1.0]), np.array([0.0, 2.0, 2.0, 1.0])
    certain, impossible, overflowed, invalid = jax.jit(count_distributions.log_poisson)(rate, count)
    assert (certain, impossible) == (0, -np.inf)
    assert overflowed < -1e30
    assert np.isnan(invalid)


def test_the_poisson_gradient_is_right_at_zero_and_in_the_millions():
    rate, count = np.array([2.0, 2.0, 3e6, 0.1]), np.array([0.0, 2.0, 3.003e6, 50.0])
    slope = jax.jit(jax.vmap(jax.grad(count_distributions.log_poisson)))(rate, count)
    np.testing.assert_allclose(slope, count / rate - 1, rtol=1e-3, atol=1e-7)


def test_poisson_draws_follow_the_distribution(precision):
    rates = exact.on_device(np.tile(MEANS, (50_000, 1)))
    draws = np.asarray(jax.jit(count_distributions.poisson)(exact.keys(1)[0], rates), float)
    assert (draws == np.round(draws)).all()
    spread = np.random.default_rng(0).random(draws.shape)
    ranks = stats.poisson.cdf(draws, MEANS) - spread * stats.poisson.pmf(draws, MEANS)
    for column in ranks.T:
        exact.assert_follows(column, stats.uniform.cdf)
    exact.assert_mean((draws - MEANS) ** 2 / MEANS, 1)


@pytest.mark.slow
@pytest.mark.parametrize("count", [0.0, 1.0, 7.0, 3000.0])
def test_the_derivatives_of_the_negative_binomial_are_those_of_its_density(count):
    with jax.enable_x64(True):
        size, rate = np.array([0.05, 2.0, 400.0]), np.array([0.01, 3.0, 0.2])

        def derivatives(density):
            total = lambda both: density(*both, jnp.asarray(count)).sum()  # noqa: E731
            return [order(total)(np.stack([size, rate])) for order in (jax.grad, jax.hessian)]

        both = (
            count_distributions.log_negative_binomial,
            count_distributions.log_negative_binomial.fun,
        )
        for found, right in zip(*map(derivatives, both), strict=True):
            np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-6)


def test_the_log_gamma_function_and_its_two_derivatives(precision):
    (given,), (n,) = rounded(precision, np.array([1e-6, 0.03, 0.5, 1, 2.5, 7.99, 8, 60, 1e6]))
    own = count_distributions.log_gamma_function
    expected = special.gammaln(n), special.digamma(n), special.polygamma(1, n)
    for function, values in zip((own, jax.grad(own), jax.hessian(own)), expected, strict=True):
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(given), values, 1e-5, 1e-5)


@pytest.mark.parametrize("has_zeros", [False, True])
def test_the_gamma_densities_are_scipys(has_zeros):
    y, shape = np.array([-1, 0, 1e-4, 0.7, 30]), np.array([[0.2], [3.0], [40.0]])
    expected = np.where(y > 0, stats.gamma.logpdf(y, shape, scale=0.5), -np.inf)
    fn = dist.Gamma(shape, 2.0, validate_args=False)
    if has_zeros:
        fn = dist.HurdleGamma(0.3, shape, 2.0, validate_args=False)
        expected = np.where(y == 0, np.log(0.3), np.log(0.7) + expected)
    np.testing.assert_allclose(families.log_density(fn, y), expected, 1e-5, 1e-5)
