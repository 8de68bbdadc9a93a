"""The paper's update of the sticks: draw W, then α, β and x* given W."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import BUMP, PriorNumbers
from inhmm_jax.moves import column_conditional, laplace
from inhmm_jax.moves.albert_chib import draw_latent
from inhmm_jax.moves.gibbs_beta import draw_beta
from inhmm_jax.moves.gibbs_centre import draw_centre
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import settle


def update_sticks(
    key: PRNGKeyArray, hidden: st.Hidden, steps: st.Steps, prior: PriorNumbers
) -> st.Hidden:
    """Slopes, and whether a stick has a bump, are left as they are."""
    focus = jnp.int32(0)

    def update_block(labels: Array, sticks: st.Sticks) -> st.Sticks:
        block = st.take_block(sticks, labels)
        held = st.terms_on_path(st.in_effect(block, hidden.pooling), labels, hidden, steps)
        bare = block._replace(slope=None, slope_mean=None)
        evidence = laplace.evidence_of(bare, labels, hidden, focus, steps, prior, by_step=True)
        evidence = evidence._replace(held=held)
        pairs, reached = laplace.pairs_of(bare, focus), jnp.abs(evidence.outcome)
        u_latent, u_pairs, u_place = variates.uniforms(
            jax.random.fold_in(key, labels[0] // st.BLOCK),
            held.shape,
            pairs.shape,
            (2, len(steps.x), len(labels)),
        )
        latent = draw_latent(u_latent, evidence.eta(pairs[..., :-1]), evidence.outcome)
        likelihood = evidence.by_row(reached * (latent - held), reached)
        pairs, _ = column_conditional.condition(likelihood, evidence.prior).place(
            variates.normal(u_pairs)
        )
        block = block._replace(alpha=pairs[0, :, :-1], mean=pairs[0, :, -1])
        if len(steps.x):
            residual = reached * (latent - evidence.eta(settle(pairs[..., :-1])))
            block = _update_bump(u_place, block, hidden.pooling, residual, reached, steps, prior)
        return st.put_block(sticks, labels, block)

    depth = st.depth_of(hidden.label)
    return hidden._replace(sticks=st.over_blocks(update_block, hidden.sticks, depth, hidden, steps))


def _update_bump(
    u: Float[Array, "2 predictors sticks"],
    block: st.Sticks,
    pooling: st.Pooling,
    residual: Float[Array, "time sticks"],
    reached: Float[Array, "time sticks"],
    steps: st.Steps,
    prior: PriorNumbers,
) -> st.Sticks:
    factor = jnp.ones(len(steps.x)) if pooling.effects is None else pooling.effects[BUMP]

    def distance(i: Array, centre: Array) -> Array:
        return reached * (steps.x[i, :, None] - steps.grid[i, centre]) ** 2

    def move_beta(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, residual = carry
        if beta.shape[1] > 1:
            reach = factor[i] * distance(i, block.centre[:, i])
        else:
            reach = reached * st.penalty(
                jnp.ones_like(beta) * factor, block.centre, steps.x, steps.grid
            )
        drawn = draw_beta(u[0, i], beta[:, i], reach, residual, prior)
        if pooling.effects is not None:
            drawn = jnp.where(beta[:, i] > 0, drawn, 0)
        return beta.at[:, i].set(drawn), residual + (drawn - beta[:, i]) * reach

    beta, residual = lax.fori_loop(0, block.beta.shape[1], move_beta, (block.beta, residual))

    def move_centre(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, residual = carry
        slope, old = factor[i] * beta[:, i % beta.shape[1]], centre[:, i]
        drawn = draw_centre(
            u[1, i], old, slope, steps.x[i], steps.grid[i], residual, reached, prior.grid_size
        )
        change = slope * (distance(i, drawn) - distance(i, old))
        return centre.at[:, i].set(drawn), residual + change

    centre, _ = lax.fori_loop(0, steps.x.shape[0], move_centre, (block.centre, residual))
    return block._replace(beta=beta, centre=centre)
