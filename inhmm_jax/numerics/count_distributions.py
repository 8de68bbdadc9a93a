"""Densities and draws of counts that keep their digits in float32, however large the counts.

The textbook densities subtract terms of size y·log y, which leaves nothing when y is in the
millions. These are Loader's saddle-point forms, whose terms are all small.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize

_SMALL_RATE = 10.0
_MAX_SMALL_COUNT = 64  # a rate below 10 passes this once in 1e30 draws, beyond any uniform's reach


def _stirling_error(n: Array) -> Array:
    """log n! less Stirling's formula, for n > 0. Small n is first raised by 8."""
    small = jnp.minimum(n, 8.0)
    raised = jnp.where(n < 8, n + 8, n)
    r = 1 / raised**2
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / raised
    ratios = math.prod((small + i) / (small + 8) for i in range(1, 8))
    lowering = (small + 0.5) * jnp.log((small + 8) / small) - 8 - jnp.log(ratios)
    return series + jnp.where(n < 8, lowering, 0)


def _deviance(y: Array, mean: Array, excess: Array) -> Array:
    """y·log(y / mean) + excess, where excess = mean - y is given so that it keeps its digits."""
    near = jnp.abs(excess) < y / 2
    log_ratio = jnp.where(near, jnp.log1p(jnp.where(near, excess / y, 0)), jnp.log(mean / y))
    return excess - y * log_ratio


def log_poisson(rate: Array, count: Array) -> Array:
    y, finite_rate = (
        jnp.maximum(count, 1.0),
        jnp.minimum(rate, jnp.finfo(jnp.result_type(float)).max),
    )
    mean = jnp.where(count == 0, 1, finite_rate)
    positive = -_deviance(y, mean, mean - y) - _stirling_error(y) - jnp.log(2 * math.pi * y) / 2
    return jnp.where(rate < 0, jnp.nan, jnp.where(count == 0, -rate, positive))


@jax.custom_jvp
def log_negative_binomial(size: Array, rate: Array, count: Array) -> Array:
    y, rate = jnp.maximum(count, 1.0), jnp.minimum(rate, jnp.finfo(jnp.result_type(float)).max)
    total, excess = y + size, size / (1 + rate) - y * (rate / (1 + rate))
    positive = (
        _stirling_error(total)
        - _stirling_error(size)
        - _stirling_error(y)
        - _deviance(y, total / (1 + rate), excess)
        - _deviance(size, total * (rate / (1 + rate)), -excess)
        + jnp.log(size / total / (2 * math.pi * y)) / 2
    )
    return jnp.where(count == 0, -size * jnp.log1p(1 / rate), positive)


@functools.partial(log_negative_binomial.defjvp, symbolic_zeros=True)
def _differentiate(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """In closed form: through the series above, a Hessian is slow to compile and to run."""
    (size, rate, count), (d_size, d_rate, _) = primals, tangents
    value, slope = log_negative_binomial(size, rate, count), (size / rate - count) / (1 + rate)
    change = jnp.zeros_like(value)
    if not isinstance(d_rate, SymbolicZero):
        change += slope * d_rate
    if not isinstance(d_size, SymbolicZero):
        log_ratio = jnp.log1p(count / size) - jnp.log1p(1 / rate)
        change += (log_ratio + _digamma_less_log(count + size) - _digamma_less_log(size)) * d_size
    return value, change


def _digamma_less_log(n: Array) -> Array:
    """By the asymptotic series at n + 4, to within 1e-7."""
    r = 1 / (n + 4)
    series = -r / 2 - r**2 * (1 / 12 - r**2 * (1 / 120 - r**2 / 252))
    return series + jnp.log1p(4 / n) - sum(1 / (n + i) for i in range(4))


@jax.custom_jvp
def log_gamma_function(n: Array) -> Array:
    """For n > 0. The second derivative of JAX's own takes a dozen powers for each element."""
    return _stirling_error(n) + (n - 0.5) * jnp.log(n) - n + math.log(2 * math.pi) / 2


log_gamma_function.defjvps(lambda change, _, n: (jnp.log(n) + _digamma_less_log(n)) * change)


def poisson(key: PRNGKeyArray, rate: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A draw, as a float so that it cannot overflow: by inversion, or Hörmann's rejection."""
    is_small, large = rate < _SMALL_RATE, jnp.maximum(rate, _SMALL_RATE)
    b = 0.931 + 2.53 * jnp.sqrt(large)
    a = -0.059 + 0.02483 * b

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, done, draw, _ = carry
        u, v = variates.uniforms(jax.random.fold_in(key, count), rate.shape, rate.shape)
        edge = 0.5 - jnp.abs(u - 0.5)
        candidate = materialize(jnp.floor((2 * a / edge + b) * (u - 0.5) + large + 0.43))
        log_hat = jnp.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b))
        accept = (candidate >= 0) & (materialize(log_poisson(large, candidate) - log_hat) >= 0)
        return (
            count + 1,
            done | accept,
            jnp.where(accept & ~done, candidate, draw),
            jnp.where(is_small & (count == 0), u, carry[3]),
        )

    # Beyond 1 / eps² a draw rounds to its rate. NaN and infinity pass on, to be reported.
    settled = is_small | ~(rate < jnp.finfo(rate.dtype).eps ** -2)
    start = (jnp.int32(0), settled, rate, rate)
    _, _, draw, u = lax.while_loop(lambda carry: (carry[0] == 0) | ~carry[1].all(), attempt, start)

    def add_term(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mass, total, count = carry
        # Once rounding has stopped the total from growing, the count stops too.
        return (
            mass * rate / (k + 1),
            total + mass,
            count + ((total + mass < u) & (total + mass > total)),
        )

    zero = jnp.zeros_like(rate)
    small = lax.fori_loop(0, _MAX_SMALL_COUNT, add_term, (jnp.exp(-rate), zero, zero))[2]
    return jnp.where(is_small, small, draw)
