"""Placing times on evenly spaced steps, so that a skipped one can be seen."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.data.date_formats import YEARS

_DAY = 86_400_000  # in milliseconds
_UNITS = (_DAY, 3_600_000, 60_000, 1000, 1)
Groups = list[Int[np.ndarray, " rows"]]  # the positions of each one's rows


class Uneven(ValueError):
    """The time at `position` is not on the steps that the others keep."""

    def __init__(self, position: int) -> None:
        self.position = position


class Grid(NamedTuple):
    step: Int[np.ndarray, " times"]  # of each time, from 0
    first: pd.Timestamp | float
    spacing: pd.DateOffset | pd.Timedelta | float
    moved: int | None = None  # the position of a time that is near its step, but not on it

    @property
    def num_skipped(self) -> int:
        return int(self.step.max()) + 1 - len(np.unique(self.step))

    def of(self, rows: Int[np.ndarray, " rows"]) -> "Grid":
        low = int(self.step[rows].min())
        return self._replace(step=self.step[rows] - low, first=self.first + self.spacing * low)

    def labels(self) -> pd.Index:
        count = int(self.step.max()) + 1
        if isinstance(self.first, pd.Timestamp):
            return pd.date_range(self.first, periods=count, freq=self.spacing)
        values = np.round(self.first + self.spacing * np.arange(count), 10)
        return pd.Index(values if (values % 1).any() else values.astype(np.int64))


def flaws(grids: list[Grid]) -> int:
    return sum(grid.num_skipped + len(grid.step) - len(np.unique(grid.step)) for grid in grids)


def by_group(
    rule: Callable[[Any], Grid], times: pd.Index | np.ndarray, groups: Groups
) -> list[Grid]:
    """Groups share their steps, unless each has its own at one spacing, as loggers do."""
    shared, own = list[Grid](), list[Grid]()
    with contextlib.suppress(Uneven):
        shared = [whole.of(rows) for whole in [rule(times)] for rows in groups]
        if len(groups) == 1 or (2 * flaws(shared) < len(times) and shared[0].moved is None):
            return shared
    for rows in groups:
        try:
            grid = rule(times[rows])
        except Uneven as error:
            if shared:
                return shared
            raise Uneven(rows[error.position]) from None
        own.append(grid._replace(moved=None if grid.moved is None else rows[grid.moved]))
    is_alike = len({grid.spacing for grid in own if len(grid.step) > 2}) == 1
    is_exact = all(grid.moved is None for grid in own)
    return own if not shared or (is_alike and flaws(own) < flaws(shared) + is_exact) else shared


def of_dates(dates: pd.DatetimeIndex) -> Grid:
    """Months and longer periods are named by their first day."""
    ticks = dates.as_unit("ms").asi8
    gaps = np.diff(np.unique(ticks))
    if not len(gaps):
        return Grid(np.zeros(len(dates), np.int64), dates[0], pd.Timedelta(days=1))
    usual, is_long = int(pd.Series(gaps).mode()[0]), np.median(gaps) >= 28 * _DAY
    keeps_its_day = (dates.day == dates.day.max()) | dates.is_month_end
    if is_long and (keeps_its_day.all() or (gaps % usual).any()):
        return _of_uneven_months(dates)
    if usual == _DAY and len(gaps) >= 10 and dates.day_of_week.max() < 5:
        days = dates.to_numpy("datetime64[D]")
        return Grid(np.busday_count(days.min(), days), dates.min(), pd.offsets.BDay())
    shortest = int(gaps.min())
    spacing = shortest if 4 * shortest >= usual and not (gaps % shortest).any() else usual
    phase = pd.Series(ticks % spacing)
    if (off := phase != phase.mode()[0]).any():
        is_weekly, row = usual in (7 * _DAY, 14 * _DAY), int(off.argmax())
        return _of_uneven_weeks(dates, usual, row) if is_weekly else _of_nearest_steps(dates, row)
    return Grid((ticks - ticks.min()) // spacing, dates.min(), pd.Timedelta(milliseconds=spacing))


def _of_nearest_steps(dates: pd.DatetimeIndex, first_off: int) -> Grid:
    """A logger's stamps may be a little off, or drift, if each is nearest to a step of its own."""
    ticks = dates.as_unit("ms").asi8
    gaps = np.diff(np.unique(ticks))
    mean = gaps[np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.5].mean()
    rounded = (round(mean / unit) * unit for unit in _UNITS)
    for spacing in (one for one in rounded if abs(one / mean - 1) < 0.1):
        turn = np.angle(np.exp(2j * np.pi * (ticks % spacing) / spacing).mean()) / (2 * np.pi)
        step = np.round(ticks / spacing - turn).astype(np.int64)
        off = np.abs(ticks / spacing - turn - step)
        if off.max() < 0.45 and np.median(off) < 0.15 and len(np.unique(step)) > len(gaps):
            usual = int(np.quantile(ticks - step * spacing, 0.5, method="lower"))
            is_kept = 2 * (ticks - step * spacing == usual).sum() > len(ticks)
            first = step.min() * spacing + (usual if is_kept or abs(turn) > 0.25 else 0)
            start = dates.min() + pd.Timedelta(first - ticks.min(), "ms")
            return Grid(step - step.min(), start, pd.Timedelta(spacing, "ms"), int(off.argmax()))
    raise Uneven(first_off)


