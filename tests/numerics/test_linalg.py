import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from inhmm_jax.numerics import linalg


@pytest.mark.parametrize("size", [1, 2, 4, 5])
def test_factors_and_solves_match_numpy(size):
    factor, b = np.split(np.random.default_rng(0).normal(size=(3, size, size + 1)), [size], 2)
    matrix = factor @ factor.mT + np.eye(size)
    root, solve = (
        np.linalg.cholesky(matrix),
        jax.jit(linalg.solve_lower, static_argnames="transposed"),
    )
    found = np.asarray(jax.jit(linalg.cholesky)(matrix * np.array([1, 1, -1])[:, None, None]))
    assert_allclose(found[:2], root[:2], 1e-4, 1e-5)
    assert np.isnan(found[2]).any()
    for transposed, a in ((False, root), (True, root.mT)):
        expected = np.linalg.solve(a, b)[..., 0]
        assert_allclose(solve(root, b[..., 0], transposed=transposed), expected, 1e-4, 1e-5)
