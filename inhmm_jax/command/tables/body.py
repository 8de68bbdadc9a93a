"""The rows under a header that hold data: not units, comments, totals or notes."""

import re
from collections.abc import Iterable, Iterator, Sequence

from inhmm_jax.command.tables import header, numerals
from inhmm_jax.command.tables.header import Line
from inhmm_jax.command.tables.messages import note, option, quote
from inhmm_jax.command.tables.time_columns import is_time_name
from inhmm_jax.data import date_formats

_MAX_FOOTER = 10
_MAX_SUBHEADER = 12


def data_rows(rows: Iterable[Line], width: int, empty_rows: list[int]) -> Iterator[Line]:
    last_cells, longer = set[object](), []
    for row in rows:
        # In a single column, a cell of "" is how a missing value is written.
        if not row.filled and not (width == 1 and row.cells == [""]):
            empty_rows.append(row.number)
            continue
        first, cells = str(row.cells[0]), [*row.cells, *[""] * (width - len(row.cells))]
        if first.startswith("#") and (first[1:2] in ("", " ") or len(row.cells) != width):
            continue
        if extra := Line(0, cells[width:]).filled:
            longer.append((row.number, cells[width - 1], str(extra[0])))
        elif len(last_cells) < 100:
            last_cells.add(cells[width - 1])
        yield Line(row.number, cells)
    # A stray delimiter pushes the last cell along, which is no remark if it may be a value.
    ends_in_number = 2 * sum(map(numerals.is_number, last_cells)) > len(last_cells)
    for number, last, more in longer:
        is_value = re.match(r"\W*\d", more) or numerals.is_missing(more)
        if is_value or not (ends_in_number or header.is_word(last)):
            raise ValueError(
                f"Row {number} has more cells than the header has names, from {quote(more)} on. "
                f"Quote a cell that holds the delimiter, or pass {option('delimiter', 'MARK')}."
            )
    if longer:
        note(f"Remarks after the last column were left out, the first in row {longer[0][0]}.")


def without_footer(rows: Iterable[Line]) -> Iterator[Line]:
    """A total or a note under the data is left out. Among the data, it is an error later on."""
    held: list[Line] = []
    for row in rows:
        first = row.cells[0]
        is_words = isinstance(first, str) and (first[:1].isalpha() or first == "```")
        if is_words and len(held) < _MAX_FOOTER and _is_footer(row):
            held.append(row)
        else:
            yield from (*held, row)
            held = []
    if held:
        note(f"Row {held[0].number}, {quote(held[0].cells[0])}, and any after it were left out.")


def _is_footer(row: Line) -> bool:
    first = row.cells[0]
    is_alone = (
        len(row.filled) == 1 and not date_formats.is_date(first) and not numerals.is_missing(first)
    )
    return is_alone or bool(re.match(r"(?i)(grand )?total\s*:?$|sum$|(source|notes?)\s*:", first))


def without_subheader(sample: list[Line], names: list[str], places: Sequence[int]) -> list[Line]:
    """Rows of units, tickers or ruling come before the data. One may name the time column."""

    def is_value(cell: object) -> bool:
        return numerals.is_number(cell) or date_formats.is_date(cell)

    numeric = [p for p in places if any(numerals.is_number(row.cells[p]) for row in sample)]
    has_key = 0 not in places and all(is_value(row.cells[0]) for row in sample[-3:])
    has_dates = has_key and (is_time_name(names[0]) or date_formats.is_date(sample[-1].cells[0]))
    # Where rows have no times, a row of single dashes is a missing step.
    ruling, skipped = "[-=_]+" if has_dates else "[-=_]{3,}", 0
    for row in sample[:_MAX_SUBHEADER]:
        first = str(row.cells[0])
        has_units = any(not numerals.is_missing(row.cells[place]) for place in numeric)
        names_time = len(row.filled) == 1 and is_time_name(first)
        is_labelled = has_key and header.is_word(first) and not re.search(r"\d", first)
        is_ruling = all(re.fullmatch(ruling, str(cell)) for cell in row.filled)
        is_words = (has_units or names_time) and not any(map(is_value, row.filled))
        if not (is_ruling or is_words or (is_labelled and not numerals.is_missing(first))):
            break
        names[0], skipped = first if names_time else names[0], skipped + 1
    if skipped:
        listing = ", ".join(str(row.number) for row in sample[:skipped])
        note(f"Rows under the header that hold no data, such as units, were left out: {listing}.")
    return sample[skipped:]
