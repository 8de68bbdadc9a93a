import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from inhmm_jax.moves.paper_gibbs import draw_centre
from tests import exact


@pytest.mark.parametrize(("offset", "share"), [(0, 0.7), (100, 0.7), (0, 0)])
def test_centre_matches_the_direct_multinomial(precision, offset, share):
    rng, count = np.random.default_rng(0), 2000
    x, grid = rng.normal(offset, 1, 30), offset + np.linspace(0, 0.6, 9)
    reached = (rng.random((30, 1)) < share) * 1.0
    response = rng.normal(-0.8 * (x - offset - 0.3) ** 2)  # W - α
    residuals = reached * (response[:, None] + 0.8 * (x[:, None] - grid) ** 2)
    u, current = exact.midpoints(count, precision), rng.integers(9, size=count)
    given = (residuals[:, current], np.tile(reached, count))
    padded = np.r_[grid, grid]  # points beyond the grid's size must never be drawn
    drawn = jax.jit(draw_centre)(u, current, np.full(count, 0.8), x, padded, *given, 9)
    expected = special.softmax(-(residuals**2).sum(0) / 2)
    assert_allclose(np.bincount(drawn, minlength=9) / count, expected, atol=2 / count)
