"""The normal family."""

from typing import ClassVar

import scipy  # its slow parts load on first use
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Shape
from inhmm_jax.families.marginal import Column, Marginal
from inhmm_jax.numerics import variates


class Normal(Family):
    conjugate_in: ClassVar = {"mean": "loc", "variance": "scale"}

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return fn.loc + fn.scale * variates.normals(key, shape)

    def marginal(self, fn: Fn, column: Column) -> Marginal:
        return Marginal(scipy.stats.norm, column.of(fn.loc), column.of(fn.scale))
