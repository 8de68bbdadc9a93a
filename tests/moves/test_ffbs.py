import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from inhmm_jax.moves import ffbs
from tests import exact

PATHS = np.array(list(itertools.product(range(3), repeat=4)))
PLACE = 3 ** np.arange(4)[::-1]


def in_chunks(weight):
    """From [t, k, j]."""
    table = jnp.moveaxis(weight, 0, 2)
    return lambda first, size: jax.lax.dynamic_slice_in_dim(table, first, size, 2)


@jax.jit
def propose(u, u_accept, weight):
    return jax.vmap(lambda *us: ffbs.propose_path(*us, in_chunks(weight), 3))(u, u_accept)


@jax.jit
def draw(u, log_weight):
    return jax.vmap(lambda u: ffbs.draw_path_in_log_space(u, in_chunks(log_weight), 3))(u)


def example():
    rng = np.random.default_rng(0)
    log_weight = -2 * rng.random((4, 3, 3))
    log_weight[0] = log_weight[0, :, :1]
    log_weight[1, 0, 2] = log_weight[3, 1] = -np.inf
    return log_weight, rng.random((20_000, 4)), rng.random(20_000)


def assert_exact(paths, log_weight):
    log_joint = log_weight[np.arange(4), PATHS, np.roll(PATHS, 1, axis=1)].sum(1)
    exact.assert_frequencies(paths @ PLACE, log_joint)


def test_proposals_are_exact(precision):
    log_weight, u, u_accept = example()
    paths, accepted = map(np.asarray, propose(u, u_accept, np.exp(log_weight)))
    assert accepted.all()
    assert_exact(paths, log_weight)


def test_accepted_proposals_are_exact_on_the_edge_of_underflow(precision):
    log_weight, u, u_accept = example()
    limits = jnp.finfo(precision)
    log_weight[2] = 2 * log_weight[2] + np.log(30 * limits.tiny / limits.eps)
    paths, accepted = map(np.asarray, propose(u, u_accept, np.exp(log_weight)))
    assert 0.1 < accepted.mean() < 0.9
    assert_exact(paths[accepted], log_weight)


def test_log_space_is_exact_where_proposals_underflow(precision):
    log_weight, u, u_accept = example()
    log_weight[2] -= 2000
    assert not np.any(propose(u, u_accept, np.exp(log_weight))[1])
    paths, valid = map(np.asarray, draw(u, log_weight))
    assert valid.all()
    assert_exact(paths, log_weight)


@pytest.mark.parametrize("bad", [-np.inf, np.nan, np.inf])
@pytest.mark.parametrize("step", [1, 3])
def test_log_space_reports_an_impossible_step(precision, bad, step):
    log_weight, u, _ = example()
    log_weight[step] = bad
    assert not np.any(draw(u, log_weight)[1])


def test_a_long_series_is_exact_across_the_ends_of_its_chunks():
    """The example lies over steps 510 to 513, among steps that forget their predecessor."""
    log_weight, rng = np.zeros((1536, 3, 3)), np.random.default_rng(1)
    log_weight[510:514], u = example()[0], rng.random((3000, 1536))
    paths, accepted = propose(u, u[:, 1], np.exp(log_weight))
    assert np.all(accepted)
    for drawn in (paths, draw(u, log_weight)[0]):
        assert_exact(np.asarray(drawn)[:, 510:514], log_weight[510:514])
