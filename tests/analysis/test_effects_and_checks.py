"""Effects, checks and names, on two regimes whose transitions are known."""

import arviz as az
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import inhmm_jax as inhmm
from inhmm_jax.results.load import groups_of
from inhmm_jax.results.store import assemble

MODEL, LENGTH = inhmm.models.switching(), 500
RUN = {"num_warmup": 500, "num_samples": 150, "thinning": 4, "num_chains": 2, "progress_bar": False}


def chance_of_high(rain, is_high):
    return stats.norm.cdf((rain - 100) / 40 + np.where(is_high, 1.2, -1.2))


_rng = np.random.default_rng(0)
RAIN, HIGH = pd.Series(_rng.normal(100, 30, LENGTH), name="rain"), np.zeros(LENGTH, bool)
for _t in range(1, LENGTH):
    HIGH[_t] = _rng.random() < chance_of_high(RAIN[_t], HIGH[_t - 1])
Y = pd.Series(_rng.normal(10 + 6 * HIGH), name="flow").mask(RAIN.index == 50)
AT = np.array([70.0, 100, 130])


@pytest.fixture(scope="module")
def idata():
    return inhmm.fit(MODEL, RAIN, Y, **RUN)


def probit_on_the_true_path(at, was_high):
    """The maximum-likelihood chance of the high state, for one who saw the path."""

    def linear(b, rain, was_high):
        return b[0] + b[1] * (rain - 100) / 40 + b[2] * was_high

    def loss(b):
        return -stats.norm.logcdf((2 * HIGH[1:] - 1) * linear(b, RAIN[1:], HIGH[:-1])).sum()

    return stats.norm.cdf(linear(optimize.minimize(loss, np.zeros(3)).x, at, was_high))


def test_transitions_and_long_run_shares_are_the_true_ones(idata):
    found = inhmm.states(idata)
    moves, shares = found.transitions_at(AT), found.stationary(AT)
    assert moves.sizes == {"draw": 300, "row": 3, "from_state": 2, "to_state": 2}
    low, high = moves[..., 1].quantile([0.005, 0.995], "draw")
    truth = chance_of_high(AT[:, None], [False, True])
    assert ((low < truth) & (truth < high)).all()
    estimate = probit_on_the_true_path(AT[:, None], np.array([False, True]))
    assert_allclose(moves.mean("draw")[..., 1], estimate, atol=0.03)
    assert 0.98 < moves.sum("to_state").mean() <= 1
    assert shares.dims == ("draw", "row", "state")
    assert_allclose(shares.sum("state"), 1)
    low, high = shares[..., 1].quantile([0.005, 0.995], "draw")
    true_share = truth[:, 0] / (truth[:, 0] + 1 - truth[:, 1])
    assert ((low < true_share) & (true_share < high)).all()
    up, down = moves.values[..., 0, 1], moves.values[..., 1, 0]
    assert_allclose(shares[..., 1].mean("draw"), (up / (up + down)).mean(0), atol=0.01)
    curve = inhmm.plots.stationary(idata, AT[::-1]).lines[1]
    assert_allclose(curve.get_xydata(), np.c_[AT, shares.mean("draw")[:, 1]])
    with pytest.raises(ValueError, match="needs a row"):
        found.transitions_at()


def test_the_summary_has_a_row_for_each_state_and_parameter(idata):
    table = inhmm.states(idata).summary().set_index(["parameter", "state"]).sort_index()
    assert (table["response"].drop("share") == "flow").all()
    assert_allclose(table.loc["level", "estimate"], [10, 16], atol=0.2)
    assert (table["low"] < table["high"]).all()
    assert table["r_hat"].max() < 1.1


@pytest.mark.newest
def test_names_reorder_every_table_and_survive_netcdf(idata, tmp_path):
    inhmm.save(inhmm.name_states(idata, {1: "flood", 0: "calm"}), tmp_path / "fit.nc")
    named = az.from_netcdf(tmp_path / "fit.nc")
    old, new = inhmm.states(idata), inhmm.states(named)
    assert list(new.table.index) == ["flood", "calm"]
    assert_allclose(new.table, old.table[::-1])
    assert_allclose(
        new.stationary(AT).sel(state="flood"), old.stationary(AT).sel(state=1), atol=0.01
    )
    assert list(az.summary(named, var_names="level").index) == ["level[flood]", "level[calm]"]
    assert ((inhmm.decode(MODEL, named).viterbi == "flood") == HIGH).mean() > 0.98
    assert inhmm.plots.stationary(named).get_legend_handles_labels()[1] == ["flood", "calm"]
    again = inhmm.name_states(named, {"calm": "low"})
    assert list(inhmm.states(again).table.index) == ["low", "flood"]
    for names in ({2: "x"}, {0: "x", 1: "x"}, {0: "new"}):
        with pytest.raises(ValueError, match=r"no state 2|one name|other than 'new'"):
            inhmm.name_states(idata, names)


