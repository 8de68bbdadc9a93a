"""The components of a forecast mixture, for one response, evaluated on the host in float64."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy  # its slow parts load on first use
from jaxtyping import Float

from inhmm_jax import families
from inhmm_jax.families import generic_methods
from inhmm_jax.families.stand_ins import Trials
from inhmm_jax.numerics.cores import num_cores

Values = Float[np.ndarray, "horizon components"]


class Components(Protocol):
    """`step` and `point` have one entry for each query; the result has a row for each."""

    def mean(self) -> Values: ...
    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...
    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray: ...


def column_of(parameter: Any, column: int, shape: tuple[int, ...]) -> Values:
    """One column's value of a parameter that the columns may share."""
    flat = np.asarray(parameter, float).reshape(*shape, -1)
    return flat[..., column % flat.shape[-1]]


def components_of(fn: Any, column: int, width: int, samples: Values) -> Components:
    """The marginals of one column of a site. `fn`'s arrays have the leading axes of `samples`."""

    def take(parameter: Any) -> Values:
        return column_of(parameter, column, samples.shape)

    def marginal_scale() -> Values:
        return take(np.sqrt((np.asarray(fn.scale_tril, float) ** 2).sum(-1)))

    if isinstance(fn, families.CENSORED):  # the value itself, before it is censored
        return components_of(families.unwrap(fn.base_dist), column, width, samples)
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
    if kind is dist.VonMises:
        return _VonMises(stats.vonmises, take(fn.concentration), take(fn.loc))
    if kind is dist.Poisson:
        return _Scipy(stats.poisson, take(fn.rate))
    if isinstance(fn, dist.GammaPoisson):
        return _Scipy(stats.nbinom, take(fn.concentration), 1 / (1 + 1 / take(fn.rate)))
    if kind in (dist.BernoulliProbs, dist.BinomialProbs):
        return _Scipy(
            stats.binom, take(getattr(fn, "total_count", np.ones(samples.shape))), take(fn.probs)
        )
    if kind in (dist.BernoulliLogits, dist.BinomialLogits):
        trials = take(getattr(fn, "total_count", np.ones(samples.shape)))
        return _Scipy(stats.binom, trials, scipy.special.expit(take(fn.logits)))
    if kind is dist.Dirichlet:
        own = take(fn.concentration)
        return _Scipy(stats.beta, own, take(np.sum(fn.concentration, -1, dtype=float)) - own)
    if kind is Trials:
        own, whole = take(fn.weights), take(np.sum(fn.weights, -1, dtype=float))
        if fn.is_dirichlet:
            return _Scipy(stats.betabinom, take(fn.total_count), own, whole - own)
        return _Scipy(stats.binom, take(fn.total_count), own / whole)
    if kind is dist.LowRankMultivariateNormal:
        variance = take(np.square(fn.cov_factor).sum(-1)) + take(fn.cov_diag)
        return _Scipy(stats.norm, take(fn.loc), np.sqrt(variance))
    if fn.event_shape:
        return Sampled(kind.__name__, samples)
    return _Numpyro(fn, column, width, samples)


class _Scipy:
    def __init__(self, family: Any, *parameters: Values) -> None:
        self.family, self.parameters = family, parameters

    def mean(self) -> Values:
        return self.family.mean(*self.parameters)

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        def of_some(part: np.ndarray) -> np.ndarray:
            parameters = (values[step[part]] for values in self.parameters)
            return self.family.cdf(point[part, None], *parameters)

        # A quantile takes ten of these, and SciPy's special functions release the GIL.
        parts = np.array_split(np.arange(len(step)), min(num_cores(), max(len(step), 1)))
        with concurrent.futures.ThreadPoolExecutor(len(parts)) as pool:
            return np.concatenate(list(pool.map(of_some, parts)))

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        function = getattr(self.family, "pmf", None) or self.family.pdf
        return function(point[:, None], *(values[step] for values in self.parameters))


class _VonMises(_Scipy):
    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        # SciPy's starts opposite to each component's own mean.
        return super().cdf(step, point) - super().cdf(step, np.full_like(point, -np.pi))


class _Numpyro:
    """Any other family of single values. Where it has no known mean, the draws stand in."""

    def __init__(self, fn: Any, column: int, width: int, samples: Values) -> None:
        self.fn, self.column, self.width, self.samples = fn, column, width, samples

    def mean(self) -> Values:
        steps = np.arange(len(self.samples))
        return self._evaluate(generic_methods.mean, steps, np.zeros(len(steps)))

    def cdf(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._evaluate(generic_methods.cdf, step, point)

    def density(self, step: np.ndarray, point: np.ndarray) -> np.ndarray:
        return self._evaluate(generic_methods.density, step, point)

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
def _each(function: Callable[..., Any], width: int, fn: Any, value: Any, samples: Any) -> Any:
    def one(fn: Any, sample: Any) -> Any:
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
