"""A state's covariance matrix is factorised once, and not at every step."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program import evaluate
from inhmm_jax.program.reading import read_problem


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_one_slot_stands_for_every_step(slope):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            matrix = numpyro.sample("matrix", dist.InverseWishart(4.0, jnp.eye(2)))
        loc = slope * x[:, None] * jnp.ones(2) if slope else jnp.zeros(2)
        numpyro.sample("y", dist.MultivariateNormal(loc, matrix[z]), obs=y)

    rng = np.random.default_rng(0)
    x, y, matrix = rng.normal(size=9), rng.normal(size=(9, 2)), np.array([[2.0, 0.7], [0.7, 1.0]])
    y[3, 0] = np.nan
    problem = read_problem(model, read_observations(x, y))
    assert problem.program.broadcasts
    params = {"matrix": jnp.array([np.eye(2), matrix])}
    table = evaluate.log_likelihood_by_slot(problem.program, params, problem.inputs, jnp.arange(2))
    expected = stats.multivariate_normal(cov=matrix).logpdf(y - slope * x[:, None])
    expected[3] = stats.norm.logpdf(y[3, 1], slope * x[3])
    np.testing.assert_allclose(table[1, :9], expected, rtol=1e-5)
