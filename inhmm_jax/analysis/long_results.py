"""Forecasts, states and decodings of a batch, as long tables. Each indexes as the batch does."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from inhmm_jax.analysis.notebook import titled_table
from inhmm_jax.analysis.predictive_distribution import LEVELS, Forecast
from inhmm_jax.data.known_states import NEW
from inhmm_jax.results.by_series import BySeries


class BatchForecast(BySeries[Forecast]):
    """What `forecast` gives for a batch: a `Forecast` for each series."""

    def to_dataframe(self, q: Sequence[float] = LEVELS) -> pd.DataFrame:
        """The mean and quantiles `q`: a row for each series and step."""
        return self._by_forecast(lambda one: one.to_dataframe(q))

    def epidemic_years(self, *, q: float = 0.75, period: int | None = None) -> pd.DataFrame:
        """`Forecast.epidemic_years`: a row for each series and year."""
        return self._by_forecast(lambda one: one.epidemic_years(q=q, period=period))

    def _by_forecast(self, table_of: Callable[..., object]) -> pd.DataFrame:
        def of_series(found: Any) -> pd.DataFrame:
            is_by_sequence = isinstance(found, dict)
            return (
                BySeries(found, "sequence")._long(table_of) if is_by_sequence else table_of(found)
            )

        return self._long(of_series)

    def _repr_html_(self) -> str:
        return titled_table(self._title, self.to_dataframe([0.5]))


def _long(name: str, *, absent: float | None = None) -> property:
    """A property that stacks the attribute `name`, with `absent` for a state that is lacking."""

    def stacked(self: BySeries[Any]) -> pd.DataFrame | pd.Series:
        table = self._long(lambda one: getattr(one, name))
        if absent is None:
            return table
        return table[sorted(table, key=lambda state: state == NEW)].fillna(absent)

    return property(stacked, doc=f"Each series' `{name}`, under a first level for the series.")


class BatchStates(BySeries[Any]):
    """What `states` gives for a batch. Each series numbers its own states."""

    table = _long("table")
    probabilities = _long("probabilities", absent=0.0)
    best_path = _long("best_path")
    num_states = _long("num_states")
    relevance = _long("relevance")

    def _repr_html_(self) -> str:
        return titled_table(self._title, self.table)


class BatchDecoding(BySeries[Any]):
    """What `decode` gives for a batch. Each series numbers its own states."""

    filtered = _long("filtered", absent=0.0)
    smoothed = _long("smoothed", absent=0.0)
    viterbi = _long("viterbi")
    log_density = _long("log_density")
