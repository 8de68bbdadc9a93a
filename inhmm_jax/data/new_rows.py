"""The one way in for rows that come after a fit: read by its columns, its ids and its calendar."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from inhmm_jax.data import layouts, notices, ordering
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.factors import new_indicators
from inhmm_jax.data.layouts import Rows
from inhmm_jax.data.observations import Observations, number_sequences, on_the_calendar
from inhmm_jax.data.sequence_ids import find_sequence, is_one_id, refuse_misspelt
from inhmm_jax.data.user_series import in_type_of, like, read_covariates, read_scalars
from inhmm_jax.data.user_types import Lengths, RowsLike


class NewRows(NamedTuple):
    """In the fit's columns, and in the order given."""

    x: Float[np.ndarray, "rows *predictors"] | None
    y: Float[np.ndarray, "rows *responses"]
    covariates: dict[str, np.ndarray]
    labels: pd.Index | None
    ids: list[Any] | None  # of each row's sequence


def read_new_rows(
    past: Observations,
    x: RowsLike | None,
    y: RowsLike,
    covariates: Mapping[str, RowsLike] | None,
    sequences: Any = None,
    lengths: Lengths = None,
    suffix: str = "",
    *,
    continues: bool = False,
    is_ahead: bool = False,
) -> NewRows:
    """Errors name x and y with `suffix`. Rows that are ahead may have NaN anywhere."""
    rows = with_ids(past, Rows(x, y, without_scalars(past, covariates), sequences), lengths)
    x, y, covariates, sequences, _ = layouts.as_one_table(rows, lengths, needs_ids=continues)
    predictors = predictors_like(past, x, f"x{suffix}", is_ahead or past.fill_period is not None)
    extra = _covariates(past, covariates, is_ahead)
    response = like(past.y, past.given_names.get("y"), y, f"y{suffix}", missing_allowed=True)
    if sequences is not None and is_one_id(past, sequences):
        sequences = [sequences] * len(response)
    given = {f"y{suffix}": y, f"x{suffix}": x, "the argument sequences": sequences}
    given |= dict({} if covariates is None else covariates)
    index = layouts.common_index({k: values for k, values in given.items() if values is not None})
    if isinstance(sequences, pd.DataFrame):
        sequences = sequences.itertuples(index=False, name=None)
    ids = None if sequences is None else list(sequences)
    return NewRows(predictors, response, extra, index, ids)


def without_scalars(past: Observations, covariates: Any) -> Any:
    """The fit keeps those covariates that were single numbers, so they need not be given again."""
    if not isinstance(covariates, Mapping):
        return covariates
    for name, value in covariates.items():
        if name in past.scalars and not np.all(np.asarray(value) == past.scalars[name]):
            raise ValueError(
                f"The covariate {name!r} was the number {past.scalars[name]} in the fit, and so "
                "cannot change. Leave it out; or fit with a value for each row."
            )
    return {name: value for name, value in covariates.items() if name not in past.scalars}


def with_ids(past: Observations, rows: Rows, lengths: Lengths = None) -> Rows:
    """With the ids that a level of the index holds, if one does, in place of that level."""
    index, asked = rows.labels, rows.sequences
    names_a_level = isinstance(asked, str) and index is not None and asked in index.names
    if names_a_level or lengths is not None:
        return rows
    if isinstance(asked, str) and asked == past.level and find_sequence(past, asked) is None:
        raise ValueError(
            f"sequences is {asked!r}, but the rows' index has no level of that name. Keep the "
            "level, as .loc[[id]] does, or pass the id itself."
        )
    if index is None or (level := _level_of_ids(past, index, asked is None)) is None:
        return rows
    found = layouts.by_level(rows, level)
    if asked is not None:
        each = [asked] * len(index) if is_one_id(past, asked) else list(asked)
        if isinstance(asked, pd.DataFrame) or any(isinstance(one, tuple) for one in each):
            return rows
        for given, labelled in zip(each, found.sequences, strict=False):
            if given != labelled:
                raise ValueError(
                    f"The rows' index says that they are of {labelled!r}, but {given!r} was asked "
                    "for. Omit the id, or drop that level of the index."
                )
    return found


