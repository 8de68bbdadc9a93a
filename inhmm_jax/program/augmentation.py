"""Latent variables given which a Student-t, or a mixture of normals, has conjugate rules.

They are drawn just before the conjugate sites and dropped just after, so no other move sees them.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from inhmm_jax import families
from inhmm_jax.moves import gaussian_and_gamma
from inhmm_jax.numerics import variates

# A distribution, the values that it scores, and which of them count.
View = tuple[dist.Distribution, Array, Bool[Array, "..."]]


def is_normal_mixture(fn: Any) -> bool:
    is_mixture = type(fn) is dist.MixtureSameFamily and not fn.event_shape
    return is_mixture and type(families.unwrap(fn.component_distribution)) is dist.Normal


def applies_to(fn: Any) -> bool:
    return type(fn) is dist.StudentT or is_normal_mixture(fn)


def draw_latent(
    key: PRNGKeyArray,
    fn: Any,
    value: Float[Array, "time *columns"],
    observed: Bool[Array, "time *columns"],
) -> Array:
    """For each value, the factor on its precision, or the component that it came from."""
    if type(fn) is dist.StudentT:
        square = jnp.where(observed, (value - fn.loc) / fn.scale, 0) ** 2
        shape = jnp.broadcast_to((fn.df + 1) / 2, value.shape)
        return gaussian_and_gamma.gamma(key, shape, (fn.df + square) / 2)
    log_weight = fn.component_log_probs(jnp.where(observed, value, 0))
    return variates.categorical(variates.uniforms(key, value.shape)[0], log_weight)


def views_given(
    latent: Array,
    fn: Any,
    value: Float[Array, "time *columns"],
    observed: Bool[Array, "time *columns"],
) -> list[View]:
    """The factors of the joint density of the values and `latent` that conjugate sites enter."""
    if type(fn) is dist.StudentT:
        scale = fn.scale / jnp.sqrt(latent)
        return [(dist.Normal(fn.loc, scale, validate_args=False), value, observed)]
    is_own = observed[..., None] & (latent[..., None] == jnp.arange(fn.mixture_size))
    return [
        (families.unwrap(fn.component_distribution), value[..., None], is_own),
        (families.unwrap(fn.mixing_distribution), latent, observed),
    ]
