"""Which models are refused, and what is found out about the others."""

import concurrent.futures
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.special

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem

X, Y = np.random.default_rng(0).normal(size=(2, 14))
COUNTS = np.arange(14.0) % 5
PAIR = np.column_stack([Y, COUNTS])


def read(model, y=Y, x=X, **data):
    return read_problem(model, read_observations(x, y, **data)).program


def normal_model(mean_of, prior=lambda y: dist.Normal(), declare=numpyro.sample):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            level = declare("level", prior(y))
        numpyro.sample("y", dist.Normal(mean_of(level, z, y), 1.0), obs=y)

    return model


def own_level(level, z, y):
    return level[z]


def shared(name, prior):
    return numpyro.sample(name, prior)


def predictors_from_y(x, y):
    z = inhmm.hidden_states("z", inhmm.lagged(y))
    with inhmm.state_plate():
        level = numpyro.sample("level", dist.Normal())
    numpyro.sample("y", dist.Normal(level[z], 1.0), obs=y)


def nothing_in_the_plate(x, y):
    z = inhmm.hidden_states("z", x)
    numpyro.sample("y", dist.Normal(shared("level", dist.Normal().expand([4]))[z], 1.0), obs=y)


def in_a_plate_of_its_own(level, z, y):
    with numpyro.plate("regimes", 20):
        return level[z] + numpyro.sample("shift", dist.Normal())[z]


ANOTHER_STEP, LATER = "'y' depends on the state of another step", "'y' depends on a later response"
OUTSIDE = "'shift' is indexed by the hidden path but declared outside"
MEANS_OUTSIDE_THE_CLASS = {
    "previous state": (lambda m, z, y: m[z] + inhmm.lagged(m[z]), ANOTHER_STEP),
    "first state": (lambda m, z, y: m[z] - m[z[0]], ANOTHER_STEP),
    "next response": (lambda m, z, y: m[z] + jnp.append(y[1:], 0), LATER),
    "wrapped roll": (lambda m, z, y: m[z] + jnp.roll(y, 1), LATER),
    "mean of y": (lambda m, z, y: m[z] + y.mean(), LATER),
    "own value": (lambda m, z, y: m[z] + y / 2, "'y' depends on its own value"),
    "second path": (
        lambda m, z, y: m[z] + m[inhmm.hidden_states("w", X)],
        "second hidden path, 'w'",
    ),
    "discrete site": (
        lambda m, z, y: m[z] * shared("on", dist.Bernoulli(0.5)),
        "'on' is a discrete latent",
    ),
    "vector outside": (
        lambda m, z, y: m[z] + shared("shift", dist.Normal().expand([3]).to_event())[z],
        OUTSIDE,
    ),
    "plate outside": (in_a_plate_of_its_own, OUTSIDE),
    "label as a number": (lambda m, z, y: m[z] + z, "'y' depends on how the states are numbered"),
    "other states": (lambda m, z, y: m[z] - m.mean(), "'y' depends on 'level' of other states"),
    "latent series": (
        lambda m, z, y: m[z] + shared("noise", dist.Normal(jnp.zeros(len(y)))),
        "'noise' has a latent value for every step",
    ),
    "length": (lambda m, z, y: m[z] * jnp.linspace(0, 1, len(y)), "'y' changes when rows are"),
}
REFUSED = {name: (normal_model(f), why) for name, (f, why) in MEANS_OUTSIDE_THE_CLASS.items()} | {
    "nothing in the plate": (nothing_in_the_plate, r"\['level'\] is inside inhmm.state_plate"),
    "prior from y": (
        normal_model(own_level, lambda y: dist.Normal(y.mean())),
        "prior of 'level' depends on y",
    ),
    "nonlinear conjugate": (
        normal_model(lambda m, z, y: jnp.exp(m[z]), declare=inhmm.conjugate),
        "'level' is declared conjugate, but",
    ),
    "wrong conjugate pair": (
        normal_model(own_level, lambda y: dist.Gamma(2.0), inhmm.conjugate),
        "'level' is declared conjugate, but it is used by 'y', a Normal",
    ),
}


@pytest.mark.parametrize(("model", "reason"), REFUSED.values(), ids=REFUSED)
def test_a_model_outside_the_class_is_refused_with_its_site_and_the_reason(model, reason):
    with pytest.raises(ValueError, match=reason):
        read(model)


def test_predictors_built_from_y_are_refused_even_after_a_model_with_the_same_emission():
    read(normal_model(own_level))
    with pytest.raises(ValueError, match="predictors of 'z' depend on y"):
        read(predictors_from_y)


