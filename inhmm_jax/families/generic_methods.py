"""The CDF, density and mean of any NumPyro family of single values, wrappers included.

Each function also takes a draw from the family, which says where its mass lies.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Float
from numpyro.distributions.discrete import ZeroInflatedProbs

from inhmm_jax import families
from inhmm_jax.families.stand_ins import Hurdle

Points = Float[Array, "*batch"]

_CATEGORICAL = (dist.CategoricalProbs, dist.CategoricalLogits)
_TWO_POINTS = (dist.BernoulliProbs, dist.BernoulliLogits)
# Double-exponential quadrature: its nodes crowd towards the ends, at every scale.
_SPACING = 1 / 16
_NODES = np.arange(-54, 55) * _SPACING


def cdf(fn: Any, value: Points, draw: Points) -> Points:
    """P(y ≤ value)."""
    fn = families.unwrap(fn)
    if isinstance(fn, families.CENSORED):
        return cdf(fn.base_dist, value, draw)
    if isinstance(fn, ZeroInflatedProbs | Hurdle):
        rest = cdf(fn.base_dist, value, draw)
        if isinstance(fn, Hurdle) and fn.base_dist.support.is_discrete:
            log_zero = families.log_density(families.unwrap(fn.base_dist), jnp.zeros_like(value))
            rest = ((rest - jnp.exp(log_zero) * (value >= 0)) / -jnp.expm1(log_zero)).clip(0, 1)
        return fn.gate * (value >= 0) + (1 - fn.gate) * rest
    if isinstance(fn, dist.MixtureSameFamily | dist.MixtureGeneral):
        return _over_mixture(cdf, fn, value, draw)
    if isinstance(fn, dist.FoldedDistribution):
        size = jnp.maximum(value, 0)
        return cdf(fn.base_dist, size, draw) - cdf(fn.base_dist, -size, draw)
    if isinstance(fn, _CATEGORICAL):
        return (fn.probs * (jnp.arange(fn.probs.shape[-1]) <= value[..., None])).sum(-1)
    if isinstance(fn, dist.Delta):
        return (value >= fn.v) * 1.0

    low, high = _ends(fn, value)
    if fn.support.is_discrete:
        value = jnp.floor(value)
        inside = (value >= low) & (value < high)
        within = _count_cdf(fn, jnp.where(inside, value, low), low)
    else:
        inside = (value > low) & (value < high)
        within = _continuous_cdf(fn, value, draw, low, high)
    return jnp.where(inside, within, value >= high)


def density(fn: Any, value: Points, draw: Points) -> Points:
    """The density, or the probability of a value that has some."""
    fn = families.unwrap(fn)
    if isinstance(fn, families.CENSORED):
        return density(fn.base_dist, value, draw)
    if isinstance(fn, dist.MixtureSameFamily | dist.MixtureGeneral):
        return _over_mixture(density, fn, value, draw)
    return jnp.where(fn.support(value), jnp.exp(families.log_density(fn, value)), 0)


def mean(fn: Any, _value: Points, draw: Points) -> Points:
    """The mean, or where NumPyro does not know it, the draw."""
    if isinstance(fn, _CATEGORICAL):
        return fn.probs @ jnp.arange(fn.probs.shape[-1])
    try:
        known = fn.mean
    except NotImplementedError:
        return draw
    low, high = _ends(fn, draw)
    return jnp.where(jnp.isnan(known) & jnp.isfinite(high - low), draw, known)


def _over_mixture(function: Callable[..., Points], fn: Any, value: Points, draw: Points) -> Points:
    shares = fn.mixing_distribution.probs
    if isinstance(fn, dist.MixtureSameFamily):
        terms = function(fn.component_distribution, value[..., None], jnp.expand_dims(draw, -1))
        return (shares * terms).sum(-1)
    parts = enumerate(fn.component_distributions)
    weighted = [shares[..., rank] * function(part, value, draw) for rank, part in parts]
    return functools.reduce(jnp.add, weighted)


def _ends(fn: Any, like: Points) -> tuple[Points, Points]:
    """The bounds of the support."""
    support, zeros = fn.support, jnp.zeros(jnp.broadcast_shapes(jnp.shape(like), fn.batch_shape))
    if isinstance(support, type(dist.constraints.boolean)):
        return zeros, zeros + 1
    low = zeros + getattr(support, "lower_bound", -jnp.inf)
    high = zeros + getattr(support, "upper_bound", jnp.inf)
    if type(fn) is not dist.TransformedDistribution:
        return low, high
    # NumPyro gives the range of the last transform, whatever the base can reach.
    ends: Any = _ends(families.unwrap(fn.base_dist), like)
    for transform in fn.transforms:
        ends = (transform(ends[0]), transform(ends[1]))
    return jnp.fmax(low, jnp.minimum(*ends)), jnp.fmin(high, jnp.maximum(*ends))


def _count_cdf(fn: Any, value: Points, low: Points) -> Points:
    if isinstance(fn, _TWO_POINTS):
        return 1 - fn.probs
    if isinstance(fn, dist.BinomialProbs | dist.BinomialLogits):
        return betainc(fn.total_count - value, value + 1, 1 - fn.probs)
    if isinstance(fn, dist.GeometricProbs | dist.GeometricLogits):
        return -jnp.expm1((value + 1) * jnp.log1p(-fn.probs))
    with contextlib.suppress(NotImplementedError):
        return fn.cdf(value)

    def add(offset: Array, total: Array) -> Array:
        count = low + offset
        return total + jnp.where(count <= value, jnp.exp(families.log_density(fn, count)), 0)

    terms = jnp.where(jnp.isfinite(value - low), value - low + 1, 0).max().astype(int)
    total = lax.fori_loop(0, terms, add, jnp.zeros_like(value))
    return jnp.where(jnp.isfinite(low), total, jnp.nan)


def _continuous_cdf(fn: Any, value: Points, draw: Points, low: Points, high: Points) -> Points:
    with contextlib.suppress(NotImplementedError):
        return fn.cdf(value)
    # Integrate the tail away from the draw, so that any peak is near an end.
    is_lower = value < draw
    side, span = jnp.where(is_lower, -1, 1), jnp.where(is_lower, value - low, high - value)

    def term(node: Array) -> Array:
        stretch = jnp.pi * jnp.sinh(node)
        share, bounded = jax.nn.sigmoid(stretch), jnp.isfinite(span)
        distance = jnp.where(bounded, span * share, jnp.exp(stretch / 2))
        slope = distance * jnp.where(bounded, jax.nn.sigmoid(-stretch), 0.5)
        point = value + side * distance
        height = jnp.where((point > low) & (point < high), jnp.exp(fn.log_prob(point)), 0)
        return height * slope * jnp.pi * jnp.cosh(node) * _SPACING

    tail = jax.vmap(term)(jnp.asarray(_NODES)).sum(0)
    return jnp.where(is_lower, tail, 1 - tail).clip(0, 1)
