"""The correlation on which the prior of a state's covariance matrix is centred."""

import numpy as np
from jaxtyping import Float

from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.regressors import robust_spread

_LONGEST_STEP = 3.0  # in standard deviations, so that one wild row cannot set the result
_SHRINKAGE = 0.01  # towards no correlation, so that the matrix is well conditioned in float32
_SINGULAR = 1e-6


def correlation_of_steps(
    y: Float[AnyArray, "time responses"],
) -> Float[AnyArray, "responses responses"]:
    """Of the changes from row to row, which are mostly noise within a state."""
    xp = array_module(y)
    steps = xp.diff(y, axis=0, prepend=y[:1])
    steps = xp.where(xp.isnan(steps).any(1, keepdims=True), 0, steps)
    steps = steps / robust_spread(steps, 1.0)
    steps = steps / xp.maximum(1, xp.abs(steps).max(1, keepdims=True) / _LONGEST_STEP)
    if isinstance(steps, np.ndarray):
        _refuse_dependent_columns(steps)
    scatter = steps.T @ steps
    scatter = scatter + xp.diag(1 + _SHRINKAGE * xp.diag(scatter))
    return scatter / xp.sqrt(xp.outer(xp.diag(scatter), xp.diag(scatter)))


def _refuse_dependent_columns(steps: Float[np.ndarray, "time responses"]) -> None:
    varying = np.flatnonzero(steps.any(0))
    if len(varying) < 2 or steps.any(1).sum() < 5 * len(varying):  # so few can line up by chance
        return
    unit = steps[:, varying] / np.linalg.norm(steps[:, varying], axis=0)
    values, vectors = np.linalg.eigh(unit.T @ unit)
    if values[0] < _SINGULAR:
        raise ValueError(
            f"Columns {varying[np.abs(vectors[:, 0]) > 0.01].tolist()} of y are linearly "
            "dependent, as a copy or a total is, so they have no joint normal density. Drop one."
        )
