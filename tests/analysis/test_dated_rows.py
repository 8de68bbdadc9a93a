"""Batches and backtests read an index as `fit` does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import inhmm_jax as inhmm
from tests.support.seven_points import MODEL

MONTHS = pd.date_range("2020-01", periods=12, freq="MS")
X, Y = (pd.Series(values, MONTHS) for values in np.random.default_rng(0).normal(size=(2, 12)))
RUN = {"num_warmup": 20, "num_samples": 20, "thinning": 2, "num_chains": 2, "progress_bar": False}


def test_a_backtest_is_the_same_newest_first():
    forwards, backwards = (
        inhmm.backtest(MODEL, X[::step].to_numpy(), Y[::step], origins=[9], horizon=3, **RUN)
        for step in (1, -1)
    )
    pd.testing.assert_frame_equal(forwards, backwards)
    assert set(backwards["origin"]) == {MONTHS[8]}


def test_a_batch_sorts_each_series_and_fills_its_absent_months():
    xs, ys = ({"north": one[::-1], "south": one.drop(MONTHS[4:7])} for one in (X, Y))
    with pytest.warns(UserWarning, match="1 of 2 series:\n  'south': Gaps in predictors"):
        fits = inhmm.fit_batch(MODEL, xs, ys, fill="previous", **RUN)
    assert_array_equal(fits["north"]["observed_data"]["y"], Y)
    assert_array_equal(fits["south"]["observed_data"]["y"], ys["south"].reindex(MONTHS))
