"""Forecasts and residuals over NumPyro's families, on distributions alone, with no sampler."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms
from scipy import stats

from inhmm_jax import families
from inhmm_jax.analysis.mixture import AngleMixture, mixture_of, wrap
from inhmm_jax.analysis.residuals import probability_levels
from inhmm_jax.numerics.keys import as_key
from tests.support.briefly import BRIEFLY

LENGTH, DRAWS = 1501, 1500


def pair(first, second):
    return jnp.stack(jnp.broadcast_arrays(first, second), -1)


def shares(a):
    return dist.Categorical(pair(a, 1 - a))


# Both parameters lie between 0.2 and 0.8. `a` varies by step, and `b` is the same at every step.
FAMILIES = {
    "asymmetric_laplace": lambda a, b: dist.AsymmetricLaplace(a, b, 2.0),
    "bernoulli": lambda a, b: dist.Bernoulli(logits=a + b),
    "beta": lambda a, b: dist.Beta(5 * a, 5 * b),
    "beta_binomial": lambda a, b: dist.BetaBinomial(5 * a, 5 * b, 12),
    "beta_negative_binomial": lambda a, b: dist.BetaNegativeBinomial(6 + a, 5 * b, 4.0),
    "discrete_uniform": lambda a, b: dist.DiscreteUniform(-2, (10 * a).astype(int)),
    "folded": lambda a, b: dist.FoldedDistribution(dist.Normal(a, b)),
    "geometric": lambda a, b: dist.Geometric(logits=a - 3 * b),
    "hurdle_gamma": lambda a, b: dist.HurdleGamma(a, 2.0, b),
    "hurdle_log_normal": lambda a, b: dist.HurdleLogNormal(b, a, 0.5),
    "hurdle_negative_binomial": lambda a, b: dist.HurdleNegativeBinomial2(a, 6 * b, 3.0),
    "hurdle_normal": lambda a, b: dist.HurdleDistribution(dist.Normal(b, 1.0), gate_logits=a),
    "hurdle_poisson": lambda a, b: dist.HurdlePoisson(a, 3 * b),
    "inverse_gamma": lambda a, b: dist.InverseGamma(5 + a, b),
    "kumaraswamy": lambda a, b: dist.Kumaraswamy(5 * a, 5 * b),
    "mixture_of_angles": lambda a, b: dist.MixtureSameFamily(
        shares(a), dist.VonMises(pair(2.5 + b, -2.8), 9.0)
    ),
    "mixture_of_counts": lambda a, b: dist.MixtureGeneral(
        shares(a),
        [dist.Poisson(9 * b), dist.Geometric(a)],
    ),
    "mixture_of_families": lambda a, b: dist.MixtureGeneral(
        shares(b), [dist.Normal(a, 0.3), dist.Gamma(3.0, a)], support=dist.constraints.real
    ),
    "ordinal": lambda a, b: dist.OrderedLogistic(3 * a, pair(b, b + 1)),
    "pareto": lambda a, b: dist.Pareto(a, 5 + b),
    "reflected": lambda a, b: dist.TransformedDistribution(
        dist.Gamma(3.0, b), transforms.AffineTransform(a, -2.0)
    ),
    "squashed": lambda a, b: dist.TransformedDistribution(
        dist.Normal(a, b), transforms.SigmoidTransform()
    ),
    "student_mixture": lambda a, b: dist.MixtureSameFamily(
        shares(b), dist.StudentT(5.0, pair(a, 3.0), 0.5)
    ),
    "truncated_left": lambda a, b: dist.TruncatedNormal(b, 1.0, low=a),
    "truncated_both": lambda a, b: dist.TruncatedCauchy(a, b, low=-1.0, high=2 + a),
    "uniform": lambda a, b: dist.Uniform(-b, a),
    "von_mises": lambda a, b: dist.VonMises(2.6 + a, 4 * b),
    "von_mises_narrow": lambda a, b: dist.VonMises(2.6 + a, 1000 * b),
    "weibull": lambda a, b: dist.Weibull(a, 1 + b),
    "zero_inflated_binomial": lambda a, b: dist.ZeroInflatedDistribution(
        dist.Binomial(9, b), gate_logits=a
    ),
    "zero_inflated_negative_binomial": lambda a, b: dist.ZeroInflatedNegativeBinomial2(
        9 * a, 3.0, gate=b
    ),
    "zero_inflated_poisson": lambda a, b: dist.ZeroInflatedPoisson(a, 9 * b),
}
JOINT = {
    "dirichlet": lambda a, b: dist.Dirichlet(5 * pair(a, b)),
    "dirichlet_multinomial": lambda a, b: dist.DirichletMultinomial(5 * pair(a, b), 9),
    "independent": lambda a, b: dist.Gumbel(pair(a, 3.0), 1.0).to_event(1),
    "low_rank": lambda a, b: dist.LowRankMultivariateNormal(
        pair(a, b), jnp.ones((2, 1)), jnp.array([0.5, 2.0])
    ),
    "multinomial": lambda a, b: dist.Multinomial((20 * a).astype(int), logits=pair(a, -b)),
    "mixture_of_pairs": lambda a, b: dist.MixtureSameFamily(
        shares(a), dist.MultivariateNormal(jnp.array([[0.0, 1.0], [3.0, -2.0]]), jnp.eye(2))
    ),
}
A, B = np.random.default_rng(0).uniform(0.2, 0.8, LENGTH).astype(np.float32), np.float32([0.6])


def sliced(make, steps, components):
    """The family at each of `steps`, as that many equal components, and a draw from each."""

    @functools.partial(jax.jit, compiler_options=BRIEFLY)
    def run(a, b):
        def at(step, key):
            fn = families.at_step(make(a, b), step, LENGTH)
            return fn, families.draw(key, fn).reshape(-1) * 1.0

        keys = jax.random.split(as_key(jnp.zeros(1, np.uint32)), (len(steps), components))
        return jax.vmap(jax.vmap(at, (None, 0)))(steps, keys)

    with numpyro.validation_enabled(False):
        return jax.device_get(run(A, B))


def levels_of(fn, samples, y):
    weight = np.ones(samples.shape[:2])
    return probability_levels(np.random.default_rng(1), fn, weight, samples, y.astype(float))


def assert_uniform(levels):
    assert ((levels > 0) & (levels < 1)).all()
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_forecast_and_residuals_agree_with_its_draws(name):
    fn, samples = sliced(FAMILIES[name], np.array([3, 7]), DRAWS)
    mixture, draws = mixture_of(fn, np.ones((2, DRAWS)), samples), samples[..., 0].astype(float)
    near, levels = mixture.near(draws), np.array([0.1, 0.5, 0.9])
    assert isinstance(mixture, AngleMixture) == ("mises" in name or "angles" in name)
    assert (np.abs(mixture.mean() - near.mean(1)) < 4 * near.std(1) / DRAWS**0.5).all()

    quantiles = mixture.quantile(levels)
    up_to, below = mixture.cdf(quantiles), mixture.below(quantiles)
    assert (below < levels + 1e-6).all()
    assert (up_to > levels - 1e-6).all()
    np.testing.assert_allclose(up_to, (near[..., None] <= quantiles[:, None]).mean(1), atol=0.05)
    np.testing.assert_allclose(below, (near[..., None] < quantiles[:, None]).mean(1), atol=0.05)
    slope = (mixture.cdf(quantiles + 1e-5) - mixture.cdf(quantiles - 1e-5)) / 2e-5
    expected = np.where(up_to > below, up_to - below, slope)
    np.testing.assert_allclose(mixture.density(quantiles), expected, rtol=2e-3)


@pytest.mark.parametrize(
    "name", ["hurdle_gamma", "ordinal", "von_mises", "zero_inflated_poisson", *JOINT]
)
def test_levels_are_uniform_under_the_true_family(name):
    fn, samples = sliced((FAMILIES | JOINT)[name], np.arange(LENGTH), 9)
    others = jax.tree.map(lambda leaf: leaf[:, 1:], (fn, samples))
    for levels in levels_of(*others, samples[:, 0]).T:
        assert_uniform(levels)


@pytest.mark.parametrize("kind", ["left", "right", "interval"])
def test_levels_of_censored_values_are_uniform(kind):
    rng = np.random.default_rng(2)
    true, limit = rng.normal(A, B), rng.normal(0.5, 0.5, LENGTH)
    low = np.floor(true)
    wrapper, flags, y = {
        "left": (dist.LeftCensoredDistribution, [true < limit], np.maximum(true, limit)[:, None]),
        "right": (dist.RightCensoredDistribution, [true > limit], np.minimum(true, limit)[:, None]),
        "interval": (
            dist.IntervalCensoredDistribution,
            [true < 0, true > 1],
            np.c_[low.clip(-1, 1), low.clip(-1, 1) + 1],
        ),
    }[kind]
    fn, samples = sliced(lambda a, b: wrapper(dist.Normal(a, b), *flags), np.arange(LENGTH), 1)
    assert_uniform(levels_of(fn, samples, y)[:, 0])


def test_a_hurdle_with_a_vanishing_mean_draws_ones():
    counts = families.draw(jax.random.key(0), dist.HurdlePoisson(0.0, 1e-20), (5,))
    assert (counts == 1).all()


def test_an_angle_near_pi_has_its_mean_and_intervals_there():
    fn, samples = sliced(lambda a, b: dist.VonMises(3.1 + 0 * a, 5 * b), np.array([0]), 50)
    mixture, levels = mixture_of(fn, np.ones((1, 50)), samples), np.array([0.025, 0.5, 0.975])
    truth = stats.vonmises(3.0, loc=3.1)
    np.testing.assert_allclose(mixture.mean(), 3.1, atol=1e-6)
    np.testing.assert_allclose(mixture.quantile(levels)[0], truth.ppf(levels), atol=1e-5)
    np.testing.assert_allclose(mixture.cdf(wrap(truth.ppf(levels)))[0], levels, atol=1e-5)
