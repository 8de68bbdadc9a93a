"""What a fit holds of a user's model: deterministic sites, scoped names, angles and identity."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.program.unit_check import scale_notices
from inhmm_jax.results import identity

RNG = np.random.default_rng(0)
X = RNG.uniform(0, 100, 41)
Y = np.where(np.arange(41) == 4, np.nan, RNG.poisson(np.where(X > 50, 60, 5)))
RUN = {"num_warmup": 40, "num_samples": 20, "num_chains": 2, "thinning": 1, "progress_bar": False}


def counts(transform=lambda x: x, shape=2.0):
    def model(x, y=None):
        z = inhmm.hidden_states("z", transform(x))
        with numpyro.handlers.scope(prefix="report"), inhmm.state_plate():
            unit = inhmm.learned("report/unit", lambda: 0.05)
            rate = inhmm.conjugate("rate", dist.Gamma(shape, unit))
        numpyro.deterministic("total", rate[z].sum())
        numpyro.deterministic("spread", rate.max() - rate.mean())
        numpyro.deterministic("share", rate / rate.sum())
        numpyro.deterministic("excess", y - rate[z])
        numpyro.deterministic("centred", rate[z] - rate[z].mean())
        numpyro.sample("y", dist.Poisson(rate[z]), obs=y)

    return model


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("own") / "fit.npz"


@pytest.fixture(scope="module")
def idata(checkpoint):
    inhmm.fit(counts(), X, Y, checkpoint=checkpoint, **RUN).to_netcdf(checkpoint.with_suffix(".nc"))
    return az.from_netcdf(checkpoint.with_suffix(".nc"))


@pytest.mark.slow
@pytest.mark.newest
def test_deterministic_sites_see_neither_padding_nor_empty_slots(idata):
    rate, posterior = idata["slots"]["report.rate"], idata["posterior"]
    by_step = np.take_along_axis(rate.values, idata["hidden"]["path"].values, 2)
    assert_allclose(posterior["total"], by_step.sum(2), rtol=1e-5)
    assert_allclose(posterior["spread"], rate.max("slot") - rate.mean("slot"), rtol=1e-4)
    assert_allclose(idata["slots"]["share"], rate / rate.sum("slot"), rtol=1e-5)
    assert_allclose(posterior["excess"], Y - by_step, atol=1e-4)
    assert_allclose(posterior["centred"], by_step - by_step.mean(2, keepdims=True), atol=1e-4)
    assert posterior["excess"].dims == ("chain", "draw", "time")
    assert {"report.rate", "share"} < set(inhmm.states(idata).table)


@pytest.mark.parametrize("every", [None, 3])
def test_summaries_need_no_stored_path_and_what_is_left_out_is_said(idata, every):
    with pytest.warns(UserWarning, match=r"lack the deterministic sites \['excess', 'centred'\]"):
        thinned = inhmm.fit(counts(), X, Y, path_thinning=every, **RUN)
    assert_allclose(thinned["posterior"]["total"], idata["posterior"]["total"])
    assert thinned["hidden"].sizes.get("path_draw") == (every and 7)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (counts(lambda x: inhmm.lagged(x, 3)), "other predictors"),
        (counts(lambda x: x**1.01), "other predictors"),
        (counts(shape=2.1), "other densities"),
    ],
)
def test_another_model_is_refused_even_by_a_selection_of_draws(idata, checkpoint, other, reason):
    with pytest.raises(ValueError, match=reason):
        inhmm.forecast(other, idata.isel(draw=slice(5)), [80.0])
    with pytest.raises(inhmm.CheckpointError, match=reason):
        inhmm.fit(other, X, Y, checkpoint=checkpoint, **RUN)


def test_another_prior_is_told_where_its_changes_cancel_over_the_states():
    ours, other = (read_problem(counts(shape=a), read_observations(X, Y)) for a in (2.0, 2.1))
    unchanged_at = np.exp((gammaln(2.1) - gammaln(2.0)) / 0.1) / 0.05
    rates = {"report/rate": np.float32([unchanged_at / 3, unchanged_at * 3])}
    stored = identity.identify(ours, rates, (X > 50).astype(np.int32))
    assert identity.difference(stored, ours) is None
    assert identity.difference(stored, other) == identity.OTHER_DENSITIES


def test_the_same_values_by_another_route_are_the_same_model(idata):
    same = counts(lambda x: jnp.exp(jnp.log(x)))
    assert inhmm.forecast(same, idata, [95.0]).quantile(0.5).item() == pytest.approx(60, abs=8)


@pytest.mark.slow
def test_angles_near_half_a_turn_are_summarised_on_the_circle():
    def turns(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            selected = numpyro.sample("selected", dist.LogNormal(2.0, 0.5))
            heading = numpyro.sample("heading", dist.VonMises(np.pi, 4.0))
        numpyro.sample("y", dist.VonMises(heading[z], selected[z]), obs=y)

    y = RNG.vonmises(np.pi, 8.0, 41)
    idata = inhmm.fit(turns, X, y, **RUN)
    heading = idata["posterior"]["heading"]
    heading[:] = np.where(RNG.random(heading.shape) < 0.5, -3.1, 3.1)
    table = inhmm.states(idata).table
    assert_allclose(abs(table["heading"]), np.pi, atol=0.05)
    assert_allclose(table["heading_high"] - table["heading_low"], 2 * (np.pi - 3.1), atol=1e-3)


def levels(x, y=None):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        level = inhmm.conjugate("level", dist.Normal(0.0, 5.0))
        variance = inhmm.conjugate("variance", dist.InverseGamma(2.0, 1.0))
    numpyro.sample("y", dist.Normal(level[z], jnp.sqrt(variance)[z]), obs=y)


def notices(model, y):
    return scale_notices(read_problem(model, read_observations(X, y)))


def test_priors_on_another_scale_are_noticed():
    y = np.where(X > 50, 3.0, -3.0) + RNG.normal(size=41)
    assert not any(notices(levels, fair) for fair in (y, y / 5, 5 * y, y + 10))
    for wrong in (y / 100, y * 1000, y + 1e4):
        assert "inhmm.standardize" in notices(levels, wrong)[0]
        assert not notices(inhmm.models.standardized(levels), wrong)
    assert not notices(counts(), Y)
    with pytest.warns(UserWarning, match="on another scale than the data"):
        inhmm.fit(counts(), X, Y * 1e4, **RUN)


@pytest.mark.parametrize(
    "model",
    [
        inhmm.models.switching("poisson"),
        inhmm.models.switching("negative_binomial", lags=1, regression=True),
        inhmm.models.surveillance(),
    ],
)
def test_ready_made_models_suit_counts_of_any_size(model):
    spike = np.where(np.arange(41) == 7, 1e7, Y)
    for y in (0 * Y, Y, Y * 1e5, Y + 1e6, Y * (X > 95), Y * 1e3 * (X > 70), spike):
        assert not notices(model, y), y
