"""The name of the series that each row belongs to."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

import pandas as pd

from inhmm_jax.command.tables.messages import note, quote

JOINT = " / "


def as_name(cell: object) -> str:
    text = str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
    return text.replace("\0", "").strip()


def names_of(columns: pd.DataFrame, when: pd.Series | None) -> pd.Series:
    """From all the columns. Spellings of a name are one group, unless they share a time."""
    parts = [column.map(as_name) for _, column in columns.items()]
    for part in parts:
        if (blank := part == "").any():
            raise ValueError(f"Row {blank.idxmax()} has no {quote(part.name)}. Give it a group.")
    names = parts[0].str.cat(parts[1:], sep=JOINT) if parts[1:] else parts[0]
    if names.nunique() < len(pd.concat(parts, axis=1).drop_duplicates()):
        raise ValueError(f"Two groups have one name, since a cell holds '{JOINT}'. Rename one.")
    spellings: dict[str, list[str]] = {}
    for name in names.value_counts().index:
        spellings.setdefault(re.sub(r"[\W_]", "", _bare(name)), []).append(name)
    for usual, *others in (alike for alike in spellings.values() if len(alike) > 1):
        rows, listing = names.isin([usual, *others]), ", ".join(map(quote, [usual, *others]))
        is_punctuated_apart = any(_bare(other) != _bare(usual) for other in others)
        if is_punctuated_apart or when is None or when[rows].duplicated().any():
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
    """Without case, width and accents. Punctuation stays: A* may be another grade than A."""
    text = re.sub("[\u0300-\u036f\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKD", name))
    return " ".join(text.casefold().split())
