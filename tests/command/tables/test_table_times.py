"""Times of day, zones, centuries and loggers' stamps in a table."""

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::inhmm_jax.TableWarning")
HOURS = pd.date_range("1999-12-30 05:00", periods=250, freq="h")
MINUTES = pd.date_range("2021-02-28 22:40", periods=250, freq="10min")
DAYS = pd.date_range("2021-02-01", periods=70)
AUTUMN = pd.date_range("2018-10-27", "2018-11-06", freq="h", tz="UTC")


def table(**columns):
    found = pd.DataFrame({name: np.asarray(cells) for name, cells in columns.items()})
    return found.assign(y=range(len(found))).to_csv(index=False)


def unix(times, unit="s"):
    return times.as_unit(unit).asi8


def assert_rows(found, times):
    assert list(found.index) == list(times)
    assert list(found["y"]) == list(range(len(times)))


def parts(times, **forms):
    return {name: times.strftime(form) for name, form in forms.items()}, times


ENDS = HOURS - pd.Timedelta(hours=1)
SAVED_AS = {
    **{form: parts(HOURS, stamp=form) for form in ("%Y%m%d%H", "%Y%m%d%H%M%S", "%Y-%m-%d %H")},
    **{form: parts(MINUTES, key=form) for form in ("%Y%m%d%H%M", "%Y%m%d%H:%M", "%Y%m%dT%H%M%SZ")},
    "a short year first": parts(DAYS, date="%y.%m.%d"),
    "day of the year": parts(HOURS.normalize().unique(), date="%Y%j"),
    **{f"unix {u}": ({"time": unix(DAYS, u)}, DAYS) for u in ("s", "ms", "us", "ns")},
    "unix under any name": ({"opened": unix(MINUTES, "ms")}, MINUTES),
    "unix with a fraction": ({"timestamp": unix(HOURS) + 0.0}, HOURS),
    "excel's hours": ({"date": (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)}, HOURS),
    "date and time": parts(MINUTES, Date="%d/%m/%Y", Time="%H:%M:%S"),
    "time and date": parts(HOURS, clock="%I:%M %p", day="%b %d, %Y"),
    "time with points": parts(HOURS, Date="%Y-%m-%d", Time="%H.%M.%S"),
    "date and hour": parts(HOURS, date="%Y%m%d", hour="%H"),
    "hours to 24": ({"date": ENDS.strftime("%F"), "HE": ENDS.hour + 1}, HOURS),
    "hhmm": (
        {"date": MINUTES.strftime("%F"), "time": 100 * MINUTES.hour + MINUTES.minute},
        MINUTES,
    ),
    "four columns": parts(HOURS, year="%Y", month="%m", day="%d", hour="%H"),
    "five columns": parts(MINUTES, YYYY="%Y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "two-digit years in a column": parts(HOURS, YY="%y", MM="%m", DD="%d", hh="%H"),
    "year, day and time": parts(MINUTES, year="%Y", doy="%j", time="%H:%M"),
    "an hour that is no part of the time": (
        {"date": DAYS.strftime("%F"), "hour": np.arange(70) * 7 % 24},
        DAYS,
    ),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_time_of_day_is_found_however_it_is_written(read, name):
    columns, times = SAVED_AS[name]
    assert_rows(read(table(**columns), "y"), times)
    if "no part" not in name:
        assert_rows(read(table(**columns), "y", time=list(columns)), times)


def test_a_workbook_has_its_date_and_its_time_in_two_cells(read, tmp_path):
    cells = pd.DataFrame({"Date": HOURS.normalize(), "Time": HOURS.time, "y": range(250)})
    cells.to_excel(tmp_path / "a.xlsx", index=False)
    assert_rows(read((tmp_path / "a.xlsx").read_bytes(), "y"), HOURS)


@pytest.mark.parametrize(
    ("first", "last"), [("1928", "1945"), ("1931", "2020"), ("1871", "2024"), ("1962", "1975")]
)
@pytest.mark.parametrize("order", [1, -1])
def test_two_digit_years_do_not_wrap(read, first, last, order):
    months = pd.date_range(first, last, freq="MS")
    header, *rows = table(date=months.strftime("%b-%y")).splitlines()
    assert_rows(read("\n".join([header, *rows[::order]]), "y"), months)


def test_two_digit_years_of_groups_do_not_wrap(read):
    months = pd.date_range("1931", "2020", freq="MS")
    text = table(date=[*months.strftime("%d/%m/%y")] * 2, at=np.repeat(["a", "b"], len(months)))
    assert list(read(text, "y", group="at").index) == [*months] * 2


@pytest.mark.parametrize(
    ("form", "times"),
    [("%y%m%d", DAYS), ("%d%m%Y", DAYS), ("%Hh%M le %d/%m/%Y", MINUTES)],
)
def test_a_form_that_is_not_recognised_is_refused_until_it_is_given(read, form, times):
    text = table(date=times.strftime(form).str.lstrip("0" * form.startswith("%d")))
    with pytest.raises(ValueError, match=r"--time-format|Most periods"):
        read(text, "y")
    assert_rows(read(text, "y", time_format=form), times)
    assert_rows(read(text.replace("date", "key"), "y", time_format=form), times)


def test_a_format_may_have_an_offset_or_be_unix(read):
    days = DAYS.tz_localize("Asia/Tokyo")
    form = "%d/%b/%Y:%H:%M %z"
    assert_rows(read(table(date=days.strftime(form)), "y", time_format=form), DAYS)
    assert_rows(read(table(time=unix(days)), "y", time_zone="Asia/Tokyo"), DAYS)
    early = pd.date_range("1971", periods=30)
    assert_rows(read(table(time=unix(early)), "y", time_format="unix"), early)


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin", "Europe/London"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_is_two_steps_in_the_zone_that_is_suggested(read, zone, order):
    header, *rows = table(time=AUTUMN.tz_convert(zone).strftime("%F %R")).splitlines()
    text = "\n".join([header, *rows[::order]])
    with pytest.raises(ValueError, match=f"clocks go back.*--time-zone {zone} "):
        read(text, "y")
    found = read(text, "y", time_zone=zone)
    assert_rows(found, AUTUMN)
    assert str(found.index.tz) == zone


def test_hours_may_be_named_by_their_ends(read):
    starts = pd.date_range("2018-03-01", "2018-11-30", freq="h", tz="America/Chicago")
    text = table(time=starts.tz_localize(None) + pd.Timedelta(hours=1))
    assert_rows(read(text, "y", time_zone="America/Chicago"), starts + pd.Timedelta(hours=1))


def test_a_zone_that_the_times_cannot_be_in_is_refused(read):
    text = table(time=pd.date_range("2018-03-24", periods=72, freq="h"))
    with pytest.raises(ValueError, match=r"02:00:00' in row 28, which Europe/Paris skipped"):
        read(text, "y", time_zone="Europe/Paris")
    with pytest.raises(ValueError, match="time_zone a name such as"):
        read(text, "y", time_zone="Paris")


@pytest.mark.parametrize(
    "seconds",
    [
        19 * (np.arange(250) % 40 == 7),
        np.random.default_rng(0).integers(-9, 10, 250),
        np.random.default_rng(1).uniform(0, 40, 250).round(3),
    ],
    ids=["now and then", "either way", "always late"],
)
def test_stamps_that_are_a_little_off_take_the_nearest_step(read, seconds):
    stamps = MINUTES + pd.to_timedelta(seconds, "s")
    assert_rows(read(table(time=stamps), "y"), MINUTES)
    found = read(table(time=stamps.delete([50, 51])), "y")
    assert list(found.index[found["y"].isna()]) == list(MINUTES[50:52])


def test_a_clock_that_drifts_gains_no_step(read):
    stamps = (MINUTES + pd.to_timedelta(np.arange(250) * 3.3, "s")).round("s")
    found = read(table(time=stamps), "y")
    assert list(found["y"]) == list(range(250))
    assert np.abs(found.index - stamps).max() < pd.Timedelta(minutes=5)


def test_times_of_events_have_no_steps(read):
    gaps = np.random.default_rng(0).exponential(600, 80).cumsum().round()
    with pytest.raises(ValueError, match=r"even.*--no-time"):
        read(table(time=HOURS[0] + pd.to_timedelta(gaps, "s")), "y")


@pytest.mark.parametrize("later", ["1000D", "30min", "17min", "400D 7s"])
def test_each_group_keeps_its_own_times(read, later):
    times = HOURS.append(HOURS[:90] + pd.Timedelta(later))
    text = table(time=times, animal=np.repeat(["a", "b"], [250, 90]))
    assert_rows(read(text, "y", group="animal"), times)


def test_each_logger_may_be_off_in_its_own_way(read):
    times = MINUTES.append(MINUTES)
    stamps = times + pd.to_timedelta(np.random.default_rng(0).integers(0, 30, 500), "s")
    assert_rows(read(table(time=stamps, at=np.repeat(["a", "b"], 250)), "y", group="at"), times)


def test_a_mistyped_date_in_one_of_many_groups_is_refused(read):
    text = table(date=[*DAYS] * 30, at=np.arange(30).repeat(70))
    with pytest.raises(ValueError, match=r"widest gap.*2022-02-03"):
        read(text.replace("2021-02-03", "2022-02-03", 1), "y", group="at")