def test_a_lag_that_crosses_into_another_sequence_is_refused():
    model = normal_model(lambda m, z, y: m[z] + jnp.append(0, y[:-1]))
    assert read(model).memory == 1
    with pytest.raises(ValueError, match="'y' depends on the responses of another sequence"):
        read(model, sequences=np.arange(14) // 7)


def family_model(family):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            p = numpyro.sample("p", dist.Beta(2.0, 2.0))
        numpyro.sample("y", family(p[z]), obs=y)

    return model


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (family_model(dist.Poisson), -1),
        (family_model(dist.Poisson), 2.5),
        (family_model(dist.Poisson), np.inf),
        (family_model(dist.Bernoulli), 2),
        (family_model(lambda p: dist.Binomial(3, p)), 4),
        (family_model(lambda p: dist.Categorical(jnp.stack([p, 1 - p], -1))), 2),
        (family_model(dist.LogNormal), 0),
        (family_model(dist.Gamma), -0.5),
        (inhmm.models.switching("poisson"), -1),
        (inhmm.models.switching("negative_binomial", lags=1), -3),
        (inhmm.models.switching("negative_binomial"), 2.5),
        (inhmm.models.switching("bernoulli", lags=1), 0.5),
        (inhmm.models.switching("normal"), np.inf),
    ],
)
def test_a_response_outside_its_support_is_refused_with_its_row(model, value):
    y = pd.Series(np.where(np.arange(14) == 5, value, 1.0), pd.RangeIndex(1990, 2004))
    with pytest.raises(ValueError, match=r"y is .* at row 5.*1995"):
        read(model, y)


WEIGHTS = np.array([0.5, -1.0, 2.0])


def plates_and_constants(x, y, season):
    z = inhmm.hidden_states("z", x)
    with numpyro.plate("terms", 3):
        centre = numpyro.sample("centre", dist.Normal(WEIGHTS, 1.0))
    with inhmm.state_plate(dim=-2), numpyro.plate("terms", 3, dim=-1):
        slopes = inhmm.conjugate("slopes", dist.Normal(centre, 1.0))
    with numpyro.plate("halves", 2, dim=-2), inhmm.state_plate(dim=-1):
        scales = numpyro.sample("scales", dist.HalfNormal(1.0))
    design = jnp.column_stack([jnp.ones(len(y)), x, inhmm.step_numbers(y) / 10]) * WEIGHTS
    with numpyro.plate("time", len(y)):
        numpyro.sample("y", dist.Normal((slopes[z] * design).sum(-1), scales[season, z]), obs=y)


def test_plates_constants_and_covariates_are_accepted():
    program = read(plates_and_constants, covariates={"season": np.arange(14) % 2})
    layout = {site.name: (site.shape, site.slot_axis) for site in program.sites}
    assert layout == {"centre": ((3,), None), "slopes": ((3,), 0), "scales": ((2,), 1)}
    assert not program.feeds_back


def chained_families(x, y):
    z = inhmm.hidden_states("z", x)
    with inhmm.state_plate():
        rate = inhmm.conjugate("rate", dist.Gamma(2.0, 1.0))
        slope = numpyro.sample("slope", dist.Normal())
    count = numpyro.sample("count", dist.Poisson(rate[z]), obs=y[:, 1])
    mean = slope[z] * count + inhmm.lagged(y[:, 0], 3)
    numpyro.sample("size", dist.Laplace(mean, 1.0), obs=y[:, 0])


