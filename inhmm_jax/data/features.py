"""Predictors from raw series. Each function looks only backwards.

They take a list, an array or a pandas object, with time along the first axis, and return a pandas
object if they were given one. Its index is read as `fit` reads it: "earlier" follows the dates, an
absent step is a gap, and the other levels of a MultiIndex tell sequences apart.
"""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from inhmm_jax.data import filling, layouts, notices, ordering, spacing
from inhmm_jax.data.observations import number_sequences
from inhmm_jax.data.timeline import continue_index, period_of
from inhmm_jax.data.user_types import Ids, RowsLike, SizedRows

__all__ = ["accumulate", "lag", "seasonal_fill"]

Table = Float[np.ndarray, "steps columns"]


def lag(values: SizedRows, steps: int = 1, *, sequences: Ids = None) -> Any:
    """`values` as they were `steps` earlier in their sequence; NaN where there is no such row.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        steps: how many steps to look back.
        sequences: an id for each row, or the name of a level of the index, as for `fit`.

    Returns:
        A series of the same shape and index.

    Example:
        >>> inhmm.features.lag([1, 2, 3]).tolist()
        [nan, 1.0, 2.0]
    """
    _check("steps", steps, 0, len(values) - 1)
    return _by_sequence(values, sequences, lambda table: _shifted(table, steps))


def accumulate(values: SizedRows, window: int, *, lag: int = 0, sequences: Ids = None) -> Any:
    """The sum over `window` steps that end `lag` steps earlier; NaN where one of them is missing.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        window: how many steps to add.
        lag: the steps between the last of those and the current one.
        sequences: an id for each row, or the name of a level of the index, as for `fit`.

    Returns:
        A series of the same shape and index.

    Example:
        >>> inhmm.features.accumulate([1, 2, 3, 4], 2, lag=1).tolist()
        [nan, nan, 3.0, 5.0]
    """
    _check("lag", lag, 0, len(values) - 1)
    _check("window", window, 1, len(values) - lag)
    # Summed afresh at each row, since a running sum would carry rounding from long before.
    return _by_sequence(
        values, sequences, lambda table: sum(_shifted(table, lag + back) for back in range(window))
    )


def seasonal_fill(
    values: SizedRows, period: int | None = None, *, extend: int = 0, sequences: Ids = None
) -> np.ndarray | pd.Series:
    """`values`, with each unknown one set to the mean of its season in the earlier rows.

    In the first cycle, which has no earlier rows, it takes the season's first known value. To
    forecast, leave unknown predictors as NaN: `forecast` draws them, which a mean cannot stand for.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        period: the steps in a seasonal cycle; by default that of the dates, or without any 12.
        extend: how many rows to add at the end.
        sequences: an id for each row, or the name of a level of the index, as for `fit`.

    Returns:
        A series of the same shape and index.

    Example:
        >>> inhmm.features.seasonal_fill([1, 10, 3, np.nan], period=2, extend=1).tolist()
        [1.0, 10.0, 3.0, 10.0, 2.0]
    """
    _check("extend", extend, 0, None)
    if period is None:
        _, times, sequence = _rows_of(values, sequences)
        is_dated = isinstance(times, ordering.DATED)
        period = round(period_of(times[sequence == 0])) if is_dated else 12
    _check("period", period, 1, len(values))
    values = _extended(values, extend, sequences) if extend else values
    filled = _by_sequence(values, sequences, lambda table: filling.by_season(table, period))
    if (unknown := np.isnan(np.asarray(filled)).reshape(len(filled), -1).any(1)).any():
        raise ValueError(
            f"No value is known for the season of row {unknown.argmax()}. Give a longer history, "
            "or period=1."
        )
    return filled


def _check(name: str, value: object, least: int, most: int | None) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but it is {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(
            f"The history is too short for {name}={value}. Lower it to {most}, or give more rows."
        )


def _shifted(table: Table, steps: int) -> Table:
    return np.concatenate([np.full((steps, table.shape[1]), np.nan), table])[: len(table)]


def _rows_of(values: Any, sequences: Any) -> tuple[np.ndarray, Any, Int[np.ndarray, " rows"]]:
    """The order of the rows; and in it, their times if they have any, and their sequences."""
    index = values.index if _is_pandas(values) else pd.RangeIndex(len(values))
    labels = ordering.row_labels(index)
    if isinstance(sequences, str):
        if sequences not in index.names:
            raise ValueError(f"The index has no level {sequences!r}. Pass an id for each row.")
        sequences = index.get_level_values(sequences)
    elif sequences is None and index.nlevels > 1:
        sequences = _ids_in(index, labels)
    elif sequences is not None:
        layouts.common_index({"values": values, "sequences": sequences})
    sequence = number_sequences(sequences, len(index))[0]
    labels = pd.RangeIndex(len(index)) if labels is None else labels
    order = ordering.time_order(labels, sequence, notices.warn)
    return order, ordering.times_of(labels[order]), sequence[order]


def _ids_in(index: pd.MultiIndex, times: pd.Index | None) -> pd.Index | None:
    if times is not None:
        levels = [ordering.row_labels(index.get_level_values(n)) for n in range(index.nlevels)]
        others = index.droplevel([times.equals(level) for level in levels].index(True))
        return None if others.is_unique and times.is_unique else others
    # The levels of (year, month) are all of time, and those of (subject, visit) are not.
    first = index.get_level_values(0)
    if ordering.times_of(first.unique()) is not None:
        return None
    return index.droplevel(-1)


def _by_sequence(
    values: Any, sequences: Ids, make: Callable[[Table], Any]
) -> pd.DataFrame | np.ndarray | pd.Series:
    """`make` of each sequence in time order, with NaN for absent steps; in the form of `values`."""
    table = values.astype(float) if _is_pandas(values) else pd.DataFrame(values, dtype=float)
    table = table.to_numpy(float, na_value=np.nan).reshape(len(values), -1)
    order, times, sequence = _rows_of(values, sequences)
    step, result = np.arange(len(table)), np.empty_like(table)
    if (calendar := spacing.calendar_of(times, sequence)) is not None:
        step = np.append(0, calendar.steps_between(times, sequence).cumsum())
    for own in np.split(np.arange(len(table)), np.flatnonzero(np.diff(sequence)) + 1):
        place = step[own] - step[own[0]]
        every_step = np.full((place[-1] + 1, table.shape[1]), np.nan)
        every_step[place] = table[order[own]]
        result[order[own]] = make(every_step)[place]
    if isinstance(values, pd.DataFrame):
        return pd.DataFrame(result, values.index, values.columns)
    if isinstance(values, pd.Series):
        return pd.Series(result[:, 0], values.index, name=values.name)
    return result.reshape(np.shape(values))


def _extended(values: Any, count: int, sequences: Ids) -> np.ndarray | pd.Series:
    order, _, sequence = _rows_of(values, sequences)
    if sequence.any():
        raise ValueError("extend adds rows to one sequence. Extend each apart.")
    if not _is_pandas(values):
        blank = np.full((count, *np.shape(values)[1:]), np.nan)
        return np.concatenate([np.asarray(values, float), blank])
    values = values.iloc[order]
    if (ahead := continue_index(values.index, count)) is None:
        raise ValueError(
            "The index is not evenly spaced, so it cannot be extended. Add the rows yourself."
        )
    return values.astype(float).reindex(values.index.append(ahead))


def _is_pandas(values: RowsLike) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)
