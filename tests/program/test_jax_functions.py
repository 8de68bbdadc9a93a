"""Models that use JAX's functions, which each release may trace in another way."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem

KNOTS = np.array([-1.0, 0, 1])
TERMS = {
    "scan": lambda a, v: jax.lax.scan(lambda soil, fall: (a * soil + fall, soil), 0.0, v)[1],
    "interp": lambda a, v: a * jnp.interp(v, KNOTS, KNOTS**2),
    "searchsorted": lambda a, v: a * jnp.searchsorted(KNOTS, v),
    "polyval": lambda a, v: jnp.polyval(jnp.stack([a, a, a]), v),
    "map": lambda a, v: jax.lax.map(lambda one: a * one, v),
    "piecewise": lambda a, v: jnp.piecewise(v, [v < 0], [lambda u: a * u, 0.0]),
    "einsum": lambda a, v: jnp.einsum("ti,i->t", jnp.stack([v, v**2], 1), jnp.stack([a, a])),
}


def read(term, of):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            level = numpyro.sample("level", dist.Normal())
        a = numpyro.sample("a", dist.Beta(2.0, 2.0))
        numpyro.sample("y", dist.Normal(level[z] + term(a, of(x, y, level[z]))), obs=y)

    return read_problem(model, read_observations(*np.random.default_rng(0).normal(size=(2, 20))))


@pytest.mark.parametrize("name", TERMS)
def test_a_function_of_the_last_response_is_read_with_its_memory(name):
    program = read(TERMS[name], lambda x, y, _: x if name == "scan" else inhmm.lagged(y)).program
    assert program.memory == (name != "scan")


def test_a_loop_that_carries_earlier_states_is_still_refused():
    with pytest.raises(ValueError, match="state"):
        read(TERMS["scan"], lambda _x, _y, level: level)
