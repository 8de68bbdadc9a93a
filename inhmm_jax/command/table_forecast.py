"""`forecast_table`, and its result."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from inhmm_jax.analysis.forecast import forecast
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.command import text_output
from inhmm_jax.command.future_predictors import predictors_ahead
from inhmm_jax.command.group_fits import fit_plans
from inhmm_jax.command.model_choice import choose_models
from inhmm_jax.command.planning import Plan, Request, check_pooling, plan_groups
from inhmm_jax.command.results_folder import save as save_results
from inhmm_jax.data.filling import Fill
from inhmm_jax.graphics import style
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.diagnostics import diagnostics
from inhmm_jax.results.store import Fit


@dataclasses.dataclass(frozen=True, repr=False)
class TableForecast:
    """What `forecast_table` returns.

    Attributes:
        model: the model that was fitted; with groups, that of the longest.
        model_code: the Python that makes it again, for use with a saved fit.
        group: the name of the column of groups, or None.
        fits, forecasts: by group; without groups, under the key None. So is a pooled fit.
        models: by group. One that is too short to show a season has a model without it.
    """

    model: Model
    model_code: str
    group: str | None
    fits: dict[Hashable, Fit]
    forecasts: dict[Hashable, Forecast]
    models: dict[Hashable, Model]

    def diagnostics(self) -> pd.DataFrame:
        """As `inhmm.diagnostics` gives them for a fit, or for a batch."""
        return diagnostics(self.fits.get(None, self.fits))

    def to_dataframe(self) -> pd.DataFrame:
        """The mean and quantiles of each step ahead, and of each group."""
        tables = {
            name: one.to_dataframe().rename_axis(
                ["response"] * (one.paths.ndim == 3) + [one.index.name or "step"]
            )
            for name, one in self.forecasts.items()
        }
        return text_output.by_group(tables, self.group)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write forecast.csv, and a picture and a fit of each series: all of them, or none."""
        fits = {name: idata for name, idata in self.fits.items() if idata}
        pictures = {name: functools.partial(self._picture, name) for name in self.forecasts}
        tables = {"forecast": self.to_dataframe()}
        save_results(Path(folder), "forecast", tables, fits, pictures, overwrite=overwrite)

    def _picture(self, name: Hashable) -> Figure:
        count = self.forecasts[name].history.shape[1]
        figure = Figure(figsize=(9, 2 + 2 * count), layout="constrained")
        for number, ax in enumerate(figure.subplots(count, squeeze=False)[:, 0]):
            self.forecasts[name].plot(ax, response=number)
        figure.axes[0].set_title("" if name is None else style.plain(name))
        return figure

    def __repr__(self) -> str:
        return f"<TableForecast of {len(self.forecasts)} series by {self.model_code}>"


def forecast_table(
    table: pd.DataFrame,
    response: str | Sequence[str],
    predictors: str | Sequence[str] = (),
    *,
    group: str | None = None,
    pool: bool = False,
    horizon: int | None = None,
    lag: int = 0,
    window: int = 1,
    period: float | None = None,
    fill: Fill | None = None,
    model: str = "auto",
    seed: int = 0,
    **fit_options: Any,
) -> TableForecast:
    """Choose a ready-made model for a table, fit it, and forecast from the last known response.

    Future predictors come from trailing rows with no response, or from the lag. Failing both they
    are drawn for each path, as `forecast` draws them.

    Args:
        table: evenly spaced rows, as `read_table` gives them.
        response, predictors, group: names of columns, or lists of them. Each group is fitted
            apart. A predictor that is a Categorical is a factor, with no lag or window.
        pool: fit the groups' counts together, with `surveillance(pooled=True)`.
        horizon: the steps to forecast; by default the trailing rows, or 3 if there are none.
        lag, window: each predictor is summed over `window` steps that end `lag` steps earlier.
        period: the steps in a seasonal cycle, or 1 for none; by default the dates tell.
        fill: how to fill gaps in predictors, as for `fit`.
        model: "auto", "surveillance", "switching" or one of its families, or one of the paper's.
        seed, fit_options: as for `fit`.

    Returns:
        A `TableForecast`, which holds the fits too.

    Example:
        >>> table = inhmm.read_table("cases.csv")
        >>> result = inhmm.forecast_table(table, "cases", "rain", lag=3)
        >>> len(result.to_dataframe())
        3
    """
    predictors = [predictors] if isinstance(predictors, str) else predictors
    request = Request(horizon, lag, window, period, fill)
    plans, period = plan_groups(table, response, predictors, group, request)
    if pool:
        check_pooling(plans, period, model)
    choices = choose_models(
        model, {name: plan.y for name, plan in plans.items()}, period, pool=pool
    )
    choice = choices[max(plans, key=lambda name: len(plans[name].y))]
    fits = fit_plans(choices, plans, pool, {"seed": seed, **fit_options})
    ahead = functools.partial(predictors_ahead, window=window, period=period, seed=seed)
    if pool:
        forecasts = _from_one_fit(choice.model, fits[None], plans, ahead, seed)
    else:
        forecasts = {
            name: forecast(choices[name].model, fits[name], ahead(plan), plan.horizon, seed=seed)
            for name, plan in plans.items()
            if fits[name]  # a failed one has been warned of
        }
    models = {name: one.model for name, one in choices.items()}
    return TableForecast(choice.model, choice.code, group, fits, forecasts, models)


def _from_one_fit(
    model: Model,
    idata: Fit,
    plans: Mapping[Hashable, Plan],
    ahead: Callable[[Plan], Any],
    seed: int,
) -> dict[Hashable, Forecast]:
    found: dict[Hashable, Forecast] = {}
    for horizon in {plan.horizon for plan in plans.values()}:
        xs = {name: ahead(plan) for name, plan in plans.items() if plan.horizon == horizon}
        found |= forecast(model, idata, xs, horizon, sequence=list(xs), seed=seed)
    return {name: found[name] for name in plans}
