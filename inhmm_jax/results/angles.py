"""Draws of a direction, laid out so that ordinary means, intervals and R-hat apply to them."""

import numpy as np
from jaxtyping import Float


def around_mean(
    angles: Float[np.ndarray, "*shape"], axis: int | tuple[int, ...]
) -> Float[np.ndarray, "*shape"]:
    """Each angle within half a turn of the circular mean, so some may lie beyond ±π."""
    from scipy.stats import circmean  # slow to import

    mean = circmean(angles, np.pi, -np.pi, axis, keepdims=True)
    return mean + (angles - mean + np.pi) % (2 * np.pi) - np.pi
