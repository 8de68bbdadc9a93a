"""The components of a forecast mixture, for one response, evaluated on the host in float64."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from inhmm_jax import families
from inhmm_jax.families import dispatch
from inhmm_jax.families.marginal import Column, Values


class Components(Protocol):
    """`step` and `point` have one entry for each query; the result has a row for each."""

    def mean(self) -> Values: ...
    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...
    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...


def components_of(fn: families.Fn, column: Column, width: int, samples: Values) -> Components:
    """The marginals of one column of a site. `fn`'s arrays have the leading axes of `samples`."""
    fn = families.family_of(fn).uncensored(fn)
    if (exact := families.family_of(fn).marginal(fn, column)) is not None:
        return exact
    if fn.event_shape:
        return Sampled(type(fn).__name__, samples)
    return _Numpyro(fn, column.place, width, samples)


def _mean(fn: families.Fn, _value: Array, draw: Array) -> Array:
    return families.family_of(fn).mean(fn, draw)


class _Numpyro:
    """Any other family of single values. Where it has no known mean, the draws stand in."""

    def __init__(self, fn: dist.Distribution, column: int, width: int, samples: Values) -> None:
        self.fn, self.column, self.width, self.samples = fn, column, width, samples

    def mean(self) -> Values:
        steps = np.arange(len(self.samples))
        return self._evaluate(_mean, steps, np.zeros(len(steps)))

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._evaluate(dispatch.cdf, step, point)

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._evaluate(dispatch.density, step, point)

    def _evaluate(
        self, function: Callable[..., Any], step: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        def row(h: int, value: float) -> np.ndarray:
            fn = jax.tree.map(
                lambda leaf: leaf[h].astype(float) if leaf.dtype.kind == "f" else leaf[h], self.fn
            )
            arguments = (fn, np.float64(value), self.samples[h])
            return np.asarray(_each(function, self.width, *arguments))[:, self.column]

        with jax.enable_x64(), numpyro.validation_enabled(False):
            return np.array([row(h, value) for h, value in zip(step, point, strict=True)])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _each(
    function: Callable[..., Any], width: int, fn: dist.Distribution, value: Array, samples: Array
) -> Array:
    def one(fn: dist.Distribution, sample: Array) -> Any:
        return jnp.broadcast_to(function(fn, jnp.full((1, width), value), sample), (1, width))[0]

    return jax.vmap(one)(fn, samples)


class Sampled:
    """A column of a joint family whose marginals are not known. Its draws stand in."""

    def __init__(self, family: str, samples: Values) -> None:
        self.family, self.samples = family, samples

    def mean(self) -> Values:
        return self.samples

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return (self.samples[step] <= point[:, None]) * 1.0

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError(
            f"One column of a {self.family} has no known density. Use `paths`."
        )
