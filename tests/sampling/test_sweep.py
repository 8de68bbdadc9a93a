import functools

import numpy as np
import pytest

from inhmm_jax import StickPrior, models
from tests.support import geweke
from tests.support.seven_points import X, Y

pytestmark = pytest.mark.slow

MODELS = {
    "inhmm1": models.inhmm1(),
    "learned effects": models.inhmm1(prior=StickPrior()),
    "inhmm2": models.inhmm2(),
    "inhmm2 with variances by state": models.inhmm2(shared_variance=False),
}


def problem(name):
    x = np.c_[X, np.roll(X, 3)] if name == "learned effects" else X
    return geweke.problem_of(MODELS[name], x, Y)


@functools.cache
def swept(name, sampler):
    # With no swaps, labels outlast a short batch, whose standard errors are then too small.
    is_slow = (name, sampler) == ("learned effects", "paper")
    return geweke.by_sweeps(problem(name), sampler, 150_000 if is_slow else 50_000)


@functools.cache
def direct(name):
    return geweke.by_prior(problem(name))


@pytest.mark.newest
@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("learned effects", "default"),
        ("learned effects", "paper"),
        ("inhmm1", "paper"),
        ("inhmm2", "default"),
        ("inhmm2 with variances by state", "paper"),
    ],
)
def test_sweeps_keep_the_joint_distribution(name, sampler):
    geweke.assert_agree(swept(name, sampler), direct(name))


def test_the_joint_distribution_test_notices_a_slightly_wrong_prior():
    wrong = geweke.problem_of(models.inhmm1(prior=StickPrior.paper(beta_scale=0.75)), X, Y)
    scores = geweke.scores(swept("inhmm1", "paper"), geweke.by_prior(wrong))
    assert np.abs(list(scores.values())).max() > geweke.MAX_SCORE
