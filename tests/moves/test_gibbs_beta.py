import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.paper_gibbs import draw_beta
from tests import exact

draw = jax.jit(draw_beta)


@pytest.mark.parametrize("slope", [1.5, 0, -4])
def test_beta_is_a_truncated_regression_slope(precision, slope):
    rng, prior = np.random.default_rng(0), StickPrior.paper()
    distance = rng.exponential(size=60) * (np.arange(60) % 4 > 0)
    response = rng.normal(-slope * distance)  # W - α
    u, current = exact.midpoints(50, precision), rng.uniform(0, 3, 50)
    residual = response[:, None] + current * distance[:, None]
    drawn = draw(u, current, np.tile(distance[:, None], 50), residual, exact.numbers(prior))

    scale = (9 / 4 + distance @ distance) ** -0.5
    loc = scale**2 * (2 * 9 / 4 - distance @ response)
    levels = stats.truncnorm(-loc / scale, np.inf, loc, scale).sf(np.asarray(drawn, float))
    assert_allclose(levels, u, atol=1e-4 if precision == np.float32 else 1e-10)
