"""The steps that a forecast is asked for: of which sequences, and with what known about them."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from inhmm_jax.data import new_rows
from inhmm_jax.data.extension import append_future
from inhmm_jax.data.layouts import Rows
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequence_ids import find_sequence, is_one_id
from inhmm_jax.data.user_types import Ids, RowsLike

MEMBER = "member"


class Future(NamedTuple):
    past: Observations  # up to the end of one sequence
    extended: Observations  # and then the steps ahead, with NaN for what is not known
    times: pd.Index  # of those steps
    members: Float[np.ndarray, "members horizon predictors"] | None  # if x is an ensemble

    def without_other_sequences(self) -> "Future":
        own = slice(int(np.searchsorted(self.extended.sequence, self.extended.sequence[-1])), None)
        return self._replace(past=self.past.rows(own), extended=self.extended.rows(own))


def futures_of(
    whole: Observations,
    x_future: RowsLike | Mapping[Hashable, RowsLike] | None,
    covariates: Mapping[str, RowsLike] | None,
    horizon: int | None,
    sequence: Ids,
    *,
    alone: bool = False,
) -> tuple[dict[int, Future], bool]:
    """By the number of each sequence that was asked for; and whether a dict of them is wanted."""
    x_future, covariates, sequence, is_split = split_by_index(whole, x_future, covariates, sequence)
    asked, is_several = _numbers_of(whole, sequence)
    x_by_id = is_split or (is_several and isinstance(x_future, Mapping))
    by_id = is_split or (is_several and _is_by_id(whole, covariates))
    futures = {}
    for number in asked:
        x = _entry(whole, x_future, "x_future", number) if x_by_id else x_future
        extra = _entry(whole, covariates, "covariates", number) if by_id else covariates
        try:
            future = _future_of(whole, number, x, extra, horizon)
        except ValueError as error:
            if not is_several:
                raise
            raise ValueError(f"Sequence {whole.sequence_ids[number]!r}: {error}") from None
        futures[number] = future.without_other_sequences() if alone else future
    return futures, is_several


def split_by_index(
    whole: Observations,
    x: RowsLike | None,
    covariates: Mapping[str, RowsLike] | None,
    sequence: Ids,
) -> tuple[Any, Any, Any, bool]:
    """A table whose index holds the ids, as dicts by id; the sequences; and whether it was one."""
    covariates = new_rows.without_scalars(whole, covariates)
    if isinstance(x, Mapping) or _is_by_id(whole, covariates):
        return x, covariates, sequence, False
    rows = new_rows.with_ids(whole, Rows(x, None, covariates, None))
    if rows.sequences is None:
        return x, covariates, sequence, False
    codes, ids = pd.factorize(pd.Series(rows.sequences, dtype=object))
    parts = {
        name: rows.each(lambda values, own=codes == code: _chosen(values, own), None)
        for code, name in enumerate(ids)
    }
    if sequence is None or (isinstance(sequence, str) and sequence == whole.level):
        sequence = list(ids) if len(ids) > 1 else ids[0]
    xs, extras = ({name: part[field] for name, part in parts.items()} for field in (0, 2))
    return xs, extras, sequence, True


def _chosen(values: RowsLike, is_chosen: np.ndarray) -> pd.Series:
    return (values if isinstance(values, pd.Series | pd.DataFrame) else np.asarray(values))[
        is_chosen
    ]


def _is_by_id(whole: Observations, covariates: Mapping[str, RowsLike] | None) -> bool:
    return isinstance(covariates, Mapping) and set(covariates) != set(whole.covariates)


def _future_of(
    whole: Observations,
    number: int,
    x: RowsLike | None,
    covariates: Mapping[str, RowsLike] | None,
    horizon: int | None,
) -> Future:
    if whole.x is None and isinstance(x, numbers.Integral):
        raise ValueError(f"The fit has no predictors. To forecast {x} steps, pass horizon={x}.")
    x, members = _ensemble(whole, x)
    count, name = _horizon(x, covariates, horizon), whole.sequence_ids[number]
    if x is None and whole.x is not None:
        x = _unknown(whole, count)
    blank = new_rows.no_responses(whole, count)
    rows = new_rows.read_new_rows(whole, x, blank, covariates, name, None, "_future", is_ahead=True)
    if number <= whole.sequence[-1]:
        past = whole.rows(slice(whole.sequence_ends[number] + 1))
        extended, order, times = append_future(past, rows)
    else:
        extended = new_rows.standing_alone(whole, rows)
        if len(extended) > count:
            raise ValueError("The future rows skip steps. Give one row for each, with NaN for x.")
        past, times = extended.rows(slice(0)), extended.index
        order = np.arange(count) if rows.labels is None else rows.labels.get_indexer(times)
        times = pd.RangeIndex(1, count + 1, name="steps_ahead") if rows.labels is None else times
    return Future(past, extended, times, None if members is None else members[:, order])


def _horizon(x: Any, covariates: Any, horizon: int | None) -> int:
    if horizon is not None and (not isinstance(horizon, numbers.Integral) or horizon < 1):
        raise ValueError(f"horizon must be a whole number, 1 or more, but it is {horizon!r}.")
    given = [x, *(dict(covariates).values() if hasattr(covariates, "items") else ())]
    count = next((len(values) for values in given if np.ndim(values)), horizon)
    if count is None:
        raise ValueError("Nothing tells how far ahead to forecast. Pass horizon=.")
    if horizon not in (None, count):
        raise ValueError(f"horizon is {horizon}, but there are {count} future rows. Omit it.")
    return count


def _unknown(whole: Observations, count: int) -> np.ndarray:
    return np.full((count, len(whole.predictors_as_given)), np.nan)


def _ensemble(whole: Observations, x: Any) -> tuple[Any, np.ndarray | None]:
    """The first member as a table, and all of them in the fit's columns; or else `x` itself."""
    if not hasattr(x, "dims"):
        return x, None
    if MEMBER not in x.dims:
        return x.to_pandas(), None
    if x.ndim not in (2, 3) or not x.size:
        raise ValueError(
            f"x_future has the dimensions {dict(x.sizes)}. An ensemble has members, steps, and "
            "perhaps predictors, in that order."
        )
    x = x.transpose(MEMBER, ...)
    first, stacked = x[0].to_pandas(), x.values.reshape(-1, *x.shape[2:])
    table = (
        pd.Series(stacked, name=x.name)
        if x.ndim == 2
        else pd.DataFrame(stacked, None, first.columns)
    )
    members: Any = new_rows.predictors_like(whole, table, "x_future", may_lack=True)
    return first, members.reshape(*x.shape[:2], -1)


