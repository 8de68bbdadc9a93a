import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

from inhmm_jax import BeamGibbs
from tests.support.seven_points import EXACT, MODEL, X, Y


@pytest.mark.newest
@pytest.mark.slow
def test_mcmc_draws_the_posterior_and_arviz_reads_it():
    mcmc = MCMC(
        BeamGibbs(MODEL), num_warmup=200, num_samples=150_000, thinning=10, progress_bar=False
    )
    mcmc.run(jax.random.key(0), X, y=Y)
    idata = az.from_numpyro(mcmc)
    posterior = idata["posterior"]
    assert posterior["z"].shape == (1, 15_000, 7)
    assert posterior["mean"].shape == (1, 15_000, 32)
    num_states = posterior["num_states"].values[0]
    path = np.sort(posterior["z"].values[0])
    np.testing.assert_array_equal(num_states, 1 + (np.diff(path) > 0).sum(1))
    shares = np.bincount(num_states, minlength=8) / len(num_states)
    np.testing.assert_allclose(shares, EXACT["num_states_probability"], atol=0.015)
    assert az.summary(idata, var_names=["num_states"])["ess_bulk"].astype(float).item() > 100


@pytest.mark.slow
def test_outgrowing_the_capacity_says_what_to_raise():
    kernel = BeamGibbs(MODEL, sampler="paper", max_states=4)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=20, progress_bar=False)

    def run():
        mcmc.run(jax.random.key(0), X, Y)
        jax.block_until_ready(mcmc.get_samples())

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"BeamGibbs\(model, max_states=\d+"):
        run()


def test_initial_values_are_refused():
    mcmc = MCMC(BeamGibbs(MODEL), num_warmup=1, num_samples=1, progress_bar=False)
    with pytest.raises(ValueError, match="Leave init_params out"):
        mcmc.run(jax.random.key(0), X, Y, init_params={"mean": 0.0})
