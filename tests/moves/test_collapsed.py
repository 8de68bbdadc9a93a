"""Each move must leave alone the joint prior of effects, sticks and labels, which can be drawn
exactly. So the mean of any statistic is the same before and after."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves import laplace
from inhmm_jax.moves.bump_walk import propose_bumps
from inhmm_jax.moves.label_swap import propose_swaps
from inhmm_jax.moves.overrelaxation import reflect_columns
from inhmm_jax.moves.reversible_jump import log_selection, propose_effect
from inhmm_jax.numerics.keys import as_key
from tests import exact

COUNT, LENGTH, STICKS = 12_000, 6, 56
STEPS = st.Steps(
    x=np.array([[-1.0, -0.7, 0.1, 0.9, 1.0, -0.2], [0.6, -0.3, -0.8, 0.5, 0.1, 0.9]]) * 0.8,
    grid=np.linspace(-0.8, 0.8, 9)[None].repeat(2, 0),
    starts=np.arange(LENGTH) == 0,
    active=np.ones(LENGTH, bool),
)
SHARED = {"alpha_mean": 0.3, "beta_mean": 0.5, "beta_scale": 0.4, "grid_size": 9}
PRIORS = {
    "learned": StickPrior(**SHARED),
    "bump": StickPrior(**SHARED, effects="bump"),
    "fixed_mean": StickPrior(**SHARED, effects="bump", alpha_mean_scale=0),
}
MOVES = ["swap", "bump", "effect"]


@functools.cache
def from_the_prior(prior):
    """Slot t is opened for the state of step t if that state is new."""
    rng, each = np.random.default_rng(0), np.arange(COUNT)
    pooling = st.Pooling(np.full((COUNT, 1), 1.5), np.full((COUNT, 1), 0.7))
    if prior.effects != "bump":
        levels = exact.levels_from_prior(rng, COUNT, 2)[:, None]
        pooling = pooling._replace(effects=exact.effects_at(levels, prior))
    sticks = exact.sticks_from_prior(rng, (COUNT, STICKS), np.zeros(LENGTH + 1), pooling, prior, 2)
    label, path, row = np.full((COUNT, LENGTH), -1), np.zeros((COUNT, LENGTH), int), each * 0
    for t, x in enumerate(STEPS.x.T):
        stops = rng.normal(exact.eta_of(sticks, pooling, x, STEPS.grid)[each, :, row]) > 0
        assert stops[:, : STICKS - 2 * st.BLOCK].any(1).all()
        state = stops.argmax(1)
        is_new = (label != state[:, None]).all(1)
        label[is_new, t] = state[is_new]
        sticks.alpha[each[is_new], state[is_new], t + 1] += 1.5
        path[:, t] = (label == state[:, None]).argmax(1)
        row = path[:, t] + 1
    return st.Hidden(path, label, sticks, jax.tree.map(lambda field: field[:, 0], pooling))


def statistics(hidden):
    path, label, sticks, pooling = hidden
    each, reach = np.arange(COUNT)[:, None], np.take_along_axis(label, path, 1)
    row, before = np.pad(path[:, :-1] + 1, ((0, 0), (1, 0))), (reach - 1).clip(0)
    wide = jax.tree.map(lambda field: field[:, None], pooling)
    eta = np.stack([exact.eta_of(sticks, wide, x, STEPS.grid) for x in STEPS.x.T], axis=-1)
    stopped, passed = (eta[each, stick, row, np.arange(LENGTH)] for stick in (reach, before))
    gap = (STEPS.x[0] - STEPS.grid[0, sticks.centre[each, reach, 0]]) ** 2
    alpha, beta = sticks.alpha[each, reach, row], sticks.beta[each, reach, 0]
    mean, first = sticks.mean[each, reach], sticks.alpha[each, before, row]
    found = [reach, reach == 0, reach >= st.BLOCK, gap, alpha, beta, beta == 0, mean, first]
    found += [alpha**2, beta**2, mean**2, first**2, stopped, passed, special.log_ndtr(stopped)]
    found += [sticks.alpha[:, 0, :2], sticks.beta[:, :2], sticks.mean[:, :2]]
    if pooling.effects is not None:
        is_on, slope = pooling.effects > 0, sticks.slope[each, reach, row]
        found += [is_on, is_on.any(1), is_on.any(1).all(1), pooling.effects, pooling.effects**2]
        found += [is_on * reach.max(1)[:, None, None], is_on * stopped.mean(1)[:, None, None]]
        found += [slope * STEPS.x.T, slope**2, sticks.slope_mean[each, reach] * STEPS.x.T]
        found += [sticks.slope[each, before, row] * STEPS.x.T, sticks.slope_mean[:, 0] ** 2]
    found = [np.reshape(one, (COUNT, -1)) for one in found]
    return np.column_stack(found + [one.mean(1) for one in found]).astype(float)


@jax.jit
def run(streams, hidden, move, num_attempts, steps, prior):
    """A reflection, which weighs the columns, and then so many attempts of one move."""

    def one(start):
        stream, hidden = start
        key = as_key(stream.key)
        selected = jax.random.randint(jax.random.fold_in(key, 99), (), 0, 2, jnp.int32)
        if (effects := hidden.pooling.effects) is not None:
            selected = jax.random.categorical(jax.random.fold_in(key, 97), log_selection(effects))
        state, counts = reflect_columns(stream, hidden, selected, steps, prior)

        def attempt(index, carry):
            first, second = stream._replace(sweep=index), jax.random.fold_in(key, index)
            proposals = [
                lambda state: propose_swaps(first, state),
                lambda state: propose_bumps(first, state, prior),
                lambda state: propose_effect(first, state, selected, prior),
            ]
            learns = hidden.pooling.effects is not None
            proposal, tried = jax.lax.switch(move, proposals[: 2 + learns], carry[0])
            u = jax.random.uniform(second, tried.shape)
            state, accepted = laplace.attempt(u, carry[0], proposal, selected, steps, prior)
            return state, carry[1] + jnp.stack([accepted & tried, tried]).sum(1)

        start = (state, counts.sum(0) * (num_attempts == 0))
        state, counts = jax.lax.fori_loop(jnp.int32(0), num_attempts, attempt, start)
        return state.hidden, counts

    return jax.lax.map(one, (streams, hidden))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "move", "dtype"),
    [
        *[("learned", move, "float32") for move in ("reflection", *MOVES)],
        ("bump", "swap", "float64"),
        ("bump", "bump", "float64"),
        ("fixed_mean", "swap", "float64"),
    ],
)
def test_the_move_keeps_the_joint_prior(name, move, dtype):
    which = (0, 0) if move == "reflection" else (MOVES.index(move), 4)
    with jax.enable_x64(dtype == "float64"):
        before, *arguments = exact.on_device((from_the_prior(PRIORS[name]), *which, STEPS))
        found = run(exact.streams(COUNT), before, *arguments, exact.numbers(PRIORS[name]))
        before, (after, counts) = jax.device_get((before, found))
    change = statistics(after) - statistics(before)
    # What a move leaves alone can still be rounded.
    exact.assert_mean(np.where(np.abs(change) < 1e-5, 0, change), 0)
    accepted, tried = counts.sum(0)
    assert 0.2 < accepted / tried < 1
