"""New rows go after the end of their own sequence."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import read_observations
from inhmm_jax.data.one_row import read_row
from tests.support.rows import future_of, read_alone

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.date_range("2000", periods=12, freq="MS")
IDS = np.repeat(["a", "b", "c"], [7, 6, 4])
STEPS = np.r_[0:7, 3:9, 2:6]
IS_PAST = np.isin(np.arange(17), np.r_[0:5, 7:11])  # a and b go on, and c is new
INDEXES = {
    "dates": MONTHS[STEPS],
    "periods": MONTHS.to_period("M")[STEPS],
    "text": MONTHS.strftime("%Y-%m-%d")[STEPS],
    "years": pd.Index(1990 + STEPS, name="year"),
    "levels": pd.MultiIndex.from_arrays([IDS, MONTHS[STEPS]]),
    "row numbers": pd.RangeIndex(17),
}


def table(index):
    return pd.DataFrame({"id": IDS, "x": np.arange(17.0), "y": -np.arange(17.0)}, index)


def read(rows):
    return read_observations(rows["x"], rows["y"], {"w": 2 * rows["x"]}, rows["id"])


def append(past, rows):
    return append_observed(past, rows["x"], rows["y"], {"w": 2 * rows["x"]}, rows["id"])


@pytest.mark.parametrize("name", INDEXES)
def test_a_table_read_in_two_parts_is_the_table_read_at_once(name):
    whole = table(INDEXES[name])
    new = whole[~IS_PAST]
    if name != "row numbers":
        new = new.iloc[[7, 1, 3, 4, 0, 6, 2, 5]]
    longer, right = append(read(whole[IS_PAST]), new), read(whole)
    for field in ("x", "y", "sequence", "index", "sequence_ids"):
        assert_array_equal(getattr(longer, field), getattr(right, field))
    assert_array_equal(longer.covariates["w"], right.covariates["w"])


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("row", [4, 6], ids=["overlap", "gap"])
def test_each_sequence_is_checked_against_its_own_end(name, row):
    whole = table(INDEXES[name])
    with pytest.raises(ValueError, match=r"Sequence 'a'.*overlap or skip"):
        append(read(whole[IS_PAST]), whole.iloc[[11, row]])


def test_plain_arrays_take_the_next_times_of_their_sequence():
    past = read(table(INDEXES["dates"])[IS_PAST])
    longer = append_observed(past, [1, 2, 3], [1, 2, 3], {"w": [0, 0, 0]}, ["a", "b", "a"])
    assert longer.index.equals(MONTHS[np.r_[0:7, 3:8]])
    assert_array_equal(longer.y[[5, 6, 11]], [1, 3, 2])
    with pytest.raises(ValueError, match=r"Sequence 'c'.*needs times"):
        append_observed(past, [1], [1], {"w": [0]}, "c")


def test_rows_added_at_the_foot_of_a_table_keep_their_numbers():
    whole = table(None).iloc[np.r_[0:5, 7:11, 11, 5, 13, 6, 12]].reset_index(drop=True)
    longer = append(append(read(whole[:9]), whole[9:12]), whole[12:])
    assert_array_equal(longer.x, np.arange(14))
    assert_array_equal(whole["x"][longer.index], longer.x)


@pytest.mark.parametrize(
    ("ids", "one", "y"),
    [
        ([1, 2], np.int64(1), [0, 8, 9, 1]),
        ([1, 2], None, [0, 1, 8, 9]),
        ([1, 2], (2, 1), [0, 9, 1, 8]),
        ([("elk", 1), ("elk", 2)], ("elk", 1), [0, 8, 9, 1]),
        (MONTHS[:2], np.datetime64("2000-01-01"), [0, 8, 9, 1]),
        (None, "another", [0, 1, 8, 9]),
    ],
)
def test_one_id_serves_every_row_and_row_numbers_are_counted_again(ids, one, y):
    longer = append_observed(read_observations(None, [0, 1], None, ids), None, [8, 9], None, one)
    assert_array_equal(longer.y, y)
    assert_array_equal(longer.index, range(4))
    assert len(longer.sequence_ids) == 2


@pytest.mark.parametrize(
    ("ids", "message"),
    [(["1", "1"], "another type"), ([1], "lengths differ"), ([1, None], "no id at row 1")],
)
def test_bad_ids_are_refused(ids, message):
    with pytest.raises(ValueError, match=message):
        append_observed(read_observations(None, [0, 1], None, [1, 2]), None, [8, 9], None, ids)


DISTRICTS = pd.MultiIndex.from_product([["north", "south"], MONTHS], names=["district", "date"])
LONG = pd.DataFrame({"x": np.arange(24.0), "y": np.arange(24.0)}, DISTRICTS)
OLD, NEW = (LONG[(LONG.index.get_level_values("date").month > 9) == late] for late in (0, 1))
BY_DISTRICT = read_observations(OLD["x"], OLD["y"], None, "district")


@pytest.mark.parametrize("past", [BY_DISTRICT, dataclasses.replace(BY_DISTRICT, level=None)])
def test_new_rows_go_to_the_sequence_that_their_index_names(past):
    north = NEW.loc[["north"]]
    assert append_observed(past, north["x"], north["y"], None).sequence_ends.tolist() == [11, 20]
    assert_array_equal(append_observed(past, NEW["x"], NEW["y"], None).y, np.arange(24))
    assert future_of(past, north["x"]).past.sequence_ids == ("north",)
    assert_array_equal(future_of(past, NEW["x"], sequence="north").extended.x, np.arange(12))
    assert read_alone(past, north["x"], north["y"]).sequence_ids == ("north",)
    row = read_row(past, north.iloc[0][["x"]], 0.0, None)
    assert append_observed(past, *row).sequence_ends.tolist() == [9, 18]


@pytest.mark.parametrize(
    ("rows", "ids", "message"),
    [
        (NEW.loc[["north"]], "south", "index says that they are of 'north'"),
        (NEW.loc["north"], "district", "no level of that name"),
        (NEW.loc["north"], "nroth", "Did you mean 'north'"),
        (NEW.loc["north"], "North ", "Did you mean 'north'"),
    ],
)
def test_an_id_that_cannot_be_meant_is_refused(rows, ids, message):
    for read in (append_observed, read_alone):
        with pytest.raises(ValueError, match=message):
            read(BY_DISTRICT, rows["x"], rows["y"], None, ids)


@pytest.mark.parametrize("ids", [["site a", "site b", "site c"], ["elk 10", "elk 11", "elk 1"]])
def test_ids_that_are_alike_by_design_start_sequences(ids):
    past = read_observations(None, [0, 1], None, ids[:2])
    assert append_observed(past, None, [2], None, ids[2]).sequence_ids == tuple(ids)
