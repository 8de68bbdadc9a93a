"""The limits on a table, and how to speak of what is in one."""

import unicodedata
import warnings
from typing import Any

MAX_BYTES = 200 * 2**20  # on disk, and unpacked
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000
NO_TIME = "pass --no-time (in Python, time=False) to take the rows as they stand"
_MAX_QUOTED = 60


class TableWarning(UserWarning):
    """Something in a table was assumed, filled in or left out."""


def note(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)


def require_at_most(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise ValueError(
            f"The table has more than {limit:,} {what}, which is the limit. Save only the rows "
            "and columns that you need."
        )


def option(name: str, example: str) -> str:
    """An option, as the command and as Python spell it."""
    return f"--{name.replace('_', '-')} {example} (in Python, {name}=)"


def printable(text: Any) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cf", "Cs") else letter
        for letter in str(text)
    )


def quote(cell: Any) -> str:
    text = str(cell)
    return f"'{printable(text[:_MAX_QUOTED])}{'…' * (len(text) > _MAX_QUOTED)}'"
