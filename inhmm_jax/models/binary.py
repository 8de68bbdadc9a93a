"""The family of `switching` for yes and no."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.models.regressors import Design, coefficient_prior, linear
from inhmm_jax.program.primitives import (
    conjugate,
    state_plate,
)


def bernoulli(z: Array, y: AnyArray | None, design: Design) -> None:
    regressors, half = (
        design(None if y is None else 2 * y - 1),
        jnp.full(jnp.shape(y)[1:] if y is not None else (), 0.5),
    )
    if regressors.shape[1] == 1:
        with state_plate():
            level = conjugate("level", dist.Beta(half, half).to_event())
        numpyro.sample("y", dist.Bernoulli(level[z]), obs=y)
        return
    with state_plate():
        coefficients = numpyro.sample(
            "coefficients", coefficient_prior(regressors, 0 * half, 2.0, 1.5)
        )
    numpyro.deterministic("level", 1 / (1 + jnp.exp(-coefficients[..., 0])))
    numpyro.sample("y", dist.Bernoulli(logits=linear(coefficients[z], regressors)), obs=y)
