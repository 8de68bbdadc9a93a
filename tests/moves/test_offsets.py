"""The moves of the offsets, from exact draws of the sticks and the path."""

import jax
import numpy as np

from inhmm_jax import StickPrior
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import numbers_of
from inhmm_jax.moves.offsets import update_offsets
from inhmm_jax.program.padding import canonical
from tests import exact
from tests.support import invariance

DRAWS, STATES, RATE, STICKINESS = 20_000, 3, 0.5, 0.7
SEQUENCE = np.arange(3).repeat(5)
STARTS = np.diff(SEQUENCE, prepend=-1) > 0
STEPS = st.Steps(
    np.zeros((0, 15)), np.zeros((0, 2)), STARTS, np.ones(15, bool), STATES - 1, None, SEQUENCE
)


def from_the_prior(rng):
    """Slot k holds label k."""
    each, labels = np.arange(DRAWS)[:, None], np.arange(st.BLOCK)
    scale, mean = np.sqrt(RATE / rng.exponential(size=DRAWS)), rng.normal(size=(DRAWS, st.BLOCK))
    offset = scale[:, None, None, None] * rng.normal(size=(DRAWS, st.BLOCK, 2, 3))
    alpha = rng.normal(mean[..., None] + STICKINESS * np.eye(st.BLOCK, STATES + 1, 1))
    path = np.zeros((DRAWS, 15), int)
    for t, sequence in enumerate(SEQUENCE):
        row = np.where(STARTS[t], 0, path[:, [t - 1]] + 1)
        eta = alpha[each, labels, row] + offset[each, labels, (row == labels + 1) * 1, sequence]
        path[:, t] = ((rng.normal(eta) > 0) | (labels >= STATES - 1)).argmax(1)
    label = np.where((path[..., None] == labels[:STATES]).any(1), labels[:STATES], st.NO_LABEL)
    none = np.zeros((DRAWS, st.BLOCK, 0))
    sticks = st.Sticks(alpha, mean, none, none.astype(int), offset=offset)
    pooling = st.Pooling(np.full(DRAWS, STICKINESS), np.ones(DRAWS), offset_scale=scale)
    return canonical(st.Hidden(path, label, sticks, pooling))


def features(hidden):
    offset, scale = hidden.sticks.offset, hidden.pooling.offset_scale
    values = {
        "scale[0]": np.log(scale),
        "alpha[0]": hidden.sticks.alpha[:, 0, 0] - hidden.sticks.mean[:, 0],
        "alpha[1]": hidden.sticks.alpha[:, 0, 1] - hidden.sticks.mean[:, 0],
        "offset[0]": offset[:, 0, 0, 0],
        "offset[1]": offset[:, 0, 1, 2] / scale,
        "offset[2]": offset[:, 1, 1, 1] / scale,
        "unused": np.log(np.abs(offset[:, 2]).mean((1, 2)) / scale),
        "first": hidden.path[:, 0] - 0.5,
        "last": hidden.path[:, -1] - 0.5,
    }
    return {name: np.arctan(value) for name, value in values.items()}


def test_the_offsets_keep_their_joint_distribution_with_the_path():
    steps, prior = canonical((STEPS, numbers_of(StickPrior(offset_variance_rate=RATE))))
    steps, hidden = jax.device_put(steps), from_the_prior(np.random.default_rng(0))
    move = jax.jit(jax.vmap(lambda stream, one: update_offsets(stream, one, steps, prior)))
    before = features(hidden)
    for sweep in range(4):
        hidden = move(exact.streams(DRAWS)._replace(sweep=np.full(DRAWS, sweep)), hidden)
    after = features(jax.device_get(hidden))
    invariance.assert_invariant(before, after)
    invariance.assert_moves(before, after, ["scale", "alpha", "offset"])
