"""The moves of each sequence's parameters keep their joint distribution with y."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from inhmm_jax.sweep import random_effects
from tests.support import invariance

pytestmark = pytest.mark.slow


def model(x, y=None):
    """Centred and not, nested and not, and with a likelihood that no normal matches."""
    z = inhmm.hidden_states("z", x)
    spread = numpyro.sample("spread", dist.LogNormal(-0.5, 0.5))
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(1.0, 0.7))
        with inhmm.sequence_plate() as sequence:
            own = numpyro.sample("own", dist.Normal(mean, spread))
    with inhmm.sequence_plate():
        raw = numpyro.sample("raw", dist.Normal())
        gain = numpyro.sample("gain", dist.Gamma(6.0, 6.0))
    rate = gain[sequence] * jnp.exp(own[sequence, z] + spread * raw[sequence] / 2)
    numpyro.sample("y", dist.Poisson(rate), obs=y)


def features(given):
    values = given.params
    return {
        "spread": jnp.log(values["spread"]),
        "mean": values["mean"][np.array([0, 3])] - 1,
        "own": values["own"][np.array([0, 2]), np.array([0, 1])] - 1,
        "score": (values["own"][0] - values["mean"][0]) / values["spread"],
        "raw": values["raw"][:1],
        "gain": jnp.log(values["gain"][:1]),
        "y": jnp.log1p(given.inputs.y[:1]) - 1,
    }


@pytest.mark.parametrize(
    ("move", "moved"),
    [
        (lambda *given: random_effects.move_sequences(*given)[0], ["own", "raw", "gain"]),
        (random_effects.move_spreads_noncentred, ["spread", "mean"]),
        (random_effects.move_locations_noncentred, ["mean", "raw"]),
    ],
    ids=["alone", "spreads", "locations"],
)
def test_the_joint_distribution_is_kept(move, moved):
    problem = read_problem(model, read_observations(None, np.ones(12), lengths=[5, 4, 3]))
    before, after = invariance.before_and_after(
        problem,
        lambda key, given: given._replace(params=move(key, problem.program, given)),
        features,
        num_moves=6,
    )
    invariance.assert_invariant(before, after)
    invariance.assert_moves(before, after, moved)
