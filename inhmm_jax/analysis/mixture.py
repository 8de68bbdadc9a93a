"""The predictive distribution of one response at each step ahead."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import elementwise

from inhmm_jax.analysis.components import Components, Values, components_of
from inhmm_jax.program.reading import Problem

_QUERIES_AT_ONCE = 64


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Components describe (y - loc) / scale. Every method speaks of y itself."""

    components: Components
    weight: Values  # sums to one at each step
    samples: Values
    is_discrete: bool
    loc: float
    scale: float

    def mean(self) -> Float[np.ndarray, " horizon"]:
        return self.loc + self.scale * (
            np.where(self.weight > 0, self.components.mean(), 0) * self.weight
        ).sum(1)

    def cdf(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return self._average(self.components.cdf, *self._queries(points)).clip(0, 1)

    def density(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return self._average(self.components.density, *self._queries(points)) / self.scale

    def quantile(self, levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "horizon levels"]:
        """The least value whose CDF reaches each level."""
        step, level = np.broadcast_arrays(np.arange(len(self.weight))[:, None], levels)

        def excess(point: np.ndarray, step: np.ndarray, level: np.ndarray) -> np.ndarray:
            return self._average(self.components.cdf, step.astype(int), point) - level

        low, high = (
            self._sample_quantile(levels * 0.9),
            self._sample_quantile(1 - (1 - levels) * 0.9),
        )
        low -= self.is_discrete
        for bound, direction in ((low, -1), (high, 1)):
            stride = np.maximum(high - low, 1.0 if self.is_discrete else np.spacing(np.abs(high)))
            wrong = np.ones(bound.shape, bool)
            while wrong.any():
                reached = excess(bound[wrong], step[wrong], level[wrong]) >= 0
                wrong[wrong] = (reached != (direction > 0)) & np.isfinite(bound[wrong])
                bound[wrong] += direction * stride[wrong]
                stride *= 4
        if not self.is_discrete:
            found = elementwise.find_root(
                excess, (low, high), args=(step, level), tolerances={"fatol": 1e-10}
            )
            return self.loc + self.scale * found.x
        while (wide := ((middle := np.floor((low + high) / 2)) > low) & (middle < high)).any():
            reached = excess(middle[wide], step[wide], level[wide]) >= 0
            high[wide] = np.where(reached, middle[wide], high[wide])
            low[wide] = np.where(reached, low[wide], middle[wide])
        return high

    def _sample_quantile(self, levels: np.ndarray) -> Float[np.ndarray, "horizon levels"]:
        rows = zip(self.samples, self.weight, strict=True)
        return np.array(
            [np.quantile(values, levels, weights=w, method="inverted_cdf") for values, w in rows]
        )

    def _queries(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        return np.broadcast_arrays(
            np.arange(len(self.weight))[:, None], (points - self.loc) / self.scale
        )

    def _average(
        self, function: Callable[..., np.ndarray], step: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        steps, points, result = step.ravel(), point.ravel(), np.empty(point.size)
        for first in range(0, point.size, _QUERIES_AT_ONCE):
            part = slice(first, first + _QUERIES_AT_ONCE)
            weight = self.weight[steps[part]]
            result[part] = (
                np.where(weight > 0, function(steps[part], points[part]), 0) * weight
            ).sum(1)
        if np.isnan(result).any():
            raise FloatingPointError(
                "The forecast is NaN, because some state's parameters overflow at these "
                "predictors. Narrow the priors of the per-state parameters, or bound the "
                "regressors."
            )
        return result.reshape(point.shape)


def mixtures_of(
    problem: Problem, weights: Any, emissions: list[Any], values: Any
) -> dict[str, Mixture]:
    """A mixture for each response, from arrays that lead with (draws, horizon, components)."""

    def by_step(array: Any) -> np.ndarray:
        return np.swapaxes(array, 0, 1).reshape(array.shape[1], -1, *array.shape[3:])

    weight = by_step(weights).astype(float)
    weight /= weight.sum(1, keepdims=True)
    (loc, scale), mixtures = problem.y_loc_and_scale, {}
    for response, fn in zip(problem.program.responses, emissions, strict=True):
        for place, column in enumerate(response.columns):
            samples = by_step(values[..., column]).astype(float)
            components = components_of(
                jax.tree.map(by_step, fn), place, len(response.columns), samples
            )
            mixtures[column] = Mixture(
                components, weight, samples, response.is_discrete, loc[column], scale[column]
            )
    return {name: mixtures[column] for column, name in enumerate(problem.data.y_names)}