@pytest.mark.slow
def test_a_monitor_keeps_the_names_through_a_refresh(idata):
    watch = inhmm.monitor(MODEL, inhmm.name_states(idata, {1: "flood", 0: "calm"}), num_draws=100)
    assert watch.observe(100.0, 16.0).filtered["flood"].item() > 0.9
    watch.refresh()
    assert watch.observe(100.0, 10.0).filtered["calm"].item() > 0.9
    assert inhmm.states(watch.idata).table.loc["flood", "level"] == pytest.approx(16, abs=0.2)


def test_the_true_model_passes_its_checks(idata):
    table = inhmm.check(MODEL, idata)
    assert list(table) == ["observed", "low", "high", "p_value"]
    assert table.loc["autocorrelation", "observed"] == pytest.approx(Y.autocorr())
    assert table["p_value"].min() > 0.05
    assert len(inhmm.plots.check(table).get_yticklabels()) == len(table) == 7
    plt.close("all")


def test_a_statistic_gets_the_responses_as_the_fit_did(idata):
    own = {"gaps": lambda y: y.isna().sum(), "ends": lambda y: y.quantile([0.1, 0.9])}
    table = inhmm.check(MODEL, idata, own, num_draws=20)
    assert table.loc["gaps"].tolist() == [1, 1, 1, 1]
    assert_allclose(table["observed"].iloc[1:], Y.quantile([0.1, 0.9]))


@pytest.mark.slow
def test_one_state_fails_on_a_persistent_series():
    model = inhmm.models.switching(prior=inhmm.StickPrior(num_sticks=1))
    table = inhmm.check(model, inhmm.fit(model, RAIN, Y, **RUN))
    assert table.loc[["autocorrelation", "mean spell above the median"], "p_value"].max() < 0.01


@pytest.mark.newest
def test_left_out_draws_follow_the_other_rows_alone(idata):
    full = inhmm.with_predictive(MODEL, idata)
    drawn, seen = full["posterior_predictive"]["y"], Y.notna().to_numpy()
    assert drawn.sizes["time"] == full["observed_data"].sizes["time"] == LENGTH - 1
    into = chance_of_high(RAIN[1:-1], HIGH[:-2])
    onward = [stats.bernoulli.pmf(HIGH[2:], chance_of_high(RAIN[2:], now)) for now in (False, True)]
    chance = into * onward[1] / (into * onward[1] + (1 - into) * onward[0])
    found = (drawn > 13).mean(["chain", "draw"]).values[1:-1]
    assert np.abs(found - chance[seen[1:-1]]).mean() < 0.04
    assert_array_equal(
        inhmm.forecast(MODEL, full, AT).paths, inhmm.forecast(MODEL, idata, AT).paths
    )


@pytest.mark.newest
def test_draws_selected_in_one_group_are_selected_in_all(idata):
    groups = groups_of(idata)
    kept = {"chain": [1], "draw": slice(100, None)}
    one = groups | {"posterior": groups["posterior"].isel(kept)}
    each = {name: group.isel(kept, missing_dims="ignore") for name, group in groups.items()}
    one, each = (assemble(part, idata.attrs) for part in (one, each))
    assert_array_equal(inhmm.forecast(MODEL, one, AT).paths, inhmm.forecast(MODEL, each, AT).paths)
    pd.testing.assert_frame_equal(inhmm.states(one).table, inhmm.states(each).table)


@pytest.mark.parametrize("path_first", [True, False])
def test_predictive_refuses_fitted_states_with_transitions_from_the_prior(path_first):
    def model(x):
        z = inhmm.hidden_states("z", num_steps=3) if path_first else None
        with inhmm.state_plate():
            level = numpyro.sample("level", numpyro.distributions.Normal())
        numpyro.deterministic("y", level[inhmm.hidden_states("z", num_steps=3) if z is None else z])

    def run(**samples):
        return numpyro.infer.Predictive(model, samples)(jax.random.key(0), None)["y"]

    with pytest.raises(ValueError, match=r"would come from their prior.*inhmm\.simulate"):
        run(level=np.ones((1, 2)))
    assert_array_equal(run(level=np.array([[5.0, 7]]), z=np.array([[1, 0, 1]])), [[7, 5, 7]])
