"""The two simulation designs of Sarkar, Bhadra and Mallick."""

import dataclasses
import numbers
from typing import Literal

import numpy as np
import scipy.signal
import scipy.special
import scipy.stats
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

_AUTOCORRELATION = 0.95
_ALPHA_STAY, _ALPHA_MOVE, _BETA = 2.0, 0.5, 2.0
# For each state: the percentile of its centre, its intercept and its slope.
_STATES = {
    1: ((50, 0, 0), (15, -2, 0), (85, 2, 0), (2, -4, 0), (98, 4, 0)),
    2: ((50, 1, 1), (10, 0, -2), (90, 2, 4)),
}
# The paper gives design 1 a σ of 0.25, but its table of errors matches a variance of 0.25.
_SIGMA = {1: 0.5, 2: 1.0}


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A series, its continuation, and the true parameters on the scales of `x` and `y`.

    In state k, y ~ N(intercept[k] + slope[k]·x, sigma²). Row 0 of `alpha` gives the first state,
    and row j + 1 leaves state j.
    """

    x: Float[np.ndarray, " time"]
    y: Float[np.ndarray, " time"]
    states: Int[np.ndarray, " time"]
    x_future: Float[np.ndarray, " horizon"]
    y_future: Float[np.ndarray, " horizon"]
    alpha: Float[np.ndarray, "rows states"]
    beta: Float[np.ndarray, " states"]
    centres: Float[np.ndarray, " states"]
    intercept: Float[np.ndarray, " states"]
    slope: Float[np.ndarray, " states"]
    sigma: float

    def transition_matrix(self, x: ArrayLike) -> Float[np.ndarray, "*shape states states"]:
        """P(z_t = k | z_{t-1} = j, x_t = x) at [..., j, k]."""
        return _transitions(np.asarray(x, float), self.alpha[1:], self.beta, self.centres)

    def true_density(self, grid: ArrayLike) -> Float[np.ndarray, "horizon grid"]:
        """The density of each future y, given the true parameters and the true last state."""
        points = np.asarray(grid, float)
        if points.ndim != 1:
            raise ValueError(f"grid has shape {points.shape}. Pass a flat list of values of y.")
        weights = np.eye(len(self.centres))[self.states[-1]]
        density = np.empty((len(self.x_future), len(points)))
        for step, x in enumerate(self.x_future):
            weights = weights @ self.transition_matrix(x)
            means = self.intercept + self.slope * x
            density[step] = weights @ scipy.stats.norm.pdf(points, means[:, None], self.sigma)
        return density


def simulate(design: Literal[1, 2], length: int, seed: int, horizon: int = 3) -> Simulation:
    """Simulate `length` steps to fit and `horizon` more to forecast.

    Design 1 has five normal states, and design 2 three regressions on x. The mean and standard
    deviation of the first `length` steps standardise x, and in design 2 also y.
    """
    if design not in _STATES:
        raise ValueError(f"design must be 1 or 2, but it is {design!r}.")
    for name, value, least in (("length", length, 2), ("horizon", horizon, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    # Separate streams keep the training data the same at any horizon.
    x_rng, state_rng, y_rng = np.random.default_rng(seed).spawn(3)
    total = length + horizon

    shocks = x_rng.standard_normal(total)
    shocks[0] /= np.sqrt(1 - _AUTOCORRELATION**2)  # a stationary start
    x = scipy.signal.lfilter([1], [1, -_AUTOCORRELATION], shocks)
    x = (x - x[:length].mean()) / x[:length].std()

    percentiles, intercept, slope = np.array(_STATES[design], float).T
    count = len(percentiles)
    alpha = np.where(np.eye(count + 1, count, -1, dtype=bool), _ALPHA_STAY, _ALPHA_MOVE)
    beta, centres = np.full(count, _BETA), np.percentile(x[:length], percentiles)
    states, row = np.empty(total, np.int64), 0
    for t, table in enumerate(_transitions(x, alpha, beta, centres)):
        states[t] = state_rng.choice(count, p=table[row])
        row = states[t] + 1

    y = intercept[states] + slope[states] * x + _SIGMA[design] * y_rng.standard_normal(total)
    shift, scale = (y[:length].mean(), y[:length].std()) if design == 2 else (0.0, 1.0)
    y = (y - shift) / scale
    return Simulation(
        x=x[:length],
        y=y[:length],
        states=states[:length],
        x_future=x[length:],
        y_future=y[length:],
        alpha=alpha,
        beta=beta,
        centres=centres,
        intercept=(intercept - shift) / scale,
        slope=slope / scale,
        sigma=float(_SIGMA[design] / scale),
    )


def _transitions(
    x: Float[np.ndarray, "*shape"],
    alpha: Float[np.ndarray, "rows states"],
    beta: Float[np.ndarray, " states"],
    centres: Float[np.ndarray, " states"],
) -> Float[np.ndarray, "*shape rows states"]:
    """Stick-breaking weights, normalised over the design's few states."""
    eta = alpha - beta * (x[..., None, None] - centres) ** 2
    passed = scipy.special.log_ndtr(-eta)
    return scipy.special.softmax(scipy.special.log_ndtr(eta) + passed.cumsum(-1) - passed, axis=-1)
