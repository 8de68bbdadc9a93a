"""`dwell` and `relevance` mean what their names say."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inhmm_jax as inhmm
from inhmm_jax.analysis.first_step_effects import chances_beyond_starts
from tests.support.by_hand import by_hand
from tests.support.seven_points import monthly_fit

RUN = {"num_chains": 2, "num_warmup": 300, "num_samples": 200, "thinning": 2, "progress_bar": False}


def test_the_end_of_a_sequence_is_no_exit():
    idata = by_hand()
    idata["hidden"]["path"].values[:] = [0, 0, 0, 0, 1, 2, 2]  # of three steps, and then four
    assert_allclose(inhmm.states(idata).table["dwell"], [3, 1, np.inf])


def test_a_prior_that_cannot_learn_relevance_gives_none():
    assert inhmm.states(monthly_fit()).relevance.isna().all()


def visits(switching, seed=0):
    """Two arms that start apart, and then switch at their own rates."""
    arm, rng = np.arange(200) % 2, np.random.default_rng(seed)
    flips = np.c_[np.zeros(200, int), rng.random((200, 3)) < np.c_[np.take(switching, arm)]]
    return arm.repeat(4) * 1.0, ((np.c_[arm] + flips.cumsum(1)) % 2).ravel()


@pytest.mark.parametrize(("switching", "moves"), [([0.3, 0.3], False), ([0.1, 0.5], True)])
def test_setting_the_first_state_is_not_moving_the_chain(switching, moves):
    arm, path = visits(switching)
    idle = np.random.default_rng(1).normal(size=(800, 1))
    chances = chances_beyond_starts([np.c_[arm], idle], path[None], np.tile(range(4), 200))
    assert (chances[0] > 0.5, chances[1]) == (moves, 1)


@pytest.mark.slow
def test_both_in_a_fit_of_short_sequences():
    (arm, path), rng = visits([0.2, 0.2]), np.random.default_rng(1)
    x = pd.DataFrame({"arm": arm, "noise": rng.normal(size=800)})
    idata = inhmm.fit(inhmm.models.switching(), x, rng.normal(7 * path), lengths=[4] * 200, **RUN)
    found = inhmm.states(idata)
    assert_allclose(found.table["dwell"], 5, rtol=0.25)
    assert found.relevance.max() < 0.5
