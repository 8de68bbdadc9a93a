import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from inhmm_jax.moves import langevin
from tests import exact


@pytest.mark.parametrize("walking_share", [0.0, 1.0])
def test_each_kind_of_proposal_keeps_a_skewed_target(monkeypatch, walking_share):
    monkeypatch.setattr(langevin, "_WALKING_SHARE", walking_share)
    target = stats.loggamma(3.0)
    start = np.float32(target.rvs((20_000, 2), np.random.default_rng(0)))

    def step(position, key):
        return langevin.langevin_step(key, lambda at: (3 * at - jnp.exp(at)).sum(1), position)

    moved, accepted = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 20))
    exact.assert_follows(np.asarray(moved[:, 0]), target.cdf)
    assert accepted.mean() > 0.2


@pytest.mark.slow
def test_blocks_that_share_a_direction_get_the_curvature_that_each_would_alone():
    block = np.array([0, 1, 2, langevin.COMMON, 0, 1, 2, langevin.COMMON])

    def log_density(at):
        first, second, common = at[:, :3], at[:, 4:7], at[:, 3:4] + at[:, 7:] / 2
        return -(jnp.exp(first + common / 3) + (second - first * 0.4) ** 2).sum(1) - (at**2).sum(1)

    position = jnp.asarray(np.random.default_rng(0).normal(size=(5, 8)), float)
    shared, apart = (langevin.look(log_density, position, one).root for one in (block, None))
    np.testing.assert_allclose(shared, apart, atol=1e-5)
