"""Student's t, which is a normal whose precision has a gamma factor (Geweke, 1993)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import scipy  # its slow parts load on first use
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Observed, Rows, Scored, Shape, broadcast
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import variates


class StudentT(Family):
    conjugate_in: ClassVar = {"mean": "loc", "variance": "scale"}
    needs_latent = True

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        precision = variates.gamma(gamma_key, *broadcast(shape, fn.df / 2, fn.df / 2))
        return fn.loc + fn.scale * jax.random.normal(normal_key, shape) * precision**-0.5

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return Marginal(scipy.stats.t, *map(column.of, (fn.df, fn.loc, fn.scale)))

    def draw_latent(self, key: PRNGKeyArray, fn: Fn, value: Rows, observed: Observed) -> Array:
        square = jnp.where(observed, (value - fn.loc) / fn.scale, 0) ** 2
        shape = jnp.broadcast_to((fn.df + 1) / 2, value.shape)
        return variates.gamma(key, shape, (fn.df + square) / 2)

    def given_latent(self, latent: Array, fn: Fn, value: Rows, observed: Observed) -> list[Scored]:
        scale = fn.scale / jnp.sqrt(latent)
        return [(dist.Normal(fn.loc, scale, validate_args=False), value, observed)]
