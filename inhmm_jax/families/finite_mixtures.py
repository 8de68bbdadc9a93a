"""Finite mixtures within a state."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from inhmm_jax.families import dispatch
from inhmm_jax.families.base import Family, Fn, Observed, Rows, Scored, unwrap
from inhmm_jax.numerics import variates


class GeneralMixture(Family):
    is_mixture = has_masses = True

    def is_mass(self, fn: Fn, value: Array) -> Array:
        by_component = [dispatch.is_mass(one, value) for one in fn.component_distributions]
        return jnp.stack(by_component).any(0)

    def is_circular(self, fn: Fn) -> bool:
        return any(map(dispatch.is_circular, fn.component_distributions))

    def cdf(self, fn: Fn, value: Array, draw: Array) -> Array:
        return self._average(dispatch.cdf, fn, value, draw)

    def density(self, fn: Fn, value: Array, draw: Array) -> Array:
        return self._average(dispatch.density, fn, value, draw)

    def _average(self, function: Callable[..., Array], fn: Fn, value: Array, draw: Array) -> Array:
        terms = [function(part, value, draw) for part in fn.component_distributions]
        return (fn.mixing_distribution.probs * jnp.stack(jnp.broadcast_arrays(*terms), -1)).sum(-1)


class SameFamilyMixture(GeneralMixture):
    """One of normals is conjugate given each value's component (Diebolt and Robert, 1994)."""

    conjugate_in: ClassVar = {"mean": "loc", "variance": "scale", "shares": "probs"}
    needs_latent = True

    def is_mass(self, fn: Fn, value: Array) -> Array:
        axis = -1 - fn.event_dim
        return dispatch.is_mass(fn.component_distribution, jnp.expand_dims(value, axis)).any(axis)

    def is_circular(self, fn: Fn) -> bool:
        return dispatch.is_circular(fn.component_distribution)

    def parameters(self, fn: Fn) -> dict[str, Array]:
        mixing, part = unwrap(fn.mixing_distribution), unwrap(fn.component_distribution)
        if fn.event_shape or type(part) is not dist.Normal:
            return {}
        weights = "probs" if type(mixing) is dist.CategoricalProbs else "logits"
        found = {"loc": part.loc, "scale": part.scale, weights: getattr(mixing, weights)}
        shape = (*fn.shape(), fn.mixture_size)
        return {name: jnp.broadcast_to(value, shape) for name, value in found.items()}

    def draw_latent(self, key: PRNGKeyArray, fn: Fn, value: Rows, observed: Observed) -> Array:
        log_weight = fn.component_log_probs(jnp.where(observed, value, 0))
        return variates.categorical(variates.uniforms(key, value.shape)[0], log_weight)

    def given_latent(self, latent: Array, fn: Fn, value: Rows, observed: Observed) -> list[Scored]:
        is_own = observed[..., None] & (latent[..., None] == jnp.arange(fn.mixture_size))
        return [
            (unwrap(fn.component_distribution), value[..., None], is_own),
            (unwrap(fn.mixing_distribution), latent, observed),
        ]

    def _average(self, function: Callable[..., Array], fn: Fn, value: Array, draw: Array) -> Array:
        terms = function(fn.component_distribution, value[..., None], jnp.expand_dims(draw, -1))
        return (fn.mixing_distribution.probs * terms).sum(-1)
