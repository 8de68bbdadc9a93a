"""Tables of results as text, in which names from a file stay text."""

import csv
import datetime
import functools
import numbers
import re
from collections.abc import Hashable, Mapping

import pandas as pd

from inhmm_jax.data.notices import printable


def as_csv(table: pd.DataFrame) -> str:
    """With the index if it is named, ISO dates, and no cell that a spreadsheet would run."""

    if any(name is not None for name in table.index.names):
        table = with_distinct_names(table).reset_index()
    safe = table.map(_inert).rename(columns=_inert)
    write = functools.partial(safe.to_csv, index=False, lineterminator="\n", float_format=_shortest)
    text = write()
    if re.search(r";|\\t", text):  # some spreadsheets part cells there; a tab is already spelt out
        return write(quoting=csv.QUOTE_NONNUMERIC)
    return text


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _inert(cell: object) -> object:
    if isinstance(cell, numbers.Number) or cell is pd.NaT or isinstance(cell, datetime.date):
        return cell
    text = printable(cell)
    is_formula = text.lstrip().startswith(tuple("=+-@")) and not re.fullmatch(r"-?[\d.]+", text)
    return "'" * is_formula + text


def as_text(table: pd.DataFrame) -> str:
    """For a terminal."""

    def shown(label: object) -> object:
        return printable(label) if isinstance(label, str) else label

    def number(value: float) -> str:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"

    safe = table.rename(index=shown, columns=shown).map(shown)
    return safe.rename_axis([shown(name) for name in table.index.names]).to_string(
        float_format=number
    )


def by_group(tables: Mapping[Hashable, pd.DataFrame], group: str | None) -> pd.DataFrame:
    table = tables[None] if None in tables else pd.concat(tables, names=[group])
    return with_distinct_names(table)


def with_distinct_names(table: pd.DataFrame) -> pd.DataFrame:
    """A level of the index gets an underscore if a later level or a column has its name."""
    taken, names = set(table.columns), list[Hashable]()
    for name in table.index.names[::-1]:
        while name is not None and name in taken:
            name = f"{name}_"
        taken.add(name)
        names.insert(0, name)
    return table.rename_axis(names)
