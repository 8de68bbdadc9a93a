"""Appending new rows to the data of a fit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.data import ordering
from inhmm_jax.data.known_states import UNKNOWN
from inhmm_jax.data.new_rows import NewRows, read_new_rows
from inhmm_jax.data.notices import warn
from inhmm_jax.data.observations import Observations, on_the_calendar
from inhmm_jax.data.sequence_ids import ending_with, number_new_rows
from inhmm_jax.data.timeline import check_follows, continue_index, on_clock_of
from inhmm_jax.data.user_types import Ids, Lengths, RowsLike


def append_future(past: Observations, rows: NewRows) -> tuple[Observations, np.ndarray, pd.Index]:
    """The past followed by `rows`; the order that those were put in; and the time of each."""
    order, index, _ = _place(past, rows.labels, len(rows.y))
    if index is None:
        index = _next_labels(past, len(rows.y))
    if index is None:
        index = pd.RangeIndex(1, len(rows.y) + 1, name="steps_ahead")
    return append_rows(past, rows, order), order, index


def follows_fit(past: Observations, rows: NewRows) -> bool:
    """Whether the rows' labels say that they go on from the end of a sequence."""
    if rows.labels is None:
        return False
    sequence, _ = number_new_rows(past, rows.ids, len(rows.y))
    for number in np.unique(sequence[sequence < len(past.sequence_ids)]):
        own, index = ending_with(past, number), rows.labels[sequence == number]
        times = ordering.times_of(index)
        first = index[[0 if times is None else times.argmin()]]
        try:
            expected = _next_labels(own, 1)
            if _place(own, first, 1)[2] or (expected is not None and expected.equals(first)):
                return True
        except ValueError:
            continue
    return False


def append_observed(
    past: Observations,
    x_new: Any,
    y_new: RowsLike,
    covariates: Mapping[str, RowsLike] | None,
    sequences: Ids = None,
    *,
    lengths: Lengths = None,
    suffix: str = "_new",
) -> Observations:
    """The past, with each new row after the end of its sequence, and new sequences after the old.

    If the rows carry times, those must be the very next ones of their sequence. Errors name the
    arguments x and y with `suffix`.
    """
    new = read_new_rows(past, x_new, y_new, covariates, sequences, lengths, suffix, continues=True)
    index, sequences = new.labels, new.ids
    sequence, ids = number_new_rows(past, sequences, len(new.y))

    order, labels = np.argsort(sequence, kind="stable"), list[Any]()
    if sequences is not None and index is not None and _lengthens_table(past.index, index):
        labels.append(index[order])
    else:
        for number in np.unique(sequence):
            rows, place = np.flatnonzero(sequence == number), sequence[order] == number
            try:
                own_order, own = _labels_in(
                    past, number, None if index is None else index[rows], len(rows)
                )
            except ValueError as error:
                if len(ids) == 1:
                    raise
                raise ValueError(f"Sequence {ids[number]!r}: {error}") from None
            order[place] = rows[own_order]
            labels.append(own)

    longer = dataclasses.replace(
        append_rows(past, new, order),
        sequence=np.concatenate([past.sequence, sequence[order]]),
        sequence_ids=ids,
    )
    by_sequence = np.argsort(longer.sequence, kind="stable")
    if all(own is not None for own in labels):
        whole = past.index.append(labels).rename(past.index.name)
        if whole.is_unique or not _numbers_rows(past.index):
            longer = dataclasses.replace(longer, index=whole).rows(by_sequence)
            if len(ids) > (known := len(past.sequence_ids)):
                longer = on_the_calendar(longer, past, known, fills=past.fill_period is not None)
            return longer.filled(past)
    return dataclasses.replace(longer.rows(by_sequence), index=longer.index).filled(past)


def _numbers_rows(index: pd.Index) -> bool:
    """Whether the labels count the rows of the whole table, and not the steps of each sequence."""
    is_plain = index.name is None and index.dtype.kind in "iu" and index.is_unique
    return is_plain and ordering.times_of(index) is None


def _lengthens_table(past: pd.Index, new: pd.Index) -> bool:
    return _numbers_rows(past) and new.equals(pd.RangeIndex(len(new)) + past.max() + 1)


def _labels_in(
    past: Observations, number: int, index: pd.Index | None, count: int
) -> tuple[np.ndarray, pd.Index | None]:
    """The order of one sequence's new rows, and their labels in it if those can be known."""
    if number >= len(past.sequence_ids):
        return _first_labels(past, index, count)
    past = ending_with(past, number)
    order, index, is_checked = _place(past, index, count)
    expected = _next_labels(past, count)
    if index is not None and not is_checked:
        _check_labels(past, index, expected)
    return order, expected if index is None else index


