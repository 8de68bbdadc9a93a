"""`read_table`."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from inhmm_jax.command.tables import (
    body,
    groups,
    header,
    numerals,
    regular,
    row_times,
    sources,
    wide,
)
from inhmm_jax.command.tables.codes import without_codes
from inhmm_jax.command.tables.header import Line
from inhmm_jax.command.tables.messages import Hints, note, option, quote, require_at_most
from inhmm_jax.command.tables.time_columns import Sample, joined

_SAMPLED = 200  # the rows from which other columns are judged
_MAX_WITNESSES = 8
_LEVELS = {"none", "nil"}  # among words, these are words like any other


def read_table(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    time: str | Sequence[str] | Literal[False] | None = None,
    group: str | Sequence[str] | None = None,
    only: str | Sequence[str] = (),
    factors: str | Sequence[str] = (),
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: str | Sequence[str] = (),
    not_missing: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a text, gzip, zip, Excel or Parquet file as numbers, on evenly spaced times in order.

    A skipped period becomes a row of NaN. What is assumed gives a `TableWarning`, and what is
    ambiguous a `ValueError` that names the argument which settles it.

    Args:
        path: the file.
        columns: the columns of numbers to read, whatever their case and spaces; they come back in
            this order, as the file spells them. By default all, with text left as text.
        time: the column of times, or those of their parts, from year to second. By default it
            is looked for. With False, or if there is none, the rows are numbered from 0.
        group: a column that tells several series apart. It comes first, and rows are sorted by it.
            Several columns become one, with " / " between their names and between their values.
        only: the groups to keep; by default all.
        factors: columns to read as categories with text levels, whether or not in `columns`.
        time_format: as for `strptime`, or "unix"; for times in a form that is not recognised.
        time_zone: such as "Europe/Paris", for local times across a change of clocks.
        date_order, weeks, decimal, delimiter, sheet: by default each is detected.
        encoding: of a text file that is neither Unicode nor cp1252.
        missing, not_missing: more spellings of a missing value; and numbers that are no codes.

    Returns:
        The columns as floats, indexed by time, and first by group if there is one.

    Example:
        >>> list(inhmm.read_table("cases.csv", ["cases", "rain"]))
        ['cases', 'rain']
    """
    spellings = numerals.MISSING | {str(text).strip().casefold() for text in _listed(missing)}
    values_too = list(map(float, _listed(not_missing)))
    hints = Hints(date_order, time_format, time_zone, weeks, decimal, spellings, values_too)
    if date_order not in (None, "dmy", "mdy", "ymd") or weeks not in (None, "iso", "mmwr"):
        raise ValueError("date_order must be 'dmy', 'mdy' or 'ymd', and weeks 'iso' or 'mmwr'.")
    if decimal not in (None, ".", ",") or (time_zone and time_zone not in available_timezones()):
        raise ValueError("decimal must be '.' or ',', and time_zone a name such as Europe/Paris.")
    wanted, time_names, group_names = _listed(columns), _listed(time), _listed(group)
    if only and not group_names:
        raise ValueError(f"To choose groups, name their column with {option('group', 'COLUMN')}.")
    asked = wanted + time_names + group_names + _listed(factors)
    names, rows, delimiter = sources.open_sheet(Path(path), asked, encoding, delimiter, sheet)
    if wanted and header.is_wide(names, wanted + group_names):
        (names, rows), time_names = wide.turned(names, rows, wanted + group_names), []
    time_names = [part for n in time_names for part in ([n] if n in names else n.split(","))]
    places, time_places, group_places = (
        [header.position(name, names) for name in some]
        for some in (wanted, time_names, group_names)
    )
    factor_places = dict.fromkeys(header.position(name, names) for name in _listed(factors))
    places += [place for place in factor_places if place not in places]
    if len(set(named := places + time_places + group_places)) < len(named):
        twice = next(names[place] for place in named if named.count(place) > 1)
        raise ValueError(f"Column {quote(twice)} is named twice. Give each column one role.")

    empty_rows: list[int] = []
    data = body.data_rows(rows, len(names), empty_rows)
    if len(names) > 1 and 0 not in group_places:  # a group may be named Total
        data = body.without_footer(data)
    sample = list(itertools.islice(data, _SAMPLED))
    sample = body.without_subheader(sample, names, places or range(len(names)))
    if not sample:
        raise ValueError("The table has a header but no rows. Check that it was saved whole.")
    if time is not False:
        seen = Sample(names, [row.cells for row in sample], places, group_places)
        time_places = seen.choose(time_places, time_format)
    others = [place for place in range(len(names)) if place not in time_places + group_places]
    places = [place for place in others if names[place]] if columns is None else places
    # A few columns of words may show why a date is repeated.
    words = [p for p in others if p not in places and header.is_word(sample[0].cells[p])]
    parts = (time_places, group_places, places, words[:_MAX_WITNESSES])
    cells = _collect(itertools.chain(sample, data), names, [p for part in parts for p in part])
    ends = np.cumsum([0, *map(len, parts)])
    dated, keys, values, witnesses = (cells.iloc[:, a:b] for a, b in itertools.pairwise(ends))

    source, kept = " with ".join(map(quote, dated)), pd.Series(True, cells.index)
    when = joined(dated) if time_places else None
    if when is not None:
        kept &= ~row_times.summaries(when, source)
    if group_places:
        named_groups = groups.names_of(keys[kept], None if when is None else when[kept])
        if only:
            kept &= groups.chosen(named_groups, _listed(only)).reindex(kept.index, fill_value=False)

    elsewhere = numerals.mark_shown_by(row.cells[place] for row in sample for place in others)

    def convert(column: pd.Series) -> pd.Series:
        if column.name in [names[place] for place in factor_places]:
            levels = column.map(groups.as_name)
            return levels.mask(levels.str.casefold().isin(spellings - _LEVELS)).astype("category")
        given = [cell for cell in column.iloc[:_SAMPLED] if not numerals.is_missing(cell)]
        words = [all(numerals.read(cell, mark) is None for mark in ".,") for cell in given]
        if columns is None and 2 * sum(words) > len(words):
            return column.map(lambda cell: str(cell).strip())
        return without_codes(numerals.to_numbers(column, hints, delimiter, elsewhere), values_too)

    table = pd.concat([values[kept][[]], *(convert(c) for _, c in values[kept].items())], axis=1)
    if group_places:
        table.insert(0, named_groups.name, named_groups)
    if when is not None:
        owners = table.iloc[:, 0] if group_places else pd.Series("", table.index)
        by_group = owners.groupby(owners).indices
        grids = row_times.place(when[kept], list(by_group.values()), source, hints)
        return regular.on_steps(table, when[kept], by_group, grids, witnesses)
    blank = [n for n in empty_rows if table.index[0] < n < table.index[-1]]
    if sum(map(bool, names)) == 1:  # where a blank line is an empty cell, unless all have one
        spacing = int(np.gcd.reduce(np.diff(table.index))) or 1
        steps = [n for n in blank if not (n - table.index[0]) % spacing]
        table = table.reindex(sorted([*table.index, *steps]))
    elif blank:
        note(f"Empty rows were left out, the first at row {blank[0]}. Write NA for a missing step.")
    if not group_places:
        return table.reset_index(drop=True)
    table = table.sort_values(table.columns[0], kind="stable")
    return table.set_axis(table.groupby(table.columns[0]).cumcount().to_numpy())


def _listed(names: Any) -> list[str]:
    is_one = isinstance(names, str | int | float)
    return [] if names is None or names is False else [names] if is_one else list(names)


def _collect(rows: Iterable[Line], names: Sequence[str], places: Sequence[int]) -> pd.DataFrame:
    kept = {row.number: [row.cells[place] for place in places] for row in rows}
    require_at_most(len(kept), "rows")
    return pd.DataFrame([*kept.values()], [*kept], [names[p] or "time" for p in places], object)
