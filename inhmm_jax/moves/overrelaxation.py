"""Metropolis-adjusted overrelaxation (Adler, 1981; Neal, 1998) of the sticks' columns.

Where states overlap, the path and the sticks hold each other nearly still, and fresh draws of each
make a slow random walk. A *reflection*, to the far side of the conditional mode, steps twice as far
in the direction in which the path has just moved.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.moves import laplace
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import materialize, sum_by
from inhmm_jax.numerics.streams import Purpose, Stream, entries

_STRENGTH = 0.96  # for an entry that the data decide; one at its prior is drawn afresh
_WALKS = 2
_AFRESH_EVERY = 9  # sweeps; it shares no factor with the cycles of the other moves
_LOGISTIC_SCALE = 0.6  # at which a logistic distribution is nearly the standard normal
_WIDE = 1.5  # the prior variance above which tails are long enough for walks to pay
_LOOSE = 0.25  # the approximate standard deviation above which an entry also walks


def _log_normal_over_logistic(noise: Array) -> Array:
    size = jnp.abs(noise) / _LOGISTIC_SCALE
    return size + 2 * jnp.log1p(jnp.exp(-size)) - noise**2 / 2


def reflect_columns(
    stream: Stream,
    hidden: st.Hidden,
    selected: Int[Array, ""],
    steps: st.Steps,
    prior: PriorNumbers,
) -> tuple[laplace.Weighted, Float[Array, "2 2"]]:
    """Move each column's mean (μ, g) with its rows, then each row (α, s) alone; and weigh them.

    Target: the column given the path, with W integrated out.
    Proposal: on the noise of `laplace`, ε′ = −ρ·ε + √(1 − ρ²)·N(0, 1), which keeps q invariant.
    Acceptance ratio: the new weight over the old.

    No reflection leaves a tail that is heavier than q's. So every ninth sweep makes an independence
    proposal with logistic tails instead (Tierney, 1994). And under a wide prior, rows that the data
    bound on one side only first take random-walk steps. Both add their ratio of q to the proposal.

    The counts are of moves accepted and tried: of means, and of rows.
    """
    num_sticks, num_rows = hidden.sticks.alpha.shape
    is_shared = jnp.arange(num_rows + 1) == num_rows
    afresh = stream.sweep % _AFRESH_EVERY == _AFRESH_EVERY - 1

    def move_block(
        labels: Array, carry: tuple[laplace.Weighted, Array]
    ) -> tuple[laplace.Weighted, Array]:
        block = st.take_block(carry[0].hidden.sticks, labels)
        evidence = laplace.evidence_of(block, labels, hidden, selected, steps, prior)
        conditional = laplace.approximate(evidence)
        scale = evidence.prior.row_scale[:, None, None]
        narrowing = materialize(conditional.narrowing())
        strength = _STRENGTH * jnp.sqrt(jnp.maximum(1 - narrowing**-2, 0))
        may_walk = (scale**2 > _WIDE) & (scale > _LOOSE * narrowing) & ~is_shared
        is_free = jnp.where(is_shared, evidence.prior.shared_scale[:, None, None], scale) > 0
        is_informed = (conditional.rows[2] > 0) & ~is_shared[:-1]
        is_informed = jnp.column_stack([is_informed, is_informed.any(1)])

        # Drawn for all stages at once: inside the loop, XLA would not vectorise the normals.
        address = labels[:, None], entries(num_rows)
        by_stage = jnp.arange(3 + _WALKS)[:, None, None]
        drawn = stream.uniforms(Purpose.REFLECTION, 3, *address, by_stage)
        all_u, all_u_accept = drawn[:2].swapaxes(0, 1), drawn[2]
        all_fresh = materialize(variates.normal(all_u.ravel())).reshape(all_u.shape)

        def stage(count: Array, old: tuple[Array, ...]) -> tuple[Array, ...]:
            """Stage 0 weighs the columns as they are."""
            noise, pairs, weight, counts = old
            u, u_accept, fresh = all_u[count], all_u_accept[count], all_fresh[count]
            together, walks = count == 1, (count > 1) & (count < last)
            moves = jnp.where(walks, may_walk, is_shared == together) & (count > 0)
            walked = noise + (4 * u - 2) * narrowing
            reflected = jnp.sqrt(1 - strength**2) * fresh - strength * noise
            independent = jnp.where(is_free, _LOGISTIC_SCALE * jnp.log(u / (1 - u)), noise)
            leapt = jnp.where(afresh, independent, reflected)
            new = materialize(jnp.where(moves, jnp.where(walks, walked, leapt), noise))

            new_pairs, log_ratios = conditional.place(new)
            by_row = sum_by(evidence.row, evidence.log_likelihoods(new_pairs), num_rows + 1)
            new_weight = materialize(by_row.T + log_ratios)
            # A walk is symmetric, while a reflection keeps the approximation.
            tails = afresh * (_log_normal_over_logistic(new) - _log_normal_over_logistic(noise))
            change = new_weight - weight + jnp.where(walks, (noise**2 - new**2) / 2, tails).sum(0)
            margin = jnp.where(
                together,
                change.sum(1, keepdims=True) - jnp.log(u_accept[:, -1:]),
                change - jnp.log(u_accept),
            )
            accept = (materialize(margin) > 0) | (count == 0)
            counted = is_informed & (count == jnp.where(is_shared, 1, last))
            return (
                jnp.where(accept, new, noise),
                jnp.where(accept, new_pairs, pairs),
                jnp.where(accept, new_weight, weight),
                counts + jnp.stack([accept & counted, counted]).sum(1),
            )

        last = 2 + _WALKS * (steps.in_lockstep or scale.max() ** 2 > _WIDE)
        pairs = laplace.pairs_of(block, selected)
        start = (conditional.noise_of(pairs, all_fresh[0]), pairs, 0 * pairs[0], carry[1])
        noise, pairs, weight, counts = lax.fori_loop(0, last + 1, stage, start)
        moved = laplace.with_pairs(block, selected, pairs)
        return carry[0].put(labels, moved, noise, weight.sum(1)), counts

    blank = laplace.Weighted(
        hidden, jnp.zeros((num_sticks, 2, num_rows + 1)), jnp.zeros(num_sticks)
    )
    start = (blank, jnp.zeros((2, num_rows + 1)))
    weighted, counts = st.over_blocks(move_block, start, st.depth_of(hidden.label), hidden, steps)
    return weighted, jnp.stack([counts[:, -1], counts[:, :-1].sum(1)])
