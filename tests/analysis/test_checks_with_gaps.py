"""One fit with gaps: an autoregression, a response to it in the same step, and an angle."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import inhmm_jax as inhmm

pytestmark = pytest.mark.slow  # the model needs a compiled sampler of its own

LENGTH, LAGS = 250, (0.6, 0.35)
_rng = np.random.default_rng(0)
_shift = np.eye(LENGTH, k=-1)
FROM_NOISE = np.linalg.inv(np.eye(LENGTH) - LAGS[0] * _shift - LAGS[1] * _shift @ _shift)
_level = FROM_NOISE @ _rng.normal(size=LENGTH)
Y = pd.DataFrame(
    {
        "level": _level,
        "echo": _rng.normal(_level, 2.0),
        "turn": _rng.vonmises(3.1, 3.0, LENGTH),
    }
)
Y.iloc[[*range(5, 200, 6), 210, 211, 212]] = np.nan
Y.iloc[8:200:12, 0] = np.nan


def model(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        drift = inhmm.conjugate("drift", dist.Normal(0.0, 0.01))
    level = y[:, 0]
    mean = drift[z] + LAGS[0] * inhmm.lagged(level) + LAGS[1] * inhmm.lagged(level, 2)
    numpyro.sample("level", dist.Normal(mean, 1.0), obs=level)
    numpyro.sample("echo", dist.Normal(level, 2.0), obs=y[:, 1])
    numpyro.sample("turn", dist.VonMises(3.1, 3.0), obs=y[:, 2])


@functools.cache
def fit():
    brief = {"num_warmup": 100, "num_samples": 100, "thinning": 1, "num_chains": 2}
    return inhmm.fit(model, None, Y, progress_bar=False, **brief)


def test_residuals_around_gaps_are_the_exact_innovations():
    values = Y[["level", "echo"]].to_numpy().ravel()
    seen = ~np.isnan(values)
    covariance = np.kron(FROM_NOISE @ FROM_NOISE.T, np.ones((2, 2))) + np.diag([0, 4] * LENGTH)
    exact = np.linalg.solve(np.linalg.cholesky(covariance[seen][:, seen]), values[seen])
    found = inhmm.residuals(model, fit())
    assert found.isna().equals(Y.isna())
    error = found[["level", "echo"]].to_numpy().ravel()[seen] - exact
    assert error.std() < 0.06
    assert np.abs(error).max() < 0.4

    turn = Y["turn"].dropna()
    exact = stats.norm.ppf(stats.vonmises(3.0).cdf((turn - 3.1 + np.pi) % (2 * np.pi) - np.pi))
    np.testing.assert_allclose(found["turn"].dropna(), exact, atol=1e-3)


def test_the_log_likelihood_has_only_what_was_observed():
    pointwise = inhmm.with_predictive(model, fit())["log_likelihood"]["y"]
    assert list(pointwise["time"]) == list(Y.dropna(how="all").index)
    # Given all other rows, a level is normal, and the two that follow it inform it too.
    level, weights = Y["level"], np.array([1, -LAGS[0], -LAGS[1]])
    noise = level - LAGS[0] * level.shift(1) - LAGS[1] * level.shift(2)
    pull, precision = sum(w * noise.shift(-n) for n, w in enumerate(weights)), weights @ weights
    exact = stats.norm.logpdf(pull / precision, 0, precision**-0.5)
    exact += stats.norm.logpdf(Y["echo"], level, 2) + stats.vonmises(3.0, 3.1).logpdf(Y["turn"])
    rows = np.flatnonzero(np.isfinite(exact))
    error = pointwise.sel(time=rows).mean(["chain", "draw"]).values - exact[rows]
    assert len(rows) > 10
    assert np.abs(error).max() < 0.15


def test_an_angle_is_forecast_around_its_mean_direction():
    table = inhmm.forecast(model, fit(), horizon=2)["turn"].to_dataframe([0.05, 0.95])
    expected = [3.1, *stats.vonmises(3.0, 3.1).ppf([0.05, 0.95])]
    np.testing.assert_allclose(table, [expected] * 2, atol=1e-4)


def test_decoded_densities_around_gaps_are_the_exact_ones():
    values = Y[["level", "echo"]].to_numpy().ravel()
    seen = ~np.isnan(values)
    covariance = np.kron(FROM_NOISE @ FROM_NOISE.T, np.ones((2, 2))) + np.diag([0, 4] * LENGTH)
    root, terms = np.linalg.cholesky(covariance[seen][:, seen]), np.zeros(len(values))
    terms[seen] = stats.norm.logpdf(np.linalg.solve(root, values[seen])) - np.log(np.diag(root))
    exact = terms.reshape(-1, 2).sum(1) + stats.vonmises(3.0, 3.1).logpdf(Y["turn"])
    found = inhmm.decode(model, fit(), num_draws=200)
    assert found.log_density.isna().equals(Y.isna().all(axis=1))
    error = (found.log_density - exact).dropna()
    assert error.std() < 0.06
    assert abs(error.mean()) < 0.02

    changed = inhmm.decode(
        model, fit(), None, Y.mask(Y.index.to_series() > 101, 1.0), num_draws=200
    )
    np.testing.assert_allclose(changed.log_density[:102], found.log_density[:102], atol=1e-5)


def test_a_gap_in_rows_that_continue_the_fit_widens_the_next_prediction():
    new = pd.DataFrame({"turn": [np.nan] * 2, "echo": np.nan, "level": [np.nan, _level[-1]]})
    found = inhmm.decode(model, fit(), None, new, continues=True, num_draws=400).log_density
    mean = LAGS[0] * (_level[[-1, -2]] @ LAGS) + LAGS[1] * _level[-1]
    exact = stats.norm.logpdf(_level[-1], mean, np.hypot(1, LAGS[0]))
    np.testing.assert_allclose(found, [np.nan, exact], atol=0.08)


def test_a_monitor_weighs_its_guesses_of_a_gap_in_whichever_sequence(tmp_path):
    watch = inhmm.monitor(model, fit(), refresh_below=0)
    watch.observe(None, {"level": 3.0, "echo": 3.0, "turn": 3.0}, sequence="other")
    watch.observe(None, None, sequence="other")
    watch.observe(None, None, sequence=0)
    watch.save(tmp_path / "monitor.nc")
    watch = inhmm.Monitor.load(model, tmp_path / "monitor.nc")
    gap, spread = _level[[-1, -2]] @ LAGS, np.hypot(1, LAGS[0])
    means = {0: LAGS[0] * gap + LAGS[1] * _level[-1], "other": 3 * (LAGS[0] ** 2 + LAGS[1])}
    for name, ahead in watch.forecast(horizon=1, sequence="all").items():
        exact = stats.norm.ppf([0.1, 0.5, 0.9], means[name], spread)
        np.testing.assert_allclose(ahead["level"].quantile([0.1, 0.5, 0.9])[0], exact, atol=0.25)
    row = {"turn": np.nan, "echo": np.nan, "level": means[0] + 2}
    found = watch.observe(None, row, sequence=0).log_density.item()
    assert abs(found - stats.norm.logpdf(2, 0, spread)) < 0.2
    guess = gap + 2 * LAGS[0] / spread**2  # the row after the gap has told of it
    ahead = watch.forecast(horizon=1, sequence=0)["level"].mean().item()
    assert abs(ahead - LAGS[0] * row["level"] - LAGS[1] * guess) < 0.12
