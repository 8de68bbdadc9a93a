"""Every move returns from far in the tail, where each state has thousands of rows."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.native.sweep_call import Part
from inhmm_jax.running.host_chain import Chain
from tests.support.transition_cases import Case, run_native, start_of, sweeps_from

ROWS = 9000
PRIOR = StickPrior(num_sticks=3, sequence_offsets=True)
RUN = {"num_warmup": 500, "num_samples": 50, "thinning": 1, "num_chains": 2, "progress_bar": False}
FAR = {
    "alpha above": lambda h: h.sticks._replace(alpha=h.sticks.alpha + 8),
    "alpha below": lambda h: h.sticks._replace(alpha=h.sticks.alpha - 8),
    "alpha with its mean": lambda h: h.sticks._replace(
        alpha=h.sticks.alpha - 6, mean=h.sticks.mean - 6
    ),
    "slopes": lambda h: h.sticks._replace(slope=h.sticks.slope + 6),
    "offsets": lambda h: h.sticks._replace(offset=h.sticks.offset + 5),
    "bumps": lambda h: h.sticks._replace(beta=h.sticks.beta + 12),
    "stickiness": lambda h: h.pooling._replace(stickiness=h.pooling.stickiness + 30),
    "variance": lambda h: h.pooling._replace(variance=h.pooling.variance * 1e-4),
}


@pytest.mark.parametrize("what", FAR)
def test_the_transitions_return_to_their_path(what):
    """The likelihood pins the path. The JAX moves are held equal to these in test_twins.py."""
    start = start_of(Case(PRIOR, 1, length=ROWS, states=3))
    rng, path = np.random.default_rng(0), np.zeros(len(start.hidden.path), np.int32)
    for t in range(1, ROWS):
        path[t] = path[t - 1] if rng.random() < 0.95 else rng.integers(3)
    counts = np.zeros((3, 3))
    np.add.at(counts, (path[: ROWS - 1], path[1:ROWS]), 1)
    best = (counts * np.log(counts / counts.sum(1, keepdims=True))).sum()

    hidden = start.hidden._replace(path=path)
    moved = FAR[what](hidden)
    hidden = hidden._replace(**{type(moved).__name__.lower(): moved})
    table = np.float32(-1e4) * (np.arange(len(start.log_likelihood))[:, None] != hidden.label[path])
    *_, last = sweeps_from(start._replace(hidden=hidden, log_likelihood=table), 100)
    assert run_native(Part.LOG_PATH, *last).log_path == pytest.approx(best, abs=25)


def conjugate(x, y=None):
    z = inhmm.hidden_states("z", x, StickPrior(num_sticks=1))
    with inhmm.state_plate():
        mean = inhmm.conjugate("mean", dist.Normal(0.0, 10.0))
        variance = inhmm.conjugate("variance", dist.InverseGamma(2.0, 1.0))
    numpyro.sample("y", dist.Normal(mean[z], variance[z] ** 0.5), obs=y)


def by_state(x, y=None):
    z = inhmm.hidden_states("z", x, StickPrior(num_sticks=1))
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, 10.0))
        variance = numpyro.sample("variance", dist.LogNormal(0.0, 2.0))
    numpyro.sample("y", dist.Normal(mean[z], variance[z] ** 0.5), obs=y)


def shared(x, y=None):
    z = inhmm.hidden_states("z", x, StickPrior(num_sticks=1))
    variance = numpyro.sample("variance", dist.LogNormal(0.0, 2.0))
    with inhmm.state_plate():
        mean = inhmm.conjugate("mean", dist.Normal(0.0, 10.0))
    numpyro.sample("y", dist.Normal(mean[z], variance**0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("model", [conjugate, by_state, shared])
@pytest.mark.parametrize(("shift", "factor"), [(20, 1), (0, 100), (0, 0.01)])
def test_the_emissions_return_to_their_rows(monkeypatch, model, shift, factor):
    first_state = Chain.first_state

    def far_state(chain, mixture):
        state = first_state(chain, mixture)
        mean, variance = state.params["mean"] + shift, state.params["variance"] * factor
        return state._replace(params=jax.tree.map(np.float32, {"mean": mean, "variance": variance}))

    monkeypatch.setattr(Chain, "first_state", far_state)
    y = np.random.default_rng(0).normal(3, 2, 4000)
    found = inhmm.fit(model, None, y, **RUN)["posterior"]
    np.testing.assert_allclose(found["mean"].mean("draw"), y.mean(), atol=0.1)
    np.testing.assert_allclose(found["variance"].mean("draw"), y.var(), rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_site_whose_prior_mean_has_no_gradient_is_found(is_shared):
    def heading():
        east, north = (numpyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("east", "north"))
        return numpyro.deterministic("heading", jnp.arctan2(north, east))

    def model(x, y=None):
        z = inhmm.hidden_states("z", x, StickPrior(num_sticks=1))
        with inhmm.state_plate():
            concentration = numpyro.sample("concentration", dist.LogNormal(1.0, 1.0))
            own = None if is_shared else heading()
        numpyro.sample(
            "y", dist.VonMises(heading() if is_shared else own[z], concentration[z]), obs=y
        )

    y = np.random.default_rng(0).vonmises(2.0, 5.0, 300)
    found = inhmm.fit(model, None, y, **RUN | {"num_chains": 4})["posterior"]["heading"]
    np.testing.assert_allclose(found.median("draw"), 2.0, atol=0.15)


@pytest.mark.slow
def test_a_site_that_never_moves_is_an_error():
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, StickPrior(num_sticks=1))
        with inhmm.state_plate():
            mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        nothing = jnp.where(mean > 99, jnp.sqrt(mean - 99), 0)  # its gradient is NaN
        numpyro.sample("y", dist.Normal((mean + nothing)[z], 1.0), obs=y)

    with pytest.raises(FloatingPointError, match=r"\['mean'\] never moved in a state of chain 0"):
        inhmm.fit(model, None, np.sin(np.arange(30)), **RUN | {"num_samples": 100})
