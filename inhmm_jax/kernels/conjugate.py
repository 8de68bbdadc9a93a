"""Draws from the conjugate posteriors of emission parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.process import variates


class Gaussian(NamedTuple):
    """The density exp(linear·δ - δ·precision·δ/2) of a step δ from the current value."""

    precision: Float[Array, "groups size size"]
    linear: Float[Array, "groups size"]


def gaussian_step(key: PRNGKeyArray, target: Gaussian) -> Float[Array, "groups size"]:
    """A Gibbs step, which is an independent draw but for a part in 1 / (64·epsilon).

    Rounding can leave the precision of collinear regressors indefinite. So the step conditions on
    a very noisy reading of the current value: that adds a ridge, and is still exact.
    """
    reading, noise = jax.random.normal(key, (2, *target.linear.shape))
    unit = jax.lax.rsqrt(jnp.diagonal(target.precision, axis1=1, axis2=2))
    if unit.shape[1] == 1:
        return unit * (unit * target.linear + noise)
    ridge = 64 * jnp.finfo(unit.dtype).eps
    scaled = target.precision * unit[:, :, None] * unit[:, None, :]
    root = jnp.linalg.cholesky(scaled + ridge * jnp.eye(unit.shape[1]))
    linear = unit * target.linear + jnp.sqrt(ridge) * reading
    white = solve_triangular(root, linear[..., None], lower=True) + noise[..., None]
    return unit * solve_triangular(root, white, lower=True, trans="T")[..., 0]


def gamma(
    key: PRNGKeyArray, concentration: Float[Array, "*shape"], rate: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A draw that, like its reciprocal, is rounded to the nearest positive finite number."""
    tiny = jnp.finfo(concentration.dtype).tiny
    return jnp.exp(variates.log_gamma(key, concentration) - jnp.log(rate)).clip(tiny, 1 / tiny)


def dirichlet(
    key: PRNGKeyArray, concentration: Float[Array, "*batch size"]
) -> Float[Array, "*batch size"]:
    """A draw that is rounded into the open simplex."""
    limits = jnp.finfo(concentration.dtype)
    shares = jax.nn.softmax(variates.log_gamma(key, concentration), axis=-1)
    return shares.clip(limits.tiny, 1 - limits.epsneg)


def inverse_wishart(
    key: PRNGKeyArray, freedom: Float[Array, "*batch"], scale_tril: Float[Array, "*batch size size"]
) -> Float[Array, "*batch size size"]:
    """A draw by Bartlett's decomposition."""
    size = scale_tril.shape[-1]
    diagonal_key, lower_key = jax.random.split(key)
    half_freedom = (freedom[..., None] - jnp.arange(size)) / 2
    diagonal = jnp.sqrt(gamma(diagonal_key, half_freedom, jnp.full_like(half_freedom, 0.5)))
    lower = jnp.tril(jax.random.normal(lower_key, scale_tril.shape), -1)
    bartlett = lower + diagonal[..., None] * jnp.eye(size)
    root = solve_triangular(bartlett, jnp.swapaxes(scale_tril, -1, -2), lower=True)
    return jnp.swapaxes(root, -1, -2) @ root
