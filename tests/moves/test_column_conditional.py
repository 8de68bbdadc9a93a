import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from inhmm_jax.moves import column_conditional
from tests import exact

BONUS, MEAN = np.array([0, 0, 0.8]), np.array([2.0, 0.0])


@jax.jit
def placed(likelihood, prior, noise):
    conditional = column_conditional.condition(likelihood, prior)
    pairs, log_ratios = conditional.place(noise)
    return pairs, log_ratios.sum(1), conditional.noise_of(pairs, noise)


@pytest.mark.parametrize(
    "scales", [(1.3, 0.8, 0.7, 0.5), (0, 0.8, 0.7, 0), (1.3, 0, 0.7, 0.5), (0, 0, 1, 0)]
)
def test_columns_match_the_dense_gaussian(precision, scales):
    """Three rows, seen in 3, 0 and 40 steps. Entries are α_0, α_1, α_2, μ, then slopes alike."""
    rng, (shared, own) = np.random.default_rng(0), np.reshape(scales, (2, 2)) * 1.0
    hessian, linear = np.zeros((8, 8)), np.zeros(8)
    for row, count in enumerate([3, 0, 40]):
        design = np.eye(8)[row] + np.outer(rng.normal(0.5, 1, count), np.eye(8)[4 + row])
        hessian, linear = hessian + design.T @ design, linear + rng.normal(size=count) @ design
    terms = [linear[:3], linear[4:7], np.diag(hessian)[:3], np.diag(hessian, 4)[:3]]
    likelihood = np.array([*terms, np.diag(hessian)[4:7]])[:, None].repeat(9, 1)
    prior = column_conditional.ColumnPrior(MEAN, shared, np.tile(BONUS, (9, 1)), own)
    noise = np.eye(9, 8, -1).reshape(9, 2, 4).swapaxes(0, 1)  # none, and then each unit vector
    pairs, log_ratio, recovered = jax.device_get(
        placed(*exact.on_device((likelihood, prior, noise)))
    )

    loc = np.repeat(MEAN, 4) + np.r_[BONUS, np.zeros(5)]
    root = linalg.block_diag(
        *(np.c_[b * np.eye(4, 3), np.full(4, a)] for a, b in zip(shared, own, strict=True))
    )
    inner, pull = np.eye(8) + root.T @ hessian @ root, root.T @ (linear - hessian @ loc)
    flat, error = pairs.swapaxes(0, 1).reshape(9, 8), 2e-4 if precision == np.float32 else 1e-10
    assert_allclose(flat[0], loc + root @ np.linalg.solve(inner, pull), atol=error)
    steps = flat[1:] - flat[0]
    assert_allclose(steps.T @ steps, root @ np.linalg.solve(inner, root.T), atol=error)
    assert_allclose(recovered, noise, atol=error)

    def log_likelihood(at):
        return at @ linear - ((at @ hessian) * at).sum(-1) / 2

    evidence = (pull @ np.linalg.solve(inner, pull) - np.linalg.slogdet(inner)[1]) / 2
    assert_allclose(log_ratio + log_likelihood(flat), evidence + log_likelihood(loc), atol=error)
