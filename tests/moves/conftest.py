import functools

import numpy as np
import pytest

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import learns_effects
from tests import exact


@pytest.fixture(scope="session")
def conditional_sticks():
    """A function giving the steps, a path over several blocks, and exact draws of its sticks."""

    @functools.cache
    def build(prior, predictors):
        rng, pooling = np.random.default_rng(0), st.Pooling(1.0, 0.7)
        if learns_effects(prior, predictors):
            pooling = pooling._replace(effects=np.array([[0.8, 0.5], [0.6, 0], [0.7, 1.5]]))
        x, grid = rng.normal(0, 0.8, (predictors, 6)), rng.normal(0, 0.7, (predictors, 3))
        steps = st.Steps(x, grid, np.arange(6) % 3 == 0, np.arange(6) < 5)
        path, label = np.array([1, 1, 0, 0, 2, 1]), np.array([1, 0, 8])
        paths = np.tile(path, (8000, 1))
        sticks = exact.sticks_given_paths(rng, paths, label, steps, pooling, prior, 12)
        return steps, st.Hidden(path, label, None, pooling), sticks

    return build
