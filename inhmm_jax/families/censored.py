"""Censored responses. A forecast is of the value itself, before it is censored."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.families import dispatch
from inhmm_jax.families.base import Family, Fn, Predicted, Range, Shape, family_of, unwrap
from inhmm_jax.families.marginal import Column


class _Censored(Family):
    has_masses = True

    def is_mass(self, fn: Fn, value: Array) -> Array:
        return fn.censored | dispatch.is_mass(fn.base_dist, value)

    def uncensored(self, fn: Fn) -> dist.Distribution:
        return family_of(base := unwrap(fn.base_dist)).uncensored(base)

    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        return dispatch.cdf(fn.base_dist, value, draw)

    def density(self, fn: Fn, value: Array, draw: Array) -> Array:
        return dispatch.density(fn.base_dist, value, draw)


class LeftCensored(_Censored):
    def probability_range(
        self, fn: Fn, column: Column, predicted: Predicted, y: Float[np.ndarray, "time columns"]
    ) -> Range:
        low, high = super().probability_range(fn, column, predicted, y)
        return np.where(column.of(fn.censored)[:, 0], 0, low), high


class RightCensored(_Censored):
    def probability_range(
        self, fn: Fn, column: Column, predicted: Predicted, y: Float[np.ndarray, "time columns"]
    ) -> Range:
        low, high = super().probability_range(fn, column, predicted, y)
        is_censored = column.of(fn.censored)[:, 0]
        return np.where(is_censored, high, low), np.where(is_censored, 1, high)


class IntervalCensored(_Censored):
    def is_mass(self, fn: Fn, value: Array) -> Array:
        """An exact value has one density, which counts for its first bound."""
        low, high = value[..., 0], value[..., 1]
        is_range = fn.left_censored | fn.right_censored | ~jnp.isclose(low, high)
        first = is_range | dispatch.is_mass(fn.base_dist, low)
        return jnp.stack([first, jnp.ones_like(first)], -1)

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        """An exact value is its own two bounds."""
        return jnp.broadcast_to(dispatch.draw(key, fn.base_dist, shape[:-1])[..., None], shape)

    def probability_range(
        self, fn: Fn, column: Column, predicted: Predicted, y: Float[np.ndarray, "time columns"]
    ) -> Range:
        """A value that is censored on both sides lies outside the interval."""
        flags = (fn.left_censored, fn.right_censored)
        left, right = (column._replace(place=0).of(flag)[:, 0] for flag in flags)
        first, last = predicted.below(y[:, :1])[:, 0], predicted.cdf(y[:, 1:])[:, 0]
        low = np.where(left, np.where(right, last - 1, 0), first)
        return low, np.where(right, np.where(left, first, 1), last)
