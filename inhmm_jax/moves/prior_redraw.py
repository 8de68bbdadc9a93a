"""Redraw from the prior the stick parameters that the path does not touch."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.control_flow import select
from inhmm_jax.numerics.streams import Purpose, Stream


def redraw_unused(
    stream: Stream,
    hidden: st.Hidden,
    label: Int[Array, " slots"],
    depth: Int[Array, ""],
    steps: st.Steps,
    prior: PriorNumbers,
) -> st.Hidden:
    """A Gibbs draw of all that the path does not touch, whose conditional is the prior (2.7).

    It brings the slots of `label` and the first `depth` sticks into play. `hidden.label` must mark
    the occupied slots alone, and `label` must extend it.
    """
    reached = st.reached_entries(hidden, steps)
    used_depth = st.depth_of(hidden.label)

    def refresh_block(labels: Array, sticks: st.Sticks) -> st.Sticks:
        old = st.take_block(sticks, labels)
        own, used = st.own_rows(labels, label), labels < used_depth
        sizes = old.beta.shape[1], old.centre.shape[1]
        fresh = st.prior_sticks(stream, labels, own, hidden.pooling, prior, *sizes)
        if old.offset is not None and hidden.pooling.offset_scale is not None:
            sequences = jnp.arange(old.offset.shape[2])
            u = stream.uniforms(Purpose.NEW_OFFSET, 2, labels[:, None], sequences).swapaxes(0, 1)
            fresh = fresh._replace(offset=variates.normal(u) * hidden.pooling.offset_scale)
        # A new entry of a stick in use is centred on that stick's own μ.
        kept = st.take_block(reached, labels)
        alpha = jnp.where(kept, old.alpha, fresh.alpha + (old.mean - fresh.mean)[:, None])
        slope = None
        if old.slope is not None and fresh.slope is not None:
            shift = (old.slope_mean - fresh.slope_mean)[:, None]  # type: ignore[operator]
            slope = select(kept, old.slope, fresh.slope + shift)
        mixed = old._replace(alpha=alpha, slope=slope)
        return st.put_block(sticks, labels, select(used, mixed, fresh))

    sticks = st.over_blocks(refresh_block, hidden.sticks, depth, hidden, steps)
    return hidden._replace(label=label, sticks=sticks)
