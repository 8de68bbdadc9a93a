"""Factors, gaps in predictors, and the labels of known states."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import read_observations
from inhmm_jax.data.one_row import read_row
from tests.support.rows import future_of, read_alone

NAN, Y = np.nan, np.arange(4.0)
KIND = pd.Categorical(["wet", "dry", "hot", "dry"], ["wet", "cold", "dry", "hot"])
TABLE = pd.DataFrame({"kind": KIND, "rain": Y})
PAST = read_observations(TABLE, Y)


def test_a_factor_has_an_indicator_for_each_level_that_occurs_but_the_first():
    assert PAST.x_names == ("kind[dry]", "kind[hot]", "rain")
    assert_array_equal(PAST.x.T, [[0, 1, 0, 1], [0, 0, 1, 0], Y])
    assert read_observations(KIND, Y).x_names == ("x[dry]", "x[hot]")


@pytest.mark.parametrize(
    "row",
    [{"rain": 5, "kind": "hot"}, ["hot", 5], pd.DataFrame({"kind": ["hot"], "rain": [5]}).iloc[0]],
)
def test_a_new_row_may_give_its_level_as_plain_text(row):
    assert append_observed(PAST, *read_row(PAST, row, 1.0, None)).x[-1].tolist() == [0, 1, 5]


def test_new_categories_are_matched_by_name_and_an_unseen_one_is_refused():
    other = TABLE.assign(kind=KIND.reorder_categories(["hot", "dry", "cold", "wet"]))
    assert_array_equal(read_alone(PAST, other, Y, None, None).x, PAST.x)
    with pytest.raises(ValueError, match=r"level 'cold', which the fit has not seen.*'wet'"):
        future_of(PAST, [["cold", 1.0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": ["1", "2", "3", "4o"]}, "not a real number.*Categorical"),
        ({"x": pd.Categorical(["a"] * 4)}, "from 2 to 20 levels"),
        ({"x": [1, NAN, 2, 3]}, "NaN at row 1.*fill='previous'"),
        ({"x": [NAN] * 4, "fill": "previous"}, "no value to fill from"),
        ({"x": [1, NAN, 2, 3], "fill": "seasonal"}, "index of dates"),
        ({"x": Y, "fill": True}, "fill must be one of"),
        ({"known_states": [0, -1, -1, 1]}, "None or NaN"),
        ({"known_states": ["new", None, None, None]}, "Rename it"),
        ({"known_states": ["a", None]}, "known_states has 2"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_observations(**{"x": None, "y": Y} | arguments)


def test_a_gap_takes_the_last_value_of_its_own_sequence_here_and_in_later_rows():
    with pytest.warns(UserWarning, match="last known value: 2 in 'x', from row 1"):
        past = read_observations([1, NAN, NAN, 7], Y, lengths=[2, 2], fill="previous")
    assert past.x.tolist() == [1, 1, 7, 7]
    with pytest.warns(UserWarning, match="Gaps in predictors"):
        found = [
            append_observed(past, [NAN, 9], [0, 0], None, 0).x[2:4],
            read_alone(past, [NAN, 9], [0, 0], None, None).x,
        ]
    assert_array_equal(found, [[1, 9], [4, 9]])


def test_filling_by_season_never_looks_ahead_and_a_factor_keeps_its_level():
    quarters, rain = pd.period_range("2000Q1", periods=16, freq="Q"), np.arange(16.0)
    rain[[1, 10]] = NAN
    kind = pd.Categorical(["a"] * 9 + ["b", None] + ["a"] * 5)
    table = pd.DataFrame({"rain": rain, "kind": kind}, quarters)
    with pytest.warns(UserWarning, match="2 in 'rain'.*1 in 'kind'"):
        whole, part = (read_observations(table[:n], np.ones(n), fill="seasonal") for n in (16, 11))
    assert whole.x[[1, 10]].tolist() == [[0, 0], [np.mean([2, 6]), 1]]
    assert_array_equal(whole.x[:11], part.x)


@pytest.mark.parametrize(
    ("given", "labels"),
    [
        (["run", None, "eat", NAN], ("eat", "run")),
        (np.array([2, NAN, 0, NAN]), (0, 2)),
        (np.ma.masked_equal([2, -1, 0, -1], -1), (0, 2)),
        (pd.Categorical(["a", None, "b", None], ["b", "a"]), ("b", "a")),
    ],
)
def test_labels_follow_their_rows(given, labels):
    data = read_observations(
        None, pd.Series(Y, [2003, 2002, 2001, 2000]).rename_axis("year"), known_states=given
    )
    assert (data.known.tolist(), data.known_labels) == ([-1, 0, -1, 1], labels)
