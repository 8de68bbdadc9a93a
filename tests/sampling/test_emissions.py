import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.moves import hamiltonian
from inhmm_jax.program import evaluate
from inhmm_jax.program.unconstrained import SiteConditional
from inhmm_jax.sweep import parameter_updates
from tests.support import invariance

LENGTH = len(invariance.PATH)
EXPOSURE = np.linspace(0.3, 3, LENGTH)
TRIALS = np.arange(LENGTH) % 4 + 1


def with_gaps(width, *cells):
    y = np.arange(LENGTH * width).reshape(LENGTH, width) // width % 2 * 1.0
    for cell in cells:
        y[cell] = np.nan
    return y if width > 1 else y[:, 0]


def assert_update_is_exact(problem, update=None):
    program = problem.program

    def move(key, given):
        update_key, prior_key = jax.random.split(key)
        tuning = None
        if program.gradient_sites(per_state=False):
            size = SiteConditional(program, *given, per_state=False).position.shape[1]
            tuning = hamiltonian.initial_tuning(6 * jnp.eye(size), jnp.asarray(0.6))
        # The update must not see the true values behind the gaps.
        inputs = given.inputs._replace(y=jnp.where(given.inputs.observed, given.inputs.y, 1))
        hidden = given._replace(inputs=inputs)
        if update is None:
            params, *_ = parameter_updates.update_emissions(
                update_key, program, hidden, tuning, jnp.array(False), reflect=True
            )
        else:
            params = update(update_key, program, hidden)
        params = evaluate.redraw_empty_slots(prior_key, program, params, given.occupied, inputs)
        return given._replace(params=params)

    def features(given):
        # Slots 0, 1 and 2 hold eight steps, none and one.
        values = {s.name: given.params[s.name][:3] for s in program.state_sites}
        seen = jnp.where(given.inputs.observed, given.inputs.y, 0)
        return given.params | values | {"y": seen[np.array([0, 2])]}

    before, after = invariance.before_and_after(problem, move, features)
    invariance.assert_invariant(before, after)
    invariance.assert_moves(before, after, [site.name for site in program.sites])


def discrete_responses(x, y, exposure, trials):
    z = inhmm.hidden_states("z", x)
    boost = inhmm.conjugate("boost", dist.Gamma(4.0, 4.0))
    with inhmm.state_plate():
        rate = inhmm.conjugate("rate", dist.Gamma(2.0, 2.0))
        chance = inhmm.conjugate("chance", dist.Beta(1.5, 2.5))
        shares = inhmm.conjugate("shares", dist.Dirichlet(jnp.array([0.7, 1.0, 2.0])))
    numpyro.sample("cases", dist.Poisson(boost * rate[z] * exposure), obs=y[:, 0])
    numpyro.sample("positive", dist.Binomial(trials, chance[z]), obs=y[:, 1])
    numpyro.sample("kind", dist.Categorical(shares[z]), obs=y[:, 2])


@pytest.mark.slow
def test_gamma_poisson_beta_binomial_and_dirichlet_categorical_draws_are_exact():
    y = with_gaps(3, (1, 0), (3, 1), (4, 2), 7)
    covariates = {"exposure": EXPOSURE, "trials": TRIALS}
    assert_update_is_exact(invariance.problem_of(discrete_responses, y, covariates))


def normal_inverse_wishart(x, y):
    z = inhmm.hidden_states("z", x)
    centre = inhmm.conjugate("centre", dist.Normal(jnp.zeros(2), 0.7).to_event(1))
    with inhmm.state_plate():
        scale = jnp.array([[2.0, 1.0], [1.0, 1.5]])
        covariance = inhmm.conjugate("covariance", dist.InverseWishart(5.0, scale))
        mean = inhmm.conjugate("mean", dist.MultivariateNormal(centre, covariance / 0.8))
    numpyro.sample("y", dist.MultivariateNormal(mean[z], covariance[z]), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "gaps",
    [[3], [3, (2, 0), (0, 1), (7, 0), (8, 1)]],
    ids=["whole rows", "partial rows"],
)
def test_normal_inverse_wishart_draws_are_exact(gaps):
    problem = invariance.problem_of(normal_inverse_wishart, with_gaps(2, *gaps))
    assert problem.program.has_partial_rows == (len(gaps) > 1)
    assert_update_is_exact(problem)


def heavy_tails(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        loc = numpyro.sample("loc", dist.Normal(0.0, 1.0))
        scale = numpyro.sample("scale", dist.Gamma(3.0, 3.0))
    numpyro.sample("y", dist.StudentT(3.0, loc[z], scale[z]), obs=y)


def test_the_langevin_move_of_each_state_is_exact():
    assert_update_is_exact(invariance.problem_of(heavy_tails, with_gaps(1, 3)))


def scale_mixture(x, y):
    z = inhmm.hidden_states("z", x)
    df = numpyro.sample("df", dist.Uniform(1.0, 5.0))
    with inhmm.state_plate():
        loc = inhmm.conjugate("loc", dist.Normal(jnp.zeros(2), 1.0).to_event())
        variance = inhmm.conjugate("variance", dist.InverseGamma(3.0, 2.0))
    numpyro.sample("y", dist.StudentT(df, loc[z], jnp.sqrt(variance)[z, None]), obs=y)


def normal_mixture(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        weights = inhmm.conjugate("weights", dist.Dirichlet(jnp.array([0.3, 1.0])))
        loc = inhmm.conjugate("loc", dist.Normal(jnp.array([-1.0, 1.0]), 1.0).to_event())
        variance = inhmm.conjugate("variance", dist.InverseGamma(3.0, jnp.ones(2)).to_event())
    components = dist.Normal(loc[z], jnp.sqrt(variance)[z])
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights[z]), components), obs=y)


