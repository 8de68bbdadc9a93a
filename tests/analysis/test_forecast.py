import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_simpson, simpson

import inhmm_jax as inhmm
from tests.support.compilations import compilations
from tests.support.seven_points import MODEL, X_FUTURE, X, fit, monthly_fit

GRID = np.sinh(np.linspace(-5, 5, 601))  # fine in the middle, and out to 74 for the heavy tails
LEVELS = np.array([0.01, 0.25, 0.5, 0.9])


def forecast(x_future=X_FUTURE, **options):
    return inhmm.forecast(MODEL, monthly_fit(), x_future, **options)


@pytest.fixture(scope="module")
def prediction():
    return forecast()


def test_the_density_integrates_to_one_and_to_the_cdf_and_the_mean(prediction):
    density = prediction.density(GRID)
    np.testing.assert_allclose(simpson(density, x=GRID), 1, atol=1e-4)
    np.testing.assert_allclose(
        cumulative_simpson(density, x=GRID)[:, ::20], prediction.cdf(GRID[1::20]), atol=1e-4
    )
    np.testing.assert_allclose(simpson(density * GRID, x=GRID), prediction.mean(), atol=1e-3)


def test_quantiles_invert_the_cdf_and_exceedance(prediction):
    quantiles = prediction.quantile(LEVELS)
    for step, row in enumerate(quantiles):
        np.testing.assert_allclose(prediction.cdf(row)[step], LEVELS, atol=1e-8)
    np.testing.assert_allclose(prediction.exceedance(quantiles[:, -1]), 1 - LEVELS[-1], atol=1e-8)


def test_paths_follow_the_quantiles(prediction):
    assert prediction.paths.shape == (4000, 3)
    shares = (prediction.paths[..., None] <= prediction.quantile(LEVELS)).mean(0)
    assert (np.abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / 4000)).all()


def test_paths_are_drawn_jointly():
    # Far from the data, the chain finds a new state and mostly stays in it.
    paths = forecast([3.0, 3.0, 3.0]).paths
    assert pd.DataFrame(paths).corr("spearman").loc[1, 2] > 0.1


@pytest.mark.parametrize("step", range(3))
def test_a_future_predictor_acts_on_its_own_step_and_none_before(step):
    dry = np.full(3, -1.2)
    before, after = forecast(dry), forecast(np.where(np.arange(3) == step, 1.2, dry))
    np.testing.assert_array_equal(after.paths[:, :step], before.paths[:, :step])
    assert np.abs(after.mean() - before.mean()).argmax() == step
    assert after.mean()[step] > before.mean()[step] + 1


def test_the_scaling_of_training_is_replayed(prediction):
    rescaled = fit(1000 + 64 * X, num_warmup=200, num_samples=2000)
    found = inhmm.forecast(MODEL, rescaled, 1000 + 64 * X_FUTURE)
    np.testing.assert_allclose(found.mean(), prediction.mean(), atol=0.1)


def test_the_seed_decides_the_paths(prediction):
    np.testing.assert_array_equal(forecast().paths, prediction.paths)
    assert (forecast(seed=1).paths != prediction.paths).mean() > 0.99


def test_the_table_and_the_plot_continue_the_time_index(prediction):
    table = prediction.to_dataframe([0.5])
    assert list(table.index) == list(pd.date_range("2020-08", periods=3, freq="MS"))
    np.testing.assert_array_equal(table["mean"], prediction.mean())
    median = next(line for line in prediction.plot().lines if line.get_label() == "median")
    np.testing.assert_allclose(median.get_ydata(), table["50%"], atol=1e-5)  # two searches


@pytest.mark.parametrize(
    ("x_future", "message"),
    [
        (np.zeros((5, 2)), "x_future has 2 columns, but the fit has 1"),
        ([0.0, np.inf], "x_future is infinite at row 1"),
        ([], "x_future is empty"),
        (None, "Pass horizon="),
    ],
)
def test_a_bad_x_future_is_refused_before_anything_compiles(x_future, message):
    idata = monthly_fit()
    with compilations() as compiled, pytest.raises(ValueError, match=message):
        inhmm.forecast(MODEL, idata, x_future)
    assert compiled == []


def test_another_model_is_refused():
    other = inhmm.models.inhmm1(prior=inhmm.StickPrior.paper(beta_mean=1))
    with pytest.raises(ValueError, match=r"another model.*beta_mean"):
        inhmm.forecast(other, monthly_fit(), X_FUTURE)
