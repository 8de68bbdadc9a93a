"""Predictors from raw series. Each function looks only backwards, unless it says otherwise.

They take a list, an array or a pandas object, with time along the first axis, and return a pandas
object if they were given one. If its index tells the time, "earlier" follows the index.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data import notices, ordering
from inhmm_jax.data.timeline import continue_index

__all__ = ["accumulate", "lag", "seasonal_fill"]


def lag(values: Any, steps: int = 1) -> Any:
    """`values` as they were `steps` rows earlier; NaN in the first `steps` rows.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        steps: how many rows to look back.

    Example:
        >>> inhmm.features.lag([1, 2, 3]).tolist()
        [nan, 1.0, 2.0]
    """
    _check("steps", steps, 0, len(values) - 1)
    return _like(values, _table(values).shift(steps))


def accumulate(values: Any, window: int, *, lag: int = 0) -> Any:
    """The sum over `window` rows that end `lag` rows earlier; NaN where one of them is missing.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        window: how many rows to add.
        lag: the rows between the last of those and the current one.

    Example:
        >>> inhmm.features.accumulate([1, 2, 3, 4], 2, lag=1).tolist()
        [nan, nan, 3.0, 5.0]
    """
    _check("lag", lag, 0, len(values) - 1)
    _check("window", window, 1, len(values) - lag)
    table = _table(values)
    # Summed afresh at each row, since a running sum would carry rounding from long before.
    return _like(
        values, sum((table.shift(lag + back) for back in range(1, window)), table.shift(lag))
    )


def seasonal_fill(values: Any, period: int = 12, *, extend: int = 0) -> Any:
    """`values` with `extend` more rows, and with each unknown value set to its season's mean.

    The means use every known row, later ones too. To test a forecast, cut the series at the origin
    first, as `backtest` does.

    Args:
        values: an array, Series or DataFrame, with a row for each step.
        period: the rows in a seasonal cycle.
        extend: how many rows to add at the end.

    Example:
        >>> inhmm.features.seasonal_fill([1, 10, 3, np.nan], period=2, extend=1).tolist()
        [1.0, 10.0, 3.0, 10.0, 2.0]
    """
    _check("period", period, 1, len(values))
    _check("extend", extend, 0, None)
    table = _table(values)
    ahead = continue_index(table.index, extend) if extend else table.index[:0]
    if ahead is None:
        raise ValueError(
            "The index is not evenly spaced, so it cannot be extended. Pass a plain array."
        )
    longer = table.reset_index(drop=True).reindex(range(len(table) + extend))
    filled = longer.fillna(longer.groupby(longer.index % period).transform("mean"))
    if filled.isna().any(axis=None):
        row = int(filled.isna().any(axis=1).argmax())
        raise ValueError(
            f"No value is known for the season of row {row}. Give a longer history, or period=1."
        )
    return _like(values, filled.set_axis(table.index.append(ahead)))


def _check(name: str, value: Any, least: int, most: int | None) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but it is {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(
            f"The history is too short for {name}={value}. Lower it to {most}, or give more rows."
        )


def _table(values: Any) -> pd.DataFrame:
    table = pd.DataFrame(values).astype(float)
    return table.iloc[_time_order(table.index)]


def _time_order(index: pd.Index) -> np.ndarray:
    """Times that repeat are of several series, whose rows must not be mingled."""
    labels, order = ordering.row_labels(index), None
    if labels is not None and labels.is_unique:
        order = ordering.time_order(labels, np.zeros(len(index), int), notices.warn)
    return np.arange(len(index)) if order is None else order


def _like(values: Any, table: pd.DataFrame) -> Any:
    """In the type of `values` and, unless rows were added, in their order."""
    if isinstance(values, pd.Series | pd.DataFrame) and len(table) == len(values):
        table = table.iloc[_time_order(values.index).argsort()].set_axis(values.index)
    if isinstance(values, pd.DataFrame):
        return table
    if isinstance(values, pd.Series):
        return pd.Series(table.iloc[:, 0].to_numpy(), table.index, name=values.name)
    return table.to_numpy(copy=True).reshape(-1, *np.shape(values)[1:])
