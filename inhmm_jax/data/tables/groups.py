"""The name of the series that each row belongs to."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from inhmm_jax.data.tables.messages import note, quote

JOINT = " / "
_PUNCTUATION = r"""[\s;:*†‡!?'"’`´。_]|[.,](?!\d)|(?<=[^\W\d])[-‐–](?=[^\W\d])"""


def as_name(cell: Any) -> str:
    if cell is None:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def names_of(columns: pd.DataFrame, when: pd.Series | None) -> pd.Series:
    """From all the columns. Spellings of a name are one group, unless they share a time."""
    parts = [column.map(as_name) for _, column in columns.items()]
    for part in parts:
        if (blank := part == "").any():
            raise ValueError(
                f"Column {quote(part.name)} is empty in row {blank.idxmax()}. "
                "Give every row a group."
            )
    names = parts[0].str.cat(parts[1:], sep=JOINT) if parts[1:] else parts[0]
    spellings: dict[str, list[str]] = {}
    for name in names.value_counts().index:
        spellings.setdefault(_bare(name), []).append(name)
    for usual, *others in (alike for alike in spellings.values() if len(alike) > 1):
        rows, listing = names.isin([usual, *others]), ", ".join(map(quote, [usual, *others]))
        if when is None or when[rows].duplicated().any():
            note(f"The groups {listing} were kept apart. If they are one, spell them alike.")
        else:
            note(f"The groups {listing} never share a time, so they were taken as one.")
            names = names.mask(rows, usual)
    return names.rename(JOINT.join(columns))


def chosen(names: pd.Series, only: Sequence[str]) -> pd.Series:
    """Marks the rows of the groups in `only`."""
    known, wanted = [str(name) for name in names.unique()], list[str]()
    for name in only:
        found = [name] if name in known else [one for one in known if _bare(one) == _bare(name)]
        if not found:
            nearest = ", ".join(map(quote, difflib.get_close_matches(name, known, 3, 0)))
            raise ValueError(f"There is no group {quote(name)}. The nearest are {nearest}.")
        wanted += found
    return names.isin(wanted)


def _bare(name: str) -> str:
    """Without case, width, accents and what only punctuates. Signs and decimal points stay."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", name))
    return re.sub(_PUNCTUATION, "", text.casefold())
