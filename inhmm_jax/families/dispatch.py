"""Densities and draws of NumPyro distributions, with missing values and at any scale of counts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.discrete import ZeroInflatedProbs

from inhmm_jax.families.field_order import Ordered
from inhmm_jax.families.stand_ins import Hurdle, Trials, stand_in
from inhmm_jax.moves import gaussian_and_gamma
from inhmm_jax.numerics import count_distributions, linalg, variates

ELLIPTICAL = (dist.MultivariateNormal, dist.MultivariateStudentT)
CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


def unwrap(fn: dist.Distribution) -> Any:
    """`fn` without the wrappers that plates and `to_event` add."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def is_circular(fn: dist.Distribution) -> bool:
    """Whether `fn` describes angles."""
    fn = unwrap(fn)
    if isinstance(fn, dist.MixtureSameFamily):
        return is_circular(fn.component_distribution)
    if isinstance(fn, dist.MixtureGeneral):
        return any(map(is_circular, fn.component_distributions))
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return type(support) is type(constraints.circular)


def bounds_of(fn: dist.Distribution) -> tuple[float, float]:
    """Of the support of every element of `fn`."""
    support = fn.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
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


def log_density(fn: dist.Distribution, value: Array) -> Float[Array, "..."]:
    """`log_prob`, and -inf outside the support, whose bounds may be parameters."""
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        value = value.astype(jnp.int32)
    if type(fn) is dist.Poisson:
        return count_distributions.log_poisson(jnp.asarray(fn.rate), value)
    if isinstance(fn, dist.GammaPoisson):
        return count_distributions.log_negative_binomial(
            jnp.asarray(fn.concentration), jnp.asarray(fn.rate), value
        )
    if type(fn) is dist.MultivariateNormal and (size := fn.event_shape[0]) <= linalg.SMALL:
        root = jnp.asarray(fn.scale_tril)
        white = linalg.solve_lower(root, value - fn.loc)
        log_scale = sum(jnp.log(root[..., i, i]) for i in range(size))
        return -((white**2).sum(-1) + size * math.log(2 * math.pi)) / 2 - log_scale
    density = jnp.asarray(fn.log_prob(value))
    if fn.event_shape:
        return density
    support: Any = fn.support
    return jnp.where(support(value), density, -jnp.inf)


def log_likelihood(
    fn: dist.Distribution,
    value: Float[Array, "time *columns"],
    observed: Bool[Array, "time *columns"],
    *,
    partial_rows: bool,
) -> Float[Array, " time"]:
    """The log density of the observed part of each row."""
    fn = unwrap(fn)
    if fn.event_shape and partial_rows and isinstance(fn, ELLIPTICAL):
        return _marginal(fn, value, observed)
    # A NaN under a mask would still poison the gradient, so missing values must be harmless.
    value = jnp.where(observed, value, fn.support.feasible_like(value))
    terms = jnp.where(observed[:, 0] if fn.event_shape else observed, log_density(fn, value), 0)
    return terms.reshape(len(terms), -1).sum(1)


def draw(key: PRNGKeyArray, fn: dist.Distribution, shape: tuple[int, ...] | None = None) -> Array:
    """A draw of `shape`, by default `fn`'s own. Some families take a faster or safer route."""
    shape = fn.shape() if shape is None else shape
    fn = stand_in(unwrap(fn))

    def full(parameter: Any) -> Array:
        return jnp.broadcast_to(parameter, shape).astype(float)

    if isinstance(fn, dist.IntervalCensoredDistribution):  # an exact value is its own two bounds
        return jnp.broadcast_to(draw(key, fn.base_dist, shape[:-1])[..., None], shape)
    if isinstance(fn, Trials):
        return fn.draw(key, shape)
    if isinstance(fn, ZeroInflatedProbs | Hurdle):
        gate_key, base_key = jax.random.split(key)
        skips_zero = isinstance(fn, Hurdle) and fn.support.is_discrete
        rest = (_positive_count if skips_zero else draw)(base_key, unwrap(fn.base_dist), shape)
        return jnp.where(jax.random.uniform(gate_key, shape) < fn.gate, 0, rest)
    if type(fn) is dist.Normal:
        return fn.loc + fn.scale * variates.normals(key, shape)
    if type(fn) is dist.Gamma:
        return gaussian_and_gamma.gamma(key, full(fn.concentration), full(fn.rate))
    if type(fn) is dist.InverseGamma:
        return 1 / gaussian_and_gamma.gamma(key, full(fn.concentration), full(fn.rate))
    if type(fn) is dist.StudentT:
        normal_key, gamma_key = jax.random.split(key)
        precision = gaussian_and_gamma.gamma(gamma_key, full(fn.df) / 2, full(fn.df) / 2)
        return fn.loc + fn.scale * jax.random.normal(normal_key, shape) * precision**-0.5
    if type(fn) is dist.Poisson:
        return count_distributions.poisson(key, full(fn.rate))
    if isinstance(fn, dist.GammaPoisson):
        rate_key, count_key = jax.random.split(key)
        return count_distributions.poisson(
            count_key, gaussian_and_gamma.gamma(rate_key, full(fn.concentration), full(fn.rate))
        )
    if type(fn) is dist.Dirichlet:
        return gaussian_and_gamma.dirichlet(key, full(fn.concentration))
    if type(fn) is dist.Beta:
        pair = jnp.stack([full(fn.concentration1), full(fn.concentration0)], axis=-1)
        return gaussian_and_gamma.dirichlet(key, pair)[..., 0]
    if type(fn) is dist.InverseWishart:
        freedom = jnp.broadcast_to(fn.concentration, shape[:-2]).astype(float)
        return gaussian_and_gamma.inverse_wishart(key, freedom, full(fn.scale_tril))
    fn = fn.expand(shape[: len(shape) - fn.event_dim])
    try:
        return jnp.asarray(fn.sample(key))
    except NotImplementedError:  # JAX draws Poisson variates with one generator only
        words = jax.random.bits(key, (2,), jnp.uint32)
        return jnp.asarray(fn.sample(jax.random.wrap_key_data(words, impl="threefry2x32")))