def _numbers_of(data: Observations, sequence: Any) -> tuple[list[int], bool]:
    """The numbers of the sequences that were asked for, and whether a dict of them is wanted."""
    count = len(data.sequence_ids)
    if sequence is None:
        return [count - 1], False
    if isinstance(sequence, str) and sequence == "all" and "all" not in data.sequence_ids:
        return list(range(count)), True
    is_several = not is_one_id(data, sequence)
    asked = [_number_of(data, name) for name in (sequence if is_several else [sequence])]
    if not asked:
        raise ValueError("sequence is empty. Pass an id, a list of ids, or 'all'.")
    return asked, is_several


def _number_of(data: Observations, name: Hashable) -> int:
    if (number := find_sequence(data, name)) is None:
        ids = ", ".join(map(repr, data.sequence_ids[:8])) + ", ..." * (len(data.sequence_ids) > 8)
        raise ValueError(
            f"The fit has no sequence {name!r}. Its sequences are {ids}. If they have parameters "
            "of their own, inhmm.forecast(..., new=True) draws a new one from the population."
        )
    return number


def _entry(data: Observations, given: Any, argument: str, number: int) -> Any:
    name = data.sequence_ids[number]
    if name in given:
        return given[name]
    for key in given:
        if find_sequence(data, key) == number:
            return given[key]
    raise ValueError(
        f"{argument} has no rows for the sequence {name!r}, but for {list(given)[:8]}. Give rows "
        "for each sequence that is to be forecast."
    )
