"""Putting predictors on the scale where the sticks measure distance.

These functions use NumPy, and so float64, unless they are given traced arrays.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from inhmm_jax.hmm.prior import StickPrior

AnyArray = np.ndarray | jax.Array
KNOT_LEVELS = np.linspace(0, 1, 101)
_RARE_DISTANCE = 2.0  # between the two values of a balanced, standardised indicator
# How many times too large wild values may make a standard deviation, before they are pulled in.
MARKEDLY, GROSSLY = 1.5, 10.0
_is_plain = contextvars.ContextVar("is_plain", default=False)


class PredictorScaling(NamedTuple):
    """What is learned from the training predictors."""

    mean: Float[AnyArray, " predictors"]
    scale: Float[AnyArray, " predictors"]
    knots: Float[AnyArray, "predictors knots"]  # percentiles 0, 1, ..., 100, standardised
    grid: Float[AnyArray, "predictors grid"]  # the possible centres, scaled

    def standardized(
        self, x: Float[AnyArray, "time predictors"]
    ) -> Float[AnyArray, "time predictors"]:
        return (x - self.mean) / self.scale


def array_module(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


@contextlib.contextmanager
def plain_moments() -> Iterator[None]:
    """Within this, no value counts as wild."""
    token = _is_plain.set(True)
    try:
        yield
    finally:
        _is_plain.reset(token)


def without_wild_values(values: Float[AnyArray, "time ..."], tolerance: float = MARKEDLY) -> Any:
    """Winsorised far beyond the deciles, in the columns where that changes the spread so much."""
    xp = array_module(values)
    if _is_plain.get() or (xp is np and np.isnan(values).all(0).any()):
        return values
    low = xp.nanquantile(values, 0.1, axis=0, method="lower")
    high = xp.nanquantile(values, 0.9, axis=0, method="higher")
    # Where most values are tied, as those of an indicator are, the others tell what is usual.
    distance = xp.abs(values - xp.nanmedian(values, 0))
    counts = (distance > 0) | (xp.nanmax(distance, 0) == 0)
    usual = xp.nanquantile(xp.where(counts, distance, xp.nan), 0.5, axis=0, method="lower")
    reach = xp.maximum(1.5 * (high - low), 3 * usual)
    tamed = xp.clip(values, low - reach, high + reach)
    return xp.where(xp.nanstd(values, 0) > tolerance * xp.nanstd(tamed, 0), tamed, values)


def moments(values: Any, tolerance: float) -> tuple[Any, Any]:
    """Each column's mean and standard deviation, without its wild values."""
    xp = array_module(values)
    tamed = without_wild_values(xp.asarray(values) * 1.0, tolerance)
    return xp.nanmean(tamed, 0), xp.nanstd(tamed, 0)


def learn_scaling(x: Float[AnyArray, "time predictors"], prior: StickPrior) -> PredictorScaling:
    xp = array_module(x)
    x = x if prior.scaling == "standardize" else without_wild_values(x)
    mean, scale = x.mean(0), x.std(0)
    # `fit` refuses a constant predictor, but plain NumPyro may draw from the prior with one.
    scale = xp.where(scale > 0, scale, 1)
    standard = (x - mean) / scale
    levels = (np.arange(prior.grid_size) + 0.5) / prior.grid_size
    knots, grid = (xp.quantile(standard, q, axis=0).T for q in (KNOT_LEVELS, levels))
    if prior.scaling == "clip":
        grid = widened_if_rare(grid, xp.stack([knots[:, 0], knots[:, -1]]))
    return PredictorScaling(mean, scale, knots, grid)


def widened_if_rare(
    grid: Float[AnyArray, "predictors grid"], ends: Float[AnyArray, "2 predictors"]
) -> Float[AnyArray, "predictors grid"]:
    """The grid of a rare event is one point, and clipping to that would erase the predictor."""
    xp = array_module(grid)
    low, high = xp.clip(ends, grid[:, 0] - _RARE_DISTANCE, grid[:, 0] + _RARE_DISTANCE)
    spread = xp.linspace(low, high, grid.shape[1]).T
    return xp.where(xp.isclose(grid[:, :1], grid[:, -1:]), spread, grid)


def scale_predictors(
    x: Float[AnyArray, "time predictors"], scaling: PredictorScaling, prior: StickPrior
) -> Float[AnyArray, "time predictors"]:
    standard = scaling.standardized(x)
    if prior.scaling == "standardize":
        return standard
    return array_module(standard).clip(standard, scaling.grid[:, 0], scaling.grid[:, -1])


def stick_coordinates(
    x: Float[AnyArray, "time predictors"], scaling: PredictorScaling, prior: StickPrior
) -> tuple[Float[AnyArray, "predictors time"], Float[AnyArray, "predictors grid"]]:
    """The predictors and the grid, scaled so that the prior's distance is a sum of squares."""
    unit = x.shape[1] ** 0.5 if prior.distance == "mean" else 1.0
    return scale_predictors(x, scaling, prior).T / unit, scaling.grid / unit
