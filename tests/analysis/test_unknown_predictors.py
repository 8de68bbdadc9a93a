"""A forecast averages over the predictors that it does not know."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import inhmm_jax as inhmm
from tests.support.seven_points import MODEL, X, monthly_fit

POINTS = np.linspace(-2, 2, 5)
RUN = {
    "num_warmup": 200,
    "num_samples": 1000,
    "thinning": 1,
    "num_chains": 1,
    "progress_bar": False,
}


def test_an_ensemble_gives_the_mean_of_its_members_forecasts():
    members = np.array([[-1.5, 1.0], [1.5, -1.0], [1.5, 1.5]])
    each = [inhmm.forecast(MODEL, monthly_fit(), one).cdf(POINTS) for one in members]
    found = inhmm.forecast(MODEL, monthly_fit(), xr.DataArray(members, dims=("member", "time")))
    assert np.ptp(each, axis=0).max() > 0.1
    assert_allclose(found.cdf(POINTS), np.mean(each, 0), atol=0.025)
    assert found.index[0] == pd.Timestamp("2020-08")


def test_an_ensemble_of_one_is_that_member_and_its_dates_are_checked():
    times = pd.to_datetime(["2020-09", "2020-08"])
    member = xr.DataArray([[1.0, -1.0]], {"time": times}, ("member", "time"))
    found, right = (inhmm.forecast(MODEL, monthly_fit(), x) for x in (member, [-1.0, 1.0]))
    assert_allclose(found.paths, right.paths, atol=1e-5)
    with pytest.raises(ValueError, match="overlap or skip"):
        inhmm.forecast(MODEL, monthly_fit(), member[:, :1])


def test_a_horizon_alone_leaves_every_predictor_unknown():
    alone, blank, partly, given = (
        inhmm.forecast(MODEL, monthly_fit(), x, 2).paths
        for x in (None, [np.nan] * 2, [X[0], np.nan], X[:2])
    )
    assert_array_equal(alone, blank)
    assert_allclose(partly[:, 0], given[:, 0], atol=1e-5)
    watch = inhmm.monitor(MODEL, monthly_fit(), num_draws=50, refresh_below=0)
    assert watch.forecast(horizon=2).paths.shape == (1000, 2)


def lagged_and_regressed(x, y=None, size=None):
    standard = inhmm.standardize("x", x)
    z = inhmm.hidden_states("z", inhmm.lagged(jnp.tanh(standard)), inhmm.StickPrior(num_sticks=2))
    with inhmm.state_plate():
        level = inhmm.conjugate("level", dist.Normal(0.0, 20.0))
    numpyro.sample("y", dist.Normal(level[z] + standard + size, 0.1), obs=y)


@pytest.mark.slow
def test_each_path_has_its_own_inputs_in_the_transitions_and_the_emissions():
    rng = np.random.default_rng(0)
    x, size = rng.normal(50, 10, 300), rng.normal(0, 0.5, 300)
    standard = (x - x.mean()) / x.std()
    y = 20 * (np.append(0, standard[:-1]) > 0.65) + standard + size + rng.normal(0, 0.1, 300)
    idata = inhmm.fit(lagged_and_regressed, x, y, covariates={"size": size}, **RUN)

    def paths(size):
        return inhmm.forecast(lagged_and_regressed, idata, covariates={"size": size}).paths

    now, then = paths([0.0, 0.0]).T
    now, is_high = now - 20 * (now > 10), then > 10
    assert is_high.mean() == pytest.approx((standard > 0.65).mean(), abs=0.05)
    assert now.std() == pytest.approx(1, abs=0.1)
    assert np.mean(is_high == (now > 0.65)) > 0.9  # one draw of x serves both
    wider = paths([np.nan])[:, 0]
    assert np.std(wider - 20 * (wider > 10)) == pytest.approx(np.hypot(1, 0.5), abs=0.07)
