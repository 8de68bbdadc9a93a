"""Which parameters of a state serve one response each."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem


def test_only_a_site_whose_entries_each_serve_their_own_response_is_by_column():
    def model(x, y=None):
        z, vector = inhmm.hidden_states("z", x), dist.Normal().expand([3]).to_event(1)
        with inhmm.state_plate():
            own, turned, summed = (numpyro.sample(n, vector) for n in ("own", "turned", "summed"))
            pair = numpyro.sample("pair", dist.Normal().expand([3, 2]).to_event(2))
            joint = numpyro.sample("joint", dist.MultivariateNormal(np.zeros(3), np.eye(3)))
        mean = own + turned[:, ::-1] + summed.sum(1, keepdims=True) + pair.prod(2) + joint
        numpyro.sample("y", dist.Laplace(mean[z]).to_event(1), obs=y)

    rng = np.random.default_rng(0)
    problem = read_problem(model, read_observations(rng.normal(size=30), rng.normal(size=(30, 3))))
    assert [site.name for site in problem.program.sites if site.by_column] == ["own", "pair"]
