"""`switching("multivariate_normal")`."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax import families

MODEL = inhmm.models.switching("multivariate_normal")
RUN = {"num_warmup": 1500, "num_samples": 200, "num_chains": 1, "progress_bar": False}


def opposite_correlations():
    """Two regimes whose columns look the same, one at a time."""
    rng, sign = np.random.default_rng(0), np.where(np.arange(600) // 60 % 3, 1, -1)
    first, second = rng.normal(size=(2, 600))
    return np.column_stack([100 + 10 * first, 0.8 * sign * first + 0.6 * second]), sign


def test_the_density_is_scipys():
    rng = np.random.default_rng(0)
    root, (mean, y) = np.tril(rng.random((3, 3))) + np.eye(3), rng.normal(size=(2, 5, 3))
    found = families.log_density(dist.MultivariateNormal(mean, scale_tril=root), y)
    np.testing.assert_allclose(
        found, stats.multivariate_normal(cov=root @ root.T).logpdf(y - mean), 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("is_rounded", [False, True])
def test_regimes_that_differ_only_in_their_correlation_are_found_despite_gaps(is_rounded):
    y, sign = opposite_correlations()
    y[:, 1] = np.round(2 * y[:, 1]) if is_rounded else y[:, 1]
    y[::25, 0] = y[7::40, 1] = np.nan
    idata = inhmm.fit(MODEL, None, y, **RUN)
    table = inhmm.states(idata).table.nlargest(2, "share")
    np.testing.assert_allclose(table["correlation[0, 1]"], [0.8, -0.8], atol=0.07)
    np.testing.assert_allclose(table["scale[0]"], 10, rtol=0.12)
    assert ((inhmm.decode(MODEL, idata).viterbi == table.index[0]) == (sign > 0)).mean() > 0.95
    assert np.abs(inhmm.residuals(MODEL, idata).std() - 1).max() < 0.1
    paths = inhmm.forecast(MODEL, idata, horizon=1).paths[:, 0]
    assert stats.spearmanr(paths).statistic < -0.4


def test_one_column_is_refused():
    with pytest.raises(ValueError, match='For one, use "normal"'):
        inhmm.fit(MODEL, None, np.arange(20.0), **RUN)


@pytest.mark.slow
def test_columns_that_move_closely_together_keep_their_small_difference():
    first, second = np.random.default_rng(0).normal(size=(2, 600))
    y = np.column_stack([first, first + 0.02 * second])
    y[::25, 0], y[300] = np.nan, [40, -40]
    table = inhmm.states(inhmm.fit(MODEL, None, y, **RUN)).table.nlargest(1, "share")
    np.testing.assert_allclose(np.sqrt(1 - table["correlation[0, 1]"] ** 2), 0.02, rtol=0.15)


def test_a_column_that_is_a_sum_of_others_is_refused():
    y = np.random.default_rng(0).normal(size=(50, 4))
    y[:, 3], y[7, 0] = 1 - y[:, 0] - 3 * y[:, 2], np.nan
    with pytest.raises(ValueError, match=r"Columns \[0, 2, 3\] of y .* Drop one"):
        inhmm.fit(MODEL, None, y, **RUN)


@pytest.mark.slow
def test_a_short_regime_far_from_the_others_keeps_its_level():
    """The prior expects levels near the centre, and must not pull this one there."""
    y = np.random.default_rng(0).normal(size=(600, 3))
    y[:300] *= 0.5
    y[400:415] += [6, -6, 0]
    idata = inhmm.fit(MODEL, None, y, **RUN | {"num_chains": 4})
    state = inhmm.states(idata).best_path.iloc[407]
    levels = idata["posterior"]["level"].sel(state=state).median("draw")
    np.testing.assert_allclose(levels, [y[400:415].mean(0)] * 4, atol=0.3)


@pytest.mark.slow
def test_a_short_calm_regime_in_many_columns_keeps_its_scale():
    """An inverse Wishart alone would double it."""
    y = np.random.default_rng(0).normal(size=(500, 8))
    y[300:340] *= 0.05
    idata = inhmm.fit(MODEL, None, y, **RUN)
    state = inhmm.states(idata).best_path.iloc[320]
    assert idata["posterior"]["scale"].sel(state=state).median() == pytest.approx(0.05, rel=0.2)


@pytest.mark.slow
def test_a_vector_autoregression_is_recovered():
    rng, y = np.random.default_rng(0), np.zeros((800, 2))
    slopes = np.array([[0.7, 0.0], [-0.4, 0.2]])
    for t in range(1, len(y)):
        y[t] = slopes @ y[t - 1] + rng.normal(size=2)
    model = inhmm.models.switching("multivariate_normal", lags=1)
    idata = inhmm.fit(model, None, y, **RUN)
    ahead = inhmm.forecast(model, idata, horizon=1)
    np.testing.assert_allclose(ahead.mean()[0], slopes @ y[-1], atol=0.2)
    np.testing.assert_allclose(inhmm.states(idata).table[["scale[0]", "scale[1]"]], 1, rtol=0.1)
