"""A CDF from a density, for the families of which NumPyro has none."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

LogDensity = Callable[[Array], Array]
# Double-exponential quadrature: its nodes crowd towards the ends, at every scale.
_SPACING = 1 / 16
_NODES = np.arange(-54, 55) * _SPACING


def summed(log_density: LogDensity, value: Array, low: Array) -> Array:
    """The probability of the whole numbers from `low` to `value`."""

    def add(offset: Array, total: Array) -> Array:
        count = low + offset
        return total + jnp.where(count <= value, jnp.exp(log_density(count)), 0)

    terms = jnp.where(jnp.isfinite(value - low), value - low + 1, 0).max().astype(int)
    total = lax.fori_loop(0, terms, add, jnp.zeros_like(value))
    return jnp.where(jnp.isfinite(low), total, jnp.nan)


def integrated(
    log_density: LogDensity, value: Array, draw: Array, low: Array, high: Array
) -> Array:
    """From `low` to `value`, by the tail that faces away from `draw`: any peak is near its end."""
    is_lower = value < draw
    side, span = jnp.where(is_lower, -1, 1), jnp.where(is_lower, value - low, high - value)

    def term(node: Array) -> Array:
        stretch = jnp.pi * jnp.sinh(node)
        share, bounded = jax.nn.sigmoid(stretch), jnp.isfinite(span)
        distance = jnp.where(bounded, span * share, jnp.exp(stretch / 2))
        slope = distance * jnp.where(bounded, jax.nn.sigmoid(-stretch), 0.5)
        point = value + side * distance
        height = jnp.where((point > low) & (point < high), jnp.exp(log_density(point)), 0)
        return height * slope * jnp.pi * jnp.cosh(node) * _SPACING

    tail = jax.vmap(term)(jnp.asarray(_NODES)).sum(0)
    return jnp.where(is_lower, tail, 1 - tail).clip(0, 1)
