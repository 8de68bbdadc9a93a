"""The hidden chain as NumPyro sites, for a model that runs outside this library's sampler."""

from collections.abc import Callable, Sequence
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
from inhmm_jax.hmm import equations, scaling, sticks
from inhmm_jax.hmm.prior import (
    BUMP,
    NO_BUMP,
    StickPrior,
    learns_effects,
    numbers_of,
)
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.program import substitution

_CERTAIN = 1e15  # an η whose Φ is exactly 1, and whose square is finite


class StickBreakingChain(dist.Distribution):
    """A path of labels, by the paper's (2.4) to (2.6).

    Row 0 of `alpha` starts the chain, and row j + 1 leaves label j. The sticks are the first few of
    infinitely many, so `log_prob` is exact. A path that passes them all raises an error. With
    `order`, the path is of states, and stick k leads to state `order[k]`.
    """

    was_drawn = False
    pytree_data_fields = ("alpha", "x", "bumps", "slopes", "order")
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self,
        alpha: Float[Array, "rows sticks"],
        x: Float[Array, "predictors time"],
        bumps: Sequence[tuple[Array, Array]] = (),
        slopes: Sequence[Float[Array, "rows sticks"]] = (),
        order: Int[Array, " states"] | None = None,
    ) -> None:
        self.alpha, self.x, self.bumps, self.slopes = alpha, x, bumps, slopes
        self.order = order
        super().__init__((), x.shape[1:])

    def _eta(self, row: Int[Array, "*steps"], x: Array) -> Float[Array, "*steps sticks"]:
        slopes = [slope[row] for slope in self.slopes]
        return equations.eta(self.alpha[row], x[..., None], self.bumps, slopes)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Int[Array, "*sample time"]:
        """By (3.4) and (3.5): the first stick whose W ~ N(η, 1) is positive."""

        def step(row: Array, inputs: tuple[Array, Array]) -> tuple[Array, Any]:
            eta = self._eta(row, inputs[1])
            stops = eta + jax.random.normal(inputs[0], eta.shape) > 0
            label = stops.argmax(-1).astype(jnp.int32)
            return label + 1, (label, stops.any(-1))

        self.was_drawn = True
        inputs = (jax.random.split(key, self.x.shape[1]), self.x.T)
        _, (path, stopped) = lax.scan(step, jnp.zeros(sample_shape, jnp.int32), inputs)
        path = self._within_capacity(jnp.moveaxis(path, 0, -1), stopped.all())
        return path if self.order is None else self.order[path]

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Float[Array, "*sample"]:
        path = jnp.asarray(value, jnp.int32)
        path = self._within_capacity(path, (path < self.alpha.shape[1]).all())
        if self.order is not None:
            is_state = (path >= 0) & (path < len(self.order))
            path = jnp.where(is_state, self.order.argsort()[path], -1)

        def score(one: Array) -> Array:
            by_label = equations.log_transition(self._eta(jnp.pad(one[:-1] + 1, (1, 0)), self.x))
            return jnp.where((one >= 0).all(), by_label[jnp.arange(len(one)), one].sum(), -jnp.inf)

        return jnp.vectorize(score, signature="(t)->()")(path)

    def _within_capacity(self, path: Int[Array, "..."], fits: Bool[Array, ""]) -> Int[Array, "..."]:
        size = self.alpha.shape[1]

        def check(fits: Array) -> np.ndarray:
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
    name: str, x: AnyArray | None, prior: StickPrior, length: int, size: int
) -> Int[Array, " time"]:
    """Sample `size` sticks from the prior, and then the path."""

    def sample(suffix: str, fn: dist.Distribution, *shape: int) -> Array:
        site = fn.expand(shape) if shape else fn
        return jnp.asarray(numpyro.sample(f"{name}_{suffix}", site.to_event()))

    of_sticks, stays = equations.StickDistributions(prior), jnp.eye(size + 1, size, -1)
    mean: ArrayLike = prior.alpha_mean
    stickiness: ArrayLike = prior.stickiness_mean
    if prior.alpha_mean_scale:
        mean = sample("alpha_mean", of_sticks.mean(), size)
    if prior.stickiness_scale:
        stickiness = sample("stickiness", dist.Normal(stickiness, prior.stickiness_scale))
    learned = dist.InverseGamma(prior.alpha_variance_concentration, prior.alpha_variance_rate)
    variance = prior.alpha_scale**2 if prior.alpha_scale else sample("alpha_variance", learned)
    alpha = sample("alpha", of_sticks.alpha(mean, stays, stickiness, variance))
    if prior.sequence_offsets:  # of the one sequence
        variance = sample("offset_variance", dist.InverseGamma(1.0, prior.offset_variance_rate))
        offset = sample("offset", dist.Normal(0.0, jnp.sqrt(variance)), size, 2)
        alpha += jnp.where(stays, offset[:, 1], offset[:, 0])
    order = None
    if prior.num_sticks is not None:
        order = sample("order", dist.Uniform(), prior.num_sticks).argsort().astype(jnp.int32)
        alpha = jnp.where(jnp.arange(size) >= prior.num_sticks - 1, _CERTAIN, alpha)
    if x is None or prior.homogeneous:
        return _sample_path(name, StickBreakingChain(alpha, jnp.zeros((0, length)), order=order))

    x = scaling.array_module(x).asarray(x, float).reshape(length, -1)
    x, grid = map(jnp.asarray, scaling.stick_coordinates(x, scaling.learn_scaling(x, prior), prior))
    beta = sample("beta", of_sticks.beta(), size, sticks.num_betas(prior, len(x)))
    centre, slopes = sample("centre", of_sticks.centre(), size, len(x)), list[Array]()
    if learns_effects(prior, len(x)):
        levels = _sample_levels(sample, len(x))
        numpyro.deterministic(f"{name}_effect_level", levels)
        effects = scales.effects_of(levels, numbers_of(prior))
        shared = sample("slope_mean_noise", dist.Normal(), size, len(x))
        own = sample("slope_noise", dist.Normal(), size + 1, size, len(x))
        slopes = list(jnp.moveaxis(of_sticks.slopes(effects, shared, own), -1, 0))
        beta *= effects[BUMP] * sample("has_bump", dist.Bernoulli(1 - NO_BUMP), *beta.shape)
    chain = StickBreakingChain(alpha, x, sticks.bumps_of(beta, centre, grid), slopes, order)
    return _sample_path(name, chain)


def _sample_path(name: str, chain: StickBreakingChain) -> Int[Array, " time"]:
    path = numpyro.sample(name, chain)
    if chain.was_drawn:
        substitution.note(path=name)
    return jnp.asarray(path)


def _sample_levels(sample: Callable[..., Array], count: int) -> Float[Array, "3 predictors"]:
    chance = sample("relevance", dist.Beta(1.0, float(count)))
    is_relevant = sample("is_relevant", dist.Bernoulli(chance), count)
    pattern = sample("pattern", dist.DiscreteUniform(1, scales.NUM_PATTERNS), count) * is_relevant
    bounds = np.array(scales.LOWEST)[:, None], scales.HIGHEST
    level = sample("level", dist.LogUniform(*bounds), 3, count)
    return level * (pattern >> np.arange(3)[:, None] & 1)
