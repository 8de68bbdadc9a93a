"""Filling gaps in predictors from earlier rows alone."""

from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

Fill = Literal["previous", "seasonal"]
FILLS = ("previous", "seasonal")


def period_for(fill: object, period: float) -> int | None:
    """The steps between the rows that a gap is filled from; None if gaps are refused."""
    if fill is not None and not (isinstance(fill, str) and fill in FILLS):
        raise ValueError(f"fill must be one of {FILLS}, or None, but it is {fill!r}.")
    if fill == "seasonal" and round(period) < 2:
        raise ValueError(
            "Filling by season needs rows whose dates show a seasonal cycle. Give the rows a "
            "pandas index of dates, or fill with 'previous'."
        )
    return None if fill is None else 1 if fill == "previous" else round(period)


def describe(period: int) -> str:
    return "the last known value" if period == 1 else "the mean of their season in earlier rows"


def by_season(
    x: Float[np.ndarray, "time columns"], period: int
) -> Float[np.ndarray, "time columns"]:
    """By the mean of the season so far; or before any of it is known, by the first that is."""
    table, season = pd.DataFrame(x), np.arange(len(x)) % period
    totals, counts = (part.groupby(season).cumsum() for part in (table.fillna(0), table.notna()))
    return table.fillna(totals / counts.where(counts > 0)).groupby(season).bfill().to_numpy()


def from_earlier_rows(
    x: Float[np.ndarray, "time predictors"],
    sequence: Int[np.ndarray, " time"],
    period: int,
    fallback: Float[np.ndarray, " predictors"] | None = None,
) -> Float[np.ndarray, "time predictors"]:
    """By the mean of the season so far, or else by the last known value of the sequence.

    Before any is known, by `fallback`; or without one, by the first that is.
    """
    table = filled = pd.DataFrame(x)
    if period > 1:
        season = [sequence, table.groupby(sequence).cumcount() % period]
        totals, counts = (
            part.groupby(season).cumsum() for part in (table.fillna(0), table.notna())
        )
        filled = table.fillna(totals / counts.where(counts > 0))
    filled = filled.fillna(table.groupby(sequence).ffill())
    if fallback is None:
        return filled.fillna(table.groupby(sequence).bfill()).fillna(table.mean()).to_numpy()
    return filled.fillna(pd.Series(fallback)).to_numpy()