def _positive_count(key: PRNGKeyArray, fn: dist.Distribution, shape: tuple[int, ...]) -> Array:
    """A draw given that it is not zero. Rejection alone would never end for a tiny mean."""
    first_key, level_key = jax.random.split(key)
    first = draw(first_key, fn, shape).astype(float)
    log_positive = jnp.log(-jnp.expm1(log_density(fn, jnp.zeros(shape))))
    level = jax.random.uniform(level_key, shape)

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, total, going = carry
        count += going
        reached = total + jnp.exp(log_density(fn, count) - log_positive)
        return count, reached, going & (reached < level) & (reached > total)

    start = (first, jnp.zeros(shape), first == 0)
    return jax.lax.while_loop(lambda carry: carry[2].any(), climb, start)[0]


def complete(
    key: PRNGKeyArray,
    fn: dist.Distribution,
    value: Float[Array, "time *columns"],
    observed: Bool[Array, "time *columns"],
) -> Float[Array, "time *columns"]:
    """`value`, with what is missing drawn given the rest of its row."""
    fn = unwrap(fn)
    if not isinstance(fn, ELLIPTICAL):
        return jnp.where(observed, value, draw(key, fn, value.shape))
    normal_key, scale_key = jax.random.split(key)
    covariance, root, white = _observed_part(fn, value, observed)
    noise = jnp.einsum(
        "...ij,...j->...i", fn.scale_tril, jax.random.normal(normal_key, value.shape)
    )
    if isinstance(fn, dist.MultivariateStudentT):
        shape, rate = fn.df + observed.sum(1), fn.df + (white**2).sum(1)
        noise /= jnp.sqrt(gaussian_and_gamma.gamma(scale_key, shape / 2, rate / 2))[:, None]
    # Matheron's rule: shift an unconditional draw by the regression on what was observed.
    gap = jnp.where(observed, value - fn.loc - noise, 0)[..., None]
    shift = covariance @ jax.scipy.linalg.cho_solve((root, True), gap)
    return jnp.where(observed, value, fn.loc + noise + shift[..., 0])


def _observed_part(fn: Any, value: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The scale matrix, the root of its observed block, and the whitened observed residual."""
    covariance = fn.scale_tril @ jnp.swapaxes(fn.scale_tril, -1, -2)
    both = observed[:, :, None] & observed[:, None, :]
    root = jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(value.shape[1])))
    residual = jnp.where(observed, value - fn.loc, 0)[..., None]
    return covariance, root, jax.scipy.linalg.solve_triangular(root, residual, lower=True)[..., 0]


def _marginal(fn: Any, value: Array, observed: Array) -> Float[Array, " time"]:
    _, root, white = _observed_part(fn, value, observed)
    count, square = observed.sum(1), (white**2).sum(1)
    log_scale = jnp.log(jnp.diagonal(root, axis1=1, axis2=2)).sum(1)
    if isinstance(fn, dist.MultivariateNormal):
        return -(square + count * math.log(2 * math.pi)) / 2 - log_scale
    half = (fn.df + count) / 2
    normaliser = gammaln(half) - gammaln(fn.df / 2) - count / 2 * jnp.log(fn.df * math.pi)
    return normaliser - log_scale - half * jnp.log1p(square / fn.df)


def at_step(fn: dist.Distribution, step: Array, length: int, size: int = 1) -> Any:
    """`fn` at `size` of its `length` steps, from `step` on. No other axis may be as long."""

    def cut(leaf: Any) -> Any:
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

    copy = jax.tree.map(cut, Ordered(stand_in(unwrap(fn)))).fn
    shorten(copy)
    return copy
