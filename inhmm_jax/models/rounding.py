"""Keeping a state from collapsing onto one value of a rounded response."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

# A normal this narrow, in steps of the lattice, has a peak density of one over the step. So a state
# on one value can explain its ties no better than certainty would.
_LEAST_SCALE = 0.4
_LEAST_DISTINCT, _LEAST_TIES = 4, 5


def variance_floor(
    y: Any, concentration: float, rate: ArrayLike
) -> Float[np.ndarray, "*responses"] | None:
    """What to add to each variance, or None if its inverse gamma prior is guard enough."""
    if not isinstance(y, np.ndarray):
        return None
    floors = [
        _floor_of(column[~np.isnan(column)], concentration, own_rate)
        for column, own_rate in zip(y.reshape(len(y), -1).T, np.ravel(rate), strict=True)
    ]
    return np.reshape(floors, y.shape[1:]) if any(floors) else None


def _floor_of(y: Float[np.ndarray, " time"], concentration: float, rate: float) -> float:
    values, counts = np.unique(y, return_counts=True)
    if len(values) < _LEAST_DISTINCT:
        return 0.0
    ties = max(counts.max(), (np.diff(y) == 0).sum())  # a lag explains a repeat
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    floor = (_LEAST_SCALE * np.median(np.minimum(gaps[:-1], gaps[1:]))) ** 2
    could_collapse = ties >= _LEAST_TIES and rate / (concentration + ties / 2) < floor
    return floor if could_collapse else 0.0