def test_a_response_may_depend_on_an_earlier_site_and_on_earlier_steps():
    program = read(chained_families, PAIR, sequences=np.arange(14) // 8)
    assert (program.chained, program.memory) == (True, 3)
    assert [(r.name, r.columns) for r in program.responses] == [("count", (1,)), ("size", (0,))]


def constrained_vectors(x, y):
    z = inhmm.hidden_states("z", x)
    root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    with inhmm.state_plate():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        scale = numpyro.sample("scale", dist.HalfCauchy(np.ones(2)).to_event(1))
    fn = dist.MultivariateStudentT(4.0, shares[z, :2], scale[z, :, None] * root)
    numpyro.sample("y", fn, obs=y)


def test_constrained_vectors_and_partly_missing_rows_are_accepted():
    program = read(constrained_vectors, np.where(np.eye(14, 2), np.nan, PAIR))
    assert program.has_partial_rows
    assert [site.shape for site in program.sites] == [(2, 2), (3,), (2,)]


def test_an_invalid_prior_is_refused_with_or_without_gaps():
    for y in (Y, np.where(Y > 1, np.nan, Y)):
        with pytest.raises(ValueError, match="invalid scale"):
            read(normal_model(own_level, lambda y: dist.Normal(0.0, -1.0)), y)


def with_predictors(transform):
    def model(x, y):
        normal_model(own_level)(transform(x), y)

    return model


def with_offset(offset):
    def model(x, y):
        normal_model(lambda m, z, y: m[z] + offset(x))(x, y)

    return model


SUMMARIES = {
    "range": lambda x: (x - x.min()) / (x.max() - x.min()),
    "median": lambda x: x - jnp.median(x),
    "rank": lambda x: x.argsort().argsort() * 1.0,
    "last": lambda x: x - x[-1],
    "lead": lambda x: jnp.roll(x, -1),
    "clipped by a quantile": lambda x: jnp.minimum(x, jnp.quantile(x, 0.999)),
    "tiny share of the mean": lambda x: x + 1e-9 * x.mean(),
    "length": lambda x: x * len(x),
}


@pytest.mark.parametrize("use", [with_predictors, with_offset])
@pytest.mark.parametrize("summary", SUMMARIES.values(), ids=SUMMARIES)
def test_a_summary_of_all_of_x_is_refused(summary, use):
    with pytest.raises(ValueError, match=r"changes when rows are appended.*inhmm\.learned"):
        read(use(summary))


def by_scipy(x):
    shape = jax.ShapeDtypeStruct(x.shape, jnp.result_type(float))
    return jax.pure_callback(scipy.special.erf, shape, x)


@pytest.mark.parametrize(
    "transform",
    [
        lambda x: x - x[0],
        lambda x: x.cumsum() / jnp.arange(1, len(x) + 1),
        lambda x: jnp.convolve(x, jnp.ones(3))[: len(x)],
        lambda x: x - inhmm.learned("low", lambda: x.min()),
        by_scipy,
    ],
)
def test_a_function_of_the_past_of_x_is_accepted(transform):
    assert not read(with_offset(transform)).feeds_back


def test_foreign_code_that_mixes_rows_is_refused_and_named():
    def centred(x):
        shape = jax.ShapeDtypeStruct(x.shape, jnp.result_type(float))
        return jax.pure_callback(lambda values: values - values.mean(), shape, x)

    with pytest.raises(ValueError, match=r"rows are appended.*pure_callback"):
        read(with_offset(centred))


def test_findings_do_not_rest_on_the_values_of_the_data():
    def model(x, y, policy):
        z = inhmm.hidden_states("z", x)
        effect = inhmm.conjugate("effect", dist.Normal())
        with inhmm.state_plate():
            level = numpyro.sample("level", dist.Normal())
        mean = level[z] + policy * (effect + jnp.where(x > 99, inhmm.lagged(y, 2), 0))
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    program = read(model, covariates={"policy": np.zeros(14)})
    assert (program.sites[0].dependents, program.memory) == (("y",), 2)


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        (lambda m, z, y: m[z] + jnp.where(y > 1e9, 1, 0), "its own value"),
        (lambda m, z, y: m[z] + 1e-12 * inhmm.lagged(m[z]), "another step"),
        (lambda m, z, y: m[jnp.minimum(z, 20)], "how the states are numbered"),
        (lambda m, z, y: m[z] / len(m), "size of their plate"),
        (lambda m, z, y: jnp.sort(m)[z], "other states"),
    ],
)
def test_a_dependence_that_values_would_hide_is_refused(mean, reason):
    with pytest.raises(ValueError, match=reason):
        read(normal_model(mean))


def test_indicators_may_stand_for_indexing():
    program = read(
        normal_model(lambda m, z, y: jax.nn.one_hot(z, len(m)) @ m, declare=inhmm.conjugate)
    )
    assert program.sites[0].update == "conjugate"


def test_a_response_that_a_parameter_shifts_is_refused():
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            scale = numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(0.0, scale[z]), obs=y - shared("shift", dist.Normal()))

    with pytest.raises(ValueError, match="observes something"):
        read(model)


@pytest.mark.parametrize(
    "declare",
    [
        lambda name, prior: numpyro.sample(name, prior.mask(False)),
        lambda name, prior: numpyro.handlers.mask(numpyro.sample, False)(name, prior),
    ],
)
def test_a_masked_latent_site_is_refused(declare):
    with pytest.raises(ValueError, match="'level' is masked"):
        read(normal_model(own_level, declare=declare))


