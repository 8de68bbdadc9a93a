import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from inhmm_jax.kernels import langevin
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
