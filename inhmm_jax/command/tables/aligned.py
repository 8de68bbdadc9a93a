"""Text whose columns are aligned with spaces."""

import re
from collections.abc import Iterable, Iterator

from inhmm_jax.command.tables import numerals
from inhmm_jax.command.tables.header import Line

# Where two spaces part the cells, one may stand inside a cell.
CELLS = {" ": re.compile(r'"[^"]*"|\S+'), "  ": re.compile(r"\S+(?: \S+)*")}


def split(lines: Iterable[str], gap: str, skip: int) -> Iterator[Line]:
    for number, line in enumerate(lines, skip + 1):
        found = list(CELLS[gap].finditer(line))
        # A comment's mark is no cell, though the comment may be the header.
        is_comment = len(found) > 1 and found[0][0] == "#"
        cells = [match[0].strip('"') for match in found[is_comment:]]
        cells[:is_comment] = [f"# {cell}" for cell in cells[:is_comment]]
        yield Line(number, cells, [match.span() for match in found[is_comment:]])


def under(names: Line, rows: Iterable[Line], width: int) -> Iterator[Line]:
    """In a row that lacks cells, each goes to the one name that stands above it."""
    for row in rows:
        if 0 < len(row.cells) < width and not row.cells[0].startswith("#"):
            above = [
                [place for place, (left, right) in enumerate(names.spans) if a < right and left < b]
                for a, b in row.spans
            ]
            cells = {
                one[0]: cell for one, cell in zip(above, row.cells, strict=True) if len(one) == 1
            }
            if len(cells) == len(row.cells) and len(names.cells) == width:
                row = Line(row.number, [cells.get(place, "") for place in range(width)])
            elif any(map(numerals.is_number, row.cells[1:])):
                raise ValueError(
                    f"Row {row.number} lacks a cell, and spaces cannot show which. Write NA there."
                )
        yield row
