import jax
import numpy as np
from scipy import stats

from inhmm_jax.kernels.refresh import refresh_unused
from inhmm_jax.process import sticks as st
from inhmm_jax.process.prior import StickPrior
from tests import exact


def test_refresh_keeps_what_the_path_touches_and_redraws_the_rest(precision):
    prior = StickPrior(alpha_mean=-1, alpha_mean_scale=2)
    sticks = st.Sticks(
        np.full((16, 3), 9.0), np.full(16, 5.0), np.ones((16, 1)), np.ones((16, 1), int)
    )
    hidden = st.Hidden(np.array([0]), np.array([1, -1]), sticks, st.Pooling(3.0, 0.25))
    steps = st.Steps(np.zeros((1, 1)), np.zeros((1, 50)), np.array([True]), np.array([True]))
    arguments = exact.on_device((hidden, np.array([1, 9]), 10, steps))
    refresh = jax.jit(jax.vmap(lambda key: refresh_unused(key, *arguments, prior).sticks))
    alpha, mean, beta, centre = jax.device_get(refresh(exact.keys(2000)))

    for field, kept in ((alpha[..., 0], 9), (mean, 5), (beta, 1), (centre, 1)):
        assert (field[:, :2] == kept).all()
    exact.assert_follows(mean[:, 2:10].ravel(), stats.norm(-1, 2).cdf)
    exact.assert_follows(beta[:, 2:10].ravel(), exact.beta_prior(prior).cdf)
    noise = (alpha - mean[..., None])[:, :10, 1:] - 3 * (np.arange(10)[:, None] == [1, 9])
    exact.assert_gaussian(noise.reshape(-1, 20), 4 * np.eye(20), np.zeros(20))
