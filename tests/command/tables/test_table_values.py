"""Codes, signs, flags and remarks among a table's numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("ignore::inhmm_jax.TableWarning")
DAYS = pd.date_range("2020-01-01", periods=40, name="date")


def table(values):
    return pd.DataFrame({"y": values}, DAYS).to_csv()


def with_code(code, low, high, rows):
    values = np.linspace(low, high, 40).round(1)
    values[rows] = code
    return table(values), np.where(values == code, np.nan, values)


@pytest.mark.parametrize(
    ("code", "low", "high", "rows"),
    [
        (-9999, -80, 120, [3]),
        (-999, 0, 50_000, [3]),
        (-99.9, 0, 300, [3]),
        (-99.99, -3, 3, [3]),
        (9999.9, 40, 90, [3]),
        (999, 0, 30, [3, 4, 9]),
        (99.99, 0, 3, [3]),
        (-32768, -500, 500, [3]),
        (-8888, -5, 5, [3]),
        (9.96921e36, 250, 300, [3]),
        (1e20, -1, 1, [3]),
    ],
)
def test_a_code_far_from_the_other_numbers_is_missing(read, code, low, high, rows):
    text, expected = with_code(code, low, high, rows)
    assert_array_equal(read(text, "y")["y"], expected)
    assert read(text, "y", not_missing=str(code))["y"].iloc[3] == code


@pytest.mark.parametrize(
    ("code", "low", "high", "rows"),
    [
        (99, 0, 20, [3]),
        (999, 0, 360, [3, 5]),
        (-99, -30, 30, [3]),
        (-9, 0, 40, [3]),
        (9999, 0, 8000, [3, 5, 6]),
    ],
)
def test_what_may_be_a_code_is_refused_with_both_cures(read, code, low, high, rows):
    text, expected = with_code(code, low, high, rows)
    with pytest.raises(ValueError, match=f"row 5.*--missing={code};.*--not-missing={code}"):
        read(text, "y")
    assert_array_equal(read(text, "y", missing=code)["y"], expected)
    assert read(text, "y", not_missing=[code])["y"].iloc[3] == code


@pytest.mark.parametrize(
    ("value", "low", "high"),
    [(999, 800, 1200), (999, 500, 950), (99, 40, 60), (-99, -90, 50), (-9, -7, 20), (9.99, 0, 1)],
)
def test_nines_among_numbers_of_their_size_are_values(read, value, low, high):
    assert read(with_code(value, low, high, [3])[0], "y")["y"].iloc[3] == value


def test_one_code_does_not_hide_another(read):
    found = read(table([-9999, -999.9, 9999, *range(37)]), "y", missing="n.v.")["y"]
    assert_array_equal(found, [np.nan] * 3 + list(range(37)))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            ["$1,200.50", "-$3.25", "$-4", "($5.00)", "$ (6.00)", "$ -"],
            [1200.5, -3.25, -4, -5, -6, np.nan],
        ),
        (["1.200,50 €", "-3,25 €"], [1200.5, -3.25]),
        (["R$ 7", "8"], [7, 8]),
        (["5.5%", "-0.25 %", "0"], [5.5, -0.25, 0]),
        (["866 p", "12 ep", "3.5*", "4#", "7 (e)", "0.05G", "9 "], [866, 12, 3.5, 4, 7, 0.05, 9]),
        ([": c", ": ", "2 b", "5% p"], None),
        ([": c", ": ", "2 b", "-9999 e"], [np.nan, np.nan, 2, np.nan]),
        *(([cell, "2"], None) for cell in ("5k", "1.5M", "3 bn", "2B", "1O", "12 S", "(5)", "<5")),
        (["$5", "€6"], None),
    ],
)
def test_signs_and_flags_are_left_out_unless_they_change_the_number(read, cells, expected):
    text = table(np.resize(cells, 40))
    if expected is None:
        with pytest.raises(ValueError, match=r"Column 'y' has .* in row \d"):
            read(text, "y")
    else:
        assert_array_equal(read(text, "y")["y"], np.resize(expected, 40))


@pytest.mark.parametrize("gap", [",", "\t", "   "])
def test_a_remark_after_the_last_cell_is_left_out(read, gap):
    remarks = {0: "estimated", 30: "Provisional", 39: "see the note"}
    rows = [[f"{day:%F}", str(n), remarks.get(n, "")] for n, day in enumerate(DAYS)]
    text = "\n".join(gap.join(filter(None, row)) for row in [["date", "y"], *rows])
    assert list(read(text, "y")["y"]) == list(range(40))


@pytest.mark.parametrize("last", ["dry", "NA", "7"])
def test_a_cell_that_a_stray_comma_pushed_along_is_no_remark(read, last):
    text = pd.DataFrame({"y": range(1000, 1040), "last": last}, DAYS).to_csv()
    for row in ("1000", "1005"):
        with pytest.raises(ValueError, match="has more cells"):
            read(text.replace(row, f"1,{row[1:]}"), "y")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_a_blank_line_in_one_column_is_a_missing_step(read, end):
    text = end.join(["y", "3", "4", "", "", "5", "", "6", "", ""])
    assert_array_equal(read(text, "y")["y"], [3, 4, np.nan, np.nan, 5, np.nan, 6])


def test_an_empty_cell_in_a_workbook_of_one_column_is_a_missing_step(read, tmp_path):
    pd.DataFrame({"y": [3, 4, None, 5]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert_array_equal(read((tmp_path / "a.xlsx").read_bytes(), "y")["y"], [3, 4, np.nan, 5])
