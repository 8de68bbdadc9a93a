"""Laplace approximations to the columns of α with W integrated out, and their importance weights.

A column's *weight* is its likelihood times its prior, over its approximation. A move that changes
what a stick sees, and redraws its column from the new approximation, is accepted with the ratio of
new weight to old. The approximation never looks at the current α, so a weight stays valid from one
such move to the next.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from inhmm_jax.kernels import alpha as gaussian
from inhmm_jax.process import probit
from inhmm_jax.process import sticks as st
from inhmm_jax.process.loops import settle, sum_by
from inhmm_jax.process.prior import StickPrior

_NEWTON_STEPS = 4


class Weighted(NamedTuple):
    hidden: st.Hidden
    log_weight: Float[Array, " sticks"]  # 0 for a stick that no step reaches


class Evidence(NamedTuple):
    """All that a block of columns is conditioned on."""

    penalties: Float[Array, "time sticks"]
    outcome: Float[Array, "time sticks"]
    row: Int[Array, " time"]
    own: Bool[Array, "sticks rows"]
    pooling: st.Pooling


def evidence_of(
    block: st.Sticks, labels: Int[Array, " sticks"], hidden: st.Hidden, steps: st.Steps
) -> Evidence:
    visits = st.visits_of(hidden, steps)
    return Evidence(
        st.penalty(block.beta, block.centre, steps.x, steps.grid),
        st.outcomes(visits.reach, labels),
        visits.row,
        st.own_rows(labels, hidden.label),
        hidden.pooling,
    )


def weigh(hidden: st.Hidden, steps: st.Steps, prior: StickPrior) -> Weighted:
    """Attach its current weight to every column."""

    def weigh_block(index: Array, weights: Array) -> Array:
        first = index * st.BLOCK
        block = st.take_block(hidden.sticks, first)
        evidence = evidence_of(block, st.block_labels(first), hidden, steps)
        weight = _log_weight(block, _approximate(evidence, prior), evidence, prior)
        return lax.dynamic_update_slice_in_dim(weights, weight, first, 0)

    blocks = st.num_blocks(st.depth_of(hidden.label))
    return Weighted(
        hidden, lax.fori_loop(0, blocks, weigh_block, jnp.zeros_like(hidden.sticks.mean))
    )


def redraw(
    u: Float[Array, "sticks mean_and_rows"], block: st.Sticks, evidence: Evidence, prior: StickPrior
) -> tuple[st.Sticks, Float[Array, " sticks"]]:
    """The block with α and μ drawn from their approximation, and its log weights."""
    columns = _approximate(evidence, prior)
    alpha, mean = gaussian.draw_columns(u, columns, evidence.pooling)
    block = block._replace(alpha=alpha, mean=mean)
    return block, _log_weight(block, columns, evidence, prior)


def _approximate(evidence: Evidence, prior: StickPrior) -> gaussian.Columns:
    penalties, outcome, row, own, pooling = evidence
    num_sticks, num_rows = own.shape

    def newton_step(_: Array, columns: gaussian.Columns) -> gaussian.Columns:
        alpha = columns.alpha_loc(columns.mean_loc)
        slope, curvature = probit.log_cdf_derivatives(outcome * (settle(alpha.T)[row] - penalties))
        gradient = sum_by(row, outcome * slope, num_rows).T
        precision = sum_by(row, jnp.abs(outcome) * curvature, num_rows).T
        return gaussian.condition_columns(
            precision, gradient + precision * alpha, own, pooling, prior
        )

    nothing = jnp.zeros((num_sticks, num_rows), penalties.dtype)
    start = gaussian.condition_columns(nothing, nothing, own, pooling, prior)
    return lax.fori_loop(0, _NEWTON_STEPS, newton_step, start)


def _log_weight(
    block: st.Sticks, columns: gaussian.Columns, evidence: Evidence, prior: StickPrior
) -> Float[Array, " sticks"]:
    penalties, outcome, row, own, pooling = evidence
    likelihood = st.log_outcomes(block.alpha, penalties, outcome, row).sum(0)
    return likelihood + gaussian.log_prior_over_columns(
        block.alpha, block.mean, columns, own, pooling, prior
    )
