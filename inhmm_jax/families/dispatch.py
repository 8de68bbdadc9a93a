"""Densities and draws of any NumPyro distribution, each by its own `Family`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints

from inhmm_jax.families.base import Fn, Observed, Rows, Shape, elementwise, family_of, unwrap
from inhmm_jax.families.field_order import Ordered
from inhmm_jax.numerics.control_flow import materialize_on_cpu


def log_density(fn: dist.Distribution, value: Array) -> Float[Array, "..."]:
    return family_of(fn := unwrap(fn)).log_density(fn, value)


def is_mass(fn: dist.Distribution, value: Array) -> Bool[Array, "..."]:
    return family_of(fn := unwrap(fn)).is_mass(fn, value)


def draw(key: PRNGKeyArray, fn: dist.Distribution, shape: Shape | None = None) -> Array:
    """A draw of `shape`, by default `fn`'s own."""
    shape = fn.shape() if shape is None else shape
    return family_of(fn := unwrap(fn)).draw(key, fn, shape)


def cdf(fn: dist.Distribution, value: Array, sample: Array) -> Array:
    return family_of(fn := unwrap(fn)).cdf(fn, value, sample)


def density(fn: dist.Distribution, value: Array, sample: Array) -> Array:
    return family_of(fn := unwrap(fn)).density(fn, value, sample)


def is_circular(fn: dist.Distribution) -> bool:
    return family_of(fn := unwrap(fn)).is_circular(fn)


def complete(key: PRNGKeyArray, fn: dist.Distribution, value: Rows, observed: Observed) -> Rows:
    return family_of(fn := unwrap(fn)).complete(key, fn, value, observed)


def log_likelihood(
    fn: dist.Distribution,
    value: Rows,
    observed: Observed,
    *,
    partial_rows: bool,
    store_terms: bool = False,
) -> Float[Array, " time"]:
    """The log density of the observed part of each row.

    XLA does not vectorise what it fuses into a sum over columns. `store_terms` keeps the two apart,
    which pays where every cell has parameters of its own.
    """
    family = family_of(fn := unwrap(fn))
    if partial_rows and family.allows_gaps:
        return family.log_observed(fn, value, observed)
    # A NaN under a mask would still poison the gradient, so missing values must be harmless.
    value = jnp.where(observed, value, fn.support.feasible_like(value))
    terms = jnp.where(observed[:, 0] if fn.event_shape else observed, log_density(fn, value), 0)
    if store_terms and terms.ndim > 1:
        terms = materialize_on_cpu(terms)
    return terms.reshape(len(terms), -1).sum(1)


def bounds_of(fn: dist.Distribution) -> tuple[float, float]:
    """Of the support of every element of `fn`."""
    support = elementwise(fn.support)
    if isinstance(support, type(constraints.boolean) | type(constraints.simplex)):
        return 0.0, 1.0
    low, high = (
        getattr(support, "lower_bound", -math.inf),
        getattr(support, "upper_bound", math.inf),
    )
    return float(np.min(low)), float(np.max(high))


def is_out_of_bounds(fn: dist.Distribution) -> Bool[Array, "..."]:
    """Where a parameter of a scalar family lies beyond its bounds, as a negative rate does."""
    fn, found = unwrap(fn), jnp.zeros((), bool)
    for name, value in () if fn.event_shape else vars(fn).items():
        bounds = fn.arg_constraints.get(name)
        low, high = (getattr(bounds, f"{side}_bound", None) for side in ("lower", "upper"))
        if isinstance(low, int | float) and isinstance(value, jax.Array):
            found |= (value < low) | (value > high if isinstance(high, int | float) else False)
    return found


def at_step(fn: dist.Distribution, step: Array, length: int, size: int = 1) -> Fn:
    """`fn` at `size` of its `length` steps, from `step` on. No other axis may be as long."""

    def cut(leaf: Array) -> Array:
        return (
            jax.lax.dynamic_slice_in_dim(leaf, step, size)
            if jnp.shape(leaf)[:1] == (length,)
            else leaf
        )

    def shorten(part: dist.Distribution) -> None:
        for inner in jax.tree.leaves(vars(part), lambda node: isinstance(node, dist.Distribution)):
            if isinstance(inner, dist.Distribution):
                shorten(inner)
        if part.batch_shape[:1] != (length,):
            return
        shape = (size, *part.batch_shape[1:])
        if isinstance(part, dist.ExpandedDistribution):  # it also keeps the sizes that it adds
            dist.ExpandedDistribution.__init__(part, part.base_dist, shape)
        else:
            dist.Distribution.__init__(part, shape, part.event_shape, validate_args=False)

    copy = jax.tree.map(cut, Ordered(family_of(fn := unwrap(fn)).by_step(fn))).fn
    shorten(copy)
    return copy
