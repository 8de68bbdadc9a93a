"""What reading a fit compiles, and the models that must be read again for it."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.analysis import ancestral_sampling, compiled_model, parameter_draws
from inhmm_jax.analysis.forecast import forecast_from
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from tests.support.compilations import compilations
from tests.support.rows import future_of
from tests.support.seven_points import MODEL, X, Y, fit


def read_in_every_way(idata, horizon, seed):
    inhmm.forecast(MODEL, idata, np.zeros(horizon), seed=seed).to_dataframe()
    inhmm.states(idata).transitions()
    inhmm.residuals(MODEL, idata, seed=seed)
    inhmm.with_predictive(MODEL, idata, num_prior_draws=horizon, seed=seed)
    inhmm.impute(MODEL, idata, seed=seed)


def test_another_seed_horizon_length_or_number_of_draws_compiles_nothing():
    first = fit()
    other = fit(np.tile(X, 2), np.r_[Y, np.nan, 5 - 3 * Y[1:]], num_samples=33, seed=1)
    assert other["hidden"].sizes["slot"] != first["hidden"].sizes["slot"]
    with compilations() as compiled:
        read_in_every_way(first, 1, 0)
    assert len(compiled) <= 4
    with compilations() as compiled:
        read_in_every_way(other, 150, 1)
    assert compiled == []


def nearly_certain(mean):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            level = numpyro.sample("level", dist.Normal(0.0, 1e-4))
        numpyro.sample("y", dist.Normal(level[z] + mean(y), 1e-4), obs=y)

    return model


def forecast_from_the_prior(model, horizon):
    past = read_observations(None, Y)
    future = future_of(past, None, None, horizon)
    series = series_of(read_problem(model, past), future.extended)
    draws = parameter_draws.prior_draws(series, np.random.default_rng(0), 3)
    return forecast_from(series, draws, np.zeros(3, int), future, None).mean()


def test_a_lag_longer_than_the_fit_feeds_the_forecast():
    model = nearly_certain(lambda y: 1 + inhmm.lagged(y, 40))
    expected = np.r_[Y, np.zeros(90)]
    for t in range(len(Y), len(expected)):
        expected[t] = 1 + (expected[t - 40] if t >= 40 else 0)
    np.testing.assert_allclose(forecast_from_the_prior(model, 90), expected[7:], atol=0.01)


@pytest.mark.parametrize("late", [1.0, 2.0])
def test_a_constant_that_is_cut_to_length_counts_beyond_the_fit(late):
    trend = jnp.asarray(np.where(np.arange(100) < 50, 0, late))
    found = forecast_from_the_prior(nearly_certain(lambda y: trend[: len(y)]), 50)
    np.testing.assert_allclose(found, trend[7:57], atol=0.01)


def test_a_path_may_visit_more_slots_than_one_call_holds():
    series = series_of(read_problem(nearly_certain(lambda y: 0.0), read_observations(None, Y)))
    count, draws = (
        3 * compiled_model._SLOTS_PER_PATH,
        parameter_draws.prior_draws(series, np.random.default_rng(0), 2),
    )
    draws = draws._replace(by_slot={"level": np.tile(np.arange(count, dtype=float), (2, 1))})
    paths = np.random.default_rng(0).integers(count, size=(2, len(Y)))
    (y,) = ancestral_sampling.redraw(series, draws, paths, np.zeros_like(series.is_gap))
    np.testing.assert_allclose(y[..., 0], paths, atol=0.01)
