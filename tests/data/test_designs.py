import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from benchmarks.designs import simulate

both_designs = pytest.mark.parametrize("design", [1, 2])


@pytest.mark.parametrize(("design", "percentiles"), [(1, [50, 15, 85, 2, 98]), (2, [50, 10, 90])])
def test_transition_matrix_is_the_papers(design, percentiles):
    data = simulate(design, 100, 0)
    centres = np.percentile(data.x, percentiles)
    for j, row in enumerate(data.transition_matrix(0.7)):
        alpha = np.where(np.arange(len(centres)) == j, 2, 0.5)
        stop = stats.norm.cdf(alpha - 2 * (0.7 - centres) ** 2)
        weights = np.array([stop[k] * np.prod(1 - stop[:k]) for k in range(len(stop))])
        assert_allclose(row, weights / weights.sum())
    assert_allclose(data.transition_matrix([-50, 50]).sum(-1), 1)


@both_designs
def test_series_follows_its_parameters(design):
    data = simulate(design, 5000, 1)
    assert_allclose([data.x.mean(), data.x.std()], [0, 1], atol=1e-12)
    assert np.corrcoef(data.x[1:], data.x[:-1])[0, 1] == pytest.approx(0.95, abs=0.015)
    noise = data.y - data.intercept[data.states] - data.slope[data.states] * data.x
    assert stats.kstest(noise / data.sigma, "norm").pvalue > 1e-3
    chances = data.transition_matrix(data.x[1:])[np.arange(4999), data.states[:-1]]
    surprise = np.eye(len(data.centres))[data.states[1:]] - chances
    # The change in x exposes transitions that follow the wrong step's predictor.
    for weight in (np.ones(4999), np.diff(data.x)):
        error = np.sqrt(weight**2 @ (chances * (1 - chances)))
        assert (np.abs(weight @ surprise) < 4 * error).all()


def test_only_design_2_standardises_y():
    first, second = simulate(1, 200, 2), simulate(2, 200, 2)
    assert (first.intercept.tolist(), first.sigma) == ([0, -2, 2, -4, 4], 0.5)
    assert_allclose([second.y.mean(), second.y.std()], [0, 1], atol=1e-12)
    assert_allclose(second.slope / second.sigma, [1, -2, 4])
    assert_allclose(np.diff(second.intercept) / second.sigma, [-1, 2])


@both_designs
def test_true_density_is_calibrated(design):
    grid, levels = np.linspace(-12, 12, 2401), []
    for seed in range(200):
        data = simulate(design, 30, seed)
        cdf = data.true_density(grid).cumsum(1) * 0.01
        assert_allclose(cdf[:, -1], 1, atol=1e-6)
        levels.append([np.interp(y, grid, row) for y, row in zip(data.y_future, cdf, strict=True)])
    assert (stats.kstest(levels, "uniform").pvalue > 1e-3).all()


def test_seed_fixes_the_training_data_at_any_horizon():
    assert_array_equal(simulate(2, 50, 3, horizon=0).y, simulate(2, 50, 3, horizon=9).y)
    assert (simulate(2, 50, 3).y != simulate(2, 50, 4).y).all()


@pytest.mark.parametrize(
    ("name", "value"), [("design", 3), ("length", 1), ("length", 9.5), ("horizon", -1)]
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        simulate(**{"design": 1, "length": 10, "seed": 0, name: value})
