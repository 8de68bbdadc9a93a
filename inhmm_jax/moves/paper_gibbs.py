"""The paper's Gibbs steps for the sticks, of its section 3.4: W, and then α, β and x* given W."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from inhmm_jax.hmm import equations
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import BUMP, PriorNumbers
from inhmm_jax.moves import column_conditional, laplace
from inhmm_jax.moves.albert_chib import draw_latent
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize


def update_sticks(
    key: PRNGKeyArray, hidden: st.Hidden, steps: st.Steps, prior: PriorNumbers
) -> st.Hidden:
    """Draw W by (3.12), α by (3.13) jointly with its mean μ, β by (3.14), and x* by (3.15).

    Slopes, and whether a stick has a bump, are left as they are.
    """
    selected = jnp.int32(0)

    def update_block(labels: Array, sticks: st.Sticks) -> st.Sticks:
        block = st.take_block(sticks, labels)
        held = st.terms_on_path(st.in_effect(block, hidden.pooling), labels, hidden, steps)
        bare = block._replace(slope=None, slope_mean=None)
        evidence = laplace.evidence_of(bare, labels, hidden, selected, steps, prior, by_step=True)
        evidence = evidence._replace(held=held)
        pairs, reached = laplace.pairs_of(bare, selected), jnp.abs(evidence.outcome)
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
            residual = reached * (latent - evidence.eta(materialize(pairs[..., :-1])))
            block = _update_bump(u_place, block, hidden.pooling, residual, reached, steps, prior)
        return st.put_block(sticks, labels, block)

    depth = st.depth_of(hidden.label)
    return hidden._replace(sticks=st.over_blocks(update_block, hidden.sticks, depth, hidden, steps))


def draw_beta(
    u: Float[Array, " sticks"],
    beta: Float[Array, " sticks"],
    distance: Float[Array, "time sticks"],
    residual: Float[Array, "time sticks"],
    prior: PriorNumbers,
) -> Float[Array, " sticks"]:
    """A Gibbs draw from the truncated normal (3.14).

    `residual` is W − η at the current `beta`. `distance` is −h, and 0 where the step never came.
    """
    prior_precision = prior.beta_scale**-2
    precision = prior_precision + (distance**2).sum(0)
    slope = prior_precision * (prior.beta_mean - beta) - (distance * residual).sum(0)
    scale = lax.rsqrt(precision)
    return scale * variates.positive_normal(u, (beta + slope / precision) / scale)


def draw_centre(
    u: Float[Array, " sticks"],
    centre: Int[Array, " sticks"],
    beta: Float[Array, " sticks"],
    x: Float[Array, " time"],
    grid: Float[Array, " grid"],
    residual: Float[Array, "time sticks"],
    reached: Float[Array, "time sticks"],
    grid_size: int | Int[Array, ""],
) -> Int[Array, " sticks"]:
    """A Gibbs draw of one coordinate of x* from the multinomial (3.15).

    `residual` is W − η at the current `centre`, and 0 where `reached` is 0.

    Power sums make the cost time + grid, not time × grid. They are taken about the mean of the
    steps that reach the stick, and compare with the current centre, so little cancels in float32.
    """
    count = reached.sum(0)
    middle = (reached * x[:, None]).sum(0) / count.clip(1)
    deviation = reached * (x[:, None] - middle)
    # A move to each grid point adds `level - tilt·deviation` to every residual.
    tilt = 2 * beta * (grid[:, None] - grid[centre])
    level = tilt * ((grid[:, None] + grid[centre]) / 2 - middle)
    log_weight = (
        tilt * (residual * deviation).sum(0)
        - level * residual.sum(0)
        - (count * level**2 + tilt**2 * (deviation**2).sum(0)) / 2
    )
    return variates.categorical(
        u, jnp.where(jnp.arange(len(grid)) < grid_size, log_weight.T, -jnp.inf)
    )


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
        return -reached * equations.h(steps.x[i, :, None], steps.grid[i, centre])

    def move_beta(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, residual = carry
        if beta.shape[1] > 1:
            reach = factor[i] * distance(i, block.centre[:, i])
        else:
            bumps = st.bumps_of(jnp.ones_like(beta) * factor, block.centre, steps.grid)
            reach = -reached * equations.eta(0 * reached, steps.x[..., None], bumps)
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
