"""Tables of results as text, in which names from a file stay text."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from inhmm_jax.data.notices import printable


def as_csv(table: pd.DataFrame) -> str:
    """With the index if it is named, ISO dates, and no cell that a spreadsheet would run."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "" if pd.isna(value) else repr(float(value)).removesuffix(".0")
        text = printable(value)
        is_formula = text.lstrip().startswith(tuple("=+-@")) and not re.fullmatch(r"-?[\d.]+", text)
        text = "'" * is_formula + text
        # Some spreadsheets part cells at semicolons. A tab is already spelt out.
        is_plain = not re.search(r'[,;"]|\\t', text)
        return text if is_plain else '"' + text.replace('"', '""') + '"'

    if any(name is not None for name in table.index.names):
        table = with_distinct_names(table).reset_index()
    columns = [
        column.astype(str) if column.dtype.kind == "M" else column.map(cell)
        for _, column in table.items()
    ]
    rows = [map(cell, table.columns), *zip(*columns, strict=True)]
    return "".join((",".join(row) or '""') + "\n" for row in rows)


def as_text(table: pd.DataFrame) -> str:
    """For a terminal."""

    def shown(label: Any) -> Any:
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
