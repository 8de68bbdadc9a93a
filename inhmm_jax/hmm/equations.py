"""The transitions of Sarkar, Bhadra and Mallick, "Nonparametric Bayesian Approaches to
Non-homogeneous Hidden Markov Models", section 2. Numbers in brackets are the paper's.

Each is defined here once. What is written otherwise for speed, the native kernel included, is held
to these in tests/hmm/test_equations.py. Labels count from 0, where the paper's count from 1.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from inhmm_jax.hmm.prior import BY_ORIGIN, SHARED, StickPrior
from inhmm_jax.numerics import probit

# JAX's or NumPy's arrays, which broadcast together.
Values = TypeVar("Values", bound=Array | np.ndarray)


def h(x: Values, centre: Values) -> Values:
    """h(x; x*) = −‖x − x*‖², below (2.7): the term of one predictor."""
    return -((x - centre) ** 2)  # type: ignore[return-value]


def eta(
    alpha: Values,
    x: Iterable[Values],
    bumps: Iterable[tuple[Values, Values]] = (),
    slopes: Iterable[Values] = (),
) -> Values:
    """η = α_jk + β_k·h(x; x*_k) + s_jk·x, to which (2.6) applies Φ. The paper has no slopes s.

    `x`, `bumps` and `slopes` have an entry for each predictor, or none. A bump is β and x*.
    """
    x = list(x)
    terms = [beta * h(one, centre) for one, (beta, centre) in zip(x, bumps, strict=False)]
    terms += [slope * one for one, slope in zip(x, slopes, strict=False)]
    return sum(terms, alpha)  # type: ignore[return-value]


def log_transition(eta: Float[Array, "*batch sticks"]) -> Float[Array, "*batch sticks"]:
    """log π_k = log Φ(η_k) + Σ_{l<k} log(1 − Φ(η_l)): the stick-breaking product (2.6).

    By (2.4) and (2.5), π_k is the probability that the next state is k.
    """
    passed = jnp.cumsum(probit.log_cdf(-eta[..., :-1]), axis=-1)
    return probit.log_cdf(eta) + jnp.concatenate([jnp.zeros_like(eta[..., :1]), passed], axis=-1)


class StickDistributions(NamedTuple):
    """p₀(α) p₀(β) p₀(x*) of (2.7), given the hyperparameters; and the slopes' prior.

    In the paper μ is fixed, κ is 0, and there are no slopes.
    """

    prior: StickPrior

    def mean(self) -> dist.Distribution:
        """μ_k."""
        return dist.Normal(self.prior.alpha_mean, self.prior.alpha_mean_scale)

    def alpha(
        self, mean: ArrayLike, stays: ArrayLike, stickiness: ArrayLike, variance: ArrayLike
    ) -> dist.Distribution:
        """α_jk ~ N(μ_k + κ·[j = k], σ²)."""
        return dist.Normal(mean + stickiness * stays, jnp.sqrt(variance))

    def beta(self) -> dist.Distribution:
        """β_k, if the stick has a bump."""
        return dist.TruncatedNormal(self.prior.beta_mean, self.prior.beta_scale, low=0.0)

    def centre(self) -> dist.Distribution:
        """The place of each coordinate of x*_k on its grid."""
        return dist.DiscreteUniform(0, self.prior.grid_size - 1)

    def slopes(self, effects: ArrayLike, shared_noise: Array, own_noise: Array) -> Array:
        """s_jk ~ N(g_k, d²) with g_k ~ N(0, c²), from standard normals, since c and d may be 0."""
        scales = jnp.asarray(effects)
        return scales[SHARED] * shared_noise + scales[BY_ORIGIN] * own_noise
