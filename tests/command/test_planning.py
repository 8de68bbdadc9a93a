import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from inhmm_jax.command import planning
from inhmm_jax.command.future_predictors import predictors_ahead
from inhmm_jax.command.model_choice import choose_models

MONTHS = pd.date_range("2000-01", periods=48, freq="MS", name="month")
TABLE = pd.DataFrame({"cases": np.arange(48.0) % 7, "rain": np.arange(48.0)}, MONTHS)


def plan(table=TABLE, predictors=("rain",), horizon=None, lag=0, window=1, fill=None):
    request = planning.Request(horizon, lag, window, None, fill)
    return planning.plan_groups(table, "cases", predictors, None, request)[0][None]


def ahead(found, window=1):
    return predictors_ahead(found, window, 12, 0)


def blank(rows, columns):
    table = TABLE.copy()
    table.loc[MONTHS[rows], columns] = np.nan
    return table


def test_trailing_rows_give_the_future_predictors_and_the_horizon():
    found = plan(blank(slice(44, None), "cases"))
    assert (len(found.y), found.horizon, found.notes) == (44, 4, [])
    assert_allclose(ahead(found)["rain"], TABLE["rain"][44:])


def test_the_lag_gives_what_it_can_and_the_rest_is_drawn_before_it_is_summed():
    rain = np.random.default_rng(0).normal(size=48)
    found = plan(TABLE.assign(rain=rain), horizon=3, lag=2, window=2)
    assert_allclose(found.x[3:], rain[:45] + rain[1:46])
    members = ahead(found, window=2).values[..., 0]
    assert_allclose(members[:, :2] - rain[45:47] - rain[46:48], 0, atol=1e-12)
    assert_allclose(np.std(members[:, 2] - rain[47]), rain.std(), rtol=0.15)
    assert any("From step 3 ahead" in note and "drawn" in note for note in found.notes)
    assert not any("ahead" in note for note in plan(horizon=2, lag=2).notes)


def test_a_scenario_changes_no_training_row():
    dry, wet = (blank([3, 20], ["cases", "rain"]) for _ in range(2))
    dry.iloc[36:], wet.iloc[36:] = [np.nan, 0], [np.nan, 999]
    pd.testing.assert_series_equal(*(plan(one, lag=1, window=3).x for one in (dry, wet)))


def test_a_skipped_period_keeps_its_place():
    found = plan(blank([20], ["cases", "rain"]))
    assert np.flatnonzero(found.y.isna()).tolist() == [20]
    assert found.x.iloc[20] == 8
    assert any("no values at all" in note for note in found.notes)


@pytest.mark.parametrize(("fill", "value"), [("previous", 25), ("seasonal", np.mean([2, 14]))])
def test_a_gap_is_filled_from_earlier_rows_with_a_note(fill, value):
    found = plan(blank([26], "rain"), fill=fill)
    assert found.x.iloc[26] == value
    assert any("1 in 'rain', from 2002-03-01" in note for note in found.notes)


def with_levels(levels, table=TABLE):
    return table.assign(kind=pd.Categorical(levels))


@pytest.mark.parametrize(
    ("levels", "expected"),
    [(["a"] * 30 + ["b"] * 18, "bbb"), (list("aabbbbbbbbbb") * 4, "aab")],
    ids=["a policy", "a season"],
)
def test_a_factor_takes_no_lag_and_goes_on_as_it_has(levels, expected):
    found = plan(with_levels(levels), ["kind", "rain"], lag=3)
    assert list(found.x.columns) == ["kind", "rain"]
    assert found.x["kind"].tolist() == levels
    assert set(map("".join, ahead(found).sel(predictor="kind").values)) == {expected}
    assert any("factor 'kind' is drawn" in note for note in found.notes)


LATE_LEVEL = with_levels(list("ab") * 23 + ["a", "c"], blank([47], "cases"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": LATE_LEVEL, "predictors": ["kind"]}, "level 'c', which the fit has not seen"),
        ({"table": with_levels(["a", None, "b"] * 16), "predictors": ["kind"]}, "gap.*--fill"),
        ({"table": blank([20], "rain")}, "'rain' has a gap at 2001-09-01.*--fill"),
        ({"table": TABLE[:9]}, "too few rows: 9"),
        ({"table": TABLE.drop(MONTHS[4])}, "not evenly spaced"),
        ({"lag": 40}, "too few rows, 48, for this lag"),
        ({"horizon": 1001}, "horizon.*limit of 1000"),
        ({"horizon": 0}, "horizon must be"),
        ({"predictors": ["rain"] * 51}, "limit of 50"),
        ({"predictors": [], "lag": 1}, "acts on predictors"),
        ({"predictors": ["rian"]}, "Did you mean 'rain'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        plan(**arguments)


@pytest.mark.parametrize(
    ("frequency", "period"), [("MS", 12), ("QS", 4), ("YS", 1), ("7D", 52.18), ("D", 7), ("B", 5)]
)
def test_the_dates_tell_the_period(frequency, period):
    assert planning.period_of(pd.date_range("2000", periods=30, freq=frequency)) == period


def test_the_model_suits_the_series():
    rng, wave = np.random.default_rng(0), np.sin(np.arange(96) * np.pi / 6)
    counts, noise = rng.poisson(np.exp(3 + wave)), rng.normal(size=96)
    for values, period, code in [
        (counts, 12, "surveillance(period=12)"),
        (counts[:30], 12, "switching(family='negative_binomial', lags=1)"),
        (counts, 1, "switching(family='negative_binomial', lags=1)"),
        (counts > 20, 1, "switching(family='bernoulli', lags=1)"),
        (noise, 12, "switching(family='normal', lags=1)"),
        ((100 + noise).round(), 12, "switching(family='normal', lags=1)"),
        (noise + 9 * wave, 12, "switching(family='normal', lags=1, period=12)"),
    ]:
        (choice,) = choose_models("auto", {None: pd.Series(values * 1.0)}, period).values()
        assert choice.code == f"inhmm.models.{code}"


def test_short_or_flat_groups_take_the_season_from_no_other():
    rng, wave = np.random.default_rng(0), np.sin(np.arange(96) * np.pi / 6)
    amounts, counts = 9 * wave + rng.normal(size=96), 1.0 * rng.poisson(np.exp(3 + wave))
    for seasonal, others in [
        (amounts, [amounts[:20]] * 3),
        (amounts, rng.normal(size=(3, 96))),
        (counts, [counts[:20]] * 3),
    ]:
        groups = dict(enumerate(map(pd.Series, (seasonal, *others))))
        found = choose_models("auto", groups, 12)
        assert found[0].code == choose_models("auto", {0: groups[0]}, 12)[0].code
        assert ["period=12" in found[n].code for n in (0, 1)] == [True, len(groups[1]) == 96]


def test_a_table_that_runs_newest_first_is_planned_oldest_first():
    found = plan(TABLE[::-1], horizon=1, lag=1)
    assert found.y.index.equals(MONTHS)
    assert ahead(found)["rain"].tolist() == [47]
