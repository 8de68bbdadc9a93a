"""Finding a fit's sequences by their ids, and its rows once the sequences have grown."""

import dataclasses
import difflib
import re
from collections.abc import Hashable, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.data.encoding import decode_label, encode_label
from inhmm_jax.data.observations import Observations, number_sequences
from inhmm_jax.data.user_types import Ids


def is_one_id(past: Observations, value: object) -> bool:
    """Whether `value` names one sequence, and is not an id for each row. A tuple may be either."""
    if isinstance(value, tuple):
        has_tuples = any(isinstance(one, tuple) for one in past.sequence_ids)
        return has_tuples and not any(isinstance(part, tuple) for part in value)
    return not pd.api.types.is_list_like(value)


def find_sequence(past: Observations, name: Hashable) -> int | None:
    """The number of the sequence with this id, or None if there is none."""
    stored = decode_label(encode_label(name))  # as a fit would have kept it
    for number, known in enumerate(past.sequence_ids):
        if known in (name, stored):
            return number
    for known in past.sequence_ids:
        if str(known) == str(name):
            raise ValueError(
                f"The sequence id {name!r} reads like the fit's {known!r}, but is of another type. "
                f"Convert it to {type(known).__name__}."
            )
    return None


def end_to_end(parts: Sequence[Observations]) -> Observations:
    """One table of these, each a sequence of its own. The rows are numbered anew."""
    x, y, covariates = jax.tree.map(
        lambda *columns: np.concatenate(columns), *[(p.x, p.y, p.covariates) for p in parts]
    )
    return dataclasses.replace(
        parts[0],
        x=x,
        y=y,
        covariates=covariates,
        sequence=np.arange(len(parts)).repeat([len(part) for part in parts]),
        sequence_ids=tuple(part.sequence_ids[0] for part in parts),
        first_steps={part.sequence_ids[0]: int(part.calendar_steps[0]) for part in parts},
        index=pd.RangeIndex(len(y)),
        known=None,
    )


def refuse_misspelt(past: Observations, name: Hashable) -> None:
    """An id that the fit lacks starts a sequence, so a slip of the keys must not pass for one."""
    if not isinstance(name, str):
        return
    known = {_bare(one): one for one in past.sequence_ids if isinstance(one, str)}

    def alike(text: str) -> list[str]:
        numbered = [one for one in known if re.findall(r"\d+", one) == re.findall(r"\d+", text)]
        return difflib.get_close_matches(text, numbered, 2, 0.8)

    close = alike(_bare(name))
    # Ids such as "site a" and "site b" are alike by design.
    if close and (close[0] == _bare(name) or len(alike(close[0])) == 1):
        raise ValueError(
            f"The fit has no sequence {name!r}. Did you mean {known[close[0]]!r}? If it is a new "
            "one, give it an id that differs more."
        )


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def number_new_rows(
    past: Observations, sequences: Ids, count: int
) -> tuple[Int[np.ndarray, " count"], tuple[Hashable, ...]]:
    """Each new row's sequence, and all the ids: the fit's, and then those that it lacks."""
    if sequences is None:
        return np.full(count, past.sequence[-1]), past.sequence_ids
    each = [sequences] * count if is_one_id(past, sequences) else sequences
    (codes, names), ids, numbers = number_sequences(each, count), list(past.sequence_ids), []
    for name in names:
        if (number := find_sequence(past, name)) is None:
            refuse_misspelt(past, name)
            number = len(ids)
            ids.append(name)
        numbers.append(number)
    return np.array(numbers)[codes], tuple(ids)


def ending_with(past: Observations, number: int) -> Observations:
    """The same rows with one sequence moved to the end, where new rows follow it."""
    moved = past.rows(np.argsort(past.sequence == number, kind="stable"))
    sequence, old = pd.factorize(moved.sequence)
    ids = tuple(past.sequence_ids[n] for n in old)
    return dataclasses.replace(moved, sequence=sequence, sequence_ids=ids)


def rows_within(longer: Observations, past: Observations) -> Int[np.ndarray, " past"]:
    """Where each row of `past` is, now that its sequences have grown."""
    return np.searchsorted(longer.sequence, past.sequence) + past.position


def nearest_rows(past: Observations, longer: Observations) -> Int[np.ndarray, " longer"]:
    """For each row of `longer`, itself in `past`, or else the end of its sequence there.

    A new sequence takes the very first row, whose state is one that sequences start in.
    """
    rows = np.full(len(longer), -1)
    rows[rows_within(longer, past)] = np.arange(len(past))
    return np.where(longer.sequence > past.sequence[-1], 0, np.maximum.accumulate(rows))
