"""A reversible jump (Green, 1995) that switches one effect of one predictor on or off."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import effects as scales
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.moves import laplace
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.streams import Purpose, Stream

_STEP = 0.2  # of the range of a scale's logarithm


def log_selection(effects: Float[Array, "3 predictors"]) -> Float[Array, " predictors"]:
    """The log probability with which a sweep selects each predictor.

    However many are idle, the relevant ones get over half the sweeps.
    """
    weight = 1.0 + effects.shape[1] * (effects > 0).any(0)
    return jnp.log(weight / weight.sum())


def propose_effect(
    stream: Stream, state: laplace.Weighted, selected: Int[Array, ""], prior: PriorNumbers
) -> tuple[laplace.Proposal, Bool[Array, " sticks"]]:
    """Propose a birth, a death or a new size of one effect of the `selected` predictor.

    Target: the effects and all columns, given the path, with W integrated out.
    Proposal: an effect that is off is drawn from its prior. One that is on is switched off, or with
    equal probability takes a normal step on the log scale.
    Acceptance ratio: all columns' new weights over their old (see `laplace`), times the prior odds
    of the two patterns, the odds of selecting this predictor, and ½ for a birth or 2 for a death.

    `selected` must have been drawn by `log_selection`.
    """
    pooling, labels = state.hidden.pooling, jnp.arange(len(state.log_weight), dtype=jnp.int32)
    assert pooling.effects is not None
    levels, u = scales.levels_of(pooling.effects, prior), stream.uniforms(Purpose.EFFECT, 3)
    kind = variates.integer(u[0], len(levels))
    is_chosen = (jnp.arange(len(levels)) == kind)[:, None] & (
        jnp.arange(levels.shape[1]) == selected
    )
    old, low = levels[kind, selected], jnp.asarray(scales.LOWEST)[kind]
    is_born, span = old == 0, scales.HIGHEST / low
    dies = ~is_born & (u[1] < 0.5)
    new = jnp.where(is_born, low * span ** u[2], old * span ** (_STEP * variates.normal(u[2])))
    proposed = jnp.where(is_chosen, jnp.where(dies, 0, new), levels)
    # A bump that comes or goes changes the others' unit. Their levels follow, so that their effects
    # stay; on a log scale that is a shift.
    change = scales.units_of(levels, prior) / scales.units_of(proposed, prior)
    proposed = jnp.where(is_chosen, proposed, levels * change)

    log_odds = scales.log_prior_of_pattern(proposed > 0) - scales.log_prior_of_pattern(levels > 0)
    log_odds += np.log(2) * (dies * 1.0 - is_born)
    log_odds += (log_selection(proposed) - log_selection(levels))[selected]
    lowest = np.array(scales.LOWEST)[:, None]
    is_inside = (proposed == 0) | ((lowest <= proposed) & (proposed <= scales.HIGHEST))
    is_possible = jnp.full(len(labels), (is_inside | (proposed == levels)).all())
    pooling = pooling._replace(effects=scales.effects_of(proposed, prior))
    moved = state._replace(hidden=state.hidden._replace(pooling=pooling))
    return laplace.Proposal(
        moved, 0 * labels, jnp.where(labels == 0, log_odds, 0), is_possible
    ), labels == 0
