"""The gamma, and the priors of variances that are built on it."""

import jax.numpy as jnp
import scipy  # its slow parts load on first use
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Shape, broadcast
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.count_distributions import log_gamma_function


class Gamma(Family):
    def log_density(self, fn: Fn, value: Array) -> Array:
        shape = jnp.asarray(fn.concentration, float)
        constant = shape * jnp.log(fn.rate) - log_gamma_function(shape)
        density = constant + (shape - 1) * jnp.log(value) - fn.rate * value
        return jnp.where(fn.support(value), density, -jnp.inf)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return variates.gamma(key, *broadcast(shape, fn.concentration, fn.rate))

    def marginal(self, fn: Fn, column: Column) -> Marginal | None:
        shape, rate = column.of(fn.concentration), column.of(fn.rate)
        return Marginal(scipy.stats.gamma, shape, 0 * rate, 1 / rate)


class InverseGamma(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return 1 / Gamma().draw(key, fn, shape)


class InverseWishart(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        (freedom,) = broadcast(shape[:-2], fn.concentration)
        return variates.inverse_wishart(key, freedom, *broadcast(shape, fn.scale_tril))
