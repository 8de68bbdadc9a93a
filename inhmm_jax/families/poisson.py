"""Counts with no upper bound, which keep their digits in float32 however large they are."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import scipy  # its slow parts load on first use
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Shape, broadcast
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import count_distributions, variates


class _Count(Family):
    def typical(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        """The mean, which compiles in a fraction of the time of a draw."""
        return jnp.broadcast_to(fn.mean, shape)


class Poisson(_Count):
    conjugate_in: ClassVar = {"rate": "rate"}

    def log_density(self, fn: Fn, value: Array) -> Float[Array, "..."]:
        return count_distributions.log_poisson(jnp.asarray(fn.rate), value)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return count_distributions.poisson(key, *broadcast(shape, fn.rate))

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return Marginal(scipy.stats.poisson, column.of(fn.rate))


class NegativeBinomial(_Count):
    def log_density(self, fn: Fn, value: Array) -> Float[Array, "..."]:
        size, rate = jnp.asarray(fn.concentration), jnp.asarray(fn.rate)
        return count_distributions.log_negative_binomial(size, rate, value)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        rate_key, count_key = jax.random.split(key)
        rate = variates.gamma(rate_key, *broadcast(shape, fn.concentration, fn.rate))
        return count_distributions.poisson(count_key, rate)

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        chance = 1 / (1 + 1 / column.of(fn.rate))
        return Marginal(scipy.stats.nbinom, column.of(fn.concentration), chance)


class Geometric(Family):
    def count_cdf(self, fn: Fn, count: Array, lowest: Array) -> Array:
        return -jnp.expm1((count + 1) * jnp.log1p(-fn.probs))
