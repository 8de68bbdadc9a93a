"""The data augmentation of Albert and Chib (1993), which makes the probits a linear regression."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from inhmm_jax.numerics import variates


def draw_latent(
    u: Float[Array, "time sticks"],
    eta: Float[Array, "time sticks"],
    outcome: Float[Array, "time sticks"],
) -> Float[Array, "time sticks"]:
    """A Gibbs draw of W from (3.11) and (3.12).

    W ~ N(η, 1): positive where the step stopped, negative where it passed, and else unused.
    """
    return jnp.where(outcome == 0, eta, outcome * variates.positive_normal(u, outcome * eta))
