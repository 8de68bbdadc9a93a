"""The families of `switching` for counts."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.regressors import (
    SLOPE_SCALE,
    Design,
    coefficient_prior,
    linear,
    robust_spread,
    summary,
)
from inhmm_jax.program.primitives import (
    conjugate,
    learned,
    state_plate,
)


def _observe(
    is_poisson: bool, z: Array, y: Any, design: Design, exposure: AnyArray | None = None
) -> None:
    size = 1.0 if exposure is None else exposure.reshape((-1,) + (1,) * (jnp.ndim(y) - 1))
    if isinstance(size, np.ndarray) and size.min() <= 0:
        raise ValueError(
            f"exposure must be positive, but it is {size.min()} at row {size.argmin()}."
        )
    unit = learned("typical_exposure", lambda: array_module(size).median(size))

    def log_rate(xp: Any) -> AnyArray:
        return xp.log(xp.maximum(y, 0) * unit / xp.where(size > 0, size, unit) + 0.5)

    centre = summary("log_centre", y, lambda xp: xp.nanmedian(log_rate(xp), 0), 1.0)
    spread = summary(
        "log_spread", y, lambda xp: xp.clip(robust_spread(log_rate(xp), 0), 0.1, 1.5), 1.0
    )
    # Half a count in all, so that a series of zeros still has a rate.
    typical = summary(
        "mean_count", y, lambda xp: xp.nanmean(abs(y) * unit / size, 0) + 0.5 / len(y), 3.0
    )
    regressors = design(None if y is None else (log_rate(array_module(y)) - centre) / spread)
    if is_poisson and regressors.shape[1] == 1:
        with state_plate():
            level = conjugate("level", dist.Gamma(1.0, unit / jnp.maximum(typical, 0.1)).to_event())
        numpyro.sample("y", dist.Poisson(level[z] * size), obs=y)
        return

    # The median of mostly zeros overstates their rate, and few counts say little of it.
    usual = jnp.minimum(centre, jnp.log(typical))
    level_scale = jnp.where(centre < 1, 1.5, jnp.minimum(2 * spread, 2.0))
    with state_plate():
        prior = coefficient_prior(regressors, usual, level_scale, SLOPE_SCALE * spread)
        coefficients = numpyro.sample("coefficients", prior)
    numpyro.deterministic("level", jnp.exp(coefficients[..., 0]) / unit)
    mean = jnp.exp(linear(coefficients[z], regressors)) * (size / unit)
    if is_poisson:
        numpyro.sample("y", dist.Poisson(mean), obs=y)
    else:
        # One for each state, or a single wild count would widen the forecasts of all of them.
        with state_plate():
            prior = dist.LogNormal(1 - 2 * jnp.log(spread), 2.0).to_event()
            concentration = numpyro.sample("concentration", prior)
        numpyro.sample("y", dist.NegativeBinomial2(mean, concentration[z]), obs=y)


poisson = functools.partial(_observe, True)
negative_binomial = functools.partial(_observe, False)
