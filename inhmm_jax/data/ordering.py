"""What an index says of time, and so of the order of the rows."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.data import text_dates
from inhmm_jax.data.notices import Warn

DATED = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex

# Not "month" or "week", whose numbers may start again at 1.
_NAMES_OF_TIME = ("year", "years", "yr", "time", "t", "timestamp", "date", "step", "trial")
_YEARS = (1500, 2200)


def row_labels(index: pd.Index) -> pd.Index | None:
    """`index` with date objects as pandas' own. Of several levels, the one that tells the time."""
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        timed = [level for level in levels if _holds_dates(level)]
        timed = timed or [level for level in levels if _is_named_for_time(level)]
        # A year that a later level divides, as in (year, month), does not tell rows apart.
        if len(timed) == 1 and (timed[0].dtype.kind not in "iuf" or timed[0] is levels[-1]):
            return row_labels(timed[0])
        if len(timed) == 1 and timed[0].is_unique:
            return timed[0]
        if any(level.is_monotonic_decreasing and level.nunique() > 1 for level in timed):
            raise ValueError(
                f"The index {list(index.names)} runs backwards in time, and no one level gives "
                "the order of the rows. Put them oldest first, as with sort_index()."
            )
        return None
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name, tupleize_cols=False)
    if not isinstance(index, DATED) and index.inferred_type != "string":
        return index if (dates := times_of(index)) is None or _is_interval(index) else dates
    return index


def times_of(index: pd.Index) -> pd.Index | None:
    """The times that the labels stand for, or None if they may be mere names of rows."""
    if isinstance(index, DATED):
        return index
    if _is_interval(index):
        return times_of(index.left.rename(index.name))
    if index.dtype.kind in "iuf":
        return index if _is_named_for_time(index) or _are_years(index) else None
    found = _readings(index)
    return found[0].rename(index.name) if len(found) == 1 else None


def time_order(
    index: pd.Index, sequence: Int[np.ndarray, " time"], warn: Warn
) -> Int[np.ndarray, " time"]:
    """The rows by sequence, and within each by time if the index tells it."""
    times, as_given = times_of(index), np.argsort(sequence, kind="stable")
    if times is None:
        _refuse_ambiguous_dates(index)
        _refuse_falling_numbers(index[as_given], sequence[as_given])
        return as_given
    if times.hasnans:
        raise ValueError(
            f"The index has no time at row {times.isna().argmax()}, so the order of the rows is "
            "not known. Give that row its time, or drop it."
        )
    ticks = times.asi8 if isinstance(times, DATED) else times.to_numpy()
    order = np.lexsort((ticks, sequence))
    repeats = (np.diff(sequence[order]) == 0) & (ticks[order][1:] == ticks[order][:-1])
    if repeats.any():
        raise ValueError(
            f"The index repeats {index[order[repeats.argmax()]]} within one sequence. If the rows "
            "are of several series, pass an id for each row in sequences=. Otherwise drop the "
            "repeats, or use reset_index(drop=True) to take each row as a step."
        )
    if (order != as_given).any() and not isinstance(times, DATED) and not _is_named_for_time(times):
        warn(
            f"The index runs from {index[0]} down to {index[-1]}. It was taken as years, and the "
            "rows were put oldest first. If it only numbers the rows, use reset_index(drop=True)."
        )
    return order


def _is_interval(index: pd.Index) -> bool:
    return isinstance(index, pd.IntervalIndex)


def _holds_dates(level: pd.Index) -> bool:
    return isinstance(times_of(level), DATED) or len(_readings(level)) > 1


def _readings(index: pd.Index) -> list[pd.Index]:
    kind = pd.api.types.infer_dtype(index, skipna=True) if len(index) else None
    if kind == "period":
        return [pd.PeriodIndex(index)]
    if kind in ("timedelta", "timedelta64"):
        return [pd.TimedeltaIndex(index)]
    if kind in ("date", "datetime", "datetime64"):
        dates = text_dates.as_index(list(index), None)
        return [] if dates is None else [dates]
    return text_dates.readings(tuple(index.tolist())) if kind == "string" else []


def _is_named_for_time(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf" and str(index.name).lower() in _NAMES_OF_TIME


def _are_years(index: pd.Index) -> bool:
    return (
        index.name is None
        and index.is_unique
        and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
        and bool(_YEARS[0] <= index.min() <= index.max() <= _YEARS[1])
    )


def _refuse_ambiguous_dates(index: pd.Index) -> None:
    if len(found := _readings(index)) > 1:
        row = int((found[0] != found[1]).argmax())
        raise ValueError(
            f"The index has the date {index[row]!r}, which could be {found[0][row]:%d %B %Y} or "
            f"{found[1][row]:%d %B %Y}. Convert it with pandas.to_datetime(..., format=...)."
        )


def _refuse_falling_numbers(index: pd.Index, sequence: Int[np.ndarray, " time"]) -> None:
    """Row numbers that fall to 0 are what is left of turning a table oldest first."""
    if index.dtype.kind not in "iuf" or index.hasnans or (index.name is None and index.min() == 0):
        return
    changes = np.diff(index.to_numpy(float))[np.diff(sequence) == 0]
    if len(changes) > 1 and (changes < 0).all():
        raise ValueError(
            f"The index falls from {index[0]} to {index[-1]}, so the rows may run backwards. If it "
            "is time, use sort_index(). If they are in order, use reset_index(drop=True)."
        )
