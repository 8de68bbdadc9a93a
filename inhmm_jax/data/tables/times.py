"""The step on which each row falls, from its cell of the time column."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.tables import dates, numerals, steps, weeks
from inhmm_jax.data.tables.messages import NO_TIME, note, option, quote
from inhmm_jax.data.tables.time_columns import named_unit

_SUMMARY = re.compile(r"\d{4}(\.0|\W*(m?(13|00|99)(\.0)?|annual.*|total|year))?")


def summaries(column: pd.Series, source: str) -> pd.Series:
    """Marks the rows of years or quarters among those of months, or of years among quarters."""

    def rank(cell: Any) -> int | None:
        if _SUMMARY.fullmatch(text := dates.plain(cell)):
            return 0
        if re.fullmatch(r"\d{4}\W*q[1-4]|q[1-4]\W*\d{4}", text):
            return 1
        if re.fullmatch(r"\d{4}(0[1-9]|1[0-2])(\.0)?", text):
            return 2
        days = (dates.read(cell, order) for order in dates.ORDERS if not numerals.is_number(cell))
        return 2 if any(day and day.day not in range(2, 28) for day in days) else None

    cells = column.unique()
    ranks = list(itertools.takewhile(lambda one: one is not None, map(rank, cells)))
    if len(ranks) < len(cells) or len(set(ranks)) < 2 or re.search(weeks.NAMED, source, re.I):
        return pd.Series(False, column.index)
    finest = 2 if 2 in ranks else 1
    coarse = column.isin(cells[np.array(ranks) < finest])
    kinds = [("years", "quarters", "months")[one] for one in range(3) if one in ranks]
    note(
        f"Column {source} mixes {' and '.join(kinds)}. The {kinds[-1]} were kept, and "
        f"{coarse.sum()} other rows left out, from {quote(column[coarse.idxmax()])} in row "
        f"{coarse.idxmax()}."
    )
    return coarse


def place(column: pd.Series, source: str, order: str | None, calendar: str | None) -> steps.Grid:
    """`column` is indexed by row number, and `source` names the file's columns that it is from."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)

    def describe(code: int) -> str:
        row = column.index[(codes == code).argmax()]
        return f"Column {source} has {quote(cells[code])} in row {row}"

    if blank := [code for code, cell in enumerate(cells) if numerals.is_missing(cell)]:
        raise ValueError(
            f"{describe(blank[0])}, so that row has no time. Give it one, or delete it."
        )
    try:
        if (numbers := weeks.numbers_in(list(cells), source)) is not None:
            grid = weeks.on_steps(numbers, source, calendar)
        else:
            grid = _of_numbers(cells, str(column.name)) or _of_text(cells, order, describe)
    except steps.Uneven as error:
        raise ValueError(
            f"{describe(error.position)}, which is off the even steps of the other rows. Correct "
            f"it, or {NO_TIME}."
        ) from None
    if grid.moved is not None:
        note(
            f"{describe(grid.moved)}, which is a little off the steps of other rows. Each row "
            "took the nearest step, so some dates are approximate. If another column has the "
            f"times, name it with {option('time', 'COLUMN')}."
        )
    return grid._replace(step=grid.step[codes])


