"""Names as coordinates, whole counts, joined fits, and runs under NumPyro's MCMC."""

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.plots.of_regressions import _varying
from inhmm_jax.program.reading import read_problem
from inhmm_jax.results.axis_labels import label_axes

RNG = np.random.default_rng(0)
STATE = np.arange(120) // 20 % 2
X = pd.DataFrame({"rain": RNG.normal(size=120)})
INPUTS = pd.DataFrame(RNG.normal(size=(120, 2)), columns=["left", "right"])
Y = pd.DataFrame(RNG.poisson(np.array([[3, 50], [30, 5]])[STATE]), columns=["north", "south"])
RUN = {"num_warmup": 300, "num_samples": 100, "thinning": 2, "num_chains": 2, "progress_bar": False}
joins = pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1 has no concat")


def counts(x, y=None):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        rate = inhmm.conjugate("rate", dist.Gamma(1.0, 0.05).expand([2]).to_event(1))
    numpyro.sample("y", dist.Poisson(rate[z]), obs=y)


@pytest.fixture(scope="module")
def idata():
    return inhmm.fit(counts, X, Y, **RUN)


def test_an_axis_is_named_by_its_use_and_not_by_its_length():
    def model(x, y, inputs):
        z = inhmm.hidden_states("z", x)
        pair = dist.Normal().expand([2]).to_event(1)
        with inhmm.state_plate():
            level, slope, wave = (numpyro.sample(name, pair) for name in ("level", "slope", "wave"))
        numpyro.deterministic("doubled", 2 * level)
        common = (slope[z] * inputs[:, ::-1]).sum(1) + wave[z].prod(1)
        numpyro.sample("y", dist.Normal(level[z] + common[:, None]), obs=y)

    labels = label_axes(read_problem(model, read_observations(X, Y, {"inputs": INPUTS})))
    assert labels.coords == {
        **{f"{name}_dim_0": ["north", "south"] for name in ("y", "level", "doubled")},
        "inputs_dim_0": ["left", "right"],
        "slope_dim_0": ["right", "left"],
    }


def test_a_keyword_names_a_regressor_only_if_it_has_one_column():
    data = read_observations(X, Y, {"both": INPUTS, "one": X["rain"].rename("mm") + 100})
    for name in ("one", "mm"):
        assert _varying(data, name, own_sequences=False)[0].min() > 90
    with pytest.raises(ValueError, match=r"no regressor 'both'.*'left', 'right'"):
        _varying(data, "both", own_sequences=False)


@pytest.mark.slow
def test_ready_made_models_name_their_terms():
    model = inhmm.models.switching("multivariate_normal", period=4, harmonics=2, regression=True)
    y = Y.assign(west=9) + RNG.random((120, 3))
    data = read_observations(X, y, {"regressors": INPUTS["left"]})
    coords = label_axes(read_problem(model, data)).coords
    terms = ["intercept", "cos 1", "cos 2", "sin 1", "rain", "left"]
    assert coords["coefficients_dim_1"] == terms
    for dim in ("coefficients_dim_0", "scale_dim_0", "correlation_dim_0", "correlation_dim_1"):
        assert coords[dim] == ["north", "south", "west"]
    assert coords["unidentified_shape_dim_1"] == ["north", "south", "west"]


@pytest.mark.slow
@pytest.mark.newest
def test_arviz_shows_names_counts_and_transitions(idata, tmp_path):
    named = inhmm.name_states(inhmm.with_transitions(idata, X[:1]), {1: "high", 0: "low"})
    inhmm.save(named, tmp_path / "fit.nc")
    named = az.from_netcdf(tmp_path / "fit.nc")
    means = az.summary(named, var_names=["rate", "transition"])["mean"].astype(float)
    assert_allclose(means[["rate[high, north]", "rate[low, south]"]], [30, 50], rtol=0.1)
    moves = inhmm.states(named).transitions_at(X[:1]).sel(from_state="high", to_state="low")
    assert_allclose(means["transition[0, high, low]"], moves.mean(), atol=0.01)
    assert list(named["hidden"]["predictor"].values) == ["rain"]
    checked = inhmm.with_predictive(counts, named, num_prior_draws=2)
    for group in ("observed_data", "posterior_predictive", "prior_predictive"):
        assert checked[group]["y"].sel(y_dim_0="south").dtype.kind == "i"
    assert inhmm.forecast(counts, named, [0.0]).paths.dtype.kind == "i"
    assert inhmm.simulate(counts, named, X)["y"].dtype.kind == "i"


@joins
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_joined_fits_have_their_states_matched_anew(idata, tmp_path):
    other = inhmm.fit(counts, X, Y, **RUN, seed=1)
    for group in (other.posterior, other.hidden):  # as if it had numbered them the other way
        group["state"] = group["state"].values[::-1]
    inhmm.save(az.concat(idata, other, dim="chain"), tmp_path / "joined.nc")
    joined = az.from_netcdf(tmp_path / "joined.nc")
    assert joined.posterior.sizes["chain"] == 4
    table = inhmm.states(joined).table
    assert_allclose(table["rate[0]"], [3, 30], rtol=0.2)
    assert table["r_hat"].max() < 1.1
    ahead = inhmm.forecast(counts, inhmm.name_states(joined, {0: "low"}), [0.0])
    assert len(ahead.paths) == 400
    assert_allclose(ahead.mean(), inhmm.forecast(counts, idata, [0.0]).mean(), rtol=0.1)
    assert (
        inhmm.update(counts, joined, [0.0], [[30, 5]], num_samples=4).posterior.sizes["chain"] == 4
    )
    with pytest.raises(ValueError, match="different data"):
        inhmm.states(az.concat(idata, inhmm.fit(counts, X, Y + 1, **RUN, seed=1), dim="chain"))


@pytest.mark.slow
def test_a_run_under_mcmc_becomes_a_fit(idata):
    lengths = {name: RUN[name] for name in ("num_warmup", "num_chains", "progress_bar")}
    mcmc = MCMC(inhmm.BeamGibbs(counts), num_samples=200, chain_method="vectorized", **lengths)
    mcmc.run(jax.random.key(0), X.to_numpy(), Y.to_numpy())
    converted = inhmm.from_numpyro(mcmc)
    assert (inhmm.states(converted).best_path == STATE).all()
    for summary in (
        lambda fit: inhmm.states(fit).table[["rate[0]", "rate[1]"]],
        lambda fit: inhmm.forecast(counts, fit, [0.0]).mean(),
        lambda fit: fit["sample_stats"]["log_emission"].mean(),
    ):
        assert_allclose(summary(converted), summary(idata), rtol=0.1)
    moves = [inhmm.states(fit).transitions_at([0.0]).mean("draw") for fit in (converted, idata)]
    assert_allclose(*moves, atol=0.02)
