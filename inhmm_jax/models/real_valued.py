"""The families of `switching` for measurements on the whole line."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array

from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.correlation import correlation_of_steps
from inhmm_jax.models.regressors import (
    LEVEL_SCALE,
    SLOPE_SCALE,
    Design,
    coefficient_prior,
    linear,
    robust_spread,
    summary,
)
from inhmm_jax.models.rounding import variance_floor
from inhmm_jax.program.primitives import (
    conjugate,
    learned,
    learned_if_needed,
    standardize,
    state_plate,
)
from inhmm_jax.program.site_names import UNIDENTIFIED, UNORDERED

# The response on a standard scale, and each state's level and scale.
Emission = tuple[dist.Distribution, Array, Array]

_VARIANCE_CONCENTRATION = 1.5
_COMPONENTS, _WEIGHT_CONCENTRATION = 5, 0.1  # so small that components not needed are emptied
_USED_WEIGHT = 0.05
_NEAR_LEVEL_SCALE, _LEVEL_FREEDOM, _SLOPE_FREEDOM = 0.15, 2.0, 30.0
_SIZE_RATE = 2.5


def _observe(emit: Callable[..., Emission], z: Array, y: Any, design: Design) -> None:
    centre = summary("centre", y, lambda xp: xp.nanmedian(y, 0), 0.0)
    spread = summary(
        "spread", y, lambda xp: robust_spread(y, xp.where(centre == 0, 1, 1e-3 * abs(centre))), 1.0
    )
    standard = standardize("y", y, loc=centre, scale=spread)

    def typical_step(xp: Any) -> ArrayLike:
        steps = xp.nan_to_num(xp.abs(xp.diff(standard, axis=0, prepend=0)), nan=1.0)
        return xp.clip(xp.median(steps, 0), 0.02, 1.0)

    # Noise within a state is at most about one step's change. The inverse gamma keeps it from zero.
    noise = summary("typical_step", y, typical_step, 1.0)
    regressors, rate = design(standard), 0.25 * noise**2
    floor = learned_if_needed(
        "variance_floor", lambda: variance_floor(standard, _VARIANCE_CONCENTRATION, rate)
    )
    fn, level, scale = emit(z, regressors, rate, floor)
    numpyro.deterministic("level", centre + spread * level)
    numpyro.deterministic("scale", spread * scale)
    numpyro.sample("y", fn, obs=standard)


def _variance(name: str, rate: ArrayLike, floor: AnyArray | None) -> Array:
    prior = dist.InverseGamma(_VARIANCE_CONCENTRATION, rate).to_event()
    return conjugate(name, prior) if floor is None else floor + numpyro.sample(name, prior)


def _location_and_scale(
    z: Array, regressors: Array, rate: ArrayLike, floor: AnyArray | None, *, has_tails: bool
) -> Emission:
    with state_plate():
        prior = coefficient_prior(regressors, 0 * rate, LEVEL_SCALE, SLOPE_SCALE)
        coefficients = conjugate("coefficients", prior)
        scale = jnp.sqrt(_variance("variance", rate, floor))
    mean = linear(coefficients[z], regressors)
    if not has_tails:
        return dist.Normal(mean, scale[z]), coefficients[..., 0], scale
    df = numpyro.deterministic("df", 2 + numpyro.sample("excess_df", dist.Gamma(2.0, 0.1)))
    return dist.StudentT(df, mean, scale[z]), coefficients[..., 0], scale


def _joint_normal(
    z: Array, regressors: Array, rate: ArrayLike, floor: AnyArray | None, *, root: AnyArray
) -> Emission:
    """`root` is a correlation's Cholesky factor.

    A new state pays in its first few rows for all that its prior did not expect. With this many
    parameters it would seldom grow past them, and each chain would keep its own set of states. So a
    level is likely to be near the centre, though it may be far. And a covariance matrix has a size
    of its own, since an inverse Wishart all but forbids every variance to be large at once.
    """
    freedom, terms = 2 * _VARIANCE_CONCENTRATION + len(root) - 1, regressors.shape[1]
    is_level = np.tile(np.arange(terms) == 0, (len(root), 1))
    tails = np.where(is_level, _LEVEL_FREEDOM, _SLOPE_FREEDOM)
    declare = conjugate if floor is None else numpyro.sample
    with state_plate():
        prior = dist.StudentT(tails, 0.0, np.where(is_level, _NEAR_LEVEL_SCALE, SLOPE_SCALE))
        coefficients = conjugate("coefficients", prior.to_event())
        prior = dist.InverseWishart(freedom, scale_tril=jnp.sqrt(2 * rate)[:, None] * root)
        shape = declare(f"{UNIDENTIFIED}shape", prior)
        size = declare(
            f"{UNIDENTIFIED}size", dist.InverseGamma(_VARIANCE_CONCENTRATION, _SIZE_RATE)
        )
    covariance = size[:, None, None] * shape
    covariance = covariance if floor is None else covariance + jnp.diag(floor)
    scale = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    numpyro.deterministic("correlation", covariance / scale[..., None] / scale[..., None, :])
    mean = linear(coefficients[z], regressors)
    fn = dist.MultivariateNormal(mean, scale_tril=jnp.linalg.cholesky(covariance)[z])
    return fn, coefficients[..., 0], scale


def _normal_mixture(z: Array, regressors: Array, rate: Any, floor: Any) -> Emission:
    """The components of a state share its slopes."""
    ones, regression = jnp.ones((*jnp.shape(rate), _COMPONENTS)), jnp.zeros(())
    with state_plate():
        weights = conjugate(
            f"{UNORDERED}weights", dist.Dirichlet(_WEIGHT_CONCENTRATION * ones).to_event()
        )
        means = conjugate(f"{UNORDERED}means", dist.Normal(0 * ones, LEVEL_SCALE).to_event())
        variances = _variance(
            f"{UNORDERED}variances",
            ones * jnp.asarray(rate)[..., None],
            None if floor is None else floor[..., None],
        )
        if count := regressors.shape[1] - 1:
            prior = dist.Normal(jnp.zeros((*jnp.shape(rate), count)), SLOPE_SCALE).to_event()
            regression = linear(conjugate("slopes", prior)[z], regressors[:, 1:])
    numpyro.deterministic("num_components", (weights > _USED_WEIGHT).sum(-1) * 1.0)
    level = (weights * means).sum(-1)
    scale = jnp.sqrt((weights * (variances + (means - level[..., None]) ** 2)).sum(-1))
    components = dist.Normal(means[z] + regression[..., None], jnp.sqrt(variances)[z])
    return dist.MixtureSameFamily(dist.Categorical(weights[z]), components), level, scale


normal = functools.partial(_observe, functools.partial(_location_and_scale, has_tails=False))
student_t = functools.partial(_observe, functools.partial(_location_and_scale, has_tails=True))
mixture = functools.partial(_observe, _normal_mixture)


def multivariate_normal(z: Array, y: AnyArray | None, design: Design) -> None:
    def prior_root() -> AnyArray:
        if y is None or y.ndim < 2 or y.shape[1] < 2:
            raise ValueError(
                'switching("multivariate_normal") needs y with two or more columns. '
                'For one, use "normal".'
            )
        return array_module(y).linalg.cholesky(correlation_of_steps(y))

    root = learned("correlation_root", prior_root)
    _observe(functools.partial(_joint_normal, root=root), z, y, design)
