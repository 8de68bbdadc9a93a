"""The families of `switching` for positive amounts, with or without exact zeros."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.regressors import SLOPE_SCALE, Design, coefficient_prior, linear, summary
from inhmm_jax.program.primitives import standardize, state_plate


def log_moments(y: Any) -> tuple[AnyArray, AnyArray]:
    """The geometric mean of each column's positive values, and the spread of their logarithms."""

    def moments(xp: Any) -> tuple[AnyArray, AnyArray]:
        count, logs = (y > 0).sum(0), xp.log(xp.where(y > 0, y, 1))
        mean = logs.sum(0) / xp.maximum(count, 1)
        squares = xp.where(y > 0, (logs - mean) ** 2, 0).sum(0)
        return xp.exp(mean), xp.where(squares > 0, xp.sqrt(squares / xp.maximum(count, 1)), 1)

    typical = summary("typical_amount", y, lambda xp: moments(xp)[0], 1.0)
    return typical, summary("log_spread", y, lambda xp: xp.clip(moments(xp)[1], 0.01, 2), 1.0)


def shape_prior(spread: AnyArray) -> dist.Distribution:
    """A gamma's logarithm has a variance near 1 / shape, and a state has half of all of it.

    The tail must be light: under a log-normal, a state collapses onto a gauge's tied readings.
    """
    return dist.Gamma(2.0, 2 / (2 / jnp.asarray(spread) ** 2 + 0.5)).to_event()


def _observe(has_zeros: bool, z: Array, y: Any, design: Design) -> None:
    typical, spread = log_moments(y)
    scaled = standardize("y", y, loc=np.zeros(()), scale=typical)
    xp = array_module(scaled)
    regressors = design(None if y is None else xp.log((xp.maximum(scaled, 0) + 0.1) / 1.1) / spread)
    with state_plate():
        prior = coefficient_prior(regressors, 0 * spread, 1.5 * spread, SLOPE_SCALE * spread)
        coefficients = jnp.asarray(numpyro.sample("coefficients", prior))
        shape = jnp.asarray(numpyro.sample("shape", shape_prior(spread)))[z]
    numpyro.deterministic("level", typical * jnp.exp(coefficients[..., 0]))
    rate = shape * jnp.exp(-linear(coefficients[z], regressors))
    if not has_zeros:
        numpyro.sample("y", dist.Gamma(shape, rate), obs=scaled)
        return
    with state_plate():
        prior = coefficient_prior(regressors, 0 * spread, 2.5, 1.0)
        logits = jnp.asarray(numpyro.sample("positive_coefficients", prior))
    numpyro.deterministic("chance_positive", jax.nn.sigmoid(logits[..., 0]))
    zero = jax.nn.sigmoid(-linear(logits[z], regressors))
    numpyro.sample("y", dist.HurdleGamma(zero, shape, rate), obs=scaled)


gamma = functools.partial(_observe, False)
hurdle_gamma = functools.partial(_observe, True)
