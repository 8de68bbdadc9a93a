"""From cells to numbers, with a decimal point or a decimal comma."""

import numbers
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inhmm_jax.data.tables.messages import note, option, quote

_WORDS = r"na n/a n.a. n.a nan nat null none nil missing nd n.d. n/d #n/a #na #n/v <na> \n"
_SIGNS = "- -- --- – — . .. ... … ? *** **** *****"
MISSING = frozenset(["", *_WORDS.split(), *_SIGNS.split()])
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPELLINGS = str.maketrans("−－０１２３４５６７８９．\u00a0\u202f\u2009'’", "--0123456789.     ")
_SENTINELS = (-99, -999, -9999)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"\d+|{grouped}|{indian}"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Style(NamedTuple):
    """What the user said, and what the rest of the file shows, of how numbers are written."""

    decimal: str | None
    missing: Collection[str]
    delimiter: str | None
    elsewhere: str | None  # the decimal mark that other columns must have


def read(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal | np.bool_) else None
    text = cell.strip().translate(_SPELLINGS)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    thousands = "," if decimal == "." else "."
    return float(text.replace(thousands, "").replace(" ", "").replace(",", "."))


def is_number(cell: Any) -> bool:
    return (
        any(read(cell, mark) is not None for mark in ".,") or str(cell).strip().lower() in _TRUTHS
    )


def mark_shown_by(cells: Iterable[Any]) -> str | None:
    """The decimal mark, if some cells need one and none needs the other."""
    fits = {tuple(read(cell, mark) is not None for mark in ".,") for cell in cells}
    needed = fits & {(True, False), (False, True)}
    return ".,"[needed.pop()[1]] if len(needed) == 1 else None


def is_missing(cell: Any, spellings: Collection[str] = MISSING) -> bool:
    return str(cell).strip().casefold() in spellings


def to_numbers(column: pd.Series, style: Style) -> pd.Series:
    """`column` is indexed by row number."""
    codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    given = np.array([not is_missing(cell, style.missing) for cell in distinct], bool)
    cells = distinct[given]
    if all(str(cell).strip().lower() in _TRUTHS for cell in cells):
        cells = [_TRUTHS[str(cell).strip().lower()] for cell in cells]
    readings = {mark: np.array([read(cell, mark) for cell in cells], float) for mark in ".,"}
    faults = {mark: ~np.isfinite(values) for mark, values in readings.items()}

    def describe(wrong: np.ndarray) -> str:
        code = np.flatnonzero(given)[wrong.argmax()]
        row = column.index[(codes == code).argmax()]
        return f"Column {quote(column.name)} has {quote(distinct[code])} in row {row}"

    mark = style.decimal or min(faults, key=lambda mark: faults[mark].sum())
    if faults[mark].any():
        neither = faults["."] & faults[","]
        if neither.any():
            factor = f" If it holds levels, pass --factor {quote(column.name)} (or factors=)."
            raise ValueError(
                f"{describe(neither)}, which is not a number. Correct it, leave the cell empty, "
                f"or pass {option('missing', 'TEXT')} if it means a missing value."
                f"{factor if neither.all() else ''}"
            )
        raise ValueError(
            f"{describe(faults[mark])}, but its decimal mark is '{mark}'. Write its numbers alike."
        )
    differs = readings["."] != readings[","]
    if style.decimal is None and differs.any() and not (faults["."] | faults[","]).any():
        settled = style.elsewhere or _mark_by_size(readings, differs, style.delimiter)
        if settled is None:
            raise ValueError(
                f"{describe(differs)}, whose mark may be decimal or may part thousands. Name the "
                f"decimal mark with --decimal . or {option('decimal', ',')}."
            )
        mark = settled
    values = np.full(len(distinct), np.nan)
    values[given] = readings[mark]
    values[np.isin(values, [read(text, ".") or np.nan for text in style.missing])] = np.nan
    if len(low := np.unique(values[values < 0])) == 1 and low[0] in _SENTINELS:
        note(
            f"Column {quote(column.name)} has {low[0]:.0f}, which was read as a number. If it "
            f"means a missing value, pass --missing={low[0]:.0f}."
        )
    return pd.Series(values[codes], column.index, name=column.name)


def _mark_by_size(
    readings: dict[str, np.ndarray], differs: np.ndarray, delimiter: str | None
) -> str | None:
    """Every mark has three digits after it, as in 1,234."""
    as_decimal = min(readings, key=lambda mark: np.abs(readings[mark][differs]).max())
    if as_decimal == "." and delimiter == ",":
        return "."
    # Among whole numbers in the hundreds, 1,234 is the next size up.
    plain = np.abs(readings["."][~differs]).max(initial=0)
    if max(100, np.abs(readings[as_decimal][differs]).min()) <= plain < 1000:
        return "," if as_decimal == "." else "."
    return "." if as_decimal == "." and delimiter != ";" else None
