"""The calendar that a series' times follow: its step, and the steps that have no row."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from inhmm_jax.data.ordering import DATED

_SKIPPED = 1.75  # in usual steps: months and weeks vary by less than this
_JITTER = 0.3  # in usual steps, of a time that is still on the calendar
_CLOSURE_DAYS = 14  # the longest holiday of a calendar that rests at night or every week
_SELDOM = 0.2  # a day of the week is one of rest if it has so few rows, beside the busiest
_MOST_STEPS_PER_ROW = 20
_EVERY_DAY = (True,) * 7
_UNITS_PER_DAY = {"D": 1, "B": 1, "h": 24, "min": 1440, "s": 86_400}
_AS_STEPS = "use reset_index(drop=True) to take each row as a step"


class Calendar(NamedTuple):
    step: float  # in months if `is_monthly`, and else in the units of `ticks`
    is_monthly: bool = False
    weekdays: tuple[bool, ...] = _EVERY_DAY  # those that have steps, from Monday
    hours: tuple[float, ...] = ()  # the times of day that have steps, if nights have none
    has_leap_days: bool = True

    @property
    def rests(self) -> bool:
        """As trading days do. Each row is then a step, since a holiday is none."""
        return bool(self.hours) or self.weekdays != _EVERY_DAY

    def clock(self, times: pd.Index) -> Float[np.ndarray, " time"]:
        """A number that grows by one with each step."""
        if self.is_monthly:
            return _months(times) / self.step
        if self.rests:
            days, time_of_day = np.divmod(ticks(_on_the_wall(times)), 1)
            count = np.busday_count("1970-01-01", days.astype(int).astype("M8[D]"), self.weekdays)
            return count * max(len(self.hours), 1) + np.searchsorted(self.hours, time_of_day - 1e-7)
        if self.has_leap_days:
            return ticks(times) / self.step
        dates = _on_the_wall(times)
        skipped = (dates.year - 1) // 4 + (dates.is_leap_year & (dates.month > 2))
        return (ticks(times) - np.asarray(skipped)) / self.step

    def skips(self, times: pd.Index) -> Bool[np.ndarray, " time-1"]:
        """Whether steps are absent after each time."""
        if self.rests:
            return np.diff(ticks(times)) > _CLOSURE_DAYS
        return (np.diff(self.clock(times)) > _SKIPPED) & ~_is_change_of_clocks(times)

    def steps_between(
        self, times: pd.Index, sequence: Int[np.ndarray, " time"]
    ) -> Int[np.ndarray, " time-1"]:
        """From each row to the next: 1, unless steps are absent. Uneven times are refused."""
        within, lengths = np.diff(sequence) == 0, np.diff(self.clock(times))
        is_long = within & self.skips(times)
        if self.rests:
            _refuse_closures(times, is_long)
        counts = np.where(is_long, lengths.round(), 1).astype(int)
        is_uneven = within & (np.abs(lengths - lengths.round().clip(1)) > _JITTER)
        if is_long.any() and (is_uneven.any() or counts.mean() > _MOST_STEPS_PER_ROW):
            row = int(np.where(is_long, lengths, 0).argmax())
            raise ValueError(
                f"The index jumps from {times[row]} to {times[row + 1]}, and has no even step by "
                "which to count what is absent. Resample the rows to even times, start a new "
                f"sequence after each gap with sequences=, or {_AS_STEPS}."
            )
        return counts

    def with_every_step(self, times: pd.Index, counts: Int[np.ndarray, " time-1"]) -> pd.Index:
        """`times`, and between each and the next as many more as `counts` says are absent."""
        each = np.append(counts, 1)
        row = np.arange(len(times)).repeat(each)
        later = np.arange(len(row)) - (each.cumsum() - each)[row]
        if isinstance(times, pd.DatetimeIndex) and self.is_monthly:
            at_end = pd.offsets.MonthEnd(0) if times.is_month_end.all() else pd.DateOffset(0)
            months = (later * self.step).round().astype(int).tolist()
            dates = [
                time + pd.DateOffset(months=count) + at_end if count else time
                for time, count in zip(times[row], months, strict=True)
            ]
            return pd.DatetimeIndex(dates, name=times.name).as_unit(times.unit)
        if isinstance(times, pd.DatetimeIndex) and times.tz is not None and self.step >= 1:
            return self.with_every_step(times.tz_localize(None), counts).tz_localize(times.tz)
        values = times.asi8 if isinstance(times, DATED) else times.to_numpy()
        stride = np.diff(values, append=values[-1]) / each
        values = values[row] + (later * stride[row]).astype(values.dtype)
        if isinstance(times, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(values, freq=times.freq, name=times.name)
        if isinstance(times, pd.DatetimeIndex):
            dates = pd.DatetimeIndex(values.view(f"M8[{times.unit}]"), name=times.name)
            return dates if times.tz is None else dates.tz_localize("UTC").tz_convert(times.tz)
        return pd.Index(values.view(times.dtype), name=times.name)


def calendar_of(times: pd.Index | None, sequence: Int[np.ndarray, " time"]) -> Calendar | None:
    """Of rows in time order; None if they have no times, or no two in one sequence."""
    if times is None:
        return None
    lengths = np.diff(ticks(times))[within := np.diff(sequence) == 0]
    if not (lengths > 0).all() or not len(lengths):
        return None
    step = _usual(lengths)
    if not (isinstance(times, pd.DatetimeIndex) or _units_per_day(times)):
        return Calendar(step)
    months = np.diff(_months(times))[within]
    if step > 27 and months.min() > 0 and not (lengths % lengths.min() == 0).all():
        return Calendar(_usual(months), is_monthly=True)
    dates = _on_the_wall(times)
    if step > 27 and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return Calendar(_usual(months), is_monthly=True)
    if step > 5:
        return Calendar(step)
    weekdays, hours = _open_days(dates, sequence, step), tuple[float, ...]()
    is_by_day = step <= 1 / 12 and dates.hour.nunique() <= 18 * min(1, 1 / (24 * step))
    if step < 1 and (weekdays != _EVERY_DAY or (is_by_day and lengths.max() >= 1 / 4)):
        hours = tuple(np.unique((ticks(dates) % 1).round(8)))
    is_leap = (dates.month == 2) & (dates.day == 29)
    at_leap = (dates.is_leap_year & (dates.month == 2) & (dates.day == 28))[:-1][within]
    lacks_leap_days = step == 1 and not is_leap.any() and at_leap[lengths > 1].all()
    return Calendar(step, False, weekdays, hours, not (lacks_leap_days and at_leap.any()))


def ticks(times: pd.Index) -> Float[np.ndarray, " time"]:
    """In days for dates, and otherwise in the index's own units."""
    if isinstance(times, pd.PeriodIndex):
        return ticks(times.to_timestamp()) if _units_per_day(times) else times.asi8 * 1.0
    if isinstance(times, DATED):
        return times.asi8 / (np.timedelta64(1, "D") / np.timedelta64(1, times.unit))
    return times.to_numpy(float)


