"""`decode` and `simulate` with parameters that are set by hand, and forecasts of any sequence."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import inhmm_jax as inhmm
from inhmm_jax.analysis import particles, smoother
from inhmm_jax.analysis.forecast import forecast_from
from inhmm_jax.analysis.model_on_rows import series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws
from inhmm_jax.data.extension import append_observed
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from tests.support.briefly import BRIEFLY
from tests.support.by_hand import IDS, MEANS, SCALES, by_hand, moves, two_sequences
from tests.support.compilations import compilations
from tests.support.rows import future_of
from tests.support.seven_points import MODEL, MONTHS, X, Y, monthly_fit

_rng = np.random.default_rng(0)
NEW_X, NEW_Y = _rng.normal(size=200), _rng.normal(size=200)


@pytest.mark.parametrize("seed", range(3))
def test_everything_agrees_with_enumeration(seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 8))
    y[2], times = np.nan, np.arange(8)
    found = inhmm.decode(MODEL, by_hand(), x, y, sequences=[5] * 5 + [3] * 3)
    paths = np.array(list(itertools.product(range(3), repeat=8)))
    origins = np.where(np.isin(times, [0, 5]), 0, np.roll(paths, 1, 1) + 1)
    prior = moves(x)[times, origins, paths].prod(1)
    so_far = np.nan_to_num(stats.norm.pdf(y, MEANS[paths], SCALES[paths]), nan=1).cumprod(1)
    weight = prior[:, None] * so_far
    for t in times:
        for table, w in ((found.filtered, weight[:, t]), (found.smoothed, weight[:, -1])):
            assert_allclose(table.iloc[t], np.bincount(paths[:, t], w, 4) / w.sum(), atol=1e-5)
    exact = np.diff(np.log(weight.sum(0)), prepend=0)
    assert_allclose(found.log_density, np.where(np.isnan(y), np.nan, exact), atol=1e-5)
    assert_array_equal(found.viterbi, paths[weight[:, -1].argmax()])
    assert list(found.filtered) == [0, 1, 2, "new"]


def test_a_finite_homogeneous_model_agrees_with_hmmlearn():
    from hmmlearn.hmm import GaussianHMM

    peer, matrix, y, lengths = GaussianHMM(3), moves([0.0], 0)[0], NEW_Y[:, None], [120, 80]
    peer.startprob_, peer.transmat_ = matrix[0], matrix[1:]
    peer.means_, peer.covars_ = MEANS[:, None], SCALES[:, None] ** 2
    found = inhmm.decode(MODEL, by_hand(0), NEW_X, NEW_Y, sequences=np.repeat([0, 1], lengths))
    assert_allclose(found.smoothed[[0, 1, 2]], peer.predict_proba(y, lengths), atol=1e-5)
    assert_allclose(found.filtered.iloc[49, :3], peer.predict_proba(y[:50])[-1], atol=1e-5)
    assert found.log_density.sum() == pytest.approx(peer.score(y, lengths), abs=1e-3)
    assert_array_equal(found.viterbi, peer.predict(y, lengths))
    assert (found.viterbi != found.smoothed.idxmax(axis=1)).any()


def test_later_rows_change_nothing_earlier_and_compile_nothing():
    def decode(x, y):
        return inhmm.decode(MODEL, monthly_fit(), x, y, continues=True)

    whole, later = decode(NEW_X, NEW_Y), np.arange(200) >= 30
    with compilations() as compiled:
        others = [decode(NEW_X + later, NEW_Y + 3 * later), decode(NEW_X[:30], NEW_Y[:30])]
    assert compiled == []
    for other in others:
        assert_allclose(other.filtered[:30], whole.filtered[:30], atol=1e-12)
        assert_allclose(other.log_density[:30], whole.log_density[:30], atol=1e-12)
    assert not np.allclose(others[0].smoothed[:30], whole.smoothed[:30])
    assert whole.filtered.index[0] == pd.Timestamp("2020-08")
    assert_allclose(whole.smoothed.sum(axis=1), 1)


def test_batches_of_draws_leave_no_trace(monkeypatch):
    whole = inhmm.decode(MODEL, monthly_fit(), NEW_X, NEW_Y)
    for name in ("_CELLS_PER_BATCH", "_CELLS_PER_CHUNK", "_BYTES_OF_MOVES_KEPT"):
        monkeypatch.setattr(smoother, name, 200)
    parts = inhmm.decode(MODEL, monthly_fit(), NEW_X, NEW_Y)
    for name in ("filtered", "smoothed", "log_density"):
        assert_allclose(getattr(parts, name), getattr(whole, name), atol=1e-10)
    assert parts.viterbi.equals(whole.viterbi)


def test_rows_continue_their_own_sequences():
    idata, ids = by_hand(), ["deer", "deer", "elk", "elk", "moose"]
    found = inhmm.decode(MODEL, idata, NEW_X[:5], NEW_Y[:5], sequences=ids, continues=True)
    assert list(found.sequences) == ["elk", "elk", "deer", "deer", "moose"]
    for name in set(ids):
        old, new = np.equal(IDS, name), np.flatnonzero(np.equal(ids, name))
        alone = inhmm.decode(MODEL, idata, np.r_[X[old], NEW_X[new]], np.r_[Y[old], NEW_Y[new]])
        own = (found.sequences == name).to_numpy()
        assert_allclose(found.smoothed[own], alone.smoothed[old.sum() :], atol=1e-6)
        assert_allclose(found.log_density[own], alone.log_density[old.sum() :], atol=1e-6)
    training = inhmm.decode(MODEL, idata)
    assert_allclose(training.filtered, inhmm.decode(MODEL, idata, X, Y, sequences=IDS).filtered)


def test_a_long_sequence_goes_on_from_its_stored_state(monkeypatch):
    monkeypatch.setattr(smoother, "LEAD_IN", 2)
    found = inhmm.decode(MODEL, by_hand(), [0.3], [np.nan], sequences="elk", continues=True)
    assert_allclose(found.filtered.iloc[0, :3], moves([0.3])[0, 1], atol=1e-6)


@pytest.mark.slow
def test_the_first_density_is_the_forecasts():
    found = inhmm.decode(MODEL, monthly_fit(), [0.5], [0.2], continues=True, num_draws=2000)
    density = inhmm.forecast(MODEL, monthly_fit(), [0.5]).density([0.2]).item()
    assert np.exp(found.log_density.item()) == pytest.approx(density, rel=0.1)


def test_a_filter_is_carried_saved_and_forecast_from_in_a_new_state():
    stored, rng = StoredFit(by_hand(last=1.0)), np.random.default_rng(0)
    seen = append_observed(stored.observations(), np.zeros(10), rng.normal(-4, 0.3, 10), None)
    future = future_of(seen, [0.0])
    series = series_of(matching_problem(stored, MODEL), future.extended)
    state = first = smoother.start(series, posterior_draws(stored, series, rng), 2)
    for row in range(7, 17):
        state = jax.tree.map(np.copy, smoother.advance(series, state, range(row, row + 1)).end)
    whole = smoother.advance(series, first, range(7, 17))
    assert_allclose(state.belief, whole.end.belief)
    weight = special.softmax(whole.log_density.sum(0))
    resolved = smoother.resolve(state, smoother.resample(weight, 1000, rng), rng)
    ahead = forecast_from(series, *resolved, future, None)
    assert ahead.quantile(0.5).item() == pytest.approx(-4, abs=0.5)


def test_particles_reach_the_tails_and_with_their_shares_are_the_prior():
    stored = StoredFit(monthly_fit())
    series = series_of(matching_problem(stored, MODEL))
    draws = posterior_draws(stored, series, np.random.default_rng(0), np.arange(500))
    mean = particles.draw(series, draws, covers_tails=True)[1]["mean"]
    prior, shares = stats.t(2 * 2.04, scale=np.sqrt(10 * 0.208 / 2.04)), particles.shares(True)
    for tail in (0.5, 0.1, 0.003):
        found = (mean > prior.isf(tail)) @ shares
        assert abs(found.mean() - tail) < 4 * stats.sem(found)
    assert (found > 0).mean() > 0.8  # as many plain draws have one so far out in 13% of cases


LATER = pd.date_range("2020-09", periods=2, freq="MS")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [0.0]}, "y is None"),
        ({"continues": True}, "y is None"),
        ({"y": [0.0]}, "x needs a row for each new step"),
        ({"x": np.zeros((2, 2)), "y": [0.0, 1.0]}, "x has 2 columns, but the fit has 1"),
        ({"x": [0.0], "y": pd.Series([0.0], name="sun")}, r"columns \['sun'\], but the fit has"),
        ({"x": [0.0], "y": [0.0, 1.0]}, "The lengths differ"),
        ({"x": [0.0], "y": [np.inf]}, "y is infinite at row 0"),
        ({"x": [0.0], "y": [0.0], "covariates": {"size": [1]}}, "covariates"),
        ({"x": [0, 1], "y": pd.Series([0, 1], LATER), "continues": True}, "overlap or skip"),
        ({"num_draws": 0}, "num_draws"),
    ],
)
def test_rows_that_do_not_match_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        inhmm.decode(MODEL, monthly_fit(), **arguments)


def test_results_show_in_a_notebook_and_in_a_picture():
    backwards = pd.Series(Y, MONTHS)[::-1]
    found = inhmm.decode(MODEL, monthly_fit(), X[::-1], backwards)
    assert_allclose(found.smoothed, inhmm.decode(MODEL, monthly_fit()).smoothed)
    assert "Decoding of 7 rows" in found._repr_html_()
    assert "<th>new</th>" in found._repr_html_()
    assert "<th>dwell</th>" in inhmm.states(monthly_fit())._repr_html_()
    assert "<th>97.5%</th>" in inhmm.forecast(MODEL, monthly_fit(), [0.0])._repr_html_()
    figure = inhmm.decode(MODEL, two_sequences()).plot("filtered")
    assert [ax.get_title("left") for ax in figure.axes[::2]] == ["elk", "deer"]
    plt.close(figure)


def test_each_sequence_is_forecast_from_its_own_last_state():
    idata, x = by_hand(), {"elk": [0.3], "deer": [-1.0, 0.0]}
    found = inhmm.forecast(MODEL, idata, x, sequence="all")
    assert list(found) == ["elk", "deer"]
    for name, origin in (("elk", 1), ("deer", 3)):
        alone = inhmm.forecast(MODEL, idata, x[name], sequence=name)
        assert_array_equal(alone.paths, found[name].paths)
        assert alone.mean()[0] == pytest.approx(moves(x[name])[0, origin] @ MEANS, abs=0.1)
        assert_array_equal(alone.history["y"], Y[np.equal(IDS, name)])
    assert_array_equal(inhmm.forecast(MODEL, idata, x["deer"]).paths, found["deer"].paths)
    assert list(inhmm.forecast(MODEL, idata, [0.0], sequence=["elk"])) == ["elk"]
    with pytest.raises(ValueError, match=r"no sequence 'moose'.*'elk', 'deer'"):
        inhmm.forecast(MODEL, idata, [0.0], sequence="moose")
    with pytest.raises(ValueError, match="x_future has no rows for the sequence 'deer'"):
        inhmm.forecast(MODEL, idata, {"elk": [0.0]}, sequence="all")


def test_a_simulation_follows_the_fit():
    x = [0.3, -1.0, 0.5]
    found = inhmm.simulate(MODEL, by_hand(), x, sequences=["a", "a", "b"], num_draws=4000)
    path, exact = found["z"].transpose("draw", "time").values, moves(x)
    joint = exact[0, 0, :, None, None] * exact[1, 1:, :, None] * exact[2, 0]
    assert (
        stats.chisquare(np.bincount(path @ [9, 3, 1], None, 27), 4000 * joint.ravel()).pvalue > 1e-3
    )
    noise = (found["y"].values - MEANS[path]) / SCALES[path]
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert list(found["sequence"].values) == ["a", "a", "b"]


def test_a_simulation_meets_new_states_and_keeps_their_parameters():
    idata = by_hand(last=-1.0)
    found = inhmm.simulate(MODEL, idata, NEW_X, num_draws=2)
    assert found.equals(inhmm.simulate(MODEL, idata, NEW_X, num_draws=2))
    assert not found.equals(inhmm.simulate(MODEL, idata, NEW_X, num_draws=2, seed=1))
    rows = found.to_dataframe().query("z >= 3")
    groups = [y for _, y in rows.groupby(["draw", "z"])["y"] if len(y) > 3]
    assert stats.f_oneway(*groups).pvalue < 1e-6


@pytest.mark.slow
def test_the_prior_of_an_autoregression_has_no_cap_on_states():
    def model(x, y):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper(alpha_mean=-3.5))
        with inhmm.state_plate():
            level = numpyro.sample("level", dist.Normal(0.0, 1.0))
        first = numpyro.sample(
            "first", dist.Normal(level[z] + 0.5 * inhmm.lagged(y[:, 0]), 1e-3), obs=y[:, 0]
        )
        numpyro.sample("second", dist.Normal(2 * first, 1e-3), obs=y[:, 1])

    found = inhmm.simulate(model, None, 250, num_draws=4)
    assert found["z"].max() > 500
    assert_allclose(found["second"], 2 * found["first"], atol=0.01)
    found["level"] = found["first"] - 0.5 * found["first"].shift(time=1, fill_value=0)
    by_state = found.to_dataframe().groupby(["draw", "z"])["level"]
    assert by_state.std().max() < 0.01
    assert stats.kstest(by_state.mean(), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_the_prior_is_the_one_that_numpyro_draws_from():
    def model(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            level = numpyro.sample("level", dist.Normal(0.0, 2.0))
        numpyro.sample("y", dist.Normal(level[z], 0.5), obs=y)

    x, count = np.array([[-1.5, 0.2], [-1.4, 0.0], [1.5, 0.3], [0.0, -2.0], [0.1, 0.1]]), 3000
    ours = inhmm.simulate(model, None, x, num_draws=count)
    predictive = numpyro.infer.Predictive(
        inhmm.with_capacity(model, max_states=96), num_samples=count, return_sites=["z", "y"]
    )
    draw = jax.jit(lambda key: predictive(key, x), compiler_options=BRIEFLY)
    theirs = jax.device_get(draw(jax.random.key(0)))

    def summaries(z):
        """Each step's label, and which steps move."""
        return [*z.clip(max=3).T, (np.diff(z) != 0) @ 2 ** np.arange(4)]

    for pair in zip(summaries(ours["z"].values), summaries(theirs["z"]), strict=True):
        assert stats.chi2_contingency([np.bincount(one) for one in pair]).pvalue > 1e-3
    changes = (np.diff(y)[:, 1] for y in (ours["y"].values, theirs["y"]))
    assert stats.ks_2samp(*changes).pvalue > 1e-3


def test_a_prior_that_learns_from_y_asks_for_it():
    with pytest.raises(ValueError, match=r"learns 'log_centre' from its responses.*Pass y="):
        inhmm.simulate(inhmm.models.surveillance(), None, NEW_X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["normal", "student_t", "poisson", "negative_binomial", "bernoulli"]
)
def test_every_family_is_drawn_from_its_prior(family):
    y = inhmm.simulate(inhmm.models.switching(family, lags=1), None, 40, num_draws=5)["y"].values
    assert y.shape == (5, 40)
    assert y.std() > 0
    assert (y == y.round()).all() == (family not in ("normal", "student_t"))
