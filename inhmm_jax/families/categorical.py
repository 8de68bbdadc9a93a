"""One of several categories."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from inhmm_jax.families.base import (
    Family,
    Fn,
)


class CategoricalByLogits(Family):
    def log_density(self, fn: Fn, value: Array) -> Float[Array, "..."]:
        return super().log_density(fn, value.astype(jnp.int32))

    def parameters(self, fn: Fn) -> dict[str, Array]:
        return {name: value for name, value in vars(fn).items() if name == "probs"}

    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        return (fn.probs * (jnp.arange(fn.probs.shape[-1]) <= value[..., None])).sum(-1)

    def mean(self, fn: Fn, draw: Array) -> Array:
        return fn.probs @ jnp.arange(fn.probs.shape[-1])


class Categorical(CategoricalByLogits):
    conjugate_in: ClassVar = {"shares": "probs"}
