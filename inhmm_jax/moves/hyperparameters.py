"""The conjugate draws of the stickiness κ and the variance σ² that all of α shares."""

import functools

import jax.numpy as jnp

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.streams import Purpose, Stream


def update_pooling(
    stream: Stream, hidden: st.Hidden, steps: st.Steps, prior: PriorNumbers
) -> st.Hidden:
    """Partially collapsed Gibbs draws (van Dyk and Park, 2008) of κ, and then of σ².

    With d = α_jk − μ_k over the n entries that the path reaches, of which m have j = k:
        κ  ~ N(w·(κ₀ + τ²·Σ_{j=k} d / σ²), w·τ²),  where w = 1 / (1 + τ²·m / σ²)
        σ² ~ InverseGamma(a + n/2, b + Σ (d − κ·[j = k])² / 2)
    The other entries are integrated out, so `redraw_unused` must come next.
    """
    alpha, reached = hidden.sticks.alpha, st.reached_entries(hidden, steps)
    labels = jnp.arange(alpha.shape[0], dtype=jnp.int32)
    own = reached & st.own_rows(labels, hidden.label)
    deviation = jnp.where(reached, alpha - hidden.sticks.mean[:, None], 0)
    variance = hidden.pooling.variance
    (u,) = stream.uniforms(Purpose.STICKINESS, 1)

    spread = prior.stickiness_scale**2
    shrinkage = 1 / (1 + spread * own.sum() / variance)
    stickiness = shrinkage * (prior.stickiness_mean + spread * (own * deviation).sum() / variance)
    stickiness += jnp.sqrt(spread * shrinkage) * variates.normal(u)
    concentration = prior.alpha_variance_concentration + reached.sum() / 2
    rate = prior.alpha_variance_rate + ((deviation - stickiness * own) ** 2).sum() / 2
    attempts = functools.partial(stream.uniforms, Purpose.VARIANCE, 3, 0)
    learned = rate * jnp.exp(-variates.log_gamma_from(attempts, concentration))
    variance = jnp.where(prior.alpha_scale > 0, variance, learned)
    return hidden._replace(
        pooling=hidden.pooling._replace(stickiness=stickiness, variance=variance)
    )
