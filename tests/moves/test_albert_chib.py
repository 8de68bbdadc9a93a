import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.moves.albert_chib import draw_latent
from tests import exact


def test_latent_is_truncated_to_the_side_of_its_outcome(precision):
    u, eta = np.meshgrid(exact.midpoints(40, precision), [-40.0, -1, 2, 40])
    stopped, passed, unused = (
        np.asarray(jax.jit(draw_latent)(u, eta, np.full_like(u, sign)), float)
        for sign in (1, -1, 0)
    )
    error = 2e-5 if precision == np.float32 else 1e-10
    assert_allclose(stats.truncnorm.sf(stopped, -eta, np.inf, eta), u, atol=error)
    assert_allclose(stats.truncnorm.cdf(passed, -np.inf, -eta, eta), u, atol=error)
    assert np.isfinite(unused).all()
