"""The whole path move: slices, refresh and the draw."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.beam_path import draw_path
from inhmm_jax.moves.prior_redraw import redraw_unused
from inhmm_jax.moves.slices import Beam, slice_by_state, slice_by_step
from tests import exact

PRIOR = StickPrior(
    effects="bump",
    alpha_mean=-0.3,
    alpha_mean_scale=0.7,
    beta_mean=0.3,
    beta_scale=0.3,
    grid_size=2,
)
POOLING = st.Pooling(1.0, 0.8)
# Two sequences, of three steps and of one, and then padding.
STEPS = st.Steps(
    np.array([[-1.0, 0.8, -0.3, 1.2, 9.0, 9.0]]),
    np.array([[-0.6, 0.7]]),
    np.array([True, False, False, True, False, False]),
    np.arange(6) < 4,
)
# Only these labels have a positive likelihood, so the infinite model's posterior can be listed.
LABELS = np.array([5, 0, 8, 4])
PATHS = np.array([(*path, path[0], path[0]) for path in itertools.product(range(4), repeat=4)])
PLACE = np.array([64, 16, 4, 1, 0, 0])
LOG_LIKELIHOOD = np.random.default_rng(0).normal(0.35 * LABELS[:, None], 0.4, (4, 6))
LOG_LIKELIHOOD[:, 4:] = np.nan
PATH_LOG_LIKELIHOOD = LOG_LIKELIHOOD[PATHS[:, :4], np.arange(4)].sum(1)
NUM_SLOTS, NUM_STICKS, NUM_DRAWS = 32, 128, 6000


def log_prior_of_paths():
    """log p(z), with the sticks integrated out by quadrature."""
    nodes, weights = special.roots_hermitenorm(12)
    weights /= weights.sum()
    mean = PRIOR.alpha_mean + PRIOR.alpha_mean_scale * nodes
    alpha = mean[:, None] + np.sqrt(POOLING.variance) * nodes
    beta = exact.beta_prior(PRIOR).ppf(exact.midpoints(40, float))
    penalty = np.outer(beta, (STEPS.x - STEPS.grid.T) ** 2).reshape(-1, 6).T
    eta = alpha - penalty[..., None, None]  # step, β and centre, μ, α
    stop = [special.ndtr(eta), special.ndtr(eta + POOLING.stickiness)]

    @functools.cache
    def from_row(own, outcomes):
        factors = [stop[own][t] if stopped else 1 - stop[own][t] for t, stopped in outcomes]
        return np.prod(factors, axis=0) @ weights

    total = np.zeros(len(PATHS))
    for i, z in enumerate(LABELS[PATHS]):
        for k in range(z.max() + 1):
            rows = {}
            for t in np.flatnonzero(STEPS.active & (z >= k)):
                rows.setdefault(-1 if STEPS.starts[t] else z[t - 1], []).append((t, z[t] == k))
            factors = [from_row(int(j == k), tuple(seen)) for j, seen in rows.items()]
            total[i] += np.log((np.prod(factors, axis=0) @ weights).mean())
    return total


@pytest.fixture(scope="module")
def posterior():
    """The log posterior of every path, and exact joint draws of path and sticks."""
    rng, log_joint = np.random.default_rng(1), log_prior_of_paths() + PATH_LOG_LIKELIHOOD
    paths = PATHS[rng.choice(len(PATHS), NUM_DRAWS, p=special.softmax(log_joint))]
    return log_joint, paths, exact.sticks_given_paths(rng, paths, LABELS, STEPS, POOLING, PRIOR, 9)


def likelihood_by_label(beam, table):
    matches = beam.label[beam.slots, None] == LABELS
    return jnp.where(matches.any(1)[:, None], table[matches.argmax(1)], -jnp.inf)


@pytest.mark.parametrize("draw_slices", [slice_by_step, slice_by_state])
def test_move_keeps_the_posterior_of_the_infinite_model(precision, posterior, draw_slices):
    log_joint, paths, sticks = posterior
    steps, pooling, table, labels = exact.on_device((STEPS, POOLING, LOG_LIKELIHOOD, LABELS))

    def move(hidden, stream):
        beam = draw_slices(stream, hidden, steps)
        hidden = redraw_unused(stream, hidden, beam.label, beam.depth, steps, exact.numbers(PRIOR))
        likelihood = likelihood_by_label(beam, table)
        hidden, info = draw_path(stream, hidden, beam, steps, likelihood, widths=(12,))
        return hidden, info.valid & (beam.num_slots <= NUM_SLOTS) & (beam.depth <= NUM_STICKS)

    def run(start):
        stream, path, sticks = start
        # Spare capacity holds NaN, which spoils the draw if it is read before it is refreshed.
        alpha = jnp.full((NUM_STICKS, NUM_SLOTS + 1), jnp.nan).at[:9, :5].set(sticks.alpha)
        mean = jnp.full(NUM_STICKS, jnp.nan).at[:9].set(sticks.mean)
        beta = jnp.full((NUM_STICKS, 1), jnp.nan).at[:9].set(sticks.beta)
        centre = jnp.zeros((NUM_STICKS, 1), jnp.int32).at[:9].set(sticks.centre)
        label = jnp.full(NUM_SLOTS, st.NO_LABEL, jnp.int32).at[path].set(labels[path])
        hidden = st.Hidden(path, label, st.Sticks(alpha, mean, beta, centre), pooling)
        hidden, valid = jax.lax.scan(
            lambda now, n: move(now, stream._replace(sweep=n)), hidden, jnp.arange(3)
        )
        return hidden.label[hidden.path], (hidden.label >= 0).sum(), valid

    starts = (exact.streams(NUM_DRAWS), *exact.on_device((paths, sticks)))
    z, occupied, valid = map(np.asarray, jax.jit(lambda starts: jax.lax.map(run, starts))(starts))
    assert valid.all()
    assert np.isin(z, LABELS).all()
    assert occupied.tolist() == [len(set(row[:4])) for row in z]
    moved = (z[..., None] == LABELS).argmax(-1)
    assert (moved @ PLACE != paths @ PLACE).mean() > 0.3
    exact.assert_frequencies(moved @ PLACE, log_joint)
    exact.assert_mean(z[:, :4], special.softmax(log_joint) @ LABELS[PATHS[:, :4]])


@jax.jit
def draw_in_beam(streams, hidden, beam, steps, table):
    def draw(stream):
        drawn, info = draw_path(stream, hidden, beam, steps, table, widths=(4,))
        return drawn.path, info

    return jax.lax.map(draw, streams)


def fixed_sticks(x):
    alpha = np.random.default_rng(2).normal(0, 0.3 if x < 5 else 0.01, (16, 5))
    sticks = st.Sticks(alpha, np.zeros(16), np.full((16, 1), 0.5), np.zeros((16, 1), int))
    beam = Beam(LABELS, np.arange(4), 4, 9, np.array([8, 5, 9, 8, 0, 0]), None)
    steps = STEPS._replace(x=np.where(np.arange(6) == 2, x, STEPS.x))
    return st.Hidden(PATHS[0], LABELS, sticks, POOLING), beam, steps


@pytest.mark.parametrize(("x", "underflows"), [(0.0, False), (10.0, True)])
def test_draw_given_sticks_matches_enumeration(precision, x, underflows):
    hidden, beam, steps = fixed_sticks(x)
    arguments = exact.on_device((hidden, beam, steps, LOG_LIKELIHOOD))
    paths, info = jax.device_get(draw_in_beam(exact.streams(NUM_DRAWS), *arguments))
    assert info.valid.all()
    assert (info.used_log_space == underflows).all()
    z = LABELS[PATHS[:, :4]]
    slices = np.where(z <= beam.limit[:4], z * np.log(2), -np.inf).sum(1)
    log_prior = [exact.log_path(hidden.sticks, steps, LABELS, path) for path in PATHS]
    exact.assert_frequencies(paths @ PLACE, log_prior + slices + PATH_LOG_LIKELIHOOD)


@pytest.mark.parametrize(("slots", "bad"), [(1, np.nan), (1, np.inf), (slice(None), -np.inf)])
def test_a_broken_likelihood_is_reported(precision, slots, bad):
    table = LOG_LIKELIHOOD.copy()
    table[slots, 1] = bad
    _, info = draw_in_beam(exact.streams(NUM_DRAWS), *exact.on_device((*fixed_sticks(0.0), table)))
    assert not np.any(info.valid)
