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
