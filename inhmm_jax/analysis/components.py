"""The components of a forecast mixture, for one response, evaluated on the host in float64."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
import scipy.stats
from jaxtyping import Float

from inhmm_jax.program import families

Values = Float[np.ndarray, "horizon components"]


class Components(Protocol):
    """`step` and `point` have one entry for each query; the result has a row for each."""

    def mean(self) -> Values: ...
    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...
    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...


def components_of(fn: Any, column: int, width: int, samples: Values) -> Components:
    """The marginals of one column of a site. `fn`'s arrays have the leading axes of `samples`."""

    def take(parameter: Any) -> Values:
        flat = np.asarray(parameter, float).reshape(*samples.shape, -1)
        return flat[..., column % flat.shape[-1]]

    def marginal_scale() -> Values:
        return take(np.sqrt((np.asarray(fn.scale_tril, float) ** 2).sum(-1)))

    # SciPy needs no compiling, and is accurate for counts in the millions.
    stats, kind = scipy.stats, type(fn)
    if kind in (dist.Normal, dist.MultivariateNormal):
        return _Scipy(
            stats.norm, take(fn.loc), marginal_scale() if fn.event_shape else take(fn.scale)
        )
    if kind in (dist.StudentT, dist.MultivariateStudentT):
        return _Scipy(
            stats.t,
            take(fn.df),
            take(fn.loc),
            marginal_scale() if fn.event_shape else take(fn.scale),
        )
    if kind is dist.Poisson:
        return _Scipy(stats.poisson, take(fn.rate))
    if isinstance(fn, dist.GammaPoisson):
        return _Scipy(stats.nbinom, take(fn.concentration), 1 / (1 + 1 / take(fn.rate)))
    if kind in (dist.BernoulliProbs, dist.BinomialProbs, dist.MultinomialProbs):
        return _Scipy(
            stats.binom, take(getattr(fn, "total_count", np.ones(samples.shape))), take(fn.probs)
        )
    if kind in (dist.BernoulliLogits, dist.BinomialLogits):
        trials = take(getattr(fn, "total_count", np.ones(samples.shape)))
        return _Scipy(stats.binom, trials, scipy.special.expit(take(fn.logits)))
    if kind is dist.Dirichlet:
        own = take(fn.concentration)
        return _Scipy(stats.beta, own, take(np.sum(fn.concentration, -1, dtype=float)) - own)
    return _Numpyro(fn, column, width, samples)


class _Scipy:
    def __init__(self, family: Any, *parameters: Values) -> None:
        self.family, self.parameters = family, parameters

    def mean(self) -> Values:
        return self.family.mean(*self.parameters)

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self.family.cdf(point[:, None], *(values[step] for values in self.parameters))

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        function = getattr(self.family, "pmf", None) or self.family.pdf
        return function(point[:, None], *(values[step] for values in self.parameters))


class _Numpyro:
    """Any other family. Where NumPyro has no mean or CDF for it, the components' draws stand in."""

    def __init__(self, fn: Any, column: int, width: int, samples: Values) -> None:
        self.fn = jax.tree.map(
            lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, fn
        )
        self.column, self.width, self.samples = column, width, samples
        self._compiled: dict[Callable[..., Any], Any] = {}

    def mean(self) -> Values:
        with contextlib.suppress(NotImplementedError):
            steps = np.arange(len(self.samples))
            return self._evaluate(_mean, steps, np.zeros(len(steps)))
        return self.samples

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        if not self.fn.event_shape:
            with contextlib.suppress(NotImplementedError):
                return self._evaluate(_cdf, step, point)
        return (self.samples[step] <= point[:, None]) * 1.0

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        if self.fn.event_shape:
            raise NotImplementedError(
                f"One column of a {type(self.fn).__name__} has no known density. Use `paths`."
            )
        return self._evaluate(_density, step, point)

    def _evaluate(
        self, function: Callable[..., Any], step: np.ndarray, point: np.ndarray
    ) -> np.ndarray:
        def one(fn: Any, value: Any) -> Any:
            return jnp.broadcast_to(
                function(fn, jnp.full((1, self.width), value)), (1, self.width)
            )[0, self.column]

        compiled = self._compiled.setdefault(function, jax.jit(jax.vmap(one, (0, None))))
        with jax.enable_x64():
            rows = [
                compiled(jax.tree.map(lambda leaf, h=h: leaf[h], self.fn), v)
                for h, v in zip(step, point, strict=True)
            ]
            return np.asarray(rows)


def _mean(fn: Any, _value: Any) -> Any:
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        return fn.probs @ jnp.arange(fn.probs.shape[-1])
    return fn.mean


def _cdf(fn: Any, value: Any) -> Any:
    if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits):
        return (fn.probs * (jnp.arange(fn.probs.shape[-1]) <= value[..., None])).sum(-1)
    value = jnp.floor(value) if fn.support.is_discrete else value
    inside = fn.support.feasible_like(value)
    return jnp.where(
        fn.support(value), fn.cdf(jnp.where(fn.support(value), value, inside)), value > inside
    )


def _density(fn: Any, value: Any) -> Any:
    return jnp.where(fn.support(value), jnp.exp(families.log_density(fn, value)), 0)
