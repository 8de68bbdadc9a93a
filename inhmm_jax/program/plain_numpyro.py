"""The hidden chain as NumPyro sites, for a model that runs outside this library's sampler."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import constraints

from inhmm_jax.hmm import effects as scales
from inhmm_jax.hmm import scaling, sticks
from inhmm_jax.hmm.prior import (
    BUMP,
    BY_ORIGIN,
    NO_BUMP,
    SHARED,
    StickPrior,
    learns_effects,
    numbers_of,
)
from inhmm_jax.numerics import probit

_CERTAIN = 1e15  # an η whose Φ is exactly 1, and whose square is finite


class StickBreakingChain(dist.Distribution):
    """A path of labels, given α, each stick's penalty β·distance at each step, and any slopes.

    Row 0 of `alpha` starts the chain, and row j + 1 leaves label j. The sticks are the first few of
    infinitely many, so `log_prob` is exact. A path that passes them all raises an error.
    """

    arg_constraints = {  # noqa: RUF012
        "alpha": constraints.real_matrix,
        "penalty": constraints.real_matrix,
        "slope": constraints.dependent,
        "x": constraints.dependent,
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self,
        alpha: Float[Array, "rows sticks"],
        penalty: Float[Array, "time sticks"],
        slope: Float[Array, "rows sticks predictors"],
        x: Float[Array, "time predictors"],
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.alpha, self.penalty, self.slope, self.x = alpha, penalty, slope, x
        super().__init__((), penalty.shape[:1], validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*sample time"]:
        def step(row: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
            step_key, penalty, x = inputs
            eta = self.alpha[row] + (self.slope[row] * x).sum(-1) - penalty
            stops = eta + jax.random.normal(step_key, eta.shape) > 0
            label = stops.argmax(-1).astype(jnp.int32)
            return label + 1, (label, stops.any(-1))

        inputs = (jax.random.split(key, len(self.penalty)), self.penalty, self.x)
        _, (path, stopped) = lax.scan(step, jnp.zeros(sample_shape, jnp.int32), inputs)
        return self._within_capacity(jnp.moveaxis(path, 0, -1), stopped.all())

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*sample"]:
        labels = jnp.arange(self.alpha.shape[1])
        path = jnp.asarray(value, jnp.int32)
        path = self._within_capacity(path, (path < len(labels)).all())

        def score(one: Array) -> Array:
            row = jnp.pad(one[:-1] + 1, (1, 0))
            outcome = sticks.outcomes(one, labels)
            eta = self.alpha[row] + (self.slope[row] * self.x[:, None]).sum(-1) - self.penalty
            terms = jnp.abs(outcome) * probit.log_cdf(outcome * eta)
            return jnp.where((one >= 0).all(), terms.sum(), -jnp.inf)

        return jnp.vectorize(score, signature="(t)->()")(path)

    def _within_capacity(self, path: Int[Array, "..."], fits: Bool[Array, ""]) -> Int[Array, "..."]:
        size = self.alpha.shape[1]

        def check(fits: Any) -> np.ndarray:
            if not np.all(fits):
                raise RuntimeError(
                    f"The hidden path went beyond the {size} states that plain NumPyro holds. "
                    f"Raise the capacity: inhmm.with_capacity(model, max_states={4 * size})."
                )
            return np.zeros(np.shape(fits), np.int32)

        if not isinstance(fits, jax.core.Tracer):
            check(fits)
            return path
        zero = jax.ShapeDtypeStruct((), jnp.int32)
        return path + jax.pure_callback(check, zero, fits, vmap_method="expand_dims")


def sample_chain(
    name: str, x: Any, prior: StickPrior, length: int, size: int
) -> Int[Array, " time"]:
    """Sample `size` sticks from the prior, and then the path."""

    def normal_or_fixed(suffix: str, loc: float, scale: float, shape: tuple[int, ...]) -> Any:
        if scale == 0:
            return loc
        return numpyro.sample(f"{name}_{suffix}", dist.Normal(loc, scale).expand(shape).to_event())

    mean = normal_or_fixed("alpha_mean", prior.alpha_mean, prior.alpha_mean_scale, (size,))
    stickiness = normal_or_fixed("stickiness", prior.stickiness_mean, prior.stickiness_scale, ())
    scale: Any = prior.alpha_scale
    if scale is None:
        variance = dist.InverseGamma(prior.alpha_variance_concentration, prior.alpha_variance_rate)
        scale = jnp.sqrt(numpyro.sample(f"{name}_alpha_variance", variance))
    loc = mean + stickiness * jnp.eye(size + 1, size, -1)
    alpha: Any = numpyro.sample(f"{name}_alpha", dist.Normal(loc, scale).to_event())
    if prior.sequence_offsets:  # of the one sequence
        variance = dist.InverseGamma(1.0, prior.offset_variance_rate)
        scale = jnp.sqrt(numpyro.sample(f"{name}_offset_variance", variance))
        offset: Any = numpyro.sample(
            f"{name}_offset", dist.Normal(0.0, scale).expand((size, 2)).to_event()
        )
        alpha += jnp.where(jnp.eye(size + 1, size, -1, bool), offset[:, 1], offset[:, 0])

    penalty, slope = jnp.zeros((length, size)), jnp.zeros((size + 1, size, 0))
    regressors = jnp.zeros((length, 0))
    if x is not None and not prior.homogeneous:
        x = scaling.array_module(x).asarray(x, float).reshape(length, -1)
        scaled, grid = scaling.stick_coordinates(x, scaling.learn_scaling(x, prior), prior)
        positive = dist.TruncatedNormal(prior.beta_mean, prior.beta_scale, low=0.0)
        shape = (size, sticks.num_betas(prior, len(scaled)))
        beta: Any = numpyro.sample(f"{name}_beta", positive.expand(shape).to_event())
        on_grid = dist.DiscreteUniform(0, prior.grid_size - 1).expand((size, len(scaled)))
        centre: Any = numpyro.sample(f"{name}_centre", on_grid.to_event())
        if learns_effects(prior, len(scaled)):
            slope, factor = _sample_effects(name, prior, shape, len(scaled))
            beta, regressors = beta * factor, jnp.asarray(scaled.T)
        penalty = sticks.penalty(*(jnp.asarray(part) for part in (beta, centre, scaled, grid)))
    if prior.num_sticks is not None:
        penalty = jnp.where(jnp.arange(size) >= prior.num_sticks - 1, -_CERTAIN, penalty)
    return jnp.asarray(
        numpyro.sample(name, StickBreakingChain(jnp.asarray(alpha), penalty, slope, regressors))
    )


def _sample_effects(
    name: str, prior: StickPrior, beta_shape: tuple[int, int], count: int
) -> tuple[Float[Array, "rows sticks predictors"], Float[Array, "sticks predictors"]]:
    """The slopes, and the factors on β."""

    def sample(suffix: str, fn: dist.Distribution, *shape: int) -> Any:
        return numpyro.sample(f"{name}_{suffix}", fn.expand(shape).to_event())

    chance = sample("relevance", dist.Beta(1.0, float(count)))
    is_relevant = sample("is_relevant", dist.Bernoulli(chance), count)
    pattern = sample("pattern", dist.DiscreteUniform(1, scales.NUM_PATTERNS), count) * is_relevant
    level = sample(
        "level", dist.LogUniform(np.array(scales.LOWEST)[:, None], scales.HIGHEST), 3, count
    )
    levels = level * (pattern >> np.arange(3)[:, None] & 1)
    numpyro.deterministic(f"{name}_effect_level", levels)
    effects = scales.effects_of(levels, numbers_of(prior))
    size = beta_shape[0]
    slope = effects[SHARED] * sample("slope_mean_noise", dist.Normal(), size, count)
    slope += effects[BY_ORIGIN] * sample("slope_noise", dist.Normal(), size + 1, size, count)
    return slope, effects[BUMP] * sample("has_bump", dist.Bernoulli(1 - NO_BUMP), *beta_shape)
