"""One series that a user passed, checked and turned into an array."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.factors import is_factor
from inhmm_jax.data.user_types import RowsLike

_RESERVED = ("x", "y", "time", "sequence", "occupied", "predictor", "grid", "knot")
_STORED = re.compile(r"x_column|predictor_(mean|scale|knots|grid)|.*_dim_\d+")


def is_scalar(value: object) -> bool:
    """A covariate that is one number, and no series."""
    return np.isscalar(value) or getattr(value, "ndim", None) == 0


def read_scalars(covariates: Mapping[str, Any] | pd.DataFrame | None) -> dict[str, float]:
    named = covariates.items() if isinstance(covariates, Mapping) else ()
    found = {name: np.asarray(value) for name, value in named if is_scalar(value)}
    for name, value in found.items():
        if value.dtype.kind not in "biuf" or not np.isfinite(value):
            raise ValueError(
                f"The covariate {name!r} is {value}. Pass a series, or a finite number."
            )
    return {name: value.item() for name, value in found.items()}


def read_covariates(
    covariates: Mapping[str, RowsLike] | pd.DataFrame | None, *, missing_allowed: bool = False
) -> dict[str, np.ndarray]:
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping | pd.DataFrame):
        raise TypeError("covariates must map names to series, as in covariates={'exposure': ...}.")
    arrays = {}
    for name, values in covariates.items():
        if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
            raise ValueError(
                f"The covariate name {name!r} cannot be a keyword of the model. "
                f"Use a Python identifier other than {_RESERVED}."
            )
        if _STORED.fullmatch(name):
            raise ValueError(f"The covariate name {name!r} is used by the stored fit. Rename it.")
        if is_scalar(values):
            continue
        columns = (
            [one for _, one in values.items()] if isinstance(values, pd.DataFrame) else [values]
        )
        if any(map(is_factor, columns)):
            raise ValueError(
                f"The covariate {name!r} is categorical, and a model receives only numbers. Pass "
                "its .cat.codes to index with, pandas.get_dummies(..., drop_first=True) to regress "
                "on, or astype(float) if it holds amounts."
            )
        array = as_numbers(f"covariate {name!r}", values, missing_allowed=missing_allowed)
        # Small whole numbers and truth values keep their type, to index and to mask with.
        kind = np.asarray(values).dtype.kind if np.abs(array).max() < 2**31 else "f"
        arrays[name] = array.astype({"b": bool, "i": np.int32, "u": np.int32}.get(kind, float))
    return arrays


def as_numbers(
    name: str, values: RowsLike, *, missing_allowed: bool = False, is_x: bool = False
) -> np.ndarray:
    """`values` as a finite float64 array of one or two dimensions."""
    index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        raw = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"The rows of {name} differ in length. Make it rectangular; or if they are "
            "sequences, make each a NumPy array."
        ) from error
    if raw.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {raw.shape}, but must be (time,) or (time, columns).")
    if raw.size == 0:
        raise ValueError(f"{name} is empty. It needs at least one row and one column.")
    if raw.dtype.kind not in "biuf":
        raw = np.asarray(values, object) if raw.dtype.kind in "US" else raw
        for position, cell in np.ndenumerate(raw):
            if not pd.isna(cell) and not isinstance(
                cell, int | float | np.integer | np.floating | np.bool_
            ):
                raise TypeError(
                    f"{_part(name, values, position)} holds {cell!r} at "
                    f"{describe_row(index, position[0])}, which is not a "
                    "real number. Convert text or dates to numbers first."
                    + " For a factor, make the column a pandas Categorical."
                    * is_x
                )
        raw = np.where(pd.isna(raw), np.nan, raw)
    array = raw.astype(np.float64)
    bad = np.isinf(array) if missing_allowed else ~np.isfinite(array)
    if bad.any():
        cell = tuple(np.argwhere(bad)[0])
        cure = "Fill the gap, or drop the row if it is at an end."
        if missing_allowed:
            cure = "Use NaN for a missing value."
        elif is_x:
            cure = f"{cure} A fit with fill='previous' or fill='seasonal' fills its predictors."
        what = "NaN" if np.isnan(array[cell]) else "infinite"
        where = describe_row(index, cell[0])
        raise ValueError(f"{_part(name, values, cell)} is {what} at {where}. {cure}")
    return array


def _part(name: str, values: RowsLike, cell: tuple[int, ...]) -> str:
    names = names_of(values)
    return name if names is None or names == (name,) else f"{names[(*cell, 0)[1]]!r} in {name}"


def like(
    old: np.ndarray,
    columns: tuple[str, ...] | None,
    new: Any,
    name: str,
    **options: bool,
) -> np.ndarray:
    """New rows in the shape of the old. Named columns are matched by name."""
    names = names_of(new)
    if names is None and isinstance(new, pd.DataFrame) and new.shape[1] > 1:
        names = tuple(map(str, new.columns))
    if columns is None and names and set(names) == set(map(str, range(len(names)))):
        columns = tuple(sorted(names, key=int))  # pandas' own numbers, in another order
    if columns and names and len(names) == len(columns) and names != columns:
        if set(names) != set(columns) or len(set(names)) < len(names):
            raise ValueError(
                f"{name} has the columns {list(names)}, but the fit has {list(columns)}. Rename "
                "them, or pass a plain array to match them by position."
            )
        new = new.iloc[:, [names.index(column) for column in columns]]
    array = as_numbers(name, new, **options)
    width = old[0].size
    if array[0].size != width:
        raise ValueError(
            f"{name} has {array[0].size} columns, but the fit has {width}. "
            f"Give it the shape (steps, {width}), with a row for each new step."
        )
    return array.reshape(len(array), *old.shape[1:])


def in_type_of(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Whole numbers and truth values stay so, if they can."""
    with np.errstate(invalid="ignore"):
        cast = new.astype(old.dtype)
    return cast if old.dtype.kind in "bi" and (cast == new).all() else new


def names_of(values: RowsLike) -> tuple[str, ...] | None:
    """The names that the user gave to the columns. Those that pandas counts out are none."""
    if isinstance(values, pd.Series):
        return (values.name,) if isinstance(values.name, str) else None
    if not isinstance(values, pd.DataFrame) or list(values.columns) == [*range(values.shape[1])]:
        return None
    return tuple(str(name) for name in values.columns)


def column_names(given: object, array: np.ndarray, default: str) -> tuple[str, ...]:
    if isinstance(given, pd.DataFrame) and len(set(map(str, given.columns))) == array.shape[1]:
        return tuple(str(name) for name in given.columns)
    if array.ndim == 1:
        name = getattr(given, "name", None)
        return (default if name is None else str(name),)
    return tuple(f"{default}{column}" for column in range(array.shape[1]))


def describe_row(index: pd.Index | None, row: int) -> str:
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return f"row {row}"
    return f"row {row} ({index[row]})"
