"""The predictive distribution of one response at each step ahead."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

from inhmm_jax import families
from inhmm_jax.analysis.components import Components, components_of
from inhmm_jax.families.marginal import Column, Values
from inhmm_jax.program.reading import Problem

_QUERIES_AT_ONCE = 64
_JUST_BELOW_ZERO = -1e-300


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Components describe (y - loc) / scale. Every method speaks of y itself."""

    components: Components
    weight: Values  # sums to one at each step
    samples: Values
    is_discrete: bool
    loc: float
    scale: float
    bounds: tuple[float, float]  # of the support

    def mean(self) -> Float[np.ndarray, " horizon"]:
        return self.loc + self.scale * (
            np.where(self.weight > 0, self.components.mean(), 0) * self.weight
        ).sum(1)

    def cdf(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return self._cdf(*self._queries(points)).clip(0, 1)

    def below(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        """P(y < point). Counts have mass at whole numbers, and a hurdle has some at zero."""
        step, point = self._queries(points)
        if self.is_discrete:
            return self._cdf(step, np.ceil(point) - 1).clip(0, 1)
        return self._cdf(step, np.where(point == 0, _JUST_BELOW_ZERO, point)).clip(0, 1)

    def near(self, points: Float[np.ndarray, "horizon points"]) -> np.ndarray:
        """`points`, as they compare with the quantiles. Only angles change."""
        return points

    def density(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        step, point = self._queries(points)
        is_mass = np.full(point.shape, self.is_discrete)
        if not self.is_discrete and self.scale != 1 and (at_zero := point == 0).any():
            below, at = (
                self._cdf(step[at_zero], point[at_zero] + e) for e in (_JUST_BELOW_ZERO, 0)
            )
            is_mass[at_zero] = at > below
        return self._average(self.components.density, step, point) / np.where(
            is_mass, 1, self.scale
        )

    def quantile(self, levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "horizon levels"]:
        """The least value whose CDF reaches each level."""
        step, level = np.broadcast_arrays(np.arange(len(self.weight))[:, None], levels)

        known: dict[tuple[float, float], float] = {}  # the search asks again for its brackets

        def excess(point: np.ndarray, step: np.ndarray, level: np.ndarray) -> np.ndarray:
            queries = list(zip(step.ravel().tolist(), point.ravel().tolist(), strict=True))
            if new := list(set(queries).difference(known)):
                steps, points = np.transpose(new)
                known.update(zip(new, self._cdf(steps.astype(int), points), strict=True))
            return np.reshape([known[query] for query in queries], point.shape) - level

        # Each evaluation visits every component, so the search starts within the samples' error.
        error = 3 * np.sqrt(levels * (1 - levels) * (self.weight**2).sum(1).max())
        low, high = (self._sample_quantile((levels + side * error).clip(0, 1)) for side in (-1, 1))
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
            from scipy.optimize import elementwise  # slow to import

            # A level within a jump at zero has no root.
            at_zero, found = (low < 0) & (high >= 0), np.zeros(low.shape)
            for point, reaches in ((0.0, True), (_JUST_BELOW_ZERO, False)):
                points = np.full(at_zero.sum(), point)
                at_zero[at_zero] = (excess(points, step[at_zero], level[at_zero]) >= 0) == reaches
            low, high, step, level = (values[~at_zero] for values in (low, high, step, level))
            tolerance = 1e-6 * np.minimum(levels, 1 - levels).min()
            found[~at_zero] = elementwise.find_root(
                excess, (low, high), args=(step, level), tolerances={"fatol": tolerance}
            ).x
            return self.loc + self.scale * found
        while (wide := ((middle := np.floor((low + high) / 2)) > low) & (middle < high)).any():
            reached = excess(middle[wide], step[wide], level[wide]) >= 0
            high[wide] = np.where(reached, middle[wide], high[wide])
            low[wide] = np.where(reached, low[wide], middle[wide])
        return high

    def _cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._average(self.components.cdf, step, point)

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


@dataclasses.dataclass(frozen=True)
class AngleMixture(Mixture):
    """Angles, on the circle cut opposite to each step's mean direction.

    So quantiles rise from the mean less π to the mean plus π, and may lie beyond ±π.
    """

    direction: Float[np.ndarray, " horizon"]

    def mean(self) -> Float[np.ndarray, " horizon"]:
        return self.loc + self.scale * self.direction

    def near(self, points: Float[np.ndarray, "horizon points"]) -> np.ndarray:
        centre = self.mean()[:, None]
        return centre + self.scale * wrap((points - centre) / self.scale)

    def cdf(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return super().cdf(self.near(points))

    def below(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return self.cdf(points)

    def density(
        self, points: Float[np.ndarray, "#horizon points"]
    ) -> Float[np.ndarray, "horizon points"]:
        return super().density(self.loc + self.scale * wrap((points - self.loc) / self.scale))

    def _cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._winding(step, point) - self._at_cut[step]

    @functools.cached_property
    def _at_cut(self) -> Float[np.ndarray, " horizon"]:
        return self._winding(np.arange(len(self.weight)), self.direction - np.pi)

    def _winding(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        """The mass from -π to `point`, which gains one with each turn."""
        angle = wrap(point)
        return super()._cdf(step, angle) + np.round((point - angle) / (2 * np.pi))


def wrap(angle: np.ndarray | pd.Series) -> np.ndarray | pd.Series:
    """The same direction, from -π to π."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def by_step(array: np.ndarray) -> np.ndarray:
    """From (draws, horizon, components, ...) to (horizon, all components, ...)."""
    return np.swapaxes(array, 0, 1).reshape(array.shape[1], -1, *array.shape[3:])


def mixture_of(
    fn: dist.Distribution,
    weight: Values,
    samples: Float[np.ndarray, "horizon components columns"],
    place: int = 0,
    loc: float = 0.0,
    scale: float = 1.0,
) -> Mixture:
    """The column at `place` of a site. `fn`'s arrays lead with (horizon, components)."""
    weight = weight.astype(float) / weight.sum(1, keepdims=True, dtype=float)
    own = samples[..., place].astype(float)
    family, column = families.family_of(fn), Column(place, own.shape)
    components = components_of(fn, column, samples.shape[-1], own)
    low, high = (loc + scale * bound for bound in families.bounds_of(fn))
    fields = (components, weight, own, bool(fn.support.is_discrete), loc, scale, (low, high))
    if not family.is_circular(fn):
        return Mixture(*fields)
    resultant = family.resultant(fn, column, own)
    return AngleMixture(*fields, np.angle((np.where(weight > 0, resultant, 0) * weight).sum(1)))


def mixtures_of(
    problem: Problem, weights: np.ndarray, emissions: list[dist.Distribution], values: np.ndarray
) -> dict[str, Mixture]:
    """A mixture for each response, from arrays that lead with (draws, horizon, components)."""
    (loc, scale), mixtures = problem.y_loc_and_scale, {}
    for response, fn in zip(problem.program.responses, emissions, strict=True):
        site = (jax.tree.map(by_step, fn), by_step(weights), by_step(values[..., response.columns]))
        for place, column in enumerate(response.columns):
            mixtures[column] = mixture_of(*site, place, loc[column], scale[column])
    return {name: mixtures[column] for column, name in enumerate(problem.data.y_names)}
