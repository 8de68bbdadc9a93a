"""The moves among each draw's slots, with all the states that it has not visited lumped together.

That *new* state leaves as the first unvisited label would, by one of several rows of α from the
prior. So the sources are the slots and then those rows; the targets are the slots and then "new".
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from inhmm_jax.hmm import fitted_transitions
from inhmm_jax.hmm.fitted_transitions import START, TransitionDraws
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.sticks import NO_LABEL


class TransitionMatrices(NamedTuple):
    """The probabilities of the moves into each step. From each source, they sum to one."""

    between: Float[np.ndarray, "time draws sources targets"]  # the last target is another new state
    stay: Float[np.ndarray, "time draws rows"]  # the new state remains the one that it is
    share: Float[np.ndarray, "draws rows particles"]  # of each, on entering the new state

    def during(self, steps: slice) -> "TransitionMatrices":
        return TransitionMatrices(self.between[steps], self.stay[steps], self.share)


class LumpedChain:
    """The moves of some draws, at any predictors."""

    def __init__(
        self,
        chains: TransitionDraws,
        prior: StickPrior,
        grid: Any,
        covers_tails: bool = False,
        shares: Any = (1.0,),
    ) -> None:
        """If `covers_tails`, the new state has a row for each persistence bin, and else one.
        `shares` are the prior probabilities of the particles that go with each row."""
        num_rows = fitted_transitions.NUM_PERSISTENCE_BINS if covers_tails else 1
        (count, slots), new = chains.label.shape, fitted_transitions.first_unvisited(chains)
        self._shape, self._slots = (count, slots + num_rows + 1, slots + 2), slots
        by_row = (
            fitted_transitions.persistence_bin_shares(chains)
            if covers_tails
            else np.ones((count, 1))
        )
        self._share = by_row[..., None] * shares
        origins = np.column_stack([chains.label, *[new] * num_rows, np.full(count, START)])
        depth = np.maximum(chains.label.max(1), new) + 1
        # With the deepest first, the origins that need a stick are the first few.
        draw, source = np.nonzero(origins != NO_LABEL)
        order = np.argsort(-depth[draw], kind="stable")
        self._draw, self._source = draw, source = draw[order], source[order]
        labels, persistence_bin = (
            np.arange(depth.max()),
            (source - slots + 1).clip(0) * covers_tails,
        )
        origin = origins[draw, source]
        self._terms = fitted_transitions.coefficients_of(
            chains, prior, grid, draw, origin, labels, persistence_bin
        )
        self._offsets = functools.partial(
            fitted_transitions.offsets_of, chains, draw, origin, labels
        )
        self._needed = (depth[draw, None] > labels).sum(0)
        in_slot = chains.label[:, None] == labels[:, None]
        target = np.where(in_slot.any(2), in_slot.argmax(2), slots)[draw]
        self._target = np.where((target == slots) & (origin[:, None] == labels), slots + 1, target)

    def at(
        self,
        x: Float[np.ndarray, "predictors time"],
        starts: np.ndarray,
        sequence: np.ndarray | None = None,
    ) -> TransitionMatrices:
        """A step that `starts` a sequence has the same moves from every source, and no staying.

        With each step's `sequence`, the moves include its offsets.
        """
        varies, slots = len(x) or sequence is not None, self._slots
        table = self._table(x if varies else x[:, :1], sequence)
        table = np.ascontiguousarray(np.moveaxis(table, -1, 0))
        if starts.any():
            table = table if varies else table.repeat(len(starts), 0)
            table[starts] = table[starts, :, -1:]
        table = np.broadcast_to(table, (len(starts), *self._shape))
        return TransitionMatrices(table[:, :, :-1, :-1], table[:, :, slots:-1, -1], self._share)

    def _table(self, x: np.ndarray, sequence: np.ndarray | None) -> np.ndarray:
        if sequence is not None:
            present, place = np.unique(sequence, return_inverse=True)
            offsets = self._offsets(present)
        table, remaining = (
            np.zeros((*self._shape, x.shape[1])),
            np.ones((len(self._draw), x.shape[1])),
        )
        for stick, count in enumerate(self._needed):
            own = None if sequence is None else offsets[:count, stick][:, place]
            stop, passed = fitted_transitions.stop_and_pass(
                self._terms.take(slice(count), stick), x, own
            )
            cells = (self._draw[:count], self._source[:count], self._target[:count, stick])
            table[cells] += remaining[:count] * stop
            remaining[:count] *= passed
        # Summing the unvisited sticks avoids one minus the visited ones, which would cancel.
        table[self._draw, self._source, self._slots] += remaining
        return table
