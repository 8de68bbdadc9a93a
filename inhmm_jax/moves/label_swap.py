"""The label-switching move of Papaspiliopoulos and Roberts (2008), for probit sticks.

Each order of the states is a mode of the posterior, which Gibbs steps almost never leave.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves import laplace
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.numerics.streams import Purpose, Stream, entries


def propose_swaps(
    stream: Stream,
    state: laplace.Weighted,
    last_stick: Int[Array, ""] | None = None,
) -> tuple[laplace.Proposal, Bool[Array, " sticks"]]:
    """Propose every swap (k, k + 1) with k of the sweep's parity; and mark the occupied ones.

    Target: the labels and the sticks, given the partition of the steps, with W integrated out.
    Proposal: two states exchange their labels, bumps and noise. It is its own inverse.
    Acceptance ratio: the product of the two columns' new weights over their old (see `laplace`).

    No other stick sees different steps, so the pairs are independent. The stick after the deepest
    label must be in play.
    """
    hidden, depth = state.hidden, st.depth_of(state.hidden.label)
    labels = jnp.arange(len(state.log_weight), dtype=jnp.int32)
    lower = labels - (labels - stream.sweep % 2) % 2
    is_paired = (lower >= 0) & (lower < depth)
    if last_stick is not None:
        is_paired &= lower < last_stick
    partner = jnp.where(is_paired, 2 * lower + 1 - labels, labels)
    u_noise = stream.uniforms(Purpose.SWAP_NOISE, 2, 0, entries(hidden.sticks.alpha.shape[1]))
    (u_mirror,) = stream.uniforms(Purpose.SWAP_MIRROR, 1)
    # The stick after the deepest label is at its prior, and has no noise on record.
    noise = select(labels == depth, variates.normal(u_noise)[None], state.noise)[partner]

    sticks = jax.tree.map(lambda field: field[partner], hidden.sticks)
    if sticks.slope is not None and sticks.slope.shape[2] > 1:
        # Where two states share all that is left, what leads to one leads away from the other.
        # So half of the time, the slopes that are not placed anew stay, and the first change sign.
        own = (hidden.sticks.slope, hidden.sticks.slope_mean)
        mirrored = select(is_paired & (labels == lower), jax.tree.map(jnp.negative, own), own)
        slope, slope_mean = select(u_mirror < 0.5, mirrored, (sticks.slope, sticks.slope_mean))
        sticks = sticks._replace(slope=slope, slope_mean=slope_mean)
    if (offset := hidden.sticks.offset) is not None:
        # Likewise, what keeps a sequence in one of the two keeps it from entering the other.
        reversed_offset = select(is_paired & (labels == lower), -offset[:, ::-1], offset)
        sticks = sticks._replace(offset=select(u_mirror < 0.5, reversed_offset, sticks.offset))

    label = jnp.where(hidden.label == st.NO_LABEL, st.NO_LABEL, partner[hidden.label])
    swapped = laplace.Weighted(hidden._replace(label=label, sticks=sticks), noise, state.log_weight)
    is_occupied = (labels[:, None] == hidden.label).any(1)
    group, log_odds = jnp.minimum(labels, partner), jnp.zeros(len(labels))
    return laplace.Proposal(swapped, group, log_odds, is_paired), is_paired & is_occupied
