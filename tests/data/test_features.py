import functools

import numpy as np
import pandas as pd
import pytest

from inhmm_jax import features

RAIN = pd.Series([1.0, 2, 3, 5, 4, 7], pd.date_range("2020-01", periods=6, freq="MS"), name="rain")


def test_lag_and_accumulation_look_backwards():
    np.testing.assert_array_equal(features.lag([1, 2, 3], 2), [np.nan, np.nan, 1])
    total = features.accumulate(RAIN, 3, lag=1)
    pd.testing.assert_series_equal(
        total, pd.Series([np.nan] * 3 + [6, 10, 12], RAIN.index, name="rain")
    )


def test_unknown_values_take_the_mean_of_their_season():
    filled = features.seasonal_fill(RAIN.mask(RAIN == 1), 3, extend=2)
    assert filled.tolist() == [5, 2, 3, 5, 4, 7, 5, 3]
    assert filled.index[-1] == pd.Timestamp("2020-08")


def test_no_later_row_changes_a_filled_value():
    rain = pd.Series(np.arange(48.0), pd.date_range("2000", periods=48, freq="MS"))
    rain.iloc[26] = np.nan
    assert features.seasonal_fill(rain).iloc[26] == np.mean([2, 14])
    quarterly = rain.set_axis(pd.date_range("2000", periods=48, freq="QS"))
    assert features.seasonal_fill(quarterly).iloc[26] == np.mean(range(2, 26, 4))


TWO = pd.concat({"north": RAIN, "south": 10 * RAIN}, names=["district", "date"])


@pytest.mark.parametrize("make", [features.lag, functools.partial(features.accumulate, window=2)])
def test_a_feature_stays_within_its_sequence(make):
    right = np.r_[make(RAIN), make(10 * RAIN)]
    order, ids = np.random.default_rng(0).permutation(12), np.repeat(["n", "s"], 6)
    visits = TWO.set_axis(pd.MultiIndex.from_product([["a", "b"], range(6)]))
    np.testing.assert_array_equal(make(TWO.iloc[order]), right[order])
    np.testing.assert_array_equal(make(TWO.swaplevel()), right)
    np.testing.assert_array_equal(make(visits), right)
    np.testing.assert_array_equal(make(TWO.to_numpy(), sequences=ids), right)
    with pytest.raises(ValueError, match="repeats"):
        make(TWO.droplevel("district"))


def test_a_feature_does_not_reach_across_absent_dates():
    rain = RAIN.drop(RAIN.index[2])
    np.testing.assert_array_equal(features.lag(rain), [np.nan, 1, np.nan, 5, 4])
    np.testing.assert_array_equal(features.lag(rain, 2), [np.nan, np.nan, 2, np.nan, 5])
    trading = RAIN.set_axis(pd.bdate_range("2020-01-01", periods=6))
    np.testing.assert_array_equal(features.lag(trading), features.lag(RAIN))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: features.lag(RAIN, -1), "0 or more"),
        (lambda: features.accumulate(RAIN, 5, lag=2), "too short for window=5"),
        (lambda: features.seasonal_fill([1, np.nan, 2, np.nan], 2), "season of row 1"),
    ],
)
def test_impossible_features_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
