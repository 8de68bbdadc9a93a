"""Arguments that hold many series, taken apart: long tables, mappings and lists."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data import ordering
from inhmm_jax.data.user_series import is_scalar
from inhmm_jax.data.user_types import Ids

BySeries = dict[Hashable, Any]


def level_of_series(index: pd.Index, by: Hashable | None, sequences: Ids = None) -> int:
    """The level that is named `by`; or else the one that holds neither times nor sequences."""
    if by is not None:
        if by not in index.names:
            raise ValueError(
                f"by is {by!r}, but the levels of the index are {list(index.names)}. Move that "
                f"column there, as with table.set_index({by!r}, append=True)."
            )
        return list(index.names).index(by)
    levels = {
        number: values
        for number in range(index.nlevels)
        if ordering.times_of(values := index.get_level_values(number)) is None
        if not (isinstance(sequences, str) and values.name == sequences)
    }
    if len(levels) > 1 and ordering.row_labels(index) is None:  # one of them counts the steps
        counts = [number for number, values in levels.items() if values.dtype.kind in "iuf"]
        levels.pop(counts[-1] if counts else max(levels))
    if not levels or (index.nlevels == 1 and index.is_unique):
        raise TypeError(
            "ys must be a list or a mapping of series, or a long table whose index names them. "
            "For a table's columns, pass dict(table)."
        )
    if len(levels) > 1:
        names = [values.name for values in levels.values()]
        raise ValueError(f"Any of the levels {names} could name the series. Say which, with by=.")
    return next(iter(levels))


def split_like(values: Any, index: pd.Index, level: int, argument: str) -> BySeries:
    """What `fit` would take for each series, from something with a row for each of `index`."""
    rows = _rows_by_series(index, level)
    if values is None or is_scalar(values):
        return dict.fromkeys(rows, values)
    if isinstance(values, Mapping):
        if set(values) == set(rows):
            return dict(values)
        parts = {name: split_like(one, index, level, argument) for name, one in values.items()}
        return {key: {name: part[key] for name, part in parts.items()} for key in rows}
    is_pandas = isinstance(values, pd.Series | pd.DataFrame)
    if len(values) != len(index) or (is_pandas and not values.index.equals(index)):
        raise ValueError(
            f"{argument} does not have the rows of ys. Take both from one table, or pass a mapping "
            "with an entry for each series."
        )
    if is_pandas:
        return _split(values, level)
    array = np.asarray(values, object if isinstance(values, list | tuple) else None)
    return {
        key: array[own] if array is values else array[own].tolist() for key, own in rows.items()
    }


def split_among(
    values: Any, keys: Collection[Hashable], level: Hashable, is_list: bool
) -> BySeries | None:
    """For the series of a batch that `values` has; or None if it is one thing for them all."""
    found = None
    if isinstance(values, pd.Series | pd.DataFrame):
        if (number := _level_with(values.index, keys, level)) is not None:
            found = _split(values, number)
    elif level in getattr(values, "dims", ()):
        found = {key: values.sel({level: key}, drop=True) for key in values.indexes[level]}
    elif isinstance(values, Mapping) and any(key in keys for key in values):
        found = dict(values)
    elif isinstance(values, Mapping):
        parts = {name: split_among(one, keys, level, is_list) for name, one in values.items()}
        if own := [part for part in parts.values() if part is not None]:
            found = {
                key: {
                    name: values[name] if part is None else part[key]
                    for name, part in parts.items()
                }
                for key in own[0]
                if all(key in part for part in own)
            }
    elif is_list and isinstance(values, list | tuple) and len(values) == len(keys):
        is_each = all(one is None or pd.api.types.is_list_like(one) for one in values)
        found = dict(enumerate(values)) if is_each else None
    if unknown := [key for key in found or () if key not in keys]:
        raise ValueError(
            f"The batch has no series {unknown[:5]}. Its first are {list(keys)[:5]}. Correct the "
            "names, or leave those rows out."
        )
    return found


def _level_with(index: pd.Index, keys: Collection[Hashable], level: Hashable) -> int | None:
    if level in index.names:
        return list(index.names).index(level)
    for number in range(index.nlevels):
        values = index.get_level_values(number)
        may_count_steps = values.dtype.kind in "iuf" and number == index.nlevels - 1
        if not may_count_steps and any(one in keys for one in values.unique()):
            return number
    return None


def _rows_by_series(index: pd.Index, level: int) -> dict[Hashable, np.ndarray]:
    codes, keys = pd.factorize(index.get_level_values(level))
    if (codes < 0).any():
        raise ValueError(f"Row {codes.argmin()} names no series. Give it a name, or drop it.")
    rows = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    return dict(zip(keys.tolist(), rows, strict=True))


def _split(table: pd.Series | pd.DataFrame, level: int) -> BySeries:
    parts = {key: table.iloc[rows] for key, rows in _rows_by_series(table.index, level).items()}
    if table.index.nlevels == 1:
        return {key: part.reset_index(drop=True) for key, part in parts.items()}
    return {key: part.droplevel(level) for key, part in parts.items()}
