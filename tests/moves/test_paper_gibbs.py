import jax
import numpy as np
import pytest

from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.moves.paper_gibbs import update_sticks
from tests import exact

SHARED = {"alpha_mean": 0.5, "beta_mean": 0.4, "beta_scale": 0.6, "grid_size": 3}


def moments(sticks):
    """Each parameter of sticks 0, 1, 2 and 8, and the products of pairs within a stick."""
    leaves = jax.tree.leaves(sticks)
    fields = [field[:, [0, 1, 2, 8]].reshape(len(field), 4, field[0, 0].size) for field in leaves]
    values = np.concatenate([*fields, np.ones((len(sticks.mean), 4, 1))], axis=-1)
    return values[..., None] * values[..., None, :]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "predictors"),
    [
        (StickPrior(**SHARED, effects="bump", beta_per_predictor=True), 2),
        (StickPrior(**SHARED, alpha_mean_scale=0), 2),
        (StickPrior(**SHARED, homogeneous=True), 0),
    ],
    ids=["beta_per_predictor", "one_beta_and_slopes", "homogeneous"],
)
def test_update_keeps_the_exact_conditional(precision, conditional_sticks, prior, predictors):
    steps, hidden, before = exact.on_device(conditional_sticks(prior, predictors))
    numbers = exact.numbers(prior)

    def update(sticks, key):
        return update_sticks(key, hidden._replace(sticks=sticks), steps, numbers).sticks, None

    def run(start):
        key, sticks = start
        return jax.lax.scan(update, sticks, jax.random.split(key, 2))[0]

    after = jax.jit(lambda starts: jax.lax.map(run, starts))((exact.keys(len(before.mean)), before))
    before, after = jax.device_get((before, after))
    exact.assert_mean(moments(after) - moments(before), 0)
    assert (after.alpha != before.alpha)[:, :9].mean() > 0.99
    if predictors:
        assert (after.beta != before.beta)[:, :9][before.beta[:, :9] > 0].mean() > 0.99
        assert (after.centre != before.centre)[:, :9].mean() > 0.3
