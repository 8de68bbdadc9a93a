"""The rows under a header that hold data: not units, comments, totals or notes."""

import re
from collections.abc import Iterable, Iterator, Sequence

from inhmm_jax.data.tables import dates, header, numerals, time_columns
from inhmm_jax.data.tables.header import Row
from inhmm_jax.data.tables.messages import note, option, quote

_MAX_FOOTER = 10
_MAX_SUBHEADER = 12


def data_rows(rows: Iterable[Row], width: int, empty_rows: list[int]) -> Iterator[Row]:
    for row in rows:
        # In a single column, a cell of "" is how a missing value is written.
        if not row.filled and not (width == 1 and row.cells == [""]):
            empty_rows.append(row.number)
            continue
        first = str(row.cells[0])
        if first.startswith("#") and (first[1:2] in ("", " ") or len(row.cells) != width):
            continue
        if len(row.cells) > width and (extra := Row(0, row.cells[width:]).filled):
            raise ValueError(
                f"Row {row.number} has more cells than the header has names, from "
                f"{quote(extra[0])} on. Put quotation marks around a cell that holds the "
                f"delimiter, or name it with {option('delimiter', 'MARK')}."
            )
        yield (
            row
            if len(row.cells) >= width
            else Row(row.number, [*row.cells, *[""] * (width - len(row.cells))])
        )


def without_footer(rows: Iterable[Row]) -> Iterator[Row]:
    """A total or a note under the data is left out. Among the data, it is an error later on."""
    held: list[Row] = []
    for row in rows:
        first = row.cells[0]
        is_words = isinstance(first, str) and first[:1].isalpha()
        if is_words and len(held) < _MAX_FOOTER and _is_footer(row):
            held.append(row)
        else:
            yield from (*held, row)
            held = []
    if held:
        note(f"Row {held[0].number}, {quote(held[0].cells[0])}, and any after it were left out.")


def _is_footer(row: Row) -> bool:
    first = row.cells[0]
    is_alone = len(row.filled) == 1 and not dates.is_date(first) and not numerals.is_missing(first)
    return (
        is_alone
        or re.match(r"(grand )?total\s*:?$|sum$|(source|notes?)\s*:", first, re.I) is not None
    )


def without_subheader(sample: list[Row], names: list[str], places: Sequence[int]) -> list[Row]:
    """Rows of units, tickers or ruling come before the data. One may name the time column."""

    def is_value(cell: object) -> bool:
        return numerals.is_number(cell) or dates.is_date(cell)

    numeric = [p for p in places if any(numerals.is_number(row.cells[p]) for row in sample)]
    has_key = 0 not in places and all(is_value(row.cells[0]) for row in sample[-3:])
    has_dates = has_key and (
        time_columns.is_time_name(names[0]) or dates.is_date(sample[-1].cells[0])
    )
    # Where rows have no times, a row of single dashes is a missing step.
    ruling, skipped = "[-=_]+" if has_dates else "[-=_]{3,}", 0
    for row in sample[:_MAX_SUBHEADER]:
        first = str(row.cells[0])
        has_units = any(not numerals.is_missing(row.cells[place]) for place in numeric)
        names_time = len(row.filled) == 1 and time_columns.is_time_name(first)
        is_labelled = has_key and header.is_word(first) and not re.search(r"\d", first)
        is_ruling = all(re.fullmatch(ruling, str(cell)) for cell in row.filled)
        if not (
            (is_labelled and not numerals.is_missing(first))
            or is_ruling
            or ((has_units or names_time) and not any(map(is_value, row.filled)))
        ):
            break
        names[0], skipped = first if names_time else names[0], skipped + 1
    if skipped:
        listing = ", ".join(str(row.number) for row in sample[:skipped])
        note(f"Rows under the header that hold no data, such as units, were left out: {listing}.")
    return sample[skipped:]
