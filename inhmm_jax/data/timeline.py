"""Continuing an index, and checking that new rows continue it."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from inhmm_jax.data.ordering import DATED
from inhmm_jax.data.spacing import calendar_of, ticks

_PERIODS = {1 / 24: 24, 1: 7, 7: 52.18, 14: 26.09, 28: 13.04}  # by the days in a step


def period_of(index: pd.Index) -> float:
    """The steps in a year, in a week for daily data, and in a day for hourly; else 1."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return 1
    days = float(np.median(np.diff(index.as_unit("s").asi8))) / 86_400
    if days == 1 and index.day_of_week.max() < 5:
        return 5
    if days in _PERIODS or days < 28:
        return _PERIODS.get(days, 1)
    return max(1, 12 // round(days / 30.44))


def continue_index(index: pd.Index, horizon: int) -> pd.Index | None:
    """The next `horizon` labels, if `index` is evenly spaced."""
    if isinstance(index, pd.PeriodIndex):
        strides = np.unique(np.diff(index.asi8))
        stride = strides[0] if len(strides) == 1 and strides[0] else index.freq.n
        ordinals = index.asi8[-1] + stride * np.arange(1, horizon + 1)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=index.freq, name=index.name)
    if isinstance(index, pd.TimedeltaIndex):
        counts = continue_index(pd.Index(index.asi8), horizon) if len(index) > 1 else None
        return (
            None if counts is None else pd.Index(counts.values.view(index.dtype), name=index.name)
        )
    if isinstance(index, pd.DatetimeIndex):
        with warnings.catch_warnings(action="ignore"):  # of a change of type that suits us too
            step = pd.infer_freq(index) if len(index) > 2 else None
        if step is None and len(index) > 2 and (index.day == index.day[0]).all():
            months = np.unique(np.diff(index.year * 12 + index.month))
            step = pd.DateOffset(months=int(months[0])) if len(months) == 1 else None
        if step is None:
            return None
        # Nanoseconds end in 2262.
        last = index[-1] if index.unit != "ns" or index[-1].year < 2200 else index[-1].as_unit("us")
        return pd.date_range(last, periods=horizon + 1, freq=step, name=index.name, unit=last.unit)[
            1:
        ]
    if index.dtype.kind in "iuf" and len(index) and not index.hasnans:
        is_float = index.dtype.kind == "f"
        values = index.to_numpy(float if is_float else np.int64)
        steps = np.diff(values) if len(index) > 1 else np.ones_like(values)
        if steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.01 if is_float else 0):
            step = steps.mean() if is_float else steps[0]
            return pd.Index(values[-1] + step * np.arange(1, horizon + 1), name=index.name)
    return None


def on_clock_of(past: pd.Index, new: pd.Index) -> pd.Index | None:
    """The times `new` as the same kind of index as `past`, or None if they are of another sort."""
    if isinstance(past, pd.PeriodIndex) and isinstance(new, pd.DatetimeIndex):
        return new.tz_localize(None).to_period(past.freq)
    if isinstance(past, pd.DatetimeIndex) and isinstance(new, pd.PeriodIndex):
        at_ends = past.is_month_end.all()
        new = new.to_timestamp(how="end" if at_ends else "start")
        return (new.normalize() if at_ends else new).tz_localize(past.tz)
    if isinstance(past, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex):
        if (past.tz is None) != (new.tz is None):
            raise ValueError(
                f"The fit's times have the zone {past.tz}, but the new rows' have {new.tz}. Give "
                "them the fit's with tz_localize."
            )
        return new if past.tz is None else new.tz_convert(past.tz)
    if (
        isinstance(past, pd.PeriodIndex)
        and isinstance(new, pd.PeriodIndex)
        and past.freq != new.freq
    ):
        raise ValueError(
            f"The fit's periods are {past.freqstr!r}, but the new rows' are {new.freqstr!r}. Give "
            "one row for each of the fit's periods."
        )
    if isinstance(past, DATED):
        return new if type(new) is type(past) else None
    return new if new.dtype.kind in "iuf" else None


def check_follows(past: pd.Index, sequence: Int[np.ndarray, " time"], new: pd.Index) -> None:
    """Refuse times that are not the next ones of the last sequence. Both are in order."""
    last = past[sequence == sequence[-1]]
    expected = continue_index(last, len(new)) if _is_strict(last) else None
    if expected is not None:
        if "f" in (new.dtype.kind, expected.dtype.kind):
            wrong = ~np.isclose(new, expected, rtol=0, atol=(expected[0] - last[-1]) / 10)
        else:
            wrong = np.asarray(new != expected)
        row = int(wrong.argmax())
        detail = f"so new row {row} should be at {expected[row]}, but it is at {new[row]}"
    else:
        # An uneven calendar does not say what comes next, but only what cannot.
        both, first = past.append(new), len(past) - 1
        lengths = np.diff(ticks(both))[first:]
        wrong = (lengths <= 0) | _is_too_long(past, sequence, both[first:])
        row = int(wrong.argmax())
        detail = f"and new row {row}, at {new[row]}, is not the step after {both[first + row]}"
    if wrong.any():
        raise ValueError(
            f"The new rows overlap or skip: the fit ends at {last[-1]}, {detail}. Give one row "
            "for each step that follows the fit, with NaN for a response that is missing, or pass "
            "plain arrays to take the rows as the next steps."
        )


def _is_too_long(
    past: pd.Index, sequence: Int[np.ndarray, " time"], onward: pd.Index
) -> Bool[np.ndarray, " onward-1"]:
    """Whether a step is absent after each time, on the calendar that all of them follow."""
    both = past.append(onward[1:])
    calendar = calendar_of(both, np.pad(sequence, (0, len(onward) - 1), mode="edge"))
    if calendar is None:
        return np.zeros(len(onward) - 1, bool)
    return calendar.skips(onward)


def _is_strict(times: pd.Index) -> bool:
    """Whether the times fix the next ones. Working days do not, since a holiday may come."""
    if len(times) < 2:
        return isinstance(times, pd.PeriodIndex)
    if isinstance(times, pd.PeriodIndex):
        return times.freq.rule_code != "B" and len(np.unique(np.diff(times.asi8))) == 1
    if isinstance(times, pd.DatetimeIndex):
        lengths = np.diff(ticks(times.tz_localize(None)))
        rests = lengths.min() <= 1 and lengths.max() > 2.5 * lengths.min() > 0
        return not rests and not (lengths.min() == 1 and times.day_of_week.max() < 5)
    return True
