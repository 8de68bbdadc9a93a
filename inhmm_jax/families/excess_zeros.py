"""Zero-inflated and hurdle families: a zero with probability `gate`, and else another's value."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families import dispatch
from inhmm_jax.families.base import (
    Family,
    Fn,
    Shape,
    family_of,
    unwrap,
)
from inhmm_jax.families.marginal import Column, Marginal, Values

# NumPyro 0.21 has no hurdles.
HurdleProbs: Any = getattr(dist, "HurdleProbs", type("HurdleProbs", (), {}))
HurdleGamma: Any = getattr(dist, "HurdleGamma", ())


class ZeroInflated(Family):
    has_masses = True

    def is_mass(self, fn: Fn, value: Array) -> Array:
        return (value == 0) | fn.support.is_discrete

    def draw(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        gate_key, base_key = jax.random.split(key)
        rest = self._draw_rest(base_key, self.by_step(fn), shape)
        return jnp.where(jax.random.uniform(gate_key, shape) < fn.gate, 0, rest)

    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        return fn.gate * (value >= 0) + (1 - fn.gate) * self._cdf_of_rest(fn, value, draw)

    def _draw_rest(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        return dispatch.draw(key, fn.base_dist, shape)

    def _cdf_of_rest(self, fn: Fn, value: Array, draw: Array) -> Array:
        return dispatch.cdf(fn.base_dist, value, draw)


class Hurdle(ZeroInflated):
    """The other value is given that it is not zero."""

    def log_density(self, fn: Fn, value: Array) -> Array:
        if not isinstance(fn, HurdleGamma):
            return super().log_density(fn, value)
        amount = dispatch.log_density(fn.base_dist, jnp.where(value == 0, 1, value))
        log_chance = jnp.log(jnp.where(value == 0, fn.gate, 1 - fn.gate))
        return log_chance + jnp.where(value == 0, 0, amount)

    def by_step(self, fn: Fn) -> dist.Distribution:
        # The base of a HurdleNegativeBinomial2 lists a read-only property among its leaves.
        base = fn.base_dist
        base = base.base_dist if isinstance(base, dist.ExpandedDistribution) else base
        if type(fn) is not HurdleProbs or not isinstance(base, dist.GammaPoisson):
            return fn
        plain = dist.GammaPoisson(base.concentration, base.rate, validate_args=False)
        return HurdleProbs(plain.expand(fn.batch_shape), fn.gate, validate_args=False)

    def marginal(self, fn: Fn, column: Column) -> Marginal | None:
        base = unwrap(fn.base_dist)
        rest = None if base.support.is_discrete else family_of(base).marginal(base, column)
        return rest and _WithZeros(rest, column.of(fn.gate))

    def _draw_rest(self, key: PRNGKeyArray, fn: Fn, shape: Shape) -> Array:
        draw = _positive_count if fn.support.is_discrete else dispatch.draw
        return draw(key, fn.base_dist, shape)

    def _cdf_of_rest(self, fn: Fn, value: Array, draw: Array) -> Array:
        rest = super()._cdf_of_rest(fn, value, draw)
        if not fn.base_dist.support.is_discrete:
            return rest
        log_zero = dispatch.log_density(fn.base_dist, jnp.zeros_like(value))
        return ((rest - jnp.exp(log_zero) * (value >= 0)) / -jnp.expm1(log_zero)).clip(0, 1)


class _WithZeros(Marginal):
    def __init__(self, rest: Marginal, gate: Values) -> None:
        self.rest, self.gate = rest, gate

    def mean(self) -> Values:
        return (1 - self.gate) * self.rest.mean()

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        gate = self.gate[step]
        return gate * (point[:, None] >= 0) + (1 - gate) * self.rest.cdf(step, point)

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        gate = self.gate[step]
        return np.where(point[:, None] == 0, gate, (1 - gate) * self.rest.density(step, point))


def _positive_count(key: PRNGKeyArray, fn: dist.Distribution, shape: Shape) -> Array:
    """A draw given that it is not zero. Rejection alone would never end for a tiny mean."""
    first_key, level_key = jax.random.split(key)
    first = dispatch.draw(first_key, fn, shape).astype(float)
    log_positive = jnp.log(-jnp.expm1(dispatch.log_density(fn, jnp.zeros(shape))))
    level = jax.random.uniform(level_key, shape)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, total, going = carry
        count += going
        reached = total + jnp.exp(dispatch.log_density(fn, count) - log_positive)
        return count, reached, going & (reached < level) & (reached > total)

    start = (first, jnp.zeros(shape), first == 0)
    return jax.lax.while_loop(lambda carry: carry[2].any(), climb, start)[0]