def _of_uneven_weeks(dates: pd.DatetimeIndex, usual: int, first_off: int) -> Grid:
    """A date may be a day or two off, and weeks may restart on 1 January."""
    distinct = dates.unique().sort_values()
    ticks = distinct.as_unit("ms").asi8
    counts = np.round(np.diff(ticks) / usual).astype(np.int64)
    if np.abs(np.diff(ticks) - counts * usual).max() > 2 * _DAY:
        raise Uneven(first_off)
    step = np.append(0, np.maximum(counts, distinct.day_of_year[1:] == 1).cumsum())
    # The latest dates stay true, since a forecast goes on from there.
    first = pd.Timestamp(pd.Series(ticks - step * usual).tail(5).mode()[0], unit="ms")
    return Grid(step[distinct.get_indexer(dates)], first, pd.Timedelta(usual, "ms"), first_off)


def _of_uneven_months(dates: pd.DatetimeIndex) -> Grid:
    """Among first days of months, or last days, one may have slipped over the month's edge."""
    for is_usual, has_slipped, cure in (
        (dates.day == 1, dates.days_in_month - dates.day < 2, pd.offsets.MonthBegin(0)),
        (dates.is_month_end, dates.day <= 2, pd.offsets.MonthEnd(-1)),
    ):
        if is_usual.mean() > 0.8 and has_slipped.any():
            grid = _of_months(dates.where(~has_slipped, dates + cure))
            return grid._replace(moved=int(has_slipped.argmax()))
    return _of_months(dates)


def _of_months(dates: pd.DatetimeIndex) -> Grid:
    months = (12 * dates.year + dates.month - 1).to_numpy(np.int64)
    first = int(months.min())
    spacing = max(int(np.gcd.reduce(months - first)), 1)
    step = (months - first) // spacing
    if spacing in (3, 6, 12) and dates.is_month_end.all() and (first + 1) % spacing == 0:
        first -= spacing - 1
    return Grid(step, pd.Timestamp(first // 12, first % 12 + 1, 1), pd.offsets.MonthBegin(spacing))


def of_numbers(values: np.ndarray) -> Grid:
    distinct = np.unique(values)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    usual = np.quantile(gaps, 0.25, method="lower")
    counts = np.round(gaps / usual)
    if (off := (np.abs(gaps / usual - counts) > 0.2) | (counts < 1) | (counts > 2**40)).any():
        raise Uneven(int((values == distinct[off.argmax() + 1]).argmax()))
    steps = np.concatenate([[0], counts.cumsum()]).astype(np.int64)
    return Grid(
        steps[np.searchsorted(distinct, values)], distinct[0], round(gaps.sum() / counts.sum(), 12)
    )


def of_years_or_numbers(years: np.ndarray) -> Grid:
    """1997.0 and 1997.042, the middle of that month, are both January 1997."""
    if years.min() < YEARS[0] or years.max() > YEARS[1]:
        return of_numbers(years)
    if set(tenths := np.round(10 * (years % 1), 5)) == {1, 2, 3, 4}:  # quarters
        years = years // 1 + (tenths - 1) / 4
    in_months = 12 * np.diff(np.unique(years))
    if not len(in_months) or np.median(in_months) > 0.7:
        is_mid_month = np.cos(2 * np.pi * 12 * years).mean() < -0.3
        months = np.floor(12 * years + 0.5 * (not is_mid_month)).astype(np.int64)
        return _of_months(pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]")))
    grid = of_numbers(years)
    if (days := round(365.25 * grid.spacing)) not in (1, 7, 14):
        return grid
    year = int(grid.first)
    first = pd.Timestamp(year, 1, 1) + pd.Timedelta(days=round(365.25 * (grid.first - year)))
    return Grid(grid.step, first, pd.Timedelta(days=days))
