import jax
import numpy as np
from scipy import stats

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.hyperparameters import update_pooling
from tests import exact

RNG = np.random.default_rng(0)
STICKS = st.Sticks(
    RNG.normal(size=(8, 4)), RNG.normal(size=8), np.zeros((8, 0)), np.zeros((8, 0), int)
)
HIDDEN = st.Hidden(np.array([0, 0, 2, 2, 0]), np.array([2, -1, 0]), STICKS, st.Pooling(0.5, 0.25))
STEPS = st.Steps(np.zeros((0, 5)), np.zeros((0, 2)), np.arange(5) == 0, np.arange(5) < 4)


def draw(prior):
    hidden, steps, prior = (*exact.on_device((HIDDEN, STEPS)), exact.numbers(prior))
    update = jax.jit(jax.vmap(lambda stream: update_pooling(stream, hidden, steps, prior).pooling))
    return jax.device_get(update(exact.streams(10_000)))[:2]


def test_stickiness_and_variance_match_their_closed_forms(precision):
    stickiness, variance = draw(
        StickPrior(
            stickiness_mean=5,
            stickiness_scale=0.5,
            alpha_variance_concentration=2,
            alpha_variance_rate=0.5,
        )
    )
    deviation = STICKS.alpha - STICKS.mean[:, None]
    own, others = deviation[[2, 0], [1, 3]], np.r_[deviation[:3, 0], deviation[:2, 1]]
    exact.assert_follows(stickiness, stats.norm((20 + 4 * own.sum()) / 12, 12**-0.5).cdf)
    rate = 0.5 + (others @ others + ((own - stickiness[:, None]) ** 2).sum(1)) / 2
    exact.assert_follows(rate / variance, stats.gamma(2 + 7 / 2).cdf)


def test_fixed_values_stay(precision):
    stickiness, variance = draw(StickPrior.paper(stickiness_mean=0.5, alpha_scale=0.5))
    assert (stickiness == 0.5).all()
    assert (variance == 0.25).all()
