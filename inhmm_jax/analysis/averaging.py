"""From each draw's slots and particles to the states of the fit, averaged over draws."""

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import DTypeLike
from scipy.special import logsumexp

from inhmm_jax.analysis import smoother
from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.analysis.state_probabilities import Decoding, decoding_of
from inhmm_jax.hmm import forward_backward

_ROWS_AT_ONCE = 4096


class Averages:
    """Over the draws that have been added so far, for some rows of a series."""

    def __init__(
        self, series: ModelOnRows, rows: Int[np.ndarray, " rows"], num_states: int
    ) -> None:
        self.series, self.rows, self.size = series, rows, num_states + 1
        self._filtered, self._smoothed = (_Mean(len(rows), (self.size,)) for _ in range(2))
        self._pairs = _Mean(len(rows), (self.size, self.size), np.float32)
        self._log_totals = np.full((2, len(rows)), -np.inf)  # of weighted densities, and of weights

    def add(
        self,
        passed: smoother.Pass,
        nearest: Int[np.ndarray, "draws slots"],
        log_weight: float = 0.0,
    ) -> None:
        """`nearest` has the state that each slot counts for; `log_weight` weighs the draws."""
        series, rows, memory = self.series, passed.rows, self.series.program.memory
        place, slots = (
            np.searchsorted(self.rows, rows.start),
            passed.end.draws.chains.label.shape[1],
        )
        # Draws that have filled a gap are weighted by how well that explains the rows around it.
        evidence = smoother.gap_evidence(series, rows, passed.log_density)
        before = log_weight + smoother.recent_sum(series, rows, evidence, memory + 1)
        around = before + evidence + smoother.coming_sum(series, rows, evidence, memory)
        totals = self._log_totals[:, place : place + len(rows)]
        np.logaddexp(totals, logsumexp([before + passed.log_density, before], axis=2), out=totals)

        state = np.pad(nearest[:, :slots], ((0, 0), (0, 1)), constant_values=self.size - 1)
        counts_for = (state[..., None] == np.arange(self.size)).astype(float)

        def by_state(table: np.ndarray) -> np.ndarray:
            visited = (table[..., :slots].swapaxes(0, 1) @ counts_for[:, :slots]).swapaxes(0, 1)
            visited[..., -1] = table[..., slots:].sum(2)
            return visited

        for part, moves, later, ahead in passed.backward():
            own, filtered = slice(place + part.start, place + part.stop), passed.filtered[part]
            self._filtered.add(own, by_state(filtered), before[part] + evidence[part])
            self._smoothed.add(own, by_state(filtered * later), around[part])
            previous = passed.filtered[np.arange(part.start, part.stop) - 1]
            pairs = forward_backward.pairs(previous, moves, ahead)
            self._pairs.add(own, counts_for.mT @ pairs @ counts_for, around[part])
        self._pairs.value[place] = self._smoothed.value[place]  # nothing comes before the first

    def decoding(self) -> Decoding:
        density = np.subtract(*self._log_totals) - self.series.problem.log_jacobians[self.rows]
        tables = (self._filtered.value, self._smoothed.value, most_probable_path(self._pairs.value))
        return decoding_of(self.series.problem, self.rows, *tables, density)


class _Mean:
    """A weighted mean over draws for each row, to which draws come in batches."""

    def __init__(self, length: int, shape: tuple[int, ...], dtype: DTypeLike = float) -> None:
        self.value, self._log_total = np.zeros((length, *shape), dtype), np.full(length, -np.inf)

    def add(
        self, rows: slice, values: np.ndarray, log_weight: Float[np.ndarray, "rows draws"]
    ) -> None:
        total = np.logaddexp(self._log_total[rows], np.logaddexp.reduce(log_weight, 1))
        kept = self.value[rows].T * np.exp(self._log_total[rows] - total)
        added = np.einsum("td,td...->t...", np.exp(log_weight - total[:, None]), values)
        self.value[rows], self._log_total[rows] = kept.T + added, total


def most_probable_path(pairs: Float[np.ndarray, "time states states"]) -> Int[np.ndarray, " time"]:
    """Of the Markov chain in which each step and the one before have these joint probabilities.

    Given its parameters, the path's posterior is such a chain, so for one draw this is Viterbi's.
    """
    score, came_from = np.zeros(pairs.shape[1]), np.empty(pairs.shape[:2], np.int32)
    for first in range(0, len(pairs), _ROWS_AT_ONCE):
        joint = pairs[first : first + _ROWS_AT_ONCE]
        total = joint.sum(2, keepdims=True)
        with np.errstate(divide="ignore"):
            options = np.log(joint / (total + (total == 0))).astype(float).mT.copy()
        for own in options:
            score = np.maximum.reduce(np.add(own, score, out=own), 1)
        came_from[first : first + _ROWS_AT_ONCE] = options.argmax(2)
    path = np.full(len(pairs), score.argmax())
    for t in range(len(pairs) - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path
