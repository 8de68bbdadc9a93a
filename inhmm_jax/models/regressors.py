"""Regressors and data summaries that the ready-made models share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from inhmm_jax.process.scaling import AnyArray, array_module
from inhmm_jax.program.primitives import lagged, learned, standardize, step_numbers

_NORMAL_DECILE_RANGE = 2.563


def robust_spread(
    values: Float[AnyArray, "time *columns"], fallback: Any
) -> Float[AnyArray, "*columns"]:
    """A standard deviation that ignores wild values, or the plain one if most values are tied."""
    xp = array_module(values)
    low, high = xp.nanquantile(values, np.array([0.1, 0.9]), axis=0)
    extent = xp.nanmax(values, 0) - xp.nanmin(values, 0)
    # A wild value must stay small enough to be squared in float32.
    spread = xp.maximum((high - low) / _NORMAL_DECILE_RANGE, 1e-12 * extent)
    return xp.where(high > low, spread, xp.where(extent > 0, xp.nanstd(values, 0), fallback))


def bounded_predictors(x: Float[AnyArray, "time *predictors"]) -> Float[Array, "time predictors"]:
    """x standardised, and held within one standard deviation of its training range."""
    standard = standardize("x", x)
    low, high = (
        learned("x_low", lambda: standard.min(0) - 1),
        learned("x_high", lambda: standard.max(0) + 1),
    )
    return jnp.clip(standard, low, high).reshape(len(x), -1)


def seasonal_waves(series: Any, period: float, harmonics: int) -> Float[Array, "time waves"]:
    """Sines and cosines of the step number, up to the highest frequency that the period shows."""
    multiples = np.arange(1, min(harmonics, int(period // 2)) + 1)
    angle = 2 * np.pi * (step_numbers(series) % period / period)[:, None] * multiples
    return jnp.concatenate([jnp.cos(angle), jnp.sin(angle[:, 2 * multiples < period])], axis=1)


def trailing_mean(
    values: Float[Array, " time"], window: int, lag: int = 1
) -> Float[Array, " time"]:
    """The mean of `window` values that end `lag` steps earlier, or of those that there are."""
    # By doubling: the rounding of a running sum would make each step depend on all before it.
    total, part, done = jnp.zeros_like(values), values, 0
    for bit in range(window.bit_length()):
        if window >> bit & 1:
            total, done = total + lagged(part, lag + done), done + 2**bit
        part = part + lagged(part, 2**bit)
    return total / jnp.clip(step_numbers(values) - lag + 1, 1, window)
