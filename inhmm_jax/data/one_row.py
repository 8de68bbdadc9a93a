"""A single row, however it was picked out of a table, as the table of that one row."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.layouts import UNLABELLED
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.user_types import RowsLike

_NO_LABEL = pd.RangeIndex(1, name=UNLABELLED)


def read_row(
    past: Observations, x: RowsLike | None, y: object, covariates: object
) -> tuple[Any, Any, Any]:
    """x, y and the covariates, as `append_observed` takes them. A y of None is missing."""
    if isinstance(covariates, pd.Series):
        covariates = as_table(past, past.y, covariates, "covariates")
    if isinstance(covariates, Mapping | pd.DataFrame):
        covariates = {
            name: as_table(past, past.covariates.get(name), value, f"covariate {name!r}")
            for name, value in covariates.items()
        }
    y = np.full_like(past.y[:1], np.nan) if y is None else as_table(past, past.y, y, "y")
    return None if x is None else predictor_row(past, x, "x"), y, covariates


def is_one_row(past: Observations, x: RowsLike | None) -> bool:
    """Whether `x` is one step's predictors, and not a table of steps, or a dict by sequence."""
    if x is None or past.x is None or hasattr(x, "dims"):
        return False
    if isinstance(x, Mapping):
        return set(x) == set(past.predictors_as_given) and not any(map(np.ndim, x.values()))
    return np.ndim(x) < 1 + (len(past.predictors_as_given) > 1)


def predictor_row(
    past: Observations, row: RowsLike, name: str
) -> pd.DataFrame | np.ndarray | pd.Series:
    if past.factors and not isinstance(row, Mapping | pd.Series | pd.DataFrame):
        row = np.asarray(row, object)  # or numbers beside a level would become text
    return as_table(past, np.empty((1, len(past.predictors_as_given))), row, name)


def as_table(
    past: Observations, old: np.ndarray | None, row: RowsLike, name: str
) -> pd.DataFrame | np.ndarray | pd.Series:
    """`row` of the series whose earlier rows are `old`."""
    is_wide = old is not None and old[0].size > 1
    if isinstance(row, Mapping):
        row = pd.DataFrame([row], _NO_LABEL)
    elif isinstance(row, pd.Series) and _runs_across_columns(row, is_wide):
        row = row.to_frame(0 if row.name is None else row.name).T
    elif not isinstance(row, pd.Series | pd.DataFrame):
        row = np.atleast_1d(row)
        row = row[None] if is_wide and row.ndim == 1 else row
    if len(row) != 1:
        raise ValueError(
            f"{name} has {len(row)} rows, but must be one. Pass the rows one at a time, or use "
            "decode(..., continues=True) for many at once."
        )
    if isinstance(row, pd.Series | pd.DataFrame) and _is_row_number(past, row.index):
        return row.set_axis(_NO_LABEL)
    return row


def _runs_across_columns(row: pd.Series, is_wide: bool) -> bool:
    """As `table.iloc[t]` does, whose name is its time; and not as `column.iloc[[t]]`."""
    if is_wide:
        return True
    if row.index.inferred_type == "string":
        return not isinstance(row.name, str) or not row.index[0][:1].isdigit()
    return list(row.index) == [0] and not isinstance(row.name, str)


def _is_row_number(past: Observations, index: pd.Index) -> bool:
    """A table that was read apart counts its rows from 0, which says nothing of their time."""
    if index.name is not None or not isinstance(index[0], numbers.Integral):
        return False
    return past.index.dtype.kind not in "iuf" or (past.index.name is None and past.index[0] == 0)
