"""Stand-ins for the NumPyro families that cannot be cut by step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints

from inhmm_jax.moves import gaussian_and_gamma

# NumPyro 0.21 has no hurdles.
Hurdle: Any = getattr(dist, "HurdleProbs", type("Hurdle", (), {}))


class Trials(dist.Distribution):
    """A multinomial or a Dirichlet-multinomial, whose total may be an array that varies by step."""

    pytree_data_fields = ("weights", "total_count")
    pytree_aux_fields = ("is_dirichlet",)

    def __init__(self, fn: Any) -> None:
        self.is_dirichlet = isinstance(fn, dist.DirichletMultinomial)
        self.weights = fn.concentration if self.is_dirichlet else fn.probs
        self.total_count = jnp.asarray(fn.total_count)
        super().__init__(fn.batch_shape, fn.event_shape, validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return constraints.multinomial(self.total_count)

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        share_key, count_key = jax.random.split(key)
        shares = jnp.broadcast_to(self.weights, shape).astype(float)
        if self.is_dirichlet:
            shares = gaussian_and_gamma.dirichlet(share_key, shares)
        total = jnp.broadcast_to(self.total_count, shape[:-1])
        return jax.random.multinomial(count_key, total, shares).astype(int)


def stand_in(fn: Any) -> Any:
    """`fn`, or its equal with every parameter among the leaves of a pytree."""
    if isinstance(fn, dist.MultinomialProbs | dist.MultinomialLogits | dist.DirichletMultinomial):
        return Trials(fn)
    if type(fn) is Hurdle:
        # The base of a HurdleNegativeBinomial2 lists a read-only property among its leaves.
        base = fn.base_dist
        base = base.base_dist if isinstance(base, dist.ExpandedDistribution) else base
        if isinstance(base, dist.GammaPoisson):
            plain = dist.GammaPoisson(base.concentration, base.rate, validate_args=False)
            return Hurdle(plain.expand(fn.batch_shape), fn.gate, validate_args=False)
    return fn
