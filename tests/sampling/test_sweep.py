import functools

import numpy as np
import pytest

from inhmm_jax import StickPrior, models
from tests.support import geweke
from tests.support.seven_points import X, Y

pytestmark = pytest.mark.slow

MODELS = {
    "inhmm1": models.inhmm1(),
    "pooled": models.inhmm1(prior=StickPrior()),
    "inhmm2": models.inhmm2(),
    "inhmm2 with variances by state": models.inhmm2(shared_variance=False),
}


@functools.cache
def swept(name, sampler):
    return geweke.by_sweeps(geweke.problem_of(MODELS[name], X, Y), sampler)


@pytest.mark.parametrize(
    ("name", "sampler"),
    [
        ("pooled", "default"),
        ("inhmm1", "paper"),
        ("inhmm2", "default"),
        ("inhmm2 with variances by state", "paper"),
    ],
)
def test_sweeps_keep_the_joint_distribution(name, sampler):
    direct = geweke.by_prior(geweke.problem_of(MODELS[name], X, Y))
    geweke.assert_agree(swept(name, sampler), direct)


def test_the_joint_distribution_test_notices_a_slightly_wrong_prior():
    wrong = geweke.problem_of(models.inhmm1(prior=StickPrior.paper(beta_scale=0.75)), X, Y)
    scores = geweke.scores(swept("inhmm1", "paper"), geweke.by_prior(wrong))
    assert np.abs(list(scores.values())).max() > geweke.MAX_SCORE