def _of_numbers(cells: np.ndarray, name: str) -> steps.Grid | None:
    texts = [str(cell).strip().replace(",", ".") for cell in cells]
    is_number = np.array([bool(re.fullmatch(r"-?\d{1,15}(\.\d*)?", text)) for text in texts])
    if is_number.mean() <= 0.5:
        return None
    if not is_number.all():
        raise steps.Uneven(int(is_number.argmin()))
    values = np.array(texts, float)
    if all(re.fullmatch(r"\d\d?\.(1[7-9]|2[01])\d\d", text) for text in texts):
        return None  # a month and its year
    if values.min() >= dates.YEARS[0] and values.max() <= dates.YEARS[1]:
        hundredths = np.round(100 * (values % 1), 6)
        if np.isin(hundredths, range(1, 13)).all() and len(np.unique(hundredths)) > 2:
            return _of_digits(np.round(100 * values))  # 2020.01 to 2020.12
        if set(hundredths) == {10, 20, 30, 40}:  # 2020.1 to 2020.4
            values = values // 1 + (hundredths - 10) / 40
        return steps.of_decimal_years(values)
    if not (values % 1).any():
        if grid := _of_digits(values):
            return grid
        is_calendar = named_unit(name) is not None or re.search("date|datum|fecha", name, re.I)
        if is_calendar and values.min() > 10_000 and values.max() < 80_000:
            return steps.of_dates(pd.to_datetime(values, unit="D", origin="1899-12-30"))  # Excel's
    return steps.of_numbers(values)


def _of_digits(values: np.ndarray) -> steps.Grid | None:
    """As in 202001 and 20200131."""
    texts = [str(int(value)) for value in values]
    if all(
        len(text) in (6, 8) and dates.YEARS[0] <= int(text[:4]) <= dates.YEARS[1] for text in texts
    ):
        found = [dates.read(f"{text[:4]} {text[4:6]} {text[6:]}", "ymd") for text in texts]
        if None not in found:
            return steps.of_dates(pd.DatetimeIndex(found))
        if 10 * found.count(None) < len(found):  # as steps, each new year would be a long gap
            raise steps.Uneven(found.index(None))
    return None


def _of_text(cells: np.ndarray, order: str | None, describe: Callable[[int], str]) -> steps.Grid:
    def read_all(order: str) -> tuple[Any, ...]:
        """Up to the first cell that is no date."""
        found = (dates.read(cell, order) for cell in cells)
        return tuple(itertools.takewhile(bool, found))

    has_years_first = all(str(cell).lstrip()[:4].isdigit() for cell in cells)
    orders = [order or "ymd"] if order or has_years_first else ["dmy", "mdy"]
    readings = list(dict.fromkeys(map(read_all, orders)))
    if not (possible := [found for found in readings if len(found) == len(cells)]):
        raise ValueError(
            f"{describe(max(map(len, readings)))}, which is not a date like the others. Correct "
            f"it, name the time column with {option('time', 'COLUMN')}, or {NO_TIME}."
        )
    for found in possible:
        if far := [
            code
            for code, day in enumerate(found)
            if not dates.YEARS[0] <= day.year <= dates.YEARS[1]
        ]:
            raise ValueError(
                f"{describe(far[0])}, outside the years {dates.YEARS}. Correct it, or {NO_TIME}."
            )
    grids = []
    for found in possible:
        with contextlib.suppress(steps.Uneven):
            grids.append(steps.of_dates(_on_one_clock(found)))
    # The spacing settles the order, if one leaves far fewer holes than the other.
    best, *others = sorted(grids, key=_flaws) or [steps.of_dates(_on_one_clock(possible[0]))]
    if others and _flaws(others[0]) <= 2 * _flaws(best) + 2:
        first = next(
            code for code, days in enumerate(zip(*possible, strict=True)) if len(set(days)) > 1
        )
        raise ValueError(
            f"{describe(first)}, whose day and month may be either way round. Pass "
            f"--date-order dmy for the day first, or {option('date_order', 'mdy')} for the month."
        )
    return best


def _flaws(grid: steps.Grid) -> int:
    return grid.num_skipped + len(grid.step) - len(np.unique(grid.step))


def _on_one_clock(moments: Sequence[datetime.datetime]) -> pd.DatetimeIndex:
    """Days by the local calendar; shorter steps by UTC, which summer time does not shift."""
    local = pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])
    if 4 * local.normalize().nunique() > 3 * len(local):
        return local.normalize()
    offsets = [moment.utcoffset() or datetime.timedelta() for moment in moments]
    return local - pd.TimedeltaIndex(offsets)