BETA, GAMMA, VARIANCE = dist.Beta(1.0, 1.0), dist.Gamma(2.0, 1.0), dist.InverseGamma(2.0, 1.0)
PAIRS = {
    "binomial": (BETA, lambda p, x: dist.Binomial(9, p), True),
    "false positives": (BETA, lambda p, x: dist.Binomial(100_000, p + (1 - p) * 1e-4), False),
    "exposure": (GAMMA, lambda r, x: dist.Poisson(r * jnp.exp(x) / 3), True),
    "log link": (GAMMA, lambda r, x: dist.Poisson(jnp.exp(jnp.log(r) + x)), True),
    "background rate": (GAMMA, lambda r, x: dist.Poisson(r + 1e-9), False),
    "capped rate": (GAMMA, lambda r, x: dist.Poisson(jnp.minimum(r, 1e9)), False),
    "weights": (VARIANCE, lambda v, x: dist.Normal(x, (v / jnp.exp(x)) ** 0.5), True),
    "jitter": (VARIANCE, lambda v, x: dist.Normal(x, jnp.sqrt(v + 1e-12)), False),
    "slope": (dist.Normal(), lambda m, x: dist.Normal(jnp.where(x > 0, m * x, 1) - m, 1), True),
    "faint curve": (dist.Normal(), lambda m, x: dist.Normal(m + 1e-12 * m**2, 1), False),
    "rare kink": (dist.Normal(), lambda m, x: dist.Normal(jnp.where(x > 99, m**2, m), 1), False),
}


@pytest.mark.parametrize(("prior", "family", "is_exact"), PAIRS.values(), ids=PAIRS)
def test_only_a_proved_claim_gets_the_conjugate_draw(prior, family, is_exact):
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            value = inhmm.conjugate("value", prior)
        numpyro.sample("y", family(value[z], x), obs=y)

    assert read(model, COUNTS).sites[0].update == ("conjugate" if is_exact else "gradient")


def test_a_conjugate_vector_whose_elements_are_crossed_is_refused():
    def model(x, y):
        z = inhmm.hidden_states("z", x)
        with inhmm.state_plate():
            rate = inhmm.conjugate("rate", GAMMA.expand([2]).to_event())
        numpyro.sample("y", dist.Poisson(rate[z, ::-1]), obs=y)

    with pytest.raises(ValueError, match="declared conjugate"):
        read(model, np.column_stack([COUNTS, 9 - COUNTS]))


def test_a_users_update_and_a_users_class_are_part_of_the_fingerprint():
    def program(step=1.0, spread=1.0):
        class Own(dist.Normal):
            def sample(self, key, sample_shape=()):
                return spread * super().sample(key, sample_shape)

        def update(key, values, data):
            return {"level": values["level"] + step}

        model, data = normal_model(own_level, lambda y: Own()), read_observations(X, Y)
        return read_problem(model, data, gibbs_fn=update, gibbs_sites=["level"]).program

    assert program() == program()
    assert program() != program(step=2.0)
    assert program() != program(spread=2.0)


@pytest.mark.parametrize("name", ["time", "", "y_dim_0", 3])
def test_a_name_that_cannot_be_stored_is_refused(name):
    with pytest.raises(ValueError, match="The site name"):
        read(normal_model(lambda m, z, y: m[z] + shared(name, dist.Normal())))


def test_angles_are_told_from_slopes_and_concentrations():
    def model(x, y):
        z, slope = inhmm.hidden_states("z", x), shared("slope", dist.Normal())
        with inhmm.state_plate():
            heading = numpyro.sample("heading", dist.Uniform(-np.pi, np.pi))
            selected = numpyro.sample("selected", dist.HalfNormal())
        numpyro.sample("y", dist.VonMises(heading[z] + slope * x, selected[z]), obs=y)

    assert read(model).angles == ("heading",)


def test_threads_read_models_undisturbed_by_one_another():
    """NumPyro's switch for validation is global, and changes what a density traces to."""

    def read(length):
        rows = np.random.default_rng(0).normal(size=(2, length))
        return read_problem(inhmm.models.inhmm1(), read_observations(*rows)).program.fingerprint

    lengths, interval = [20, 24, 30, 40] * 3, sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            together = list(pool.map(read, lengths))
    finally:
        sys.setswitchinterval(interval)
    assert together == list(map(read, lengths[:4])) * 3
