"""Regressors and data summaries that the ready-made models share."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from inhmm_jax.hmm.scaling import GROSSLY, AnyArray, array_module, moments
from inhmm_jax.program.primitives import calendar_steps, lagged, learned, standardize, step_numbers

# Takes the responses on a standard scale, for the lags; gives the regressors, with ones first.
Design = Callable[[Any], Float[Array, "time terms"]]
LEVEL_SCALE, SLOPE_SCALE = 2.0, 0.5
_NORMAL_DECILE_RANGE = 2.563
_FURTHEST = 10  # in widths of the training range
_WILDEST = 100  # in standard deviations of the other values


def robust_spread(
    values: Float[AnyArray, "time *columns"], fallback: ArrayLike
) -> Float[AnyArray, "*columns"]:
    """A standard deviation that ignores wild values, or the plain one if most values are tied."""
    xp = array_module(values)
    low, high = xp.nanquantile(values, np.array([0.1, 0.9]), axis=0)
    extent = xp.nanmax(values, 0) - xp.nanmin(values, 0)
    plain = xp.where(extent > 0, moments(values, GROSSLY)[1], fallback)
    return xp.where(high > low, (high - low) / _NORMAL_DECILE_RANGE, plain)


def standard_predictors(
    x: Float[AnyArray, "time *predictors"], name: str = "x"
) -> Float[Array, "time predictors"]:
    """x standardised, to regress on. A value that no slope could be trusted with is refused."""
    standard = standardize(name, x)
    low, high = (
        learned(f"{name}_low", lambda: standard.min(0) - 1),
        learned(f"{name}_high", lambda: standard.max(0) + 1),
    )
    if isinstance(standard, np.ndarray):
        reach = np.minimum(_FURTHEST * (high - low - 2), _WILDEST)
        is_far = np.abs(standard) > np.maximum(reach, len(x) ** 0.5)
        if is_far.any():
            cell = tuple(np.argwhere(is_far)[0])
            raise ValueError(
                f"{name} is {x[cell]:.6g} at row {cell[0]}, too far outside the range of its other "
                "values to regress the response on. Correct it, or take a logarithm."
            )
    return jnp.reshape(standard, (len(x), -1))


def seasonal_waves(series: AnyArray, period: float, harmonics: int) -> Float[Array, "time waves"]:
    """Sines and cosines of the calendar's step, up to the highest frequency of the period."""
    multiples, has_sine = _frequencies(period, harmonics)
    angle = 2 * np.pi * (calendar_steps(series) % period / period)[:, None] * multiples
    return jnp.concatenate([jnp.cos(angle), jnp.sin(angle[:, has_sine])], axis=1)


def wave_names(period: float, harmonics: int) -> list[str]:
    multiples, has_sine = _frequencies(period, harmonics)
    return [f"cos {n}" for n in multiples] + [f"sin {n}" for n in multiples[has_sine]]


def _frequencies(period: float, harmonics: int) -> tuple[np.ndarray, np.ndarray]:
    """In cycles a period; and which have a sine, which at half the period is always zero."""
    multiples = np.arange(1, min(harmonics, int(period // 2)) + 1)
    return multiples, 2 * multiples < period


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


def summary(
    name: str, y: AnyArray | None, compute: Callable[[ModuleType], Any], without_y: float
) -> Any:
    return learned(name, lambda: np.asarray(without_y) if y is None else compute(array_module(y)))


def coefficient_prior(
    regressors: Array, level: ArrayLike, level_scale: ArrayLike, slope_scale: ArrayLike
) -> dist.Distribution:
    is_level = np.arange(regressors.shape[1]) == 0
    level, level_scale, slope_scale = (
        jnp.asarray(part)[..., None] for part in (level, level_scale, slope_scale)
    )
    return dist.Normal(level * is_level, jnp.where(is_level, level_scale, slope_scale)).to_event()


def linear(coefficients: Array, regressors: Array) -> Float[Array, "time *responses"]:
    return (coefficients * (regressors[:, None] if coefficients.ndim == 3 else regressors)).sum(-1)
