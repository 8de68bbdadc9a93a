"""The one filter and smoother, behind `log_likelihood`, `residuals`, `decode` and `monitor`.

`start` gives a `Filter`, and `advance` takes it over some rows. A `Filter` is a tree of NumPy
arrays that all lead with draws, so `ensemble.take` resamples it and `jax.tree.leaves` saves it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from inhmm_jax.analysis import compiled_model, particles
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.analysis.parameter_draws import ParameterDraws, take
from inhmm_jax.data.known_states import UNKNOWN
from inhmm_jax.hmm import fitted_transitions, forward_backward
from inhmm_jax.hmm.forward_backward import Belief, Forward, Table
from inhmm_jax.hmm.lumping import LumpedChain, TransitionMatrices
from inhmm_jax.hmm.sticks import NO_LABEL
from inhmm_jax.native import filter_call as native
from inhmm_jax.numerics import hashing

LEAD_IN = 1024  # the longest sequence that is filtered again to find where it ends
_CELLS_PER_BATCH = 2**17  # draws times rows
_MAX_DRAWS_PER_BATCH = 256
_CELLS_PER_CHUNK = 2**12
_BYTES_OF_MOVES_KEPT = 2**27


class Filter(NamedTuple):
    """What each draw knows after some row."""

    draws: ParameterDraws  # `by_slot` has the slots, and then the particles
    belief: Belief  # the probability of each of those at that row


def start(
    series: ModelOnRows,
    draws: ParameterDraws,
    slot: np.ndarray | int = 0,
    covers_tails: bool = True,
) -> Filter:
    """A filter in which each draw is in its `slot`. At the start of a sequence, any will do.

    With `covers_tails`, the particles reach into the prior's tails, and each is tried with a row of
    α from each persistence bin. Plain draws and one row will do unless a new state may last.
    """
    num_rows = fitted_transitions.NUM_PERSISTENCE_BINS if covers_tails else 1
    numbers, fresh = particles.draw(series, draws, covers_tails)
    by_slot = {n: np.concatenate([v, *[fresh[n]] * num_rows], 1) for n, v in draws.by_slot.items()}
    belief = np.zeros((draws.size, draws.chains.label.shape[1] + num_rows * particles.COUNT))
    belief[np.arange(draws.size), slot] = 1
    return Filter(draws._replace(by_slot=by_slot, tried=numbers), belief)


def _num_rows(draws: ParameterDraws) -> int:
    width = next(iter(draws.by_slot.values())).shape[1]
    return (width - draws.chains.label.shape[1]) // particles.COUNT


def start_at(
    series: ModelOnRows, draws: ParameterDraws, row: int, slot: Int[np.ndarray, " draws"]
) -> Filter:
    """A filter that is ready for `row`. Each draw was in `slot` before it; -1 if unknown.

    Filtering the sequence so far gives the same on average, with less noise, but it would
    not heed known states.
    """
    so_far = range(row - int(series.problem.inputs.position[row]), row)
    known = series.problem.data.known
    has_labels = known is not None and (known[so_far] != UNKNOWN).any()
    if (len(so_far) > LEAD_IN or has_labels) and (slot >= 0).all():
        return start(series, draws, slot)
    return advance(series, start(series, draws), so_far).end if so_far else start(series, draws)


def resample(
    weight: Float[np.ndarray, " draws"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " count"]:
    """The numbers of `count` draws, in proportion to `weight`, by systematic resampling."""
    total = np.cumsum(weight)
    return np.searchsorted(total / total[-1], (np.arange(count) + rng.random()) / count, "right")


def resolve(
    state: Filter, chosen: Int[np.ndarray, " count"], rng: np.random.Generator
) -> tuple[ParameterDraws, Int[np.ndarray, " count"]]:
    """The `chosen` draws, each in one state, and the labels of those states.

    They are what a forecast starts from. One that is in a particle keeps it, as a state of its own.
    """
    (draws, belief), count = take(state, chosen), len(chosen)
    chains, slots = draws.chains, draws.chains.label.shape[1]
    picked = hashing.pick(belief, rng.random(count))
    visited, particle = chains.label[np.arange(count), picked.clip(max=slots - 1)], picked - slots
    label = np.where(particle < 0, visited, fitted_transitions.first_unvisited(chains))
    is_in_bin = (particle >= 0) & (_num_rows(draws) > 1)
    row, particle = np.divmod(particle.clip(0), particles.COUNT)
    chains = chains._replace(persistence_bin=(row + 1) * is_in_bin)
    draws = draws._replace(chains=chains, particle=draws.tried[np.arange(count), particle])
    return draws.reseeded(rng), label


def in_batches(draws: ParameterDraws, num_rows: int) -> Iterator[tuple[np.ndarray, ParameterDraws]]:
    """The numbers of few enough draws to filter at once, and those draws without spare slots."""
    counts = (draws.chains.label != NO_LABEL).sum(1)
    most = np.clip(_CELLS_PER_BATCH // num_rows, 1, _MAX_DRAWS_PER_BATCH)
    for chosen in np.array_split(counts.argsort(kind="stable"), -(-draws.size // most)):
        yield chosen, without_spare_slots(take(draws, chosen))


def without_spare_slots(draws: ParameterDraws) -> ParameterDraws:
    width = (draws.chains.label != NO_LABEL).sum(1).max()
    chains = draws.chains._replace(label=draws.chains.label[:, :width])
    by_slot = {name: value[:, :width] for name, value in draws.by_slot.items()}
    return draws._replace(chains=chains, by_slot=by_slot)


def moves_of(series: ModelOnRows, draws: ParameterDraws) -> LumpedChain:
    """Of a filter's draws. They serve any rows."""
    covers_tails, grid = _num_rows(draws) > 1, series.problem.steps.grid
    return LumpedChain(
        draws.chains, series.prior, grid, covers_tails, particles.shares(covers_tails)
    )


