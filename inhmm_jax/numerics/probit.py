"""The normal CDF, its logarithm and its derivatives, accurate however far into the tail.

All are built on Φ(-a)·exp(a²/2), which never underflows. One polynomial covers its whole range,
where `erfc` evaluates three and selects one, and this function is most of a sweep's arithmetic.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

_HALFWAY = 4.0
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    def target(s: np.ndarray) -> Any:
        t = (s + 1) / 2
        return scipy.special.erfcx(_HALFWAY * (1 / t - 1) / math.sqrt(2)) / (2 * t)

    series = np.polynomial.chebyshev.chebinterpolate(target, degree)
    return tuple(float(c) for c in np.polynomial.chebyshev.cheb2poly(series)[::-1])


def scaled_tail(a: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Φ(-a)·exp(a²/2) for a ≥ 0, to the precision of a's type."""
    t = _HALFWAY / (_HALFWAY + a)
    s = 2 * t - 1
    value, *rest = _coefficients(22 if a.dtype == jnp.float64 else 9)
    for coefficient in rest:
        value = value * s + coefficient  # type: ignore[assignment]
    return t * value


def cdf_and_complement(
    eta: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Φ(η) and Φ(-η), each with a small relative error."""
    tail = scaled_tail(jnp.abs(eta)) * jnp.exp(-0.5 * eta**2)
    return jnp.where(eta < 0, tail, 1 - tail), jnp.where(eta < 0, 1 - tail, tail)


def log_cdf(eta: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Φ(η), finite wherever η² is."""
    scaled, exponent = scaled_tail(jnp.where(eta < 0, -eta, eta)), -0.5 * eta**2
    factor = jnp.where(eta < 0, scaled, 1 - scaled * jnp.exp(exponent))
    return jnp.log(factor) + jnp.where(eta < 0, exponent, 0)


def log_cdf_slope(eta: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The derivative of log Φ(η)."""
    scaled, gauss = scaled_tail(jnp.abs(eta)), jnp.exp(-0.5 * eta**2)
    density = _DENSITY_AT_ZERO * jnp.where(eta < 0, 1, gauss)
    return density / jnp.where(eta < 0, scaled, 1 - scaled * gauss)


def log_cdf_curvature(
    eta: Float[Array, "*shape"], slope: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Minus the second derivative of log Φ(η), from the first."""
    # Far to the left, slope + η cancels to noise; the curvature there is 1.
    return jnp.where(eta < -30, 1, slope * (slope + eta))
