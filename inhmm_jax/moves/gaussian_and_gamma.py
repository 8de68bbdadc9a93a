"""Gibbs steps and overrelaxed ones, for emission parameters with normal or gamma conditionals."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.numerics import linalg, variates

_REFLECTION = 0.9
_NEARLY_NORMAL = 6.0  # the concentration above which a gamma is worth reflecting
_FRESH_SHARE = 0.1  # of gamma steps, since no reflection leaves the far right tail


class Gaussian(NamedTuple):
    """The density exp(linear·δ - δ·precision·δ/2) of a step δ from the current value."""

    precision: Float[Array, "groups size size"]
    linear: Float[Array, "groups size"]


def gaussian_step(
    key: PRNGKeyArray, target: Gaussian, *, reflect: bool = False
) -> Float[Array, "groups size"]:
    """A Gibbs step, which is an independent draw but for a part in 1 / (64·epsilon); or with
    `reflect`, Adler's (1981) overrelaxation, δ′ − m = −ρ·(δ − m) + noise. Both are always accepted.

    Rounding can leave the precision of collinear regressors indefinite. So the step conditions on
    a very noisy reading of the current value: that adds a ridge, and is still exact.
    """
    reading, noise = variates.normals(key, (2, *target.linear.shape))
    strength = _REFLECTION * reflect
    noise *= math.sqrt(1 - strength**2)
    unit = jax.lax.rsqrt(jnp.diagonal(target.precision, axis1=1, axis2=2))
    if unit.shape[1] == 1:
        return unit * ((1 + strength) * unit * target.linear + noise)
    ridge = 64 * jnp.finfo(unit.dtype).eps
    scaled = target.precision * unit[:, :, None] * unit[:, None, :]
    root = linalg.cholesky(scaled + ridge * jnp.eye(unit.shape[1]))
    linear = (1 + strength) * (unit * target.linear + jnp.sqrt(ridge) * reading)
    return unit * linalg.solve_lower(
        root, linalg.solve_lower(root, linear) + noise, transposed=True
    )


def reflect_gamma(
    key: PRNGKeyArray,
    current: Float[Array, "*shape"],
    fresh: Float[Array, "*shape"],
    concentration: Float[Array, "*shape"],
    rate: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """A Metropolis step to the far side of a gamma's mode, or else `fresh`, an independent draw.

    The proposal is Adler's, on the cube root, which is nearly normal (Wilson and Hilferty, 1931).
    The acceptance ratio is that of the gamma density over this normal one, new to old.
    """
    u_noise, u_accept, u_fresh = variates.uniforms(key, *[current.shape] * 3)
    d = concentration - 1 / 3
    old = jnp.expm1(jnp.log(current * rate / d) / 3)  # XLA's cube root is not vectorised
    noise = variates.normal(u_noise) * jnp.sqrt((1 - _REFLECTION**2) / (9 * d))
    new = noise - _REFLECTION * old

    def log_weight(w: Array) -> Array:
        return 3 * d * (jnp.log1p(w) - w + w**2 / 2 - w**3 / 3)

    accept = (new > -1) & (jnp.log(u_accept) < log_weight(new) - log_weight(old))
    reflected = jnp.where(accept, d * (1 + new) ** 3 / rate, current)
    return jnp.where((concentration > _NEARLY_NORMAL) & (u_fresh > _FRESH_SHARE), reflected, fresh)
