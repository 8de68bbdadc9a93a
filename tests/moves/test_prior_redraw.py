import jax
import numpy as np
from scipy import stats

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.prior_redraw import redraw_unused
from tests import exact


def test_refresh_keeps_what_the_path_touches_and_redraws_the_rest(precision):
    prior, ones = StickPrior(alpha_mean=-1, alpha_mean_scale=2), np.ones((16, 1))
    slopes = np.full((16, 3, 1), 7.0), 4 * ones
    sticks = st.Sticks(np.full((16, 3), 9.0), np.full(16, 5.0), ones, ones.astype(int), *slopes)
    pooling = st.Pooling(3.0, 0.25, np.array([[1.5], [0.2], [1.0]]))
    hidden = st.Hidden(np.array([0]), np.array([1, -1]), sticks, pooling)
    steps = st.Steps(np.zeros((1, 1)), np.zeros((1, 50)), np.array([True]), np.array([True]))
    arguments = (*exact.on_device((hidden, np.array([1, 9]), 10, steps)), exact.numbers(prior))
    refresh = jax.jit(jax.vmap(lambda stream: redraw_unused(stream, *arguments).sticks))
    alpha, mean, beta, centre, slope, slope_mean, _ = jax.device_get(refresh(exact.streams(2000)))

    fields = (alpha[..., 0], mean, beta, centre, slope[:, :, 0], slope_mean)
    for field, kept in zip(fields, (9, 5, 1, 1, 7, 4), strict=True):
        assert (field[:, :2] == kept).all()
    exact.assert_follows(mean[:, 2:10].ravel(), stats.norm(-1, 2).cdf)
    exact.assert_follows(slope_mean[:, 2:10].ravel(), stats.norm(0, 1.5).cdf)
    beta = beta[:, 2:10].ravel()
    exact.assert_mean(beta == 0, 0.25)
    exact.assert_follows(beta[beta > 0], exact.beta_prior(prior).cdf)
    noise = (alpha - mean[..., None])[:, :10, 1:] - 3 * (np.arange(10)[:, None] == [1, 9])
    noise = np.c_[noise / 0.5, (slope[..., 0] - slope_mean)[:, :10, 1:] / 0.2]
    exact.assert_gaussian(noise.reshape(-1, 40), np.eye(40), np.zeros(40))
