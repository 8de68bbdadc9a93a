"""Forecasting from a fit."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from inhmm_jax.analysis.distribution import Forecast
from inhmm_jax.analysis.ensemble import Ensemble, posterior_ensemble
from inhmm_jax.analysis.mixture import mixtures_of
from inhmm_jax.analysis.series import Series, enrolled, series_of, series_of_one
from inhmm_jax.analysis.simulation import simulate_ahead
from inhmm_jax.data import notices
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.extension import append_future
from inhmm_jax.data.new_rows import count_rows, read_like
from inhmm_jax.data.observations import Observations
from inhmm_jax.data.sequences import find_sequence, is_one_id
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit


class Future(NamedTuple):
    past: Observations  # up to the end of one sequence
    extended: Observations  # and then the steps ahead
    times: pd.Index  # of those steps


def forecast(
    model: Model,
    idata: Fit,
    x_future: Any = None,
    *,
    covariates: Mapping[Any, Any] | None = None,
    seed: int = 0,
    horizon: int | None = None,
    sequence: Any = None,
) -> Any:
    """The predictive distribution of the steps that follow a sequence of the fit, as a `Forecast`.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        x_future: the predictors of each step ahead, in the units of x. If they are dated, they
            must be the steps that follow the fit.
        covariates: the future values of each covariate.
        seed: the same seed gives the same forecast.
        horizon: the number of steps, for a fit with no predictor. `x_future` may hold it instead.
        sequence: the id of the sequence that goes on; by default the last. With a list of ids, or
            "all", the result is a dict of forecasts by id, and `x_future` and `covariates` may be
            dicts by id too. Row n of all their `paths` comes from one posterior draw. Where
            sequences have parameters of their own, a new id starts afresh, from the population.

    Example:
        >>> prediction = inhmm.forecast(model, idata, [3.0, 3.5, 4.0])
        >>> prediction.quantile([0.1, 0.9]).shape
        (3, 2)
    """
    stored, seed = StoredFit(idata), whole_number("seed", seed, 0)
    whole, last_slots, forecasts = stored.observations(), stored.last_slots(), {}
    if stored.tells_sequences_apart:
        whole = _with_new_ids(whole, sequence)
    futures, is_several = futures_of(whole, x_future, covariates, horizon, sequence)
    problem = enrolled(matching_problem(stored, model), whole.sequence_ids)
    last_slots = last_slots.take(range(len(whole.sequence_ids)), 1, mode="clip")  # any, if new
    chosen = np.flatnonzero((last_slots[:, list(futures)] >= 0).all(1))
    if not len(chosen):
        raise ValueError(
            "This fit kept the last state of its last sequence only, and no paths. Fit again to "
            "forecast another."
        )
    for number, (past, extended, index) in futures.items():
        # Sequences that are told apart also stand alone, so the cost of all of them is linear.
        others = int((past.sequence < number).sum()) if problem.roster else 0
        their_gaps, own = np.isnan(past.y[:others]).sum(), slice(others, None)
        past, extended = past.rows(own), extended.rows(own)
        series = (series_of_one if problem.roster else series_of)(problem, extended)
        # The sequences share what a draw has not visited, and each takes its own way through it.
        draws = posterior_ensemble(stored, series, np.random.default_rng(seed), chosen)
        draws = draws._replace(imputed=draws.imputed[:, their_gaps:])
        draws = draws.reseeded(np.random.default_rng([seed, number, 1]))
        current = draws.chains.label[np.arange(draws.size), last_slots[chosen, number]]
        forecasts[whole.sequence_ids[number]] = forecast_from(series, draws, current, past, index)
    return forecasts if is_several else forecasts.popitem()[1]


def futures_of(
    whole: Observations, x_future: Any, covariates: Any, horizon: int | None, sequence: Any
) -> tuple[dict[int, Future], bool]:
    """By the number of each sequence that was asked for; and whether a dict of them is wanted."""
    numbers, is_several = _numbers_of(whole, sequence)
    x_by_id = is_several and isinstance(x_future, Mapping)
    by_id = (
        is_several and isinstance(covariates, Mapping) and set(covariates) != set(whole.covariates)
    )
    futures = {}
    for number in numbers:
        name, is_new = whole.sequence_ids[number], number > whole.sequence[-1]
        x = _entry(whole, x_future, "x_future", number) if x_by_id else x_future
        extra = _entry(whole, covariates, "covariates", number) if by_id else covariates
        try:
            if is_new:
                futures[number] = _first_rows(whole, name, x, extra, horizon)
            else:
                past = whole.rows(slice(whole.sequence_ends[number] + 1))
                futures[number] = Future(past, *append_future(past, x, extra, horizon))
        except ValueError as error:
            if not is_several:
                raise
            raise ValueError(f"Sequence {name!r}: {error}") from None
    return futures, is_several


def forecast_from(
    series: Series,
    draws: Ensemble,
    current: Int[np.ndarray, " draws"],
    past: Observations,
    index: pd.Index,
) -> Forecast:
    """The rows of `series` that follow `past`, from draws that end it at the labels `current`."""
    draws = draws.with_gaps_before(series, len(past))
    simulated = simulate_ahead(series, draws, current, len(past))
    paths = series.as_given(simulated.y)
    history = pd.DataFrame(past.y_columns, past.index, list(past.y_names))[
        past.sequence == past.sequence[-1:]
    ]
    mixtures = mixtures_of(series.problem, simulated.weight, simulated.sites, simulated.samples)
    return Forecast(mixtures, paths if past.y.ndim == 2 else paths[..., 0], index, history)


def _with_new_ids(data: Observations, sequence: Any) -> Observations:
    if sequence is None or (isinstance(sequence, str) and sequence == "all"):
        return data
    asked = dict.fromkeys([sequence] if is_one_id(data, sequence) else sequence)
    if new := [name for name in asked if find_sequence(data, name) is None]:
        notices.warn(
            f"The fit has no sequence {', '.join(map(repr, new))}, so the forecast is of a new "
            "one's first steps, with parameters from the population."
        )
    return dataclasses.replace(data, sequence_ids=(*data.sequence_ids, *new))


def _first_rows(
    fitted: Observations, name: Hashable, x: Any, covariates: Any, horizon: int | None
) -> Future:
    x, count = count_rows(horizon if x is None else x, covariates, None)
    if horizon not in (None, count):
        raise ValueError(f"horizon is {horizon}, but there are {count} future rows. Omit it.")
    unknown = np.full((count, *fitted.y.shape[1:]), np.nan)
    rows = read_like(fitted, x, unknown, covariates, [name] * count)
    is_counted = rows.index.equals(pd.RangeIndex(count))
    times = pd.RangeIndex(1, count + 1, name="steps_ahead") if is_counted else rows.index
    return Future(rows.rows(slice(0)), rows, times)


def _numbers_of(data: Observations, sequence: Any) -> tuple[list[int], bool]:
    """The numbers of the sequences that were asked for, and whether a dict of them is wanted."""
    count = len(data.sequence_ids)
    if sequence is None:
        return [count - 1], False
    if isinstance(sequence, str) and sequence == "all" and "all" not in data.sequence_ids:
        return list(range(count)), True
    is_several = not is_one_id(data, sequence)
    numbers = [_number_of(data, name) for name in (sequence if is_several else [sequence])]
    if not numbers:
        raise ValueError("sequence is empty. Pass an id, a list of ids, or 'all'.")
    return numbers, is_several


def _number_of(data: Observations, name: Hashable) -> int:
    if (number := find_sequence(data, name)) is None:
        ids = ", ".join(map(repr, data.sequence_ids[:8])) + ", ..." * (len(data.sequence_ids) > 8)
        raise ValueError(f"The fit has no sequence {name!r}. Its sequences are {ids}.")
    return number


def _entry(data: Observations, given: Any, argument: str, number: int) -> Any:
    name = data.sequence_ids[number]
    if name in given:
        return given[name]
    for key in given:
        if find_sequence(data, key) == number:
            return given[key]
    raise ValueError(f"{argument} has no entry for the sequence {name!r}. Give one for each.")
