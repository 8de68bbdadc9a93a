import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.overrelaxation import reflect_columns
from tests import exact

PRIOR = StickPrior(alpha_mean=0.5, alpha_mean_scale=0)


@pytest.mark.parametrize("variance", [1.0, 16.0])
def test_reflections_keep_each_entrys_conditional(precision, variance):
    """Sixty sequences of one step: all pass stick 0, and a third stop at stick 1."""
    path, label, count = np.arange(60) % 3 // 2, np.array([2, 1]), 8000
    steps = st.Steps(np.zeros((0, 60)), np.zeros((0, 3)), np.ones(60, bool), np.ones(60, bool))
    grid, rng = np.linspace(-30, 30, 60_001), np.random.default_rng(0)
    alpha, cdfs = rng.normal(0.5, np.sqrt(variance), (count, 8, 3)), []
    for stick, (stops, passes) in enumerate([(0, 60), (20, 40), (40, 0)]):
        log_density = stops * special.log_ndtr(grid) + passes * special.log_ndtr(-grid)
        cdfs.append(special.softmax(log_density - (grid - 0.5) ** 2 / (2 * variance)).cumsum())
        alpha[:, stick, 0] = np.interp(rng.random(count), cdfs[-1], grid)
    sticks = st.Sticks(None, np.full(8, 0.5), np.zeros((8, 0)), np.zeros((8, 0), int))
    steps, hidden = exact.on_device(
        (steps, st.Hidden(path, label, sticks, st.Pooling(0.0, variance)))
    )

    def move(start):
        def once(alpha, sweep):
            stream = start[0]._replace(sweep=sweep)
            state = hidden._replace(sticks=hidden.sticks._replace(alpha=alpha))
            alpha = reflect_columns(stream, state, jnp.int32(0), steps, exact.numbers(PRIOR))[
                0
            ].hidden.sticks.alpha
            return alpha, alpha[:, 0]

        # The second and third sweeps propose afresh.
        return jax.lax.scan(once, start[1], jnp.array([0, 8, 17, 1]))[1]

    starts = (exact.streams(count), exact.on_device(alpha))
    moved = np.asarray(jax.jit(lambda starts: jax.lax.map(move, starts))(starts))
    for stick, cdf in enumerate(cdfs):
        exact.assert_follows(moved[:, -1, stick], lambda at, cdf=cdf: np.interp(at, grid, cdf))
    # The logistic proposal differs from its target in little but its spread.
    assert moved[:, 2, 1].var() == pytest.approx(alpha[:, 1, 0].var(), rel=0.08)
    assert np.corrcoef(alpha[:, 1, 0], moved[:, 0, 1])[0, 1] < -0.8
    assert variance == 1 or np.corrcoef(alpha[:, 0, 0], moved[:, -1, 0])[0, 1] < 0.5
