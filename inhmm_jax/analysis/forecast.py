"""Forecasting from a fit."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.analysis.ancestral_sampling import simulate_ahead
from inhmm_jax.analysis.long_results import BatchForecast
from inhmm_jax.analysis.mixture import mixtures_of
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of, series_of_each, with_sequences
from inhmm_jax.analysis.parameter_draws import ParameterDraws, posterior_draws
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.analysis.unknown_predictors import PathInputs, inputs_by_path
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.forecast_steps import Future, futures_of, split_by_index
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequence_ids import find_sequence, is_one_id
from inhmm_jax.data.user_types import Ids, RowsLike
from inhmm_jax.program.inspection.findings import sequences_stand_alone
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.structure import as_counts
from inhmm_jax.results.batch import Batch
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

_FEW_SEQUENCES = 16


def forecast(
    model: Model,
    idata: Fit,
    x_future: RowsLike | Mapping[Hashable, RowsLike] | None = None,
    horizon: int | None = None,
    *,
    covariates: Mapping[Any, Any] | None = None,
    seed: int = 0,
    sequence: Ids = None,
    new: bool = False,
    period: float | None = None,
) -> Any:
    """The predictive distribution of the steps that follow a sequence of the fit, as a `Forecast`.

    This is the paper's (4.1) by the Monte Carlo average (4.2), with the states that a draw has not
    visited included.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
            A `Batch` gives a `BatchForecast`, and the future may then be a long table.
        x_future: the predictors of each step ahead, in the units of x. If they are dated, they
            must be the steps that follow the fit. A NaN is a value that is not known, which each
            path draws from the past at the same season. An `xarray.DataArray` with a first
            dimension `member` is an ensemble, and each path takes one member.
        horizon: the number of steps. Without `x_future`, no predictor is known.
        covariates: the future values of each covariate, with NaN for any that are not known.
        seed: the same seed gives the same forecast.
        sequence: the id of the sequence that goes on; by default that in the index of `x_future`,
            or else the last. With a list of ids, or "all", the result is a dict of forecasts by id,
            and `x_future` and `covariates` may be dicts by id too. Row n of all their `paths` comes
            from one posterior draw.
        new: an id that the fit lacks starts afresh, with parameters from the population. It needs
            a model whose sequences have parameters of their own.
        period: the steps in a cycle of the predictors, if neither dates nor usual ones tell it.

    Returns:
        A `Forecast`; or for several sequences, a dict of them by id.

    Example:
        >>> prediction = inhmm.forecast(model, idata, [3.0, 3.5, 4.0])
        >>> prediction.quantile([0.1, 0.9]).shape
        (3, 2)
    """
    if isinstance(idata, Batch):
        options: Any = {"horizon": horizon, "seed": seed, "new": new, "period": period}
        of_one = functools.partial(forecast, model, sequence=sequence, **options)
        found = idata.each(of_one, x_future=x_future, covariates=covariates)
        return BatchForecast(found, idata.level, idata.is_list)
    stored, seed = StoredFit(idata), whole_number("seed", seed, 0)
    whole, last_slots, forecasts = stored.observations(), stored.last_slots(), {}
    if new and stored.tells_sequences_apart:
        whole = _with_new_ids(whole, split_by_index(whole, x_future, covariates, sequence)[2])
    problem = with_sequences(matching_problem(stored, model), whole.sequence_ids)
    alone = bool(problem.random_effect_ids) or (
        len(whole.sequence_ids) > 1 and sequences_stand_alone(problem.program, problem.inputs)
    )
    futures, is_several = futures_of(whole, x_future, covariates, horizon, sequence, alone=alone)
    last_slots = last_slots.take(range(len(whole.sequence_ids)), 1, mode="clip")  # any, if new
    chosen = np.flatnonzero((last_slots[:, list(futures)] >= 0).all(1))
    if not len(chosen):
        raise ValueError(
            "This fit kept the last state of its last sequence only, and no paths. Fit again to "
            "forecast another."
        )
    inputs = inputs_by_path(whole, futures.values(), len(chosen), [seed], period)
    parts = list(map(rows_of, futures.values(), inputs))
    each = series_of_each(problem, parts) if alone else (series_of(problem, one) for one in parts)
    gaps_before = np.append(0, np.isnan(whole.y_columns).sum(1).cumsum()[whole.sequence_ends])
    common = None
    for (number, future), own_inputs, series in zip(futures.items(), inputs, each, strict=True):
        # The sequences share what a draw has not visited, and each takes its own way through it.
        if common is None:
            common = posterior_draws(stored, series, np.random.default_rng(seed), chosen)
            are_large = any(site.per_sequence for site in problem.program.state_sites)
            if len(futures) > _FEW_SEQUENCES and not are_large:
                common = common.tabulated(series)
        draws = common.reseeded(np.random.default_rng([seed, number, 1]))
        if alone:
            draws = draws._replace(
                imputed=draws.imputed[:, gaps_before.take(number, mode="clip") :]
            )
        current = draws.chains.label[np.arange(draws.size), last_slots[chosen, number]]
        name = whole.sequence_ids[number]
        forecasts[name] = forecast_from(series, draws, current, future, own_inputs)
    return forecasts if is_several else forecasts.popitem()[1]


def rows_of(future: Future, inputs: PathInputs | None) -> Observations:
    """The rows at which to read the model: those of the first path."""
    return future.extended if inputs is None else inputs.placed_in(future.extended, lambda p: p[0])


def forecast_from(
    series: ModelOnRows,
    draws: ParameterDraws,
    current: Int[np.ndarray, " draws"],
    future: Future,
    inputs: PathInputs | None,
) -> Forecast:
    """The rows of `series` that follow the past, from draws that end it at the labels `current`."""
    past = future.past
    if inputs is not None and future.members is not None:
        for extreme in (np.min, np.max):  # the model may refuse some member
            series.check(inputs.placed_in(future.extended, functools.partial(extreme, axis=0)))
    draws = draws.with_gaps_before(series, len(past))
    simulated = simulate_ahead(series, draws, current, len(past), inputs)
    paths = series.as_given(simulated.y)
    if all(site.is_discrete for site in series.program.responses):
        paths = as_counts(paths)
    history = pd.DataFrame(past.y_columns, past.index, list(past.y_names))[
        past.sequence == past.sequence[-1:]
    ]
    mixtures = mixtures_of(series.problem, simulated.weight, simulated.sites, simulated.samples)
    return Forecast(mixtures, paths if past.y.ndim == 2 else paths[..., 0], future.times, history)


def _with_new_ids(data: Observations, sequence: Any) -> Observations:
    if sequence is None or (isinstance(sequence, str) and sequence == "all"):
        return data
    asked = dict.fromkeys([sequence] if is_one_id(data, sequence) else sequence)
    new = [name for name in asked if find_sequence(data, name) is None]
    return dataclasses.replace(data, sequence_ids=(*data.sequence_ids, *new))
