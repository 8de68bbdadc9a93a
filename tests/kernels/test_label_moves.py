"""Each move must leave alone the joint prior of labels and sticks, which can be drawn exactly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from inhmm_jax.kernels.centre_move import move_centres
from inhmm_jax.kernels.label_swap import swap_labels
from inhmm_jax.kernels.reflection import reflect_columns
from inhmm_jax.kernels.stick_move import move_sticks
from inhmm_jax.process import sticks as st
from inhmm_jax.process.prior import StickPrior
from tests import exact

COUNT, LENGTH, STICKS = 12_000, 6, 56
POOLING = st.Pooling(1.5, 0.7)
STEPS = st.Steps(
    x=np.array([[-1.0, -0.7, 0.1, 0.9, 1.0, -0.2]]),
    grid=np.linspace(-1, 1, 9)[None],
    starts=np.arange(LENGTH) == 0,
    active=np.ones(LENGTH, bool),
)
SHARED = {"alpha_mean": 0.3, "beta_mean": 0.8, "beta_scale": 0.6, "grid_size": 9}
PRIORS = {"pooled": StickPrior(**SHARED), "fixed_mean": StickPrior(**SHARED, alpha_mean_scale=0)}


@functools.cache
def from_the_prior(prior):
    """Slot t is opened for the state of step t if that state is new."""
    rng, each = np.random.default_rng(0), np.arange(COUNT)
    mean = rng.normal(prior.alpha_mean, prior.alpha_mean_scale, (COUNT, STICKS))
    alpha = rng.normal(mean[..., None], np.sqrt(POOLING.variance), (COUNT, STICKS, LENGTH + 1))
    beta = exact.beta_prior(prior).rvs((COUNT, STICKS), random_state=rng)
    centre = rng.integers(prior.grid_size, size=(COUNT, STICKS))
    label, path, row = np.full((COUNT, LENGTH), -1), np.zeros((COUNT, LENGTH), int), each * 0
    for t, x in enumerate(STEPS.x[0]):
        stops = rng.normal(alpha[each, :, row] - beta * (x - STEPS.grid[0, centre]) ** 2) > 0
        assert stops[:, : STICKS - 2 * st.BLOCK].any(1).all()
        state = stops.argmax(1)
        is_new = (label != state[:, None]).all(1)
        label[is_new, t] = state[is_new]
        alpha[each[is_new], state[is_new], t + 1] += POOLING.stickiness
        path[:, t] = (label == state[:, None]).argmax(1)
        row = path[:, t] + 1
    return path, label, st.Sticks(alpha, mean, beta[..., None], centre[..., None])


def statistics(path, label, sticks):
    each, reach = np.arange(COUNT)[:, None], np.take_along_axis(label, path, 1)
    row = np.pad(path[:, :-1] + 1, ((0, 0), (1, 0)))
    gap = (STEPS.x[0] - STEPS.grid[0, sticks.centre[each, reach, 0]]) ** 2
    alpha, beta = sticks.alpha[each, reach, row], sticks.beta[each, reach, 0]
    own = [reach, reach == 0, reach >= st.BLOCK, gap, alpha, beta, sticks.mean[each, reach]]
    first = [sticks.alpha[:, 0, :2], sticks.beta[:, :2, 0], sticks.mean[:, :2]]
    passed = sticks.alpha[each, (reach - 1).clip(0), row]
    passed = np.c_[passed, passed**2, (passed**2).sum(1), (passed < -2).sum(1)]
    squares = [passed, alpha**2, beta**2, special.log_ndtr(alpha - beta * gap)]
    return np.concatenate(own + first + squares, axis=1).astype(float)


def weigh(key, hidden, steps, prior):
    return reflect_columns(jax.random.fold_in(key, 99), hidden, steps, prior)[0]


def swaps(key, hidden, steps, prior):
    def swap(state, index):
        return swap_labels(jax.random.fold_in(key, index), state, index % 2, steps, prior)

    state, counts = jax.lax.scan(
        swap, weigh(key, hidden, steps, prior), jnp.arange(4, dtype=jnp.int32)
    )
    return state.hidden, counts.sum(0)


def stick_moves(key, hidden, steps, prior):
    def move(state, key):
        return move_sticks(key, state, steps, prior)

    state, counts = jax.lax.scan(move, weigh(key, hidden, steps, prior), jax.random.split(key, 3))
    return state.hidden, counts.sum(0)


def centre_moves(key, hidden, steps, prior):
    hidden, counts = jax.lax.scan(
        lambda h, key: move_centres(key, h, steps), hidden, jax.random.split(key, 3)
    )
    return hidden, counts.sum(0)


@pytest.mark.parametrize(
    ("move", "name"),
    [(swaps, "pooled"), (swaps, "fixed_mean"), (stick_moves, "pooled"), (centre_moves, "pooled")],
)
def test_the_move_keeps_the_joint_prior(precision, move, name):
    prior, before = PRIORS[name], from_the_prior(PRIORS[name])
    steps, pooling = exact.on_device((STEPS, POOLING))

    def run(start):
        key, parts = start
        hidden, counts = move(key, st.Hidden(*parts, pooling), steps, prior)
        return hidden[:3], counts

    starts = (exact.keys(COUNT), exact.on_device(before))
    after, counts = jax.device_get(jax.jit(lambda starts: jax.lax.map(run, starts))(starts))
    exact.assert_mean(statistics(*after) - statistics(*jax.device_get(starts[1])), 0)
    accepted, tried = counts.sum(0)
    assert 0.2 < accepted / tried < 1
