import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.numerics.streams import Stream
from tests import exact

LABEL, SLOTS, PATH = np.array([9, -1, 0, 3]), np.array([3, 0, 2, 1]), np.array([2, 0, 3, 3, 2, 0])
POOLING = st.Pooling(1.5, 0.49)
transitions = jax.jit(st.transitions, static_argnames="log")


def example(predictors, betas, slopes=False):
    rng = np.random.default_rng(0)
    sticks = st.Sticks(
        rng.normal(size=(16, 5)),
        np.zeros(16),
        rng.uniform(0.1, 0.4, (16, betas)),
        rng.integers(4, size=(16, predictors)),
    )
    if slopes:
        sticks = sticks._replace(slope=rng.normal(size=(16, 5, predictors)))
    x, grid = rng.normal(size=(predictors, 6)), rng.normal(size=(predictors, 4))
    return sticks, st.Steps(x, grid, np.arange(6) % 3 == 0, np.arange(6) < 5)


@pytest.mark.parametrize("sizes", [(0, 0), (2, 1), (2, 2, True)])
def test_transitions_and_log_path_match_a_loop(precision, sizes):
    sticks, steps = example(*sizes)
    expected = np.full((4, 4, 6), -np.inf)
    for k, j, t in itertools.product(range(3), range(4), range(6)):
        row = 0 if steps.starts[t] else SLOTS[j] + 1
        expected[k, j, t] = exact.log_transition(sticks, steps, t, row, LABEL[SLOTS[k]])
    arguments, error = (sticks, LABEL, SLOTS, steps), 2e-5 if precision == np.float32 else 1e-11
    assert_allclose(transitions(*arguments), np.exp(expected), error)
    assert_allclose(transitions(*arguments, log=True), expected, error, error)
    total = jax.jit(st.log_path)(*exact.on_device((st.Hidden(PATH, LABEL, sticks, POOLING), steps)))
    assert_allclose(total, exact.log_path(sticks, steps, LABEL, PATH), error)


def test_a_predictor_acts_on_its_own_step_alone(precision):
    sticks, steps = example(2, 2, True)
    before = np.asarray(transitions(sticks, LABEL, SLOTS, steps))
    for t, bump in enumerate(np.eye(6)):
        after = np.asarray(transitions(sticks, LABEL, SLOTS, steps._replace(x=steps.x + bump)))
        assert np.flatnonzero((before != after).any((0, 1))).tolist() == [t]


def test_reached_entries():
    sticks, steps = example(2, 1)
    hidden = st.Hidden(PATH, LABEL, sticks, POOLING)
    reached = jax.jit(st.reached_entries)(*exact.on_device((hidden, steps)))
    assert_array_equal(reached, np.arange(16)[:, None] <= [3, 3, -1, 9, 0])


def test_prior_sticks(precision):
    prior = StickPrior(alpha_mean=1, alpha_mean_scale=0.5, beta_mean=0.5, grid_size=5)
    own = np.tile([False, True], (5000, 1))
    draw = jax.jit(st.prior_sticks, static_argnums=(5, 6))
    stream = Stream(np.zeros(1, np.uint32), np.int32(0))
    drawn = draw(stream, np.arange(5000), own, POOLING, exact.numbers(prior), 1, 2)
    alpha, mean, beta, centre = jax.device_get(drawn[:4])
    exact.assert_follows(mean, stats.norm(1, 0.5).cdf)
    exact.assert_follows((alpha - mean[:, None] - 1.5 * own).ravel(), stats.norm(0, 0.7).cdf)
    exact.assert_follows(beta.ravel(), exact.beta_prior(prior).cdf)
    exact.assert_frequencies(centre @ [5, 1], np.zeros(25))
