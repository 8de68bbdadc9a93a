"""Sequences that are forecast together get what each would get alone."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm

BRIEFLY = {"num_warmup": 100, "num_samples": 100, "num_chains": 1, "progress_bar": False}
LENGTHS = [3, 5, 4, 9] * 5
ENDS = np.cumsum(LENGTHS)


@pytest.mark.slow
def test_many_sequences_get_the_paths_that_each_gets_alone():
    rng, model = np.random.default_rng(0), inhmm.models.switching(lags=1, period=6)
    x, y = rng.normal(size=(2, ENDS[-1]))
    y[ENDS[[1, 7]] - 1] = np.nan
    idata = inhmm.fit(model, x, y, lengths=LENGTHS, **BRIEFLY)
    ahead = {number: [number / 10, np.nan, -1.0][: 1 + number % 3] for number in range(20)}
    together = inhmm.forecast(model, idata, ahead, sequence="all")
    for number in (0, 1, 7, 14, 19):
        alone = inhmm.forecast(model, idata, ahead[number], sequence=number)
        np.testing.assert_allclose(together[number].paths, alone.paths, 1e-5, 1e-5)
        np.testing.assert_allclose(together[number].mean(), alone.mean(), 1e-5, 1e-5)
        np.testing.assert_array_equal(alone.history.iloc[:, 0], np.split(y, ENDS)[number])


@pytest.mark.slow
@pytest.mark.parametrize("counts_all_rows", [False, True])
def test_a_model_that_counts_the_rows_of_all_sequences_still_sees_them(counts_all_rows):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, num_steps=len(y))
        with inhmm.state_plate():
            level = inhmm.conjugate("level", dist.Normal(0.0, 0.01))
        count = jnp.arange(len(y)) if counts_all_rows else inhmm.step_numbers(y)
        numpyro.sample("y", dist.Normal(level[z] + count, 0.1), obs=y)

    y = np.arange(ENDS[-1]) - (0 if counts_all_rows else np.repeat(ENDS - LENGTHS, LENGTHS))
    idata = inhmm.fit(model, None, y * 1.0, lengths=LENGTHS, **BRIEFLY)
    found = inhmm.forecast(model, idata, horizon=1, sequence=[2, 19])
    expected = (ENDS if counts_all_rows else np.array(LENGTHS))[[2, 19]]
    np.testing.assert_allclose([one.mean()[0] for one in found.values()], expected, atol=0.05)
