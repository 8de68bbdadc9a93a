import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from inhmm_jax.kernels import laplace
from inhmm_jax.process import sticks as st
from inhmm_jax.process.prior import StickPrior
from tests import exact

PRIOR = StickPrior(
    alpha_mean=0.5, beta_mean=0.4, beta_scale=0.6, grid_size=3, beta_per_predictor=True
)


def test_weights_make_redrawing_a_valid_metropolis_move(precision, conditional_sticks):
    steps, hidden, sticks = exact.on_device(conditional_sticks(PRIOR, 2))
    rng, count = np.random.default_rng(1), len(sticks.mean)

    def propose(start):
        u, sticks = start
        first, state = jnp.int32(0), hidden._replace(sticks=sticks)
        block = st.take_block(sticks, first)
        evidence = laplace.evidence_of(block, st.block_labels(first), state, steps)
        block, weight = laplace.redraw(u, block, evidence, PRIOR)
        proposed = state._replace(sticks=st.put_block(sticks, first, block))
        weights = jax.lax.map(
            lambda state: laplace.weigh(state, steps, PRIOR).log_weight,
            jax.tree.map(lambda *both: jnp.stack(both), state, proposed),
        )
        return block.alpha, weight, *weights

    starts = (rng.random((count, st.BLOCK, 5)), sticks)
    alpha, new, old, again = jax.device_get(jax.jit(lambda s: jax.lax.map(propose, s))(starts))
    assert_allclose(again[:, :8], new, atol=1e-4)
    assert_allclose(old[:, 9:], 0, atol=1e-4)
    accept = np.exp(np.minimum(new - old[:, :8], 0))[..., None]
    assert accept.mean(0).min() > 0.85
    for power in (1, 2):
        exact.assert_mean(accept * (alpha**power - np.asarray(sticks.alpha)[:, :8] ** power), 0)
