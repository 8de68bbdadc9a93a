"""The step on which each row falls, from its cell of the time column."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.command.tables import clocks, even_steps, numerals, weeks
from inhmm_jax.command.tables.messages import NO_TIME, Hints, note, option, quote
from inhmm_jax.command.tables.time_columns import named_unit, unix_unit
from inhmm_jax.data import date_formats

_SUMMARY = re.compile(r"\d{4}(\.0|\W*(m?(13|00|99)(\.0)?|annual.*|total|year))?")
_AS_DATES = (
    f"Correct it, give the dates' form with {option('time_format', '%d.%m.%Y')}, name another "
    f"column with --time, or {NO_TIME}."
)


def summaries(column: pd.Series, source: str) -> pd.Series:
    """Marks the rows of years or quarters among those of months, or of years among quarters."""

    def rank(cell: object) -> int | None:
        if _SUMMARY.fullmatch(text := date_formats.plain(cell)):
            return 0
        if re.fullmatch(r"\d{4}\W*q[1-4]|q[1-4]\W*\d{4}", text):
            return 1
        if re.fullmatch(r"\d{4}(0[1-9]|1[0-2])(\.0)?", text):
            return 2
        days = (
            date_formats.day_of(cell, order)
            for order in date_formats.ORDERS
            if not numerals.is_number(cell)
        )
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


def place(
    column: pd.Series, groups: even_steps.Groups, source: str, hints: Hints
) -> list[even_steps.Grid]:
    """A grid for each group. `column` is indexed by row, and `source` names the file's columns."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)

    def describe(row: int) -> str:
        return f"Column {source} has {quote(column.iloc[row])} in row {column.index[row]}"

    if (blank := np.array([numerals.is_missing(cell) for cell in cells])[codes]).any():
        raise ValueError(f"{describe(blank.argmax())}, so that row has no time. Fill it in.")
    if not hints.time_format and (numbers := weeks.numbers_in(list(cells), source)) is not None:
        grid = weeks.on_steps(numbers, source, hints.weeks)
        return [grid.of(codes[rows]) for rows in groups]
    found = _dates_or_numbers(pd.Series(cells), str(column.name), hints.time_format)[codes]
    try:
        if found.dtype == object:
            grids = _of_dates(found, groups, hints, describe)
        elif (is_text := ~np.isfinite(found)).any():
            raise even_steps.Uneven(is_text.argmax())
        else:
            grids = even_steps.by_group(even_steps.of_years_or_numbers, found, groups)
            if found.min() > 1e5 and even_steps.flaws(grids) > len(codes) / 4:
                raise ValueError(f"{describe(0)}, which is no step's number. {_AS_DATES}")
    except even_steps.Uneven as error:
        off = "which is off the even steps of the other rows"
        raise ValueError(f"{describe(error.position)}, {off}. {_AS_DATES}") from None
    for row in [grid.moved for grid in grids if grid.moved is not None][:1]:
        note(
            f"{describe(row)}, which is a little off the steps of other rows. Each row "
            "took the nearest step, so some dates are approximate. If another column has the "
            f"times, name it with {option('time', 'COLUMN')}."
        )
    return grids


def _dates_or_numbers(cells: pd.Series, name: str, form: str | None) -> np.ndarray:
    """Cells that `dates.parse` can read; or, if they count years or steps, their numbers."""
    texts = cells.map(lambda cell: str(cell).strip().removesuffix(".0"))
    if form not in (None, "unix"):  # a spreadsheet drops the zero of 01032021
        return texts.str.zfill(texts.str.len().max() * texts.str.isdigit().all()).to_numpy(object)
    values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
    if np.isfinite(values).mean() <= 0.5 or texts.str.fullmatch(r"\d\d?\.[12]\d{3}").all():
        return cells.to_numpy(object)
    months = pd.Series(values).map("{:.4f}".format).str.removesuffix("00")  # 2020.1 is October
    if months.str.fullmatch(r"[12]\d{3}\.(0[1-9]|1[0-2])").all() and months.str[5:].nunique() > 2:
        return months.to_numpy(object)
    is_digits = not form and texts.str.fullmatch(r"(1[6-9]|2[0-2])\d{4,12}").all()
    if is_digits and date_formats.parse(texts, "ymd")[0].notna().mean() > 0.9:
        return texts.to_numpy(object)
    if unit := unix_unit(values) or (form and "s"):
        note(f"The times are Unix times. Without {option('time_zone', 'NAME')} they are in UTC.")
        return pd.to_datetime(values, "coerce", unit=unit, utc=True).round("ms").to_numpy(object)
    is_calendar = named_unit(name) is not None or re.search("date|datum|fecha", name, re.I)
    if is_calendar and values.min() > 10_000 and values.max() < 80_000:  # Excel's days
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s").to_numpy(object)
    return values


def _of_dates(
    cells: np.ndarray, groups: even_steps.Groups, hints: Hints, describe: Callable[[Any], str]
) -> list[even_steps.Grid]:
    order = hints.date_order if hints.time_format in (None, "unix") else hints.time_format
    has_years_first = all(str(cell).lstrip()[:4].isdigit() for cell in cells)
    orders = [order or "ymd"] if order or has_years_first else ["dmy", "mdy"]
    orders += ["ymd"] * (len(orders) > 1 and not re.search(r"\d{4}", str(cells[0])))
    readings = [date_formats.parse(cells, one) for one in orders]
    places = [n for n, (local, _) in enumerate(readings) if not local.hasnans]
    possible = {readings[n][0].asi8.tobytes(): n for n in places[::-1]}.values()
    if not possible:
        raise ValueError(
            f"{describe(max(local.isna().argmax() for local, _ in readings))}, which is not a date "
            f"like the others, in the years {date_formats.YEARS}. {_AS_DATES}"
        )
    candidates, errors = [], []
    for n in sorted(possible):
        try:
            times = clocks.on_one_clock(*readings[n], hints.time_zone, groups, describe)
            grids = even_steps.by_group(even_steps.of_dates, times, groups)
            candidates.append(
                (even_steps.flaws(grids) + 3 * (n == 2), n, grids)
            )  # 21/02/01 is rare
        except ValueError as error:
            errors.append(error)
    if not candidates:
        raise errors[0]
    # The spacing settles the order, if one leaves far fewer holes than the other.
    (fewest, n, best), *others = sorted(candidates)
    if others and others[0][0] <= 2 * fewest + 2:
        raise ValueError(
            f"{describe((readings[n][0] != readings[others[0][1]][0]).argmax())}, whose parts may "
            f"be either way round. Pass --date-order dmy for the day first, or "
            f"{option('date_order', 'mdy')} for the month."
        )
    return best
