"""The prior on whether, and how much, each predictor moves the chain.

A predictor has three *levels*: of the slope that a stick shares among origins, of the slopes by
origin, and of the bump. It is relevant with a probability that is Beta(1, number of predictors), so
that few are expected to be, however many there are. A relevant one has any of the seven non-empty
sets of levels above 0, equally likely, and each of those is log-uniform. *Effects* are levels as
the sticks use them: the standard deviations of the slopes on `Steps.x`, and the factor on β.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from inhmm_jax.hmm.prior import BUMP, PriorNumbers
from inhmm_jax.hmm.scaling import AnyArray

LOWEST, HIGHEST = (0.25, 0.25, 0.125), 2.0
NUM_PATTERNS = 7
Levels = TypeVar("Levels", Array, np.ndarray)  # (..., 3, predictors)


def log_prior_of_pattern(is_on: Bool[Array, "3 predictors"]) -> Float[Array, ""]:
    """Up to a constant."""
    count = is_on.shape[1]
    relevant = np.arange(count + 1)
    table = special.betaln(1 + relevant, 2 * count - relevant) - relevant * np.log(NUM_PATTERNS)
    return jnp.asarray(table)[is_on.any(0).sum()]


def effects_of(levels: Levels, prior: PriorNumbers) -> Levels:
    return levels * units_of(levels, prior)


def levels_of(effects: Levels, prior: PriorNumbers) -> Levels:
    return effects / units_of(effects, prior)


def units_of(levels: AnyArray, prior: PriorNumbers) -> AnyArray:
    """Where distance is a mean, `Steps.x` is already divided by the root of the number of
    predictors. Slopes undo that, and the mean is taken over the predictors that have a bump."""
    xp, count = jnp if isinstance(levels, jax.Array) else np, levels.shape[-1]
    with_bump = (levels[..., BUMP:, :] > 0).sum(-1, keepdims=True).clip(1)
    is_bump = np.arange(3)[:, None] == BUMP
    for_mean = xp.where(is_bump, count / with_bump, count**0.5)
    units = xp.where(is_bump, 1, prior.slope_scale) * xp.where(prior.distance_is_mean, for_mean, 1)
    return units.astype(levels.dtype)


def draw_levels(
    rng: np.random.Generator, count: int, num_predictors: int
) -> Float[np.ndarray, "draws 3 predictors"]:
    chance = rng.beta(1, num_predictors, (count, 1, 1))
    is_relevant = rng.random((count, 1, num_predictors)) < chance
    pattern = rng.integers(1, NUM_PATTERNS + 1, is_relevant.shape) * is_relevant
    lowest = np.array(LOWEST)[:, None]
    level = lowest * (HIGHEST / lowest) ** rng.random((count, 3, num_predictors))
    return level * (pattern >> np.arange(3)[:, None] & 1)
