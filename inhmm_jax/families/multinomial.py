"""Counts of several categories, whose total may vary by step."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy  # its slow parts load on first use
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from inhmm_jax.families.base import Family, Fn, Shape, broadcast
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import variates


class Trials(dist.Distribution):
    """A multinomial or a Dirichlet-multinomial. NumPyro's own cannot be cut by step."""

    pytree_data_fields = ("weights", "total_count")
    pytree_aux_fields = ("is_dirichlet",)

    def __init__(self, fn: Fn) -> None:
        self.is_dirichlet = isinstance(fn, dist.DirichletMultinomial)
        self.weights = fn.concentration if self.is_dirichlet else fn.probs
        self.total_count = jnp.asarray(fn.total_count)
        super().__init__(fn.batch_shape, fn.event_shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.multinomial(self.total_count)


class CountsOfCategories(Family):
    def by_step(self, fn: Fn) -> Trials:
        return fn if isinstance(fn, Trials) else Trials(fn)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        trials, (share_key, count_key) = self.by_step(fn), jax.random.split(key)
        (shares,) = broadcast(shape, trials.weights)
        if trials.is_dirichlet:
            shares = variates.dirichlet(share_key, shares)
        total = jnp.broadcast_to(trials.total_count, shape[:-1])
        return jax.random.multinomial(count_key, total, shares).astype(int)

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        own, whole = column.of(fn.weights), column.of(np.sum(fn.weights, -1, dtype=float))
        if fn.is_dirichlet:
            return Marginal(scipy.stats.betabinom, column.of(fn.total_count), own, whole - own)
        return Marginal(scipy.stats.binom, column.of(fn.total_count), own / whole)


class Multinomial(CountsOfCategories):
    conjugate_in: ClassVar = {"shares": "probs"}
