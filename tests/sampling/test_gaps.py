import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.sweep import gaps
from tests.support import invariance

LENGTH = len(invariance.PATH)


def second_order(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        level = numpyro.sample("level", dist.Normal(0.0, 0.5))
    mean = level[z] + 0.8 * inhmm.lagged(y[:, 0]) - 0.6 * inhmm.lagged(y[:, 0], 2)
    numpyro.sample("signal", dist.Normal(mean, 0.7), obs=y[:, 0])
    numpyro.sample("alarm", dist.Bernoulli(logits=2 * y[:, 0]), obs=y[:, 1])


def vector(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        level = numpyro.sample("level", dist.Normal(jnp.zeros(2), 0.5).to_event(1))
    mean = level[z] + inhmm.lagged(y) @ jnp.array([[0.6, 0.4], [-0.5, 0.3]])
    numpyro.sample("y", dist.MultivariateNormal(mean, jnp.array([[0.6, 0.3], [0.3, 0.5]])), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "memory"), [(second_order, 2), (vector, 1)])
def test_the_gap_move_keeps_the_joint_distribution(model, memory):
    y = np.tile(np.arange(LENGTH)[:, None] % 2 * 1.0, 2)
    y[[0, 3, 4, 6, 11], 0] = y[[4, 5, 8], 1] = np.nan
    problem = invariance.problem_of(model, y)
    assert (problem.program.memory, problem.program.imputes) == (memory, True)
    active = problem.steps.active[:, None]
    missing = active & ~problem.inputs.observed

    def move(key, given):
        complete = given._replace(inputs=given.inputs._replace(observed=missing | active))
        moved = gaps.update_gaps(key, problem.program, complete, missing)[0]
        return given._replace(inputs=given.inputs._replace(y=moved))

    def features(given):
        y = given.inputs.y
        return {"gap": y[missing], "seen": y[active & ~missing], "level": given.params["level"][0]}

    before, after = invariance.before_and_after(problem, move, features)
    invariance.assert_invariant(before, after)
    invariance.assert_moves(before, after, ["gap"])
    assert all((before[name] == after[name]).all() for name in before if name.startswith("seen"))
