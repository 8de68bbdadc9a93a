"""An ordinary file gives the same result as a clean one."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import xlwt
from epiweeks import Week
from hypothesis import given, settings
from hypothesis import strategies as st

import inhmm_jax as inhmm
from inhmm_jax.command.tables import messages

MONTHS = pd.date_range("2019-01", periods=26, freq="MS", name="date")
CLEAN = pd.DataFrame(
    {"cases": np.arange(26.0) ** 2 * 3, "rain": np.arange(26) * 50.25 - 3}, MONTHS
).assign(cases=lambda table: table["cases"].where(np.arange(26) != 5))
TEXT = CLEAN.to_csv(lineterminator="\n")
pytestmark = pytest.mark.filterwarnings("ignore::inhmm_jax.TableWarning")


def assert_clean(table, index=MONTHS):
    np.testing.assert_array_equal(table, CLEAN)
    assert list(table.index) == list(index)


def with_dates(labels):
    return CLEAN.set_axis(pd.Index(labels, name="date")).to_csv()


def formatted(convert, delimiter):
    return CLEAN.map(convert, na_action="ignore").to_csv(sep=delimiter)


def zipped(**files):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name.replace("_", "."), text)
    return packed.getvalue()


def with_yearly_rows(form, yearly):
    rows = "".join(f"{yearly.format(year)},999,999\n" for year in (2019, 2020))
    return with_dates(MONTHS.strftime(form)).replace("\n", "\n" + rows, 1)


IN_PARTS = CLEAN.assign(year=MONTHS.year, month=MONTHS.month)
SAVED_AS = {
    "zip": zipped(data_csv=TEXT, readme_txt="Read me"),
    "units": TEXT.replace("\n", "\n,people,-\n,,mm\n", 1),
    "dashes for no units": TEXT.replace("\n", "\n,-,-\n", 1),
    "tickers": TEXT.replace("date,", "Price,").replace("\n", "\nTicker,A,A\nDate,,\n", 1),
    "notes that repeat the names": "rain,cases,are as reported\nby the ministry,,\n" + TEXT,
    "aligned": IN_PARTS.to_string(index=False),
    "aligned, as yyyy mm": IN_PARTS.rename(columns={"year": "yyyy", "month": "mm"}).to_string(
        index=False
    ),
    "aligned, with an empty cell": IN_PARTS.to_string(index=False, na_rep=""),
    "aligned, under a comment's mark": "# by month\n# " + IN_PARTS.to_string(index=False),
    "aligned, with units": IN_PARTS.to_string(index=False).replace("\n", "\n          mm\n", 1),
    "aligned, with ruling": IN_PARTS.to_string(index=False).replace("\n", f"\n{'-' * 28}\n", 1),
    "aligned, with spaces in cells": CLEAN.assign(
        **{"first seen": MONTHS.strftime("%b %Y")}
    ).to_string(index=False, col_space=12),
    "labelled rows under the header": TEXT.replace(
        "\n", "\nUnit:,n,mm\nMultiplier:,1,1\nReleased,2021-03-04,\nNotes,,\n", 1
    ),
    "a zipped text": zipped(data_txt=TEXT, README_md="Read me"),
    "a stray control byte": CLEAN.assign(remark=["\x00", *"x" * 25]).to_csv(),
    "month 00": with_yearly_rows("%Y%m", "{}00"),
    "years among dates": with_yearly_rows("%d/%m/%Y", "{}"),
    "years among short months": with_yearly_rows("%b-%y", "{}"),
    "a month that begins a day early": TEXT.replace("2019-04-01", "2019-03-31"),
    "a month that ends a day late": with_dates(MONTHS + pd.offsets.MonthEnd()).replace(
        "2019-04-30", "2019-05-01"
    ),
    "qualified names": IN_PARTS.rename(columns={"year": "Report Year", "month": "month_no"})[
        ::-1
    ].to_csv(index=False),
    "digits under any name": with_dates(MONTHS.strftime("%Y%m")).replace("date", "key"),
    "month 13": with_yearly_rows("%Y%m", "{}13"),
    "M13": with_yearly_rows("%Y M%m", "{} M13"),
    "years and quarters among months": with_yearly_rows("%Y %b", "{0},1,1\n{0} Q1"),
    "a season column": CLEAN.reset_index()
    .set_axis([f"{year}/{year - 1999}" for year in MONTHS.year])
    .rename(columns={"date": "when"})
    .to_csv(index_label="season"),
    "periods across": CLEAN.assign(other=1).T.rename(columns=lambda day: f"{day:%Y-%m}").to_csv(),
    "gzip": gzip.compress(TEXT.encode()),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "legacy": ("Données de santé\n" + TEXT).encode("cp1252"),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "thousands": formatted("{:,.2f}".format, ","),
    "whole thousands": CLEAN.assign(cases=CLEAN["cases"].map("{:,.0f}".format)).to_csv(),
    "german": formatted(lambda v: f"{v:_.2f}".replace(".", ",").replace("_", "."), ";"),
    "french": formatted(lambda v: f"{v:_.2f}".replace(".", ",").replace("_", "\u202f"), ";"),
    "minus sign": TEXT.replace(",-3", ",−3"),
    **{
        f"missing as {word}": CLEAN.to_csv(na_rep=word) for word in ("NA", "#N/A", "-", "null", ".")
    },
    "title": 'Cases, by month, "final" figures\n# rain in mm\n\n' + TEXT,
    "padded title": "Monthly report,,\n,,\n" + TEXT,
    "excel's hint": "sep=;\n" + TEXT.replace(",", ";"),
    "empty rows": TEXT.replace("\n", "\n\n,,\n"),
    "pasted from a page": f"```csv\n{TEXT}```\n",
    "footer": TEXT + "Total,1,2\nSource: the ministry\n",
    "index column": CLEAN.reset_index().to_csv(),
    "r's row names": CLEAN.reset_index().rename(lambda n: n + 1).to_csv(index_label=False),
    "case and spaces": TEXT.replace("date,cases,rain", " Date , CASES,Rain ").replace(",", ", "),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(),
    **{
        f"dates as {form}": with_dates(MONTHS.strftime(form))
        for form in (
            *("%Y-%m", "%Y%m", "%Y%m%d", "%Y/%m/%d", "%YM%m", "%Y.%m", "%m/%Y", "%m.%Y"),
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%Y-%m-%dT00:00:00+02:00"),
            *("%b %Y", "%B %Y", "%b-%y", "%d-%b-%y", "%B %d, %Y", "%Y %b", "%m/%d/%Y 12:00 AM"),
        )
    },
    "month ends": with_dates((MONTHS + pd.offsets.MonthEnd()).strftime("%d/%m/%Y")),
    "excel's day numbers": with_dates((MONTHS - pd.Timestamp("1899-12-30")).days),
    "french months": with_dates(MONTHS.strftime("%b %Y").str.replace("Feb", "févr.")),
    "decimal years": with_dates((2019 + np.arange(26) / 12).round(2)),
    "mid-month decimal years": with_dates((2019 + (np.arange(26) + 0.5) / 12).round(3)),
    "year and month": CLEAN.assign(Month=MONTHS.month, Year=MONTHS.year).to_csv(index=False),
    "named months": CLEAN.assign(year=MONTHS.year, month=MONTHS.month_name()).to_csv(index=False),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_an_ordinary_file_reads_as_the_clean_one(read, name):
    assert_clean(read(SAVED_AS[name]))


def test_workbooks_and_parquet_read_as_the_clean_file(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"notes": ["see the next sheet"]}).to_excel(writer, sheet_name="about")
        CLEAN.to_excel(writer, sheet_name="data", startrow=3, startcol=1)
    CLEAN.to_parquet(tmp_path / "a.parquet")
    CLEAN.to_period("M").to_parquet(tmp_path / "periods.parquet")
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for row, cells in enumerate([("date", "cases", "rain"), *CLEAN.itertuples()]):
        for column, cell in enumerate(cells):
            if not pd.isna(cell):
                sheet.write(row, column, cell, *[as_date] * (column == 0))
    book.save(tmp_path / "a.xls")
    for path in tmp_path.iterdir():
        assert_clean(inhmm.read_table(path, ["cases", "rain"]))
    with pytest.raises(ValueError, match=r"no sheet 'other'.*'about', 'data'"):
        inhmm.read_table(tmp_path / "a.xlsx", sheet="other")


@pytest.mark.parametrize("form", ["%G-W%V", "%GW%V", "%G-W%V-%u", "%d/%m/%Y", "%G%V"])
def test_weeks_cross_a_year_with_53(read, form):
    weeks = pd.date_range("2020-10-05", periods=26, freq="7D")
    assert_clean(read(with_dates(weeks.strftime(form))), weeks)


def test_time_in_two_columns_by_any_name_of_them(read):
    weeks = pd.date_range("2020-10-05", periods=26, freq="7D")
    text = CLEAN.assign(**weeks.isocalendar().set_axis(MONTHS)[["year", "week"]]).to_csv(
        index=False
    )
    for time in (None, "year", "week", "year,week", ["week", "year"]):
        assert_clean(read(text, time=time), weeks)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=26, freq="h"),
        pd.bdate_range("2020-01-01", periods=26),
        pd.date_range("2000", periods=26, freq="QS"),
        pd.date_range("1900", periods=26, freq="YS"),
        pd.RangeIndex(5, 135, 5),
    ],
)
def test_a_skipped_period_becomes_a_missing_row(read, index):
    table = CLEAN.set_axis(index.rename("time"))
    with pytest.warns(inhmm.TableWarning, match="Skipped periods became missing values: 2"):
        found = read(table.drop(index[[1, 8]]).to_csv())
    table.iloc[[1, 8]] = np.nan
    np.testing.assert_array_equal(found, table)
    assert list(found.index) == list(index)


@pytest.mark.parametrize(
    ("header", "form", "first", "options", "start", "calendar"),
    [
        ("year,week", "{},{}", (2015, 40), {}, "2015-10-04", "MMWR"),  # ISO's 2015 has a week 53
        ("week", "{}{:02}", (2014, 40), {}, "2014-09-28", "MMWR"),  # and only MMWR's 2014
        ("epi_year,epi_week", "{},{}", (2018, 2), {}, "2018-01-07", "MMWR"),
        ("period", "{}-{:02}", (2018, 2), {}, "2018-01-08", "ISO"),
        ("year,week", "{},{}", (2018, 2), {"weeks": "mmwr"}, "2018-01-07", None),
    ],
)
def test_the_calendar_of_weeks_is_told(
    read, recwarn, header, form, first, options, start, calendar
):
    weeks = [(Week(*first) + n).weektuple() for n in range(26)]
    rows = [f"{form.format(*week)},{n}\n" for n, week in enumerate(weeks)]
    table = read("".join([f"{header},y\n", *rows[::-1]]), "y", **options)
    assert list(table["y"]) == list(range(26))
    assert list(table.index) == list(pd.date_range(start, periods=26, freq="7D"))
    said = [str(one.message).split(" weeks,")[0].split()[-1] for one in recwarn]
    assert said == [calendar] * bool(calendar)


@pytest.mark.parametrize("kind", ["52 dates", "53 dates", "53 numbers", "a day late"])
def test_uneven_weeks_lose_and_gain_no_row(read, kind):
    count = 53 if "53" in kind else 52
    days = pd.DatetimeIndex(
        np.concatenate([pd.date_range(year, periods=count, freq="7D") for year in ("2017", "2018")])
    )
    labels = days.strftime("%Y-%m-%d")
    if kind == "53 numbers":
        labels = [
            f"{day.year}W{day.day_of_year // 7 + 1 - (day.day_of_year % 7 == 0)}" for day in days
        ]
    if kind == "a day late":
        days = pd.date_range("2017", periods=104, freq="7D")
        labels = days + pd.to_timedelta((np.arange(104) == 9) * 1, "D")
    with pytest.warns(inhmm.TableWarning, match="approximate"):
        table = read(pd.DataFrame({"date": labels, "y": range(len(days))}).to_csv(), "y")
    assert list(table["y"]) == list(range(len(days)))
    assert table.index[-1] == days[-1]


WEEKS = pd.DataFrame([(Week(2015, 40) + n).weektuple() for n in range(60)], columns=["y", "w"])
SUNDAYS = pd.date_range("2015-10-04", periods=60, freq="7D")
SEASONS = (WEEKS["y"] - (WEEKS["w"] < 40)).map(lambda year: f"{year}-{year - 1999}")
DAYS = pd.date_range("2019-12-20", periods=26)
YEARS = pd.date_range("1990", periods=26, freq="YS")


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"Current MMWR Year": WEEKS["y"], "MMWR WEEK": WEEKS["w"]}, SUNDAYS),
        ({"morbidityYear": WEEKS["y"], "Week (MMWR)": WEEKS["w"]}, SUNDAYS),
        ({"ANO": WEEKS["y"], "SE": WEEKS["w"]}, SUNDAYS),
        ({"a": WEEKS["y"], "b": WEEKS["w"]}, SUNDAYS),
        ({"season": SEASONS, "week": WEEKS["w"]}, SUNDAYS),
        ({"week": [f"{w}/{y}" for y, w in WEEKS.to_numpy()]}, SUNDAYS),
        ({"week": [f"{y}.{w:02}" for y, w in WEEKS.to_numpy()]}, SUNDAYS),
        ({"year": MONTHS.year, "period": MONTHS.strftime("M%m")}, MONTHS),
        ({"sale_year": MONTHS.year, "Month Name": MONTHS.month_name()}, MONTHS),
        ({"år": MONTHS.year, "månad": MONTHS.month}, MONTHS),
        ({"year": MONTHS.year, "month": MONTHS.month, "wet day count": range(26)}, MONTHS),
        ({"when": (2019 + (np.arange(26) + 0.5) / 12).round(3)}, MONTHS),
        ({"YEAR": DAYS.year, "DOY": DAYS.day_of_year}, DAYS),
        ({"Y": DAYS.year, "M": DAYS.month, "D": DAYS.day}, DAYS),
        ({"FY": YEARS.year}, YEARS),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_time_is_found_by_its_values_in_a_newest_first_file(read, columns, times):
    table = read(pd.DataFrame(columns | {"n": range(len(times))})[::-1].to_csv(index=False), "n")
    assert (list(table.index), list(table["n"])) == (list(times), list(range(len(times))))


def test_values_that_only_resemble_times_are_not_taken_for_them(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "birth_year": rng.integers(1980, 1985, 80),
            "birth_month": rng.integers(1, 13, 80),
            "weight": rng.uniform(1800, 2100, 80).round(1),
            "n": range(80),
        }
    )
    assert read(table.to_csv(index=False), "n")["n"].to_dict() == table["n"].to_dict()
    regions = pd.DataFrame({"year": np.repeat([2019, 2020], 12), "region": [*range(1, 13)] * 2})
    with pytest.raises(ValueError, match=r"repeats.*--group"):
        read(regions.assign(n=1).to_csv(index=False), "n")


def test_weeks_counted_from_the_start_of_a_season_have_no_dates(read):
    table = pd.DataFrame({"season": SEASONS, "week": np.arange(60) % 52 + 1, "n": 1})
    with pytest.raises(
        ValueError, match=r"'season' and 'week' do not show in which year.*--no-time"
    ):
        read(table.to_csv(index=False), "n")


def test_a_week_0_is_a_step(read):
    days = [day for day in pd.date_range("2018-06", "2019-06") if day.day_of_week == 6]
    labels = [f"{day:%Y,%U},{n}\n" for n, day in enumerate(sorted([*days, pd.Timestamp("2019")]))]
    assert list(read("year,week,n\n" + "".join(labels), "n")["n"]) == list(range(len(labels)))


@pytest.mark.parametrize(
    ("form", "times"),
    [
        ("%Y [YR%Y]", YEARS),
        ("X%Y", YEARS),
        ("%Y", pd.date_range("1900", periods=26, freq="5YS")),
        ("%Y%m", MONTHS),
    ],
    ids=["World Bank", "R", "every fifth year", "digits"],
)
def test_periods_across_the_top_in_other_spellings(read, form, times):
    assert_clean(read(CLEAN.set_axis(times.strftime(form)).T.to_csv(index_label="series")), times)


@pytest.mark.parametrize("form", ["{}", "M{:02}", "Q{}", "turned", "aligned"])
def test_grids_in_other_spellings(read, form):
    times = pd.date_range("2010", periods=78, freq="QS" if "Q" in form else "MS")
    part = times.quarter if "Q" in form else times.month
    grid = pd.Series(range(78), [times.year, part]).unstack().rename_axis("Year")
    named = grid.rename(columns=lambda month: f"{MONTHS[month - 1]:%b}")
    text = {
        "turned": named.T.to_csv(index_label="Month"),
        "aligned": named.reset_index().to_string(index=False, na_rep=""),
    }.get(form, grid.rename(columns=form.format).to_csv())
    table = read(text, "n")
    assert (list(table.index), list(table["n"])) == (list(times), list(range(78)))


def test_a_grid_whose_rows_span_two_years_is_refused(read):
    grid = pd.DataFrame(1, [2019, 2020], MONTHS[6:18].month_name())
    with pytest.raises(ValueError, match="from 'July', so a row spans two years"):
        read(grid.to_csv(index_label="Year"), "n")


def test_a_name_that_only_sounds_like_time_is_not_taken_for_it(read):
    table = pd.DataFrame(
        {"month_number": np.arange(30) % 12, "tag_id": 7, "mm": 0.5, "y": range(30)}
    )
    assert list(read(table.to_csv(index=False), "y")["y"]) == list(range(30))
    with pytest.raises(ValueError, match="not a date like the others"):
        read(
            "season,y\n" + "".join(f"20{n}/{n + 1},1\n" for n in range(10, 16)), "y", time="season"
        )


def test_a_grid_of_years_by_months_and_of_groups_by_years(read):
    grid = IN_PARTS.pivot(index="year", columns="month", values="rain")
    grid = grid.set_axis(MONTHS[:12].month_name(), axis=1).assign(Annual=1)
    table = read(grid.to_csv(), "rainfall")
    assert (list(table.index), list(table["rainfall"])) == (list(MONTHS), list(CLEAN["rain"]))
    assert list(read(grid.to_csv(), "March")["March"][:1]) == [CLEAN["rain"].iloc[2]]

    wide = pd.DataFrame(
        [range(8), range(8, 16)], pd.Index(["a", "b"], name="land"), range(1990, 1998)
    )
    table = read(wide.to_csv(), "gdp", group="land")
    assert (list(table["gdp"]), list(table["land"])) == (list(range(16)), list("aaaaaaaabbbbbbbb"))
    with pytest.raises(ValueError, match="across the columns, but no row is labelled 'gdp'"):
        read(wide.to_csv(), "gdp")


def test_groups_by_several_columns_and_a_choice_of_them(read):
    text = pd.concat(CLEAN.assign(area=a, age=b) for a in "NS" for b in ("old", "young")).to_csv()
    with pytest.raises(ValueError, match="add --group 'age'"):
        read(text, group="area")
    table = read(text, group=["area", "age"], only=["s / old"])
    assert set(table.pop("area / age")) == {"S / old"}
    assert_clean(table)
    with pytest.raises(ValueError, match="no group 'E'"):
        read(text, group="area", only="E")


@pytest.mark.parametrize("other", ["Ｎｏｒｔｈ", "NORTH", "Nórth", "North\u200b"])
def test_spellings_of_a_group_are_one_unless_they_share_a_time(read, other):
    with pytest.warns(inhmm.TableWarning, match="taken as one"):
        table = read(CLEAN.assign(place=["North"] * 20 + [other] * 6).to_csv(), group="place")
    assert set(table["place"]) == {"North"}
    both = pd.concat([CLEAN.assign(place="North"), CLEAN.assign(place=other)])
    with pytest.warns(inhmm.TableWarning, match="kept apart"):
        assert read(both.to_csv(), group="place")["place"].nunique() == 2


@pytest.mark.parametrize(
    "names", [("-15", "15"), ("1.5", "15"), ("A", "A*"), ("1_12", "11_2"), ("1 12", "11 2")]
)
def test_groups_that_differ_in_punctuation_stay_apart(read, names):
    text = CLEAN.assign(dose=np.repeat(names, 13)).to_csv()
    assert set(read(text, group="dose")["dose"]) == set(names)
    assert set(read(text, group="dose", only=names[1])["dose"]) == {names[1]}


def test_groups_whose_joined_names_are_alike_are_refused(read):
    text = CLEAN.assign(a=["x / y", "x"] * 13, b=["z", "y / z"] * 13).to_csv()
    with pytest.raises(ValueError, match="Two groups have one name"):
        read(text, group=["a", "b"])


def test_a_column_is_not_taken_for_one_with_another_number(read):
    with pytest.raises(ValueError, match="no column 'pm25'"):
        read(TEXT.replace("cases", "pm2.5"), "pm25")
    assert list(read(TEXT.replace("cases", "PM2.5"), "pm2_5")) == ["PM2.5"]


def test_a_nul_is_no_part_of_a_name(read):
    table = CLEAN.assign(place=["Alder\0", "Alder"] * 13)
    for content in (table.to_csv(), table.to_parquet()):
        assert set(read(content, group="place")["place"]) == {"Alder"}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["Temp (°C)", "µg/m³", "año"])
def test_western_names_are_read_in_any_usual_encoding(read, name, encoding):
    assert list(read(TEXT.replace("cases", name).encode(encoding), [name])) == [name]


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "случаи"), ("cp1250", "przypadków ł"), ("cp932", "患者数")]
)
def test_another_code_page_keeps_its_numbers_and_needs_its_name_for_names(read, page, name):
    assert_clean(read(CLEAN.assign(place=name).to_csv().encode(page)))
    raw = TEXT.replace("cases", name).encode(page)
    with pytest.raises(ValueError, match="garbled, pass --encoding"):
        read(raw, [name])
    assert list(read(raw, [name], encoding=page)) == [name]


def test_stray_bytes_garble_no_name_in_the_encoding_that_is_given(read):
    raw = CLEAN.assign(place="São Tomé", remark="ok").to_csv().encode().replace(b"ok", b"\x92")
    with pytest.warns(inhmm.TableWarning, match="not Unicode"):
        assert_clean(read(raw))
    assert set(read(raw, group="place", encoding="utf-8")["place"]) == {"São Tomé"}


def test_a_long_text_in_a_parquet_column_that_is_not_read_takes_no_room(tmp_path):
    long = pyarrow.DictionaryArray.from_arrays(np.zeros(26, np.int8), ["x" * 2**21])
    table = pyarrow.Table.from_pandas(CLEAN.reset_index()).append_column("text", long)
    pyarrow.parquet.write_table(table, tmp_path / "a", store_schema=False)
    tracemalloc.start()
    assert_clean(inhmm.read_table(tmp_path / "a", ["cases", "rain"]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21


def test_quarters_by_number(read):
    quarters = pd.period_range("2000", periods=26, freq="Q")
    for form in ("%Y.%q", "%Y-Q%q", "Q%q %Y"):
        assert_clean(read(with_dates(quarters.strftime(form))), quarters.to_timestamp())


def test_summer_time_shifts_no_step(read):
    hours = pd.date_range("2020-03-28 12:00", periods=26, freq="h", tz="Europe/Paris")
    assert_clean(read(with_dates(hours.astype(str))), hours.tz_convert(None))


def test_groups_are_sorted_and_filled_apart(read):
    parts = [CLEAN.assign(place="NA").drop(MONTHS[3]), CLEAN.assign(place="01")[2:]]
    table = read(pd.concat(parts).sample(frac=1, random_state=0).to_csv(), group="Place")
    assert list(table["place"]) == ["01"] * 24 + ["NA"] * 26
    assert list(table.index) == [*MONTHS[2:], *MONTHS]
    assert np.flatnonzero(table["rain"].isna()).tolist() == [27]


def test_with_no_columns_named_all_are_read(read):
    table = read(CLEAN.assign(place="here").reset_index().to_csv(), None)
    assert list(table) == ["cases", "rain", "place"]
    assert_clean(table[["cases", "rain"]])


def test_a_file_without_times_keeps_its_order(read):
    assert read('y\n3\n""\n1\n', "y")["y"].fillna(-1).tolist() == [3, -1, 1]
    assert read("y\nTRUE\nfalse\n", "y")["y"].tolist() == [1, 0]
    assert read("y\n3,5\n2\n1,25\n", "y")["y"].tolist() == [3.5, 2, 1.25]


def test_ambiguity_names_the_flag_that_settles_it(read):
    one_year = "date,y\n" + "".join(f"01/{n:02}/2020,{n}\n" for n in range(1, 13))
    with pytest.raises(ValueError, match=r"'01/02/2020' in row 3.*--date-order dmy"):
        read(one_year, "y")
    assert read(one_year, "y", date_order="dmy").index[1] == pd.Timestamp("2020-02-01")
    assert read(one_year, "y", date_order="mdy").index[1] == pd.Timestamp("2020-01-02")
    marks = "y\tz\n1,234\t1\n2,500\t2\n"
    with pytest.raises(ValueError, match=r"'1,234' in row 2.*--decimal"):
        read(marks, "y")
    assert read(marks, "y", decimal=".")["y"].tolist() == [1234, 2500]
    assert read(marks + "7\t0,5\n", "y")["y"].tolist() == [1.234, 2.5, 7]
    assert read(marks + "870\t3\n", "y")["y"].tolist() == [1234, 2500, 870]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            TEXT.replace("cases", "casos"),
            "no column 'cases'. Did you mean 'casos'.*'date', 'casos', 'rain'",
        ),
        (TEXT.replace("rain", "cases"), "2 columns are named 'cases'"),
        (TEXT.replace("2019-04-01", "2019-03-01"), "'2019-03-01' in row 5 repeats that of row 4"),
        (TEXT.replace("2019-04-01", "2019-14-01"), "'2019-14-01' in row 5, which is not a date"),
        (TEXT.replace("2019-04-01", "2190-04-01"), "widest gap.*'2190-04-01' in row 5"),
        (SAVED_AS["decimal years"].replace("2019.25", "April"), "'April' in row 5"),
        (TEXT.replace("2019-04-01", ""), "row 5, so that row has no time"),
        ("year,month,cases,rain\n2019,1,3,4\n,2,5,6\n", "'year' with 'month' has '' in row 3"),
        ("title\n\n" + TEXT.replace("27.0", "<5\x1b[2J"), r"'cases' has '<5\\x1b\[2J' in row 7"),
        (TEXT.replace("27.0", "no"), "'no' in row 5, which is not a number"),
        (TEXT.replace("27.0", "1e999"), "'1e999' in row 5, which is not a number"),
        (TEXT.replace("27.0", '"27,5"'), "'27,5' in row 5, but its decimal mark is '.'"),
        (TEXT.replace("27.0", "1,027"), "Row 5 has more cells"),
        (TEXT.replace("27.0", '"27'), "Row 5 cannot be split"),
        (TEXT.split("\n", 1)[1], "no header"),
        ("date,cases,rain\n", "no rows"),
        ("", "empty"),
        (" \n,,\n", "empty"),
        (np.random.default_rng(0).bytes(4000), "binary"),
        (gzip.compress(TEXT.encode())[:-30], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
        (zipped(a_csv=TEXT, b_csv=TEXT), "holds 2 files .'a.csv', 'b.csv'"),
        ("a note\n" * 250 + TEXT, "row 251, but the limit is 199"),
        (CLEAN.to_csv(sep=" ").replace("  ", " "), "Row 7 lacks a cell"),
        (b"PAR1 and no more", "damaged"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_bad_input_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("kind", ["rows", "gzip", "zip", "workbook", "parquet"])
def test_what_is_too_large_is_refused_in_little_memory(tmp_path, kind):
    path, blocks = tmp_path / "large", messages.MAX_BYTES // 2**20 + 1
    if kind == "rows":
        path.write_bytes(b"y\n" + b"1\n" * (2 * messages.MAX_ROWS))
    elif kind == "gzip":
        path.write_bytes(gzip.compress(b"1" * 2**20) * blocks)
    elif kind == "parquet":
        pd.DataFrame({"y": np.zeros(messages.MAX_ROWS + 1)}).to_parquet(path)
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("[Content_Types].xml" if kind == "workbook" else "a.csv", "")
            for number in range(blocks):
                archive.writestr(str(number), b"1" * 2**20)
    tracemalloc.start()
    with pytest.raises(ValueError, match="which is the limit"):
        inhmm.read_table(path, "y")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text('0159,;.-"\n\t #WQ:/é', max_size=6))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path_factory, start, length, text):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(TEXT[:start] + text + TEXT[start + length :], "utf-8")
    try:
        outcome = inhmm.read_table(path, ["cases", "rain"])
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.endswith(".")
        assert any(word in outcome.lower() for word in ("row", "column"))
    else:
        assert outcome.index.is_monotonic_increasing
        assert outcome.index.is_unique


def test_the_published_files_are_read(shared_data):
    tidy = pd.read_csv(shared_data / "malaria_ahmedabad.csv", index_col=0, parse_dates=True)
    folder = shared_data / "original"
    cases = inhmm.read_table(folder / "data_Ahme_M.csv", "PF")["PF"]
    rain = inhmm.read_table(folder / "covariates_ahmedabad.csv", time="time")["rain_chirps"]
    np.testing.assert_array_equal(cases[tidy.index], tidy["falciparum_cases"])
    np.testing.assert_allclose(rain[tidy.index], tidy["rainfall_chirps"])
    path = folder / "chap_THA_admin1_monthly.csv"
    dengue = inhmm.read_table(path, "disease_cases", group="location")
    assert (len(dengue), dengue["disease_cases"].isna().sum()) == (77 * 360, 696)