def _level_of_ids(past: Observations, index: pd.Index, may_be_new: bool) -> int | None:
    if past.level is not None and past.level in index.names:
        return list(index.names).index(past.level)
    if past.sequence_ids == (0,) or index.nlevels == 1:
        return None
    times = ordering.row_labels(index)
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    others = list(range(len(levels) - (times is None)))  # with no times, the last counts the steps
    others = [n for n in others if times is None or not levels[n].equals(times)]
    known = [n for n in others if levels[n].isin(past.sequence_ids).any()]
    is_clear = may_be_new and len(others) == 1 and times is not None
    is_clear = is_clear and None in (past.level, index.names[others[0]])
    return next(iter(known), others[0] if is_clear else None)


def standing_alone(past: Observations, rows: NewRows) -> Observations:
    """The rows as sequences that start afresh, put in order as `fit` would."""
    sequence, ids = number_sequences(rows.ids, len(rows.y))
    for name in () if rows.ids is None else ids:
        if find_sequence(past, name) is None:
            refuse_misspelt(past, name)
    data = dataclasses.replace(
        past,
        x=rows.x,
        y=rows.y,
        covariates=rows.covariates,
        sequence=sequence,
        sequence_ids=ids,
        index=pd.RangeIndex(len(rows.y)) if rows.labels is None else rows.labels,
        known=None,
        first_steps={name: past.first_steps.get(name, 0) for name in ids},
    )
    data = data.rows(ordering.time_order(data.index, sequence, notices.warn))
    if past.calendar is None or ordering.times_of(data.index) is None:
        return on_the_calendar(data, fills=past.fill_period is not None)
    return on_the_calendar(data, past, fills=past.fill_period is not None)


def count_rows(x: Any, covariates: Mapping[str, Any] | None, sequences: Any) -> tuple[Any, int]:
    """x, which may stand for the number of steps where there is no predictor, and that number."""
    if isinstance(x, numbers.Number):
        return None, whole_number("x, as a number of steps,", x, 1)
    given = {"x": x, **dict({} if covariates is None else covariates), "sequences": sequences}
    series = {name: values for name, values in given.items() if pd.api.types.is_list_like(values)}
    if not series:
        raise ValueError("Nothing tells how many steps to draw. Pass their number as x.")
    layouts.common_index(series)
    return x, len(next(iter(series.values())))


def no_responses(past: Observations, count: int) -> Float[np.ndarray, "count *responses"]:
    return np.full((count, *past.y.shape[1:]), np.nan)


def predictors_like(
    past: Observations, x: RowsLike | None, name: str, may_lack: bool
) -> np.ndarray | None:
    if past.x is None:
        if x is not None:
            raise ValueError(f"The fit has no predictor, so {name} must be None.")
        return None
    if x is None:
        raise ValueError(
            f"The fit has predictors {list(past.predictors_as_given)}, so {name} needs a row for "
            "each new step."
        )
    x = new_indicators(x, past.x_names, past.factors, name)
    return like(past.x, past.given_names.get("x"), x, name, missing_allowed=may_lack, is_x=True)


def _covariates(
    past: Observations, covariates: Mapping[str, RowsLike] | None, may_lack: bool
) -> dict[str, np.ndarray]:
    given = read_covariates(covariates, missing_allowed=may_lack)
    if single := set(read_scalars(covariates)) & set(past.covariates):
        raise ValueError(f"The covariate {single.pop()!r} needs a value for each new row.")
    if set(given) != set(past.covariates):
        raise ValueError(
            f"The fit has the covariates {sorted(past.covariates)}, but {sorted(given)} were "
            "given. Pass the new values of each in covariates=."
        )
    values, arrays = dict({} if covariates is None else covariates), {}
    for name, old in past.covariates.items():
        columns, label = past.given_names.get(name), f"covariate {name!r}"
        columns = None if old[0].size == 1 else columns  # its keyword says which it is
        new = like(old, columns, values[name], label, missing_allowed=may_lack)
        arrays[name] = in_type_of(old, new)
    return arrays
