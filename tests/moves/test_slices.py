import jax
import numpy as np
import pytest

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves.slices import slice_by_state, slice_by_step
from tests import exact


@pytest.mark.parametrize("draw_slices", [slice_by_step, slice_by_state])
def test_a_beam_that_does_not_fit_says_how_many_slots_it_needs(precision, draw_slices):
    steps = st.Steps(np.zeros((0, 3)), np.zeros((0, 2)), np.arange(3) == 0, np.ones(3, bool))

    def beams(capacity):
        label = np.r_[6, -1, 1, np.full(capacity - 3, -1)]
        hidden = st.Hidden(np.array([0, 2, 0]), label, None, None)
        draw = jax.jit(jax.vmap(draw_slices, (0, None, None)))
        return jax.device_get(draw(exact.streams(50), *exact.on_device((hidden, steps))))

    tight, roomy = beams(4), beams(32)
    assert (roomy.label[:, [0, 2]] == [6, 1]).all()
    assert tight.num_slots.tolist() == [len(set(row) - {-1}) for row in roomy.label]
    assert (tight.depth == roomy.label.max(1) + 1).all()