def heavy_tailed_priors(x, y):
    z = inhmm.hidden_states("z", x)
    slope = inhmm.conjugate("slope", dist.StudentT(3.0, 0.5, 0.3))
    with inhmm.state_plate():
        loc = inhmm.conjugate("loc", dist.StudentT(jnp.array([2.0, 9.0]), 0.0, 0.4).to_event())
    numpyro.sample("y", dist.Normal(loc[z] + slope * jnp.array([1.0, -0.5]), 1.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "width"), [(scale_mixture, 2), (normal_mixture, 1), (heavy_tailed_priors, 2)]
)
def test_conjugate_draws_given_latent_scales_or_components_are_exact(model, width):
    problem = invariance.problem_of(model, with_gaps(width, 3, (5, 0)))
    assert {site.update for site in problem.program.state_sites} == {"conjugate"}
    assert_update_is_exact(problem)


def enters_the_tails(value):
    return dist.StudentT(2 + value**2, value, 1.0)


def enters_the_weights(value):
    logits = jnp.stack([value, 0 * value], -1)
    return dist.MixtureSameFamily(dist.Categorical(logits=logits), dist.Normal(logits, 1.0))


def enters_other_components(value):
    components = dist.Laplace(jnp.stack([value, -value], -1), 1.0)
    return dist.MixtureSameFamily(dist.Categorical(jnp.ones(2) / 2), components)


@pytest.mark.parametrize("use", [enters_the_tails, enters_the_weights, enters_other_components])
def test_a_claim_that_no_latent_makes_true_is_refused(use):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            value = inhmm.conjugate("value", dist.Normal(0.0, 1.0))
        numpyro.sample("y", use(value[z]), obs=y)

    with pytest.raises(ValueError, match="declared conjugate"):
        invariance.problem_of(model, with_gaps(1, 3))


def hierarchy(x, y):
    z = inhmm.hidden_states("z", x)
    centre = numpyro.sample("centre", dist.Normal(0.0, 1.0))
    spread = numpyro.sample("spread", dist.LogNormal(0.0, 0.5))
    noise = numpyro.sample("noise", dist.Uniform(0.5, 2.0))
    with inhmm.state_plate():
        mean = numpyro.sample("mean", dist.Normal(centre, spread))
    numpyro.sample("y", dist.Normal(mean[z], noise), obs=y)


@pytest.mark.slow
def test_the_hamiltonian_move_of_hyperparameters_is_exact():
    assert_update_is_exact(invariance.problem_of(hierarchy, with_gaps(1, 3)))


def levels_and_a_slope(x, y, exposure):
    z = inhmm.hidden_states("z", x)
    slope = numpyro.sample("slope", dist.Normal(0.0, 0.5))
    with inhmm.state_plate():
        level = numpyro.sample("level", dist.Normal(-5 * slope, 0.7))
    numpyro.sample("y", dist.Poisson(jnp.exp(level[z] + slope * (4 + exposure))), obs=y)


@pytest.mark.slow
def test_the_joint_move_of_levels_and_a_slope_is_exact_and_moves_both():
    problem = invariance.problem_of(levels_and_a_slope, with_gaps(1, 3), {"exposure": EXPOSURE})
    assert_update_is_exact(problem, parameter_updates.move_locations)


def signs(x, y, exposure):
    z = inhmm.hidden_states("z", x)
    chance = inhmm.conjugate("chance", dist.Beta(2.0, 2.0))
    with inhmm.state_plate():
        is_high = numpyro.sample("is_high", dist.Bernoulli(chance))
    numpyro.sample("y", dist.Normal(0.5 * is_high[z] * exposure, 1.0), obs=y)


def draw_signs(key, values, data):
    shift, chance = 0.5 * data["exposure"], values["chance"]
    evidence = jnp.nan_to_num(shift * data["y"] - shift**2 / 2)
    logits = jnp.zeros(len(data["occupied"])).at[values["z"]].add(evidence)
    return {"is_high": dist.Bernoulli(logits=logits + jnp.log(chance / (1 - chance))).sample(key)}


def signs_problem(gibbs_fn):
    return invariance.problem_of(
        signs, with_gaps(1, 3), {"exposure": EXPOSURE}, gibbs_fn=gibbs_fn, gibbs_sites=["is_high"]
    )


@pytest.mark.slow
def test_a_users_update_of_a_discrete_site_is_exact():
    assert_update_is_exact(signs_problem(draw_signs))


def test_a_users_update_must_return_its_sites_in_their_shapes():
    with pytest.raises(ValueError, match=r"gibbs_fn must return.*is_high"):
        assert_update_is_exact(signs_problem(lambda key, values, data: {"is_high": 1}))
