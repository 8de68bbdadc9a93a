"""States with priors of their own, or in order."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import special, stats

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem

STATE = np.arange(300) // 30 % 2
NOISE = np.random.default_rng(0).normal(size=300)
RUN = {"num_warmup": 500, "num_samples": 250, "thinning": 2, "progress_bar": False}
LOCS, SCALES = np.array([2.0, -1.0, 0.0]), np.array([0.5, 1.0, 2.0])


def own_priors(x, y=None):
    z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=3), num_steps=4)
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(LOCS, SCALES))
    numpyro.sample("y", dist.Normal(mean[z], 1.0), obs=y)


def two_states(declare):
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=2))
        mean, scale = declare()
        numpyro.sample("y", dist.Normal(mean[z], scale[z]), obs=y)

    return model


@two_states
def wild_then_calm():
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        scale = numpyro.sample("scale", dist.LogNormal(jnp.array([1.5, -0.5]), 0.3))
    numpyro.deterministic("variance", scale**2)
    numpyro.sample("idle", dist.Normal().expand([2]).to_event(1))
    return mean, scale


@two_states
def falling():
    rising = dist.TransformedDistribution(
        dist.Normal(0.0, 3.0).expand([2]), dist.transforms.OrderedTransform()
    )
    mean = numpyro.deterministic("mean", -numpyro.sample("negated", rising))
    with inhmm.state_plate():
        return mean, numpyro.sample("scale", dist.LogNormal())


@two_states
def alike():
    return numpyro.sample("mean", dist.Normal(0.0, 3.0).expand([2]).to_event(1)), jnp.ones(2)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "jax"])
def test_the_posterior_of_four_rows_is_exact(backend):
    """Paths are counted under plain NumPyro, and each state's mean is integrated out."""
    y, paths = np.array([1.5, 0.8, -1.5, 0.3]), np.array([*itertools.product(range(3), repeat=4)])
    prior = Predictive(inhmm.with_capacity(own_priors, 3), num_samples=200_000, parallel=True)
    drawn = np.asarray(prior(jax.random.key(0), None)["z"])
    log_weight = np.log(np.bincount(drawn @ 3 ** np.arange(4)[::-1], minlength=81))
    for number, path in enumerate(paths):
        covariance = np.eye(4) + (path[:, None] == path) * SCALES[path] ** 2
        log_weight[number] += stats.multivariate_normal.logpdf(y, LOCS[path], covariance)
    exact = np.tensordot(special.softmax(log_weight), paths[..., None] == np.arange(3), 1)
    run = RUN | {"num_samples": 4000, "thinning": 4, "num_chains": 2, "backend": backend}
    idata = inhmm.fit(own_priors, None, y, **run)
    assert_allclose(inhmm.states(idata).probabilities, exact, atol=0.025)
    if backend == "native":
        prior = inhmm.simulate(own_priors, None, 4, num_draws=4000)
        assert_allclose(prior["y"].groupby(prior["z"]).mean(), LOCS, atol=0.15)
        changes = [(np.diff(z) != 0).mean() for z in (prior["z"].values, drawn)]
        assert_allclose(*changes, atol=0.02)


@pytest.mark.slow
def test_an_empty_state_is_as_often_above_the_other_as_it_should_be():
    """Where one state has all the rows, the other's mean follows the prior, and may be the less."""

    def in_order(x, y):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=2))
        mean = numpyro.sample(
            "mean", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        )
        numpyro.factor("prior", -(mean**2).sum() / 2)
        numpyro.sample("y", dist.Normal(mean[z], 0.01), obs=y)

    idata = inhmm.fit(in_order, None, [0.7] * 30, **RUN | {"num_samples": 1500, "thinning": 8})
    # Rows this sharp keep both means close together if both are used, so those draws are left out.
    is_alone = idata["posterior"]["num_states"].values == 1
    is_first = idata["hidden"]["nearest_state"].values[..., 0] == 0
    assert_allclose(is_first[is_alone].mean(), stats.norm.sf(0.7), atol=0.04)