class Pass:
    """A filter's way over some rows. Tables lead with (rows, draws).

    Attributes:
        predicted, filtered: the probability of each state, before and after the row is seen.
        log_density: of the row's observed cells, given the rows before, as the sites observe them.
        end: the filter after the last row.
    """

    def __init__(
        self, series: ModelOnRows, before: Filter, rows: range, moves: LumpedChain
    ) -> None:
        self.series, self.rows, self.end, self._lumped = series, rows, before, moves
        shape = (len(rows), *before.belief.shape)
        self.predicted, self.filtered = np.empty(shape), np.empty(shape)
        self.log_density = np.empty(shape[:2])
        self._chunk = max(1, _CELLS_PER_CHUNK // before.draws.size)
        self._moves: dict[int, TransitionMatrices] = {}
        self._passes = native if native.is_built() else forward_backward

    def backward(self) -> Iterator[tuple[slice, TransitionMatrices, Table, Table]]:
        """From the end: a part of the tables, its moves, and the factors by which all later rows
        change its filtered probabilities, and these and its own rows its predicted ones."""
        later = np.ones_like(self.end.belief)
        for part, moves in self._parts(self.rows, reverse=True):
            passed = Forward(self.predicted[part], self.filtered[part], self.log_density[part])
            later, factors, ahead = self._passes.backward(later, moves, passed)
            yield part, moves, factors, ahead

    def _parts(
        self, rows: range, reverse: bool = False
    ) -> Iterator[tuple[slice, TransitionMatrices]]:
        low, high = rows.start - self.rows.start, rows.stop - self.rows.start
        steps: Any = self.series.problem.steps
        for first in range(low - low % self._chunk, high, self._chunk)[:: -1 if reverse else 1]:
            if first not in self._moves:
                whole = self.rows[first : first + self._chunk]
                sequence = None if steps.sequence is None else steps.sequence[whole]
                moves = self._lumped.at(steps.x[:, whole], steps.starts[whole], sequence)
                if len(self._moves) * moves.between.nbytes > _BYTES_OF_MOVES_KEPT:
                    self._moves.popitem()
                self._moves[first] = moves
            part = slice(max(low, first), min(high, first + self._chunk))
            inner = slice(part.start - first, part.stop - first)
            yield part, self._moves[first].during(inner)

    def _forward(self, rows: range, table: Table) -> None:
        offset = rows.start - self.rows.start
        for part, moves in self._parts(rows):
            own = table[part.start - offset : part.stop - offset]
            passed = self._passes.forward(self.end.belief, moves, own)
            self.predicted[part], self.filtered[part], self.log_density[part] = passed
            self.end = self.end._replace(belief=passed.filtered[-1])

    def _through_gap(self, row: int, following: range) -> None:
        """Draw the gaps of `row` from their prediction, and filter it and the rows `following`."""
        series, (draws, belief), only = self.series, self.end, range(row, row + 1)
        program, observed, is_gap = series.program, series.problem.inputs.observed, series.is_gap
        ((part, moves),) = self._parts(only)
        known = predicted = forward_backward.predict(
            belief, moves.between[0], moves.stay[0], moves.share
        )
        has_gap = np.array([is_gap[row, response.columns].any() for response in program.responses])
        # A site that follows a gap in its own step depends on it, so it cannot inform it.
        informs = (has_gap.cumsum() == has_gap) | (not program.chained)
        evidence = np.zeros(draws.size)
        if not is_gap[row].all():
            seen = log_likelihoods(series, draws, only, observed)[:, 0]
            informing = forward_backward.for_each_row(seen[informs].sum(0), moves)
            known, evidence = forward_backward.weigh(predicted, informing)

        seed, memory = draws.chains.noise, program.memory
        state = hashing.pick(known, hashing.uniform(seed, "gap's state", row))
        units = draws.in_slots(np.arange(draws.size), state)
        recent = series.y_of(draws.imputed, row - memory, memory)
        y = compiled_model.at_row(series, hashing.key_data(seed, "gap", row), units, row, recent).y
        if not np.isfinite(y).all():
            raise FloatingPointError(
                f"The prediction of the gap at {series.problem.data.describe_row(row)} is not "
                "finite in some draws. Narrow the priors of the per-state parameters."
            )
        draws = draws._replace(imputed=np.column_stack([draws.imputed, y[:, is_gap[row]]]))
        self.end, rows = Filter(draws, belief), range(row, following.stop)
        table = log_likelihoods(series, draws, rows, observed | is_gap)
        self._forward(rows, table.sum(0))
        if not (informs.all() or is_gap[row].all()):  # the sites that could not inform now weigh
            seen = log_likelihoods(series, draws, only, observed)[~informs, 0]
            with np.errstate(invalid="ignore"):
                drawn = np.where(has_gap[~informs, None, None], table[~informs, 0] - seen, 0)
            proposed = table[informs, 0].sum(0) + np.where(np.isnan(drawn), -np.inf, drawn).sum(0)
            evidence = (
                evidence
                + self.log_density[part][0]
                - forward_backward.weigh(predicted, forward_backward.for_each_row(proposed, moves))[
                    1
                ]
            )
        self.log_density[part] = evidence


def advance(
    series: ModelOnRows, before: Filter, rows: range, moves: LumpedChain | None = None
) -> Pass:
    """Filter `rows`, which follow the row that `before` has reached. `before` is left as it is.

    Where gaps feed later rows, each draw fills those that it has no value for from its prediction.
    A caller that advances the same draws often can keep their `moves_of`.
    """
    passed = Pass(series, before, rows, moves or moves_of(series, before.draws))
    inputs = series.problem.inputs
    counted, gaps = inputs.observed, []
    if series.program.feeds_back:
        counted, cells = counted | series.is_gap, np.nonzero(series.is_gap)[0]
        gaps = [int(r) for r in np.unique(cells[before.draws.imputed.shape[1] :]) if r < rows.stop]
    stops = [*gaps, rows.stop]
    if clear := range(rows.start, stops[0]):
        passed._forward(clear, log_likelihoods(series, before.draws, clear, counted).sum(0))
    for row, stop in zip(gaps, stops[1:], strict=True):
        passed._through_gap(row, range(row + 1, stop))
    return passed


def log_likelihoods(
    series: ModelOnRows, draws: ParameterDraws, rows: range, counted: Any
) -> Float[np.ndarray, "sites rows draws states"]:
    """Of the `counted` cells, in each slot of a filter's draws, and then in each particle once."""
    occupied = draws.chains.label != NO_LABEL
    in_use = np.pad(occupied, ((0, 0), (0, particles.COUNT)), constant_values=True)
    draw, state = np.nonzero(in_use)
    imputed = (draws.imputed, draw) if draws.imputed.size else None
    found = compiled_model.log_likelihoods(
        series, draws.in_slots(draw, state), rows, counted, imputed
    )
    if (undefined := np.isnan(found)).any():
        if len(faults := np.argwhere(undefined[state < occupied.shape[1]])):
            _, site, row = faults[0]
            raise FloatingPointError(
                f"The likelihood of site {series.program.responses[site].name!r} is NaN at row "
                f"{rows[row]}. Check that its parameters are valid there, in every state."
            )
        found[undefined] = -np.inf  # parameters from a vague prior that overflow explain no y
    table = np.full((*found.shape[1:], *in_use.shape), -np.inf, found.dtype)
    table[:, :, draw, state] = found.transpose(1, 2, 0)
    return table


def gap_evidence(
    series: ModelOnRows, rows: range, log_density: Float[np.ndarray, "rows draws"]
) -> Float[np.ndarray, "rows draws"]:
    """The log density of the rows that a gap feeds, which tells how good each draw's guess was."""
    has_gap, program = np.asarray(series.is_gap.any(1))[: len(series), None], series.program
    is_fed = (recent_sum(series, range(len(series)), has_gap, program.memory) > 0) | (
        has_gap & program.chained
    )
    return np.where(is_fed[rows] & np.isfinite(log_density), log_density, 0)


def recent_sum(
    series: ModelOnRows, rows: range, values: Float[np.ndarray, "rows draws"], steps: int
) -> Float[np.ndarray, "rows draws"]:
    """The sum over the `steps` rows before each row, within its sequence."""
    total, place = np.pad(values.cumsum(0, dtype=float), ((1, 0), (0, 0))), np.arange(len(rows))
    reach = np.minimum(np.minimum(series.problem.inputs.position[rows], place), steps)
    return total[place] - total[place - reach]


def coming_sum(
    series: ModelOnRows, rows: range, values: Float[np.ndarray, "rows draws"], steps: int
) -> Float[np.ndarray, "rows draws"]:
    """The sum over the `steps` rows after each row, within its sequence."""
    data, place = series.problem.data, np.arange(len(rows))
    last = np.minimum(data.sequence_ends[data.sequence[rows]], rows[-1]) - rows.start
    total = values.cumsum(0, dtype=float)
    return total[np.minimum(place + steps, last)] - total
