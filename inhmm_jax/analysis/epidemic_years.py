"""The chance of an epidemic year: one whose total passes a quantile of the yearly totals."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.timeline import continue_index

_MIN_YEARS = 3


def epidemic_years(
    past: pd.Series,
    paths: Float[np.ndarray, "draws horizon"],
    ahead: pd.Index,
    q: float,
    period: int | None,
) -> pd.DataFrame:
    if not 0 < q < 1:
        raise ValueError(f"q must be strictly between 0 and 1, such as 0.75, but it is {q!r}.")
    before, *years, after = _years_with_neighbours(past.index, ahead, period)
    past_years, future_years = np.split(years, [len(past)])
    so_far = past.groupby(past_years).agg(lambda counts: counts.sum(skipna=False))
    whole = so_far.drop([before, future_years[0]], errors="ignore").dropna()
    if len(whole) < _MIN_YEARS:
        raise ValueError(
            f"The threshold needs {_MIN_YEARS} whole years with no gap, but the history has "
            f"{len(whole)}. Fit a longer series."
        )
    if future_years[0] == after:
        raise ValueError(
            f"The forecast ends before the year {after} does. Forecast to the end of that year."
        )
    threshold, rows = whole.quantile(q), {}
    for year in np.unique(future_years[future_years != after]):
        if np.isnan(known := so_far.get(year, 0.0)):
            raise ValueError(
                f"The year {year} has a missing count, so its total is not known. Add the draws of "
                "inhmm.impute to those of forecast.paths."
            )
        totals = known + paths[:, future_years == year].sum(1, dtype=float)
        rows[year] = ((totals > threshold).mean(), threshold, known, np.median(totals))
    columns = ["probability", "threshold", "so_far", "median"]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="year"), columns)


def _years_with_neighbours(
    past: pd.Index, ahead: pd.Index, period: int | None
) -> Int[np.ndarray, " steps"]:
    """The year of each step, and of one more at each end, which show what years are whole."""
    if period is not None:
        return np.arange(-1, len(past) + len(ahead) + 1) // whole_number("period", period, 1)
    if isinstance(past, pd.PeriodIndex | pd.DatetimeIndex):
        dates = past.to_timestamp() if isinstance(past, pd.PeriodIndex) else past
        earlier, later = continue_index(dates[::-1], 1), continue_index(dates, len(ahead) + 1)
        if earlier is not None and later is not None:
            return earlier.append([dates, later]).year.to_numpy()
    raise ValueError(
        "The series has no evenly spaced dates to tell its years by. Pass period=, the steps in a "
        "year, counted from the first row."
    )
