"""Exchange neighbouring labels. Each ordering of the states is a mode that Gibbs steps never
leave."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from inhmm_jax.kernels import laplace
from inhmm_jax.process import sticks as st
from inhmm_jax.process import variates
from inhmm_jax.process.loops import select, settle
from inhmm_jax.process.prior import StickPrior


def swap_labels(
    key: PRNGKeyArray,
    state: laplace.Weighted,
    parity: Int[Array, ""],
    steps: st.Steps,
    prior: StickPrior,
) -> tuple[laplace.Weighted, Float[Array, " 2"]]:
    """Propose every swap (k, k + 1) with k of this parity, and count those accepted and tried.

    A state takes its stick with it. The two columns of α are redrawn, since the steps that they see
    change; no other column's do, so all the pairs are independent. The stick after the deepest
    label must be in play.
    """
    before = state.hidden
    reach = st.visits_of(before, steps).reach
    partner = jnp.arange(st.BLOCK) ^ 1

    def swapped(label: Array) -> Array:
        return jnp.where(label < parity, label, ((label - parity) ^ 1) + parity)

    def swap_block(
        index: Array, carry: tuple[laplace.Weighted, Array]
    ) -> tuple[laplace.Weighted, Array]:
        (hidden, log_weight), counts = carry
        first = index * st.BLOCK + parity
        labels, old = st.block_labels(first), st.take_block(hidden.sticks, first)
        u_columns, u_accept = variates.uniforms(
            jax.random.fold_in(key, index), (st.BLOCK, old.alpha.shape[1] + 1), (st.BLOCK // 2,)
        )
        evidence = laplace.evidence_of(old, labels, before, steps)
        evidence = evidence._replace(outcome=st.outcomes(swapped(reach), labels[partner]))
        new, new_weight = laplace.redraw(u_columns, old, evidence, prior)
        old_weight = lax.dynamic_slice_in_dim(log_weight, first, st.BLOCK)
        margin = settle((new_weight - old_weight).reshape(-1, 2).sum(1) - jnp.log(u_accept))
        accept = jnp.repeat(margin > 0, 2)

        crossed = jax.tree.map(lambda field: field[partner], (new, new_weight))
        block, weight = select(accept, crossed, (old, old_weight))
        holds = labels[:, None] == before.label
        label = jnp.where((holds & accept[:, None]).any(0), swapped(before.label), hidden.label)
        hidden = hidden._replace(label=label, sticks=st.put_block(hidden.sticks, first, block))
        log_weight = lax.dynamic_update_slice_in_dim(log_weight, weight, first, 0)
        tried = holds.reshape(st.BLOCK // 2, -1).any(1)
        return laplace.Weighted(hidden, log_weight), counts + jnp.stack(
            [tried & accept[::2], tried]
        ).sum(1)

    blocks = st.num_blocks(st.depth_of(before.label) - parity)
    return lax.fori_loop(0, blocks, swap_block, (state, jnp.zeros(2)))