def _first_labels(
    past: Observations, index: pd.Index | None, count: int
) -> tuple[np.ndarray, pd.Index | None]:
    """A new sequence may start at any time, but its labels must stand beside the fit's."""
    as_given, alone = np.arange(count), np.zeros(count, int)
    times, is_counted = ordering.times_of(past.index), past.index.dtype.kind in "iuf"
    if index is None and is_counted and (past.index[past.position == 0] == 0).all():
        return as_given, pd.RangeIndex(count)
    new = index
    if times is not None:
        if index is not None:
            new = on_clock_of(times, _times_beside(past, index))
        if new is None:
            raise ValueError(
                "The fit has no such sequence, and a new one needs times like the fit's, such as "
                f"{past.index[0]}. Give its rows a pandas index of them, or check the id."
            )
        new = new.rename(times.name)
    if index is None or new is None:
        return as_given, None
    order = ordering.time_order(new, alone, warn)
    if times is past.index:
        return order, new[order]
    if is_counted != (index.dtype.kind in "iuf"):
        return order, None
    return order, (index.astype(str) if isinstance(index, ordering.DATED) else index)[order]


def _last_labels(past: Observations) -> pd.Index:
    return past.index[past.sequence == past.sequence[-1]]


def _next_labels(past: Observations, count: int) -> pd.Index | None:
    if past.index.inferred_type != "string" or (times := ordering.times_of(past.index)) is None:
        return continue_index(_last_labels(past), count)
    ahead = continue_index(times[past.sequence == past.sequence[-1]], count)
    return None if ahead is None else ahead.astype(str)


def _times_beside(past: Observations, index: pd.Index) -> pd.Index:
    """The times of new labels. A few dates as text are read as the fit's many are."""
    if index.inferred_type == past.index.inferred_type == "string":
        both = ordering.times_of(past.index.append(index))
        return index if both is None else both[len(past) :].rename(index.name)
    return index if (times := ordering.times_of(index)) is None else times


def _place(
    past: Observations, index: pd.Index | None, count: int
) -> tuple[np.ndarray, pd.Index | None, bool]:
    """The order of the new rows, their labels in it, and whether those were checked as times."""
    as_given, times = np.arange(count), ordering.times_of(past.index)
    is_counted = past.index.name is not None and past.index.dtype.kind in "iuf"
    if times is None and is_counted and continue_index(_last_labels(past), 1) is not None:
        times = past.index
    if times is not None and not times[past.sequence == past.sequence[-1]].is_monotonic_increasing:
        warn(
            "The rows of this fit are not in time order, and it was fitted to them as they stood. "
            "New rows follow its last row, and not its latest. Fit again, which sorts them."
        )
        return as_given, index, False
    if index is None:
        return as_given, None, False
    new = None if times is None else on_clock_of(times, _times_beside(past, index))
    if times is None or new is None:
        order = ordering.time_order(index, np.zeros(count, int), warn)
        return order, index[order], False
    if new.hasnans:
        raise ValueError(f"New row {new.isna().argmax()} has no time. Give it one, or drop it.")
    order = new.argsort(kind="stable")
    check_follows(times, past.sequence, new[order])
    if times is past.index:
        return order, new[order], True
    # The fit's labels are text or intervals, and new ones must be too, to stand beside them.
    return order, (index.astype(str) if isinstance(index, ordering.DATED) else index)[order], True


def _check_labels(past: Observations, index: pd.Index, expected: pd.Index | None) -> None:
    """For labels that are not times like the fit's: row numbers must go on, and names be new."""
    if expected is not None:
        if index.dtype.kind == expected.dtype.kind == "f":
            wrong = ~np.isclose(index, expected, rtol=0, atol=(expected[0] - past.index[-1]) / 10)
        else:
            wrong = np.array([got != wanted for got, wanted in zip(index, expected, strict=True)])
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"The new rows overlap or skip: the fit ends at {past.index[-1]}, so new row {row} "
                f"should be at {expected[row]}, but it is at {index[row]}. Drop repeated rows, and "
                "give a skipped one with NaN for its response."
            )
    elif past.index.is_unique and index.isin(past.index).any():
        raise ValueError(
            f"The new rows overlap the fit's at {index[index.isin(past.index)][0]}. Drop them."
        )


def append_rows(past: Observations, rows: NewRows, order: np.ndarray) -> Observations:
    """The rows continue the last sequence, in `order`, and the index becomes the row number."""
    x, y, covariates = rows[:3]
    return dataclasses.replace(
        past,
        x=None if past.x is None or x is None else np.concatenate([past.x, x[order]]),
        y=np.concatenate([past.y, y[order]]),
        covariates={
            name: np.concatenate([old, covariates[name][order]])
            for name, old in past.covariates.items()
        },
        sequence=np.pad(past.sequence, (0, len(y)), mode="edge"),
        index=pd.RangeIndex(len(past) + len(y)),
        known=None if past.known is None else np.append(past.known, [UNKNOWN] * len(y)),
    )
