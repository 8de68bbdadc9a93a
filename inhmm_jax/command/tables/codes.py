"""Numbers such as -9999 that stand for a missing value."""

import re
from collections.abc import Collection

import pandas as pd

from inhmm_jax.command.tables.messages import note, quote

_CODE = re.compile(
    r"-9|-9\.9+|-?9{2,}[89]?(\.9+)?|-?([78])\2{3,}(\.\2+)?"  # one digit, over and over
    r"|-?3276[678]|65535|-?214748364[78]|-?(1|9\.9\d*|3\.40\d*)e\+[23]\d"  # the limits of a type
)


def without_codes(column: pd.Series, not_missing: Collection[float]) -> pd.Series:
    """What looks like a code is one if it lies far from the other numbers. Doubt is an error."""
    counts = column.value_counts().drop(list(not_missing), errors="ignore")
    suspects = sorted((n for n in counts.index if _CODE.fullmatch(f"{n:.10g}")), key=abs)
    low, high = column[~column.isin(suspects)].agg(["min", "max"]).fillna(0)
    for value in suspects:
        text, is_repeated = f"{value:.10g}", counts[value] > 2 and abs(value) >= 999
        digits, is_only_negative = len(re.findall(r"\w", text)), value < 0 <= low
        gap = max(low - value, value - high) / max(high - low, high * (value > 0), 1e-9)
        if digits > 2 and (is_only_negative or (gap > 3 and (counts[value] > 2 or digits > 3))):
            note(f"In column {quote(column.name)}, {text} was read as a missing value.")
            column = column.mask(column == value)
        elif is_only_negative or gap > (0.1 if is_repeated else 1 if value > 0 else 0.5):
            raise ValueError(
                f"Column {quote(column.name)} has {text} in row {(column == value).idxmax()}, "
                f"which may be a code for a missing value. If it is, pass --missing={text}; and if "
                f"not, --not-missing={text} (in Python, missing= or not_missing=)."
            )
    return column
