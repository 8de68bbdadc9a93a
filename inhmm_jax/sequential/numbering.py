"""Giving the states of a monitor's later fit the numbers that they have in its first."""

import numpy as np
from jaxtyping import Int
from scipy.optimize import linear_sum_assignment

from inhmm_jax.data.encoding import id_coordinate
from inhmm_jax.data.known_states import state_names
from inhmm_jax.results import store
from inhmm_jax.results.load import StoredFit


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

    names, groups = id_coordinate(tuple(state_names(stored.known_labels, len(source)))), {}
    for name, group in stored.groups().items():
        has_states = "state" in group.dims
        groups[name] = group.isel(state=source).assign_coords(state=names) if has_states else group
    for name in ("nearest_state", "state_of_slot"):
        old_numbers = groups["hidden"][name]
        new = np.where(old_numbers < 0, -1, number[old_numbers]).astype(old_numbers.dtype)
        groups["hidden"][name] = old_numbers.copy(data=new)
    return StoredFit(store.assemble(groups, stored.idata.attrs))
