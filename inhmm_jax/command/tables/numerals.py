"""From cells to numbers, with a decimal point or a decimal comma."""

import numbers
import re
from collections.abc import Collection, Iterable
from decimal import Decimal

import numpy as np
import pandas as pd

from inhmm_jax.command.tables.messages import Hints, note, option, quote

_WORDS = r"na n/a n.a. n.a nan nat null none nil missing nd n.d. n/d #n/a #na #n/v <na> \n"
_SIGNS = "- -- --- – — . .. ... … : ? *** **** *****"
MISSING = frozenset(["", *_WORDS.split(), *_SIGNS.split()])
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_SPELLINGS = str.maketrans("−－０１２３４５６７８９．\u00a0\u202f\u2009'’", "--0123456789.     ")
_SYMBOL = re.compile(r"[A-Z]{0,2}\$|[¢£¥€₹₩₽₺₪₫₱฿%‰]")
# A footnote's mark, or the letters by which statistical offices mark a value as provisional, say.
# None of them is a multiplier such as k, M or bn, or a letter that is typed for a digit.
_FLAG = re.compile(
    r"(?<=[\d:%])\s*(?:[*#†‡]+|[(\[][A-Za-z]{1,2}[)\]]|[AC-JP-RUVXZac-fp-suvxz]"
    r"|(?<=\s)(?!bn|[cd]r)[b-fnprsuz]{1,3})\s*$"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    whole = rf"\d+|{grouped}|{indian}"
    number = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{number})(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read(cell: object, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, numbers.Real | Decimal | np.bool_) else None
    text, num_symbols = _SYMBOL.subn("", cell.translate(_SPELLINGS).strip(), 1)
    if num_symbols:  # accountants put a loss in brackets
        text = re.sub(r"^\s*(?:-|\((?=.*\)\s*$))\s*", "-", text).strip().removesuffix(")")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    thousands = "," if decimal == "." else "."
    return float(text.replace(thousands, "").replace(" ", "").replace(",", "."))


def is_number(cell: object) -> bool:
    return str(cell).strip().lower() in _TRUTHS or any(read(cell, m) is not None for m in ".,")


def mark_shown_by(cells: Iterable[object]) -> str | None:
    """The decimal mark, if some cells need one and none needs the other."""
    fits = {tuple(read(cell, mark) is not None for mark in ".,") for cell in cells}
    needed = fits & {(True, False), (False, True)}
    return ".,"[needed.pop()[1]] if len(needed) == 1 else None


def is_missing(cell: object, spellings: Collection[str] = MISSING) -> bool:
    return str(cell).strip().casefold() in spellings


def to_numbers(
    column: pd.Series, hints: Hints, delimiter: str | None, elsewhere: str | None
) -> pd.Series:
    """`column` is indexed by row. `elsewhere` is the decimal mark that other columns must have."""
    codes, distinct = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    bare = np.array([_FLAG.sub("", c) if isinstance(c, str) else c for c in distinct], object)
    given = np.array([not is_missing(cell, hints.missing) for cell in distinct], bool)
    given &= np.array([not is_missing(_SYMBOL.sub("", str(c)), hints.missing) for c in bare], bool)
    cells = bare[given]
    if all(str(cell).strip().lower() in _TRUTHS for cell in cells):
        cells = [_TRUTHS[str(cell).strip().lower()] for cell in cells]
    readings = {mark: np.array([read(cell, mark) for cell in cells], float) for mark in ".,"}
    faults = {mark: ~np.isfinite(values) for mark, values in readings.items()}

    def describe(wrong: np.ndarray) -> str:
        code = np.flatnonzero(given)[wrong.argmax()]
        row = column.index[(codes == code).argmax()]
        return f"Column {quote(column.name)} has {quote(distinct[code])} in row {row}"

    units = pd.Series(["".join(_SYMBOL.findall(str(cell))) for cell in cells])[readings["."] != 0]
    if units.nunique() > 1 + ("" in set(units) and "%" not in set(units)):
        odd = np.arange(len(cells)) == units.ne(units.mode()[0]).idxmax()
        raise ValueError(f"{describe(odd)}, which is in another unit. Write them all in one.")
    mark = hints.decimal or min(faults, key=lambda mark: faults[mark].sum())
    if (neither := faults["."] & faults[","]).any():
        factor = f" If it holds levels, pass --factor {quote(column.name)} (or factors=)."
        raise ValueError(
            f"{describe(neither)}, which is not a number. Correct it, leave the cell empty, or "
            f"pass {option('missing', 'TEXT')} if it means a missing value."
            + (factor if neither.all() else "")
        )
    if (odd := faults[mark]).any():
        raise ValueError(f"{describe(odd)}, but its decimal mark is '{mark}'. Write them alike.")
    differs = readings["."] != readings[","]
    if hints.decimal is None and differs.any() and not (faults["."] | faults[","]).any():
        mark = elsewhere or _mark_by_size(readings, differs, delimiter)
    if not mark:
        raise ValueError(
            f"{describe(differs)}, whose mark may be decimal or may part thousands. Name the "
            f"decimal mark with --decimal . or {option('decimal', ',')}."
        )
    values = np.full(len(distinct), np.nan)
    values[given] = readings[mark]
    said = np.array([read(text, one) for text in hints.missing for one in {".", mark}], float)
    values[np.isin(values, said)] = np.nan
    if (is_flagged := (bare != distinct)[given]).any():
        note(f"{describe(is_flagged)}. Such flags after numbers were left out.")
    return pd.Series(values[codes], column.index, name=column.name)


def _mark_by_size(
    readings: dict[str, np.ndarray], differs: np.ndarray, delimiter: str | None
) -> str:
    """Where every mark has three digits after it, as in 1,234. It is "" if nothing tells."""
    as_decimal = min(readings, key=lambda mark: np.abs(readings[mark][differs]).max())
    if as_decimal == "." and delimiter == ",":
        return "."
    # Among whole numbers in the hundreds, 1,234 is the next size up.
    plain = np.abs(readings["."][~differs]).max(initial=0)
    if max(100, np.abs(readings[as_decimal][differs]).min()) <= plain < 1000:
        return "," if as_decimal == "." else "."
    return "." if as_decimal == "." and delimiter != ";" else ""
