"""An autoregression takes the first rows of each sequence as given."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm

RUN = {
    "num_warmup": 100,
    "num_samples": 1000,
    "thinning": 1,
    "num_chains": 2,
    "progress_bar": False,
}
RNG = np.random.default_rng(0)
# Each sequence starts far from zero, which a made-up lag of zero could not explain.
Y = (9 * 0.6 ** np.arange(4) + RNG.normal(size=(10, 4))).ravel()
IS_FIRST = np.arange(40) % 4 == 0


def autoregression(site, count=1):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=1))
        inhmm.condition_on_first(count)
        with inhmm.state_plate():
            slope = site("slope", dist.Normal(0.0, 1.0))
            variance = site("variance", dist.InverseGamma(3.0, 2.0))
        numpyro.sample("y", dist.Normal(slope[z] * inhmm.lagged(y), variance[z] ** 0.5), obs=y)

    return model


@pytest.mark.slow
@pytest.mark.parametrize("site", [inhmm.conjugate, numpyro.sample])
def test_the_posterior_is_that_of_the_regression_on_the_later_rows(site):
    model = autoregression(site)
    idata = inhmm.fit(model, None, Y, lengths=[4] * 10, **RUN)
    slope, variance = np.meshgrid(np.linspace(0.3, 0.9, 200), np.linspace(0.2, 5, 200))
    squares = ((Y[~IS_FIRST] - slope[..., None] * np.roll(Y, 1)[~IS_FIRST]) ** 2).sum(-1)
    log_density = -(15 + 4) * np.log(variance) - (squares / 2 + 2) / variance - slope**2 / 2
    weight = np.exp(log_density - log_density.max())
    for name, grid, tolerance in (("slope", slope, 0.01), ("variance", variance, 0.05)):
        exact = np.average(grid, weights=weight)
        assert idata["posterior"][name].mean() == pytest.approx(exact, abs=tolerance)

    density = inhmm.decode(model, idata).log_density
    np.testing.assert_array_equal(density.isna(), IS_FIRST)
    assert density.sum() == pytest.approx(idata["sample_stats"]["log_emission"].mean(), abs=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "given"), [({"lags": 2}, 2), ({"given": 1}, 1)])
def test_given_rows_have_no_residual_and_no_score_but_a_gap_among_them_is_imputed(options, given):
    y, model = np.where(np.arange(40) == 4, np.nan, Y), inhmm.models.switching(**options)
    idata = inhmm.fit(model, None, y, lengths=[4] * 10, **RUN | {"num_samples": 20})
    is_scored = np.arange(40) % 4 >= given
    np.testing.assert_array_equal(inhmm.residuals(model, idata).notna(), is_scored)
    assert inhmm.with_predictive(model, idata)["log_likelihood"].sizes["time"] == is_scored.sum()
    assert np.isfinite(idata["hidden"].get("imputed", 0)).all()


def test_sequences_that_are_all_given_are_refused():
    with pytest.raises(ValueError, match="No sequence has more than the 4 rows"):
        inhmm.fit(autoregression(inhmm.conjugate, 4), None, Y, lengths=[4] * 10)
