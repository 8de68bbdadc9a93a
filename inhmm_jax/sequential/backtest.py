"""Forecasting the past from rolling origins, and scoring the forecasts."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inhmm_jax.analysis.mixture import AngleMixture
from inhmm_jax.analysis.unknown_predictors import periods_of
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.filling import Fill
from inhmm_jax.data.observations import Observations, read_observations
from inhmm_jax.data.ordering import times_of
from inhmm_jax.data.timeline import period_of
from inhmm_jax.data.user_types import RowsLike
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.by_series import BySeries
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.store import Fit
from inhmm_jax.sequential import rolling, scoring
from inhmm_jax.sequential.hindsight import Features, Hindsight, Known, steps_known

_MIN_HISTORY = 8
_BASELINES = {"seasonal_naive": scoring.seasonal_naive, "climatology": scoring.climatology}


def backtest(
    model: Model,
    x: RowsLike | None,
    y: RowsLike | None = None,
    *,
    horizon: int = 1,
    origins: int | Sequence[int] = 12,
    period: int | None = None,
    known: Known = None,
    features: Features | None = None,
    covariates: Mapping[str, RowsLike] | None = None,
    fill: Fill | None = None,
    scale: scoring.Scale = "linear",
    seed: int = 0,
    refit: rolling.Refit = "always",
    **fit_options: Any,
) -> pd.DataFrame:
    """Fit at each origin to the rows before it, forecast, and score beside two baselines.

    Args:
        model, x, y, covariates, fill: as for `fit`, with one response. A gap in x is filled from
            the rows before it. With a `Batch` as x, the data of each of its series are used.
        horizon: the steps to forecast from each origin.
        origins: how many of the latest origins to use, or the number of rows before each origin,
            counted in time order.
        period: the steps in a seasonal cycle, for the baselines; by default the dates tell.
        known: for how many steps past an origin each predictor or covariate is known, by name, as
            a lagged one is. "all" takes every one as given. By default nothing after an origin is
            read, and what is not known is drawn for each path, as `forecast` draws it.
        features: x is then a raw series. This function gets it as an array, with each draw of its
            future, and makes the predictors. Where those begin with NaN, their season stands in.
        scale: "linear", or "log1p" for the CRPS of log(1 + y).
        refit: "always" makes a fit of its own at each origin. "as_needed" carries the first
            forward, as `monitor` does, and fits afresh only once the series has grown by half.
        seed, fit_options: as for `fit_batch`.

    Returns:
        A row for each `method`, `origin` (the last time known) and `horizon`, with the `time`, what
        was `observed`, the forecast's `median`, `crps`, `log_score` (lower is better for both),
        `pit`, and whether y fell in the central intervals, `in_50` and `in_95`. For a batch, the
        first column names the series, and `attrs["failures"]` has the reason for each that failed.

    Example:
        >>> scores = inhmm.backtest(model, x, y, origins=2, period=12)
        >>> crps = scores.groupby("method")["crps"].mean()
    """
    scores_of = functools.partial(
        _scores, model, horizon, origins, period, known, features, scale, seed, refit
    )
    if not isinstance(x, Batch):
        return scores_of(fit_options, read_observations(x, y, covariates, fill=fill))
    if any(given is not None for given in (y, covariates, fill)):
        raise ValueError("A batch holds its own data. Leave out y, covariates and fill.")
    where = vars(x.resources) | {"client": None}
    quiet = {} if x.resources.open_client is None else {"progress_bar": False}
    of_data = functools.partial(scores_of, where | quiet | fit_options)
    found = BySeries[pd.DataFrame](x.each(functools.partial(_on_data_of, of_data)), x.level)
    table = found._long(lambda scores: scores).reset_index(0).reset_index(drop=True)
    table.attrs["failures"] = {key: str(one.error) for key, one in found.failures.items()}
    return table


def _on_data_of(function: Callable[[Observations], pd.DataFrame], idata: Fit) -> pd.DataFrame:
    return function(StoredFit(idata).observations())


def _scores(
    model: Model,
    horizon: int,
    origins: int | Sequence[int],
    period: int | None,
    known: Known,
    features: Features | None,
    scale: scoring.Scale,
    seed: int,
    refit: rolling.Refit,
    fit_options: dict[str, object],
    data: Observations,
) -> pd.DataFrame:
    if data.sequence.any():
        raise ValueError("backtest scores one sequence. Pass y as a single series.")
    horizon = whole_number("horizon", horizon, 1)
    if data.y.ndim != 1:
        raise ValueError("backtest scores one response. Pass y as a single series.")
    if scale not in ("linear", "log1p") or (scale == "log1p" and np.nanmin(data.y) <= -1):
        raise ValueError(
            f"scale must be 'linear', or 'log1p' if y is above -1, but it is {scale!r}."
        )
    if refit not in ("always", "as_needed"):
        raise ValueError(f"refit must be 'always' or 'as_needed', but it is {refit!r}.")
    if period is None:
        period = _period_by_dates(data, _ends(origins, len(data), horizon, 1)[0])
    ends = _ends(origins, len(data), horizon, whole_number("period", period, 1))
    steps, cycles = steps_known(known, data, horizon), periods_of(data.index[: ends[0]], period)
    hindsight = Hindsight(data, horizon, steps, features, period, cycles)

    fit_options = {"path_thinning": None} | fit_options
    forecasts = rolling.forecasts(model, hindsight, ends, refit, seed, fit_options)
    tables = []
    for end, prediction in forecasts:
        ahead = slice(end, end + horizon)
        mixture = prediction._mixture
        circular, rng = isinstance(mixture, AngleMixture), np.random.default_rng([seed, end])
        scorer = scoring.Scorer(scale, mixture.is_discrete, rng, circular, mixture.bounds)
        scores = {"model": scorer.of_mixture(mixture, prediction.paths, data.y[ahead])}
        for name, baseline in _BASELINES.items():
            mean, spread = baseline(scorer.to_scale(data.y[:end]), horizon, period, circular)
            # A season that has never varied is forecast as all but certain.
            scores[name] = scorer.of_normal(
                mean, np.maximum(spread, np.spacing(np.abs(mean) + 1)), data.y[ahead]
            )
        tables += [
            table.assign(method=name, origin=data.index[end - 1], time=data.index[ahead])
            for name, table in scores.items()
        ]
    first = ["method", "origin", "horizon", "time", "observed", "median"]
    return pd.concat(tables, ignore_index=True).set_index(first).reset_index()


def _period_by_dates(data: Observations, end: int) -> int:
    """1 unless the rows before the first origin hold two cycles."""
    times = times_of(data.index[:end])
    period = 1 if times is None else round(period_of(times))
    return period if end >= 2 * period else 1


def _ends(origins: int | Sequence[int], length: int, horizon: int, period: int) -> list[int]:
    last, least = length - horizon, max(_MIN_HISTORY, 2 * period)
    if np.ndim(origins) == 0:
        ends = list(range(last - whole_number("origins", origins, 1) + 1, last + 1))
    else:
        ends = sorted({whole_number("each origin", end, 0) for end in np.asarray(origins).tolist()})
    if not ends or ends[0] < least or ends[-1] > last:
        raise ValueError(
            "The series is too short for these origins. Each needs "
            f"{least} rows before it and {horizon} "
            f"after it, and there are {length} rows. Use fewer origins, or a shorter horizon."
        )
    return ends
