"""The predictors and covariates of a backtest, as they could be had at an origin."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from inhmm_jax.analysis import bootstrap
from inhmm_jax.data import factors, filling
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.forecast_steps import MEMBER
from inhmm_jax.data.observations import Observations

Known = Mapping[Any, int] | Literal["all"] | None
Features = Callable[[Any], Any]

_NUM_MEMBERS = 500  # `features` is called once for each


class AtOrigin(NamedTuple):
    x: Any  # of the rows before the origin
    x_future: Any
    covariates_ahead: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Hindsight:
    """All the rows, and how far past an origin each input may be read."""

    data: Observations
    horizon: int
    known: Mapping[str, int]
    features: Features | None
    period: int
    cycles: tuple[float, ...]  # that the predictors may follow

    def at(self, end: int, seed: int) -> AtOrigin:
        """`end` is the number of rows before the origin."""
        data = self.data
        covariates = {
            name: self._cut(name, values, end) for name, values in data.covariates.items()
        }
        if data.x is None:
            return AtOrigin(None, None, covariates)
        table = data.x.reshape(len(data), -1)
        owners = [factors.given_columns([name], data.factors)[0] for name in data.x_names]
        ahead = np.column_stack(
            [self._cut(*pair, end) for pair in zip(owners, table.T, strict=True)]
        )
        if self.features is None:
            return AtOrigin(self._as_given(table[:end]), self._as_given(ahead), covariates)
        rows, rng = np.arange(end), np.random.default_rng([seed, end])
        members = np.tile(ahead, (_NUM_MEMBERS if np.isnan(ahead).any() else 1, 1, 1))
        history = bootstrap.History(table[:end], rows, rows)
        members = bootstrap.draw_ahead(bootstrap.Past(history, self.cycles), members, end, rng)
        made = (self._made_from(np.concatenate([table[:end], one])) for one in members)
        future = np.stack([one[end:] for one in made])
        past = self._made_from(table[:end])
        past = filling.by_season(past.reshape(end, -1), self.period).reshape(past.shape)
        dims = (MEMBER, "step", "predictor")[: future.ndim]
        return AtOrigin(past, xr.DataArray(future, dims=dims), covariates)

    def _cut(self, name: str, values: np.ndarray, end: int) -> np.ndarray:
        ahead = values[end : end + self.horizon].astype(float)
        ahead[self.known.get(name, 0) :] = np.nan
        return ahead

    def _as_given(self, table: np.ndarray) -> np.ndarray | pd.Series | pd.DataFrame:
        data: Any = self.data
        given = factors.as_given(table, data.x_names, data.factors)
        return given.iloc[:, 0] if data.x.ndim == 1 else given

    def _made_from(self, table: np.ndarray) -> np.ndarray:
        raw = table[:, 0] if self.data.x is not None and self.data.x.ndim == 1 else table
        made = np.asarray(raw if self.features is None else self.features(raw.copy()), float)
        if len(made) != len(table):
            raise ValueError(
                f"features must keep every row, but it made {len(made)} from {len(table)}."
            )
        return made


def steps_known(known: Known, data: Observations, horizon: int) -> dict[str, int]:
    """By the name of each predictor or covariate that is known ahead at all."""
    predictors = data.predictors_as_given
    names = (*predictors, *data.covariates)
    if isinstance(known, str) and known == "all":
        return dict.fromkeys(names, horizon)
    if not isinstance(known, Mapping | None):
        raise TypeError(
            f"known must be 'all', or map names to steps as in {{'rain': 1}}, but it is {known!r}."
        )
    steps = {}
    for key, count in (known or {}).items():
        is_place = isinstance(key, numbers.Integral) and int(key) in range(len(predictors))
        name = str(key) if str(key) in names or not is_place else predictors[key]
        if name not in names:
            raise ValueError(f"known names {key!r}, but the predictors and covariates are {names}.")
        steps[name] = (
            horizon if count in ("all", np.inf) else whole_number(f"known[{key!r}]", count, 0)
        )
    return steps
