"""An index means what it says, and columns are known by their names."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

from inhmm_jax.data import features
from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import read_observations
from tests.support.rows import future_of, read_alone

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MONTHS = pd.date_range("2000", periods=12, freq="MS")
DAYS = pd.date_range("2015", "2020-12-31")
TRADING = pd.bdate_range("2015", "2020-12-31").difference(
    USFederalHolidayCalendar().holidays("2015", "2021")
)
HOURS = pd.date_range("2020-01-06", periods=24 * 40, freq="h")
OFFICE = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 9) & (HOURS.hour < 17)]
TIMES = {
    "dates": MONTHS,
    "zoned": MONTHS.tz_localize("Asia/Tokyo"),
    "periods": MONTHS.to_period(),
    "date objects": pd.Index(MONTHS.date),
    "ISO text": pd.Index(MONTHS.strftime("%Y-%m-%d")),
    "durations": pd.to_timedelta(np.arange(12), unit="h"),
    "years": pd.Index(np.arange(2000, 2012), name="Year"),
    "categories": pd.CategoricalIndex(MONTHS),
    "intervals": pd.interval_range(MONTHS[0], periods=12, freq="MS"),
    "levels": pd.MultiIndex.from_product([["north"], MONTHS]),
}
SHUFFLE = np.random.default_rng(0).permutation(12)


def counting(index):
    return pd.Series(np.arange(len(index), dtype=float), index)


def past_of(index, **options):
    return read_observations(counting(index), counting(index), **options)


@pytest.mark.parametrize("order", [np.arange(12)[::-1], SHUFFLE], ids=["reversed", "shuffled"])
@pytest.mark.parametrize("index", TIMES.values(), ids=TIMES)
def test_rows_are_put_in_time_order_with_the_arrays_beside_them(index, order):
    data = read_observations(order * 2.0, counting(index).iloc[order], {"size": order + 1})
    assert_array_equal([data.y, data.x / 2, data.covariates["size"] - 1], [np.arange(12)] * 3)
    assert data.index.is_monotonic_increasing


def test_each_sequence_is_sorted_apart_and_keeps_its_id():
    index = MONTHS[[2, 2, 1, 1, 0]]
    data = read_observations(None, pd.Series([3, 30, 2, 20, 1], index), sequences=list("babab"))
    assert_array_equal(data.y, [1, 2, 3, 20, 30])
    assert data.sequence_ids == ("b", "a")
    assert_array_equal(data.sequence_ends, [2, 4])


def test_row_numbers_are_not_times():
    for labels in (SHUFFLE, np.arange(12)[::-1]):
        assert_array_equal(past_of(labels).y, np.arange(12))
    with pytest.raises(ValueError, match="may run backwards"):
        past_of(pd.Index([30, 20, 10], name="depth"))
    with pytest.warns(UserWarning, match="taken as years"):
        assert past_of(pd.Index([2003, 2002, 2001])).y[0] == 2


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (MONTHS.insert(3, pd.NaT), "no time at row 3"),
        (MONTHS.append(MONTHS), "repeats 2000-01-01.*sequences="),
        (MONTHS.repeat(2), "repeats 2000-01-01.*reset_index"),
        (MONTHS.strftime("%d/%m/%Y"), "could be 01 February 2000 or 02 January 2000"),
        (pd.MultiIndex.from_product([["a", "b"], MONTHS]), "repeats 2000-01-01.*sequences="),
        (pd.MultiIndex.from_product([[2001, 2000], [2, 1]], names=["year", "month"]), "backwards"),
    ],
)
def test_an_order_that_cannot_be_told_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        past_of(index)


SPELLINGS = ["%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d.%m.%y", "%b %Y", "%B %d, %Y", "%Y%m%d", "%Y%m"]


@pytest.mark.parametrize("form", [*SPELLINGS, "%YM%m", "%b-%y", "%d-%b-%Y"])
def test_dates_as_text_are_dates_and_keep_their_spelling(form):
    labels = pd.date_range("2000", periods=31, freq="MS").strftime(form)
    whole = counting(labels)
    past = read_observations(whole[:30][::-1], whole[:30][::-1])
    assert_array_equal(past.y, np.arange(30))
    assert past.index.equals(labels[:30])
    assert pd.Timestamp(future_of(past, [0.0]).times[0]) == pd.Timestamp("2002-07-01")
    assert len(append_observed(past, whole[30:], whole[30:], None)) == 31
    with pytest.raises(ValueError, match="overlap or skip"):
        append_observed(past, whole[29:], whole[29:], None)


@pytest.mark.parametrize(
    "labels", [DAYS[:70].strftime("%b %d"), [f"1001/{n:02}" for n in (3, 1, 2)], list("cab")]
)
def test_other_text_names_the_rows(labels):
    assert_array_equal(past_of(pd.Index(labels)).y, np.arange(len(labels)))


ORDINARY = {
    "trading days": TRADING,
    "trading periods": TRADING.to_period("D"),
    "a week of holidays": TRADING.difference(pd.date_range("2016-02-06", "2016-02-14")),
    "a short run of weekdays": TRADING[:6],
    "office hours": OFFICE,
    "two days of office hours": OFFICE[:16],
    "no leap days": DAYS[~((DAYS.month == 2) & (DAYS.day == 29))],
    "three days a week": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "last trading days": pd.date_range("2000", periods=60, freq="BME"),
    "ten-day periods": DAYS[DAYS.day.isin([1, 11, 21])],
    "summer time": pd.date_range("2020-03-20", periods=500, freq="h", tz="CET").tz_localize(None),
}


@pytest.mark.parametrize("index", ORDINARY.values(), ids=ORDINARY)
def test_an_ordinary_calendar_gives_no_warning(index):
    assert past_of(index).index.equals(index)


ZONED = pd.date_range("2020-03-20", periods=20, tz="CET")
WITH_ABSENT_STEPS = {
    "two years of days": (DAYS, np.r_[700:1400]),
    "a day": (DAYS[:10], [5]),
    "a day at the change of clocks": (ZONED, [9, 10]),
    "a day of hours": (HOURS, np.r_[100:124]),
    "every fifth day or so": (
        DAYS,
        1 + np.flatnonzero(np.random.default_rng(0).random(2000) < 0.2),
    ),
    "a week": (DAYS[::7], [3]),
    "most months": (MONTHS, [2, 4, 6, 8, 9]),
    "ends of months": (pd.date_range("2000", periods=12, freq="ME"), [2, 4]),
    "a quarter": (pd.date_range("2000", periods=12, freq="QS"), [5]),
    "a period": (MONTHS.to_period(), [5]),
    "a duration": (TIMES["durations"], [5]),
    "a year": (TIMES["years"], [5]),
    "a year by its date": (pd.date_range("2000", periods=12, freq="YS"), [5, 6]),
}


@pytest.mark.parametrize(("index", "absent"), WITH_ABSENT_STEPS.values(), ids=WITH_ABSENT_STEPS)
def test_an_absent_step_is_a_row_with_no_response(index, absent):
    whole = counting(index)
    y = whole.drop(index[absent])
    data = read_observations(None, y)
    assert data.index.equals(index)
    assert_array_equal(data.y, y.reindex(index))
    with pytest.raises(ValueError, match=r"jumps from.*fill=.*NaN.*sequences="):
        read_observations(y, y)
    with pytest.warns(UserWarning, match="Gaps in predictors"):
        assert_array_equal(read_observations(y, y, fill="previous").x, y.reindex(index).ffill())


@pytest.mark.parametrize(
    "index", [TRADING.delete(range(100, 122)), DAYS[[0, 9, 31, 40, 170, 204, 420]]]
)
def test_a_gap_that_no_calendar_can_count_is_refused(index):
    with pytest.raises(ValueError, match=r"jumps from.*sequences=.*reset_index"):
        read_observations(None, counting(index))


@pytest.mark.parametrize(
    ("index", "later"),
    [(pd.date_range("2000", periods=60, freq="MS"), 30), (DAYS[::7], 80), (TRADING[:10], 5)],
)
def test_each_sequence_begins_where_its_dates_say(index, later):
    ids = ["late"] * 3 + ["early"] * 3
    late, early = counting(index[later : later + 3]), counting(index[:3])
    steps = np.r_[later : later + 3, 0:3]
    assert_array_equal(
        read_observations(None, pd.concat([late, early]), None, ids).calendar_steps, steps
    )
    past = read_observations(None, counting(index[:5]), None, ["early"] * 5)
    assert_array_equal(read_alone(past, None, late).calendar_steps, steps[:3])
    assert_array_equal(
        append_observed(past, None, late, None, "late").calendar_steps[5:], steps[:3]
    )


def test_rows_of_another_step_than_the_fits_are_refused():
    with pytest.raises(ValueError, match="not the step of the fit's rows"):
        read_alone(read_observations(None, counting(MONTHS)), None, counting(DAYS[:30]))


def test_a_gap_between_sequences_is_none():
    index = DAYS[~DAYS.year.isin([2017, 2018])]
    assert past_of(index, sequences=index.year > 2017).sequence_ids == (False, True)


@pytest.mark.parametrize("index", TIMES.values(), ids=TIMES)
def test_new_rows_are_sorted_and_must_follow(index):
    whole, past = counting(index), past_of(index[:8])
    new = whole.iloc[[10, 8, 9]]
    assert_array_equal(future_of(past, new).extended.x, np.arange(11))
    longer = append_observed(past, new.to_numpy(), new, None)
    assert_array_equal([longer.x, longer.y], [np.arange(11)] * 2)
    assert longer.index.equals(past_of(index[:11]).index)
    for rows in ([7, 8], [9, 10], [8, 10], [8, 8], [0]):
        with pytest.raises(ValueError, match="overlap or skip"):
            future_of(past, whole.iloc[rows])
        with pytest.raises(ValueError, match="overlap or skip"):
            append_observed(past, whole.iloc[rows], whole.iloc[rows], None)


@pytest.mark.parametrize("index", [TRADING, TRADING.to_period("D"), OFFICE])
def test_an_uneven_calendar_is_followed_across_its_rests(index):
    whole = counting(index)
    for end in range(9, 60):
        ahead = future_of(past_of(index[:end]), whole.iloc[end : end + 3]).times
        assert ahead.equals(index[end : end + 3])
    for rows in (slice(59, 62), slice(200, 203)):
        with pytest.raises(ValueError, match="overlap or skip"):
            future_of(past_of(index[:60]), whole.iloc[rows])


def test_new_times_are_read_on_the_clock_of_the_fit():
    def ahead(past, new):
        return future_of(past_of(past[:8]), counting(new[8:])).times

    zoned = TIMES["zoned"]
    assert ahead(MONTHS, TIMES["periods"]).equals(MONTHS[8:])
    assert ahead(TIMES["periods"], MONTHS).equals(TIMES["periods"][8:])
    assert ahead(zoned, zoned.tz_convert("UTC")).equals(zoned[8:])
    with pytest.raises(ValueError, match="tz_localize"):
        ahead(zoned, MONTHS)


def test_an_older_fit_that_ran_backwards_says_so():
    past = dataclasses.replace(past_of(MONTHS), index=MONTHS[::-1])
    with pytest.warns(UserWarning, match="not in time order.*Fit again"):
        assert len(future_of(past, [1.0]).extended) == 13


def test_columns_are_matched_by_the_names_that_the_user_gave():
    def future(x, new):
        return future_of(read_observations(x, np.arange(2.0)), new).extended.x[-1]

    table = pd.DataFrame({"pm10": [1.0, 2.0], "temp": [3.0, 4.0]})
    assert_array_equal(future(table, table[["temp", "pm10"]]), [2, 4])
    assert_array_equal(future(table, table.to_numpy()), [2, 4])
    assert_array_equal(future(table.to_numpy(), table[["temp", "pm10"]]), [4, 2])
    assert future(table["pm10"], pd.Series([7.0])) == 7
    for x, new in [
        (table, table.rename(columns={"temp": "Temp"})),
        (table.set_axis(["x0", "x1"], axis=1), table),
        (table["pm10"], table["temp"]),
        (table[["pm10"]], table[["temp"]]),
    ]:
        with pytest.raises(ValueError, match="has the columns"):
            future(x, new)
    past = read_observations(None, np.arange(2.0), {"air": table})
    longer = future_of(past, None, {"air": table[["temp", "pm10"]]}).extended
    assert_array_equal(longer.covariates["air"][-1], [2, 4])


def test_categories_of_numbers_are_a_factor_and_no_covariate():
    kinds, y = pd.Series(pd.Categorical([1, 3, 2]), name="kind"), np.arange(3.0)
    past = read_observations(kinds, y)
    assert past.x_names == ("kind[2]", "kind[3]")
    assert_array_equal(future_of(past, [3.0, 1.0]).extended.x[3:], [[0, 1], [0, 0]])
    with pytest.raises(ValueError, match="'kind' is categorical"):
        read_observations(None, y, {"kind": kinds})


def test_a_message_names_the_column():
    with pytest.raises(ValueError, match="'temp' in x is NaN at row 1"):
        read_observations(pd.DataFrame({"rain": [1, 2], "temp": [1, np.nan]}), [0, 1])


@pytest.mark.parametrize("other", [SHUFFLE, MONTHS])
def test_an_index_that_counts_from_0_is_an_index(other):
    with pytest.raises(ValueError, match="different indexes"):
        read_observations(counting(range(12)), counting(other))


@pytest.mark.parametrize("name", ["x_column", "predictor_grid", "size_dim_0"])
def test_a_covariate_cannot_take_a_name_of_the_stored_fit(name):
    with pytest.raises(ValueError, match="used by the stored fit"):
        read_observations(None, [1.0], {name: [1.0]})


def test_features_look_back_in_time_whatever_the_order_of_the_rows():
    whole = counting(MONTHS)
    for make in (features.lag, lambda values: features.accumulate(values, 3)):
        pd.testing.assert_series_equal(make(whole.iloc[SHUFFLE]), make(whole).iloc[SHUFFLE])
    filled = features.seasonal_fill(whole[::-1], 4, extend=1)
    assert filled["2001-01-01"] == 4
