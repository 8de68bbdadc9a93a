"""The conjugate draws of the stickiness κ and the variance σ² that all of α shares."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates
from inhmm_jax.process.prior import StickPrior


def update_pooling(
    key: PRNGKeyArray, hidden: st.Hidden, steps: st.Steps, prior: StickPrior
) -> st.Hidden:
    """Entries of α that no step reached are integrated out: `refresh_unused` must come next."""
    alpha, reached = hidden.sticks.alpha, st.reached_entries(hidden, steps)
    labels = jnp.arange(alpha.shape[0], dtype=jnp.int32)
    own = reached & st.own_rows(labels, hidden.label)
    deviation = jnp.where(reached, alpha - hidden.sticks.mean[:, None], 0)
    stickiness, variance = hidden.pooling
    stickiness_key, variance_key = jax.random.split(key)

    if prior.stickiness_scale > 0:
        precision = prior.stickiness_scale**-2 + own.sum() / variance
        linear = (
            prior.stickiness_mean / prior.stickiness_scale**2 + (own * deviation).sum() / variance
        )
        stickiness = (linear + jnp.sqrt(precision) * jax.random.normal(stickiness_key)) / precision
    if prior.alpha_scale is None:
        concentration = prior.alpha_variance_concentration + reached.sum() / 2
        rate = prior.alpha_variance_rate + ((deviation - stickiness * own) ** 2).sum() / 2
        variance = rate * jnp.exp(-variates.log_gamma(variance_key, concentration))
    return hidden._replace(pooling=st.Pooling(stickiness, variance))
