"""NumPyro's idioms give the posterior that they mean, or an error that says what to write."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.reparam import CircularReparam, LocScaleReparam

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem

RNG = np.random.default_rng(0)
STATE = np.arange(90) // 15 % 2
X, Y = RNG.normal(size=90), RNG.normal(6.0 * STATE - 3)
RUN = {
    "num_warmup": 300,
    "num_samples": 1000,
    "thinning": 2,
    "num_chains": 2,
    "progress_bar": False,
}


def levels(x, y=None, extra=lambda **_: None, **options):
    z = inhmm.hidden_states("z", x)
    spread = numpyro.sample("spread", dist.HalfNormal(5.0))
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, spread))
    extra(z=z, mean=mean, spread=spread, x=x, y=y)
    numpyro.sample("y", dist.Normal(mean[z], 1.0), obs=y, **options)


def read(model, y=Y, **covariates):
    return read_problem(model, read_observations(X, y, covariates))


def with_extra(extra):
    return lambda x, y=None: levels(x, y, extra)


@pytest.mark.slow
def test_factors_side_data_and_fixed_sites_have_their_exact_posterior():
    side = np.array([2.0, 3.0, 4.0])

    def model(x, y=None, precision=None):
        levels(x, y)
        a = inhmm.conjugate("a", dist.Normal(0.0, 1.0))
        numpyro.sample("side", dist.Normal(a, 1.0), obs=side)
        numpyro.factor("penalty", -precision * (a - numpyro.param("target", 1.0)) ** 2 / 2)
        numpyro.sample("fixed", dist.Normal(a, 1.0))
        b = numpyro.sample("b", dist.Normal(0.0, 1.0))
        numpyro.sample("by_row", dist.Normal(b, 1.0), obs=x)

    x = np.append(X[:-1], 20)  # which the padding repeats
    model = handlers.reparam(model, {"mean": LocScaleReparam()})
    model = handlers.condition(model, {"fixed": 5.0})
    idata = inhmm.fit(model, x, Y, covariates={"precision": 4}, **RUN)
    a, b = (idata["posterior"][name].values for name in "ab")
    assert_allclose([a.mean(), a.std()], [(9 + 4 + 5) / 9, 1 / 3], atol=0.03)
    assert_allclose([b.mean(), b.std()], [x.sum() / 91, 91**-0.5], atol=0.01)
    assert_allclose(inhmm.states(idata).table["mean"], [-3, 3], atol=0.4)
    assert inhmm.forecast(model, idata, [0.0]).mean() > 1
    with pytest.raises(ValueError, match="'precision' was the number 4"):
        inhmm.forecast(model, idata, [0.0], covariates={"precision": 5})
    with pytest.raises(ValueError, match="factor 'penalty' changes the prior"):
        inhmm.with_predictive(model, idata, posterior=False, num_prior_draws=2)


@pytest.mark.slow
def test_a_mean_angle_passes_the_seam():
    def model(x, y=None):
        z = inhmm.hidden_states("z", x, inhmm.StickPrior(num_sticks=1))
        with inhmm.state_plate(), handlers.reparam(config={"turn": CircularReparam()}):
            turn = numpyro.sample("turn", dist.VonMises(np.pi, 0.5))
        numpyro.sample("y", dist.VonMises(turn[z], 2.0), obs=y)

    half = np.random.default_rng(0).vonmises(np.pi, 2, 45)
    turn = inhmm.fit(model, None, np.r_[half, -half], **RUN)["posterior"]["turn"].values[..., 0]
    assert_allclose((turn > 0).mean(1), 0.5, atol=0.08)
    assert_allclose(np.sin(turn).std(), (0.5 - 4 * np.cos(half).sum()) ** -0.5, rtol=0.08)


IS_SEEN = np.arange(90) % 7 > 0


def masked_by_handler(x, y, seen):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, 3.0))
    with numpyro.plate("rows", len(y)), handlers.mask(mask=seen):
        numpyro.sample("y", dist.Normal(mean[z], 1.0), obs=y)


@pytest.mark.parametrize(
    ("model", "filler"),
    [
        (lambda x, y, seen: levels(x, y, obs_mask=~jnp.isnan(y)), np.nan),
        (lambda x, y, seen: levels(x, y, obs_mask=seen), -999),
        (masked_by_handler, 0),
    ],
)
def test_what_a_mask_leaves_out_is_a_gap(model, filler):
    problem = read(model, np.where(IS_SEEN, Y, filler), seen=IS_SEEN)
    assert [site.name for site in problem.program.responses] == ["y"]
    assert_array_equal(problem.data.y, np.where(IS_SEEN, Y, np.nan))


def test_condition_may_observe_y_or_fix_a_site():
    model = handlers.condition(lambda x, y: levels(x), {"y": Y, "spread": 2.0})
    program = read(model).program
    assert [site.name for site in (*program.sites, *program.responses)] == ["mean", "y"]
    fixed = read(handlers.substitute(levels, {"spread": 2.0})).program
    assert [site.name for site in fixed.sites] == ["mean"]


def masked_autoregression(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, 3.0))
    fn = dist.Normal(mean[z] + inhmm.lagged(y), 1.0)
    numpyro.sample("y", fn.mask(inhmm.step_numbers(y) > 0), obs=y)


def masked_by_state(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(0.0, 3.0))
    numpyro.sample("y", dist.Normal(mean[z], 1.0).mask(mean[z] < 9), obs=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_extra(lambda mean, **_: numpyro.factor("f", -(mean**2))), "each state.*num_sticks"),
        (with_extra(lambda mean, z, **_: numpyro.factor("f", mean[z])), "on the hidden path"),
        (with_extra(lambda spread, y, **_: numpyro.factor("f", spread * y)), "depends on y"),
        (with_extra(lambda spread, x, **_: numpyro.factor("f", spread * x.sum())), "with no sum"),
        (handlers.condition(levels, {"z": STATE}), "known_states="),
        (masked_autoregression, "condition_on_first"),
        (masked_by_state, "mask of 'y' depends on a parameter"),
    ],
)
def test_what_cannot_be_exact_is_refused_with_its_cure(model, message):
    with pytest.raises(ValueError, match=message):
        read(model)


def test_numpyro_checks_the_prior_and_finds_the_graph():
    assert Predictive(levels, num_samples=3)(jax.random.key(0), X[:5])["y"].shape == (3, 5)
    parents = numpyro.infer.inspect.get_model_relations(levels, (X[:5], Y[:5]))["sample_sample"]
    assert set(parents["y"]) == {"mean", "z"}
    assert parents["mean"] == ["spread"]
