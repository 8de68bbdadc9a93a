"""A model that standardises y has the likelihood of y as given, where that is a probability too."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem

Y, FLAG = np.array([0, 20, 0, 30, 70, np.nan]), np.array([1, 1, 0, 0, 0, 0], bool)
BOUNDS = np.column_stack([Y, Y + np.array([0, 0, 0, 10, 0, 0])])
HALVES = dist.Categorical(np.array([0.5, 0.5]))
# The distribution, and the rows that have a density.
CASES = {
    "normal": (lambda m, _: dist.Normal(m), [1, 1, 1, 1, 1, 0]),
    "tens of counts": (lambda m, _: dist.Poisson(m), [0, 0, 0, 0, 0, 0]),
    "hurdle": (lambda m, _: dist.HurdleGamma(0.5, 2.0, m), [0, 1, 0, 1, 1, 0]),
    "mixture of hurdles": (
        lambda m, _: dist.MixtureSameFamily(
            HALVES, dist.HurdleGamma(0.5, np.array([1.0, 9.0]), m[:, None])
        ),
        [0, 1, 0, 1, 1, 0],
    ),
    "censored": (
        lambda m, flag: dist.RightCensoredDistribution(dist.Normal(m), flag),
        [0, 0, 1, 1, 1, 0],
    ),
    "intervals": (
        lambda m, flag: dist.IntervalCensoredDistribution(dist.Normal(m), flag, flag & False),
        [0, 0, 1, 0, 1, 0],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_only_a_density_is_divided_by_the_scale(name):
    emit, has_density = CASES[name]

    def model(x, y, flag):
        z = inhmm.hidden_states("z", num_steps=len(y))
        with inhmm.state_plate():
            mean = numpyro.sample("mean", dist.Exponential(1.0))
        numpyro.sample("y", emit(mean[z], flag), obs=inhmm.standardize("y", y, loc=0, scale=10))

    data = read_observations(None, BOUNDS if name == "intervals" else Y, {"flag": FLAG})
    found = read_problem(model, data).log_jacobians
    np.testing.assert_allclose(found, np.log(10) * np.array(has_density))


def test_so_it_is_where_states_have_priors_of_their_own():
    def model(x, y):
        z = inhmm.hidden_states("z", prior=inhmm.StickPrior(num_sticks=2), num_steps=len(y))
        with inhmm.state_plate():
            rate = numpyro.sample("rate", dist.Exponential(np.array([1.0, 5.0])))
        tens = inhmm.standardize("y", y, loc=0, scale=10)
        numpyro.sample("y", dist.HurdleGamma(0.5, 2.0, rate[z]), obs=tens)

    found = read_problem(model, read_observations(None, Y)).log_jacobian
    assert found == pytest.approx(3 * np.log(10))


@pytest.mark.slow
def test_the_chance_of_a_dry_day_is_the_same_in_any_units():
    rng = np.random.default_rng(0)
    rain, model = (
        rng.gamma(2, 40, 200) * (rng.random(200) < 0.4),
        inhmm.models.switching("hurdle_gamma"),
    )
    idata = inhmm.fit(model, None, rain, num_samples=200, num_chains=1, progress_bar=False)
    prediction = inhmm.forecast(model, idata, horizon=1)
    chances = [
        prediction.density([0.0]).item(),
        prediction.cdf([0.0]).item(),
        np.exp(inhmm.decode(model, idata, None, [0.0], continues=True).log_density.item()),
        np.exp(inhmm.with_predictive(model, idata)["log_likelihood"]["y"][..., rain == 0]).mean(),
    ]
    np.testing.assert_allclose(chances, (rain == 0).mean(), atol=0.06)
