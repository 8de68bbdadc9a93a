import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running import runner
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.runner import run_chains
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.many_sweeps import STICKS_PER_DRAW
from tests import exact
from tests.support.compilations import compilations
from tests.support.seven_points import MODEL, X, Y, fit


def test_the_same_seed_gives_the_same_draws():
    first, again, other = fit(seed=3), fit(seed=3), fit(seed=4)
    for group in ("posterior", "sample_stats", "hidden"):
        xr.testing.assert_equal(first[group], again[group])
    log_path = first["sample_stats"]["log_path"].values
    assert (log_path != other["sample_stats"]["log_path"].values).all()
    assert (log_path[0] != log_path[1]).all()


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (MODEL, Y),
        pytest.param(
            inhmm.models.switching("student_t", lags=1),
            np.where(np.arange(7) == 3, np.nan, Y),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["conjugate", "with gradients and a gap"],
)
def test_a_run_gives_the_same_draws_however_it_is_split_into_calls(model, y, monkeypatch):
    fits = [fit(y=y, model=model, num_samples=700)]
    monkeypatch.setattr(runner, "next_budget", lambda *_: 3)
    monkeypatch.setattr(runner, "_SECONDS_BETWEEN_COPIES", 0.01)
    fits.append(fit(y=y, model=model, num_samples=700))
    for group in ("posterior", "sample_stats", "hidden"):
        xr.testing.assert_equal(fits[0][group], fits[1][group])


def test_draws_that_are_too_deep_for_one_call_are_kept_in_the_next(monkeypatch):
    deep = inhmm.models.inhmm1(prior=inhmm.StickPrior.paper(alpha_mean=-0.5))
    monkeypatch.setattr(runner, "next_budget", lambda *_: 10_000)
    roomy = fit(model=deep, num_samples=700)
    assert (roomy["hidden"]["label"].max("slot") + 1).mean() > 1.2 * STICKS_PER_DRAW
    monkeypatch.setattr(runner, "next_budget", lambda *_: 1)
    xr.testing.assert_equal(roomy["hidden"], fit(model=deep, num_samples=700)["hidden"])


def test_thinning_keeps_every_so_many_sweeps():
    every, third = fit(thinning=1, num_samples=60), fit(thinning=3, num_samples=20)
    np.testing.assert_array_equal(
        every["sample_stats"]["log_path"][:, 2::3], third["sample_stats"]["log_path"]
    )


def test_a_second_fit_compiles_nothing():
    fit()
    with compilations() as compiled:
        fit(X[::-1], Y + 1, model=inhmm.models.inhmm1(), seed=1, num_samples=50, num_chains=3)
    assert compiled == []


def test_other_numbers_in_the_prior_compile_nothing():
    first = fit()
    numbers = {"alpha_mean": 1, "stickiness_scale": 2, "alpha_scale": None, "grid_size": 20}
    with compilations() as compiled:
        other = fit(model=inhmm.models.inhmm1(prior=inhmm.StickPrior.paper(**numbers)))
    assert compiled == []
    assert (first["hidden"]["stickiness"] == 0).all()
    assert other["hidden"]["stickiness"].std() > 0.5
    assert other["hidden"]["centre"].max() < 20 < first["hidden"]["centre"].max()


@pytest.mark.slow
def test_a_users_own_move_serves_a_whole_fit():
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper())
        with inhmm.state_plate():
            rate = inhmm.conjugate("rate", dist.Gamma(2.0, 1.0))
        level = numpyro.sample("level", dist.Normal(0.0, 1.0))
        numpyro.sample("count", dist.Poisson(rate[z]), obs=y[:, 0])
        numpyro.sample("size", dist.Normal(level, 1.0), obs=y[:, 1])

    def draw_level(key, *_, **__):
        return {"level": Y.sum() / 8 + jax.random.normal(key) / 8**0.5}

    y = np.c_[np.arange(7), Y]
    idata = fit(y=y, model=model, gibbs_fn=draw_level, gibbs_sites=["level"], num_samples=500)
    exact.assert_follows(
        idata["posterior"]["level"].values.ravel(), stats.norm(Y.sum() / 8, 8**-0.5).cdf
    )


def test_the_progress_bar_counts_every_sweep_and_can_be_hidden(capsys):
    fit(progress_bar=True)
    assert "120/120" in capsys.readouterr().err
    fit(progress_bar=False)
    assert "sweeps" not in capsys.readouterr().err


def test_a_nan_in_the_middle_of_a_run_stops_it_and_names_the_site():
    problem = read_problem(MODEL, read_observations(X, Y))
    chain = Chain(problem, Settings(num_warmup=5, num_samples=5, thinning=1), (0,))
    run_chains([chain], Hardware())
    poisoned = jax.tree.map(lambda value: value * np.nan, chain.state.params)
    chain.state, chain.settings = chain.state._replace(params=poisoned), Settings()
    run_chains([chain], Hardware())
    assert isinstance(chain.error, FloatingPointError)
    assert "sweep 11: the likelihood of site 'y'" in str(chain.error)
