"""States, checks, updates, backtests and pictures, all through one compiled sampler."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import inhmm_jax as inhmm
from benchmarks.designs import simulate
from inhmm_jax.analysis import particles
from tests.support.design_one import BRIEF, MODEL, MONTHS, RUN, TRUTH, X, Y, fit_to


@pytest.fixture(scope="module")
def idata():
    return fit_to(250)


def true_states_of(found):
    return np.abs(found.table["mean"].to_numpy()[:, None] - TRUTH.intercept).argmin(1)


def test_states_recover_the_true_path(idata):
    found = inhmm.states(idata)
    assert (true_states_of(found)[found.best_path] == TRUTH.states).mean() > 0.9
    np.testing.assert_allclose(found.probabilities.sum(axis=1), 1)
    assert found.best_path.index.equals(MONTHS)
    assert found.table["mean"].is_monotonic_increasing
    assert found.num_states.sum() == pytest.approx(1)
    commonest = found.table.loc[found.table["share"].idxmax()]
    stays = TRUTH.states == np.bincount(TRUTH.states).argmax()
    assert commonest["exists"] > 0.95
    assert commonest["share"] == pytest.approx(stays.mean(), abs=0.05)
    assert commonest["dwell"] == pytest.approx(
        stays.sum() / (np.diff(stays * 1, prepend=0) > 0).sum(), rel=0.3
    )


def test_transition_curves_follow_the_true_ones_in_the_predictors_units(idata):
    found = inhmm.states(idata)
    source, true = found.table["share"].idxmax(), true_states_of(found)
    visited = np.quantile(
        TRUTH.x[1:][TRUTH.states[:-1] == true[source]], [0.05, 0.25, 0.5, 0.75, 0.95]
    )
    moves = found.transitions("rain", 100 + 20 * visited).query("`from` == @source")
    expected = TRUTH.transition_matrix(visited)[:, true[source], true].T.ravel()
    assert np.abs(moves["probability"] - expected).mean() < 0.04
    assert (moves["low"] <= moves["high"]).all()
    with pytest.raises(ValueError, match="no predictor 'sun'"):
        found.transitions("sun")


@pytest.mark.slow
def test_states_recover_the_regressions_of_design_2():
    truth = simulate(2, 250, seed=3)
    fit = inhmm.fit(inhmm.models.inhmm2(prior=inhmm.StickPrior()), truth.x, truth.y, **RUN)
    found = inhmm.states(fit)
    path, source = found.best_path.to_numpy(), found.table["share"].idxmax()
    true = np.array(
        [np.bincount(truth.states[path == k], None, 3).argmax() for k in found.table.index]
    )
    assert set(true) == {0, 1, 2}
    assert (true[path] == truth.states).mean() > 0.85
    visited = np.quantile(truth.x[1:][path[:-1] == source], [0.05, 0.25, 0.5, 0.75, 0.95])
    moves = found.transitions(0, visited).query("`from` == @source")
    curves = moves.groupby([true[moves["to"]], "value"])["probability"].sum()
    expected = truth.transition_matrix(visited)[:, true[source]].T.ravel()
    assert np.abs(curves - expected).mean() < 0.08


def test_residuals_are_normal_under_the_right_family_and_not_under_a_wrong_one(idata):
    right = inhmm.residuals(MODEL, idata)
    assert stats.kstest(right, "norm").pvalue > 0.01
    assert abs(right.autocorr()) < 0.2
    skewed = 0.2 * np.random.default_rng(0).exponential(size=250)
    wrong = inhmm.residuals(MODEL, inhmm.fit(MODEL, X, skewed, **RUN))
    assert stats.shapiro(wrong).pvalue < 1e-4 < stats.shapiro(right).pvalue


@pytest.mark.newest
def test_predictive_groups_serve_arviz(idata):
    full = inhmm.with_predictive(MODEL, idata, num_prior_draws=200)
    assert not hasattr(idata, "log_likelihood")
    pointwise = full["log_likelihood"]["y"]
    # Not knowing a step's state costs what the true chain's other steps leave unsaid of it.
    moves, t = TRUTH.transition_matrix(TRUTH.x), np.arange(1, 249)
    weight = moves[t, TRUTH.states[t - 1]] * moves[t + 1, :, TRUTH.states[t + 1]]
    density = stats.norm.pdf(TRUTH.y[t, None], TRUTH.intercept, 0.5)
    true = np.log((weight * density).sum(1) / weight.sum(1)).mean()
    assert float(pointwise.mean()) == pytest.approx(true, abs=0.1)
    assert float(pointwise.mean()) < float(idata["sample_stats"]["log_emission"].mean()) / 250 - 0.1
    noise = full["posterior_predictive"]["y"] - full["observed_data"]["y"]
    squares = (weight * (TRUTH.y[t, None] - TRUTH.intercept) ** 2).sum(1) / weight.sum(1)
    assert float(noise.std()) == pytest.approx(np.sqrt(squares.mean() + 0.5**2), rel=0.2)
    # A priori each y is Student's t, whatever its state.
    prior = stats.t(2 * 2.04, scale=np.sqrt(11 * 0.208 / 2.04))
    assert stats.kstest(full["prior_predictive"]["y"].values[0, :, 100], prior.cdf).pvalue > 1e-3
    assert list(az.compare({"a": full, "b": full}).index.sort_values()) == ["a", "b"]
    (az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist)(full)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.newest
def test_loo_agrees_with_refits_that_leave_a_row_out():
    run = RUN | {"num_samples": 5000}
    loo = az.loo(inhmm.with_predictive(MODEL, inhmm.fit(MODEL, X, Y, **run)), pointwise=True)
    estimates = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values
    ranked = [row for row in np.argsort(estimates) if loo.pareto_k.values[row] < 0.7]
    assert len(ranked) > 240
    # A refit seldom puts a surprising row in the state that explains it, so it needs more draws.
    for rank, draws in {10: 10_000, 25: 5000, 60: 2000, 200: 1000}.items():
        row, run = ranked[rank], RUN | {"num_samples": draws}
        refit = inhmm.fit(MODEL, X, Y.mask(np.arange(250) == row), **run)
        slot = refit["hidden"]["path"].values[..., [row]].astype(int)
        mean, variance = (
            np.take_along_axis(refit["slots"][name].values, slot, -1)
            for name in ("mean", "variance")
        )
        density = stats.norm.pdf(Y.iloc[row], mean, np.sqrt(variance)).mean()
        assert estimates[row] == pytest.approx(np.log(density), abs=0.25)


def test_an_update_gives_the_posterior_of_a_refit(idata):
    earlier = fit_to(240)
    updated = inhmm.update(MODEL, earlier, X[240:], Y[240:], thinning=3, progress_bar=False)
    assert (updated["observed_data"]["time"].values == MONTHS).all()
    assert updated["constant_data"]["predictor_mean"].item() == pytest.approx(X[:240].mean())
    grid = np.linspace(-7, 7, 141)
    a, b = (inhmm.forecast(MODEL, fit, [X.iloc[-1]]).density(grid) for fit in (idata, updated))
    assert np.trapezoid(np.abs(a - b), grid).item() / 2 < 0.1
    for rows in (slice(239, None), slice(241, None)):
        with pytest.raises(ValueError, match=r"overlap or skip.*2020-01-01"):
            inhmm.update(MODEL, earlier, X[rows], Y[rows])


def test_a_model_with_the_same_sites_but_other_numbers_is_refused(idata):
    def other(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            variance = inhmm.conjugate("variance", dist.InverseGamma(2.04, 0.208))
            mean = inhmm.conjugate("mean", dist.Normal(0.0, (variance / 0.1) ** 0.5))
        numpyro.sample("y", dist.Normal(mean[z] + 1, variance[z] ** 0.5), obs=y)

    with pytest.raises(ValueError, match="another model"):
        inhmm.forecast(other, idata, [100.0])


def backtest(x, y, **options):
    lagged = {"features": lambda raw: inhmm.features.lag(raw, 1), "period": 12}
    return inhmm.backtest(MODEL, x, y, **{"origins": [240]} | lagged | RUN | options)


def test_nothing_after_an_origin_reaches_its_forecast():
    later = np.arange(250) >= 240
    before = backtest(X, Y, horizon=3, **BRIEF)
    other_x, other_y = (
        backtest(X + 500 * later, Y, horizon=3, **BRIEF),
        backtest(X, Y + 5 * later, horizon=3, **BRIEF),
    )
    pd.testing.assert_frame_equal(before, other_x)
    pd.testing.assert_series_equal(before["median"], other_y["median"])
    assert (before["crps"] != other_y["crps"]).all()
    assert list(before["time"][:3]) == list(MONTHS[240:243])
    with pytest.raises(ValueError, match="too short"):
        backtest(X, Y, origins=240)


def test_a_backtest_beats_its_baselines_and_every_picture_is_labelled(idata):
    scores = backtest(X, Y, origins=[205, 220, 235], horizon=3, features=None)
    means = scores.groupby("method")[["crps", "log_score"]].mean()
    assert (means.idxmin() == "model").all()
    naive = scores[scores["method"] == "seasonal_naive"]
    np.testing.assert_allclose(naive["median"], Y.shift(12)[naive["time"]])

    prediction, plots = inhmm.forecast(MODEL, idata, [80.0, 100.0, 130.0]), inhmm.plots
    pictures = [
        (plots.states, idata, {}),
        (plots.transitions, idata, {"from_state": 1}),
        (plots.forecast, prediction, {}),
        (plots.density, prediction, {"observed": 0.3, "label": "model"}),
        (plots.residuals, inhmm.residuals(MODEL, idata), {}),
        (plots.calibration, scores, {}),
    ]
    figure, axes = plt.subplots(3, 2, figsize=(14, 12), layout="constrained")
    for ax, (draw, subject, options) in zip(axes.ravel(), pictures, strict=True):
        assert draw(subject, ax=ax, **options) is ax
        assert ax.has_data()
        assert ax.get_xlabel()
        assert ax.get_ylabel()
    figure.canvas.draw()
    assert "2008" in [label.get_text() for label in axes[0, 0].get_xticklabels()]
    plt.close(figure)


def test_decoding_the_training_rows_agrees_with_the_sampled_paths(idata):
    found, sampled = inhmm.decode(MODEL, idata), inhmm.states(idata).probabilities
    assert np.abs(found.smoothed[sampled.columns] - sampled).to_numpy().mean() < 0.01
    assert found.smoothed["new"].mean() < 0.02


def planted(idata, level):
    y = np.r_[TRUTH.y[:10], np.random.default_rng(0).normal(level, 0.5, 25), TRUTH.y[35:50]]
    return inhmm.decode(MODEL, idata, X[:50].to_numpy(), y, continues=True)


@pytest.mark.slow
def test_a_few_particles_find_what_many_plain_draws_do(idata, monkeypatch):
    # The top state has six rows and so is wide in the fit, which leaves this level in doubt.
    level = TRUTH.intercept.max() + 6 * 0.5
    few = planted(idata, level).filtered["new"][10:35]
    monkeypatch.setattr(particles, "COUNT", 2048)
    monkeypatch.setattr(particles, "_POOL", 2048)
    many = planted(idata, level).filtered["new"][10:35]
    assert np.abs(few - many).mean() < 0.1
    assert min(few[-10:].mean(), many[-10:].mean()) > 0.5


def test_a_planted_regime_is_new_within_three_steps_and_lasts(idata):
    found = planted(idata, TRUTH.intercept.max() + 6 * 0.8)  # as wide as the top state is fitted
    new, density = found.filtered["new"].to_numpy(), found.log_density.to_numpy()
    assert new[12:35].min() > 0.5
    assert max(new[:10].mean(), new[37:].mean()) < 0.1
    assert (found.viterbi.iloc[12:35] == "new").all()
    # Were each row another new state, none would be better foreseen than the first.
    assert density[20:35].mean() > density[10] + 3
