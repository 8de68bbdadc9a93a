"""A Metropolis–Hastings move of each stick's bump, β and x*, together with its column."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import BUMP, PriorNumbers
from inhmm_jax.moves import laplace
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.streams import Purpose, Stream

_JUMP_SHARE = 0.2
_WIDEST_STEP = 0.12  # of the grid


def propose_bumps(
    stream: Stream, state: laplace.Weighted, prior: PriorNumbers
) -> tuple[laplace.Proposal, Bool[Array, " sticks"]]:
    """Propose a move of every stick in use, and mark those sticks.

    Target: β_k, x*_k and the column, given the path, with W integrated out.
    Proposal: a symmetric random walk of β and of x*; or one time in five, a draw from the prior.
    Acceptance ratio: the column's new weight over its old (see `laplace`); after a walk, times the
    ratio of β's prior densities.
    """
    old, pooling = state.hidden.sticks, state.hidden.pooling
    labels = jnp.arange(len(old.mean), dtype=jnp.int32)
    u_beta = stream.uniforms(Purpose.BETA, 3, labels[:, None], jnp.arange(old.beta.shape[1]))
    u_centre = stream.uniforms(Purpose.CENTRE, 3, labels[:, None], jnp.arange(old.centre.shape[1]))
    # A reflected random walk of random size is symmetric. Only a jump, to a draw from the prior,
    # gives a stick a bump or takes it away.
    walked = jnp.abs(old.beta + prior.beta_scale * u_beta[0] * variates.normal(u_beta[1]))
    walked = jnp.where(old.beta > 0, walked, 0)
    jumps = u_beta[2] * old.beta.shape[1] < _JUMP_SHARE
    beta = jnp.where(jumps, st.prior_beta(u_beta[0], pooling, prior), walked)
    squares = jnp.where(jumps, 0, (old.beta - prior.beta_mean) ** 2 - (beta - prior.beta_mean) ** 2)

    counted: int | Array = old.centre.shape[1]
    if pooling.effects is not None:
        counted = (pooling.effects[BUMP] > 0).sum()
    centre = _propose_centres(u_centre, old.centre, counted, prior.grid_size)
    hidden = state.hidden._replace(sticks=old._replace(beta=beta, centre=centre))
    in_use = labels < st.depth_of(hidden.label)
    log_odds = squares.sum(1) / (2 * prior.beta_scale**2)
    return laplace.Proposal(state._replace(hidden=hidden), labels, log_odds, in_use), in_use


def _propose_centres(
    u: Float[Array, "3 sticks predictors"],
    centre: Int[Array, "sticks predictors"],
    num_that_matter: int | Int[Array, ""],
    grid_size: int | Int[Array, ""],
) -> Int[Array, "sticks predictors"]:
    """Symmetric, for about two coordinates that matter: a few grid steps, or else anywhere."""
    widest = jnp.maximum(1, jnp.round(_WIDEST_STEP * grid_size)).astype(jnp.int32)
    near = centre + variates.integer(u[0], 2 * widest + 1) - widest
    near = jnp.where((near < 0) | (near >= grid_size), centre, near)
    proposal = jnp.where(u[1] < _JUMP_SHARE, variates.integer(u[0], grid_size), near)
    return jnp.where(u[2] * num_that_matter < 2, proposal, centre)
