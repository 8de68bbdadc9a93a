"""A model for animal tracks: step lengths and turning angles."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray, array_module
from inhmm_jax.models.amounts import log_moments, shape_prior
from inhmm_jax.models.pickling import picklable
from inhmm_jax.program.primitives import Model, hidden_states, standardize, state_plate


@picklable
def movement(*, prior: StickPrior | None = None) -> Model:
    """Gamma step lengths, which may be exactly zero, and von Mises turning angles.

    y has those two columns, in that order: steps in any units, and angles from −π to π. Each state
    has a `mean_step`, a `shape`, a `chance_zero`, a `mean_angle` and a `concentration`. The last
    two are the direction and the length of a vector, `pull`, which has no seam at ±π.

    Args:
        prior: the prior on transitions; `StickPrior()` by default.

    Returns:
        A NumPyro function `model(x, y=None)`, which can be pickled.

    Example:
        >>> tracks = inhmm.models.movement(prior=inhmm.StickPrior(num_sticks=2))
    """

    def model(x: AnyArray | None, y: Any = None) -> None:
        if y is not None and jnp.shape(y)[1:] != (2,):
            raise ValueError("movement needs y with two columns: step lengths, and turning angles.")
        z = hidden_states("z", x, prior, num_steps=None if y is None else len(y))
        typical, spread = log_moments(None if y is None else y[:, 0])
        units = array_module(typical).stack([typical, np.ones(())])
        steps, angles = (None, None) if y is None else standardize("y", y, loc=0, scale=units).T
        with state_plate():
            relative: Any = numpyro.sample("relative_step", dist.LogNormal(0.0, 1.5 * spread))
            shape: Any = numpyro.sample("shape", shape_prior(spread))
            zero: Any = numpyro.sample("chance_zero", dist.Beta(0.5, 5.0))
            pull: Any = numpyro.sample("pull", dist.Normal(jnp.array([0.1, 0.0]), 3.0).to_event(1))
        numpyro.deterministic("mean_step", typical * relative)
        angle = numpyro.deterministic("mean_angle", jnp.arctan2(pull[:, 1], pull[:, 0]))
        concentration = numpyro.deterministic("concentration", jnp.linalg.norm(pull, axis=1))
        numpyro.sample(
            "step", dist.HurdleGamma(zero[z], shape[z], (shape / relative)[z]), obs=steps
        )
        numpyro.sample("angle", dist.VonMises(angle[z], concentration[z]), obs=angles)

    return model
