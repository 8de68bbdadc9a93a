"""Wild values and large offsets give the right answer, or a refusal."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.hmm.scaling import learn_scaling, scale_predictors
from inhmm_jax.program.reading import read_problem
from inhmm_jax.running import checkpoint
from tests.support import seven_points

RNG = np.random.default_rng(0)
X = RNG.normal(size=96)
Y = 4 * (X > 0) + RNG.normal(0, 0.5, 96)
RUN = {"num_warmup": 150, "num_samples": 100, "thinning": 1, "num_chains": 1, "progress_bar": False}
REGRESSION = inhmm.models.switching("normal", lags=1, regression=True)


def wild(values, value):
    return np.where(np.arange(len(values)) == 5, value, values)


@pytest.mark.parametrize("x", [X, np.maximum(X - 1.3, 0)], ids=["normal", "mostly zero"])
@pytest.mark.parametrize("value", [25_000, -9999, 1e36])
def test_a_huge_predictor_leaves_the_others_apart(x, value):
    prior, points = inhmm.StickPrior(), np.c_[[0.0, x.max() / 2]]
    clean, found = (
        np.ptp(scale_predictors(points, learn_scaling(np.c_[one], prior), prior))
        for one in (x, wild(x, value))
    )
    assert found == pytest.approx(clean, rel=0.4)


def test_standardize_ignores_a_gross_value_and_nothing_less():
    assert_allclose(inhmm.standardize("y", wild(Y, 1e9))[6:].std(), 1, atol=0.2)
    assert_allclose(inhmm.standardize("y", np.exp(Y)).std(), 1)


@pytest.mark.parametrize(
    ("model", "x", "y", "message"),
    [
        (inhmm.models.switching(), X, wild(Y, 1e20), r"1e\+20 at row 5.*set it to NaN"),
        (inhmm.models.switching("poisson"), X, wild(Y.round() ** 2, 9.97e36), "too far out"),
        (inhmm.models.standardized(seven_points.MODEL), X, wild(Y, -1e30), "too far out"),
        (seven_points.MODEL, X, 1e8 + Y, "cannot tell its values apart.*standardize"),
        (REGRESSION, wild(X, 25_000), Y, "x is 25000 at row 5, too far outside"),
    ],
)
def test_what_cannot_be_computed_is_refused(model, x, y, message):
    with pytest.raises(ValueError, match=message):
        inhmm.fit(model, x, y)


def test_levels_keep_their_digits_beside_a_large_offset():
    model = inhmm.models.switching("normal", lags=1, regression=True)
    near, far = (inhmm.states(inhmm.fit(model, X, y, **RUN)).table for y in (Y, 1e8 + Y))
    columns = ["level", "level_low", "level_high"]
    assert_allclose(
        far.nlargest(1, "share")[columns] - 1e8, near.nlargest(1, "share")[columns], atol=0.5
    )
    assert (far["level_high"] > far["level_low"]).all()


def test_a_regression_goes_on_beyond_its_range_but_not_without_end():
    idata = inhmm.fit(REGRESSION, X, 2 * X + RNG.normal(0, 0.1, 96), **RUN)
    assert_allclose(inhmm.forecast(REGRESSION, idata, [10.0]).quantile(0.5), 20, atol=1)
    with pytest.raises(ValueError, match="too far outside"):
        inhmm.forecast(REGRESSION, idata, [-9999.0])
    with pytest.raises(ValueError, match="too far out for float32"):
        inhmm.decode(REGRESSION, idata, [0.0], [9.97e36])


def own_exposure(x, y=None, exposure=None):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        rate = inhmm.conjugate("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("y", dist.Poisson(rate[z] * exposure), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("model", [inhmm.models.switching("poisson"), own_exposure])
def test_a_negative_exposure_in_new_rows_is_refused(model):
    idata = inhmm.fit(model, X, RNG.poisson(20, 96), covariates={"exposure": 10 + 0 * X}, **RUN)
    for draw in (inhmm.forecast, inhmm.simulate):
        with pytest.raises(ValueError, match=r"must be positive|valid parameters"):
            draw(model, idata, X[:2], covariates={"exposure": [10, -999]})


def test_a_checkpoint_that_began_with_plain_scales_keeps_them(tmp_path):
    x, path = wild(X, 25_000), tmp_path / "old.npz"
    problem = read_problem(inhmm.models.switching(), read_observations(x, Y))
    checkpoint.write_archive(path, {}, {})
    assert problem.learned.scaling.scale < 2
    assert checkpoint.as_recorded(path, problem).learned.scaling.scale == pytest.approx(x.std())


def test_the_lags_of_a_series_that_grows_far_beyond_its_usual_spread_are_not_cut():
    y = 1.04 ** np.maximum(0, 8 * (np.arange(96) - 87)) + RNG.normal(0, 0.1, 96)
    steady, growing = (read_problem(REGRESSION, read_observations(X, one)) for one in (Y, y))
    assert "lag_bound" not in steady.learned.constants
    assert growing.learned.constants["lag_bound"] > growing.inputs.y.max() > 8
