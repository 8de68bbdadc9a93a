"""The limits on a table, and how to speak of what is in one."""

import warnings
from collections.abc import Collection
from typing import NamedTuple

from inhmm_jax.data.notices import printable

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 200 * 2**20, 1_000_000, 2_000  # on disk, and unpacked
NO_TIME = "pass --no-time (in Python, time=False) to take the rows as they stand"
_MAX_QUOTED = 60


class TableWarning(UserWarning):
    """Something in a table was assumed, filled in or left out."""


class Hints(NamedTuple):
    """What the user said of a file, in the arguments of `read_table`."""

    date_order: str | None
    time_format: str | None
    time_zone: str | None
    weeks: str | None
    decimal: str | None
    missing: Collection[str]
    not_missing: Collection[float]


def note(message: str) -> None:
    warnings.warn(message, TableWarning, stacklevel=2)


def require_at_most(amount: int, what: str) -> None:
    if amount > (limit := {"bytes": MAX_BYTES, "rows": MAX_ROWS, "columns": MAX_COLUMNS}[what]):
        raise ValueError(
            f"The table has more than {limit:,} {what}, which is the limit. Save only the rows "
            "and columns that you need."
        )


def option(name: str, example: str) -> str:
    """An option, as the command and as Python spell it."""
    return f"--{name.replace('_', '-')} {example} (in Python, {name}=)"


def quote(cell: object) -> str:
    text = str(cell)
    return f"'{printable(text[:_MAX_QUOTED])}{'…' * (len(text) > _MAX_QUOTED)}'"
