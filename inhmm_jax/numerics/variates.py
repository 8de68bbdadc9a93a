"""Random variates as transforms of uniforms, so that a move calls the generator once.

Every call to a JAX generator is compiled separately, and would otherwise be most of compile time.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray

from inhmm_jax.numerics import probit
from inhmm_jax.numerics.control_flow import materialize, when

_FAR = 8.0
_LANES = 16  # XLA vectorises a loop over a flat array of whole vectors, and few others


def uniforms(key: PRNGKeyArray, *shapes: tuple[int, ...]) -> list[Float[Array, "..."]]:
    """One array of uniforms for each shape, strictly between 0 and 1."""
    sizes = [math.prod(shape) for shape in shapes]
    flat = jax.random.uniform(key, (sum(sizes),))
    flat = materialize(flat + jnp.finfo(flat.dtype).eps / 2)
    return [part.reshape(shape) for part, shape in zip(lax.split(flat, sizes), shapes, strict=True)]


def normal(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * lax.erf_inv(2 * u - 1)


def normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    size = math.prod(shape)
    return materialize(normal(uniforms(key, (size + -size % _LANES,))[0]))[:size].reshape(shape)


def integer(u: Float[Array, "*shape"], count: int | Int[Array, ""]) -> Int[Array, "*shape"]:
    """Uniform on 0, ..., count - 1."""
    return jnp.minimum((u * count).astype(jnp.int32), count - 1)


def categorical(
    u: Float[Array, "*batch"], log_weight: Float[Array, "*batch choices"]
) -> Int[Array, "*batch"]:
    total = jnp.cumsum(jnp.exp(log_weight - log_weight.max(-1, keepdims=True)), axis=-1)
    return (total < u[..., None] * total[..., -1:]).sum(-1, dtype=jnp.int32)


def positive_normal(
    u: Float[Array, "*shape"], mean: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """N(mean, 1) given that it is positive, by inverting the upper tail."""
    far = mean < -_FAR
    near = jnp.maximum(mean - ndtri(u * probit.cdf_and_complement(mean)[0]), 0)

    def with_far_tail(draw: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # Φ(mean) underflows here, so solve Φ(-bound - excess) = u·Φ(-bound) in logarithms.
        bound = jnp.maximum(-mean, _FAR)

        def improve(_: Array, excess: Array) -> Array:
            ratio = probit.scaled_tail(bound + excess) / probit.scaled_tail(bound)
            gain = jnp.maximum(2 * (jnp.log(ratio) - jnp.log(u)), 0)
            return gain / (bound + jnp.sqrt(bound**2 + gain))

        # Each round divides the error by bound² or more.
        rounds = 9 if mean.dtype == jnp.float64 else 5
        return jnp.where(far, lax.fori_loop(0, rounds, improve, jnp.zeros_like(draw)), draw)

    return when(far.any(), with_far_tail, near)


def log_gamma(key: PRNGKeyArray, concentration: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of a Gamma(concentration, 1) draw."""
    flat = jnp.pad(concentration.ravel(), (0, -concentration.size % _LANES), constant_values=1e3)

    def uniforms_of(attempt: Array) -> list[Array]:
        return uniforms(jax.random.fold_in(key, attempt), *[flat.shape] * 3)

    return (
        log_gamma_from(uniforms_of, flat).ravel()[: concentration.size].reshape(concentration.shape)
    )


def log_gamma_from(
    uniforms_of: Callable[[Array], Sequence[Array] | Array], concentration: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """By Marsaglia and Tsang's method, vectorised. Attempt n takes the three `uniforms_of(n)`."""
    small = concentration < 1
    d = jnp.where(small, concentration + 1, concentration) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, draw = carry
        u_normal, u_accept, u_boost = uniforms_of(count)
        x = normal(u_normal)
        w = x / jnp.sqrt(9 * d)
        log_v = 3 * jnp.log1p(w)
        # d·(1 - v + log v) + x²/2, by its series where the direct form would cancel.
        series = -3 * d * w**4 * (1 / 4 - w * (1 / 5 - w * (1 / 6 - w * (1 / 7 - w / 8))))
        log_accept = jnp.where(jnp.abs(w) < 0.02, series, x**2 / 2 + d * (log_v - jnp.expm1(log_v)))
        accept = (w > -1) & (jnp.log(u_accept) < log_accept)
        fresh = jnp.log(d) + log_v + jnp.where(small, jnp.log(u_boost) / concentration, 0)
        return count + 1, jnp.where(accept & jnp.isnan(draw), fresh, draw)

    # An invalid concentration yields NaN, for the caller to report, and not an endless loop.
    valid = jnp.isfinite(d) & (concentration > 0)
    start = (jnp.int32(0), jnp.full_like(d, jnp.nan))
    return lax.while_loop(lambda carry: (valid & jnp.isnan(carry[1])).any(), attempt, start)[1]


def gamma(
    key: PRNGKeyArray, concentration: Float[Array, "*shape"], rate: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A draw that, like its reciprocal, is rounded to the nearest positive finite number."""
    tiny = jnp.finfo(concentration.dtype).tiny
    return jnp.exp(log_gamma(key, concentration) - jnp.log(rate)).clip(tiny, 1 / tiny)


def dirichlet(
    key: PRNGKeyArray, concentration: Float[Array, "*batch size"]
) -> Float[Array, "*batch size"]:
    """A draw that is rounded into the open simplex."""
    limits = jnp.finfo(concentration.dtype)
    shares = jax.nn.softmax(log_gamma(key, concentration), axis=-1)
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
