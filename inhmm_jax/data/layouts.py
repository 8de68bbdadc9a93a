"""Other ways to give several sequences, turned into one table with an id for each row."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inhmm_jax.data import ordering
from inhmm_jax.data.user_series import is_scalar
from inhmm_jax.data.user_types import Ids, Lengths, RowsLike

UNLABELLED = "<unlabelled>"  # the name of an index that was made up here, and so says nothing


class Rows(NamedTuple):
    x: Any
    y: Any
    covariates: Any
    sequences: Any
    known_states: Any = None

    @property
    def series(self) -> dict[str, Any]:
        """All but `sequences`, by the names that errors use."""
        named = {"y": self.y, "x": self.x, "known_states": self.known_states}
        if isinstance(self.covariates, Mapping | pd.DataFrame):
            named |= {f"covariate {name!r}": values for name, values in self.covariates.items()}
        return {
            name: values
            for name, values in named.items()
            if values is not None and not (name.startswith("covariate") and is_scalar(values))
        }

    @property
    def labels(self) -> pd.Index | None:
        """The index that the series share, with all its levels."""
        return _shared_index(self.series)

    def each(self, change: Callable[..., object], sequences: Ids) -> "Rows":
        x, y, known = (
            None if values is None else change(values)
            for values in (self.x, self.y, self.known_states)
        )
        covariates = self.covariates
        if isinstance(covariates, Mapping | pd.DataFrame):
            covariates = {
                n: one if is_scalar(one) else change(one) for n, one in covariates.items()
            }
        return Rows(x, y, covariates, sequences, known)


def as_one_table(rows: Rows, lengths: Any = None, *, needs_ids: bool = False) -> Rows:
    """From lists of arrays, from `lengths`, or from the name of a level of the index."""
    index = rows.labels
    levels = [] if index is None or lengths is not None else list(index.names)
    if isinstance(rows.sequences, str) and rows.sequences in levels:
        return by_level(rows, levels.index(rows.sequences))
    if any(map(_cannot_be_a_table, rows.series.values())):
        if lengths is not None:
            raise ValueError("A list of arrays already has its lengths. Omit lengths=.")
        lengths = _common_lengths(rows.series)
        rows = rows.each(_joined, rows.sequences)
    elif _is_list_of_arrays(rows.y):
        raise ValueError(
            f"y is a list of {len(rows.y)} arrays of one length, which could be sequences or rows. "
            f"For sequences, concatenate them and pass lengths=[{len(rows.y[0])}] * {len(rows.y)}. "
            "For rows, use numpy.stack."
        )
    if lengths is None:
        return rows
    if needs_ids and rows.sequences is None:
        raise ValueError(
            "Say which sequence each part continues, with an id for each in sequences=."
        )
    counts = _checked(lengths, len(next(iter(rows.series.values()))))
    ids = list(range(len(counts)) if rows.sequences is None else rows.sequences)
    if isinstance(rows.sequences, str) or len(ids) != len(counts) or len(set(ids)) < len(ids):
        raise ValueError(
            f"There are {len(counts)} sequences, so sequences= must hold that many distinct ids, "
            "one for each, or be omitted."
        )
    return rows._replace(sequences=[ids[n] for n in np.arange(len(ids)).repeat(counts)])


def by_level(rows: Rows, level: int) -> Rows:
    """With a level of the index taken out, as the rows' ids."""
    index: Any = rows.labels

    def without_level(values: Any) -> Any:
        if not _is_pandas(values) or not values.index.equals(index):
            return values
        return values.droplevel(level) if index.nlevels > 1 else values.reset_index(drop=True)

    return rows.each(without_level, list(index.get_level_values(level)))


def level_named_by(rows: Rows) -> str | None:
    """What the rows' ids are called, as a level of their index or a column beside them."""
    name = rows.sequences if isinstance(rows.sequences, str) else getattr(rows.sequences, "name", 0)
    return name if isinstance(name, str) else None


def common_index(series: Mapping[str, Any]) -> pd.Index | None:
    """The labels that the series share, unless those only count from 0. Lengths must agree."""
    lengths = {name: len(values) for name, values in series.items()}
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(
            f"The lengths differ: {listing} rows. Give each one row for every step. Data that are "
            "no series reach the model through functools.partial."
        )
    index = _shared_index(series)
    is_counted = index is None or index.equals(pd.RangeIndex(len(index)))
    return None if is_counted else ordering.row_labels(index)


def _shared_index(series: Mapping[str, Any]) -> pd.Index | None:
    indexes = [
        (name, values.index)
        for name, values in series.items()
        if _is_pandas(values) and values.index.name != UNLABELLED
    ]
    for name, index in indexes[1:]:
        if len(index) == len(indexes[0][1]) and not index.equals(indexes[0][1]):
            raise ValueError(
                f"{indexes[0][0]} and {name} have different indexes, so their rows may not match. "
                "Align them, or pass plain arrays to pair rows by position."
            )
    return indexes[0][1] if indexes else None


def _is_pandas(values: RowsLike) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _is_list_of_arrays(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(getattr(part, "ndim", 0) for part in values)


def _cannot_be_a_table(values: Any) -> bool:
    return _is_list_of_arrays(values) and (values[0].ndim > 1 or len(set(map(len, values))) > 1)


def _common_lengths(series: Mapping[str, Any]) -> list[int]:
    first = next(name for name, values in series.items() if _cannot_be_a_table(values))
    lengths = [len(part) for part in series[first]]
    for name, values in series.items():
        is_list = isinstance(values, list | tuple) and all(map(pd.api.types.is_list_like, values))
        if not is_list or [len(part) for part in values] != lengths:
            raise ValueError(
                f"{first} is a list of {len(lengths)} sequences, so {name} must be a list of "
                f"arrays with the same lengths, which begin {lengths[:5]}."
            )
        columns = {(np.shape(part)[1:], frozenset(getattr(part, "columns", ()))) for part in values}
        if len(columns) > 1:
            raise ValueError(f"The sequences of {name} differ in their columns. Give all the same.")
    return lengths


def _joined(parts: Any) -> pd.DataFrame | np.ndarray | pd.Series:
    if not all(map(_is_pandas, parts)):
        if any(np.asarray(part).dtype.kind not in "biuf" for part in parts):
            return np.concatenate([np.asarray(part, object) for part in parts])
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
        return join(parts)
    are_counted = all(part.index.equals(pd.RangeIndex(len(part))) for part in parts)
    whole, first = pd.concat(parts, ignore_index=are_counted), parts[0]
    # Categories that differ between the parts would become plain text.
    if isinstance(first, pd.Series):
        return whole.astype("category") if first.dtype == "category" else whole
    return whole.astype(dict.fromkeys(first.select_dtypes("category"), "category"))


def _checked(lengths: Lengths, total: int) -> np.ndarray:
    counts = np.asarray(lengths)
    if counts.ndim != 1 or counts.dtype.kind not in "iu" or (counts < 1).any():
        raise ValueError("The length of each sequence must be a whole number, 1 or more.")
    if counts.sum() != total:
        raise ValueError(f"lengths add up to {counts.sum()}, but there are {total} rows.")
    return counts.astype(int)
