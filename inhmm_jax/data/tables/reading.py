"""`read_table`."""

import itertools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from inhmm_jax.data.tables import (
    body,
    dates,
    groups,
    header,
    numerals,
    sources,
    steps,
    time_columns,
    times,
    wide,
)
from inhmm_jax.data.tables.header import Row
from inhmm_jax.data.tables.messages import MAX_ROWS, NO_TIME, note, option, quote, require_at_most
from inhmm_jax.data.tables.weeks import CALENDARS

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
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a text, gzip, zip, Excel or Parquet file as numbers, on evenly spaced times in order.

    A skipped period becomes a row of NaN. What is assumed gives a `TableWarning`, and what is
    ambiguous a `ValueError` that names the argument which settles it.

    Args:
        path: the file.
        columns: the columns of numbers to read, whatever their case and spaces; they come back in
            this order, as the file spells them. By default all, with text left as text.
        time: the column of times, or those of a year and its month, week or quarter. By default it
            is looked for. With False, or if there is none, the rows are numbered from 0.
        group: a column that tells several series apart. It comes first, and rows are sorted by it.
            Several columns become one, with " / " between their names and between their values.
        only: the groups to keep; by default all.
        factors: columns to read as categories with text levels, whether or not in `columns`.
        date_order, weeks, decimal, delimiter, encoding, sheet: by default each is detected.
        missing: more spellings of a missing value, such as "-999".

    Example:
        >>> list(inhmm.read_table("cases.csv", ["cases", "rain"]))
        ['cases', 'rain']
    """
    if date_order not in (None, *dates.ORDERS) or decimal not in (None, ".", ","):
        raise ValueError(f"date_order must be one of {dates.ORDERS}, and decimal '.' or ','.")
    if weeks not in (None, *CALENDARS):
        raise ValueError(f"weeks must be one of {tuple(CALENDARS)}, but it is {weeks!r}.")
    wanted, time_names, group_names = _listed(columns), _listed(time), _listed(group)
    if only and not group_names:
        raise ValueError(f"To choose groups, name their column with {option('group', 'COLUMN')}.")
    asked = wanted + time_names + group_names + _listed(factors)
    names, rows, delimiter = sources.open_sheet(Path(path), asked, encoding, delimiter, sheet)
    if wanted and header.is_wide(names, wanted + group_names):
        (names, rows), time_names = wide.turned(names, rows, wanted + group_names), []
    time_names = [part for name in time_names for part in _split_unless_named(name, names)]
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
        seen = [row.cells for row in sample]
        time_places = time_columns.choose(time_places, names, seen, places, group_places)
    others = [place for place in range(len(names)) if place not in time_places + group_places]
    places = [place for place in others if names[place]] if columns is None else places
    # A few columns of words may show why a date is repeated.
    words = [p for p in others if p not in places and header.is_word(sample[0].cells[p])]
    parts = (time_places, group_places, places, words[:_MAX_WITNESSES])
    cells = _collect(itertools.chain(sample, data), names, [p for part in parts for p in part])
    ends = np.cumsum([0, *map(len, parts)])
    dated, keys, values, witnesses = (cells.iloc[:, a:b] for a, b in itertools.pairwise(ends))

    source, kept = " with ".join(map(quote, dated)), pd.Series(True, cells.index)
    when = time_columns.joined(dated) if time_places else None
    if when is not None:
        kept &= ~times.summaries(when, source)
    if group_places:
        named_groups = groups.names_of(keys[kept], None if when is None else when[kept])
        if only:
            kept &= groups.chosen(named_groups, _listed(only)).reindex(kept.index, fill_value=False)
    values = values[kept]

    spellings = numerals.MISSING | {str(text).strip().casefold() for text in _listed(missing)}
    elsewhere = numerals.mark_shown_by(row.cells[place] for row in sample for place in others)
    style = numerals.Style(decimal, spellings, delimiter, elsewhere)
    table = _as_numbers(values, style, [names[place] for place in factor_places], columns is None)
    if group_places:
        table.insert(0, named_groups.name, named_groups)
    if when is not None:
        grid = times.place(when[kept], source, date_order, weeks)
        return _on_steps(table, when[kept], grid, witnesses, is_grouped=bool(group_places))
    if inner := [number for number in empty_rows if table.index[0] < number < table.index[-1]]:
        note(f"Empty rows were left out, the first at row {inner[0]}. Write NA for a missing step.")
    if not group_places:
        return table.reset_index(drop=True)
    table = table.sort_values(table.columns[0], kind="stable")
    return table.set_axis(table.groupby(table.columns[0]).cumcount().to_numpy())


def _listed(names: Any) -> list[str]:
    if names is None or names is False:
        return []
    return [names] if isinstance(names, str) else list(names)


def _split_unless_named(name: str, names: Sequence[str]) -> list[str]:
    return [name] if name in names else name.split(",")


def _collect(rows: Iterable[Row], names: Sequence[str], places: Sequence[int]) -> pd.DataFrame:
    numbers, kept = [], []
    for row in rows:
        numbers.append(row.number)
        kept.append([row.cells[place] for place in places])
        require_at_most(len(kept), MAX_ROWS, "rows")
    return pd.DataFrame(kept, numbers, [names[place] or "time" for place in places], object)


def _as_numbers(
    cells: pd.DataFrame, style: numerals.Style, factors: Sequence[str], keeps_text: bool
) -> pd.DataFrame:
    def convert(column: pd.Series) -> pd.Series:
        if column.name in factors:
            levels = column.map(groups.as_name)
            return levels.mask(levels.str.casefold().isin(set(style.missing) - _LEVELS)).astype(
                "category"
            )
        given = [cell for cell in column.iloc[:_SAMPLED] if not numerals.is_missing(cell)]
        words = [all(numerals.read(cell, mark) is None for mark in ".,") for cell in given]
        if keeps_text and 2 * sum(words) > len(words):
            return column.map(lambda cell: str(cell).strip())
        return numerals.to_numbers(column, style)

    return pd.concat([cells.iloc[:, :0], *(convert(column) for _, column in cells.items())], axis=1)


def _on_steps(
    table: pd.DataFrame,
    when: pd.Series,
    grid: steps.Grid,
    witnesses: pd.DataFrame,
    *,
    is_grouped: bool,
) -> pd.DataFrame:
    step = pd.Series(grid.step, table.index)
    owners = table.iloc[:, 0] if is_grouped else pd.Series("", table.index)
    _refuse_repeats(step, owners, when, witnesses)
    _refuse_wide_gaps(grid, when)
    spans = step.groupby(owners).agg(["min", "max"])
    require_at_most(length := int((spans["max"] - spans["min"] + 1).sum()), MAX_ROWS, "steps")
    every_step = np.concatenate([np.arange(low, high + 1) for low, high in spans.to_numpy()])
    every_group = spans.index.repeat(spans["max"] - spans["min"] + 1)
    places = pd.MultiIndex.from_arrays([owners, step]).get_indexer(
        pd.MultiIndex.from_arrays([every_group, every_step])
    )
    index = grid.labels().rename(when.name)
    whole = (
        table.reset_index(drop=True)
        .reindex(places)
        .set_axis(index[every_step] if is_grouped else index)
    )
    if is_grouped:
        whole[table.columns[0]] = every_group
    if length > len(table):
        first = whole.index[places < 0].astype(str)[0]
        note(f"Skipped periods became missing values: {length - len(table)}, the first at {first}.")
    return whole


def _refuse_repeats(
    step: pd.Series, owners: pd.Series, when: pd.Series, witnesses: pd.DataFrame
) -> None:
    if (repeated := pd.concat([owners, step], axis=1).duplicated()).any():
        row = repeated.idxmax()
        earlier = ((step == step[row]) & (owners == owners[row])).idxmax()
        cure = f"; or if the file holds several series, pass {option('group', 'COLUMN')}"
        cure = "" if owners[row] else cure
        if len(differ := witnesses.columns[witnesses.loc[row] != witnesses.loc[earlier]]):
            cure = f"; or since they differ in that column, add {option('group', quote(differ[0]))}"
        raise ValueError(
            f"The date {quote(when[row])} in row {row} repeats that of row {earlier}. Keep one row "
            f"for each period{cure}."
        )


def _refuse_wide_gaps(grid: steps.Grid, when: pd.Series) -> None:
    distinct = np.unique(grid.step)
    if grid.num_skipped > max(3 * len(distinct), 24):
        widest = np.diff(distinct).argmax()
        before, after = (when.index[(grid.step == distinct[widest + n]).argmax()] for n in (0, 1))
        raise ValueError(
            f"Most periods have no row. The widest gap is from {quote(when[before])} in row "
            f"{before} to {quote(when[after])} in row {after}. Correct a mistyped date, or "
            f"{NO_TIME}."
        )
