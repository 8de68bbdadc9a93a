"""The conjugate draw of β given W."""

from jax import lax
from jaxtyping import Array, Float

from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.numerics import variates


def draw_beta(
    u: Float[Array, " sticks"],
    beta: Float[Array, " sticks"],
    distance: Float[Array, "time sticks"],
    residual: Float[Array, "time sticks"],
    prior: PriorNumbers,
) -> Float[Array, " sticks"]:
    """`residual` is W - η at the current `beta`. `distance` is 0 where the step never came."""
    prior_precision = prior.beta_scale**-2
    precision = prior_precision + (distance**2).sum(0)
    slope = prior_precision * (prior.beta_mean - beta) - (distance * residual).sum(0)
    scale = lax.rsqrt(precision)
    return scale * variates.positive_normal(u, (beta + slope / precision) / scale)
