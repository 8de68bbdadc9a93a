import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax.program.plain_numpyro import StickBreakingChain
from tests.support.seven_points import MODEL, X, Y

SIZE = 40
SIZED = inhmm.with_capacity(MODEL, SIZE)


def log_path(path, alpha, penalty):
    total, row = 0.0, 0
    for t, label in enumerate(path):
        eta = alpha[row] - penalty[t]
        total += stats.norm.logcdf(eta[label]) + stats.norm.logsf(eta[:label]).sum()
        row = label + 1
    return total


@jax.jit
def draw(key):
    trace = handlers.trace(handlers.seed(SIZED, key)).get_trace(X)
    return {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}


def test_a_seeded_trace_has_every_site_and_repeats():
    first, again, other = (draw(jax.random.key(seed)) for seed in (0, 0, 1))
    assert {name: value.shape for name, value in first.items()} == {
        "z_alpha": (SIZE + 1, SIZE),
        "z_beta": (SIZE, 1),
        "z_centre": (SIZE, 1),
        "z": (7,),
        "variance": (SIZE,),
        "mean": (SIZE,),
        "y": (7,),
    }
    np.testing.assert_array_equal(first["y"], again["y"])
    assert not np.array_equal(first["y"], other["y"])


def test_log_density_is_the_papers_joint_density_with_x_t_driving_step_t(precision):
    rng = np.random.default_rng(0)
    alpha, beta = rng.normal(2, 1, (SIZE + 1, SIZE)), rng.uniform(1, 3, (SIZE, 1))
    centre, path = rng.integers(50, size=(SIZE, 1)), np.array([1, 1, 0, 4, 2, 2, 0])
    variance, mean = rng.uniform(0.2, 1, SIZE), rng.normal(size=SIZE)
    sites = {"z_alpha": alpha, "z_beta": beta, "z_centre": centre, "z": path}
    sites |= {"variance": variance, "mean": mean}
    found = jax.jit(lambda sites: log_density(SIZED, (3 * X + 5, Y), {}, sites)[0])(sites)

    x = (X - X.mean()) / X.std()
    penalty = beta[:, 0] * (x[:, None] - np.percentile(x, np.arange(1, 100, 2))[centre[:, 0]]) ** 2
    expected = (
        stats.norm.logpdf(alpha, 2, 1).sum()
        + stats.truncnorm.logpdf(beta, -3, np.inf, 2, 2 / 3).sum()
        - SIZE * np.log(50)
        + log_path(path, alpha, penalty)
        + stats.invgamma.logpdf(variance, 2.04, scale=0.208).sum()
        + stats.norm.logpdf(mean, 0, np.sqrt(variance / 0.1)).sum()
        + stats.norm.logpdf(Y, mean[path], np.sqrt(variance[path])).sum()
    )
    np.testing.assert_allclose(found, expected, rtol=100 * np.finfo(precision).eps)


def test_predictive_simulates_y_from_a_conditioned_path():
    path = jnp.array([0, 0, 3, 3, 1, 1, 0])
    fixed = {"z": path, "mean": jnp.arange(SIZE) * 10.0, "variance": jnp.full(SIZE, 4.0)}
    predictive = Predictive(handlers.condition(SIZED, fixed), num_samples=2000)
    y = np.asarray(jax.jit(lambda key: predictive(key, X)["y"])(jax.random.key(0)))
    np.testing.assert_allclose(y.mean(0), 10 * path, atol=0.2)
    np.testing.assert_allclose(y.std(0), 2, atol=0.15)


def test_sampled_paths_follow_log_prob():
    rng = np.random.default_rng(1)
    alpha, (beta, centre, x) = rng.normal(0, 1, (4, 3)), rng.uniform(0, 1, (3, 3))
    penalty = beta * (x[:, None] - centre) ** 2
    alpha[:, -1] = 20  # the last stick stops every path
    paths = np.array(list(itertools.product(range(3), repeat=3)))
    exact = np.exp([log_path(path, alpha, penalty) for path in paths])

    @jax.jit
    def run(key):
        chain = StickBreakingChain(jnp.asarray(alpha), jnp.asarray(x[None]), [(beta, centre)])
        return chain.sample(key, (40_000,)), chain.log_prob(paths)

    drawn, scored = jax.device_get(run(jax.random.key(0)))
    np.testing.assert_allclose(np.exp(scored), exact, rtol=1e-4)
    shares = np.bincount(drawn @ [9, 3, 1], minlength=27) / len(drawn)
    assert (np.abs(shares - exact) < 4.5 * np.sqrt(exact / len(drawn))).all()


def test_a_path_beyond_the_capacity_says_what_to_raise():
    def model():
        return inhmm.hidden_states("z", None, inhmm.StickPrior.paper(alpha_mean=-9), num_steps=3)

    def simulate(key):
        return handlers.seed(inhmm.with_capacity(model, 2), key)()

    with pytest.raises(jax.errors.JaxRuntimeError, match=r"with_capacity\(model, max_states=8\)"):
        jax.jit(simulate)(jax.random.key(0)).block_until_ready()


def test_scoring_a_label_beyond_the_capacity_is_an_error():
    chain = StickBreakingChain(jnp.zeros((3, 2)), jnp.zeros((0, 2)))
    with pytest.raises(RuntimeError, match="beyond the 2 states"):
        chain.log_prob(np.array([0, 2]))
