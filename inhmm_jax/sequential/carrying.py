"""Carrying a fit's draws over later rows, by sequential Monte Carlo.

Nothing here is changed in place: a step gives a new `Carried`, or raises and leaves the old one.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from inhmm_jax.analysis import smoother
from inhmm_jax.analysis.compiled_model import FEW_ROWS
from inhmm_jax.analysis.forecast import forecast_from, rows_of
from inhmm_jax.analysis.model_on_rows import ModelOnRows, series_of
from inhmm_jax.analysis.parameter_draws import ParameterDraws, posterior_draws, spread_over
from inhmm_jax.analysis.predictive_distribution import Forecast
from inhmm_jax.analysis.unknown_predictors import inputs_by_path
from inhmm_jax.data.forecast_steps import Future
from inhmm_jax.data.observations import Observations
from inhmm_jax.hmm.forward_backward import Belief
from inhmm_jax.hmm.lumping import LumpedChain
from inhmm_jax.program.primitives import Model
from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.rebuilding import matching_problem

_SLIVER = 0.01  # of the first fit's rows

# Of the latest fit's rows, the probability of each of the first fit's states; 0 on later rows.
Membership = Float[np.ndarray, "rows states"]


@dataclasses.dataclass(frozen=True)
class Carried:
    """The draws of a fit, weighted by the rows that have followed it."""

    stored: StoredFit
    membership: Membership | None  # None while the fit is the first
    series: ModelOnRows  # all the rows so far
    draws: ParameterDraws  # with a filter's particles, and values for gaps that feed later rows
    moves: LumpedChain
    last_slots: Int[np.ndarray, "draws sequences"]  # where the fit left each sequence
    counts_for: Int[np.ndarray, "draws states"]  # the first fit's state, or one more for "new"
    log_weight: Float[np.ndarray, " draws"]
    beliefs: dict[int, Belief]  # at the end of each sequence that has gained rows

    @property
    def data(self) -> Observations:
        return self.series.problem.data

    @property
    def ess(self) -> float:
        return float(1 / (softmax(self.log_weight) ** 2).sum())

    @property
    def num_states(self) -> int:
        return int(self.counts_for[0, -1])


def begin(
    model: Model, stored: StoredFit, membership: Membership | None, num_draws: int, seed: int
) -> Carried:
    series, last_slots = series_of(matching_problem(stored, model)), stored.last_slots()
    chosen = spread_over(len(last_slots), min(num_draws, len(last_slots)))
    draws = posterior_draws(stored, series, np.random.default_rng([seed, len(series)]), chosen)
    draws, belief = smoother.start(series, smoother.without_spare_slots(draws))
    draws = draws.with_gaps_before(series, len(series))

    slots = draws.chains.label.shape[1]
    if membership is None:
        new = stored.group("hidden").sizes["state"]
        named = stored.flat("hidden", "nearest_state")[chosen, :slots].clip(0)
    else:
        new = membership.shape[1]
        paths = stored.paths("Naming the states")[1][chosen]
        named = _first_states(paths, slots, membership)
        for row in series.problem.data.first_known_rows:
            named[np.arange(len(paths)), paths[:, row]] = membership[row].argmax()
    counts_for = np.full(belief.shape, new)
    counts_for[:, :slots] = named
    moves, log_weight = smoother.moves_of(series, draws), np.zeros(draws.size)
    return Carried(
        stored, membership, series, draws, moves, last_slots[chosen], counts_for, log_weight, {}
    )


def _first_states(
    paths: Int[np.ndarray, "draws rows"], slots: int, membership: Membership
) -> Int[np.ndarray, "draws slots"]:
    """A slot counts for the first fit's state whose rows are most like its own. It is new if it has
    none of those, or only a few of them and more later ones."""
    is_later = ~membership.any(1)
    table = np.column_stack([membership, is_later]).astype(np.float32)
    overlap = np.stack([(paths == slot) @ table for slot in range(slots)], 1)
    by_state, later = overlap[..., :-1], overlap[..., -1]
    is_new = by_state.sum(2) < np.minimum(later - 0.5, max(_SLIVER * (~is_later).sum(), 0.5))
    likeness = by_state / np.sqrt(membership.sum(0) + 1e-9)  # or a rare state would never be met
    return np.where(is_new, membership.shape[1], likeness.argmax(2))


def observe(
    before: Carried, longer: Observations, row: int, seed: int
) -> tuple[Carried, Float[np.ndarray, " states"], float]:
    """`longer` has gained `row`. Also gives its filtered probabilities and its log density."""
    series, number = before.series.with_rows(longer), int(longer.sequence[row])
    state = _filter_before(before, series, row, number)
    # A gap is drawn by its row's number, which a gap of another sequence may once have had.
    state = state._replace(
        draws=state.draws.reseeded(np.random.default_rng([seed, len(longer), 2]))
    )
    passed = smoother.advance(series, state, range(row, row + 1), before.moves)
    log_weight = before.log_weight + passed.log_density[0]
    if not np.isfinite(total := logsumexp(log_weight)):
        raise ValueError(
            f"y is {longer.y[row]} at {longer.describe_row(row)}, which no state of any draw "
            "could give. Correct the value, or mark it as missing with NaN."
        )
    draws, belief = passed.end
    later_gaps = before.draws.imputed[:, state.draws.imputed.shape[1] :]
    after = dataclasses.replace(
        before,
        series=series,
        draws=before.draws._replace(imputed=np.column_stack([draws.imputed, later_gaps])),
        log_weight=log_weight - total,
        beliefs=before.beliefs | {number: belief},
    )
    mass = np.exp(after.log_weight)[:, None] * belief
    density = total - logsumexp(before.log_weight) - series.problem.log_jacobians[row]
    return after, np.bincount(after.counts_for.ravel(), mass.ravel()), float(density)


def forecast(
    carried: Carried, number: int, future: Future, count: int, seed: Any, period: float | None
) -> Forecast:
    """Path n of every sequence comes from the same draw, if the seed is the same."""
    (inputs,) = inputs_by_path(carried.data, [future], count, seed, period)
    series, first = carried.series.with_rows(rows_of(future, inputs)), len(future.past)
    draws = smoother.resample(softmax(carried.log_weight), count, np.random.default_rng(seed))
    state = _filter_before(carried, series, first, number)
    resolved = smoother.resolve(state, draws, np.random.default_rng([*seed, number, 1]))
    return forecast_from(series, *resolved, future, inputs)


def _filter_before(carried: Carried, series: ModelOnRows, row: int, number: int) -> smoother.Filter:
    """At the end of the sequence `number`, which `row` of `series` continues or begins."""
    draws = carried.draws.with_gaps_before(series, row)
    if number in carried.beliefs:
        return smoother.Filter(draws, carried.beliefs[number])
    # Any slot will do before a new sequence.
    slot = carried.last_slots[:, min(number, carried.last_slots.shape[1] - 1)]
    state = smoother.Filter(draws, np.eye(carried.counts_for.shape[1])[slot.clip(0)])
    if (slot < 0).any():  # an older fit did not keep where this sequence ends
        for first in range(row - int(series.problem.inputs.position[row]), row, FEW_ROWS):
            rows = range(first, min(first + FEW_ROWS, row))
            state = smoother.advance(series, state, rows, carried.moves).end
    return state
