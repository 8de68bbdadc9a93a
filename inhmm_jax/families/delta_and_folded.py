"""A point mass, and an absolute value."""

import jax.numpy as jnp
from jaxtyping import Array

from inhmm_jax.families import dispatch
from inhmm_jax.families.base import (
    Family,
    Fn,
)


class Delta(Family):
    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        return (value >= fn.v) * 1.0


class Folded(Family):
    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        size = jnp.maximum(value, 0)
        return dispatch.cdf(fn.base_dist, size, draw) - dispatch.cdf(fn.base_dist, -size, draw)
