"""The emission parameters that a filter tries for a state that a draw has not visited.

What is new tends to lie far out in the prior, where a few plain draws have nothing. So a large pool
is drawn, sorted from the most extreme to the least, and cut into bins that are small at first. A
particle is a random member of its bin, weighted by that bin's share, so the prior is unchanged.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from inhmm_jax.analysis.model_on_rows import ModelOnRows
from inhmm_jax.analysis.parameter_draws import ParameterDraws, take
from inhmm_jax.hmm import fitted_transitions
from inhmm_jax.numerics import hashing

COUNT = 48
_POOL = 1024
_UNITS_AT_ONCE = 2**15


def shares(covers_tails: bool) -> Float[np.ndarray, " particles"]:
    edges = _edges(covers_tails)
    return np.diff(edges) / edges[-1]


def draw(
    series: ModelOnRows, draws: ParameterDraws, covers_tails: bool
) -> tuple[Int[np.ndarray, "draws particles"], dict[str, Any]]:
    """Each particle's number in its draw's pool, and its parameters."""
    edges = _edges(covers_tails)
    size = _UNITS_AT_ONCE // edges[-1]
    parts = [
        _from_pools(series, take(draws, slice(first, first + size)), edges)
        for first in range(0, draws.size, size)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _edges(covers_tails: bool) -> Int[np.ndarray, " edges"]:
    plain = np.arange(COUNT + 1)
    return plain + covers_tails * (_POOL - COUNT) * plain**3 // COUNT**3


def _from_pools(
    series: ModelOnRows, draws: ParameterDraws, edges: Int[np.ndarray, " edges"]
) -> tuple[Int[np.ndarray, "draws particles"], dict[str, Any]]:
    each, seed, size = np.arange(draws.size), draws.chains.seed[:, None], edges[-1]
    label = fitted_transitions.first_unvisited(draws.chains).repeat(size)
    fresh = draws.unvisited(series, each.repeat(size), label, np.tile(np.arange(size), draws.size))
    pool = {
        name: fresh[name].reshape(draws.size, size, *value.shape[2:]).astype(value.dtype)
        for name, value in draws.by_slot.items()
    }
    columns = np.concatenate([value.reshape(draws.size, size, -1) for value in pool.values()], 2)
    rank = columns.argsort(1).argsort(1)
    order = np.minimum(rank, size - 1 - rank).min(2).argsort(1, kind="stable")
    within = hashing.uniform(seed, "particle", np.arange(COUNT)) * np.diff(edges)
    number = order[each[:, None], edges[:-1] + within.astype(int)]
    return number, take(pool, (each[:, None], number))
