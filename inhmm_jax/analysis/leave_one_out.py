"""Each row's density and distribution given all the other rows.

Without lags both are exact for each draw. With lags the row is also a regressor of later rows,
and must be integrated out of those. That multiplies its density by 1 / E[ρ], where ρ is the later
rows' likelihood with a fresh value in its place, over that with the observed one. One factor is
estimated from all the draws, so that the noise of a single draw reaches neither `p_loo` nor k.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp, softmax

from inhmm_jax.analysis import compiled_model, smoother
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.analysis.parameter_draws import ParameterDraws, spread_over, take
from inhmm_jax.hmm.forward_backward import weigh
from inhmm_jax.numerics import hashing

_MOST_FRESH, _FRESH_PER_DRAW = 2000, 16  # values of each row, from which E[ρ] is estimated


class LeftOut(NamedTuple):
    log_density: Float[np.ndarray, "draws time"]  # on the scale of y as given
    y: Float[np.ndarray, "draws time responses"]  # as the sites observe it


def leave_one_out(
    series: ModelOnRows,
    draws: ParameterDraws,
    paths: Int[np.ndarray, "draws time"],
    rng: np.random.Generator,
) -> LeftOut:
    terms = np.empty((draws.size, len(series)))
    y = np.empty((*terms.shape, series.is_gap.shape[1]))
    for chosen, some in smoother.in_batches(draws, len(series)):
        passed, gaps = _filtered(series, some)
        others = np.empty_like(passed.predicted)
        for part, _, later, _ in passed.backward():
            others[part] = passed.predicted[part] * later
        others, rest = weigh(others, gaps)
        terms[chosen] = (passed.log_density - rest).T
        if not series.program.memory:
            states = hashing.pick(others, rng.random(rest.shape)).T
            y[chosen] = _redrawn(series, passed.end.draws, states, np.ones(len(series), bool), rng)
    if series.program.memory:
        log_factor, y = _out_of_later_rows(series, draws, paths, rng)
        terms -= log_factor
    return LeftOut(terms - series.problem.log_jacobians, y)


def _filtered(
    series: ModelOnRows, draws: ParameterDraws
) -> tuple[smoother.Pass, Float[np.ndarray, "#time #draws #states"]]:
    """Also the densities of gaps that feed other cells, whose values are among the parameters."""
    rows = range(len(series))
    passed = smoother.advance(series, smoother.start(series, draws, covers_tails=False), rows)
    if not draws.imputed.size:
        return passed, np.zeros((1, 1, 1))
    return passed, smoother.log_likelihoods(series, passed.end.draws, rows, series.is_gap).sum(0)


def _out_of_later_rows(
    series: ModelOnRows,
    draws: ParameterDraws,
    paths: Int[np.ndarray, "draws time"],
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "draws time responses"]]:
    """log E[ρ], and draws of each row by importance resampling."""
    pool = spread_over(draws.size, min(_MOST_FRESH, _FRESH_PER_DRAW * draws.size))
    rows, span = np.arange(len(series)), series.program.memory + 1
    log_weight, log_ratio = np.empty((2, len(pool), len(rows)))
    fresh = np.empty((*log_ratio.shape, series.is_gap.shape[1]))
    for chosen, some in smoother.in_batches(take(draws, pool), len(rows)):
        path, (passed, gaps) = paths[pool[chosen]], _filtered(series, some)
        onward = _into_next_state(passed, path)
        chances, without_row = weigh(passed.predicted * onward, gaps)
        with_row = passed.log_density + np.log((passed.filtered * onward).sum(2))
        log_weight[chosen] = (without_row - with_row).T
        states = hashing.pick(chances, rng.random(with_row.shape)).T
        observed = compiled_model.log_likelihood_along(series, some.as_states(), path, some.imputed)
        for phase in range(min(span, len(rows))):  # rows this far apart do not meet
            is_out = rows % span == phase
            y = _redrawn(series, passed.end.draws, states, is_out, rng)
            blank = _with_gaps(series, is_out)
            change = compiled_model.log_likelihood_along(
                blank, some.as_states(), path, _gaps_of(blank, y)
            )
            change = np.where(is_out, 0, change - observed)
            totals = np.add.reduceat(change, rows[is_out], axis=1)
            log_ratio[chosen[:, None], is_out] = np.where(np.isnan(totals), -np.inf, totals)
            fresh[chosen[:, None], is_out] = y[:, is_out]
    log_factor = logsumexp(log_weight + log_ratio, 0) - logsumexp(log_weight, 0)
    weights = softmax(log_weight + log_ratio, 0).T
    picked = [rng.permutation(smoother.resample(one, draws.size, rng)) for one in weights]
    return log_factor, fresh[np.transpose(picked), rows]


def _into_next_state(
    passed: smoother.Pass, path: Int[np.ndarray, "draws time"]
) -> Float[np.ndarray, "time draws states"]:
    """The probability of moving from each state to the path's next one."""
    into, each = (
        np.ones((len(passed.predicted) + 1, *passed.predicted.shape[1:])),
        np.arange(len(path)),
    )
    for part, moves, _, _ in passed.backward():
        steps = np.arange(len(moves.between))[:, None]
        by_source = moves.between[steps, each, :, path.T[part]]
        into[part] = by_source.take(range(into.shape[2]), 2, mode="clip")  # particles share a row
    return into[1:]


def _redrawn(
    series: ModelOnRows,
    draws: ParameterDraws,
    states: Int[np.ndarray, "draws time"],
    is_out: Bool[np.ndarray, " time"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "draws time responses"]:
    """y, with the observed cells of these rows drawn from `states`."""
    program, y = series.program, series.y_of(draws.imputed, 0, len(series))
    keys, blank = (
        rng.integers(2**32, size=(draws.size, 1), dtype=np.uint32),
        _with_gaps(series, is_out),
    )
    kept, parameters = series.is_gap & program.feeds_back, draws.as_states()
    # A response that depends on another of its step must see that one's new value.
    for _ in program.responses if program.chained else [None]:
        drawn = compiled_model.along_paths(
            blank, keys, parameters, states, _gaps_of(blank, y), kept
        )
        y[:, is_out] = drawn.y[:, is_out]
    return y


def _with_gaps(series: ModelOnRows, rows: Bool[np.ndarray, " time"]) -> ModelOnRows:
    """In which each draw can have values of its own in these rows."""
    data = series.problem.data
    data = dataclasses.replace(data, y=np.where(rows, np.nan, data.y.T).T)
    return ModelOnRows(dataclasses.replace(series.problem, data=data))


def _gaps_of(
    series: ModelOnRows, y: Float[np.ndarray, "draws time responses"]
) -> Float[np.ndarray, "draws gaps"]:
    return y[:, series.is_gap[: len(series)]]