def _units_per_day(times: pd.Index) -> int | None:
    return _UNITS_PER_DAY.get(times.freq.rule_code) if isinstance(times, pd.PeriodIndex) else None


def _on_the_wall(times: pd.Index) -> pd.DatetimeIndex:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times.tz_localize(None)


def _months(times: pd.Index) -> Float[np.ndarray, " time"]:
    return np.asarray(12.0 * times.year + times.month)


def _usual(lengths: Float[np.ndarray, " intervals"]) -> float:
    """The step, even if most rows are followed by an absent one."""
    short = np.quantile(lengths, 0.2, method="lower")
    alike = lengths[np.abs(lengths / short - 1) < 0.4]
    median = np.median(alike)
    return float(median if np.isclose(alike, median, rtol=1e-4).mean() > 0.9 else alike.mean())


def _open_days(
    dates: pd.DatetimeIndex, sequence: Int[np.ndarray, " time"], step: float
) -> tuple[bool, ...]:
    days = pd.Series(ticks(dates) // 1).astype(int).groupby(sequence)
    first, last = (end.to_numpy().astype("M8[D]") for end in (days.min(), days.max() + 1))
    spanned = np.array([np.busday_count(first, last, np.arange(7) == d).sum() for d in range(7)])
    present = pd.DataFrame({"day": ticks(dates) // 1, "of": sequence, "weekday": dates.day_of_week})
    counts = np.bincount(present.drop_duplicates()["weekday"], minlength=7)
    share = counts / np.maximum(spanned, 1)
    # One absent weekend is proof enough, but another day must be absent week after week.
    is_weekend = (np.arange(7) >= 5) & (step <= 1) & (counts[5:].sum() == 0 < spanned[5:].sum())
    return tuple((~(is_weekend | ((share < _SELDOM * share.max()) & (spanned >= 4)))).tolist())


def _is_change_of_clocks(times: pd.Index) -> Bool[np.ndarray, " time-1"]:
    """Local times with no zone skip an hour of a Sunday night in spring."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return np.zeros(len(times) - 1, bool)
    before, after = times[:-1], times[1:]
    is_spring = (after.day_of_week == 6) & after.month.isin([3, 4, 9, 10])
    return is_spring & after.hour.isin([2, 3]) & (after.hour - before.hour == 2)


def _refuse_closures(times: pd.Index, is_closure: Bool[np.ndarray, " time-1"]) -> None:
    if is_closure.any():
        row = int(is_closure.argmax())
        raise ValueError(
            f"The index jumps from {times[row]} to {times[row + 1]}, which is too long for a "
            "holiday. Add the absent rows with NaN for y, start a new sequence after the gap with "
            f"sequences=, or {_AS_STEPS}."
        )
