"""Categorical predictors, as an indicator for each level but the first."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.user_types import RowsLike, SizedRows

Factors = Mapping[str, tuple[str, ...]]  # the levels of each, by its name
MAX_LEVELS = 20


def is_factor(column: object) -> bool:
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def level_name(level: object) -> str:
    """A column of whole numbers becomes one of floats beside a gap, and keeps its levels."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def find_factors(x: RowsLike | None) -> dict[str, tuple[str, ...]]:
    """With the levels that occur, in the order of their categories."""
    if not (isinstance(x, pd.DataFrame) or is_factor(x)):
        return {}
    factors = {
        str(name): tuple(map(level_name, column.cat.remove_unused_categories().cat.categories))
        for name, column in _as_table(x).items()
        if is_factor(column)
    }
    for name, levels in factors.items():
        if not 2 <= len(levels) <= MAX_LEVELS:
            raise ValueError(
                f"The factor {name!r} needs from 2 to {MAX_LEVELS} levels that occur, but has "
                f"{len(levels)}. Drop it, or merge its rare levels. If it holds amounts, use "
                "astype(float)."
            )
    return factors


def indicator_names(name: str, factors: Factors) -> list[str]:
    """The columns that stand for a predictor."""
    return [f"{name}[{level}]" for level in factors[name][1:]] if name in factors else [name]


def given_columns(names: Sequence[str], factors: Factors) -> tuple[str, ...]:
    """The predictors as the user gave them, from the names of the model's columns."""
    owner = {column: name for name in factors for column in indicator_names(name, factors)}
    return tuple(dict.fromkeys(owner.get(name, name) for name in names))


def with_indicators(x: RowsLike | None, factors: Factors) -> Any:
    if not factors:
        return x
    table, columns = _as_table(x), {}
    for label, column in table.items():
        if (name := str(label)) not in factors:
            columns[name] = column.to_numpy()
            continue
        codes = level_numbers(name, factors[name], column)
        for number, indicator in enumerate(indicator_names(name, factors), 1):
            columns[indicator] = np.where(codes < 0, np.nan, codes == number)
    if len(columns) != table.shape[1] + sum(len(levels) - 2 for levels in factors.values()):
        raise ValueError("Two predictors, or levels of factors, have the same name. Rename one.")
    return pd.DataFrame(columns, table.index)


def new_indicators(
    x: RowsLike | None, names: Sequence[str], factors: Factors, argument: str
) -> SizedRows:
    """For new rows, whose levels may be plain text, and whose columns may go by position."""
    if not factors or (isinstance(x, pd.DataFrame) and list(x.columns) == list(names)):
        return x
    columns = list(given_columns(names, factors))
    table = pd.DataFrame(x if isinstance(x, pd.Series | pd.DataFrame) else np.asarray(x, object))
    if table.shape[1] == len(columns) and not any(isinstance(n, str) for n in table.columns):
        table = table.set_axis(columns, axis=1)
    if sorted(map(str, table.columns)) != sorted(columns):
        raise ValueError(
            f"{argument} has the columns {list(table.columns)}, but the fit has {columns}. Give "
            "those, with a level for each factor."
        )
    return with_indicators(table, factors)


def as_given(x: np.ndarray, names: Any, factors: Factors) -> pd.DataFrame:
    """The table that has these indicators."""
    table, columns = pd.DataFrame(x.reshape(len(x), -1), columns=list(names)), {}
    for name in given_columns(names, factors):
        own = table[indicator_names(name, factors)]
        if name in factors:
            codes = own.dot(1 + np.arange(own.shape[1])).fillna(-1).astype(int)
            columns[name] = pd.Categorical.from_codes(codes, list(factors[name]))
        else:
            columns[name] = own[name]
    return pd.DataFrame(columns)


def level_numbers(
    name: str, levels: Sequence[str], values: np.ndarray | pd.Series | pd.DataFrame
) -> np.ndarray:
    """-1 where a value is missing."""
    cells = pd.Index(list(values), object)
    codes = pd.Index(levels, object).get_indexer([level_name(cell) for cell in cells])
    if (unseen := (codes < 0) & ~cells.isna()).any():
        raise ValueError(
            f"The factor {name!r} has the level {cells[unseen][0]!r}, which the fit has not seen. "
            f"Its levels are {list(levels)}. Use one of those, or fit rows that have this one."
        )
    return np.where(cells.isna(), -1, codes)


def _as_table(x: RowsLike | None) -> pd.DataFrame:
    if isinstance(x, pd.DataFrame):
        return x
    series = pd.Series(x)
    return series.to_frame("x" if series.name is None else series.name)
