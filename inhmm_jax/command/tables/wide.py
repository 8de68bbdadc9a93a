"""Tables with their periods across the top, turned so that each period has a row."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from inhmm_jax.command.tables import header
from inhmm_jax.command.tables.header import Line, simplified
from inhmm_jax.command.tables.messages import note, quote, require_at_most
from inhmm_jax.data import date_formats


def turned(
    names: Sequence[str], rows: Iterable[Line], wanted: Sequence[str]
) -> tuple[list[str], Iterator[Line]]:
    """A wanted name is a column of groups, or labels rows, or else names all the values."""
    (unit, periods), known = header.periods_across(names), set(map(simplified, names))
    groups = [header.position(name, names) for name in wanted if simplified(name) in known]
    series = {simplified(name): name for name in wanted if simplified(name) not in known}
    first, across = min(periods), f"The {unit} run across the columns"
    body = [row for row in rows if len(row.cells) > first and len(row.filled) > 1]
    # In a grid, each row holds the rest of the date: a year for months, or a month for years.
    rest = [_rest_of_date(row.cells[:first], unit) for row in body]
    if is_grid := unit in ("months", "quarters") or len(set(rest) - {""}) == 12:
        body = [row for row, own in zip(body, rest, strict=True) if own]
    if not body:
        header.position(next(iter(series.values())), names)  # which says that it is no column
    if is_grid and unit == "months" and periods[first] != "01":
        raise ValueError(
            f"{across} from {quote(names[first])}, so a row spans two years, and its label may be "
            "either. Save the table with a row for each month."
        )
    labels = [series.keys() & map(simplified, row.cells[:first]) for row in body]
    if len(series) == 1 and not any(labels) and (is_grid or groups or len(body) == 1):
        labels = [set(series)] * len(body)
    if lacking := sorted(series.keys() - set().union(*labels)):
        listing = ", ".join(quote(row.cells[0]) for row in body[:5])
        raise ValueError(
            f"{across}, but no row is labelled {quote(series[lacking[0]])}. Name a row, such as "
            f"{listing}; or name their column of labels with --group."
        )

    table: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row, own in zip(body, labels, strict=True):
        part = _rest_of_date(row.cells[:first], unit) if is_grid else ""
        for name, place in ((name, p) for name in own for p in periods if p < len(row.cells)):
            when = (periods[place], part) if unit == "years" else (part, periods[place])
            key = ("-".join(filter(None, when)), *(row.cells[p] for p in groups))
            if name in table.setdefault(key, {}):
                raise ValueError(
                    f"{across}, and row {row.number} repeats an earlier one. Name the column that "
                    "tells the rows apart with --group."
                )
            table[key][name] = row.cells[place]
        require_at_most(len(table), "rows")
    note(f"{across}, so each became a row.")
    long = (
        Line(repr(" / ".join(map(str, key))), [*key, *(values.get(name, "") for name in series)])
        for key, values in table.items()
        if Line(0, list(values.values())).filled
    )
    return ["period", *(names[place] for place in groups), *series.values()], long


def _rest_of_date(cells: Sequence[object], unit: str) -> str:
    for text in (date_formats.plain(cell).removesuffix(".0") for cell in cells):
        if unit == "years" and (month := date_formats.month_number(text)):
            return f"{month:02}"
        if unit in ("months", "quarters") and re.fullmatch(r"[12]\d{3}", text):
            return text
    return ""
