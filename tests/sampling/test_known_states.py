"""A fixed number of sticks, and known states, against draws from the prior."""

import pytest

from inhmm_jax import StickPrior, models
from tests.support import geweke
from tests.support.seven_points import X, Y

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("prior", "last"),
    [(StickPrior(num_sticks=3, alpha_mean=0.0), "b"), (StickPrior.paper(), "a")],
    ids=["three sticks, and ends that differ", "ends that share a state"],
)
def test_sweeps_keep_the_joint_distribution(prior, last):
    known = ["a", *[None] * 5, last]
    problem = geweke.problem_of(models.inhmm1(prior=prior), X, Y, known_states=known)
    direct = geweke.by_prior(problem, 30_000, max_states=4 if prior.num_sticks else 48)
    agrees = (direct["first label[0]"] == direct["last label[0]"]) == (last == "a")
    direct = {name: values[agrees][:5000] for name, values in direct.items()}
    geweke.assert_agree(geweke.by_sweeps(problem, "default", 30_000), direct)
