"""The forecast at each origin of a backtest, from the rows before it alone."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from inhmm_jax.analysis.forecast import forecast
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.fitting.many_series import fit_batch
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.derived import LEFT_OUT
from inhmm_jax.results.failure import BatchWarning, FailedFit
from inhmm_jax.sequential.hindsight import Hindsight
from inhmm_jax.sequential.monitor import REFRESH_BELOW, monitor

Refit = Literal["always", "as_needed"]

_MAX_GROWTH = 1.5  # beyond this, what a fit learned of scales and priors is out of date
_NUM_PATHS = 2000


def forecasts(
    model: Model,
    hindsight: Hindsight,
    ends: list[int],
    refit: Refit,
    seed: int,
    fit_options: Mapping[str, Any],
) -> Iterator[tuple[int, Forecast]]:
    """`ends` has the number of rows before each origin."""
    data, known = hindsight.data, {end: hindsight.at(end, seed) for end in ends}

    def x_at(end: int, rows: slice) -> np.ndarray | pd.Series:
        return None if (x := known[end].x) is None else x[rows]

    def covariates(rows: slice) -> dict[str, np.ndarray]:
        return {name: values[rows] for name, values in data.covariates.items()}

    def ahead(end: int) -> dict[str, Any]:
        _, x, extra = known[end]
        period = hindsight.cycles[0]
        return {"x_future": x, "covariates": extra, "horizon": hindsight.horizon, "period": period}

    served = _origins_by_fit(ends, 1 if refit == "always" else _MAX_GROWTH)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", LEFT_OUT)  # these fits are never shown
        warnings.filterwarnings("ignore", category=BatchWarning)  # a failure is raised below
        fits = fit_batch(
            model,
            {end: x_at(end, slice(end)) for end in served},
            {end: data.y[:end] for end in served},
            covariates={end: {**covariates(slice(end)), **data.scalars} for end in served},
            seed=seed,
            **fit_options,
        )
    for end, failed in fits.items():
        if isinstance(failed, FailedFit):  # a mean over the other origins would flatter the model
            raise ValueError(
                f"The fit at the origin {data.index[end - 1]} failed: {failed.error} To score the "
                "other origins, list their numbers of rows in origins=."
            ) from failed.error
    passed_on = {
        k: v for k, v in fit_options.items() if k in ("gibbs_fn", "backend", "chain_method")
    }
    for first, own in served.items():
        idata = fits.pop(first)
        yield first, forecast(model, idata, seed=seed, **ahead(first))
        if len(own) == 1:
            continue
        watch = monitor(model, idata, seed=seed, refresh_below=0, **passed_on)
        for previous, end in itertools.pairwise(own):
            for row in (slice(t, t + 1) for t in range(previous, end)):
                watch.observe(x_at(end, row), data.y[row], covariates(row))
            if watch.ess < REFRESH_BELOW * watch.num_draws:  # only a forecast needs good draws
                watch.refresh()
            yield end, watch.forecast(num_draws=_NUM_PATHS, **ahead(end))


def _origins_by_fit(ends: list[int], growth: float) -> dict[int, list[int]]:
    """For each origin that has a fit of its own, all those that the fit serves."""
    served: dict[int, list[int]] = {}
    first = 0
    for end in ends:
        first = end if end > growth * first else first
        served.setdefault(first, []).append(end)
    return served
