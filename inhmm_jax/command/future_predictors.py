"""A table's predictors over the horizon: the raw ones are drawn, and then summed."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from inhmm_jax.analysis import bootstrap
from inhmm_jax.analysis.unknown_predictors import periods_of
from inhmm_jax.command.planning import Plan
from inhmm_jax.data import factors
from inhmm_jax.data.forecast_steps import MEMBER

_NUM_MEMBERS = 2000


def predictors_ahead(plan: Plan, window: int, period: float, seed: int) -> Any:
    """`x_future`: a table if all is known, and else an ensemble."""
    if plan.x is None:
        return None
    end, found = len(plan.y), factors.find_factors(plan.x)
    table = factors.with_indicators(plan.lagged, found)
    values, is_amount = table.to_numpy(float), table.columns.isin(plan.lagged.columns)
    first = int(np.isnan(values[:end]).any(1).argmin())
    members = values[None, end:]
    if np.isnan(members).any():
        steps, periods = np.arange(end - first), periods_of(plan.y.index, period)
        history = bootstrap.History(values[first:end], steps, steps)
        members = np.tile(members, (_NUM_MEMBERS, 1, 1))
        members = bootstrap.draw_ahead(
            bootstrap.Past(history, periods), members, len(steps), np.random.default_rng(seed)
        )
    before = np.broadcast_to(
        values[end - window + 1 : end], (len(members), window - 1, table.shape[1])
    )
    windows = np.lib.stride_tricks.sliding_window_view(np.hstack([before, members]), window, 1)
    members = np.where(is_amount, windows.sum(-1), members)
    if found:  # by level, since a pooled fit may have more than this group
        levels = factors.as_given(members.reshape(-1, table.shape[1]), table.columns, found)
        members = levels.to_numpy(object).reshape(*members.shape[:2], -1)
    if len(members) == 1:
        return pd.DataFrame(members[0], columns=plan.lagged.columns)
    coords = {"predictor": plan.lagged.columns}
    return xr.DataArray(members, coords, (MEMBER, "step", "predictor"))
