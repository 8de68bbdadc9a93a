import jax.numpy as jnp
import numpy as np
import pytest

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior, numbers_of
from inhmm_jax.moves import laplace
from inhmm_jax.numerics.control_flow import sum_by
from tests import exact


@pytest.mark.slow
@pytest.mark.parametrize("last_stick", [None, 2])
def test_counted_steps_weigh_a_column_as_the_steps_themselves_do(last_stick):
    rng, time = np.random.default_rng(0), np.arange(60)
    steps = st.Steps(np.zeros((0, 60)), np.zeros((0, 3)), time % 25 == 0, time < 55, last_stick)
    block = st.Sticks(np.zeros((4, 5)), np.zeros(4), np.zeros((4, 0)), np.zeros((4, 0), int))
    hidden = st.Hidden(
        rng.integers(3, size=60), np.array([2, 0, 1, -1]), block, st.Pooling(1.0, 0.7)
    )
    hidden, steps, zero = exact.on_device((hidden, steps, 0))
    arguments = (hidden.sticks, zero + jnp.arange(4), hidden, zero, steps, numbers_of(StickPrior()))
    counted, each = (laplace.evidence_of(*arguments, by_step=by) for by in (False, True))
    assert len(counted.row) == 10

    pairs = jnp.asarray(rng.normal(size=(2, 4, 6)))
    for measure in (
        lambda evidence: sum_by(evidence.row, evidence.log_likelihoods(pairs), 5),
        lambda evidence: laplace.approximate(evidence).rows,
    ):
        np.testing.assert_allclose(measure(counted), measure(each), rtol=1e-4, atol=1e-5)
