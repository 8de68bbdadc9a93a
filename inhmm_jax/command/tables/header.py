"""Finding the header among a table's first rows, and columns among its names."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from inhmm_jax.command.tables import numerals
from inhmm_jax.command.tables.messages import MAX_COLUMNS, option, quote, require_at_most
from inhmm_jax.data import date_formats

SEARCHED = 200  # the rows in which the header must lie
_COMPARED = 20  # the rows after it whose width should match
_MAX_LISTED = 40
_FEWEST_PERIODS = 6


class Line(NamedTuple):
    number: Any  # as an editor shows it, or the period of a table that was turned
    cells: list[Any]
    spans: Sequence[tuple[int, int]] = ()  # in aligned text, where each cell stands

    @property
    def filled(self) -> list[object]:
        return [cell for cell in self.cells if not isinstance(cell, str) or cell.strip()]


class Candidate(NamedTuple):
    # Wanted names; whether the next rows fit under it; their numbers under those names; words.
    merit: tuple[float, bool, int, int]
    row: Line
    following: Sequence[Line]

    def checked_names(self) -> list[str]:
        require_at_most(len(self.row.cells), "columns")
        if not any(str(cell).strip(" ,;|\t") for cell in self.row.cells):
            raise ValueError("The file is empty. Save a table with a header and rows.")
        if not self.merit[0] and 2 * self.merit[3] < len(self.row.filled):
            raise ValueError("The table has no header. Put a row of column names above the data.")
        return [""] * _has_row_names(self.row, self.following) + _names_in(self.row)


def simplified(name: object) -> str:
    """A name without its case, spaces and punctuation, but for a point between numbers."""
    words = re.split(r"[\s_.\-]+", unicodedata.normalize("NFKC", str(name)).casefold())
    return re.sub(r"(?<!\d)\.|\.(?!\d)", "", ".".join(words))


def find(rows: Sequence[Line], wanted: Sequence[str]) -> Candidate:
    rows = [row for row in rows if len(row.cells) > MAX_COLUMNS or row.filled]
    names, best = set(map(simplified, wanted)), Candidate((-1, False, 0, 0), Line(0, []), [])
    for place, row in enumerate(rows):
        following = rows[place + 1 : place + 1 + _COMPARED]
        width = len(row.cells) + _has_row_names(row, following)
        fitting = sum(len(o.cells) >= width and not any(o.cells[width:]) for o in following)
        own, fits = _names_in(row)[:MAX_COLUMNS], 2 * fitting >= len(following) > 0
        if best.merit[0] < len(names) and is_wide(own, wanted):
            return Candidate((len(names) - 0.5, fits, 0, 0), row, following)
        matches = {simplified(name): p for p, name in enumerate(own) if simplified(name) in names}
        below = (other.cells[p : p + 1] for other in following for p in matches.values())
        numbers = sum(numerals.is_number(cell) for cells in below for cell in cells)
        merit = (len(matches), fits, numbers, sum(map(is_word, row.cells[:MAX_COLUMNS])))
        if merit > best.merit:  # of equals the first, since data may be words too
            best = Candidate(merit, row, following)
    return best


def periods_across(names: Sequence[str]) -> tuple[str, dict[int, str]]:
    """If names are a run of periods: their unit, and each one's plain label, by its place."""
    texts = [date_formats.plain(name).removesuffix(".0") for name in names]

    def numbered(form: str) -> dict[int, int]:
        return {p: int(found[1]) for p, t in enumerate(texts) if (found := re.fullmatch(form, t))}

    named = {
        p: number for p, text in enumerate(texts) if (number := date_formats.month_number(text))
    }
    for months in (named, numbered(r"m?(0?[1-9]|1[0-2])")):
        if len(months) == 12 and (months is named or list(months.values()) == [*range(1, 13)]):
            return "months", {place: f"{number:02}" for place, number in months.items()}
    if list((quarters := numbered(r"q(?:tr)? ?([1-4])")).values()) == [1, 2, 3, 4]:
        return "quarters", {place: f"Q{number}" for place, number in quarters.items()}
    if len(names) < _FEWEST_PERIODS:
        return "periods", {}
    for unit, form, steps in (
        ("years", r"[a-z]{0,4}[ _]?([12]\d{3})(?: \[\w+\])?", ({1}, {5}, {10})),
        ("periods", r"x?([12]\d{3}[01]\d)", ({1}, {1, 89})),
    ):
        found = numbered(form)
        gaps = {abs(later - one) for one, later in itertools.pairwise(found.values())}
        if len(set(found.values())) >= _FEWEST_PERIODS and gaps in steps:
            return unit, {place: str(number) for place, number in found.items()}
    if not sum(map(date_formats.is_date, names[-_FEWEST_PERIODS:])) > 2:
        return "periods", {}
    dated = {
        p: n for p, n in enumerate(names) if not numerals.is_number(n) and date_formats.is_date(n)
    }
    return "periods", dated if len(set(dated.values())) >= _FEWEST_PERIODS else {}


def is_wide(names: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether a wanted name is no column, and the columns are periods."""
    return bool({*map(simplified, wanted)} - {*map(simplified, names)} and periods_across(names)[1])


def position(name: str, names: Sequence[str]) -> int:
    """Of the column with this name, or else with this name but for case and spaces."""
    exact = [place for place, other in enumerate(names) if other == name]
    close = [place for place, other in enumerate(names) if simplified(other) == simplified(name)]
    if len(found := exact or close) == 1:
        return found[0]
    if found:
        raise ValueError(f"{len(found)} columns are named {quote(name)}. Rename all but one.")
    known = {simplified(other): other for other in names if other}
    nearest = difflib.get_close_matches(simplified(name), known, 1, 0.4)
    nearest = [key for key in known if simplified(name) in key][:1] or nearest
    listing = ", ".join(map(quote, list(known.values())[:_MAX_LISTED]))
    raise ValueError(
        f"There is no column {quote(name)}."
        + (f" Did you mean {quote(known[nearest[0]])}?" if nearest else "")
        + f" The columns are {listing}{', …' * (len(known) > _MAX_LISTED)}."
        + f" If they look garbled, pass {option('encoding', 'NAME')}." * (not name.isascii())
    )


def _names_in(row: Line) -> list[str]:
    names = [" ".join(str(cell).split()) for cell in row.cells]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes a header
    return ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in names]


def is_word(cell: object) -> bool:
    return isinstance(cell, str) and re.match(r"\W*[^\W\d]", cell) is not None


def _has_row_names(row: Line, following: Sequence[Line]) -> bool:
    """R writes a header that is one cell short, above rows that are numbered from 1."""
    return len(following) > 2 and all(
        len(other.cells) == len(row.cells) + 1 and other.cells[0] == str(number) and other.cells[-1]
        for number, other in enumerate(following, 1)
    )
