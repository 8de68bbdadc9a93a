"""Appending new rows to the data of a fit."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data.observations import Observations, as_numbers, common_index, read_covariates
from inhmm_jax.data.timeline import continue_index


def append_future(
    past: Observations, x_future: Any, covariates: Mapping[str, Any] | None, horizon: int | None
) -> tuple[Observations, pd.Index]:
    """The past followed by rows with no response, and the time of each new row."""
    if past.x is None and isinstance(x_future, numbers.Integral):
        x_future, horizon = None, int(x_future)
    x, extra = new_predictors(past, x_future, "x_future"), new_covariates(past, covariates)
    given = {"x_future": x_future} if x is not None else {}
    given |= dict({} if covariates is None else covariates)
    if horizon is not None:
        if not isinstance(horizon, numbers.Integral) or horizon < 1:
            raise ValueError(f"horizon must be a whole number, 1 or more, but it is {horizon!r}.")
        given["horizon"] = range(horizon)
    if not given:
        raise ValueError(
            "The fit has no predictor to tell how far ahead to forecast. Pass horizon=."
        )
    index, count = common_index(given), len(next(iter(given.values())))
    last_sequence = past.index[past.sequence == past.sequence[-1]]
    if index is None:
        index = continue_index(last_sequence, count)
    if index is None:
        index = pd.RangeIndex(1, count + 1, name="steps_ahead")
    return append_rows(past, x, np.full((count, *past.y.shape[1:]), np.nan), extra), index


def append_observed(
    past: Observations, x_new: Any, y_new: Any, covariates: Mapping[str, Any] | None
) -> Observations:
    """The past followed by new rows. If they carry times, those must be the very next ones."""
    x, extra = new_predictors(past, x_new, "x_new"), new_covariates(past, covariates)
    y = like(past.y, past.y_names, y_new, "y_new", missing_allowed=True)
    given = {"y_new": y_new} | ({} if x is None else {"x_new": x_new})
    index = common_index(given | dict({} if covariates is None else covariates))
    expected = continue_index(past.index[past.sequence == past.sequence[-1]], len(y))
    if index is not None and expected is not None:
        if index.dtype.kind == expected.dtype.kind == "f":
            wrong = ~np.isclose(index, expected, rtol=0, atol=(expected[0] - past.index[-1]) / 10)
        else:
            wrong = np.array([got != wanted for got, wanted in zip(index, expected, strict=True)])
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                "The new rows overlap or skip: the fit ends at "
                f"{past.index[-1]}, so new row {row} should "
                f"be at {expected[row]}, but it is at {index[row]}. Drop repeated rows, and give a "
                "skipped one with NaN for its response."
            )
    elif index is not None and past.index.is_unique and index.isin(past.index).any():
        raise ValueError(
            f"The new rows overlap the fit's at {index[index.isin(past.index)][0]}. Drop them."
        )
    longer, following = append_rows(past, x, y, extra), expected if index is None else index
    if following is None:
        return longer
    return dataclasses.replace(longer, index=past.index.append(following).rename(past.index.name))


def append_rows(
    past: Observations, x: np.ndarray | None, y: np.ndarray, covariates: dict[str, np.ndarray]
) -> Observations:
    """The rows continue the last sequence, and the index becomes the row number."""
    return dataclasses.replace(
        past,
        x=None if past.x is None or x is None else np.concatenate([past.x, x]),
        y=np.concatenate([past.y, y]),
        covariates={
            name: np.concatenate([old, covariates[name]]) for name, old in past.covariates.items()
        },
        sequence=np.pad(past.sequence, (0, len(y)), mode="edge"),
        index=pd.RangeIndex(len(past) + len(y)),
    )


def new_predictors(past: Observations, x: Any, name: str) -> np.ndarray | None:
    if past.x is None:
        if x is not None:
            raise ValueError(f"The fit has no predictor, so {name} must be None.")
        return None
    if x is None:
        raise ValueError(
            f"The fit has predictors {list(past.x_names)}, so {name} needs a row for each new step."
        )
    return like(past.x, past.x_names, x, name)


def new_covariates(
    past: Observations, covariates: Mapping[str, Any] | None
) -> dict[str, np.ndarray]:
    given = read_covariates(covariates)
    if set(given) != set(past.covariates):
        raise ValueError(
            f"The fit has the covariates {sorted(past.covariates)}, but {sorted(given)} were "
            "given. Pass the new values of each in covariates=."
        )
    arrays = {
        name: like(old, (), given[name], f"covariate {name!r}")
        for name, old in past.covariates.items()
    }
    for name, old in past.covariates.items():
        if (arrays[name] == arrays[name].astype(old.dtype)).all():
            arrays[name] = arrays[name].astype(old.dtype)
    return arrays


def like(
    old: np.ndarray, columns: tuple[str, ...], new: Any, name: str, *, missing_allowed: bool = False
) -> np.ndarray:
    """New rows in the shape of the old. Named columns are matched by name."""
    if isinstance(new, pd.DataFrame) and len(columns) == new.shape[1] > 1:
        new = new.rename(columns=str)
        if set(new.columns) == set(columns):
            new = new[list(columns)]
        elif not columns[0].endswith("0"):  # the training columns had names of their own
            raise ValueError(
                f"{name} has the columns {list(new.columns)}, but the fit has {list(columns)}."
            )
    array = as_numbers(name, new, missing_allowed=missing_allowed)
    width = old[0].size
    if array[0].size != width:
        raise ValueError(
            f"{name} has {array[0].size} columns, but the fit has {width}. "
            f"Give it the shape (steps, {width}), with a row for each new step."
        )
    return array.reshape(len(array), *old.shape[1:])