@pytest.mark.slow
def test_states_find_their_own_priors_and_keep_them():
    y = NOISE * np.where(STATE, 0.6, 4.5) + 0.5 * (1 - STATE)  # so the start has them reversed
    idata = inhmm.fit(wild_then_calm, None, y, **RUN)
    table = inhmm.states(idata).table
    assert_allclose(table["scale"], [4.5, 0.6], rtol=0.15)
    assert_allclose(table["variance"], table["scale"] ** 2, rtol=0.01)
    assert "idle" not in table
    assert (inhmm.states(idata).best_path == STATE).mean() > 0.95
    named = inhmm.name_states(idata, {1: "calm", 0: "wild"})
    assert_allclose(named["posterior"]["scale"].sel(state="calm").mean(), 0.6, rtol=0.15)
    assert np.ptp(inhmm.forecast(wild_then_calm, named, horizon=1).quantile([0.25, 0.75])) < 1.2
    longer = inhmm.update(wild_then_calm, idata, None, [9.0], num_samples=20, progress_bar=False)
    assert inhmm.states(longer).best_path.iloc[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("model", "means"), [(falling, [2, -2]), (alike, [-2, 2])])
def test_states_are_in_the_models_order_or_else_in_that_of_their_means(model, means):
    idata = inhmm.fit(model, None, NOISE + 4 * STATE - 2, **RUN)
    assert_allclose(idata["posterior"]["mean"].mean("draw"), [means] * 4, atol=0.25)
    assert inhmm.diagnostics(idata)["r_hat"].max() < 1.05


def test_plain_numpyro_takes_a_prior_for_each_state():
    means = Predictive(own_priors, num_samples=100)(jax.random.key(0), None)["mean"]
    assert_allclose(means.mean(0), LOCS, atol=0.6)
    with pytest.raises(ValueError, match="would come from their prior"):
        Predictive(own_priors, {"mean": means})(jax.random.key(0), None)


@pytest.mark.parametrize("choose", [lambda pair, z: pair[z], lambda pair, z: (z == 0) * pair[0]])
def test_without_a_fixed_number_the_first_state_cannot_stand_apart(choose):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        pair = numpyro.sample("pair", dist.Normal().expand([2]).to_event(1))
        with inhmm.state_plate():
            scale = numpyro.sample("scale", dist.LogNormal())
        numpyro.sample("y", dist.Normal(choose(pair, z), scale[z]), obs=y)

    with pytest.raises(ValueError, match="fix the number of states"):
        read_problem(model, read_observations(None, NOISE[:20]))


def test_too_few_parameters_and_other_labels_are_refused():
    def too_few(x, y):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=3))
        mean = numpyro.sample("mean", dist.Normal(jnp.arange(2.0)).to_event(1))
        numpyro.sample("y", dist.Normal(mean[z]), obs=y)

    with pytest.raises(ValueError, match="has 3 states, but indexes an array that is too short"):
        read_problem(too_few, read_observations(None, NOISE[:20]))
    with pytest.raises(ValueError, match="must use those numbers"):
        read_problem(alike, read_observations(None, NOISE[:20], known_states=[1] + [None] * 19))


def test_predictive_refuses_a_fits_draws_where_no_plate_shows_them():
    def model(x):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=2), num_steps=4)
        mean = numpyro.sample("mean", dist.Normal().expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(mean[z], 1e-3))

    def run(model, **draws):
        return Predictive(model, draws)(jax.random.key(0), None)["y"]

    means = np.array([[5.0, 7.0]])
    with pytest.raises(ValueError, match=r"would come from their prior.*with_capacity\(model, 2\)"):
        run(model, mean=means)
    assert_allclose(run(model, mean=means, z=np.array([[1, 0, 0, 1]])), [[7, 5, 5, 7]], atol=0.01)
    assert_allclose(abs(run(inhmm.with_capacity(model, 2), mean=means) - 6), 1, atol=0.01)
