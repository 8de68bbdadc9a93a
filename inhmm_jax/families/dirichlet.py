"""Shares of a whole: the Dirichlet and the beta."""

import jax.numpy as jnp
import numpy as np
import scipy  # its slow parts load on first use
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Shape, broadcast
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import variates


class Dirichlet(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return variates.dirichlet(key, *broadcast(shape, fn.concentration))

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        own, whole = column.of(fn.concentration), np.sum(fn.concentration, -1, dtype=float)
        return Marginal(scipy.stats.beta, own, column.of(whole) - own)


class Beta(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        pair = jnp.stack(broadcast(shape, fn.concentration1, fn.concentration0), axis=-1)
        return variates.dirichlet(key, pair)[..., 0]
