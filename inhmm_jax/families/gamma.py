"""The gamma, and the priors of variances that are built on it."""

from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families.base import Family, Fn, Shape, broadcast
from inhmm_jax.numerics import variates


class Gamma(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return variates.gamma(key, *broadcast(shape, fn.concentration, fn.rate))


class InverseGamma(Gamma):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return 1 / super().draw(key, fn, shape)


class InverseWishart(Family):
    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        (freedom,) = broadcast(shape[:-2], fn.concentration)
        return variates.inverse_wishart(key, freedom, *broadcast(shape, fn.scale_tril))
