"""Giving the states of a monitor's later fit the numbers that they have in its first."""

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from inhmm_jax.results.load import StoredFit
from inhmm_jax.results.naming import reordered


def renumbered(stored: StoredFit, first: Int[np.ndarray, "draws states"], count: int) -> StoredFit:
    """`first` has which of the first fit's `count` states each state is, or `count` if it is new.

    New states come last. One of the first fit's that has gone keeps its row, with no share.
    """
    votes = (first[..., None] == np.arange(count + 1)).mean(0)
    is_old = votes[:, -1] < 0.5
    own, old = linear_sum_assignment(-votes[is_old, :-1])
    number = np.full(len(votes), -1)
    number[np.flatnonzero(is_old)[own]] = np.where(votes[is_old][own, old] > 0, old, -1)
    number[number < 0] = count + np.arange((number < 0).sum())
    source = np.append(votes[:, :-1].argmax(0), np.zeros((number >= count).sum(), int))
    source[number] = np.arange(len(number))
    return StoredFit(reordered(stored, source, number, stored.state_labels))
