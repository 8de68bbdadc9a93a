"""Posterior predictive checks on whole new series, paths included."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from inhmm_jax.analysis.ancestral_sampling import check_finite, simulate_whole
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of
from inhmm_jax.analysis.parameter_draws import posterior_draws, spread_over
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.program.primitives import Model
from inhmm_jax.program.reading import Problem
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem
from inhmm_jax.results.store import Fit

Table = Float[np.ndarray, "time responses"]
_QUANTILES = (0.1, 0.5, 0.9)
_MOST_PAIRS = 15  # of columns; beyond these, only their mean correlation is checked


def check(
    model: Model,
    idata: Fit,
    statistics: Mapping[str, Callable[[Any], Any]] | None = None,
    *,
    num_draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """Statistics of the responses, set against those of new series from the posterior.

    Each series has a new path, at the fitted predictors, and the gaps that the data have. So a
    model whose states do not last as they should fails here, although it may fit each row well.

    Args:
        model: the model that was fitted.
        idata: the result of `fit`, or a saved one opened with `arviz.from_netcdf`.
        statistics: by name, functions of the responses, which they get as `fit` did. Each gives a
            number, or a Series of them. By default: quantiles, zeros, autocorrelations and spell
            lengths for each response, and the correlations between responses.
        num_draws: how many series to draw.
        seed: the same seed gives the same result.

    Returns:
        A row for each statistic: the `observed` value, the central 95% of the simulated ones from
        `low` to `high`, and the two-sided posterior predictive `p_value`.

    Example:
        >>> table = inhmm.check(model, idata, {"peak": lambda y: y.max()}, num_draws=20)
    """
    stored, rng = StoredFit(idata), np.random.default_rng(whole_number("seed", seed, 0))
    if not (statistics is None or (isinstance(statistics, Mapping) and statistics)):
        raise TypeError("statistics must map names to functions, as in {'peak': numpy.nanmax}.")
    problem, total = matching_problem(stored, model), len(stored.flat("hidden", "label"))
    series, y = _with_given_rows_alone(series_of(problem)), problem.data.y_columns
    chosen = spread_over(total, whole_number("num_draws", num_draws, 2))
    draws = posterior_draws(stored, series, rng, chosen).without_imputed()
    drawn = simulate_whole(series, draws)[1]
    check_finite(series, drawn)
    tables = [y, *np.where(np.isnan(y), np.nan, series.as_given(drawn))]
    measure = _usual(problem) if statistics is None else _as_given(problem, statistics)
    values = pd.DataFrame(map(measure, tables), dtype=float)
    observed, simulated = values.iloc[0], values.iloc[1:]
    tail = np.minimum((simulated <= observed).sum(), (simulated >= observed).sum())
    p_value = (2 * (tail + 1) / (simulated.count() + 1)).clip(upper=1).where(observed.notna())
    columns = {"low": simulated.quantile(0.025), "high": simulated.quantile(0.975)}
    table = pd.DataFrame({"observed": observed, **columns, "p_value": p_value})
    return table.rename_axis("statistic")


def _with_given_rows_alone(series: ModelOnRows) -> ModelOnRows:
    """The first rows of an autoregression are its start, as they were in the fit."""
    inputs = series.problem.inputs
    if inputs.is_given is None or not series.program.feeds_back:
        return series.unobserved()
    inputs = inputs._replace(observed=inputs.observed & inputs.is_given[:, None])
    return ModelOnRows(dataclasses.replace(series.problem, inputs=inputs))


def _as_given(
    problem: Problem, statistics: Mapping[str, Callable[[Any], Any]]
) -> Callable[[Table], dict[str, float]]:
    data = problem.data

    def measure(table: Table) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, statistic in statistics.items():
            y = table.copy() if data.y.ndim == 2 else table[:, 0].copy()
            if data.y_is_pandas:
                frame = pd.DataFrame(y, data.index, list(data.y_names))
                y = frame if data.y.ndim == 2 else frame.iloc[:, 0]
            if np.ndim(value := statistic(y)) > 1:
                raise ValueError(f"The statistic {name!r} must give a number, or a Series of them.")
            parts = pd.Series(value).rename(lambda key, name=name: f"{name}: {key}")
            found |= parts.to_dict() if np.ndim(value) else {name: value}
        return found

    return measure


def _usual(problem: Problem) -> Callable[[Table], dict[str, float]]:
    """An angle is checked by its cosine."""
    data, responses = problem.data, problem.program.responses
    goes_on, names = data.position[1:] > 0, data.y_names
    is_angle = np.isin(
        range(len(names)), [c for r in responses if r.is_circular for c in r.columns]
    )
    pairs = list(itertools.combinations(range(len(names)), 2))

    def on_the_line(table: Table) -> Table:
        return np.where(is_angle, np.cos(table), table)

    observed = on_the_line(data.y_columns)

    def measure(table: Table) -> dict[str, float]:
        table = on_the_line(table)
        found: dict[str, float] = {}
        for column, name in enumerate(names):
            suffix = f": {name}" * (len(names) > 1) + " (cosine)" * int(is_angle[column])
            own = _of_one_response(table[:, column], observed[:, column], goes_on)
            found |= {statistic + suffix: value for statistic, value in own.items()}
        by_pair = {
            f"correlation: {names[a]}, {names[b]}": _correlation(*table.T[[a, b]]) for a, b in pairs
        }
        if len(pairs) > _MOST_PAIRS:
            by_pair = {"mean correlation": float(np.mean(list(by_pair.values())))}
        return found | by_pair

    return measure


def _of_one_response(
    y: Float[np.ndarray, " time"], observed: Float[np.ndarray, " time"], goes_on: np.ndarray
) -> dict[str, float]:
    """`observed` decides which statistics there are, and their thresholds."""
    values = observed[~np.isnan(observed)]
    has_zeros = values.min() == 0 and (values == 0).sum() > 1
    level, found = 0 if has_zeros else np.median(values), {}
    if has_zeros:
        found["share of zeros"] = (y[~np.isnan(y)] == 0).mean()
    found["autocorrelation"] = _correlation(y[:-1][goes_on], y[1:][goes_on])
    if len(np.unique(values)) > 2:
        rest, spread = y[y > 0] if has_zeros else y[~np.isnan(y)], np.abs(y - np.median(values))
        for q in _QUANTILES:
            name = f"{q:.0%} quantile{' above zero' * int(has_zeros)}"
            found[name] = np.quantile(rest, q) if len(rest) else np.nan
        if not has_zeros:
            found["autocorrelation of spread"] = _correlation(
                spread[:-1][goes_on], spread[1:][goes_on]
            )
    low, high = (
        ("of zeros", "above zero") if has_zeros else ("below the median", "above the median")
    )
    found[f"mean spell {low}"] = _mean_spell(y <= level, goes_on)
    return found | {f"mean spell {high}": _mean_spell(y > level, goes_on)}


def _mean_spell(is_in: Bool[np.ndarray, " time"], goes_on: np.ndarray) -> float:
    """A gap, or the end of a sequence, ends a spell in the data and in each new series alike."""
    spells = is_in.sum() - (is_in[:-1] & is_in[1:] & goes_on).sum()
    return is_in.sum() / spells if spells else 0.0


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    both = np.stack([one, other])[:, ~np.isnan(one + other)]
    return np.corrcoef(both)[0, 1] if both.size and np.ptp(both, axis=1).all() else np.nan
